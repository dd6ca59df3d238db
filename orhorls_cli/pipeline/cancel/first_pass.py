"""This module reads a recording and its reference once, to measure their lengths, levels, clipping and delay."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...bands.delay import CrossCorrelation
from ...errors import InputError
from .signals import SampledSignal, SignalReader

Advance = Callable[[int], None]
"""A function that shows progress. It is given the number of samples of the recording that have just been read."""

_LARGEST_VALUE = 1e100
"""A signal with a larger absolute value than this is refused, because sums of its squares could overflow."""
_NEAR_PEAK = 0.9999
"""A sample is at its channel's peak if its size is over this share of the largest. The share is under 1 because the
highest and the lowest integer of a sound file differ slightly in size, as 32767 and -32768 do."""
_PLAIN_BLOCK = 1 << 16
"""The number of samples that are read at a time when no cross-correlation sets the length of a block."""


class ChannelLevels:
    """The standard deviation and the number of clipped samples of each channel of a signal, gathered block by block."""

    def __init__(self, signal: SampledSignal) -> None:
        self._name = signal.name
        self._count = 0
        self._origin: Array = np.zeros((signal.channels, 1))
        """Each channel's first sample. The sums are taken about it, so that a large offset costs no precision."""
        self._sums = np.zeros(signal.channels)
        self._squares = np.zeros(signal.channels)
        self._peaks = np.zeros(signal.channels)
        self.clipped = np.zeros(signal.channels, int)
        """(channels,): the number of samples that are at their channel's peak and equal the sample before them."""

    def add(self, samples: Array) -> None:
        """Take in the next `samples` (channels, samples). A value of over 1e100 in size raises `InputError`."""
        if not samples.size:
            return
        if not self._count:
            self._origin = samples[:, :1].copy()
        self._count_clipped(samples)
        if self._peaks.max() > _LARGEST_VALUE:
            raise InputError(f"{self._name} has a value of {self._peaks.max():.3g}, which is too large to be a signal.")
        shifted = samples - self._origin
        self._count += samples.shape[1]
        self._sums += shifted.sum(axis=1)
        self._squares += np.einsum("ij,ij->i", shifted, shifted)

    def _count_clipped(self, samples: Array) -> None:
        """Update each channel's peak from `samples` (channels, samples), and count the repeated samples at that peak.

        A channel's count starts again from 0 if its peak rises, since the earlier samples were then not at the limit.
        """
        sizes = np.abs(samples)
        peaks = np.maximum(self._peaks, sizes.max(axis=1))
        self.clipped[self._peaks < _NEAR_PEAK * peaks] = 0
        self._peaks = peaks
        is_at_peak = sizes[:, 1:] > _NEAR_PEAK * peaks[:, None]
        is_repeat = samples[:, 1:] == samples[:, :-1]
        self.clipped += np.count_nonzero(is_at_peak & is_repeat, axis=1)

    @property
    def deviations(self) -> Array:
        """(channels,): the standard deviation of each channel so far. That of a constant channel is exactly 0."""
        means = self._sums / self._count
        return np.sqrt(np.maximum(self._squares / self._count - means**2, 0.0))


class SignalMeasurements(NamedTuple):
    """What one reading of a recording and of its reference shows about them."""

    recording_length: int
    """The number of samples in each channel of the recording."""
    reference_length: int
    """The number of samples in each channel of the reference."""
    recording_levels: ChannelLevels
    """The standard deviation and the clipping of each channel of the recording."""
    reference_levels: ChannelLevels
    """The standard deviation and the clipping of each channel of the reference."""
    correlation: CrossCorrelation | None
    """The cross-correlation of the two signals, which gives the delay. It is None if no delay was searched for."""


def measure_signals(
    recording: SampledSignal, reference: SampledSignal, longest_lag: int, advance: Advance
) -> SignalMeasurements:
    """Read both signals to their ends, and return their lengths, levels and cross-correlation.

    They are correlated at lags of up to `longest_lag` samples, or not at all if that is 0. `advance` is called with the
    number of the recording's samples in each block.
    """
    correlation = CrossCorrelation(longest_lag, recording.channels, reference.channels) if longest_lag else None
    length = correlation.block_length if correlation else _PLAIN_BLOCK
    recording_reader = SignalReader(recording)
    reference_reader = SignalReader(reference)
    recording_levels = ChannelLevels(recording)
    reference_levels = ChannelLevels(reference)
    while not (recording_reader.has_ended and reference_reader.has_ended):
        heard = recording_reader.read_to_end(length)
        played = reference_reader.read_to_end(length)
        recording_levels.add(heard)
        reference_levels.add(played)
        if correlation is not None and heard.size and played.size:
            correlation.add(heard, played)
        advance(heard.shape[1])
    return SignalMeasurements(
        recording_reader.length, reference_reader.length, recording_levels, reference_levels, correlation
    )
