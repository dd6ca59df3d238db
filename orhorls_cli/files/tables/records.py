"""One line of a text table at a time: what is passed over, what is tolerated, and what is an error and why."""

import math
import re

from ...errors import InputError
from ...findings import Finding
from ..source import Remarks, Selection
from .cells import SPACES, split
from .original import Original
from .text_layout import TextLayout, is_comment
from .values import BadCellError, CellReader, DoubtfulCellError

SUMMARY = re.compile(r"\W*((?:grand |sub)?totals?|sum|mean|average|avg|median|min|max|std|count)\b", re.IGNORECASE)
_DECIMALS = re.compile(r"[-+]?[0-9]*[.,]([0-9]+)")
_ALIKE = 20
"""So many cells with the same number of decimals show that a shorter one was cut."""


class BadLineError(Exception):
    """Its text follows the line's number in a message."""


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
        self._name, self._layout, self._reader, self._remarks = name, layout, reader, remarks
        self._skipping, self._sample, self._ragged = selection.bad_lines == "skip", sample, False
        self._original = original
        first = sample[0][0] if sample and sample[0] else ""
        self.has_summaries = any(map(str.isdigit, first)) and not SUMMARY.match(first)
        """Whether a line that starts with a word such as Total stands out from the others."""
        self.columns: list[int] = []
        self.time: int | None = None

    @property
    def least(self) -> int:
        """The cells that a line needs to reach every chosen column."""
        return max([*self.columns, self.time or 0]) + 1

    def read(self, line: str, at: int, unfinished: bool) -> tuple[list[float], str] | None:
        """The chosen values and the time of the record that starts in line `at`. None if it is no sample."""
        layout = self._layout
        if is_comment(line):
            return None
        cells = split(line.lstrip("\ufeff").replace("\0", "\ufffd"), layout.delimiter)
        if not any(cells) or cells in layout.preamble:
            return None
        time = "" if self.time is None else "".join(cells[self.time : self.time + 1])
        if self.has_summaries and (label := SUMMARY.match(line)):
            return self.refuse(at, f": '{label[1]}' marks a summary, not a sample. Remove the line")
        if unfinished and ("\0" in line or self._is_cut(cells)):
            self.leave_out(at)
            return None
        try:
            if "\0" in line:
                raise BadLineError(": holds a zero byte, as a log that was cut short does. Remove the line")
            self._check_length(cells, at)
            self._reader.learn_mark(cells[column] for column in self.columns)
            return [self._value(cells[column], at, column) for column in self.columns], time
        except BadLineError as error:
            return self.refuse(at, str(error), time)

    def leave_out(self, at: int) -> None:
        message = f"{self._name}, line {at}: the last line is unfinished, and was left out."
        self._remarks.warn(Finding("unfinished_line", message))

    def refuse(self, at: int, problem: str, time: str = "") -> tuple[list[float], str]:
        """A row of gaps, if the user asked for that."""
        if not self._skipping:
            raise InputError(f"{self._name}, line {at}{problem}, or give --bad-lines skip.")
        if not self._remarks.bad_lines:
            cause = problem.rpartition(". ")[0] or problem
            message = f"{self._name}, line {at}{cause}. It and any other bad lines are read as gaps."
            self._remarks.warn(Finding("bad_lines", message))
        self._remarks.bad_lines += 1
        if self._original is not None:
            self._original.untouchable.add(at)
        return [math.nan] * len(self.columns), time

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
        if not self._ragged and (numeric or len(cells) < layout.filled):
            self._ragged, spaced = (
                True,
                " Between spaces, an empty cell shifts the others." * (layout.delimiter == SPACES),
            )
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
