"""Searching each method's weights, with the same budget for each, on seeds that no trial uses."""

import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..errors import InputError
from ..estimators.options import parse_prior, resolve
from .contest import Entry, Outcome
from .scenarios import Scenario
from .trials import Pool, run_trial

ROUNDS, CANDIDATES, SEEDS = 4, 8, 8
_SEED_OFFSET = 2**62
_RANGES = {"threshold": (0.05, 200.0), "mcp_theta": (1.1, 500.0), "prior_weight": (1e-5, 1e-1)}
_NARROWING = 0.4
"""Each round searches this share of the last one's range, around the best point so far."""


def tunable(entry: Entry) -> list[str]:
    """The weights that a compiled method has, and that the user has not fixed."""
    options = resolve(entry.contender.method, entry.options)
    present = {
        "threshold": options.threshold is not None,
        "mcp_theta": options.mcp_theta is not None,
        "prior_weight": parse_prior(options.prior).kind in ("l1", "l2"),
    }
    return [name for name in _RANGES if present[name] and entry.options.get(name) is None]


def _loss(outcome: Outcome) -> float:
    """The mean height of the learning curve on a log axis, so that slow recovery costs as a high floor does."""
    heights = np.log(np.append(outcome.curve[outcome.curve > 0], outcome.nrmse))
    return math.inf if outcome.failure is not None else float(heights.mean())


def _candidates(entry: Entry, best: dict[str, float], stage: int) -> list[dict[str, float]]:
    names = tunable(entry)
    low, high = np.log([_RANGES[name] for name in names]).T
    middle = np.array([np.log(best[name]) if name in best else np.nan for name in names])
    half = (high - low) / 2 * _NARROWING**stage
    middle = np.clip(np.where(np.isnan(middle), (low + high) / 2, middle), low + half, high - half)
    points = qmc.Sobol(len(names), scramble=False).random(CANDIDATES) + 0.5 / CANDIDATES
    values = np.exp(middle + half * (2 * points - 1))
    found = [{name: float(f"{value:.3g}") for name, value in zip(names, row, strict=True)} for row in values]
    if stage == 0:  # the defaults compete too, in place of the most extreme point
        defaults: Any = resolve(entry.contender.method, entry.options)
        found[int(values[:, 0].argmax())] = {name: value for name in names if (value := getattr(defaults, name))}
    return found


def _grid(entry: Entry) -> dict[str, list[Any]]:
    """The values that a plain class lists for each setting that the user has not fixed."""
    source = entry.contender.source
    grid = {} if source is None else getattr(source.load(), "grid", {})
    try:
        grid = {name: list(values) for name, values in grid.items()}
    except (AttributeError, TypeError) as error:
        raise InputError(f"{entry.method}: its grid must be a dict with a list of values for each setting.") from error
    for name, values in grid.items():
        is_setting = name in entry.contender.class_settings() or entry.contender.takes_any_setting()
        if not values or not (is_setting or entry.contender.honours(name)):
            raise InputError(f"{entry.method}: '{name}' in its grid must be a setting of the class, and have values.")
    fixed = entry.options.keys() - entry.defaulted
    if "outlier_weight" in fixed:
        fixed.add("threshold")
    return {name: values for name, values in grid.items() if name not in fixed}


def _grid_candidates(entry: Entry, stage: int) -> list[dict[str, Any]]:
    """This round's share of the class's defaults and its grid. Of a grid beyond the budget, a fixed sample is taken."""
    grid = _grid(entry)
    shape = [len(values) for values in grid.values()]
    count = math.prod(shape)
    chosen = sorted(random.Random(0).sample(range(count), min(count, ROUNDS * CANDIDATES - 1)))
    points: list[dict[str, Any]] = [{}]
    for flat_index in chosen:
        indices = np.unravel_index(flat_index, shape)
        points.append({name: grid[name][index] for name, index in zip(grid, indices, strict=True)})
    return points[stage::ROUNDS]


def _round(entry: Entry, best: dict[str, Any], stage: int) -> list[dict[str, Any]]:
    """The settings to try for this entry in a round, given the `best` so far."""
    if entry.contender.is_compiled:
        return _candidates(entry, best, stage) if tunable(entry) else []
    return _grid_candidates(entry, stage) if _grid(entry) else []


def tune(
    scenario: Scenario, entries: list[Entry], seed: int, pool: Pool, advance: Callable[[], None]
) -> dict[str, dict[str, Any]]:
    """The best settings of each entry that has any, by its label. `advance` is called ROUNDS x SEEDS times."""
    best: dict[str, dict[str, Any]] = {}
    least_loss = dict.fromkeys((entry.method for entry in entries), math.inf)
    seeds = [(seed + _SEED_OFFSET + index) % 2**63 for index in range(SEEDS)]
    for stage in range(ROUNDS):
        tried = [(entry, values) for entry in entries for values in _round(entry, best.get(entry.method, {}), stage)]
        if not tried:
            for _ in seeds:
                advance()  # the progress bar counts every round
            continue

        contestants = [Entry(entry.contender, entry.options | values) for entry, values in tried]
        losses = np.zeros(len(tried))
        tasks = ((scenario, each, contestants, None) for each in seeds)
        for outcomes in pool(run_trial, tasks):
            losses += [_loss(outcome) for outcome in outcomes]
            advance()
        for (entry, values), loss in zip(tried, losses, strict=True):
            if loss < least_loss[entry.method]:
                least_loss[entry.method] = loss
                best[entry.method] = values
    return best
