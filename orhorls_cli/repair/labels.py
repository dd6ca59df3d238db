"""What a cell can be found to be, and how the repairer answers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Mask

GOOD, GAP, SHORT_GAP, GLITCH, DROPOUT, STUCK, ABSURD, CODE, RANGE = range(9)
"""From GLITCH on they are faults. From ABSURD on the reading cannot be real, so it is no part of a column's total."""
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
