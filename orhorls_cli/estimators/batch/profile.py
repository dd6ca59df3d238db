"""Noise that grows with the signal, or that is small while the plant rests."""

from itertools import product

import numpy as np

from ...arrays import Array, Mask
from ...kernels.profile import LOUDEST, ORIGIN, QUIETEST, SLOPE
from .medians import quantiles

_SHAPES = np.array(
    [pair for pair in product(3.0 ** -np.arange(1, 10), (1, 1 / 4, 1 / 20, 1 / 100)) if pair[1] > pair[0]]
)
"""As shares of the largest distance from the origin: where the noise begins to grow, and where it stops."""
_EVIDENCE = 10.0
"""A profile is used if it lowers the squared error of the groups' levels by this many times the variance of one."""


def flat_profile(n_outputs: int) -> Array:
    profile = np.zeros((4, n_outputs))
    profile[[QUIETEST, LOUDEST]] = 1.0
    return profile


def relative_variance(profile: Array, prediction: Array, y: Array) -> Array:
    """Each entry's noise variance over its output's usual one: the formula of `kernels.profile`."""
    distance = np.minimum(np.abs(prediction - profile[ORIGIN]), 2 * np.abs(y - profile[ORIGIN]))
    return np.minimum(profile[QUIETEST] + (profile[SLOPE] * distance) ** 2, profile[LOUDEST])


def fit_profile(prediction: Array, residual: Array, counted: Mask, least: Array, rank: int) -> Array:
    """(4, L), from the `counted` entries. No noise is below `least` (L,), and the fit had that `rank`."""
    profile = flat_profile(len(least))
    for i, rows in enumerate(counted.T):
        if rows.sum() >= 30 + 10 * rank:  # with fewer, the fit has bent the residuals too much
            profile[:, i] = _fit_one(prediction[:, i][rows], residual[:, i][rows], least[i])
    return profile


def _fit_one(prediction: Array, residual: Array, least: float) -> Array:
    """Group the rows by their prediction, and fit the logarithm of each group's spread.

    That is taken from the nearest third of its residuals, which outliers hardly ever reach.
    """
    length = max(int(len(residual) ** 0.5 / 2), 7) | 1
    order = np.argsort(prediction)[len(residual) % length :].reshape(-1, length)
    places, groups = prediction[order[:, length // 2]], np.sort(residual[order])
    groups = (
        groups - groups[:, length // 2, None]
    )  # outliers on one side, or a slope that they have bent, add no spread
    levels = np.log(np.maximum(2 * np.sort(np.abs(groups))[:, length // 3 + 1], least))
    origins = quantiles(prediction, [0.02, 0.5, 0.98])
    farthest = np.maximum(np.maximum(prediction.max() - origins, origins - prediction.min()), 1e-300)
    shares = np.abs(places - origins[:, None]) / farthest[:, None]
    knees, ceilings = _SHAPES.T[:, :, None, None]
    errors = (levels - 0.5 * np.log1p((np.minimum(shares, ceilings) / knees) ** 2)).var(axis=2)
    # Such a level has a variance of about 2 / n, and more in small groups with outliers.
    if not len(levels) * (levels.var() - errors.min()) > _EVIDENCE * 2 / (length - 5):
        return flat_profile(1)[:, 0]
    shape, origin = np.unravel_index(errors.argmin(), errors.shape)
    knee, ceiling = _SHAPES[shape] * farthest[origin]
    # The usual noise is that of the informative rows: at the median distance, weighted by distance.
    ordered = np.sort(np.abs(prediction - origins[origin]))
    usual = 1 + (min(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)], ceiling) / knee) ** 2
    loudest = min((1 + (ceiling / knee) ** 2) / usual, 1e4) if _SHAPES[shape, 1] < 1 else 1e4
    return np.array([origins[origin], 1 / usual, 1 / knee / np.sqrt(usual), loudest])
