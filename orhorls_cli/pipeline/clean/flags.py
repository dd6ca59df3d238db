"""The quality flag of each cell, in the codes of QARTOD (IOOS, Manual for the Use of Real-Time QC Flags)."""

import pickle
from typing import IO

import numpy as np

from ...files.outputs.tables import TableWriter
from ...repair.labels import UNJUDGED, Labels, Repaired
from ...survey.times import Times

GOOD, NOT_JUDGED, SUSPECT, BAD, MISSING = 1, 2, 3, 4, 9


def quality_flags(rows: Repaired) -> Labels:
    """(n, d): the flags of the readings as they came. A gap is missing even if it is filled."""
    cases = [rows.changed, rows.suspect, ~np.isfinite(rows.readings), rows.labels == UNJUDGED]
    return np.select(cases, [BAD, SUSPECT, MISSING, NOT_JUDGED], GOOD).astype(np.int8)


class FlagSpool:
    """Holds the flags in a temporary file, since it is known only at the end which columns were checked."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._blocks = 0

    def add(self, first: int, rows: Repaired, times: Times | None) -> None:
        if len(rows.labels):
            pickle.dump((first, times, quality_flags(rows)), self._file)
            self._blocks += 1

    def write(self, table: TableWriter, checked: list[int]) -> None:
        """The times if there are any, the rows' numbers, and the flags of the `checked` columns."""
        self._file.seek(0)
        for _ in range(self._blocks):
            first, times, flags = pickle.load(self._file)
            places = [first + np.arange(len(flags))] if times is None else [times, first + np.arange(len(flags))]
            table.write([*places, flags[:, checked]] if checked else places)
