"""The ridge: the user's is the textbook's, and the automatic one tames narrow-band inputs."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support import narrow_band
from support.narrow_band import framed_signal, scores, with_impulses
from support.spikes import RECORDINGS

from orhorls_cli import Estimator
from orhorls_cli.errors import InputError
from orhorls_cli.estimators.methods import METHODS

needs_recordings = pytest.mark.skipif(not (RECORDINGS / "signals").is_dir(), reason="the recordings are absent")


def ridge_regression(x, y, penalties, forgetting=1.0):
    """(outputs, regressors). The penalties are as old as a row from before the first."""
    weights = forgetting ** np.arange(len(x))[::-1]
    information = (x.T * weights) @ x + forgetting ** len(x) * np.diag(penalties)
    return np.linalg.solve(information, (x.T * weights) @ y).T


@pytest.mark.parametrize("forgetting", [1.0, 0.98])
@pytest.mark.parametrize("warmup", [0, 3, 40, 500])
def test_a_given_ridge_is_the_textbook_s_and_spares_the_intercept(warmup, forgetting):
    random = np.random.default_rng(0)
    x = random.normal(size=(90, 6)) * [1, 10, 0.1, 1, 1, 0.01] + 2
    y = x @ random.normal(size=(6, 2)) + 50 + 0.1 * random.normal(size=(90, 2))
    estimator = Estimator("rls", ridge=0.7, warmup=warmup, intercept=True, forgetting=forgetting)
    estimator.update(x, y)
    expected = ridge_regression(np.c_[x, np.ones(90)], y, [0.7] * 6 + [0.0], forgetting)
    np.testing.assert_allclose(np.c_[estimator.system, estimator.intercept], expected, atol=1e-7)


@pytest.mark.parametrize("warmup", [0, 20])
def test_on_complex_data_it_weighs_the_complex_coefficients(warmup):
    random = np.random.default_rng(0)
    x = random.normal(size=(40, 3)) + 1j * random.normal(size=(40, 3))
    y = random.normal(size=(40, 1)) + 1j * random.normal(size=(40, 1))
    estimator = Estimator("rls", ridge=5.0, warmup=warmup)
    estimator.update(x, y)
    both = np.c_[x, x.conj()]
    expected = np.linalg.solve(both.conj().T @ both + 5.0 * np.eye(6), both.conj().T @ y).T
    np.testing.assert_allclose(np.c_[estimator.system, estimator.conjugate_system], expected, atol=1e-8)


def test_every_method_honours_a_given_ridge(method):
    random = np.random.default_rng(0)
    x = random.normal(size=(1500, 3)) * [1, 1, 1e-3]
    y = x @ [[1.0], [-1.0], [5.0]] + 0.02 * random.uniform(-1, 1, (1500, 1))
    believing = {"threshold": 4.0} if METHODS[method].solver else {}
    estimator = Estimator(method, ridge=0.003, **believing)
    estimator.update(x, y)
    expected = ridge_regression(x, y, [0.003] * 3)
    assert expected[0, 2] < 2.5
    np.testing.assert_allclose(estimator.system, expected, rtol=0.1)


@pytest.mark.parametrize(
    ("method", "options", "ridge"),
    [
        ("or-rls-auto", {}, "auto"),
        ("or-ho-rls-fmhsdm", {"prior": "none"}, "auto"),
        ("rls", {}, 0),
        ("or-ho-rls-fmhsdm", {"precondition": False}, 0),
        ("or-ho-rls-gist", {"prior": "l1"}, 0),
        ("or-ho-rls-gist", {"prior": "l1", "ridge": 2}, 2),
    ],
)
def test_the_default(method, options, ridge):
    assert Estimator(method, **options).parameters["ridge"] == ridge


@pytest.mark.parametrize("ridge", [-1, np.inf, np.nan, "big"])
def test_a_bad_ridge_is_refused(ridge):
    with pytest.raises(InputError, match="--ridge"):
        Estimator(ridge=ridge)


@pytest.mark.parametrize("forgetting", [1.0, 0.995])
def test_narrow_band_inputs_give_no_wild_prediction(robust_method, forgetting):
    x, y = framed_signal(1)
    spoilt = with_impulses(y, 1)
    step = Estimator(robust_method, x_lags=11, forgetting=forgetting).update(x, spoilt)
    reduction, peak = scores(y, step.prediction)
    assert reduction > 27 and peak < 1.5

    unregularised = Estimator(robust_method, x_lags=11, forgetting=forgetting, ridge=0).update(x, spoilt)
    assert scores(y, unregularised.prediction)[1] > 2


@pytest.mark.parametrize("forgetting", [1.0, 0.999])
def test_a_signal_may_begin_after_a_warm_up_of_faint_noise(each_kind, forgetting):
    x, y = framed_signal(1)
    y += 0.005 * np.roll(x, 2) ** 3  # distortion, which the first rows' exact fit would amplify
    random = np.random.default_rng(0)
    x[:1300] = 1e-3 * random.normal(size=(1300, 1))
    y[:1300] = 0.02 * random.normal(size=(1300, 1))
    step = Estimator(each_kind, x_lags=11, forgetting=forgetting).update(x, y)
    assert scores(y, step.prediction)[0] > 25


def test_a_learnt_memory_follows_a_drift_with_no_wild_prediction():
    x, y = framed_signal(1)
    y *= 1 + np.arange(len(y))[:, None] / 3000
    estimator = Estimator(x_lags=11, forgetting="auto")
    reduction, peak = scores(y, estimator.update(x, y).prediction)
    assert estimator.memory[0] < 500 and reduction > 27 and peak < 1.5


def test_the_automatic_ridge_does_not_depend_on_units(method):
    x, y = framed_signal(2, frames=2)
    x = np.c_[x, np.random.default_rng(0).normal(size=len(x))]
    options = {"x_lags": 11, "ridge": "auto", "intercept": True}
    plain = Estimator(method, **options).update(x, y)
    scaled = Estimator(method, **options).update(x * [1e6, 1e-5], y * 1e-3)
    np.testing.assert_allclose(scaled.prediction * 1e3, plain.prediction, atol=1e-4)


def test_a_ridge_is_saved_and_renewed_with_no_bit_changed(method):
    x, y = framed_signal(3, frames=3)
    y = with_impulses(y, 3)
    options = {"x_lags": 11, "ridge": "auto", "forgetting": 0.997, "detect_changes": method != "rls"}
    expected = Estimator(method, **options).update(x, y)
    split = Estimator(method, **options)
    predictions = []
    for rows in np.split(np.arange(len(x)), [300, 501, 693, 694, 1003, 1040, 2500]):
        predictions.append(split.update(x[rows], y[rows]).prediction)
        split.save("state.h5")
        split = Estimator.load("state.h5")
    np.testing.assert_array_equal(np.vstack(predictions), expected.prediction)


def test_a_quiet_input_keeps_its_coefficients_though_the_ridge_lasts(each_kind):
    x, y = framed_signal(4, frames=2)
    estimator = Estimator(each_kind, x_lags=11, forgetting=0.99)
    estimator.update(x, y)
    noise = 0.02 * np.random.default_rng(0).normal(size=(3000, 1))
    estimator.update(np.zeros((3000, 1)), noise)
    assert narrow_band.decibels(y[100:900], (y - estimator.predict(x))[100:900]) > 20


def test_strong_signal_in_a_weak_direction_is_not_shrunk(each_kind):
    """The output is the small difference of two inputs that move together."""
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 1)) + 1e-4 * random.normal(size=(2000, 2))
    y = x @ [[1e4], [-1e4]] + 0.05 * random.normal(size=(2000, 1))
    estimator = Estimator(each_kind)
    estimator.update(x, y)
    np.testing.assert_allclose(estimator.system, [[1e4, -1e4]], rtol=0.005)


def test_an_overshoot_that_one_step_shows_is_kept():
    step = (np.arange(1000)[:, None] >= 200) * 1.0
    y = lfilter([3.0, -2.0], [1.0], step, axis=0) + 0.02 * np.random.default_rng(0).normal(size=step.shape)
    estimator = Estimator(x_lags=3, intercept=True)
    estimator.update(step, y)
    np.testing.assert_allclose(estimator.system, [[3.0, -2.0, 0.0, 0.0]], atol=0.15)


def test_intervals_hold_where_the_ridge_decides_the_estimate():
    held = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        x = framed_signal(seed, frames=1)[0]
        system = random.normal(size=12)
        y = lfilter(system, [1.0], x, axis=0) + 0.05 * random.normal(size=x.shape)
        estimator = Estimator(x_lags=11)
        estimator.update(x, y)
        held.append(np.abs(estimator.system - system) < 1.96 * estimator.std_error)
    assert np.mean(held) > 0.85


def test_a_ridge_does_not_hide_that_two_inputs_are_the_same(each_kind):
    x, y = framed_signal(5, frames=1)
    estimator = Estimator(each_kind, x_lags=11)
    estimator.update(np.c_[x, 2 * x], y)
    assert np.isnan(estimator.std_error).all()


@pytest.mark.parametrize("method", ["or-rls-cd-l1", "or-rls-cd-mcp", "or-ho-rls-gist"])
def test_a_residual_is_judged_against_the_uncertainty_of_its_prediction(method):
    """Far from the rows that were learnt, the error of the estimate is many times the noise."""
    random = np.random.default_rng(0)
    x = random.normal(size=(700, 4))
    x[500:] *= 300
    y = x @ np.ones((4, 1)) + 0.1 * random.normal(size=(700, 1))
    flagged = {}
    for ridge in ("auto", 0):
        estimator = Estimator(method, ridge=ridge, threshold=4.0)
        estimator.update(x[:500], y[:500])
        flagged[ridge] = np.mean(estimator.update(x[500:], y[500:], learn=False).outliers != 0)
    assert flagged["auto"] < 0.02 and flagged[0] > 0.5


@needs_recordings
@pytest.mark.parametrize("method", ["or-rls-auto", "or-ho-rls-fmhsdm"])
@pytest.mark.parametrize(("name", "least"), list(zip(narrow_band.RADIO, (24.5, 28.5, 37.0), strict=True)))
def test_radio_recordings(name, least, method):
    x, y, lags = narrow_band.radio(name)
    reduction, peak = scores(y, Estimator(method, x_lags=lags).update(x, y).prediction)
    assert reduction > least and peak < 3


@needs_recordings
@pytest.mark.parametrize(("seed", "detect_changes", "least"), [(0, False, 25.0), (1, True, 28.5), (2, True, 28.5)])
def test_an_impulse_on_a_peak_of_the_warm_up(seed, detect_changes, least):
    """With seed 0 the robust fit rejects it, and the l1 fit must not take it back. Otherwise only a review can tell."""
    x, y, lags = narrow_band.radio("amplifier, polynomial")
    step = Estimator("or-ho-rls-fmhsdm", x_lags=lags, detect_changes=detect_changes).update(x, with_impulses(y, seed))
    assert scores(y, step.prediction)[0] > least


@needs_recordings
def test_refits_of_a_long_window_do_not_take_distortion_for_huge_coefficients():
    x, y, lags = narrow_band.radio("amplifier")
    reduction, peak = scores(y[5500:], Estimator(x_lags=lags).update(x[5500:], y[5500:]).prediction)
    assert reduction > 24.5 and peak < 3


@needs_recordings
def test_relearning_one_output_of_ho_rls_leaves_the_other_alone():
    x, y, lags = narrow_band.radio("amplifier")
    estimator = Estimator("or-ho-rls-gist", x_lags=lags, intercept=True, detect_changes=True)
    assert scores(y, estimator.update(x, with_impulses(y, 1)).prediction)[0] > 24.5


@needs_recordings
def test_a_plant_under_a_controller_stays_stable_with_many_lags():
    table = np.loadtxt(RECORDINGS / "plants/cd_arm.csv", delimiter=",", skiprows=1)[:1400]
    estimator = Estimator(intercept=True, x_lags=8, y_lags=8)
    estimator.update(table[:, :2], table[:, 2:])
    assert estimator.stable


@needs_recordings
def test_lagged_outputs_still_get_enough_of_a_ridge():
    x, y, lags = narrow_band.radio("amplifier")
    reduction, peak = scores(y, Estimator("or-ho-rls-fmhsdm", x_lags=lags, y_lags=2).update(x, y).prediction)
    assert reduction > 24.5 and peak < 3


@needs_recordings
def test_speech():
    assert narrow_band.speech_misalignment("laptop", 0, "or-rls-auto") < -6
