"""The first pass over a recording and its reference: their lengths and levels, any clipping, and the delay."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...bands.delay import CrossCorrelation
from ...errors import InputError
from .signals import Reader, Signal

Advance = Callable[[int], None]
"""Is told how many more samples of the recording are done."""

_LARGEST_VALUE = 1e100
"""Sums of squares of larger values could overflow."""
_NEAR_PEAK = 0.9999
"""Over the peak. The highest and the lowest whole number of a sound file differ in size by less than this."""
_PLAIN_BLOCK = 1 << 16


class Levels:
    """Running measures of each channel of a signal."""

    def __init__(self, signal: Signal) -> None:
        self._name = signal.name
        self._count = 0
        self._origin: Array = np.zeros((signal.channels, 1))
        self._sums = np.zeros(signal.channels)
        self._squares = np.zeros(signal.channels)
        self._peaks = np.zeros(signal.channels)
        self.clipped = np.zeros(signal.channels, int)
        """(channels,): the samples that are at the channel's peak, and equal the sample before them."""

    def add(self, samples: Array) -> None:
        """Take in the next (channels, samples)."""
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
        sizes = np.abs(samples)
        peaks = np.maximum(self._peaks, sizes.max(axis=1))
        self.clipped[self._peaks < _NEAR_PEAK * peaks] = 0
        self._peaks = peaks
        is_at_peak = sizes[:, 1:] > _NEAR_PEAK * peaks[:, None]
        is_repeat = samples[:, 1:] == samples[:, :-1]
        self.clipped += np.count_nonzero(is_at_peak & is_repeat, axis=1)

    @property
    def deviations(self) -> Array:
        """(channels,): the standard deviations. That of a constant channel is exactly 0."""
        means = self._sums / self._count
        return np.sqrt(np.maximum(self._squares / self._count - means**2, 0.0))


class Survey(NamedTuple):
    recording_length: int
    reference_length: int
    """In samples."""
    recording_levels: Levels
    reference_levels: Levels
    correlation: CrossCorrelation | None


def survey(recording: Signal, reference: Signal, reach: int, advance: Advance) -> Survey:
    """Read both signals to their ends. They are correlated at lags of up to `reach` samples, unless that is 0."""
    correlation = CrossCorrelation(reach, recording.channels, reference.channels) if reach else None
    length = correlation.block_length if correlation else _PLAIN_BLOCK
    recording_reader = Reader(recording)
    reference_reader = Reader(reference)
    recording_levels = Levels(recording)
    reference_levels = Levels(reference)
    while not (recording_reader.has_ended and reference_reader.has_ended):
        heard = recording_reader.read_to_end(length)
        played = reference_reader.read_to_end(length)
        recording_levels.add(heard)
        reference_levels.add(played)
        if correlation is not None and heard.size and played.size:
            correlation.add(heard, played)
        advance(heard.shape[1])
    return Survey(recording_reader.length, reference_reader.length, recording_levels, reference_levels, correlation)
