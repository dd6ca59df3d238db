"""The impulsive noise of a simulation: sparse outliers, or alpha-stable noise in every entry."""

import functools

import numpy as np

from ..arrays import Array
from .scenarios import Scenario

STABLE_OUTLIER_SCALES = 5.0
"""A stable draw is a true outlier beyond this many times its scale. Smaller ones count as noise."""
_GRID_POINTS = 400


def standard_stable(alpha: float, first: Array, second: Array) -> Array:
    """Symmetric alpha-stable values, with characteristic function exp(-|t|^alpha), from two uniform ones in (0, 1).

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
    """The variance of the standard stable draws that are not outliers, by the midpoint rule."""
    grid = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    values = standard_stable(alpha, grid[:, None], grid[None, :])
    inliers = values[np.abs(values) <= STABLE_OUTLIER_SCALES]
    return float(np.mean(inliers**2))


class Impulses:
    """Draws the impulsive noise of consecutive rows."""

    def __init__(
        self, scenario: Scenario, noise_sd: Array, places: np.random.Generator, sizes: np.random.Generator
    ) -> None:
        """`noise_sd` (L,) is the deviation of each output's Gaussian noise, and the scale of its stable noise.

        `places` decides which entries are hit, so that uniform and Gaussian impulses hit the same ones.
        """
        self._scenario = scenario
        self._noise_sd = noise_sd
        self._places = places
        self._sizes = sizes

    def draw(self, count: int) -> tuple[Array, Array]:
        """What is added to the next rows of y, and the part of that which counts as outliers. Both are (count, L)."""
        alpha = self._scenario.stable_alpha
        if alpha is None:
            outliers = self._sparse(count)
            return outliers, outliers
        uniform = self._sizes.random((count, 2, self._scenario.n_outputs))
        standard = standard_stable(alpha, uniform[:, 0], uniform[:, 1])
        added = self._noise_sd * standard
        return added, np.where(np.abs(standard) > STABLE_OUTLIER_SCALES, added, 0.0)

    def _sparse(self, count: int) -> Array:
        scenario = self._scenario
        uniform = self._places.random((count, 2, scenario.n_outputs))
        is_hit = uniform[:, 0] < scenario.outlier_prob
        if scenario.impulses == "gaussian":
            sizes = np.sqrt(scenario.outlier_var) * self._sizes.standard_normal(is_hit.shape)
        else:
            sizes = np.sqrt(3 * scenario.outlier_var) * (2 * uniform[:, 1] - 1)
        return np.where(is_hit, sizes, 0.0)
