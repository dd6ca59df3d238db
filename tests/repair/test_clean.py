"""`orhorls clean` and `clean`: what is repaired, what is left alone, and what comes back."""

import io
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support.command import command_line, orhorls, read_hdf5, refusal, report, write_hdf5

from orhorls_cli import clean

ROWS = 1400


def plant(seed=0, width=3, rows=ROWS):
    """Sensors that share a slow signal, around 50."""
    random = np.random.default_rng(seed)
    slow = lfilter([1], [1, -0.97], random.standard_normal((rows, 2)), axis=0)
    return 50 + slow @ random.uniform(0.5, 1, (2, width)) + random.normal(0, 0.1, (rows, width))


SPIKES = ([0, 2, 300, 499, 500, 900, ROWS - 1], [0, 1, 2, 0, 1, 1, 2])


def spiked():
    table = plant()
    table[SPIKES] += 30
    return table.round(2)


def test_spikes_bursts_dropouts_and_stuck_spells_are_found_and_named():
    truth = plant()
    table = spiked()
    table[200:205, 1] -= 25
    table[700:740, 0] = 0.0
    table[1000:1030, 2] = table[1000, 2]
    pd.DataFrame(table, columns=["a", "b", "=c"]).assign(when=[f"d{n}" for n in range(ROWS)]).to_csv(
        "log.csv", index=False
    )
    summary = report(
        *[
            "clean",
            "log.csv",
            "--time",
            "when",
            "--out",
            "out.csv",
            "--faults",
            "faults.csv",
            "--suspects",
            "s.csv",
            "--plot",
            "p.svg",
        ]
    )
    faults = pd.read_csv("faults.csv")
    assert list(faults) == ["column", "first_row", "last_row", "time", "kind", "size"]
    assert faults[faults.kind != "spike"].iloc[:, :5].values.tolist() == [["b", 200, 204, "d200", "burst"]]
    assert pd.read_csv("s.csv").query("last_row > first_row + 8").iloc[:, :5].values.tolist() == [
        ["a", 700, 739, "d700", "dropout"],
        ["'=c", 1001, 1029, "d1001", "stuck"],
    ]
    spikes = faults[faults.kind == "spike"]
    assert spikes.first_row.tolist() == SPIKES[0] and np.allclose(spikes["size"], 30, atol=1)
    assert (summary["samples"], summary["faults"], summary["flagged_by_column"]) == (ROWS, 8, [2, 8, 2])
    errors = np.abs(pd.read_csv("out.csv").values[:, :3] - truth)
    assert np.delete(errors, np.r_[700:740, 1000:1030], axis=0).max() < truth.std() / 2
    assert "=c" in Path("p.svg").read_text()


def _steps(random):
    levels = [np.repeat(random.uniform(0, 100, 200), random.integers(12, 90, 200))[:ROWS] for _ in range(3)]
    return np.column_stack(levels) + random.normal(0, 0.5, (ROWS, 3))


def _events(random):
    table = plant(width=4)
    table[600] += 8
    table[900:903] -= 6
    return table


def _night(random):
    light = np.maximum(0, np.sin(np.arange(ROWS) / 5))[:, None]
    return np.hstack([light * random.uniform(0.9, 1, (ROWS, 2)), plant(width=1)])


SOUND = {
    "steps": _steps,
    "events in every sensor": _events,
    "zeros at night": _night,
    "one column": lambda random: plant(width=1),
    "30 rows": lambda random: plant(rows=30, width=8),
    "collinear": lambda random: plant()[:, [0, 0, 1]] @ [[1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 1, 1]],
    "coarse": lambda random: (plant() / 4).round(),
    "drifting": lambda random: plant() + np.arange(ROWS)[:, None] / 5,
    "gaps": lambda random: np.where(random.random((ROWS, 3)) < [0, 0.1, 0.9], np.nan, plant()),
    "waking late": lambda random: np.vstack([np.full((700, 3), 50.0), plant()]),
}


@pytest.mark.parametrize("kind", SOUND)
def test_what_is_real_stays_and_a_spike_among_it_goes(kind):
    table = SOUND[kind](np.random.default_rng(1))
    result = clean(table)
    assert not result.flagged.any()
    np.testing.assert_array_equal(result.values, table)
    row = len(table) - 17
    truth = table[row, 0]
    table[row, 0] = 1e300
    result = clean(table)
    assert np.argwhere(result.flagged).tolist() == [[row, 0]]
    assert abs(result.values[row, 0] - truth) < np.std(result.values[:, 0])


def test_noise_that_grows_is_not_taken_for_glitches():
    table = plant(rows=4000)
    table[1000:] += np.random.default_rng(0).normal(0, 4, (3000, 3))
    assert clean(table).flagged.mean() < 0.005


def text(table, form="{:.2f}".format, delimiter=",", end="\n", note="ok"):
    rows = [delimiter.join([f"2024-01-01T{n}:00", *map(form, row), note]) for n, row in enumerate(table.tolist())]
    return end.join(
        ["Boiler \xb0 3", "", delimiter.join(["t", "a", "b", "c", "note"]), *rows[:50], "# paused", *rows[50:], ""]
    )


STYLES = {
    "plain": lambda table: text(table).encode(),
    "European": lambda table: text(table, lambda v: f"{v:.2f}".replace(".", ","), ";", "\r\n").encode("cp1252"),
    "UTF-16": lambda table: text(table, delimiter="\t", end="\r\n").encode("utf-16"),
    "CR, with a mark": lambda table: text(table, end="\r").encode("utf-8-sig"),
    "quoted": lambda table: text(table, '"{:.2f}"'.format, note='"a, ""b""\nc"').encode(),
    "aligned": lambda table: text(table, "{:9.2f}".format, " ").encode(),
    "units and signs": lambda table: text(table, "{:+.2f} \xb0C".format, ", ").encode(),
    "exponents": lambda table: text(table, "{:.3E}".format).encode(),
    "trimmed": lambda table: text(table, lambda v: f"{v:.2f}".rstrip("0").rstrip(".")).encode().rstrip(),
}


@pytest.mark.parametrize("style", STYLES)
def test_text_comes_back_byte_for_byte_with_repairs_in_its_own_style(style):
    Path("log").write_bytes(STYLES[style](spiked()))
    summary = report("clean", "log", "--out", "out")
    assert Path("out").read_bytes() == STYLES[style](clean(spiked()).values) != Path("log").read_bytes()
    assert summary["passed_over"] == {"t": "dates or times", "note": "text"} and summary["columns"] == ["a", "b", "c"]


def test_chunking_and_piping_change_no_byte():
    Path("log.csv").write_bytes(STYLES["plain"](spiked()))
    whole = orhorls("clean", "log.csv", "--out", "-", "--faults", "whole.csv").out
    assert orhorls("clean", "log.csv", "--out", "-", "--faults", "split.csv", "--chunk-size", 7).out == whole
    assert Path("split.csv").read_text() == Path("whole.csv").read_text()
    lines = Path("log.csv").read_bytes().splitlines(keepends=True)
    with subprocess.Popen(
        command_line("clean", "-", "--out", "-", "-q"), stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(b"".join(lines[:620]))
        process.stdin.flush()
        early = b"".join(process.stdout.readline() for _ in range(596))  # all but the look-ahead
        process.stdin.write(b"".join(lines[620:]))
        process.stdin.close()
        assert (early + process.stdout.read()).decode() == whole


@pytest.mark.parametrize("chunk", [7, 5000])
def test_skipped_lines_come_back_as_they_were_though_gaps_are_filled(chunk):
    lines = [",".join(f"{value:.2f}" for value in row) for row in plant()]
    bad = dict.fromkeys(range(100, ROWS, 97), "sensor restarted")
    lines = [bad.get(n, line) for n, line in enumerate(lines)]
    lines[650] = "," + lines[650].partition(",")[2]
    Path("log.csv").write_text("a,b,c\n" + "\n".join(lines) + "\n")
    out = orhorls("clean", "log.csv", "--out", "-", "--bad-lines", "skip", "--fill-gaps", "--chunk-size", chunk).out
    _, *cleaned = out.splitlines()
    assert [n for n, (old, new) in enumerate(zip(lines, cleaned, strict=True)) if old != new] == [650]


def test_blanks_and_gaps():
    table = spiked()
    table[100:102, 0] = table[600:650, 1] = np.nan
    pd.DataFrame(table, columns=list("abc")).to_csv("log.csv", index=False, na_rep="NA")
    kept, blank, filled = (
        orhorls("clean", "log.csv", "--out", "-", *flags).out for flags in ([], ["--fill", "blank"], ["--fill-gaps"])
    )
    assert (kept.count("NA"), blank.count("NA"), filled.count("NA")) == (52, 52, 50)
    table[SPIKES] = np.nan
    np.testing.assert_array_equal(pd.read_csv(io.StringIO(blank)).values, table)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(filled)).a[100:102], plant()[100:102, 0], atol=1)


def frame():
    others = {
        "n": np.arange(ROWS),
        "on": np.arange(ROWS) % 50 < 20,
        "k": 7.5,
        "when": pd.date_range("2024", periods=ROWS, freq="h"),
    }
    table = pd.DataFrame(spiked(), columns=list("abc")).assign(**others, note="=x")
    return table.assign(b=table.b.astype("f4"), c=(table.c * 100).round().astype("i4"))


def test_parquet_keeps_its_types_and_says_what_was_passed_over():
    frame().to_parquet("log.parquet", row_group_size=333)
    summary = report("clean", "log.parquet", "--out", "out.parquet")
    reasons = ["a time or a counter", "a switch", "a constant", "dates or times", "text"]
    assert summary["passed_over"] == dict(zip(["n", "on", "k", "when", "note"], reasons, strict=True))
    result = pd.read_parquet("out.parquet")
    assert (result.dtypes == pd.read_parquet("log.parquet").dtypes).all()
    assert np.argwhere((result != frame()).values).tolist() == np.transpose(SPIKES).tolist()
    assert report("clean", "log.parquet", "--columns", "a,c")["passed_over"]["b"] == "not chosen"


@pytest.mark.parametrize("source", ["log.csv", "log.xlsx", "log.parquet", "log.h5"])
def test_any_format_comes_back_as_the_suffix_asks(source):
    table = frame()[["a", "b", "c", "n"]].astype(float)
    if source == "log.h5":
        write_hdf5(source, **{name: table[name].values for name in table})
    else:
        getattr(table, f"to_{source[4:].replace('xlsx', 'excel')}")(source, index=False)
    for out in ("out.csv.gz", "out.parquet", "out.h5"):
        report("clean", source, "--out", out)
    results = [pd.read_csv("out.csv.gz").values, pd.read_parquet("out.parquet").values]
    for result in [*results, np.column_stack(read_hdf5("out.h5", *table))]:
        np.testing.assert_allclose(result, clean(table.values).values, rtol=1e-3)


def test_what_cannot_be_cleaned_is_refused():
    np.savetxt("short.txt", plant(rows=12))
    np.savetxt("wide.txt", plant(rows=30, width=201))
    assert "takes 20" in refusal("clean", "short.txt") and "limit of 200" in refusal("clean", "wide.txt")
    assert "also an input" in refusal("clean", "short.txt", "--out", "short.txt")
    assert "--out" in refusal("clean", "short.txt", "--fill-gaps") and ".parquet" in refusal(
        "clean", "a", "--out", "b.xlsx"
    )
    with pytest.raises(ValueError, match="rows and columns"):
        clean(np.ones(50))
