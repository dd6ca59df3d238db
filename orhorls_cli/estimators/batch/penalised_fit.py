"""The paper's warm start: minimise the sum of |y - F x - o|^2_W / 2 + weights' |o| over F and every o.

For given outliers F is a projection, whatever W is, so only o is left. Accelerated proximal gradient
crawls on that from o = 0, since outliers are thousands of thresholds large. From the residuals of a
robust fit it has only a few thresholds to travel, and converges linearly.
"""

import numpy as np

from ...arrays import Array, Mask
from .medians import FAR

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 5000


def _minimise(basis: Array, residual: Array, precision: Array, weights: Array, start: Array) -> Array:
    step = 1 / np.linalg.eigvalsh(precision)[-1]
    mixing, bound = step * precision, step * weights
    outliers = ahead = start
    momentum = 1.0
    for _ in range(_MAX_ITERATIONS):
        kept = residual - ahead
        point = ahead + (kept - basis @ (basis.T @ kept)) @ mixing
        new = point - np.minimum(np.maximum(point, -bound), bound)
        descent, move, outliers = new - ahead, new - outliers, new
        if np.abs(descent).max() <= _TOLERANCE:
            break
        if np.vdot(descent, move) < 0:  # the momentum points uphill
            momentum = 1.0
        previous, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        ahead = new + (previous - 1) / momentum * move
    return outliers


def solve_penalised(
    basis: Array, residual: Array, observed: Mask, precision: Array, thresholds: Array, theta: float | None
) -> tuple[Array, Mask]:
    """The residuals less their outliers, and which entries have one.

    `basis` (n, rank) is orthonormal and spans the inputs. `residual` (n, L) comes from a robust fit,
    in the units that give `precision` a unit diagonal. With `theta`, the l1 penalty is reweighted
    towards a local minimum of MCP instead.
    """
    residual = np.clip(np.where(observed, residual, 0.0), -FAR, FAR)
    weights = observed * thresholds
    outliers = residual - np.clip(residual, -weights, weights)
    for _ in range(1 if theta is None else 3):
        slope = weights if theta is None else np.maximum(weights - np.abs(outliers) / theta, 0.0)
        outliers = _minimise(basis, residual, precision, slope, outliers)
    return residual - outliers, observed & (outliers != 0)
