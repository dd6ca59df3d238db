"""Which lines of a text table are comments. CSV has no standard for them, so a row may start like one."""

from dataclasses import dataclass

from .cells import SHEET_ERROR, is_number, split, split_unit

COMMENT_MARKS = ("#", "%", "//")


def has_comment_mark(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and not SHEET_ERROR.match(text.upper())


def without_mark(text: str) -> str:
    return text.lstrip("#%/ \t")


@dataclass(frozen=True)
class RowShape:
    """What the rows of a table look like."""

    delimiter: str
    widths: range
    numeric: list[int]
    """The columns that hold numbers."""
    tags: frozenset[str] | None
    """The first column's cells so far, where it holds text that is no time."""

    def fits(self, line: str) -> bool:
        """Whether the line has a row's cells, with numbers in most of the columns that have them."""
        cells = split(line, self.delimiter)
        if len(cells) not in self.widths:
            return False
        numbers = sum(is_number(split_unit(cells[column])[0]) for column in self.numeric if column < len(cells))
        return numbers > 0 and 2 * numbers >= len(self.numeric)

    def is_comment(self, line: str) -> bool:
        """A row whose first cell is text, such as "#2", is none. With the mark before a known tag, it is one."""
        if not has_comment_mark(line):
            return False
        if self.tags is None or not self.fits(line):
            return True
        first_cell = split(line, self.delimiter)[0]
        return first_cell not in self.tags and without_mark(first_cell) in self.tags

    def is_commented_row(self, comment: str) -> bool:
        return self.fits(without_mark(comment))
