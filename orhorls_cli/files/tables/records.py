"""One line of a text table at a time: what is passed over, what is tolerated, and what is an error and why."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError, counted
from ...findings import Finding
from ..log import Remarks
from ..source import Selection
from .cells import SPACES, split
from .original import Original
from .text_layout import TextLayout
from .values import BadCellError, CellReader, DoubtfulCellError

SUMMARY = re.compile(r"\W*((?:grand |sub)?totals?|sum|mean|average|avg|median|min|max|std|count)\b", re.IGNORECASE)
_DECIMALS = re.compile(r"[-+]?[0-9]*[.,]([0-9]+)")
_ALIKE = 20
"""So many cells with the same number of decimals show that a shorter one was cut."""


class BadLineError(Exception):
    """Its text follows the line's number in a message."""


class Row(NamedTuple):
    values: list[float]
    labels: list[str]


class RecordReader:
    def __init__(
        self,
        name: str,
        layout: TextLayout,
        reader: CellReader,
        selection: Selection,
        remarks: Remarks,
        sample: list[list[str]],
        original: Original | None,
    ) -> None:
        """`sample` holds the cells of the first lines of data."""
        self._name = name
        self._layout = layout
        self._reader = reader
        self._remarks = remarks
        self._skips_bad_lines = selection.bad_lines == "skip"
        self._sample = sample
        self._original = original
        self._has_warned_of_ragged = False
        self._passed_over: Counter[str] = Counter()
        self._first_commented_row: int | None = None
        first = sample[0][0] if sample and sample[0] else ""
        is_tagged = layout.spelling is not None or (layout.shape is not None and layout.shape.tags is not None)
        self.has_summaries = any(map(str.isdigit, first)) and not SUMMARY.match(first) and not is_tagged
        """Whether a line that starts with a word such as Total stands out from the others."""
        self.columns: list[int] = []
        self.labels: list[int] = []
        self.least = 1
        """The cells that a line needs to reach every chosen column."""

    def choose(self, columns: list[int], labels: Sequence[int]) -> None:
        self.columns = columns
        self.labels = list(labels)
        self.least = max(set(columns) - self._reader.lenient, default=0) + 1

    def read(self, line: str, at: int, unfinished: bool) -> Row | None:
        """The record that starts in line `at`. None if it is no sample."""
        layout = self._layout
        if layout.is_comment(line):
            self._count_comment(line, at)
            return None
        cells = split(line.lstrip("\ufeff").replace("\0", "\ufffd"), layout.delimiter)
        if not any(cells):
            return None
        if cells in layout.preamble:
            self._passed_over["header"] += 1
            return None
        padded = cells + [""] * (len(layout.names) - len(cells))
        labels = [padded[column] for column in self.labels]
        summary = SUMMARY.match(line) if self.has_summaries else None
        if summary is not None:
            return self.refuse(at, f": '{summary[1]}' marks a summary, not a sample. Remove the line")
        if unfinished and ("\0" in line or self._is_cut(cells)):
            self.leave_out(at)
            return None
        try:
            if "\0" in line:
                raise BadLineError(": holds a zero byte, as a log that was cut short does. Remove the line")
            self._check_length(cells, at)
            self._reader.learn_mark(padded[column] for column in self.columns)
            return Row([self._value(padded[column], at, column) for column in self.columns], labels)
        except BadLineError as error:
            return self.refuse(at, str(error), labels)

    def _count_comment(self, line: str, at: int) -> None:
        shape = self._layout.shape
        if shape is not None and shape.is_commented_row(line):
            self._passed_over["row"] += 1
            self._first_commented_row = self._first_commented_row or at
        else:
            self._passed_over["comment"] += 1

    def finish(self) -> None:
        """Say which lines among the data were not read."""
        rows = self._passed_over.pop("row", 0)
        if rows:
            message = (
                f"{self._name}: left out {counted(rows, 'row')} with a comment mark in front, from line "
                f"{self._first_commented_row}. To read them, remove the mark."
            )
            self._remarks.warn(Finding("commented_rows", message))
        comments = self._passed_over["comment"]
        repeats = self._passed_over["header"]
        if comments:
            self._remarks.notes.append(f"{self._name}: passed over {counted(comments, 'comment')} among the data.")
        if repeats:
            self._remarks.notes.append(f"{self._name}: passed over {counted(repeats, 'line')} repeating the header.")

    def leave_out(self, at: int) -> None:
        message = f"{self._name}, line {at}: the last line is unfinished, and was left out."
        self._remarks.warn(Finding("unfinished_line", message))

    def refuse(self, at: int, problem: str, labels: list[str] | None = None) -> Row:
        """A row of gaps, if the user asked for that."""
        if not self._skips_bad_lines:
            raise InputError(f"{self._name}, line {at}{problem}, or give --bad-lines skip.")
        if not self._remarks.bad_lines:
            cause = problem.rpartition(". ")[0] or problem
            message = f"{self._name}, line {at}{cause}. It and any other bad lines are read as gaps."
            self._remarks.warn(Finding("bad_lines", message))
        self._remarks.bad_lines += 1
        if self._original is not None:
            self._original.untouchable.add(at)
        return Row([math.nan] * len(self.columns), labels or [""] * len(self.labels))

    def _is_cut(self, cells: list[str]) -> bool:
        """Whether a line with no ending has too few cells, or a last one that is only the start of a number."""
        last = len(cells) - 1
        if len(cells) < max(self._layout.filled, self.least):
            return True
        if last in self.columns and re.match("[-+.,0-9]|[nN]/?$", cells[last]):
            try:
                self._reader.value(cells[last], last)
            except BadCellError:
                return True
        above = [_DECIMALS.fullmatch(row[last]) for row in self._sample[:-1] if last < len(row) and row[last]]
        lengths = {len(match[1]) if match else 0 for match in above}
        own = _DECIMALS.fullmatch(cells[last])
        alike = last in self.columns and len(above) >= _ALIKE and len(lengths) == 1
        return alike and cells[last][-1:] in tuple("0123456789.,") and (len(own[1]) if own else 0) < max(lengths)

    def _check_length(self, cells: list[str], at: int) -> None:
        layout = self._layout
        extra = [cell for cell in cells[len(layout.names) :] if cell]
        # Two lines that have run together share a cell, which a chosen column may well be.
        joined = (
            len(cells) >= 2 * layout.filled - 1
            and len(extra) > 1
            and all(any(map(str.isdigit, cell)) for cell in extra)
        )
        if len(cells) < self.least or joined:
            raise BadLineError(
                f": has {len(cells)} cells where the table has {layout.needed} columns. A missing value "
                "still needs its cell. Mend the line"
            )
        numeric = any(re.fullmatch(r"[-+0-9.,eE]+", cell) for cell in extra)
        if not self._has_warned_of_ragged and (numeric or len(cells) < layout.filled):
            self._has_warned_of_ragged = True
            spaced = " Between spaces, an empty cell shifts the others." if layout.delimiter == SPACES else ""
            message = (
                f"{self._name}, line {at}: has {len(cells)} cells where the table has {layout.needed} columns. "
                f"It and any others like it are read from the left.{spaced}"
            )
            self._remarks.warn(Finding("ragged_lines", message))

    def _value(self, cell: str, line: int, column: int) -> float:
        try:
            return self._reader.value(cell, column)
        except BadCellError as error:
            name = self._layout.names[column]
            problem = f", column {column + 1}{f' ({name[:40]})' * bool(name)}: '{cell[:40]}' {error}"
            if isinstance(error, DoubtfulCellError):
                raise InputError(f"{self._name}, line {line}{problem}.") from None
            raise BadLineError(problem) from None
