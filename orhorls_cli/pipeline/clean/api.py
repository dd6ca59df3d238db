"""`orhorls_cli.clean`."""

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
from .cleaning import Cleaning, Options, Range
from .decisions import read_decisions
from .faults import Fault
from .flags import BAD, NOT_JUDGED, SUSPECT, quality_flags
from .records import RecordPaths, fault_record, recording

_NAME = "the table"


@dataclass(frozen=True)
class Cleaned:
    values: Array
    """The table, with estimates in its bad cells, or NaN where nothing predicts one. Gaps stay as they were."""
    flagged: Mask
    """The cells that were changed."""
    suspect: Mask
    """Those that are doubted, but were left."""
    frame: Any = None
    """For a pandas or polars frame: a copy of it, with its index and types, repaired."""
    findings: list[Finding] = field(default_factory=list)
    flags: Labels = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int8))
    """Each cell's QARTOD flag: 1 good, 2 not judged, 3 suspect, 4 bad, 9 missing."""
    audit: list[dict[str, Any]] = field(default_factory=list)
    """For each changed cell: `row`, `time`, `column`, `before`, `after` and `kind`. None stands for a gap."""
    faults: list[dict[str, Any]] = field(default_factory=list)
    suspects: list[dict[str, Any]] = field(default_factory=list)
    """The runs of changed cells and of suspect ones, as `keep` and `reject` take them."""

    @property
    def warnings(self) -> list[str]:
        """The messages of the `findings`."""
        return [finding.message for finding in self.findings]


class _Columns:
    """The caller's table, and after its columns the times that came apart from it."""

    def __init__(self, table: Any) -> None:
        self.frame = Frame(table, _NAME) if is_frame(table) else None
        if self.frame is None:
            array = as_real(table, _NAME)
            if array.ndim != 2 or not array.shape[1]:
                raise InputError(f"the table must have rows and columns, but its shape is {array.shape}.")
            self.cells: list[Times] = list(array.T)
            self.names = [f"column {at}" for at in range(len(self.cells))]
        else:
            self.cells = [self.frame.cells(at) for at in range(len(self.frame.names))]
            self.names = list(map(str, self.frame.names))
        self.width = len(self.cells)
        if not self.width:
            raise InputError("the table has no columns.")

    def position(self, key: Any, what: str) -> int:
        if self.frame is not None:
            return self.frame.position(key)
        if key not in range(self.width):
            raise InputError(f"{what} must be a column from 0 to {self.width - 1}, not {key!r}.")
        return int(key)

    def add_times(self, time: Any) -> list[int] | None:
        """Returns the column of `time`, if that is given. Otherwise the times are looked for, also in the index."""
        if self.frame is not None and time is not None and np.ndim(time) == 0:
            return [self.frame.position(time)]
        if time is None:
            index = None if self.frame is None else self.frame.index()
            if index is not None:
                self.names.append(index.name)
                self.cells.append(index.cells)
            return None
        times = as_cells(time)
        rows = len(self.cells[0])
        if times.shape != (rows,):
            raise InputError(f"time must have one entry for each of the {rows} rows, but its shape is {times.shape}.")
        self.names.append("time")
        self.cells.append(times)
        return [self.width]

    def log(self, times: list[int] | None, group: int | None) -> WholeLog:
        whole = whole_table_log(MemoryTable(_NAME, self.names, self.cells), None, times, group)
        whole.log.pass_over({column: "the index" for column in whole.log.chosen if column >= self.width})
        whole.reopen = lambda: contextlib.nullcontext(self.log(times, group))
        return whole

    def numbers(self) -> Array:
        """(rows, columns), with NaN in the columns that hold none."""
        values = np.full((len(self.cells[0]), self.width), np.nan)
        for column, cells in enumerate(self.cells[: self.width]):
            if cells.dtype.kind in "fiub":
                values[:, column] = cells
        return values


class _Collector:
    """Listens to a cleaning, and holds all that it says."""

    def __init__(self, cleaning: Cleaning, values: Array, chosen: list[int]) -> None:
        """`values` are the table's, and get its repairs."""
        self._cleaning = cleaning
        self._values = values
        self._chosen = chosen
        self._flags = np.full(values.shape, NOT_JUDGED, dtype=np.int8)
        self._audit: list[AuditLine] = []
        self._faults: list[Fault] = []
        self._suspects: list[Fault] = []
        cleaning.row_sinks.append(self._add)
        cleaning.audit_sinks.append(self._audit.extend)
        cleaning.fault_sinks.append(self._faults.extend)
        cleaning.suspect_sinks.append(self._suspects.extend)

    def _add(self, first: int, rows: Repaired, times: Times | None) -> None:
        cells = slice(first, first + len(rows.labels)), self._chosen
        self._values[cells] = np.where(rows.changed, rows.estimates, rows.readings)
        self._flags[cells] = quality_flags(rows)

    def result(self, frame: Frame | None) -> Cleaned:
        is_changed = self._flags == BAD
        return Cleaned(
            values=self._values,
            flagged=is_changed,
            suspect=self._flags == SUSPECT,
            frame=None if frame is None else frame.repaired(is_changed, self._values),
            findings=self._cleaning.findings(),
            flags=self._flags,
            audit=[line._asdict() for line in self._audit],
            faults=[fault_record(fault, self._cleaning.names) for fault in self._faults],
            suspects=[fault_record(fault, self._cleaning.names) for fault in self._suspects],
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
    """Find and repair the faults of a table (rows, columns), as `orhorls clean` does. NaN marks a gap.

    Columns count from 0. `range` maps one to what its sensor can read, and `group` is the one with a device's id.
    `time` has a number, a datetime64 or a date as text for each row. With a frame, all three may name columns,
    and the times default to its dates. Its columns that hold no numbers are NaN in the result's `values`.

    `keep` and `reject` overrule it. Each is the path of a file as the command takes, a frame with the same columns, or
    a list of dictionaries. `flags` and `audit` name files to write, and the result holds both anyway.

    >>> import numpy as np
    >>> table = np.sin(np.arange(300)[:, None] / [9, 14]) + np.random.default_rng(0).normal(0, 0.01, (300, 2))
    >>> table[100, 1] += 2
    >>> np.argwhere(clean(table).flagged).tolist()
    [[100, 1]]
    """
    if repair not in ("sure", "all"):
        raise InputError(f"repair must be 'sure' or 'all', not {repair!r}.")
    columns = _Columns(table)
    ranges = {columns.position(key, "a key of range"): ends for key, ends in (range or {}).items()}
    device = None if group is None else columns.position(group, "group")
    whole = columns.log(columns.add_times(time), device)

    decisions = read_decisions(keep, keeps=True) + read_decisions(reject, keeps=False)
    paths = RecordPaths(flags=None if flags is None else Path(flags), audit=None if audit is None else Path(audit))
    read_files = [Path(each) for each in (keep, reject) if isinstance(each, str | os.PathLike)]
    check_targets({"flags": paths.flags, "audit": paths.audit}, read_files)

    cleaning = Cleaning(whole, Options(repair, ranges, decisions=decisions))
    collector = _Collector(cleaning, columns.numbers(), whole.log.chosen)
    with recording(cleaning, paths):
        cleaning.run(NoWriter())
    return collector.result(columns.frame)
