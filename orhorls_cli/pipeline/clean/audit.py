"""This module records every cell that `clean` changed or filled, so that the original log can be made again."""

from typing import Any, NamedTuple

import numpy as np

from ...files.outputs.repaired import Change
from ...repair.labels import Repaired
from ...survey.times import Times
from .faults import is_departure, kind_of


class AuditLine(NamedTuple):
    """One changed or filled cell. The names of the fields are the header of the file of `--audit`."""

    row: int
    """The cell's row, counted from 0 without the header."""
    time: Any
    """The time of the cell's row as the log shows it, or None if the log has no times."""
    column: str
    """The name of the cell's column."""
    before: Any
    """The cell's original content. In a text file it is as it was typed, so that putting it back undoes the change."""
    after: Any
    """The cell's content in the repaired log."""
    kind: str
    """The reason for the change, such as "spike", "burst", "code" (a logger's error code), "rejected" (by the user) or
    "gap"."""


class Auditor:
    """Turns the changes that a writer made into `AuditLine`s.

    Only the next row shows whether a changed cell is a spike (one bad cell) or the start of a burst (several in a row).
    The lines of a block's last row are therefore held back until the next block arrives.
    """

    def __init__(self, names: list[str]) -> None:
        """`names` are the names of the columns that are being cleaned."""
        self._names = names
        self._departures_in_last_row = np.zeros(len(names), dtype=bool)
        self._held_lines: list[tuple[int, AuditLine]] = []
        """The lines of the previous block's last row, each with the position of its column in `_names`."""

    def add(
        self, first: int, rows: Repaired, times: Times | None, changes: list[Change], final: bool
    ) -> list[AuditLine]:
        """Take in the next `rows` and the `changes` that were made in them, and return the lines that are complete.

        `first` is the log's number for the first of the rows, and `times` (n,) are their times. The lines of the last
        row are kept for the next call, which shows whether its bad cells go on, unless `final` says that the log has
        ended.
        """
        count = len(rows.labels)
        # Row i of the block is row i + 1 of this mask, which also has the row before the block and an empty one after.
        unknown_next_row = np.zeros(len(self._names), dtype=bool)
        changed_departures = rows.changed & is_departure(rows.labels)
        departures = np.vstack([self._departures_in_last_row, changed_departures, unknown_next_row])

        lines = []
        for slot, line in self._held_lines:
            starts_a_burst = line.kind == "spike" and departures[1, slot]
            lines.append(line._replace(kind="burst") if starts_a_burst else line)
        self._held_lines = []

        row_times = [None] * count if times is None else times.tolist()
        for row, slot, before, after in changes:
            has_departing_neighbour = departures[row, slot] or departures[row + 2, slot]
            kind = kind_of(int(rows.labels[row, slot]), has_departing_neighbour)
            line = AuditLine(first + row, row_times[row], self._names[slot], before, after, kind)
            if row == count - 1 and not final:
                self._held_lines.append((slot, line))
            else:
                lines.append(line)
        self._departures_in_last_row = departures[count]
        return lines
