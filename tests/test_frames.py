"""Frames are paired by their names and dates, and their columns are read as a file's are."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter
from support.command import codes

from orhorls_cli import Estimator, clean, identify
from orhorls_cli.errors import InputError
from orhorls_cli.findings import FindingWarning

ROWS = 700
DATES = pd.date_range("2025-03-01", periods=ROWS, freq="h")


@pytest.fixture
def frames():
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(ROWS, 2)), DATES, ["p", "q"])
    return x, (2 * x.p - x.q + random.normal(0, 0.01, ROWS)).to_frame("z")


def learnt(x, y):
    estimator = Estimator("rls")
    estimator.update(x, y)
    return estimator


def test_an_estimator_knows_its_columns_by_name(frames):
    x, y = frames
    estimator = learnt(x, y)
    swapped = x[["q", "p"]].assign(other=1.0)
    assert np.array_equal(estimator.predict(swapped), estimator.predict(x))
    assert np.array_equal(estimator.predict(swapped.iloc[3]), estimator.predict(x.iloc[3].to_numpy()))
    assert estimator.validate(swapped, y) == estimator.validate(x, y)
    estimator.update(swapped, y)
    assert estimator.system[0] == pytest.approx([2, -1], abs=0.01)


def test_other_names_are_taken_by_position_with_a_warning(frames):
    x, y = frames
    estimator = learnt(x, y)
    with pytest.warns(FindingWarning) as caught:
        prediction = estimator.predict(x.set_axis(["a", "b"], axis=1))
    assert np.array_equal(prediction, estimator.predict(x))
    assert [(each.message.finding.code, each.filename) for each in caught] == [("other_column_names", __file__)]


def test_an_estimator_pairs_rows_by_their_dates(frames):
    x, y = frames
    with pytest.warns(FindingWarning) as caught:
        estimator = learnt(x.iloc[3:], y.iloc[:-3])
    assert caught[0].message.finding.code == "paired_by_dates"
    assert estimator.system[0] == pytest.approx([2, -1], abs=0.01)


def test_a_column_of_dates_is_no_input(frames):
    x, y = frames
    assert np.array_equal(learnt(pl.from_pandas(x.reset_index()), y).system, learnt(x, y).system)


def test_two_series_in_the_first_update_are_warned_of():
    with pytest.warns(FindingWarning) as caught:
        learnt(np.arange(200.0), np.ones(200))
    assert caught[0].message.finding.code == "series_as_one_sample"


@pytest.fixture
def step_test():
    random = np.random.default_rng(1)
    u = np.repeat(random.uniform(0, 10, ROWS // 35), 35)
    return u, lfilter([0, 0.2], [1, -0.9], u - u[0]) + random.normal(0, 0.02, ROWS)


def test_identify_pairs_rows_by_their_dates(step_test):
    u, y = step_test
    plant = identify(pd.Series(u, DATES).iloc[3:], pd.Series(y, DATES).iloc[:-3], model="process")
    assert plant.channels[0]["dead_time"] < 1800
    assert codes(plant) == ["paired_by_dates"]


@pytest.mark.parametrize(
    "index",
    [pd.Index(DATES, dtype="timestamp[us][pyarrow]"), DATES.to_period(), DATES - DATES[0], DATES.tz_localize("UTC")],
)
def test_every_index_of_times_gives_seconds(step_test, index):
    u, y = step_test
    assert identify(pd.Series(u, index), y, model="process").sample_time == 3600


def test_one_day_of_rows_in_each_month_is_identified():
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(0, 10, 21).round(1), 60)[:1200]
    y = lfilter([0, 0.2], [1, -0.9], u - u[0]) + random.normal(0, 0.05, 1200)
    times = pd.date_range("2025-03-01", periods=1200, freq="10min").strftime("%Y-%d-%m %H:%M")
    assert identify(u, y, times, model="process").gain[0, 0] == pytest.approx(2, rel=0.03)


def coded_readings():
    values = (5000 + 1000 * np.sin(np.arange(400) / 14) + np.random.default_rng(2).normal(0, 5, 400)).round()
    return np.where(np.isin(np.arange(400), [100, 250]), -9999, values), values


@pytest.mark.parametrize("kind", [object, "string", "category", "Int32"])
def test_numbers_are_cleaned_whatever_pandas_calls_them(kind):
    coded, truth = coded_readings()
    repaired = clean(pd.DataFrame({"a": pd.Series(coded.astype(int)).astype(kind)})).frame
    assert np.abs(repaired.a.astype(float) - truth).max() < 30


@pytest.mark.parametrize("kind", [pl.Int128, pl.String, pl.Float32])
def test_polars_keeps_its_types(kind):
    coded, truth = coded_readings()
    repaired = clean(pl.DataFrame({"a": coded}).cast(kind)).frame
    assert repaired["a"].dtype == kind
    assert np.abs(repaired["a"].cast(pl.Float64).to_numpy() - truth).max() < 30


def test_an_empty_frame_is_refused_as_bad_input(frames):
    x, y = frames
    with pytest.raises(InputError):
        clean(x[:0])
    with pytest.raises(InputError):
        identify(x[:0], y[:0])


def test_predict_takes_lagged_outputs_by_their_dates(frames):
    x, y = frames
    estimator = Estimator("rls", y_lags=1)
    estimator.update(x, y)
    with pytest.warns(FindingWarning) as caught:
        prediction = estimator.predict(x, y.iloc[::-1])
    assert caught[0].message.finding.code == "paired_by_dates"
    np.testing.assert_array_equal(prediction, estimator.predict(x, y))
