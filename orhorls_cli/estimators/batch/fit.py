"""A batch fit of a window of raw rows: the warm-up, or the rows after a change."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ..regressors import Layout
from .geometry import Geometry
from .medians import order_statistic, robust_spread
from .noise import Noise, fit_noise, rounding_level
from .regression import robust_regression

_REPAIR_ROUNDS = 6
_REMOTE = 6.0
"""An input this many times the width of its middle 90% beyond that range could decide a fit by itself."""


class Centres(NamedTuple):
    """What is taken off the data before any arithmetic, so that large offsets cost no digits."""

    regressors: Array
    outputs: Array


@dataclass
class WindowFit:
    """A window's usable rows and their fit. Regressors and outputs have their centres taken off."""

    usable: Mask
    """Which of the raw rows these are."""
    design: Array
    targets: Array
    observed: Mask
    centre: Array
    output_centre: Array
    geometry: Geometry
    system: Array
    """(P, L)"""
    noise: Noise
    inlier: Array
    repaired: Array
    """Every raw row's outputs, as they should enter the lags."""

    @property
    def residual(self) -> Array:
        return np.where(self.observed, self.targets - self.design @ self.system, 0.0)

    @property
    def basis(self) -> Array:
        """Orthonormal columns that span the design."""
        return np.linalg.qr(self.design @ self.geometry.whitener[:, : self.geometry.rank])[0]

    def persistence(self, layout: Layout) -> Array:
        """(P,): the lag-one autocorrelation of each coefficient's influence, the columns of X (X' X)^-1."""
        whitener = self.geometry.whitener[:, : self.geometry.rank]
        influence = self.design @ whitener @ (layout.uncentring(self.centre) @ whitener).T
        influence /= np.maximum(np.abs(influence).max(axis=0), 1e-300)
        return (influence[1:] * influence[:-1]).sum(axis=0) / np.maximum((influence**2).sum(axis=0), 1.0)


def usable_rows(layout: Layout, x: Array, y: Array, robust: bool) -> Mask:
    """The rows with every input and some output.

    A robust fit also leaves out a row of zeros, and one that repeats the row before it, as an idle or
    frozen logger writes them: they would pass for evidence that there is no noise.
    """
    complete = np.asarray(np.isfinite(x).all(axis=1))
    usable = np.asarray(np.isfinite(y).any(axis=1))
    usable[: layout.reach] = False
    for lag in range(layout.delay, min(layout.delay + layout.x_lags + 1, len(x))):
        usable[lag:] &= complete[: len(x) - lag]
    if robust:
        rows = np.nan_to_num(np.hstack([x, y]))
        usable &= rows.any(axis=1)
        usable[1:] &= (rows[1:] != rows[:-1]).any(axis=1)
    return usable


def fit_window(
    layout: Layout,
    x: Array,
    y: Array,
    robust: bool,
    centres: Centres | None = None,
    start: Array | None = None,
) -> WindowFit:
    """Fit the window. What it cannot identify keeps the value that it has in `start` (P, L).

    Lagged outputs carry their outliers into the regressors, so fitting alternates with repairing.
    """
    usable = usable_rows(layout, x, y, robust)
    observed = np.isfinite(y)
    y = np.where(observed, y, np.nan)
    repaired = _first_repair(y, observed & usable[:, None], robust) if layout.y_lags else y
    if centres is None:
        centres = _centres(layout, layout.design(x, repaired)[usable], y[usable])
    if robust:
        usable &= ~_glitched(layout, layout.design(x, repaired) - centres.regressors, y, usable, centres, start)
    rounds = _REPAIR_ROUNDS if layout.y_lags and (robust or not observed.all()) else 1
    for _ in range(rounds):
        design = layout.design(x, repaired) - centres.regressors
        window = _fit(usable, design[usable], y[usable], centres, start, robust, repaired)
        if rounds > 1:
            repaired = _repair(layout, design, y, window, robust)
            if np.all(np.abs(repaired - window.repaired) <= 0.5 * window.noise.deviation):
                break
    return window


def _glitched(layout: Layout, design: Array, y: Array, usable: Mask, centres: Centres, start: Array | None) -> Mask:
    """The rows with a remote input that the fit of the other rows contradicts."""
    inputs = design[:, : layout.n_exogenous]
    low, high = np.quantile(inputs[usable], [0.05, 0.95], axis=0, method="nearest")
    margin = np.where(high > low, _REMOTE * (high - low), np.inf)
    remote = usable & ((inputs < low - margin) | (inputs > high + margin)).any(axis=1)
    rest = usable & ~remote
    if not remote.any() or rest.sum() < 2 * layout.size:
        return np.zeros_like(usable)
    fit = _fit(rest, design[rest], y[rest], centres, start, True, y)
    with np.errstate(over="ignore", invalid="ignore"):
        leverage = ((design[remote] @ fit.geometry.whitener) ** 2).sum(axis=1, keepdims=True) / rest.sum()
        error = np.abs(y[remote] - centres.outputs - design[remote] @ fit.system) / fit.noise.deviation
        remote[remote] = (error > 6 * np.sqrt(1 + leverage)).any(axis=1)
    return remote


def _centres(layout: Layout, design: Array, y: Array) -> Centres:
    """Medians, if an intercept can absorb them. They turn a constant column into exact zeros."""
    if not layout.intercept:
        return Centres(np.zeros(layout.size), np.zeros(layout.n_outputs))
    centre = order_statistic(design, np.isfinite(design))
    centre[-1] = 0.0
    return Centres(centre, order_statistic(y, np.isfinite(y)))


def _fit(
    usable: Mask,
    design: Array,
    y: Array,
    centres: Centres,
    start: Array | None,
    robust: bool,
    repaired: Array,
) -> WindowFit:
    observed = np.isfinite(y)
    targets = np.where(observed, y - centres.outputs, 0.0)
    geometry = Geometry.of(design, centres.regressors)
    design[:, geometry.zero] = 0.0
    system = np.zeros((design.shape[1], y.shape[1])) if start is None else start
    whitener = geometry.whitener[:, : geometry.rank] / np.sqrt(len(design))
    basis, remainder, least = design @ whitener, targets - design @ system, rounding_level(y, observed)
    if robust or not observed.all():
        system = system + whitener @ robust_regression(basis, remainder, observed, least)
    else:
        system = system + whitener @ (basis.T @ remainder)
    # Large terms that cancel in a prediction leave more rounding error than the output's size suggests.
    least = np.maximum(least, 1e-14 * ((geometry.scale * ~geometry.zero + np.abs(centres.regressors)) @ np.abs(system)))
    noise, inlier = fit_noise(targets - design @ system, observed, geometry.rank, least)
    inlier = inlier if robust else observed.astype(float)
    return WindowFit(usable, design, targets, observed, *centres, geometry, system, noise, inlier, repaired)


def _first_repair(y: Array, counted: Mask, robust: bool) -> Array:
    """Replace what is missing, or far from all other values, by the last value that is not."""
    middle, spread = order_statistic(y, counted), robust_spread(y, counted)
    far = np.abs(y - middle) > 4 * np.where(spread > 0, spread, np.abs(middle))
    good = np.isfinite(y) & ~(far & robust)
    latest = np.maximum.accumulate(np.where(good, np.arange(len(y))[:, None], -1), axis=0)
    return np.where(latest >= 0, np.take_along_axis(y, latest, axis=0), middle)


def _repair(layout: Layout, design: Array, y: Array, window: WindowFit, robust: bool) -> Array:
    """Run the fitted model through the rows, putting its prediction in place of each bad output.

    The gate widens by the uncertainty of the repairs that a prediction rests on.
    """
    lagged = slice(layout.n_exogenous, layout.n_coefficients)
    feedback, variance = window.system[lagged], window.noise.deviation**2
    others = np.delete(design, lagged, axis=1) @ np.delete(window.system, lagged, axis=0)
    others += window.output_centre - window.centre[lagged] @ feedback
    repaired, doubt = window.repaired.copy(), np.zeros_like(y)
    first = _first_repair(y, np.isfinite(y) & window.usable[:, None], robust)
    low, high = first.min(axis=0), first.max(axis=0)
    low, high = low - (high - low) / 2, high + (high - low) / 2
    for n in np.flatnonzero(np.isfinite(others[layout.y_lags :]).all(axis=1)) + layout.y_lags:
        past = slice(n - layout.y_lags, n)
        prediction = others[n] + repaired[past][::-1].ravel() @ feedback
        spread = np.minimum(variance + doubt[past][::-1].ravel() @ feedback**2, 100 * variance)
        believed = np.abs(y[n] - prediction) <= (4 * np.sqrt(spread) if robust else np.inf)
        repaired[n] = np.where(believed, y[n], np.minimum(np.maximum(prediction, low), high))
        doubt[n] = ~believed * spread
    return repaired
