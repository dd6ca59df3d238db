"""Compiled kernels against their plain NumPy forms, at sizes that fill their vectors and sizes that do not."""

import copy
import time

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

from orhorls_cli import Estimator, simulate
from orhorls_cli.arrays import padded
from orhorls_cli.compiler import jit
from orhorls_cli.compiler.packing import address_type
from orhorls_cli.estimators import compiling
from orhorls_cli.estimators.methods import METHODS
from orhorls_cli.kernels.updates.kalman import NoiseFilter, score


@pytest.mark.parametrize("forgetting", [1.0, 0.98])
@pytest.mark.parametrize(("inputs", "outputs"), [(1, 2), (3, 5), (4, 4), (5, 2), (9, 13), (18, 3)])
def test_separate_rls_is_least_squares_on_each_output_s_own_rows(inputs, outputs, forgetting):
    random = np.random.default_rng(inputs)
    x = random.normal(size=(400, inputs)) @ random.normal(size=(inputs, inputs)) * np.logspace(-4, 4, inputs)
    x[300] *= 1e4
    y = np.where(random.random((400, outputs)) < 0.3, np.nan, random.normal(size=(400, outputs)))
    estimator = Estimator("rls", forgetting=forgetting, warmup=100)
    estimator.update(x, y)
    for found, column in zip(estimator.system, y.T, strict=True):
        seen = np.isfinite(column)
        scale = np.abs(x).mean(axis=0)
        root = forgetting ** (np.arange(seen.sum())[::-1] / 2)
        expected = np.linalg.lstsq(x[seen] / scale * root[:, None], column[seen] * root)[0]
        np.testing.assert_allclose(found * scale, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("level", [1e-4, 1.0, 1e8])
@pytest.mark.parametrize("size", [1, 2, 5, 12, 17])
def test_the_noise_filter_is_kalman_s(size, level):
    random = np.random.default_rng(size)
    keep = 0.99
    transition, root = random.normal(size=(2, size, size))
    transition = 0.9 * transition / np.linalg.norm(transition, 2)
    drive = level * (root @ root.T / size + np.eye(size))
    residuals = level**0.5 * random.normal(size=(60, size))
    weights = random.choice([0, 1e-9, 0.3, 1, 1], (60, size))
    mean = np.zeros(size)
    covariance = drive
    carry = np.zeros((size, size))
    moments = np.zeros((3, size, size))
    noise = NoiseFilter(transition, drive, mean, covariance, carry, moments)
    found = np.hstack([score(noise, padded(residuals[at]), padded(weights[at]), keep) for at in np.s_[:20, 20:]])
    for n, (residual, weight) in enumerate(zip(residuals, weights, strict=True)):
        trust = np.outer(weight, weight) ** 0.5
        precision = trust * np.linalg.inv(trust * covariance + np.diag(1 - weight))
        pull = precision @ (residual - mean)
        np.testing.assert_allclose(
            found[:, n, :size] * level**0.5, np.array([pull, carry @ pull]) * level**0.5, atol=1e-9
        )
        moments = keep * moments + [precision, carry @ precision, carry @ precision @ carry.T]
        mean = transition @ (mean + covariance @ pull)
        carry = precision @ covariance @ transition.T
        covariance = transition @ (covariance - covariance @ precision @ covariance) @ transition.T + drive
    np.testing.assert_allclose(noise.moments * level, moments * level, atol=1e-8)


@pytest.mark.parametrize("method", ["or-rls-cd-l1", "or-rls-auto"])
def test_a_row_s_surprise_does_not_depend_on_the_scratch_space_of_the_row_before(calm, method):
    x = calm.x[:702].copy()
    y = calm.y[:702].copy()
    x[700] *= 30
    y[700] = x[700] @ calm.system.T
    y[701] += 50
    whole = Estimator(method, detect_changes=True)
    whole.update(x[:701], y[:701])
    resumed = copy.deepcopy(whole)
    surprises = []
    for estimator in (whole, resumed):
        estimator.update(x[701], y[701])
        surprises.append(estimator.tracker.model.detector.review_cusum.tolist())
    assert surprises[0] == surprises[1] and max(surprises[0]) > 0


def test_the_second_process_compiles_the_screener_that_the_first_asks_for(method, small):
    estimator = Estimator(method)
    estimator.update(small.x, small.y)
    assert address_type(compiling.sample_screener(METHODS[method])) == address_type(estimator.tracker.model.screener)


@pytest.mark.parametrize("interpreter", ["/bin/false", "/absent/python"])
def test_a_second_process_that_fails_costs_nothing(monkeypatch, interpreter):
    data = simulate(samples=600, n_inputs=2, n_outputs=2)
    expected = Estimator().update(data.x, data.y).prediction
    monkeypatch.setattr(jit, "is_cached", lambda *_: False)
    monkeypatch.setattr(jit, "_entries", {})
    monkeypatch.setattr("sys.executable", interpreter)
    with compiling.parallel_compilation(["or-rls-auto"]):
        np.testing.assert_array_equal(Estimator().update(data.x, data.y).prediction, expected)


def test_the_warm_start_s_time_leaves_out_compiling(monkeypatch):
    now = [0.0]
    seconds = []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr("numba.core.event.timer", lambda: now[0])
    with jit.stopwatch(seconds.append):
        now[0] += 1
        with global_compiler_lock:
            now[0] += 10
    assert seconds == [1.0]
