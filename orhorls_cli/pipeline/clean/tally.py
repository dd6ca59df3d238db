"""This module counts what `clean` found and changed in each column, and raises the warnings that follow from that."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import counted, listing
from ...findings import Finding, only_name
from ...repair.labels import ABSURD, CODE, DROPOUT, FAR_LEVEL, LONGEST_RUN, STUCK, TINY, Repaired
from .faults import FaultRun

_MAX_REPAIRED_SHARE = 0.2
"""A warning is given if repairs replace over this share of a column's rows, since the rest is a poor guide to it."""
_MAX_TOTAL_CHANGE = 0.01
"""A warning is given if repairs change a column's sum by over this share of the sum of its absolute readings."""
_MAX_DESCRIBED_COLUMNS = 3
"""A warning about long runs of doubtful readings, such as a stuck sensor's, gives the row and time for this many
columns, and only names the other columns."""


class _LongRuns(NamedTuple):
    """One column's doubtful runs of over 8 rows: either of one repeated value, or at levels far from its usual ones."""

    occurrences: int
    """How many such runs the column has."""
    longest: FaultRun
    """The longest of the runs, or the earliest of those that are equally long."""


class CleaningTally:
    """Running counts of the changed and the doubtful cells of a log. Each array has an entry per cleaned column."""

    def __init__(self, names: Sequence[str]) -> None:
        """`names` are the names of the columns that are being cleaned."""
        width = len(names)
        self._names = names
        self.rows = 0
        """The number of rows that have been counted."""
        self.faults = 0
        """The number of runs of changed cells, in all columns together."""
        self.changed = np.zeros(width, dtype=np.int64)
        """The number of cells in each column that were replaced or emptied."""
        self.suspect = np.zeros(width, dtype=np.int64)
        """The number of cells in each column that are doubtful, but were left."""
        self.emptied = np.zeros(width, dtype=np.int64)
        """The number of changed cells in each column for which there was no estimate."""
        self.codes: list[set[float]] = [set() for _ in names]
        """The logger's error codes, such as -9999, that were found in each column."""
        self._changed_possible = np.zeros(width, dtype=np.int64)
        """The number of changed readings in each column that could have been real: they were not error codes, absurdly
        large, out of range or rejected by the user."""
        self._absolute_sums = np.zeros(width)
        """The sum of the absolute values of each column's readings that could be real. That leaves out error codes,
        absurdly large values, readings out of range and those that the user rejected."""
        self._sum_changes = np.zeros(width)
        """Each column's sum of estimate minus reading, over the changed readings that could be real (unlike an error
        code, for example). The estimate of an emptied cell is taken as 0."""
        self._freezes: dict[int, _LongRuns] = {}
        """The runs of over 8 equal readings (dropouts, stuck sensors) that were left unchanged, by the position of
        their column."""
        self._far_levels: dict[int, _LongRuns] = {}
        """The long runs far from the column's usual range that were left unchanged, by their column's position."""

    def add(self, rows: Repaired, faults: list[FaultRun], suspects: list[FaultRun]) -> None:
        """Count the next `rows`, and the newly ended runs of changed (`faults`) and of doubtful cells (`suspects`)."""
        changed = rows.changed
        self.rows += len(changed)
        self.faults += len(faults)
        self.changed += changed.sum(axis=0)
        self.suspect += rows.suspect.sum(axis=0)
        self.emptied += (changed & np.isnan(rows.estimates)).sum(axis=0)

        # The labels from `ABSURD` up are absurd values, error codes, readings out of range and rejected cells.
        is_possible = np.isfinite(rows.readings) & (rows.labels < ABSURD)
        is_changed_possible = changed & is_possible
        self._changed_possible += is_changed_possible.sum(axis=0)
        with np.errstate(all="ignore"):
            self._absolute_sums += np.abs(rows.readings).sum(axis=0, where=is_possible)
            changes = np.nan_to_num(rows.estimates) - rows.readings
            self._sum_changes += changes.sum(axis=0, where=is_changed_possible)

        is_code = rows.labels == CODE
        for j in np.flatnonzero(is_code.any(axis=0)):
            self.codes[j].update(np.unique(rows.readings[is_code[:, j], j]).tolist())

        for run in suspects:
            if run.label in (DROPOUT, STUCK, FAR_LEVEL) and run.length > LONGEST_RUN:
                self._add_long_run(run)

    def _add_long_run(self, run: FaultRun) -> None:
        """Count a long doubtful `run` for its column, and keep it if it is the longest.

        Runs far from the column's usual range are counted apart from runs of one repeated reading.
        """
        by_column = self._far_levels if run.label == FAR_LEVEL else self._freezes
        earlier = by_column.get(run.column, _LongRuns(0, run))
        longest = run if run.length > earlier.longest.length else earlier.longest
        by_column[run.column] = _LongRuns(earlier.occurrences + 1, longest)

    def findings(self) -> list[Finding]:
        """Return the warnings about heavily repaired columns, changed totals, and long doubtful runs that were left."""
        return [*self._about_many_flagged(), *self._about_totals(), *self._about_long_runs()]

    def _about_many_flagged(self) -> Iterator[Finding]:
        """Yield a warning if over 20% of a column's rows were changed, not counting readings that cannot be real."""
        is_much_repaired = self._changed_possible > _MAX_REPAIRED_SHARE * self.rows
        names = [self._names[j] for j in np.flatnonzero(is_much_repaired).tolist()]
        if names:
            message = (
                f"over {_MAX_REPAIRED_SHARE:.0%} of {listing(names)} was flagged, so its estimates are rough. If it "
                "was at rest and not at fault, leave it out of --columns. --fill blank invents no values."
            )
            yield Finding("much_repaired", message, only_name(names))

    def _about_totals(self) -> Iterator[Finding]:
        """Yield a warning if the repairs change a column's total by over 1%, as cutting off real peaks would."""
        shares = self._sum_changes / np.maximum(self._absolute_sums, TINY)
        moved = np.flatnonzero(np.abs(shares) > _MAX_TOTAL_CHANGE).tolist()
        if moved:
            amounts = ", ".join(f"{self._names[j]} by {shares[j]:+.1%}" for j in moved)
            message = (
                f"the repairs move the total of {amounts}. If its peaks are real, give those lines "
                "of --faults to --keep, or leave it out of --columns."
            )
            yield Finding("total_moved", message, only_name(self._names[j] for j in moved))

    def _about_long_runs(self) -> Iterator[Finding]:
        """Yield a warning for the runs of over 8 rows that look stuck, and one for those far from the usual range."""
        advice = "--suspects lists such runs, and --reject removes those that you confirm."
        if self._freezes:
            runs, column, row = self._describe(self._freezes)
            message = f"frozen, but left as it is: {runs}. That may be a stuck sensor, or a real rest or switch-off."
            yield Finding("frozen_readings", f"{message} {advice}", column, row)
        if self._far_levels:
            runs, column, row = self._describe(self._far_levels)
            message = f"far from its other readings, but left as it is: {runs}. That may be a fault, or a real event."
            yield Finding("far_readings", f"{message} {advice}", column, row)

    def _describe(self, by_column: dict[int, _LongRuns]) -> tuple[str, str, int]:
        """Return a phrase that lists the long runs in `by_column`, and the column name and first row of the longest."""
        longest_first = sorted(by_column.values(), key=lambda runs: -runs.longest.length)
        phrases = []
        for occurrences, run in longest_first[:_MAX_DESCRIBED_COLUMNS]:
            when = f" ({run.time})" if run.time else ""
            more = f" and {counted(occurrences - 1, 'other time')}" if occurrences > 1 else ""
            phrases.append(f"{self._names[run.column]} for {run.length:,} rows from row {run.first_row}{when}{more}")
        other_names = [self._names[runs.longest.column] for runs in longest_first[_MAX_DESCRIBED_COLUMNS:]]
        if other_names:
            phrases.append(f"and {listing(other_names, 20)}")
        longest = longest_first[0].longest
        return "; ".join(phrases), self._names[longest.column], longest.first_row
