"""Many lines of text at once, through pyarrow's parser. It leaves to its caller whatever needs a closer look."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...arrays import Array, Mask
from ...survey.times import Times
from .arrow import as_numbers, as_texts, read_distinct
from .cells import SPACES
from .values import BadCellError, CellReader

_FEED, _QUOTE, _SPACE = b'\n" '
_PLAIN = r"^[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?$"


class Parsed(NamedTuple):
    done: Mask
    """For each line, whether it was read. The other arrays have a row for each of those."""
    values: Array
    labels: dict[int, Times]


class Chunk:
    """Whole lines, as bytes, with a run of spaces made one where spaces delimit."""

    def __init__(self, text: str, delimiter: str) -> None:
        self.delimiter, self.raw = delimiter, text.encode(errors="replace")
        if delimiter == SPACES:
            self.raw = _squeezed(np.frombuffer(self.raw.replace(b"\t", b" "), np.uint8))
        self._bytes = np.frombuffer(self.raw, np.uint8)
        self._ends = np.flatnonzero(self._bytes == _FEED) + 1
        self._starts = np.append(0, self._ends[:-1])
        self._heads = self._bytes[self._starts]

    def __len__(self) -> int:
        return len(self._ends)

    def line(self, index: Any) -> str:
        return self.raw[self._starts[index] : self._ends[index] - 1].decode()

    def starting_with(self, characters: bytes) -> Mask:
        wanted = np.zeros(256, dtype=bool)
        wanted[list(characters)] = True
        return wanted[self._heads]

    def holding(self, byte: int) -> Any:
        """How often each line holds the byte."""
        return self._count(self._bytes == byte) if bytes([byte]) in self.raw else np.zeros(len(self), dtype=int)

    def _count(self, found: Mask) -> Any:
        return np.diff(np.searchsorted(np.flatnonzero(found), self._ends), prepend=0)

    def widths(self) -> Any:
        """The cells of each line whose quotes pair up."""
        cuts = self._bytes == ord(self.delimiter)
        if b'"' in self.raw:
            inside = np.logical_xor.accumulate(self._bytes == _QUOTE)
            cuts &= inside == np.repeat(np.append(False, inside[self._ends[:-1] - 1]), self._ends - self._starts)
        return self._count(cuts) + 1

    def only(self, chosen: Mask) -> Any:
        return pa.py_buffer(self.raw if chosen.all() else self._bytes[np.repeat(chosen, self._ends - self._starts)])


def _squeezed(text: Any) -> bytes:
    before = np.append(np.uint8(_FEED), text[:-1])
    text = text[(text != _SPACE) | ((before != _SPACE) & (before != _FEED))]
    return text[np.append((text[:-1] != _SPACE) | (text[1:] != _FEED), True)].tobytes()


class BulkParser:
    def __init__(self, reader: CellReader, columns: list[int], labels: list[int], widths: range) -> None:
        """`widths` are the numbers of cells with which a line needs no closer look."""
        self._reader = reader
        self._columns = columns
        self._labels = labels
        self._widths = widths
        self._width = widths[-1]
        self._worded = set(labels)
        """The columns that are parsed as text, because they have held more than numbers and gaps."""

    def parse(self, chunk: Chunk, plain: Mask) -> Parsed | None:
        """Read as many of the `plain` lines as need no closer look."""
        self._worded |= {column for column in self._columns if self._reader.units.get(column) != ""}
        if (table := self._split(chunk, plain, self._worded)) is None:
            widths = chunk.widths()
            self._width = max(self._widths, key=lambda width: np.count_nonzero(widths == width))
            plain = plain & (widths == self._width)
            if (table := self._split(chunk, plain, self._worded)) is None:
                table = self._split(chunk, plain, {*self._worded, *self._columns})
        if table is None:
            return None
        values = np.empty((len(table), len(self._columns)), order="F")
        unread = np.zeros(len(table), dtype=bool)
        for slot, column in enumerate(self._columns):
            cells = table[str(column)]
            is_text = cells.type == pa.string() and cells.null_count < len(cells)
            values[:, slot] = self._words(cells, column, unread) if is_text else as_numbers(cells)
        # A row of nothing but gaps may be an empty row, which is no sample.
        blank = np.flatnonzero(np.isnan(values[:, 0]))
        blank, lines = blank[np.isnan(values[blank]).all(axis=1)], np.flatnonzero(plain)
        unread[blank] |= np.array([not chunk.line(i).strip(f'{chunk.delimiter} \t"') for i in lines[blank]], dtype=bool)
        labels = {column: as_texts(table[str(column)])[~unread] for column in self._labels}
        done = plain.copy()
        done[lines[unread]] = False
        return Parsed(done, values[~unread] if unread.any() else values, labels)

    def _split(self, chunk: Chunk, lines: Mask, worded: set[Any]) -> Any:
        types = {str(column): pa.string() if column in worded else pa.float64() for column in {*self._columns, *worded}}
        names, decimal = list(map(str, range(self._width))), self._reader.decimal
        try:
            table = csv.read_csv(
                chunk.only(lines),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk.raw) + 1),
                csv.ParseOptions(delimiter=chunk.delimiter, quote_char=b'"' in chunk.raw and '"'),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    include_missing_columns=True,
                    null_values=self._reader.gaps.spellings,
                    decimal_point=decimal or "\x01",  # with no mark known yet, only whole numbers pass
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table if len(table) == np.count_nonzero(lines) else None

    def _words(self, cells: Any, column: int, unread: Mask) -> Array:
        """Plain numbers are cast together, and each other distinct cell is read once. Failures go into `unread`."""
        from pyarrow import compute

        reader, values = self._reader, np.full(len(cells), np.nan)
        rest = np.ones(len(cells), dtype=bool)
        if reader.decimal is not None and (unit := reader.units.get(column)) is not None:
            pattern = _PLAIN.replace("[.,]", f"[{reader.decimal}]")[:-1] + (rf"\s*\Q{unit}\E$" if unit else "$")
            trimmed = compute.utf8_trim_whitespace(cells)
            fits = compute.match_substring_regex(trimmed, pattern)
            digits = compute.utf8_slice_codeunits(trimmed.filter(fits), 0, -len(unit) or None)
            digits = compute.replace_substring(compute.utf8_rtrim_whitespace(digits), ",", ".")
            rest, cells = as_numbers(fits) == 0, cells.filter(compute.invert(fits))
            values[~rest] = as_numbers(digits.cast(pa.float64()))

        def read(cell: str) -> float:
            try:
                # A decimal mark that is still unknown must be learnt in the order of the lines.
                return np.inf if reader.decimal is None and re.search("[.,]", cell) else reader.value(cell, column)
            except BadCellError:
                return np.inf

        values[rest] = read_distinct(cells, read)
        unread |= rest & (values == np.inf)
        return values
