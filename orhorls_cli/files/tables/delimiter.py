"""This module finds the delimiter of a text table: a semicolon, a tab, a comma, a pipe, or runs of spaces."""

from collections.abc import Callable

from ...errors import InputError
from .cells import SPACES, split_cells, split_unit
from .row_profile import is_numeric

_DELIMITERS = {"semicolon": ";", "tab": "\t", "comma": ",", "pipe": "|", "space": SPACES}
"""The delimiters that are tried, by their names for `--delimiter`. Of two that fit equally well, the earlier wins.

The semicolon precedes the comma, because the commas in a file with semicolons are decimal marks.
"""
_SAMPLE_LINES = 20
"""The delimiter is inferred from this many lines: the last of those read so far, which are the likeliest to be data."""
_SAMPLE_CHARACTERS = 4000
"""Only this many characters at the start of each line are used to infer the delimiter, to save time on wide tables."""


def _given_delimiter(text: str) -> str:
    """Return the character that the value `text` of `--delimiter` stands for: itself, or a name such as "tab"."""
    delimiter = "\t" if text == "\\t" else _DELIMITERS.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, or one of {', '.join(_DELIMITERS)}.")
    return delimiter


def _digits_in_numbers(lines: list[str], delimiter: str, allow_units: bool) -> int:
    """Split `lines` at `delimiter`, and return the total number of digits in the cells that are numbers.

    A line that stays a single cell does not count. With `allow_units`, a cell such as "21.5 °C" is a number too.
    """
    n_digits = 0
    for line in lines:
        if delimiter != SPACES and delimiter not in line:
            continue
        cells = split_cells(line, delimiter)
        if len(cells) <= 1:
            continue
        for cell in cells:
            number = split_unit(cell)[0] if allow_units else cell
            if is_numeric(number):
                n_digits += sum(map(str.isdigit, number))
    return n_digits


def find_delimiter(lines: list[str], given: str | None, allow_units: bool, is_comment: Callable[[str], bool]) -> str:
    """Return the delimiter of the table whose first `lines` these are. `SPACES` stands for runs of spaces and tabs.

    `given`, the value of `--delimiter`, decides if it is not None, and next a first line such as Excel's `sep=;`.
    Otherwise the delimiter is the one that leaves the most digits in cells that are numbers, in lines that are not
    comments. With `allow_units`, a cell such as "21.5 °C" counts as a number.
    """
    if given is not None:
        return _given_delimiter(given)
    if lines:
        hint = lines[0].strip().strip('"')
        if hint.lower().startswith("sep=") and len(hint) == len("sep=;"):
            return hint[-1]
    sample = [line[:_SAMPLE_CHARACTERS] for line in lines if line.strip() and not is_comment(line)]
    sample = sample[-_SAMPLE_LINES:]
    marks = [delimiter for delimiter in _DELIMITERS.values() if delimiter != SPACES]
    best_mark = max(marks, key=lambda mark: _digits_in_numbers(sample, mark, allow_units))
    if sample and best_mark in sample[-1]:
        # Lines without the best delimiter are left out, so that a number in a title is no reason to prefer spaces.
        sample = [line for line in sample if best_mark in line]
    digits_with_mark = _digits_in_numbers(sample, best_mark, allow_units)
    digits_with_spaces = _digits_in_numbers(sample, SPACES, allow_units)
    return SPACES if digits_with_spaces > digits_with_mark else best_mark
