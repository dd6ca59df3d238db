"""`orhorls run` says when the model does not suit the data, and what to type instead."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import plants
from support.command import SENSOR_LOG, codes, orhorls, places, read_hdf5, refusal, report
from support.plants import drifting, open_loop, transfer

U_Y = ("--x", "u", "--y", "y")


@pytest.fixture
def random():
    """A random number generator with a fixed seed."""
    return np.random.default_rng(3)


def dated(log, seconds):
    """Write the log to a CSV file with a first column of dates, `seconds` after a fixed start. Return its name."""
    table = pandas.DataFrame(log.columns)
    table.insert(0, "when", pandas.Timestamp("2025-01-01") + pandas.to_timedelta(seconds, "s"))
    table.to_csv("log.csv", index=False)
    return "log.csv"


def test_a_forgotten_intercept_is_the_one_warning(each_kind):
    assert codes(report("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--method", each_kind)) == ["missing_intercept"]


@pytest.mark.parametrize("method", ["rls", "or-rls-auto"])
@pytest.mark.parametrize(
    ("plant", "flags", "remedy"),
    [
        (transfer([2], [20, 1]), (), "--y-lags"),
        (lambda u: 2 * np.append(np.zeros(12), u[:-12]), (), "--delay 12"),
        (transfer([2], [4, 1], 15), ("--y-lags", 1, "--delay", 1), "--delay 16"),
    ],
)
def test_missing_dynamics_name_their_flag(random, method, plant, flags, remedy):
    log = open_loop(random, plant, hold=15, noise=0.01).csv("log.csv")
    (warning,) = report("run", log, *U_Y, "--intercept", "--method", method, *flags)["warnings"]
    assert remedy in warning


def test_skewed_noise_points_to_the_mean(random):
    u = random.uniform(1, 9, 4000)
    log = plants.Log({"u": u, "y": 2 * u * random.exponential(1, 4000)}, {}).csv("log.csv")
    assert codes(report("run", log, *U_Y, "--intercept"))[0] == "skewed_noise"
    assert report("run", log, *U_Y, "--intercept", "--method", "rls")["warnings"] == []


def test_noise_that_persists_and_spikes_on_one_side_are_no_misfit(random):
    u = 20 + drifting(random, 4000, 0.8, 3)
    y = 3 * u + drifting(random, 4000, 0.95, 1) + 40 * (random.random(4000) < 0.08)
    assert report("run", plants.Log({"u": u, "y": y}, {}).csv("log.csv"), *U_Y)["warnings"] == []


@pytest.mark.parametrize("column", ["u", "y"])
def test_a_code_far_into_a_log_is_named_and_is_a_warning_where_it_does_harm(random, column):
    log = open_loop(random, lambda u: 2 * u, rows=20_000, u=drifting(random, 20_000, 0.5, 3))
    log.columns[column][17_000:17_010] = -999
    flags = (log.csv("log.csv"), *U_Y, "--intercept")
    result = orhorls("run", *flags, "--json")
    summary = json.loads(result.out)
    assert summary["error_codes"] == {column: [-999]} and "--missing -999" in result.err
    assert len(summary["warnings"]) == (column == "u")
    assert "--missing -999" in report("compare", *flags, "--methods", "rls")["warnings"][0]
    assert report("run", *flags, "--missing", -999)["error_codes"] == {}


@pytest.mark.parametrize(
    ("seconds", "code"),
    [
        (np.arange(3000)[::-1], "times_backwards"),
        (np.append(np.arange(2000), 2000 + 3 * np.arange(1000)), "times_uneven"),
        (np.arange(3000) + 900 * (np.arange(3000) > 2000), "time_holes"),
    ],
)
def test_times_are_judged_without_the_flag_where_order_matters_and_add_no_column(random, seconds, code):
    log = dated(open_loop(random, lambda u: 2 * u), seconds)
    assert codes(report("run", log, *U_Y, "--intercept", "--x-lags", 1, "--out", "out.csv"))[0] == code
    assert list(pandas.read_csv("out.csv")) == ["row", "prediction_y", "outlier_y"]
    assert report("run", log, *U_Y, "--intercept")["warnings"] == []


@pytest.mark.parametrize("method", ["rls", "or-rls-auto"])
def test_lags_stop_at_a_hole_however_the_rows_arrive(random, method):
    kept = np.r_[:300, 400:1500, 1700:3000]
    log = open_loop(random, transfer([2], [4, 1]), u=random.standard_normal(3000), noise=1e-4).take(kept)
    flags = (log.csv("log.csv"), *U_Y, "--time", "time", "--intercept", "--y-lags", 1, "--delay", 1, "--method", method)
    summary = report("run", *flags, "--out", "whole.h5", "--export", "model.json")
    report("run", *flags, "--out", "bits.h5", "--chunk-size", 7)
    (prediction,) = read_hdf5("whole.h5", "prediction")
    assert np.array_equal(prediction, *read_hdf5("bits.h5", "prediction"), equal_nan=True)
    assert np.flatnonzero(np.isnan(prediction[500:, 0])).tolist() == [900] and summary["prediction_rmse"] < 2e-4
    assert summary["gain"] == [[pytest.approx(2, rel=1e-4)]] and codes(summary) == ["time_holes"]
    model = json.loads(Path("model.json").read_text())
    assert model["dt"] == model["sample_time"] == summary["sample_time"] == 1


@pytest.mark.parametrize(
    ("kind", "code"),
    [
        ("a PI loop", "feedback"),
        ("an integrator", "integrator"),
        ("a dead time for each input", "delays_differ"),
        ("a long dead time", "long_delay"),
    ],
)
def test_auto_points_to_identify(random, kind, code):
    assert codes(report("run", plants.KINDS[kind](random).csv("log.csv"), "--y", "y", "--auto"))[0] == code


def test_auto_keeps_only_the_cause_and_does_not_forget_a_fixed_plant(random):
    log = open_loop(random, rows=6000, noise=0.002)
    log = log.but(meter=2 * log.columns["u"] + random.normal(0, 0.1, 6000), tag=drifting(random, 6000, 0.99, 1))
    summary = report("run", log.csv("log.csv"), "--y", "y", "--auto")
    assert (summary["inputs"], summary["memory"], summary["warnings"]) == (["u"], [None], [])


def test_auto_keeps_the_intercept_of_a_single_step(random):
    assert report("run", plants.KINDS["one step"](random).csv("log.csv"), *U_Y, "--auto")["intercept"] is not None


def test_a_poor_free_run_of_the_held_out_rows_is_a_warning(random):
    log = open_loop(random, lambda u: 2 * u, noise=3).csv("log.csv")
    assert places(report("run", log, *U_Y, "--intercept", "--validate", 0.3)) == [("poor_free_run", "y", None)]


def test_only_the_missing_flag_is_asked_for():
    for given, missing in (("--x", "--y"), ("--y", "--x")):
        question = refusal("run", SENSOR_LOG, given, 2).partition("With --auto")
        assert missing in question[0] and given not in question[0] and question[1]


def test_auto_keeps_every_input_where_too_many_act_to_search_among_them():
    orhorls("simulate", "wide.csv", "--samples", 1000, "--n-inputs", 6, "--n-outputs", 5)
    summary = report("run", "wide.csv", "--y", "y1,y2,y3,y4,y5", "--auto")
    assert (summary["inputs"], summary["warnings"]) == ([f"x{i}" for i in range(1, 7)], [])
