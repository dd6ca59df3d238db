"""A signal that can be read twice, and a reader that takes any number of its samples at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError


@dataclass(frozen=True)
class Signal:
    name: str
    """For messages."""
    channels: int
    blocks: Callable[[], Iterable[Array]]
    """Reads it from its start, in blocks (samples, channels) of any length."""


def _checked_blocks(signal: Signal) -> Iterator[Array]:
    """The blocks as (channels, samples). A signal that is empty, or has a value that is not finite, is refused."""
    done = 0
    for block in signal.blocks():
        is_finite = np.isfinite(block)
        if not is_finite.all():
            sample, channel = np.argwhere(~is_finite)[0]
            raise InputError(
                f"{signal.name} has a value that is missing or not finite, at sample {done + sample:,} (from 0) of "
                f"channel {channel + 1}. Replace such values, for example by 0."
            )
        done += len(block)
        yield block.T
    if not done:
        raise InputError(f"{signal.name} has no samples.")


class Reader:
    """Reads a signal as if endless silence came before and after it."""

    def __init__(self, signal: Signal, start: int = 0) -> None:
        """`start` is the first sample to read. It may be negative."""
        self._blocks = _checked_blocks(signal)
        self._channels = signal.channels
        self._position = start
        self._block: Array = np.zeros((signal.channels, 0))
        self._block_start = 0
        self.has_ended = False

    @property
    def length(self) -> int:
        """The samples that the signal is known to have. Once it `has_ended`, that is all of them."""
        return self._block_start + self._block.shape[1]

    def read(self, count: int) -> Array:
        """The next samples, as (channels, `count`)."""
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
        """The same, without any silence after the signal's end."""
        start = self._position
        samples = self.read(count)
        return samples[:, : max(self.length - start, 0)]

    def _load_block(self) -> None:
        block = next(self._blocks, None)
        if block is None:
            self.has_ended = True
        else:
            self._block_start = self.length
            self._block = block
