"""This module searches for each method's best settings on a scenario, for `compare --tune`.

Every method has the same budget: up to 32 candidates, in 4 rounds of 8, each run on 8 seeds that no trial uses.
The best candidate has the least mean of log(NRMSE) along its learning curves. For a compiled method, each
round samples a smaller range around the best point so far. A plain class lists its candidates in its attribute `grid`.
"""

import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..errors import InputError
from ..estimators.options import parse_prior, resolve
from .contenders import Entry
from .outcome import Outcome
from .scenarios import Scenario
from .simulator import SEED_LIMIT
from .trials import Pool, run_trial

ROUNDS = 4
"""The number of rounds in the search for a method's settings."""
CANDIDATES = 8
"""The number of candidate settings that a method tries in one round, at most."""
SEEDS = 8
"""The number of simulated datasets on which each candidate is scored."""
_SEED_OFFSET = 2**62
"""Tuning adds this to the first trial's seed, so that no method is tuned on the data that it is then tested on."""
_RANGES = {"threshold": (0.05, 200.0), "mcp_theta": (1.1, 500.0), "prior_weight": (1e-5, 1e-1)}
"""The least and the greatest value that is searched, for each option of a compiled method that can be tuned."""
_NARROWING = 0.4
"""Each round of `--tune` searches this share of the last round's range of log(value), around the best value so far."""


def tune(
    scenario: Scenario, entries: list[Entry], seed: int, pool: Pool, advance: Callable[[], None]
) -> dict[str, dict[str, Any]]:
    """Return the best settings on `scenario` of each method in `entries`, keyed by its label (its name as typed).

    An entry is left out if it has nothing to tune, or if all of its candidates failed. `seed` is the first seed of the
    trials, from which other seeds are derived. `advance` moves a progress bar, and is called ROUNDS x SEEDS times.
    """
    best: dict[str, dict[str, Any]] = {}
    least_loss = {entry.label: math.inf for entry in entries}
    seeds = [(seed + _SEED_OFFSET + index) % SEED_LIMIT for index in range(SEEDS)]
    for round_index in range(ROUNDS):
        candidates = []
        for entry in entries:
            for settings in _candidates(entry, best.get(entry.label, {}), round_index):
                candidates.append((entry, settings))
        if not candidates:
            for _ in seeds:
                advance()  # The progress bar counts every round, even an empty one.
            continue

        candidate_entries = [Entry(entry.contender, entry.options | settings) for entry, settings in candidates]
        losses = np.zeros(len(candidates))
        tasks = ((scenario, tuning_seed, candidate_entries, None) for tuning_seed in seeds)
        for outcomes in pool(run_trial, tasks):
            losses += [_loss(outcome) for outcome in outcomes]
            advance()
        for (entry, settings), loss in zip(candidates, losses, strict=True):
            if loss < least_loss[entry.label]:
                least_loss[entry.label] = loss
                best[entry.label] = settings
    return best


def _loss(outcome: Outcome) -> float:
    """Return the mean logarithm of the NRMSE along the learning curve, or infinity if the method failed.

    The NRMSE is the relative error of the coefficients. The whole curve counts, so a slow recovery from a change is
    penalised as well as a high final error.
    """
    errors = np.append(outcome.curve[outcome.curve > 0], outcome.nrmse)
    log_errors = np.log(errors)
    return math.inf if outcome.failure is not None else float(log_errors.mean())


def _candidates(entry: Entry, best: dict[str, Any], round_index: int) -> list[dict[str, Any]]:
    """Return the settings that the method `entry` tries in a round of tuning, given its `best` so far. May be empty."""
    if entry.contender.is_compiled:
        return _sobol_candidates(entry, best, round_index)
    return _grid_candidates(entry, round_index)


def _tunable_options(entry: Entry) -> list[str]:
    """Return the names of the options in `_RANGES` that the entry's compiled method uses, and that are not yet set."""
    options = resolve(entry.contender.method, entry.options)
    is_used = {
        "threshold": options.threshold is not None,
        "mcp_theta": options.mcp_theta is not None,
        "prior_weight": parse_prior(options.prior).kind in ("l1", "l2"),
    }
    return [name for name in _RANGES if is_used[name] and entry.options.get(name) is None]


def _sobol_candidates(entry: Entry, best: dict[str, float], round_index: int) -> list[dict[str, float]]:
    """Return a round's candidate options for a compiled method, rounded to three digits.

    They are Sobol points in a box of the options' logarithms. The box shrinks with each round, is centred on the `best`
    options so far, and is moved where needed to stay within `_RANGES`.
    """
    names = _tunable_options(entry)
    if not names:
        return []
    low, high = np.log([_RANGES[name] for name in names]).T
    half_width = (high - low) / 2 * _NARROWING**round_index
    log_best = np.array([np.log(best[name]) if name in best else np.nan for name in names])
    centre = np.where(np.isnan(log_best), (low + high) / 2, log_best)
    centre = np.clip(centre, low + half_width, high - half_width)

    unit_points = qmc.Sobol(len(names), scramble=False).random(CANDIDATES) + 0.5 / CANDIDATES
    points = np.exp(centre + half_width * (2 * unit_points - 1))
    candidates = []
    for point in points:
        candidates.append({name: float(f"{value:.3g}") for name, value in zip(names, point, strict=True)})

    if round_index == 0:  # The method's defaults are tried too, in place of the point whose first option is largest.
        defaults = resolve(entry.contender.method, entry.options)
        default_values = {name: getattr(defaults, name) for name in names}
        most_extreme = int(points[:, 0].argmax())
        candidates[most_extreme] = {name: value for name, value in default_values.items() if value}
    return candidates


def _free_grid(entry: Entry) -> dict[str, list[Any]]:
    """Return the values to try that the method's Python class lists in `grid`, for each setting the user has not fixed.

    Raise InputError unless the grid maps settings of the class to lists of values.
    """
    source = entry.contender.source
    grid = {} if source is None else getattr(source.load(), "grid", {})
    try:
        grid = {name: list(values) for name, values in grid.items()}
    except (AttributeError, TypeError) as error:
        raise InputError(f"{entry.label}: its grid must be a dict with a list of values for each setting.") from error
    for name, values in grid.items():
        is_setting = name in entry.contender.class_settings() or entry.contender.takes_any_setting()
        if not values or not (is_setting or entry.contender.honours(name)):
            raise InputError(f"{entry.label}: '{name}' in its grid must be a setting of the class, and have values.")
    fixed = entry.options.keys() - entry.defaulted
    if "outlier_weight" in fixed:  # It sets the same penalty as the threshold does.
        fixed.add("threshold")
    return {name: values for name, values in grid.items() if name not in fixed}


def _grid_candidates(entry: Entry, round_index: int) -> list[dict[str, Any]]:
    """Return the settings to try in one round of tuning, for a method that is a Python class with a `grid` attribute.

    The candidates of all rounds are the class's defaults, as an empty dict, and the points of its grid. They are dealt
    to the rounds in turn. If the grid has more points than `ROUNDS * CANDIDATES - 1`, a fixed random sample of them is
    used.
    """
    grid = _free_grid(entry)
    if not grid:
        return []
    shape = [len(values) for values in grid.values()]
    n_points = math.prod(shape)
    n_sampled = min(n_points, ROUNDS * CANDIDATES - 1)
    sampled = sorted(random.Random(0).sample(range(n_points), n_sampled))
    candidates: list[dict[str, Any]] = [{}]
    for flat_index in sampled:
        indices = np.unravel_index(flat_index, shape)
        candidates.append({name: grid[name][index] for name, index in zip(grid, indices, strict=True)})
    return candidates[round_index::ROUNDS]
