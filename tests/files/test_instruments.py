"""Headers as instruments write them, and rows that must not be lost."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support.command import codes, orhorls, report

ROWS = 600
SMOOTH = (2 + np.sin(np.arange(ROWS) / 20) + np.random.default_rng(0).normal(0, 0.01, ROWS)).round(3)
SPIKED = np.where(np.arange(ROWS) == 300, 40, SMOOTH).tolist()


def saved(lines, name="log.txt"):
    """Write `lines` to the file `name`, and return that name."""
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    return name


def settings_above():
    settings = [
        "Logger\t",
        "Channels\t1\t",
        "Samples\t600\t",
        "Date\t2025/03/01\t",
        "Delta_X\t0.001\t",
        "***End***\t\t",
    ]
    return [*settings, "X_Value\tload\tComment", *(f"\t{value}" for value in SPIKED)]


def settings_beside():
    notes = ["Record Length,6.0e+02", "Sample Interval,1.0e-03", ",", "Source,CH2", "Vertical Scale,5.0e-01"]
    n_rows_without_note = ROWS - len(notes)
    notes += [","] * n_rows_without_note
    return [f"{note},,{row / 1000},{value}," for row, (note, value) in enumerate(zip(notes, SPIKED, strict=True))]


def commented_names():
    return ["#row load", "#no kN", *(f"{row} {value}" for row, value in enumerate(SPIKED))]


def marked_tags():
    return ["tag,load", *(f"{'#2' if row % 3 == 0 else 'main'},{value}" for row, value in enumerate(SPIKED))]


def marked_json():
    return [json.dumps({"tag": "#2" if row % 2 == 0 else "%", "load": value}) for row, value in enumerate(SPIKED)]


def json_arrays():
    return [json.dumps([row, value]) for row, value in enumerate(SPIKED)]


@pytest.mark.parametrize(
    "lines", [settings_above, settings_beside, commented_names, marked_tags, marked_json, json_arrays]
)
def test_every_row_is_read_and_only_the_spike_changes(lines):
    summary = report("clean", saved(lines()), "--out", "out.txt")
    assert (summary["samples"], sum(summary["flagged_by_column"])) == (ROWS, 1)
    pairs = zip(lines(), Path("out.txt").read_text().splitlines(), strict=True)
    assert sum(before != after for before, after in pairs) == 1


def test_commented_names_choose_the_columns():
    assert report("clean", saved(commented_names()), "--columns", "load")["columns"] == ["load"]


def test_rows_that_are_commented_out_are_counted():
    rows = [f"{value},{2 * value}" for value in SMOOTH]
    rows[300:310] = [f"#{row}" for row in rows[300:310]]
    summary = report("clean", saved(["a,b", *rows]))
    assert (summary["samples"], codes(summary)) == (ROWS - 10, ["commented_rows"])


def test_a_long_table_is_told_how_to_be_reshaped():
    rows = [f"{tag},{value},2025-03-01 {row // 60}:{row % 60:02}" for tag in "uy" for row, value in enumerate(SMOOTH)]
    assert (
        "pivot_table('state', 'when', 'tag')" in orhorls("identify", saved(["tag,state,when", *rows]), "--y", "y").err
    )


@pytest.mark.parametrize("first", ["0", ""])
def test_a_column_that_begins_idle_is_repaired_to_its_own_decimals(first):
    cells = [first if row < 250 else value for row, value in enumerate(SMOOTH)]
    cells[400] = cells[500] = -9999
    report("clean", saved(["row,late", *(f"{row},{cell}" for row, cell in enumerate(cells))]), "--out", "out.csv")
    assert pd.read_csv("out.csv").late[400] == pytest.approx(SMOOTH[400], abs=0.05)


def test_json_keeps_its_types_in_parquet():
    records = [
        {"note": None if row % 2 else "null", "on": row % 2 == 0, "id": "12", "n": row, "load": value}
        for row, value in enumerate(SMOOTH)
    ]
    report("clean", saved(map(json.dumps, records)), "--out", "out.parquet")
    assert pq.read_table("out.parquet").to_pylist() == records


def test_ordered_categories_keep_their_order_in_parquet():
    kind = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    pd.DataFrame({"level": pd.Series(["high", "low"] * 300, dtype=kind), "load": SPIKED}).to_parquet("in.parquet")
    report("clean", "in.parquet", "--out", "out.parquet")
    assert pd.read_parquet("out.parquet").level.dtype == kind


def test_a_cell_beyond_the_columns_is_not_lost_in_silence():
    rows = [f"{value},{value}" for value in SMOOTH]
    rows[400] += ",swapped"
    lines = ["a,b", *rows]
    assert "cells_beyond_columns" in codes(report("clean", saved(lines), "--out", "out.parquet"))


def test_identify_expands_a_pattern_that_the_shell_has_left():
    u = np.repeat([0, 3, 1, 4, 2, 5], 50)
    for name in ("a.csv", "b.csv"):
        saved(["u,y", *(f"{each},{2 * each + noise}" for each, noise in zip(u, SMOOTH % 0.01, strict=False))], name)
    assert report("identify", "*.csv", "--y", "y")["samples"] == 600


@pytest.mark.parametrize("command", [[], ["run"]])
def test_help_shows_no_value_after_a_switch(command):
    assert "bool" not in orhorls(*command, "--help").out


def test_json_lines_with_only_a_time_are_not_called_damaged():
    Path("log.jsonl").write_text("".join(f'{{"time": {row}}}\n' for row in range(50)))
    assert codes(report("clean", "log.jsonl")) == ["no_sensor"]
