"""Numerical faults that users of RLS tools meet. Every method must give the right value."""

import numpy as np
import pytest
from support import reference
from support.command import orhorls, places, refusal, report, write_hdf5
from support.measures import nrmse

from orhorls_cli import Estimator, simulate


def learn(method, x, y, **options):
    """Return a new estimator that has learnt these rows, and the results of that update."""
    estimator = Estimator(method, **options)
    return estimator, estimator.update(x, y)


def assert_predicts(step, expected, tolerance, last=300):
    """Assert that the RMS error of the `last` predictions in `step` is under `tolerance`."""
    assert np.sqrt(np.mean((step.prediction[-last:] - expected[-last:]) ** 2)) < tolerance


@pytest.mark.parametrize("start", [0, 700])
def test_80000_zero_rows_then_signal(method, calm, start):
    x, y = (np.insert(part, start, np.zeros((80_000, part.shape[1])), axis=0) for part in (calm.x, calm.y))
    estimator, step = learn(method, x, y, forgetting=0.99)
    assert np.isfinite(step.prediction[-800:]).all()
    assert nrmse(estimator.system, calm.system) < 0.02


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("columns", "level"), [([1], 0.0), ([1], 3.0), ([0, 1, 2, 3, 4], 0.0), ([0, 1, 2, 3, 4], 1.5)])
def test_inputs_that_stop_varying(method, columns, level, intercept):
    data = simulate("dense-20db", 7, samples=82_000, n_inputs=5, n_outputs=3, outlier_prob=0.1 * (method != "rls"))
    x = data.x.copy()
    x[1000:81_000, columns] = level
    clean = x @ data.system.T
    estimator, step = learn(method, x, data.y + clean - data.x @ data.system.T, forgetting=0.99, intercept=intercept)
    assert np.isfinite(step.prediction[500:]).all()
    assert np.abs(step.prediction - clean)[2000:81_000].max() < 0.3
    assert nrmse(estimator.system, data.system) < 0.025
    assert estimator.changes == []


@pytest.mark.parametrize("until", [600, None])
@pytest.mark.parametrize("kind", ["duplicate", "constant", "zero"])
def test_redundant_columns(method, calm, kind, until):
    x = calm.x.copy()
    x[:until, 3] = {"duplicate": x[:until, 1], "constant": 7.0, "zero": 0.0}[kind]
    clean = x @ calm.system.T + 2.0
    y = calm.y - calm.x @ calm.system.T + clean
    estimator, step = learn(method, x, y, intercept=True)
    assert np.isfinite(step.prediction[500:]).all()
    assert_predicts(step, clean, 0.02)
    if until:
        assert nrmse(estimator.system, calm.system) < 0.01

    order = [3, 0, 4, 2, 1]
    shuffled, other = learn(method, x[:, order], y, intercept=True)
    np.testing.assert_allclose(other.prediction, step.prediction, atol=1e-4)
    np.testing.assert_allclose(shuffled.system, estimator.system[:, order], atol=1e-4)
    summary = report("run", write_hdf5("data.h5", x=x, y=y), "--method", method, "--intercept")
    dependent = ("dependent_inputs", None if kind == "duplicate" else "x4", None)
    assert places(summary) == ([] if until else [dependent])


def test_fewer_rows_than_inputs_is_an_error(method):
    data = simulate("sparse", 1, samples=15, outlier_prob=0)
    assert "15 usable of 15, for 20 regressors" in refusal(
        "run", write_hdf5("a.h5", x=data.x, y=data.y), "--method", method
    )


@pytest.mark.parametrize("method", ["or-ho-rls-admm", "or-ho-rls-gist", "or-ho-rls-fmhsdm"])
def test_a_prior_makes_fewer_rows_than_inputs_solvable(method):
    data = simulate("sparse", 1, samples=30, n_inputs=40, n_outputs=2, outlier_prob=0, snr_db=100)
    summary = report("run", write_hdf5("a.h5", x=data.x, y=data.y), "--method", method, "--prior", "l1")
    np.testing.assert_allclose(summary["system"], data.system, atol=1e-3)


@pytest.mark.parametrize("forgetting", [1.0, 0.98])
@pytest.mark.parametrize("whole", [False, True])
def test_no_noise_at_all(method, small, whole, forgetting):
    x, system = (np.round(4 * part) if whole else part for part in (small.x, small.system))
    system = system * [[1], [1], [0]]  # and an output that is always 0
    spikes = small.outliers * (method != "rls")
    estimator, step = learn(method, x, x @ system.T + spikes, forgetting=forgetting)
    np.testing.assert_allclose(estimator.system, system, atol=1e-8)
    np.testing.assert_array_equal(step.outliers[500:] != 0, spikes[500:] != 0)
    assert estimator.changes == []


def test_int16_near_full_scale_matches_float64(method, small):
    x, y = (np.round(part * 32767 / np.abs(part).max()).astype(np.int16) for part in (small.x, small.y))
    x[5, 0] = y[700, 0] = -32768
    narrow = report("run", write_hdf5("a.h5", x=x, y=y), "--method", method)
    assert narrow["system"] == learn(method, x.astype(float), y.astype(float))[0].system.tolist()
    assert narrow["system"] == learn(method, x, y)[0].system.tolist()


def test_huge_offsets_and_very_different_units(method, calm):
    units = np.array([1e-9, 1.0, 1e9, 1.0, 1e-3])
    offsets = np.array([0.0, 1.7e9, 0.0, -1e6, 300.0])
    expected = learn(method, calm.x, calm.y, intercept=True)[0].system
    estimator, _ = learn(method, calm.x * units + offsets, calm.y + [1e9, 0, -5], intercept=True)
    np.testing.assert_allclose(estimator.system * units, expected, atol=1e-5)


def test_a_large_offset_without_an_intercept(method, calm):
    x = calm.x + 1e5
    clean = x @ calm.system.T
    assert_predicts(learn(method, x, calm.y - calm.x @ calm.system.T + clean)[1], clean, 0.02)


@pytest.mark.parametrize("options", [{}, {"y_lags": 1, "intercept": True}])
@pytest.mark.parametrize("row", [100, 900])
@pytest.mark.parametrize("size", [1e300, -1.7e308])
def test_one_enormous_outlier_harms_nothing(robust_method, small, size, row, options):
    ordinary = small.y.copy()
    enormous = small.y.copy()
    ordinary[row, 1] = np.sign(size) * 150
    enormous[row, 1] = size
    estimator, step = learn(robust_method, small.x, enormous, **options)
    np.testing.assert_allclose(
        estimator.system, learn(robust_method, small.x, ordinary, **options)[0].system, atol=1e-3
    )
    assert np.isfinite(step.prediction[500:]).all() and np.isfinite(estimator.std_error).all()
    assert row < 500 or step.outliers[row, 1] == pytest.approx(size)


@pytest.mark.parametrize("rows", [[100], [900], list(range(20, 1500, 50))])
@pytest.mark.parametrize("size", [9999.0, 1e12, 1e100])
def test_rare_glitches_in_an_input_are_survived(robust_method, small, size, rows):
    small.x[rows, 2] = size
    estimator, _ = learn(robust_method, small.x, small.y)
    assert nrmse(estimator.system, small.system) < 0.01


def test_rare_large_inputs_that_are_real_are_learnt_from(robust_method, calm):
    x = calm.x.copy()
    x[:, 2] = 1e-3 * x[:, 2] + 50 * (np.arange(1500) % 100 == 30)
    estimator, _ = learn(robust_method, x, calm.y + (x - calm.x) @ calm.system.T)
    assert nrmse(estimator.system, calm.system) < 0.01


@pytest.mark.parametrize(("row", "size"), [(100, 1e200), (900, 1e200), (900, 1e308), (1499, 1e200)])
def test_divergence_is_an_error_that_names_the_row(method, calm, row, size, tmp_path):
    calm.x[row, 0] = size
    result = orhorls("run", write_hdf5("a.h5", x=calm.x, y=calm.y), "--method", method, "--out", "out.h5", "--json")
    assert (result.code, result.out) == (1, "")
    assert f"diverged at row {row} " in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_a_long_run_with_forgetting_does_not_drift():
    data = simulate("dense-20db", 3, samples=400_000, n_inputs=6, n_outputs=1, outlier_prob=0)
    expected = reference.least_squares(data.x[-2000:], data.y[-2000:], 0.95)
    np.testing.assert_allclose(learn("rls", data.x, data.y, forgetting=0.95)[0].system, expected, atol=1e-10)
