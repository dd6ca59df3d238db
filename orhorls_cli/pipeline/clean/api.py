"""`orhorls_cli.clean`."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, Mask, as_real
from ...errors import InputError
from ...files.memory import MemoryTable
from ...files.outputs.repaired import NoWriter
from ...files.whole_log import WholeLog, whole_table_log
from ...findings import Finding
from ...frames import Frame, as_cells, is_frame
from ...repair.labels import Repaired
from ...survey.times import Times
from .cleaning import Cleaning, Options, Range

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


def clean(
    table: Any,
    *,
    repair: str = "sure",
    range: Mapping[Any, Range] | None = None,
    group: Any = None,
    time: Any = None,
) -> Cleaned:
    """Find and repair the faults of a table (rows, columns), as `orhorls clean` does. NaN marks a gap.

    Columns count from 0. `range` maps one to what its sensor can read, and `group` is the one with a device's id.
    `time` has a number, a datetime64 or a date as text for each row. With a frame, all three may name columns,
    and the times default to its dates. Its columns that hold no numbers are NaN in the result's `values`.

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

    cleaning = Cleaning(whole, Options(repair, ranges))
    values = columns.numbers()
    flagged = np.zeros(values.shape, dtype=bool)
    suspect = np.zeros(values.shape, dtype=bool)

    def collect(first: int, rows: Repaired, times: Times | None) -> None:
        cells = slice(first, first + len(rows.labels)), whole.log.chosen
        values[cells] = np.where(rows.changed, rows.estimates, rows.readings)
        flagged[cells] = rows.changed
        suspect[cells] = rows.suspect

    cleaning.row_sinks.append(collect)
    cleaning.run(NoWriter())
    frame = None if columns.frame is None else columns.frame.repaired(flagged, values)
    return Cleaned(values, flagged, suspect, frame, cleaning.findings())
