"""`--x-file`: where the inputs are kept must not matter."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from support.command import orhorls, read_hdf5, refusal, report, spawned, write_hdf5
from support.signals import echo, write_sound

WRITERS = {
    "csv": lambda path, name, values: pd.DataFrame(values).add_prefix(name).to_csv(path, index=False, sep=";"),
    "parquet": lambda path, name, values: pd.DataFrame(values).add_prefix(name).to_parquet(path),
    "h5": lambda path, name, values: write_hdf5(path, **{name: values}),
    "mat": lambda path, name, values: savemat(path, {"signal": values.T}),
    "npy": lambda path, name, values: np.save(path, values),
    "wav": lambda path, name, values: write_sound(path, values, "DOUBLE"),
}


@pytest.fixture
def signals():
    x, y = echo(channels=2)
    write_hdf5("joined.h5", x=x, y=y)
    return x, y[:, None]


def written(suffix, name, values):
    """Write `values` to the file `name`.`suffix` in the format of that suffix, and return the file's name."""
    WRITERS[suffix](f"{name}.{suffix}", name, values)
    return f"{name}.{suffix}"


@pytest.mark.parametrize("of_inputs", WRITERS)
@pytest.mark.parametrize("of_outputs", ["csv", "h5", "wav"])
def test_any_two_formats_give_the_bits_of_one_file(signals, of_inputs, of_outputs):
    inputs = written(of_inputs, "x", signals[0])
    outputs = written(of_outputs, "y", signals[1])
    joined = report("run", "joined.h5", "--x-lags", 2, "--residual", "joined-left.h5")
    apart = report("run", outputs, "--x-file", inputs, "--x-lags", 2, "--residual", "left.h5", "--chunk-size", 77)
    assert (apart["system"], apart["reduction_db"]) == (joined["system"], joined["reduction_db"])
    np.testing.assert_array_equal(read_hdf5("left.h5", "residual"), read_hdf5("joined-left.h5", "residual"))


@pytest.mark.parametrize("suffix", ["csv", "wav"])
@pytest.mark.parametrize("lengths", [(3000, 2900), (2900, 3000)])
def test_rows_that_one_file_lacks_are_left_out_with_a_note(signals, suffix, lengths):
    inputs = written(suffix, "x", signals[0][: lengths[0]])
    outputs = written(suffix, "y", signals[1][: lengths[1]])
    done = orhorls("run", outputs, "--x-file", inputs, "--x-lags", 2, "--residual", "left.h5")
    assert done.code == 0 and "2,900" in done.err and "warning" not in done.err
    assert len(read_hdf5("left.h5", "residual")[0]) == 2900


def test_each_flag_goes_to_the_file_that_it_is_for(signals):
    table = pd.DataFrame({"t": np.arange(3000) / 2, "mic": signals[1][:, 0]})
    table.to_csv("y.csv", index=False, sep="|")
    inputs = written("wav", "x", signals[0])
    flags = ("--x", 1, "--y", "mic", "--time", "t", "--delimiter", "|", "--x-lags", 2)
    summary = report("run", "y.csv", "--x-file", inputs, *flags, "--residual", "left.csv")
    assert (summary["inputs"], summary["outputs"]) == (["x1"], ["mic"])
    assert list(pd.read_csv("left.csv")) == ["t", "row", "residual_mic"]


def test_either_file_may_be_a_pipe(signals):
    inputs = written("csv", "x", signals[0])
    outputs = written("csv", "y", signals[1])
    flags = ("--x-lags", 2, "--residual", "-")
    expected = orhorls("run", outputs, "--x-file", inputs, *flags).out
    assert spawned("run", "-", "--x-file", inputs, *flags, input=Path(outputs).read_text()).stdout == expected
    assert spawned("run", outputs, "--x-file", "-", *flags, input=Path(inputs).read_text()).stdout == expected


def test_auto_chooses_among_the_second_file_s_channels_and_its_flags_repeat_the_run(signals):
    inputs = written("wav", "x", signals[0])
    outputs = written("wav", "y", signals[1])
    chosen = report("run", outputs, "--x-file", inputs, "--auto", "--validate", 0.2)
    assert report("run", outputs, *chosen["chosen_flags"])["system"] == chosen["system"]


def test_compare_takes_it(signals):
    flags = ("--x-lags", 2, "--methods", "rls")
    (joined,) = report("compare", "joined.h5", *flags)["results"]
    inputs = written("wav", "x", signals[0])
    (apart,) = report("compare", written("wav", "y", signals[1]), "--x-file", inputs, *flags)["results"]
    assert apart["reduction_db"] == joined["reduction_db"]
    assert "FILE" in refusal("compare", "--x-file", inputs)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "y.wav", "--x-file", "fast.wav"], "16,000"),
        (["run", "y.wav", "--x-file", "absent.wav"], "absent.wav"),
        (["run", "y.wav", "--x-file", "cut.wav"], "cut.wav"),
        (["run", "y.wav", "--x-file", "empty.wav"], "empty.wav"),
        (["run", "y.wav", "--x-file", "unclear.csv"], "--x"),
        (["run", "y.wav", "--x-file", "x.wav", "--sheet", "a"], "--sheet"),
        (["run", "y.wav", "--x-file", "x.csv", "--skip-rows", 1], "--skip-rows"),
        (["run", "-", "--x-file", "-"], "standard input"),
        (["run", "y.wav", "--x-file", "x.wav", "--residual", "x.wav"], "input"),
        (["run", "y.wav", "--x-file", "x.csv", "--out", "x.csv"], "input"),
        (["run", "y.wav", "--x-file", "x.h5", "--save-state", "x.h5"], "input"),
        (["compare", "y.wav", "--x-file", "x.csv", "--csv", "x.csv"], "input"),
    ],
)
def test_what_cannot_be_paired_or_would_be_lost_is_refused(signals, arguments, cause):
    x, y = signals
    for suffix in ("wav", "csv", "h5"):
        written(suffix, "x", x)
    written("wav", "y", y)
    written("csv", "unclear", x)
    write_sound("fast.wav", x, rate=16000)
    write_sound("empty.wav", x[:0])
    Path("cut.wav").write_bytes(Path("x.wav").read_bytes()[:-100])
    assert cause in refusal(*arguments)
