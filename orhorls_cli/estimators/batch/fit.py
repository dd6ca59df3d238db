"""A batch fit of a window of raw rows: the warm-up, or the rows after a change."""

from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask
from ...kernels.row import GROSS
from ...kernels.ties import PILE_IS_REAL
from ..regressors import Layout
from .geometry import Geometry
from .input_glitches import CONTRADICTS, contradicted, rejected_rows, remote_rows, untypical_rows
from .lag_repair import Repair, cross_doubt, first_repair, next_repair, rests_on_repairs
from .medians import order_statistic
from .noise import rounding_level
from .profile import relative_variance
from .readings import Readings, read_output
from .regression import Problem
from .static_fit import fit_plain, fit_static
from .window_fit import Centres, WindowFit

_REPAIR_ROUNDS, _SETTLED = 12, 0.5
"""A fit has settled when its squared move is under this share of its own variance."""
_RIFE = 0.15
"""Glitches in the inputs of this share of the rows are no rare accident."""
_GLITCH_ROUNDS, _FEW_GLITCHES = 2, 0.05
"""Rows with a glitch in their inputs are looked for again until a round finds less than this share of them."""
_AMPLE = 10
"""Rows for each regressor, from which a few can be spared."""
_LARGEST_SHOCK = 20.0
"""In deviations. A larger shock would decide a fit by itself."""


def fit_window(
    layout: Layout,
    x: Array,
    y: Array,
    robust: bool,
    centres: Centres | None = None,
    start: Array | None = None,
    search: bool = True,
) -> WindowFit:
    """Fit the window. What it cannot identify keeps the value that it has in `start` (P, L).

    Lagged outputs carry their outliers into the regressors, so fitting alternates with repairing.
    Without `search` the fit is the nearest one to Huber's, and no row is dropped for what the outputs make of it.
    """
    return _Fitter(layout, x, np.where(np.isfinite(y), y, np.nan), robust, centres, start, search).fit()


class _Fitter:
    """What the rounds of one fit share. Arrays have an entry for every raw row."""

    def __init__(
        self,
        layout: Layout,
        x: Array,
        y: Array,
        robust: bool,
        centres: Centres | None,
        start: Array | None,
        search: bool,
    ) -> None:
        self.layout, self.y, self.robust, self.search = layout, y, robust, search
        self.usable = layout.usable_rows(x, y)
        self.glitched = np.zeros_like(self.usable)
        self.design, self.lagged = layout.design(x, y), slice(layout.n_exogenous, layout.n_coefficients)
        self.start = np.zeros((layout.size, layout.n_outputs)) if start is None else start
        self.tied, self.readings = np.zeros(y.shape, dtype=bool), list[Readings]()
        self.spiky = np.zeros(y.shape, dtype=bool)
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
            self.spiky[layout.reach :] = (repair.replaced & ~self.tied)[layout.reach :]
            sound = self.counted & ~rests_on_repairs(repair)
            self.counted = np.where(
                (sound & ~self.tied)[self.usable].sum(axis=0) >= 3 * layout.size, sound, self.counted
            )
        if self.robust:
            self._drop_remote_glitches()
        window, repair = self._settle(repair)
        for _ in range(_GLITCH_ROUNDS * (self.robust and self.search)):
            if not (glitched := rejected_rows(window, layout)).any():
                break
            self._drop(glitched)
            window, repair = self._settle(repair)
            if glitched.mean() < _FEW_GLITCHES:
                break
        if self.robust and repair is not None:
            self._second_opinion(window, repair)
        with np.errstate(over="ignore", invalid="ignore"):
            stray = (self.y - window.output_centre - (self.design - window.centre) @ window.system)[self.glitched]
            window.stray[self.glitched] = np.where(np.abs(stray) > CONTRADICTS * window.noise.deviation, stray, 0.0)
        return window

    def _settle(self, repair: Repair | None) -> tuple[WindowFit, Repair | None]:
        """Label the outputs under the fit, and fit the lags that follow, until the fit holds still."""
        window = self._fit(self.usable)
        if repair is None or not (self.robust or repair.replaced.any()):
            return window, repair
        for _ in range(_REPAIR_ROUNDS):
            last, repair = repair, self._repair(repair, window)
            if not last.replaced.any() and not repair.replaced.any():
                break
            before, window = window, self._fit(self.usable)
            moves = (window.weights * (window.design @ (window.system - before.system)) ** 2).sum(axis=0)
            if (moves < _SETTLED * window.geometry.rank * window.noise.deviation**2).all():
                break
        return window, repair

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
        # Where a missing input leaves no prediction, the neighbours must do.
        y = np.where(self.spiky & np.isnan(centred), np.nan, self.y)
        repair = next_repair(last, y, centred + window.output_centre, feedback, variance, self.tied, noise, self.robust)
        self._take(repair)
        self.spread = np.sqrt(1 + (repair.doubt + cross_doubt(repair, feedback)) / noise.deviation**2)
        self.counted = np.isfinite(self.y) & ~repair.shifted
        if len(self.y) > _AMPLE * layout.size:
            self.counted[: 2 * layout.reach] = False  # nothing vouches for their lags, so the fit would bend to a spike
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
                problem,
                design,
                design @ self.start,
                -output_centre,
                self.readings,
                observed,
                self.tied[rows],
                self.search,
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
        return WindowFit(
            usable=rows,
            design=design,
            targets=targets,
            observed=observed,
            centre=centre,
            output_centre=output_centre,
            geometry=geometry,
            system=system,
            noise=noise,
            inlier=fit.inlier,
            weights=fit.weights,
            spread=fit.spread,
            disputed=fit.disputed,
            tied=self.tied[rows],
            glitched=self.glitched,
            stray=np.zeros_like(self.y),
            repaired=self.repaired,
        )

    def _drop_remote_glitches(self) -> None:
        """Drop the rows with a remote input that the outputs did not follow, as the other rows say that they would.

        Where there are many, smaller ones must be common too, and could outnumber the good rows. So it looks again.
        """
        inputs = self.design[:, : self.layout.n_exogenous]
        for rife in (False, True):
            doubted = untypical_rows(inputs, self.usable) if rife else remote_rows(inputs, self.usable)
            rest = self.usable & ~doubted
            if not doubted.any() or rest.sum() < 2 * self.layout.size:
                return
            doubted[doubted] = contradicted(
                self._fit(rest), self.design[doubted], self.y[doubted], self.tied[doubted], rife
            )
            self._drop(doubted)
            if doubted.mean() < _RIFE or self.layout.n_outputs == 1:
                return


def _centres(layout: Layout, design: Array, y: Array) -> Centres:
    """Medians, if an intercept can absorb them. They turn a constant column into exact zeros."""
    if not layout.intercept:
        return Centres(np.zeros(layout.size), np.zeros(layout.n_outputs))
    centre = order_statistic(design, np.isfinite(design))
    centre[-1] = 0.0
    return Centres(centre, order_statistic(y, np.isfinite(y)))
