"""The supervisor's state machine and its schedule. Nothing here runs a fit."""

from itertools import product

import pytest

from orhorls_cli.estimators.stream.schedule import RefitSchedule
from orhorls_cli.estimators.stream.states import TRANSITIONS, Action, AlarmFacts, OutputState, Trigger, verdict

QUIET = AlarmFacts(same_system=False, changed=False, errors_persist=False, follows_inputs=False, may_adopt_noise=False)


def walk(state, *triggers):
    """Return the state that the triggers lead to from `state`, and the actions on the way."""
    actions = []
    for trigger in triggers:
        state, action = TRANSITIONS[state, trigger]
        actions.append(action)
    return state, actions


@pytest.mark.parametrize(
    ("found", "trigger", "state", "action"),
    [
        (
            {"changed": True, "errors_persist": True, "follows_inputs": True},
            Trigger.CHANGE,
            OutputState.STEADY,
            Action.RESTART,
        ),
        ({"changed": True}, Trigger.CHANGE, OutputState.STEADY, Action.RESTART),
        ({"errors_persist": True, "may_adopt_noise": True}, Trigger.FAULT, OutputState.FAULTY, Action.UNDO),
        (
            {"errors_persist": True, "follows_inputs": True, "may_adopt_noise": True},
            Trigger.NOISIER,
            OutputState.STEADY,
            Action.ADOPT_NOISE,
        ),
        ({"follows_inputs": True, "may_adopt_noise": True}, Trigger.FALSE_ALARM, OutputState.STEADY, Action.NOTHING),
        ({"errors_persist": True, "follows_inputs": True}, Trigger.UNDECIDED, OutputState.ALARMED, Action.LOOK_AGAIN),
        ({"same_system": True, "changed": True}, Trigger.SAME_SYSTEM, OutputState.STEADY, Action.RELEARN),
    ],
)
def test_the_verdicts_of_the_manual(found, trigger, state, action):
    assert verdict(QUIET._replace(**found)) == trigger
    assert walk(OutputState.STEADY, Trigger.ALARM, trigger) == (state, [Action.AWAIT_ROWS, action])


def test_every_finding_on_an_alarm_has_its_transition():
    verdicts = {verdict(AlarmFacts(*each)) for each in product([False, True], repeat=len(AlarmFacts._fields))}
    assert (
        len(verdicts) == 6 and set(product([OutputState.ALARMED, OutputState.FAULTY], verdicts)) <= TRANSITIONS.keys()
    )


def test_a_fault_is_undone_once_until_it_has_recovered():
    triggers = (Trigger.FAULT, Trigger.FAULT, Trigger.UNDECIDED, Trigger.RECOVERED, Trigger.FAULT)
    expected = [Action.UNDO, Action.LOOK_AGAIN, Action.LOOK_AGAIN, Action.NOTHING, Action.UNDO]
    assert walk(OutputState.ALARMED, *triggers) == (OutputState.FAULTY, expected)


def test_only_its_own_values_fit_an_unfitted_output():
    ways_out = {trigger: to for (state, trigger), (to, _) in TRANSITIONS.items() if state == OutputState.UNFITTED}
    assert ways_out == {Trigger.ENOUGH_VALUES: OutputState.STEADY, Trigger.TOO_FEW_VALUES: OutputState.UNFITTED}


def test_an_output_that_is_not_steady_always_has_a_verdict_ahead():
    sets_verdict_row = (Action.AWAIT_ROWS, Action.LOOK_AGAIN, Action.UNDO)
    lacking = [
        key for key, (to, action) in TRANSITIONS.items() if to != OutputState.STEADY and action not in sets_verdict_row
    ]
    assert lacking == [(OutputState.FAULTY, Trigger.RECOVERED)]  # A recovered output keeps its verdict row.


def test_reviews_that_are_always_wanted_cost_no_more_than_the_rows_pay():
    schedule = RefitSchedule()
    now = 0
    fitted = []
    while now < 1_000_000:
        schedule.reset(0)  # This ends the pause, as a change would.
        schedule.ask_for_review(now)
        now = schedule.review_row
        schedule.charge(now, 2000, 2)
        fitted.append(now)
    assert fitted[:2] == [30, 60] and 100 < len(fitted) < 120


def test_the_pause_between_reviews_grows_until_a_change():
    schedule = RefitSchedule()
    rows = [0]
    for _ in range(4):
        schedule.ask_for_review(rows[-1])
        rows.append(schedule.review_row)
        schedule.note_review(rows[-1])
    assert rows == [0, 30, 150, 630, 2550]
    schedule.reset(2600)
    schedule.ask_for_review(2700)
    assert schedule.review_row == 2730
