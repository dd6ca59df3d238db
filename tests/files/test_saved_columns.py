"""A state names its columns, and a frozen one can do without its outputs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.command import SENSOR_LOG, read_hdf5, refusal, report, write_hdf5
from support.signals import complex_normal, echo, write_sound

from orhorls_cli import Estimator
from orhorls_cli.files.state.container import read_state, write_state


@pytest.fixture
def log():
    table = pd.read_csv(SENSOR_LOG)
    report("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--intercept", "--save-state", "s.h5")
    return table


def frozen_prediction(*arguments):
    """Return the predictions of `orhorls run` with these arguments and the frozen model in s.h5."""
    report("run", *arguments, "--load-state", "s.h5", "--freeze", "--out", "out.h5")
    return read_hdf5("out.h5", "prediction")[0]


def test_columns_are_found_by_name_in_any_order_and_format(log):
    expected = report("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--load-state", "s.h5")["system"]
    log.iloc[:, ::-1].to_csv("reversed.csv", index=False)
    log.iloc[:, ::-1].to_parquet("reversed.parquet")
    write_hdf5("arrays.h5", **{name: log[name].to_numpy() for name in log.columns[1:]})
    log.to_csv("bare.csv", index=False, header=False)
    for path in (SENSOR_LOG, "reversed.csv", "reversed.parquet", "arrays.h5", "bare.csv"):
        assert report("run", path, "--load-state", "s.h5")["system"] == expected
    assert report("run", SENSOR_LOG, "--x", "2-5", "--load-state", "s.h5")["system"] == expected


@pytest.mark.parametrize(
    ("path", "flags"),
    [
        ("bare.csv", ("--x", "3,1", "--y", 4)),
        ("one.npy", ("--x", "3,1", "--y", 4)),
        ("rig.h5", ("--x", "rig/log:3,rig/log:1", "--y", "rig/log:4")),
        ("rig.h5", ("--x", "x:2-3")),
        ("rig.h5", ()),
        ("four.wav", ("--x", "3,1", "--y", 4)),
        ("four.wav", ("--x-file", "one.npy", "--x", "2-3", "--y", 4)),
    ],
)
def test_columns_without_names_are_found_as_they_were_chosen(path, flags):
    table = np.column_stack(echo(channels=3))
    np.savetxt("bare.csv", table)
    np.save("one.npy", table)
    write_hdf5("rig.h5", **{"rig/log": table, "x": table[:, :3], "y": table[:, 3]})
    write_sound("four.wav", table)
    report("run", path, *flags, "--save-state", "s.h5")
    second_file = flags[:2] if "--x-file" in flags else ()
    expected = report("run", path, *flags, "--load-state", "s.h5")
    assert report("run", path, *second_file, "--load-state", "s.h5")["system"] == expected["system"]


def test_a_state_that_has_only_names_finds_the_columns_of_arrays():
    x, y = echo(channels=3)
    write_hdf5("rig.h5", u=x, level=y)
    report("run", "rig.h5", "--x", "u:2-3", "--y", "level", "--save-state", "s.h5")
    state = read_state(Path("s.h5"))[1]
    write_state(Path("s.h5"), {name: entry for name, entry in state.items() if not name.startswith("origin/")})
    assert report("run", "rig.h5", "--load-state", "s.h5")["inputs"] == ["u2", "u3"]


def test_a_frozen_model_predicts_without_its_outputs(log):
    log.iloc[:, :5].to_csv("inputs.csv", index=False)
    np.testing.assert_array_equal(frozen_prediction("inputs.csv"), frozen_prediction(SENSOR_LOG))
    summary = report("run", "inputs.csv", "--load-state", "s.h5", "--freeze", "--plot", "plot.png")
    assert summary["outputs"] == list(log.columns[5:]) and summary["warnings"] == []
    assert summary["reduction_db"] == [None] * 3


def test_with_lagged_outputs_it_then_runs_on_its_own_predictions(method):
    random = np.random.default_rng(0)
    x = random.standard_normal(4000)
    y = np.convolve(x, 0.8 ** np.arange(100))[:4000]
    estimator = Estimator(method, y_lags=1)
    estimator.update(x[:2000, None], y[:2000] + 1e-3 * random.standard_normal(2000))
    estimator.save("s.h5")
    write_hdf5("inputs.h5", x=x[2000:])
    np.testing.assert_allclose(frozen_prediction("inputs.h5")[:, 0], y[2000:], atol=0.02)


def test_a_model_of_two_sound_files_predicts_from_one_at_the_same_rate():
    x, y = echo()
    write_sound("far.wav", x)
    write_sound("mic.wav", y)
    write_sound("fast.wav", x, rate=16000)
    report("run", "mic.wav", "--x-file", "far.wav", "--x-lags", 2, "--save-state", "s.h5")
    np.testing.assert_array_equal(frozen_prediction("far.wav"), frozen_prediction("mic.wav", "--x-file", "far.wav"))
    assert "--x-file" in refusal("run", "mic.wav", "--load-state", "s.h5")
    assert "16,000" in refusal("run", "fast.wav", "--load-state", "s.h5", "--freeze")


def test_a_complex_model_predicts_complex_values():
    x = complex_normal(np.random.default_rng(0), 1000)
    np.savez("both.npz", u=x, v=2j * x)
    np.savez("inputs.npz", u=x)
    report("run", "both.npz", "--x", "u", "--y", "v", "--save-state", "s.h5")
    np.testing.assert_allclose(frozen_prediction("inputs.npz")[:, 0], 2j * x, atol=1e-4)


@pytest.mark.parametrize(
    ("columns", "flags", "cause"),
    [
        (slice(5), [], "--freeze"),
        (slice(5), ["--freeze", "--residual", "left.csv"], "--residual"),
        (slice(7), ["--freeze"], "flue_o2"),
        (slice(2, None), ["--freeze"], "fuel_flow"),
        (slice(5, None), ["--freeze"], "fuel_flow"),
    ],
)
def test_what_is_absent_is_named(log, columns, flags, cause):
    log.iloc[:, columns].to_csv("part.csv", index=False)
    assert cause in refusal("run", "part.csv", "--load-state", "s.h5", *flags)
