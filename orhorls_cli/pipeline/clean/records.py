"""This module writes the records of a cleaning: the files of `--faults`, `--suspects`, `--flags` and `--audit`."""

import contextlib
import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...files.outputs.atomic import is_device
from ...files.outputs.names import TEXT, format_of
from ...files.outputs.tables import TableWriter, open_table
from .audit import AuditLine
from .cleaning import AuditSink, Cleaning, FaultSink
from .faults import FaultRun
from .flags import FlagSpool

_FAULT_HEADER = ["column", "first_row", "last_row", "time", "kind", "size"]
"""The names of the columns in the files of `--faults` and `--suspects`, in their order."""


@dataclass(frozen=True)
class RecordPaths:
    """Where to write each record of a cleaning. A record whose path is None is not written."""

    faults: Path | None = None
    """The CSV file with a line for each run of changed cells."""
    suspects: Path | None = None
    """The CSV file with a line for each run of suspect cells, which were left as they are."""
    flags: Path | None = None
    """The table of each cell's QARTOD quality flag. Its name may ask for CSV, Parquet or HDF5."""
    audit: Path | None = None
    """The CSV file with a line for each changed or filled cell, with its content before and after."""


def fault_record(run: FaultRun, names: list[str]) -> dict[str, Any]:
    """Return the line of `--faults` or `--suspects` for a `run`, as a dictionary whose keys are the file's header.

    `names` are the names of the columns being cleaned. The size, the largest reading minus estimate in the run, has 6
    significant digits, or is None if not finite.
    """
    size = float(f"{run.size:.6g}") if math.isfinite(run.size) else None
    values = [names[run.column], run.first_row, run.last_row, run.time, run.kind, size]
    return dict(zip(_FAULT_HEADER, values, strict=True))


def _fault_sink(table: TableWriter, names: list[str]) -> FaultSink:
    """Return a function that writes a line to the `table` for each run of faulty cells, in the columns of `names`."""

    def write(runs: list[FaultRun]) -> None:
        records = [fault_record(run, names) for run in runs]
        columns = []
        for key in _FAULT_HEADER:
            columns.append([record[key] for record in records])
        table.write(columns)

    return write


def _audit_sink(table: TableWriter) -> AuditSink:
    """Return a function that writes a list of audit lines to the `table`, with a column for each of their fields."""

    def write(lines: list[AuditLine]) -> None:
        columns = []
        for position in range(len(AuditLine._fields)):
            columns.append([line[position] for line in lines])
        table.write(columns)

    return write


def _flags_header(cleaning: Cleaning) -> list[str]:
    """Return the header of the table of flags: the name of the log's times if it has any, "row", and checked columns.

    The checked columns keep their names. If one of the first two names is taken, underscores are appended to it.
    """
    header = [cleaning.names[slot] for slot in cleaning.checked]
    leading_names = ["row"] if cleaning.time_name is None else [cleaning.time_name, "row"]
    for name in reversed(leading_names):
        while name in header:
            name += "_"
        header.insert(0, name)
    return header


@contextlib.contextmanager
def recording(cleaning: Cleaning, paths: RecordPaths) -> Iterator[None]:
    """Write the records that `paths` asks for, while `cleaning.run` is called inside this context.

    The lists of changed and of doubtful cells are written as the rows pass. The table of each cell's quality flag is
    written when the context ends without an error, because only then is it known which columns were checked.
    """
    with contextlib.ExitStack() as stack:
        if paths.faults is not None:
            table = stack.enter_context(open_table(paths.faults, TEXT, _FAULT_HEADER))
            cleaning.fault_sinks.append(_fault_sink(table, cleaning.names))
        if paths.suspects is not None:
            table = stack.enter_context(open_table(paths.suspects, TEXT, _FAULT_HEADER))
            cleaning.suspect_sinks.append(_fault_sink(table, cleaning.names))
        if paths.audit is not None:
            table = stack.enter_context(open_table(paths.audit, TEXT, list(AuditLine._fields)))
            cleaning.audit_sinks.append(_audit_sink(table))
        if paths.flags is None:
            yield
            return

        spool = FlagSpool(stack.enter_context(tempfile.TemporaryFile()))
        cleaning.row_sinks.append(spool.add)
        yield
        file_format = TEXT if is_device(paths.flags) else format_of(paths.flags, TEXT)
        with open_table(paths.flags, file_format, _flags_header(cleaning)) as table:
            spool.write(table, cleaning.checked)
