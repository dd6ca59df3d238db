"""The settings of `cancel`, and their limits. This module does not load Numba."""

import math
from dataclasses import dataclass

from ... import limits
from ...errors import InputError

DEFAULT_TAIL = 0.1
"""In seconds."""


@dataclass(frozen=True)
class Timing:
    rate: float
    """Samples a second."""
    tail: float
    """The path's length, in seconds."""
    delay: float | None
    """In seconds. None asks for it to be found."""


def _number(value: float | str) -> float:
    """NaN for what is no number."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def checked_timing(rate: float, tail: float, delay: float | str, prefix: str = "") -> Timing:
    """Refuse settings that cannot be honoured. In the messages, `prefix` comes before each setting's name."""
    samples_a_second = _number(rate)
    if not 0 < samples_a_second < math.inf:
        raise InputError(f"{prefix}rate must be a positive number of samples a second, not {rate}.")

    longest_tail = min(limits.TAIL_SECONDS, limits.TAIL_SAMPLES / samples_a_second)
    if not 0 < _number(tail) <= longest_tail:
        raise InputError(
            f"{prefix}tail is in seconds. It must be above 0, and at most the limit of {longest_tail:.3g}, not {tail}."
        )

    if delay == "auto":
        return Timing(samples_a_second, float(tail), None)
    if not abs(_number(delay)) * samples_a_second < limits.ROWS:
        raise InputError(f"{prefix}delay must be auto or a number of seconds, not {delay}.")
    return Timing(samples_a_second, float(tail), float(delay))


def check_channels(microphones: int, references: int, recording_name: str, reference_name: str) -> None:
    limits.require(f"{recording_name}: channels", microphones, limits.MICROPHONES)
    limits.require(f"{reference_name}: channels", references, limits.REFERENCES)
