"""`cancel` for Python programs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ... import limits
from ...arrays import Array, as_real
from ...errors import InputError
from ...estimators.complex_columns import Splitting
from ...findings import Finding
from .cancellation import BLOCK_SAMPLES, Cancellation
from .options import DEFAULT_TAIL, check_channels, checked_timing
from .signals import Signal


@dataclass(frozen=True)
class Cancelled:
    """What `cancel` returns."""

    values: NDArray[Any]
    """What is left of the recording, with its shape and in its units."""
    delay: float
    """In seconds: how much later the recording hears the reference."""
    reduction_db: Array
    """(channels,): the recording's power over that of `values`, in decibels."""
    findings: list[Finding]
    """The warnings, each with its code."""

    @property
    def warnings(self) -> list[str]:
        """The messages of the `findings`."""
        return [finding.message for finding in self.findings]


def _as_signal(values: ArrayLike, name: str) -> tuple[Signal, Splitting]:
    """Also returns how its channels became real ones: a complex channel is two."""
    is_complex = np.iscomplexobj(values)
    array = np.asarray(values) if is_complex else as_real(values, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not array.shape[1] or array.shape[1] > max(len(array), limits.MICROPHONES):
        raise InputError(f"{name} must be (samples,) or (samples, channels), not {array.shape}.")

    splitting = Splitting((is_complex,) * array.shape[1])
    parts = splitting.split(array) if is_complex else array
    starts = range(0, len(parts), BLOCK_SAMPLES)
    signal = Signal(name, parts.shape[1], lambda: (parts[start : start + BLOCK_SAMPLES] for start in starts))
    return signal, splitting


def cancel(
    recording: ArrayLike, reference: ArrayLike, rate: float, *, tail: float = DEFAULT_TAIL, delay: float | str = "auto"
) -> Cancelled:
    """Remove from a recording whatever the reference explains, as `orhorls cancel` does.

    Parameters
    ----------
    recording : array of shape (samples,) or (samples, microphones)
        The signal with the echo, at any level. It may be complex.
    reference : array of shape (samples,) or (samples, references)
        What the loudspeakers played. It may be shorter or longer than the recording.
    rate : float
        Samples a second, of both.
    tail : float
        The length of the path in seconds, up to 2.
    delay : "auto" or float
        How much later the recording hears the reference, in seconds. "auto" finds up to one second.

    Returns
    -------
    Cancelled
        With `values`, `delay`, `reduction_db`, `warnings` and `findings`.

    Examples
    --------
    >>> import numpy as np
    >>> from orhorls_cli import cancel
    >>> played = np.random.default_rng(1).normal(size=16000)
    >>> heard = np.convolve(played, [0] * 80 + [0.5, 0.2])[:16000]
    >>> result = cancel(heard, played, 8000)
    >>> result.delay
    0.01
    >>> bool(result.reduction_db[0] > 20)
    True
    """
    timing = checked_timing(rate, tail, delay)
    heard, splitting = _as_signal(recording, "the recording")
    played, _ = _as_signal(reference, "the reference")
    check_channels(heard.channels, played.channels, heard.name, played.name)

    cancellation = Cancellation(heard, played, timing, advance=lambda samples: None)
    parts = np.empty((cancellation.samples, heard.channels))
    done = 0
    for _, residual in cancellation.blocks():
        parts[done : done + residual.shape[1]] = residual.T
        done += residual.shape[1]
    values = splitting.join(parts).reshape(np.shape(recording))
    return Cancelled(values, cancellation.delay, cancellation.reduction_db(splitting), cancellation.findings())
