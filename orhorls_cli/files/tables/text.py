"""This module streams a text table. Ordinary lines are parsed many at once, and all others one at a time.

`records.py` holds the rules for the lines that are not ordinary. Both ways of parsing give the same numbers.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ... import limits
from ...arrays import Mask
from ...errors import InputError, counted
from ...findings import Finding
from ...survey.time_columns import looks_like_times
from ...survey.times import Times
from ..log import DATES, EMPTY, TEXT, Batch, Remarks
from ..source import Selection
from .cells import BOOLEAN_WORDS, MAX_SHOWN_CHARACTERS, ends_in_quotes, is_number, split_cells, split_unit, usual_unit
from .comments import COMMENT_MARKS
from .lines import LineReader
from .original import OriginalText
from .records import SUMMARY_LINE, RecordReader
from .text_head import HEAD_LINES, read_head
from .values import CellReader

if TYPE_CHECKING:
    from .bulk_text import BulkParser, TextChunk

_MIN_BULK_CELLS = 4000
"""A chunk of text with at least this many cells is parsed by pyarrow. A smaller one is not worth loading it for."""
_READS_PER_CHUNK = 4
"""When a second thread parses a file, it joins the text of this many reads, of up to 1 MiB each, into one chunk.

The threads then switch less often.
"""
_MAX_COMMENT_CHARACTERS = 1 << 27
"""A file is refused if about a thousand rows of data have more characters of comments among them than this.

The limit applies only when the file's bytes are kept in memory for a copy, as the command `clean` does.
"""
_COMMENT_DECAY_PER_ROW = 0.999
"""The factor per row by which a running count of comment characters fades, so that it spans about 1,000 rows.

For each chunk of text, count = count * this ** rows + the chunk's comment characters. The count estimates how much
comment text is in memory while the file is copied.
"""
_MAX_CELL_LINES = 100
"""A quoted cell that is still open after this many further lines is taken to lack its closing quote."""
_MAX_EMPTY_ROWS = 20
"""A chosen column without a name is refused if the first rows, more than this many, all leave it empty."""
_UNIT_SAMPLE_CELLS = 25
"""A column's unit is inferred from at most this many of its first cells that are not missing values."""
_MARK_SAMPLE_ROWS = 20
"""The decimal mark is first sought in the chosen columns of this many rows at the start of the table."""
_MARK_SAMPLE_CHOSEN_COLUMNS = 50
"""The decimal mark is first sought in at most this many of the chosen columns."""
_MARK_SAMPLE_ALL_COLUMNS = 200
"""If the chosen columns do not show the decimal mark, it is sought in this many columns at the left of the table."""
_SUMMARY_INITIALS = b"GTSMACgtsmac"
"""The first letters of the words, such as Total and Mean, that `SUMMARY_LINE` matches at the start of a line."""
_SUMMARY_TAIL_LINES = 32
"""This many lines at the end of a chunk of text are all tested for a row of totals, even indented or quoted."""


class TextTable:
    """A `Table` that streams delimited text or a logger's lines. Call `select` before `batches`."""

    rows: int | None = None

    def __init__(
        self,
        lines: LineReader,
        name: str,
        selection: Selection,
        progress: Callable[[], float] | None,
        start_early: bool = True,
        original: OriginalText | None = None,
    ) -> None:
        """Read the first `lines` of the file `name`, until they show the table's layout.

        `progress` returns the share of the file that has been read, and is None for a pipe. With `start_early`, the
        layout of a pipe is judged from as few lines as possible, so that its first result is not delayed.
        `original` holds the bytes that `lines` reads, if they are kept for a copy.
        """
        self._lines = lines
        self._selection = selection
        self._progress = progress
        self.name = name
        self.live = progress is None
        self.remarks = Remarks()
        self.original = original
        """The file's bytes, if they are kept to be written out again. Otherwise None."""

        layout, data_lines = read_head(lines, name, selection, self.live and start_early)
        self.layout = layout
        """The table's delimiter, header and other structure."""
        self.names = layout.names
        self._pending = "".join(f"{line}\n" for line in data_lines)
        """The lines that have been read from the file but not parsed yet."""
        sample_lines = (line for line in data_lines[:HEAD_LINES] if not layout.is_comment(line))
        sample_rows = (split_cells(line, layout.delimiter) for line in sample_lines)
        self._sample = [cells for cells in sample_rows if any(cells) and cells not in layout.preamble]
        """The cells of the first rows of data, which show what each column holds."""

        self.reader = CellReader(selection, usual_mark="," if layout.delimiter == ";" else ".")
        """The reader of single cells, which knows the table's decimal mark, units and markers of missing values."""
        self._records = RecordReader(name, layout, self.reader, selection, self.remarks, self._sample, original)
        self._bulk_parser: BulkParser | None = None
        self._non_numeric: dict[int, str] | None = None
        if layout.line_format is not None:
            self.reader.decimal = self.reader.decimal or layout.line_format.decimal
            if original is not None:
                original.line_format = layout.line_format
        self._report_layout()

    def _report_layout(self) -> None:
        """Note any lines of text that were skipped above the data, and warn if the header is one name short."""
        if self.layout.n_title_lines:
            titles = counted(self.layout.n_title_lines, "line")
            self.remarks.notes.append(f"{self.name}: passed over {titles} of text above the data.")
        column = self.layout.unnamed_column
        if column is not None:
            message = (
                f"{self.name}: the header is one name short, so column {column + 1} was taken to have no name. "
                "If it is another, add its name, or choose columns by number."
            )
            self.remarks.warn(Finding("short_header", message))

    @property
    def is_json(self) -> bool:
        """Whether each line of the file is a JSON object or array."""
        return self.layout.line_format is not None and self.layout.line_format.is_json

    def cells(self, column: int) -> list[str]:
        """Return the cells of `column`, from 0, in the table's first rows, leaving out missing values."""
        return [row[column] for row in self._sample if column < len(row) and row[column] not in self.reader.gaps]

    def head(self, column: int) -> Times:
        """Return the cells of `column`, from 0, in the table's first rows as a string vector, with "" if missing."""
        cells = (row[column] if column < len(row) else "" for row in self._sample)
        return np.array(["" if cell in self.reader.gaps else cell for cell in cells], dtype=object)

    def _non_numeric_content(self, column: int) -> str | None:
        """Return `EMPTY`, `DATES` or `TEXT` for `column`, or None if most of its first filled cells are numbers.

        Words such as on and off count as numbers. A column in which an instrument lists its settings, such as the
        sample rate, beside the first rows is `TEXT` despite its numbers.
        """
        cells = self.cells(column)
        if not cells:
            return EMPTY
        n_numbers = sum(cell.lower() in BOOLEAN_WORDS or is_number(split_unit(cell)[0]) for cell in cells)
        if 2 * n_numbers > len(cells):
            return TEXT if column in self.layout.settings_columns else None
        return DATES if looks_like_times(self.head(column)) else TEXT

    def non_numeric_columns(self) -> dict[int, str]:
        """Return `EMPTY`, `DATES` or `TEXT`, by column index, for each column whose first rows do not hold numbers."""
        if self._non_numeric is None:
            contents = {column: self._non_numeric_content(column) for column in range(len(self.names))}
            self._non_numeric = {column: content for column, content in contents.items() if content is not None}
        return dict(self._non_numeric)

    def undecided(self) -> list[int]:
        """Return the columns that may yet hold numbers: those that begin empty, or with one word such as "warming up".

        There are none if the first rows, by which the columns are judged, are already the whole table.
        """
        is_sample_complete = self._lines.ended and len(self._sample) >= self._pending.count("\n")
        if is_sample_complete:
            return []
        non_dates = [column for column, content in self.non_numeric_columns().items() if content != DATES]
        return [column for column in non_dates if len(set(self.cells(column))) <= 1]

    def estimate_rows(self) -> int | None:
        """Return an estimate of the total rows: the lines so far over the share of the file read. None for a pipe."""
        if self._progress is None:
            return None
        return round(self._lines.count / max(self._progress(), 1e-9))

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        """Choose the `columns` to read as numbers and the `labels` to read as text, and infer units and decimal mark.

        In those of the `columns` that are also in `lenient`, a cell that is not a number is read as NaN.
        """
        self.reader.lenient = set(lenient)
        self._records.choose(columns, labels)
        strict_columns = [column for column in columns if column not in self.reader.lenient]
        for column in strict_columns:
            self._refuse_blank_column(column)
            unit = usual_unit(self.cells(column)[:_UNIT_SAMPLE_CELLS])
            if unit is not None:
                self.reader.units[column] = unit
        self._learn_decimal_mark(strict_columns)

    def _refuse_blank_column(self, column: int) -> None:
        """Raise an `InputError` if the chosen `column` has no name and is empty, as when the user has miscounted."""
        if self.names[column]:
            return
        has_content = any(row[column] for row in self._sample if column < len(row))
        has_seen_enough = len(self._sample) > _MAX_EMPTY_ROWS or self._lines.ended
        if has_seen_enough and not has_content:
            raise InputError(f"{self.name}: column {column + 1} is empty and has no name. Numbers count it.")

    def _learn_decimal_mark(self, columns: list[int]) -> None:
        """Infer the decimal mark from the first rows of `columns`, or failing that from any cells without a unit."""
        first_rows = self._sample[:_MARK_SAMPLE_ROWS]
        first_columns = columns[:_MARK_SAMPLE_CHOSEN_COLUMNS]
        self.reader.learn_mark(row[column] for row in first_rows for column in first_columns if column < len(row))
        all_cells = (cell for row in self._sample for cell in row[:_MARK_SAMPLE_ALL_COLUMNS])
        self.reader.learn_mark(cell for cell in all_cells if not split_unit(cell)[1])

    def _next_chunk(self, n_reads: int) -> tuple[str, int]:
        """Return the next lines to parse as one string, which is "" at the end, and the number of the first, from 1.

        These are the lines that were read but not yet parsed, if there are any, and otherwise the lines from `n_reads`
        reads of the file.
        """
        first_line = self._lines.count - self._pending.count("\n") + 1
        text = self._pending or "".join(self._lines.read_lines() for _ in range(n_reads))
        self._pending = ""
        return text, first_line

    def batches(self) -> Iterator[Batch]:
        """Yield the selected columns in batches that are never empty. On a pipe, rows are yielded as they arrive."""
        is_read_ahead = not self.live and self.original is None
        n_reads = _READS_PER_CHUNK if is_read_ahead else 1
        # If the file is being copied, lines such as comments stay in memory until the rows around them have been
        # written.
        held_characters = 0.0
        text, first_line = self._next_chunk(n_reads=1)
        while text:
            batch = self._parse_chunk(text, first_line)
            if self.original is not None:
                n_lines = max(self._lines.count - first_line + 1, 1)
                comment_characters = len(text) * (1 - len(batch.lines) / n_lines)
                held_characters = held_characters * _COMMENT_DECAY_PER_ROW ** len(batch.lines) + comment_characters
                what = f"{self.name}: characters of comments among a thousand rows"
                limits.require(what, int(held_characters), _MAX_COMMENT_CHARACTERS)
            for marker in self._selection.missing_numbers:
                batch.values[batch.values == marker] = np.nan
            if len(batch.values):
                yield batch
            text, first_line = self._next_chunk(n_reads)
        self._records.report_skipped_lines()
        line_format = self.layout.line_format
        if line_format is not None and line_format.first_late_name is not None:
            late_name = line_format.first_late_name[:MAX_SHOWN_CHARACTERS]
            message = f"{self.name}: {late_name} is not in its first lines, so it is not read."
            self.remarks.warn(Finding("late_name", message))

    def _parse_chunk(self, text: str, first_line: int) -> Batch:
        """Return the rows in `text`, which holds every line read so far from number `first_line`, counted from 1."""
        n_lines = self._lines.count - first_line + 1
        if n_lines * len(self.names) < _MIN_BULK_CELLS or not self.layout.delimiter.isascii():
            records = self._join_records(text.split("\n")[:-1], range(n_lines))
            return self._parse_singly(records, first_line)
        return self._parse_in_bulk(text, first_line, n_lines)

    def _parse_in_bulk(self, text: str, first_line: int, n_lines: int) -> Batch:
        """Return the rows in the `n_lines` lines of `text`, the first of which is the file's line `first_line`.

        pyarrow's parser reads the ordinary lines all at once. The lines that it must not or cannot read are parsed one
        at a time.
        """
        from .bulk_text import BulkParser, TextChunk  # This import loads pyarrow, which a small table does without.

        if self._bulk_parser is None:
            min_cells = self._records.min_cells
            widths = range(max(min_cells, self.layout.filled_width), max(len(self.names), min_cells) + 1)
            self._bulk_parser = BulkParser(self.reader, self._records.columns, self._records.labels, widths)
        chunk = TextChunk(text, self.layout.delimiter)

        # A line with an odd number of quotes may start a record of several lines.
        is_single_line = np.ones(n_lines, dtype=bool)
        joined_records: dict[int, str | None] = {}
        oddly_quoted = np.flatnonzero(chunk.count_byte(ord('"')) % 2)
        if len(oddly_quoted):
            joined_records = self._join_records(text.split("\n")[:-1], oddly_quoted.tolist(), is_single_line)

        is_candidate = is_single_line & ~self._unsafe_for_bulk(chunk, first_line)
        parsed = self._bulk_parser.parse(chunk, is_candidate)

        is_left_over = is_single_line if parsed is None else is_single_line & ~parsed.is_read
        left_over = np.flatnonzero(is_left_over).tolist()
        lines = text.split("\n") if left_over else []
        records = joined_records | {index: lines[index] for index in left_over}
        single_rows = self._parse_singly(dict(sorted(records.items())), first_line)
        if parsed is None:
            return single_rows
        bulk_rows = Batch(parsed.values, first_line + np.flatnonzero(parsed.is_read), parsed.labels)
        return _in_line_order(bulk_rows, single_rows) if len(single_rows.lines) else bulk_rows

    def _unsafe_for_bulk(self, chunk: "TextChunk", first_line: int) -> Mask:
        """Return True for each line of `chunk` that pyarrow's parser might mistake for a row of data.

        Those are empty lines, comments, rows of totals, a last line with no line ending, and lines with a byte-order
        mark or a zero byte. `first_line` is the number in the file, from 1, of the chunk's first line.
        """
        # In UTF-8, a byte-order mark starts with the byte 0xEF.
        is_unsafe = chunk.starts_with_any(b"\n\xef") | (chunk.count_byte(0) > 0)
        last_line = first_line + len(chunk) - 1
        is_unsafe[-1] |= self._lines.unfinished == last_line

        comment_starts = "".join(mark[0] for mark in COMMENT_MARKS).encode()
        if any(byte in chunk.raw for byte in comment_starts):
            # A comment may be indented.
            comment_starts += b" \t"
        for index in np.flatnonzero(chunk.starts_with_any(comment_starts)):
            is_unsafe[index] |= self.layout.is_comment(chunk.line(index))

        if self._records.detects_summaries:
            is_near_end = np.arange(len(chunk)) >= len(chunk) - _SUMMARY_TAIL_LINES
            for index in np.flatnonzero(chunk.starts_with_any(_SUMMARY_INITIALS) | is_near_end):
                is_unsafe[index] |= SUMMARY_LINE.match(chunk.line(index)) is not None
        return is_unsafe

    def _join_records(
        self, lines: list[str], starts: Iterable[int], is_single_line: Mask | None = None
    ) -> dict[int, str | None]:
        """Return the record that begins at each of the ascending indices `starts` in `lines`, by that index.

        A record is the text of one row. A quoted cell that is open at the end of a line takes in the following lines,
        joined by spaces, and a start among those is skipped. A record is None if its quote is never closed. More lines
        are read from the file if need be, and those that no record uses are kept in `_pending` for the next chunk. If
        `is_single_line` is given, it is set to False in place for every line of the returned records.
        """
        records: dict[int, str | None] = {}
        record: str | None
        n_given = len(lines)
        end = 0
        for start in starts:
            if start < end:
                continue
            record = lines[start]
            end = start + 1
            while not self.layout.is_comment(record) and ends_in_quotes(record, self.layout.delimiter):
                if end == len(lines):
                    lines += self._lines.read_lines().split("\n")[:-1]
                is_too_long = len(record) > limits.LINE_CHARACTERS or end - start > _MAX_CELL_LINES
                if end == len(lines) or is_too_long:
                    record = None
                    end = start + 1
                    break
                record = f"{record} {lines[end]}"
                end += 1
            records[start] = record
            if is_single_line is not None:
                is_single_line[start:end] = False
        self._pending = "".join(f"{line}\n" for line in lines[max(end, n_given) :])
        return records

    def _parse_singly(self, records: dict[int, str | None], first_line: int) -> Batch:
        """Parse `records`, each the text of one row, one at a time. Return a batch of those that are rows of data.

        Each key is the offset of a record's line from the file's line `first_line`, and the keys must ascend.
        A record of None stands for a line with a quote that nothing closes.
        """
        rows = {}
        for index, record in records.items():
            line = first_line + index
            is_unfinished = line == self._lines.unfinished
            if record is not None:
                row = self._records.read(record, line, is_unfinished)
            elif is_unfinished:
                self._records.warn_of_unfinished(line)
                row = None
            else:
                problem = ": a double quote opens a cell and nothing closes it. Mend the line"
                row = self._records.handle_bad_line(line, problem)
            if row is not None:
                rows[line] = row
        values = np.array([row.values for row in rows.values()], dtype=float)
        values = values.reshape(len(rows), len(self._records.columns))
        labels = {}
        for position, column in enumerate(self._records.labels):
            labels[column] = np.array([row.labels[position] for row in rows.values()], dtype=object)
        return Batch(values, np.array(list(rows), dtype=np.int64), labels)


def open_text(
    read: Callable[[int], bytes],
    head: bytes,
    name: str,
    selection: Selection,
    progress: Callable[[], float] | None,
    keep_bytes: bool,
) -> TextTable:
    """Return the text table whose bytes are `head`, followed by what `read(size)` returns until it returns b"".

    `progress` returns the share of the file that has been read, and is None for a pipe. With `keep_bytes`, the table
    keeps its bytes in `original`, to be written out again. With that, or if `selection.other_inputs` takes all other
    numeric columns as inputs, the first rows of a pipe are all waited for, because they must show which columns hold
    numbers.
    """
    original = OriginalText(read, head, selection.encoding) if keep_bytes else None
    lines = LineReader(original.read if original else read, head, name, selection.encoding)
    start_early = not keep_bytes and not selection.other_inputs
    return TextTable(lines, name, selection, progress, start_early, original)


def _in_line_order(first: Batch, second: Batch) -> Batch:
    """Return one batch with the rows of both batches, sorted by their line numbers."""
    both = Batch.joined([first, second])
    return both[np.argsort(both.lines, kind="stable")]
