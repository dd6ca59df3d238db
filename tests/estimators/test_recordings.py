"""Real recordings. They are not part of the project: see docs/recordings.md for where they go."""

import numpy as np
import pytest
from support.command import report
from support.generated_logs import run_quietly
from support.glitches import TABLES, clean_then_run, glitch_test, recording
from support.identification import against_hindsight, chosen_free_run
from support.plants import recorded_fit
from support.real_plants import PLANTS, eastman, free_run_test, frozen_flags
from support.recordings import regression
from support.spikes import RECORDINGS, read_all, spike_scores

from orhorls_cli import Estimator, clean
from orhorls_cli.files.source import Selection

pytestmark = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="the real recordings are not beside this checkout")


def run(name, flags):
    """Return the JSON report of `orhorls run` on the recording `name`, with the `flags` given as one string."""
    return report("run", RECORDINGS / name, *flags.split())


@pytest.mark.parametrize(
    ("name", "method", "unspiked", "spiked"),
    [
        ("gt_2011.csv", "or-ho-rls-fmhsdm", 1.35, 1.35),
        ("gt_2011.csv", "or-rls-auto", 1.05, 1.12),
        ("glassfurnace.dat", "or-rls-auto", 1.05, 1.2),
    ],
)
def test_spikes(name, method, unspiked, spiked):
    clean, scores = spike_scores(name, method, range(2000, 2005))
    assert clean <= unspiked and scores.max() <= spiked


def test_air_quality(method):
    summary = run("AirQualityUCI.csv", f"--x 4,7,9,11-15 --y 3,8,10 --intercept --missing -200 --method {method}")
    assert (summary["samples"], summary["missing_inputs"]) == (9357, 366)
    assert summary["outputs"] == ["CO(GT)", "NOx(GT)", "NO2(GT)"] and summary["prediction_rmse_by_output"][0] < 0.8


@pytest.mark.parametrize("method", ["rls", "or-rls-cd-mcp"])
def test_both_matlab_versions_agree(method):
    old, new = (run(name, f"--x in --y xn,yn,zn --method {method}") for name in ("posemat5.mat", "posemat7.mat"))
    assert old["samples"] == new["samples"] == 16_782
    np.testing.assert_allclose(old["system"], new["system"], rtol=1e-12, equal_nan=False)


def test_longley_s_certified_values():
    lines = (RECORDINGS / "Longley.dat").read_text().splitlines()[30:37]
    coefficients, errors = np.array([line.split()[1:] for line in lines], dtype=float).T
    summary = run("Longley.dat", "--x 2-7 --y 1 --method rls --intercept --skip-rows 60")
    np.testing.assert_allclose(summary["intercept"] + summary["system"][0], coefficients, rtol=1e-8)
    np.testing.assert_allclose(summary["intercept_std_error"] + summary["std_error"][0], errors, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "columns", "expected", "errors", "rejected"),
    [
        ("hbk.csv", ("2-4", "5"), [0.0853, 0.041, -0.0537, -0.19], [0.07, 0.03, 0.03, 0.11], range(10)),
        ("starsCYG.csv", ("2", "3"), [2.25, -4.97], [0.7, 3.0], [10, 19, 29, 33]),
    ],
)
def test_outliers_with_leverage_as_lmrob_finds_them(name, columns, expected, errors, rejected):
    estimator, outliers, _ = run_quietly(*read_all(RECORDINGS / name, Selection(*columns))[1:], intercept=True)
    assert (np.abs(np.append(estimator.system, estimator.intercept) - expected) < errors).all()
    assert np.flatnonzero(outliers).tolist() == list(rejected)


@pytest.mark.parametrize("name", PLANTS)
def test_free_run(name):
    plain = free_run_test(name, "rls")
    assert plain > 70 and free_run_test(name) > plain - 3
    assert min(free_run_test(name, seed=seed) for seed in range(7000, 7003)) > plain - 5


def test_a_frozen_model_of_tennessee_eastman():
    x, y = eastman("d00_te")
    assert frozen_flags(x, y).any(axis=1).mean() <= 0.02
    assert frozen_flags(*eastman("d06_te"))[160:].any(axis=1).mean() >= 0.95
    y[300:, 8] += 6 * eastman("d00")[1][:, 8].std()
    assert frozen_flags(x, y)[300:, 8].mean() >= 0.9


def test_the_pump_s_coarse_pressure_is_left_alone():
    summary = run("skab-anomaly-free.csv", "--x Current,Voltage --y Pressure --intercept")
    assert summary["outlier_fraction"] < 0.01 and summary["prediction_rmse"] > 0.1 and not summary["warnings"]


@pytest.mark.parametrize(
    ("name", "least", "most"), [("turbine", 0.88, 0.3), ("air quality", 0.92, 0.15), ("furnace", 0.95, 0.15)]
)
def test_the_glitch_test(name, least, most):
    found, left = glitch_test(recording(name), "spikes", range(7000, 7003))
    assert found >= least and left <= most
    assert glitch_test(recording(name), "bursts", range(7000, 7003))[1] <= 0.45
    assert name == "furnace" or clean_then_run(name, 7000) <= 1.25


@pytest.mark.parametrize("name", TABLES)
def test_an_unspoilt_recording_is_hardly_changed(name):
    assert clean(recording(name)).flagged.mean() <= 0.006


@pytest.mark.parametrize("name", ["turbine", "air quality"])
def test_a_learnt_memory_predicts_as_well_as_the_best_in_hindsight(name):
    assert against_hindsight(name, intercept=True, forgetting="auto") <= 1.03
    assert against_hindsight(name, auto=True) <= 1.03


@pytest.mark.parametrize("name", PLANTS)
def test_auto_in_the_free_run_test(name):
    assert chosen_free_run(name) > free_run_test(name, "rls") - 3


def test_a_nonlinear_plant_does_not_lock_the_lags_out():
    x, y, options = regression("reactor")
    step = Estimator(**options).update(x, y)
    assert (np.sqrt(np.nanmean((step.prediction - y) ** 2, axis=0)) < 0.1 * y.std(axis=0)).all()


@pytest.mark.parametrize(("name", "seed", "least"), [("tanks", 5, 50), ("cstr", 7, 80)])
def test_a_glitch_that_is_left_does_not_make_auto_call_a_plant_static(name, seed, least):
    def learn(u, y):
        estimator = Estimator(auto=True)
        estimator.update(u, y)
        assert estimator.parameters["y_lags"]
        return estimator.state_space()

    assert recorded_fit(name, learn, seed) > least
