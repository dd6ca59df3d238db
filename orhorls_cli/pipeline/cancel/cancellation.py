"""This module removes a reference's echo from a recording, in two passes that hold neither signal in memory.

The first pass measures each channel's level, and one delay for the whole recording. The second pass delays the
reference by that much, and subtracts the echo that `bands/canceller.py` estimates with an RLS filter in each frequency
band. What is left is the *residual*. The canceller is linear, so distortion and the echo in clipped samples remain.
"""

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
from .first_pass import Advance, measure_signals
from .options import EchoTiming
from .signals import SampledSignal, SignalReader

BLOCK_SAMPLES = 1 << 14
"""The approximate number of samples that are processed at a time. It changes no sample of the result."""
_LONGEST_DELAY = 1.024
"""The longest delay that is searched for, in seconds. This value gives the usual sample rates a quick FFT."""
_MIN_REDUCTION_DB = 0.1
"""A warning is given if no channel's power falls by this many decibels. An unrelated reference of speech gives about
0.02 dB, and an echo that is 10 dB below a talker gives 0.4 dB."""
_DELAY_TOLERANCE = 0.0005
"""A true delay of 0 may be estimated too early by this many seconds plus one sample. Only a delay that is more negative
than that suggests that the two files were swapped."""
_MIN_CLIPPED_SAMPLES = 10
"""A recording is reported as clipped if at least this many samples are at their channel's peak and equal the sample
before them. Fewer may be chance."""


class Cancellation:
    """One run of `cancel` over a recording and its reference.

    Making the object reads both signals, to find their levels and the delay. Iterating over `blocks` reads them again
    and removes the echo. After that, `reduction_db`, `summary` and `findings` describe the result.
    """

    def __init__(
        self, recording: SampledSignal, reference: SampledSignal, timing: EchoTiming, advance: Advance
    ) -> None:
        """Measure both signals, and call `advance` with the number of the recording's samples in each block."""
        self._recording = recording
        self._reference = reference
        self._rate = timing.rate
        self._framing = framing_for(timing.tail, timing.rate)
        self._is_delay_given = timing.delay is not None

        longest_lag = 0
        if not self._is_delay_given:
            longest_lag = min(math.ceil(_LONGEST_DELAY * timing.rate), limits.TAIL_SAMPLES)
        self._measured = measure_signals(recording, reference, longest_lag, advance)
        self.samples = self._measured.recording_length
        """The number of samples in each channel of the recording."""

        self._delay_samples = 0
        if timing.delay is not None:
            self._delay_samples = round(timing.delay * timing.rate)
        elif self._measured.correlation is not None:
            half_tail_samples = round(timing.tail * timing.rate / 2)
            estimated_delay = self._measured.correlation.delay(half_tail_samples)
            if estimated_delay is not None:
                self._delay_samples = estimated_delay

        self._recording_squares = np.zeros(recording.channels)
        self._residual_squares = np.zeros(recording.channels)

    @property
    def delay(self) -> float:
        """How many seconds later the recording hears the reference, as given or estimated, rounded to a sample."""
        return self._delay_samples / self._rate

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield consecutive blocks of the recording, each with its residual after the echo is removed.

        Both arrays are (channels, samples), in the recording's units. Iterate over the blocks only once.
        """
        recording_levels = self._measured.recording_levels.deviations
        reference_levels = self._measured.reference_levels.deviations
        canceller = Canceller(self._framing, recording_levels, reference_levels)
        recording_reader = SignalReader(self._recording)
        reference_reader = SignalReader(self._reference, start=-self._delay_samples)
        hop = self._framing.hop
        lag = latency(hop)
        max_hops = max(BLOCK_SAMPLES // hop, 1)

        # The canceller returns the echo `lag` samples late, so the recording's latest samples wait for it. `start` is
        # the number of the first waiting sample, and is negative while the initial zeros are waiting.
        waiting = np.zeros((self._recording.channels, lag))
        start = -lag
        while start < self.samples:
            hops_left = -((start - self.samples) // hop)  # This is a division that rounds up.
            length = min(max_hops, hops_left) * hop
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
        """Return (channels,): 10 log10(the recording's power / the residual's power), or 0 for a silent channel.

        `splitting` says which real channels are the two parts of a complex one. Such a pair gives one entry.
        """
        squares = np.array([self._recording_squares, self._residual_squares])
        if splitting is not None:
            squares = splitting.total(squares)
        before, after = np.log10(squares + np.finfo(float).tiny)
        return 10 * (before - after)

    def summary(self, splitting: Splitting | None) -> dict[str, Any]:
        """Return the entries of `orhorls cancel --json` that describe the signals. Call this after `blocks`.

        `splitting` says which real channels are the two parts of a complex one, or is None if all channels are real.
        """
        return {
            "samples": self.samples,
            "rate": self._rate,
            "delay": self.delay,
            "reduction_db": self.reduction_db(splitting).tolist(),
        }

    def findings(self) -> list[Finding]:
        """Return the warnings about swapped files, a short reference, clipping and no effect, after `blocks` ends."""
        return [*self._about_order(), *self._about_length(), *self._about_clipping(), *self._about_reduction()]

    def _about_order(self) -> Iterator[Finding]:
        """Yield a warning if the estimated delay is clearly negative, which suggests that the files were swapped."""
        if (self._delay_samples + 1) / self._rate < -_DELAY_TOLERANCE and not self._is_delay_given:
            message = (
                f"the files look swapped: {self._recording.name} has the sound {-1000 * self.delay:.3g} ms before "
                f"{self._reference.name}, and an echo comes later. If the recorder only started late, all is well."
            )
            yield Finding("files_swapped", message)

    def _about_length(self) -> Iterator[Finding]:
        """Yield a warning if the delayed reference ends over about a second before the recording does."""
        uncovered_seconds = (self.samples - self._delay_samples - self._measured.reference_length) / self._rate
        if uncovered_seconds > _LONGEST_DELAY:
            message = (
                f"{self._reference.name} ends {uncovered_seconds:,.1f} s before {self._recording.name}. It is "
                "taken to be silent from there, so nothing more is removed."
            )
            yield Finding("short_reference", message)

    def _about_clipping(self) -> Iterator[Finding]:
        """Yield a warning if 10 or more samples repeat at the peaks of the recording's non-constant channels."""
        levels = self._measured.recording_levels
        clipped = int(levels.clipped[levels.deviations > 0].sum())
        if clipped >= _MIN_CLIPPED_SAMPLES:
            message = (
                f"{self._recording.name} is clipped in about {counted(clipped, 'sample')}. Clipping is not linear, so "
                "some echo stays there. Record with less gain."
            )
            yield Finding("recording_clipped", message)

    def _about_reduction(self) -> Iterator[Finding]:
        """Yield a warning if, in every channel, removing the echo lowers the power by less than 0.1 dB."""
        best = self.reduction_db().max()
        if best < _MIN_REDUCTION_DB:
            message = (
                f"{self._reference.name} explains almost nothing of {self._recording.name}: its power falls by "
                f"{max(best, 0):.1f} dB. Check that it is the right reference. If the delay is over a second, give it."
            )
            yield Finding("nothing_cancelled", message)
