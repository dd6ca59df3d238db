"""Lines that loggers write in place of a delimited table: JSON, `name:value` pairs, and a serial monitor's stamps.

Each is translated, line for line, into a row of a table. Its cells can be found again in the line, to be repaired.
"""

import functools
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .comments import has_comment_mark

Cells = dict[str, tuple[int, int]]
"""Where the value of each name is in a line."""
_STAMP = re.compile(r"[\ufeff\s]*([0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:[.,][0-9]+)?) -> ?")
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[{}\[\]:]|[^\s,{}\[\]:"]+')
_PAIR = re.compile(r"(?<![\w.])([^\W\d][\w.()/%°-]*) ?[:=] *((?:[0-9-]{8,10} (?=[0-9]+:))?[^\s,;|=]+)")
_LEADING_TIME = re.compile(r"[\ufeff\s\[]*([0-9][-0-9/.:T ]{4,30}[0-9]Z?)\]?[\s,;|:>-]*")
_TIME = "time"
_LONGEST = 1 << 16
"""Characters of a line that are searched for pairs."""
_TELLING = 20
"""The last so many lines with digits decide the spelling."""
_NUMBER_START = re.compile(r'\s*"?[-+]?\.?[0-9]')


def _json_cells(line: str, start: int) -> Cells | None:
    """Nested names are joined by dots, and the items of a list are numbered from 1."""
    text = line[start:].strip("\ufeff \t\r\n,")
    if text[:1] + text[-1:] not in ("{}", "[]"):
        return None
    cells: Cells = {}
    path: list[str | int | None] = []  # for each open bracket: an item's number, a name, or None while one is awaited
    for token in _TOKEN.finditer(line, line.index(text[0], start)):
        word = token[0]
        if not path and (cells or word not in "{["):
            return None
        if word in "}]":
            path.pop()
        elif word in "{[":
            path.append(None if word == "{" else 1)
            continue
        elif word == ":":
            continue
        elif path[-1] is None:
            path[-1] = unquoted(word)
            continue
        else:
            is_position = len(path) == 1 and isinstance(path[0], int)
            cells[f"\0{path[0]}" if is_position else ".".join(map(str, path))] = token.span()
        if path:
            path[-1] = path[-1] + 1 if isinstance(path[-1], int) else None
    return None if path else cells


def unquoted(word: str) -> str:
    try:
        return json.loads(word) if "\\" in word else word.strip('"')
    except ValueError:
        return word


def _pair_cells(line: str, start: int) -> Cells | None:
    """Only a time may stand before the pairs, and no other digit outside them."""
    if len(line) > _LONGEST:
        return None
    pairs = list(_PAIR.finditer(line, start))
    cells = {}
    if pairs and (time := _LEADING_TIME.fullmatch(line, start, pairs[0].start())):
        cells[_TIME], start = time.span(1), time.end()
    if not pairs or re.search("[0-9]", _PAIR.sub("", line[start:])):
        return None
    for pair in pairs:
        name = pair[1]
        while name in cells:
            name += "_"
        cells[name] = pair.span(2)
    return cells


def _delimited_cells(line: str, start: int) -> Cells:
    mark = next((mark for mark in ";\t,|" if mark in line[start:]), None)
    pattern = rf"(?:^|(?<=[{mark}]))[^{mark}\r\n]*" if mark else r"\S+"
    spans = (cell.span() for cell in re.finditer(pattern, line[start:].rstrip("\r\n")))
    return {f"\0{at}": (start + first, start + last) for at, (first, last) in enumerate(spans)}


@dataclass
class Spelling:
    find: Callable[[str, int], Cells | None]
    blank: str
    """What stands for a gap."""
    keys: list[str]
    names: list[str]
    unread: str | None = None
    """The first name that came too late to get a column."""

    @property
    def decimal(self) -> str | None:
        return None if self.find is _delimited_cells else "."

    @property
    def is_json(self) -> bool:
        return self.find is _json_cells

    def cells(self, line: str) -> Cells | None:
        stamp = _STAMP.match(line)
        cells = self.find(line, stamp.end() if stamp else 0)
        return cells if cells is None or stamp is None else {_TIME + "_" * (_TIME in cells): stamp.span(1)} | cells

    def words(self, line: str) -> list[str] | None:
        """As typed, in the order of the names. None for a line in another spelling."""
        cells = self.cells(line)
        if cells is None:
            return None
        if self.unread is None and not cells.keys() <= self._known:
            self.unread = next(name.replace("\0", "cell ") for name in cells if name not in self._known)
        return [line[slice(*cells.get(key, (0, 0)))].strip() for key in self.keys]

    @functools.cached_property
    def _known(self) -> set[str]:
        return set(self.keys)

    def texts(self, line: str) -> list[str] | None:
        """The same without quotes."""
        words = self.words(line)
        return None if words is None else list(map(unquoted, words))

    def row(self, line: str) -> str:
        """With tabs. A line in another spelling stays one cell, which the table then refuses or passes over."""
        texts = self.texts(line) if line.strip() and not line.lstrip().startswith("#") else None
        if texts is None:
            return _as_cell(line)
        cells = [_as_cell(text.replace("\0", "\ufffd")) for text in texts]
        if has_comment_mark(cells[0]):
            cells[0] = f'"{cells[0]}"'
        return "\t".join(cells)


def _as_cell(text: str) -> str:
    return " ".join(text.replace('"', "'").split())


def _spellings() -> Iterator[Spelling]:
    yield Spelling(_json_cells, "null", [], [])
    yield Spelling(_pair_cells, "nan", [], [])
    yield Spelling(_delimited_cells, "nan", [], [])


def _cells_with_numbers(spelling: Spelling, line: str) -> Cells | None:
    """The line's cells, if it is in this spelling and one of them, besides a stamp, starts like a number."""
    is_stamped = _STAMP.match(line) is not None
    if spelling.find is _delimited_cells and not is_stamped:
        return None
    cells = spelling.cells(line) or {}
    spans = list(cells.values())[is_stamped:]
    return cells if any(_NUMBER_START.match(line, *span) for span in spans) else None


def find_spelling(lines: list[str]) -> tuple[Spelling, int] | None:
    """That of most of the last lines with digits, and the index of its first line. None for an ordinary table."""
    telling = [
        at
        for at, line in enumerate(lines)
        if re.search("[0-9]", _STAMP.sub("", line, 1)) and not line.lstrip().startswith("#")
    ]
    for spelling in _spellings():
        latest = {at: _cells_with_numbers(spelling, lines[at]) for at in telling[-_TELLING:]}
        if not latest or 5 * sum(map(bool, latest.values())) < 4 * len(latest):
            continue
        every = {at: latest[at] if at in latest else _cells_with_numbers(spelling, lines[at]) for at in telling}
        # A line of settings above the data may be spelt alike, but shares no name with the last of them.
        latest_keys = {key for cells in latest.values() for key in cells or ()} - {_TIME}
        rows = {at: cells for at, cells in every.items() if cells and not latest_keys.isdisjoint(cells)}
        first = min(rows)
        spelling.keys = list(dict.fromkeys(key for cells in rows.values() for key in cells))
        spelling.names = ["" if key.startswith("\0") else key for key in spelling.keys]
        if first and not all(spelling.names):
            _take_header(spelling, lines[first - 1])
        return spelling, first
    return None


def _take_header(spelling: Spelling, line: str) -> None:
    """Cells that are known by their position may have their names in the line above the first."""
    header = spelling.texts(line)
    if header is not None and all(header):
        spelling.names = [own or name for own, name in zip(spelling.names, header, strict=True)]
