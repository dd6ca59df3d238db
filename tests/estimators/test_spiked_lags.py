"""Models with many lags of a spiked output simulate as well as least squares on the clean one."""

import numpy as np
import pytest
from support.real_plants import EIGHT_LAGS, free_run_fit, free_run_test, with_spikes
from support.spikes import RECORDINGS

from orhorls_cli import Estimator

pytestmark = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="the real recordings are absent")


def test_the_spiked_tanks():
    least = free_run_test("cascaded_tanks.csv", "rls") - 5
    fits = np.array([free_run_test("cascaded_tanks.csv", seed=seed) for seed in range(40)])
    assert (fits > least).sum() >= 39


@pytest.mark.parametrize(
    ("name", "seed", "least"),
    [
        pytest.param("tanks", 0, 65, id="a shock of over 20 deviations"),
        pytest.param("tanks", 6, 65, id="an overflow just after shocks"),
        pytest.param("cstr", 12, 83, id="model errors far above the median"),
        pytest.param("cstr", 4, 83, id="repairs that run away"),
        pytest.param("cstr", 14, 83, id="spikes in the first rows"),
    ],
)
def test_a_spiked_plant(name, seed, least):
    table = np.loadtxt(RECORDINGS / "plants" / f"{name}.csv", delimiter=",", skiprows=1)
    training, test = np.split(table, [int(0.7 * len(table))])
    estimator = Estimator(**EIGHT_LAGS)
    estimator.update(training[:, :1], with_spikes(training[:, 1:], seed))
    assert free_run_fit(estimator, test[:, :1], test[:, 1:]) > least
