"""This module is `orhorls_cli.clean`, which cleans an array or a data frame that a Python program holds in memory."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Mask, as_real
from ...errors import InputError
from ...files.memory import MemoryTable
from ...files.outputs.atomic import check_targets
from ...files.outputs.repaired import NoWriter
from ...files.whole_log import WholeLog, whole_table_log
from ...findings import Finding
from ...frames import Frame, as_cells, is_frame
from ...repair.labels import Labels, Repaired
from ...survey.times import Times
from .audit import AuditLine
from .cleaning import Cleaning, CleaningOptions, Range
from .decisions import read_decisions
from .faults import FaultRun
from .flags import BAD, NOT_JUDGED, SUSPECT, quality_flags
from .records import RecordPaths, fault_record, recording

_TABLE_NAME = "the table"
"""What error messages call the caller's array or frame, where the command would give a file's name."""


@dataclass(frozen=True)
class Cleaned:
    """The result of `clean`: the repaired table, and which of its cells were found bad or doubtful.

    Attributes
    ----------
    values : array of shape (rows, columns)
        The table as floats, with estimates in its bad cells, or NaN where nothing predicts one. Gaps stay as they were.
        A frame's columns that hold no numbers are NaN.
    flagged : boolean array of shape (rows, columns)
        The cells that were changed.
    suspect : boolean array of shape (rows, columns)
        The cells that are doubtful, but were left as they are.
    frame : pandas or polars DataFrame, or None
        If the table was a frame, a repaired copy of it with the same index and types. Otherwise None.
    findings : list of Finding
        The warnings, each with a `code` that names its kind, such as "much_repaired".
    flags : int8 array of shape (rows, columns)
        The QARTOD flag of each raw reading: 1 good, 2 not judged, 3 suspect, 4 bad, 9 missing.
    audit : list of dict
        One entry for each changed cell, with `row`, `time`, `column`, `before`, `after` and `kind`. None stands for a
        gap.
    faults : list of dict
        One entry for each run of changed cells in one column, with `column`, `first_row`, `last_row`, `time`, `kind`
        and `size`. The size is the largest difference, reading minus estimate, or None if there is no estimate. Give
        entries to the `keep` of `clean` to undo those repairs.
    suspects : list of dict
        One entry for each run of suspect cells, with the keys of `faults`. Give entries to the `reject` of `clean` to
        have those cells changed.
    warnings : list of str
        The messages of the `findings`.

    Examples
    --------
    >>> import numpy as np
    >>> table = 20 + np.sin(np.arange(300)[:, None] / 9).round(2)
    >>> table[100] = -9999
    >>> result = clean(table)
    >>> [(fault["first_row"], fault["kind"]) for fault in result.faults]
    [(100, 'code')]
    >>> result.flags[99:102, 0].tolist()
    [1, 4, 1]
    """

    values: Array
    flagged: Mask
    suspect: Mask
    frame: Any = None
    findings: list[Finding] = field(default_factory=list)
    flags: Labels = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int8))
    audit: list[dict[str, Any]] = field(default_factory=list)
    faults: list[dict[str, Any]] = field(default_factory=list)
    suspects: list[dict[str, Any]] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """The text of each warning in `findings`, in the same order."""
        return [finding.message for finding in self.findings]


class _CallerTable:
    """The caller's array or frame as named columns, followed by any times that were given apart from it."""

    def __init__(self, table: Any) -> None:
        """Raise `InputError` unless `table` is a frame or a two-dimensional array of real numbers, with a column."""
        if isinstance(table, str | os.PathLike):
            raise InputError("clean takes an array or a data frame, not a path. Read the file, or use `orhorls clean`.")
        self.frame = Frame(table, _TABLE_NAME) if is_frame(table) else None
        if self.frame is None:
            array = as_real(table, _TABLE_NAME)
            if array.ndim != 2 or not array.shape[1]:
                raise InputError(f"the table must have rows and columns, but its shape is {array.shape}.")
            self.columns: list[Times] = list(array.T)
            self.names = [f"column {index}" for index in range(len(self.columns))]
        else:
            self.columns = [self.frame.cells(index) for index in range(len(self.frame.names))]
            self.names = [str(name) for name in self.frame.names]
        self.width = len(self.columns)
        """The number of the caller's own columns, without any times that `add_times` appends."""
        if not self.width:
            raise InputError("the table has no columns.")

    def position(self, key: Any, what: str) -> int:
        """Return the index of the column that `key` names or numbers. `what` names the argument in an error message."""
        if self.frame is not None:
            return self.frame.position(key)
        if key not in range(self.width):
            raise InputError(f"{what} must be a column from 0 to {self.width - 1}, not {key!r}.")
        return int(key)

    def add_times(self, time: Any) -> list[int] | None:
        """Return a list with the index of the column of times, or None if the times are to be looked for.

        `time` is the key of a frame's column, or a time for each row, which is appended as a new column. If `time` is
        None, a frame's index is appended instead, so that the search for times includes it.
        """
        if time is None:
            index = None if self.frame is None else self.frame.index()
            if index is not None:
                self.names.append(index.name)
                self.columns.append(index.cells)
            return None
        if self.frame is not None and np.ndim(time) == 0:
            return [self.frame.position(time)]

        times = as_cells(time)
        rows = len(self.columns[0])
        if times.shape != (rows,):
            raise InputError(f"time must have one entry for each of the {rows} rows, but its shape is {times.shape}.")
        self.names.append("time")
        self.columns.append(times)
        return [self.width]

    def as_log(self, time_columns: list[int] | None, group: int | None) -> WholeLog:
        """Return the table as a log that can be read twice, like a file. An appended index is never checked.

        `time_columns` are the indices of the times, or None to look for them. `group` is the column of device ids.
        """
        whole = whole_table_log(MemoryTable(_TABLE_NAME, self.names, self.columns), None, time_columns, group)
        whole.log.pass_over({column: "the index" for column in whole.log.chosen if column >= self.width})
        whole.reopen = lambda: contextlib.nullcontext(self.as_log(time_columns, group))
        return whole

    def numbers(self) -> Array:
        """Return a copy (rows, columns) of the caller's table as floats, with NaN in columns of any other type."""
        values = np.full((len(self.columns[0]), self.width), np.nan)
        for index, cells in enumerate(self.columns[: self.width]):
            if cells.dtype.kind in "fiub":
                values[:, index] = cells
        return values


class _ResultCollector:
    """Gathers the rows, faults and audit lines that a `Cleaning` gives to its callbacks, and makes a `Cleaned`."""

    def __init__(self, cleaning: Cleaning, values: Array, chosen: list[int]) -> None:
        """Register with the `cleaning`, which has yet to run.

        `values` (rows, columns) is a copy of the table, in which the repairs are made. `chosen` holds the indices in it
        of the columns that the cleaning works on.
        """
        self._cleaning = cleaning
        self._values = values
        self._chosen = chosen
        self._flags = np.full(values.shape, NOT_JUDGED, dtype=np.int8)
        self._audit: list[AuditLine] = []
        self._faults: list[FaultRun] = []
        self._suspects: list[FaultRun] = []
        cleaning.row_sinks.append(self._add_rows)
        cleaning.audit_sinks.append(self._audit.extend)
        cleaning.fault_sinks.append(self._faults.extend)
        cleaning.suspect_sinks.append(self._suspects.extend)

    def _add_rows(self, first: int, rows: Repaired, times: Times | None) -> None:
        """Store the cleaned values and the quality flags of the `rows`, which start at row `first` of the table."""
        block = slice(first, first + len(rows.labels))
        self._values[block, self._chosen] = np.where(rows.changed, rows.estimates, rows.readings)
        self._flags[block, self._chosen] = quality_flags(rows)

    def result(self, frame: Frame | None) -> Cleaned:
        """Return the result, once the cleaning has run. `frame` is the caller's table, if that was a data frame."""
        is_changed = self._flags == BAD
        return Cleaned(
            values=self._values,
            flagged=is_changed,
            suspect=self._flags == SUSPECT,
            frame=None if frame is None else frame.repaired(is_changed, self._values),
            findings=self._cleaning.findings(),
            flags=self._flags,
            audit=[line._asdict() for line in self._audit],
            faults=[fault_record(run, self._cleaning.names) for run in self._faults],
            suspects=[fault_record(run, self._cleaning.names) for run in self._suspects],
        )


def clean(
    table: Any,
    *,
    repair: str = "sure",
    range: Mapping[Any, Range] | None = None,
    group: Any = None,
    time: Any = None,
    keep: Any = None,
    reject: Any = None,
    flags: str | os.PathLike[str] | None = None,
    audit: str | os.PathLike[str] | None = None,
) -> Cleaned:
    """Find and repair the faults in a table of sensor readings, as `orhorls clean` does.

    A reading is changed only if it cannot be real, or if it is a departure of up to 8 rows that comes back. A cell that
    is only suspect is reported and, by default, left as it is. Slow drift and small lasting offsets are not found. The
    input is not changed.

    Parameters
    ----------
    table : array of shape (rows, columns), or a pandas or polars DataFrame
        The log, with at least 20 rows and at most 200 columns to check. NaN marks a gap.
    repair : {"sure", "all"}
        "sure" changes only the cells that are surely bad. "all" also changes or empties every suspect cell.
    range : mapping, optional
        The (lowest, highest) value that a sensor can read, by its column. Either end may be None. A column is given by
        its number from 0, or in a frame by its name.
    group : int or column name, optional
        The column that holds a device's id. The rows of each device are judged by themselves.
    time : array of shape (rows,) or column name, optional
        A number, a datetime64 or a date as text for each row, or the column of a frame that holds them. By default, a
        frame's dates are used, which may be its index. Rows on either side of a jump in time are not neighbours.
    keep : path, DataFrame or list of dict, optional
        Cells that must stay as they are. Each entry has `column`, and either `first_row` and `last_row` or `first_time`
        and `last_time`. Both ends are included, and an empty `column` means every sensor. A path names a CSV file with
        that header.
    reject : path, DataFrame or list of dict, optional
        Cells to treat as bad, in the form of `keep`. A rejected cell gets its estimate if it was a brief suspect, and
        is otherwise emptied.
    flags : path, optional
        A file to write the quality flags to, as CSV, Parquet or HDF5. The result holds them in any case.
    audit : path, optional
        A CSV file to write a line to for each changed cell. The result holds those lines in any case.

    Returns
    -------
    Cleaned
        The repaired `values`, and `frame` for a frame; the masks `flagged` and `suspect`; the lists `faults`,
        `suspects` and `audit`; the QARTOD `flags`; and `warnings` and `findings`.

    Raises
    ------
    ValueError
        If the table or an argument cannot be used, or if an entry of `keep` or `reject` matches no row.

    Notes
    -----
    Each run of faulty cells has one of these kinds:

    - `code`: an exact value far outside its column, such as -9999, that comes twice or is all nines. It is bad.
    - `range`: a reading outside the given `range`. It is bad.
    - `spike` or `burst`: one cell that is off, or 2 to 8 in a row. It is bad if it is clear, and otherwise suspect.
    - `dropout`: a jump to 0, or far outside the column, that stays there. It is bad only if it is brief and clear.
    - `stuck`: a sensor that repeats one reading for far longer than it usually does. It is suspect.
    - `level`: readings that a jump separates from the column's usual range, however long they last. It is suspect.
    - `rejected`: cells that `reject` names. They are bad.

    An estimate is rounded to its column's resolution, and lies within the range of the column's good readings so far. A
    bad run of over 8 rows is emptied.

    Examples
    --------
    >>> import numpy as np
    >>> table = np.sin(np.arange(300)[:, None] / [9, 14]) + np.random.default_rng(0).normal(0, 0.01, (300, 2))
    >>> table[100, 1] += 2
    >>> result = clean(table)
    >>> np.argwhere(result.flagged).tolist()
    [[100, 1]]

    If the spike was real, keep it:

    >>> bool(clean(table, keep=result.faults).flagged.any())
    False
    """
    if repair not in ("sure", "all"):
        raise InputError(f"repair must be 'sure' or 'all', not {repair!r}.")
    caller_table = _CallerTable(table)
    given_ranges = range or {}
    ranges = {caller_table.position(key, "a key of range"): ends for key, ends in given_ranges.items()}
    group_column = None if group is None else caller_table.position(group, "group")
    time_columns = caller_table.add_times(time)
    whole = caller_table.as_log(time_columns, group_column)

    decisions = read_decisions(keep, keeps=True) + read_decisions(reject, keeps=False)
    paths = RecordPaths(
        flags=None if flags is None else Path(flags),
        audit=None if audit is None else Path(audit),
    )
    input_files = [Path(given) for given in (keep, reject) if isinstance(given, str | os.PathLike)]
    check_targets({"flags": paths.flags, "audit": paths.audit}, input_files)

    cleaning = Cleaning(whole, CleaningOptions(repair, ranges, decisions=decisions))
    collector = _ResultCollector(cleaning, caller_table.numbers(), whole.log.chosen)
    with recording(cleaning, paths):
        cleaning.run(NoWriter())
    return collector.result(caller_table.frame)
