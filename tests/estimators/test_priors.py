"""Priors act on the system in the user's units, whatever the preconditioning."""

import cvxpy
import numpy as np
import pytest
from support.measures import fitted, nrmse

from orhorls_cli import Estimator, simulate

HO_METHODS = ["or-ho-rls-admm", "or-ho-rls-gist", "or-ho-rls-fmhsdm"]


@pytest.mark.parametrize("method", HO_METHODS)
@pytest.mark.parametrize("prior", ["l1", "l2", "box:-9,9", "ball:100"])
def test_a_prior_does_not_bias_an_identified_system(method, prior, small):
    plain = nrmse(fitted(method, small).system, small.system)
    assert nrmse(fitted(method, small, prior=prior).system, small.system) < 1.2 * plain


@pytest.mark.parametrize(("prior", "cost"), [("l1", cvxpy.norm1), ("l2", cvxpy.sum_squares)])
def test_the_prior_chooses_in_the_user_s_units(prior, cost):
    data = simulate("rank-deficient", 5, n_inputs=8, n_outputs=2, input_rank=5, sparsity=0.5, snr_db=60)
    units = np.geomspace(0.05, 20, 8)
    x = data.x * units
    choice = cvxpy.Variable((2, 8))
    span = np.linalg.svd(x, full_matrices=False)[2][:5].T
    cvxpy.Problem(cvxpy.Minimize(cost(cvxpy.vec(choice, "C"))), [choice @ span == data.system / units @ span]).solve()
    estimator = Estimator("or-ho-rls-gist", prior=prior)
    estimator.update(x, data.y)
    assert nrmse(estimator.system, choice.value) < 0.01


@pytest.mark.parametrize(
    ("prior", "holds"),
    [
        ("nonneg", lambda system: system.min() == 0),
        ("box:-0.5,1", lambda system: (system.min(), system.max()) == pytest.approx((-0.5, 1))),
        ("ball:2", lambda system: np.linalg.norm(system) == pytest.approx(2)),
    ],
)
def test_constraints_hold_and_leave_the_intercept_free(prior, holds, calm):
    estimator = Estimator("or-ho-rls-admm", prior=prior, intercept=True)
    estimator.update(calm.x * [0.5, 1, 2, 1, 1], calm.y - 50)
    assert holds(estimator.system)
    np.testing.assert_allclose(estimator.intercept, -50, atol=0.5)


def test_a_constraint_that_binds_gives_the_best_fit_within_it(calm):
    best = cvxpy.Variable((3, 5), nonneg=True)
    root = np.linalg.cholesky(np.linalg.inv(calm.noise_cov))
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares((calm.y - calm.x @ best.T) @ root) / 1e6)).solve()
    estimator = fitted("or-ho-rls-admm", calm, prior="nonneg", threshold=1e6)
    np.testing.assert_allclose(estimator.system, best.value, atol=0.01)


@pytest.mark.parametrize("method", HO_METHODS)
def test_collinear_and_badly_scaled_inputs_do_not_slow_ho_rls(method):
    data = simulate("dense-20db", 9)
    mixing = np.linalg.cholesky(0.01 * np.eye(20) + 0.99).T * np.geomspace(1e-3, 1e3, 20)
    estimator = Estimator(method, noise_cov=data.noise_cov)
    estimator.update(data.x @ mixing, data.y)
    assert nrmse(estimator.system @ mixing.T, data.system) < 1.05 * nrmse(fitted(method, data).system, data.system)
