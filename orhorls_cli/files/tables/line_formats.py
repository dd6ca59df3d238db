"""This module reads the lines that loggers write in place of a delimited table. There are three such formats:

- JSON lines, with one object or array on each line. Nested names are joined by dots, as in `motor.temp`.
- Pairs of a name and a value, such as `temp:21.5` or `temp=21.5`, which a time may precede.
- Delimited cells after the timestamp that a serial monitor puts before each line, such as `10:00:01.250 ->`.

That timestamp may also precede the other two formats, and becomes a column named `time`. The first lines of the file
give the columns' names. Each line is translated into one tab-separated row of a table. The position of each value in
the original line can be found again, so that `clean` can repair it there.
"""

import functools
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from .comments import has_comment_mark

ValueSpans = dict[str, tuple[int, int]]
"""Maps the name of each value in a line to the slice bounds of its text: "a=12" gives {"a": (2, 4)}."""
_UNNAMED = "\0"
"""The prefix of the key of a value that has only a position in its line, and no name. The position follows it."""
_TIME = "time"
"""The name of the column that holds the timestamps at the start of the lines."""
_MONITOR_STAMP = re.compile(r"[\ufeff\s]*([0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:[.,][0-9]+)?) -> ?")
"""Matches a serial monitor's timestamp with its arrow, such as "10:00:01.250 -> ". The group is the clock time."""
_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[{}\[\]:]|[^\s,{}\[\]:"]+')
"""Matches one token of JSON: a string, a bracket, a colon, or a bare value such as a number. Commas are skipped."""
_PAIR = re.compile(r"(?<![\w.])([^\W\d][\w.()/%°-]*) ?[:=] *((?:[0-9-]{8,10} (?=[0-9]+:))?[^\s,;|=]+)")
"""Matches `name:value` or `name=value`, as two groups. The value has no space, except between a date and a clock."""
_LEADING_TIME = re.compile(r"[\ufeff\s\[]*([0-9][-0-9/.:T ]{4,30}[0-9]Z?)\]?[\s,;|:>-]*")
"""Matches a date or time before a line's pairs, with any brackets and separators around it. The group is the time."""
_NUMBER_START = re.compile(r'\s*"?[-+]?\.?[0-9]')
"""Matches the start of a value that looks like a number, whether it is in quotes or not."""
_MAX_PAIR_LINE_CHARACTERS = 1 << 16
"""A line of more characters than this is not searched for pairs of names and values."""
_DECIDING_LINES = 20
"""Whether a file holds JSON lines or another logger's format is judged from this many lines.

They are the last lines with digits among those read so far, which are the least likely to be titles.
"""
_MIN_MATCHING_PERCENT = 80
"""A line format, such as JSON, is accepted if at least this percentage of the sampled lines are written in it.

The sample is the last `_DECIDING_LINES` lines with digits among those read so far.
"""


def _json_spans(line: str, start: int) -> ValueSpans | None:
    """Return where each value is in the JSON object or array that fills `line` from index `start`, or else None.

    A value's key is its path, with nested names joined by dots and the items of a list numbered from 1, as in `a.b.2`.
    A value directly inside a top-level array has no name, so its key is `_UNNAMED` and its number.
    """
    text = line[start:].strip("\ufeff \t\r\n,")
    if text[:1] + text[-1:] not in ("{}", "[]"):
        return None
    spans: ValueSpans = {}
    # `path` has an entry for each open bracket. In an array that is the current item's number, and in an object it is
    # the current name, or None while the next name is awaited.
    path: list[str | int | None] = []
    for match in _JSON_TOKEN.finditer(line, line.index(text[0], start)):
        token = match[0]
        # Outside all brackets, only the bracket that opens the line's one object or array may stand.
        if not path and (spans or token not in "{["):
            return None
        if token in "}]":
            path.pop()
        elif token in "{[":
            path.append(None if token == "{" else 1)
            continue
        elif token == ":":
            continue
        elif path[-1] is None:
            path[-1] = unquoted(token)
            continue
        else:
            is_unnamed = len(path) == 1 and isinstance(path[0], int)
            key = f"{_UNNAMED}{path[0]}" if is_unnamed else ".".join(map(str, path))
            spans[key] = match.span()
        # A value has ended, so the enclosing array moves on to its next item, or the object to its next name.
        if path:
            path[-1] = path[-1] + 1 if isinstance(path[-1], int) else None
    return None if path else spans


def unquoted(value: str) -> str:
    """Return a JSON string without its quotes and with its escapes decoded. A bare or invalid value stays as it is."""
    try:
        return json.loads(value) if "\\" in value else value.strip('"')
    except ValueError:
        return value


def _pair_spans(line: str, start: int) -> ValueSpans | None:
    """Return where the value of each `name:value` or `name=value` pair is in `line`, from index `start` on.

    A time before the first pair gets the key "time", and a repeated name gets underscores appended. Returns None if
    the line has no pairs, has any other digit outside them, or is too long to search.
    """
    if len(line) > _MAX_PAIR_LINE_CHARACTERS:
        return None
    pairs = list(_PAIR.finditer(line, start))
    if not pairs:
        return None
    spans = {}
    time = _LEADING_TIME.fullmatch(line, start, pairs[0].start())
    if time:
        spans[_TIME] = time.span(1)
        start = time.end()
    outside_pairs = _PAIR.sub("", line[start:])
    if re.search("[0-9]", outside_pairs):
        return None
    for pair in pairs:
        name = pair[1]
        while name in spans:
            name += "_"
        spans[name] = pair.span(2)
    return spans


def _delimited_spans(line: str, start: int) -> ValueSpans:
    """Return where each delimited cell is in `line`, from index `start` on. A key is `_UNNAMED` and a position from 0.

    The delimiter is the first of semicolon, tab, comma and pipe that the text holds. Without any, spaces delimit.
    """
    text = line[start:]
    delimiter = next((mark for mark in ";\t,|" if mark in text), None)
    pattern = rf"(?:^|(?<=[{delimiter}]))[^{delimiter}\r\n]*" if delimiter else r"\S+"
    spans = {}
    for position, cell in enumerate(re.finditer(pattern, text.rstrip("\r\n"))):
        cell_start, cell_stop = cell.span()
        spans[f"{_UNNAMED}{position}"] = (start + cell_start, start + cell_stop)
    return spans


@dataclass
class LineFormat:
    """The format of a logger's lines, such as JSON or `name=value` pairs, and the columns that the first lines show."""

    find_spans: Callable[[str, int], ValueSpans | None]
    """Takes a line and the index at which to start, and returns where its values are, or None for another format."""
    blank: str
    """The text to write in place of a value that is removed, such as "null" in JSON."""
    keys: list[str] = field(default_factory=list)
    """The key under which each column's value is found in the result of `value_spans`."""
    names: list[str] = field(default_factory=list)
    """The name of each column, which is empty if the column has none."""
    first_late_name: str | None = None
    """The first name that appeared only after the columns were fixed, and so is not read. None if there was none."""

    @property
    def decimal(self) -> str | None:
        """The decimal mark: a point for JSON and `name=value` pairs. None for delimited cells: it must be inferred."""
        return None if self.find_spans is _delimited_spans else "."

    @property
    def is_json(self) -> bool:
        """Whether each line is a JSON object or array."""
        return self.find_spans is _json_spans

    def value_spans(self, line: str) -> ValueSpans | None:
        """Return where each value is in `line`, by its key, or None if the line is in another format.

        Each place is a start and a stop index. A leading timestamp such as "10:00:01.250 ->" comes first, under the key
        "time", or "time_" if the line has its own "time".
        """
        stamp = _MONITOR_STAMP.match(line)
        spans = self.find_spans(line, stamp.end() if stamp else 0)
        if spans is None or stamp is None:
            return spans
        stamp_key = f"{_TIME}_" if _TIME in spans else _TIME
        return {stamp_key: stamp.span(1)} | spans

    def raw_values(self, line: str) -> list[str] | None:
        """Return each column's value in `line` as it is written, with any quotes, or "" if the line lacks it.

        Returns None if the line is in another format. The first name without a column is kept in `first_late_name`.
        """
        spans = self.value_spans(line)
        if spans is None:
            return None
        if self.first_late_name is None and not spans.keys() <= self._known_keys:
            late_key = next(key for key in spans if key not in self._known_keys)
            self.first_late_name = late_key.replace(_UNNAMED, "cell ")
        return [line[slice(*spans.get(key, (0, 0)))].strip() for key in self.keys]

    @functools.cached_property
    def _known_keys(self) -> set[str]:
        """The columns' keys as a set. It is computed only once, so `keys` must be final before any line is read."""
        return set(self.keys)

    def unquoted_values(self, line: str) -> list[str] | None:
        """Return each column's value in `line` without its quotes, or None if the line is in another format."""
        values = self.raw_values(line)
        return None if values is None else list(map(unquoted, values))

    def as_row(self, line: str) -> str:
        """Return `line` translated into a row of tab-separated cells, one for each column.

        A comment, or a line in another format, becomes a single cell, which the table's reader then skips or refuses.
        """
        may_be_data = line.strip() != "" and not line.lstrip().startswith("#")
        values = self.unquoted_values(line) if may_be_data else None
        if values is None:
            return _as_cell(line)
        cells = [_as_cell(value.replace("\0", "\ufffd")) for value in values]
        if has_comment_mark(cells[0]):
            # The quotes keep a row whose first value starts with a comment mark from being skipped.
            cells[0] = f'"{cells[0]}"'
        return "\t".join(cells)


def _as_cell(text: str) -> str:
    """Return `text` made safe as one cell of a tab-separated row: with single quotes for double, and single spaces."""
    return " ".join(text.replace('"', "'").split())


def _candidate_formats() -> Iterator[LineFormat]:
    """Yield a new `LineFormat`, with no columns yet, for each known format in the order in which they are tried."""
    yield LineFormat(_json_spans, blank="null")
    yield LineFormat(_pair_spans, blank="nan")
    yield LineFormat(_delimited_spans, blank="nan")


def _data_spans(line_format: LineFormat, line: str) -> ValueSpans | None:
    """Return where the values of `line` are if it is a line of data in `line_format`, and otherwise None.

    A line of data has a value, besides a serial monitor's timestamp such as "10:00:01.250 ->", that starts like a
    number. Delimited cells count only after such a timestamp, because without one they are an ordinary table.
    """
    is_stamped = _MONITOR_STAMP.match(line) is not None
    if line_format.find_spans is _delimited_spans and not is_stamped:
        return None
    spans = line_format.value_spans(line) or {}
    other_spans = list(spans.values())
    if is_stamped:
        other_spans = other_spans[1:]
    has_number = any(_NUMBER_START.match(line, start, stop) for start, stop in other_spans)
    return spans if has_number else None


def _may_be_data(line: str) -> bool:
    """Return whether `line` has a digit outside any serial monitor's timestamp, and does not start with #.

    A serial monitor's timestamp stands at the start of the line, as in "10:00:01.250 ->".
    """
    has_digit = re.search("[0-9]", _MONITOR_STAMP.sub("", line, 1)) is not None
    return has_digit and not line.lstrip().startswith("#")


def find_line_format(lines: list[str]) -> tuple[LineFormat, int] | None:
    """Return the logger's format in which a file's first `lines` are written, and the index of the first data line.

    The format must fit most of the last lines that have digits. Its columns are all the keys that the data lines have,
    in the order of their first appearance. Returns None if no format fits, as for an ordinary delimited table.
    """
    candidates = [index for index, line in enumerate(lines) if _may_be_data(line)]
    for line_format in _candidate_formats():
        deciding = {index: _data_spans(line_format, lines[index]) for index in candidates[-_DECIDING_LINES:]}
        n_matching = sum(map(bool, deciding.values()))
        if not deciding or 100 * n_matching < _MIN_MATCHING_PERCENT * len(deciding):
            continue
        # A line of device settings above the data may have the same format, but it shares no name with the last lines,
        # which are in `deciding`.
        data_keys = {key for spans in deciding.values() for key in spans or ()} - {_TIME}
        if not data_keys:
            continue  # The lines hold a time and no reading.
        data_lines = {}
        for index in candidates:
            spans = deciding[index] if index in deciding else _data_spans(line_format, lines[index])
            if spans and not data_keys.isdisjoint(spans):
                data_lines[index] = spans
        first_data = min(data_lines)
        line_format.keys = list(dict.fromkeys(key for spans in data_lines.values() for key in spans))
        line_format.names = ["" if key.startswith(_UNNAMED) else key for key in line_format.keys]
        if first_data > 0 and not all(line_format.names):
            _take_names_from_header(line_format, lines[first_data - 1])
        return line_format, first_data
    return None


def _take_names_from_header(line_format: LineFormat, line: str) -> None:
    """Name the unnamed columns of `line_format` in place after the values in `line`, if that has one for each column.

    `line` is the line just above the first line of data, which may be a header such as `["x", "y"]`.
    """
    header = line_format.unquoted_values(line)
    if header is not None and all(header):
        pairs = zip(line_format.names, header, strict=True)
        line_format.names = [own_name or header_name for own_name, header_name in pairs]
