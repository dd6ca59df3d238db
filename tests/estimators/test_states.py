"""The supervisor's state machine and its agenda. Nothing here runs a fit."""

from itertools import product

import pytest

from orhorls_cli.estimators.stream.agenda import Agenda
from orhorls_cli.estimators.stream.states import TRANSITIONS, Action, Findings, Signal, State, verdict

QUIET = Findings(same_system=False, changed=False, missing=False, follows=False, lasting=False)


def walk(state, *signals):
    actions = []
    for signal in signals:
        state, action = TRANSITIONS[state, signal]
        actions.append(action)
    return state, actions


@pytest.mark.parametrize(
    ("found", "signal", "state", "action"),
    [
        ({"changed": True, "missing": True, "follows": True}, Signal.CHANGE, State.STEADY, Action.RESTART),
        ({"changed": True}, Signal.CHANGE, State.STEADY, Action.RESTART),
        ({"missing": True, "lasting": True}, Signal.FAULT, State.FAULTY, Action.UNDO),
        ({"missing": True, "follows": True, "lasting": True}, Signal.NOISIER, State.STEADY, Action.TAKE_NOISE),
        ({"follows": True, "lasting": True}, Signal.FALSE_ALARM, State.STEADY, Action.NOTHING),
        ({"missing": True, "follows": True}, Signal.UNDECIDED, State.ALARMED, Action.LOOK_AGAIN),
        ({"same_system": True, "changed": True}, Signal.SAME_SYSTEM, State.STEADY, Action.RELEARN),
    ],
)
def test_the_verdicts_of_the_manual(found, signal, state, action):
    assert verdict(QUIET._replace(**found)) == signal
    assert walk(State.STEADY, Signal.ALARM, signal) == (state, [Action.AWAIT_ROWS, action])


def test_every_finding_on_an_alarm_has_its_transition():
    verdicts = {verdict(Findings(*each)) for each in product([False, True], repeat=len(Findings._fields))}
    assert len(verdicts) == 6 and set(product([State.ALARMED, State.FAULTY], verdicts)) <= TRANSITIONS.keys()


def test_a_fault_is_undone_once_until_it_has_recovered():
    signals = (Signal.FAULT, Signal.FAULT, Signal.UNDECIDED, Signal.RECOVERED, Signal.FAULT)
    expected = [Action.UNDO, Action.LOOK_AGAIN, Action.LOOK_AGAIN, Action.NOTHING, Action.UNDO]
    assert walk(State.ALARMED, *signals) == (State.FAULTY, expected)


def test_only_its_own_values_fit_an_unfitted_output():
    ways_out = {signal: to for (state, signal), (to, _) in TRANSITIONS.items() if state == State.UNFITTED}
    assert ways_out == {Signal.ENOUGH_VALUES: State.STEADY, Signal.TOO_FEW_VALUES: State.UNFITTED}


def test_an_output_that_is_not_steady_always_has_a_verdict_ahead():
    sets_a_date = (Action.AWAIT_ROWS, Action.LOOK_AGAIN, Action.UNDO)
    lacking = [key for key, (to, action) in TRANSITIONS.items() if to != State.STEADY and action not in sets_a_date]
    assert lacking == [(State.FAULTY, Signal.RECOVERED)]  # which keeps the date that it had


def test_reviews_that_are_always_wanted_cost_no_more_than_the_rows_pay():
    agenda, now, fitted = Agenda(), 0, []
    while now < 1_000_000:
        agenda.start_afresh(0)  # as if a change had ended the pause
        agenda.ask_for_review(now)
        now = agenda.review
        agenda.charge(now, 2000, 2)
        fitted.append(now)
    assert fitted[:2] == [30, 60] and 100 < len(fitted) < 120


def test_the_pause_between_reviews_grows_until_a_change():
    agenda, rows = Agenda(), [0]
    for _ in range(4):
        agenda.ask_for_review(rows[-1])
        rows.append(agenda.review)
        agenda.reviewed(rows[-1])
    assert rows == [0, 30, 150, 630, 2550]
    agenda.start_afresh(2600)
    agenda.ask_for_review(2700)
    assert agenda.review == 2730
