"""The log that every reader gives and every job reads: some columns of a table, in batches of rows."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, Integers
from ..findings import Finding
from ..survey.time_columns import TimeColumns, joined_times
from ..survey.times import Times

DATES, TEXT, EMPTY = "dates or times", "text", "empty"
"""What a column holds, if not numbers."""
FIRST_ROWS = 200
"""A reader goes by so many rows to say what its columns hold."""


@dataclass(frozen=True)
class Batch:
    values: Array
    """(rows, chosen columns), with NaN or infinity for a gap."""
    lines: Integers
    """Where each row starts in the file, from 1."""
    labels: Mapping[int, Times] = field(default_factory=dict)
    """By column: the cells of the times, and of any other columns that are not read as measurements."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Integers) -> "Batch":
        labels = {column: cells[rows] for column, cells in self.labels.items()}
        return Batch(self.values[rows], self.lines[rows], labels)

    @classmethod
    def joined(cls, parts: list["Batch"]) -> "Batch":
        labels = {column: np.concatenate([part.labels[column] for part in parts]) for column in parts[0].labels}
        values = np.concatenate([part.values for part in parts])
        return cls(values, np.concatenate([part.lines for part in parts]), labels)


@dataclass
class Remarks:
    """What a reader has to say. It adds to this as it goes."""

    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    bad_lines: int = 0

    def warn(self, finding: Finding) -> None:
        if finding not in self.findings:
            self.findings.append(finding)


@dataclass
class Log:
    name: str
    names: list[str]
    """Of every column."""
    chosen: list[int]
    """The columns whose values the batches hold."""
    batches: Callable[[], Iterator[Batch]]
    """Of whatever lengths suit the file. It can be called once."""
    remarks: Remarks
    time: TimeColumns | None = None
    rows: int | None = None
    estimate_rows: Callable[[], int | None] = lambda: None
    live: bool = False
    """True for a pipe."""
    passed_over: dict[int, str] = field(default_factory=dict)
    """The columns that are not chosen, and why."""
    undecided: dict[int, str] = field(default_factory=dict)
    """Chosen columns whose first rows are no numbers, and what they are. A cell that is no number is a gap there."""

    @property
    def time_name(self) -> str | None:
        return None if self.time is None else " ".join(self.names[column] for column in self.time.shown)

    def times(self, batch: Batch) -> Times | None:
        """For a `Timeline` to read."""
        return None if self.time is None else joined_times([batch.labels[column] for column in self.time.read])

    def shown_times(self, batch: Batch) -> Times | None:
        """As they were typed, for the results."""
        return None if self.time is None else joined_times([batch.labels[column] for column in self.time.shown])

    def pass_over(self, reasons: Mapping[int, str]) -> None:
        """Leave these of the chosen columns out of the batches."""
        if not reasons:
            return
        slots = [slot for slot, column in enumerate(self.chosen) if column not in reasons]
        read = self.batches
        self.batches = lambda: (Batch(batch.values[:, slots], batch.lines, batch.labels) for batch in read())
        self.chosen = [self.chosen[slot] for slot in slots]
        self.passed_over |= reasons


def with_head(batches: Iterator[Batch], rows: int) -> tuple[Batch | None, Iterator[Batch]]:
    """The first so many rows, or None if there are none, and then all of the batches again."""
    held: list[Batch] = []
    count = 0
    while count < rows:
        batch = next(batches, None)
        if batch is None:
            break
        held.append(batch)
        count += len(batch)
    head = Batch.joined([batch[:rows] for batch in held])[:rows] if count else None
    return head, itertools.chain(held, batches)
