"""How much later a recording hears a reference: cross-correlation with the phase transform (Knapp and Carter, 1976)."""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..arrays import Array
from .kernels.rls import Spectra

_CLEAR_PEAK = 10.0
"""A peak is clear if it is this many times the RMS of the correlation. Unrelated speech reaches about 7."""
_ARRIVAL = 0.5
"""Over the highest peak. An earlier peak of this size is the direct sound, and the highest one is a reflection."""
_LEAST_POWER = 1e-4
"""Over the mean size of the cross-spectrum. Weaker bands hold only leakage, and are not raised to full size."""
_FADE = 0.02
"""The share of a block that fades in, and out. Sharp ends in both signals would make a peak at a lag of 0."""


class CrossCorrelation:
    """Of each microphone with each reference, at lags from -`reach` to `reach` samples. It is summed block by block."""

    def __init__(self, reach: int, microphones: int, references: int) -> None:
        self._reach = reach
        self.block_length = scipy.fft.next_fast_len(4 * reach, real=True)
        self._spectrum = np.zeros((microphones, references, self.block_length // 2 + 1), complex)

    def _spectra(self, samples: Array) -> tuple[Spectra, Array]:
        """The spectra of the channels over their peaks, so that any level fits into float32. Also those peaks."""
        peaks = np.maximum(samples.max(axis=1), -samples.min(axis=1)) + np.finfo(float).tiny
        length = samples.shape[1]
        faded = np.zeros((len(samples), self.block_length), np.float32)
        np.divide(samples, peaks[:, None], out=faded[:, :length])
        fade = np.sin(np.linspace(0, np.pi / 2, int(_FADE * length))) ** 2
        faded[:, : len(fade)] *= fade
        faded[:, length - len(fade) : length] *= fade[::-1]
        return scipy.fft.rfft(faded), peaks

    def add(self, recording: Array, reference: Array) -> None:
        """Both are (channels, samples), start at the same time, and have at most `block_length` samples."""
        heard, heard_peaks = self._spectra(recording)
        played, played_peaks = self._spectra(reference)
        peaks = np.outer(heard_peaks, played_peaks)[:, :, None]
        self._spectrum += peaks * (heard[:, None] * played.conj())

    def _whitened(self, spectrum: NDArray[np.complex128]) -> Array:
        """The size of one pair's correlation at each lag, with all frequencies weighted alike."""
        sizes = np.abs(spectrum)
        phases = spectrum * (1 / (sizes + _LEAST_POWER * sizes.mean()))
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
