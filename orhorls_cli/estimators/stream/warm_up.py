"""The rows that are held until there are enough to start the filter from."""

import numpy as np

from ... import limits
from ...arrays import Array
from ..regressors import Layout

_LONGEST = 20
"""In warm-up lengths: the most rows that are held while too few of them are usable."""


class WarmUp:
    def __init__(self, layout: Layout, length: int) -> None:
        self._layout, self._length = layout, length
        self._blocks: list[Array] = [np.zeros((0, layout.n_inputs + layout.n_outputs))]
        self.first_row = 0
        """The number of the first row that is still held."""
        self.next_attempt = length
        """The number of rows seen at which `is_ready` is next asked."""

    @property
    def rows(self) -> Array:
        """Inputs, then outputs."""
        if len(self._blocks) > 1:
            self._blocks = [np.vstack(self._blocks)]
        return self._blocks[0]

    def add(self, rows: Array) -> None:
        self._blocks.append(rows)

    def split(self) -> tuple[Array, Array]:
        x, y = np.hsplit(self.rows, [self._layout.n_inputs])
        return x.copy(), y.copy()

    def is_ready(self, robust: bool, least: int) -> bool:
        """Whether half a warm-up of rows are usable, and `least` of them differ. If not, drop the useless start.

        Rows of zeros, as an idle logger writes them, do not count.
        """
        (x, y), reach = self.split(), self._layout.reach
        usable, rows = self._layout.usable_rows(x, y), np.nan_to_num(self.rows)
        if robust:
            usable &= rows.any(axis=1)
        distinct = int((usable[1:] & (rows[1:] != rows[:-1]).any(axis=1)).sum()) + 1 if robust else least
        count = int(usable.sum()) if robust or np.nan_to_num(x[usable]).any() else 0
        full = len(x) >= _LONGEST * self._length or 2 * x.size > limits.CELLS
        if count >= max(least, 0 if full else (self._length - reach) // 2) and (full or distinct >= least):
            return True
        spent = int(np.argmax(usable) if count else len(x)) - reach - 1
        spent = max(spent, len(x) // 2 if full else 0)
        self._blocks, self.first_row = [self.rows[spent:]], self.first_row + spent
        self.next_attempt += max(1, self._length // 2)
        return False
