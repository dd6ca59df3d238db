"""Without the truth, methods are scored on the same entries."""

import tracemalloc

import numpy as np
import pytest
from support.command import report, write_hdf5

from orhorls_cli.errors import DivergenceError
from orhorls_cli.experiments.shared_score import SharedScore
from orhorls_cli.files.outputs.results import ResultRows
from orhorls_cli.files.source import Block, Source
from orhorls_cli.pipeline.run.runner import Run

ROWS = 3000
NOISE = 0.1


def readings():
    """Return readings (ROWS, 1) that are noise about 0, with 5% outliers."""
    random = np.random.default_rng(0)
    outliers = (random.random(ROWS) < 0.05) * random.normal(0, 10, ROWS)
    return (random.normal(0, NOISE, ROWS) + outliers)[:, None]


def off_by(deviation):
    """Return predictions (ROWS, 1) of the true value 0, with a Gaussian error of this standard deviation."""
    return np.random.default_rng(1).normal(0, deviation, (ROWS, 1))


def feed(score, y, predictions, first_row=0, is_running=None):
    """Give `score` one block of readings `y`, with each method's predictions. By default no method has failed."""
    if is_running is None:
        is_running = [True for _ in predictions]
    block = Block(y, y)
    score.begin(block)
    for method, prediction in enumerate(predictions):
        score.record(method, block, ResultRows(first_row, prediction, np.zeros_like(y), None, None))
    score.end(is_running)


def scores(*predictions, length=ROWS, last_fails_at=None):
    """Return the shared score of each method's predictions of `readings()`, fed in blocks of `length` rows.

    If `last_fails_at` is given, the last method fails at that row.
    """
    y = readings()
    score = SharedScore(Source("log", ["x"], ["y"], iter), len(predictions))
    is_running = [True for _ in predictions]
    for start in range(0, ROWS, length):
        is_running[-1] = last_fails_at is None or start < last_fails_at
        rows = slice(start, start + length)
        feed(score, y[rows], [prediction[rows] for prediction in predictions], start, is_running)
    return score.rmse(is_running)


def test_rows_that_one_method_alone_gets_wrong_count_against_it():
    wild = off_by(0)
    wild[1::300] = 1e3
    good_score, poor_score, wild_score = scores(off_by(0.01), off_by(0.2), wild)
    assert good_score < poor_score < wild_score
    assert good_score == pytest.approx(NOISE, rel=0.1)


@pytest.mark.parametrize("deviation", [0.5, 10, 1e6])
def test_a_poor_method_does_not_make_the_outliers_count(deviation):
    good_score, _ = scores(off_by(0), off_by(deviation))
    assert good_score == pytest.approx(scores(off_by(0))[0], rel=0.02)


def test_wild_rows_count_even_if_the_only_other_method_is_poor():
    wild = off_by(0)
    wild[1::300] = 1e3
    poor_score, wild_score = scores(off_by(10), wild)
    assert poor_score < wild_score


def test_an_infinite_prediction_is_not_excused():
    broken = off_by(0)
    broken[1000:1010] = np.inf
    assert scores(off_by(0), broken) == [scores(off_by(0))[0], np.inf]


def test_only_rows_after_the_longest_warm_up_count_whatever_the_blocks():
    early = off_by(0.01)
    early[:1000] += 0.3
    late = early.copy()
    late[:1000] = np.nan
    whole = scores(early, late)
    assert whole[0] == whole[1] == scores(late)[0]
    assert scores(early, late, length=77) == whole


def test_a_method_that_never_predicts_changes_nothing():
    found = scores(off_by(0.01), np.full((ROWS, 1), np.nan))
    assert found[0] == scores(off_by(0.01))[0]
    assert np.isnan(found[1])


def test_the_rows_after_a_failure_still_count_for_the_others():
    survivor = off_by(0)
    survivor[1000:] += 0.1
    failing = off_by(0)
    failing[1000:] = np.nan
    found = scores(survivor, failing, length=500, last_fails_at=1000)
    assert found[0] == pytest.approx(scores(survivor)[0])
    assert np.isnan(found[1])


def test_memory_does_not_grow_with_the_rows():
    y = readings()
    score = SharedScore(Source("log", ["x"], ["y"], iter), 2)
    sizes = []
    tracemalloc.start()
    for number in range(50):
        feed(score, y, [0 * y, 0.5 * y], number * ROWS)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] < sizes[2] + 2 * y.nbytes


def write_log(is_complex=False):
    """Write log.h5, with three inputs and two outputs that have outliers and gaps, and return its name."""
    random = np.random.default_rng(2)
    x = random.normal(size=(900, 3))
    system = random.normal(size=(3, 2)) * (1 + 1j if is_complex else 1)
    y = x @ system + random.normal(0, NOISE, (900, 2)) + 20 * (random.random((900, 2)) < 0.05)
    y[700:705, 0] = np.nan
    y[710, 1] = np.inf
    x[800, 0] = np.nan
    return write_hdf5("log.h5", x=x, y=y)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_method_alone_gets_the_score_of_run(is_complex):
    log = write_log(is_complex)
    expected = report("run", log)["prediction_rmse"]
    (record,) = report("compare", log, "--methods", "or-rls-auto")["results"]
    assert record["prediction_rmse"] == pytest.approx(expected, rel=1e-12)
    assert record["own_prediction_rmse"] == expected


def test_compare_ranks_a_method_that_blew_up_last(monkeypatch):
    process = Run._process

    def blow_up(run, block):
        if run.estimator.method == "or-rls-cd-l1":
            block = Block(block.x.copy(), block.y)
            block.x[850:852] *= 1e3
        process(run, block)

    monkeypatch.setattr(Run, "_process", blow_up)
    records = report("compare", write_log(), "--methods", "or-rls-cd-l1,rls,or-rls-auto")["results"]
    assert [record["method"] for record in records] == ["or-rls-auto", "rls", "or-rls-cd-l1"]
    assert records[2]["own_prediction_rmse"] < records[1]["own_prediction_rmse"]


def test_compare_scores_the_others_when_a_method_fails(monkeypatch):
    process = Run._process

    def fail(run, block):
        if run.estimator.method == "rls":
            raise DivergenceError(600)
        process(run, block)

    monkeypatch.setattr(Run, "_process", fail)
    survivor, failed = report("compare", write_log(), "--methods", "rls,or-rls-auto")["results"]
    assert survivor["prediction_rmse"] == pytest.approx(survivor["own_prediction_rmse"])
    assert (failed["failed"], failed["prediction_rmse"]) == (1, None)
