"""The system updates, step by step against the paper."""

import numpy as np
import pytest
from support import reference
from support.measures import fitted, nrmse

from orhorls_cli import Estimator, simulate

WARMUP = 60
WEIGHT = 25.0
EXACT = {"warmup": WARMUP, "outlier_weight": WEIGHT, "tol": 1e-12, "max_iter": 20_000, "ridge": 0}
PROXES = {
    "none": ({}, lambda system: system),
    "l1": ({"prior_weight": 1e-3}, lambda system: reference.soft(system, 1e-3)),
    "l2": ({"prior_weight": 1e-3}, lambda system: system / (1 + 2e-3)),
    "nonneg": ({}, lambda system: np.maximum(system, 0)),
    "box:-1,0.5": ({}, lambda system: np.clip(system, -1, 0.5)),
    "ball:2": ({}, lambda system: system * min(1, 2 / np.linalg.norm(system))),
}


def assert_follows(estimator, data, expected, tolerance):
    for row, system in zip(range(WARMUP, WARMUP + 120), expected, strict=False):
        estimator.update(data.x[row], data.y[row])
        np.testing.assert_allclose(estimator.system, system, atol=tolerance, err_msg=f"row {row}")


@pytest.mark.parametrize(
    ("method", "prior", "alpha", "forgetting"),
    [("or-ho-rls-fmhsdm", prior, 0.5, 1.0) for prior in PROXES]
    + [("or-ho-rls-admm", "l1", 0.8, 0.97), ("or-ho-rls-admm", "none", 1.0, 0.9)],
)
def test_ho_rls_is_algorithm_1(small, method, prior, alpha, forgetting):
    precision = np.linalg.inv(small.noise_cov)
    options, prox = PROXES[prior]
    system, outliers = reference.joint_by_cvxpy(small.x[:WARMUP], small.y[:WARMUP], precision, WEIGHT)
    x = small.x[WARMUP - 1 :]
    y = small.y[WARMUP - 1 :]
    expected = reference.algorithm_1(
        x,
        y,
        precision,
        system,
        outliers[-1],
        lambda e: reference.lasso(e, precision, WEIGHT),
        prox,
        alpha,
        forgetting,
        0.05,
    )
    options = options | EXACT | {"prior": prior, "alpha": alpha, "forgetting": forgetting, "epsilon": 0.05}
    estimator = Estimator(method, noise_cov=small.noise_cov, precondition=False, warm_stats="drop", **options)
    estimator.update(small.x[:WARMUP], small.y[:WARMUP])
    np.testing.assert_allclose(estimator.system, next(expected), atol=1e-6)
    assert_follows(estimator, small, expected, 1e-5)


@pytest.mark.parametrize("forgetting", [1.0, 0.95])
@pytest.mark.parametrize("method", ["rls", "or-rls-admm", "or-rls-cd-l1"])
def test_rls_is_the_full_weighted_form(small, method, forgetting):
    precision = np.linalg.inv(small.noise_cov)
    x = small.x[:WARMUP]
    options = {"warmup": WARMUP} if method == "rls" else EXACT
    estimator = Estimator(method, noise_cov=small.noise_cov, forgetting=forgetting, **options)
    estimator.update(x, small.y[:WARMUP])
    information = x.T * forgetting ** np.arange(WARMUP)[::-1] @ x
    outlier_step = np.zeros_like if method == "rls" else lambda e: reference.lasso(e, precision, WEIGHT)
    rest = (small.x[WARMUP:], small.y[WARMUP:])
    expected = reference.full_weighted_rls(*rest, precision, estimator.system, information, outlier_step, forgetting)
    assert_follows(estimator, small, expected, 1e-8)


@pytest.mark.parametrize("forgetting", [1.0, 0.99])
def test_rls_is_least_squares_with_its_standard_errors(calm, forgetting):
    estimator = fitted("rls", calm, forgetting=forgetting)
    np.testing.assert_allclose(estimator.system, reference.least_squares(calm.x, calm.y, forgetting), rtol=1e-10)
    assert np.all(np.abs(estimator.system - calm.system) < 4.5 * estimator.std_error)


@pytest.mark.parametrize("literal", [False, True])
def test_theorem_1_converges_once_the_outlier_step_is_off(literal):
    """The outliers then stay in the data, so the error falls as least squares' does: with the root of the length."""
    errors = np.zeros(2)
    for seed in range(5):
        data = simulate("dense-20db", seed, samples=160_000, n_inputs=5, n_outputs=3, outlier_var=4.0)
        estimator = Estimator(
            "or-ho-rls-fmhsdm", noise_cov=data.noise_cov, outliers_until=600, precondition=not literal
        )
        for index, rows in enumerate([slice(10_000), slice(10_000, None)]):
            step = estimator.update(data.x[rows], data.y[rows])
            errors[index] += nrmse(estimator.system, data.system)
        assert not step.outliers.any()
        assert nrmse(estimator.system, reference.least_squares(data.x, data.y)) < 5e-4
    assert errors[1] < 0.4 * errors[0]


def test_theorem_1_finds_the_prior_s_choice_among_least_squares_fits():
    data = simulate("rank-deficient", 3, samples=20_000, outlier_prob=0)
    options = {"prior": "l1", "prior_weight": 0.01, "outliers_until": 500, "precondition": False}
    assert nrmse(fitted("or-ho-rls-admm", data, **options).system, data.system) < 0.01
    assert nrmse(fitted("or-ho-rls-admm", data, **options, alpha=1.0).system, data.system) > 0.02
