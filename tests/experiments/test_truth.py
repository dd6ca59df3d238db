"""The NRMSE and the oracle, where the truth is a random walk or an impulse response."""

import numpy as np
import pytest
import scipy.io
from support.command import read_hdf5, refusal, report, write_hdf5

from orhorls_cli import Estimator, simulate
from orhorls_cli.experiments.walk_oracle import WalkOracle

WALK = ("--samples", 2500, "--n-inputs", 3, "--n-outputs", 2, "--walk", 0.002)
METHOD = ("--method", "or-rls-auto", "--forgetting", 0.97)


def relative_error(estimate, true):
    return np.linalg.norm(np.subtract(estimate, true)) / np.linalg.norm(true)


def ranking(*flags):
    """Run `compare` with these flags, and return its records by method."""
    return {record["method"]: record for record in report("compare", *flags)["results"]}


def test_under_a_walk_each_row_is_scored_against_its_own_system():
    report("simulate", "data.h5", *WALK)
    x, y, true = read_hdf5("data.h5", "x", "y", "truth/system_by_row")
    summary = report("run", "data.h5", *METHOD, "--out", "out.h5", "--chunk-size", 333)
    (curve,) = read_hdf5("out.h5", "nrmse")
    estimator = Estimator("or-rls-auto", forgetting=0.97)
    for start, stop in ((0, 700), (700, 2049), (2049, 2500)):
        estimator.update(x[start:stop], y[start:stop])
        assert curve[stop - 1] == pytest.approx(relative_error(estimator.system, true[stop - 1]))
    assert summary["nrmse"] == pytest.approx(curve[-1])

    part = report("run", "data.h5", *METHOD, "--skip-rows", 600, "--y", "y:2")
    assert part["nrmse"] == pytest.approx(relative_error(part["system"], true[-1, 1:]))


def test_a_resumed_run_of_a_walk_is_scored_against_the_right_rows():
    report("simulate", "head.h5", *WALK[2:], "--samples", 1000)
    report("simulate", "data.h5", *WALK)
    report("run", "head.h5", *METHOD, "--save-state", "state.h5")
    report("run", "data.h5", "--load-state", "state.h5", "--from-row", 1000, "--out", "rest.h5")
    report("run", "data.h5", *METHOD, "--out", "whole.h5")
    np.testing.assert_allclose(read_hdf5("rest.h5", "nrmse")[0], read_hdf5("whole.h5", "nrmse")[0][1000:])


def test_an_oracle_that_is_too_large_costs_the_methods_nothing():
    sizes = ("--samples", 600, "--n-inputs", 40, "--n-outputs", 20, "--trials", 1, "--jobs", 1)
    records = ranking(*sizes, "--walk", 0.001, "--methods", "rls")
    assert records["rls"]["nrmse"] is not None
    assert records.get("oracle", {}).get("nrmse") is None


def test_a_walk_is_no_change_and_its_file_ranks_as_its_trial_does():
    report("simulate", "data.h5", *WALK)
    flags = ("--methods", "or-rls-auto", "--forgetting", 0.97)
    on_file = ranking("data.h5", *flags)
    in_trial = ranking(*WALK, *flags, "--trials", 1, "--jobs", 1)
    for name in ("or-rls-auto", "oracle"):
        assert on_file[name]["nrmse"] == pytest.approx(in_trial[name]["nrmse"])
        assert (in_trial[name]["recovery_samples"], in_trial[name]["unrecovered"]) == (None, 0)
    assert in_trial["oracle"]["nrmse"] < 0.03


def test_the_oracle_of_a_walk_is_the_kalman_filter_of_the_clean_entries_since_the_change():
    data = simulate("dense-20db", 3, samples=300, n_inputs=3, n_outputs=4, change_at=[120], walk=0.02)
    mean = np.zeros(12)
    covariance = np.eye(12)
    for n in range(120, 300):
        clean = data.outliers[n] == 0
        design = np.kron(np.eye(4), data.x[n])[clean]
        covariance += 0.02**2 * np.eye(12)
        innovation_cov = design @ covariance @ design.T + data.noise_cov[np.ix_(clean, clean)]
        gain = covariance @ design.T @ np.linalg.inv(innovation_cov)
        mean += gain @ (data.y[n, clean] - design @ mean)
        covariance -= gain @ design @ covariance
    oracle = WalkOracle(data.noise_cov, 3, data.starts, 0.02)
    for part in np.array_split(np.arange(300), 7):
        oracle.update(data.x[part], data.y[part], data.outliers[part] == 0)
    np.testing.assert_allclose(oracle.system.ravel(), mean, atol=1e-8)


@pytest.mark.parametrize("scenario", ["fir", "rank-deficient"])
def test_the_oracle_of_a_walk_survives_noiseless_data(scenario):
    data = simulate(scenario, samples=600, snr_db=300, walk=1e-12)
    oracle = WalkOracle(data.noise_cov, data.x.shape[1], data.starts, 1e-12)
    oracle.update(data.x, data.y, data.outliers == 0)
    np.testing.assert_allclose(data.x @ oracle.system.T, data.y - data.outliers, atol=1e-5)


def filtered(response, n_inputs=1):
    """Return white inputs, and their noisy outputs through the impulse `response` (L, inputs x lags)."""
    random = np.random.default_rng(0)
    x = random.standard_normal((1500, n_inputs))
    y = 0.01 * random.standard_normal((1500, len(response)))
    for lag, matrix in enumerate(np.split(response, response.shape[1] // n_inputs, axis=1)):
        y = y + np.vstack([np.zeros((lag, n_inputs)), x[: 1500 - lag]]) @ matrix.T
    return x, y


@pytest.mark.parametrize(("delay", "lags"), [(0, 4), (0, 0), (0, 2), (0, 7), (1, 2), (2, 5), (6, 1)])
def test_an_impulse_response_is_scored_over_every_lag_of_the_model_or_the_truth(delay, lags):
    response = np.random.default_rng(1).standard_normal((3, 10))
    x, y = filtered(response, n_inputs=2)
    write_hdf5("data.h5", x=x, y=y, **{"truth/system": response})
    flags = ("--method", "rls", "--x-lags", lags, "--delay", delay, "--intercept")
    summary = report("run", "data.h5", *flags, "--out", "out.h5")
    estimate = np.zeros((3, 20))
    estimate[:, 2 * delay : 2 * (delay + lags + 1)] = summary["system"]
    expected = relative_error(estimate, np.pad(response, ((0, 0), (0, 10))))
    assert summary["nrmse"] == pytest.approx(expected)
    assert read_hdf5("out.h5", "nrmse")[0][-1] == pytest.approx(expected)
    assert (expected < 0.01) == (delay == 0 and lags >= 4)


@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1), (1, 1, 4)])
def test_one_impulse_response_may_lie_either_way(shape):
    response = np.array([[1.0, -2.0, 0.5, 0.1]])
    x, y = filtered(response)
    np.savez("data.npz", x=x[:, 0], y=y[:, 0], **{"truth/system": response.reshape(shape)})
    scipy.io.savemat("data.mat", {"x": x, "y": y, "truth": {"system": response.reshape(shape)}})
    for name in ("data.npz", "data.mat"):
        assert report("run", name, "--method", "rls", "--x-lags", 3)["nrmse"] < 0.001


def test_a_complex_impulse_response():
    random = np.random.default_rng(0)
    x = random.standard_normal(1500) + 1j * random.standard_normal(1500)
    response = np.array([1 + 2j, -0.5j, 0.3])
    y = np.convolve(x, response)[:1500] + 0.01 * random.standard_normal(1500)
    write_hdf5("data.h5", x=x, y=y, **{"truth/system": response})
    assert report("run", "data.h5", "--method", "rls", "--x-lags", 2)["nrmse"] < 0.001
    short = report("run", "data.h5", "--method", "rls", "--x-lags", 1)
    assert short["nrmse"] == pytest.approx(0.3 / np.linalg.norm(response), rel=0.02)


def test_the_signal_of_a_delay_line_with_lags_ranks_as_the_delay_line_does():
    report("simulate", "data.h5", "--scenario", "fir", "--n-inputs", 6, "--samples", 5000)
    whole = ranking("data.h5", "--methods", "or-rls-auto")
    signal = ranking("data.h5", "--methods", "or-rls-auto", "--x", "x:1", "--x-lags", 5)
    short = ranking("data.h5", "--methods", "or-rls-auto", "--x", "x:1", "--x-lags", 2)
    for name in ("or-rls-auto", "oracle"):
        assert signal[name]["nrmse"] == pytest.approx(whole[name]["nrmse"], rel=0.1)
    assert short["oracle"]["nrmse"] == signal["oracle"]["nrmse"]
    assert short["or-rls-auto"]["oracle_ratio"] > 20


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        ({"truth/system": np.ones((2, 5))}, "truth/system"),
        ({"truth/system": np.ones((6, 2))}, "truth/system"),
        ({"truth/system": np.ones((2, 2, 4))}, "truth/starts"),
        ({"truth/system": np.ones((2, 2)), "truth/system_by_row": np.ones((1499, 2, 2))}, "truth/system_by_row"),
        ({"truth/system_by_row": np.ones((1500, 2, 2))}, "truth/system"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused(truth, cause):
    x, y = filtered(np.ones((2, 2)), n_inputs=2)
    write_hdf5("data.h5", x=x, y=y, **truth)
    assert cause in refusal("run", "data.h5")
