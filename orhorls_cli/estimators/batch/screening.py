"""What a method learns from a fitted window: which entries are outliers, and what to keep of the rest."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ...arrays import Array, Mask
from ..methods import Method
from ..options import L1_THRESHOLD, Options
from .noise import Noise
from .penalised_fit import solve_penalised
from .window_fit import WindowFit

Result = TypeVar("Result")


@dataclass
class Screened:
    """Per entry of the window's usable rows."""

    residual: Array
    """From the window's system, less the outlier."""
    weights: Array
    outliers: Array


class SharedFits:
    """Lets several estimators on the same data solve each distinct batch problem once."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}

    def once(self, key: tuple[Any, ...], solve: Callable[[], Result]) -> Result:
        """`solve()`, or its earlier result for an equal `key`. Callers must not change what they get."""
        hashable = tuple(
            (part.shape, hashlib.sha256(part.tobytes()).digest()) if isinstance(part, np.ndarray) else part
            for part in key
        )
        if hashable not in self._results:
            self._results[hashable] = solve()
        return self._results[hashable]


def outlier_thresholds(options: Options, scale: Array) -> Array:
    """The outlier penalty's weight for each output, once the outputs are multiplied by `scale`."""
    if options.outlier_weight is not None:
        return options.outlier_weight / scale
    return np.full_like(scale, options.threshold)


def _solve_with_ridge(
    window: WindowFit,
    scale: Array,
    residual: Array,
    observed: Mask,
    precision: Array,
    thresholds: Array,
    theta: float | None,
) -> tuple[Array, Mask]:
    """`solve_penalised` on the window's rows and on the ridge's, which say that F is 0 and are never outliers."""
    if window.ridge is None:
        return solve_penalised(window.basis, residual, observed, precision, thresholds, theta)

    count = len(window.design)
    ridge_rows = np.diag(np.sqrt(window.ridge[:, 0]))
    geometry = window.geometry.widened(window.ridge[:, 0] / count)
    design = np.vstack([window.design, ridge_rows])
    basis = np.linalg.qr(design @ geometry.whitener[:, : geometry.rank])[0]

    ridge_residual = -ridge_rows @ window.system * scale
    residual = np.vstack([residual, ridge_residual])
    observed = np.vstack([observed, np.ones_like(ridge_residual, dtype=bool)])
    # Even a bounded pull on a row of high leverage would bend the fit to it. So a known outlier there has none.
    is_free = window.has_high_leverage[:, None] & (window.inlier < 0.5)
    thresholds = np.vstack([thresholds * ~is_free, np.full_like(ridge_residual, np.inf)])
    kept, flagged = solve_penalised(basis, residual, observed, precision, thresholds, theta)
    return kept[:count], flagged[:count]


def screen_window(method: Method, options: Options, window: WindowFit, noise: Noise, shared: SharedFits) -> Screened:
    residual, observed = window.residual, window.observed
    if not method.robust:
        return Screened(residual, observed.astype(float), np.zeros_like(residual))
    if method.automatic:
        weights = np.where(window.weights > 1e-9, window.weights, 0.0)
        return Screened(residual * (weights > 0), weights, residual * (window.inlier < 0.5))

    precision, scale = noise.scaled_precision()
    thresholds, theta = outlier_thresholds(options, scale), options.mcp_theta
    if theta is not None and not options.precondition:
        # The paper starts every method from the l1 problem, where MCP's weight would be far too large.
        thresholds, theta = np.full_like(scale, L1_THRESHOLD), None
    with np.errstate(over="ignore"):
        scaled = residual * scale
    problem = (scaled, observed, precision, thresholds, theta)
    kept, flagged = shared.once(
        (window.design, window.penalties, *problem), lambda: _solve_with_ridge(window, scale, *problem)
    )
    return Screened(kept / scale, observed.astype(float), np.where(flagged, residual - kept / scale, 0.0))
