"""This module reads a text table one record at a time, and holds the rules for every line that is not ordinary.

A record is one line, or several lines that a quoted cell spans.

- Empty lines are skipped. So are comments and repeats of the header, as in joined files, which are counted in a note.
- A line that lacks cells or has extra ones at its end, beyond the chosen columns, is read. The first such line gets a
  warning if it has fewer cells than the table's rows usually fill, or an extra cell that looks like a number.
- The last line is left out, with a warning, if it has no line ending and is too short or ends in a cut number.
- A line is bad if a chosen cell is not a number, if it is too short to reach a chosen column, if it is two lines run
  together, if it holds a zero byte, or if it is a row of totals. A bad line is an error that gives its number.
  With `--bad-lines skip`, it is read as a row of gaps and counted instead.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError, counted
from ...findings import Finding
from ..log import Remarks
from ..source import Selection
from .cells import MAX_SHOWN_CHARACTERS, SPACES, split_cells
from .original import OriginalText
from .text_layout import TextLayout
from .values import AmbiguousCellError, BadCellError, CellReader

SUMMARY_LINE = re.compile(r"\W*((?:grand |sub)?totals?|sum|mean|average|avg|median|min|max|std|count)\b", re.IGNORECASE)
"""Matches the start of a line that sums up a table, such as "Total" or "Mean". The group is that word."""
_DECIMAL_NUMBER = re.compile(r"[-+]?[0-9]*[.,]([0-9]+)")
"""Matches a number with a decimal mark and no exponent. The group is the digits after the mark."""
_MIN_EQUAL_DECIMALS = 20
"""If at least this many cells of a column all have equally many decimals, a last cell with fewer was cut short."""


class BadLineError(Exception):
    """A line of text cannot be read. The exception's text follows the line's number in the message to the user."""


class ParsedRecord(NamedTuple):
    """The chosen cells of one row of a text table."""

    values: list[float]
    """The number in each chosen column, with NaN for a missing value."""
    labels: list[str]
    """The cell of each column that is read as text, such as the column of times."""


class RecordReader:
    """Reads the records of one text table singly, and reports those that it skips or cannot read.

    A record is one line, or several lines that a quoted cell spans.
    """

    def __init__(
        self,
        name: str,
        layout: TextLayout,
        reader: CellReader,
        selection: Selection,
        remarks: Remarks,
        sample: list[list[str]],
        original: OriginalText | None,
    ) -> None:
        """Prepare to read the file `name`. Call `choose` before `read`.

        `sample` holds the cells of the first rows of data. Notes and warnings are added to `remarks`. `original` holds
        the file's bytes if they are kept for a copy, and is told which lines cannot be read.
        """
        self._name = name
        self._layout = layout
        self._reader = reader
        self._remarks = remarks
        self._skips_bad_lines = selection.bad_lines == "skip"
        self._sample = sample
        self._original = original
        self._has_warned_of_ragged = False
        self._n_comments = 0
        self._n_repeated_headers = 0
        self._n_commented_rows = 0
        self._first_commented_row: int | None = None

        first_cell = sample[0][0] if sample and sample[0] else ""
        starts_with_digits = any(map(str.isdigit, first_cell)) and not SUMMARY_LINE.match(first_cell)
        has_text_tags = layout.shape is not None and layout.shape.tags is not None
        self.detects_summaries = starts_with_digits and not has_text_tags and layout.line_format is None
        """Whether a line that starts with a word such as Total is refused. False if data rows may start with text."""
        self.columns: list[int] = []
        """The indices of the columns that are read as numbers."""
        self.labels: list[int] = []
        """The indices of the columns that are read as text."""
        self.min_cells = 1
        """The number of cells that a line needs to reach every column in which it must have a number."""

    def choose(self, columns: list[int], labels: Sequence[int]) -> None:
        """Choose the `columns` to read as numbers and the `labels` to read as text, by their indices from 0."""
        self.columns = columns
        self.labels = list(labels)
        self.min_cells = max(set(columns) - self._reader.lenient, default=0) + 1

    def read(self, record: str, line: int, is_unfinished: bool) -> ParsedRecord | None:
        """Return the chosen cells of the text `record`, which starts on the file's `line`, counted from 1.

        Returns None if the record is not a row of data: it is empty, a comment, a repeated header or a last line that
        was cut short. `is_unfinished` says that it is the file's last line and has no line ending. A line that cannot
        be read raises an `InputError`, or with `--bad-lines skip` gives a row of NaN.
        """
        layout = self._layout
        if layout.is_comment(record):
            self._count_comment(record, line)
            return None
        cells = split_cells(record.lstrip("\ufeff").replace("\0", "\ufffd"), layout.delimiter)
        if not any(cells):
            return None
        if cells in layout.preamble:
            self._n_repeated_headers += 1
            return None
        n_lacking = len(layout.names) - len(cells)
        padded = cells + [""] * n_lacking
        labels = [padded[column] for column in self.labels]
        summary = SUMMARY_LINE.match(record) if self.detects_summaries else None
        if summary is not None:
            return self.handle_bad_line(line, f": '{summary[1]}' marks a summary, not a sample. Remove the line")
        if is_unfinished and ("\0" in record or self._is_cut_short(cells)):
            self.warn_of_unfinished(line)
            return None
        try:
            if "\0" in record:
                raise BadLineError(": holds a zero byte, as a log that was cut short does. Remove the line")
            self._check_length(cells, line)
            self._reader.learn_mark(padded[column] for column in self.columns)
            values = [self._value(padded[column], line, column) for column in self.columns]
        except BadLineError as error:
            return self.handle_bad_line(line, str(error), labels)
        return ParsedRecord(values, labels)

    def _count_comment(self, comment: str, line: int) -> None:
        """Count the `comment` on the file's `line`, either as a row of data that was commented out or as a remark."""
        shape = self._layout.shape
        if shape is not None and shape.is_commented_row(comment):
            self._n_commented_rows += 1
            if self._first_commented_row is None:
                self._first_commented_row = line
        else:
            self._n_comments += 1

    def report_skipped_lines(self) -> None:
        """Warn of rows that were commented out, and note comments and repeated headers. Call this at the end."""
        if self._n_commented_rows:
            message = (
                f"{self._name}: left out {counted(self._n_commented_rows, 'row')} with a comment mark in front, "
                f"from line {self._first_commented_row}. To read them, remove the mark."
            )
            self._remarks.warn(Finding("commented_rows", message))
        if self._n_comments:
            comments = counted(self._n_comments, "comment")
            self._remarks.notes.append(f"{self._name}: passed over {comments} among the data.")
        if self._n_repeated_headers:
            repeats = counted(self._n_repeated_headers, "line")
            self._remarks.notes.append(f"{self._name}: passed over {repeats} repeating the header.")

    def warn_of_unfinished(self, line: int) -> None:
        """Warn that the file's last `line`, counted from 1, was cut short and is left out."""
        message = f"{self._name}, line {line}: the last line is unfinished, and was left out."
        self._remarks.warn(Finding("unfinished_line", message))

    def handle_bad_line(self, line: int, problem: str, labels: list[str] | None = None) -> ParsedRecord:
        """Raise an `InputError` about the bad `line`, or with `--bad-lines skip` count it and return a row of NaN.

        `problem` is the text that follows the line's number in the message: what is wrong, and then a sentence of
        advice without its full stop. The returned row has the given `labels`, or empty ones.
        """
        if not self._skips_bad_lines:
            raise InputError(f"{self._name}, line {line}{problem}, or give --bad-lines skip.")
        is_first_bad_line = not self._remarks.bad_lines
        if is_first_bad_line:
            without_advice = problem.rpartition(". ")[0] or problem
            message = f"{self._name}, line {line}{without_advice}. It and any other bad lines are read as gaps."
            self._remarks.warn(Finding("bad_lines", message))
        self._remarks.bad_lines += 1
        if self._original is not None:
            self._original.bad_lines.add(line)
        gaps = [math.nan for _ in self.columns]
        return ParsedRecord(gaps, labels or ["" for _ in self.labels])

    def _is_cut_short(self, cells: list[str]) -> bool:
        """Return whether the `cells` of a last line with no line ending show that its writer was interrupted.

        They do if there are too few of them, or if the last is in a chosen column and is only the start of a value.
        """
        if len(cells) < max(self._layout.filled_width, self.min_cells):
            return True
        column = len(cells) - 1
        if column not in self.columns:
            return False
        last_cell = cells[column]
        starts_like_number_or_nan = re.match("[-+.,0-9]|[nN]/?$", last_cell) is not None
        if starts_like_number_or_nan:
            try:
                self._reader.value(last_cell, column)
            except BadCellError:
                return True
        return self._lacks_decimals(last_cell, column)

    def _lacks_decimals(self, cell: str, column: int) -> bool:
        """Return whether `cell` has fewer decimals than the first cells of its `column`, which all have equally many.

        With fewer than `_MIN_EQUAL_DECIMALS` cells to compare, the answer is False.
        """
        # The sample's last row is not compared, because in a short file it is the very line in question.
        earlier_cells = [row[column] for row in self._sample[:-1] if column < len(row) and row[column]]
        decimal_counts = set(map(_count_decimals, earlier_cells))
        has_fixed_decimals = len(earlier_cells) >= _MIN_EQUAL_DECIMALS and len(decimal_counts) == 1
        ends_like_number = cell.endswith(tuple("0123456789.,"))
        return has_fixed_decimals and ends_like_number and _count_decimals(cell) < max(decimal_counts)

    def _check_length(self, cells: list[str], line: int) -> None:
        """Raise `BadLineError` if the `cells` of the file's `line` are too few, or are two lines that ran together.

        Warn, once for the file, of a line that can be read but is shorter than usual or has extra numbers at its end.
        """
        layout = self._layout
        extra_cells = [cell for cell in cells[len(layout.names) :] if cell]
        # Two lines that have run together share one cell, which may well be in a chosen column.
        is_two_lines = (
            len(cells) >= 2 * layout.filled_width - 1
            and len(extra_cells) > 1
            and all(any(map(str.isdigit, cell)) for cell in extra_cells)
        )
        if len(cells) < self.min_cells or is_two_lines:
            raise BadLineError(
                f": has {len(cells)} cells where the table has {layout.used_width} columns. A missing value "
                "still needs its cell. Mend the line"
            )
        has_extra_numbers = any(re.fullmatch(r"[-+0-9.,eE]+", cell) for cell in extra_cells)
        if not self._has_warned_of_ragged and (has_extra_numbers or len(cells) < layout.filled_width):
            self._has_warned_of_ragged = True
            hint = " Between spaces, an empty cell shifts the others." if layout.delimiter == SPACES else ""
            message = (
                f"{self._name}, line {line}: has {len(cells)} cells where the table has {layout.used_width} columns. "
                f"It and any others like it are read from the left.{hint}"
            )
            self._remarks.warn(Finding("ragged_lines", message))

    def _value(self, cell: str, line: int, column: int) -> float:
        """Return the number in `cell`, which is on the file's `line`, from 1, and in its `column`, from 0.

        A cell that is not a number raises `BadLineError`. One whose value is in doubt, as in 1,234 or with another unit
        than its column's, raises an `InputError`, which `--bad-lines skip` does not suppress.
        """
        try:
            return self._reader.value(cell, column)
        except BadCellError as error:
            name = self._layout.names[column]
            shown_name = f" ({name[:MAX_SHOWN_CHARACTERS]})" if name else ""
            problem = f", column {column + 1}{shown_name}: '{cell[:MAX_SHOWN_CHARACTERS]}' {error}"
            if isinstance(error, AmbiguousCellError):
                raise InputError(f"{self._name}, line {line}{problem}.") from None
            raise BadLineError(problem) from None


def _count_decimals(cell: str) -> int:
    """Return the number of digits after the decimal mark of `cell`, or 0 unless it is a number like -1.25 or 1,25."""
    match = _DECIMAL_NUMBER.fullmatch(cell)
    return len(match[1]) if match else 0
