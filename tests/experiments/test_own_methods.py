"""A user's own class, and settings in brackets, in `run` and `compare`."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.command import orhorls, read_hdf5, refusal, report, spawned, write_hdf5

from orhorls_cli import simulate
from orhorls_cli.commands.compare.sweeps import RECORD_KEYS
from orhorls_cli.experiments import protocol
from orhorls_cli.experiments.entry_syntax import parse_entry, split_entries
from orhorls_cli.experiments.scenarios import find_scenario
from orhorls_cli.experiments.trials import run_trial

MINE = """
import numpy as np

class Rls:
    def __init__(self, start):
        self.system = start.system.copy()
        self.information = start.information.copy()
        self.forgetting = start.forgetting

    def update(self, x, y):
        self.information = self.forgetting * self.information + np.outer(x, x)
        self.system += np.outer(y - self.system @ x, np.linalg.solve(self.information, x))

class Lms:
    grid = {"step": [1e-6, 0.05, 1.9]}

    def __init__(self, start, step=1.0, alpha=7.0):
        self.system = start.system.copy()
        self.step = step
        self.limit = 2 * start.deviation

    def update(self, x, y):
        error = y - self.system @ x
        clipped = np.clip(error, -self.limit, self.limit)
        self.system += self.step * np.outer(clipped, x) / (x @ x)
        return np.where(np.abs(error) > 3 * self.limit, error, 0.0)

class Rude(Lms):
    def __init__(self, start):
        super().__init__(start)
        print("chatter")
        for part in (start.system, start.noise_cov, start.x, start.y, start.outliers, start.information):
            part[:] = 1.0

    def update(self, x, y):
        x[:] = y[:] = 0.0

class Broken(Lms):
    def update(self, x, y):
        return np.linalg.inv(np.zeros((2, 2)))

class Misshapen(Lms):
    def update(self, x, y):
        self.system = self.system.T

class Diverging(Lms):
    def update(self, x, y):
        self.system *= 1e100

class Forgetful(Rls):
    grid = {"forgetting": [0.6, 1.0]}

    def __init__(self, start, forgetting=0.9):
        super().__init__(start)
        assert start.forgetting == forgetting

class Leaving(Lms):
    def update(self, x, y):
        raise SystemExit("enough")
"""
"""The text of a user's file, with classes that work and classes that misbehave. One test relies on its line numbers."""
SMALL = ("--samples", 800, "--n-inputs", 4, "--n-outputs", 2, "--trials", 2, "--jobs", 1)


@pytest.fixture(autouse=True)
def _write_the_user_s_file(_work_in_a_scratch_folder):
    Path("mine.py").write_text(MINE)


def ranking(*flags):
    """Run `compare` on a small scenario with these flags, and return its records by method."""
    return {row["method"]: row for row in report("compare", *SMALL, *flags)["results"]}


def test_entries_are_split_and_read():
    assert split_entries("a[x=1,y=2], b.py:C,d[]") == ["a[x=1,y=2]", "b.py:C", "d[]"]
    settings = {"prior": "box:-1,inf", "x_lags": 2, "prune": True, "tol": 1e-3, "literal": False}
    assert parse_entry("m[prior=box:-1,inf,x-lags=2, prune,tol=1e-3,literal=false]") == ("m", settings)


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--intercept", "--x-lags", 2, "--delay", 1, "--y-lags", 2, "--forgetting", 0.99, "--chunk-size", 7],
        ["--warmup", 0, "--ridge", 0.1, "--x-lags", 1],
        ["--warm-stats", "drop"],
    ],
)
def test_a_class_sees_what_our_own_rls_sees(flags):
    """With a threshold that nothing reaches, the compiled method is RLS from a fit with no outliers."""
    random = np.random.default_rng(0)
    x = 3 + random.normal(size=(700, 2))
    y = x @ random.normal(size=(2, 2)) + random.uniform(-0.1, 0.1, (700, 2))
    x[600, 0] = y[650] = np.nan
    write_hdf5("in.h5", x=x, y=y, noise_cov=1e6 * np.eye(2))
    ours = report("run", "in.h5", *flags, "--method", "rls[ridge=0.1]", "--out", "ours.h5")
    own = report("run", "in.h5", *flags, "--method", "mine.py:Rls[ridge=0.1]", "--out", "own.h5")
    np.testing.assert_allclose(read_hdf5("own.h5", "prediction"), read_hdf5("ours.h5", "prediction"), atol=1e-3)
    np.testing.assert_allclose(own["system"], ours["system"], atol=1e-3)
    assert own["outlier_fraction"] is None
    assert own["std_error"] is None and own["method"] == "mine.py:Rls[ridge=0.1]"


def test_run_scores_its_flags_and_writes_every_output():
    report("simulate", "data.h5", *SMALL[:6])
    files = ("--out", "out.csv", "--residual", "left.h5", "--export", "model.json", "--validate", 0.1)
    summary = report("run", "data.h5", "--method", "mine.py:Lms[step=0.02]", *files)
    assert summary["nrmse"] < 0.03 and summary["outlier_recall"] > 0.8
    assert summary["parameters"]["step"] == 0.02 and summary["parameters"]["threshold"] is None
    assert min(summary["validation"]["one_step_fit"]) > 80
    np.testing.assert_allclose(json.loads(Path("model.json").read_text())["D"], summary["system"])


def test_it_learns_complex_data_by_their_parts():
    random = np.random.default_rng(0)
    x = random.normal(size=(700, 2)) + 1j * random.normal(size=(700, 2))
    np.savez("in.npz", x=x, y=x @ [1j, 2] + 0.01 * random.normal(size=700))
    found = report("run", "in.npz", "--method", "mine.py:Rls")["system"]
    np.testing.assert_allclose(found, [[[0, 1], [2, 0]]], atol=0.01)


def test_a_task_carries_its_code_to_a_worker_that_lacks_the_file():
    scenario = find_scenario("dense-20db", samples=600, n_inputs=2, n_outputs=1)
    entries = protocol.make_entries(["mine.py:Lms[step=0.1]"], {}, {}, {})
    expected = run_trial(scenario, 0, entries, None)[0].nrmse
    Path("task.pickle").write_bytes(pickle.dumps((scenario, 0, entries, None)))
    Path("mine.py").unlink()
    code = "from orhorls_cli.experiments.trials import *; import pickle; "
    code += "print(run_trial(*pickle.load(open('task.pickle', 'rb')))[0].nrmse)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert float(done.stdout) == expected


def test_worker_processes_and_a_module_give_the_same_numbers():
    Path("beside.py").write_text("from mine import Lms")
    alone = ranking("--methods", "mine.py:Lms")["mine.py:Lms"]["nrmse"]
    done = spawned("compare", *SMALL[:-1], 2, "--methods", "beside:Lms,beside.py:Lms", "--json")
    assert [row["nrmse"] for row in json.loads(done.stdout)["results"][1:]] == [alone, alone]


def test_what_a_class_prints_or_overwrites_harms_no_other():
    alone = ranking("--methods", "rmc,or-rls-cd-l1")
    together = ranking("--methods", "mine.py:Rude,rmc,or-rls-cd-l1")
    assert all(together[name]["nrmse"] == alone[name]["nrmse"] for name in alone)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("Broken", "mine.py, line 40"), ("Misshapen", "(2, 4)"), ("Diverging", "finite"), ("Leaving", "enough")],
)
def test_a_failure_is_that_method_s_alone(name, cause):
    rows = ranking("--methods", f"rls,mine.py:{name}")
    assert rows["rls"]["trials"] == 2
    assert rows[f"mine.py:{name}"]["failed"] == 2 and cause in rows[f"mine.py:{name}"]["failure"]

    report("simulate", "data.h5", *SMALL[:6])
    result = orhorls("run", "data.h5", "--method", f"mine.py:{name}", "--out", "out.h5")
    assert result.code == 1 and cause in result.err and not Path("out.h5").exists()


def test_brackets_overrule_flags_and_each_entry_keeps_its_label():
    labels = ["or-ho-rls-gist", "or-ho-rls-gist[lambda=30,prior=box:-9,9]", "mine.py:Lms[forgetting=0.9]"]
    rows = ranking("--methods", ",".join(labels), "--threshold", 3, "--forgetting", 0.99)
    chosen = [[rows[label]["parameters"][name] for name in ("threshold", "prior", "forgetting")] for label in labels]
    assert chosen == [[3, "none", 0.99], [None, "box:-9,9", 0.99], [None, None, 0.9]]


def test_the_paper_s_alpha_is_not_the_user_s():
    rows = ranking("--paper", "--scenario", "dense-20db", "--methods", "mine.py:Lms")
    parameters = rows["mine.py:Lms"]["parameters"]
    assert parameters["alpha"] == 7.0 and parameters["warm_stats"] == "drop"


def test_a_setting_of_the_class_can_be_swept():
    rows = report("compare", *SMALL, "--methods", "mine.py:Lms,rls", "--sweep", "step=0.05,1.5")["results"]
    own = {row["step"]: row["nrmse"] for row in rows if row["method"] == "mine.py:Lms"}
    assert own[0.05] == ranking("--methods", "mine.py:Lms[step=0.05]")["mine.py:Lms[step=0.05]"]["nrmse"] < own[1.5]
    assert rows[0].keys() - {"step"} <= set(RECORD_KEYS)


def test_a_class_s_own_default_outranks_the_scenario_s_but_not_a_flag_or_tuning():
    def forgetting(*flags):
        rows = ranking("--outlier-prob", 0, "--methods", "mine.py:Forgetful", *flags)
        return rows["mine.py:Forgetful"]["parameters"]["forgetting"]

    assert [forgetting(), forgetting("--forgetting", 0.95), forgetting("--tune")] == [0.9, 0.95, 1.0]


def test_tuning_with_nothing_to_tune():
    assert ranking("--methods", "rls", "--tune")["rls"]["trials"] == 2


def test_tuning_searches_the_grid_but_not_what_the_user_fixed():
    rows = ranking("--methods", "mine.py:Lms,mine.py:Lms[step=1.5],mine.py:Rls", "--tune")
    assert rows["mine.py:Lms"]["parameters"]["step"] in (1e-6, 0.05)
    assert rows["mine.py:Lms[step=1.5]"]["parameters"]["step"] == 1.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["mine.py:Lms", "--save-state", "s.h5"], "--save-state"),
        (["mine.py:Lms", "--prune"], "--prune"),
        (["mine.py:Lms", "--forgetting", "auto"], "--forgetting"),
        (["mine.py:Lms[stop=1]"], "step"),
        (["mine.py:Lms[step=1"], "NAME"),
        (["mine.py:Lsm"], "Lms"),
        (["mine.py"], "mine.py:"),
        (["gone.py:Lms"], "gone.py"),
        (["gone:Lms"], "gone"),
        (["typo.py:Lms"], "typo.py, line 2"),
        (["rls[threshold=3]"], "threshold"),
        (["or-rls-mcp[threshold=-1]"], "--threshold"),
        (["or-rls-mcp[threshold=3]", "--threshold", 4], "--threshold"),
        (["algorithm-1[prior=nonneg]"], "l1"),
        (["algorithm-1", "--warmup", 0, "--ridge", 1], "algorithm-1"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(arguments, cause):
    data = simulate(samples=10, n_inputs=2, n_outputs=1)
    write_hdf5("data.h5", x=data.x, y=data.y)
    Path("typo.py").write_text("class Lms:\n    def update(self:\n")
    assert cause in refusal("run", "data.h5", "--method", *arguments)


def test_a_state_file_cannot_name_code(monkeypatch):
    Path("trap.py").write_text("open('ran', 'w')\nclass Trap:\n    def update(self, x, y): pass")
    report("simulate", "data.h5", *SMALL[:6])
    with monkeypatch.context() as patch:
        patch.setattr("orhorls_cli.estimators.estimator.Core.method", "trap.py:Trap")
        report("run", "data.h5", "--save-state", "state.h5")
    assert "trap.py:Trap" in refusal("run", "data.h5", "--load-state", "state.h5")
    assert not Path("ran").exists()
