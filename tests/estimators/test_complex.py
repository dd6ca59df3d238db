"""Complex data, in Python and in the command."""

import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.signal import lfilter
from support.command import orhorls, read_hdf5, refusal, report, write_hdf5
from support.signals import complex_normal, decibels, from_pairs

from orhorls_cli import Estimator, clean, identify

F = np.array([[1 + 2j, -0.5j, 0.3], [0.2 - 1j, 1.0, -1 + 1j]])
G = np.array([[0.1j, 0.0, 0.2], [0.0, -0.3 + 0.1j, 0.0]])
OFFSET = np.array([5 - 3j, 1j])


def widely_linear(rows=1500, seed=0, spiked=0.0):
    """Return x and y = F x + G conj(x) + OFFSET + noise, with outliers in the share `spiked` of y."""
    random = np.random.default_rng(seed)
    x = complex_normal(random, rows, 3)
    y = x @ F.T + x.conj() @ G.T + OFFSET + 0.05 * complex_normal(random, rows, 2)
    return x, y + 30 * (random.random(y.shape) < spiked) * complex_normal(random, rows, 2)


def learnt(x, y, method="or-rls-auto", **options):
    """Return a new estimator that has learnt these rows."""
    estimator = Estimator(method, **options)
    estimator.update(x, y)
    return estimator


def test_rls_is_complex_least_squares_on_x_and_its_conjugate():
    x, y = widely_linear()
    estimator = learnt(x, y, "rls", intercept=True)
    exact = np.linalg.lstsq(np.column_stack([x, x.conj(), np.ones(len(x))]), y)[0].T
    found = np.column_stack([estimator.system, estimator.conjugate_system, estimator.intercept])
    np.testing.assert_allclose(found, exact, atol=1e-9)
    expected = x @ estimator.system.T + x.conj() @ estimator.conjugate_system.T + estimator.intercept
    np.testing.assert_allclose(estimator.predict(x), expected, atol=1e-9)
    np.testing.assert_allclose(estimator.predict(x[0]), expected[0], atol=1e-9)


def test_every_robust_method_sees_through_spikes(robust_method):
    estimator = learnt(*widely_linear(spiked=0.1), robust_method, intercept=True)
    np.testing.assert_allclose(estimator.system, F, atol=0.01)
    np.testing.assert_allclose(estimator.conjugate_system, G, atol=0.01)


@pytest.mark.parametrize("method", ["rls", "or-ho-rls-fmhsdm", "or-rls-auto"])
def test_single_samples_blocks_saving_and_pickling_change_no_bit(method):
    x, y = widely_linear(700, spiked=0.05)
    y[[50, 600], 0] = complex(1, np.nan)
    x[[70, 620], 1] = np.inf
    options = {"intercept": True, "x_lags": 1, "y_lags": 1}
    whole = Estimator(method, **options)
    expected = whole.update(x, y)
    split = Estimator(method, **options)
    steps = []
    for row in range(len(x)):
        steps.append(split.update(x[row], y[row]))
        if row in (0, 200, 550):
            split.save("state.h5")
            split = pickle.loads(pickle.dumps(Estimator.load("state.h5")))
    np.testing.assert_array_equal([step.prediction for step in steps], expected.prediction)
    np.testing.assert_array_equal([step.outliers for step in steps], expected.outliers)
    for name in ("system", "conjugate_system", "intercept", "std_error", "gain"):
        np.testing.assert_array_equal(getattr(split, name), getattr(whole, name))


def test_the_standard_errors_are_those_of_each_part():
    scores = []
    for seed in range(30):
        x, y = widely_linear(600, seed)
        estimator = learnt(x, y, "rls", intercept=True)
        for error in (estimator.system - F, estimator.conjugate_system - G):
            scores += [error.real / estimator.std_error.real, error.imag / estimator.std_error.imag]
    assert 0.9 < np.std(scores) < 1.1


def test_lags_of_inputs_and_outputs():
    random = np.random.default_rng(0)
    x = complex_normal(random, 3000)
    pole = 0.5 + 0.4j
    y = lfilter([0, 1j, 0.5], [1, -pole], x) + 1e-3 * complex_normal(random, 3000)
    estimator = learnt(x[:, None], y, x_lags=1, y_lags=1, delay=1)
    np.testing.assert_allclose(estimator.system, [[1j, 0.5, pole]], atol=1e-3)
    np.testing.assert_allclose(estimator.gain, [[(1j + 0.5) / (1 - pole)]], atol=1e-3)
    np.testing.assert_allclose(estimator.conjugate_gain, 0, atol=1e-3)
    np.testing.assert_allclose(estimator.poles, [pole, pole.conjugate()], atol=1e-3)
    np.testing.assert_allclose(estimator.predict(x, y)[2:, 0], y[2:], atol=0.01)
    assert estimator.validate(x, y)["free_run_fit"] == [pytest.approx(100, abs=0.2)]
    assert estimator.memory == [None]
    estimator.export("model.json")
    assert json.loads(Path("model.json").read_text())["input_names"] == ["x1_real", "x1_imag"]


@pytest.mark.parametrize("method", ["rls", "or-ho-rls-fmhsdm", "or-rls-auto"])
def test_a_real_input_is_one_column_however_it_is_stored(method):
    random = np.random.default_rng(0)
    z = complex_normal(random, 1500)
    r = random.standard_normal(1500)
    y = (1 + 2j) * z + (3 - 1j) * r + 0.01 * complex_normal(random, 1500)
    np.savez("apart.npz", z=z, r=r, y=y)
    np.savez("together.npz", x=np.column_stack([z, r]), y=y)
    apart = report("run", "apart.npz", "--x", "z,r", "--method", method)
    together = report("run", "together.npz", "--method", method)
    framed = learnt(pd.DataFrame({"z": z, "r": r}), y, method)
    assert framed.layout.n_inputs == 3 and apart["regressors"] == ["z", "r"]
    np.testing.assert_array_equal(from_pairs(apart["system"]), framed.system)
    for summary in (apart, together):
        np.testing.assert_allclose(from_pairs(summary["system"]), [[1 + 2j, 3 - 1j]], atol=0.002)
        assert summary["conjugate_system"][0][1] == [0, 0] and summary["warnings"] == []
        assert np.isfinite(from_pairs(summary["std_error"])).all()


def test_real_outputs_of_complex_inputs_and_the_reverse():
    x, y = widely_linear()
    real_outputs = learnt(x, y.real, intercept=True)
    np.testing.assert_allclose(real_outputs.system, (F + G.conj()) / 2, atol=0.01)
    np.testing.assert_array_equal(real_outputs.conjugate_system, real_outputs.system.conj())
    assert real_outputs.predict(x).dtype == real_outputs.update(x, y.real).prediction.dtype == float
    real_inputs = learnt(x.real, x.real @ F.T)
    np.testing.assert_allclose(real_inputs.system, F, atol=1e-4)
    assert not real_inputs.conjugate_system.any()


def test_the_noise_covariance_is_that_of_the_complex_outputs():
    x, y = widely_linear(spiked=0.05)
    covariance = 0.005 * np.array([[1, 0.3j], [-0.3j, 1]])
    estimator = learnt(x, y, "or-rls-admm", noise_cov=covariance, intercept=True)
    noise = complex_normal(np.random.default_rng(0), 200_000, 2) @ np.linalg.cholesky(covariance / 2).T
    np.testing.assert_allclose(estimator.given_covariance, np.cov(noise.view(float).T), atol=3e-5)
    np.savez("with.npz", x=x, y=y, noise_cov=covariance)
    np.savez("without.npz", x=x, y=y)
    np.save("cov.npy", covariance)
    for arguments in (["with.npz"], ["without.npz", "--noise-cov", "cov.npy"]):
        summary = report("run", *arguments, "--method", "or-rls-admm", "--intercept")
        np.testing.assert_array_equal(from_pairs(summary["system"]), estimator.system)
    assert learnt(x, y[:, 0], "or-rls-admm", noise_cov=0.5).given_covariance.tolist() == [[0.25, 0], [0, 0.25]]


def test_auto_chooses_lags_and_keeps_every_input():
    random = np.random.default_rng(0)
    u = complex_normal(random, 1500)
    v = lfilter([1, 0.5j], [1], u) + 0.01 * complex_normal(random, 1500)
    assert learnt(u[:, None], v, auto=True).parameters["x_lags"] == 1
    np.savez("data.npz", u=u, other=random.standard_normal(1500), v=v)
    chosen = report("run", "data.npz", "--y", "v", "--auto")
    assert sorted(chosen["inputs"]) == ["other", "u"]
    assert report("run", "data.npz", *chosen["chosen_flags"])["system"] == chosen["system"]


def save_matlab_73(path, **arrays):
    """Write complex `arrays` as MATLAB 7.3 does: transposed, in HDF5, with the fields real and imag."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.ascontiguousarray(values.T).view([("real", float), ("imag", float)])
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "data.h5": write_hdf5,
    "data.npz": np.savez,
    "v5.mat": lambda path, **arrays: savemat(path, arrays),
    "v73.mat": save_matlab_73,
}


@pytest.mark.parametrize("path", SAVERS)
def test_the_command_gives_the_bits_of_python_from_any_format(path):
    x, y = widely_linear(spiked=0.05)
    y[700, 0] = -999
    y[800, 1] = complex(np.nan, 1)
    x[900, 0] = complex(1, np.nan)
    SAVERS[path](path, x=x, y=y)
    summary = report("run", path, "--intercept", "--missing", -999, "--out", "out.h5", "--residual", "left.h5")
    y[700, 0] = np.nan
    estimator = Estimator(intercept=True)
    step = estimator.update(x, y)
    for name in ("system", "conjugate_system", "intercept", "std_error", "gain", "conjugate_gain"):
        np.testing.assert_array_equal(from_pairs(summary[name]), getattr(estimator, name))
        np.testing.assert_array_equal(read_hdf5("out.h5", name)[0], getattr(estimator, name))
    prediction, outliers = read_hdf5("out.h5", "prediction", "outliers")
    np.testing.assert_array_equal(prediction, step.prediction)
    np.testing.assert_array_equal(read_hdf5("left.h5", "residual")[0][500:], (y - prediction)[500:])
    assert (summary["missing_inputs"], summary["missing_outputs"], summary["outputs"]) == (1, 2, ["y1", "y2"])
    assert summary["outliers_by_output"] == np.count_nonzero(outliers, axis=0).tolist()
    counted = np.where(np.isfinite(prediction), y, np.nan)
    np.testing.assert_allclose(summary["reduction_db"], decibels(counted, counted - prediction))
    assert summary["prediction_rmse"] == pytest.approx(0.05 * np.sqrt(2), rel=0.05)
    for command in ("clean", "identify"):
        assert "complex" in refusal(command, path)


def test_tables_the_summary_the_plot_and_the_truth():
    x, y = widely_linear()
    write_hdf5("data.h5", x=x, y=y - x.conj() @ G.T, **{"truth/system": F})
    flags = ("--intercept", "--validate", 0.3)
    done = orhorls("run", "data.h5", *flags, "--out", "out.csv", "--plot", "plot.png", "--export", "model.npz")
    assert done.code == 0 and "conj(x3)" in done.out
    assert list(pd.read_csv("out.csv"))[1:4] == ["prediction_y1_real", "prediction_y1_imag", "prediction_y2_real"]
    summary = report("run", "data.h5", *flags)
    error = np.hstack([from_pairs(summary["system"]) - F, from_pairs(summary["conjugate_system"])])
    assert summary["nrmse"] == pytest.approx(np.linalg.norm(error) / np.linalg.norm(F))
    (record,) = report("compare", "data.h5", *flags, "--methods", "or-rls-auto")["results"]
    for name in ("nrmse", "validation", "reduction_db"):
        assert record[name] == summary[name]
    assert len(summary["validation"]["free_run_fit"]) == 2


def test_the_command_resumes_and_refuses_data_of_the_other_kind():
    x, y = widely_linear(spiked=0.05)
    np.savez("all.npz", x=x, y=y)
    np.savez("first.npz", x=x[:700], y=y[:700])
    np.savez("real.npz", x=x.view(float), y=y.view(float))
    report("run", "first.npz", "--intercept", "--save-state", "s.h5")
    resumed = report("run", "all.npz", "--load-state", "s.h5", "--from-row", 700)
    assert resumed["system"] == report("run", "all.npz", "--intercept")["system"]
    assert "complex" in refusal("run", "real.npz", "--load-state", "s.h5")
    report("run", "real.npz", "--save-state", "real.h5")
    assert "complex" in refusal("run", "all.npz", "--load-state", "real.h5")


def test_what_has_no_meaning_is_refused():
    x, y = widely_linear()
    attempts = [
        lambda: learnt(x.real, y.real).update(x, y),
        lambda: learnt(x, y.real).update(x, y),
        lambda: learnt(x, y, "or-ho-rls-gist", prior="nonneg"),
        lambda: clean(x),
        lambda: identify(x, y),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match="complex"):
            attempt()
    with pytest.raises(ValueError, match="shape"):
        learnt(x, y).update(x.view(float)[0], y.view(float)[0])
