"""The free-run test and the frozen-model test on real recordings. Shared by the tests and the accuracy benchmark."""

import numpy as np
from support.spikes import RECORDINGS, read_all

from orhorls_cli import Estimator
from orhorls_cli.files.source import Selection

EIGHT_LAGS = {"intercept": True, "x_lags": 8, "y_lags": 8}
PLANTS = ("cascaded_tanks.csv", "robot-arm.csv")
_START = 30


def training_and_test(name):
    if name == "robot-arm.csv":
        _, u, y = read_all(RECORDINGS / name, Selection("u", "y"))
        return (u[:700], y[:700]), (u[700:], y[700:])
    return [read_all(RECORDINGS / name, Selection(f"u{part}", f"y{part}"))[1:] for part in ("Est", "Val")]


def with_spikes(y, seed):
    random = np.random.default_rng(seed)
    sizes = random.choice([-1, 1], y.shape) * random.uniform(3, 10, y.shape) * y.std(axis=0)
    return y + (random.random(y.shape) < 0.05) * sizes


def free_run_fit(estimator, u, y):
    """In per cent, of a simulation from the inputs and the first measured outputs."""
    layout, system, intercept, simulated = estimator.layout, estimator.system, estimator.intercept, y.copy()
    start = max(_START, layout.max_lag)
    for n in range(start, len(y)):
        rows = slice(n - layout.max_lag, n + 1)
        regressors = layout.design(u[rows], simulated[rows])[-1, : layout.n_coefficients]
        simulated[n] = np.clip(system @ regressors + intercept, -1e50, 1e50)
    return np.mean(100 * (1 - np.linalg.norm(y - simulated, axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0)))


def free_run_test(name, method="or-rls-auto", seed=None):
    """With a seed, the training outputs are spiked."""
    (u, y), test = training_and_test(name)
    estimator = Estimator(method, **EIGHT_LAGS)
    estimator.update(u, y if seed is None else with_spikes(y, seed))
    return free_run_fit(estimator, *test)


def eastman(name):
    table = np.loadtxt(RECORDINGS / f"tep-{name}.dat")
    table = table.T if name == "d00" else table
    return table[:, 41:], table[:, :22]


def frozen_flags(x, y):
    """Which entries a model of the Tennessee Eastman training file flags, once it is frozen."""
    estimator = Estimator(intercept=True)
    estimator.update(*eastman("d00"))
    return estimator.update(x, y, learn=False).outliers != 0
