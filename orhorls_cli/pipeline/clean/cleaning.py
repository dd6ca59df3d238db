"""A log through the repairer to the writers: the road of `orhorls clean`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError
from ...files.logs import Log
from ...files.outputs.repaired import LogWriter
from ...files.source import Times
from ...files.tables.table import Batch
from ...findings import Finding
from ...repair.labels import SHORT_GAP, Repaired
from ...repair.repairer import FIRST_ROWS
from ...repair.routing import Router, Settings
from ...survey.devices import tells_devices_apart
from .faults import Fault, FaultFinder
from .ledger import Ledger

FaultSink = Callable[[list[Fault]], None]
_MOST_TEXTS = 8
"""Columns of text that are tried as a device's id."""


class Cleaning:
    def __init__(self, log: Log, writer: LogWriter, settings: Settings, *, blank: bool, fill_gaps: bool) -> None:
        self._log, self._writer, self._blank, self._fill_gaps = log, writer, blank, fill_gaps
        self._names = [log.names[column] for column in log.chosen]
        self._router, self._ledger = Router(settings), Ledger(self._names)
        self._finders, self._filled = (FaultFinder(), FaultFinder()), 0
        self._times: Times | None = None
        self._lines = np.zeros(0, dtype=np.int64)
        """Of the rows that have not been answered."""
        others = [column for column, reason in log.passed_over.items() if reason in ("text", "not chosen")]
        self._readers = {
            column: log.texts(column) for column in (others[:_MOST_TEXTS] if log.group is None else [log.group])
        }
        self._first: list[tuple[Any, ...]] | None = [] if log.group is None else None
        """The first rows' values and texts, until it is known whether they come from several devices."""
        self._mixed_by: str | None = None
        self.row_sinks: list[Callable[[int, Repaired, Times | None], None]] = []
        self.fault_sinks: list[FaultSink] = []
        self.suspect_sinks: list[FaultSink] = []

    def feed(self, batch: Batch) -> None:
        ids = None if self._log.group is None else self._readers[self._log.group](batch)
        if self._first is not None:
            head = Batch._make(None if part is None else part[: FIRST_ROWS - self._router.rows] for part in batch)
            self._first.append((head.values, *(read(head) for read in self._readers.values())))
            if self._router.rows + len(batch.lines) >= FIRST_ROWS:
                self._look_for_devices()
        self._writer.hold(batch)
        self._lines = np.append(self._lines, batch.lines)
        if batch.times is not None:
            self._times = batch.times if self._times is None else np.append(self._times, batch.times)
        self._pass_on(self._router.push(batch.values, batch.times, ids), final=False)

    def finish(self) -> None:
        self._look_for_devices()
        try:
            rows = self._router.finish()
        except InputError as error:
            raise InputError(f"{self._log.name}: {error}") from error
        self._pass_on(rows, final=True)

    def _look_for_devices(self) -> None:
        """Where they are mixed, each one's readings would look like the other's glitches."""
        first, self._first = self._first, None
        if first:
            values, *texts = map(np.concatenate, zip(*first, strict=True))
            for column, ids in [*zip(self._readers, texts, strict=True), *zip(self._log.chosen, values.T, strict=True)]:
                if tells_devices_apart(ids, values[:, np.array(self._log.chosen) != column]):
                    self._mixed_by, settings = self._log.names[column], self._router.settings
                    settings.repair = "impossible" if settings.repair == "sure" else settings.repair
                    return

    def _pass_on(self, rows: Repaired, final: bool) -> None:
        if not (count := len(rows.labels)) and not final:
            return
        lines, self._lines = np.split(self._lines, [count])
        times, self._times = (None, None) if self._times is None else np.split(self._times, [count])
        bad, first = rows.changed, self._ledger.rows
        filled = (rows.labels == SHORT_GAP) & np.isfinite(rows.estimates) & self._fill_gaps
        values = np.where(bad & self._blank, np.nan, rows.estimates)
        self._writer.write(lines, bad | filled, values, None if final else int(self._lines[0]))
        faults, suspects = (
            finder.add(first, rows, cells, times, final)
            for finder, cells in zip(self._finders, (bad, rows.suspect), strict=True)
        )
        for row_sink in self.row_sinks:
            row_sink(first, rows, times)
        for sinks, runs in ((self.fault_sinks, faults), (self.suspect_sinks, suspects)):
            for sink in sinks:
                sink(runs)
        self._ledger.add(rows, faults, suspects)
        self._filled += int(filled.sum())

    @property
    def checked(self) -> list[int]:
        """Positions among the log's chosen columns. One that is no sensor counts if it had a code, or a range."""
        ledger, kinds = self._ledger, self._router.kinds
        return [j for j, kind in enumerate(kinds) if (kind and kind.measures) or ledger.changed[j] or ledger.suspect[j]]

    def summary(self) -> dict[str, Any]:
        """What `clean --json` prints, but for the warnings."""
        log, ledger, checked, names = self._log, self._ledger, self.checked, self._names
        kinds = [str(kind) for kind in self._router.kinds]
        reasons = log.passed_over | {log.chosen[j]: kind for j, kind in enumerate(kinds) if j not in checked}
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
            "time_holes": sum(each.holes for each in self._router.timelines),
            "filled_gaps": self._filled,
            "bad_lines": log.remarks.bad_lines,
        }

    def findings(self) -> list[Finding]:
        if not self.checked:
            message = "no column looks like a sensor, so nothing was checked. Name some with --columns."
            return [Finding("no_sensor", message)]
        if self._mixed_by is None:
            return list(self._ledger.findings())
        held_back = " Only codes and absurd values were changed." * (self._router.settings.repair == "impossible")
        advice = Finding(
            "mixed_devices",
            f"{self._mixed_by} looks like a device's id, and explains the jumps: give it to --group.{held_back}",
            self._mixed_by,
        )
        return [advice, *self._ledger.findings()]
