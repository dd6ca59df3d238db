"""`orhorls identify`: its files, flags and refusals."""

import doctest
import json
from pathlib import Path

import control
import numpy as np
import pandas
import pytest
from scipy.io import loadmat
from support import plants
from support.command import ROOT, codes, orhorls, read_hdf5, refusal, report

from orhorls_cli.pipeline.identify import plant, replay

STEP_TEST = ROOT / "sample_data" / "step_test.csv"


def log(seed=0, **options):
    return plants.open_loop(np.random.default_rng(seed), **{"rows": 1200} | options)


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("a dead time for each input", "auto"),
        ("not at rest", "process"),
        ("not at rest", 6),
        ("an integrator", 2),
        ("an integrator", "auto"),
        ("static", "auto"),
    ],
)
def test_python_control_repeats_the_simulation(kind, model):
    own = plants.KINDS[kind](np.random.default_rng(4))
    if kind == "static":
        own = own.but(z=3 * own.columns["y"] + np.random.default_rng(5).normal(0, 0.5, len(own.columns["y"])))
    outputs = [name for name in "yz" if name in own.columns]
    flags = ("--x", ",".join(own.plants), "--y", ",".join(outputs), "--model", model)
    summary = report("identify", own.csv("log.csv"), *flags, "--export", "model.mat", "--out", "out.h5")
    assert model == "auto" or summary["models"] == [model]
    found = loadmat("model.mat")
    u = pandas.read_csv("log.csv")[list(own.plants)].to_numpy().T
    system = control.ss(*(found[name] for name in "ABCD"), found["dt"].item())
    run = control.forced_response(system, U=u - found["input_offset"], X0=found["initial_state"].ravel(), squeeze=False)
    assert pytest.approx(read_hdf5("out.h5", "prediction")[0], abs=1e-6) == (run.outputs + found["output_offset"]).T


def test_the_json_and_the_rows_of_the_sample():
    summary = report("identify", STEP_TEST, "--y", "outlet", "--out", "out.csv", "--export", "model.json")
    assert (summary["inputs"], summary["sample_time"], summary["time_unit"]) == (["valve", "inlet"], 10, "s")
    assert np.abs(np.subtract(summary["gain"], [[0.4, 1]])) == pytest.approx(
        0, abs=3 * np.max(summary["gain_std_error"])
    )
    assert json.loads(Path("model.json").read_text())["dt"] == 10
    rows = pandas.read_csv("out.csv")
    own = pandas.read_csv(STEP_TEST)
    assert list(rows) == ["time", "row", "prediction_outlet", "outlier_outlet"] and rows.time.equals(own.time)
    assert not rows.outlier_outlet[:3].any()  # within the dead time, where nothing simulates the readings
    assert (own.outlet - rows.outlier_outlet - rows.prediction_outlet)[3:].abs().max() < 0.6
    assert (rows.outlier_outlet != 0).mean() == pytest.approx(summary["outlier_fraction"])


def test_rows_come_back_in_the_order_of_the_file_with_their_codes_as_outliers():
    own = log().take(slice(None, None, -1))
    own.columns["y"][[5, 900]] = -9999
    summary = report("identify", own.csv("log.csv"), "--y", "y", "--time", "time", "--out", "out.parquet")
    rows = pandas.read_parquet("out.parquet")
    assert summary["error_codes"] == {"y": [-9999]}
    assert np.abs(own.columns["y"] - rows.outlier_y - rows.prediction_y).max() < 1.2


def test_several_files_are_one_plant_whatever_the_order_of_their_columns():
    first, second = (log(seed, u=np.repeat([0, size], [30, 200])) for seed, size in ((1, 5.0), (2, -3.0)))
    second = second._replace(columns=dict(reversed(second.columns.items())))
    summary = report("identify", first.csv("a.csv"), second.csv("b.csv"), "--y", "y")
    assert summary["samples"] == 460 and summary["gain"] == [[pytest.approx(1.5, rel=0.01)]]


@pytest.mark.parametrize("flags", [("--validate", 0.5), ("--test", "changed.csv")])
def test_a_test_does_not_learn_from_its_rows_and_sees_that_the_plant_has_changed(flags):
    own = log()
    other = log(plant=lambda u: -plants.HEATER(u))
    other.csv("changed.csv")
    if flags[0] == "--validate":
        own.columns["y"][600:] = other.columns["y"][600:]
    summary = report("identify", own.csv("log.csv"), "--y", "y", *flags, "--plot", "plot.svg")
    assert summary["gain"] == [[pytest.approx(1.5, rel=0.02)]] and summary["validation"]["free_run_fit"][0] < 0
    assert summary["validation"]["rows"] == (600 if flags[0] == "--validate" else 1200)
    assert codes(summary)[0] == "poor_free_run" and Path("plot.svg").stat().st_size


def test_names_stay_text_and_a_column_of_ids_is_no_time():
    table = pandas.DataFrame(log().columns).rename(columns={"u": "[red]$x_{$", "y": "=1+1"})
    table.insert(0, "batch", [f"B{row:06}" for row in range(len(table))])
    table.to_csv("log.csv", index=False)
    result = orhorls("identify", "log.csv", "--y", "3", "--plot", "plot.png")
    assert result.code == 0 and "[red]$x_{$" in result.out and "Dead time (rows)" in result.out


def test_refusals(monkeypatch):
    monkeypatch.setattr("orhorls_cli.limits.IDENTIFY_NUMBERS", 6000)
    own = log()
    own.csv("log.csv")
    own.take(slice(20)).csv("short.csv")
    own.but(y=np.ones(1200)).csv("flat.csv")
    own.but(u=np.ones(1200)).csv("still.csv")
    own.but(y=np.random.default_rng(0).random(1200)).csv("noise.csv")
    plants.Log({"v": own.columns["u"], "y": own.columns["y"]}, {}).csv("other.csv")
    for words, *arguments in (
        ("too few rows", "short.csv", "--x", "u"),
        ("y is constant", "flat.csv"),
        ("no input moves", "still.csv"),
        ("no column clearly acts", "noise.csv"),
        ("over the limit", "log.csv", "log.csv", "log.csv"),
        ("where log.csv has u", "log.csv", "other.csv"),
        ("an order from 1 to 20", "log.csv", "--model", 21),
        ("Give only one", "log.csv", "--validate", 0.3, "--test", "log.csv"),
        ("is also an input", "log.csv", "--test", "flat.csv", "--out", "flat.csv"),
    ):
        assert words in refusal("identify", *arguments, "--y", "y")


def test_first_rows_that_answer_unlogged_inputs_are_no_glitches():
    u = np.repeat([9.0, 0, 4, 1, 6, 2, 5, 0], 200)
    y = plants.transfer([2], [15, 1], 60)(u) + np.random.default_rng(0).normal(0, 0.05, len(u))
    y[230] += 50
    late = plants.Log({"u": u[210:], "y": y[210:]}, {}).csv("log.csv")  # for 50 rows, y still answers the 9
    assert report("identify", late, "--y", "y", "--out", "out.csv")["gain"][0][0] == pytest.approx(2, rel=0.01)
    assert np.flatnonzero(pandas.read_csv("out.csv").outlier_y[:60]).tolist() == [20]


@pytest.mark.parametrize("module", [plant, replay])
def test_the_examples_in_the_results_docstrings_run(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_a_slope_is_printed_per_the_unit_of_the_times():
    random = np.random.default_rng(0)
    flow = plants.staircase(random, 1500, 60)
    level = 0.01 * np.cumsum(flow) + random.normal(0, 0.02, 1500)
    pandas.DataFrame({"ms": np.arange(1500), "flow": flow, "level": level}).to_csv("tank.csv", index=False)
    assert "per ms" in orhorls("identify", "tank.csv", "--y", "level", "--time", "ms").out
