"""The tables, figures and files of `compare`, from made-up outcomes."""

import csv
import io
from pathlib import Path
from urllib.parse import unquote

import h5py
import numpy as np
import pytest
from support.command import orhorls, report

from orhorls_cli.commands.compare import execution
from orhorls_cli.experiments.outcome import Outcome
from orhorls_cli.experiments.results import Comparison, ContestConditions
from orhorls_cli.report import comparison_plot
from orhorls_cli.report.curve_styles import curve_styles

LABELS = ["dir/mine.py:Mine[step=1,a=$\\bad$]", "dir%2Fmine.py:Mine[step=1,a=$\\bad$]", "=[bold]x", "_own.py:A", "."]
ROWS = np.arange(50)


def outcome(error, **more):
    """Return a made-up outcome whose learning curve falls from 1 to the final `error`."""
    curve = np.geomspace(1, error, len(ROWS))
    return Outcome(nrmse=error, prediction_rmse=error, seconds_per_sample=1e-6, rows=ROWS, curve=curve, **more)


def comparison(trials, labels=("rls",), **swept):
    """Return a made-up comparison at the point `swept`. Each of the `trials` has an outcome for each label."""
    return Comparison.of(ContestConditions("made-up", swept=swept), list(labels), trials)


@pytest.fixture
def results_are(monkeypatch):
    """Return a function that makes `compare` report the given comparisons, and run no trials."""
    return lambda *comparisons: monkeypatch.setattr(execution, "compare_on_scenarios", lambda *_: list(comparisons))


def drawn(monkeypatch, comparisons, in_decibels=False):
    """Return the figure of these comparisons as a Matplotlib object, without rendering it."""
    monkeypatch.setattr(comparison_plot, "render", lambda figure, *_: figure)
    return comparison_plot.comparison_figure(comparisons, in_decibels, Path("figure.png"))


def test_a_label_stays_text_everywhere(results_are):
    trial = [outcome(0.1) for _ in LABELS]
    results_are(comparison([trial], LABELS))
    result = orhorls("compare", "--out", "all.h5", "--csv", "table.csv", "--plot", "figure.svg")
    assert result.code == 0, result.err
    assert all(label in result.out for label in LABELS)
    assert all(f"<!-- {label} -->" in Path("figure.svg").read_text() for label in LABELS)
    assert "'=[bold]x" in [row["method"] for row in csv.DictReader(io.StringIO(Path("table.csv").read_text()))]
    with h5py.File("all.h5") as file:
        assert sorted(map(unquote, file["curves/made-up"])) == sorted(LABELS)


def test_a_label_stays_text_beside_a_bar(results_are):
    results_are(comparison([[Outcome(prediction_rmse=0.1), Outcome(prediction_rmse=1e9)]], ["$\\bad$", "rls"]))
    assert orhorls("compare", "--plot", "figure.svg", "--db").code == 0


def test_decibels_are_for_the_table_and_not_the_json(results_are):
    results_are(comparison([[outcome(0.01)]]))
    assert "-40.0" in orhorls("compare", "--db").out
    assert report("compare", "--db")["results"][0]["nrmse"] == 0.01


def test_only_times_that_are_not_compiled_are_marked(results_are):
    results_are(comparison([[outcome(0.1), outcome(0.2, compiled=False)]], ["rls", "mine"]))
    lines = {line.split()[0]: line for line in orhorls("compare").out.splitlines() if line.strip()}
    assert "*" in lines["mine"]
    assert "*" not in lines["rls"]
    assert [record["compiled"] for record in report("compare")["results"]] == [True, False]
    results_are(comparison([[outcome(0.1)]]))
    assert "*" not in orhorls("compare").out


def test_the_file_keeps_each_trial_in_its_place(results_are):
    results_are(comparison([[outcome(0.1)], [Outcome(failure="it diverged.")], [outcome(0.2)]]))
    report("compare", "--out", "all.h5")
    with h5py.File("all.h5") as file:
        np.testing.assert_array_equal(file["trials/made-up/rls/nrmse"], [0.1, np.nan, 0.2])
        curves = file["curves/made-up/rls"]
        assert (curves["band_low"][-1], curves["band_high"][-1]) == pytest.approx((0.11, 0.19))


def test_a_sweep_is_drawn_against_its_first_flag_with_panels_for_the_second(monkeypatch):
    comparisons = [
        comparison([[outcome(0.5 * error)], [outcome(1.5 * error)]], snr_db=snr_db, taps=taps)
        for snr_db, error in ((20.0, 0.01), (0.0, 0.1))
        for taps in (False, True)
    ]
    figure = drawn(monkeypatch, comparisons, in_decibels=True)
    assert len(figure.axes) == 2
    for axes in figure.axes:
        np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, -20], [20, -40]])
        assert len(axes.collections) == 1  # the band


def test_a_figure_is_drawn_where_every_method_failed_at_a_point(monkeypatch):
    comparisons = [
        comparison([[outcome(0.1)]], ridge="auto"),
        comparison([[Outcome(failure="it diverged.")]], ridge=1.0),
    ]
    (axes,) = drawn(monkeypatch, comparisons).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [0.1, np.nan])


def test_sixteen_curves_differ_without_their_colours():
    styles = curve_styles(["mine", "or-rls-auto", "rls", *map(str, range(13))]).values()
    assert len({(style["marker"], style["markerfacecolor"] == "white") for style in styles}) == 16
