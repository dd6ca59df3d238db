"""This module finds the line that names the columns of a text table, among the lines above its data.

The header may be absent, may stand among titles, settings and units, or may be behind a comment mark. If it is one name
short, the column without a name is taken to be the first if that holds text or numbers the rows, and otherwise the
last.
"""

import re

from ...errors import InputError
from ..columns import is_range, matching
from ..source import Selection
from .cells import MAX_SHOWN_CHARACTERS, SPACES, is_number, split_cells
from .comments import has_comment_mark, without_mark
from .row_profile import RowProfile, SplitRecord, filled_width, is_numeric

_UNIT_SIGN = re.compile(r"^[\[(]|[/%°]|^-+$|^deg")
"""Finds a sign that a cell is a unit: an opening bracket, a slash, a percent or degree sign, only dashes, or "deg"."""


def expected_names(selection: Selection) -> list[str]:
    """Return the names that a header should hold: those in `--columns`, or else in `--x` and `--y`.

    A missing `--x` or `--y` stands for the name x1 or y1. Numbers and ranges are not names, and are left out.
    """
    flag_values = [selection.columns] if selection.columns else [selection.x or "x1", selection.y or "y1"]
    items = [item.strip() for text in flag_values for item in text.split(",")]
    return [item for item in items if not is_range(item) and not is_number(item)]


def _count_expected(cells: list[str], expected: list[str]) -> int:
    """Return how many of the `expected` names are among `cells`, in any letter case."""
    return sum(bool(matching(name, cells)) for name in expected)


def _is_one_short(cells: list[str], profile: RowProfile) -> bool:
    """Return whether a line has several `cells`, and exactly one fewer than the rows of data in `profile` fill."""
    return len(cells) > 1 and len(cells) == profile.filled_width - 1


def _as_header(record: SplitRecord, profile: RowProfile, expected: list[str], delimiter: str) -> SplitRecord | None:
    """Return `record` if it could be the header of the rows that `profile` describes, and otherwise None.

    `record` is a line split into cells. A header must have about as many cells as a row of data. It must also hold one
    of the `expected` names, or have text in most numeric columns. If it seems to omit the name of a first column of row
    names, the result has an empty name put in front.
    """
    cells = record.cells
    if _is_one_short(cells, profile) and profile.has_row_names and not any(map(is_numeric, cells)):
        cells = ["", *cells]
    n_numbers, n_texts = profile.count_numbers_and_texts(cells)
    has_expected_name = any(matching(name, cells) for name in expected)

    # Between spaces, a name with a space in it would shift the others, so the width must be exact there.
    suits_width = len(cells) == profile.width if delimiter == SPACES else profile.numeric_columns[-1] < len(cells)
    # A header may lack its last name. Between commas, though, the extra cell may come from a decimal comma.
    may_lack_last_name = _is_one_short(cells, profile) and not n_numbers and (delimiter != "," or profile.has_points)
    if may_lack_last_name and (has_expected_name or delimiter != SPACES):
        suits_width = True
    if not suits_width or filled_width(cells) > profile.width + 1:
        return None

    is_mostly_text = n_texts > n_numbers and 2 * n_texts > len(profile.numeric_columns)
    return SplitRecord(record.line, cells) if has_expected_name or is_mostly_text else None


def choose_header(
    above_data: list[SplitRecord], profile: RowProfile, expected: list[str], delimiter: str
) -> SplitRecord | None:
    """Return the header among the records `above_data`, or None if none of them could be one.

    A record is a line split into cells, `profile` describes the rows of data, and `expected` are the column names that
    the user asked for. The record with the most of those names wins. A tie goes to the record with the most distinct
    cells after its first, and then to the earlier record, because a line of units comes after the names.
    """

    def rank(record: SplitRecord) -> tuple[int, int]:
        distinct_names = set(record.cells[1:]) - {""}
        return _count_expected(record.cells, expected), len(distinct_names)

    candidates = [_as_header(record, profile, expected, delimiter) for record in above_data]
    return max(filter(None, candidates), key=rank, default=None)


def names_in_comments(lines: list[str], delimiter: str, width: int, expected: list[str]) -> list[str]:
    """Return the column names in a comment among `lines`, as `numpy.savetxt` writes them, or [] if there are none.

    Such a comment has `width` cells, none of which is a number. Of several, the one with the most of the `expected`
    names wins, and then the last. If the last two comments both qualify and the second looks like units, it wins only
    by having more of those names than any other.
    """
    comments = [split_cells(without_mark(line), delimiter) for line in lines if has_comment_mark(line)]
    candidates = [cells for cells in comments if len(cells) == width and not any(map(is_numeric, cells))]
    if not candidates:
        return []
    ends_in_two_candidates = len(candidates) > 1 and comments[-2:] == candidates[-2:]
    if ends_in_two_candidates and _are_units(candidates[-1]):
        units = candidates.pop()
        candidates.insert(0, units)
    return max(reversed(candidates), key=lambda cells: _count_expected(cells, expected))


def _are_units(cells: list[str]) -> bool:
    """Return whether `cells` look like units and not names: some repeat, or a third have a sign such as / or °."""
    has_repeats = len(set(cells)) < len(cells)
    n_with_sign = sum(_UNIT_SIGN.search(cell) is not None for cell in cells)
    return has_repeats or 3 * n_with_sign >= len(cells)


def _counts_columns(cells: list[str]) -> bool:
    """Return whether `cells` are at least three whole numbers that count up from 0 or from 1, like column numbers."""
    from_zero = [str(index) for index in range(len(cells))]
    from_one = [str(index + 1) for index in range(len(cells))]
    return len(cells) > 2 and cells in (from_zero, from_one)


def refuse_doubtful_header(records: list[SplitRecord], profile: RowProfile, name: str) -> None:
    """Raise an `InputError` about the file `name` if the first of its data `records` could just as well be a header.

    A record is a line split into cells. The first is in doubt if it has text in a column that is numeric in the rows of
    data that `profile` describes, and does not start with a time. It is also in doubt if it counts 0, 1, 2... or 1, 2,
    3..., as pandas' default header does, while the next two records hold numbers that are not whole.
    """
    cells = records[0].cells
    filled_cells = [cell for cell in cells if cell]
    _, n_texts = profile.count_numbers_and_texts(cells)
    has_stray_text = n_texts > 0 and not profile.starts_with_time(cells)
    next_numbers = (cell for record in records[1:3] for cell in record.cells if is_number(cell))
    precedes_fractions = any(not cell.lstrip("-").isdigit() for cell in next_numbers)
    if has_stray_text or (_counts_columns(filled_cells) and precedes_fractions):
        example = next((cell for cell in filled_cells if not is_number(cell)), filled_cells[0])
        place = f"'{example[:MAX_SHOWN_CHARACTERS]}' in column {cells.index(example) + 1}"
        raise InputError(
            f"{name}: the first line of the table ({place}) could be a header or "
            "data. Say which with --header or --no-header, or pass over a title with --skip-rows."
        )


def refuse_split_numbers(above_data: SplitRecord, profile: RowProfile, name: str) -> None:
    """Raise an `InputError` if decimal commas seem to have split the numbers of the comma-delimited file `name`.

    The signs are that no number has a point, and that the line `above_data`, just above the rows that `profile`
    describes, has several names but fewer than those rows have cells, though at least half as many.
    """
    n_names = len(above_data.cells)
    has_too_few_names = 1 < n_names < profile.filled_width <= 2 * n_names
    if not profile.has_points and all(above_data.cells) and has_too_few_names:
        raise InputError(
            f"{name}: line {above_data.line + 1} has {n_names} names, but the data have {profile.filled_width} cells. "
            "If decimal commas split the numbers, save the file with semicolons. If it is a title, give --no-header."
        )
