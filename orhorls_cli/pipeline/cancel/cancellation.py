"""Removing a reference's echo from a recording, in two passes that hold neither."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array
from ...bands.canceller import Canceller, framing_for
from ...bands.transform import latency
from ...errors import counted
from ...estimators.complex_columns import Splitting
from ...findings import Finding
from .first_pass import Advance, survey
from .options import Timing
from .signals import Reader, Signal

BLOCK_SAMPLES = 1 << 14
"""About so many are handled at a time. That changes no result."""
_LONGEST_DELAY = 1.024
"""In seconds. The search reaches this far, which gives the usual sample rates a quick FFT."""
_LEAST_REDUCTION = 0.1
"""In decibels. Unrelated speech gives about 0.02, and an echo 10 dB under a talker gives 0.4."""
_PEAK_WIDTH = 0.0005
"""In seconds. A true delay of 0 may be found this much too early, or one sample too early."""
_CLIPPED_SAMPLES = 10
"""Fewer flat samples than this at the peak may be chance."""


class Cancellation:
    """Making one reads both signals for the first time, and `blocks` reads them again."""

    def __init__(self, recording: Signal, reference: Signal, timing: Timing, advance: Advance) -> None:
        self._recording = recording
        self._reference = reference
        self._rate = timing.rate
        self._framing = framing_for(timing.tail, timing.rate)
        self._is_delay_given = timing.delay is not None

        reach = min(math.ceil(_LONGEST_DELAY * timing.rate), limits.TAIL_SAMPLES)
        self._survey = survey(recording, reference, 0 if self._is_delay_given else reach, advance)
        self.samples = self._survey.recording_length
        self._delay = round((timing.delay or 0.0) * timing.rate)
        if self._survey.correlation is not None:
            self._delay = self._survey.correlation.delay(round(timing.tail * timing.rate / 2)) or 0

        self._recording_squares = np.zeros(recording.channels)
        self._residual_squares = np.zeros(recording.channels)

    @property
    def delay(self) -> float:
        """In seconds."""
        return self._delay / self._rate

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yields consecutive samples of the recording, and what is left of them. Both are (channels, samples)."""
        recording_levels = self._survey.recording_levels.deviations
        reference_levels = self._survey.reference_levels.deviations
        canceller = Canceller(self._framing, recording_levels, reference_levels)
        recording_reader = Reader(self._recording)
        reference_reader = Reader(self._reference, start=-self._delay)
        hop = self._framing.hop
        lag = latency(hop)
        most_hops = max(BLOCK_SAMPLES // hop, 1)

        # The echo lags, so the latest samples of the recording wait for it. `start` numbers the first of them.
        waiting = np.zeros((self._recording.channels, lag))
        start = -lag
        while start < self.samples:
            hops_left = -((start - self.samples) // hop)
            length = min(most_hops, hops_left) * hop
            heard = recording_reader.read(length)
            echo = canceller.echo(heard, reference_reader.read(length))
            waiting = np.hstack([waiting, heard])

            in_recording = slice(max(-start, 0), min(self.samples - start, length))
            recorded = waiting[:, in_recording]
            residual = recorded - echo[:, in_recording]
            waiting = waiting[:, length:]
            start += length
            if recorded.size:
                self._recording_squares += np.einsum("ij,ij->i", recorded, recorded)
                self._residual_squares += np.einsum("ij,ij->i", residual, residual)
                yield recorded, residual

    def reduction_db(self, splitting: Splitting | None = None) -> Array:
        """For each channel, the recording's power over the residual's. It is 0 for a silent channel.

        With a `splitting`, the two parts of a complex channel count together.
        """
        squares = np.array([self._recording_squares, self._residual_squares])
        if splitting is not None:
            squares = splitting.total(squares)
        before, after = np.log10(squares + np.finfo(float).tiny)
        return 10 * (before - after)

    def summary(self, splitting: Splitting | None) -> dict[str, Any]:
        return {
            "samples": self.samples,
            "rate": self._rate,
            "delay": self.delay,
            "reduction_db": self.reduction_db(splitting).tolist(),
        }

    def findings(self) -> list[Finding]:
        """Call this after `blocks`."""
        return [*self._about_order(), *self._about_length(), *self._about_clipping(), *self._about_reduction()]

    def _about_order(self) -> Iterator[Finding]:
        if (self._delay + 1) / self._rate < -_PEAK_WIDTH and not self._is_delay_given:
            message = (
                f"the files look swapped: {self._recording.name} has the sound {-1000 * self.delay:.3g} ms before "
                f"{self._reference.name}, and an echo comes later. If the recorder only started late, all is well."
            )
            yield Finding("files_swapped", message)

    def _about_length(self) -> Iterator[Finding]:
        uncovered = (self.samples - self._delay - self._survey.reference_length) / self._rate
        if uncovered > _LONGEST_DELAY:
            message = (
                f"{self._reference.name} ends {uncovered:,.1f} s before {self._recording.name}. It is taken to be "
                "silent from there, so nothing more is removed."
            )
            yield Finding("short_reference", message)

    def _about_clipping(self) -> Iterator[Finding]:
        levels = self._survey.recording_levels
        clipped = int(levels.clipped[levels.deviations > 0].sum())
        if clipped >= _CLIPPED_SAMPLES:
            message = (
                f"{self._recording.name} is clipped in about {counted(clipped, 'sample')}. Clipping is not linear, so "
                "some echo stays there. Record with less gain."
            )
            yield Finding("recording_clipped", message)

    def _about_reduction(self) -> Iterator[Finding]:
        best = self.reduction_db().max()
        if best < _LEAST_REDUCTION:
            message = (
                f"{self._reference.name} explains almost nothing of {self._recording.name}: its power falls by "
                f"{max(best, 0):.1f} dB. Check that it is the right reference. If the delay is over a second, give it."
            )
            yield Finding("nothing_cancelled", message)
