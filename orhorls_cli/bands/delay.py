"""This module estimates the delay from a reference signal to its echo in a recording.

The method is generalised cross-correlation with the phase transform, GCC-PHAT (Knapp and Carter, 1976).
"""

import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..arrays import Array

_CLEAR_PEAK = 10.0
"""A peak of the cross-correlation counts only above this many times its RMS. Unrelated speech reaches about 7."""
_DIRECT_SOUND_SHARE = 0.5
"""A correlation peak before the highest is taken for the direct sound if it reaches this share of the highest."""
_FLOOR_SHARE = 0.01
"""A frequency bin or a short segment of sound is normalised by its own level + this * the mean level of them all.

A nearly silent one is then not raised to the level of the others.
"""
_FADE_SHARE = 0.1
"""The share of a block of samples that is faded in, and also out, before two signals are cross-correlated.

Sharp ends in both signals would correlate at a lag of 0.
"""
_SEGMENTS = 256
"""A block of the recording is cut into this many segments, each of which is scaled to the same loudness.

When delays of up to one second are searched, a segment lasts 16 ms.
"""
_BLOCK_REACHES = 4
"""Signals are cross-correlated in blocks at least this many times as long as the longest delay that is searched.

Most echoes then stay inside the block of the sound that caused them.
"""


def _equalise_loudness(block: Array) -> None:
    """Scale each short segment of `block` (channels, samples) to about the same energy, in place.

    A loud talker or a click then counts for little in the cross-correlation.
    """
    segments = block.reshape(len(block), _SEGMENTS, -1)
    powers = np.einsum("ijk,ijk->ij", segments, segments)
    floors = _FLOOR_SHARE * powers.mean(axis=1, keepdims=True) + np.finfo(np.float32).tiny
    segments /= np.sqrt(powers + floors)[:, :, None]


def _fade(samples: Array) -> None:
    """Fade the start of `samples` (channels, samples) in and its end out, in place, along a raised cosine."""
    count = int(_FADE_SHARE * samples.shape[1])
    fade = np.sin(np.linspace(0, np.pi / 2, count, dtype=np.float32)) ** 2
    samples[:, :count] *= fade
    samples[:, samples.shape[1] - count :] *= fade[::-1]


class CrossCorrelation:
    """The cross-correlation of each microphone with each reference, at lags from -`reach` to `reach` samples.

    Give `add` the signals in blocks of at most `block_length` samples, and then ask for the `delay`.
    """

    def __init__(self, reach: int, microphones: int, references: int) -> None:
        self._reach = reach
        min_segment_length = math.ceil(_BLOCK_REACHES * reach / _SEGMENTS)
        self.block_length = _SEGMENTS * scipy.fft.next_fast_len(min_segment_length, real=True)
        self._spectrum = np.zeros((microphones, references, self.block_length // 2 + 1), complex)

    def _as_block(self, samples: Array) -> tuple[Array, Array]:
        """Return `samples` (channels, samples) as a normalised block, and the peak-to-peak ranges (channels, 1).

        In the block, each channel has its mean removed and is divided by its range. The block is float32, and is padded
        with zeros to `block_length`.
        """
        ranges = np.ptp(samples, axis=1, keepdims=True)
        scales = np.divide(1, ranges, out=np.zeros_like(ranges), where=ranges > 0)
        block = np.zeros((len(samples), self.block_length), np.float32)
        np.multiply(samples - samples.mean(axis=1, keepdims=True), scales, out=block[:, : samples.shape[1]])
        return block, ranges

    def add(self, recording: Array, reference: Array) -> None:
        """Add one block of the `recording` and of the `reference` to their cross-spectrum.

        Both are (channels, samples), start at the same time, and have at most `block_length` samples.
        """
        heard, _ = self._as_block(recording)
        played, ranges = self._as_block(reference)
        _equalise_loudness(heard)
        _fade(heard[:, : recording.shape[1]])
        _fade(played[:, : reference.shape[1]])
        # The reference gets its own scale back, so that a block in which it is quiet counts for little.
        self._spectrum += ranges * (scipy.fft.rfft(heard)[:, None] * scipy.fft.rfft(played).conj())

    def _phat_correlation(self, spectrum: NDArray[np.complex128]) -> Array:
        """Return the absolute cross-correlation at the lags -reach to reach, from two channels' cross-`spectrum`.

        The phase transform is applied first, which gives all but the weakest frequencies about the same weight.
        """
        sizes = np.abs(spectrum)
        phases = spectrum * (1 / (sizes + _FLOOR_SHARE * sizes.mean()))
        correlation = scipy.fft.irfft(phases.astype(np.complex64), self.block_length)
        return np.abs(np.concatenate([correlation[-self._reach :], correlation[: self._reach + 1]]))

    def delay(self, path_length: int) -> int | None:
        """Return the delay in samples of the earliest arrival of any reference at any microphone.

        The delay is negative if the recording leads, and None if no pair of channels has a clear peak. A pair's arrival
        is sought up to `path_length` samples before its highest peak, which may be a reflection.
        """
        arrivals = []
        for spectrum in self._spectrum.reshape(-1, self._spectrum.shape[-1]):
            if not spectrum.any():
                continue
            correlation = self._phat_correlation(spectrum)
            highest = int(correlation.argmax())
            if correlation[highest] <= _CLEAR_PEAK * np.sqrt(np.mean(correlation**2)):
                continue
            start = max(highest - path_length, 0)
            is_arrival = correlation[start : highest + 1] >= _DIRECT_SOUND_SHARE * correlation[highest]
            arrivals.append(start + int(is_arrival.argmax()) - self._reach)
        return min(arrivals, default=None)
