"""This module splits the first lines of a text table into records, and describes what its rows of data look like.

The last of those lines are the likeliest to be data. Each earlier line is compared with them, to tell whether it is a
title, a header, an instrument's setting or a sample.
"""

import functools
import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...survey.time_columns import looks_like_times
from ..source import Selection
from .cells import (
    BOOLEAN_WORDS,
    GapMarkers,
    ends_in_quotes,
    is_complex,
    is_number,
    split_cells,
    split_unit,
    usual_unit,
)
from .comments import has_comment_mark

_TYPICAL_ROWS = 15
"""A table's width and numeric columns are inferred from at most this many lines, the last of those read so far."""
_SEARCHED_RECORDS = 200
"""Examples of a table's rows of data are sought among this many lines, the last of those read so far."""
_SEARCHED_CELLS = 50
"""Only this many cells at the start of a line are examined to see if it holds a number, to save time."""


class SplitRecord(NamedTuple):
    """A line of text, or several lines that a quoted cell spans, split into cells."""

    line: int
    """The index, from 0, of the record's first line among the lines that were split."""
    cells: list[str]
    """The record's cells, without their quotes and without the spaces around them."""


def is_numeric(cell: str) -> bool:
    """Return whether `cell` is a real or a complex number, without a unit."""
    return is_number(cell) or is_complex(cell)


def filled_width(cells: list[str]) -> int:
    """Return the number of `cells` up to and including the last one that is not empty."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def split_records(
    lines: list[str], delimiter: str, is_comment: Callable[[str], bool] = has_comment_mark
) -> list[SplitRecord]:
    """Return `lines` split into cells, leaving out comments and lines whose cells are all empty.

    A quoted cell that is open at the end of a line takes in the following lines, joined by spaces.
    """
    records = []
    next_index = 0
    while next_index < len(lines):
        start = next_index
        text = lines[start]
        next_index += 1
        if is_comment(text):
            continue
        while next_index < len(lines) and ends_in_quotes(text, delimiter):
            text = f"{text} {lines[next_index]}"
            next_index += 1
        cells = split_cells(text, delimiter)
        if any(cells):
            records.append(SplitRecord(start, cells))
    return records


def with_plain_numbers(records: list[SplitRecord]) -> list[SplitRecord]:
    """Return `records` with units and words such as "on" turned into plain numbers, so that data look like data.

    A record is a line split into cells. The last records show which columns have a unit, and which mostly hold such
    words. There, "21.5 °C" becomes "21.5", and each word becomes "1". The result is meant only for finding the header
    and the first row of data, not for reading values.
    """
    last_rows = [cells for _, cells in records[-_TYPICAL_ROWS:]]
    last_rows = [cells for cells in last_rows if any(map(str.isdigit, "".join(cells[:_SEARCHED_CELLS])))]
    last_rows = [cells for cells in last_rows if len(cells) == len(last_rows[-1])]
    units = {}
    boolean_columns = set()
    for column, cells in enumerate(zip(*last_rows, strict=True)):
        unit = usual_unit(cells)
        if unit:
            units[column] = unit
        n_booleans = sum(cell.lower() in BOOLEAN_WORDS for cell in cells)
        if 2 * n_booleans > len(cells):
            boolean_columns.add(column)
    if not units and not boolean_columns:
        return records

    def simplified(record: SplitRecord) -> SplitRecord:
        cells = list(record.cells)
        for column, unit in units.items():
            if column < len(cells) and cells[column].endswith(unit):
                cells[column] = split_unit(cells[column])[0]
        if not any(map(is_numeric, cells[:_SEARCHED_CELLS])):
            # A record without numbers is left alone, because a header may have a column named On or No.
            return record
        for column in boolean_columns:
            if column < len(cells) and cells[column].lower() in BOOLEAN_WORDS:
                cells[column] = "1"
        return SplitRecord(record.line, cells)

    return list(map(simplified, records))


def _digit_pattern(cell: str) -> str:
    """Return `cell` with each run of digits replaced by one 0, so that all times of one format become equal."""
    return re.sub("[0-9]+", "0", cell)


class RowProfile:
    """Describes a text table's typical rows of data, to tell them from the titles and the header above them.

    If `numeric_columns` is empty, no data were found, and the methods must not be called.
    """

    def __init__(self, records: list[SplitRecord], selection: Selection) -> None:
        """Take the last few of the `records` (lines split into cells) that hold a number as typical rows of data.

        `selection` gives the user's markers of missing values.
        """
        self._gaps = GapMarkers(selection.missing)
        last_rows = [cells for _, cells in records[-_SEARCHED_RECORDS:]]
        last_rows = [cells for cells in last_rows if any(map(is_numeric, cells[:_SEARCHED_CELLS]))]
        last_rows = last_rows[-_TYPICAL_ROWS:]
        width_counts = Counter(map(len, reversed(last_rows)))
        self.width = width_counts.most_common(1)[0][0] if last_rows else 0
        """The commonest number of cells in a row of data. Of equally common ones, that of the later row wins."""
        self.rows = [cells for cells in last_rows if len(cells) == self.width]
        """The cells of the typical rows: those of the last few lines with numbers that have `width` cells."""
        self.filled_width = max(map(filled_width, self.rows), default=0)
        """The number of columns up to the last that any of the sampled `rows` fills."""
        self.numeric_columns = [column for column in range(self.width) if self._is_mostly_numeric(column)]
        """The indices of the columns in which the sampled `rows` have more numbers than text."""
        self.empty_columns = [column for column in range(self.width) if not any(row[column] for row in self.rows)]
        """The indices of the columns that all of the sampled `rows` leave empty."""

    def _is_mostly_numeric(self, column: int) -> bool:
        """Return whether the sampled `rows` have more numbers than text in `column`. A missing value is neither."""
        cells = [row[column] for row in self.rows]
        return sum(map(is_numeric, cells)) > sum(map(self.is_text, cells))

    def is_text(self, cell: str) -> bool:
        """Return whether `cell` is neither a number nor a marker of a missing value, such as "" or "NA"."""
        return cell not in self._gaps and not is_numeric(cell)

    def count_numbers_and_texts(self, cells: list[str]) -> tuple[int, int]:
        """Return how many of the numeric columns hold a number in one line's `cells`, and how many hold text."""
        in_numeric_columns = [cells[column] for column in self.numeric_columns if column < len(cells)]
        return sum(map(is_numeric, in_numeric_columns)), sum(map(self.is_text, in_numeric_columns))

    def is_clean_data(self, cells: list[str]) -> bool:
        """Return whether a line's `cells` reach all numeric columns, with numbers in half or more and text in none."""
        n_numbers, n_texts = self.count_numbers_and_texts(cells)
        reaches_all = len(cells) > self.numeric_columns[-1]
        return reaches_all and 2 * n_numbers >= len(self.numeric_columns) and not n_texts

    def is_setting(self, cells: list[str]) -> bool:
        """Return whether a line's `cells` look like an instrument's setting, such as "Samples,1000,1000".

        They do if the first is text, while the table's rows of data start with a number, a time or an empty cell.
        """
        starts_with_name = self.is_text(cells[0]) and not self.starts_with_time(cells)
        return starts_with_name and self.tags is None

    @functools.cached_property
    def tags(self) -> frozenset[str] | None:
        """The cells in the first column of the sampled `rows`, if that holds text other than times. Otherwise None."""
        first_cells = np.array([row[0] for row in self.rows], dtype=object)
        if 0 in self.numeric_columns or not any(map(self.is_text, first_cells)) or looks_like_times(first_cells):
            return None
        return frozenset(first_cells)

    def starts_with_time(self, cells: list[str]) -> bool:
        """Return whether a line's `cells` start with a date or time in the format of the last sampled row of data."""
        time_pattern = _digit_pattern(self.rows[-1][0])
        rows_start_with_time = 0 not in self.numeric_columns and time_pattern.count("0") > 1
        return rows_start_with_time and _digit_pattern(cells[0]) == time_pattern

    def is_heading(self, cells: list[str]) -> bool:
        """Return whether a line's `cells` are a title, names, units or a rule like "---", not data with a bad cell."""
        if self.starts_with_time(cells):
            return False
        n_numbers, n_texts = self.count_numbers_and_texts(cells)
        is_ruled_line = all(set(cell) <= set("-=_ ") for cell in cells)
        is_title = not n_numbers and self.is_text(cells[0])
        return is_ruled_line or n_texts > n_numbers or is_title

    @property
    def has_points(self) -> bool:
        """Whether a numeric column of the sampled `rows` has a ".", which suggests that commas are not decimals."""
        return any("." in row[column] for row in self.rows for column in self.numeric_columns)

    @property
    def has_row_names(self) -> bool:
        """Whether the first column is not numeric or counts up by one, like the row names that a header often omits."""
        if 0 not in self.numeric_columns:
            return True
        first_cells = [row[0] for row in self.rows]
        if not all(map(str.isdecimal, first_cells)):
            return False
        return all(float(later) == float(earlier) + 1 for earlier, later in pairwise(first_cells))
