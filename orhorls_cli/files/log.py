"""This module defines the `Log` that every reader returns: some columns of a table, read in batches of rows."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, Integers
from ..findings import Finding
from ..survey.time_columns import TimeColumns, joined_times
from ..survey.times import Times

DATES = "dates or times"
"""The words with which messages describe a column that holds dates or clock times instead of numbers."""
TEXT = "text"
"""The word with which messages describe a column that holds text instead of numbers."""
EMPTY = "empty"
"""The word with which messages describe a column that holds nothing but missing values."""
FIRST_ROWS = 200
"""A reader looks at this many rows at the start of a table to decide what each column holds."""


@dataclass(frozen=True)
class Batch:
    """Some rows of a log, in the order of the file."""

    values: Array
    """The numbers of the chosen columns, of shape (rows, chosen columns). Missing ones are NaN or infinite."""
    lines: Integers
    """The line of the file on which each row starts, from 1, of shape (rows,).

    In a format that has no lines, such as Parquet or HDF5, this is the row's number from 1.
    """
    labels: Mapping[int, Times] = field(default_factory=dict)
    """The cells of the columns that are not read as measurements, such as the times, by column index from 0."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Integers) -> "Batch":
        """Return a batch of the `rows` that a slice or an array of indices selects from this batch."""
        labels = {column: cells[rows] for column, cells in self.labels.items()}
        return Batch(self.values[rows], self.lines[rows], labels)

    @classmethod
    def joined(cls, parts: list["Batch"]) -> "Batch":
        """Return one batch with the rows of all `parts` in turn. They must be one or more, with the same columns."""
        labels = {}
        for column in parts[0].labels:
            labels[column] = np.concatenate([part.labels[column] for part in parts])
        values = np.concatenate([part.values for part in parts])
        lines = np.concatenate([part.lines for part in parts])
        return cls(values, lines, labels)


@dataclass
class Remarks:
    """The notes and warnings of a file's reader, which keeps adding to them until the file has been read."""

    notes: list[str] = field(default_factory=list)
    """Sentences that tell the user how the file was read, and that need no action."""
    findings: list[Finding] = field(default_factory=list)
    """The warnings about the file, in the order in which they arose."""
    bad_lines: int = 0
    """The number of lines that `--bad-lines skip` could not parse, and has read as rows of missing values."""

    def warn(self, finding: Finding) -> None:
        """Add `finding` to the warnings, unless an equal one is already there."""
        if finding not in self.findings:
            self.findings.append(finding)


@dataclass
class Log:
    """A table of any format that is open for reading, with its columns chosen. Columns are counted from 0."""

    name: str
    """The name by which messages call the file."""
    names: list[str]
    """The name of every column of the table, whether it is chosen or not."""
    chosen: list[int]
    """The indices of the columns that `Batch.values` holds, in the order in which it holds them."""
    batches: Callable[[], Iterator[Batch]]
    """Yields the rows in batches of whatever lengths suit the file. This function can be called only once."""
    remarks: Remarks
    """The reader's notes and warnings, which grow while the batches are read."""
    time: TimeColumns | None = None
    """The columns that give each row's time, or None if the log is read without times."""
    rows: int | None = None
    """The number of rows, or None if that is not known before the file has been read."""
    estimate_rows: Callable[[], int | None] = lambda: None
    """Returns an estimate of the total number of rows, or None if there is none, as for a pipe."""
    live: bool = False
    """Whether the log is a pipe, whose rows may arrive slowly and cannot be read twice."""
    passed_over: dict[int, str] = field(default_factory=dict)
    """The reason why a column is not chosen, such as "text", by column index."""
    undecided: dict[int, str] = field(default_factory=dict)
    """The chosen columns whose first rows hold no numbers, with what they hold instead, such as "empty".

    In these columns, a cell that is not a number is read as NaN and is no error.
    """

    @property
    def time_name(self) -> str | None:
        """The names of the time columns that the results repeat, joined by spaces. None if there are no times."""
        if self.time is None:
            return None
        return " ".join(self.names[column] for column in self.time.shown)

    def times(self, batch: Batch) -> Times | None:
        """Return each row's time, joined from all time columns, such as a date and a clock. None if there are none."""
        if self.time is None:
            return None
        return joined_times([batch.labels[column] for column in self.time.read])

    def shown_times(self, batch: Batch) -> Times | None:
        """Return each row's time as the file spells it, for the results. None if the log has no times.

        If `--time` names a clock column and a date column was found to complete it, or vice versa, only the named
        column is included.
        """
        if self.time is None:
            return None
        return joined_times([batch.labels[column] for column in self.time.shown])

    def pass_over(self, reasons: Mapping[int, str]) -> None:
        """Drop some of the chosen columns from the batches, in place. `reasons` maps each column's index to why."""
        if not reasons:
            return
        kept_positions = [position for position, column in enumerate(self.chosen) if column not in reasons]
        full_batches = self.batches

        def narrowed_batches() -> Iterator[Batch]:
            return (Batch(batch.values[:, kept_positions], batch.lines, batch.labels) for batch in full_batches())

        self.batches = narrowed_batches
        self.chosen = [self.chosen[position] for position in kept_positions]
        self.passed_over |= reasons


def with_head(batches: Iterator[Batch], rows: int) -> tuple[Batch | None, Iterator[Batch]]:
    """Look at the start of `batches` without losing it.

    Returns a batch of at most the first `rows` rows, or None if there are no rows, and an iterator over all of the
    batches from the first. Use that iterator in place of `batches` from then on.
    """
    taken: list[Batch] = []
    n_taken_rows = 0
    while n_taken_rows < rows:
        batch = next(batches, None)
        if batch is None:
            break
        taken.append(batch)
        n_taken_rows += len(batch)
    head = None
    if n_taken_rows:
        shortened = [batch[:rows] for batch in taken]
        head = Batch.joined(shortened)[:rows]
    return head, itertools.chain(taken, batches)
