"""This module holds the short-time Fourier transform of a stream, and its inverse.

A frame is four *hops* long, and a new one starts at every hop. Both directions use a square-root Hann window.
Samples are float32 here, which is quicker, and exact to 140 dB below the signal.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array
from .kernels.rls import Spectra

HOPS_IN_FRAME = 4
"""The length of a frame in hops, where a hop is the step from one frame to the next. So frames overlap by 75%."""


def latency(hop: int) -> int:
    """Return the samples by which `Analysis` and then `Synthesis` delay a signal, for frames `hop` samples apart."""
    return (HOPS_IN_FRAME - 1) * hop


def band_count(hop: int) -> int:
    """Return the number of frequency bands, from 0 to half the sampling rate, for a hop of `hop` samples."""
    return HOPS_IN_FRAME * hop // 2 + 1


def _window(hop: int) -> Array:
    """Return the square-root Hann window of one frame, as float32, for a hop of `hop` samples.

    The window's squares add up to 1, so that white noise keeps its variance in each band.
    """
    length = HOPS_IN_FRAME * hop
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    return (window / np.linalg.norm(window)).astype(np.float32)


class Analysis:
    """The short-time Fourier transform of a stream with `channels` channels, which gives a frame every `hop` samples.

    The stream is taken to be silent before its start.
    """

    def __init__(self, hop: int, channels: int) -> None:
        self._hop = hop
        self._window = _window(hop)
        self._earlier = np.zeros((channels, latency(hop)), np.float32)

    def spectra(self, samples: Array) -> Spectra:
        """Return the spectra (channels, frames, bands) of the stream's next `samples`, with one frame for each hop.

        `samples` is (channels, samples), and must hold a whole number of hops.
        """
        joined = np.concatenate([self._earlier, samples], axis=1, dtype=np.float32)
        self._earlier = joined[:, -latency(self._hop) :]
        frames = sliding_window_view(joined, len(self._window), axis=1)[:, :: self._hop]
        return np.ascontiguousarray(scipy.fft.rfft(frames * self._window))


class Synthesis:
    """The inverse short-time Fourier transform of a stream, which overlaps and adds frames `hop` samples apart."""

    def __init__(self, hop: int, channels: int) -> None:
        self._hop = hop
        # The squares of the overlapping windows add up to 1 / hop at each sample, which the factor undoes.
        self._window = _window(hop) * np.float32(hop)
        self._unfinished = np.zeros((channels, HOPS_IN_FRAME - 1, hop), np.float32)

    def samples(self, spectra: Spectra) -> Array:
        """Return the stream's next samples (channels, frames * hop), from its `spectra` (channels, frames, bands)."""
        channels, count, _ = spectra.shape
        frames = scipy.fft.irfft(spectra, len(self._window))
        frames *= self._window
        parts = frames.reshape(channels, count, HOPS_IN_FRAME, self._hop)

        hops = np.zeros((channels, count + HOPS_IN_FRAME - 1, self._hop), np.float32)
        hops[:, : HOPS_IN_FRAME - 1] = self._unfinished
        # Overlapping frames are added oldest first, so that rounding does not depend on how the stream is split.
        for part in reversed(range(HOPS_IN_FRAME)):
            hops[:, part : part + count] += parts[:, :, part]
        self._unfinished = hops[:, count:]
        return hops[:, :count].reshape(channels, -1)
