"""The Python API with frames, pickles and threads."""

import doctest
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import plants

from orhorls_cli import Estimator, clean, identify
from orhorls_cli.estimators import estimator as estimator_module
from orhorls_cli.estimators.options import NAMES


@pytest.fixture
def frame():
    """A dated table with columns of several types, a spike at row 300 and a null at row 5."""
    random = np.random.default_rng(0)
    wave = np.sin(np.arange(600) / 25)
    level = 100 + 50 * wave + random.normal(0, 1, 600)
    level[300] = 900
    columns = {"real": level.astype("f4"), "count": level.astype("u2"), "nullable": pd.array(level.round(), "Int64")}
    table = pd.DataFrame(columns | {"id": 2**62 + np.arange(600), "site": "north"})
    table.loc[5, "nullable"] = pd.NA
    return table.set_index(pd.date_range("2025-01-01", periods=600, freq="min", tz="Europe/Paris"))


@pytest.mark.parametrize("library", [pd, pl])
def test_clean_gives_the_same_frame_back_repaired(frame, library):
    given = frame.copy() if library is pd else pl.from_pandas(frame.reset_index())
    found = clean(given, range={"count": (0, None)})
    assert found.flagged.sum() == 3
    assert found.values.shape == given.shape
    assert list(found.frame.dtypes) == list(given.dtypes)
    result = found.frame if library is pd else found.frame.to_pandas().set_index("index").astype(frame.dtypes)
    assert result.drop(frame.index[300]).equals(frame.drop(frame.index[300]))
    assert np.abs(result.iloc[300, :3].astype(float) - frame.real.iloc[299]).max() < 8
    assert given["real"].to_numpy()[300] == 900


def test_clean_groups_by_a_column_of_text(frame):
    mixed = pd.concat([frame, frame.assign(real=frame.real + 500, site="south")]).sort_index(kind="stable")
    assert np.flatnonzero(clean(mixed[["real", "site"]], group="site").flagged[:, 0]).tolist() == [600, 601]


@pytest.mark.parametrize("library", [pd, pl])
def test_identify_keeps_a_frame_s_names_and_dates(library):
    u, y = plants.open_loop(np.random.default_rng(0), rows=1000).columns.values()
    table = library.DataFrame(
        {"when": pd.date_range("2025", periods=1000, freq="5s").to_numpy(), "valve": u, "flow": y}
    )
    plant = identify(table[["when", "valve"]], table["flow"])
    assert (plant.inputs, plant.outputs, plant.sample_time) == (["valve"], ["flow"], 5)
    assert np.array_equal(plant.simulate(table), plant.simulate(u))


def test_the_estimator_takes_nullable_columns_and_names_a_column_of_text(frame):
    x = frame[["nullable", "real"]]
    ours = Estimator("rls")
    plain = Estimator("rls")
    ours.update(x, frame["count"].astype("UInt16"))
    plain.update(x.astype(float).to_numpy(), frame[["count"]].to_numpy())
    assert np.array_equal(ours.system, plain.system)
    with pytest.raises(ValueError, match="site does not hold numbers"):
        Estimator("rls").update(frame[["real", "site"]], frame["count"])


def test_a_copy_from_read_only_memory_goes_on_to_the_same_bits(small, each_kind):
    estimator = Estimator(each_kind)
    estimator.update(small.x[:1000], small.y[:1000])
    joblib.dump(estimator, "estimator.joblib")
    buffers = []
    raw = pickle.dumps(estimator, 5, buffer_callback=buffers.append)
    frozen = [bytes(each) for each in buffers]
    copies = [joblib.load("estimator.joblib", mmap_mode="r"), pickle.loads(raw, buffers=frozen)]
    for each in (estimator, *copies):
        each.update(small.x[1000:], small.y[1000:])
    assert all(np.array_equal(each.system, estimator.system) for each in copies)


def test_predict_from_several_threads(small):
    estimator = Estimator()
    estimator.update(small.x, small.y)
    wanted = estimator.predict(small.x)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda _: [estimator.predict(row) for row in small.x], range(16)))
    finally:
        sys.setswitchinterval(interval)
    assert all(np.array_equal(each, wanted) for each in found)


def test_the_example_in_the_docstring_of_update_runs():
    outcome = doctest.testmod(estimator_module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("option", NAMES)
def test_the_estimator_s_docstring_describes_the_option(option):
    assert f" {option} : " in Estimator.__doc__.replace("\n", " ")


def test_clean_says_that_it_takes_no_path():
    with pytest.raises(ValueError, match="not a path"):
        clean("log.csv")
