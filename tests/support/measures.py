"""Accuracy on simulated data. Shared by the tests and the accuracy benchmark."""

import numpy as np

from orhorls_cli import Estimator, simulate
from orhorls_cli.experiments.oracle import Oracle


def nrmse(system, truth):
    """Columns beyond the truth's are lags, whose true coefficients are 0."""
    truth = np.pad(truth, ((0, 0), (0, system.shape[1] - truth.shape[1])))
    return np.linalg.norm(system - truth) / np.linalg.norm(truth)


def fitted(method, data, **options):
    """The paper's methods are given the noise covariance, and the auto methods are not."""
    estimator = Estimator(method, noise_cov=None if "auto" in method else data.noise_cov, **options)
    estimator.update(data.x, data.y)
    return estimator


def datasets(scenario, seeds, **overrides):
    return [simulate(scenario, seed, **overrides) for seed in seeds]


def errors(method, data_sets, **options):
    return np.array([nrmse(fitted(method, data, **options).system, data.system) for data in data_sets])


def oracle_error(data_sets):
    total = 0.0
    for data in data_sets:
        oracle = Oracle(data.noise_cov, data.x.shape[1], data.starts, 1.0)
        oracle.update(data.x, data.y, data.outliers == 0)
        total += nrmse(oracle.system, data.system)
    return total / len(data_sets)


def coverage(method, data_sets):
    """The share of true coefficients inside their 95% intervals."""
    pairs = [(fitted(method, data), data) for data in data_sets]
    return np.mean([np.abs(each.system - data.system) < 1.96 * each.std_error for each, data in pairs])


def error_after_change(method, data, rows, **options):
    """The NRMSE `rows` samples after the last change, and the changes that were reported by the end."""
    estimator, split = Estimator(method, **options), data.starts[-1] + rows
    estimator.update(data.x[:split], data.y[:split])
    error = nrmse(estimator.system, data.system)
    estimator.update(data.x[split:], data.y[split:])
    return error, estimator.changes
