"""How much later a recording hears a reference: cross-correlation with the phase transform (Knapp and Carter, 1976)."""

import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..arrays import Array

_CLEAR_PEAK = 10.0
"""A peak is clear if it is this many times the RMS of the correlation. Unrelated speech reaches about 7."""
_ARRIVAL = 0.5
"""Over the highest peak. An earlier peak of this size is the direct sound, and the highest one is a reflection."""
_FLOOR = 0.01
"""Over the mean. Bands and moments that are weaker than this hold little, and are not raised to full size."""
_FADE = 0.1
"""The share of a block that fades in, and out. Sharp ends in both signals would make a peak at a lag of 0."""
_MOMENTS = 256
"""A block of the recording is levelled in so many parts. For a reach of one second, each lasts 16 ms."""


def _level(block: Array) -> None:
    """Divide each moment of (channels, samples) by its own RMS, so that a loud talker or a click counts for little."""
    moments = block.reshape(len(block), _MOMENTS, -1)
    powers = np.einsum("ijk,ijk->ij", moments, moments)
    floors = _FLOOR * powers.mean(axis=1, keepdims=True) + np.finfo(np.float32).tiny
    moments /= np.sqrt(powers + floors)[:, :, None]


def _fade(samples: Array) -> None:
    """Fade (channels, samples) in and out."""
    count = int(_FADE * samples.shape[1])
    fade = np.sin(np.linspace(0, np.pi / 2, count, dtype=np.float32)) ** 2
    samples[:, :count] *= fade
    samples[:, samples.shape[1] - count :] *= fade[::-1]


class CrossCorrelation:
    """Of each microphone with each reference, at lags from -`reach` to `reach` samples. It is summed block by block."""

    def __init__(self, reach: int, microphones: int, references: int) -> None:
        self._reach = reach
        self.block_length = _MOMENTS * scipy.fft.next_fast_len(math.ceil(4 * reach / _MOMENTS), real=True)
        self._spectrum = np.zeros((microphones, references, self.block_length // 2 + 1), complex)

    def _as_block(self, samples: Array) -> tuple[Array, Array]:
        """The samples less their means and over their ranges, as float32 and padded with zeros. Also those ranges."""
        ranges = np.ptp(samples, axis=1, keepdims=True)
        scales = np.divide(1, ranges, out=np.zeros_like(ranges), where=ranges > 0)
        block = np.zeros((len(samples), self.block_length), np.float32)
        np.multiply(samples - samples.mean(axis=1, keepdims=True), scales, out=block[:, : samples.shape[1]])
        return block, ranges

    def add(self, recording: Array, reference: Array) -> None:
        """Both are (channels, samples), start at the same time, and have at most `block_length` samples."""
        heard, _ = self._as_block(recording)
        played, ranges = self._as_block(reference)
        _level(heard)
        _fade(heard[:, : recording.shape[1]])
        _fade(played[:, : reference.shape[1]])
        self._spectrum += ranges * (scipy.fft.rfft(heard)[:, None] * scipy.fft.rfft(played).conj())

    def _whitened(self, spectrum: NDArray[np.complex128]) -> Array:
        """The size of one pair's correlation at each lag, with all frequencies weighted alike."""
        sizes = np.abs(spectrum)
        phases = spectrum * (1 / (sizes + _FLOOR * sizes.mean()))
        correlation = scipy.fft.irfft(phases.astype(np.complex64), self.block_length)
        return np.abs(np.concatenate([correlation[-self._reach :], correlation[: self._reach + 1]]))

    def delay(self, path_length: int) -> int | None:
        """In samples: the earliest arrival of any reference at any microphone. None if no pair has a clear peak.

        It is negative if the recording leads. An arrival is at most `path_length` samples before its highest peak.
        """
        arrivals = []
        for spectrum in self._spectrum.reshape(-1, self._spectrum.shape[-1]):
            if not spectrum.any():
                continue
            correlation = self._whitened(spectrum)
            highest = int(correlation.argmax())
            if correlation[highest] <= _CLEAR_PEAK * np.sqrt(np.mean(correlation**2)):
                continue
            start = max(highest - path_length, 0)
            is_arrival = correlation[start : highest + 1] >= _ARRIVAL * correlation[highest]
            arrivals.append(start + int(is_arrival.argmax()) - self._reach)
        return min(arrivals, default=None)
