"""Accuracy against the oracle, with default options, on seeds that nothing was tuned on."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support.measures import coverage, datasets, errors, oracle_error

from orhorls_cli import Estimator
from orhorls_cli.estimators.methods import METHODS

SEEDS = range(2000, 2020)


@pytest.fixture(scope="module")
def dense():
    """The dense-20db data sets, and the error of the oracle on them."""
    data_sets = datasets("dense-20db", SEEDS)
    return data_sets, oracle_error(data_sets)


def test_dense_20db(method, dense):
    ratio = errors(method, dense[0]).mean() / dense[1]
    spec = METHODS[method]
    if spec.robust:
        assert ratio <= (0.85 if spec.autoregressive else {"l1": 1.6, "mcp": 1.25, "mixture": 1.05}[spec.penalty])
    else:
        assert ratio > 200


@pytest.mark.parametrize(
    ("scenario", "overrides", "options", "most"),
    [
        ("dense-10db", {}, {}, 1.05),
        ("dense-20db", {"outlier_prob": 0.4}, {}, 1.1),
        ("dense-20db", {"outlier_var": 0.25}, {}, 1.35),
        ("dense-20db", {"outlier_prob": 0}, {}, 1.03),
        ("sparse", {}, {"prune": True}, 0.45),
    ],
)
def test_auto(scenario, overrides, options, most):
    data_sets = datasets(scenario, SEEDS, **overrides)
    assert errors("or-rls-auto", data_sets, **options).mean() <= most * oracle_error(data_sets)


def test_lagged_inputs_do_not_upset_the_autoregression(dense):
    with_it, without = (errors(method, dense[0][:8], x_lags=2).mean() for method in ("or-rls-auto-ar", "or-rls-auto"))
    assert with_it <= 1.1 * without


def test_intervals_cover_the_truth(auto_method, dense):
    assert 0.93 <= coverage(auto_method, dense[0]) <= 0.97


@pytest.mark.parametrize("method", ["or-rls-cd-mcp", "or-rls-auto", "or-rls-auto-ar"])
def test_intervals_allow_for_inputs_and_noise_that_both_wander(method):
    covered = []
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        x, noise = (lfilter([1], [1, -pole], random.standard_normal((4000, 4)), axis=0) for pole in (0.95, 0.8))
        estimator = Estimator(method, intercept=True)
        estimator.update(x + 10, noise + (random.random(noise.shape) < 0.05) * random.uniform(-500, 500, noise.shape))
        covered.append(np.abs(estimator.system) < 1.96 * estimator.std_error)
    assert 0.85 <= np.mean(covered) <= 0.99  # the textbook formula covers about half


def test_the_l1_prior_identifies_what_the_data_cannot():
    data_sets = datasets("rank-deficient", SEEDS[:10])
    assert np.median(errors("or-ho-rls-gist", data_sets, prior="l1")) < 0.02
    assert np.median(errors("or-ho-rls-gist", data_sets)) > 0.4
