"""Delimited text, streamed. Clean lines go through NumPy's parser, and the rest cell by cell."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, counted
from ..columns import pick_columns
from ..source import Block, Selection, Source
from .cells import MISSING, decimal_mark, ends_in_quotes, is_ambiguous, is_complex, is_number, number, split
from .fast_text import parse_clean
from .lines import Lines
from .text_layout import TextLayout, find_layout, is_comment

_HEAD_LINES = 200
_MOST_PREAMBLE = 10_000
_TELLING = 15
"""Lines with digits after which a pipe's layout is settled, even if that means refusing it."""
_SUMMARY = re.compile(r"\W*((?:grand |sub)?totals?|sum|mean|average|avg|median|min|max|std|count)\b", re.IGNORECASE)
_FEW = 32
"""Lines below which a batch that NumPy refused is not halved again."""


class TextTable:
    """A table whose layout has been found. `select` must be called before `rows`."""

    def __init__(self, lines: Lines, name: str, selection: Selection, live: bool) -> None:
        self._lines, self._name, self._selection = lines, name, selection
        self._absent = MISSING | {text.lower() for text in selection.missing}
        self.layout, self._pending = self._read_head(live)
        self._decimal = selection.decimal
        self._columns: list[int] = []
        first = split(self._pending[0], self.layout.delimiter)[0] if self._pending else ""
        self._labelled_by_digits = any(map(str.isdigit, first)) and not _SUMMARY.match(first)

    def _read_head(self, live: bool) -> tuple[TextLayout, list[str]]:
        """A live pipe is judged from what has arrived, so that its first row is answered at once."""
        head: list[str] = []
        skip, lines = self._selection.skip_rows, self._lines
        while True:
            new = lines.more()
            head += new[max(0, len(new) - (lines.count - skip)) :]
            if lines.ended or len(head) >= _HEAD_LINES:
                tries = (find_layout(head[:end], self._selection, self._name) for end in (_HEAD_LINES, _MOST_PREAMBLE))
                layout = next(filter(None, tries), None)
            else:
                layout = self._find_early(head) if live else None
            if layout is not None:
                return layout, head[layout.first_data :]
            if lines.ended or len(head) >= _MOST_PREAMBLE:
                after = f" after the {skip} lines of --skip-rows" if skip else ""
                what = "has no rows of numbers" if any(line.strip() for line in head) else "is empty"
                raise InputError(f"{self._name} {what}{after}. It must be a text table, or HDF5, MATLAB or NumPy.")

    def _find_early(self, head: list[str]) -> TextLayout | None:
        """The layout of a pipe's first few lines, if they bear it out. They may be no more than a title so far."""
        telling = sum(any(map(str.isdigit, line)) and not is_comment(line) for line in head) > _TELLING
        try:
            if (layout := find_layout(head, self._selection, self._name)) is None or telling:
                return layout
            inputs, outputs = pick_columns(self._selection.x, self._selection.y, layout.names, self._name)
        except InputError:
            if telling:
                raise
            return None
        cells = split(head[layout.first_data], layout.delimiter) if layout.first_data < len(head) else []
        chosen = [cells[column] if column < len(cells) else "?" for column in inputs + outputs]
        return layout if all(is_number(cell) or cell.lower() in self._absent for cell in chosen) else None

    def select(self, columns: list[int]) -> None:
        self._columns = columns
        sample = [split(line, self.layout.delimiter) for line in self._pending[:_HEAD_LINES] if not is_comment(line)]
        for column in columns if len(sample) > 20 or self._lines.ended else ():
            if not self.layout.names[column] and not any("".join(row[column : column + 1]) for row in sample):
                raise InputError(f"{self._name}: column {column + 1} is empty and has no name. Numbers count it.")
        cells = (row[column] for row in sample[:20] for column in columns[:50] if column < len(row))
        self._decimal = self._decimal or decimal_mark(cells)
        if self._decimal is None:
            self._decimal = decimal_mark(cell for row in sample for cell in row[:200])

    def rows(self) -> Iterator[Array]:
        """The selected columns, in batches, with NaN for what is missing."""
        batch, self._pending = self._pending or self._lines.more(), []
        while batch:
            self._refuse_summary(batch)
            values = self._parse(batch, self._lines.count - len(batch) + 1)
            for marker in self._selection.missing_numbers:
                values[values == marker] = np.nan
            if len(values):
                yield values
            batch = self._lines.more()

    def _refuse_summary(self, batch: list[str]) -> None:
        """A spreadsheet's row of totals has numbers in every chosen column, and would pass for a sample."""
        for back in range(min(len(batch), _FEW) if self._labelled_by_digits else 0, 0, -1):
            line = batch[-back]
            label = None if is_comment(line) else _SUMMARY.match(line)
            if label and split(line, self.layout.delimiter) not in self.layout.preamble:
                at = self._lines.count - back + 1
                raise InputError(
                    f"{self._name}, line {at}: '{label[1]}' marks a summary, not a sample. Remove the line."
                )

    def _parse(self, lines: list[str], first: int) -> Array:
        text = "\n".join(lines)
        if (values := parse_clean(lines, text, self.layout, self._columns, self._decimal)) is not None:
            return values
        if len(lines) <= _FEW or '"' in text:  # halving could cut a quoted cell in two
            return self._parse_cells(lines, first)
        middle = len(lines) // 2
        return np.vstack([self._parse(lines[:middle], first), self._parse(lines[middle:], first + middle)])

    def _parse_cells(self, lines: list[str], first: int) -> Array:
        layout, rows, index = self.layout, [], 0
        while index < len(lines):
            line, at, index = lines[index], first + index, index + 1
            if is_comment(line):
                continue
            while ends_in_quotes(line, layout.delimiter):
                if index == len(lines):
                    lines = lines + self._lines.more()
                if index == len(lines) or len(line) > limits.LINE_CHARACTERS or first + index - at > 100:
                    raise InputError(f"{self._name}, line {at}: a double quote opens a cell and nothing closes it.")
                line, index = f"{line} {lines[index]}", index + 1
            cells = split(line.lstrip("\ufeff"), layout.delimiter)
            if not any(cells) or cells in layout.preamble:
                continue
            if len(cells) < layout.needed or any(cells[len(layout.names) :]):
                raise InputError(
                    f"{self._name}, line {at}: has {len(cells)} cells where the table has {layout.needed} columns. "
                    "Mend or remove the line; a missing value still needs its cell."
                )
            cells += [""] * (len(layout.names) - len(cells))
            self._decimal = self._decimal or decimal_mark(cells[column] for column in self._columns)
            rows.append([self._value(cells[column], at, column) for column in self._columns])
        return np.array(rows, dtype=float).reshape(-1, len(self._columns))

    def _value(self, cell: str, line: int, column: int) -> float:
        if cell.lower() in self._absent:
            return math.nan
        decimal, delimiter = self._decimal or ".", self.layout.delimiter
        value = number(cell, decimal)
        if is_ambiguous(cell) and self._selection.decimal is None:
            # Three digits after the mark could also be a group of thousands.
            usual = "," if delimiter == ";" else "."
            if self._decimal is None and usual in cell:
                return number(cell, usual) or 0.0
            if self._decimal is None or decimal not in cell:
                raise self._refusal(cell, line, column, "could be a decimal or a thousands mark. Give --decimal . or ,")
        if value is not None:
            return value
        if is_complex(cell):
            advice = "is complex. Put the real and imaginary parts in separate columns"
        elif number(cell, "," if decimal == "." else ".") is not None:
            advice = f"does not use the decimal mark '{decimal}' of the other cells. Make them agree"
        else:
            advice = "is not a number. Correct it or, if it marks a gap, give it to --missing"
        raise self._refusal(cell, line, column, advice)

    def _refusal(self, cell: str, line: int, column: int, advice: str) -> InputError:
        label = f" ({self.layout.names[column][:40]})" if self.layout.names[column] else ""
        return InputError(f"{self._name}, line {line}, column {column + 1}{label}: '{cell[:40]}' {advice}.")


def text_source(lines: Lines, name: str, selection: Selection, size: int | None) -> Source:
    """`size` is the file's length in bytes, or None for a pipe."""
    table = TextTable(lines, name, selection, live=size is None)
    names = table.layout.names
    inputs, outputs = pick_columns(selection.x, selection.y, names, name)
    table.select(inputs + outputs)

    def read() -> Iterator[Block]:
        for values in table.rows():
            yield Block(np.ascontiguousarray(values[:, : len(inputs)]), np.ascontiguousarray(values[:, len(inputs) :]))

    labels = [text or f"col{number}" for number, text in enumerate(names, 1)]
    source = Source(name, [labels[i] for i in inputs], [labels[i] for i in outputs], read)
    source.named, source.live = any(names), size is None
    source.estimate_rows = lambda: None if size is None else round(lines.count * size / max(lines.bytes, 1))
    if ignored := table.layout.ignored:
        source.notes.append(f"{name}: passed over {counted(ignored, 'line')} of text above the data.")
    return source
