"""The batch fit's arithmetic against plain NumPy forms and known answers."""

import numpy as np
import pytest

from orhorls_cli.estimators.batch.medians import running_median
from orhorls_cli.estimators.batch.profile import fit_profile
from orhorls_cli.estimators.batch.regression import RegressionProblem, biweight, s_steps
from orhorls_cli.kernels.profile import SLOPE


def make_problem(rows, rank):
    random = np.random.default_rng(rank)
    basis = np.linalg.qr(random.normal(size=(rows, rank)))[0]
    targets = random.normal(size=(rows, 2)) + 50 * (random.random((rows, 2)) < 0.1)
    return RegressionProblem(
        basis, targets, random.random((rows, 2)) < 0.9, random.uniform(1, 2, (rows, 2)), np.full(2, 1e-9)
    )


@pytest.mark.parametrize(("rows", "rank"), [(41, 1), (200, 4), (503, 13)])
def test_one_step_is_weighted_least_squares(rows, rank):
    problem = make_problem(rows, rank)
    start = np.zeros((rank, 2))
    residual = problem.residual(start)
    weights = problem.counted * np.maximum(1 - (residual / problem.deviation(residual) / 1.548) ** 2, 0) ** 2
    found, deviation = s_steps(problem, start, 1)
    np.testing.assert_allclose(found, problem.least_squares(weights, residual), atol=0.01)
    np.testing.assert_allclose(deviation, problem.deviation(problem.residual(found)), rtol=1e-12)


def test_equal_and_absent_entries():
    basis = np.full((64, 1), 1 / 8)
    counted = np.array([[True, False]] * 64)
    problem = RegressionProblem(basis, np.full((64, 2), 3.0), counted, np.ones((64, 2)), np.full(2, 1e-9))
    np.testing.assert_allclose(biweight(problem, np.zeros((1, 2))), [[24.0, 0.0]])


def test_the_running_median():
    values = np.random.default_rng(0).integers(0, 6, (200, 3)).astype(float)
    expected = np.median(np.lib.stride_tricks.sliding_window_view(values, 5, axis=0), axis=2)
    np.testing.assert_array_equal(running_median(values)[2:-2], expected)


@pytest.mark.parametrize("rows", [100, 500])
def test_outliers_in_even_noise_are_no_profile(rows):
    random = np.random.default_rng(1)
    shape = (rows, 200)
    residual = random.normal(size=shape) + (random.random(shape) < 0.2) * random.uniform(-99, 99, shape)
    prediction = random.normal(size=shape)
    counted = np.ones(shape, dtype=bool)
    least = np.full(200, 1e-9)
    assert (fit_profile(prediction, residual, counted, least, 1)[SLOPE] > 0).mean() < 0.03
