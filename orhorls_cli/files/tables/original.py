"""This module keeps the bytes of a text table from when they are read until the command `clean` writes them out.

The copy can then equal the input byte for byte, apart from the cells whose bad readings were replaced.
"""

import codecs
import functools
import re
from collections.abc import Callable, Iterable

import numpy as np

from .cells import SPACES, ends_in_quotes, split_cells
from .line_formats import LineFormat
from .lines import WINDOWS_1252_FALLBACK, wide_encoding

_LINE_END = re.compile("\r\n?|\n")
"""Matches a line ending of any kind: CR LF, CR or LF."""
CellEdit = tuple[int, int, Callable[[str], str]]
"""An edit of one cell: its line from 1, its column from 0, and a function from the cell's old text to its new text."""


class OriginalText:
    """Reads a stream on behalf of a text table, and holds a copy of each line's bytes until `take` releases them.

    Text in an encoding that is not a superset of ASCII, such as UTF-16, is held as UTF-8 and converted back by `take`.
    """

    def __init__(self, read: Callable[[int], bytes], head: bytes, encoding: str | None) -> None:
        """`head` holds the stream's first bytes, and `read(size)` returns the next. `encoding` is `--encoding`."""
        self._read = read
        self._held = bytearray()
        self._first_line = 1
        """The number, from 1, of the first line that is still held."""
        self._wide_encoding: str | None = None
        """The file's encoding if its text is converted to UTF-8 to be held, and otherwise None."""
        self._held_encoding = "utf-8"
        """The encoding of the held bytes."""
        extends_ascii = encoding is not None and ",\n".encode(encoding).endswith(b",\n")
        if not extends_ascii:
            self._wide_encoding = wide_encoding(head) or encoding
        elif encoding and "sig" not in encoding.lower():
            # utf-8-sig is handled as plain UTF-8, because it would put a byte-order mark before every edited line.
            self._held_encoding = encoding
        self._decoder = None
        if self._wide_encoding:
            self._decoder = codecs.getincrementaldecoder(self._wide_encoding)("surrogatepass")
        self.bad_lines: set[int] = set()
        """The numbers of the held lines that could not be parsed, and were read as NaN. They take no edits."""
        self.line_format: LineFormat | None = None
        """The format of a logger's lines, such as JSON or `name=value` pairs. None for ordinary delimited text."""
        self._hold(head)

    def _hold(self, raw: bytes) -> None:
        """Append the file's next bytes to the copy in memory, as UTF-8 if the file is in UTF-16 or the like."""
        if self._decoder is not None:
            raw = self._decoder.decode(raw).encode(errors="surrogatepass")
        self._held += raw

    def read(self, size: int) -> bytes:
        """Return up to `size` more bytes of the stream, and hold a copy of them."""
        raw = self._read(size)
        self._hold(raw)
        return raw

    def _line_offsets(self) -> list[int]:
        """Return the offset at which each line starts in the bytes kept in memory, and then the number of bytes."""
        held = np.frombuffer(self._held, np.uint8)
        is_line_end = held == ord("\n")
        if b"\r" in self._held:
            # A CR ends a line unless an LF follows. One in the very last byte may yet be followed by an LF.
            is_line_end[:-1] |= (held[:-1] == ord("\r")) & ~is_line_end[1:]
        later_starts = np.flatnonzero(is_line_end[:-1]) + 1
        return [0, *later_starts.tolist(), len(held)]

    def _record(self, offsets: list[int], index: int, delimiter: str) -> str:
        """Return the held line `index`, from 0, with its ending and any further lines that a quoted cell of it spans.

        The held lines are those still kept in memory. `offsets` has the byte offset of each, and then their end. Bytes
        that cannot be decoded are kept as surrogate escapes.
        """
        stop = index + 1
        while True:
            text = self._held[offsets[index] : offsets[stop]].decode(self._held_encoding, "surrogateescape")
            may_go_on = self.line_format is None and stop != len(offsets) - 1 and '"' in text
            if not may_go_on or not ends_in_quotes(_LINE_END.sub(" ", text), delimiter):
                return text
            stop += 1

    def cells(self, lines: Iterable[int], delimiter: str, exact: bool = False) -> list[list[str]]:
        """Return the cells of each record that starts on one of the held `lines`, which are numbered from 1.

        The held lines are those still kept in memory. A record is one line, or several that a quoted cell spans. With
        `exact`, a quoted cell keeps the spaces and line breaks inside its quotes, unless spaces are the delimiter, and
        a JSON string keeps its quotes.
        """
        offsets = self._line_offsets()
        escaped_records = (self._record(offsets, line - self._first_line, delimiter) for line in lines)
        # Bytes that were not valid text are read as Windows-1252, as they are when the table itself is read.
        records = (
            text.encode(errors="surrogateescape").decode(errors=WINDOWS_1252_FALLBACK) for text in escaped_records
        )
        if self.line_format is not None:
            keeps_quotes = exact and self.line_format.is_json
            values_of = self.line_format.raw_values if keeps_quotes else self.line_format.unquoted_values
            return [values_of(record) or [] for record in records]
        if exact and delimiter != SPACES:
            return [_exact_cells(record.lstrip("\ufeff").rstrip("\r\n\x1a"), delimiter) for record in records]
        return [split_cells(_LINE_END.sub(" ", record).strip("\ufeff "), delimiter) for record in records]

    def _edited(self, record: str, column: int, change: Callable[[str], str], delimiter: str) -> str:
        """Return the text `record` with the cell in `column`, from 0, replaced by `change(cell)`."""
        if self.line_format is None:
            span = _cell_span(record, column, delimiter)
        else:
            spans = self.line_format.value_spans(record) or {}
            span = spans.get(self.line_format.keys[column])
        if span is None:
            # The line ends before this column, or lacks its name, so there is no place to put a value.
            return record
        start, stop = span
        return record[:start] + change(record[start:stop]) + record[stop:]

    def take(self, before: int | None, delimiter: str, edits: Iterable[CellEdit] = ()) -> bytes:
        """Drop from memory the lines whose numbers, from 1, are below `before`, or all lines if `before` is None.

        Returns their bytes in the file's own encoding, with the `edits` made. The edits must be in the order of their
        lines. An edit of a line in `bad_lines`, which could not be parsed, is ignored.
        """
        offsets = self._line_offsets()
        edits_by_index: dict[int, list[CellEdit]] = {}
        for edit in edits:
            line = edit[0]
            if line not in self.bad_lines:
                edits_by_index.setdefault(line - self._first_line, []).append(edit)

        pieces = []
        copied_until = 0
        for index, line_edits in edits_by_index.items():
            record = self._record(offsets, index, delimiter)
            pieces.append(self._held[copied_until : offsets[index]])
            copied_until = offsets[index] + len(record.encode(self._held_encoding, "surrogateescape"))
            for _, column, change in line_edits:
                record = self._edited(record, column, change, delimiter)
            pieces.append(bytearray(record.encode(self._held_encoding, "surrogateescape")))
        n_held = len(offsets) - 1
        n_taken = n_held if before is None else min(before - self._first_line, n_held)
        content = b"".join([*pieces, self._held[copied_until : offsets[n_taken]]])

        del self._held[: offsets[n_taken]]
        self._first_line += n_taken
        self.bad_lines = {line for line in self.bad_lines if line >= self._first_line}
        if self._wide_encoding:
            return content.decode(errors="surrogatepass").encode(self._wide_encoding, "surrogatepass")
        return content


def _exact_cells(record: str, delimiter: str) -> list[str]:
    """Return the cells of `record` without their quotes, but with all spaces and line breaks inside those quotes."""
    if '"' not in record:
        return split_cells(record, delimiter)
    if record[0] == delimiter:
        # The pattern would overlook an empty first cell, so that cell gets a space, which is trimmed again.
        record = " " + record
    mark = re.escape(delimiter)
    cells = re.findall(rf'(?:^|{mark})(?: *"((?:[^"]|"")*)")?+([^{mark}]*)', record)
    return [quoted.replace('""', '"') + bare.strip() for quoted, bare in cells]


@functools.lru_cache(maxsize=1024)
def _cell_pattern(column: int, delimiter: str) -> re.Pattern[str]:
    """Return a pattern that skips the first `column` cells of a record, and has the next cell as its only group."""
    if delimiter == SPACES:
        skipped_cell = r'\s*+(?:"(?:[^"]|"")*"(?=\s)|\S++)'
        cell = r'\s*(?:"(?:[^"]|"")*"(?=\s|$)|\S+)'
    else:
        mark = re.escape(delimiter)
        cell = rf'(?: *"(?:[^"]|"")*")?+[^{mark}\r\n\x1a]*'
        skipped_cell = cell + mark
    return re.compile(f"(?:{skipped_cell}){{{column}}}({cell})")


def _cell_span(record: str, column: int, delimiter: str) -> tuple[int, int] | None:
    """Return the start and the stop of the cell in `column`, from 0, within `record`, with its quotes and indent.

    Return None if the record ends before that column.
    """
    start = 1 if record.startswith("\ufeff") else 0
    match = _cell_pattern(column, delimiter).match(record, start)
    return None if match is None else match.span(1)
