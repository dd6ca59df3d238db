"""This module joins bad or suspect cells into runs, as the repaired rows pass. Each run is one line of a report."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Mask
from ...repair.labels import (
    ABSURD,
    CODE,
    DROPOUT,
    FAR_LEVEL,
    GLITCH,
    POSSIBLE_GLITCH,
    RANGE,
    REJECTED,
    SHORT_GAP,
    STUCK,
    Labels,
    Repaired,
)
from ...survey.times import Times

_KIND_BY_LABEL = {
    SHORT_GAP: "gap",
    DROPOUT: "dropout",
    STUCK: "stuck",
    FAR_LEVEL: "level",
    CODE: "code",
    RANGE: "range",
    REJECTED: "rejected",
}
"""The word that reports use for each label of a faulty or missing cell. A fault whose label is not listed is a "spike"
or a "burst"."""


def is_departure(labels: Labels) -> Mask:
    """Return the mask of the cells that reports call spikes or bursts.

    They are brief excursions that come back, whether certain or only possible, and absurdly large values.
    """
    return (labels == GLITCH) | (labels == POSSIBLE_GLITCH) | (labels == ABSURD)


def kind_of(label: int, is_run: bool) -> str:
    """Return the word that reports use for a cell's `label`, such as "stuck" for `STUCK`.

    A label with no word of its own gives "burst" if `is_run` (several bad cells in a row), and otherwise "spike".
    """
    return _KIND_BY_LABEL.get(label, "burst" if is_run else "spike")


@dataclass
class FaultRun:
    """Consecutive cells of one column that have the same kind of fault."""

    column: int
    """The position of the column among those that are being cleaned, from 0."""
    first_row: int
    """The row of the run's first cell, counted from 0 without the header."""
    last_row: int
    """The row of the run's last cell, which is part of the run."""
    time: Any
    """The time of the run's first row as the log shows it, or None if the log has no times."""
    label: int
    """The label of the run's cells, from `repair/labels.py`. Every spike and burst has the label `GLITCH`."""
    size: float
    """The largest difference, reading minus estimate, among the run's cells, with its sign. NaN if none is known."""

    @property
    def length(self) -> int:
        """The number of rows in the run."""
        return self.last_row - self.first_row + 1

    @property
    def kind(self) -> str:
        """The word that reports use for this run, such as "spike", "burst", "code" or "dropout"."""
        return kind_of(self.label, self.length > 1)


class FaultFinder:
    """Joins marked cells into `FaultRun`s. A run may continue from one block of rows into the next."""

    def __init__(self) -> None:
        self._open_runs: dict[int, FaultRun] = {}
        """The latest run of each column that has not been returned yet, because later rows may extend it."""

    def add(self, first: int, rows: Repaired, cells: Mask, times: Times | None, final: bool) -> list[FaultRun]:
        """Take in the next `rows`, and return the runs that have ended, ordered by last row and then by column.

        `first` is the log's number for the first of the rows, and `times` (n,) are their times. Runs are made of the
        cells that `cells` (n, d) marks. With `final`, the log has ended, and so has every run.
        """
        ended = list(self._extend(first, rows, cells, times))
        last_row = first + len(cells) - 1
        for column, run in list(self._open_runs.items()):
            if final or run.last_row < last_row:
                ended.append(self._open_runs.pop(column))
        return sorted(ended, key=lambda run: (run.last_row, run.column))

    def _extend(self, first: int, rows: Repaired, cells: Mask, times: Times | None) -> Iterator[FaultRun]:
        """Add each of the marked `cells` to its column's open run, or start a new run, and yield the runs so replaced.

        A run is a series of cells of one column with the same fault, and is open while later rows may extend it.
        `first` is the log's number for the first of the `rows`, and `times` (n,) are their times.
        """
        positions = np.argwhere(cells)
        count = len(positions)
        cell_times = [None] * count if times is None else times[positions[:, 0]].tolist()
        labels = rows.labels[cells]
        labels[is_departure(labels)] = GLITCH
        sizes = rows.readings[cells] - rows.estimates[cells]
        marked_cells = zip(positions.tolist(), labels.tolist(), sizes.tolist(), cell_times, strict=True)
        for (offset, column), label, size, time in marked_cells:
            row = first + offset
            run = self._open_runs.get(column)
            if run is not None and run.last_row == row - 1 and run.label == label:
                run.last_row = row
                run.size = size if math.isnan(run.size) else max(run.size, size, key=abs)
                continue
            if run is not None:
                yield run
            self._open_runs[column] = FaultRun(column, row, row, time, label, size)
