"""This module draws the impulsive noise of a simulation: sparse outliers, or alpha-stable noise in every entry."""

import functools

import numpy as np

from ..arrays import Array
from .scenarios import Scenario

STABLE_OUTLIER_SCALES = 5.0
"""An alpha-stable draw is a true outlier if it is beyond this many times its scale. Smaller ones count as noise.

That makes outliers of 8.5% of the readings at an alpha of 1.2, 4.1% at 1.5 and 1.3% at 1.8.
"""
_GRID_POINTS = 400
"""The number of points along each side of the unit square, over which `stable_inlier_variance` integrates."""


def standard_stable(alpha: float, first: Array, second: Array) -> Array:
    """Return symmetric alpha-stable values, with the characteristic function exp(-|t|^alpha).

    `first` and `second` are independent uniform values in (0, 1), and the result has their broadcast shape.
    This is the method of Chambers, Mallows and Stuck (1976). SciPy's `levy_stable` has the same law, but its
    first draws depend on how many are asked for, so a longer dataset would not extend a shorter one.
    """
    angle = np.pi * (first - 0.5)
    exponential = -np.log(second)
    direction = np.sin(alpha * angle) / np.cos(angle) ** (1 / alpha)
    radius = (np.cos((1 - alpha) * angle) / exponential) ** ((1 - alpha) / alpha)
    return direction * radius


@functools.cache
def stable_inlier_variance(alpha: float) -> float:
    """Return the variance of the standard alpha-stable values within `STABLE_OUTLIER_SCALES`, by the midpoint rule."""
    grid = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    values = standard_stable(alpha, grid[:, None], grid[None, :])
    inliers = values[np.abs(values) <= STABLE_OUTLIER_SCALES]
    return float(np.mean(inliers**2))


class ImpulseGenerator:
    """Draws the impulsive noise of consecutive rows, of the kind that `scenario.impulses` names.

    With "uniform" or "gaussian", each entry is an outlier with the probability `outlier_prob`. The outliers have zero
    mean and the variance `outlier_var`. With "stable:ALPHA", every entry gets an independent, symmetric alpha-stable
    value with the characteristic function exp(-|sigma t|^ALPHA), where sigma is the deviation of its Gaussian noise.
    """

    def __init__(
        self, scenario: Scenario, noise_sd: Array, places: np.random.Generator, sizes: np.random.Generator
    ) -> None:
        """Set up the draws. `noise_sd` (L,) is the standard deviation of each output's Gaussian noise.

        The stream `places` decides which entries are hit, so that uniform and Gaussian outliers hit the same ones.
        It also gives the uniform outliers' values. The stream `sizes` gives the Gaussian and the stable values.
        """
        self._scenario = scenario
        self._noise_sd = noise_sd
        self._places = places
        self._sizes = sizes

    def draw(self, count: int) -> tuple[Array, Array]:
        """Return the noise to add to the next `count` rows of y, and the part of it that counts as outliers.

        Both are (count, L). They differ only for stable noise, whose small values are not outliers.
        """
        alpha = self._scenario.stable_alpha
        if alpha is None:
            outliers = self._draw_sparse_outliers(count)
            return outliers, outliers
        uniform = self._sizes.random((count, 2, self._scenario.n_outputs))
        standard = standard_stable(alpha, uniform[:, 0], uniform[:, 1])
        added = self._noise_sd * standard
        return added, np.where(np.abs(standard) > STABLE_OUTLIER_SCALES, added, 0.0)

    def _draw_sparse_outliers(self, count: int) -> Array:
        """Return uniform or Gaussian outliers (count, L), with 0 in the entries that are not hit."""
        scenario = self._scenario
        uniform = self._places.random((count, 2, scenario.n_outputs))
        is_hit = uniform[:, 0] < scenario.outlier_prob
        if scenario.impulses == "gaussian":
            sizes = np.sqrt(scenario.outlier_var) * self._sizes.standard_normal(is_hit.shape)
        else:
            half_width = np.sqrt(3 * scenario.outlier_var)  # A uniform value in (-h, h) has the variance h^2 / 3.
            sizes = half_width * (2 * uniform[:, 1] - 1)
        return np.where(is_hit, sizes, 0.0)
