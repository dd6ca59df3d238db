"""A log through the repairer to the writers: the road of `orhorls clean`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..files.logs import Log
from ..files.outputs.repaired import LogWriter
from ..files.source import Times
from ..files.tables.table import Batch
from ..repair.kernels.moves import GLITCH, SHORT_GAP
from ..repair.repairer import Repaired, Repairer
from .faults import Fault, FaultFinder

_TOO_MANY = 0.2
"""With more of a column flagged than this, what is left is a poor guide to it."""


class Cleaning:
    def __init__(self, log: Log, writer: LogWriter, every_column: bool, blank: bool, fill_gaps: bool) -> None:
        self._log, self._writer, self._blank, self._fill_gaps = log, writer, blank, fill_gaps
        self._repairer, self._finder = Repairer(len(log.chosen), every_column), FaultFinder()
        self._times: Times | None = None
        self._lines = np.zeros(0, dtype=np.int64)
        """Of the rows that have not been answered."""
        self._answered = self._faults = self._filled = 0
        self._flagged = np.zeros(len(log.chosen), dtype=np.int64)
        self.row_sinks: list[Callable[[int, Repaired, Times | None], None]] = []
        self.fault_sinks: list[Callable[[list[Fault]], None]] = []

    def feed(self, batch: Batch) -> None:
        self._writer.hold(batch)
        self._lines = np.append(self._lines, batch.lines)
        if batch.times is not None:
            self._times = batch.times if self._times is None else np.append(self._times, batch.times)
        self._pass_on(self._repairer.push(batch.values), final=False)

    def finish(self) -> None:
        try:
            rows = self._repairer.finish()
        except InputError as error:
            raise InputError(f"{self._log.name}: {error}") from error
        self._pass_on(rows, final=True)

    def _pass_on(self, rows: Repaired, final: bool) -> None:
        if not (count := len(rows.labels)) and not final:
            return
        lines, self._lines = np.split(self._lines, [count])
        times, self._times = (None, None) if self._times is None else np.split(self._times, [count])
        bad, filled = rows.labels >= GLITCH, (rows.labels == SHORT_GAP) & self._fill_gaps
        values = np.where(bad & self._blank, np.nan, rows.estimates)
        self._writer.write(lines, bad | filled, values, None if final else int(self._lines[0]))
        faults = self._finder.add(self._answered, rows, times, final)
        for row_sink in self.row_sinks:
            row_sink(self._answered, rows, times)
        for fault_sink in self.fault_sinks:
            fault_sink(faults)
        self._answered, self._faults, self._filled = (
            self._answered + count,
            self._faults + len(faults),
            self._filled + int(filled.sum()),
        )
        self._flagged += bad.sum(axis=0)

    @property
    def checked(self) -> list[int]:
        """Positions among the log's chosen columns."""
        return self._repairer.checked

    def summary(self) -> dict[str, Any]:
        """What `clean --json` prints, but for the warnings."""
        log = self._log
        reasons = log.passed_over | {log.chosen[slot]: reason for slot, reason in self._repairer.passed_over.items()}
        flagged = {log.names[log.chosen[slot]]: int(self._flagged[slot]) for slot in self.checked}
        return {
            "samples": self._answered,
            "columns": list(flagged),
            "passed_over": {log.names[column]: reasons[column] for column in sorted(reasons)},
            "flagged_by_column": list(flagged.values()),
            "faults": self._faults,
            "filled_gaps": self._filled,
            "bad_lines": log.remarks.bad_lines,
        }

    def warnings(self) -> list[str]:
        if not self.checked:
            return ["no column looks like a sensor, so nothing was checked. Name some with --columns."]
        if many := [
            self._log.names[self._log.chosen[slot]]
            for slot in np.flatnonzero(self._flagged > _TOO_MANY * self._answered)
        ]:
            return [
                f"over {_TOO_MANY:.0%} of {listing(many)} was flagged, so its estimates are rough. If it was at rest "
                "and not at fault, leave it out of --columns. --fill blank invents no values."
            ]
        return []
