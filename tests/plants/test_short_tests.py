"""Short tests, what the engineer knows, the printed formula, and using a model later."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.signal import dlsim
from support import plants
from support.command import ROOT, codes, orhorls, refusal, report
from support.plants import HEATER, Log, drifting, identified, open_loop, response_error, staircase, transfer

from orhorls_cli import identify

HOUSE = transfer([0.1 * 150 + 0.9 * 2, 1], np.polymul([2, 1], [150, 1]))
WALLS = transfer([1], [150, 1])
PULSE = np.repeat([0, 10.0, 0], [40, 100, 100])


def house(random):
    y = 20 + HOUSE(PULSE) + drifting(random, 240, 0.97, 0.04) + random.normal(0, 0.01, 240)
    return Log({"u": PULSE, "y": y}, {"u": HOUSE})


def house_in_the_weather(random):
    outdoor = 2 * np.sin(np.arange(240) / 8) + drifting(random, 240, 0.99, 2)
    y = 20 + HOUSE(PULSE) + WALLS(outdoor - outdoor[0]) + random.normal(0, 0.02, 240)
    return Log({"u": PULSE, "outdoor": outdoor, "y": y}, {"u": HOUSE, "outdoor": WALLS})


def battery(random):
    def plant(u):
        return 1.5 * u + transfer([1.2], [25, 1])(u) + 0.005 * np.cumsum(u)

    u = np.repeat([0, -30.0, 0, 20, -10, 0], [80, 30, 40, 10, 900, 1200])
    return Log({"u": u, "y": np.round(4000 + plant(u) + random.normal(0, 0.1, len(u)))}, {"u": plant}, 500)


@pytest.mark.parametrize("make", [house, house_in_the_weather, battery])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_short_test_keeps_its_slow_response(make, seed):
    log = make(np.random.default_rng(seed))
    assert response_error(log, *identified(log)) < 0.2


def test_a_fast_answer_to_a_step_is_no_glitch():
    random = np.random.default_rng(3)
    u = np.cumprod(np.where(random.random(2000) < 0.04, -1.0, 1.0))
    y = signal.lfilter([1, -1], [1, -0.05], u - u[0]) + random.normal(0, 0.001, 2000)
    assert np.abs(identify(u, y).simulate(u)[:, 0] - y).max() < 0.02


@pytest.mark.parametrize("gain", [2.0, 1.1])
def test_a_set_point_that_ramps_is_no_input(gain):
    random = np.random.default_rng(4)
    target = transfer([1], [1600, 80, 1])(staircase(random, 3000, 200) * 10)
    u, y = np.zeros((2, 3000))
    state = total = 0.0
    for row in range(1, 3000):
        state += (gain * u[row - 1] - state) * -np.expm1(-1 / 30)
        y[row] = state + random.normal(0, 0.2)
        total += target[row] - y[row]
        u[row] = 6 * (target[row] - y[row] + total / 10)
    plant = identify(pd.DataFrame({"target": target, "u": u}), y, choose_inputs=True)
    assert plant.inputs == ["u"] and plant.gain[0, 0] == pytest.approx(gain, rel=0.05)


@pytest.fixture
def classic():
    """The heater steps as the log begins."""
    u = np.append(0, np.full(400, 50.0))
    return pd.DataFrame(
        {"t": np.append(0, np.arange(400)), "u": u, "y": 21 + HEATER(u) + np.random.default_rng(5).normal(0, 0.1, 401)}
    )


def test_a_step_may_share_its_time_with_the_row_at_rest(classic):
    (channel,) = identify(classic.u, classic.y, classic.t).channels
    assert (channel["gain"], channel["dead_time"]) == pytest.approx((1.5, 7), rel=0.02)


def test_the_value_before_the_log(classic):
    classic[1:].to_csv("log.csv", index=False)
    line = "identify", "log.csv", "--y", "y", "--time", "t"
    assert "--before u=0" in refusal(*line)
    (channel,) = report(*line, "--before", "u=0")["channels"]
    assert (channel["gain"], channel["dead_time"]) == pytest.approx((1.5, 7), rel=0.02)
    assert identify(classic.u[1:], classic.y[1:], before={"u": 0}).gain[0, 0] == pytest.approx(1.5, rel=0.02)
    for flag, value in (("--before", "u"), ("--before", "other=0"), ("--dead-time", "-1"), ("--dead-time", "u=x")):
        assert flag in refusal(*line, "--before", "u=0", flag, value)


@pytest.mark.parametrize("model", ["auto", "process", 2, 6])
def test_a_known_dead_time_is_kept_in_the_export(model):
    log = open_loop(np.random.default_rng(6))
    plant = identify(log.columns["u"], log.columns["y"], 2.0 * np.arange(3000), model=model, dead_time=20)
    step = plant.simulate(np.append(0, np.ones(60)))[:, 0]
    assert plant.channels[0]["dead_time"] == 20
    assert np.ptp(step[:11]) < 1e-9 < abs(step[13] - step[0])


def test_a_known_dead_time_settles_one_sine_wave():
    log = open_loop(np.random.default_rng(7), u=5 * np.sin(np.arange(3500) / 16)).take(slice(500, None))
    plant = identify(log.columns["u"], log.columns["y"], model="process", dead_time={0: 7})
    assert plant.gain[0, 0] == pytest.approx(1.5, rel=0.05)


FORMULAS = {
    "inverse response": ([-30, 2], [200, 30, 1], 3),
    "overshoot": ([120, 2], [200, 30, 1], 0),
    "two speeds": ([204, 2], [800, 204, 1], 0),
    "three lags": ([2], np.polymul([400, 50, 1], [20, 1]), 5),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("model", ["auto", 4])
def test_the_printed_formula_is_the_plant(name, model):
    plant = transfer(*FORMULAS[name])
    log = open_loop(np.random.default_rng(8), plant, 4000, 200, noise=0.02)
    (channel,) = identify(log.columns["u"], log.columns["y"], model=model).channels
    top, bottom = (
        np.atleast_1d(np.poly(-1 / np.array(each))) * np.prod(each)
        for each in (channel["leads"], channel["time_constants"])
    )
    times = np.arange(600.0)
    step = channel["gain"] * signal.step((top, bottom), T=times)[1]
    truth = plant(np.ones(600))
    assert np.linalg.norm(np.interp(times - channel["dead_time"], times, step, left=0) - truth) < 0.03 * np.linalg.norm(
        truth
    )


def test_the_table_shows_leads_and_marks_a_channel_with_no_formula():
    random = np.random.default_rng(9)
    assert (
        "Leads" in orhorls("identify", open_loop(random, transfer(*FORMULAS["overshoot"])).csv("a.csv"), "--y", "y").out
    )
    assert "u *" in orhorls("identify", open_loop(random, transfer([2], [100, 4, 1])).csv("b.csv"), "--y", "y").out


def test_the_fit_is_that_of_the_model_that_is_shown():
    log = open_loop(np.random.default_rng(10), u=np.repeat([0, 5.0, -3, 4], [100, 100, 100, 2000]))
    summary = report("identify", log.csv("log.csv"), "--y", "y", "--out", "out.csv")
    y = log.columns["y"]
    fit = 100 * (1 - np.linalg.norm(y - pd.read_csv("out.csv").prediction_y) / np.linalg.norm(y - y.mean()))
    assert summary["validation"]["free_run_fit"] == [pytest.approx(fit, abs=0.5)]
    assert codes(report("identify", "log.csv", "--y", "y", "--validate", 0.3)) == ["test_rows_still"]


def test_many_files_are_searched_on_a_few_and_fitted_on_all():
    random = np.random.default_rng(11)
    files = [open_loop(random, rows=200, hold=40).csv(f"{number}.csv") for number in range(40)]
    few, many = (report("identify", *chosen, "--y", "y") for chosen in (files[:10], files))
    assert many["gain"][0][0] == pytest.approx(1.5, rel=0.01)
    assert many["gain_std_error"][0][0] < 0.7 * few["gain_std_error"][0][0]


@pytest.mark.parametrize("name", ["model.json", "model.mat", "model.npz"])
@pytest.mark.parametrize("kind", ["a dead time for each input", "static", "an integrator"])
def test_a_saved_model_repeats_its_simulation(name, kind):
    log = plants.KINDS[kind](np.random.default_rng(12))
    own = report("identify", log.csv("log.csv"), "--y", "y", "--export", name, "--out", "own.csv")
    pd.read_csv("log.csv").iloc[:, ::-1].to_csv("later.csv", index=False)
    later = report("identify", "later.csv", "--load-model", name, "--out", "later.parquet")
    assert later["validation"]["free_run_fit"] == pytest.approx(own["validation"]["free_run_fit"], abs=0.5)
    errors = pd.read_parquet("later.parquet").prediction_y - pd.read_csv("own.csv").prediction_y
    assert np.abs(errors).max() < 0.03 * np.std(log.columns["y"])


def test_a_saved_model_needs_no_outputs_and_follows_the_times():
    random = np.random.default_rng(13)
    old = open_loop(random)
    times = pd.date_range("2025-01-01", periods=3000, freq="s")
    identify(pd.Series(old.columns["u"], times, name="u"), old.columns["y"]).export("model.json")
    u = np.repeat([0, 4.0, -2, 6], 200)
    pd.DataFrame({"when": times[:800], "u": 40 + u})[::4].to_csv("new.csv", index=False)
    summary = report("identify", "new.csv", "--load-model", "model.json", "--out", "out.csv", "--plot", "p.svg")
    assert summary["validation"] is None
    assert np.abs(pd.read_csv("out.csv").prediction_y1 - (70 + HEATER(u))[::4]).max() < 0.2
    assert np.abs(identify(40 + u, load_model="model.json").prediction[:, 0] - (70 + HEATER(u))).max() < 0.2
    assert codes(identify(40 + u, 70 - HEATER(u), load_model="model.json")) == ["poor_free_run"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_exports_of_earlier_releases_load(version):
    """All were made from the sample's valve, inlet and outlet."""
    model = ROOT / "tests" / "fixtures" / "exports" / f"v{version}.json"
    summary = report("identify", ROOT / "sample_data" / "step_test.csv", "--load-model", model)
    assert summary["validation"]["free_run_fit"][0] > 90


def test_what_is_no_model_is_refused():
    open_loop(np.random.default_rng(14)).csv("log.csv")
    report("identify", "log.csv", "--y", "y", "--export", "model.json")
    Path("later.json").write_text(json.dumps(json.loads(Path("model.json").read_text()) | {"format_version": 99}))
    assert "later release" in refusal("identify", "log.csv", "--load-model", "later.json")
    assert "--export" in refusal("identify", "log.csv", "--load-model", "log.csv")
    assert "--validate" in refusal("identify", "log.csv", "--load-model", "model.json", "--validate", 0.3)
    Path("model.json").rename("m.csv")
    assert "also an input" in refusal("identify", "log.csv", "--load-model", "m.csv", "--out", "m.csv")


@pytest.mark.parametrize(("fault", "expected"), [(np.nan, ["blank_output"]), (9.5, ["stuck_output"]), (None, [])])
@pytest.mark.parametrize("chunk", [7, 5000])
def test_a_frozen_monitor_names_an_output_that_has_failed(fault, expected, chunk):
    random = np.random.default_rng(15)
    log = pd.DataFrame({"x1": random.normal(size=2000)})
    log["y1"] = 2 * log.x1 + random.normal(0, 0.1, 2000)
    log["y2"] = -log.x1 + random.normal(0, 0.1, 2000)
    log[:1000].to_csv("old.csv", index=False)
    log.loc[log.index % 50 > 0, "y1"] = np.nan  # a sparse output is not blank
    if fault is not None:
        log.loc[1600:, "y2"] = fault
    log[1000:].to_csv("new.csv", index=False)
    report("run", "old.csv", "--save-state", "state.h5")
    summary = report("run", "new.csv", "--load-state", "state.h5", "--freeze", "--chunk-size", chunk)
    assert codes(summary) == expected and all(each["column"] == "y2" for each in summary["findings"])


def test_a_spike_in_the_last_row_excuses_no_other_spike():
    random = np.random.default_rng(16)
    u = np.repeat([0, 4.0, -2, 6, 1], [220, 30, 50, 50, 50])
    y = 70 + HEATER(u) + random.normal(0, 0.05, 400)
    y[[330, 355, 366, 381, 399]] += [30, -25, 20, -30, 25]
    plant = identify(u, y)
    assert plant.validation["free_run_fit"][0] > 95
    assert plant.gain[0, 0] == pytest.approx(1.5, rel=0.03)


@pytest.mark.parametrize("glitched_row", range(6))
def test_a_glitch_within_the_dead_time_does_not_bend_the_start_of_a_replay(glitched_row):
    """The model is five rows of dead time and then a lag, and the plant starts far from rest."""
    a = np.eye(6, k=-1)
    a[5, 4:] = 0.04, 0.96
    b = np.eye(6, 1)
    c = np.array([[0, 0, 0, 0, 0.02, 0.5]])
    matrices = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist(), "D": [[0.0]]}
    rest = {"input_offset": [0.0], "output_offset": [0.0], "input_names": ["x1"], "output_names": ["y1"]}
    Path("model.json").write_text(json.dumps(matrices | rest | {"format_version": 3, "dt": 1}))
    u = np.full(600, 40.0)
    truth = dlsim((a, b, c, [[0.0]], 1), u)[1][:, 0]
    readings = truth + np.random.default_rng(17).normal(0, 0.05, 600)
    readings[glitched_row] += 15
    prediction = identify(u, readings, load_model="model.json").prediction[:, 0]
    assert np.abs(prediction - truth).max() < 0.5
