"""`orhorls run`: what it prints and writes, and what it refuses."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.command import SAMPLE, SENSOR_LOG, orhorls, read_hdf5, refusal, report, write_hdf5
from support.measures import fitted, nrmse

from orhorls_cli import Estimator, __version__, simulate
from orhorls_cli.estimators.methods import METHODS

LOG = (SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--intercept")


def test_the_command_and_the_api_agree(method):
    summary = report("run", SAMPLE, "--method", method)
    data = simulate("dense-20db", 1, samples=3000)
    np.testing.assert_allclose(summary["system"], fitted(method, data).system, atol=1e-7)
    assert summary["nrmse"] == pytest.approx(nrmse(np.array(summary["system"]), data.system))
    assert (summary["method"], summary["samples"], summary["changes"]) == (method, 3000, [])
    assert summary["seconds_per_sample"] > 0 and summary["warm_start_seconds"] > 0
    assert summary["parameters"]["warmup"] == 500 and summary["intercept"] is None


def test_the_truth_changes_nothing_but_the_scores(method):
    arrays = dict(zip(["x", "y", "noise_cov"], read_hdf5(SAMPLE, "x", "y", "noise_cov"), strict=True))
    bare, full = (report("run", path, "--method", method) for path in (write_hdf5("bare.h5", **arrays), SAMPLE))
    assert bare["system"] == full["system"]
    assert bare["nrmse"] is bare["outlier_recall"] is None


def test_the_summary_names_the_coefficients():
    result = orhorls("run", *LOG)
    assert result.code == 0 and "\x1b" not in result.out + result.err
    for text in ("or-rls-auto", "Flagged", "Time per sample", "Warm start", "steam_temp", "(intercept)", "fuel_flow"):
        assert text in result.out
    summary = report("run", *LOG)
    np.testing.assert_allclose(summary["system"][0], [2.4, -0.08, 0.6, 0], atol=0.02)
    assert summary["outlier_fraction"] == pytest.approx(0.05, abs=0.005)
    assert summary["prediction_rmse_by_output"] == pytest.approx([0.8, 0.1, 0.07], rel=0.1)


def test_pruning_zeroes_exactly_the_absent_coefficients():
    zeros = np.array(report("run", *LOG, "--prune")["system"]) == 0
    assert np.argwhere(zeros).tolist() == [[0, 3], [1, 1], [2, 2]]


def test_lags_get_readable_names():
    summary = report("run", SENSOR_LOG, "--x", "damper", "--y", "pressure", "--delay", 1, "--x-lags", 1, "--y-lags", 1)
    assert summary["regressors"] == ["damper[-1]", "damper[-2]", "pressure[-1]"]


def test_results_in_hdf5_and_csv(method):
    summary = report("run", SAMPLE, "--method", method, "--out", "out.h5", "--chunk-size", 77)
    other = report("run", SAMPLE, "--method", method, "--out", "out.csv")
    assert all(summary[key] == other[key] for key in summary if "seconds" not in key)
    system, prediction, outliers, errors = read_hdf5("out.h5", "system", "prediction", "outliers", "nrmse")
    assert system.tolist() == summary["system"] and errors[-1] == pytest.approx(summary["nrmse"])
    assert np.isnan(prediction[:500]).all() and np.isfinite(prediction[500:]).all()
    assert np.mean(outliers != 0) == summary["outlier_fraction"]
    assert method == "rls" or summary["outlier_recall"] > 0.99
    with h5py.File("out.h5") as file:
        assert (file.attrs["format_version"], file.attrs["program_version"]) == (3, __version__)
        assert json.loads(file.attrs["parameters"]) == summary["parameters"]
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header[:2] == ["row", "prediction_y1"]
    np.testing.assert_array_equal(
        np.array(rows, float), np.column_stack([np.arange(3000), prediction, outliers, errors])
    )


def test_streaming_rows_moves_the_summary_to_standard_error():
    result = orhorls("run", *LOG, "--out", "-", "--json")
    assert result.out.count("\n") == 3001 and json.loads(result.err)["samples"] == 3000


@pytest.mark.parametrize(("name", "mark"), [("p.png", b"\x89PNG"), ("p.svg", b"<?xml"), ("p.PDF", b"%PDF")])
def test_plots(name, mark):
    assert orhorls("run", SAMPLE, "--plot", name).code == 0
    assert Path(name).read_bytes().startswith(mark)


def test_a_file_s_forgetting_and_prior_are_defaults_that_are_announced():
    orhorls("simulate", "a.h5", "--scenario", "nonstationary", "--samples", 900)
    orhorls("simulate", "b.h5", "--scenario", "sparse", "--samples", 900)
    assert "--forgetting 0.97" in orhorls("run", "a.h5").err
    assert report("run", "a.h5", "--forgetting", 1)["parameters"]["forgetting"] == 1
    assert report("run", "b.h5", "--method", "or-ho-rls-gist")["parameters"]["prior"] == "l1"
    assert report("run", "b.h5", "--method", "rls")["parameters"]["prior"] is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--method", "or-ho-rls-fmsdm"], "Did you mean or-ho-rls-fmhsdm?"),
        (["--forgetting", 1.5], "--forgetting must be"),
        (["--forgetting", "nan"], "--forgetting must be"),
        (["--forgetting", "high"], "--forgetting"),
        (["--warmup", 5], "too short"),
        (["--warmup", 10**9], "--warmup must be"),
        (["--x-lags", 10**6], "--x-lags must be"),
        (["--x-lags", 4000], "over the limit"),
        (["--threshold", 3], "or-rls-auto cannot honour --threshold"),
        (["--method", "rls", "--detect-changes"], "cannot honour --detect-changes"),
        (["--method", "or-rls-admm", "--prior", "l1"], "cannot honour --prior"),
        (["--method", "or-rls-admm", "--mcp-theta", 2], "cannot honour --mcp-theta"),
        (["--method", "or-rls-admm", "--threshold", 1, "--lambda", 1], "only one"),
        (["--method", "or-ho-rls-admm", "--alpha", 0.4], "--alpha must be"),
        (["--method", "or-ho-rls-admm", "--prior", "box:2,1"], "LO below HI"),
        (["--method", "or-ho-rls-admm", "--prior-weight", 1], "needs --prior"),
        (["--freeze"], "--load-state"),
        (["--x", "/inputs"], "x (3000, 20)"),
        (["--plot", "p.bmp"], ".png"),
        (["--save-state", "nowhere/state.h5"], "does not exist"),
        (["--colour"], "--colour"),
    ],
)
def test_bad_usage_touches_no_output(flags, cause, tmp_path):
    Path("out.h5").write_text("precious")
    assert cause in refusal("run", SAMPLE, "--out", "out.h5", *flags)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [(np.ones((3, 3)), "not positive definite"), (np.eye(2), "2 x 2"), (np.triu(np.ones((3, 3))), "not symmetric")],
)
def test_a_bad_covariance_is_refused(small, covariance, cause):
    np.savetxt("cov.txt", covariance)
    assert cause in refusal("run", write_hdf5("a.h5", x=small.x, y=small.y), "--noise-cov", "cov.txt")
    with pytest.raises(ValueError, match=cause):
        Estimator(noise_cov=covariance).update(small.x, small.y)


def test_files_that_are_not_data():
    Path("noise.h5").write_bytes(np.random.default_rng(0).bytes(5000))
    assert "absent.h5: no such file" in refusal("run", "absent.h5")
    assert "HDF5" in refusal("run", "noise.h5")
    assert "directory" in refusal("run", ".")


def test_an_input_is_never_replaced():
    shutil.copy(SAMPLE, "data.h5")
    Path("link.h5").symlink_to("data.h5")
    for flag in ("--out", "--save-state"):
        assert "also an input" in refusal("run", "data.h5", flag, "link.h5")
    assert Path("data.h5").read_bytes() == SAMPLE.read_bytes()


def test_a_bad_line_late_in_the_file_leaves_the_old_output(tmp_path):
    Path("data.csv").write_text(
        SENSOR_LOG.read_text() + SENSOR_LOG.read_text().split("\n", 1)[1] * 4 + "t,1,2,3,4,5,6,x\n"
    )
    Path("out.csv").write_text("precious")
    assert "line 15002, column 8" in refusal("run", "data.csv", *LOG[1:], "--out", "out.csv")
    assert Path("out.csv").read_text() == "precious" and len(list(tmp_path.iterdir())) == 2


def test_methods_and_version():
    assert [row["method"] for row in report("methods")["methods"]] == list(METHODS)
    assert all(name in orhorls("methods").out for name in METHODS)
    assert orhorls("--version").out == f"orhorls {__version__}\n"
