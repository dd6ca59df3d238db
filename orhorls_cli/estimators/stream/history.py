"""This module keeps the latest raw rows, so that a batch refit can look back over them."""

import numpy as np

from ...arrays import Array, Integers
from ..regressors import Layout


class History:
    """A ring buffer of the latest rows of inputs and outputs, as they came. With a capacity of 0 it keeps nothing."""

    def __init__(self, layout: Layout, capacity: int) -> None:
        self.capacity = capacity
        """The most rows that are kept. A new row then overwrites the oldest."""
        self._n_inputs = layout.n_inputs
        self._ring = np.empty((capacity, layout.n_inputs + layout.n_outputs))
        """(capacity, inputs + outputs): the rows, each with its inputs first."""
        self._n_written = 0
        """The number of rows that have been written. The next one goes to this index modulo the capacity."""

    def __len__(self) -> int:
        """Return the number of rows that are held."""
        return min(self._n_written, self.capacity)

    def add(self, x: Array, y: Array) -> None:
        """Append a block of inputs `x` (rows, inputs) and outputs `y` (rows, outputs)."""
        start = max(0, len(x) - self.capacity)  # Earlier rows would be overwritten within this call.
        while start < len(x):
            slot = self._n_written % self.capacity
            count = min(len(x) - start, self.capacity - slot)
            self._ring[slot : slot + count, : self._n_inputs] = x[start : start + count]
            self._ring[slot : slot + count, self._n_inputs :] = y[start : start + count]
            self._n_written += count
            start += count

    def add_one(self, x: Array, y: Array) -> None:
        """Append one row of inputs `x` (inputs,) and outputs `y` (outputs,), more quickly than `add` would."""
        if self.capacity:
            slot = self._n_written % self.capacity
            self._ring[slot, : self._n_inputs] = x
            self._ring[slot, self._n_inputs :] = y
            self._n_written += 1

    def mark_missing(self, count: int) -> None:
        """Overwrite the last `count` rows with NaN, so that no later batch fit uses them."""
        self._ring[self._latest_slots(count)] = np.nan

    def latest(self, count: int) -> tuple[Array, Array]:
        """Return copies of the inputs and the outputs of the last `count` rows, or of as many as are held."""
        slots = self._latest_slots(count)
        return self._ring[slots, : self._n_inputs], self._ring[slots, self._n_inputs :]

    def _latest_slots(self, count: int) -> Integers:
        """Return the indices in the ring of the last `count` rows, or of as many as are held, with the oldest first."""
        first = self._n_written - min(count, len(self))
        return np.arange(first, self._n_written) % max(self.capacity, 1)

    @property
    def rows(self) -> Array:
        """(rows, inputs + outputs): a copy of every row that is held, oldest first. Assigning replaces them all."""
        return np.hstack(self.latest(len(self)))

    @rows.setter
    def rows(self, rows: Array) -> None:
        self._n_written = 0
        self.add(rows[:, : self._n_inputs], rows[:, self._n_inputs :])
