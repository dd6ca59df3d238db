"""This module defines the states of an output, and every transition between them.

An output is STEADY until its CUSUM raises an alarm. That CUSUM (cumulative sum) counts the residuals of over 3 noise
standard deviations, and at least 14 of them in close succession raise the alarm. The output is then ALARMED. It goes
on learning until enough rows have arrived, since the large residuals began, to be fitted by themselves. That refit
gives a *verdict*:

    What the refit shows                              Verdict       What is done
    One system explains the rows before and after     SAME_SYSTEM   The refit replaces what its rows taught.
    Under half the old error, and the output varies   CHANGE        The output restarts from the refit.
    Nothing, and the large residuals have stopped     FALSE_ALARM   Nothing.
    The output does not follow the inputs             FAULT         What it taught since the onset is undone.
    The old system, with more noise for a long time   NOISIER       The new noise level is adopted.
    The old system, with more noise for a short time  UNDECIDED     Another verdict is scheduled.

A FAULTY output is not learnt from until its CUSUM is back at 0, or a later verdict ends the fault. Such later verdicts
come each time that the alarm's age has doubled, up to a longest pause.

An output with too few values for the first batch fit is UNFITTED until it has enough. With `warmup=0` an output is
STARTING: it predicts and learns, until it has enough values for its first batch fit.

Nothing here fits anything. `supervisor.py` fires the triggers and carries out the actions.
"""

from enum import Enum, auto
from typing import NamedTuple


class OutputState(Enum):
    """The state of one output in the handling of changes and faults. The values are what a state file holds."""

    STEADY = "steady"
    """The output is being learnt, and no run of large residuals awaits a diagnosis."""
    ALARMED = "alarmed"
    """A run of large residuals has raised an alarm. The output is still learnt until a batch fit diagnoses the run."""
    FAULTY = "faulty"
    """The output has stopped following the inputs. It is predicted, but not learnt from."""
    UNFITTED = "unfitted"
    """The output has had too few values for a fit. It is neither predicted nor learnt from."""
    STARTING = "starting"
    """After a start from zeros (`warmup=0`), the output is predicted and learnt, but has not had its first batch fit.
    """


class Trigger(Enum):
    """What can make an output change its state. Verdicts that are given together are applied in this order.

    An alarm is a run of large residuals, and a verdict is its diagnosis by a batch fit of the latest rows.
    """

    ALARM = auto()
    """The output's CUSUM of large residuals reached `ALARM_LEVEL`, which signals a possible change or fault."""
    RECOVERED = auto()
    """A faulty output's CUSUM of large residuals is back at 0, and the filter has begun to learn from it again."""

    CHANGE = auto()
    """The verdict that the output follows a new system."""
    FAULT = auto()
    """The verdict that the output no longer follows the inputs, as with a stuck sensor or a burst of outliers."""
    NOISIER = auto()
    """The verdict that the output follows the old system, but has had more noise for a long time."""
    FALSE_ALARM = auto()
    """The verdict that nothing has changed, and that the large residuals have stopped."""
    SAME_SYSTEM = auto()
    """The verdict that one system explains the rows before and after the large residuals began: the estimate was wrong.
    """
    UNDECIDED = auto()
    """The large residuals go on and the output follows the inputs, but a new noise level cannot be adopted yet."""

    ENOUGH_VALUES = auto()
    """An output that awaits its first batch fit has enough values for that fit."""
    TOO_FEW_VALUES = auto()
    """An output that awaits its first batch fit still has too few values for that fit."""


class Action(Enum):
    """What the supervisor does to an output in a transition between states.

    An alarm is a run of large residuals. A refit is a batch fit of the latest rows, and a verdict is its diagnosis.
    """

    NOTHING = auto()
    """Only the state changes."""
    AWAIT_ROWS = auto()
    """Store the present estimate and noise level, and schedule the batch fit that diagnoses the large residuals."""
    LOOK_AGAIN = auto()
    """Schedule another batch fit, as many rows ahead as the large residuals have lasted, within fixed limits."""
    UNDO = auto()
    """Take back what was learnt since the large residuals began, report a fault, and schedule another batch fit."""
    RESTART = auto()
    """Forget what was known of the output, and go on from the batch fit of the latest rows."""
    RELEARN = auto()
    """Let the batch fit of the latest rows replace what those rows taught, and keep what older rows taught."""
    ADOPT_NOISE = auto()
    """Adopt the noise statistics of the batch fit of the latest rows, and keep the coefficients."""


TRANSITIONS: dict[tuple[OutputState, Trigger], tuple[OutputState, Action]] = {
    (OutputState.STEADY, Trigger.ALARM): (OutputState.ALARMED, Action.AWAIT_ROWS),
    # A steady output changes too if the batch fit that confirmed another output's change clearly moves its predictions.
    (OutputState.STEADY, Trigger.CHANGE): (OutputState.STEADY, Action.RESTART),
    (OutputState.ALARMED, Trigger.CHANGE): (OutputState.STEADY, Action.RESTART),
    (OutputState.ALARMED, Trigger.FAULT): (OutputState.FAULTY, Action.UNDO),
    (OutputState.ALARMED, Trigger.NOISIER): (OutputState.STEADY, Action.ADOPT_NOISE),
    (OutputState.ALARMED, Trigger.FALSE_ALARM): (OutputState.STEADY, Action.NOTHING),
    (OutputState.ALARMED, Trigger.SAME_SYSTEM): (OutputState.STEADY, Action.RELEARN),
    (OutputState.ALARMED, Trigger.UNDECIDED): (OutputState.ALARMED, Action.LOOK_AGAIN),
    (OutputState.FAULTY, Trigger.RECOVERED): (OutputState.ALARMED, Action.NOTHING),
    (OutputState.FAULTY, Trigger.CHANGE): (OutputState.STEADY, Action.RESTART),
    (OutputState.FAULTY, Trigger.FAULT): (OutputState.FAULTY, Action.LOOK_AGAIN),
    (OutputState.FAULTY, Trigger.NOISIER): (OutputState.STEADY, Action.ADOPT_NOISE),
    (OutputState.FAULTY, Trigger.FALSE_ALARM): (OutputState.STEADY, Action.NOTHING),
    (OutputState.FAULTY, Trigger.SAME_SYSTEM): (OutputState.STEADY, Action.RELEARN),
    (OutputState.FAULTY, Trigger.UNDECIDED): (OutputState.FAULTY, Action.LOOK_AGAIN),
    (OutputState.UNFITTED, Trigger.ENOUGH_VALUES): (OutputState.STEADY, Action.RESTART),
    (OutputState.UNFITTED, Trigger.TOO_FEW_VALUES): (OutputState.UNFITTED, Action.LOOK_AGAIN),
    (OutputState.STARTING, Trigger.ENOUGH_VALUES): (OutputState.STEADY, Action.RELEARN),
    (OutputState.STARTING, Trigger.TOO_FEW_VALUES): (OutputState.STARTING, Action.LOOK_AGAIN),
}
"""For an output's state and a trigger, the next state and the action to take. No other pair can occur."""


class AlarmFacts(NamedTuple):
    """What is known of an output with a run of large residuals (an alarm), when that run is to be diagnosed."""

    same_system: bool
    """Whether one fit explains the rows both before and after the large residuals began."""
    changed: bool
    """Whether the fit of the rows since the large residuals began halves the old error, and the output varies."""
    errors_persist: bool
    """Whether the output's CUSUM of large residuals is still above 0."""
    follows_inputs: bool
    """Whether the regressors explain the output far better than chance, in the rows since the large residuals began."""
    may_adopt_noise: bool
    """Whether the large residuals have lasted long enough to trust a new noise level, and the user has not fixed it."""


def verdict(facts: AlarmFacts) -> Trigger:
    """Return the diagnosis of an output whose run of large residuals raised an alarm, as the trigger to apply to it.

    `facts` holds what the batch fits of the latest rows have shown of that output.
    """
    if facts.same_system:
        return Trigger.SAME_SYSTEM
    if facts.changed:
        return Trigger.CHANGE
    if not facts.errors_persist:
        return Trigger.FALSE_ALARM
    if not facts.follows_inputs:
        return Trigger.FAULT
    if facts.may_adopt_noise:
        return Trigger.NOISIER
    return Trigger.UNDECIDED
