"""This module checks the settings of `cancel` against their limits. It does not load NumPy or Numba."""

import math
from dataclasses import dataclass

from ... import limits
from ...errors import InputError

DEFAULT_TAIL = 0.1
"""The length of the echo path, in seconds, that is modelled unless the user gives another."""


@dataclass(frozen=True)
class EchoTiming:
    """The sample rate, and the length and delay of the echo path, after `checked_timing` has accepted them."""

    rate: float
    """The sample rate of both the recording and the reference, in hertz."""
    tail: float
    """The length of the echo path, in seconds."""
    delay: float | None
    """How many seconds later the recording hears the reference, or None if the delay is to be estimated."""


def _number(value: float | str) -> float:
    """Return `value` as a float, or NaN if it cannot be converted, so that every check of its range then fails."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def checked_timing(rate: float, tail: float, delay: float | str, prefix: str = "") -> EchoTiming:
    """Return the settings as numbers, or raise `InputError` for one that cannot be honoured.

    `rate` is in hertz and `tail` in seconds. `delay` is in seconds, or is "auto". In an error message, `prefix` comes
    before the setting's name, so that the command can give "--" to name its options, as in "--tail".
    """
    samples_a_second = _number(rate)
    if not 0 < samples_a_second < math.inf:
        raise InputError(f"{prefix}rate must be a positive number of samples a second, not {rate}.")

    longest_tail = min(limits.TAIL_SECONDS, limits.TAIL_SAMPLES / samples_a_second)
    if not 0 < _number(tail) <= longest_tail:
        raise InputError(
            f"{prefix}tail is in seconds. It must be above 0, and at most the limit of {longest_tail:.3g}, not {tail}."
        )

    if delay == "auto":
        return EchoTiming(samples_a_second, float(tail), None)
    if not abs(_number(delay)) * samples_a_second < limits.ROWS:
        raise InputError(f"{prefix}delay must be auto or a number of seconds, not {delay}.")
    return EchoTiming(samples_a_second, float(tail), float(delay))


def check_channels(microphones: int, references: int, recording_name: str, reference_name: str) -> None:
    """Raise `InputError`, with the name of the signal, if the recording or the reference has too many channels."""
    limits.require(f"{recording_name}: channels", microphones, limits.MICROPHONES)
    limits.require(f"{reference_name}: channels", references, limits.REFERENCES)
