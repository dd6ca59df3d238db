"""The files in which `clean` records what it found and did: `--faults`, `--suspects`, `--flags` and `--audit`."""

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
from .faults import Fault
from .flags import FlagSpool

_FAULT_NAMES = ["column", "first_row", "last_row", "time", "kind", "size"]


@dataclass(frozen=True)
class RecordPaths:
    faults: Path | None = None
    suspects: Path | None = None
    flags: Path | None = None
    audit: Path | None = None


def fault_record(fault: Fault, names: list[str]) -> dict[str, Any]:
    """A line of `--faults` or `--suspects`. `names` are those of the chosen columns."""
    size = float(f"{fault.size:.6g}") if math.isfinite(fault.size) else None
    values = names[fault.column], fault.first_row, fault.last_row, fault.time, fault.kind, size
    return dict(zip(_FAULT_NAMES, values, strict=True))


def _fault_sink(table: TableWriter, names: list[str]) -> FaultSink:
    def write(faults: list[Fault]) -> None:
        records = [fault_record(fault, names) for fault in faults]
        table.write([[record[name] for record in records] for name in _FAULT_NAMES])

    return write


def _audit_sink(table: TableWriter) -> AuditSink:
    return lambda lines: table.write([[line[at] for line in lines] for at in range(len(AuditLine._fields))])


def _flag_names(cleaning: Cleaning) -> list[str]:
    """The checked columns keep their names, so the others give way."""
    names = [cleaning.names[slot] for slot in cleaning.checked]
    places = ["row"] if cleaning.time_name is None else [cleaning.time_name, "row"]
    for name in reversed(places):
        while name in names:
            name += "_"
        names.insert(0, name)
    return names


@contextlib.contextmanager
def recording(cleaning: Cleaning, paths: RecordPaths) -> Iterator[None]:
    """Run the `cleaning` inside this."""
    with contextlib.ExitStack() as stack:
        for path, sinks in ((paths.faults, cleaning.fault_sinks), (paths.suspects, cleaning.suspect_sinks)):
            if path is not None:
                sinks.append(_fault_sink(stack.enter_context(open_table(path, TEXT, _FAULT_NAMES)), cleaning.names))
        if paths.audit is not None:
            table = stack.enter_context(open_table(paths.audit, TEXT, list(AuditLine._fields)))
            cleaning.audit_sinks.append(_audit_sink(table))
        if paths.flags is None:
            yield
            return

        spool = FlagSpool(stack.enter_context(tempfile.TemporaryFile()))
        cleaning.row_sinks.append(spool.add)
        yield
        format = TEXT if is_device(paths.flags) else format_of(paths.flags, TEXT)
        with open_table(paths.flags, format, _flag_names(cleaning)) as table:
            spool.write(table, cleaning.checked)
