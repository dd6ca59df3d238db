"""What `clean` found and what that cost, column by column, and the warnings that follow."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import counted, listing
from ...findings import Finding, only_name
from ...repair.labels import ABSURD, CODE, DROPOUT, FAR, LONGEST_RUN, STUCK, Repaired
from .faults import Fault

_TOO_MANY = 0.2
"""With more of a column flagged than this, what is left is a poor guide to it."""
_MOVED = 0.01
_MOST = 3
"""Columns whose longest run a warning dates."""
_LongRuns = dict[int, tuple[int, Fault]]
"""By column: how many long runs were left, and the longest."""


class Ledger:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self.rows = 0
        self.faults = 0
        self.changed = np.zeros(len(names), dtype=np.int64)
        self.suspect = np.zeros(len(names), dtype=np.int64)
        self.emptied = np.zeros(len(names), dtype=np.int64)
        self.codes: list[set[float]] = [set() for _ in names]
        self._doubtful = np.zeros(len(names), dtype=np.int64)
        self._total = np.zeros(len(names))
        self._moved = np.zeros(len(names))
        """Of the readings that could be real: how many were changed, the sum of all sizes, and that of the changes."""
        self._freezes: _LongRuns = {}
        self._far_levels: _LongRuns = {}

    def add(self, rows: Repaired, faults: list[Fault], suspects: list[Fault]) -> None:
        changed = rows.changed
        self.rows += len(changed)
        self.faults += len(faults)
        self.changed += changed.sum(axis=0)
        self.suspect += rows.suspect.sum(axis=0)
        self.emptied += (changed & np.isnan(rows.estimates)).sum(axis=0)

        is_possible = np.isfinite(rows.readings) & (rows.labels < ABSURD)
        is_repaired = changed & is_possible
        self._doubtful += is_repaired.sum(axis=0)
        with np.errstate(all="ignore"):
            self._total += np.abs(rows.readings).sum(axis=0, where=is_possible)
            self._moved += (np.nan_to_num(rows.estimates) - rows.readings).sum(axis=0, where=is_repaired)

        is_code = rows.labels == CODE
        for j in np.flatnonzero(is_code.any(axis=0)):
            self.codes[j].update(np.unique(rows.readings[is_code[:, j], j]).tolist())
        for run in suspects:
            if run.label in (DROPOUT, STUCK, FAR) and run.length > LONGEST_RUN:
                runs = self._far_levels if run.label == FAR else self._freezes
                count, longest = runs.get(run.column, (0, run))
                runs[run.column] = count + 1, max(longest, run, key=lambda each: each.length)

    def findings(self) -> list[Finding]:
        return [*self._about_many_flagged(), *self._about_totals(), *self._about_long_runs()]

    def _about_many_flagged(self) -> Iterator[Finding]:
        names = [self._names[j] for j in np.flatnonzero(self._doubtful > _TOO_MANY * self.rows).tolist()]
        if names:
            message = (
                f"over {_TOO_MANY:.0%} of {listing(names)} was flagged, so its estimates are rough. If it was at rest "
                "and not at fault, leave it out of --columns. --fill blank invents no values."
            )
            yield Finding("much_repaired", message, only_name(names))

    def _about_totals(self) -> Iterator[Finding]:
        shares = self._moved / np.maximum(self._total, 1e-300)
        moved = np.flatnonzero(np.abs(shares) > _MOVED).tolist()
        if moved:
            amounts = ", ".join(f"{self._names[j]} by {shares[j]:+.1%}" for j in moved)
            message = (
                f"the repairs move the total of {amounts}. If its peaks are real, give those lines "
                "of --faults to --keep, or leave it out of --columns."
            )
            yield Finding("total_moved", message, only_name(self._names[j] for j in moved))

    def _about_long_runs(self) -> Iterator[Finding]:
        advice = "--suspects lists such runs, and --reject removes those that you confirm."
        if self._freezes:
            named, column, row = self._described(self._freezes)
            message = f"frozen, but left as it is: {named}. That may be a stuck sensor, or a real rest or switch-off."
            yield Finding("frozen_readings", f"{message} {advice}", column, row)
        if self._far_levels:
            named, column, row = self._described(self._far_levels)
            message = f"far from its other readings, but left as it is: {named}. That may be a fault, or a real event."
            yield Finding("far_readings", f"{message} {advice}", column, row)

    def _described(self, runs: _LongRuns) -> tuple[str, str, int]:
        """The runs in words, and the column and first row of the longest."""
        longest_first = sorted(runs.values(), key=lambda each: -each[1].length)
        parts = []
        for count, run in longest_first[:_MOST]:
            when = f" ({run.time})" if run.time else ""
            more = f" and {counted(count - 1, 'other time')}" if count > 1 else ""
            parts.append(f"{self._names[run.column]} for {run.length:,} rows from row {run.first_row}{when}{more}")
        others = [self._names[run.column] for _, run in longest_first[_MOST:]]
        if others:
            parts.append(f"and {listing(others, 20)}")
        longest = longest_first[0][1]
        return "; ".join(parts), self._names[longest.column], longest.first_row
