"""The outlier step and the warm start, against CVXPY and brute force."""

import numba
import numpy as np
import pytest
from support import reference

from orhorls_cli import Estimator, simulate
from orhorls_cli.compiler.simd import first, splat
from orhorls_cli.kernels.prox import mcp_prox

L1_METHODS = ["or-rls-admm", "or-rls-cd-l1", "or-ho-rls-fmhsdm"]
MCP_METHODS = ["or-rls-mcp", "or-rls-cd-mcp"]


def outlier_steps(method, size, **options):
    """W, 25 residuals, and the outliers that the method finds in each."""
    data = simulate("dense-20db", size, samples=525, n_inputs=2, n_outputs=size, outlier_var=0.3, outlier_prob=0.3)
    estimator = Estimator(method, noise_cov=data.noise_cov, ridge=0, **options)
    estimator.update(data.x[:500], data.y[:500])
    step = estimator.update(data.x[500:], data.y[500:], learn=False)
    assert 0 < np.mean(step.outliers != 0) < 0.9
    return np.linalg.inv(data.noise_cov), data.y[500:] - step.prediction, step.outliers


@pytest.mark.parametrize("size", [1, 3, 10, 13])
@pytest.mark.parametrize("method", L1_METHODS)
def test_l1_solvers_match_cvxpy_at_their_default_tolerance(method, size):
    precision, residuals, outliers = outlier_steps(method, size, threshold=2.0)
    for residual, found in zip(residuals, outliers, strict=True):
        expected = reference.lasso_by_cvxpy(residual, precision, 2.0 * np.sqrt(np.diag(precision)))
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("theta", [0.5, 1.0, 1.5, 3.0, 30.0])
@pytest.mark.parametrize("method", MCP_METHODS)
def test_mcp_solvers_reach_a_stationary_point(method, theta):
    precision, residuals, outliers = outlier_steps(method, 10, threshold=3.0, mcp_theta=theta, tol=1e-9, max_iter=5000)
    scale = np.sqrt(np.diag(precision))
    pull = (residuals - outliers) @ precision / scale
    size = np.abs(outliers) * scale
    slope = np.sign(outliers) * np.maximum(3.0 - size / theta, 0)
    np.testing.assert_allclose(pull[size > 0], slope[size > 0], atol=1e-5)
    assert np.abs(pull[size == 0]).max() <= 3.0 + 1e-5


@pytest.mark.parametrize("method", MCP_METHODS)
def test_mcp_with_a_huge_theta_is_l1(method):
    precision, residuals, outliers = outlier_steps(method, 10, outlier_weight=40.0, mcp_theta=1e12)
    np.testing.assert_allclose(outliers, [reference.lasso(each, precision, 40.0) for each in residuals], atol=1e-5)


def test_the_solvers_are_distinct_algorithms():
    found = [outlier_steps(method, 10, max_iter=1)[2] for method in L1_METHODS]
    assert min(np.abs(found[i] - found[i - 1]).max() for i in range(3)) > 1e-3


def test_mcp_prox_matches_brute_force_where_convex_and_not():
    prox = numba.njit(lambda value, weight, theta, step: first(mcp_prox(splat(value), splat(weight), theta, step)))
    grid = np.linspace(-12, 12, 48_001)
    for theta, step in [(3.0, 1.0), (3.0, 0.1), (1.0, 1.0), (0.5, 1.0), (2.0, 7.0)]:
        for value in np.linspace(-11, 11, 89):
            points = np.append(grid, prox(value, 1.7, theta, step))
            objective = (points - value) ** 2 / 2 + step * reference.mcp(points, 1.7, theta)
            assert objective[-1] <= objective.min() + 1e-12


@pytest.mark.parametrize(("inputs", "outputs", "weight"), [(4, 3, 20.0), (10, 6, 40.0), (3, 1, 5.0)])
def test_the_warm_start_solves_the_joint_l1_problem(inputs, outputs, weight):
    data = simulate("dense-20db", 2, samples=150, n_inputs=inputs, n_outputs=outputs)
    system, outliers = reference.joint_by_cvxpy(data.x, data.y, np.linalg.inv(data.noise_cov), weight)
    estimator = Estimator("or-rls-admm", noise_cov=data.noise_cov, outlier_weight=weight, warmup=150, ridge=0)
    events = []
    estimator.listener = events.append
    estimator.update(data.x, data.y)
    np.testing.assert_allclose(estimator.system, system, atol=1e-6)
    np.testing.assert_allclose(events[0].outliers, outliers, atol=1e-4)
