"""This module is `orhorls_cli.cancel`, which removes an echo from arrays that a Python program holds in memory."""

from collections.abc import Iterator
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
from .signals import SampledSignal


@dataclass(frozen=True)
class Cancelled:
    """The result of `cancel`: the recording without its echo, and how much was removed.

    Attributes
    ----------
    values : array
        What is left of the recording, with its shape and in its units. It is complex if the recording was.
    delay : float
        How many seconds later the recording hears the reference, as given or as estimated.
    reduction_db : array of shape (microphones,)
        For each channel, the recording's power over that of `values`, in decibels. A talker counts as what is left.
    findings : list of Finding
        The warnings, each with a `code` that names its kind, such as "files_swapped".
    warnings : list of str
        The messages of the `findings`.

    Examples
    --------
    >>> import numpy as np
    >>> played = np.random.default_rng(1).normal(size=8000)
    >>> result = cancel(0.5 * played, played, 8000)
    >>> result.values.shape, result.reduction_db.shape, result.warnings
    ((8000,), (1,), [])
    """

    values: NDArray[Any]
    delay: float
    reduction_db: Array
    findings: list[Finding]

    @property
    def warnings(self) -> list[str]:
        """The text of each warning in `findings`, in the same order."""
        return [finding.message for finding in self.findings]


def _as_signal(values: ArrayLike, name: str) -> tuple[SampledSignal, Splitting]:
    """Return `values` as a signal of real channels, and a `Splitting`, which joins them into complex ones again.

    `values` must be (samples,) or (samples, channels), and each complex channel becomes two real ones. `name` is what
    messages call the signal. Any other shape raises `InputError`, as does an array that seems to be transposed.
    """
    is_complex = np.iscomplexobj(values)
    array = np.asarray(values) if is_complex else as_real(values, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not array.shape[1] or array.shape[1] > max(len(array), limits.MICROPHONES):
        raise InputError(f"{name} must be (samples,) or (samples, channels), not {array.shape}.")

    splitting = Splitting((is_complex,) * array.shape[1])
    parts = splitting.split(array) if is_complex else array

    def blocks() -> Iterator[Array]:
        for start in range(0, len(parts), BLOCK_SAMPLES):
            yield parts[start : start + BLOCK_SAMPLES]

    return SampledSignal(name, parts.shape[1], blocks), splitting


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
        The sample rate of both signals, in hertz.
    tail : float
        The length of the echo path in seconds, up to 2. Try 0.3 for a room that rings. A tail that is too long learns
        slowly, and harms a talker more.
    delay : "auto" or float
        How much later the recording hears the reference, in seconds. "auto" finds up to one second.
        If you are unsure of the delay, give a little too little. One delay serves the whole recording, so both signals
        should come from one clock.

    Returns
    -------
    Cancelled
        The recording without its echo in `values`, with `delay`, `reduction_db`, `warnings` and `findings`.

    Raises
    ------
    ValueError
        If a signal is empty, has the wrong shape or has a value that is not finite, or if a setting is out of range.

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
    samples_done = 0
    for _, residual in cancellation.blocks():
        parts[samples_done : samples_done + residual.shape[1]] = residual.T
        samples_done += residual.shape[1]
    values = splitting.join(parts).reshape(np.shape(recording))
    return Cancelled(values, cancellation.delay, cancellation.reduction_db(splitting), cancellation.findings())
