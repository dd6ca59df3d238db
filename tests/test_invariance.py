"""What must not matter: how the times are spelt, the format, the order of the columns, and Python or the command."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter
from support.command import report

from orhorls_cli import clean, identify

ROWS = 1200
SENSORS = ["valve", "flow", "temp"]


def plant_log(seed):
    """A plant with a gain of 2 and a lag of 10 rows, with spikes, codes, a late sensor and a hole of five hours."""
    random = np.random.default_rng(seed)
    step = int(random.choice([60, 300, 600]))
    valve = np.repeat(random.uniform(20, 60, ROWS // 40).round(), 40)
    pole = np.exp(-0.1)
    flow = lfilter([0, 2 * (1 - pole)], [1, -pole], valve - valve[0]) + 90 + random.normal(0, 0.1, ROWS)
    temp = 20 + np.sin(np.arange(ROWS) / 50) + random.normal(0, 0.02, ROWS)
    flow[random.choice(ROWS, 6)] += 300
    temp[:260] = np.nan
    temp[[700, 701, 900]] = -9999
    seconds = step * np.arange(ROWS) + 18_000 * (np.arange(ROWS) >= 800)
    times = pd.Timestamp("2025-01-30 21:00") + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"time": times, "valve": valve, "flow": flow.round(2), "temp": temp.round(2)}), step


def results(path):
    """Of the three commands, in a form that does not depend on the order of the columns."""
    cleaned = report("clean", path, "--faults", "faults.csv")
    faults = pd.read_csv("faults.csv").drop(columns="time").sort_values(["column", "first_row"])
    plant = report("identify", path, "--x", "valve", "--y", "flow", "--model", "process")
    run = report("run", path, "--x", "valve", "--y", "flow", "--intercept", "--y-lags", 1, "--delay", 1)
    return {
        "faults": faults.to_numpy().tolist(),
        "holes": cleaned["time_holes"],
        "channels": plant["channels"],
        "time": (plant["sample_time"], plant["time_unit"]),
        "system": run["system"],
    }


def spelt(form):
    return lambda log: log.assign(time=log.time.dt.strftime(form))


def since_1970(unit):
    return lambda log: log.assign(time=log.time.dt.as_unit(unit).astype("int64"))


SPELLINGS = {
    "nanoseconds": spelt("%Y-%m-%dT%H:%M:%S.000000000Z"),
    "zone": spelt("%Y-%m-%d %H:%M:%S +05:30"),
    "day first": spelt("%d/%m/%Y %H:%M"),
    "month first": spelt("%m/%d/%y %I:%M %p"),
    "words": spelt("%A, %d %B %Y %H:%M"),
    "compact": spelt("%Y%m%d%H%M"),
    "clock": spelt("%H:%M:%S"),
    "date beside clock": lambda log: spelt("%H:%M")(log.assign(date=log.time.dt.strftime("%d.%m.%Y"))),
    "seconds": since_1970("s"),
    "milliseconds": since_1970("ms"),
}


def as_netcdf(log, path):
    with h5py.File(path, "w") as file:
        file.update({name: log[name].to_numpy() for name in SENSORS})
        file["time"] = (log.time - pd.Timestamp("2025-01-01")).dt.total_seconds().to_numpy() / 60
        file["time"].attrs["units"] = "minutes since 2025-01-01"


FORMATS = {
    "log.parquet": lambda log, path: log.to_parquet(path),
    "indexed.parquet": lambda log, path: log.set_index("time").to_parquet(path),
    "log.jsonl": lambda log, path: log.to_json(path, orient="records", lines=True, date_format="iso"),
    "german.csv.gz": lambda log, path: log.to_csv(path, sep=";", decimal=",", index=False),
    "log.xlsx": lambda log, path: log.to_excel(path, index=False),
    "log.nc": as_netcdf,
}


def plain_results(log, step):
    log.to_csv("plain.csv", index=False)
    expected = results("plain.csv")
    assert len(expected["faults"]) >= 7 and expected["holes"] == 1
    assert sum(expected["channels"][0]["time_constants"]) == pytest.approx(10 * step, rel=0.03)
    return expected


@pytest.mark.parametrize("seed", [1, 2])
def test_the_spelling_of_the_times_does_not_matter(seed):
    log, step = plant_log(seed)
    expected = plain_results(log, step)
    for name, respelt in SPELLINGS.items():
        respelt(log).to_csv("log.csv", index=False)
        assert results("log.csv") == expected, name


@pytest.mark.parametrize("seed", [3, 4])
def test_the_format_does_not_matter(seed):
    log, step = plant_log(seed)
    expected = plain_results(log, step)
    for name, write in FORMATS.items():
        write(log, name)
        assert results(name) == expected, name


@pytest.mark.parametrize("seed", [5, 6, 7])
def test_the_order_of_the_columns_does_not_matter(seed):
    log, step = plant_log(seed)
    expected = plain_results(log, step)
    log[["temp", *np.random.default_rng(seed).permutation(["time", "valve", "flow"])]].to_csv("log.csv", index=False)
    assert results("log.csv") == expected


@pytest.mark.parametrize("seed", [8, 9])
def test_python_gives_the_results_of_the_commands(seed):
    log, step = plant_log(seed)
    expected = plain_results(log, step)
    report("clean", "plain.csv", "--out", "out.csv")
    repaired = pd.read_csv("out.csv")[SENSORS].to_numpy()
    for frame in (log, log.set_index("time"), pd.read_csv("plain.csv"), pl.read_csv(Path("plain.csv"))):
        np.testing.assert_array_equal(clean(frame).frame[SENSORS].to_numpy().astype(float), repaired)
        inputs = [name for name in frame.columns if name in ("time", "valve")]
        assert identify(frame[inputs], frame["flow"], model="process").channels == expected["channels"]
