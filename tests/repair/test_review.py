"""Flags, the audit, and the user's decisions."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.command import read_hdf5, refusal, report

from orhorls_cli import clean

ROWS = 1000
TIMES = pd.date_range("2025-03-01", periods=ROWS, freq="5min")


@pytest.fixture
def log():
    """`temp` has a spike, a burst, a code, a gap and a far level. `count` is no sensor."""
    random = np.random.default_rng(0)
    temp = (20 + np.sin(np.arange(ROWS) / 40) + random.normal(0, 0.02, ROWS)).round(2)
    temp[300] = 85
    temp[400:403] = 70, 75, 72
    temp[600] = -9999
    temp[700] = np.nan
    temp[800:820] = -52 + random.normal(0, 0.01, 20).round(2)
    flow = (5 + np.cos(np.arange(ROWS) / 30) + random.normal(0, 0.02, ROWS)).round(2)
    frame = pd.DataFrame({"time": TIMES, "count": np.arange(ROWS), "temp": temp, "=flow": flow})
    frame.to_csv("log.csv", index=False)
    return frame


def saved(name, *lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    return name


def changed_cells(log, *flags):
    report("clean", "log.csv", "--out", "out.csv", *flags)
    before, after = (each.drop(columns="time").fillna(1e9) for each in (log, pd.read_csv("out.csv")))
    return {name: np.flatnonzero(before[name] != after[name]).tolist() for name in before}


OWN_CHANGES = [300, 400, 401, 402, 600]


def test_flags_cover_every_row_of_the_checked_columns(log):
    summary = report("clean", "log.csv", "--flags", "flags.csv")
    flags = pd.read_csv("flags.csv", parse_dates=["time"])
    assert list(flags) == ["time", "row", "temp", "'=flow"] and summary["columns"] == ["temp", "=flow"]
    assert (flags.time == TIMES).all() and (flags["'=flow"] == 1).all()
    expected = dict.fromkeys(OWN_CHANGES, 4) | {700: 9} | dict.fromkeys(range(800, 820), 3)
    assert flags.temp[flags.temp != 1].to_dict() == expected

    report("clean", "log.csv", "--flags", "flags.parquet", "--chunk-size", 77)
    report("clean", "log.csv", "--flags", "flags.h5")
    assert (
        pd.read_parquet("flags.parquet").temp.tolist()
        == flags.temp.tolist()
        == read_hdf5("flags.h5", "temp")[0].tolist()
    )
    result = clean(log)
    assert result.flags[:, 2].tolist() == flags.temp.tolist() and (result.flags[:, :2] == 2).all()


@pytest.mark.parametrize("flags", [["--out", "o.csv"], ["--out", "o.parquet"], ["--out", "o.csv", "--chunk-size", 1]])
def test_the_audit_names_each_change(log, flags):
    report("clean", "log.csv", "--audit", "audit.csv", "--fill-gaps", *flags)
    audit = pd.read_csv("audit.csv")
    assert list(audit) == ["row", "time", "column", "before", "after", "kind"]
    assert audit.kind.tolist() == ["spike", "burst", "burst", "burst", "code", "gap"]
    assert audit.time.tolist() == list(map(str, TIMES[audit.row]))
    np.testing.assert_array_equal(audit.before, log.temp[audit.row])
    cleaned = pd.read_csv("o.csv") if "o.csv" in flags else pd.read_parquet("o.parquet")
    np.testing.assert_array_equal(audit.after, cleaned.temp[audit.row])


def _cell_spans(line, delimiter):
    if line.startswith("{"):
        return [match.span(1) for match in re.finditer(r": ([^,}]*)", line)]
    if delimiter == " ":
        return [match.span() for match in re.finditer(r"\s*\S+", line)]
    return [match.span() for match in re.finditer(rf'(?:^|(?<={delimiter}))(?:"[^"]*"|[^{delimiter}\r\n])*', line)]


def undone(text, audit, delimiter, header_lines):
    """The manual's rule: in each cell, put `before` in the place of `after`."""
    lines = text.splitlines(keepends=True)
    for entry in reversed(list(csv.DictReader(io.StringIO(audit)))):
        at = int(entry["row"]) + header_lines
        start, stop = _cell_spans(lines[at], delimiter)["ab".index(entry["column"])]
        before, after = (entry[name].removeprefix("'") for name in ("before", "after"))
        cell = lines[at][start:stop]
        assert after in cell
        lines[at] = lines[at][:start] + cell.replace(after, before, 1) + lines[at][stop:]
    return "".join(lines)


SPELLINGS = {
    "plain": (",", "{:.2f}".format, ""),
    "decimal commas": (";", lambda value: f"{value:.3f}".replace(".", ","), "NA"),
    "quoted": (",", '"{:+.2f}"'.format, '""'),
    "aligned": (" ", "{:10.2f}".format, "       NaN"),
    "padded": (",", " {:9.2f} ".format, " "),
    "units": ("\t", "{:.1f} kW".format, "n/a"),
    "exponents": (",", "{:.3E}".format, "nan"),
    "json": (",", "{:.2f}".format, "null"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_audit_in_reverse_gives_back_every_byte(spelling, seed):
    random = np.random.default_rng(seed)
    table = np.sin(np.arange(700)[:, None] / [30, 45]) * 20 + random.normal(0, 0.1, (700, 2))
    table += (random.random(table.shape) < 0.01) * random.choice([-900, 700], table.shape)
    table[random.random(table.shape) < 0.01] = np.nan
    table[500:520, seed % 2] = -9999
    delimiter, spelt, gap = SPELLINGS[spelling]
    rows = [[gap if np.isnan(value) else spelt(value) for value in row] for row in table]
    if spelling == "json":
        lines = [f'{{"a": {a}, "b": {b}}}' for a, b in rows]
    else:
        lines = [delimiter.join(row) for row in [["a", "b"], *rows]]
    ending = random.choice(["\n", "\r\n"])
    original = "".join(line + ending for line in lines)
    Path("in.txt").write_bytes(original.encode())

    fill = ["--fill", "blank"] if seed == 3 else ["--fill-gaps"]
    report("clean", "in.txt", "--out", "out.txt", "--audit", "audit.csv", *fill)
    cleaned, audit = (Path(name).read_bytes().decode() for name in ("out.txt", "audit.csv"))
    assert audit.count("\n") > 25 and cleaned != original
    assert undone(cleaned, audit, delimiter, len(lines) - len(rows)) == original


def test_lines_of_faults_and_suspects_serve_as_they_are(log):
    report("clean", "log.csv", "--faults", "faults.csv", "--suspects", "suspects.csv")
    assert changed_cells(log, "--keep", "faults.csv", "--reject", "suspects.csv")["temp"] == list(range(800, 820))
    summary = report("clean", "log.csv", "--keep", "faults.csv", "--reject", "suspects.csv", "--flags", "flags.csv")
    assert (summary["kept"], summary["rejected"], summary["suspects"], summary["warnings"]) == (5, 20, 0, [])
    assert pd.read_csv("flags.csv").temp[[300, 800]].tolist() == [1, 4]


def test_a_decision_changes_no_other_verdict(log):
    found = changed_cells(log, "--reject", saved("r.csv", "column,first_row,last_row", "'=flow,5,6"))
    assert found == {"count": [], "temp": OWN_CHANGES, "=flow": [5, 6]}


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%Y%m%d%H%M", "%s"])
def test_a_visit_is_rejected_by_its_times_in_every_sensor(log, form):
    epochs = TIMES.as_unit("s").astype("int64")
    log.assign(time=epochs if form == "%s" else TIMES.strftime(form)).to_csv("log.csv", index=False)
    visits = saved("visits.csv", "column,first_time,last_time", ",2025-03-01 01:00,2025-03-01T01:10:00")
    assert changed_cells(log, "--reject", visits) == {
        "count": [],
        "temp": [12, 13, 14, *OWN_CHANGES],
        "=flow": [12, 13, 14],
    }


def test_a_last_date_includes_its_day(log):
    day = saved("day.csv", "column,first_time,last_time", "=flow,2025-03-02,2025-03-02")
    assert changed_cells(log, "--reject", day)["=flow"] == list(range(288, 576))


def test_decisions_as_a_spreadsheet_saves_them(log):
    text = "Visits;;\r\nColumn;First row;Last row\r\nTEMP;300;300\r\n;;\r\n"
    Path("keep.csv").write_bytes(text.encode("utf-16"))
    assert changed_cells(log, "--keep", "keep.csv")["temp"] == OWN_CHANGES[1:]


@pytest.mark.parametrize(
    "line",
    [
        "pressure,1,2,,",
        "time,1,2,,",
        "temp,990,1000,,",
        "temp,9,8,,",
        "temp,1.5,8,,",
        "temp,,,2024-01-01,2024-01-02",
        "temp,,,noon,dusk",
        "temp,,,10:00,11:00",
        "temp,,,2025-03-01 10:00+02:00,2025-03-01 11:00+02:00",
        "temp,,,2025-03-01 10:00,",
        ",295,305,,",
    ],
)
def test_a_line_that_matches_nothing_or_contradicts_is_refused_by_its_number(log, line):
    keep = saved("keep.csv", "column,first_row,last_row", "temp,300,300")
    reject = saved("reject.csv", "column,first_row,last_row,first_time,last_time", "temp,1,2,,", line)
    message = refusal("clean", "log.csv", "--keep", keep, "--reject", reject, "--out", "out.csv", "--flags", "f.csv")
    assert "reject.csv, line 3" in message
    assert not Path("out.csv").exists() and not Path("f.csv").exists()


def test_a_file_of_decisions_is_never_overwritten(log):
    report("clean", "log.csv", "--suspects", "s.csv")
    assert "s.csv" in refusal("clean", "log.csv", "--suspects", "s.csv", "--reject", "s.csv")


def test_python_reviews_and_overrules_too(log):
    first = clean(log)
    assert [(each["row"], each["before"]) for each in first.audit][::4] == [(300, 85), (600, -9999)]
    json.dumps([{**each, "time": None} for each in first.faults + first.audit])
    visit = pd.DataFrame({"column": ["=flow"], "first_time": TIMES[[3]], "last_time": TIMES[[4]]})
    assert np.flatnonzero(clean(log, reject=visit).flagged[:, 3]).tolist() == [3, 4]

    second = clean(log, keep=first.faults, reject=first.suspects, flags="flags.csv", audit="audit.csv")
    assert (
        np.flatnonzero(second.flagged[:, 2]).tolist() == pd.read_csv("audit.csv").row.tolist() == list(range(800, 820))
    )
    flags = pd.read_csv("flags.csv", parse_dates=["time"])
    assert flags.temp.tolist() == second.flags[:, 2].tolist() and (flags.time == TIMES).all()
    assert not clean(log[["temp"]].to_numpy(), keep=[{"column": 0, "first_row": 0, "last_row": 999}]).flagged.any()


def test_a_visit_may_be_to_one_device(log):
    log.assign(unit=np.tile(["A", "B"], ROWS // 2)).to_csv("log.csv", index=False)
    visit = saved("visit.csv", "Unit,column,first_time,last_time", "B,=flow,2025-03-01 01:00,2025-03-01 01:20")
    report("clean", "log.csv", "--group", "unit", "--reject", visit, "--flags", "flags.csv")
    assert np.flatnonzero(pd.read_csv("flags.csv")["'=flow"] == 4).tolist() == [13, 15]


def test_a_gap_on_a_line_that_ends_before_its_cell_is_left():
    random = np.random.default_rng(0)
    first, late = 20 + np.cumsum(random.normal(0, 0.1, (2, 900)), axis=1)
    lines = [
        f"{a:.2f},{b:.2f}" if row >= 250 else f"{a:.2f}," for row, (a, b) in enumerate(zip(first, late, strict=True))
    ]
    lines[600] = f"{first[600]:.2f}"
    original = "\n".join(["a,b", *lines, ""])
    Path("in.csv").write_text(original)
    report("clean", "in.csv", "--fill-gaps", "--out", "out.csv")
    assert Path("out.csv").read_text() == original
