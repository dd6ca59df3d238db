"""Runs of bad or suspect cells, put together from the rows as they pass."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Mask
from ...files.outputs.names import TEXT
from ...files.outputs.tables import open_table
from ...repair.labels import CODE, DROPOUT, FAR, RANGE, REJECTED, STUCK, Repaired
from ...survey.times import Times

_KINDS = {DROPOUT: "dropout", STUCK: "stuck", FAR: "level", REJECTED: "rejected", CODE: "code", RANGE: "range"}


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


@contextlib.contextmanager
def fault_table(path: Path, names: list[str]) -> Iterator[Callable[[list[Fault]], None]]:
    """Yields the writer of `--faults` or `--suspects`. `names` are those of the checked columns."""
    with open_table(path, TEXT, ["column", "first_row", "last_row", "time", "kind", "size"]) as table:

        def write(faults: list[Fault]) -> None:
            columns = [
                [names[each.column] for each in faults],
                [each.first_row for each in faults],
                [each.last_row for each in faults],
                [each.time for each in faults],
                [each.kind for each in faults],
                [float(f"{each.size:.6g}") if math.isfinite(each.size) else None for each in faults],
            ]
            table.write(columns)

        yield write
