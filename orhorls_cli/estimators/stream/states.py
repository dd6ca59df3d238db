"""The states of an output, and every transition between them.

An output is STEADY until its CUSUM of gross residuals raises an alarm. It is then ALARMED, and goes on learning
while enough rows arrive to be fitted by themselves. That fit gives a verdict. A FAULT makes the output FAULTY: it is
not learnt from, and is looked at again ever less often, until the misses stop or a later verdict ends that.
An output that had too few values in the warm-up is UNFITTED until it has enough.
After a cold start an output is STARTING: it predicts and learns, until it has enough values for its first fit.

Nothing here fits anything. `supervisor` raises the signals and carries out the actions.
"""

from enum import Enum, auto
from typing import NamedTuple


class State(Enum):
    """The values are what a state file holds."""

    STEADY = "steady"
    ALARMED = "alarmed"
    FAULTY = "faulty"
    UNFITTED = "unfitted"
    STARTING = "starting"


class Signal(Enum):
    ALARM = auto()
    """The CUSUM reached its level."""
    RECOVERED = auto()
    """The CUSUM of a faulty output is back at 0, and the loop has begun to learn from it again."""

    CHANGE = auto()
    FAULT = auto()
    NOISIER = auto()
    FALSE_ALARM = auto()
    """These are the four verdicts of docs/auto.md."""
    SAME_SYSTEM = auto()
    """One system explains the rows both before the alarm and after it, so there is no verdict to give."""
    UNDECIDED = auto()
    """The misses go on and the output follows the inputs, but it is too soon to call that its noise."""

    ENOUGH_VALUES = auto()
    TOO_FEW_VALUES = auto()


class Action(Enum):
    NOTHING = auto()
    AWAIT_ROWS = auto()
    """Note the estimate and the noise as they are, and set the row of the verdict."""
    LOOK_AGAIN = auto()
    """Set the row of the next verdict, as far ahead as the alarm is old."""
    UNDO = auto()
    """Take back what was learnt since the misses began, warn, and look again."""
    RESTART = auto()
    """Forget what was known, and go on from the fit."""
    RELEARN = auto()
    """Let the fit replace what its rows taught."""
    TAKE_NOISE = auto()


TRANSITIONS: dict[tuple[State, Signal], tuple[State, Action]] = {
    (State.STEADY, Signal.ALARM): (State.ALARMED, Action.AWAIT_ROWS),
    (State.STEADY, Signal.CHANGE): (State.STEADY, Action.RESTART),  # found along with another output's
    (State.ALARMED, Signal.CHANGE): (State.STEADY, Action.RESTART),
    (State.ALARMED, Signal.FAULT): (State.FAULTY, Action.UNDO),
    (State.ALARMED, Signal.NOISIER): (State.STEADY, Action.TAKE_NOISE),
    (State.ALARMED, Signal.FALSE_ALARM): (State.STEADY, Action.NOTHING),
    (State.ALARMED, Signal.SAME_SYSTEM): (State.STEADY, Action.RELEARN),
    (State.ALARMED, Signal.UNDECIDED): (State.ALARMED, Action.LOOK_AGAIN),
    (State.FAULTY, Signal.RECOVERED): (State.ALARMED, Action.NOTHING),
    (State.FAULTY, Signal.CHANGE): (State.STEADY, Action.RESTART),
    (State.FAULTY, Signal.FAULT): (State.FAULTY, Action.LOOK_AGAIN),
    (State.FAULTY, Signal.NOISIER): (State.STEADY, Action.TAKE_NOISE),
    (State.FAULTY, Signal.FALSE_ALARM): (State.STEADY, Action.NOTHING),
    (State.FAULTY, Signal.SAME_SYSTEM): (State.STEADY, Action.RELEARN),
    (State.FAULTY, Signal.UNDECIDED): (State.FAULTY, Action.LOOK_AGAIN),
    (State.UNFITTED, Signal.ENOUGH_VALUES): (State.STEADY, Action.RESTART),
    (State.UNFITTED, Signal.TOO_FEW_VALUES): (State.UNFITTED, Action.LOOK_AGAIN),
    (State.STARTING, Signal.ENOUGH_VALUES): (State.STEADY, Action.RELEARN),
    (State.STARTING, Signal.TOO_FEW_VALUES): (State.STARTING, Action.LOOK_AGAIN),
}


class Findings(NamedTuple):
    """What is known of one output when its verdict is due."""

    same_system: bool
    changed: bool
    """The fit since the alarm has under half of the old system's error, and the output still varies."""
    missing: bool
    """Its CUSUM is still above 0."""
    follows: bool
    """The inputs explain it."""
    lasting: bool
    """The alarm is old enough for a new noise level to be believed, and the user did not fix that level."""


def verdict(found: Findings) -> Signal:
    if found.same_system:
        return Signal.SAME_SYSTEM
    if found.changed:
        return Signal.CHANGE
    if not found.missing:
        return Signal.FALSE_ALARM
    if not found.follows:
        return Signal.FAULT
    return Signal.NOISIER if found.lasting else Signal.UNDECIDED
