"""This module parses many lines of delimited text at once, with pyarrow's CSV parser. Importing it loads pyarrow.

This is the fast path. It never reports an error in the data: any line that it cannot read with certainty is left to
the caller, which reads such lines one at a time.
"""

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

_LINE_FEED = ord("\n")
_QUOTE = ord('"')
_SPACE = ord(" ")
_IMPOSSIBLE_MARK = "\x01"
"""The decimal mark that the parser is given while the true one is unknown, so that only whole numbers pass."""


class ParsedLines(NamedTuple):
    """The lines of a chunk of text that pyarrow's CSV parser was able to read, and their cells."""

    is_read: Mask
    """Whether each line of the chunk was read, of shape (lines,)."""
    values: Array
    """The numbers of the chosen columns, of shape (lines that were read, chosen columns). A missing value is NaN."""
    labels: dict[int, Times]
    """The cells of each column that is read as text, such as times, by column index: one for each line read."""


class TextChunk:
    """Whole lines of text as UTF-8 bytes, with vectorised ways to examine all lines at once."""

    def __init__(self, text: str, delimiter: str) -> None:
        """Index `text`, in which every line ends in a line feed.

        If the `delimiter` is `SPACES`, each run of spaces and tabs becomes one space, as pyarrow's parser needs.
        """
        self.delimiter = delimiter
        """The character between the cells of a line."""
        self.raw = text.encode(errors="replace")
        """The bytes of all lines."""
        if delimiter == SPACES:
            self.raw = _collapse_spaces(np.frombuffer(self.raw.replace(b"\t", b" "), np.uint8))
        self._bytes = np.frombuffer(self.raw, np.uint8)
        self._ends = np.flatnonzero(self._bytes == _LINE_FEED) + 1
        self._starts = np.append(0, self._ends[:-1])
        self._first_bytes = self._bytes[self._starts]

    def __len__(self) -> int:
        """Return the number of lines."""
        return len(self._ends)

    def line(self, index: Any) -> str:
        """Return the text of the line with this index, from 0, without its line feed."""
        return self.raw[self._starts[index] : self._ends[index] - 1].decode()

    def starts_with_any(self, characters: bytes) -> Mask:
        """Return whether each line's first byte is one of `characters`, as an array of shape (lines,)."""
        is_wanted = np.zeros(256, dtype=bool)
        is_wanted[list(characters)] = True
        return is_wanted[self._first_bytes]

    def count_byte(self, byte: int) -> Any:
        """Return how often each line holds `byte`, as an array of integers of shape (lines,)."""
        if bytes([byte]) not in self.raw:
            return np.zeros(len(self), dtype=int)
        return self._count_by_line(self._bytes == byte)

    def _count_by_line(self, is_counted: Mask) -> Any:
        """Return the number of True entries in each line, given a mask with an entry for each byte of the chunk."""
        running_counts = np.searchsorted(np.flatnonzero(is_counted), self._ends)
        return np.diff(running_counts, prepend=0)

    def widths(self) -> Any:
        """Return the number of cells in each line. The count is right only for lines whose double quotes pair up."""
        is_separator = self._bytes == ord(self.delimiter)
        if b'"' in self.raw:
            # A delimiter is inside a quoted cell if an odd number of quotes precede it in its own line.
            quote_parity = np.logical_xor.accumulate(self._bytes == _QUOTE)
            parity_at_line_start = np.append(False, quote_parity[self._ends[:-1] - 1])
            is_separator &= quote_parity == np.repeat(parity_at_line_start, self._ends - self._starts)
        return self._count_by_line(is_separator) + 1

    def buffer_of(self, is_chosen: Mask) -> Any:
        """Return an Arrow buffer with the bytes of the lines for which `is_chosen`, of shape (lines,), is True."""
        if is_chosen.all():
            return pa.py_buffer(self.raw)
        is_chosen_byte = np.repeat(is_chosen, self._ends - self._starts)
        return pa.py_buffer(self._bytes[is_chosen_byte])


def _collapse_spaces(text: Any) -> bytes:
    """Return the uint8 array `text` as bytes, with each run of spaces made one, and none at either end of a line."""
    previous = np.append(np.uint8(_LINE_FEED), text[:-1])
    text = text[(text != _SPACE) | ((previous != _SPACE) & (previous != _LINE_FEED))]
    is_kept = (text[:-1] != _SPACE) | (text[1:] != _LINE_FEED)
    return text[np.append(is_kept, True)].tobytes()


class BulkParser:
    """Parses the chosen columns of one text table, a chunk of lines at a time."""

    def __init__(self, reader: CellReader, columns: list[int], labels: list[int], widths: range) -> None:
        """Prepare to read `columns` as numbers and `labels` as text. Both are column indices from 0.

        `reader` knows the table's decimal mark, units and markers of missing values. `widths` are the numbers of cells
        that a line may have without a warning or an error.
        """
        self._reader = reader
        self._columns = columns
        self._labels = labels
        self._allowed_widths = widths
        self._width = widths[-1]
        """The number of cells that the parser expects in every line."""
        self._text_columns = set(labels)
        """The columns that are parsed as strings: those wanted as text, and any not known to hold unitless numbers."""

    def parse(self, chunk: TextChunk, is_candidate: Mask) -> ParsedLines | None:
        """Read as many as possible of the lines of `chunk` for which `is_candidate`, of shape (lines,), is True.

        Returns None if pyarrow cannot split those lines at all. The caller must read every line that is not read here.
        """
        self._text_columns |= {column for column in self._columns if self._reader.units.get(column) != ""}
        table, is_parsed = self._parse_with_retries(chunk, is_candidate)
        if table is None:
            return None
        values = np.empty((len(table), len(self._columns)), order="F")
        is_rejected = np.zeros(len(table), dtype=bool)
        for position, column in enumerate(self._columns):
            cells = table[str(column)]
            is_text = cells.type == pa.string() and cells.null_count < len(cells)
            values[:, position] = self._convert_strings(cells, column, is_rejected) if is_text else as_numbers(cells)

        # A row of nothing but NaN may come from an empty line, which is not a row of data.
        line_of_row = np.flatnonzero(is_parsed)
        gap_rows = np.flatnonzero(np.isnan(values[:, 0]))
        gap_rows = gap_rows[np.isnan(values[gap_rows]).all(axis=1)]
        filler = f'{chunk.delimiter} \t"'
        is_empty = [not chunk.line(line).strip(filler) for line in line_of_row[gap_rows]]
        is_rejected[gap_rows] |= np.array(is_empty, dtype=bool)

        labels = {column: as_texts(table[str(column)])[~is_rejected] for column in self._labels}
        is_read = is_parsed.copy()
        is_read[line_of_row[is_rejected]] = False
        if is_rejected.any():
            values = values[~is_rejected]
        return ParsedLines(is_read, values, labels)

    def _parse_with_retries(self, chunk: TextChunk, is_candidate: Mask) -> tuple[Any, Mask]:
        """Return an Arrow table of the candidate lines of `chunk`, or None, and a mask of the lines that it holds.

        pyarrow fails as a whole if one line has another width or one cell is not a number. The second try therefore
        takes only the lines of the commonest allowed width, and the third also reads every column as strings.
        """
        table = self._read_csv(chunk, is_candidate, self._text_columns)
        if table is not None:
            return table, is_candidate
        widths = chunk.widths()
        self._width = max(self._allowed_widths, key=lambda width: np.count_nonzero(widths == width))
        is_regular = is_candidate & (widths == self._width)
        table = self._read_csv(chunk, is_regular, self._text_columns)
        if table is None:
            table = self._read_csv(chunk, is_regular, {*self._text_columns, *self._columns})
        return table, is_regular

    def _read_csv(self, chunk: TextChunk, is_chosen: Mask, text_columns: set[int]) -> Any:
        """Return an Arrow table with one row for each chosen line of `chunk`, or None if pyarrow cannot make that.

        The table's columns are named by their indices. `text_columns` hold strings, and the other chosen ones float64.
        """
        types = {}
        for column in {*self._columns, *text_columns}:
            types[str(column)] = pa.string() if column in text_columns else pa.float64()
        names = list(map(str, range(self._width)))
        try:
            table = csv.read_csv(
                chunk.buffer_of(is_chosen),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk.raw) + 1),
                csv.ParseOptions(delimiter=chunk.delimiter, quote_char='"' if b'"' in chunk.raw else False),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    include_missing_columns=True,
                    null_values=self._reader.gaps.spellings,
                    decimal_point=self._reader.decimal or _IMPOSSIBLE_MARK,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table if len(table) == np.count_nonzero(is_chosen) else None

    def _convert_strings(self, cells: Any, column: int, is_rejected: Mask) -> Array:
        """Return the Arrow strings `cells`, which come from the table's `column`, as a float64 vector.

        Cells such as "21.5 °C", with the column's unit and no thousands separators, are cast all at once, and each
        other distinct cell is read once in Python. For each cell that cannot be read, the entry of `is_rejected` is set
        to True in place.
        """
        from pyarrow import compute  # This module is slow to load, and a table of plain numbers does not need it.

        reader = self._reader
        values = np.full(len(cells), np.nan)
        is_unusual = np.ones(len(cells), dtype=bool)
        unit = reader.units.get(column)
        if reader.decimal is not None and unit is not None:
            number_pattern = rf"[-+]?[0-9]*[{reader.decimal}]?[0-9]+([eE][-+]?[0-9]+)?"
            unit_pattern = rf"\s*\Q{unit}\E" if unit else ""
            trimmed = compute.utf8_trim_whitespace(cells)
            is_plain = compute.match_substring_regex(trimmed, f"^{number_pattern}{unit_pattern}$")
            number_end = -len(unit) if unit else None
            numbers = compute.utf8_slice_codeunits(trimmed.filter(is_plain), 0, number_end)
            numbers = compute.replace_substring(compute.utf8_rtrim_whitespace(numbers), ",", ".")
            is_unusual = as_numbers(is_plain) == 0
            cells = cells.filter(compute.invert(is_plain))
            values[~is_unusual] = as_numbers(numbers.cast(pa.float64()))

        def read(cell: str) -> float:
            """Return the cell's value, or infinity if its line must be left to the line-by-line reader."""
            # A decimal mark that is still unknown must be learnt in the order of the lines.
            if reader.decimal is None and re.search("[.,]", cell):
                return np.inf
            try:
                return reader.value(cell, column)
            except BadCellError:
                return np.inf

        values[is_unusual] = read_distinct(cells, read)
        is_rejected |= is_unusual & (values == np.inf)
        return values
