"""Runs of bad or suspect cells, put together from the rows as they pass."""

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
    FAR,
    GLITCH,
    ODD,
    RANGE,
    REJECTED,
    SHORT_GAP,
    STUCK,
    Labels,
    Repaired,
)
from ...survey.times import Times

_KINDS = {
    SHORT_GAP: "gap",
    DROPOUT: "dropout",
    STUCK: "stuck",
    FAR: "level",
    CODE: "code",
    RANGE: "range",
    REJECTED: "rejected",
}


def is_departure(labels: Labels) -> Mask:
    """The cells of spikes and bursts."""
    return (labels == GLITCH) | (labels == ODD) | (labels == ABSURD)


def kind_of(label: int, is_run: bool) -> str:
    return _KINDS.get(label, "burst" if is_run else "spike")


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
        return kind_of(self.label, self.length > 1)


class FaultFinder:
    def __init__(self) -> None:
        self._open: dict[int, Fault] = {}

    def add(self, first: int, rows: Repaired, cells: Mask, times: Times | None, final: bool) -> list[Fault]:
        """The runs of `cells` that are over, in the order of their last rows."""
        ended = list(self._extend(first, rows, cells, times))
        last_row = first + len(cells) - 1
        for column, fault in list(self._open.items()):
            if final or fault.last_row < last_row:
                ended.append(self._open.pop(column))
        return sorted(ended, key=lambda fault: (fault.last_row, fault.column))

    def _extend(self, first: int, rows: Repaired, cells: Mask, times: Times | None) -> Iterator[Fault]:
        """Yields the runs that are over because another has begun in their column."""
        places = np.argwhere(cells)
        when = [None] * len(places) if times is None else times[places[:, 0]].tolist()
        labels = rows.labels[cells]
        labels[is_departure(labels)] = GLITCH
        sizes = rows.readings[cells] - rows.estimates[cells]
        for (offset, column), label, size, time in zip(
            places.tolist(), labels.tolist(), sizes.tolist(), when, strict=True
        ):
            row = first + offset
            fault = self._open.get(column)
            if fault is not None and fault.last_row == row - 1 and fault.label == label:
                fault.last_row = row
                fault.size = size if math.isnan(fault.size) else max(fault.size, size, key=abs)
                continue
            if fault is not None:
                yield fault
            self._open[column] = Fault(column, row, row, time, label, size)
