"""Files that earlier releases wrote must still open, and what scripts read from them must still be there."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from command import read_hdf5, report

from orhorls_cli import Estimator
from orhorls_cli.files.hdf5_output import FORMAT_VERSIONS

FOLDERS = sorted((Path(__file__).parent / "fixtures").glob("v*"))
STATES = [path for folder in FOLDERS for path in sorted(folder.glob("state-*.h5"))]
each_version = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def printed(path):
    """The JSON of the command that wrote a fixture."""
    return json.loads((path.parent / "printed.json").read_text())[path.stem]


def contents(path):
    """The name of every attribute, and the name and shape of every dataset."""
    with h5py.File(path) as file:
        found = set(file.attrs)
        file.visititems(lambda name, item: found.add((name, getattr(item, "shape", None))))
    return found


def test_every_version_of_every_format_has_a_fixture():
    kept = set()
    for path in (path for folder in FOLDERS for path in folder.glob("*.h5")):
        with h5py.File(path) as file:
            kept.add((file.attrs["kind"], file.attrs["format_version"]))
    assert kept == {(kind, version + 1) for kind, last in FORMAT_VERSIONS.items() for version in range(last)}


@each_version
def test_a_dataset_runs_with_its_truth(folder):
    summary = report("run", folder / "dataset.h5", "--warmup", 100)
    assert summary["samples"] == 400 and summary["nrmse"] < 0.02 and summary["outlier_recall"] > 0.95
    report("simulate", "new.h5", "--samples", 400, "--n-inputs", 3, "--n-outputs", 2)
    assert contents(folder / "dataset.h5") <= contents("new.h5")


@each_version
def test_a_result_opens_and_a_new_one_has_all_of_its_parts(folder):
    old, then = folder / "result.h5", printed(folder / "result.h5")
    assert read_hdf5(old, "system")[0].tolist() == then["system"]
    now = report("run", folder / "dataset.h5", "--warmup", 100, "--out", "new.h5")
    assert contents(old) <= contents("new.h5")
    assert then.keys() <= now.keys() and then["parameters"].keys() <= now["parameters"].keys()


@each_version
def test_a_comparison_opens_and_a_new_one_has_all_of_its_parts(folder):
    old = folder / "comparison.h5"
    records = json.loads(read_hdf5(old, "results")[0])
    assert records == printed(old)["results"]
    now = report("compare", folder / "dataset.h5", "--warmup", 100, "--methods", "rls", "--out", "new.h5")
    assert contents(old) <= contents("new.h5") and records[0].keys() <= now["results"][0].keys()


@pytest.mark.parametrize("state", STATES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_state_holds_its_estimate_and_goes_on_learning(state):
    then, estimator = printed(state), Estimator.load(state)
    assert (estimator.method, estimator.samples) == (then["method"], then["samples"])
    np.testing.assert_allclose(estimator.system, then["system"], rtol=1e-6, atol=1e-9)

    dataset = state.parent / "dataset.h5"
    resumed = report("run", dataset, "--load-state", state, "--from-row", then["samples"])
    options = {name: then["parameters"][name] for name in ("warmup", "forgetting", "intercept", "x_lags", "y_lags")}
    whole = Estimator(then["method"], prior=then["parameters"].get("prior"), **options)
    whole.update(*read_hdf5(dataset, "x", "y"))
    # Far closer to the unbroken run than the saved estimate was, with room for a later release's improvements.
    gap = np.linalg.norm(whole.system - then["system"])
    assert np.linalg.norm(whole.system - resumed["system"]) < 0.2 * gap
