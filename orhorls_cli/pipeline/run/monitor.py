"""This module warns of outputs that stick or go blank while a model that no longer learns is checking them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Mask
from ...files.outputs.results import ResultRows
from ...files.source import Block
from ...findings import Finding

_MIN_ROWS_AT_END = 30
"""At the end of a log, a streak of blank or repeated readings gets a warning only if it lasted this many rows."""
_MIN_ROWS_BEFORE_END = 200
"""A streak of blank or repeated readings that has lasted this many rows can be reported before the log has ended."""
_UNUSUAL_LENGTH_RATIO = 5
"""A streak gets a warning only if it is this many times as long as its output's other streaks are on average.

Some outputs are measured seldom, and so are blank or repeated in most rows.
"""


@dataclass
class _Streaks:
    """Running statistics of the streaks of consecutive marked rows in one output, such as its blank rows."""

    count: int = 0
    """The number of streaks so far."""
    total_rows: int = 0
    """The number of rows in all streaks together."""
    current_length: int = 0
    """The length of the streak that reaches the latest row, or 0 if that row is not marked."""
    longest_length: int = 0
    """The number of rows in the longest streak."""
    longest_start: int = 0
    """The number of the row at which the longest streak began."""

    def add(self, first_row: int, is_marked: Mask) -> None:
        """Update the statistics with the next rows. `is_marked` (rows,) is not empty, and begins at row `first_row`."""
        edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False))
        starts = edges[::2]
        lengths = edges[1::2] - starts
        self.count += len(starts)
        self.total_rows += int(lengths.sum())

        continues_a_streak = self.current_length > 0 and is_marked[0]
        if continues_a_streak:
            self.count -= 1
            starts[0] -= self.current_length
            lengths[0] += self.current_length
        self.current_length = int(lengths[-1]) if is_marked[-1] else 0
        if len(lengths) and lengths.max() > self.longest_length:
            self.longest_length = int(lengths.max())
            self.longest_start = first_row + int(starts[lengths.argmax()])

    def longest_is_unusual(self, min_rows: int) -> bool:
        """Return whether the longest streak has at least `min_rows`, and at least 5 times the others' mean length."""
        mean_of_others = (self.total_rows - self.longest_length) / max(self.count - 1, 1)
        return self.longest_length >= max(min_rows, _UNUSUAL_LENGTH_RATIO * mean_of_others)


class Monitor:
    """Finds the outputs that are blank or stuck for unusually long. Append it to `Run.sinks`, and ask it for `news`.

    An output is stuck if it repeats a reading that the model keeps rejecting as an outlier. `outputs` are the outputs'
    names.
    """

    def __init__(self, outputs: Sequence[str]) -> None:
        self._outputs = outputs
        self._last_readings = np.full(len(outputs), np.nan)
        self._blanks = [_Streaks() for _ in outputs]
        self._repeats = [_Streaks() for _ in outputs]
        self._n_flagged_repeats = np.zeros(len(outputs))
        self._reported: set[tuple[str, str]] = set()
        """The kind, such as "stuck_output", and the output's name of each warning that has been given."""

    def __call__(self, block: Block, rows: ResultRows) -> None:
        """Count the blank and the repeated readings of the next block, whose outliers are marked in `rows`."""
        if not len(block.y):
            return
        previous_readings = np.vstack([self._last_readings, block.y[:-1]])
        is_repeat = block.y == previous_readings
        self._last_readings = block.y[-1]
        self._n_flagged_repeats += np.sum(is_repeat & (rows.outliers != 0), axis=0)
        for output in range(len(self._outputs)):
            self._blanks[output].add(rows.first, ~np.isfinite(block.y[:, output]))
            self._repeats[output].add(rows.first, is_repeat[:, output])

    def is_stuck(self, output: str | None) -> bool:
        """Return whether `news` has reported the output of this name as stuck. None asks about any output."""
        return any(code == "stuck_output" and output in (name, None) for code, name in self._reported)

    def news(self, has_ended: bool) -> Iterator[Finding]:
        """Yield new warnings of outputs that were blank or stuck for 200 rows, or for 30 once the log `has_ended`."""
        min_rows = _MIN_ROWS_AT_END if has_ended else _MIN_ROWS_BEFORE_END
        for output, name in enumerate(self._outputs):
            blanks = self._blanks[output]
            if blanks.longest_is_unusual(min_rows):
                yield from self._warn_once("blank_output", name, "is blank", blanks)

            repeats = self._repeats[output]
            is_mostly_flagged = 2 * self._n_flagged_repeats[output] > repeats.longest_length
            if repeats.longest_is_unusual(min_rows) and is_mostly_flagged:
                yield from self._warn_once("stuck_output", name, "is stuck, and repeats a reading", repeats)

    def _warn_once(self, code: str, name: str, condition: str, streaks: _Streaks) -> Iterator[Finding]:
        """Yield a warning about the longest of the `streaks`, unless the output `name` has had one with this `code`.

        `condition` holds the words that follow the output's name, such as "is blank".
        """
        if (code, name) in self._reported:
            return
        self._reported.add((code, name))
        start = streaks.longest_start
        message = f"{name} {condition} for {streaks.longest_length:,} rows from row {start}. Check the sensor."
        yield Finding(code, message, name, start)
