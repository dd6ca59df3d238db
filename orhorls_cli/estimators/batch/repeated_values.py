"""This module decides what the exactly equal readings of an output mean.

A robust fit looks for the rows that agree best, so it would settle on any value that repeats exactly. Such readings are
therefore sorted out before the fit. There are three cases:

- The readings lie on a grid, so the sensor is coarse. Equal readings are ordinary, and hide noise of up to half a step.
- The readings pile up on one value of a sensor that is otherwise fine. Noise would have made them differ, so they mean
  night, off, clipped or dropped out. Such a value is a *point mass*, and its entries are *tied*. Right or wrong, they
  say nothing of the noise.
- A reading repeats for longer than the sensor usually does, so the sensor is stuck. This module measures how long is
  usual, and the running filter applies that limit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Integers, Mask
from .candidates import leverage_weighted_huber
from .medians import quantiles, robust_spread
from .regression import RegressionProblem, biweight

_POINT_MASS_RATIO = 5.0
"""Readings pile up on a value, as at a sensor's limit, if its count is >= this x the median count of nearby values."""
_NEARBY_LEVELS = 3
"""To see if readings pile up on a value, its count is compared with those of this many distinct values on each side."""
_MANY_LEVELS = 10
"""An output needs this many distinct values before it is tested for a pile-up on one value, or for a stuck sensor.

With fewer, the most frequent value is merely the middle of a coarse sensor's range.
"""
_FREQUENT_SHARE = 0.02
"""A value that has this share of the repeated readings is a real level of the sensor, not a glitch that came twice."""
_GRID_TOLERANCE = 0.02
"""A gap between two values fits a sensor's quantisation grid if gap / (smallest gap) is within this of an integer."""
_MIN_GRID_SHARE = 0.6
"""Sorted values count as quantised if over this share of the gaps between them are multiples of the smallest gap."""
_LONG_RUN_QUANTILE = 0.9
"""This quantile of the lengths of the runs of equal readings is what counts as a long run for a sensor."""
_STUCK_RUN_RATIO = 3
"""A sensor is stuck once a reading repeats over this x the `_LONG_RUN_QUANTILE` of the lengths of its equal runs."""


class RepeatedValues(NamedTuple):
    """What the equal readings of one output say about its sensor."""

    step: float
    """The sensor's resolution, in the output's units. It is 0 if no reading repeats, or the readings do not show it."""
    grid: Array
    """The distinct values that are taken to lie on the sensor's grid."""
    point_masses: Array
    """The values that readings pile up on, with the most frequent first."""
    max_ordinary_repeats: float
    """How many consecutive repeats of a reading are ordinary. More than that mean a stuck sensor."""


def find_repeated_values(values: Array, get_problem: Callable[[], RegressionProblem], output: int) -> RepeatedValues:
    """Return the resolution, the point masses and the usual repeats of one output's raw readings `values` (rows,).

    A point mass is a value that readings pile up on, as at a sensor's limit. `get_problem` returns the regression of
    all outputs on the same rows, in which this one has the index `output`. It is called only if at least half of the
    readings lie on point masses, which is seldom.
    """
    values = values[np.isfinite(values)]
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) == len(values):
        return RepeatedValues(step=0.0, grid=np.zeros(0), point_masses=np.zeros(0), max_ordinary_repeats=0.0)

    is_repeated = counts > 1
    is_point_mass = _find_point_masses(counts)
    if is_point_mass.sum() > 1 and _is_grid(levels[is_repeated], counts[is_repeated] / len(values)):
        # Beside glitches that occur once, readings seem to pile up on every level of a quantised sensor. So compare
        # only the values that repeat.
        is_point_mass[is_repeated] = _find_point_masses(counts[is_repeated])

    is_untied = ~np.isin(values, levels[is_point_mass])
    is_mostly_tied = is_point_mass.any() and is_untied.mean() <= 0.5
    if is_mostly_tied and not _follow_the_inputs(get_problem().columns([output]), values, is_untied):
        # The values that readings pile up on are a signal at rest, and the other readings are spikes on it.
        is_point_mass[:] = False
        is_untied[:] = True
    point_masses = levels[is_point_mass][np.argsort(-counts[is_point_mass], kind="stable")]

    step = float(np.diff(levels).min()) if len(levels) >= _MANY_LEVELS else 0.0
    is_mostly_unique = 2 * (counts == 1).sum() > is_untied.sum()
    if is_mostly_unique:
        return RepeatedValues(step, levels, point_masses, max_ordinary_repeats=0.0)

    is_grid_level = is_repeated & ~is_point_mass
    step = max(step, _coarse_step(levels[is_grid_level], counts[is_grid_level]))
    grid = levels[is_grid_level] if is_grid_level.sum() > 1 else levels
    max_ordinary_repeats = np.inf
    if is_grid_level.sum() >= _MANY_LEVELS:
        long_run = float(quantiles(_run_lengths(values[is_untied]), _LONG_RUN_QUANTILE))
        max_ordinary_repeats = _STUCK_RUN_RATIO * long_run
    return RepeatedValues(step, grid, point_masses, max_ordinary_repeats)


def _is_grid(levels: Array, shares: Array) -> bool:
    """Return whether at least half of the readings are on three or more `levels` that look quantised.

    `levels` are sorted distinct values, and `shares` holds the share of all readings that each one has. Levels look
    quantised if most gaps between them are whole multiples of the smallest gap.
    """
    if len(levels) < 3 or shares.sum() < 0.5:
        return False
    gaps = np.diff(levels)
    steps = gaps / gaps.min()
    is_whole = np.abs(steps - np.round(steps)) < _GRID_TOLERANCE
    return bool(np.mean(is_whole) > _MIN_GRID_SHARE)


def _find_point_masses(counts: Integers) -> Mask:
    """Return a mask of the *point masses*: the values that are far more frequent than the values around them.

    `counts` holds the frequency of each distinct value, in the order of the values. With fewer than 10 distinct
    values, none is marked.
    """
    if len(counts) < _MANY_LEVELS:
        return np.zeros(len(counts), dtype=bool)
    padded = np.pad(counts.astype(float), _NEARBY_LEVELS, "reflect")
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEARBY_LEVELS + 1)
    return counts >= _POINT_MASS_RATIO * quantiles(nearby.T, 0.5)


def _run_lengths(values: Array) -> Array:
    """Return the length of each run of consecutive equal `values`, as floats."""
    is_boundary = np.concatenate([[True], values[1:] != values[:-1], [True]])
    return np.diff(np.flatnonzero(is_boundary)).astype(float)


def _follow_the_inputs(problem: RegressionProblem, values: Array, is_untied: Mask) -> bool:
    """Return whether the regressors explain the minority of an output's readings that do not pile up on one value.

    `problem` is the regression of that one output. `values` and `is_untied` have an entry for each of its counted rows.
    `is_untied` marks that minority, and the others are called tied. The untied readings are explained if a robust fit
    of them alone leaves at most half of their spread, or at most a fifth of their median distance from the tied
    readings.
    """
    min_rows = 2 * problem.rank + 5
    if is_untied.sum() < min_rows:
        return False
    untied = replace(problem, counted=problem.counted.copy())
    untied.counted[problem.counted] = is_untied
    coefficients = biweight(untied, leverage_weighted_huber(untied))
    deviation = untied.deviation(untied.residual(coefficients))[0]

    spread = robust_spread(values[:, None], is_untied[:, None])[0]
    distance_from_tied = np.median(np.abs(values[is_untied] - np.median(values[~is_untied])))
    return bool(deviation <= max(spread / 2, distance_from_tied / 5))


def _coarse_step(levels: Array, counts: Integers) -> float:
    """Return the smallest gap beside a frequent one of the sorted `levels`, or 0 if there are fewer than two levels.

    `counts` holds each level's frequency. A level is frequent if it has 2% of their total, or half of the largest.
    """
    if len(levels) < 2:
        return 0.0
    is_frequent = counts >= min(_FREQUENT_SHARE * counts.sum(), counts.max() / 2)
    is_beside_frequent = is_frequent[1:] | is_frequent[:-1]
    return float(np.diff(levels)[is_beside_frequent].min())
