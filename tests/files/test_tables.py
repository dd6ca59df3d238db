"""Parquet, workbooks and compressed files; and the column of times."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from support.command import orhorls, read_hdf5, refusal, report, spawned, write_hdf5
from support.spikes import read_all

from orhorls_cli import limits, simulate
from orhorls_cli.files.source import Selection

_RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "when": pd.date_range("2024-01-01 00:10", periods=1500, freq="h"),
        "% load": np.where(_RANDOM.random(1500) < 0.05, np.nan, _RANDOM.normal(size=1500).round(9)),
        "on": _RANDOM.random(1500) < 0.5,
        "count": _RANDOM.integers(-9, 9, 1500),
        "note": "a, b",
        "y": _RANDOM.normal(size=1500).round(9),
    }
)
CSV = FRAME.to_csv(index=False).encode()
CHOICE = ("--x", "% load,on,count", "--y", "y")


def assert_reads(path, **options):
    """Assert that the file at `path` gives exactly the numeric columns of `FRAME`."""
    found = np.hstack(read_all(path, Selection(*CHOICE[1::2], **options))[1:])
    np.testing.assert_array_equal(found, FRAME[["% load", "on", "count", "y"]].to_numpy(float))


def zipped(**members):
    """Return the bytes of a zip archive that holds each of `members` under its keyword's name."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "none": bytes,
    "gzip": gzip.compress,
    "bz2": lambda content: bz2.compress(content, 1),
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped(**{"logs/": b"", "logs/a": content, "__MACOSX/._a": b"junk"}),
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("content", [CSV, FRAME.to_parquet(row_group_size=400)], ids=["csv", "parquet"])
def test_what_pandas_writes_reads_back_however_it_is_packed(content, packer):
    packed = PACKERS[packer](content)
    Path("data").write_bytes(packed)
    assert_reads("data")
    if packer != "none" or content != CSV:
        Path("data").write_bytes(packed[: len(packed) // 2])
        assert "cut short" in refusal("run", "data", *CHOICE)


def test_compressed_text_can_be_piped():
    Path("data").write_bytes(gzip.compress(CSV))
    with open("data") as file:
        assert "1,500" in spawned("run", "-", *CHOICE, "--method", "rls", stdin=file).stdout


def test_limits_hold_for_what_is_unpacked(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED", 10_000)
    Path("long").write_bytes(gzip.compress(b"1," * 2_000_000))
    Path("large").write_bytes(gzip.compress(FRAME.to_parquet()))
    Path("two").write_bytes(zipped(a=CSV, b=CSV))
    assert "limit" in refusal("run", "long") and "limit" in refusal("run", "large")
    assert "2 files (a, b)" in refusal("run", "two")


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_workbooks(suffix):
    path = f"book.{suffix}"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Line 2": ["night shift", 3.5]}).to_excel(book, sheet_name="Cover", index=False)
        FRAME.to_excel(book, sheet_name="Log", index=False, startrow=2, startcol=1)
    assert_reads(path)
    assert "7 y" in refusal("run", path) and "Cover, Log" in refusal("run", path, "--sheet", "other")
    assert "sheet Log, line 4, column 6 (note)" in refusal("run", path, "--x", "note", "--y", "y")
    report("run", path, *CHOICE, "--time", "when", "--out", "out.csv")
    assert pd.read_csv("out.csv")["when"].tolist() == list(map(str, FRAME["when"]))


def test_an_old_workbook_with_two_tables():
    book = xlwt.Workbook()
    for number, sheet in enumerate(map(book.add_sheet, ["Mon", "Tue"])):
        for row, cells in enumerate([["x", "y"], *([n, n / 8 + number] for n in range(20))]):
            sheet.write(row, 0, cells[0])
            sheet.write(row, 1, cells[1])
    book.save("book.xls")
    assert "Mon, Tue. Choose one with --sheet" in refusal("run", "book.xls")
    assert read_all("book.xls", Selection(sheet="tue"))[2][:, 0].tolist() == [n / 8 + 1 for n in range(20)]


def test_a_workbook_with_a_stray_cell_in_its_far_corner_is_refused():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save("book.xlsx")
    assert "limit" in refusal("run", "book.xlsx")


def test_parquet_s_other_types():
    frame = pd.DataFrame(
        {"a": pd.array([1, None, 3], "Int16"), "b": np.float32([-999.9, 1, 2]), "c": ["1.5", "NA", "on"]}
    )
    frame.assign(d=pd.Categorical([4, 5, 4]), e=pd.Timestamp("2024-01-01"), f=["1", "2", "x"]).to_parquet("a.pq")
    found = np.hstack(read_all("a.pq", Selection("a,b,c", "d", ("-999.9",)))[1:])
    np.testing.assert_array_equal(found, [[1, np.nan, 1.5, 4], [np.nan, 1, np.nan, 5], [3, 2, 1, 4]])
    assert "--time" in refusal("run", "a.pq", "--x", "e", "--y", "a")
    assert "row 2 (from 0), column 6 (f): 'x'" in refusal("run", "a.pq", "--x", "f", "--y", "a")


@pytest.mark.parametrize("source", ["log.csv", "log.parquet"])
def test_times_reach_every_result_the_warnings_and_the_plot(source):
    data = simulate("dense-20db", 1, samples=1500, n_inputs=2, n_outputs=1, change_at=[900], outlier_prob=0.02)
    frame = pd.DataFrame({"when": FRAME["when"], "x1": data.x[:, 0], "x2": data.x[:, 1], "y": data.y[:, 0]})
    save = frame.to_csv if source == "log.csv" else frame.to_parquet
    save(source, index=False)
    texts = list(map(str, frame["when"]))
    for out in ("out.csv", "out.parquet", "out.h5"):
        summary = report("run", source, "--time", "when", "--out", out, "--plot", "plot.svg")
    assert summary["change_times"] == [texts[summary["changes"][0]]]
    table = pd.read_csv("out.csv", float_precision="round_trip")
    pd.testing.assert_frame_equal(table, pd.read_parquet("out.parquet"))
    assert table.iloc[:, 0].tolist() == texts == [text.decode() for text in read_hdf5("out.h5", "time")[0]]
    np.testing.assert_array_equal(table["prediction_y"], read_hdf5("out.h5", "prediction")[0][:, 0])
    assert "-0.0," not in Path("out.csv").read_text().replace("\n", ",") and "2024-01-" in Path("plot.svg").read_text()
    locked = report("run", source, "--time", "when", "--method", "or-rls-cd-mcp")["warnings"][0]
    assert f"row 900 ({texts[900]})" in locked


def test_times_stay_text_and_numbers_stay_numbers():
    Path("a.csv").write_text('t,x,y\n-0.50,1,2\n=1+1,2,4\n"Mon, 3",3,6\n,4,8\n')
    lines = orhorls("run", "a.csv", "--time", "t", "--method", "rls", "--out", "-").out.splitlines()
    assert [line.partition(",nan")[0] for line in lines[1:]] == ["-0.50,0", "'=1+1,1", '"Mon, 3",2', ",3"]
    write_hdf5("a.h5", t=[0.5, 1.5, 2.5], x=[1, 2, 3], y=[2, 4, 6])
    assert orhorls("run", "a.h5", "--time", "t", "--method", "rls", "--out", "-").out.split()[2].startswith("1.5,1,")
