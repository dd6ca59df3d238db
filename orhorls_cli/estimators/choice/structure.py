"""Choosing the intercept, lags and delay: robustly, and by the error on rows that were not fitted."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError
from ..batch.fit import fit_window
from ..dynamics import held_over_gaps
from ..regressors import Layout
from .candidates import Candidates, covering

NAMES = ("intercept", "x_lags", "y_lags", "delay")
_LAGS, _LONGEST_DELAY = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12), 40
_MOST_REGRESSORS, _MOST_COLUMNS, _ROWS_A_REGRESSOR = 96, 450, 15
"""A candidate has at most so many regressors, all of them together so many, and each regressor needs so many rows."""
_TIE, _STATIC_TIE, _DELAY_TIE, _SIMULATION_TIE = 0.01, 0.06, 0.15, 0.2
"""In the log of a squared error: within these the simpler model wins, by size, feedback, delay and lags."""
_MERE_NOISE = 4.0
"""Feedback that gains more than this, in the same terms, does more than predict the noise."""
_LEAST_ROWS = 50
_SCOUT = 45
"""The regressors of the first robust fit, which only has to find the glitches."""


class Structure(NamedTuple):
    layout: Layout
    reasons: dict[str, str]
    """Why it was chosen, by what each reason is about: y_lags, more_lags, x_lags or intercept."""


def _menu(n_inputs: int, n_outputs: int, rows: int, given: Mapping[str, Any]) -> list[Layout]:
    most = min(_MOST_REGRESSORS, rows // _ROWS_A_REGRESSOR)
    reach = max(min(_LONGEST_DELAY, rows // _ROWS_A_REGRESSOR, _MOST_COLUMNS // n_inputs - 10), 0)
    options: dict[str, Any] = {"x_lags": _LAGS, "y_lags": _LAGS, "delay": range(reach + 1), "intercept": [True]}
    choices = product(*([given[name]] if name in given else options[name] for name in NAMES))
    menu = [Layout(n_inputs, n_outputs, **dict(zip(NAMES, each, strict=True))) for each in choices]
    smallest = min(menu, key=_bulk)
    return [
        each
        for each in menu
        if each.size <= max(most, smallest.size)
        and each.delay + each.x_lags <= max(reach, smallest.delay + smallest.x_lags)
    ]


def _bulk(layout: Layout) -> tuple[int, int, int]:
    return layout.size, layout.y_lags, layout.delay


def _without_glitches(x: Array, y: Array, layout: Layout) -> tuple[Array, Mask]:
    """The outputs as a robust fit repairs them, and the rows to go by: those with no repair in them or just before."""
    window = fit_window(replace(layout, intercept=True), x, y, True, search=False)
    bad, repaired = ~np.isfinite(y), np.where(np.isfinite(window.repaired), window.repaired, np.nan)
    bad[window.usable] |= window.inlier < 0.5
    bad[~window.usable] = True
    fitted = window.design @ window.system + window.output_centre
    if not layout.y_lags:
        repaired[window.usable] = np.where(bad[window.usable], fitted, y[window.usable])
    spoilt = (bad | (repaired != y)).any(axis=1)
    for reach in (2, 0):
        if (counted := np.convolve(spoilt, np.ones(reach + 1))[: len(y)] == 0).mean() > 1 / 3:
            return np.nan_to_num(held_over_gaps(repaired)), counted
    return np.nan_to_num(held_over_gaps(repaired)), window.usable


def _best(candidates: Candidates, menu: list[Layout]) -> Layout:
    """The smallest model that ties with the best, found by changing the delay and the orders in turn."""
    tried = {min(menu, key=_bulk)}

    def best_of(some: list[Layout]) -> Layout:
        tried.update(some)
        return min(tried, key=lambda each: (candidates.one_step(each), _bulk(each)))

    widths = [each for each in menu if each.x_lags <= 4 and each.y_lags <= 4] or menu
    middling = max(widths, key=lambda each: (min(each.x_lags, each.y_lags), each.size))
    best = best_of(
        [each for each in menu if (each.x_lags, each.y_lags) in ((middling.x_lags, middling.y_lags), (0, 0))]
    )
    for _ in range(3):
        best = best_of(
            [
                each
                for each in menu
                if each.delay == best.delay
                and (each.x_lags == best.x_lags or each.y_lags == best.y_lags or each.x_lags == each.y_lags)
            ]
        )
        best = best_of(
            [
                each
                for each in menu
                if each.y_lags == best.y_lags
                and -4 <= each.delay - best.delay <= best.x_lags
                and each.delay + each.x_lags <= best.delay + best.x_lags + 2
            ]
        )
    limit = candidates.one_step(best) + _TIE
    while True:  # smaller neighbours of the smallest so far
        small = min((each for each in tried if candidates.one_step(each) <= limit), key=_bulk)
        near = [
            each
            for each in menu
            if each.size < small.size
            and small.y_lags - 2 <= each.y_lags <= small.y_lags
            and 0 <= each.delay - small.delay <= 2
            and small.x_lags - each.x_lags <= 3
        ]
        if tried.issuperset(near):
            return small
        tried.update(near)


def _richer(candidates: Candidates, menu: list[Layout], best: Layout) -> Layout:
    """Where the plant is not quite linear, or its sensor is noisy, more lags simulate it better."""
    larger = (replace(best, x_lags=max(best.x_lags, lags), y_lags=max(best.y_lags, lags)) for lags in (0, 2, 4, 8, 12))
    ladder = [each for each in dict.fromkeys(larger) if each in menu]
    least = min(map(candidates.free_run, ladder))
    return next(each for each in ladder if candidates.free_run(each) <= least + _SIMULATION_TIE)


def _share(worse: float, better: float) -> str:
    return f"{1 - np.exp(min(better - worse, 0.0) / 2):.0%}"


def _choose(candidates: Candidates, menu: list[Layout], given: Mapping[str, Any]) -> Structure:
    best = _best(candidates, menu)
    reasons: dict[str, str] = {}
    if best.delay and "delay" not in given:
        # An input that moves slowly looks alike at many delays, and one of them wins by chance.
        prompt = _best(candidates, [each for each in menu if not each.delay])
        if prompt.x_lags < best.delay and candidates.one_step(prompt) <= candidates.one_step(best) + _DELAY_TIE:
            best = prompt
    if best.y_lags and (richer := _richer(candidates, menu, best)) != best:
        gain = _share(candidates.free_run(best), candidates.free_run(richer))
        reasons["more_lags"] = f"more lags than one step needs cut the simulation's error by {gain}"
        best = richer
    if best.y_lags and (plain := [each for each in menu if not each.y_lags and each.size <= best.size]):
        # Lagged outputs also predict noise that is correlated in time, but that is no dynamics of the system.
        without = _best(candidates, plain)
        if candidates.one_step(without) > candidates.one_step(best) + _MERE_NOISE:
            without = min(plain, key=_bulk)  # lagged inputs would only be standing in for the feedback
            if candidates.free_run(without) <= candidates.free_run(best) + _STATIC_TIE:
                # One glitch that is left can make a model run away, where another order would not.
                orders = (replace(best, x_lags=lags, y_lags=lags) for lags in (1, 2, 4))
                best = min([best, *(each for each in orders if each in menu)], key=candidates.free_run)
                reasons = {}
        if (error := candidates.free_run(without)) <= candidates.free_run(best) + _STATIC_TIE:
            best = without
            reasons = {}
        else:
            gain = _share(error, candidates.free_run(best))
            reasons = {"y_lags": f"lagged outputs cut the simulation's error by {gain}", **reasons}
    if not best.y_lags and "y_lags" not in given:
        reasons["y_lags"] = "lagged outputs do not simulate better"
    if best != (smallest := min(menu, key=_bulk)):
        gain = _share(candidates.one_step(smallest), candidates.one_step(best))
        reasons["x_lags"] = f"no smaller lags or other delay predict as well, {gain} better than with none"
    if "intercept" not in given:
        with_it, without_it = (candidates.one_step(each) for each in (best, replace(best, intercept=False)))
        needed = without_it > with_it + _TIE / 10 or candidates.has_still_input
        needed |= (
            best.y_lags > 0 and candidates.free_run(replace(best, intercept=False)) > candidates.free_run(best) + _TIE
        )
        best = replace(best, intercept=needed)
        reasons["intercept"] = "an intercept predicts better" if best.intercept else "an intercept adds nothing"
    return Structure(best, reasons)


def choose_structure(x: Array, y: Array, given: Mapping[str, Any]) -> Structure:
    """Of `NAMES`, those that are not `given`."""
    x, y = (np.where(np.isfinite(part), part, np.nan) for part in (x, y))
    rows = int(Layout(x.shape[1], y.shape[1]).usable_rows(x, y).sum())
    menu = _menu(x.shape[1], y.shape[1], rows, given)
    if rows < (least := max(_LEAST_ROWS, 3 * menu[0].size + 2 * menu[0].reach)):
        raise InputError(
            f"--auto has {rows} usable rows to choose from, and needs {least}. Give the model's flags yourself."
        )
    if all(name in given for name in NAMES):
        return Structure(menu[0], {})
    largest = covering(menu)
    scouts = [each for each in menu if each.size <= _SCOUT and each.delay == largest.delay] or [min(menu, key=_bulk)]
    scout = max(scouts, key=lambda each: (min(each.y_lags, each.x_lags + 1, 8), min(each.x_lags, 8), -each.size))
    chosen = _choose(Candidates(x, *_without_glitches(x, y, scout), largest), menu, given)
    if chosen.layout.delay + chosen.layout.x_lags <= scout.delay + scout.x_lags:
        return chosen
    # The scout could not see the inputs that matter, and so missed the smaller glitches.
    scout = replace(chosen.layout, y_lags=max(chosen.layout.y_lags, min(scout.y_lags, 4)), intercept=True)
    return _choose(Candidates(x, *_without_glitches(x, y, scout), largest), menu, given)
