"""The plain NumPy methods: Algorithm 1 against the compiled one, and the cited baselines against their formulas."""

import shutil

import numpy as np
import pytest
from support.command import report
from support.measures import nrmse

from orhorls_cli import simulate
from orhorls_cli.estimators.plain.warm_start import WarmStart
from orhorls_cli.experiments import protocol
from orhorls_cli.experiments.baselines import BASELINES, algorithm_1
from orhorls_cli.experiments.contenders import find_contender
from orhorls_cli.experiments.scenarios import find_scenario

CITED = [name for name in BASELINES if name != "algorithm-1"]


@pytest.mark.parametrize("name", ["dense-20db", "sparse", "nonstationary", "rank-deficient"])
def test_the_compiled_method_is_algorithm_1_under_the_paper_s_protocol(name):
    changes = [600] if name == "nonstationary" else []
    sizes = {"samples": 750, "n_inputs": 8, "n_outputs": 5, "change_at": changes}
    data = simulate(name, 1, **sizes)
    defaults = protocol.scenario_defaults(find_scenario(name, **sizes), paper=True)
    entries = protocol.make_entries(
        ["algorithm-1", "or-ho-rls-fmhsdm"], {}, defaults, protocol.stored_weights(name, "drop")
    )
    plain, compiled = (entry.contender.estimator(entry.options, data.noise_cov) for entry in entries)
    expected = plain.update(data.x, data.y)
    found = compiled.update(data.x, data.y)

    tolerance = 10 * 1e-6  # the solver's is in deviations of the noise, which are under 0.1 here
    np.testing.assert_allclose(found.prediction, expected.prediction, atol=tolerance)
    np.testing.assert_allclose(found.outliers, expected.outliers, atol=tolerance)
    np.testing.assert_allclose(compiled.system, plain.system, atol=tolerance)


@pytest.mark.parametrize("protocol_flags", [["--lambda", 30], ["--paper", "--scenario", "rank-deficient"]])
def test_a_copy_of_algorithm_1_is_the_same_method(protocol_flags):
    shutil.copy(algorithm_1.__file__, "copy.py")
    flags = ("--samples", 600, "--n-inputs", 3, "--n-outputs", 2, "--trials", 1, "--jobs", 1, *protocol_flags)
    results = report("compare", *flags, "--methods", "algorithm-1,copy.py:Algorithm1")["results"]
    errors = {row["method"]: row["nrmse"] for row in results}
    assert errors["copy.py:Algorithm1"] == errors["algorithm-1"]


@pytest.mark.parametrize("name", CITED)
def test_each_baseline_resists_outliers(name):
    data = simulate("dense-20db", 2, samples=1500, n_inputs=6, n_outputs=2, outlier_prob=0.05)
    estimator = find_contender(name).estimator({}, data.noise_cov)
    estimator.update(data.x, data.y)
    plain = np.linalg.lstsq(data.x, data.y)[0].T
    assert nrmse(estimator.system, data.system) < 0.03 * nrmse(plain, data.system)


def started(name, **settings):
    """Return the named baseline, started with two regressors, a system of 0, unit noise, and P = I."""
    rows = np.ones((1, 2))
    start = WarmStart(np.zeros((1, 2)), np.eye(1), 0.9, rows, np.zeros((1, 1)), np.zeros((1, 1)), np.eye(2))
    return find_contender(name).source.load()(start, **settings)


@pytest.mark.parametrize(
    ("name", "settings", "error", "weight"),
    [
        ("rlm", {"memory": 1.0}, 1.9, 1.0),
        ("rlm", {"memory": 1.0}, -2.2, 1.96 / 2.2),
        ("rlm", {"memory": 1.0}, 2.408, 0.98 / 2.408),
        ("rlm", {"memory": 1.0}, 2.6, 0.0),
        ("rlm-huber", {"memory": 1.0}, 2.5, 1.0),
        ("rlm-huber", {"memory": 1.0}, -2.6, 0.0),
        ("rrls-gain", {}, 0.2, 1.0),
        ("rrls-gain", {}, -5.0, 1 / 15),
        ("rmc", {"width": 2.0}, 2.0, np.exp(-0.5)),
    ],
)
def test_a_row_is_learnt_by_least_squares_with_the_weight_of_the_source(name, settings, error, weight):
    x = np.array([1.0, -2.0])
    method = started(name, **settings)
    method.update(x, np.array([error]))
    information = 0.9 * np.eye(2) + weight * np.outer(x, x)
    np.testing.assert_allclose(method.system[0], np.linalg.solve(information, weight * x * error), atol=1e-12)
    np.testing.assert_allclose(method.covariance[0], np.linalg.inv(information), atol=1e-12)


def test_the_ball_cuts_a_long_step_and_keeps_its_direction():
    method = started("rrls-ball")
    radius = np.sqrt(method.delta[0])
    method.update(np.array([3.0, 4.0]), np.array([1e3]))
    np.testing.assert_allclose(method.system[0], radius * np.array([0.6, 0.8]))


@pytest.mark.parametrize("name", BASELINES)
def test_each_has_a_grid_of_its_own_settings(name):
    contender = find_contender(name)
    assert contender.source.load().grid.keys() <= contender.class_settings().keys()
