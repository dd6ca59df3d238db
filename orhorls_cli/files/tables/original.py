"""A text table's own bytes, kept from when they are read until they are written out again."""

import codecs
import functools
import re
from collections.abc import Callable, Iterable

import numpy as np

from .cells import SPACES, ends_in_quotes, split
from .lines import wide_encoding
from .spellings import Spelling

_LINE_END = re.compile("\r\n?|\n")
Edit = tuple[int, int, Callable[[str], str]]
"""A line from 1, a column from 0, and what to make of that cell's text."""


class Original:
    """Listens in on a stream. Text that is not a superset of ASCII is held as UTF-8."""

    def __init__(self, read: Callable[[int], bytes], head: bytes, encoding: str | None) -> None:
        self._read, self._held, self._first_line = read, bytearray(), 1
        ascii_like = encoding is not None and ",\n".encode(encoding).endswith(b",\n")
        self._wide = None if ascii_like else wide_encoding(head) or encoding
        self._encoding = encoding if ascii_like and encoding and "sig" not in encoding.lower() else "utf-8"
        self._decoder = self._wide and codecs.getincrementaldecoder(self._wide)("surrogatepass")
        self.untouchable: set[int] = set()
        """The held lines that were read as gaps. Their cells cannot be found, so they take no edits."""
        self.spelling: Spelling | None = None
        self._keep(head)

    def _keep(self, raw: bytes) -> None:
        self._held += self._decoder.decode(raw).encode(errors="surrogatepass") if self._decoder else raw

    def read(self, size: int) -> bytes:
        self._keep(raw := self._read(size))
        return raw

    def _starts(self) -> list[int]:
        """Where each held line starts, and then the end. A return at the very end may yet be followed by a feed."""
        held = np.frombuffer(self._held, np.uint8)
        ends = held == ord("\n")
        if b"\r" in self._held:
            ends[:-1] |= (held[:-1] == ord("\r")) & ~ends[1:]
        return [0, *(np.flatnonzero(ends[:-1]) + 1).tolist(), len(held)]

    def _record(self, starts: list[int], index: int, delimiter: str) -> str:
        """The text from a line on, up to the end of any quoted cell that it opens."""
        stop = index + 1
        while True:
            text = self._held[starts[index] : starts[stop]].decode(self._encoding, "surrogateescape")
            if (
                self.spelling
                or stop == len(starts) - 1
                or '"' not in text
                or not ends_in_quotes(_LINE_END.sub(" ", text), delimiter)
            ):
                return text
            stop += 1

    def cells(self, lines: Iterable[int], delimiter: str, exact: bool = False) -> list[list[str]]:
        """The cells of the records that start in these lines.

        With `exact`, quoted ones keep their spaces, and those of JSON their quotes.
        """
        starts = self._starts()
        records = (self._record(starts, line - self._first_line, delimiter) for line in lines)
        mended = (text.encode(errors="surrogateescape").decode(errors="orhorls-legacy") for text in records)
        if self.spelling is not None:
            read = self.spelling.words if exact and self.spelling.is_json else self.spelling.texts
            return [read(text) or [] for text in mended]
        if exact and delimiter != SPACES:
            return [_exact_cells(text.lstrip("\ufeff").rstrip("\r\n\x1a"), delimiter) for text in mended]
        return [split(_LINE_END.sub(" ", text).strip("\ufeff "), delimiter) for text in mended]

    def _edited(self, text: str, column: int, change: Callable[[str], str], delimiter: str) -> str:
        if self.spelling is None:
            start, stop = _span(text, column, delimiter)
            return text[:start] + change(text[start:stop]) + text[stop:]
        span = (self.spelling.cells(text) or {}).get(self.spelling.keys[column])
        if span is None:
            return text  # the line lacks that name, so its gap cannot be filled
        start, stop = span
        return text[:start] + change(text[start:stop]) + text[stop:]

    def take(self, before: int | None, delimiter: str, edits: Iterable[Edit] = ()) -> bytes:
        """The lines before that one, or all, with the edits made. They are in the order of their lines."""
        starts, parts, done = self._starts(), [], 0
        by_line: dict[int, list[Edit]] = {}
        for edit in edits:
            if edit[0] not in self.untouchable:
                by_line.setdefault(edit[0] - self._first_line, []).append(edit)
        for index, changes in by_line.items():
            text = self._record(starts, index, delimiter)
            parts.append(self._held[done : starts[index]])
            done = starts[index] + len(text.encode(self._encoding, "surrogateescape"))
            for _, column, change in changes:
                text = self._edited(text, column, change, delimiter)
            parts.append(bytearray(text.encode(self._encoding, "surrogateescape")))
        count = len(starts) - 1 if before is None else min(before - self._first_line, len(starts) - 1)
        content = b"".join([*parts, self._held[done : starts[count]]])
        del self._held[: starts[count]]
        self._first_line += count
        self.untouchable = {line for line in self.untouchable if line >= self._first_line}
        return content.decode(errors="surrogatepass").encode(self._wide, "surrogatepass") if self._wide else content


def _exact_cells(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return split(text, delimiter)
    mark = re.escape(delimiter)
    cells = re.findall(
        rf'(?:^|{mark})(?: *"((?:[^"]|"")*)")?+([^{mark}]*)', text if text[0] != delimiter else " " + text
    )
    return [quoted.replace('""', '"') + bare.strip() for quoted, bare in cells]


@functools.lru_cache(maxsize=1024)
def _cell_pattern(column: int, delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    if delimiter == SPACES:
        skip, cell = rf'(?:\s*+(?:"(?:[^"]|"")*"(?=\s)|\S++)){{{column}}}', r'\s*(?:"(?:[^"]|"")*"(?=\s|$)|\S+)'
    else:
        cell = rf'(?: *"(?:[^"]|"")*")?+[^{mark}\r\n\x1a]*'
        skip = rf"(?:{cell}{mark}){{{column}}}"
    return re.compile(f"{skip}({cell})")


def _span(text: str, column: int, delimiter: str) -> tuple[int, int]:
    """Where a cell is in a record, with its quotes and the spaces before it."""
    found = _cell_pattern(column, delimiter).match(text, int(text.startswith("\ufeff")))
    assert found is not None, "the reader found this cell"
    return found.span(1)
