"""This module chooses a model's intercept, lags and delay, by their errors on rows that were not fitted.

A robust pilot fit first repairs the glitches. Each candidate is then fitted by least squares, and scored on three
scattered thirds of the rows in turn, after learning from the other two (`cross_validation.py`). The candidates have up
to 12 lags of the inputs and of the outputs, and a delay of up to 40 rows. The rules are:

1. Take the smallest model that predicts one step ahead as well as any.
2. Drop its delay if a model without one does nearly as well.
3. Give it more lags if they clearly simulate better.
4. Keep its lagged outputs only if they simulate better than a model without them.
5. Keep the intercept if it predicts or simulates better.

A *score* here is the natural logarithm of a mean squared error, so a margin of 0.01 is about 1% of that error.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError
from ..batch.fit import fit_window
from ..dynamics import forward_filled
from ..regressors import Layout
from .cross_validation import CrossValidation, covering_layout

STRUCTURE_OPTIONS = ("intercept", "x_lags", "y_lags", "delay")
"""The estimator's options that say which regressors a model has. Each is also a field of `Layout`."""

_LAG_COUNTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12)
"""The numbers of lags that are tried, both for the inputs and for the outputs."""
_MAX_INPUT_AGE = 40
"""No model that `--auto` tries uses an input from more than this many rows back: delay + input lags <= this."""
_MAX_REGRESSORS = 96
"""No model that `--auto` tries has more regressors than this, unless the smallest possible model does."""
_MAX_COLUMNS = 450
"""All models that `--auto` tries have about this many distinct regressors at most, to keep one shared QR quick."""
_RESERVED_LAGS = 10
"""`--auto` tries inputs from at most `_MAX_COLUMNS` // inputs - this rows back, to leave room for other regressors."""
_ROWS_PER_REGRESSOR = 15
"""`--auto` tries a model only if both its number of regressors and its delay + input lags are <= usable rows / this."""
_MIN_ROWS = 50
"""`--auto` refuses to choose from fewer usable rows than this."""

_SIZE_MARGIN = 0.01
"""A smaller model wins if its log mean squared error is within this of the best model's."""
_INTERCEPT_MARGIN = _SIZE_MARGIN / 10
"""An intercept is kept if it lowers the log mean squared one-step error by more than this."""
_FEEDBACK_MARGIN = 0.06
"""A model without lagged outputs wins if its log mean squared simulation error is within this of one that has them."""
_DELAY_MARGIN = 0.15
"""A model without a delay wins if its log mean squared one-step error is within this of the best delayed model's."""
_MORE_LAGS_MARGIN = 0.2
"""A model gets more lags only if they lower its log mean squared simulation error by more than this."""
_REAL_FEEDBACK_GAIN = 4.0
"""Lagged outputs are taken for real dynamics if they lower the log mean squared one-step error by more than this.

A smaller fall could come from merely predicting noise that is correlated in time.
"""
_SIMULATION_LAG_COUNTS = (0, 2, 4, 8, 12)
"""For each n, `--auto` raises an ARX model's input and output lags to at least n, to see if it simulates better."""
_FALLBACK_LAG_COUNTS = (1, 2, 4)
"""The numbers of lags that are tried where lagged outputs predict very well, but the chosen model simulates badly."""

_SEARCH_ROUNDS = 3
"""How many times the search for the best model varies first the numbers of lags and then the delay."""
_FIRST_SEARCH_LAGS = 4
"""The search for the best model first tries every delay with up to this many lags of the inputs and the outputs."""
_MAX_PILOT_REGRESSORS = 45
"""The most regressors of the preliminary robust fit with which `--auto` finds the outliers before comparing models."""
_MAX_PILOT_LAGS = 8
"""For the preliminary fit that finds the outliers, `--auto` prefers the model with the most lags, up to this many."""
_SECOND_PILOT_Y_LAGS = 4
"""The fit that finds the outliers for `--auto` is repeated if the chosen model uses older inputs than it did.

The repeat has max(the chosen model's output lags, min(the first fit's output lags, this)) output lags.
"""
_ROWS_AFTER_GLITCH = 2
"""Cross-validation leaves out this many rows after each outlier or gap too, if enough other rows are left."""
_MIN_SCORED_SHARE = 1 / 3
"""Cross-validation leaves out the rows at or just after an outlier or gap only if over this share of rows remains."""


class Structure(NamedTuple):
    """A chosen intercept, lags and delay, with the reasons for them."""

    layout: Layout
    """The regressors of the chosen model."""
    reasons: dict[str, str]
    """Phrases for the user, keyed by their subject: "y_lags", "more_lags", "x_lags" or "intercept"."""


def choose_structure(x: Array, y: Array, given: Mapping[str, Any]) -> Structure:
    """Choose the intercept, lags and delay for the inputs `x` (rows, inputs) and the outputs `y` (rows, outputs).

    Any of them that is among the user's options `given` is kept. Raises InputError if there are too few usable rows.
    """
    x = np.where(np.isfinite(x), x, np.nan)
    y = np.where(np.isfinite(y), y, np.nan)
    n_rows = int(Layout(x.shape[1], y.shape[1]).usable_rows(x, y).sum())
    candidates = _candidate_layouts(x.shape[1], y.shape[1], n_rows, given)
    needed_rows = max(_MIN_ROWS, 3 * candidates[0].size + 2 * candidates[0].max_lag)
    if n_rows < needed_rows:
        raise InputError(
            f"--auto has {n_rows} usable rows to choose from, and needs {needed_rows}. Give the model's flags yourself."
        )
    if all(name in given for name in STRUCTURE_OPTIONS):
        return Structure(candidates[0], {})

    largest = covering_layout(candidates)

    def choose_with_pilot(pilot: Layout) -> Structure:
        """Return the model that is chosen once a robust fit of the model `pilot` has replaced the outliers in `y`."""
        repaired, scored_rows = _repair_glitches(x, y, pilot)
        return _choose(CrossValidation(x, repaired, scored_rows, largest), candidates, given)

    pilot = _pilot_layout(candidates, largest.delay)
    chosen = choose_with_pilot(pilot)
    if _oldest_input(chosen.layout) <= _oldest_input(pilot):
        return chosen
    # The model `pilot` lacked the older inputs that matter, so its fit missed the smaller outliers. Choose again.
    y_lags = max(chosen.layout.y_lags, min(pilot.y_lags, _SECOND_PILOT_Y_LAGS))
    return choose_with_pilot(replace(chosen.layout, y_lags=y_lags, intercept=True))


def _complexity(layout: Layout) -> tuple[int, int, int]:
    """Return a key that sorts simpler models first: by number of regressors, then lagged outputs, then delay."""
    return layout.size, layout.y_lags, layout.delay


def _oldest_input(layout: Layout) -> int:
    """Return how many rows back the oldest input of the model lies."""
    return layout.delay + layout.x_lags


def _candidate_layouts(n_inputs: int, n_outputs: int, n_rows: int, given: Mapping[str, Any]) -> list[Layout]:
    """Return every model that agrees with the user's options `given`, and is small enough for `n_rows` usable rows.

    The smallest model comes first, and is included however few the rows are. All models have an intercept unless the
    user said otherwise, because the intercept is decided last.
    """
    max_size = min(_MAX_REGRESSORS, n_rows // _ROWS_PER_REGRESSOR)
    max_age = min(_MAX_INPUT_AGE, n_rows // _ROWS_PER_REGRESSOR, _MAX_COLUMNS // n_inputs - _RESERVED_LAGS)
    max_age = max(max_age, 0)

    tried: dict[str, Any] = {
        "intercept": [True],
        "x_lags": _LAG_COUNTS,
        "y_lags": _LAG_COUNTS,
        "delay": range(max_age + 1),
    }
    values = [[given[name]] if name in given else tried[name] for name in STRUCTURE_OPTIONS]
    layouts = [
        Layout(n_inputs, n_outputs, x_lags=x_lags, y_lags=y_lags, delay=delay, intercept=intercept)
        for intercept, x_lags, y_lags, delay in itertools.product(*values)
    ]

    smallest = min(layouts, key=_complexity)
    max_size = max(max_size, smallest.size)
    max_age = max(max_age, _oldest_input(smallest))
    return [each for each in layouts if each.size <= max_size and _oldest_input(each) <= max_age]


def _pilot_layout(candidates: list[Layout], shortest_delay: int) -> Layout:
    """Return the candidate to fit robustly in order to find the glitches.

    Of those with the `shortest_delay` and at most 45 regressors, it is the one with the most lags of both the inputs
    and the outputs, up to 8. If there is none, it is the smallest candidate.
    """
    affordable = [each for each in candidates if each.size <= _MAX_PILOT_REGRESSORS and each.delay == shortest_delay]
    if not affordable:
        return min(candidates, key=_complexity)

    def preference(layout: Layout) -> tuple[int, int, int]:
        """Return a key that is largest for the highest order, then the most input lags, then the fewest regressors."""
        order = min(layout.y_lags, layout.x_lags + 1, _MAX_PILOT_LAGS)
        return order, min(layout.x_lags, _MAX_PILOT_LAGS), -layout.size

    return max(affordable, key=preference)


def _repair_glitches(x: Array, y: Array, layout: Layout) -> tuple[Array, Mask]:
    """Fit the model `layout` robustly, and return the outputs without glitches or gaps, and the rows to score on.

    The outputs are (rows, outputs). The mask (rows,) leaves out each row with a reading that is missing, is an outlier
    or was replaced by an estimate, and the two rows after it. If that leaves at most a third of the rows, the rows
    after it are kept. If that still leaves at most a third, every usable row is kept.
    """
    window = fit_window(replace(layout, intercept=True), x, y, True, search=False)
    is_bad = ~np.isfinite(y)
    is_bad[window.usable] |= window.inlier < 0.5
    is_bad[~window.usable] = True

    repaired = np.where(np.isfinite(window.repaired), window.repaired, np.nan)
    if not layout.y_lags:
        # A batch fit repairs the outputs only if they are lagged, so here the fitted values replace the bad ones.
        fitted = window.design @ window.system + window.output_centre
        repaired[window.usable] = np.where(is_bad[window.usable], fitted, y[window.usable])
    is_spoilt = (is_bad | (repaired != y)).any(axis=1)
    filled = np.nan_to_num(forward_filled(repaired))

    for rows_after in (_ROWS_AFTER_GLITCH, 0):
        recent_spoilt_rows = np.convolve(is_spoilt, np.ones(rows_after + 1))[: len(y)]
        is_scored = recent_spoilt_rows == 0
        if is_scored.mean() > _MIN_SCORED_SHARE:
            return filled, is_scored
    return filled, window.usable


def _choose(scores: CrossValidation, candidates: list[Layout], given: Mapping[str, Any]) -> Structure:
    """Return the best of the `candidates` by their cross-validated `scores`, with the reasons for the user.

    The delay, the lagged outputs and the intercept are each kept only if they help, or are among the options `given`.
    """
    best = _best_predictor(scores, candidates)
    if best.delay and "delay" not in given:
        best = _without_needless_delay(scores, candidates, best)

    reasons: dict[str, str] = {}
    if best.y_lags:
        best, reasons = _with_lags_that_simulate_best(scores, candidates, best)
        best, reasons = _without_needless_feedback(scores, candidates, Structure(best, reasons))
    if not best.y_lags and "y_lags" not in given:
        reasons["y_lags"] = "lagged outputs do not simulate better"

    smallest = min(candidates, key=_complexity)
    if best != smallest:
        cut = _percent_cut(scores.one_step(smallest), scores.one_step(best))
        reasons["x_lags"] = f"no smaller lags or other delay predict as well, {cut} better than with none"

    if "intercept" not in given:
        best = replace(best, intercept=_needs_intercept(scores, best))
        reasons["intercept"] = "an intercept predicts better" if best.intercept else "an intercept adds nothing"
    return Structure(best, reasons)


def _best_predictor(scores: CrossValidation, candidates: list[Layout]) -> Layout:
    """Return the smallest of the `candidates` whose mean squared one-step error is within 1% of the best found.

    There are too many candidates to score them all, so this is a coordinate search. It tries every delay, and then
    varies the numbers of lags and the delay in turn. Last, it tries ever smaller models near the best.
    """
    tried = {min(candidates, key=_complexity)}

    def best_after_trying(layouts: list[Layout]) -> Layout:
        """Add `layouts` to those that have been tried, and return the best of all that have."""
        tried.update(layouts)
        return min(tried, key=lambda each: (scores.one_step(each), _complexity(each)))

    best = best_after_trying(_at_every_delay(candidates))
    for _ in range(_SEARCH_ROUNDS):
        best = best_after_trying([each for each in candidates if _varies_the_lags(each, best)])
        best = best_after_trying([each for each in candidates if _varies_the_delay(each, best)])

    score_limit = scores.one_step(best) + _SIZE_MARGIN
    while True:
        good_enough = [each for each in tried if scores.one_step(each) <= score_limit]
        smallest = min(good_enough, key=_complexity)
        slightly_smaller = [each for each in candidates if _is_slightly_smaller(each, smallest)]
        if tried.issuperset(slightly_smaller):
            return smallest
        tried.update(slightly_smaller)


def _at_every_delay(candidates: list[Layout]) -> list[Layout]:
    """Return the candidates that a search begins with: at every delay, one with no lags and one with up to 4."""
    moderate = [each for each in candidates if max(each.x_lags, each.y_lags) <= _FIRST_SEARCH_LAGS]
    if not moderate:
        moderate = candidates
    richest = max(moderate, key=lambda each: (min(each.x_lags, each.y_lags), each.size))
    wanted_lags = ((richest.x_lags, richest.y_lags), (0, 0))
    return [each for each in candidates if (each.x_lags, each.y_lags) in wanted_lags]


def _varies_the_lags(layout: Layout, best: Layout) -> bool:
    """Return whether `layout` has the delay of `best`, and shares one of its two lag counts or has two equal counts."""
    if layout.delay != best.delay:
        return False
    return layout.x_lags == best.x_lags or layout.y_lags == best.y_lags or layout.x_lags == layout.y_lags


def _varies_the_delay(layout: Layout, best: Layout) -> bool:
    """Return whether `layout` has the lagged outputs of `best`, and takes its inputs from nearly the same rows.

    Its delay may be up to 4 rows shorter, or as long as the age of the oldest input of `best`. Its own oldest input may
    be up to 2 rows older than that.
    """
    return (
        layout.y_lags == best.y_lags
        and best.delay - 4 <= layout.delay <= _oldest_input(best)
        and _oldest_input(layout) <= _oldest_input(best) + 2
    )


def _is_slightly_smaller(layout: Layout, other: Layout) -> bool:
    """Return whether `layout` has fewer regressors than `other`, but is otherwise close to it.

    It may have up to 2 fewer lags of the outputs, up to 3 fewer lags of the inputs, and a delay up to 2 rows longer.
    """
    return (
        layout.size < other.size
        and other.y_lags - 2 <= layout.y_lags <= other.y_lags
        and other.delay <= layout.delay <= other.delay + 2
        and layout.x_lags >= other.x_lags - 3
    )


def _without_needless_delay(scores: CrossValidation, candidates: list[Layout], best: Layout) -> Layout:
    """Return the best candidate without a delay if it predicts nearly as well as `best`, or else `best`.

    An input that moves slowly looks alike at many delays, so one of them wins by chance. The delay is kept if the model
    without one only does as well by having lags that reach back as far.
    """
    undelayed = _best_predictor(scores, [each for each in candidates if not each.delay])
    if undelayed.x_lags < best.delay and scores.one_step(undelayed) <= scores.one_step(best) + _DELAY_MARGIN:
        return undelayed
    return best


def _with_lags_that_simulate_best(scores: CrossValidation, candidates: list[Layout], best: Layout) -> Structure:
    """Return the model `best` with the fewest added lags that simulate about as well as any number does.

    Where the plant is not quite linear, or its sensor is noisy, a simulation needs more lags than a prediction does.
    The result has a reason for the user only if lags were added.
    """
    enlarged = []
    for lags in _SIMULATION_LAG_COUNTS:
        layout = replace(best, x_lags=max(best.x_lags, lags), y_lags=max(best.y_lags, lags))
        if layout in candidates and layout not in enlarged:
            enlarged.append(layout)
    score_limit = min(scores.free_run(each) for each in enlarged) + _MORE_LAGS_MARGIN
    chosen = next(each for each in enlarged if scores.free_run(each) <= score_limit)
    if chosen == best:
        return Structure(best, {})
    cut = _percent_cut(scores.free_run(best), scores.free_run(chosen))
    return Structure(chosen, {"more_lags": f"more lags than one step needs cut the simulation's error by {cut}"})


def _without_needless_feedback(scores: CrossValidation, candidates: list[Layout], chosen: Structure) -> Structure:
    """Return a model without lagged outputs if one simulates as well as the `chosen` model, which has them.

    Lagged outputs also predict noise that is correlated in time, which is no part of the system's dynamics. Only a
    simulation shows the difference. If the lagged outputs are kept, the reason for that is put before the other
    reasons.
    """
    best, reasons = chosen
    without_feedback = [each for each in candidates if not each.y_lags and each.size <= best.size]
    if not without_feedback:
        return chosen

    rival = _best_predictor(scores, without_feedback)
    if scores.one_step(rival) > scores.one_step(best) + _REAL_FEEDBACK_GAIN:
        # The feedback is real, and lagged inputs would only stand in for it. So the rival is the simplest model.
        rival = min(without_feedback, key=_complexity)
        if scores.free_run(rival) <= scores.free_run(best) + _FEEDBACK_MARGIN:
            # One glitch that was missed can make a simulation run away, where one of another order would not.
            other_orders = [replace(best, x_lags=lags, y_lags=lags) for lags in _FALLBACK_LAG_COUNTS]
            allowed = [each for each in other_orders if each in candidates]
            best = min([best, *allowed], key=scores.free_run)
            reasons = {}

    if scores.free_run(rival) <= scores.free_run(best) + _FEEDBACK_MARGIN:
        return Structure(rival, {})
    cut = _percent_cut(scores.free_run(rival), scores.free_run(best))
    return Structure(best, {"y_lags": f"lagged outputs cut the simulation's error by {cut}", **reasons})


def _needs_intercept(scores: CrossValidation, layout: Layout) -> bool:
    """Return whether the model `layout` predicts worse without its intercept or, with lagged outputs, simulates worse.

    The intercept is also needed if an input is constant, because the offset would otherwise be put down to that input.
    """
    without = replace(layout, intercept=False)
    predicts_worse = scores.one_step(without) > scores.one_step(layout) + _INTERCEPT_MARGIN
    simulates_worse = layout.y_lags > 0 and scores.free_run(without) > scores.free_run(layout) + _SIZE_MARGIN
    return predicts_worse or scores.has_constant_input or simulates_worse


def _percent_cut(worse_score: float, better_score: float) -> str:
    """Return the fall in RMS error between two log mean squared errors, as text such as "25%". A rise is "0%"."""
    log_ratio = min(better_score - worse_score, 0.0)
    return f"{1 - np.exp(log_ratio / 2):.0%}"
