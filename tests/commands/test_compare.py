"""Tests of `orhorls compare`: its trials, the paper's protocol, its output formats, and what it refuses."""

import csv
import gc
import io
import json
import socket
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.command import SAMPLE, SENSOR_LOG, orhorls, refusal, report, spawned, write_hdf5
from support.measures import datasets, errors, oracle_error

from orhorls_cli.errors import DivergenceError
from orhorls_cli.estimators.batch import screening
from orhorls_cli.estimators.estimator import Core
from orhorls_cli.estimators.methods import METHODS, PAPER_METHODS
from orhorls_cli.experiments import protocol
from orhorls_cli.experiments.scenarios import ALL_SCENARIOS, find_scenario
from orhorls_cli.experiments.trials import run_trial
from orhorls_cli.pipeline.run.runner import Run

SMALL = ("--samples", 900, "--n-inputs", 4, "--n-outputs", 3)
FEW = ("--methods", "or-rls-cd-l1,or-rls-auto", "--trials", 4, *SMALL)


def results(*arguments):
    """Run `compare` with these arguments, and return its records by method, the best first."""
    return {record["method"]: record for record in report("compare", *arguments)["results"]}


def untimed(records):
    """Return the records without their times, which differ from one run to the next."""
    return [{key: value for key, value in record.items() if "seconds" not in key} for record in records]


def test_trials_are_the_simulator_s_datasets():
    found = results(*FEW, "--seed", 30, "--jobs", 1)
    data_sets = datasets("dense-20db", range(30, 34), samples=900, n_inputs=4, n_outputs=3)
    assert list(found)[-1] == "or-rls-cd-l1" and found["oracle"]["nrmse"] == pytest.approx(oracle_error(data_sets))
    for method in ("or-rls-cd-l1", "or-rls-auto"):
        expected = errors(method, data_sets)
        assert found[method]["trials"] == 4
        assert found[method]["nrmse"] == pytest.approx(expected.mean())
        assert found[method]["nrmse_std"] == pytest.approx(expected.std(ddof=1))
        assert found[method]["oracle_ratio"] == pytest.approx(expected.mean() / found["oracle"]["nrmse"])


def test_the_order_and_company_of_methods_change_nothing():
    names = list(METHODS)
    forward, backward, alone = (
        results("--methods", ",".join(each), "--trials", 2, "--jobs", 1, *SMALL)
        for each in (names, names[::-1], names[5:6])
    )
    assert untimed(forward.values()) == untimed(backward.values())
    assert alone[names[5]]["nrmse"] == forward[names[5]]["nrmse"]


def test_a_warm_start_is_solved_once_for_each_distinct_problem(monkeypatch):
    calls = []
    solve = screening.solve_penalised

    def record_and_solve(*arguments):
        calls.append(arguments)
        return solve(*arguments)

    monkeypatch.setattr(screening, "solve_penalised", record_and_solve)
    results(SAMPLE)
    assert len(calls) == 2  # l1 and MCP


def test_one_job_two_jobs_and_dask_agree():
    from distributed import LocalCluster

    def numbers(*flags):
        result = spawned("compare", *FEW, "--json", *flags)
        assert result.returncode == 0, result.stderr
        return untimed(json.loads(result.stdout)["results"])

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        assert numbers("--scheduler", cluster.scheduler_address) == numbers("--jobs", 1) == numbers("--jobs", 2)
        assert cluster.scheduler.n_tasks >= 4


def test_an_unreachable_scheduler_and_a_missing_extra(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        result = spawned("compare", *FEW, "--scheduler", address)
        assert result.returncode == 2 and result.stderr.startswith("error: cannot reach")
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "cluster extra" in refusal("compare", *FEW, "--scheduler", address)


def test_the_paper_s_protocol():
    records = report("compare", "--paper", "--trials", 2, "--jobs", 1, "--plot", "paper.png")["results"]
    table = {(record["scenario"], record["method"]): record for record in records}
    assert len(table) == 4 * 9 and {method for _, method in table} == {*PAPER_METHODS, "oracle"}
    for scenario, factor in (("dense-20db", 100), ("dense-10db", 20), ("sparse", 20)):
        ours = table[scenario, "or-ho-rls-fmhsdm"]
        assert ours["nrmse"] < table[scenario, "rls"]["nrmse"] / factor
        wanted = protocol.PAPER_OPTIONS | protocol.stored_weights(scenario, "drop")["or-ho-rls-fmhsdm"]
        assert wanted.items() <= ours["parameters"].items()
    assert table["nonstationary", "or-ho-rls-fmhsdm"]["recovery_samples"] > 100
    assert table["nonstationary", "rls"]["recovery_samples"] is None
    assert Path("paper.png").stat().st_size > 50_000


@pytest.mark.parametrize("warm_stats", ["drop", "keep"])
def test_every_robust_method_has_stored_weights(warm_stats):
    assert all(set(protocol.stored_weights(name, warm_stats)) >= set(PAPER_METHODS[1:]) for name in ALL_SCENARIOS)


def test_tuning_prints_flags_that_reproduce_its_result():
    flags = ("--methods", "or-rls-cd-l1", "--trials", 3, "--jobs", 1, "--forgetting", 0.97, "--change-at", 600, *SMALL)
    tuned = orhorls("compare", *flags, "--tune", "--json")
    chosen = tuned.err.split("--method or-rls-cd-l1 ")[1].splitlines()[0].split()
    (record,) = (record for record in json.loads(tuned.out)["results"] if record["method"] != "oracle")
    assert chosen[0] == "--threshold"
    assert (
        record["nrmse"] == results(*flags, *chosen)["or-rls-cd-l1"]["nrmse"] < results(*flags)["or-rls-cd-l1"]["nrmse"]
    )


def test_a_failed_trial_is_reported_and_not_averaged(monkeypatch):
    feed = Run.feed
    failures = [DivergenceError(612)]

    def fail_once(run, block):
        if run.estimator.method == "or-rls-auto" and len(block.x) == 900 and failures:
            raise failures.pop()
        feed(run, block)

    rest = results(*FEW, "--jobs", 1, "--seed", 1, "--trials", 3)
    monkeypatch.setattr(Run, "feed", fail_once)
    result = orhorls("compare", *FEW, "--jobs", 1, "--json")
    last = json.loads(result.out)["results"][-1]
    assert (last["method"], last["trials"], last["failed"]) == ("or-rls-auto", 3, 1)
    assert last["nrmse"] == rest["or-rls-auto"]["nrmse"]
    assert "failed in 1 of 4 trials" in result.err and "row 612" in result.err


def test_json_csv_and_hdf5_hold_the_same():
    found = results(*FEW, "--jobs", 1, "--csv", "table.csv", "--out", "curves.h5", "--plot", "p.pdf")
    for text in (Path("table.csv").read_text(), orhorls("compare", *FEW, "--csv", "--jobs", 1).out):
        rows = list(csv.DictReader(io.StringIO(text)))
        assert [(row["method"], float(row["nrmse"])) for row in rows] == [(k, v["nrmse"]) for k, v in found.items()]
    with h5py.File("curves.h5") as file:
        for method, record in found.items():
            assert file[f"curves/dense-20db/{method}/nrmse"][-1] == pytest.approx(record["nrmse"])


@pytest.mark.parametrize(
    ("arguments", "criterion"),
    [((SAMPLE,), "NRMSE"), ((SENSOR_LOG, "--x", "2-5", "--y", "6-8", "--intercept"), "prediction error")],
)
def test_a_file_is_ranked_within_80_columns(arguments, criterion):
    result = orhorls("compare", *arguments, "--plot", "p.svg")
    lines = result.out.strip().splitlines()
    assert criterion in lines[0] and max(map(len, lines)) <= 80
    assert lines[-1].startswith("rls ") and all(method in result.out for method in METHODS)


def test_a_file_that_no_method_can_fit_is_bad_input():
    assert "too few rows" in refusal("compare", write_hdf5("a.h5", x=np.eye(4, 9), y=np.ones(4)))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--methods", "rls,or-rls-atuo"], "Did you mean or-rls-auto"),
        (["--paper", "--methods", "or-rls-auto"], "not one of the paper's"),
        (["--methods", "rls", "--threshold", 2], "--threshold"),
        (["--trials", 0], "--trials"),
        (["--jobs", 0], "--jobs"),
        (["--x", "a"], "needs a FILE"),
        ([SAMPLE, "--trials", 3], "simulated trials"),
        (["--json", "--csv"], "Choose one"),
    ],
)
def test_bad_usage(flags, cause):
    assert cause in refusal("compare", *flags)


def test_a_trial_frees_its_estimators_without_the_collector():
    """Otherwise a worker grows until joblib replaces it, with a warning of a memory leak."""
    scenario = find_scenario("dense-20db", samples=700, n_inputs=2, n_outputs=2)
    entries = protocol.make_entries(["rls", "or-ho-rls-gist", "or-rls-auto-ar"], {}, {}, {})
    run_trial(scenario, 0, entries, 1.0)  # compiling leaves garbage of its own
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is Core for each in gc.get_objects())
        run_trial(scenario, 0, entries, 1.0)
        assert sum(type(each) is Core for each in gc.get_objects()) == before
    finally:
        gc.enable()


def test_an_empty_output_is_named(calm):
    write_hdf5("log.h5", x=calm.x, y=calm.y * [1, np.nan, 1])
    assert "too few values of y2" in refusal("compare", "log.h5", "--methods", "rls,or-rls-auto")
