"""This module takes a log through the repairer to the writers, for both `orhorls clean` and `orhorls_cli.clean`.

A file is read twice: `overview.py` surveys all of it, and then its rows are repaired. A pipe is surveyed as its rows
arrive. A *sink* is a function that is called with each block of results, to write or to collect them.

If a column looks like a device's id and is not given to `--group`, the default repair changes only error codes, absurd
values and readings out of range. The devices' readings would otherwise look like each other's glitches.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...arrays import Array
from ...errors import InputError
from ...files.log import Batch
from ...files.outputs.repaired import LogWriter, Repairs
from ...files.whole_log import WholeLog
from ...findings import Finding
from ...repair.labels import GOOD, SHORT_GAP, UNJUDGED, Repaired
from ...repair.routing import RepairSettings, Router
from ...survey.time_columns import as_texts
from ...survey.times import Times
from .audit import AuditLine, Auditor
from .decisions import Decision
from .faults import FaultFinder, FaultRun
from .overruling import Overruling
from .overview import overview_of
from .tally import CleaningTally

FaultSink = Callable[[list[FaultRun]], None]
"""A function that is given the runs of faulty cells that have newly ended."""
RowSink = Callable[[int, Repaired, Times | None], None]
"""A function that is given each block of checked and labelled rows: the number of its first row, the rows, and their
times."""
AuditSink = Callable[[list[AuditLine]], None]
"""A function that is given the newly completed lines of the audit, which records each changed or filled cell."""
Advance = Callable[[int, int | None], None]
"""A function that shows progress. It is given the number of rows just read, and an estimate of the total or None."""
Range = tuple[float | None, float | None]
"""The lowest and the highest value that a sensor can read. An end that is None sets no limit."""

_DEFAULT_CHUNK_ROWS = 16384
"""The most rows that are passed to `Router.push` in one call, unless the user chooses otherwise. It changes no
result."""


@dataclass(frozen=True)
class CleaningOptions:
    """The user's choices for one cleaning."""

    repair: str = "sure"
    """Which cells are changed: "sure" for those that are surely bad, or "all" for the merely doubtful ones too."""
    ranges: Mapping[int, Range] = field(default_factory=dict)
    """The lowest and highest value that a sensor can read, by the index of its column in the log."""
    every_column: bool = False
    """Whether the user named the columns, so that even counters, on/off signals and constants among them are
    checked."""
    blank: bool = False
    """Whether bad cells are written as gaps instead of as estimates, so that no value is invented."""
    fill_gaps: bool = False
    """Whether gaps of up to 8 rows are filled with estimates."""
    chunk_size: int | None = None
    """The most rows that are checked and repaired in one call, or None for the default. It changes no result."""
    decisions: list[Decision] = field(default_factory=list)
    """The user's lists of cells to leave as they are, or to treat as bad, whatever the checks find."""


def _no_progress(rows: int, total: int | None) -> None:
    """Do nothing. This is the default progress callback, for callers that show no progress."""


def _sensor_ranges(columns: list[int], given: Mapping[int, Range]) -> Array:
    """Return (2, len(columns)): the lowest and highest possible reading of the log's `columns`, infinite by default.

    `given` holds the user's ranges, by the index of the column. One that does not run upwards raises `InputError`.
    """
    ranges = np.empty((2, len(columns)))
    for slot, column in enumerate(columns):
        low, high = given.get(column, (None, None))
        ranges[0, slot] = -np.inf if low is None else low
        ranges[1, slot] = np.inf if high is None else high
        if not ranges[0, slot] < ranges[1, slot]:
            raise InputError(f"a range must run from low to high, not from {low} to {high}.")
    return ranges


class _RowQueue:
    """A first-in, first-out queue with one entry, such as a time, for each row that is read but not yet labelled."""

    def __init__(self) -> None:
        self._entries: NDArray[Any] | None = None

    def put(self, entries: NDArray[Any] | None) -> None:
        """Append the `entries` (n,) of the next rows. None, for a log that has no such entries, is ignored."""
        if entries is not None:
            self._entries = entries if self._entries is None else np.append(self._entries, entries)

    def take(self, count: int) -> NDArray[Any] | None:
        """Remove and return the oldest `count` entries, or return None if the queue has never been given any."""
        if self._entries is None:
            return None
        oldest, self._entries = np.split(self._entries, [count])
        return oldest


class Cleaning:
    """One run of `clean` over one log.

    Making the object gathers statistics of the log's columns, and may remove those that hold no numbers from
    `log.chosen`, the columns to be cleaned. Next, append callbacks for the results to the four lists named `*_sinks`,
    and call `run`. Afterwards, read `summary` and `findings`.
    """

    def __init__(self, whole: WholeLog, options: CleaningOptions, advance: Advance = _no_progress) -> None:
        """Gather statistics of the columns and times of the log `whole`, and prepare to repair it.

        `advance` shows progress. It gets the number of rows in each batch, and the estimated total or None.
        """
        log = whole.log
        limits.require("columns to check", len(log.chosen), limits.SENSORS)
        self._whole = whole
        self._log = log
        self._options = options
        self._overview = overview_of(whole, _sensor_ranges(log.chosen, options.ranges), advance)
        log.pass_over(self._overview.never_numbers)

        # Where devices seem to be mixed, their readings look like each other's glitches, which must not be repaired.
        # The mode "impossible" changes only error codes, absurd values and readings out of range.
        repair = options.repair
        if self._overview.undeclared_group is not None and repair == "sure":
            repair = "impossible"
        settings = RepairSettings(_sensor_ranges(log.chosen, options.ranges), options.every_column, repair)
        self._router = Router(settings, self._overview.surveys)

        self.names = [log.names[column] for column in log.chosen]
        """The names of the columns that are being cleaned, in the order in which the callbacks get those columns."""
        self.time_name = log.time_name
        """The name of the log's column of times, or None if it has none."""
        self.row_sinks: list[RowSink] = []
        """The functions that are given each block of labelled rows, after `--keep` and `--reject` are applied."""
        self.fault_sinks: list[FaultSink] = []
        """The functions that are given the runs of changed cells."""
        self.suspect_sinks: list[FaultSink] = []
        """The functions that are given the runs of cells that are doubtful, but were left as they are."""
        self.audit_sinks: list[AuditSink] = []
        """The functions that are given a line for each changed or filled cell."""

        self._overruling = Overruling(options.decisions, log, self._overview.timeline, whole.group)
        self._auditor = Auditor(self.names)
        self._tally = CleaningTally(self.names)
        self._fault_finder = FaultFinder()
        self._suspect_finder = FaultFinder()
        self._filled_gaps = 0
        self._shown_times = _RowQueue()
        """The times as the reports print them, for the rows that `_router` has been given but has not returned."""
        self._numeric_times = _RowQueue()
        """The times, as numbers, of the rows that `_router` has not returned, to match `--keep` and `--reject`."""
        self._device_ids = _RowQueue()
        self._line_numbers = np.zeros(0, dtype=np.int64)
        """The line in the file of each row that `_router` has been given but has not returned."""

    def run(self, writer: LogWriter, advance: Advance = _no_progress) -> None:
        """Repair the whole log, and give the results to the `writer` and to the callbacks in `*_sinks`. Call this once.

        `advance` is called with the number of rows in each batch, and with an estimate of the total or None.
        """
        chunk_rows = self._options.chunk_size or _DEFAULT_CHUNK_ROWS
        for batch in self._log.batches():
            for start in range(0, len(batch), chunk_rows):
                self._feed(batch[start : start + chunk_rows], writer)
            advance(len(batch), self._log.estimate_rows())
        try:
            rows = self._router.finish()
        except InputError as error:
            raise InputError(f"{self._log.name}: {error}") from error
        self._deliver(rows, writer, final=True)
        self._overruling.finish(self._tally.rows)
        if self._overview.timeline is not None:
            self._log.remarks.notes += self._overview.timeline.notes()

    def _feed(self, batch: Batch, writer: LogWriter) -> None:
        """Give the `batch` to the `writer` to store and to `_router` to check, and pass on any rows that come back.

        `_router` returns rows later than it gets them, so their line numbers, times and device ids wait in queues.
        """
        writer.hold(batch)
        self._line_numbers = np.append(self._line_numbers, batch.lines)
        shown_times = self._log.shown_times(batch)
        if shown_times is not None and shown_times.dtype.kind in "Mm":
            shown_times = as_texts(shown_times)
        self._shown_times.put(shown_times)

        timeline = self._overview.timeline
        time_cells = self._log.times(batch)
        numeric_times = None if timeline is None or time_cells is None else timeline.read(time_cells)
        self._numeric_times.put(numeric_times)
        ids = None if self._whole.group is None else batch.labels[self._whole.group]
        self._device_ids.put(ids)

        rows = self._router.push(batch.values, numeric_times, ids)
        self._deliver(rows, writer, final=False)

    def _deliver(self, rows: Repaired, writer: LogWriter, final: bool) -> None:
        """Apply `--keep` and `--reject` to the `rows`, and pass them to the `writer`, the callbacks and the counts.

        `rows` are the next ones that `_router` has labelled, and are changed in place. `final` says that they are the
        log's last rows.
        """
        count = len(rows.labels)
        if not count and not final:
            return
        first = self._tally.rows
        times = self._shown_times.take(count)

        is_sensor = rows.labels != UNJUDGED  # The readings of counters, switches and constants are not judged.
        if self._router.settings.repair == "impossible":
            # This mode is for a log that seems to mix several devices, where passing the checks does not show that a
            # reading is good.
            rows.labels[rows.labels == GOOD] = UNJUDGED
        self._overruling.apply(first, rows, self._numeric_times.take(count), self._device_ids.take(count), is_sensor)
        self._write(first, rows, times, writer, final)

        faults = self._fault_finder.add(first, rows, rows.changed, times, final)
        suspects = self._suspect_finder.add(first, rows, rows.suspect, times, final)
        for row_sink in self.row_sinks:
            row_sink(first, rows, times)
        for sink in self.fault_sinks:
            sink(faults)
        for sink in self.suspect_sinks:
            sink(suspects)
        self._tally.add(rows, faults, suspects)

    def _write(self, first: int, rows: Repaired, times: Times | None, writer: LogWriter, final: bool) -> None:
        """Give the repairs in `rows` to the `writer`, and pass the changes that it reports to `audit_sinks`.

        The rows start at row `first` of the log and have the `times` (n,). `final` says that they are the log's last.
        """
        lines, self._line_numbers = np.split(self._line_numbers, [len(rows.labels)])
        next_line = None if final else int(self._line_numbers[0])
        is_bad = rows.changed
        is_filled = (rows.labels == SHORT_GAP) & np.isfinite(rows.estimates) & self._options.fill_gaps
        new_values = np.where(is_bad & self._options.blank, np.nan, rows.estimates)
        is_audited = bool(self.audit_sinks)
        changes = writer.write(Repairs(lines, is_bad | is_filled, rows.readings, new_values, is_audited), next_line)
        self._filled_gaps += int(is_filled.sum())

        if is_audited:
            audit_lines = self._auditor.add(first, rows, times, changes, final)
            for sink in self.audit_sinks:
                sink(audit_lines)

    @property
    def checked(self) -> list[int]:
        """The positions, in `names`, of the columns that count as checked. Read this after `run`.

        A column counts if it holds measurements. Any other column, such as a counter, counts only if one of its cells
        was changed or reported as doubtful, as an error code such as -9999 would be.
        """
        has_fault = self._tally.changed + self._tally.suspect > 0
        checked = []
        for slot, kind in enumerate(self._router.kinds):
            is_measurement = kind is not None and kind.measures
            if is_measurement or has_fault[slot]:
                checked.append(slot)
        return checked

    def _passed_over(self, checked: list[int], kinds: list[str]) -> dict[str, str]:
        """Return the reason why each column that was not checked was passed over, by its name and in the log's order.

        `checked` holds positions in `log.chosen`, the columns that were read as numbers. `kinds` says what each of
        those holds, such as "sensor" or "a constant".
        """
        log = self._log
        reasons = dict(log.passed_over)
        for slot, column in enumerate(log.chosen):
            if slot in checked:
                continue
            reasons[column] = kinds[slot]
            if kinds[slot] == "empty" and column in log.undecided:
                reasons[column] = log.undecided[column]
        return {log.names[column]: reasons[column] for column in sorted(reasons)}

    def summary(self) -> dict[str, Any]:
        """Return what `orhorls clean --json` prints, except for the warnings. Call this after `run`."""
        tally = self._tally
        checked = self.checked
        names = self.names
        kinds = [str(kind) for kind in self._router.kinds]
        return {
            "samples": tally.rows,
            "columns": [names[slot] for slot in checked],
            "column_kinds": {names[slot]: kinds[slot] for slot in checked},
            "passed_over": self._passed_over(checked, kinds),
            "flagged_by_column": tally.changed[checked].tolist(),
            "suspects_by_column": tally.suspect[checked].tolist(),
            "faults": tally.faults,
            "suspects": int(tally.suspect.sum()),
            "emptied": int(tally.emptied.sum()),
            "error_codes": {name: sorted(codes) for name, codes in zip(names, tally.codes, strict=True) if codes},
            "kept": self._overruling.kept,
            "rejected": self._overruling.rejected,
            "time_holes": self._router.holes,
            "filled_gaps": self._filled_gaps,
            "bad_lines": self._log.remarks.bad_lines,
        }

    def findings(self) -> list[Finding]:
        """Return the warnings about mixed devices, the log's times and the repairs. Call this after `run`."""
        if not self.checked:
            message = "no column looks like a sensor, so nothing was checked. Name some with --columns."
            return [Finding("no_sensor", message)]
        timeline = self._overview.timeline
        about_times = [] if timeline is None else timeline.findings()
        return [*self._about_devices(), *about_times, *self._tally.findings()]

    def _about_devices(self) -> list[Finding]:
        """Return a warning if a column seems to identify devices but was not given to `--group`, or else none."""
        if self._overview.undeclared_group is None:
            return []
        name = self._log.names[self._overview.undeclared_group]
        message = (
            f"{name} looks like a device's id, or the tag of a long table, and explains the jumps: give it to "
            "--group, or give each of its values its own column."
        )
        if self._router.settings.repair == "impossible":
            message += " Only codes and absurd values were changed."
        return [Finding("mixed_devices", message, name)]
