"""The echo of some references in each channel of a recording, block by block."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from .. import limits
from ..arrays import Array
from .kernels.rls import estimate_echo, new_filters
from .transform import Analysis, Synthesis, band_count

_TAPS_FOR_A_SECOND = 32
"""The taps of a path of one second. Their number grows as the root of the path's length, and so does a frame's. A
sample's cost is then proportional to the length. A path of 0.1 s gets 10 taps, and frames of 32 ms."""
_LEAST_TAPS = 4
_FRAME_OVERHANG = 2.5
"""In hops: how far the path may reach beyond the taps, since a frame is longer than a hop."""
_PATH_DECAY = 4.5
"""The prior variance falls by e to this power along the path, which is 20 dB."""


class Framing(NamedTuple):
    hop: int
    """The samples from one frame to the next."""
    taps: int
    """In each band, for each reference: the latest frames that the echo is made of."""


def framing_for(tail: float, rate: float) -> Framing:
    """For a path of `tail` seconds. The frames of the taps overlap, and their middle parts span the path.

    The hop is rounded up to a length that has a quick FFT.
    """
    taps = max(round(_TAPS_FOR_A_SECOND * math.sqrt(tail)), _LEAST_TAPS)
    hop = max(int(tail * rate / (taps + _FRAME_OVERHANG)), 1)
    return Framing(next_fast_len(hop, real=True), taps)


def _prior(taps: int, references: int) -> Array:
    """(taps * references,): variances that add up to 1, so that the echo may be as loud as the whole recording."""
    variances = np.repeat(np.exp(-_PATH_DECAY * np.arange(taps) / taps), references)
    return variances / variances.sum()


def _reciprocal(levels: Array) -> Array:
    """(channels, 1). It is 0 for a channel with no level, which then takes no part."""
    return np.divide(1.0, levels, out=np.zeros(len(levels)), where=levels > 0)[:, None]


class Canceller:
    def __init__(self, framing: Framing, recording_levels: Array, reference_levels: Array) -> None:
        """The levels are each channel's standard deviation over its whole length."""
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
        """Learn from the next whole hops of both signals, each given as (channels, samples).

        Returns the echo, shaped like the `recording` and in its units. It lags by `transform.latency`.
        """
        heard = self._recording_analysis.spectra(recording * self._recording_scales)
        played = self._reference_analysis.spectra(reference * self._reference_scales)
        echo = np.empty_like(heard)
        for microphone, filters in enumerate(self._filters):
            estimate_echo(filters, played, heard[microphone], echo[microphone])
        return self._synthesis.samples(echo) * self._recording_levels
