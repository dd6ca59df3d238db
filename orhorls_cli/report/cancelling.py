"""This module prints the summary of `orhorls cancel`, and gathers the spectrograms that its figure shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import Console

from ..arrays import Array
from ..errors import counted
from .summary import print_facts

_FRAME_SAMPLES = 512
"""The number of samples in each Fourier transform of the figure's spectrograms."""
_MAX_TIME_STEPS = 800
"""The largest number of time steps in a spectrogram. In a longer recording, each step averages several frames."""


def print_cancelling(summary: Mapping[str, Any], console: Console) -> None:
    """Print the recording's length, the delay and each channel's reduction, as `Cancellation.summary` gives them.

    The delay is that of the echo. A reduction is a channel's power before over its power after cancelling, in decibels.
    """
    duration = summary["samples"] / summary["rate"]
    reductions = summary["reduction_db"]
    channels = counted(len(reductions), "channel")
    facts = [
        ("Samples", f"{summary['samples']:,} ({duration:,.1f} s at {summary['rate']:,.10g} Hz, {channels})"),
        ("Delay", f"{1000 * summary['delay']:.4g} ms"),
        ("Reduction", ", ".join(f"{each:.1f}" for each in reductions) + " dB (any talker counts as what is left)"),
    ]
    print_facts(facts, console)


class Spectrograms:
    """The power by time and frequency of a recording and of its residual (what is left without the echo).

    It is gathered block by block. The frames have a Hann window and do not overlap. They are averaged into at most 800
    time steps, so that the memory in use does not grow with the recording.
    """

    def __init__(self, samples: int, rate: float) -> None:
        """Prepare for a recording that has this many `samples` in each channel, at a sample `rate` in hertz."""
        self.rate = rate
        self.duration = samples / rate
        """The length of the recording, in seconds."""
        self._frame_length = min(_FRAME_SAMPLES, samples)
        self._frame_count = samples // self._frame_length
        n_steps = min(self._frame_count, _MAX_TIME_STEPS)
        self._sums = np.zeros((n_steps, 2, self._frame_length // 2 + 1))
        self._counts = np.zeros(n_steps)
        self._leftover: list[Array] = []
        """The samples after the last whole frame, as one array (2, channels, samples). The list starts empty."""
        self._window = np.hanning(self._frame_length + 2)[1:-1]

    def add(self, recorded: Array, residual: Array) -> None:
        """Take in the next block of the `recorded` signal and of its `residual`, both (channels, samples)."""
        samples = np.concatenate([*self._leftover, np.array([recorded, residual])], axis=2)
        count = samples.shape[2] // self._frame_length
        self._leftover = [samples[:, :, count * self._frame_length :]]
        frames = samples[:, :, : count * self._frame_length].reshape(2, len(recorded), count, self._frame_length)
        powers = np.abs(np.fft.rfft(frames * self._window)) ** 2 / np.sum(self._window**2)

        frame_numbers = int(self._counts.sum()) + np.arange(count)
        step_of_frame = frame_numbers * len(self._counts) // self._frame_count
        np.add.at(self._sums, step_of_frame, powers.mean(axis=1).swapaxes(0, 1))
        np.add.at(self._counts, step_of_frame, 1)

    @property
    def powers(self) -> Array:
        """(2, frequencies, times): the power of the recording and then of the residual, averaged over the channels.

        The scale is such that white noise has its variance at every frequency.
        """
        return self._sums.transpose(1, 2, 0) / self._counts
