"""`warmup=0`: starting from zero, and answering the first row."""

import numpy as np
import pytest
from support.command import SAMPLE, SENSOR_LOG, read_hdf5, refusal, report
from support.measures import nrmse

from orhorls_cli import Estimator
from orhorls_cli.errors import InputError

COLD = {"warmup": 0, "ridge": 0.01}


def test_rls_is_the_textbook_recursion_on_a_delay_line_that_starts_empty():
    random = np.random.default_rng(0)
    x = random.normal(size=80)
    y = random.normal(size=80)
    found = Estimator("rls", x_lags=4, forgetting=0.95, **COLD).update(x[:, None], y[:, None]).prediction

    taps = np.zeros(5)
    system = np.zeros(5)
    covariance = np.eye(5) / 0.01
    for n in range(80):
        taps = np.r_[x[n], taps[:-1]]
        assert found[n, 0] == pytest.approx(system @ taps, abs=1e-9)
        gain = covariance @ taps / (0.95 + taps @ covariance @ taps)
        system = system + gain * (y[n] - system @ taps)
        covariance = (covariance - np.outer(gain, taps @ covariance)) / 0.95


@pytest.mark.parametrize("options", [{}, {"intercept": True, "x_lags": 1}, {"forgetting": 0.995}])
def test_outliers_in_the_first_rows_do_no_lasting_harm(robust_method, small, options):
    small.y[1] += 100.0
    estimator = Estimator(robust_method, noise_cov=small.noise_cov, **COLD, **options)
    step = estimator.update(small.x, small.y)
    assert not step.prediction[0].any() and np.isfinite(step.prediction).all()
    assert nrmse(estimator.system[:, :5], small.system) < 0.02
    assert not estimator.changes


@pytest.mark.parametrize("options", [{"forgetting": "auto"}, {"y_lags": 2}])
def test_a_learnt_memory_and_lagged_outputs_start_cold_too(small, options):
    small.y[1] += 100.0
    estimator = Estimator(noise_cov=small.noise_cov, **COLD, **options)
    assert np.isfinite(estimator.update(small.x, small.y).prediction).all()
    assert nrmse(estimator.system, small.system) < 0.01


def test_chunking_and_resuming_change_no_bit(method, small):
    small.y[20:150, 0] = np.nan  # this output's first fit comes later than the others'
    options = {"noise_cov": small.noise_cov, "x_lags": 1, **COLD}
    expected = Estimator(method, **options).update(small.x, small.y)
    split = Estimator(method, **options)
    predictions = []
    for rows in np.split(np.arange(len(small.x)), [0, 1, 2, 50, 100, 101, 102, 180, 400]):
        predictions.append(split.update(small.x[rows], small.y[rows]).prediction)
        split.save("state.h5")
        split = Estimator.load("state.h5")
    np.testing.assert_array_equal(np.vstack(predictions), expected.prediction)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "rls"}, "--ridge"),
        ({"ridge": "auto"}, "--ridge"),
        ({"method": "rls", "ridge": 1, "warm_stats": "drop"}, "--warm-stats"),
        ({"method": "or-ho-rls-fmhsdm", "ridge": 1}, "--noise-cov"),
        ({"ridge": 1}, "--noise-cov"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        Estimator(warmup=0, **options).update(np.ones((3, 2)), np.ones((3, 1)))


def test_the_commands_take_the_covariance_from_the_file():
    flags = ("--warmup", 0, "--ridge", 0.01)
    assert report("run", SAMPLE, *flags, "--out", "out.h5")["nrmse"] < 0.01
    assert np.isfinite(read_hdf5("out.h5", "prediction")[0]).all()
    assert "--noise-cov" in refusal("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", *flags)

    assert report("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", *flags, "--noise-cov", 0.2)["samples"] == 3000
    assert "positive" in refusal("run", SAMPLE, *flags, "--noise-cov", 0)

    contest = report("compare", "--trials", 1, "--jobs", 1, "--methods", "or-rls-auto,or-ho-rls-gist", *flags)
    assert all(row["nrmse"] < 0.01 for row in contest["results"])
