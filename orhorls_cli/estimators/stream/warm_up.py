"""This module holds the first rows of the data, until there are enough to start the filter from a batch fit."""

import numpy as np

from ... import limits
from ...arrays import Array, Mask
from ..regressors import Layout

_MAX_LENGTHS_HELD = 20
"""If too few of the rows for the first batch fit are usable, more are collected, up to about this * `warmup` rows."""


class WarmUp:
    """The rows that wait for the first batch fit. The warm-up runs past its nominal length if too few are usable."""

    def __init__(self, layout: Layout, length: int) -> None:
        """Begin to collect rows for the first batch fit, which is first tried after `length` rows."""
        self._layout = layout
        self._length = length
        self._blocks: list[Array] = [np.zeros((0, layout.n_inputs + layout.n_outputs))]
        """The rows that are held, in the blocks in which they came. They are joined only when they are read."""
        self.first_row = 0
        """The number, in the whole data, of the first row that is still held."""
        self.next_attempt = length
        """The estimator calls `try_to_finish` when it has seen this many rows in all."""

    @property
    def rows(self) -> Array:
        """(rows, inputs + outputs): the rows that are held. This is no copy, so writing into it changes them."""
        if len(self._blocks) > 1:
            self._blocks = [np.vstack(self._blocks)]
        return self._blocks[0]

    def add(self, rows: Array) -> None:
        """Append `rows` (rows, inputs + outputs), without copying them."""
        self._blocks.append(rows)

    def split(self) -> tuple[Array, Array]:
        """Return copies of the inputs (rows, inputs) and of the outputs (rows, outputs) that are held."""
        x, y = np.hsplit(self.rows, [self._layout.n_inputs])
        return x.copy(), y.copy()

    def try_to_finish(self, robust: bool, min_rows: int) -> bool:
        """Return whether the rows are ready to be fitted. If not, drop the unusable first rows, and set `next_attempt`.

        A row is usable if it has all inputs at all lags, and some output. The rows are ready if the usable ones number
        half of the nominal length, `_length`, and at least `min_rows`. For a `robust` method, rows of zeros do not
        count, as an idle logger writes those, and `min_rows` of the usable rows must differ from the row before. Any
        `min_rows` usable rows will do once the buffer is full, which is at 20 times the nominal length, or sooner if
        memory limits it.
        """
        x, y = self.split()
        max_lag = self._layout.max_lag
        usable = self._layout.usable_rows(x, y)
        if robust:
            rows = np.nan_to_num(self.rows)
            usable &= rows.any(axis=1)
            n_usable = int(usable.sum())
            has_variety = _count_distinct(rows, usable) >= min_rows
        else:
            has_nonzero_input = np.nan_to_num(x[usable]).any()
            n_usable = int(usable.sum()) if has_nonzero_input else 0
            has_variety = True

        is_full = len(x) >= _MAX_LENGTHS_HELD * self._length or 2 * x.size > limits.CELLS
        has_half_length = n_usable >= (self._length - max_lag) // 2
        if n_usable >= min_rows and (is_full or (has_half_length and has_variety)):
            return True

        # The first usable row keeps the rows that its lags need, and one more. A full buffer drops at least half.
        first_usable = int(np.argmax(usable)) if n_usable else len(x)
        min_dropped = len(x) // 2 if is_full else 0
        n_dropped = max(first_usable - max_lag - 1, min_dropped)
        self._blocks = [self.rows[n_dropped:]]
        self.first_row += n_dropped
        self.next_attempt += max(1, self._length // 2)
        return False


def _count_distinct(rows: Array, usable: Mask) -> int:
    """Return how many of the `usable` rows differ from the row before them, plus 1 for the first of all the `rows`."""
    differs_from_previous = (rows[1:] != rows[:-1]).any(axis=1)
    return int((usable[1:] & differs_from_previous).sum()) + 1
