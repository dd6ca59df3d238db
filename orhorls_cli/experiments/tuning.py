"""Searching each method's weights, with the same budget for each, on seeds that no trial uses."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..estimators.methods import find_method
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
    """The weights that the method has, and that the user has not fixed."""
    options = resolve(find_method(entry.method), entry.options)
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
        defaults: Any = resolve(find_method(entry.method), entry.options)
        found[int(values[:, 0].argmax())] = {name: value for name in names if (value := getattr(defaults, name))}
    return found


def tune(
    scenario: Scenario, entries: list[Entry], seed: int, pool: Pool, advance: Callable[[], None]
) -> dict[str, dict[str, float]]:
    """The best weights of each method that has any. `advance` is called ROUNDS x SEEDS times."""
    searched = [entry for entry in entries if tunable(entry)]
    best: dict[str, tuple[float, dict[str, float]]] = {entry.method: (math.inf, {}) for entry in searched}
    seeds = [(seed + _SEED_OFFSET + index) % 2**63 for index in range(SEEDS)]
    for stage in range(ROUNDS):
        tried = [(entry, values) for entry in searched for values in _candidates(entry, best[entry.method][1], stage)]
        contestants = [Entry(entry.method, entry.options | values) for entry, values in tried]
        losses = np.zeros(len(tried))
        for outcomes in pool(run_trial, ((scenario, each, contestants, None) for each in seeds)):
            losses += [_loss(outcome) for outcome in outcomes]
            advance()
        for (entry, values), loss in zip(tried, losses, strict=True):
            if loss < best[entry.method][0]:
                best[entry.method] = (loss, values)
    return {method: values for method, (_, values) in best.items()}
