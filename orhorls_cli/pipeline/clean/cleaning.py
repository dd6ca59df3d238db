"""A log through the repairer to the writers: the road that `orhorls clean` and `orhorls_cli.clean` share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError
from ...files.log import Batch
from ...files.outputs.repaired import LogWriter, Repairs
from ...files.whole_log import WholeLog
from ...findings import Finding
from ...repair.labels import GOOD, SHORT_GAP, UNJUDGED, Repaired
from ...repair.routing import Router, Settings
from ...survey.time_columns import as_texts
from ...survey.times import Times
from .audit import AuditLine, Auditor
from .decisions import Decision, Overruling
from .faults import Fault, FaultFinder
from .ledger import Ledger
from .overview import overview_of

FaultSink = Callable[[list[Fault]], None]
RowSink = Callable[[int, Repaired, Times | None], None]
AuditSink = Callable[[list[AuditLine]], None]
Advance = Callable[[int, int | None], None]
"""Is told of the rows that have been read, and of how many there may be."""
Range = tuple[float | None, float | None]
_CHUNK_ROWS = 16384


@dataclass(frozen=True)
class Options:
    repair: str = "sure"
    ranges: Mapping[int, Range] = field(default_factory=dict)
    """By column of the log: what its sensor can read."""
    every_column: bool = False
    """The user named the columns, so none is passed over."""
    blank: bool = False
    fill_gaps: bool = False
    chunk_size: int | None = None
    decisions: list[Decision] = field(default_factory=list)


def _unreported(rows: int, total: int | None) -> None:
    """The `Advance` of a call that shows no progress."""


def _sensor_ranges(columns: list[int], given: Mapping[int, Range]) -> Array:
    """(2, columns), infinite where no end is given."""
    ranges = np.empty((2, len(columns)))
    for slot, column in enumerate(columns):
        low, high = given.get(column, (None, None))
        ranges[0, slot] = -np.inf if low is None else low
        ranges[1, slot] = np.inf if high is None else high
        if not ranges[0, slot] < ranges[1, slot]:
            raise InputError(f"a range must run from low to high, not from {low} to {high}.")
    return ranges


class Cleaning:
    """Making one surveys the log, which settles its chosen columns. Then add the sinks, and call `run`."""

    def __init__(self, whole: WholeLog, options: Options, advance: Advance = _unreported) -> None:
        log = whole.log
        limits.require("columns to check", len(log.chosen), limits.SENSORS)
        self._whole = whole
        self._log = log
        self._options = options
        self._overview = overview_of(whole, _sensor_ranges(log.chosen, options.ranges), advance)
        log.pass_over(self._overview.never_numbers)

        is_held_back = self._overview.mixed_by is not None and options.repair == "sure"
        repair = "impossible" if is_held_back else options.repair
        settings = Settings(_sensor_ranges(log.chosen, options.ranges), options.every_column, repair)
        self._router = Router(settings, self._overview.surveys)
        self.names = [log.names[column] for column in log.chosen]
        """Of the chosen columns."""
        self.time_name = log.time_name
        self._overruling = Overruling(options.decisions, log, self._overview.timeline, whole.group)
        self._auditor = Auditor(self.names)
        self._ledger = Ledger(self.names)
        self._faults = FaultFinder()
        self._suspects = FaultFinder()
        self._filled = 0
        self._times: Times | None = None
        self._clock: Array | None = None
        self._ids: Times | None = None
        self._lines = np.zeros(0, dtype=np.int64)
        """Of the rows that have not been answered: their times as typed and as numbers, their devices and lines."""
        self.row_sinks: list[RowSink] = []
        self.fault_sinks: list[FaultSink] = []
        self.suspect_sinks: list[FaultSink] = []
        self.audit_sinks: list[AuditSink] = []

    def run(self, writer: LogWriter, advance: Advance = _unreported) -> None:
        length = self._options.chunk_size or _CHUNK_ROWS
        for batch in self._log.batches():
            for start in range(0, len(batch), length):
                self._feed(batch[start : start + length], writer)
            advance(len(batch), self._log.estimate_rows())
        try:
            rows = self._router.finish()
        except InputError as error:
            raise InputError(f"{self._log.name}: {error}") from error
        self._pass_on(rows, writer, final=True)
        self._overruling.finish(self._ledger.rows)
        if self._overview.timeline is not None:
            self._log.remarks.notes += self._overview.timeline.notes()

    def _feed(self, batch: Batch, writer: LogWriter) -> None:
        writer.hold(batch)
        self._lines = np.append(self._lines, batch.lines)
        shown = self._log.shown_times(batch)
        if shown is not None:
            shown = as_texts(shown) if shown.dtype.kind in "Mm" else shown
            self._times = shown if self._times is None else np.append(self._times, shown)

        timeline = self._overview.timeline
        cells = self._log.times(batch)
        times = None if timeline is None or cells is None else timeline.read(cells)
        if times is not None:
            self._clock = times if self._clock is None else np.append(self._clock, times)
        ids = None if self._whole.group is None else batch.labels[self._whole.group]
        if ids is not None:
            self._ids = ids if self._ids is None else np.append(self._ids, ids)
        self._pass_on(self._router.push(batch.values, times, ids), writer, final=False)

    def _pass_on(self, rows: Repaired, writer: LogWriter, final: bool) -> None:
        count = len(rows.labels)
        if not count and not final:
            return
        first = self._ledger.rows
        lines, self._lines = np.split(self._lines, [count])
        times = None
        if self._times is not None:
            times, self._times = np.split(self._times, [count])
        clock = None
        if self._clock is not None:
            clock, self._clock = np.split(self._clock, [count])
        ids = None
        if self._ids is not None:
            ids, self._ids = np.split(self._ids, [count])
        is_sensor = rows.labels != UNJUDGED
        if self._router.settings.repair == "impossible":
            rows.labels[rows.labels == GOOD] = UNJUDGED
        self._overruling.apply(first, rows, clock, ids, is_sensor)

        bad = rows.changed
        filled = (rows.labels == SHORT_GAP) & np.isfinite(rows.estimates) & self._options.fill_gaps
        values = np.where(bad & self._options.blank, np.nan, rows.estimates)
        next_line = None if final else int(self._lines[0])
        changes = writer.write(Repairs(lines, bad | filled, rows.readings, values, bool(self.audit_sinks)), next_line)
        audit_lines = self._auditor.add(first, rows, times, changes, final) if self.audit_sinks else []
        for audit_sink in self.audit_sinks:
            audit_sink(audit_lines)

        faults = self._faults.add(first, rows, bad, times, final)
        suspects = self._suspects.add(first, rows, rows.suspect, times, final)
        for row_sink in self.row_sinks:
            row_sink(first, rows, times)
        for sink in self.fault_sinks:
            sink(faults)
        for sink in self.suspect_sinks:
            sink(suspects)
        self._ledger.add(rows, faults, suspects)
        self._filled += int(filled.sum())

    @property
    def checked(self) -> list[int]:
        """Positions among the log's chosen columns. One that is no sensor counts if it had a code, or a range."""
        is_marked = self._ledger.changed + self._ledger.suspect > 0
        return [j for j, kind in enumerate(self._router.kinds) if (kind and kind.measures) or is_marked[j]]

    def summary(self) -> dict[str, Any]:
        """What `clean --json` prints, but for the warnings."""
        log = self._log
        ledger = self._ledger
        checked = self.checked
        names = self.names
        kinds = [str(kind) for kind in self._router.kinds]
        reasons = dict(log.passed_over)
        for j, column in enumerate(log.chosen):
            if j not in checked:
                reasons[column] = log.undecided.get(column, kinds[j]) if kinds[j] == "empty" else kinds[j]
        return {
            "samples": ledger.rows,
            "columns": [names[j] for j in checked],
            "column_kinds": {names[j]: kinds[j] for j in checked},
            "passed_over": {log.names[column]: reasons[column] for column in sorted(reasons)},
            "flagged_by_column": ledger.changed[checked].tolist(),
            "suspects_by_column": ledger.suspect[checked].tolist(),
            "faults": ledger.faults,
            "suspects": int(ledger.suspect.sum()),
            "emptied": int(ledger.emptied.sum()),
            "error_codes": {name: sorted(codes) for name, codes in zip(names, ledger.codes, strict=True) if codes},
            "kept": self._overruling.kept,
            "rejected": self._overruling.rejected,
            "time_holes": self._router.holes,
            "filled_gaps": self._filled,
            "bad_lines": log.remarks.bad_lines,
        }

    def findings(self) -> list[Finding]:
        if not self.checked:
            message = "no column looks like a sensor, so nothing was checked. Name some with --columns."
            return [Finding("no_sensor", message)]
        timeline = self._overview.timeline
        about_times = [] if timeline is None else timeline.findings()
        return [*self._about_devices(), *about_times, *self._ledger.findings()]

    def _about_devices(self) -> list[Finding]:
        if self._overview.mixed_by is None:
            return []
        name = self._log.names[self._overview.mixed_by]
        message = (
            f"{name} looks like a device's id, or the tag of a long table, and explains the jumps: give it to "
            "--group, or give each of its values its own column."
        )
        if self._router.settings.repair == "impossible":
            message += " Only codes and absurd values were changed."
        return [Finding("mixed_devices", message, name)]
