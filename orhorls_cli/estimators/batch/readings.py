"""What equal readings mean. On a coarse sensor they are ordinary, and hide noise of up to half its step.

On any other sensor, noise would have made them differ. They are night, off, clipped, stuck or dropped out,
and say nothing of the noise, whether or not they are right. Such entries are called *tied*.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Integers, Mask
from .candidates import broad_start
from .medians import robust_spread
from .regression import Problem, biweight

_PILE, _NEIGHBOURS = 5.0, 3
"""A value piles up if it is this many times as frequent as the median of so many values on each side."""
_MANY_LEVELS = 10
"""With fewer values than this, the most frequent is no pile but the middle of a coarse sensor's range."""
_MAJOR = 0.02
"""A level with this share of the readings is no chance repeat of a glitch."""
_SPELL = 10
"""Untied readings that come in runs of this many are no spikes."""


class Readings(NamedTuple):
    """Of one output."""

    step: float
    """The sensor's resolution, where it matters, or 0."""
    piles: Array
    """The values that are tied, the most frequent first."""
    patience: float
    """How many repeats in a row are ordinary."""


def read_output(problem: Problem, values: Array) -> Readings:
    """`values` are the raw readings of a one-column problem."""
    values = values[problem.counted[:, 0]]
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) == len(values):
        return Readings(0.0, np.zeros(0), 0.0)
    # A glitch that lasts repeats its value too, but does not come back to it.
    visits = np.unique(values[np.append(True, values[1:] != values[:-1])], return_counts=True)[1]
    common = (visits > 1) | (counts >= max(_MAJOR * len(values), _SPELL))
    piled = _piled(counts)
    if piled.sum() > 1 and _is_grid(levels[common], counts[common] / len(values)):
        piled[common] = _piled(counts[common])
    free = ~np.isin(values, levels[piled])
    if piled.any() and not _stand_alone(problem, values, free):
        piled[:], free[:] = False, True
    piles = levels[piled][np.argsort(-counts[piled], kind="stable")]
    step = float(np.diff(levels).min()) if len(levels) >= _MANY_LEVELS else 0.0
    common &= ~piled
    sparse = 2 * (counts == 1).sum() > free.sum()
    if step := step if sparse else max(step, _step(levels[common], counts[common])):
        # A fit that is exact on the grid shows that the rounding hides nothing.
        chosen = np.isin(values, levels[common]) if common.sum() > 1 and not sparse else free
        sizes, deviation = _quick_fit(problem, chosen, step / 2)
        step = min(step, 2 * sizes[chosen & (sizes < 4 * deviation)].max(initial=0.0))
    if sparse:
        return Readings(step, piles, 0.0)
    patience = 3 * float(np.quantile(_runs(values[free]), 0.9)) if common.sum() >= _MANY_LEVELS else np.inf
    return Readings(step, piles, patience)


def _is_grid(levels: Array, shares: Array) -> bool:
    """Whether most readings are on three or more levels that are whole steps apart."""
    if len(levels) < 3 or shares.sum() < 0.5:
        return False
    steps = np.diff(levels) / np.diff(levels).min()
    return bool(np.mean(np.abs(steps - np.round(steps)) < 0.02) > 0.6)


def _piled(counts: Integers) -> Mask:
    if len(counts) < _MANY_LEVELS:
        return np.zeros(len(counts), dtype=bool)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    return counts >= _PILE * np.median(around, axis=1)


def _runs(values: Array | Mask) -> Array:
    return np.diff(np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))).astype(float)


def _quick_fit(problem: Problem, chosen: Mask, least: float = 0.0) -> tuple[Array, float]:
    """The counted entries' absolute residuals, and their deviation, from a fit of the `chosen` ones."""
    counted = problem.counted.copy()
    counted[problem.counted] = chosen
    part = replace(problem, counted=counted, least=np.maximum(problem.least, least))
    residual = part.residual(biweight(part, broad_start(part)))
    return np.abs(residual[problem.counted]), float(part.deviation(residual)[0])


def _stand_alone(problem: Problem, values: Array, free: Mask) -> bool:
    """Whether the readings outside the piles are the signal. Otherwise the piles are, and these are its spikes."""
    if free.sum() < 2 * problem.rank + 5:
        return False
    if free.mean() > 0.5 or _runs(free)[int(not free[0]) :: 2].mean() >= _SPELL:
        return True
    deviation, spread = _quick_fit(problem, free)[1], robust_spread(values[:, None], free[:, None])[0]
    if deviation > max(spread / 2, np.median(np.abs(values[free] - np.median(values[~free]))) / 5):
        return False
    # A small minority must also agree with the piles.
    return bool(free.mean() > 0.25 or np.median(_quick_fit(problem, free | ~free, deviation)[0][free]) < 3 * deviation)


def _step(levels: Array, counts: Integers) -> float:
    """The least gap beside a frequent level."""
    if len(levels) < 2:
        return 0.0
    major = counts >= min(_MAJOR * counts.sum(), counts.max() / 2)
    step = float(np.diff(levels)[major[1:] | major[:-1]].min())
    is_code = len(levels) == 2 and step > abs(levels[counts.argmax()]) / 2 > 0  # a constant, and a mark for no value
    return 0.0 if is_code else step
