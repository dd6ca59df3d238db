"""What a cell can be found to be, and how the repairer answers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Mask

UNJUDGED = -1
"""A reading of a column that is no sensor."""
GOOD = 0
GAP = 1
SHORT_GAP = 2
GLITCH = 3
"""A brief departure that comes back. This and the labels below are faults."""
ODD = 4
"""A brief departure that the first pass cannot be sure of. It is suspect, unless the second pass makes it a GLITCH."""
DROPOUT = 5
STUCK = 6
FAR = 7
"""A lasting level that a jump separates from the column's bulk."""
ABSURD = 8
"""With this label or one below, the reading cannot be real, so it is no part of a column's total."""
CODE = 9
RANGE = 10
REJECTED = 11
"""By the user."""
LONGEST_RUN = 8
"""A longer run of bad cells is not estimated from its own column."""
LOOK_AHEAD = 12
"""Each of the two passes decides on a row once this many more have arrived."""
Labels = NDArray[np.int8]


class Repaired(NamedTuple):
    readings: Array
    estimates: Array
    """The readings where they are good, and NaN where nothing predicts a bad one."""
    labels: Labels
    sure: Mask
    """A fault that is not sure is suspect, and its reading stays."""

    @property
    def changed(self) -> Mask:
        return (self.labels >= GLITCH) & self.sure

    @property
    def suspect(self) -> Mask:
        return (self.labels >= GLITCH) & ~self.sure

    @classmethod
    def untouched(cls, readings: Array) -> "Repaired":
        labels = np.where(np.isfinite(readings), GOOD, GAP).astype(np.int8)
        return cls(readings, readings.copy(), labels, np.ones(readings.shape, dtype=bool))

    @classmethod
    def joined(cls, parts: list["Repaired"]) -> "Repaired":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def rows(self, chosen: slice | NDArray[np.generic]) -> "Repaired":
        return Repaired._make(part[chosen] for part in self)  # type: ignore[index]
