"""The latest raw rows, which refits look back over."""

import numpy as np

from ...arrays import Array
from ..regressors import Layout


class History:
    def __init__(self, layout: Layout, capacity: int) -> None:
        self._split, self.capacity = layout.n_inputs, capacity
        self._ring = np.empty((capacity, layout.n_inputs + layout.n_outputs))
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, self.capacity)

    def add(self, x: Array, y: Array) -> None:
        done = max(0, len(x) - self.capacity)
        while done < len(x):
            at = self._added % self.capacity
            count = min(len(x) - done, self.capacity - at)
            self._ring[at : at + count, : self._split] = x[done : done + count]
            self._ring[at : at + count, self._split :] = y[done : done + count]
            self._added, done = self._added + count, done + count

    def add_one(self, x: Array, y: Array) -> None:
        if self.capacity:
            at = self._added % self.capacity
            self._ring[at, : self._split], self._ring[at, self._split :] = x, y
            self._added += 1

    def forget(self, count: int) -> None:
        """The last `count` rows become gaps."""
        self._ring[np.arange(self._added - min(count, len(self)), self._added) % max(self.capacity, 1)] = np.nan

    def latest(self, count: int) -> tuple[Array, Array]:
        """Copies of the last `count` rows' inputs and outputs, or of as many as there are."""
        chosen = np.arange(self._added - min(count, len(self)), self._added) % max(self.capacity, 1)
        return self._ring[chosen, : self._split], self._ring[chosen, self._split :]

    @property
    def rows(self) -> Array:
        return np.hstack(self.latest(len(self)))

    @rows.setter
    def rows(self, rows: Array) -> None:
        self._added = 0
        self.add(rows[:, : self._split], rows[:, self._split :])
