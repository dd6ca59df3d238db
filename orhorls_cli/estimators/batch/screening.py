"""This module decides what a method learns from a fitted window: which entries are outliers, and the weight of each."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ...arrays import Array, Mask
from ..methods import Method
from ..options import L1_THRESHOLD, Options
from .noise import NoiseStatistics
from .penalised_fit import solve_penalised
from .window_fit import NEGLIGIBLE_WEIGHT, WindowFit

Result = TypeVar("Result")


@dataclass
class Screened:
    """The residuals, weights and outliers that one method takes from a batch fit. Each is (fitted rows, outputs)."""

    residual: Array
    """The residual to learn from: the error of the batch fit, less any outlier that the method subtracts."""
    weights: Array
    """The least-squares weight of each entry, from 0 to 1."""
    outliers: Array
    """The estimated size of each outlier, in the output's units. It is 0 for a reading that is no outlier."""


class SharedFits:
    """A cache that lets several estimators on the same data solve each distinct batch problem only once."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}

    def once(self, key: tuple[Any, ...], solve: Callable[[], Result]) -> Result:
        """Return the result of `solve()`, which is called only if no equal `key` has been seen before.

        `key` holds arrays, which are compared by their contents, and hashable values. The result is shared between
        callers, so they must not change it.
        """
        hashable_key = tuple(_hashable(part) for part in key)
        if hashable_key not in self._results:
            self._results[hashable_key] = solve()
        return self._results[hashable_key]


def _hashable(value: Any) -> Hashable:
    """Return an array's shape with a digest of its bytes. Any other value is returned as it is."""
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    return value


def outlier_thresholds(options: Options, scale: Array) -> Array:
    """Return the weight of the outlier penalty (outputs,), for residuals that have been multiplied by `scale`.

    `options.outlier_weight` applies to unscaled residuals, so it is converted. Without it, every output gets
    `options.threshold`, which applies to scaled ones.
    """
    if options.outlier_weight is not None:
        return options.outlier_weight / scale
    return np.full_like(scale, options.threshold)


def screen_window(
    method: Method, options: Options, window: WindowFit, noise: NoiseStatistics, shared: SharedFits
) -> Screened:
    """Return the residuals, weights and outliers that `method` takes from the fitted `window`.

    A method that is not robust takes every reading as it is. One that learns a mixture of noise and outliers
    (`method.automatic`) takes the batch fit's own weights, and reports the readings that are more likely outliers than
    not. Any other solves least squares with a sparsity penalty (l1 or minimax concave) on the outliers, under the
    covariance of `noise`, and subtracts the outliers that it finds. `shared` caches that solution.
    """
    residual = window.residual
    observed = window.observed
    if not method.robust:
        return Screened(residual, observed.astype(float), outliers=np.zeros_like(residual))
    if method.automatic:
        weights = np.where(window.weights > NEGLIGIBLE_WEIGHT, window.weights, 0.0)
        return Screened(residual * (weights > 0), weights, outliers=residual * (window.inlier < 0.5))

    precision, scale = noise.scaled_precision()
    thresholds = outlier_thresholds(options, scale)
    theta = options.mcp_theta
    if theta is not None and not options.precondition:
        # As published, every method starts from an l1 fit, for which the minimax concave penalty's weight is too large.
        thresholds = np.full_like(scale, L1_THRESHOLD)
        theta = None
    with np.errstate(over="ignore"):
        scaled = residual * scale

    key = (window.design, window.penalties, scaled, observed, precision, thresholds, theta)
    scaled_cleaned, flagged = shared.once(
        key, lambda: _solve_with_ridge(window, scale, scaled, observed, precision, thresholds, theta)
    )
    outliers = np.where(flagged, residual - scaled_cleaned / scale, 0.0)
    return Screened(scaled_cleaned / scale, observed.astype(float), outliers)


def _solve_with_ridge(
    window: WindowFit,
    scale: Array,
    residual: Array,
    observed: Mask,
    precision: Array,
    thresholds: Array,
    theta: float | None,
) -> tuple[Array, Mask]:
    """Call `solve_penalised` on the window's rows, allowing for the window's ridge if it has one.

    The ridge enters as extra rows, each of which says that one coefficient is 0, and is never an outlier. `residual`
    (rows, outputs) has been multiplied by `scale` (outputs,). The other arguments are those of `solve_penalised`.

    Returns the scaled residuals less their outliers, and a mask of the outliers, for the window's own rows.
    """
    if window.ridge is None:
        return solve_penalised(window.basis, residual, observed, precision, thresholds, theta)

    n_rows = len(window.design)
    ridge_rows = np.diag(np.sqrt(window.ridge[:, 0]))
    geometry = window.geometry.widened(window.ridge[:, 0] / n_rows)
    design = np.vstack([window.design, ridge_rows])
    basis = np.linalg.qr(design @ geometry.whitener[:, : geometry.rank])[0]

    ridge_residual = -ridge_rows @ window.system * scale
    residual = np.vstack([residual, ridge_residual])
    observed = np.vstack([observed, np.ones_like(ridge_residual, dtype=bool)])
    # Under an l1 penalty an outlier keeps a bounded influence, which in a row of high leverage would still bias the
    # fit. So a known outlier in such a row gets a threshold of 0, and has no influence at all.
    is_ignored = window.has_high_leverage[:, None] & (window.inlier < 0.5)
    thresholds = np.vstack([thresholds * ~is_ignored, np.full_like(ridge_residual, np.inf)])
    cleaned, flagged = solve_penalised(basis, residual, observed, precision, thresholds, theta)
    return cleaned[:n_rows], flagged[:n_rows]
