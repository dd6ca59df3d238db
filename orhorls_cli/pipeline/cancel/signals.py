"""This module defines a signal that can be read twice, and a reader that takes any number of its samples at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError


@dataclass(frozen=True)
class SampledSignal:
    """A real signal of one or more channels, which is read in blocks and need not fit in memory."""

    name: str
    """What error messages and warnings call the signal, such as the name of its file."""
    channels: int
    """The number of real channels. A complex channel counts as two."""
    blocks: Callable[[], Iterable[Array]]
    """A function that reads the signal from its start, in blocks (samples, channels) of any length."""


def _checked_blocks(signal: SampledSignal) -> Iterator[Array]:
    """Yield the signal's blocks as (channels, samples). Raise `InputError` if it is empty or a value is not finite."""
    samples_read = 0
    for block in signal.blocks():
        is_finite = np.isfinite(block)
        if not is_finite.all():
            sample, channel = np.argwhere(~is_finite)[0]
            raise InputError(
                f"{signal.name} has a value that is missing or not finite, at sample {samples_read + sample:,} "
                f"(from 0) of channel {channel + 1}. Replace such values, for example by 0."
            )
        samples_read += len(block)
        yield block.T
    if not samples_read:
        raise InputError(f"{signal.name} has no samples.")


class SignalReader:
    """Reads a signal in pieces of any length, as if endless silence came before and after it."""

    def __init__(self, signal: SampledSignal, start: int = 0) -> None:
        """`start` is the number of the first sample to read, from 0. A negative one puts silence before the signal."""
        self._blocks = _checked_blocks(signal)
        self._channels = signal.channels
        self._position = start
        self._block: Array = np.zeros((signal.channels, 0))
        self._block_start = 0
        self.has_ended = False
        """Whether the reader has found that the signal has no more blocks."""

    @property
    def length(self) -> int:
        """The number of samples that have been loaded so far. Once `has_ended` is true, it is the signal's length."""
        return self._block_start + self._block.shape[1]

    def read(self, count: int) -> Array:
        """Return the next `count` samples as (channels, `count`), with zeros wherever they lie outside the signal."""
        samples = np.zeros((self._channels, count))
        start = self._position
        self._position += count
        while True:
            first = max(start, self._block_start)
            stop = min(self._position, self.length)
            if first < stop:
                part = self._block[:, first - self._block_start : stop - self._block_start]
                samples[:, first - start : stop - start] = part
            if self.length > self._position or self.has_ended:
                return samples
            self._load_block()

    def read_to_end(self, count: int) -> Array:
        """Return the next `count` samples as (channels, samples), or fewer if the signal ends before that."""
        start = self._position
        samples = self.read(count)
        return samples[:, : max(self.length - start, 0)]

    def _load_block(self) -> None:
        """Replace the current block by the signal's next one, or set `has_ended` if there is none."""
        block = next(self._blocks, None)
        if block is None:
            self.has_ended = True
        else:
            self._block_start = self.length
            self._block = block
