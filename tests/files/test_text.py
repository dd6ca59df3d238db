"""Delimited text as people save it: each file reads as the clean one does, or is refused with its cause."""

from pathlib import Path

import numpy as np
import pytest
from support.command import codes, orhorls, refusal, report
from support.spikes import read_all

from orhorls_cli.files.source import Selection

pytestmark = pytest.mark.usefixtures("either_parser")
NAMES = ["flow", "temp °C", "level"]
VALUES = np.round(np.random.default_rng(0).normal(0, 500, (40, 3)), 4)
ROWS = [[repr(value) for value in row] for row in VALUES.tolist()]


def table(delimiter=",", names=NAMES, rows=ROWS, end="\n"):
    """Return the text of a table. If `names` is None, the table has no header."""
    return "".join(delimiter.join(row) + end for row in [names, *rows] if row is not None)


def read(content, x="flow,temp °C", y="level", **options):
    """Save `content` as data.txt and read it. Return the source, and its inputs and outputs side by side."""
    Path("data.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    source, inputs, outputs = read_all("data.txt", Selection(x, y, **options))
    return source, np.hstack([inputs, outputs])


def insert(lines, at, text=None):
    """Return `text`, or the default table, with `lines` inserted after its first `at` lines."""
    parts = (text or table()).splitlines(keepends=True)
    return "".join([*parts[:at], lines, *parts[at:]])


def each_cell(change):
    """Return the default rows with the function `change` applied to the text of every cell."""
    return [[change(cell) for cell in row] for row in ROWS]


EUROPEAN = table(";", rows=each_cell(lambda cell: cell.replace(".", ",")))
WITH_UNITS = table(rows=[[f"{a} l/s", f"{b} °C", f"{c}%"] for a, b, c in ROWS])
VARIANTS = {
    "units in the cells": WITH_UNITS,
    "units and decimal commas": WITH_UNITS.replace(",", ";").replace(".", ","),
    "a last column that is mostly absent": table(names=[*NAMES, "note"], rows=[[*ROWS[0], "start"], *ROWS[1:]]),
    "a note beyond the last column": table(rows=[*ROWS[:9], [*ROWS[9], "checked"], *ROWS[10:]]),
    "clean": table(),
    "semicolons": table(";"),
    "tabs": table("\t"),
    "pipes": table("|"),
    "comma and space": table(", "),
    "aligned with spaces": table("   ", ["flow", '"temp °C"', "level"]),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": table(rows=each_cell(lambda cell: '"' + cell.replace(".", ",") + '"')),
    "thousands": table(";", rows=each_cell(lambda cell: f"{float(cell):,.4f}".translate(str.maketrans(",.", ".,")))),
    "exponents": table(rows=each_cell(lambda cell: f"{float(cell):+.10E}")),
    "Fortran exponents": table(rows=each_cell(lambda cell: f"{float(cell):.10E}".replace("E", "D"))),
    "Unicode minus": table().replace("-", "\u2212"),
    "CRLF": table(end="\r\n"),
    "CR": table(end="\r"),
    "no last newline": table().rstrip(),
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16": table("\t", end="\r\n").encode("utf-16"),
    "UTF-16 with no mark": table().encode("utf-16-be"),
    "code page 1252": EUROPEAN.encode("cp1252"),
    "title": "Boiler 3, run of 2024\n\n" + table(),
    "padded title": "Boiler 3,,\n,,\n" + table(),
    "settings above": "Sample rate,100\nOperator,night shift\n" + table(),
    "numbers above": "Gain,1,2\n0.5,0.5,2\n" + table(),
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "comments": "# made by a logger, v2\n" + insert("# paused, 1, 2\n", 20),
    "header in a comment": "# " + table(),
    "units": insert("l/s,°C,mm\n", 1),
    "units with gaps": insert(",[°C],\n", 1),
    "empty rows": insert("\n,,\n  \n", 10) + ",,\n\n",
    "empty columns": table(",,").replace("\n", ",,\n"),
    "quoted cells": table(names=[f'"{name}"' for name in NAMES], rows=each_cell('"{}"'.format)),
    "dates and notes": table(
        names=["when", *NAMES, "note"], rows=[["2024-01-02 03:04:05", *row, '"ok, said ""fine"""'] for row in ROWS]
    ),
    "a note on two lines": table(names=[*NAMES, "note"], rows=[[*row, '"one\ntwo"'] for row in ROWS]),
    "an index with no name": table(names=["", *NAMES], rows=[[str(i), *row] for i, row in enumerate(ROWS)]),
    "another letter case": table(names=[" FLOW", "Temp °c ", "Level"]),
    "another order": table(names=NAMES[::-1], rows=[row[::-1] for row in ROWS]),
    "header repeated by joining files": insert(",".join(NAMES) + "\n", 20),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_reads_as_the_clean_file(variant):
    np.testing.assert_array_equal(read(VARIANTS[variant])[1], VALUES)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", " \t "])
def test_no_header(delimiter):
    source, values = read(table(delimiter, None), "1-2", "3")
    np.testing.assert_array_equal(values, VALUES)
    assert source.inputs == ["col1", "col2"]


def test_row_names_with_no_header_cell_as_r_writes_them():
    content = table(names=['"a"', '"b"', '"c"'], rows=[[f'"{i}"', *row] for i, row in enumerate(ROWS, 1)])
    np.testing.assert_array_equal(read(content, "a,b", "c")[1], VALUES)


def test_another_code_page():
    content = table(names=["поток", "b", "c"]).encode("cp1251")
    np.testing.assert_array_equal(read(content, "1,2", "3")[1], VALUES)
    assert read(content, "поток", "c", encoding="cp1251")[0].inputs == ["поток"]


def test_columns_named_x1_and_y1_need_no_flags():
    source, values = read(table(names=["X2", "x1", "y1"]), None, None)
    np.testing.assert_array_equal(values, VALUES[:, [1, 0, 2]])
    assert source.inputs == ["x1", "X2"]


@pytest.mark.parametrize("first", [",,3", "1,,", "NaN,NaN,NaN", "NA,2,3"])
def test_a_first_row_with_gaps_is_data(first):
    values = read(insert(first + "\n", 1))[1]
    assert len(values) == 41 and np.isnan(values[0]).any()


@pytest.mark.parametrize(
    ("content", "causes"),
    [
        (insert("1,oops,3\n", 30), ["line 31, column 2 (temp °C)", "'oops'", "--missing"]),
        (insert("1,2x,3\n", 1), ["line 2, column 2"]),
        (insert("1,1_000,3\n", 30), ["line 31, column 2"]),
        (insert("1 l/s,2 K,3%\n", 30, WITH_UNITS), ["line 31, column 2", "unit '°C'"]),
        ("t,flow,temp °C,level\n10:00,ERR,ERR,ERR\n" + "10:01,1,2,3\n" * 9, ["line 2, column 2", "'ERR'"]),
        ("t,flow,temp °C,level\n" + "10:01,1,2,3\n" * 9 + "Total,9,18,27\n", ["line 11", "summary"]),
        (insert("1,2\n", 30), ["line 31", "2 cells"]),
        (insert("1,2,31,2,3\n", 30), ["line 31", "5 cells", "--bad-lines skip"]),
        (table(rows=each_cell(lambda cell: cell.replace(".", ","))), ["decimal comma"]),
        (insert("1;2.25;3\n", 30, EUROPEAN), ["line 31, column 2", "decimal mark"]),
        (insert('1,"2,3\n', 30), ["line 31", "quote"]),
        (insert("1,2+3j,3\n", 30), ["line 31, column 2", "complex"]),
        (table(rows=each_cell("({}+1j)".format)), ["complex"]),
        (insert("1,\0\0\0,3\n", 30), ["line 31", "zero byte"]),
        (insert("1," * 600_000 + "\n", 30), ["line 31", "limit"]),
        (table(names=["flow", "flow", "level"]), ["columns 1 and 2", "number"]),
        (table(names=["a", "b", "c"]), ["no column 'flow'", "1 a, 2 b, 3 c"]),
        (table(rows=[]), ["no rows"]),
        ("", ["empty"]),
    ],
    ids=range(19),
)
def test_what_cannot_be_read_is_refused_with_its_place(content, causes):
    Path("data.csv").write_text(content)
    message = refusal("run", "data.csv", "--x", "flow,temp °C", "--y", "level")
    assert all(cause in message for cause in ["data.csv", *causes]), message


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--x 1-2 --y 3"),
        (["--y", "1"], "such as --x 2-3."),
        (["--x", "1-9", "--y", "3"], "numbered 1 to 3"),
        (["--x", "0", "--y", "3"], "numbered 1 to 3"),
        (["--x", "1-3", "--y", "3"], "both an input and an output"),
        (["--x", "1,,2", "--y", "3"], "empty item"),
    ],
)
def test_bad_columns_are_refused(flags, cause):
    Path("data.csv").write_text(table())
    assert cause in refusal("run", "data.csv", *flags)


def test_a_header_of_numbers_is_asked_about():
    Path("data.csv").write_text(table(names=["0", "1", "2"]))
    assert "--header or --no-header" in refusal("run", "data.csv", "--x", "1-2", "--y", "3")
    np.testing.assert_array_equal(read(table(names=["0", "1", "2"]), "1-2", "3", header=True)[1], VALUES)


def test_names_stay_text_in_tables_csv_and_plots():
    names = ["[bold]a", "\x1b[31mb:smile:", "=A1", r"$\oops$"]
    Path("data.csv").write_text(table(names=names, rows=[[*row, row[0]] for row in ROWS]))
    result = orhorls("run", "data.csv", "--x", "1-2", "--y", "3-4", "--warmup", 20, "--out", "o.csv", "--plot", "p.svg")
    assert result.code == 0, result.err
    assert all(text in result.out for text in ("[bold]a", r"\x1b[31mb:smile:", "=A1", r"$\oops$"))
    assert not any(cell.startswith("=") for cell in Path("o.csv").read_text().split("\n")[0].split(","))
    assert r"$\oops$" in Path("p.svg").read_text()
    Path("=sum.csv").write_bytes(Path("data.csv").read_bytes())
    ranking = orhorls("compare", "=sum.csv", "--x", "1-2", "--y", "3", "--warmup", 20, "--methods", "rls", "--csv")
    assert "\n'=sum.csv,rls," in ranking.out


@pytest.mark.parametrize("words", [("False", "True"), ("off", "ON"), ("no", "yes")])
def test_switches_are_0_and_1(words):
    values = read(table(rows=[[a, words[float(b) > 0], c] for a, b, c in ROWS]))[1]
    np.testing.assert_array_equal(values[:, 1], VALUES[:, 1] > 0)


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#N/A", "Err:502"])
def test_a_spreadsheet_s_errors_are_gaps(error):
    values = read(insert(f"{error},2,{error}\n", 30))[1]
    np.testing.assert_array_equal(values, np.insert(VALUES, 29, [np.nan, 2, np.nan], axis=0))


@pytest.mark.parametrize("end", ["1.5,2", "1.5,2.5,-", "1.5,2.5,3e", '1.5,2.5,"3', "1.5,2.5,3.25", "\0\0\0"])
def test_a_last_line_that_is_still_being_written_is_left_out(end):
    source, values = read(table(rows=each_cell(lambda cell: f"{float(cell):.4f}")) + end)
    np.testing.assert_array_equal(values, VALUES)
    assert codes(source.remarks) == ["unfinished_line"] and "42" in source.remarks.findings[0].message


@pytest.mark.parametrize("line", ["1,2,3", "1,2,3,4,5"])
def test_a_line_of_another_length_is_read_with_a_warning_if_it_reaches_the_chosen_columns(line):
    source, values = read(insert(line + "\n", 30, table(names=[*NAMES, "more"], rows=[[*row, "7"] for row in ROWS])))
    np.testing.assert_array_equal(values, np.insert(VALUES, 29, [1, 2, 3], axis=0))
    assert codes(source.remarks) == ["ragged_lines"] and "31" in source.remarks.findings[0].message


@pytest.mark.parametrize("line", ["1,2", "1,oops,3", '1,"2,3', "1,\0\0,3", "restart"])
def test_bad_lines_can_be_read_as_gaps(line):
    content = insert(line + "\n", 10, insert(line + "\n", 30) if '"' not in line else None)
    source, values = read(content, bad_lines="skip")
    gaps = np.isnan(values).all(axis=1)
    np.testing.assert_array_equal(values[~gaps], VALUES)
    assert gaps[9] and gaps.sum() == source.remarks.bad_lines == content.count(f"\n{line}\n")
    summary = report("run", "data.txt", "--x", "1-2", "--y", "3", "--bad-lines", "skip")
    assert summary["bad_lines"] == gaps.sum() and codes(summary)[0] == "bad_lines"


@pytest.mark.parametrize(("first", "unnamed"), [(lambda i: f"r{i}", 1), (lambda i: f"{i / 7:.3f}", 4)])
def test_a_header_that_is_one_name_short_gets_a_warning(first, unnamed):
    source, _ = read(table(rows=[[first(i), *row] for i, row in enumerate(ROWS)]))
    assert codes(source.remarks) == ["short_header"] and str(unnamed) in source.remarks.findings[0].message


def test_the_advice_on_columns_would_run():
    rows = [["2024-01-02", a, "ok", b, c, ""] for a, b, c in ROWS]
    Path("data.csv").write_text(table(names=["date", "a", "state", "b", "c", ""], rows=rows))
    assert "such as --x 2,4 --y 5." in refusal("run", "data.csv")
    assert report("run", "data.csv", "--x", "2,4", "--y", "5")["samples"] == 40
