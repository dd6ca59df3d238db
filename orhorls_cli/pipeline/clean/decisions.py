"""This module reads the user's decisions of `--keep` and `--reject`. `overruling.py` applies them to the rows.

A decision is one line, with `column`, and either `first_row` and `last_row` or `first_time` and `last_time`. Both ends
are included, and an empty `column` means every sensor. The lines of `--faults` and `--suspects` are valid decisions.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...files.decision_lines import header_key, read_decision_lines
from ...frames import is_frame

_MISNAMED_COLUMN_KEYS = ("sensor", "variable", "columns", "col", "name", "channel", "tag", "parameter")
"""Headers that a user may write for `column` in a file of `--keep` or `--reject`. A line that has one, and no `column`,
is refused, since it was probably not meant for every sensor."""


@dataclass(frozen=True)
class Decision:
    """One line of `--keep` or `--reject`. Exactly one of `rows` and `times` is given."""

    keeps: bool
    """True if the cells are to stay as they are, and False if they are to be treated as bad."""
    where: str
    """Where the user wrote the decision, for error messages, such as "keep.csv, line 3"."""
    column: str
    """The name of the log's column that the decision is for, or an empty string for every sensor."""
    rows: tuple[int, int] | None = None
    """The first and the last row that the decision covers, both included and counted from 0."""
    times: tuple[str, str] | None = None
    """The first and the last time that the decision covers, both included, as the user typed them."""
    cells: Mapping[str, str] = field(default_factory=dict)
    """The text of each field of the line, by its header. A field whose header is the name of the column of `--group`
    holds a device's id, and limits the decision to that device."""


def _row_number(text: str, where: str) -> int:
    """Return the row number that `text` spells, such as "12" or "12.0", or raise `InputError` that names `where`."""
    digits = text.removesuffix(".0")
    if not digits.isdecimal():
        raise InputError(f"{where}: '{text}' is not a row's number. Rows count from 0, with no mark for thousands.")
    return int(digits)


def _parse_decision(keeps: bool, where: str, cells: Mapping[str, str]) -> Decision:
    """Return the `Decision` in one line of `--keep` (if `keeps`) or `--reject`, whose `cells` are given by header.

    `where` names the line in errors. Rows are used if the line has `first_row` or `row`, and a missing `last_row` then
    means that one row alone. Otherwise the line must have both `first_time` and `last_time`.
    """
    misnamed = [key for key in _MISNAMED_COLUMN_KEYS if key in cells]
    if "column" not in cells and misnamed:
        raise InputError(f"{where}: it has '{misnamed[0]}', where the log's column must be named under 'column'.")
    column = cells.get("column", "")
    first_row = cells.get("first_row") or cells.get("row")
    if first_row:
        first = _row_number(first_row, where)
        last = _row_number(cells.get("last_row") or first_row, where)
        if last < first:
            raise InputError(f"{where}: its last row, {last}, is before its first, {first}.")
        return Decision(keeps, where, column, rows=(first, last), cells=cells)
    if not cells.get("first_time") or not cells.get("last_time"):
        raise InputError(f"{where} needs first_row and last_row, or first_time and last_time.")
    return Decision(keeps, where, column, times=(cells["first_time"], cells["last_time"]), cells=cells)


def _as_text(value: Any) -> str:
    """Return `value` as a CSV file would hold it: None and the missing values of NumPy and pandas become empty."""
    is_missing = value is None or str(value) in ("nan", "NaT", "<NA>")
    return "" if is_missing else str(value)


def read_decisions(given: Any, keeps: bool) -> list[Decision]:
    """Return the user's decisions in `given`: cells to leave as they are if `keeps`, and otherwise to treat as bad.

    `given` is the path of a file, a pandas or polars frame, or a list of dictionaries, whose keys are the names in the
    header of such a file. None gives no decisions. A malformed decision raises `InputError`.
    """
    if given is None:
        return []
    if isinstance(given, str | os.PathLike):
        lines = read_decision_lines(Path(given))
        return [_parse_decision(keeps, f"{os.fspath(given)}, line {number}", cells) for number, cells in lines]

    if is_frame(given):
        is_polars = hasattr(given, "to_dicts")
        given = given.to_dicts() if is_polars else given.to_dict("records")
    parameter = "keep" if keeps else "reject"
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError(f"{parameter} must be a path, a frame or a list of dictionaries.")
    decisions = []
    for index, entry in enumerate(given):
        where = f"{parameter}[{index}]"
        if not isinstance(entry, Mapping):
            raise InputError(f"{where} must be a dictionary with column, first_row and last_row.")
        cells = {header_key(str(key)): _as_text(value) for key, value in entry.items()}
        decisions.append(_parse_decision(keeps, where, cells))
    return decisions
