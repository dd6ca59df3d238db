"""`compare --sweep`, and the warning of a repeated flag."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyarrow import parquet
from support.command import orhorls, refusal, report, write_hdf5

from orhorls_cli.commands.compare import on_file, on_scenarios
from orhorls_cli.commands.compare.sweeps import grid, read_sweeps, sweepable_fields
from orhorls_cli.estimators.options import NAMES
from orhorls_cli.experiments import tuning
from orhorls_cli.experiments.scenarios import OVERRIDES

SIZES = ("--samples", 300, "--n-inputs", 3, "--n-outputs", 2)
TINY = (*SIZES, "--warmup", 100, "--trials", 2, "--jobs", 1, "--methods", "or-rls-cd-l1,or-rls-auto")


@pytest.fixture
def log(small):
    return write_hdf5("log.h5", x=small.x[:700], y=small.y[:700])


def numbers(records, **point):
    """Return the records at one `point` of a sweep, without their times and the swept keys."""
    at_point = [record for record in records if point.items() <= record.items()]
    assert at_point
    return [{key: record[key] for key in record.keys() - point if "seconds" not in key} for record in at_point]


def test_a_point_of_a_grid_is_the_contest_run_alone():
    swept = report("compare", *TINY, "--sweep", "snr-db=0,10", "--sweep", "lambda=2,30")["results"]
    alone = report("compare", *TINY, "--snr-db", 10, "--lambda", 2)["results"]
    assert [(record["snr_db"], record["lambda"]) for record in swept[::3]] == [(0, 2), (0, 30), (10, 2), (10, 30)]
    assert numbers(swept, snr_db=10, **{"lambda": 2}) == numbers(alone)


def test_an_option_is_swept_on_a_file(log):
    flags = (log, "--methods", "rls,or-rls-auto")
    swept = report("compare", *flags, "--sweep", "forgetting=0.99,auto")["results"]
    for value in (0.99, "auto"):
        assert numbers(swept, forgetting=value) == numbers(report("compare", *flags, "--forgetting", value)["results"])


def test_each_point_is_tuned(monkeypatch):
    monkeypatch.setattr(tuning, "tune", lambda scenario, *_: {"or-rls-cd-l1": {"threshold": scenario.snr_db}})
    result = orhorls("compare", *TINY, "--sweep", "snr-db=2,5", "--tune", "--json")
    tuned = [record for record in json.loads(result.out)["results"] if record["method"] == "or-rls-cd-l1"]
    assert [record["parameters"]["threshold"] for record in tuned] == [2, 5]


def test_every_format_has_the_swept_value():
    flags = (*TINY, "--sweep", "forgetting=0.99,auto")
    records = report("compare", *flags, "--csv", "table.csv", "--out", "all.h5", "--seed", 4)["results"]
    table = orhorls("compare", *flags, "--out", "table.parquet").out
    as_text = ["0.99"] * 3 + ["auto"] * 3
    assert [row["forgetting"] for row in csv.DictReader(Path("table.csv").read_text().splitlines())] == as_text
    assert parquet.read_table("table.parquet")["forgetting"].to_pylist() == as_text
    assert [line.split()[1] for line in table.splitlines() if line.startswith("or")] == as_text
    with h5py.File("all.h5") as file:
        for record in records:
            path = f"dense-20db/forgetting={record['forgetting']}/{record['method']}"
            trials = file["trials"][path]
            assert file["curves"][path]["nrmse"][-1] == pytest.approx(record["nrmse"])
            assert trials.attrs["forgetting"] == record["forgetting"]
            assert trials["seed"][:].tolist() == [4, 5]
            assert np.std(trials["nrmse"], ddof=1) == pytest.approx(record["nrmse_std"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n_inputs=2, 4", [{"n_inputs": 2}, {"n_inputs": 4}]),
        ("taps=off,on", [{"taps": False}, {"taps": True}]),
        ("impulses=stable:1.2,gaussian", [{"impulses": "stable:1.2"}, {"impulses": "gaussian"}]),
        ("change-at=100", [{"change_at": 100}]),
        ("ridge=auto,1e-3", [{"ridge": "auto"}, {"ridge": 0.001}]),
        ("prior=box:-1,1,ball:2,l1", [{"prior": "box:-1,1"}, {"prior": "ball:2"}, {"prior": "l1"}]),
        ("literal=true,false", [{"precondition": False}, {"precondition": True}]),
    ],
)
def test_values_get_their_flag_s_type(text, expected):
    found = [point.overrides | point.options for point in grid(read_sweeps([text], given=[]))]
    assert repr(found) == repr(expected)


def test_no_swept_name_is_a_key_of_the_records_or_means_two_things(log):
    (record,) = report("compare", log, "--methods", "rls", "--validate", 0.1)["results"]
    keys = {name.replace("-", "_") for name in sweepable_fields()}
    assert len(keys) == len(NAMES) + len(OVERRIDES)
    assert keys.isdisjoint([*record, "chosen_flags"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--sweep", "snr=1,2"], "snr-db"),
        (["--sweep", "trials=1,2"], "trials"),
        (["--sweep", "snr-db"], "FLAG="),
        (["--sweep", "snr-db=1,,2"], "snr-db"),
        (["--sweep", "snr-db=10,1e1"], "10"),
        (["--sweep", "samples=600,700.5"], "700.5"),
        (["--sweep", "intercept=maybe"], "maybe"),
        (["--sweep", "lambda=1,2", "--lambda", 3], "--lambda"),
        (["--sweep", "snr-db=1", "--sweep", "snr_db=2"], "--snr-db"),
        (["--sweep", "outlier-prob=0.1,2"], "--outlier-prob"),
        (["--sweep", "n-inputs=2,90", "--warmup", 50], "n-inputs=90"),
        (["--sweep", "threshold=1,2", "--methods", "rls"], "--threshold"),
        (["--sweep", "alpha=1", "--sweep", f"snr-db={','.join(map(str, range(40)))}", "--plot", "p.png"], "--plot"),
        (["log.h5", "--sweep", "snr-db=1,2"], "FILE"),
        (["log.h5", "--sweep", "threshold=1,-1"], "threshold=-1"),
        (["log.h5", "--sweep", "warmup=100,2"], "warmup=2"),
        (["log.h5", "--sweep", "warmup=100,5000"], "warmup=5000"),
        (["-", "--sweep", "threshold=1,2"], "stream"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(flags, cause, log, monkeypatch):
    for name in ("compile_methods", "contest"):
        monkeypatch.setattr(on_file, name, None)
    for name in ("compile_methods", "open_pool"):
        monkeypatch.setattr(on_scenarios, name, None)
    assert cause in refusal("compare", *flags)


def test_a_changed_scenario_says_so_and_keeps_its_name():
    flags = (*TINY, "--snr-db", 5, "--outlier-prob", 0.2)
    record = report("compare", *flags)["results"][0]
    assert record["scenario"] == "dense-20db"
    assert "snr-db=5" in record["scenario_label"]
    assert "outlier-prob" not in record["scenario_label"]  # that is the scenario's own value
    assert orhorls("compare", *flags).out.startswith(record["scenario_label"])


def test_a_dropped_value_is_warned_of(log):
    (warning,) = report("compare", *TINY, "--snr-db", 0, "--snr-db=10", "--snr-db", 20)["warnings"]
    assert "--sweep snr-db=0,10,20" in warning
    warning = report("run", log, "--y", "x", "--y", "y")["warnings"][0]
    assert "--y" in warning
    assert "--sweep" not in warning
    assert "--seed" in orhorls("simulate", "data.h5", *SIZES, "--seed", 1, "--seed", 2).err


def test_a_repeat_that_drops_nothing_is_not_warned_of():
    flags = ("--change-at", 100, "--change-at", 200, "--seed", 1, "--seed", 1, "-q", "--quiet")
    assert orhorls("simulate", "data.h5", *SIZES, *flags).err == ""
