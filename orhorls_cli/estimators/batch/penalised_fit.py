"""This module solves the paper's warm start: minimise the sum of |y - F x - o|^2_W / 2 + weights' |o| over F and all o.

Here F is the system, o is a row's vector of outliers, and W is the inverse covariance of the noise. For given outliers,
F is a least-squares projection, whatever W is, so only the outliers are left to find. Accelerated proximal gradient is
very slow at that from o = 0, since outliers can be thousands of thresholds large. From the residuals of a robust fit it
has only a few thresholds to travel, and converges linearly.
"""

import numpy as np

from ...arrays import Array, Mask
from .medians import MAX_STANDARD_RESIDUAL

_TOLERANCE = 1e-8
"""Proximal gradient stops once an iteration moves no estimated outlier by over this many noise standard deviations."""
_MAX_ITERATIONS = 5000
"""The most steps that the proximal gradient method takes."""
_MCP_ROUNDS = 3
"""The number of reweighted l1 problems that are solved to approach a minimum under the minimax concave penalty."""


def solve_penalised(
    basis: Array, residual: Array, observed: Mask, precision: Array, thresholds: Array, theta: float | None
) -> tuple[Array, Mask]:
    """Find the outliers o that minimise |residual - basis c - o|^2_W / 2 + sum(thresholds |o|) over o and c.

    `basis` (rows, rank) is orthonormal and spans the regressors. `residual` (rows, outputs) comes from a robust fit, in
    the units that give the noise's inverse covariance W = `precision` a unit diagonal. `thresholds` are the weights of
    the l1 penalty, for each output or for each entry. With a `theta`, the l1 penalty is reweighted towards a local
    minimum of the minimax concave penalty (MCP) of that parameter.

    Returns the residuals less their outliers, and a mask of the `observed` entries that have an outlier.
    """
    residual = np.clip(np.where(observed, residual, 0.0), -MAX_STANDARD_RESIDUAL, MAX_STANDARD_RESIDUAL)
    weights = observed * thresholds
    outliers = residual - np.clip(residual, -weights, weights)
    if theta is None:
        outliers = _minimise_l1(basis, residual, precision, weights, outliers)
    else:
        for _ in range(_MCP_ROUNDS):
            mcp_slopes = np.maximum(weights - np.abs(outliers) / theta, 0.0)
            outliers = _minimise_l1(basis, residual, precision, mcp_slopes, outliers)
    return residual - outliers, observed & (outliers != 0)


def _minimise_l1(basis: Array, residual: Array, precision: Array, weights: Array, start: Array) -> Array:
    """Return the outliers o (rows, outputs) that minimise |Q (residual - o)|^2_W / 2 + the sum of weights |o|.

    Q removes what the orthonormal `basis` (rows, rank) can fit, and W is `precision` (outputs, outputs). The method is
    accelerated proximal gradient (FISTA) with adaptive restarts, from the outliers `start`.
    """
    step_size = 1 / np.linalg.eigvalsh(precision)[-1]
    scaled_precision = step_size * precision
    threshold = step_size * weights

    outliers = start
    extrapolated = start
    momentum = 1.0
    for _ in range(_MAX_ITERATIONS):
        cleaned = residual - extrapolated
        point = extrapolated + (cleaned - basis @ (basis.T @ cleaned)) @ scaled_precision
        thresholded = point - np.minimum(np.maximum(point, -threshold), threshold)
        descent = thresholded - extrapolated
        change = thresholded - outliers
        outliers = thresholded
        if np.abs(descent).max() <= _TOLERANCE:
            break

        momentum_points_uphill = np.vdot(descent, change) < 0
        if momentum_points_uphill:
            momentum = 1.0
        previous_momentum = momentum
        momentum = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        extrapolated = outliers + (previous_momentum - 1) / momentum * change
    return outliers
