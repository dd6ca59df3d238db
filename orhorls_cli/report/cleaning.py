"""This module prints the summary of `orhorls clean`, and reduces a log of any length to what its figure can show."""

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
"""A log is drawn as the extremes of at most this many bins of consecutive rows, more than a panel has pixels across."""
_OPTIONAL_COUNTS = {
    "Kept by you": "kept",
    "Rejected by you": "rejected",
    "Holes in time": "time_holes",
    "Gaps filled": "filled_gaps",
    "Bad lines": "bad_lines",
}
"""The printed title, and the key in the summary, of each count that `clean` prints only if it is not 0."""

READINGS = 0
"""The index of the series of all raw readings, along axis 1 of `Envelopes.highs` and `Envelopes.lows`."""
CLEANED = 1
"""The index of the series of cleaned values, along axis 1 of `Envelopes.highs` and `Envelopes.lows`."""
BAD_READINGS = 2
"""The index of the series of bad (replaced) readings, along axis 1 of `Envelopes.highs` and `Envelopes.lows`."""
SUSPECT_READINGS = 3
"""The index of the series of doubted but unchanged readings, along axis 1 of `Envelopes.highs` and `Envelopes.lows`."""
_SERIES_COUNT = 4
"""The number of series drawn for a column: all readings, cleaned values, replaced ones, and doubted but kept ones."""


def _facts(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the title and the text of each line about the whole log, from the result of `Cleaning.summary`."""
    rows = summary["samples"]
    column_count = len(summary["flagged_by_column"])
    bad_count = sum(summary["flagged_by_column"])
    bad_share = bad_count / max(rows * column_count, 1)

    bad_cells = f"{bad_count:,} ({bad_share:.2%}), in {counted(summary['faults'], 'fault')}"
    if summary["emptied"]:
        bad_cells += f"; {summary['emptied']:,} emptied"
    suspect_cells = f"{summary['suspects']:,}"
    if summary["suspects"]:
        suspect_cells += ", left as they are"
    facts = [
        ("Samples", f"{rows:,} ({counted(column_count, 'column')} checked)"),
        ("Bad cells", bad_cells),
        ("Suspect cells", suspect_cells),
    ]
    for title, key in _OPTIONAL_COUNTS.items():
        if summary[key]:
            facts.append((title, f"{summary[key]:,}"))

    names_by_reason: dict[str, list[str]] = {}
    for name, reason in summary["passed_over"].items():
        names_by_reason.setdefault(reason, []).append(name)
    for index, (reason, names) in enumerate(names_by_reason.items()):
        title = "Passed over" if index == 0 else ""
        facts.append((title, f"{listing(names, 12)}: {reason}"))
    return facts


def print_cleaning(summary: Mapping[str, Any], console: Console) -> None:
    """Print the result of `Cleaning.summary`: the counts for the whole log, and a table of the checked columns."""
    print_facts(_facts(summary), console)
    if not summary["flagged_by_column"]:
        return

    codes_by_name = summary["error_codes"]
    headers = ["Column", "Kind", "Bad cells", "Share", "Suspect"]
    if codes_by_name:
        headers.append("Error codes")
    table = new_table(*headers)
    columns = zip(summary["columns"], summary["flagged_by_column"], summary["suspects_by_column"], strict=True)
    for name, bad_count, suspect_count in columns:
        bad_share = bad_count / summary["samples"]
        texts = [summary["column_kinds"][name], f"{bad_count:,}", f"{bad_share:.2%}", f"{suspect_count:,}"]
        if codes_by_name:
            texts.append(", ".join(f"{code:.10g}" for code in codes_by_name.get(name, [])))
        table.add_row(cell(name), *texts)
    console.print()
    console.print(table)


class Envelopes:
    """The lowest and highest values of each column in bins of consecutive rows, for the figure of a cleaning.

    A bad reading is one that was replaced, and a suspect one is doubted but kept. Call the object with each block of
    repaired rows in turn. Whenever there would be too many bins, pairs of them are merged, so that its size does not
    grow with the log.
    """

    def __init__(self, n_columns: int) -> None:
        self.rows_per_bin = 1
        self.times = np.zeros(0, dtype=object)
        """(bins,): the time of each bin's first row, or that row's number if the log has no times."""
        self._maxima = np.zeros((0, 2 * _SERIES_COUNT, n_columns))
        """(bins, 8, columns): maxima of the readings, cleaned, replaced and doubted values, then of their negatives."""

    @property
    def highs(self) -> np.ndarray:
        """(bins, 4, columns): the highest reading, cleaned value, replaced reading and doubted but kept reading.

        A bin is a run of consecutive rows. NaN means that it has no such value.
        """
        return self._maxima[:, :_SERIES_COUNT]

    @property
    def lows(self) -> np.ndarray:
        """(bins, 4, columns): the lowest reading, cleaned value, replaced reading and doubted but kept reading.

        A bin is a run of consecutive rows. NaN means that it has no such value.
        """
        return -self._maxima[:, _SERIES_COUNT:]

    def __call__(self, first: int, rows: Repaired, times: Times | None) -> None:
        """Add the next `rows` to the bins. They start at row `first` of the log, and have the `times` (n,)."""
        count = len(rows.labels)
        while first + count > _MOST_BINS * self.rows_per_bin:
            self._merge_pairs()
        bin_starts = np.arange(-first % self.rows_per_bin, count, self.rows_per_bin)
        bin_times = first + bin_starts if times is None else times[bin_starts]
        self.times = np.append(self.times, bin_times)

        readings = np.where(np.isfinite(rows.readings), rows.readings, np.nan)
        cleaned = np.where(rows.changed, rows.estimates, readings)
        bad = np.where(rows.changed, readings, np.nan)
        suspect = np.where(rows.suspect, readings, np.nan)
        series = np.stack([readings, cleaned, bad, suspect], axis=1)
        with_negatives = np.concatenate([series, -series], axis=1)
        new_maxima = np.fmax.reduceat(with_negatives, np.union1d([0], bin_starts))

        starts_inside_last_bin = first % self.rows_per_bin != 0
        if starts_inside_last_bin:
            self._maxima[-1] = np.fmax(self._maxima[-1], new_maxima[0])
            new_maxima = new_maxima[1:]
        self._maxima = np.concatenate([self._maxima, new_maxima])

    def _merge_pairs(self) -> None:
        """Merge each pair of neighbouring bins into one, which doubles the number of rows in a bin."""
        if len(self._maxima):
            self._maxima = np.fmax.reduceat(self._maxima, np.arange(0, len(self._maxima), 2))
        self.times = self.times[::2]
        self.rows_per_bin *= 2
