"""What `clean` found and what that cost, column by column, and the warnings that follow."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import counted, listing
from ...findings import Finding, only_name
from ...repair.labels import ABSURD, CODE, DROPOUT, LONGEST_RUN, STUCK, Repaired
from .faults import Fault

_TOO_MANY = 0.2
"""With more of a column flagged than this, what is left is a poor guide to it."""
_MOVED = 0.01
_MOST = 3
"""Columns whose longest freeze the warning dates."""


class Ledger:
    def __init__(self, names: Sequence[str]) -> None:
        self._names, self.rows, self.faults = names, 0, 0
        self.changed, self.suspect, self.emptied, self._doubtful = np.zeros((4, len(names)), dtype=np.int64)
        self._total, self._moved = np.zeros((2, len(names)))
        """Over the readings that could be real: the sum of their sizes, and of the changes to them."""
        self.codes: list[set[float]] = [set() for _ in names]
        self._freezes: dict[int, tuple[int, Fault]] = {}
        """By column: how many long runs were left, and the longest."""

    def add(self, rows: Repaired, faults: list[Fault], suspects: list[Fault]) -> None:
        changed, possible = rows.changed, np.isfinite(rows.readings) & (rows.labels < ABSURD)
        self.rows, self.faults = self.rows + len(changed), self.faults + len(faults)
        self.changed += changed.sum(axis=0)
        self.suspect += rows.suspect.sum(axis=0)
        self.emptied += (changed & np.isnan(rows.estimates)).sum(axis=0)
        self._doubtful += (repaired := changed & possible).sum(axis=0)
        with np.errstate(all="ignore"):
            self._total += np.abs(rows.readings).sum(axis=0, where=possible)
            self._moved += (np.nan_to_num(rows.estimates) - rows.readings).sum(axis=0, where=repaired)
        for j in np.flatnonzero((codes := rows.labels == CODE).any(axis=0)):
            self.codes[j].update(np.unique(rows.readings[codes[:, j], j]).tolist())
        for run in suspects:
            if run.label in (DROPOUT, STUCK) and run.length > LONGEST_RUN:
                count, longest = self._freezes.get(run.column, (0, run))
                self._freezes[run.column] = count + 1, max(longest, run, key=lambda each: each.length)

    def findings(self) -> list[Finding]:
        return [*self._about_many_flagged(), *self._about_totals(), *self._about_freezes()]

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
                f"the repairs move the total of {amounts}. If its peaks are real, leave it out "
                "of --columns. --faults and --plot show what was changed."
            )
            yield Finding("total_moved", message, only_name(self._names[j] for j in moved))

    def _about_freezes(self) -> Iterator[Finding]:
        if not self._freezes:
            return
        freezes = sorted(self._freezes.values(), key=lambda each: -each[1].length)
        named = "; ".join(self._describe(count, run) for count, run in freezes[:_MOST])
        if len(freezes) > _MOST:
            others = [self._names[run.column] for _, run in freezes[_MOST:]]
            named += f"; and {listing(others, 20)}"
        message = (
            f"frozen, but left as it is: {named}. That may be a "
            "stuck sensor, or a real rest or switch-off. --suspects lists such runs, and --repair all removes them."
        )
        longest = freezes[0][1]
        yield Finding("frozen_readings", message, self._names[longest.column], longest.first_row)

    def _describe(self, count: int, run: Fault) -> str:
        when, more = f" ({run.time})" if run.time else "", f" and {counted(count - 1, 'other time')}" * (count > 1)
        return f"{self._names[run.column]} for {run.length:,} rows from row {run.first_row}{when}{more}"
