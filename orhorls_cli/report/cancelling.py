"""The summary of `orhorls cancel`, and what its figure shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import Console

from ..arrays import Array
from ..errors import counted
from .summary import print_facts

_FRAME = 512
"""The samples in one spectrum of the figure."""
_MOST_COLUMNS = 800


def print_cancelling(summary: Mapping[str, Any], console: Console) -> None:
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
    """The power of a recording and of its residual by time and frequency, in a size that no length changes."""

    def __init__(self, samples: int, rate: float) -> None:
        self.rate = rate
        self.duration = samples / rate
        self._frame = min(_FRAME, samples)
        self._frames = samples // self._frame
        columns = min(self._frames, _MOST_COLUMNS)
        self._sums = np.zeros((columns, 2, self._frame // 2 + 1))
        self._counts = np.zeros(columns)
        self._rest: list[Array] = []
        self._window = np.hanning(self._frame + 2)[1:-1]

    def add(self, recorded: Array, residual: Array) -> None:
        """Take in the next (channels, samples) of each."""
        samples = np.concatenate([*self._rest, np.array([recorded, residual])], axis=2)
        count = samples.shape[2] // self._frame
        self._rest = [samples[:, :, count * self._frame :]]
        frames = samples[:, :, : count * self._frame].reshape(2, len(recorded), count, self._frame)
        powers = np.abs(np.fft.rfft(frames * self._window)) ** 2 / np.sum(self._window**2)

        numbers = int(self._counts.sum()) + np.arange(count)
        columns = numbers * len(self._counts) // self._frames
        np.add.at(self._sums, columns, powers.mean(axis=1).swapaxes(0, 1))
        np.add.at(self._counts, columns, 1)

    @property
    def powers(self) -> Array:
        """(before or after, frequencies, times): the mean over the channels. White noise has its variance in each."""
        return self._sums.transpose(1, 2, 0) / self._counts
