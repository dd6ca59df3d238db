"""Runs of bad cells, put together from the rows as they pass."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..files.source import Times
from ..repair.kernels.moves import DROPOUT, GLITCH, STUCK
from ..repair.repairer import Repaired


@dataclass
class Fault:
    column: int
    """Among those that are checked."""
    first_row: int
    last_row: int
    time: Any
    label: int
    size: float
    """Its largest reading less estimate, with its sign."""

    @property
    def kind(self) -> str:
        return {DROPOUT: "dropout", STUCK: "stuck"}.get(
            self.label, "burst" if self.last_row > self.first_row else "spike"
        )


class FaultFinder:
    def __init__(self) -> None:
        self._open: dict[int, Fault] = {}

    def add(self, first: int, rows: Repaired, times: Times | None, final: bool) -> list[Fault]:
        """The faults that are over, in the order of their last rows."""
        ended = list(self._extend(first, rows, times))
        end = first + len(rows.labels) - 1
        ended += [self._open.pop(j) for j, fault in list(self._open.items()) if final or fault.last_row < end]
        return sorted(ended, key=lambda fault: (fault.last_row, fault.column))

    def _extend(self, first: int, rows: Repaired, times: Times | None) -> Iterator[Fault]:
        places = np.nonzero(rows.labels >= GLITCH)
        when = [None] * len(places[0]) if times is None else times[places[0]].tolist()
        parts = (first + places[0], places[1], rows.labels[places], rows.readings[places] - rows.estimates[places])
        for row, column, label, size, time in zip(*(part.tolist() for part in parts), when, strict=True):
            fault = self._open.get(column)
            if fault is not None and fault.last_row == row - 1 and fault.label == label:
                fault.last_row, fault.size = row, max(fault.size, size, key=abs)
                continue
            if fault is not None:
                yield fault
            self._open[column] = Fault(column, row, row, time, label, size)
