"""Lines that loggers write in place of a delimited table: JSON, `name:value` pairs, and a serial monitor's stamps.

Each is translated, line for line, into a row of a table. Its cells can be found again in the line, to be repaired.
"""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

Cells = dict[str, tuple[int, int]]
"""Where the value of each name is in a line."""
_STAMP = re.compile(r"[\ufeff\s]*([0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:[.,][0-9]+)?) -> ?")
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[{}\[\]:]|[^\s,{}\[\]:"]+')
_PAIR = re.compile(r"(?<![\w.])([^\W\d][\w.()/%°-]*) ?[:=] *((?:[0-9-]{8,10} (?=[0-9]+:))?[^\s,;|=]+)")
_LEADING_TIME = re.compile(r"[\ufeff\s\[]*([0-9][-0-9/.:T ]{4,30}[0-9]Z?)\]?[\s,;|:>-]*")
_TIME = "time"
_LONGEST = 1 << 16
"""Characters of a line that is looked at for a spelling."""


def _json_cells(line: str, start: int) -> Cells | None:
    """Nested names are joined by dots, and the items of a list are numbered from 1."""
    if not (text := line[start:].strip("\ufeff \t\r\n,")).startswith("{") or not text.endswith("}"):
        return None
    cells: Cells = {}
    path: list[str | int | None] = []  # for each open bracket: an item's number, a name, or None while one is awaited
    for token in _TOKEN.finditer(line, line.index("{", start)):
        word = token[0]
        if not path and word != "{":
            return None
        if word in "}]":
            path.pop()
        elif word in "{[":
            path.append(None if word == "{" else 1)
            continue
        elif word == ":":
            continue
        elif path[-1] is None:
            path[-1] = _unquoted(word)
            continue
        else:
            cells[".".join(map(str, path))] = token.span()
        if path:
            path[-1] = path[-1] + 1 if isinstance(path[-1], int) else None
    return None if path else cells


def _unquoted(word: str) -> str:
    try:
        return json.loads(word) if "\\" in word else word.strip('"')
    except ValueError:
        return word


def _pair_cells(line: str, start: int) -> Cells | None:
    """Only a time may stand before the pairs, and no other digit outside them."""
    pairs, cells = list(_PAIR.finditer(line, start)), {}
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

    def cells(self, line: str) -> Cells | None:
        stamp = _STAMP.match(line)
        cells = self.find(line, stamp.end() if stamp else 0)
        return cells if cells is None or stamp is None else {_TIME + "_" * (_TIME in cells): stamp.span(1)} | cells

    def texts(self, line: str) -> list[str] | None:
        """In the order of the names. None for a line in another spelling."""
        if (cells := self.cells(line)) is None:
            return None
        if self.unread is None:
            self.unread = next((name.replace("\0", "cell ") for name in cells if name not in self.keys), None)
        return [_unquoted(line[slice(*cells.get(key, (0, 0)))].strip()) for key in self.keys]

    def row(self, line: str) -> str:
        """With tabs. A line in another spelling stays one cell, which the table then refuses or passes over."""
        texts = self.texts(line) if line.strip() and not line.lstrip().startswith("#") else None
        if texts is None:
            return " ".join(line.replace('"', "'").split())
        return "\t".join(" ".join(text.replace('"', "'").split()) for text in texts)


def _spellings() -> Iterator[Spelling]:
    yield Spelling(_json_cells, "null", [], [])
    yield Spelling(_pair_cells, "nan", [], [])
    yield Spelling(_delimited_cells, "nan", [], [])


def find_spelling(lines: list[str]) -> tuple[Spelling, int] | None:
    """That of most of the last lines with digits, and the index of its first line. None for an ordinary table."""
    bare = [_STAMP.sub("", line[:_LONGEST], 1) for line in lines]
    telling = [at for at, line in enumerate(bare) if re.search("[0-9]", line) and not line.lstrip().startswith("#")]
    for spelling in _spellings():

        def numbers(at: int, spelling: Spelling = spelling) -> int:
            line = lines[at][:_LONGEST]
            if spelling.find is _delimited_cells and not _STAMP.match(line):
                return 0
            spans = list((spelling.cells(line) or {}).values())[bool(_STAMP.match(line)) :]
            return sum(bool(re.match(r'\s*"?[-+]?\.?[0-9]', line[slice(*span)])) for span in spans)

        if not telling or 5 * sum(numbers(at) > 0 for at in telling[-20:]) < 4 * len(telling[-20:]):
            continue
        # A line of settings above the data may be spelt alike, but shares no name with the last of them.
        latest = {key for at in telling[-20:] for key in spelling.cells(lines[at]) or {}} - {_TIME}
        rows = [at for at in telling if numbers(at) and latest & set(spelling.cells(lines[at]) or {})]
        spelling.keys = list(dict.fromkeys(key for at in rows for key in spelling.cells(lines[at]) or {}))
        spelling.names = ["" if key.startswith("\0") else key for key in spelling.keys]
        if spelling.find is _delimited_cells and rows[0] and all(header := spelling.texts(lines[rows[0] - 1]) or [""]):
            spelling.names = [_TIME, *header[1:]]
        return spelling, rows[0]
    return None
