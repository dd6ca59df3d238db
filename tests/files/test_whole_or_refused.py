"""A file is read to its end, or refused before the work; and an output is what its name says."""

import bz2
import gzip
import lzma
import os
import pty
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import netcdf_file, savemat
from support.command import codes, command_line, csv_text, orhorls, refusal, report

X = np.random.default_rng(0).normal(size=(600, 1))
LINES = csv_text(X, 2 * X).encode().splitlines(keepends=True)
HALVES = b"".join(LINES[:301]), b"".join(LINES[301:])
RLS = ("--method", "rls")


@pytest.mark.parametrize("packer", [bz2, lzma])
def test_every_stream_is_read_or_the_file_is_refused(packer):
    first, second = map(packer.compress, HALVES)
    Path("log").write_bytes(first + bytes(8) + second + bytes(4))
    assert report("run", "log", *RLS)["samples"] == 600
    for damaged in (b"?" + second[1:], second[:-20], second[:40] + b"????" + second[44:]):
        Path("log").write_bytes(first + damaged)
        assert "damaged" in refusal("run", "log", *RLS)


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("options", [{}, {"format": "table"}, {"complib": "blosc", "complevel": 5}])
def test_pandas_labels_need_not_be_strings(options):
    pd.DataFrame({np.int64(101): X[::-1, 0], 7: X[::-1, 0] ** 2, "x": X[:, 0], "y": 2 * X[:, 0]}).to_hdf(
        "log.h5", key="df", **options
    )
    summary = report("run", "log.h5", "--x", "df/101,x", "--y", "y", *RLS)
    assert summary["inputs"] == ["101", "x"] and summary["system"] == [pytest.approx([0, 2], abs=1e-9)]


def test_pandas_categories_are_their_values():
    levels = np.random.default_rng(0).choice([5.0, 50, 20], 600)
    table = pd.DataFrame({"x": pd.Categorical(levels), "y": 2 * levels, "site": pd.Categorical(["b", "a"] * 300)})
    table.to_hdf("log.h5", key="df", format="table")
    assert report("run", "log.h5", "--x", "x", "--y", "y", *RLS)["system"] == [[pytest.approx(2)]]
    report("clean", "log.h5", "--out", "out.csv")
    assert pd.read_csv("out.csv")[["x", "site"]].equals(table[["x", "site"]].astype({"x": float, "site": str}))


def test_netcdf_times_as_characters_and_in_loose_units():
    with netcdf_file("log.nc", "w") as file:
        file.createDimension("n", 600)
        file.createDimension("length", 12)
        for name, values in {"x": X[:, 0], "y": 2 * X[:, 0], "hours": np.arange(600)}.items():
            file.createVariable(name, "d", ("n",))[:] = values
        file.variables["hours"].units = "hours since 1800-01-01 00:00:0.0"
        file.createVariable("text", "c", ("n", "length"))[:] = (
            np.array([b"2024-01-01"] * 600, "S12").view("S1").reshape(600, 12)
        )
    for name, first in (("hours", "1800-01-01 00:00:00"), ("text", "2024-01-01")):
        assert (
            orhorls("run", "log.nc", *RLS, "--time", name, "--out", "-").out.splitlines()[1].startswith(f"{first},0,")
        )


def test_an_output_is_what_its_name_says():
    Path("log.csv").write_bytes(b"".join(LINES))
    report("run", "log.csv", *RLS, "--out", "r.csv.gz")
    report("simulate", "s.csv.xz", "--samples", 5)
    report("compare", "log.csv", "--methods", "rls", "--out", "c.csv")
    report("run", "log.csv", *RLS, "--out", "r.result")
    assert gzip.decompress(Path("r.csv.gz").read_bytes()).startswith(b"row,") and len(pd.read_csv("s.csv.xz")) == 5
    assert list(pd.read_csv("c.csv").method) == ["rls"] and Path("r.result").read_bytes()[1:4] == b"HDF"
    assert "k.xlsx" in refusal("clean", "log.csv", "--out", "k.xlsx")


@pytest.mark.parametrize(
    ("command", "start"),
    [
        (("run", "log.csv", *RLS, "--out", "r.nc"), b"\x89HDF"),
        (("run", "log.csv", *RLS, "--out", "r.wav"), b"\x89HDF"),
        (("run", "log.csv", *RLS, "--out", "r.h5.gz"), b"\x1f\x8b"),
        (("run", "log.csv", *RLS, "--save-state", "s.pkl"), b"\x89HDF"),
        (("run", "log.csv", *RLS, "--save-state", "s.csv"), b"\x89HDF"),
        (("run", "log.csv", *RLS, "--save-state", "s.gz"), b"\x89HDF"),
        (("compare", "log.csv", "--methods", "rls", "--out", "c.json"), b"\x89HDF"),
        (("clean", "log.csv", "--out", "k.json"), LINES[0]),
        (("clean", "log.csv", "--faults", "f.parquet"), b"column,"),
        (("identify", "log.csv", "--model", "process", "--out", "r.mat"), b"\x89HDF"),
        (("simulate", "--samples", 5, "d.mat"), b"\x89HDF"),
    ],
)
def test_a_name_of_another_format_is_written_with_a_warning(command, start):
    Path("log.csv").write_bytes(b"".join(LINES))
    assert codes(report(*command)).count("misleading_name") == 1
    assert Path(command[-1]).read_bytes().startswith(start)


def test_a_matlab_struct_is_counted_before_it_is_loaded(monkeypatch):
    for packed in (True, False):
        savemat(
            "log.mat", {"a": 1, "s": {"name": "rig", "in": {"x": X}, "none": [], "y": 2 * X}}, do_compression=packed
        )
        monkeypatch.setattr("orhorls_cli.limits.CELLS", 1100)
        assert "limit" in refusal("run", "log.mat", "--x", "s.in.x", "--y", "s.y")
        monkeypatch.setattr("orhorls_cli.limits.CELLS", 1300)
        assert report("run", "log.mat", "--x", "s.in.x", "--y", "s.y", *RLS)["samples"] == 600


def test_workbooks_are_measured_by_what_they_would_take():
    book = openpyxl.Workbook()
    sheet = book.active
    for row in [("x1", "y1"), *zip(X[:, 0], 2 * X[:, 0], strict=True)]:
        sheet.append(row)
    sheet["CZ1"] = "remark"
    sheet.row_dimensions[1_000_000].height = 30
    book.save("log.xlsx")
    assert report("run", "log.xlsx", *RLS)["samples"] == 600
    with zipfile.ZipFile("shared.xlsx", "w") as file:
        file.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'a' * 10**6}</t></si></sst>")
        file.writestr("xl/worksheets/sheet1.xml", '<row r="1">' + '<c t="s"><v>0</v></c>' * 600 + "</row>")
    with zipfile.ZipFile("repeats.ods", "w") as file:
        cell = '<table:table-cell office:value="1" table:number-columns-repeated="9000"/>'
        file.writestr("content.xml", f'<table:table><table:table-row table:number-rows-repeated="9000">{cell}')
    assert "characters of text" in refusal("run", "shared.xlsx") and "corners" in refusal("run", "repeats.ods")


def test_very_wide_text_and_endless_comments_are_refused(monkeypatch):
    Path("wide.csv").write_text((",".join("1" * 20_000) + "\n") * 3)
    assert "columns" in refusal("clean", "wide.csv")
    monkeypatch.setattr("orhorls_cli.files.tables.text._MAX_COMMENT_CHARACTERS", 10**5)
    Path("log.csv").write_bytes(b"".join(LINES) + (b"#" * 999 + b"\n") * 2000)
    assert "comments" in refusal("clean", "log.csv")


def test_a_terminal_gets_no_control_characters():
    Path("log.csv").write_bytes(b"t," + LINES[0] + b"".join(b"\x1b[2J," + line for line in LINES[1:9]))
    ours, theirs = pty.openpty()
    subprocess.run(command_line("run", "log.csv", *RLS, "--time", "t", "--out", "-"), stdout=theirs, check=True)
    shown = os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert rb"\x1b[2J" in shown and b"\x1b" not in shown
