"""Batch regression that needs no noise level and survives many outliers, in O(n P L) a step."""

import numpy as np

from ...arrays import Array, Mask
from .medians import FAR, MAD_TO_DEVIATION, order_statistic


def _weighted_step(basis: Array, weights: Array, score: Array, steps: int) -> Array:
    """Solve (B' diag(w) B) step = B' score for every output at once, by conjugate gradients."""
    remainder = basis.T @ score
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


def robust_regression(basis: Array, y: Array, observed: Mask, least: Array) -> Array:
    """Coefficients of `y` (n, L) on the orthonormal columns of `basis`, by reweighted least squares.

    Huber's weights come first, with the corner at the median residual: that is convex, and its scale
    shrinks with the error, however large the outliers are. Tukey's biweight then removes their pull.
    """
    rank = basis.shape[1]
    y = np.where(observed, y, 0.0)
    coefficients = np.zeros((rank, y.shape[1]))
    for redescending, enough in ((False, 0.02), (True, 0.01)):
        for _ in range(60):
            residual = y - basis @ coefficients
            median = np.maximum(order_statistic(np.abs(residual), observed, rank), least)
            scaled = np.clip(residual, -FAR * median, FAR * median) / median
            if redescending:
                weights = observed * np.maximum(1 - (scaled / (4.685 * MAD_TO_DEVIATION)) ** 2, 0) ** 2
            else:
                weights = observed / np.maximum(np.abs(scaled), 1.0)
            step = _weighted_step(basis, weights, weights * scaled, 4)
            coefficients += step * median
            if np.abs(step).max(initial=0.0) <= enough * np.sqrt(rank):
                break
    return coefficients
