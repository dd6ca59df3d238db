"""`--residual`, `reduction_db` and the warning of wild predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter
from support.command import SAMPLE, SENSOR_LOG, codes, read_hdf5, refusal, report, write_hdf5
from support.signals import decibels, echo

from orhorls_cli import Estimator


def residual_of(x, y, *flags):
    """Run on `x` and `y` with these flags, and return the summary, the residual and the predictions."""
    write_hdf5("data.h5", x=x, y=y)
    summary = report("run", "data.h5", *flags, "--residual", "left.h5", "--out", "out.h5")
    return summary, read_hdf5("left.h5", "residual")[0], read_hdf5("out.h5", "prediction")[0]


def test_it_is_the_reading_less_the_prediction_or_the_batch_fit(small, method):
    small.y[[100, 900], 0] = np.nan
    small.x[[200, 1000], 1] = np.nan
    summary, residual, prediction = residual_of(small.x, small.y, "--method", method, "--intercept")
    np.testing.assert_array_equal(residual[500:], (small.y - prediction)[500:])
    warm = Estimator(method, intercept=True)
    warm.update(small.x[:500], small.y[:500])
    np.testing.assert_allclose(residual[:500], small.y[:500] - warm.predict(small.x[:500]), atol=1e-8)
    counted = np.where(np.isfinite(prediction), small.y, np.nan)
    np.testing.assert_allclose(summary["reduction_db"], decibels(counted, counted - prediction), atol=1e-9)


def test_every_table_holds_the_same():
    flags = ("run", SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--time", "time", "--intercept", "--y-lags", 1)
    for name in ("left.h5", "left.csv", "left.parquet"):
        report(*flags, "--residual", name)
    (residual,) = read_hdf5("left.h5", "residual")
    for table in (pd.read_csv("left.csv"), pd.read_parquet("left.parquet")):
        assert list(table)[:3] == ["time", "row", "residual_steam_temp"]
        np.testing.assert_allclose(table.iloc[:, 2:], residual, atol=1e-12)
    assert np.isnan(residual[0]).all() and np.nanmedian(np.abs(residual[1:500, 0])) < 1


@pytest.mark.parametrize("method", ["rls", "or-rls-auto"])
@pytest.mark.parametrize("silence", [100, 1700])
@pytest.mark.parametrize("rows", [200, 2000], ids=["ends in the warm-up", "goes on"])
def test_a_silent_start_keeps_its_rows(method, silence, rows):
    x, y = echo(silence + rows, silence=silence)
    _, residual, _ = residual_of(x, y, "--method", method, "--x-lags", 2)
    assert residual.shape == (len(y), 1) and not residual[:silence].any()
    assert 0.0017 < residual[silence:].std() < 0.0024
    _, chunked, _ = residual_of(x, y, "--method", method, "--x-lags", 2, "--chunk-size", 13)
    np.testing.assert_array_equal(chunked, residual)


def test_a_resumed_run_has_the_rest_of_the_residual(small):
    _, whole, _ = residual_of(small.x, small.y)
    residual_of(small.x[:300], small.y[:300], "--save-state", "s.h5")
    _, rest, _ = residual_of(small.x, small.y, "--load-state", "s.h5", "--from-row", 300)
    np.testing.assert_array_equal(rest, whole[300:])


def test_two_outputs_cannot_share_a_place():
    assert "--residual" in refusal("run", SAMPLE, "--out", "-", "--residual", "-")
    assert "same.h5" in refusal("run", SAMPLE, "--out", "same.h5", "--residual", "same.h5")


def test_the_reduction_does_not_depend_on_the_blocks():
    x, y = echo(20_000)
    levels = [residual_of(x, y, "--x-lags", 2, "--chunk-size", size)[0]["reduction_db"] for size in (100, 4097, 20_000)]
    assert levels[0] == levels[1] == levels[2]


def warns_of_wild(x, y, *flags):
    """Return whether a run on `x` and `y` with these flags gives the warning `wild_predictions`."""
    write_hdf5("data.h5", x=x, y=y)
    return "wild_predictions" in codes(report("run", "data.h5", *flags))


def joined_frames(random):
    """Return a narrow-band input, joined abruptly from three separate recordings, and a noisy copy as the output."""
    frames = [lfilter(*butter(8, 0.1), random.standard_normal(4000))[1000:] for _ in range(3)]
    x = np.concatenate(frames)
    return x, x + 0.01 * x.std() * random.standard_normal(len(x))


@pytest.mark.parametrize("spike", [0.0, 30.0, 1e9])
@pytest.mark.parametrize(("unit", "offset"), [(1.0, 0.0), (1e-6, 1e-2)])
def test_wild_predictions_are_told_whatever_the_spikes_and_units(spike, unit, offset):
    random = np.random.default_rng(0)
    x, y = joined_frames(random)
    y[3100:] += spike * (random.random(len(y) - 3100) < 0.1) * random.standard_normal(len(y) - 3100)
    assert warns_of_wild(x, offset + unit * y, "--method", "rls", "--x-lags", 15, "--intercept")


def ordinary(kind, random):
    """Return the input and output of a log with the named `kind` of oddity, none of which makes predictions wild."""
    rows = np.arange(12_000)
    noise = random.standard_normal(len(rows))
    x = {
        "ramp": rows / 10,
        "growth": np.exp(rows / 800),
        "late step": 1000.0 * (rows > 11_950) + random.standard_normal(len(rows)),
        "pulses": 500.0 * (random.random(len(rows)) < 0.02),
        "heavy tails": 10 * random.standard_cauchy(len(rows)),
        "bursts": random.standard_normal(len(rows)) * np.where(rows % 3000 > 2700, 300, 1),
    }.get(kind, 10 * random.standard_normal(len(rows)))
    y = 2 * x + noise
    if kind == "glitched input":
        x[[1000, 2047, 7000, 7001]] = 5000
    if kind == "clipped":
        x[5000:5010] = 300
        y = np.minimum(2 * x + noise, 20)
    if kind == "constant":
        y[:] = 3.0
    if kind == "ramp":
        y[10_000:] = np.nan
    return x, y


@pytest.mark.parametrize("method", ["rls", "or-rls-auto"])
@pytest.mark.parametrize(
    "kind", ["ramp", "growth", "late step", "pulses", "heavy tails", "bursts", "glitched input", "clipped", "constant"]
)
def test_ordinary_logs_are_not_called_wild(kind, method):
    assert not warns_of_wild(*ordinary(kind, np.random.default_rng(1)), "--method", method, "--intercept")
