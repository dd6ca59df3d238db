"""Logs that idle, step, clip, round and drop out: the answer is right, or a warning says why it may not be."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support import ordinary
from support.command import codes, places, report, write_hdf5
from support.generated_logs import judge, make_log, run_quietly
from support.measures import datasets

from orhorls_cli import Estimator

SEEDS = range(7000, 7003)


@pytest.mark.parametrize("make", ordinary.CLEAN + ordinary.SPOILT)
def test_the_default_is_as_right_as_least_squares_on_the_good_rows(make):
    for seed in SEEDS:
        result = ordinary.outcome(make, seed)
        assert ordinary.passes(result), result


@pytest.mark.parametrize("make", ordinary.CLEAN)
def test_the_paper_s_method_is_right_or_warns(make):
    result = ordinary.outcome(make, SEEDS[0], "or-ho-rls-fmhsdm")
    assert abs(result["ratio"] - 1) < 0.05 or result["warnings"]


def test_a_slice_of_the_generated_logs():
    verdicts = [judge(log) for log in map(make_log, range(20_000, 20_040)) if len(log.y) <= 3000]
    assert len(verdicts) > 25
    assert sum(bool(errors) and not warnings for errors, warnings in verdicts) <= 2
    assert sum(bool(errors) for errors, _ in verdicts) <= 4


def test_intervals_hold_where_the_noise_grows_with_the_signal():
    assert sum(map(ordinary.growing_noise_covered, range(7000, 7020))) >= 17


@pytest.mark.parametrize(("share", "most"), [(0.01, 2), (0.05, 3)])
def test_spikes_in_the_inputs(share, most):
    ratio, warnings = ordinary.spiked_inputs(*datasets("dense-20db", [7000]), share, 7000)
    assert ratio < most or (share == 0.05 and "glitched_inputs" in codes(warnings))


@pytest.mark.parametrize("rows", [80, 2000])
def test_a_third_of_the_rows_bad_on_one_side_and_with_leverage(robust_method, rows):
    random = np.random.default_rng(1)
    x = random.normal(size=(rows, 3))
    y = x @ [[1.0], [-2.0], [0.5]] + random.normal(0, 0.1, (rows, 1))
    bad = np.arange(rows) % 3 == 1
    y[bad] += random.uniform(5, 15, (bad.sum(), 1))
    x[bad & (np.arange(rows) < 60)] *= 4
    estimator, outliers, warnings = run_quietly(x, y, robust_method, intercept=True)
    if estimator.spec.penalty == "l1":  # which is convex, so that leverage bends it
        assert np.abs(estimator.system - [1, -2, 0.5]).max() < 0.06 or "misfit" in codes(warnings)
    else:
        np.testing.assert_allclose(estimator.system, [[1, -2, 0.5]], atol=0.06)
        assert (outliers[np.abs(y - x @ [[1.0], [-2.0], [0.5]]) > 2] != 0).all()


def test_spikes_in_lagged_outputs_from_the_first_row_on():
    random = np.random.default_rng(2)
    u = random.normal(size=(1500, 1))
    y = lfilter([1], [1, -1.6, 0.9], u + random.normal(0, 0.02, u.shape), axis=0)
    hit = (random.random(y.shape) < 0.05) | (np.arange(1500) == 1)[:, None]
    estimator, outliers, warnings = run_quietly(u, y + hit * random.uniform(10, 40, y.shape), y_lags=2)
    np.testing.assert_allclose(estimator.system, [[1, 1.6, -0.9]], atol=0.005)
    assert np.mean((outliers != 0) == hit) > 0.995 and not warnings and not estimator.changes


@pytest.mark.parametrize("make", [ordinary.late_steps, ordinary.zero_at_night, ordinary.dropping_out])
def test_splitting_and_resuming_change_no_bit(make):
    case = make(np.random.default_rng(0))
    x = case.x[:, None]
    y = case.y[:, None]
    options = {"intercept": True, "y_lags": case.y_lags}
    whole = Estimator(**options)
    split = Estimator(**options)
    parts = []
    expected = whole.update(x, y)
    for rows in np.split(np.arange(len(x)), [3, 499, 501, 803, 811, 830, 905, 1400]):
        parts.append(split.update(x[rows], y[rows]).prediction)
        split.save("state.h5")
        split = Estimator.load("state.h5")
    np.testing.assert_array_equal(np.vstack(parts), expected.prediction)
    np.testing.assert_array_equal(split.std_error, whole.std_error)


def _two_ways_of_running(random, x, noise):
    return x, np.where(random.random(x.shape) < 0.35, -1, 2) * x + noise, []


def _runaway(random, x, noise):
    return x, lfilter([1], [1, -1.004], x + noise, axis=0), ["--y-lags", 1]


def _clipped(random, x, noise):
    return np.exp(x), np.minimum(20 + np.exp(x) + noise, 21.5), []


def _idle_input_with_spikes(random, x, noise):
    spikes = (random.random(x.shape) < 0.01) * random.uniform(50, 100, x.shape)
    return np.hstack([x, 0.01 * random.normal(size=x.shape) + spikes]), x + noise, []


def _drift(random, x, noise):
    return x, x * np.linspace(1, 1.4, len(x))[:, None] ** 8 / 20 + noise, ["--method", "or-rls-cd-mcp"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (_two_ways_of_running, ("two_fits", "y")),
        (_runaway, ("unstable_model", None)),
        (_clipped, ("stuck_output", "y")),
        (_idle_input_with_spikes, ("glitched_inputs", "x2")),
        (_drift, ("misfit", "y")),
    ],
)
def test_a_doubtful_result_gets_a_warning_with_its_cause_once(make, cause):
    random = np.random.default_rng(3)
    x, y, flags = make(random, random.normal(size=(1500, 1)), random.normal(0, 0.05, (1500, 1)))
    found = places(report("run", write_hdf5("data.h5", x=x, y=y), "--intercept", *flags))
    assert [each[:2] for each in found].count(cause) == 1, found


def test_a_direction_that_no_learnt_row_moves_in_gets_no_wild_coefficients():
    random = np.random.default_rng(1)
    x = 3.0 * (np.arange(1500) >= 200)[:, None]
    y = 40 + 2 * x + np.roll(x, 1) + random.normal(0, 0.05, x.shape)
    y[200] = np.nan  # the one row that tells the input from its lag
    estimator, _, warnings = run_quietly(x, y, intercept=True, x_lags=1)
    assert estimator.gain[0, 0] == pytest.approx(3, abs=0.01) and np.abs(estimator.system).max() < 4
    assert warnings[0].code == "dependent_inputs" and "x1, x1[-1]" in warnings[0].message


def test_a_first_step_of_an_input_that_has_only_glitched_is_no_change_of_system():
    random = np.random.default_rng(2)
    x = 1.0 * (np.arange(1000) >= 600)[:, None]
    y = 5 + 2 * x + random.normal(0, 0.02, x.shape)
    x += (random.random(x.shape) < 0.04) * random.choice([-1, 1], x.shape) * random.uniform(2, 10, x.shape)
    estimator, _, warnings = run_quietly(x, y, intercept=True)
    assert estimator.system[0, 0] == pytest.approx(2, abs=0.01) and not estimator.changes
    assert codes(warnings) == ["good_readings_flagged"] and warnings[0].row == 600
    assert "--warmup 700" in warnings[0].message
    _, outliers, warnings = run_quietly(x, y, intercept=True, warmup=700)
    assert (outliers[600:700] != 0).mean() < 0.1 and not warnings


def test_a_limit_is_named_only_where_it_moves_the_fit():
    random = np.random.default_rng(3)
    x = 1.0 * (np.arange(2000) // 50 % 2)[:, None]
    y = 5 + 2 * x + random.normal(0, 0.01 + 0.1 * x)
    (warning,) = run_quietly(x, np.minimum(y, 7.0), intercept=True)[2]
    assert warning.code == "stuck_output" and "--missing 7" in warning.message
    assert not run_quietly(x, np.minimum(y, 7.2), intercept=True)[2]


@pytest.mark.parametrize("seed", [430, 890], ids=["dropouts are no second fit", "a last burst is no growth of noise"])
def test_faults_that_were_all_flagged_get_no_warning(seed):
    assert judge(make_log(seed)) == ([], [])
