"""A batch fit of a window of raw rows: the warm-up, or the rows after a change."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...kernels.row import GROSS, UNUSUAL
from ...kernels.ties import PILE_IS_REAL
from ..regressors import Layout
from .geometry import Geometry
from .lag_repair import Repair, cross_doubt, first_repair, next_repair, rests_on_repairs
from .medians import lone_spikes, order_statistic
from .noise import Noise, rounding_level
from .profile import relative_variance
from .readings import Readings, read_output
from .regression import Problem
from .static_fit import fit_plain, fit_static

_REPAIR_ROUNDS, _SETTLED = 12, 0.5
"""A fit has settled when its squared move is under this share of its own variance."""
_CONTRADICTS, _LARGEST_SHOCK = 6.0, 20.0
"""In deviations. A larger shock would decide a fit by itself."""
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
    """Each entry's probability of being noise."""
    weights: Array
    """How much to learn from it."""
    spread: Array
    """Its noise deviation over its output's."""
    disputed: Mask
    """(L,): another fit has a case too."""
    tied: Mask
    glitched: Mask
    """Which of the raw rows were left out for a glitch in their inputs."""
    stray: Array
    """(raw rows, L): the large residuals of those rows."""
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
    return _Fitter(layout, x, np.where(np.isfinite(y), y, np.nan), robust, centres, start).fit()


class _Fitter:
    """What the rounds of one fit share. Arrays have an entry for every raw row."""

    def __init__(
        self, layout: Layout, x: Array, y: Array, robust: bool, centres: Centres | None, start: Array | None
    ) -> None:
        self.layout, self.y, self.robust = layout, y, robust
        self.usable = layout.usable_rows(x, y)
        self.glitched = np.zeros_like(self.usable)
        self.design, self.lagged = layout.design(x, y), slice(layout.n_exogenous, layout.n_coefficients)
        self.start = np.zeros((layout.size, layout.n_outputs)) if start is None else start
        self.tied, self.readings = np.zeros(y.shape, dtype=bool), list[Readings]()
        self.counted, self.spread, self.repaired = np.isfinite(y), np.ones_like(y), y
        if layout.y_lags:
            self._take(first_repair(layout, y, self.tied, np.zeros(layout.n_outputs), robust))
        self.centres = centres or _centres(layout, self.design[self.usable], y[self.usable])

    def fit(self) -> WindowFit:
        layout, repair = self.layout, None
        if self.robust:
            problem = self._problem(self.usable)[0]
            for i in range(layout.n_outputs):
                found = read_output(problem.columns([i]), self.y[self.usable, i])
                self.tied[:, i] = np.isin(self.y[:, i], found.piles)
                self.readings.append(found)
        if layout.y_lags:
            steps = np.array([each.step for each in self.readings] or 0.0)
            self._take(repair := first_repair(layout, self.y, self.tied, steps, self.robust))
            sound = self.counted & ~rests_on_repairs(repair)
            self.counted = np.where(
                (sound & ~self.tied)[self.usable].sum(axis=0) >= 3 * layout.size, sound, self.counted
            )
        if self.robust:
            self._drop(self._remote_glitches())
        window = self._fit(self.usable)
        if self.robust and (glitched := self._row_glitches(window)).any():
            self._drop(glitched)
            window = self._fit(self.usable)
        if repair is not None and (self.robust or repair.replaced.any()):
            window = self._alternate(repair, window)
        with np.errstate(over="ignore", invalid="ignore"):
            stray = (self.y - window.output_centre - (self.design - window.centre) @ window.system)[self.glitched]
            window.stray[self.glitched] = np.where(np.abs(stray) > _CONTRADICTS * window.noise.deviation, stray, 0.0)
        return window

    def _alternate(self, repair: Repair, window: WindowFit) -> WindowFit:
        """Label the outputs under the fit, and fit the lags that follow, until the fit holds still."""
        for _ in range(_REPAIR_ROUNDS):
            last, repair = repair, self._repair(repair, window)
            if not last.replaced.any() and not repair.replaced.any():
                break
            before, window = window, self._fit(self.usable)
            moves = (window.weights * (window.design @ (window.system - before.system)) ** 2).sum(axis=0)
            if (moves < _SETTLED * window.geometry.rank * window.noise.deviation**2).all():
                break
        if self.robust:
            self._second_opinion(window, repair)
        return window

    def _second_opinion(self, window: WindowFit, repair: Repair) -> None:
        """Flag the glitches that only later rows give away, and believe the shocks that later rows confirm."""
        sizes = np.abs(window.residual) / window.noise.deviation / window.spread
        feedback = window.system[self.lagged].reshape(self.layout.y_lags, -1, self.layout.n_outputs)
        glitch = repair.replaced[window.usable]
        echo = np.linalg.norm(np.diagonal(feedback, axis1=1, axis2=2), axis=0)
        found = glitch & ~window.tied & (sizes > GROSS)
        shock = (
            window.observed
            & ~glitch
            & (~window.tied | (window.noise.ties[PILE_IS_REAL] > 0))
            & (sizes * echo > GROSS)
            & (sizes < _LARGEST_SHOCK)
        )
        window.inlier = np.where(shock, 1.0, window.inlier * ~found)
        window.weights = np.where(shock, np.maximum(window.spread, 1.0) ** -2, window.weights * ~found)

    def _take(self, repair: Repair) -> None:
        self.design[:, self.lagged], self.repaired = repair.lags.reshape(len(self.y), -1), repair.outputs

    def _drop(self, rows: Mask) -> None:
        """Treat these rows as if an input were missing."""
        self.usable, self.glitched = self.usable & ~rows, self.glitched | rows

    def _repair(self, last: Repair, window: WindowFit) -> Repair:
        layout, noise = self.layout, window.noise
        feedback = window.system[self.lagged].reshape(layout.y_lags, layout.n_outputs, layout.n_outputs)
        centred = (self.design - window.centre) @ window.system
        centred[: layout.reach] = centred[self.glitched] = np.nan
        variance = np.nan_to_num(
            relative_variance(noise.profile, centred, np.nan_to_num(self.y - window.output_centre)), nan=1.0
        )
        repair = next_repair(
            last, self.y, centred + window.output_centre, feedback, variance, self.tied, noise, self.robust
        )
        self._take(repair)
        self.spread = np.sqrt(1 + (repair.doubt + cross_doubt(repair, feedback)) / noise.deviation**2)
        self.counted = np.isfinite(self.y) & ~repair.shifted
        return repair

    def _problem(self, rows: Mask) -> tuple[Problem, Array, Geometry]:
        """The regression of these rows, with their centred regressors."""
        design, y = self.design[rows] - self.centres.regressors, self.y[rows]
        geometry, observed = Geometry.of(design, self.centres.regressors), np.isfinite(y)
        design[:, geometry.zero] = 0.0
        basis = design @ geometry.whitener[:, : geometry.rank] / np.sqrt(len(design))
        remainder = np.where(observed, y - self.centres.outputs - design @ self.start, 0.0)
        return (
            Problem(basis, remainder, self.counted[rows], self.spread[rows], rounding_level(y, observed)),
            design,
            geometry,
        )

    def _fit(self, rows: Mask) -> WindowFit:
        (problem, design, geometry), observed = self._problem(rows), np.isfinite(self.y[rows])
        centre, output_centre = self.centres
        if self.robust:
            fit = fit_static(
                problem, design, design @ self.start, -output_centre, self.readings, observed, self.tied[rows]
            )
        else:
            fit = fit_plain(problem, observed)
        system = self.start + geometry.whitener[:, : geometry.rank] @ fit.coefficients / np.sqrt(len(design))
        # Large terms that cancel in a prediction leave more rounding error than the output's size suggests.
        least = np.maximum(
            fit.noise.least, 1e-14 * ((geometry.scale * ~geometry.zero + np.abs(centre)) @ np.abs(system))
        )
        noise = replace(fit.noise, least=least, deviation=np.maximum(fit.noise.deviation, least))
        targets = np.where(observed, self.y[rows] - output_centre, 0.0)
        verdicts = (
            fit.inlier,
            fit.weights,
            fit.spread,
            fit.disputed,
            self.tied[rows],
            self.glitched,
            np.zeros_like(self.y),
        )
        return WindowFit(
            rows, design, targets, observed, *self.centres, geometry, system, noise, *verdicts, self.repaired
        )

    def _remote_glitches(self) -> Mask:
        """The rows with a remote input or a lone spike in one, if an output did not follow as the other rows say that it would."""
        inputs, usable = self.design[:, : self.layout.n_exogenous], self.usable
        low, high = np.quantile(inputs[usable], [0.05, 0.95], axis=0, method="nearest")
        margin = np.where(high > low, _REMOTE * (high - low), np.inf)
        remote = usable & ((inputs < low - margin) | (inputs > high + margin)).any(axis=1)
        remote[usable] |= lone_spikes(inputs[usable]).any(axis=1)
        rest = usable & ~remote
        if not remote.any() or rest.sum() < 2 * self.layout.size:
            return np.zeros_like(usable)
        fit, design = self._fit(rest), self.design[remote] - self.centres.regressors
        with np.errstate(over="ignore", invalid="ignore"):
            leverage = ((design @ fit.geometry.whitener) ** 2).sum(axis=1, keepdims=True) / rest.sum()
            response, moved = design @ fit.system, self.y[remote] - self.centres.outputs
            error = np.abs(moved - response) / fit.noise.deviation / np.sqrt(1 + leverage)
            blames = (error > _CONTRADICTS) & (np.abs(moved) < np.abs(response)) & ~self.tied[remote]
            blames &= ~(
                np.abs(design @ fit.geometry.unexcited.T) > 1e-6 * np.abs(design) @ np.abs(fit.geometry.unexcited.T)
            ).any(axis=1, keepdims=True)
            # An output that the spike would hardly have moved has no vote.
            agrees = (error <= _CONTRADICTS) & (np.abs(response) > _CONTRADICTS * fit.noise.deviation)
            remote[remote] = blames.sum(axis=1) > agrees.sum(axis=1) / 2
        return remote

    def _row_glitches(self, window: WindowFit) -> Mask:
        """The rows with unusual inputs that most outputs reject. The others accept them only by small coefficients."""
        rejected = (window.observed & (window.inlier < 0.5) & ~self.tied[window.usable]).sum(axis=1)
        rows = np.zeros_like(window.usable)
        if self.layout.n_outputs > 1:
            leverage = (window.basis**2).mean(axis=1) * len(rejected)
            rows[window.usable] = (2 * rejected > window.observed.sum(axis=1)) & (leverage > UNUSUAL)
        return rows & ((self.usable & ~rows).sum() >= 2 * self.layout.size)


def _centres(layout: Layout, design: Array, y: Array) -> Centres:
    """Medians, if an intercept can absorb them. They turn a constant column into exact zeros."""
    if not layout.intercept:
        return Centres(np.zeros(layout.size), np.zeros(layout.n_outputs))
    centre = order_statistic(design, np.isfinite(design))
    centre[-1] = 0.0
    return Centres(centre, order_statistic(y, np.isfinite(y)))
