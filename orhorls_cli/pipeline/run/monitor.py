"""The outputs that stick or go blank while a frozen model watches them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Mask
from ...files.outputs.results import Rows
from ...files.source import Block
from ...findings import Finding

_LEAST_ROWS = 30
_LIVE_ROWS = 200
"""A live stream is told of a run that has lasted so long, without waiting for the end."""
_UNUSUAL = 5
"""A run must be this many times as long as the others of its output are on average. Some outputs are sparse."""


@dataclass
class _Runs:
    """The runs of marked rows of one output."""

    count: int = 0
    rows: int = 0
    latest: int = 0
    """The length of the one that is going on."""
    longest: int = 0
    longest_start: int = 0

    def add(self, first: int, is_marked: Mask) -> None:
        edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False))
        starts = edges[::2]
        lengths = edges[1::2] - starts
        self.count += len(starts)
        self.rows += int(lengths.sum())
        if self.latest and is_marked[0]:
            self.count -= 1
            starts[0] -= self.latest
            lengths[0] += self.latest
        self.latest = int(lengths[-1]) if is_marked[-1] else 0
        if len(lengths) and lengths.max() > self.longest:
            self.longest = int(lengths.max())
            self.longest_start = first + int(starts[lengths.argmax()])

    def stands_out(self, least: int) -> bool:
        others = (self.rows - self.longest) / max(self.count - 1, 1)
        return self.longest >= max(least, _UNUSUAL * others)


class Monitor:
    """A sink of a run. An output is stuck if it repeats a reading while the model keeps disagreeing."""

    def __init__(self, outputs: Sequence[str]) -> None:
        self._outputs = outputs
        self._last = np.full(len(outputs), np.nan)
        self._blanks = [_Runs() for _ in outputs]
        self._repeats = [_Runs() for _ in outputs]
        self._flagged_repeats = np.zeros(len(outputs))
        self._told: set[tuple[str, str]] = set()

    def __call__(self, block: Block, rows: Rows) -> None:
        if not len(block.y):
            return
        is_repeat = block.y == np.vstack([self._last, block.y[:-1]])
        self._last = block.y[-1]
        self._flagged_repeats += np.sum(is_repeat & (rows.outliers != 0), axis=0)
        for at in range(len(self._outputs)):
            self._blanks[at].add(rows.first, ~np.isfinite(block.y[:, at]))
            self._repeats[at].add(rows.first, is_repeat[:, at])

    def is_stuck(self, output: str | None) -> bool:
        """As far as has been told. None stands for any output."""
        return any(code == "stuck_output" and output in (name, None) for code, name in self._told)

    def news(self, has_ended: bool) -> Iterator[Finding]:
        """The warnings that have not been given yet."""
        least = _LEAST_ROWS if has_ended else _LIVE_ROWS
        for name, blanks, repeats, flagged in zip(
            self._outputs, self._blanks, self._repeats, self._flagged_repeats, strict=True
        ):
            if blanks.stands_out(least):
                yield from self._once("blank_output", name, "is blank", blanks)
            if repeats.stands_out(least) and 2 * flagged > repeats.longest:
                yield from self._once("stuck_output", name, "is stuck, and repeats a reading", repeats)

    def _once(self, code: str, name: str, state: str, runs: _Runs) -> Iterator[Finding]:
        if (code, name) not in self._told:
            self._told.add((code, name))
            message = f"{name} {state} for {runs.longest:,} rows from row {runs.longest_start}. Check the sensor."
            yield Finding(code, message, name, runs.longest_start)
