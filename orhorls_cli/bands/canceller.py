"""This module estimates the echo of some reference signals in each channel of a recording, block by block.

Both signals are split into frequency bands by a short-time Fourier transform. In each band, an RLS filter predicts the
recording from the references' latest frames. The predictions are then turned back into samples.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from .. import limits
from ..arrays import Array
from .kernels.rls import estimate_echo, new_filters
from .transform import Analysis, Synthesis, band_count

_TAPS_FOR_A_SECOND = 32
"""The number of taps in each band's filter, for each reference, when the echo path is one second long.

The number of taps grows as the square root of the path's length, and so does the length of a frame. The cost of a
sample is then proportional to the path's length. A path of `tail` seconds gets round(this * sqrt(tail)) taps, so 0.1 s
gets 10, with frames of 32 ms.
"""
_MIN_TAPS = 4
"""The least number of taps in each band's filter, for each reference, however short the echo path is."""
_FRAME_OVERHANG = 2.5
"""The number of hops by which the echo path may reach beyond the taps, since a frame is longer than a hop.

A hop is the number of samples between the starts of two short-time Fourier frames. It is set to about (the path's
length in samples) / (taps + this), where `taps` is the length of each frequency band's filter.
"""
_PATH_DECAY = 4.5
"""The taps' prior variance falls by the factor exp(_PATH_DECAY), about 20 dB, over the length of the echo path."""


class Framing(NamedTuple):
    """How the signals are cut into overlapping frames, and how many of those frames an echo path spans."""

    hop: int
    """The number of samples from the start of one frame to the start of the next."""
    taps: int
    """The number of each reference's latest frames from which a band's echo is predicted."""


def framing_for(tail: float, rate: float) -> Framing:
    """Return the framing for an echo path of `tail` seconds, at `rate` samples a second.

    The number of taps grows as the square root of `tail`. The hop is chosen so that taps + _FRAME_OVERHANG hops span
    the path, and is then rounded up to a length with a quick FFT.
    """
    taps = max(round(_TAPS_FOR_A_SECOND * math.sqrt(tail)), _MIN_TAPS)
    hop = max(int(tail * rate / (taps + _FRAME_OVERHANG)), 1)
    return Framing(next_fast_len(hop, real=True), taps)


def _prior(taps: int, references: int) -> Array:
    """Return (taps * references,): each tap's prior variance, which decays exponentially from the newest frame on.

    The variances add up to 1, so that the echo may be as loud as the whole recording.
    """
    decay = np.exp(-_PATH_DECAY * np.arange(taps) / taps)
    variances = np.repeat(decay, references)
    return variances / variances.sum()


def _reciprocal(levels: Array) -> Array:
    """Return (channels, 1): 1 / `levels`, or 0 for a channel whose level is 0, which then takes no part."""
    return np.divide(1.0, levels, out=np.zeros(len(levels)), where=levels > 0)[:, None]


class Canceller:
    """An echo canceller for a stream: it learns the paths from the references to each microphone, block by block."""

    def __init__(self, framing: Framing, recording_levels: Array, reference_levels: Array) -> None:
        """Set up filters that know no echo yet. Raise InputError if they would be too large.

        `recording_levels` (microphones,) and `reference_levels` (references,) are each channel's standard deviation
        over its whole length.
        """
        microphones = len(recording_levels)
        references = len(reference_levels)
        hop = framing.hop
        prior = _prior(framing.taps, references)
        bands = band_count(hop)
        numbers = microphones * bands * len(prior) ** 2
        limits.require("numbers in the filters (use fewer channels, or a shorter tail)", numbers, limits.CELLS)

        self._recording_levels = recording_levels[:, None]
        self._recording_scales = _reciprocal(recording_levels)
        self._reference_scales = _reciprocal(reference_levels)
        self._recording_analysis = Analysis(hop, microphones)
        self._reference_analysis = Analysis(hop, references)
        self._synthesis = Synthesis(hop, microphones)
        self._filters = [new_filters(bands, prior) for _ in range(microphones)]

    def echo(self, recording: Array, reference: Array) -> Array:
        """Learn from the next samples of both signals, each given as (channels, samples) for a whole number of hops.

        Return the echo, with the shape and units of `recording`. It lags by `transform.latency(hop)` samples.

        A hop is the number of samples from the start of one short-time Fourier frame to the start of the next.
        """
        heard = self._recording_analysis.spectra(recording * self._recording_scales)
        played = self._reference_analysis.spectra(reference * self._reference_scales)
        echo = np.empty_like(heard)
        for microphone, filters in enumerate(self._filters):
            estimate_echo(filters, played, heard[microphone], echo[microphone])
        return self._synthesis.samples(echo) * self._recording_levels
