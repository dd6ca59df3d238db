"""`--forgetting auto`, `--auto`, `--validate` and `--export`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from scipy.signal import dlsim, lfilter
from support.command import ROOT, orhorls, refusal, report, spawned, write_hdf5
from support.generated_logs import run_quietly
from support.identification import exported_error
from support.measures import datasets, errors, fitted, oracle_error

from orhorls_cli import Estimator

HEATER = ROOT / "sample_data" / "step_test.csv"


def drifting(seed=0, rows=3000):
    """The first output's slope drifts, and the second's does not."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 2))
    slope = 1 + np.sin(np.arange(rows) / 300)
    y = np.column_stack([slope * x[:, 0], x[:, 1]]) + random.normal(0, 0.1, (rows, 2))
    return x, y + (random.random(y.shape) < 0.05) * random.uniform(-30, 30, y.shape), slope


def test_each_output_learns_its_own_memory_and_reports_the_present_system():
    covered = []
    for seed in range(5):
        x, y, slope = drifting(seed)
        estimator, _, warnings = run_quietly(x, y, forgetting="auto")
        assert estimator.memory[0] < 100 and estimator.memory[1] is None and not warnings
        np.testing.assert_allclose(estimator.system, [[slope[-1], 0], [0, 1]], atol=0.12)
        assert estimator.std_error[0, 0] > 5 * estimator.std_error[1, 1]
        covered.append(np.abs(estimator.system - [[slope[-1], 0], [0, 1]]) < 2 * estimator.std_error)
    assert np.mean(covered) >= 0.75 and estimator.parameters["forgetting"] == "auto"
    assert any("--forgetting auto" in warning.message for warning in run_quietly(x, y)[2])


def test_a_fixed_system_keeps_every_row():
    data = datasets("dense-20db", range(2000, 2006))
    assert errors("or-rls-auto", data, forgetting="auto").mean() <= 1.05 * oracle_error(data)
    assert [fitted("or-rls-auto", data[0], auto=True).parameters[name] for name in ("x_lags", "y_lags", "delay")] == [
        0
    ] * 3


@pytest.mark.parametrize("options", [{}, {"y_lags": 1, "intercept": True}])
def test_a_learnt_memory_resumes_to_the_bit(options):
    x, y, _ = drifting(rows=1500)
    whole, split = (Estimator(forgetting="auto", **options) for _ in range(2))
    expected = whole.update(x, y).prediction
    parts = []
    for rows in np.split(np.arange(len(x)), [300, 500, 501, 777, 1200]):
        parts.append(split.update(x[rows], y[rows]).prediction)
        split.save("state.h5")
        split = Estimator.load("state.h5")
    np.testing.assert_array_equal(np.vstack(parts), expected)
    np.testing.assert_array_equal(split.std_error, whole.std_error)


def test_auto_finds_the_heater_and_its_flags_repeat_the_run():
    table = pd.read_csv(HEATER)
    table.assign(n=np.arange(len(table)), k=3.5).to_csv("log.csv", index=False)
    summary = report("run", "log.csv", "--y", "outlet", "--auto", "--validate", 0.3)
    assert summary["regressors"] == ["valve[-4]", "inlet[-4]", "outlet[-1]", "outlet[-2]"] and summary["stable"]
    np.testing.assert_allclose(summary["gain"], [[0.4, 1]], rtol=0.03)
    np.testing.assert_allclose(summary["poles"], [[0.9, 0], [0.6, 0]], atol=0.02)
    again = report("run", "log.csv", *summary["chosen_flags"])
    assert all(again[key] == summary[key] for key in ("system", "std_error", "validation", "parameters"))
    piped = spawned("run", "-", "--y", "outlet", "--auto", "--delay", 4, "--json", input=Path("log.csv").read_text())
    assert (
        "n is a time or a counter" in piped.stderr and json.loads(piped.stdout)["regressors"] == summary["regressors"]
    )


def test_auto_chooses_on_the_rows_from_which_it_starts():
    orhorls("simulate", "long.csv", "--samples", 40_000, "--n-inputs", 2, "--n-outputs", 1, "--change-at", 20_000)
    lines = Path("long.csv").read_text().splitlines(keepends=True)
    Path("end.csv").write_text("".join([lines[0], *lines[39_001:]]))
    skipped = report("run", "long.csv", "--auto", "--from-row", 39_000)
    cut = report("run", "end.csv", "--auto")
    assert (skipped["samples"], skipped["system"]) == (1000, cut["system"])


def test_auto_takes_the_other_arrays_as_inputs(calm):
    path = write_hdf5("a.h5", t=np.arange(1500.0), u=calm.x, out=calm.y[:, 0] + 4)
    summary = report("run", path, "--y", "out", "--auto")
    assert summary["regressors"] == ["u1", "u2", "u3", "u4", "u5"] and summary["intercept"] == [
        pytest.approx(4, abs=0.02)
    ]
    assert report("run", path, *summary["chosen_flags"])["system"] == summary["system"]


@pytest.mark.parametrize("seed", range(7000, 7003))
def test_the_exported_model_responds_as_the_plant_does(seed):
    assert exported_error(seed) < 0.02


def two_by_two(rows=1500):
    random = np.random.default_rng(4)
    x = 10 + random.normal(size=(rows, 2))
    y = lfilter([0, 0, 0, 1, 0.4], [1, -1.2, 0.5], x @ [[1, -0.5], [0.3, 2]] + random.normal(0, 0.05, x.shape), axis=0)
    return x, y + [5, -70]


LAGS = ("--intercept", "--x-lags", 1, "--y-lags", 2, "--delay", 3)


@pytest.mark.parametrize("suffix", ["mat", "npz", "json"])
def test_an_export_simulates_in_scipy_and_python_control(suffix):
    import control

    x, y = two_by_two()
    path = f"m.{suffix}"
    summary = report("run", write_hdf5("a.h5", x=x, y=y), *LAGS, "--skip-rows", 50, "--export", path)
    model = {"mat": loadmat, "npz": np.load, "json": lambda name: json.loads(Path(name).read_text())}[suffix](path)
    matrices = [np.array(model[name]) for name in "ABCD"]
    inputs = x - np.ravel(model["input_offset"])
    plant = control.ss(*matrices, 1)
    for response in (dlsim((*matrices, 1), inputs)[1], control.forced_response(plant, U=inputs.T).outputs.T):
        assert np.std((response + np.ravel(model["output_offset"]) - y)[60:]) < 0.15  # the noise alone gives 0.13
        assert np.abs((response + np.ravel(model["output_offset"]) - y)[60:].mean(axis=0)).max() < 0.02
    np.testing.assert_allclose(control.dcgain(plant), summary["gain"])
    assert np.abs(plant.poles()).max() == pytest.approx(np.hypot(*summary["poles"][0]))
    assert [str(np.ravel(name)[0]) for name in np.ravel(model["output_names"])] == ["y1", "y2"]


def test_a_static_model_exports_too(calm):
    estimator = Estimator("rls", intercept=True)
    estimator.update(calm.x, calm.y + 3)
    model = estimator.state_space()
    response = dlsim((*(model[name] for name in "ABCD"), 1), calm.x - model["input_offset"])[1] + model["output_offset"]
    np.testing.assert_allclose(response, estimator.predict(calm.x), atol=1e-10)
    np.testing.assert_array_equal(estimator.gain, estimator.system)
    assert estimator.stable and not len(estimator.poles)


def test_validation_is_on_unseen_rows_and_is_not_spoilt_by_their_glitches():
    x, y = (part[50:] for part in two_by_two(1550))
    learnt = Estimator(intercept=True, x_lags=1, y_lags=2, delay=3)
    learnt.update(x[:1200], y[:1200])
    truth = 100 * (
        1 - np.linalg.norm((learnt.predict(x, y) - y)[1200:], axis=0) / (np.std(y[1200:], axis=0) * 300**0.5)
    )
    sound = report("run", write_hdf5("a.h5", x=x, y=y), *LAGS, "--validate", 0.2, "--plot", "p.svg")
    assert sound["system"] == learnt.system.tolist() and sound["validation"]["rows"] == 300
    np.testing.assert_allclose(sound["validation"]["one_step_fit"], truth, atol=0.05)
    np.testing.assert_allclose(
        learnt.validate(x[1196:], y[1196:])["free_run_fit"], sound["validation"]["free_run_fit"], atol=0.2
    )
    assert "autocorrelation" in Path("p.svg").read_text()
    y[1210::15] += 40
    y[1300:1310, 0] = np.nan
    spoilt = report("run", write_hdf5("a.h5", x=x, y=y), *LAGS, "--validate", 0.2, "--chunk-size", 70)["validation"]
    assert np.abs(np.subtract(spoilt["free_run_fit"], sound["validation"]["free_run_fit"])).max() < 0.5
    assert min(spoilt["one_step_fit"]) > truth.min() - 1


def test_validation_does_not_flatter_a_model_that_no_longer_holds(calm):
    calm.y[1000:] *= -1
    assert (
        max(report("run", write_hdf5("a.h5", x=calm.x, y=calm.y), "--validate", 1 / 3)["validation"]["free_run_fit"])
        < -50
    )


def test_compare_takes_the_same_options():
    flags = ("--y", "outlet", "--auto", "--validate", 0.3, "--forgetting", "auto", "--methods", "rls,or-rls-auto")
    fits = {
        each["method"]: each["validation"]["free_run_fit"][0] for each in report("compare", HEATER, *flags)["results"]
    }
    assert fits["or-rls-auto"] > 97 > fits["rls"]
    assert "Free run" in orhorls("compare", HEATER, *flags[:2], "--x", "valve", *flags[3:]).out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--validate", 1.5], "below 1"),
        (["--validate", 0.001], "holds out 2"),
        (["--auto", "--skip-rows", 1970], "to choose from"),
        (["--auto", "--load-state", "s.h5"], "only one"),
        (["--export", "m.txt"], ".npz"),
        (["--forgetting", "auto", "--method", "rls"], "or-rls-auto"),
        (["--forgetting", "fast"], "or auto"),
    ],
)
def test_impossible_requests(flags, cause):
    assert cause in refusal("run", HEATER, "--x", "2", "--y", "4", *flags)


def test_a_stream_cannot_be_validated():
    result = spawned("run", "-", "--x", "2", "--y", "4", "--validate", 0.2, input=HEATER.read_text())
    assert result.returncode == 2 and "is a stream" in result.stderr
