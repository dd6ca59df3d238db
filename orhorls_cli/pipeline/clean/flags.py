"""This module gives each cell a quality flag, in the codes of QARTOD (IOOS, Manual for the Use of Real-Time QC Flags).

The flags describe the raw readings, and are kept apart from the data. They are not the labels of `repair/labels.py`,
whose `GOOD` has another value.
"""

import pickle
from typing import IO

import numpy as np

from ...files.outputs.tables import TableWriter
from ...repair.labels import UNJUDGED, Labels, Repaired
from ...survey.times import Times

GOOD = 1
"""The QARTOD flag of a reading that passed the checks, or that the user protected with `--keep`."""
NOT_JUDGED = 2
"""The QARTOD flag of a reading that was not checked."""
SUSPECT = 3
"""The QARTOD flag of a reading that is doubtful, but was left as it is."""
BAD = 4
"""The QARTOD flag of a reading that was replaced or emptied, including one that the user rejected."""
MISSING = 9
"""The QARTOD flag of a cell that had no reading, even if an estimate has been filled in."""


def quality_flags(rows: Repaired) -> Labels:
    """Return the QARTOD flag (rows, columns) of each raw reading. A gap is `MISSING` even if it is filled."""
    conditions = [rows.changed, rows.suspect, ~np.isfinite(rows.readings), rows.labels == UNJUDGED]
    return np.select(conditions, [BAD, SUSPECT, MISSING, NOT_JUDGED], GOOD).astype(np.int8)


class FlagSpool:
    """Holds the quality flags in a temporary file, because only the end of the log shows which columns were checked."""

    def __init__(self, file: IO[bytes]) -> None:
        """`file` is an empty temporary file, open for reading and writing. The caller closes it."""
        self._file = file
        self._block_count = 0

    def add(self, first: int, rows: Repaired, times: Times | None) -> None:
        """Store the flags of the next `rows`, which start at row `first` of the log, together with their `times`."""
        if len(rows.labels):
            pickle.dump((first, times, quality_flags(rows)), self._file)
            self._block_count += 1

    def write(self, table: TableWriter, checked: list[int]) -> None:
        """Write every stored row to the `table`: its time if the log has times, its number, and then its flags.

        `checked` lists the columns whose flags are written, by their positions among the columns given to `add`.
        """
        self._file.seek(0)
        for _ in range(self._block_count):
            first, times, flags = pickle.load(self._file)
            columns = [] if times is None else [times]
            columns.append(first + np.arange(len(flags)))
            if checked:
                columns.append(flags[:, checked])
            table.write(columns)
