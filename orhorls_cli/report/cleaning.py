"""The summary of `orhorls clean`, and what its figure shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import Console

from ..errors import counted, listing
from ..repair.labels import Repaired
from ..survey.times import Times
from .console import cell
from .summary import new_table, print_facts

_MOST_BINS = 2400
_COUNTS = {
    "Kept by you": "kept",
    "Rejected by you": "rejected",
    "Holes in time": "time_holes",
    "Gaps filled": "filled_gaps",
    "Bad lines": "bad_lines",
}


def print_cleaning(summary: Mapping[str, Any], console: Console) -> None:
    rows, flagged = summary["samples"], summary["flagged_by_column"]
    share = sum(flagged) / max(rows * len(flagged), 1)
    facts = [("Samples", f"{rows:,} ({counted(len(flagged), 'column')} checked)")]
    emptied = f"; {summary['emptied']:,} emptied" * bool(summary["emptied"])
    facts.append(("Bad cells", f"{sum(flagged):,} ({share:.2%}), in {counted(summary['faults'], 'fault')}{emptied}"))
    facts.append(("Suspect cells", f"{summary['suspects']:,}" + ", left as they are" * bool(summary["suspects"])))
    facts += [(name, f"{summary[key]:,}") for name, key in _COUNTS.items() if summary[key]]
    by_reason: dict[str, list[str]] = {}
    for name, reason in summary["passed_over"].items():
        by_reason.setdefault(reason, []).append(name)
    facts += [
        ("Passed over" * (not at), f"{listing(names, 12)}: {reason}")
        for at, (reason, names) in enumerate(by_reason.items())
    ]
    print_facts(facts, console)
    codes = {name: ", ".join(f"{code:.10g}" for code in each) for name, each in summary["error_codes"].items()}
    table = new_table("Column", "Kind", "Bad cells", "Share", "Suspect", *["Error codes"] * bool(codes))
    for name, count, suspect in zip(summary["columns"], flagged, summary["suspects_by_column"], strict=True):
        counts = (f"{count:,}", f"{count / rows:.2%}", f"{suspect:,}")
        table.add_row(cell(name), summary["column_kinds"][name], *counts, *[codes.get(name, "")] * bool(codes))
    if flagged:
        console.print()
        console.print(table)


class Envelopes:
    """A sink that keeps each column's lowest and highest values in bins of rows, of a growing length."""

    def __init__(self, width: int) -> None:
        self.stride = 1
        self.bins = np.zeros((0, 8, width))
        """The highest reading, cleaned value, bad reading and suspect one; then the same of their negatives."""
        self.times = np.zeros(0, dtype=object)

    def __call__(self, first: int, rows: Repaired, times: Times | None) -> None:
        count = len(rows.labels)
        while first + count > _MOST_BINS * self.stride:
            self._join_pairs()
        starts = np.arange(-first % self.stride, count, self.stride)
        self.times = np.append(self.times, first + starts if times is None else times[starts])

        readings = np.where(np.isfinite(rows.readings), rows.readings, np.nan)
        cleaned = np.where(rows.changed, rows.estimates, readings)
        bad = np.where(rows.changed, readings, np.nan)
        suspect = np.where(rows.suspect, readings, np.nan)
        parts = np.stack([readings, cleaned, bad, suspect], axis=1)
        new = np.fmax.reduceat(np.concatenate([parts, -parts], axis=1), np.union1d([0], starts))
        if first % self.stride:  # the first rows complete the last bin
            self.bins[-1] = np.fmax(self.bins[-1], new[0])
            new = new[1:]
        self.bins = np.concatenate([self.bins, new])

    def _join_pairs(self) -> None:
        if len(self.bins):
            self.bins = np.fmax.reduceat(self.bins, np.arange(0, len(self.bins), 2))
        self.times = self.times[::2]
        self.stride *= 2
