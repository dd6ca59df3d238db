"""This module decides which lines of a text table are comments.

A comment starts with #, % or //. CSV has no standard for comments, so a row of data may start in the same way, as one
whose first cell is the tag "#2" or the spreadsheet error "#N/A" does.
"""

from dataclasses import dataclass

from .cells import SHEET_ERROR, is_number, split_cells, split_unit

COMMENT_MARKS = ("#", "%", "//")
"""The marks with which a comment line starts."""


def has_comment_mark(line: str) -> bool:
    """Return whether `line` starts with #, % or // after any indent, but not with a spreadsheet error such as #N/A."""
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and not SHEET_ERROR.match(text.upper())


def without_mark(text: str) -> str:
    """Return `text` without the comment marks, spaces and tabs at its start."""
    return text.lstrip("#%/ \t")


@dataclass(frozen=True)
class RowShape:
    """Describes what the data rows of a text table look like, so that a row can be told from a comment."""

    delimiter: str
    """The character between the cells of a row."""
    widths: range
    """The numbers of cells that a row may have."""
    numeric: list[int]
    """The indices of the columns that hold numbers."""
    tags: frozenset[str] | None
    """A sample of the cells in the first column, if that column holds text other than times. Otherwise None."""

    def fits(self, line: str) -> bool:
        """Return whether `line` has a row's number of cells, with numbers in at least half of the numeric columns."""
        cells = split_cells(line, self.delimiter)
        if len(cells) not in self.widths:
            return False
        n_numbers = sum(is_number(split_unit(cells[column])[0]) for column in self.numeric if column < len(cells))
        return n_numbers > 0 and 2 * n_numbers >= len(self.numeric)

    def is_comment(self, line: str) -> bool:
        """Return whether `line` is a comment.

        If the first column holds text, a line that starts with #, % or // but otherwise looks like a row is data, whose
        first cell is a text such as "#2". It is a comment after all if the mark stands before the first cell of other
        rows, as in "#pump" among rows that start with "pump".
        """
        if not has_comment_mark(line):
            return False
        if self.tags is None or not self.fits(line):
            return True
        first_cell = split_cells(line, self.delimiter)[0]
        return first_cell not in self.tags and without_mark(first_cell) in self.tags

    def is_commented_row(self, comment: str) -> bool:
        """Return whether the line `comment` would be a row of data without its comment mark."""
        return self.fits(without_mark(comment))
