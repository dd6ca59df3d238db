"""Saving and loading: a split run is the unsplit run."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.command import SAMPLE, SENSOR_LOG, csv_text, orhorls, read_hdf5, refusal, report, write_hdf5

from orhorls_cli import Estimator, simulate


def eventful():
    """Gaps, an input that wakes at row 300, a change at 700, and a sensor that sticks from 1000 to 1300."""
    data = simulate("dense-20db", 3, samples=1500, n_inputs=4, n_outputs=3, change_at=[700], outlier_prob=0.1)
    data.y[:300] -= data.x[:300, 3:] * data.systems[0][:, 3]
    data.x[:300, 3] = 0.0
    data.y[1000:1300, 1] = 0.5
    data.y[450::37, 0] = np.nan
    data.x[50::211, 1] = np.nan
    return data


@pytest.mark.parametrize("lags", [{}, {"x_lags": 1, "y_lags": 1, "intercept": True}])
@pytest.mark.parametrize(
    "method", ["rls", "or-rls-admm", "or-ho-rls-gist", "or-ho-rls-fmhsdm", "or-rls-auto", "or-rls-auto-ar"]
)
def test_a_split_at_any_stage_changes_no_bit(method, lags):
    data = eventful()
    options = {"warmup": 200, "forgetting": 0.998, "detect_changes": method != "rls", **lags}
    whole = Estimator(method, **options)
    split = Estimator(method, **options)
    expected = whole.update(data.x, data.y)
    steps = []
    cuts = [0, 1, 3, 120, 199, 200, 201, 301, 350, 400, 451, 705, 720, 799, 801, 1020, 1101, 1290, 1330]
    for x, y in zip(np.split(data.x, cuts), np.split(data.y, cuts), strict=True):
        steps.append(split.update(x, y))
        split.save("state.h5")
        split = Estimator.load("state.h5")
    np.testing.assert_array_equal(np.vstack([step.prediction for step in steps]), expected.prediction)
    np.testing.assert_array_equal(np.vstack([step.outliers for step in steps]), expected.outliers)
    np.testing.assert_array_equal(split.system, whole.system)
    np.testing.assert_array_equal(split.std_error, whole.std_error)
    assert split.changes == whole.changes and len(whole.changes) == (method != "rls")


def test_a_long_log_relearns_its_noise_less_often_with_the_same_result_however_it_is_split(monkeypatch):
    data = simulate("dense-20db", 3, samples=150_000, n_inputs=3, n_outputs=2)
    whole, split, eager = (Estimator("or-rls-auto-ar") for _ in range(3))
    whole.update(data.x, data.y)
    for x, y in zip(np.split(data.x, 30), np.split(data.y, 30), strict=True):
        split.update(x, y)
        split.save("state.h5")
        split = Estimator.load("state.h5")
    np.testing.assert_array_equal(split.system, whole.system)
    monkeypatch.setattr("orhorls_cli.estimators.stream.autoregression._NOISE_REFIT_GROWTH", 1.0001)
    eager.update(data.x, data.y)
    assert 0 < np.abs((whole.system - eager.system) / eager.std_error).max() < 0.01


def test_single_samples_give_the_bits_of_a_block_through_every_event(method):
    data = eventful()
    options = {"warmup": 200, "detect_changes": method != "rls"}
    whole = Estimator(method, **options)
    single = Estimator(method, **options)
    expected = whole.update(data.x, data.y)
    steps = list(map(single.update, data.x, data.y))
    np.testing.assert_array_equal([step.prediction for step in steps], expected.prediction)
    np.testing.assert_array_equal([step.outliers for step in steps], expected.outliers)
    np.testing.assert_array_equal(list(map(single.predict, data.x[:60])), whole.predict(data.x[:60]))
    np.testing.assert_allclose(whole.predict(data.x), data.x @ whole.system.T, atol=1e-10)


@pytest.mark.parametrize("cut", [2, 300, 740])
@pytest.mark.parametrize("method", ["rls", "or-rls-cd-mcp", "or-ho-rls-fmhsdm", "or-rls-auto-ar"])
def test_the_command_continues_from_its_state(method, cut):
    data = eventful()
    for name, rows in (("all", slice(None)), ("first", slice(cut)), ("rest", slice(cut, None))):
        Path(f"{name}.csv").write_text(csv_text(data.x[rows], data.y[rows]))
    whole = report("run", "all.csv", "--method", method, "--out", "all.h5")
    report("run", "first.csv", "--method", method, "--save-state", "s.h5")
    skipped = report("run", "all.csv", "--load-state", "s.h5", "--from-row", cut)
    rest = report("run", "rest.csv", "--load-state", "s.h5", "--save-state", "s.h5", "--out", "rest.h5")
    assert rest["system"] == skipped["system"] == whole["system"] == Estimator.load("s.h5").system.tolist()
    assert (rest["samples"], rest["changes"]) == (1500 - cut, whole["changes"])
    for part, everything in zip(*(read_hdf5(n, "prediction", "outliers") for n in ("rest.h5", "all.h5")), strict=True):
        np.testing.assert_array_equal(part, everything[cut:])


def test_freeze_applies_the_saved_model(method):
    saved = report("run", SAMPLE, "--method", method, "--save-state", "s.h5")
    frozen = report("run", SAMPLE, "--load-state", "s.h5", "--freeze", "--out", "out.h5")
    assert frozen["system"] == saved["system"]
    (x,) = read_hdf5(SAMPLE, "x")
    (prediction,) = read_hdf5("out.h5", "prediction")
    np.testing.assert_allclose(prediction, x @ np.transpose(saved["system"]), atol=1e-9)
    assert method == "rls" or frozen["outlier_recall"] > 0.99


@pytest.mark.parametrize(
    ("flags", "difference"),
    [
        (["--x", "2-4", "--y", "6-8"], "4 inputs"),
        (["--x", "3,2,4,5", "--y", "6-8"], "its inputs are fuel_flow, air_flow"),
        (["--x", "2-5", "--y", "6-8", "--method", "rls"], "--method or-rls-auto, not rls"),
        (["--x", "2-5", "--y", "6-8", "--forgetting", 0.9], "--forgetting 1.0, not 0.9"),
        (["--x", "2-5", "--y", "6-8", "--intercept"], "without --intercept"),
        (["--x", "2-5", "--y", "6-8", "--no-detect-changes"], "with --detect-changes"),
    ],
)
def test_a_state_that_does_not_match_is_refused(flags, difference):
    report("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--save-state", "s.h5")
    assert difference in refusal("run", SENSOR_LOG, "--load-state", "s.h5", *flags)


def test_damaged_foreign_and_later_states_are_refused():
    report("run", SAMPLE, "--save-state", "s.h5")
    Path("short.h5").write_bytes(Path("s.h5").read_bytes()[:3000])
    with h5py.File(shutil.copy("s.h5", "altered.h5"), "r+") as file:
        file["numbers"][10] += 1
    with h5py.File(shutil.copy("s.h5", "later.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    causes = {
        "short.h5": "damaged",
        "altered.h5": "checksum",
        "later.h5": "Upgrade",
        SAMPLE: "not a state",
        "no": "no such",
    }
    for path, cause in causes.items():
        assert cause in refusal("run", SAMPLE, "--load-state", path)


def test_a_rerun_while_a_reader_holds_the_output(small):
    data = write_hdf5("data.h5", x=small.x, y=small.y)
    first = report("run", data, "--out", "out.h5", "--save-state", "s.h5")
    with h5py.File("out.h5") as held, h5py.File("s.h5"):
        assert orhorls("run", data, "--method", "rls", "--out", "out.h5", "--save-state", "s.h5").code == 0
        assert held["system"][()].tolist() == first["system"]
    assert read_hdf5("out.h5", "system")[0].tolist() == Estimator.load("s.h5").system.tolist() != first["system"]


def test_the_command_s_closing_audit_leaves_no_trace_in_the_state(small):
    report("run", write_hdf5("in.h5", x=small.x, y=small.y), "--save-state", "command.h5")
    unaudited = Estimator()
    unaudited.update(small.x, small.y)
    assert Estimator.load("command.h5").tracker.supervisor.schedule == unaudited.tracker.supervisor.schedule
