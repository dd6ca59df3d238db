"""Files that earlier releases wrote must still open, and what scripts read from them must still be there."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.command import ROOT, read_hdf5, refusal, report

from orhorls_cli import Estimator
from orhorls_cli.files.outputs.hdf5 import FORMAT_VERSIONS
from orhorls_cli.files.state.container import read_state, write_state
from orhorls_cli.files.state.schema import SECTIONS

FOLDERS = sorted((ROOT / "tests" / "fixtures").glob("v*"))
STATES = [path for folder in FOLDERS for path in sorted(folder.glob("state-*.h5"))]
SINCE_VERSION_4 = [folder for folder in FOLDERS if int(folder.name[1:]) >= 4]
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


@pytest.mark.parametrize("folder", SINCE_VERSION_4, ids=lambda folder: folder.name)
def test_a_dataset_with_a_walk_is_scored_against_its_last_row(folder):
    summary = report("run", folder / "walk.h5", "--warmup", 100)
    (true,) = read_hdf5(folder / "walk.h5", "truth/system_by_row")
    assert summary["nrmse"] == pytest.approx(np.linalg.norm(summary["system"] - true[-1]) / np.linalg.norm(true[-1]))


@each_version
def test_a_result_opens_and_a_new_one_has_all_of_its_parts(folder):
    old = folder / "result.h5"
    then = printed(old)
    assert read_hdf5(old, "system")[0].tolist() == then["system"]
    now = report("run", folder / "dataset.h5", "--warmup", 100, "--out", "new.h5")
    assert contents(old) <= contents("new.h5")
    assert then.keys() <= now.keys() and then["parameters"].keys() <= now["parameters"].keys()


@pytest.mark.parametrize("folder", SINCE_VERSION_4, ids=lambda folder: folder.name)
def test_a_new_residual_has_all_the_parts_of_an_old_one(folder):
    report("run", folder / "dataset.h5", "--warmup", 100, "--residual", "new.h5")
    assert contents(folder / "residual.h5") <= contents("new.h5")


@pytest.mark.parametrize("folder", SINCE_VERSION_4, ids=lambda folder: folder.name)
def test_a_complex_state_and_result_open(folder):
    state = folder / "complex-state.h5"
    now = report("run", folder / "complex.npz", "--load-state", state, "--freeze", "--out", "new.h5")
    assert now["inputs"] == ["z", "r"] and contents(folder / "complex-result.h5") <= contents("new.h5")
    for name in ("system", "conjugate_system"):
        np.testing.assert_allclose(getattr(Estimator.load(state), name), *read_hdf5(folder / "complex-result.h5", name))


@each_version
def test_a_state_names_its_columns_and_predicts_without_its_outputs(folder):
    state = folder / "state-or-rls-auto.h5"
    (x,) = read_hdf5(folder / "dataset.h5", "x")
    np.savetxt("inputs.csv", x[:, ::-1], delimiter=",", header="x3,x2,x1", comments="")
    report("run", "inputs.csv", "--load-state", state, "--freeze", "--out", "out.h5")
    np.testing.assert_allclose(*read_hdf5("out.h5", "prediction"), Estimator.load(state).predict(x), atol=1e-9)


@each_version
def test_a_comparison_opens_and_a_new_one_has_all_of_its_parts(folder):
    old = folder / "comparison.h5"
    records = json.loads(read_hdf5(old, "results")[0])
    assert records == printed(old)["results"]
    now = report("compare", folder / "dataset.h5", "--warmup", 100, "--methods", "rls", "--out", "new.h5")
    assert contents(old) <= contents("new.h5") and records[0].keys() <= now["results"][0].keys()


@pytest.mark.parametrize("folder", SINCE_VERSION_4, ids=lambda folder: folder.name)
def test_a_new_sweep_has_all_the_parts_of_an_old_one(folder):
    sizes = ("--samples", 400, "--n-inputs", 3, "--n-outputs", 2)
    contest = ("--warmup", 100, "--methods", "rls", "--trials", 2, "--jobs", 1, "--sweep", "snr-db=0,10")
    now = report("compare", *sizes, *contest, "--out", "new.h5")
    assert contents(folder / "sweep.h5") <= contents("new.h5")
    assert printed(folder / "sweep.h5")["results"][0].keys() <= now["results"][0].keys()


@pytest.mark.parametrize("state", STATES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_state_holds_its_estimate_and_goes_on_learning(state):
    then = printed(state)
    estimator = Estimator.load(state)
    assert (estimator.method, estimator.samples) == (then["method"], then["samples"])
    np.testing.assert_allclose(estimator.system, then["system"], rtol=1e-6, atol=1e-9)

    dataset = state.parent / "dataset.h5"
    resumed = report("run", dataset, "--load-state", state, "--from-row", then["samples"])
    options = {name: then["parameters"][name] for name in ("warmup", "forgetting", "intercept", "x_lags", "y_lags")}
    whole = Estimator(then["method"], prior=then["parameters"].get("prior"), **options)
    x, y = read_hdf5(dataset, "x", "y")
    split = then["samples"]
    whole.update(x[:split], y[:split])
    inherited = np.linalg.norm(whole.system - then["system"]) * split / len(x)  # 0 unless today's fit is another
    whole.update(x[split:], y[split:])
    # Far closer to the unbroken run than the saved estimate was.
    gap = np.linalg.norm(whole.system - then["system"])
    assert np.linalg.norm(whole.system - resumed["system"]) < 0.2 * gap + inherited


@pytest.mark.parametrize("state", STATES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_state_loses_nothing_by_being_saved_again(state):
    old = Estimator.load(state)
    old.save("new.h5")
    new = Estimator.load("new.h5")
    x, y = read_hdf5(state.parent / "dataset.h5", "x", "y")
    np.testing.assert_array_equal(new.update(x, y).prediction, old.update(x, y).prediction)
    np.testing.assert_array_equal(new.std_error, old.std_error)


def test_the_schema_says_what_every_entry_means():
    meanings = {f"{section}/{name}": entry.meaning for section in SECTIONS for name, entry in SECTIONS[section].items()}
    assert len(meanings) > 100
    assert [name for name, meaning in meanings.items() if len(meaning.split()) < 2] == []


@pytest.mark.parametrize(
    "damage", [lambda state: state.pop("noise/sd"), lambda state: state.update({"noise/sd": np.ones(9)})]
)
def test_a_state_that_does_not_fit_the_schema_is_refused(damage):
    state = read_state(FOLDERS[-1] / "state-rls.h5")[1]
    damage(state)
    write_state(Path("odd.h5"), state)
    assert "noise/sd" in refusal("run", FOLDERS[-1] / "dataset.h5", "--load-state", "odd.h5")


def test_renaming_fields_in_the_code_changes_no_file():
    shutil.copytree(ROOT / "orhorls_cli", "site/orhorls_cli", ignore=shutil.ignore_patterns("__pycache__"))
    renamed = 0
    for path in Path("site").rglob("*.py"):
        if path.name not in ("schema.py", "migration.py"):
            text, count = re.subn(r"\b(calm_variance|steady_since|Alarms)\b", r"\1_2", path.read_text("utf-8"))
            renamed += count
            path.write_text(text, "utf-8")
    assert renamed > 10
    code = "import sys, orhorls_cli as o; assert 'site/' in o.__file__; o.Estimator.load(sys.argv[1]).save('again.h5')"
    for state in (folder / "state-or-rls-auto.h5" for folder in FOLDERS):
        subprocess.run([sys.executable, "-c", code, state], env=os.environ | {"PYTHONPATH": "site"}, check=True)
        Estimator.load(state).save("here.h5")
        np.testing.assert_equal(read_state(Path("again.h5")), read_state(Path("here.h5")))


@each_version
@pytest.mark.parametrize("method", ["or-rls-auto", "or-rls-auto-ar"])
def test_a_frozen_state_flags_an_offset_for_as_long_as_it_lasts(folder, method):
    estimator = Estimator.load(folder / f"state-{method}.h5")
    random = np.random.default_rng(0)
    x = random.standard_normal((3000, 3))
    y = estimator.predict(x) + 0.05 * random.standard_normal((3000, 2))
    y[1000:2000, 0] += 0.7
    flagged = estimator.update(x, y, learn=False).outliers != 0
    assert flagged[1000:2000, 0].mean() > 0.99 and flagged.sum() < 1030
