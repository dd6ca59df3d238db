"""Seeded random tables, saved as text in random ways, must read back exactly."""

import io
from pathlib import Path

import numpy as np
import pytest
from support.spikes import read_all

from orhorls_cli.errors import InputError
from orhorls_cli.files.source import Selection
from orhorls_cli.files.tables.lines import LineReader
from orhorls_cli.files.tables.table import table_source
from orhorls_cli.files.tables.text import TextTable

pytestmark = pytest.mark.usefixtures("either_parser")


def random_table(random):
    """Return the bytes of a random text table, the `Selection` of its numeric columns, and the numbers in those."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    width = int(random.integers(2, 8))
    length = pick(3, 30, 400)
    delimiter = pick(",", ";", "\t", "  ")
    decimal = "." if delimiter == "," else pick(".", ",")
    number_format = pick("{:.2f}", "{:.5e}", "{!r}", "{:.0f}", "{:.3f}")
    has_header = pick(True, True, False)
    has_times = pick(True, False)

    numbers = random.standard_normal((length, width)) * 10.0 ** random.integers(0, 4, width)
    cells = [[number_format.format(value) for value in row] for row in numbers.tolist()]
    values = np.array(cells, dtype=float)
    gap_rows = random.integers(1, length, length // 10)
    gap_columns = random.integers(1, width, 40)
    for row, column in zip(gap_rows, gap_columns, strict=False):
        cells[row][column] = pick("NaN", "NA", "nan", "" if delimiter != "  " else "N/A")
        values[row, column] = np.nan

    quoting = pick("{}", "{}", '"{}"')
    rows = [[quoting.format(cell.replace(".", decimal)) for cell in row] for row in cells]
    names = [f"s{column}" for column in range(width)]
    header = names
    units = ["kPa"] * width
    if has_times:
        rows = [["2024-03-01T10:00", *row] for row in rows]
        header = ["time", *names]
        units = ["-", *units]
    if has_header:
        rows = [header, *pick([], [units]), *rows]

    line_tail = pick("", "", delimiter)
    titles = pick([], ["Line 2 export"], ["# 1 comment", ""])
    lines = titles + [delimiter.join(row) + line_tail for row in rows]
    for _ in range(pick(0, 3)):
        position = random.integers(len(lines) - length + 1, len(lines) + 1)
        lines.insert(position, pick("", "# note", delimiter * width))
    line_ending = pick("\n", "\r\n")
    text = line_ending.join(lines) + pick("", line_ending)
    content = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "latin-1"))

    first_number = 2 if has_times else 1
    chosen = names if has_header else [str(first_number + column) for column in range(width)]
    return content, Selection(",".join(chosen[:-1]), chosen[-1]), values


def is_fair_question(error, content):
    """Return whether `error` asks about something that the file `content` really leaves in doubt.

    1,234 alone can be either of two numbers. Between spaces, a title with a number in it can pass for a header.
    """
    spaced = b"  " in content.replace(b"\0", b"")
    return "Give --decimal" in str(error) or (spaced and "--skip-rows" in str(error))


def read(content, selection):
    Path("data").write_bytes(content)
    return np.hstack(read_all("data", selection)[1:])


@pytest.mark.parametrize("seed", range(8))
def test_every_way_of_saving_reads_back(seed):
    random = np.random.default_rng(seed)
    for _ in range(60):
        content, selection, values = random_table(random)
        try:
            np.testing.assert_array_equal(read(content, selection), values, err_msg=repr(content[:400]))
        except InputError as error:
            assert is_fair_question(error, content), content[:400]


class Trickle(io.RawIOBase):
    """A stand-in for a pipe, which gives its `content` in short pieces of random length."""

    def __init__(self, content, random):
        self._rest = io.BytesIO(content)
        self._random = random

    def read1(self, size):
        return self._rest.read(int(self._random.integers(1, 60) + self._rest.tell() // 8))


@pytest.mark.parametrize("seed", range(4))
def test_how_a_pipe_cuts_the_bytes_changes_nothing(seed):
    random = np.random.default_rng(100 + seed)
    for _ in range(40):
        content, selection, values = random_table(random)
        try:
            lines = LineReader(Trickle(content[4:], random).read1, content[:4], "pipe", None)
            source = table_source(TextTable(lines, "pipe", selection, None), selection)
            found = np.vstack([np.hstack([block.x, block.y]) for block in source.read()])
            np.testing.assert_array_equal(found, values, err_msg=repr(content[:400]))
        except InputError as error:
            assert is_fair_question(error, content), content[:400]


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_cell_is_never_read_as_a_number(seed):
    random = np.random.default_rng(200 + seed)
    for _ in range(60):
        cells = [[f"{value:.4f}" for value in row] for row in random.standard_normal((300, 4))]
        row = 0 if random.random() < 0.3 else random.integers(300)
        column = random.integers(4)
        at = random.integers(1, 6)
        cells[row][column] = cells[row][column][:at] + random.choice(list("x_$/:=~")) + cells[row][column][at:]
        content = "\n".join(map(",".join, [["x1", "x2", "x3", "y1"], *cells])).encode()
        with pytest.raises(InputError, match=f"line {row + 2}, column {column + 1}"):
            read(content, Selection())
