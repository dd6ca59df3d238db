"""Delimited text, streamed. Ordinary lines are parsed in bulk, and the rest one at a time."""

from collections.abc import Callable, Collection, Iterator, Sequence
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
from .cells import SWITCHES, ends_in_quotes, is_number, split, split_unit, usual_unit
from .comments import COMMENT_MARKS
from .lines import Lines
from .original import Original
from .records import SUMMARY, RecordReader
from .text_head import HEAD_LINES, read_head
from .values import CellReader

if TYPE_CHECKING:
    from .bulk_text import BulkParser, Chunk

_BULK = 4000
"""Cells from which a chunk is worth loading the parser for."""
_READS_AT_ONCE = 4
"""Where a file is read ahead, long chunks let the two threads hand over the interpreter less often."""
_MOST_COMMENTS = 1 << 27
_LONGEST_CELL = 100
"""Lines that a quoted cell may span."""


class TextTable:
    """A table whose layout has been found. `select` must be called before `batches`."""

    rows: int | None = None

    def __init__(
        self,
        lines: Lines,
        name: str,
        selection: Selection,
        progress: Callable[[], float] | None,
        prompt: bool = True,
        original: Original | None = None,
    ) -> None:
        """`progress` gives the share of the file that has been read, and is None for a pipe."""
        self._lines, self.name, self._selection, self._progress = lines, name, selection, progress
        self.original = original
        """Its bytes, where they are kept."""
        self.live, self.remarks = progress is None, Remarks()
        self.layout, pending = read_head(lines, name, selection, self.live and prompt)
        self.names, self._pending = self.layout.names, "".join(f"{line}\n" for line in pending)
        rows = (split(line, self.layout.delimiter) for line in pending[:HEAD_LINES] if not self.layout.is_comment(line))
        self._sample = [cells for cells in rows if any(cells) and cells not in self.layout.preamble]
        self.reader = CellReader(selection, "," if self.layout.delimiter == ";" else ".")
        self._records = RecordReader(name, self.layout, self.reader, selection, self.remarks, self._sample, original)
        self._bulk: BulkParser | None = None
        self._obstacles: dict[int, str] | None = None
        if (spelling := self.layout.spelling) is not None:
            self.reader.decimal = self.reader.decimal or spelling.decimal
            if original is not None:
                original.spelling = spelling
        if ignored := self.layout.ignored:
            self.remarks.notes.append(f"{name}: passed over {counted(ignored, 'line')} of text above the data.")
        if (unnamed := self.layout.unnamed) is not None:
            message = (
                f"{name}: the header is one name short, so column {unnamed + 1} was taken to have no name. "
                "If it is another, add its name, or choose columns by number."
            )
            self.remarks.warn(Finding("short_header", message))

    @property
    def is_json(self) -> bool:
        return self.layout.spelling is not None and self.layout.spelling.is_json

    def cells(self, column: int) -> list[str]:
        """A column's first cells that are no gaps."""
        return [row[column] for row in self._sample if column < len(row) and row[column] not in self.reader.gaps]

    def head(self, column: int) -> Times:
        cells = (row[column] if column < len(row) else "" for row in self._sample)
        return np.array(["" if cell in self.reader.gaps else cell for cell in cells], dtype=object)

    def _obstacle(self, column: int) -> str | None:
        cells = self.cells(column)
        if not cells:
            return EMPTY
        numbers = sum(cell.lower() in SWITCHES or is_number(split_unit(cell)[0]) for cell in cells)
        if 2 * numbers > len(cells):
            return TEXT if self.layout.holds_settings(column) else None
        return DATES if looks_like_times(self.head(column)) else TEXT

    def obstacles(self) -> dict[int, str]:
        if self._obstacles is None:
            found = ((column, self._obstacle(column)) for column in range(len(self.names)))
            self._obstacles = {column: obstacle for column, obstacle in found if obstacle is not None}
        return dict(self._obstacles)

    def undecided(self) -> list[int]:
        """Those that begin empty, or with one word such as "warming up", unless the table has no more rows."""
        if self._lines.ended and len(self._sample) >= self._pending.count("\n"):
            return []
        return [
            column
            for column, obstacle in self.obstacles().items()
            if obstacle != DATES and len(set(self.cells(column))) <= 1
        ]

    def estimate_rows(self) -> int | None:
        return None if self._progress is None else round(self._lines.count / max(self._progress(), 1e-9))

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        self.reader.lenient = set(lenient)
        self._records.choose(columns, labels)
        columns = [column for column in columns if column not in self.reader.lenient]
        for column in columns:
            if (
                not self.names[column]
                and not any("".join(row[column : column + 1]) for row in self._sample)
                and (len(self._sample) > 20 or self._lines.ended)
            ):
                raise InputError(f"{self.name}: column {column + 1} is empty and has no name. Numbers count it.")
            if (unit := usual_unit(self.cells(column)[:25])) is not None:
                self.reader.units[column] = unit
        self.reader.learn_mark(row[column] for row in self._sample[:20] for column in columns[:50] if column < len(row))
        self.reader.learn_mark(cell for row in self._sample for cell in row[:200] if not split_unit(cell)[1])

    def batches(self) -> Iterator[Batch]:
        text, self._pending = self._pending or self._lines.more(), ""
        first = self._lines.count - text.count("\n") + 1
        passed = 0.0  # characters of lines that are no rows, which are held until the rows around them are written
        reads = 1 if self.live or self.original is not None else _READS_AT_ONCE
        while text:
            batch = self._parse(text, first)
            if self.original is not None:
                others = len(text) * (1 - len(batch.lines) / max(self._lines.count - first + 1, 1))
                passed = passed * 0.999 ** len(batch.lines) + others
                limits.require(
                    f"{self.name}: characters of comments among a thousand rows", int(passed), _MOST_COMMENTS
                )
            for marker in self._selection.missing_numbers:
                batch.values[batch.values == marker] = np.nan
            if len(batch.values):
                yield batch
            first = self._lines.count - self._pending.count("\n") + 1
            text, self._pending = self._pending or "".join(self._lines.more() for _ in range(reads)), ""
        self._records.finish()
        spelling = self.layout.spelling
        if spelling is not None and spelling.unread is not None:
            message = f"{self.name}: {spelling.unread[:40]} is not in its first lines, so it is not read."
            self.remarks.warn(Finding("late_name", message))

    def _parse(self, text: str, first: int) -> Batch:
        """The rows of `text`, whose first line has the number `first`."""
        delimiter, count = self.layout.delimiter, self._lines.count - first + 1
        if count * len(self.names) < _BULK or not delimiter.isascii():
            lines = text.split("\n")[:-1]
            return self._read(self._join(lines, range(count), first), first)
        from .bulk_text import BulkParser, Chunk

        records = self._records
        if self._bulk is None:
            widths = range(max(records.least, self.layout.filled), max(len(self.names), records.least) + 1)
            self._bulk = BulkParser(self.reader, records.columns, records.labels, widths)
        chunk, plain, spanning = Chunk(text, delimiter), np.ones(count, dtype=bool), {}
        if len(quoted := np.flatnonzero(chunk.holding(ord('"')) % 2)):
            spanning = self._join(text.split("\n")[:-1], quoted.tolist(), first, plain)
        inside = ~plain
        plain &= ~self._suspects(chunk, first)
        parsed = self._bulk.parse(chunk, plain)
        rest = np.flatnonzero(~inside & (True if parsed is None else ~parsed.done)).tolist()
        lines = text.split("\n") if rest else []
        slow = self._read(dict(sorted((spanning | {index: lines[index] for index in rest}).items())), first)
        if parsed is None:
            return slow
        quick = Batch(parsed.values, first + np.flatnonzero(parsed.done), parsed.labels)
        return _merged(quick, slow) if len(slow.lines) else quick

    def _suspects(self, chunk: "Chunk", first: int) -> Mask:
        """The lines that the parser could read as samples though they are none."""
        suspects = chunk.starting_with(b"\n\xef") | (chunk.holding(0) > 0)
        suspects[-1] |= self._lines.unfinished == first + len(chunk) - 1
        marks = "".join(mark[0] for mark in COMMENT_MARKS).encode()
        indents = b" \t" * any(mark in chunk.raw for mark in marks)
        for index in np.flatnonzero(chunk.starting_with(marks + indents)):
            suspects[index] |= self.layout.is_comment(chunk.line(index))
        if self._records.has_summaries:
            for index in np.flatnonzero(chunk.starting_with(b"GTSMACgtsmac") | _last(len(chunk))):
                suspects[index] |= SUMMARY.match(chunk.line(index)) is not None
        return suspects

    def _join(
        self, lines: list[str], starts: "range | list[int]", first: int, plain: Mask | None = None
    ) -> dict[int, str | None]:
        """The records that begin at `starts`, by that index. A quoted cell takes in the lines that it spans."""
        records: dict[int, str | None] = {}
        record: str | None
        count, end = len(lines), 0
        for start in starts:
            if start < end:
                continue
            record, end = lines[start], start + 1
            while not self.layout.is_comment(record) and ends_in_quotes(record, self.layout.delimiter):
                if end == len(lines):
                    lines += self._lines.more().split("\n")[:-1]
                if end == len(lines) or len(record) > limits.LINE_CHARACTERS or end - start > _LONGEST_CELL:
                    record, end = None, start + 1
                    break
                record, end = f"{record} {lines[end]}", end + 1
            records[start] = record
            if plain is not None:
                plain[start:end] = False
        self._pending = "".join(f"{line}\n" for line in lines[max(end, count) :])
        return records

    def _read(self, records: dict[int, str | None], first: int) -> Batch:
        """None stands for a line with a quote that nothing closes."""
        rows = {}
        for index, record in records.items():
            at, row = first + index, None
            if record is not None:
                row = self._records.read(record, at, at == self._lines.unfinished)
            elif at == self._lines.unfinished:
                self._records.leave_out(at)
            else:
                row = self._records.refuse(at, ": a double quote opens a cell and nothing closes it. Mend the line")
            if row is not None:
                rows[at] = row
        values = np.array([row.values for row in rows.values()], dtype=float)
        labels = {
            column: np.array([row.labels[slot] for row in rows.values()], dtype=object)
            for slot, column in enumerate(self._records.labels)
        }
        return Batch(
            values.reshape(len(rows), len(self._records.columns)), np.array(list(rows), dtype=np.int64), labels
        )


def open_text(
    read: Callable[[int], bytes],
    head: bytes,
    name: str,
    selection: Selection,
    progress: Callable[[], float] | None,
    whole: bool,
) -> TextTable:
    """With `whole`, the bytes are kept, and a pipe's first rows are all waited for."""
    original = Original(read, head, selection.encoding) if whole else None
    lines = Lines(original.read if original else read, head, name, selection.encoding)
    return TextTable(lines, name, selection, progress, prompt=not (whole or selection.other_inputs), original=original)


def _last(count: int) -> Mask:
    """The end of a chunk, where a summary may also be indented or quoted."""
    return np.arange(count) >= count - 32


def _merged(first: Batch, second: Batch) -> Batch:
    both = Batch.joined([first, second])
    return both[np.argsort(both.lines, kind="stable")]
