"""The simulator's statistics against their definitions, and the oracle against plain least squares."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov
from support import reference
from support.command import SAMPLE, orhorls, read_hdf5, refusal

from orhorls_cli import simulate
from orhorls_cli.experiments.oracle import Oracle


def noise_of(data):
    """Return the Gaussian noise (N, L) in a dataset whose system never changes."""
    return data.y - data.x @ data.system.T - data.outliers


@pytest.mark.parametrize(("scenario", "snr", "rate"), [("dense-20db", 20, 0.2), ("dense-10db", 10, 0.1)])
def test_statistics(scenario, snr, rate):
    data = simulate(scenario, 1, samples=200_000)
    noise = noise_of(data)
    largest = 10 ** (-snr / 10)
    np.testing.assert_allclose(np.cov(data.x.T), np.eye(20), atol=0.015)
    assert np.linalg.norm(data.ar_matrix, 2) == pytest.approx(0.95)
    assert np.linalg.norm(data.noise_cov, 2) == pytest.approx(largest)
    unit = solve_discrete_lyapunov(data.ar_matrix, np.eye(10))
    np.testing.assert_allclose(data.noise_cov, unit * largest / np.linalg.norm(unit, 2), atol=1e-12)
    np.testing.assert_allclose(np.cov(noise.T), data.noise_cov, atol=0.015 * largest)
    np.testing.assert_allclose(reference.least_squares(noise[:-1], noise[1:]), data.ar_matrix, atol=0.015)
    spikes = data.outliers[data.outliers != 0]
    assert len(spikes) / data.outliers.size == pytest.approx(rate, abs=0.002)
    assert spikes.var() == pytest.approx(1e4, rel=0.01) and abs(spikes.mean()) < 1
    assert np.abs(spikes).max() == pytest.approx(173.2, abs=0.1)


def test_the_noise_starts_from_its_stationary_law():
    sets = [simulate("dense-20db", seed, samples=1, n_inputs=1, n_outputs=1) for seed in range(1000)]
    assert np.var([noise_of(data) for data in sets]) == pytest.approx(0.01, rel=0.15)


def test_sparse_changing_and_rank_deficient_systems():
    assert sorted(simulate("sparse").system.ravel()) == [0] * 180 + [1] * 20
    assert np.linalg.matrix_rank(simulate("rank-deficient").x) == 14
    data = simulate("nonstationary", outlier_prob=0, snr_db=300)
    assert data.starts.tolist() == [0, 2500] and not np.allclose(*data.systems)
    np.testing.assert_allclose(data.y[2499:2501], [data.systems[i] @ data.x[2499 + i] for i in (0, 1)], atol=1e-9)


def test_one_seed_gives_one_dataset_in_every_form():
    data = simulate("sparse", 4, samples=3000, change_at=[100, 900])
    flags = ("--scenario", "sparse", "--seed", 4, "--samples", 3000, "--change-at", 900, "--change-at", 100)
    for name, chunk in (("a.h5", 7), ("b.h5", 5000), ("c.csv", 100)):
        assert orhorls("simulate", name, *flags, "--chunk-size", chunk).code == 0
    names = ("x", "y", "noise_cov", "truth/system", "truth/starts", "truth/outliers", "truth/ar_matrix")
    arrays = (data.x, data.y, data.noise_cov, data.systems, data.starts, data.outliers, data.ar_matrix)
    for path in ("a.h5", "b.h5"):
        for stored, expected in zip(read_hdf5(path, *names), arrays, strict=True):
            np.testing.assert_array_equal(stored, expected)
    np.testing.assert_array_equal(np.loadtxt("c.csv", delimiter=",", skiprows=1), np.hstack([data.x, data.y]))
    assert not np.array_equal(simulate("sparse", 5, samples=3000).x, data.x)


def test_the_sample_is_what_its_command_makes():
    np.testing.assert_allclose(*read_hdf5(SAMPLE, "y"), simulate("dense-20db", 1, samples=3000).y, atol=1e-9)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--scenario", "dense20db"], "Did you mean dense-20db"),
        (["--samples", 0], "--samples"),
        (["--outlier-prob", "nan"], "--outlier-prob"),
        (["--ar-norm", 1], "--ar-norm"),
        (["--input-rank", 21], "--input-rank"),
        (["--change-at", 5500], "--change-at"),
        (["--seed", -1], "--seed"),
        (["--n-inputs", 10**9], "--n-inputs"),
    ],
)
def test_bad_settings_are_refused(tmp_path, flags, cause):
    assert cause in refusal("simulate", "out.h5", *flags)
    assert not list(tmp_path.iterdir())


def test_the_oracle_is_generalised_least_squares_on_the_clean_entries_since_the_change():
    data = simulate("dense-20db", 3, samples=300, n_inputs=3, n_outputs=4, change_at=[120])
    rows = []
    targets = []
    for n in range(120, 300):
        clean = data.outliers[n] == 0
        whiten = 0.98 ** ((299 - n) / 2) * np.linalg.inv(np.linalg.cholesky(data.noise_cov[np.ix_(clean, clean)]))
        rows.append(whiten @ np.kron(np.eye(4), data.x[n])[clean])
        targets.append(whiten @ data.y[n, clean])
    oracle = Oracle(data.noise_cov, 3, data.starts, 0.98)
    for part in np.array_split(np.arange(300), 7):
        oracle.update(data.x[part], data.y[part], data.outliers[part] == 0)
    np.testing.assert_allclose(
        oracle.system.ravel(), np.linalg.lstsq(np.vstack(rows), np.hstack(targets))[0], atol=1e-8
    )
