"""The real recordings, and the spike test on them. Shared by the tests and the accuracy benchmark."""

import os
from pathlib import Path

import numpy as np

from orhorls_cli import Estimator
from orhorls_cli.files.opening import open_source
from orhorls_cli.files.source import Selection

RECORDINGS = Path(os.environ.get("ORHORLS_RECORDINGS", Path(__file__).resolve().parents[3] / "shared" / "data"))
SPIKE_TESTS = {
    "gt_2011.csv": (Selection("1-9", "CO,NOX"), {"intercept": True, "forgetting": 0.995}),
    "glassfurnace.dat": (Selection("2-4", "5-10"), {"intercept": True, "x_lags": 2, "y_lags": 2, "warmup": 300}),
}


def read_all(path, selection=None):
    """The source, and all of its x and y."""
    with open_source(Path(path), selection or Selection()) as source:
        blocks = list(source.blocks(10**9))
    return source, np.vstack([block.x for block in blocks]), np.vstack([block.y for block in blocks])


def spike_scores(name, method, seeds):
    """A method's prediction RMSE over clean RLS's: on the unspiked file, and on a spiked copy per seed."""
    selection, options = SPIKE_TESTS[name]
    _, x, y = read_all(RECORDINGS / name, selection)

    def rmse(method, outputs):
        return np.sqrt(np.nanmean((Estimator(method, **options).update(x, outputs).prediction - y) ** 2, axis=0))

    def spiked(random):
        return y + (random.random(y.shape) < 0.1) * random.uniform(-20, 20, y.shape) * y.std(axis=0)

    baseline = rmse("rls", y)
    scores = [np.mean(rmse(method, spiked(np.random.default_rng(seed))) / baseline) for seed in seeds]
    return np.mean(rmse(method, y) / baseline), np.array(scores)
