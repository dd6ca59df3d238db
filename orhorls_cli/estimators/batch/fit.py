"""A batch fit of a window of raw rows: the warm-up, or the latest rows."""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ...arrays import Array, Mask, chosen_rows, product
from ..regressors import Layout
from .candidates import choose_fit, tight_fit
from .geometry import Geometry
from .input_glitches import CONTRADICTS, contradicted, rejected_rows, remote_rows
from .lag_repair import Repair, first_repair, next_repair, precedes, rests_on_repairs
from .medians import isolated_spikes, order_statistic
from .noise import rounding_level
from .profile import relative_variance
from .readings import Readings, read_output
from .regression import Problem, chance_error
from .shocks import Labels, fit_real_readings, with_shocks_as_inliers
from .static_fit import Effort, Rows, fit_plain, fit_static
from .window_fit import Centres, Start, WindowFit

_REPAIR_ROUNDS = 4


def fit_window(
    layout: Layout, x: Array, y: Array, robust: bool, *, start: Start | None = None, search: bool = True
) -> WindowFit:
    """Fit the window. What it cannot identify keeps the value that it has in `start`.

    Lagged outputs carry their outliers into the regressors, so fitting alternates with repairing.
    Without `search` the fit is the nearest one to Huber's, and no row is dropped for what the outputs make of it.
    """
    return _Fitter(layout, x, np.where(np.isfinite(y), y, np.nan), robust, start, search).fit()


class _Fitter:
    """What the rounds of one fit share. Arrays have an entry for every raw row, and are stored by columns."""

    def __init__(self, layout: Layout, x: Array, y: Array, robust: bool, start: Start | None, search: bool) -> None:
        self.layout, self.robust, self.search = layout, robust, search and robust
        self.y, self.design = np.asfortranarray(y), np.asfortranarray(layout.design(x, y))
        self.usable = layout.usable_rows(x, y)
        self.glitched = np.zeros_like(self.usable)
        self.lagged = slice(layout.n_exogenous, layout.n_coefficients)
        self.tied, self.readings = np.zeros_like(self.y, dtype=bool), list[Readings]()
        self.counted, self.spread, self.repaired = np.isfinite(self.y), np.ones_like(self.y), self.y
        self.on_grid, self.steps = np.zeros_like(self.tied), np.zeros(layout.n_outputs)
        self.rounding, self.passes = rounding_level(self.y, self.counted), 0
        self.repair: Repair | None = None
        self.labels: Labels | None = None
        self.first_guess = self.y
        self._repair_without_a_model()
        self.centres, self.system, self.deviation = start or _no_start(
            layout, chosen_rows(self.design, self.usable), chosen_rows(self.y, self.usable)
        )

    def fit(self) -> WindowFit:
        if self.robust:
            self._read_outputs()
            self._drop_remote_glitches()
        window = self._settle(self._fit(Effort.SEARCH))
        if self.search and (glitched := rejected_rows(window, self.layout)).any():
            self._drop(glitched)
            window = self._fit(Effort.REFINE)
        rows = self.glitched
        stray = self.y[rows] - window.output_centre - (self.design[rows] - window.centre) @ window.system
        window.stray[rows] = np.where(np.abs(stray) > CONTRADICTS * window.noise.deviation, stray, 0.0)
        return window

    def _read_outputs(self) -> None:
        """Find each sensor's step and its tied readings."""
        problem = cache(lambda: self._problem(self.usable)[0])
        self.readings = [read_output(values[self.usable], problem, i) for i, values in enumerate(self.y.T)]
        for i, (values, found) in enumerate(zip(self.y.T, self.readings, strict=True)):
            self.tied[:, i], self.on_grid[:, i] = np.isin(values, found.piles), np.isin(values, found.grid)
            self.steps[i] = found.step
        if self.steps.any() or self.tied.any():
            self._repair_without_a_model()
        if self.repair is not None:  # the first fit leaves out what rests on a guess, if enough is left
            sound = self.counted & ~rests_on_repairs(self.repair)
            enough = chosen_rows(sound & ~self.tied, self.usable).sum(axis=0) >= 3 * self.layout.size
            self.counted = sound | (self.counted & ~enough)

    def _drop_remote_glitches(self) -> None:
        """Drop the rows with a remote input that the outputs did not follow, as the other rows say that they would."""
        doubted = remote_rows(self.design[:, : self.layout.n_exogenous], self.usable)
        if not doubted.any() or (rest := self.usable & ~doubted).sum() < 2 * self.layout.size:
            return
        problem, design, geometry = self._problem(rest)
        coefficients = choose_fit(problem, design, product(design, self.system), tight_fit(problem, self.deviation))
        self._move(coefficients, geometry, len(design))
        others = Start(self.centres, self.system, problem.deviation(problem.residual(coefficients)))
        rows = (self.design[doubted], self.y[doubted], self.tied[doubted])
        doubted[doubted] = contradicted(others, geometry, len(design), *rows)
        self._drop(doubted)

    def _settle(self, window: WindowFit) -> WindowFit:
        """Label the outputs under the fit, and fit the lags that follow, until the predictions hold still."""
        if self.repair is None or not (self.robust or self.repair.replaced.any()):
            return window
        for turn in range(_REPAIR_ROUNDS):
            last = self.repair
            before = window
            self._repair_under(window, last)
            if not last.replaced.any() and not self.repair.replaced.any():
                break
            window = self._fit(Effort.REFINE if turn else Effort.CHOOSE)
            moves = product(window.design, window.system - before.system) / window.noise.deviation
            if ((window.weights * moves**2).sum(axis=0) < chance_error(window.geometry.rank, len(moves))).all():
                break
        return window

    def _feedback(self, window: WindowFit) -> Array:
        """(y_lags, L, L)"""
        return window.system[self.lagged].reshape(self.layout.y_lags, -1, self.layout.n_outputs)

    def _repair_without_a_model(self) -> None:
        if self.layout.y_lags:
            self._take(first_repair(self.layout.y_lags, self.y, self.tied, self.steps, self.robust))
            self.first_guess = self.repaired

    def _repair_under(self, window: WindowFit, last: Repair) -> None:
        """Label and repair the outputs under the window's fit."""
        noise = window.noise
        feedback = self._feedback(window)
        centred = product(self.design - window.centre, window.system)
        centred[: self.layout.reach] = centred[self.glitched] = np.nan
        variance = np.nan_to_num(relative_variance(noise.profile, centred, self.y - window.output_centre), nan=1.0)
        prediction = centred + window.output_centre
        # Where there is no prediction to judge a reading by, the verdict of its neighbours stands.
        is_unjudged_spike = np.isnan(prediction) & (self.first_guess != self.y) & ~self.tied & self.search
        readings = np.where(is_unjudged_spike, np.nan, self.y)
        repair = next_repair(last, readings, prediction, feedback, variance, self.tied, noise, self.robust)
        self._take(repair)
        self.spread = np.sqrt(1 + repair.doubt / noise.deviation**2)
        self.counted = np.isfinite(self.y)
        if len(self.y) > 10 * self.layout.size:  # nothing vouches for the first rows' lags, and they can be spared
            self.counted[: 2 * self.layout.reach] = False
        if self.robust:
            # A stuck or clipped reading cannot confirm a shock before it.
            unconfirmed = precedes(repair.replaced & self.tied, self.layout.y_lags)
            real = self.counted & ~repair.replaced & ~unconfirmed & ~self._input_spikes[:, None]
            echo = np.linalg.norm(np.diagonal(feedback, axis1=1, axis2=2), axis=0)
            self.labels = Labels(real, repair.replaced, echo)

    @cached_property
    def _input_spikes(self) -> Mask:
        """The rows with a spike in an input. If it is a glitch, their residual looks just like a shock."""
        inputs = chosen_rows(self.design[:, : self.layout.n_exogenous], self.usable)
        has_spike = np.zeros_like(self.usable)
        has_spike[self.usable] = isolated_spikes(inputs, 0.0).any(axis=1)
        return has_spike

    def _take(self, repair: Repair) -> None:
        self.design[:, self.lagged] = repair.lags.reshape(len(self.y), -1)
        self.repair, self.repaired = repair, repair.outputs

    def _drop(self, rows: Mask) -> None:
        """Treat these rows as if an input were missing."""
        self.usable, self.glitched = self.usable & ~rows, self.glitched | rows

    def _problem(self, rows: Mask) -> tuple[Problem, Array, Geometry]:
        """The regression of what `system` leaves of these rows, with their centred regressors."""
        design, y = chosen_rows(self.design, rows) - self.centres.regressors, chosen_rows(self.y, rows)
        geometry, observed = Geometry.of(design, self.centres.regressors), np.isfinite(y)
        design[:, geometry.zero] = 0.0
        problem = Problem(
            basis=product(design, geometry.whitener[:, : geometry.rank] / np.sqrt(len(design))),
            targets=np.where(observed, y - self.centres.outputs - product(design, self.system), 0.0),
            counted=chosen_rows(self.counted & ~self.tied, rows),
            spread=chosen_rows(self.spread, rows),
            least=np.maximum(self.rounding, self.steps / 2),
        )
        return problem, design, geometry

    def _move(self, coefficients: Array, geometry: Geometry, rows: int) -> None:
        self.system = self.system + geometry.whitener[:, : geometry.rank] @ coefficients / np.sqrt(rows)

    def _fit(self, effort: Effort) -> WindowFit:
        problem, design, geometry = self._problem(self.usable)
        self.passes += 1
        y, tied = chosen_rows(self.y, self.usable), chosen_rows(self.tied, self.usable)
        observed, (centre, output_centre) = np.isfinite(y), self.centres
        if self.robust:
            rows = Rows(
                design,
                product(design, self.system),
                observed,
                tied,
                chosen_rows(self.on_grid, self.usable),
                self.readings,
                self.rounding,
            )
            fit = fit_static(problem, rows, effort if self.search else Effort.CONVEX, self.deviation)
            if self.labels is not None:
                labelled = fit_real_readings(problem, rows, fit, self.labels.of_rows(self.usable))
                fit = labelled if self.search else with_shocks_as_inliers(fit, labelled)
        else:
            fit = fit_plain(problem, observed)
        self._move(fit.coefficients, geometry, len(design))
        # Large terms that cancel in a prediction leave more rounding error than the output's size suggests.
        terms = (geometry.scale * ~geometry.zero + np.abs(centre)) @ np.abs(self.system)
        least = np.maximum(np.maximum(fit.noise.least, 1e-14 * terms), self.rounding)
        return WindowFit(
            usable=self.usable,
            design=design,
            targets=np.where(observed, y - output_centre, 0.0),
            observed=observed,
            centre=centre,
            output_centre=output_centre,
            geometry=geometry,
            system=self.system,
            noise=replace(fit.noise, least=least, deviation=np.maximum(fit.noise.deviation, least)),
            inlier=fit.inlier,
            weights=fit.weights,
            spread=fit.spread,
            tied=tied,
            glitched=self.glitched,
            stray=np.zeros_like(self.y),
            repaired=self.repaired,
            passes=self.passes,
        )


def _no_start(layout: Layout, design: Array, y: Array) -> Start:
    """The centres are medians, if an intercept can absorb them. They turn a constant column into exact zeros."""
    centres = Centres(np.zeros(layout.size), np.zeros(layout.n_outputs))
    if layout.intercept:
        centres = Centres(order_statistic(design, np.isfinite(design)), order_statistic(y, np.isfinite(y)))
        centres.regressors[-1] = 0.0
    return Start(centres, np.zeros((layout.size, layout.n_outputs)), np.zeros(layout.n_outputs))
