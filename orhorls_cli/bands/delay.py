"""How much later a recording hears a reference: cross-correlation with the phase transform (Knapp and Carter, 1976)."""

import numpy as np
import scipy.fft

from ..arrays import Array

_CLEAR_PEAK = 10.0
"""A peak is clear if it is this many times the RMS of the correlation. Unrelated speech reaches about 7."""
_ARRIVAL = 0.5
"""Over the highest peak. An earlier peak of this size is the direct sound, and the highest one is a reflection."""
_LEAST_POWER = 1e-4
"""Over the mean size of the cross-spectrum. Weaker bands hold only leakage, and are not raised to full size."""


def _unit_peak(samples: Array) -> tuple[Array, Array]:
    """Each channel over its peak, as float32, and those peaks. Any level then fits into float32."""
    peaks = np.abs(samples).max(axis=1, keepdims=True) + np.finfo(float).tiny
    return (samples / peaks).astype(np.float32), peaks


class CrossCorrelation:
    """Of each microphone with each reference, at lags from -`reach` to `reach` samples. It is summed block by block."""

    def __init__(self, reach: int, microphones: int, references: int) -> None:
        self.reach = reach
        self._size = 1 << (5 * reach).bit_length()
        self.block_length = self._size - 2 * reach
        self._spectrum = np.zeros((microphones, references, self._size // 2 + 1), complex)

    def add(self, recording: Array, reference: Array) -> None:
        """Both are (channels, samples). The `reference` has `reach` more samples at each end than the `recording`."""
        heard, heard_peaks = _unit_peak(recording)
        played, played_peaks = _unit_peak(reference)
        heard_spectra = scipy.fft.rfft(heard, self._size)
        played_spectra = scipy.fft.rfft(played, self._size)
        weights = heard_peaks[:, None] * played_peaks
        self._spectrum += weights * (heard_spectra.conj()[:, None] * played_spectra)

    def _whitened(self, spectrum: Array) -> Array:
        """The size of one pair's correlation at each lag from -`reach` on, with all frequencies weighted alike."""
        scaled = (spectrum / np.abs(spectrum).max()).astype(np.complex64)
        lags = 2 * self.reach + 1
        correlation = scipy.fft.irfft(scaled, self._size)[:lags][::-1]
        # Without the taper, whitening would turn the two ends into peaks.
        distances = np.minimum(np.arange(lags), np.arange(lags)[::-1])
        taper = np.minimum(distances / (1 + self.reach / 50), 1).astype(np.float32)

        size = scipy.fft.next_fast_len(lags, real=True)
        tapered = scipy.fft.rfft(correlation * taper, size)
        sizes = np.abs(tapered)
        phases = tapered / (sizes + _LEAST_POWER * sizes.mean() + np.finfo(np.float32).tiny)
        return np.abs(scipy.fft.irfft(phases, size)[:lags])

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
            arrivals.append(start + int(is_arrival.argmax()) - self.reach)
        return min(arrivals, default=None)
