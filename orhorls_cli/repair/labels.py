"""This module defines the labels that a cell can get, and the block of labelled rows that the repairer returns.

The order of the labels matters. A label of `GLITCH` or more is a fault. A label of `ABSURD` or more marks a reading
that cannot be real, which is always changed and is not counted in its column's total.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Mask

UNJUDGED = -1
"""The label of a reading that was not checked, as in a column that is a counter, an on/off signal or a constant."""
GOOD = 0
"""The label of a reading that passed every check."""
GAP = 1
"""The label of a cell whose value is missing or not finite."""
SHORT_GAP = 2
"""The label of a missing cell that `--fill-gaps` may fill: its gap has at most 8 rows, and a reading follows."""
GLITCH = 3
"""The label of a cell in a departure of 1 to 8 rows, after which the column returns to where it was."""
POSSIBLE_GLITCH = 4
"""The label of a brief excursion that is doubtful from its own column alone. The later check with an autoregression of
all sensors may make it a `GLITCH`."""
DROPOUT = 5
"""The label of a sensor that has jumped to 0, or far outside its usual readings, and keeps repeating that value."""
STUCK = 6
"""The label of a sensor that repeats one reading for far longer than it usually does."""
FAR_LEVEL = 7
"""The label of a lasting level that a jump separates from the usual range of the column's readings."""
ABSURD = 8
"""The label of a reading that is orders of magnitude larger than the column's other readings."""
CODE = 9
"""The label of a logger's error code, such as -9999."""
RANGE = 10
"""The label of a reading outside the range that the user gave for the sensor."""
REJECTED = 11
"""The label of a cell that the user declared bad with `--reject`."""

LONGEST_RUN = 8
"""The most rows that a glitch can last. A longer run of bad cells is emptied rather than estimated."""
LOOK_AHEAD = 12
"""A row is labelled once this many later rows have arrived. That holds for both passes of `clean`: the check of each
column by itself, and the check with an autoregression."""
TINY = 1e-300
"""A positive number that is negligible beside any reading. It guards divisions and logarithms against 0."""

Labels = NDArray[np.int8]
"""An array with one of this module's labels, such as `GOOD` or `GLITCH`, for each cell."""


class Repaired(NamedTuple):
    """Consecutive rows of a table with each cell's label and estimate. Every array has the shape (rows, columns)."""

    readings: Array
    """The values as they were read."""
    estimates: Array
    """The reading of a good cell, the replacement for a faulty one, and NaN where nothing predicts a faulty cell."""
    labels: Labels
    """What each cell was found to be, such as `GOOD`, `GLITCH` or `CODE`."""
    sure: Mask
    """False for a faulty cell that is only reported as doubtful, whose reading is therefore kept."""

    @property
    def changed(self) -> Mask:
        """The mask of the surely faulty cells, whose readings are to be replaced by their estimates."""
        return (self.labels >= GLITCH) & self.sure

    @property
    def suspect(self) -> Mask:
        """The mask of the cells that are reported as doubtful, but keep their readings."""
        return (self.labels >= GLITCH) & ~self.sure

    @classmethod
    def untouched(cls, readings: Array) -> "Repaired":
        """Return the `readings` (rows, columns) with no fault: finite cells are `GOOD`, and the others are `GAP`."""
        labels = np.where(np.isfinite(readings), GOOD, GAP).astype(np.int8)
        return cls(readings, readings.copy(), labels, np.ones(readings.shape, dtype=bool))

    @classmethod
    def joined(cls, parts: list["Repaired"]) -> "Repaired":
        """Return the rows of all `parts`, one part after another, in new arrays. There must be at least one part."""
        arrays_by_field = zip(*parts, strict=True)
        return cls._make(np.concatenate(arrays) for arrays in arrays_by_field)

    def rows(self, chosen: slice | NDArray[np.generic]) -> "Repaired":
        """Return the rows that a slice, a mask or an array of indices selects. A slice gives views, not copies."""
        return Repaired._make(array[chosen] for array in self)  # type: ignore[index]
