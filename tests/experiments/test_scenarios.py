"""Taps, coloured inputs, other impulses and the walk, each against its definition."""

import hashlib
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support.command import orhorls, read_hdf5, refusal, report

from orhorls_cli import simulate
from orhorls_cli.errors import InputError
from orhorls_cli.experiments.scenarios import find_scenario
from orhorls_cli.experiments.simulator import Simulator

RELEASED = {
    "dense-20db": ("70a0ed0a8f9c86db", [-122.73897211906419, -8646.538989634311]),
    "dense-10db": ("0daea80b4f0aab3f", [-122.73897211906419, -3763.4151112813674]),
    "sparse": ("bcc0ed3113d78731", [-122.73897211906419, -8344.179412136982]),
    "nonstationary": ("95a3cb4c977890a6", [-122.73897211906419, -9194.557049776384]),
    "rank-deficient": ("bcc0ed3113d78731", [-155.4446045628253, -8347.739353647656]),
}
"""Each scenario's data as they were released, with seed 3.

A value is a digest of the systems and outliers, and weighted sums of x and y, whose last bits vary with the BLAS.
"""


def noise_of(data):
    """Return what is left of the outputs (N, L) without the system's response and the outliers."""
    systems = data.system if data.system_by_row is None else data.system_by_row
    return data.y - (systems @ data.x[:, :, None])[:, :, 0] - data.outliers


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_scenario_keeps_its_data(name):
    data = simulate(name, 3)
    drawn, sums = RELEASED[name]
    assert hashlib.sha256(data.systems.tobytes() + data.outliers.tobytes()).hexdigest()[:16] == drawn
    weights = np.cos(np.arange(len(data.x)))
    assert [(weights @ data.x).sum(), (weights @ data.y).sum()] == pytest.approx(sums, rel=1e-11)


def test_fir_is_a_delay_line_of_a_coloured_signal_with_gaussian_impulses_in_white_noise():
    data = simulate("fir", 1, samples=100_000)
    assert (data.x.shape[1], data.y.shape[1]) == (32, 1)
    np.testing.assert_array_equal(data.x[1:, 1:], data.x[:-1, :-1])
    np.testing.assert_allclose(np.cov(data.x.T)[0], 0.9 ** np.arange(32), atol=0.04)
    impulses = data.outliers[data.outliers != 0]
    assert len(impulses) == pytest.approx(5000, rel=0.05)
    assert stats.kstest(impulses / 100, "norm").pvalue > 0.01
    noise = noise_of(data)[:, 0]
    assert noise.var() == pytest.approx(0.01, rel=0.02)
    assert abs(np.corrcoef(noise[1:], noise[:-1])[0, 1]) < 0.01


@pytest.mark.parametrize("pole", [0.9, -0.5])
def test_coloured_inputs_are_the_white_ones_filtered_across_blocks(pole):
    white = simulate(samples=4500).x
    coloured = simulate(samples=4500, input_pole=pole).x
    np.testing.assert_allclose(coloured[1:], pole * coloured[:-1] + np.sqrt(1 - pole**2) * white[1:], atol=1e-12)


def test_coloured_inputs_are_stationary_from_the_first_row():
    assert simulate(samples=1, n_inputs=4000, n_outputs=1, input_pole=0.99).x.var() == pytest.approx(1, rel=0.1)
    first_rows = [simulate("fir", seed, samples=1, n_inputs=3).x[0] for seed in range(500)]
    np.testing.assert_allclose(np.cov(np.transpose(first_rows))[2], [0.81, 0.9, 1], atol=0.15)


@pytest.mark.parametrize("alpha", [0.6, 1.0, 1.5, 2.0])
def test_stable_noise_has_its_law_and_only_its_large_values_are_outliers(alpha):
    sizes = {"samples": 50_000, "n_inputs": 2, "n_outputs": 2}
    plain = simulate(outlier_prob=0, **sizes)
    data = simulate(impulses=f"stable:{alpha}", **sizes)
    standard = (data.y - plain.y) / np.sqrt(np.diag(plain.noise_cov))
    for frequency in (0.3, 1.0, 2.0):
        assert np.cos(frequency * standard).mean() == pytest.approx(np.exp(-(frequency**alpha)), abs=0.01)
    assert abs(np.sign(standard).mean()) < 0.01
    np.testing.assert_array_equal(data.outliers != 0, np.abs(standard) > 5)
    clean_noise = noise_of(data)[(data.outliers == 0).all(axis=1)]
    np.testing.assert_allclose(np.cov(clean_noise.T), data.noise_cov, atol=0.04 * data.noise_cov.max())


def test_a_walk_takes_normal_steps_and_starts_afresh_at_a_change():
    data = simulate(samples=5000, n_inputs=3, n_outputs=2, walk=0.01, change_at=[2048, 3000])
    np.testing.assert_array_equal(data.system_by_row[data.starts], data.systems)
    np.testing.assert_array_equal(data.system, data.system_by_row[-1])
    steps = np.delete(np.diff(data.system_by_row, axis=0), [2047, 2999], axis=0)
    assert stats.kstest(steps.ravel() / 0.01, "norm").pvalue > 0.01
    assert np.abs(steps).max() < 0.06


@pytest.mark.parametrize(
    "override", [{"taps": True}, {"input_pole": 0.5}, {"impulses": "gaussian"}, {"walk": 0.01, "n_inputs": 60}]
)
def test_an_ingredient_changes_no_other(override):
    plain = simulate(samples=3000, n_inputs=override.get("n_inputs"))
    changed = simulate(samples=3000, **override)
    np.testing.assert_array_equal(changed.systems, plain.systems)
    np.testing.assert_array_equal(changed.outliers != 0, plain.outliers != 0)
    np.testing.assert_allclose(noise_of(changed), noise_of(plain), atol=1e-10)


def test_the_command_writes_what_python_returns_and_a_longer_dataset_extends_it():
    data = simulate("fir", 2, samples=3000, n_inputs=4, impulses="stable:1.5", walk=0.01)
    flags = ("--scenario", "fir", "--seed", 2, "--n-inputs", 4, "--impulses", "stable:1.5", "--walk", 0.01)
    settings = report("simulate", "data.h5", *flags, "--samples", 4200, "--chunk-size", 700)
    assert (settings["taps"], settings["walk"], settings["outlier_prob"]) == (True, 0.01, None)
    stored = read_hdf5("data.h5", "x", "y", "truth/outliers", "truth/system_by_row")
    for values, expected in zip(stored, (data.x, data.y, data.outliers, data.system_by_row), strict=True):
        np.testing.assert_array_equal(values[:3000], expected)
    assert orhorls("simulate", "data.csv", *flags, "--samples", 3000).code == 0
    np.testing.assert_array_equal(np.loadtxt("data.csv", delimiter=",", skiprows=1), np.hstack([data.x, data.y]))


def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        scenario = find_scenario("fir", samples=samples, impulses="stable:1.5", walk=0.01)
        tracemalloc.start()
        for _ in Simulator(scenario, 0).blocks():
            pass
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    simulate("fir", samples=1)  # This loads SciPy, whose memory must not be counted.
    assert peak(100_000) < 1.1 * peak(10_000)


def test_all_does_not_include_fir():
    sizes = ("--samples", 600, "--n-inputs", 3, "--n-outputs", 1, "--trials", 1, "--jobs", 1)
    results = report("compare", "--scenario", "all", "--methods", "rls", *sizes)["results"]
    assert len(results) == 2 * len(RELEASED)
    assert not any(record["scenario"].startswith("fir") for record in results)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--input-pole", 1], "--input-pole"),
        (["--walk", -0.1], "--walk"),
        (["--walk", "nan"], "--walk"),
        (["--impulses", "cauchy"], "--impulses"),
        (["--impulses", "stable"], "--impulses"),
        (["--impulses", "stable:"], "--impulses"),
        (["--impulses", "stable:2.5"], "--impulses"),
        (["--impulses", "stable:nan"], "--impulses"),
        (["--impulses", "stable:1.5", "--outlier-prob", 0.1], "--outlier-prob"),
        (["--impulses", "stable:1.5", "--outlier-var", 10], "--outlier-var"),
        (["--scenario", "fir", "--input-rank", 3], "--input-rank"),
        (["--scenario", "rank-deficient", "--taps"], "--taps"),
    ],
)
def test_bad_settings_are_refused(tmp_path, flags, cause):
    assert cause in refusal("simulate", "out.h5", *flags)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("override", [{"taps": 32}, {"taps": "no"}, {"impulses": 1.5}, {"walk": "0.1"}])
def test_python_refuses_a_setting_of_the_wrong_type(override):
    with pytest.raises(InputError, match=next(iter(override))):
        simulate(**override)
