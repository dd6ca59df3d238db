"""Logs that idle, step, clip and round, each with its right answer. Shared by the tests and the accuracy benchmark."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from support.generated_logs import WARM_UP, run_quietly
from support.measures import nrmse

from orhorls_cli.estimators.regressors import Layout
from orhorls_cli.experiments.oracle import Oracle

ROWS = 2500


class Case(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    bad: np.ndarray = np.zeros(ROWS, dtype=bool)
    y_lags: int = 0


def _lagging(pole, u):
    return lfilter([1 - pole], [1, -pole], u)


def zero_at_night(random):
    light = np.maximum(0, np.sin(np.arange(ROWS) / 4) - 0.2) * random.uniform(200, 900, ROWS)
    return Case(light, np.where(light > 0, 3 * light + random.normal(0, 15, ROWS), 0))


def few_levels(random):
    x = random.normal(size=ROWS)
    return Case(x, 2 * np.round((7 + 0.7 * x + random.normal(0, 0.2, ROWS)) / 2))


def slow_and_coarse(random):
    u = random.uniform(0, 60, 10).repeat(ROWS // 10)
    return Case(u, np.round(15 + _lagging(0.985, u) + random.normal(0, 0.02, ROWS)), y_lags=1)


def one_step(random):
    u = 30.0 * (np.arange(ROWS) >= 150)
    return Case(u, 5 + _lagging(0.88, u) + random.normal(0, 0.02, ROWS), y_lags=1)


def late_steps(random):
    u = random.uniform(0, 80, 20).repeat(ROWS // 20) * (np.arange(ROWS) >= 800)
    return Case(u, 5 + _lagging(0.94, u) + random.normal(0, 0.03, ROWS), y_lags=1)


def clipped_below(random):
    x = random.uniform(-5, 5, ROWS)
    y = 3 * x + random.normal(0, 0.1, ROWS)
    return Case(x, np.maximum(y, -7), y < -7.3)


def dropping_out(random):
    x, bad = random.uniform(1, 9, ROWS), random.random(ROWS) < 0.38
    return Case(x, np.where(bad, 0, 12 + 3 * x + random.normal(0, 0.4, ROWS)), bad)


def inputs_read_high(random):
    x, bad = random.normal(size=(ROWS, 2)), random.random(ROWS) < 0.12
    y = x @ [1.5, 1] + random.normal(0, 0.1, ROWS)
    x[bad, 0] = random.normal(9, 1, bad.sum())
    return Case(x, y, bad)


CLEAN = [zero_at_night, few_levels, slow_and_coarse, one_step, late_steps]
SPOILT = [clipped_below, dropping_out, inputs_read_high]


def outcome(make, seed, method="or-rls-auto"):
    """The first coefficient over that of least squares on the good rows, and the other things that matter."""
    case = make(np.random.default_rng(seed))
    x, y = case.x.reshape(ROWS, -1), case.y[:, None]
    estimator, outliers, warnings = run_quietly(x, y, method, intercept=True, y_lags=case.y_lags)
    design = Layout(x.shape[1], 1, y_lags=case.y_lags, intercept=True).design(x, y)
    good = ~case.bad & np.isfinite(design).all(axis=1)
    flagged, bad = outliers[WARM_UP:, 0] != 0, case.bad[WARM_UP:]
    return {
        "ratio": estimator.system[0, 0] / np.linalg.lstsq(design[good], case.y[good])[0][0],
        "false": flagged[~bad].mean(),
        "found": flagged[bad].mean() if bad.any() else 1.0,
        "changes": estimator.changes,
        "warnings": warnings,
    }


def passes(result):
    return (
        abs(result["ratio"] - 1) < 0.05 and result["false"] < 0.03 and result["found"] > 0.9 and not result["changes"]
    )


def growing_noise_covered(seed):
    """Whether the 95% interval holds the slope, where the noise is in proportion to a skewed input."""
    first, second, third = np.random.default_rng(seed).standard_normal((3, 3000, 1))
    x = np.exp(2 + first)
    estimator = run_quietly(x, 0.8 * x + 0.08 * x * second + 0.3 * third, intercept=True)[0]
    return abs(estimator.system[0, 0] - 0.8) < 1.96 * estimator.std_error[0, 0]


def spiked_inputs(data, share, seed):
    """The error with that share of the inputs' entries spiked, over an oracle's that skips those rows. And warnings."""
    random = np.random.default_rng([seed, 1])
    hit = random.random(data.x.shape) < share
    estimator, _, warnings = run_quietly(data.x + hit * random.uniform(-20, 20, hit.shape), data.y)
    oracle, kept = Oracle(data.noise_cov, data.x.shape[1], data.starts, 1.0), ~hit.any(axis=1)
    oracle.update(data.x[kept], data.y[kept], data.outliers[kept] == 0)
    return nrmse(estimator.system, data.system) / nrmse(oracle.system, data.system), warnings
