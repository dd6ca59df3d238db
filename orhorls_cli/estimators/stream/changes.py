"""Telling a change of system from a faulty sensor, by a robust refit of the rows since an alarm."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Mask
from ..batch.medians import order_statistic, robust_spread
from ..batch.noise import Noise
from ..batch.window_fit import WindowFit

_NOISE_RANGE = (0.5, 1.5)
"""A refit's noise deviation within these multiples of the known one is the same noise."""
_MISSED = 1.5
"""The least median error, in noise deviations, of a system that has changed."""
SPARE_VALUES = 10
"""A fit outvotes outliers if an output has this many more values than twice the regressors."""


@dataclass
class Alarms:
    """Per output: the alarm that awaits its verdict."""

    due: Array
    """The sample at which it is next examined; infinite where there is no alarm."""
    onset: Array
    system: Array
    """(P, L): the estimate when the alarm was raised."""
    deviation: Array
    changes: list[int] = field(default_factory=list)

    @classmethod
    def none(cls, size: int, n_outputs: int) -> "Alarms":
        return cls(np.full(n_outputs, np.inf), np.zeros(n_outputs), np.zeros((size, n_outputs)), np.ones(n_outputs))


def refit_length(size: int) -> int:
    """Rows enough for a robust fit of `size` regressors."""
    return max(100, 5 * size)


def has_enough(window: WindowFit) -> Mask:
    """The outputs with enough values for the fit to outvote outliers."""
    return window.observed.sum(axis=0) >= 2 * window.geometry.rank + SPARE_VALUES


def explained(window: WindowFit) -> Mask:
    """The outputs whose believed values the regressors explain far better than chance: an F test."""
    weights, rank = window.inlier, max(window.geometry.rank, 1)
    unit, count = window.noise.deviation, np.maximum(weights.sum(axis=0), 1e-300)
    targets = np.where(weights > 1e-9, window.targets, 0.0) / unit
    total = (weights * (targets - (weights * targets).sum(axis=0) / count) ** 2).sum(axis=0)
    return (total - (count - rank)) / rank > 2 + 12 / np.sqrt(rank)


def _alive(window: WindowFit, expected: Array) -> Mask:
    """A stuck or dead sensor is predicted well too, by a constant. So an output must follow the inputs, or
    at least vary as much as the old system says that it should.
    """
    spread = robust_spread(window.targets, window.observed)
    varying = explained(window) | (spread >= robust_spread(expected, window.observed))
    return has_enough(window) & (spread > 0) & varying


def other_noise(known: Noise, found: Noise) -> Mask:
    """The outputs whose noise is of another size than was known."""
    ratio = found.deviation / known.deviation
    return (ratio < _NOISE_RANGE[0]) | (ratio > _NOISE_RANGE[1])


def changed(window: WindowFit, before: Array, deviation: Array) -> Mask:
    """The live outputs that `before` misses by more than its noise `deviation`, and by twice the refit's error."""
    expected = window.design @ before
    old = order_statistic(np.abs(window.targets - expected), window.observed)
    new = order_statistic(np.abs(window.residual), window.observed, window.geometry.rank)
    return _alive(window, expected) & (new < 0.5 * old) & (old > _MISSED * deviation)


def shifted(window: WindowFit, before: Array) -> Mask:
    """The live outputs whose predictions the refit moves by more than the noise and its own error.

    That is too little to announce a change, but enough once other outputs have shown one.
    """
    moves = window.design @ (window.system - before) / window.noise.deviation
    excess = (window.inlier * moves**2).sum(axis=0) - 2 * window.geometry.rank
    return _alive(window, window.design @ before) & (excess > window.inlier.sum(axis=0))


def keeps_latest(whole: WindowFit, count: int) -> Mask:
    """The outputs for which the fit explains its last `count` rows."""
    sizes = (np.abs(whole.residual) / np.maximum(whole.spread, 1.0))[-count:]
    believed = (whole.inlier[-count:] > 0.5).sum(axis=0) > whole.observed[-count:].sum(axis=0) / 2
    return believed & (order_statistic(sizes, whole.observed[-count:]) < _MISSED * whole.noise.deviation)


def keeps_earlier(whole: WindowFit, count: int, before: Array) -> Mask:
    """The outputs for which the fit explains its first `count` rows about as well as the system `before` did.

    So does any fit that keeps them, if they were idle: then `before` explained nothing.
    """
    observed, expected = whole.observed[:count], whole.design[:count] @ before
    old = np.maximum(order_statistic(np.abs(whole.targets[:count] - expected), observed), whole.noise.least)
    new = order_statistic(np.abs(whole.residual[:count]), observed)
    idle = (robust_spread(expected, observed) < old) & (new < 2 * whole.noise.deviation)
    return (new < _NOISE_RANGE[1] * old) | idle
