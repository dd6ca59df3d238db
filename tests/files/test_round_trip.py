"""What `clean` does not repair comes back as it was, for each pair of formats and each type of column."""

import decimal
import itertools
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import csv, parquet
from support.command import codes, report

from orhorls_cli.files.tables.arrow_cells import with_values

ROWS = 400
SPIKE = 250
"""The row in which each generated sensor has its one spike."""
TARGETS = ("csv", "parquet", "h5")


def sensor(random, kind="f8"):
    values = (60 + 40 * np.sin(np.arange(ROWS) / 25) + random.normal(0, 1, ROWS)).round(2)
    values[SPIKE] = 250
    return values.astype(kind)


def plain_columns(random):
    """Those that every format can hold."""
    return {
        "big": 2**62 + random.integers(0, 10**9, ROWS),
        "small": random.integers(0, 2, ROWS).astype("u1"),
        "real": random.standard_normal(ROWS) * 10.0 ** random.integers(-30, 30, ROWS),
        "single": random.random(ROWS).astype("f4"),
        "code": np.array([f"{each:05}" for each in random.integers(0, 99, ROWS)]),
        "pump": random.choice(["on", "off"], ROWS),
        "unit": np.array([f"{each}A" for each in random.integers(1, 4, ROWS)]),
        "note": random.choice(["a,b", 'say "x"', "two  spaces", "//share", "two\nlines", "é"], ROWS),
    }


def save(columns, suffix):
    if suffix == "h5":
        with h5py.File("in.h5", "w") as file:
            file.update(
                {name: each.astype(object) if each.dtype.kind == "U" else each for name, each in columns.items()}
            )
    elif suffix == "npz":
        np.savez("in.npz", **columns)
    elif suffix == "xlsx":  # a workbook's numbers are doubles, and it writes 16 digits of them
        table = pd.DataFrame(columns | {name: columns[name].astype(str) for name in ("big", "single", "real")})
        table.to_excel("in.xlsx", index=False)
    else:
        getattr(pd.DataFrame(columns), f"to_{suffix}")(f"in.{suffix}", index=False)
    return f"in.{suffix}"


def load(suffix, names):
    if suffix == "h5":
        with h5py.File("out.h5") as file:
            return {name: each.asstr()[()] if each.dtype.hasobject else each[()] for name, each in file.items()}
    texts = csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    lines = csv.ParseOptions(newlines_in_values=True)
    table = csv.read_csv("out.csv", None, lines, texts) if suffix == "csv" else parquet.read_table("out.parquet")
    return {name: table[name].to_numpy() for name in table.column_names}


@pytest.mark.parametrize(
    ("seed", "source", "target"),
    [(at, *pair) for at, pair in enumerate(itertools.product([*TARGETS, "npz", "xlsx"], TARGETS))],
)
def test_only_the_repair_changes(seed, source, target):
    random = np.random.default_rng(seed)
    columns = {"level": sensor(random, random.choice(["f8", "f4", "u1", "i4"]))} | plain_columns(random)
    summary = report("clean", save(columns, source), "--columns", "level", "--out", f"out.{target}")
    found = load(target, columns)
    assert summary["flagged_by_column"] == [1] and summary["warnings"] == [] and set(found) == set(columns)
    assert abs(float(found["level"][SPIKE]) - columns["level"][SPIKE - 1]) < 8
    for name, values in columns.items():
        kept = np.arange(ROWS) != SPIKE
        assert np.array_equal(found[name].astype(values.dtype)[kept], values[kept]), name
        if source in ("parquet", "h5", "npz") and target != "csv" and values.dtype.kind != "U":
            assert found[name].dtype == values.dtype
        assert values.dtype.kind != "U" or found[name].dtype == object


def arrow_table(random):
    counts = np.arange(ROWS)
    holes = random.random(ROWS) < 0.1
    columns = {
        "level": sensor(random),
        "gappy": pa.array(counts.astype("i4"), mask=holes),
        "huge": pa.array(2**62 + counts, mask=holes),
        "flag": pa.array(counts % 2 == 0, mask=holes),
        "when": pa.array(10**18 + 1001 * counts, pa.timestamp("ns", "UTC")),
        "wait": pa.array(1001 * counts, pa.duration("ns")),
        "bytes": pa.array([b"\xff\x00"] * ROWS, pa.binary(2)),
        "price": pa.array([decimal.Decimal("-1.10")] * ROWS),
        "kind": pa.array(np.tile(["a", "b"], ROWS // 2).tolist()).dictionary_encode(),
        "list": pa.array([[1, 2]] * ROWS),
    }
    table = pa.table(columns, metadata={"site": "rig 7"})
    parquet.write_table(
        table.set_column(0, table.field(0).with_metadata({"units": "m"}), table[0]), "in.parquet", row_group_size=150
    )
    return parquet.read_table("in.parquet"), holes


def test_parquet_keeps_every_type_and_its_metadata():
    table, _ = arrow_table(np.random.default_rng(0))
    assert report("clean", "in.parquet", "--out", "out.parquet")["warnings"] == []
    found = parquet.read_table("out.parquet")
    assert found.schema.equals(table.schema, check_metadata=True) and found.drop(["level"]).equals(
        table.drop(["level"])
    )


@pytest.mark.parametrize("target", ["csv", "h5"])
def test_what_a_format_cannot_carry_is_named(target):
    table, holes = arrow_table(np.random.default_rng(0))
    warnings = " ".join(report("clean", "in.parquet", "--out", f"out.{target}")["warnings"])
    found = load(target, table.column_names)
    row = int(holes.argmin()) + 2
    lost_in_this_format = ["site"] if target == "csv" else ["gappy", "huge"]
    for name in ("wait, bytes, list", *lost_in_this_format):
        assert name in warnings
    assert [found[name][1] for name in ("wait", "bytes", "price", "kind")] == ["1001 ns", "ff00", "-1.10", "b"]
    assert found["when"][1] == "2001-09-09 01:46:40.000001001Z" and (
        holes[row] or int(found["huge"][row]) == 2**62 + row
    )
    assert np.array_equal(found["gappy"] == "" if target == "csv" else np.isnan(found["gappy"]), holes)


def test_a_gap_late_in_a_column_of_whole_numbers_stays_a_gap_in_hdf5():
    counts = pa.array(np.arange(3000), mask=np.arange(3000) == 2900)
    parquet.write_table(
        pa.table({"level": np.sin(np.arange(3000) / 30), "count": counts}), "in.parquet", row_group_size=700
    )
    report("clean", "in.parquet", "--out", "out.h5")
    assert np.array_equal(load("h5", [])["count"], counts.to_numpy(zero_copy_only=False), equal_nan=True)


@pytest.mark.parametrize("kind", [pa.uint8(), pa.uint64(), pa.int16(), pa.float16(), pa.decimal128(4, 1)])
def test_an_estimate_stays_within_its_type(kind):
    column = pa.array([1, 2, 3, 4], pa.int8()).cast(pa.float64()).cast(kind)
    low, high, kept, blank = with_values(
        column, np.array([1, 1, 0, 1], bool), np.array([-1e30, 1e30, 0, np.nan])
    ).to_pylist()
    assert low <= 0 and 200 < high < np.inf and (kept, blank) == (3, None)


def test_a_word_late_in_a_column_of_numbers_makes_it_text():
    table = pd.DataFrame({"level": np.sin(np.arange(60_000) / 30), "tag": ["7"] * 59_999 + ["seven"]})
    table.to_csv("in.csv", index=False)
    report("clean", "in.csv", "--columns", "level", "--out", "out.parquet")
    assert list(load("parquet", [])["tag"]) == list(table.tag)


def test_arrays_keep_their_dates_and_units_and_name_what_is_left():
    with h5py.File("in.h5", "w") as file:
        file.update(level=sensor(np.random.default_rng(0)), time=np.arange(ROWS), table=np.ones(7))
        file["time"].attrs["units"] = "hours since 2024-1-1 0:0:0.0 -6:00"
        file["level"].attrs["units"] = "m"
    (warning,) = report("clean", "in.h5", "--out", "out.parquet")["warnings"]
    found = parquet.read_table("out.parquet")
    assert "table" in warning and found["time"][0].as_py() == "2024-01-01 06:00:00"
    assert found.field("level").metadata == {b"units": b"m"}


def test_a_workbook_s_midnight_keeps_its_time():
    times = pd.date_range("2024-01-01 22:00", periods=ROWS, freq="h")
    pd.DataFrame({"t": times, "level": sensor(np.random.default_rng(0))}).to_excel("in.xlsx", index=False)
    report("clean", "in.xlsx", "--out", "out.csv")
    assert load("csv", ["t"])["t"][2] == "2024-01-02 00:00:00"


SPELLINGS = {
    "json": (lambda a, b: json.dumps({"id": "a, {b}", "air": {"temp": a}, "hum": [b]}), ["air.temp", "hum.1"]),
    "pairs": (lambda a, b: f"temp:{a},hum:{b}", ["temp", "hum"]),
    "pairs with units": (lambda a, b: f"2025-01-01 10:00:00 Temp = {a}C  Hum: {b} %", ["Temp", "Hum"]),
    "a monitor's pairs": (lambda a, b: f"10:00:01.250 -> temp:{a}\thum:{b}", ["temp", "hum"]),
    "a monitor's table": (lambda a, b: f"10:00:01.250 -> {a}, {b}", ["col2", "col3"]),
}


@pytest.mark.parametrize("fill", ["estimate", "blank"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_logger_s_spelling_is_read_and_comes_back_byte_for_byte(spelling, fill, either_parser):
    line, names = SPELLINGS[spelling]
    random = np.random.default_rng(1)
    lines = ["Booting v2", *map(line, sensor(random).tolist(), (50 + random.normal(0, 1, ROWS)).round(1).tolist())]
    Path("in.txt").write_bytes("".join(f"{each}\r\n" for each in lines).encode())
    summary = report("clean", "in.txt", "--out", "out.txt", "--fill", fill)
    assert (summary["columns"], summary["flagged_by_column"], summary["samples"]) == (names, [1, 0], ROWS)
    found = Path("out.txt").read_bytes().decode().split("\r\n")[:-1]
    assert [at for at, pair in enumerate(zip(lines, found, strict=True)) if pair[0] != pair[1]] == [SPIKE + 1]
    again = report(
        "run", "out.txt", "--x", names[1].replace("col", ""), "--y", names[0].replace("col", ""), "--method", "rls"
    )
    assert again["missing_outputs"] == (fill == "blank") and again["samples"] == ROWS


def test_json_lines_may_lack_reorder_and_add_names():
    rows = [{"x1": at % 7, "y1": 2 * (at % 7)} for at in range(300)]
    rows[5] = {"y1": 10, "x1": 5}
    rows[6] = {"x1": 6, "y1": "unavailable"}
    rows[280] = {"x1": 0, "new": 1}
    Path("in.jsonl").write_text("".join(json.dumps(each) + "\n" for each in rows) + '{"x1": 3, "y1": 6')
    summary = report("run", "in.jsonl", "--method", "rls")
    assert (summary["samples"], summary["missing_outputs"], summary["system"]) == (300, 2, [[pytest.approx(2)]])
    assert codes(summary) == ["unfinished_line", "late_name"]
