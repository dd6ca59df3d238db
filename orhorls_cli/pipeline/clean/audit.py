"""A record of every cell that `clean` changed or filled, from which the original can be made again."""

from typing import Any, NamedTuple

import numpy as np

from ...files.outputs.repaired import Change
from ...repair.labels import Repaired
from ...survey.times import Times
from .faults import is_departure, kind_of


class AuditLine(NamedTuple):
    row: int
    time: Any
    column: str
    before: Any
    after: Any
    kind: str


class Auditor:
    """A spike is told from a burst by the next row, so the lines of the latest row wait for it."""

    def __init__(self, names: list[str]) -> None:
        """`names` are those of the chosen columns."""
        self._names = names
        self._last_departures = np.zeros(len(names), dtype=bool)
        self._waiting: list[tuple[int, AuditLine]] = []

    def add(
        self, first: int, rows: Repaired, times: Times | None, changes: list[Change], final: bool
    ) -> list[AuditLine]:
        """The lines that are complete."""
        count = len(rows.labels)
        beyond = np.zeros(len(self._names), dtype=bool)
        departures = np.vstack([self._last_departures, rows.changed & is_departure(rows.labels), beyond])
        lines = []
        for slot, line in self._waiting:
            lines.append(line._replace(kind="burst") if line.kind == "spike" and departures[1, slot] else line)
        self._waiting = []

        when = [None] * count if times is None else times.tolist()
        for row, slot, before, after in changes:
            is_run = departures[row, slot] or departures[row + 2, slot]
            kind = kind_of(int(rows.labels[row, slot]), is_run)
            line = AuditLine(first + row, when[row], self._names[slot], before, after, kind)
            if row == count - 1 and not final:
                self._waiting.append((slot, line))
            else:
                lines.append(line)
        self._last_departures = departures[count]
        return lines
