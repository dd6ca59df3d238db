"""What equal readings mean. On a coarse sensor they are ordinary, and hide noise of up to half its step.

On any other sensor, noise would have made them differ. They are night, off, clipped, stuck or dropped out,
and say nothing of the noise, whether or not they are right. Such entries are called *tied*.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Integers, Mask
from .candidates import broad_start
from .medians import quantiles, robust_spread
from .regression import Problem, biweight

_PILE, _NEIGHBOURS = 5.0, 3
"""A value piles up if it is this many times as frequent as the median of so many values on each side."""
_MANY_LEVELS = 10
"""With fewer values than this, the most frequent is no pile but the middle of a coarse sensor's range."""
_MAJOR = 0.02
"""A level with this share of the readings is no chance repeat of a glitch."""


class Readings(NamedTuple):
    """Of one output."""

    step: float
    """The sensor's resolution, where it matters, or 0."""
    grid: Array
    """The values that it was found from."""
    piles: Array
    """The values that are tied, the most frequent first."""
    patience: float
    """How many repeats in a row are ordinary."""


def read_output(values: Array, regression: Callable[[], Problem], i: int) -> Readings:
    """`values` are the raw readings of output i. The `regression` of all outputs is seldom needed."""
    values = values[np.isfinite(values)]
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) == len(values):
        return Readings(0.0, np.zeros(0), np.zeros(0), 0.0)
    common = counts > 1
    piled = _piled(counts)
    if piled.sum() > 1 and _is_grid(levels[common], counts[common] / len(values)):
        piled[common] = _piled(counts[common])
    free = ~np.isin(values, levels[piled])
    if piled.any() and free.mean() <= 0.5 and not _stand_alone(regression().columns([i]), values, free):
        piled[:], free[:] = False, True
    piles = levels[piled][np.argsort(-counts[piled], kind="stable")]
    step = float(np.diff(levels).min()) if len(levels) >= _MANY_LEVELS else 0.0
    common &= ~piled
    sparse = 2 * (counts == 1).sum() > free.sum()
    step = step if sparse else max(step, _step(levels[common], counts[common]))
    if sparse:
        return Readings(step, levels, piles, 0.0)
    patience = 3 * float(quantiles(_runs(values[free]), 0.9)) if common.sum() >= _MANY_LEVELS else np.inf
    return Readings(step, levels[common] if common.sum() > 1 else levels, piles, patience)


def _is_grid(levels: Array, shares: Array) -> bool:
    """Whether most readings are on three or more levels that are whole steps apart."""
    if len(levels) < 3 or shares.sum() < 0.5:
        return False
    steps = np.diff(levels) / np.diff(levels).min()
    return bool(np.mean(np.abs(steps - np.round(steps)) < 0.02) > 0.6)


def _piled(counts: Integers) -> Mask:
    if len(counts) < _MANY_LEVELS:
        return np.zeros(len(counts), dtype=bool)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(1.0 * counts, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    return counts >= _PILE * quantiles(around.T, 0.5)


def _runs(values: Array | Mask) -> Array:
    return np.diff(np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))).astype(float)


def _stand_alone(problem: Problem, values: Array, free: Mask) -> bool:
    """Whether a minority of `free` readings follow the inputs. Otherwise they are spikes, on a signal that rests."""
    if free.sum() < 2 * problem.rank + 5:
        return False
    sizes = np.abs(values[free] - np.median(values[~free]))
    part = replace(problem, counted=problem.counted.copy())
    part.counted[problem.counted] = free
    deviation = part.deviation(part.residual(biweight(part, broad_start(part))))[0]
    return bool(deviation <= max(robust_spread(values[:, None], free[:, None])[0] / 2, np.median(sizes) / 5))


def _step(levels: Array, counts: Integers) -> float:
    """The least gap beside a frequent level."""
    if len(levels) < 2:
        return 0.0
    major = counts >= min(_MAJOR * counts.sum(), counts.max() / 2)
    return float(np.diff(levels)[major[1:] | major[:-1]].min())
