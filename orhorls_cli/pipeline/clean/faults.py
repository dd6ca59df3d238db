"""Runs of bad or suspect cells, put together from the rows as they pass."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Mask
from ...repair.labels import CODE, DROPOUT, RANGE, STUCK, Repaired
from ...survey.times import Times

_KINDS = {DROPOUT: "dropout", STUCK: "stuck", CODE: "code", RANGE: "range"}


@dataclass
class Fault:
    column: int
    """Among those that are checked."""
    first_row: int
    last_row: int
    time: Any
    label: int
    size: float
    """Its largest reading less estimate, with its sign. NaN if it has no estimate."""

    @property
    def length(self) -> int:
        return self.last_row - self.first_row + 1

    @property
    def kind(self) -> str:
        return _KINDS.get(self.label, "burst" if self.length > 1 else "spike")


class FaultFinder:
    def __init__(self) -> None:
        self._open: dict[int, Fault] = {}

    def add(self, first: int, rows: Repaired, cells: Mask, times: Times | None, final: bool) -> list[Fault]:
        """The runs of `cells` that are over, in the order of their last rows."""
        ended = list(self._extend(first, rows, cells, times))
        end = first + len(cells) - 1
        ended += [self._open.pop(j) for j, fault in list(self._open.items()) if final or fault.last_row < end]
        return sorted(ended, key=lambda fault: (fault.last_row, fault.column))

    def _extend(self, first: int, rows: Repaired, cells: Mask, times: Times | None) -> Iterator[Fault]:
        places = np.nonzero(cells)
        when = [None] * len(places[0]) if times is None else times[places[0]].tolist()
        parts = (first + places[0], places[1], rows.labels[places], rows.readings[places] - rows.estimates[places])
        for row, column, label, size, time in zip(*(part.tolist() for part in parts), when, strict=True):
            fault = self._open.get(column)
            if fault is not None and fault.last_row == row - 1 and fault.label == label:
                fault.last_row = row
                fault.size = size if fault.size != fault.size else max(fault.size, size, key=abs)
                continue
            if fault is not None:
                yield fault
            self._open[column] = Fault(column, row, row, time, label, size)
