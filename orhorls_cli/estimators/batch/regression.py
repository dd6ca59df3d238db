"""The steps of a robust regression, each for many columns at once: Huber's fit, an S-estimate and the biweight."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Integers, Mask
from .medians import MAD_TO_DEVIATION, order_statistic, standardised

_EXACT_RANK = 32
"""Up to this rank a step solves its normal equations. Beyond it, a few conjugate gradients cost O(n P) instead."""
_RIDGE = 1e-12
"""Keeps a coefficient where it is if no row with a weight says anything of it."""
_BIWEIGHT, _S_BIWEIGHT = 4.685, 1.548
"""Where Tukey's weight reaches 0, in deviations: for 95% efficiency, and for a breakdown point of one half."""
_MOST_STEPS, _COOLING = 60, 0.5


@dataclass(frozen=True)
class Problem:
    """Fit each column of `targets` (n, C) on the orthonormal columns of `basis` (n, rank)."""

    basis: Array
    targets: Array
    counted: Mask
    """The entries that take part."""
    spread: Array
    """Each entry's noise deviation, over its column's."""
    least: Array
    """(C,): no column's deviation is below this."""

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def columns(self, chosen: Integers | list[int]) -> "Problem":
        parts = (self.targets[:, chosen], self.counted[:, chosen], self.spread[:, chosen])
        return Problem(self.basis, *parts, self.least[chosen])

    def residual(self, coefficients: Array) -> Array:
        """Over each entry's spread."""
        return (self.targets - self.basis @ coefficients) / self.spread

    def deviation(self, residual: Array) -> Array:
        """From the median, leaving out as many residuals as a fit could make 0."""
        return np.maximum(MAD_TO_DEVIATION * order_statistic(np.abs(residual), self.counted, self.rank), self.least)

    def step(self, weights: Array, residual: Array) -> Array:
        """The weighted least-squares fit of `residual`. Quiet entries get no more weight than usual ones."""
        weights = weights * self.counted / np.maximum(self.spread, 1.0) ** 2
        slope = self.basis.T @ (weights * residual * self.spread)
        if self.rank > _EXACT_RANK:
            return _conjugate_gradients(self.basis, weights, slope)
        normal = np.array([(self.basis.T * column) @ self.basis for column in np.ascontiguousarray(weights.T)])
        normal += (_RIDGE * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300) * np.eye(self.rank)
        return np.asarray(np.linalg.solve(normal, slope.T[:, :, None]))[:, :, 0].T


def relative_leverage(basis: Array) -> Array:
    """(n,): each row's leverage, over the mean."""
    return (basis**2).sum(axis=1) * len(basis) / max(basis.shape[1], 1)


def _conjugate_gradients(basis: Array, weights: Array, remainder: Array, steps: int = 5) -> Array:
    step, direction = np.zeros_like(remainder), remainder.copy()
    length = np.einsum("ij,ij->j", remainder, remainder)
    goal = 1e-24 * length
    for _ in range(steps):
        image = basis.T @ (weights * (basis @ direction))
        bend = np.einsum("ij,ij->j", direction, image)
        size = np.divide(length, bend, out=np.zeros_like(bend), where=(bend > 1e-14 * length) & (length > goal))
        step += size * direction
        remainder -= size * image
        previous, length = length, np.einsum("ij,ij->j", remainder, remainder)
        direction = remainder + direction * (length / np.maximum(previous, 1e-300))
    return step


def _descend(problem: Problem, start: Array, emphasis: Array | None, enough: float, widest: Array) -> Array:
    """Reweighted least squares, with the deviation taken anew at each step. A column stops once it has settled."""
    coefficients, moving = start.copy(), np.arange(start.shape[1])
    for done in range(_MOST_STEPS):
        residual = problem.residual(coefficients[:, moving])
        own = problem.deviation(residual)
        deviation = np.maximum(own, widest[moving] * _COOLING**done)
        scaled = standardised(residual, deviation)
        if emphasis is None:
            weights = np.maximum(1 - (scaled / _BIWEIGHT) ** 2, 0) ** 2
        else:
            weights = emphasis / np.maximum(np.abs(scaled) * MAD_TO_DEVIATION, 1.0)
        step = problem.step(weights, scaled)
        coefficients[:, moving] += step * deviation
        going = np.flatnonzero(
            (np.abs(step).max(axis=0, initial=0.0) > enough * np.sqrt(problem.rank)) | (deviation > own)
        )
        if not len(going):
            break
        if len(going) < len(moving):
            problem, moving = problem.columns(going), moving[going]
    return coefficients


def huber(problem: Problem, emphasis: Array) -> Array:
    """Huber's fit, with its corner at the median residual, and with each row's loss times `emphasis` (n, 1).

    It is convex, and its scale shrinks with the error however large the outliers are, so it needs no start.
    """
    return _descend(problem, np.zeros((problem.rank, problem.targets.shape[1])), emphasis, 0.05, 0 * problem.least)


def biweight(problem: Problem, start: Array, widest: Array | None = None) -> Array:
    """The nearest fit on which outliers have no pull. Its deviation may start at `widest`, and shrink from there."""
    return _descend(problem, start, None, 0.02, 0 * problem.least if widest is None else widest)


def s_steps(problem: Problem, start: Array, steps: int) -> tuple[Array, Array]:
    """Move towards an S-estimate. Also returns each scale s, at which the biweight's mean loss is one half.

    These are the I-steps of fast-S (Salibian-Barrera and Yohai, 2006).
    """
    coefficients, residual = start.copy(), problem.residual(start)
    scale, half = problem.deviation(residual), np.maximum(problem.counted.sum(axis=0) - problem.rank, 1) / 2
    for left in range(steps, -1, -1):
        for _ in range(1 if left else 4):
            room = np.maximum(1 - (standardised(residual, scale) / _S_BIWEIGHT) ** 2, 0)
            loss = (problem.counted * (1 - room * room * room)).sum(axis=0)
            scale = np.maximum(scale * np.sqrt(loss / half), problem.least)
        if left:
            coefficients += scale * problem.step(room * room, standardised(residual, scale))
            residual = problem.residual(coefficients)
    return coefficients, scale
