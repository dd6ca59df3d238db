"""`--forgetting auto` reports the present system, with standard errors that cover it."""

import numpy as np
import pytest

from orhorls_cli import Estimator


def learnt(x, y, forgetting="auto"):
    """Return an estimator with an intercept that has learnt the single output `y` (rows,)."""
    estimator = Estimator(intercept=True, forgetting=forgetting)
    estimator.update(x.reshape(len(y), -1), y[:, None])
    return estimator


def bent_trend(seed, rows, bend, slope):
    """The input is the time. The slope is 0.002 before the row `bend`."""
    time = np.arange(float(rows))
    noise = np.random.default_rng(seed).normal(0, 0.1, rows)
    return time, 5 + 0.002 * time + (slope - 0.002) * np.maximum(time - bend, 0) + noise


@pytest.mark.parametrize(
    ("rows", "bend", "slope"), [(6000, 3000, 0.004), (6000, 5000, 0.004), (6000, 3000, -0.002), (40_000, 20_000, 0.004)]
)
def test_the_slope_of_a_trend_is_the_present_one(rows, bend, slope):
    for seed in range(3):
        estimator = learnt(*bent_trend(seed, rows, bend, slope))
        standard_error = estimator.std_error[0, 0]
        assert abs(estimator.system[0, 0] - slope) < 2 * standard_error
        assert standard_error < 0.0006


ROWS = np.arange(6000)
GAINS = {"fixed": np.ones(6000), "small step": 1 + 0.05 * (ROWS > 3000), "slow ramp": 1 + ROWS / 60_000}


def with_gain(seed, gain):
    """Return x and y of a system with two inputs, in which `gain` (rows,) is the first coefficient in each row."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(len(gain), 2))
    return x, gain * x[:, 0] + x[:, 1] + random.normal(0, 0.1, len(gain))


@pytest.mark.parametrize("kind", GAINS)
def test_the_intervals_cover_the_present_gain(kind):
    gain = GAINS[kind]
    estimators = [learnt(*with_gain(seed, gain)) for seed in range(40)]
    covered = [abs(each.system[0, 0] - gain[-1]) < 1.96 * each.std_error[0, 0] for each in estimators]
    assert sum(covered) >= 35


def test_a_fixed_system_keeps_its_standard_errors():
    x, y = with_gain(0, GAINS["fixed"])
    np.testing.assert_allclose(learnt(x, y).std_error, learnt(x, y, forgetting=1.0).std_error, rtol=0.01)


def test_a_trend_resumes_to_the_bit(tmp_path):
    time, y = bent_trend(0, 3000, 1500, 0.004)
    whole = learnt(time, y)
    split = Estimator(intercept=True, forgetting="auto")
    for rows in np.split(np.arange(3000), [500, 501, 1700, 2999]):
        split.update(time[rows, None], y[rows, None])
        split.save(tmp_path / "state.h5")
        split = Estimator.load(tmp_path / "state.h5")
    np.testing.assert_array_equal(split.system, whole.system)
    np.testing.assert_array_equal(split.std_error, whole.std_error)


@pytest.mark.parametrize("method", ["or-rls-auto", "or-rls-cd-l1"])
@pytest.mark.parametrize("forgetting", [0.98, 0.9])
def test_a_fixed_forgetting_factor_gives_the_present_slope_too(method, forgetting):
    time = np.arange(6000.0)[:, None]
    y = 5 + 0.002 * time + 0.002 * np.maximum(time - 3000, 0) + np.random.default_rng(0).normal(0, 0.1, time.shape)
    estimator = Estimator(method, intercept=True, forgetting=forgetting)
    estimator.update(time, y)
    assert abs(estimator.system[0, 0] - 0.004) < 3 * estimator.std_error[0, 0] < 0.007
