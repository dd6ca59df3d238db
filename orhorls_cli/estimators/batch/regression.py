"""Robust regressions of many columns at once: Huber's fit, an S-estimate and the biweight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Integers, Mask, aligned_zeros, padded_length, product
from ...compiler.jit import entry
from ...compiler.packing import Packed
from ...kernels.reweighting import BIWEIGHT, HUBER, S_ESTIMATE, Descent, descend
from .medians import MAD_TO_DEVIATION, order_statistic

_MOST_STEPS = 60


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

    @cached_property
    def leverage(self) -> Array:
        """(n,): each row's, which add up to the rank."""
        return np.einsum("ij,ij->i", self.basis, self.basis)

    def columns(self, chosen: Integers | list[int]) -> "Problem":
        parts = (self.targets[:, chosen], self.counted[:, chosen], self.spread[:, chosen])
        return Problem(self.basis, *parts, self.least[chosen])

    def rows(self, chosen: Integers | slice) -> "Problem":
        return Problem(self.basis[chosen], self.targets[chosen], self.counted[chosen], self.spread[chosen], self.least)

    def fitted(self, coefficients: Array) -> Array:
        return product(self.basis, coefficients)

    def residual(self, coefficients: Array) -> Array:
        """Over each entry's spread."""
        return (self.targets - self.fitted(coefficients)) / self.spread

    def deviation(self, residual: Array) -> Array:
        """From the median, leaving out as many residuals as a fit could make 0."""
        return np.maximum(MAD_TO_DEVIATION * order_statistic(np.abs(residual), self.counted, self.rank), self.least)

    def uncertainty(self, weights: Array) -> Array:
        """(n,): the deviation of a new entry about a fit of one column with these `weights`, over that of its noise."""
        values, vectors = np.linalg.eigh((self.basis.T * weights) @ self.basis)
        parts = (vectors / np.sqrt(np.maximum(values, 1e-15))).T @ self.basis.T
        return np.sqrt(1 + np.einsum("ij,ij->j", parts, parts) / self.spread[:, 0] ** 2)

    def least_squares(self, weights: Array, residual: Array) -> Array:
        """(rank, C): the weighted fit of `residual`. It is 0 in a direction that no row with a weight moves in."""
        weights = weights / np.maximum(self.spread, 1.0) ** 2
        normal = np.array([(self.basis.T * column) @ self.basis for column in weights.T])
        normal += (1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300) * np.eye(self.rank)
        slope = (weights * residual * self.spread).T @ self.basis
        return np.asarray(np.linalg.solve(normal, slope[:, :, None]))[:, :, 0].T


def chance_error(rank: int, rows: int) -> float:
    """The squared error of a fit's predictions, in all and in noise variances. Real noise persists, so beyond 500 rows
    this is taken to grow with them.
    """
    return rank * max(1, rows / 500)


def _descend(
    problem: Problem, loss: int, start: Array, steps: int, enough: float, emphasis: Array | float, widest: Array | float
) -> tuple[Array, Array]:
    """The coefficients (rank, C) that `kernels.reweighting` arrives at, and their deviations.

    A step that is `enough` of the fit's own error is the last.
    """
    (rows, rank), count = problem.basis.shape, start.shape[1]
    wide = padded_length(rank)
    space = aligned_zeros(wide + 3 * count + 4, padded_length(rows))
    basis, (targets, counted, spread) = space[:wide], space[wide:-4].reshape(3, count, -1)
    basis[:rank, :rows], targets[:, :rows], counted[:, :rows] = problem.basis.T, problem.targets.T, problem.counted.T
    spread[:, :rows], spread[:, rows:], space[-4, :rows] = problem.spread.T, 1.0, emphasis
    coefficients = np.zeros((count, wide))
    coefficients[:, :rank] = start.T
    work = Descent(
        basis=basis,
        targets=targets,
        counted=counted,
        spread=spread,
        emphasis=space[-4],
        least=np.ascontiguousarray(problem.least),
        coefficients=coefficients,
        deviation=np.zeros(count) + widest,
        rows=space[-3:],
        columns=np.zeros((3, wide)),
        rank=rank,
        loss=loss,
        steps=steps,
        gradients=rank + 1 if rank <= 32 else 5,  # wide systems leave the rest to the next step
        enough=enough * chance_error(rank, rows) ** 0.5,
    )
    packed = Packed(work)
    entry(descend, packed)(packed.address)
    return coefficients[:, :rank].T, work.deviation


def huber(problem: Problem, emphasis: Array | float = 1.0) -> Array:
    """Huber's fit, with its corner at the median residual, and with each row's loss times `emphasis` (n,).

    It is convex, and its scale shrinks with the error however large the outliers are, so it needs no start.
    """
    start = np.zeros((problem.rank, problem.targets.shape[1]))
    return _descend(problem, HUBER, start, _MOST_STEPS, 0.1, emphasis, 0.0)[0]


def biweight(problem: Problem, start: Array, widest: Array | float = 0.0) -> Array:
    """The nearest fit on which outliers have no pull. Its deviation may start at `widest`, and halve from there."""
    return _descend(problem, BIWEIGHT, start, _MOST_STEPS, 0.04, 1.0, widest)[0]


def s_steps(problem: Problem, start: Array, steps: int) -> tuple[Array, Array]:
    """Move towards the fit of the best half, as fast-S does (Salibian-Barrera and Yohai, 2006). Also the deviations."""
    return _descend(problem, S_ESTIMATE, start, steps, 0.0, 1.0, 0.0)
