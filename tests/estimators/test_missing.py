"""Gaps, in the warm-up and after it."""

from pathlib import Path

import numpy as np
import pytest
from support import reference
from support.command import csv_text, read_hdf5, refusal, report, write_hdf5
from support.measures import fitted, nrmse

from orhorls_cli import Estimator


def punch(data, share=0.15):
    """Make gaps, in place, in this `share` of the outputs and in 1% of the inputs, and return `data`."""
    random = np.random.default_rng(0)
    data.y[random.random(data.y.shape) < share] = np.nan
    data.x[random.random(data.x.shape) < 0.01] = np.nan
    return data


@pytest.mark.parametrize("forgetting", [1.0, 0.99])
def test_rls_is_least_squares_on_what_is_there(calm, forgetting):
    data = punch(calm)
    expected = reference.least_squares(data.x, data.y, forgetting)
    np.testing.assert_allclose(fitted("rls", data, forgetting=forgetting).system, expected, atol=1e-9)


def test_a_missing_output_leaves_the_others_in_use(method, calm):
    calm.y[np.arange(1500), np.arange(1500) % 3] = np.nan  # no row is whole
    estimator = Estimator(method)
    step = estimator.update(calm.x, calm.y)
    assert nrmse(estimator.system, calm.system) < 1.5 * nrmse(reference.least_squares(calm.x, calm.y), calm.system)
    assert np.isfinite(step.prediction[500:]).all()
    assert not step.outliers[np.isnan(calm.y)].any()


def test_a_missing_input_skips_the_update(method, small):
    estimator = fitted(method, small)
    before = estimator.system
    step = estimator.update([1, np.inf, 0, 0, 0], [50, 50, 50])
    assert np.isnan(step.prediction).all() and not step.outliers.any()
    np.testing.assert_array_equal(estimator.system, before)


@pytest.mark.parametrize("gap", [slice(0, 700), slice(0, 495), slice(100, 1000)])
@pytest.mark.parametrize("where", ["one output", "every output", "one input"])
def test_a_long_gap(method, calm, gap, where):
    part, columns = {"one output": (calm.y, 1), "every output": (calm.y, ...), "one input": (calm.x, 2)}[where]
    part[gap, columns] = np.nan
    estimator = Estimator(method, intercept=True)
    estimator.update(calm.x, calm.y + 20)
    assert nrmse(estimator.system, calm.system) < 0.01
    np.testing.assert_allclose(estimator.intercept, 20, atol=0.05)


def test_gaps_with_lags(method, calm):
    estimator = Estimator(method, x_lags=1, y_lags=1)
    data = punch(calm, 0.05)
    predicted = np.isfinite(estimator.update(data.x, data.y).prediction).all(axis=1)
    whole = np.isfinite(data.x).all(axis=1)
    assert predicted[500:].sum() > 0.95 * (whole[500:] & whole[499:-1]).sum()
    np.testing.assert_allclose(estimator.system[:, :5], data.system, atol=0.02)


def test_every_spelling_of_a_gap_is_counted_and_rows_stay_aligned(method, small):
    data = punch(small)
    results = []
    for spelling, flags in (
        ("", []),
        ("NaN", []),
        ("-inf", []),
        ("-200.0", ["--missing", -200]),
        ("ERR", ["--missing", "err"]),
    ):
        Path("data.csv").write_text(csv_text(data.x, data.y).replace("nan", spelling))
        summary = report("run", "data.csv", "--method", method, "--out", "out.h5", *flags)
        results.append(summary["system"])
    assert all(system == results[0] for system in results)
    lacking = np.isnan(data.x).any(axis=1)
    assert (summary["missing_inputs"], summary["missing_outputs"]) == (lacking.sum(), np.isnan(data.y).sum())
    (prediction,) = read_hdf5("out.h5", "prediction")
    np.testing.assert_array_equal(np.isnan(prediction).any(axis=1), lacking | (np.arange(1500) < 500))


def test_an_output_with_no_values_is_named(method, small):
    small.y[:, 1] = np.nan
    assert "too few values of y2" in refusal("run", write_hdf5("a.h5", x=small.x, y=small.y), "--method", method)


def test_nothing_but_gaps_is_an_error(method, small):
    assert "0 usable" in refusal("run", write_hdf5("a.h5", x=small.x * np.nan, y=small.y), "--method", method)
