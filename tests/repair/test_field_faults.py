"""The faults that loggers make go, and the readings that only look like faults stay."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support.command import orhorls, places, refusal, report, write_hdf5

from orhorls_cli import clean
from orhorls_cli.repair.labels import Repaired
from orhorls_cli.repair.routing import RepairSettings, Router

ROWS = 2400


def drift(random, pole=0.99, size=1.0, rows=ROWS):
    return size * np.sqrt(1 - pole**2) * lfilter([1], [1, -pole], random.normal(size=rows + 500))[500:]


def tank(random, width=3):
    """Thermometers in one tank, read to a tenth of a degree."""
    return np.round(24 + drift(random, 0.995, 3)[:, None] + random.normal(0, 0.05, (ROWS, width)), 1)


def saved(table, **more):
    pd.DataFrame(table).add_prefix("s").assign(**more).to_csv("log.csv", index=False)
    return "log.csv"


def _showers(random):
    return np.round(0.254 * random.poisson(np.convolve(random.random(ROWS) < 0.01, np.ones(6))[:ROWS] * 3), 3)


def _daily_total(random):
    return np.round(np.cumsum(random.gamma(2, 0.3, (ROWS // 200, 200)), axis=1).ravel(), 2)


HEALTHY = {
    "rain": (_showers, "pulses"),
    "rain after a dry start": (lambda r: _showers(r) * (np.arange(ROWS) > 900), "pulses"),
    "counts": (lambda r: 1.0 * r.poisson(0.4, ROWS), "pulses"),
    "a vane": (lambda r: np.round((5 + drift(r, 0.95, 20)) % 360), "angle"),
    "a phase": (lambda r: np.round(np.angle(np.exp(1j * (3.1 + drift(r, 0.95, 0.3)))), 3), "angle"),
    "a meter": (lambda r: np.round(5000 + np.cumsum(r.gamma(0.5, 1, ROWS)), 1), "running total"),
    "a meter that is reset": (_daily_total, "running total"),
    "an analyser": (lambda r: np.round(r.normal(40, 2, ROWS // 12), 2).repeat(12), "held"),
    "an idling pump": (lambda r: np.where(np.arange(ROWS) % 900 > 700, 14.5, np.round(400 + drift(r), 1)), "sensor"),
    "a load that comes on": (lambda r: np.round(3 + r.normal(0, 1, ROWS) + 2000 * (np.arange(ROWS) > 1300)), "sensor"),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_column_is_named_and_stays_and_a_code_in_it_goes(name):
    make, kind = HEALTHY[name]
    random = np.random.default_rng(4)
    table = np.column_stack([tank(random, 2), make(random)])
    np.testing.assert_array_equal(clean(table).values, table)
    spoilt = table.copy()
    rows = [1100 if "dry" in name else 30, 1200, 1201, 1900]
    spoilt[rows, 2] = -7999
    summary = report("clean", saved(spoilt), "--out", "out.csv")
    assert (summary["column_kinds"]["s2"], summary["error_codes"]) == (kind, {"s2": [-7999]})
    result = pd.read_csv("out.csv").values
    assert np.argwhere(result != spoilt).tolist() == [[row, 2] for row in rows]
    assert table[:, 2].min() <= result[rows, 2].min() and result[rows, 2].max() <= table[:, 2].max()


@pytest.mark.parametrize("code", [-9999, 6553.5, -127, 255])
@pytest.mark.parametrize("rows", [[700], range(420), range(1200, 1260)], ids=["one row", "the start", "an outage"])
def test_a_code_in_every_sensor_at_once(code, rows):
    truth = tank(np.random.default_rng(0))
    table = truth.copy()
    table[rows] = code
    result = clean(table)
    np.testing.assert_array_equal(result.flagged, table != truth)
    assert np.isnan(result.values[rows]).all() if len(rows) > 8 else np.abs(result.values - truth).max() < 1


def test_a_probe_that_is_pulled_out_spoils_all_of_its_sensors():
    random = np.random.default_rng(1)
    truth = np.round([8, 400, 11] + np.column_stack([drift(random, 0.998, size) for size in (0.1, 9, 0.5)]), 2)
    table = truth.copy()
    table[1500:1502] = [[5.9, 3.1, 3.4], [6.2, 2.7, 3.9]]
    np.testing.assert_array_equal(clean(table).flagged, table != truth)


def test_a_long_run_of_codes_is_emptied():
    random = np.random.default_rng(2)
    truth = np.column_stack([tank(random), np.round(60 + drift(random, 0.9), 1)])
    table = truth.copy()
    table[1000:1100, 0] = table[1600:1700, 3] = -999
    np.testing.assert_array_equal(clean(table).values, np.where(table == truth, truth, np.nan))


def test_freezes_stay_and_are_named():
    table = tank(np.random.default_rng(3)) + np.random.default_rng(0).normal(0, 0.01, (ROWS, 3)).round(3)
    table[1300:1400] = table[1300]
    summary = report("clean", saved(table), "--out", "out.csv", "--suspects", "suspects.csv")
    assert Path("out.csv").read_bytes() == Path("log.csv").read_bytes() and summary["suspects"] == 3 * 99
    assert places(summary)[0] == ("frozen_readings", "s0", 1301)
    assert pd.read_csv("suspects.csv").iloc[:, [0, 1, 2, 4]].values.tolist() == [
        [f"s{j}", 1301, 1399, "stuck"] for j in range(3)
    ]
    assert np.isnan(clean(table, repair="all").values[1301:1400]).all()


def test_a_small_spike_is_suspect_until_all_is_repaired():
    table = tank(np.random.default_rng(5))
    table[1500, 1] += 1.0
    careful = clean(table)
    thorough = clean(table, repair="all")
    assert not careful.flagged.any() and np.argwhere(careful.suspect).tolist() == [[1500, 1]]
    np.testing.assert_array_equal(thorough.flagged, careful.suspect)


def test_a_running_total_stays_in_order():
    truth = HEALTHY["a meter"][0](np.random.default_rng(0))
    table = truth.copy()
    table[[40, 800, 801]] = 0
    table[1500] = 9e4
    table[2000] = truth[2000] - 30
    result = clean(table[:, None])
    assert np.flatnonzero(result.flagged).tolist() == [40, 800, 801, 1500, 2000] and np.diff(result.values.T).min() >= 0


def test_repairs_that_move_a_total_are_warned_of():
    random = np.random.default_rng(6)
    load = np.round(100 + drift(random, 0.9, 3) + 3000 * (random.random(ROWS) < 0.004))
    assert places(report("clean", saved(load)))[0] == ("total_moved", "s0", None)
    assert report("clean", saved(np.where(load > 1000, 4294967295, load)))["warnings"] == []


def test_a_range():
    random = np.random.default_rng(7)
    table = np.minimum(np.round(96 + drift(random, 0.98, 3), 1), 100)
    table[900] = 100.4
    summary = report("clean", saved(table), "--range", "s0=:100", "--out", "out.csv", "--faults", "faults.csv")
    assert pd.read_csv("faults.csv").kind.tolist() == ["range"] and pd.read_csv("out.csv").s0.max() == 100
    assert summary["flagged_by_column"] == [1] == [clean(table[:, None], range={0: (0, 100)}).flagged.sum()]
    for spec, cause in (
        ("s0", "COLUMN=LO:HI"),
        ("s0=a:b", "COLUMN=LO:HI"),
        ("s0=5:1", "low to high"),
        ("t=0:1", "'t'"),
    ):
        assert cause in refusal("clean", "log.csv", "--range", spec)


@pytest.mark.parametrize("source", ["log.csv", "log.parquet", "log.h5"])
def test_devices_that_share_a_file(source):
    random = np.random.default_rng(8)
    ids = np.where(random.random(ROWS) < 0.06, 7, 3) + (np.arange(ROWS) == 1000)
    frame = pd.DataFrame({"id": ids, "temp": np.round(np.where(ids == 7, -18, 21) + drift(random), 2)})
    spike = np.flatnonzero(ids == 7)[100]
    frame.loc[spike, "temp"] = 21.0
    if source == "log.h5":
        write_hdf5(source, **{name: frame[name].values for name in frame})
    else:
        getattr(frame.assign(id=[f"unit {each}" for each in ids]), f"to_{source[4:]}")(source, index=False)
    mixed = report("clean", source)
    assert places(mixed)[0] == ("mixed_devices", "id", None) and sum(mixed["flagged_by_column"]) == 0
    assert report("clean", source, "--group", "id", "--out", "out.csv", "--chunk-size", 333)["warnings"] == []
    result = pd.read_csv("out.csv").temp
    assert np.flatnonzero(result != frame.temp).tolist() == [spike] and abs(result[spike] + 18) < 4


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%Y-%m-%dT%H:%M:%SZ"])
def test_rows_across_a_hole_are_no_neighbours(form):
    table = tank(np.random.default_rng(9), 1)
    minutes = np.arange(ROWS)
    table[1200:1202] += 30
    assert clean(table).flagged.sum() == 2
    minutes += 5000 * (minutes >= 1200) + 5000 * (minutes >= 1202)
    times = (pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min")).strftime(form)
    summary = report("clean", saved(table, when=times))
    assert (summary["flagged_by_column"], summary["time_holes"]) == ([0], 2)


def test_splitting_changes_no_bit():
    random = np.random.default_rng(10)
    table = np.column_stack([tank(random), *(make(random) for make, _ in HEALTHY.values())])
    table += (random.random(table.shape) < 0.004) * random.normal(0, 30, table.shape).round(1)
    table[600:630, 0] = -999
    table[990:1040, 1] = table[990, 1]
    table[1495:1502, 2] = np.nan
    table[:700, 4] = 0
    times = np.arange(ROWS) + 90.0 * (np.arange(ROWS) // 777)
    results = []
    for cuts in ([], np.cumsum(random.integers(1, 40, 100))):
        router = Router(RepairSettings(np.outer([-np.inf, np.inf], np.ones(table.shape[1]))))
        parts = [router.push(table[rows], times[rows]) for rows in np.split(np.arange(ROWS), cuts)]
        results.append(Repaired.joined([*parts, router.finish()]))
    assert results[0].changed.sum() > 100
    np.testing.assert_equal(tuple(results[0]), tuple(results[1]))


def test_the_summary_and_the_figure_say_what_was_found():
    random = np.random.default_rng(11)
    table = np.column_stack([tank(random, 1), _showers(random)])
    table[[300, 900], 0] = -9999, 80
    result = orhorls("clean", saved(table), "--plot", "p.svg")
    assert "pulses" in result.out and "-9999" in result.out and "s0 read 80, row 900" in Path("p.svg").read_text()


@pytest.mark.parametrize("step", [1, 0.004])
def test_a_coarse_reading_beside_its_conversion_is_no_device(step):
    random = np.random.default_rng(0)
    raw = step * random.integers(0, 8, 600)
    air = 18 + np.sin(np.arange(600) / 40) + random.normal(0, 0.02, 600)
    air[300] = 47
    result = clean(np.column_stack([air, raw, raw * (1.9 + random.normal(0, 0.001, 600))]))
    assert np.argwhere(result.flagged).tolist() == [[300, 0]]
