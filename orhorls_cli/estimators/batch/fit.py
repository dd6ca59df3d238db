"""This module makes the batch fit: a robust regression of a whole window of rows at once.

A filter that learns row by row needs a first estimate that the glitches have not spoilt. So the first rows, the
warm-up, are fitted here. So are the latest rows, after a change of system and to check the final estimate. The same
data always give the same fit. It withstands up to half of an output's readings being bad, even if they are all on one
side. With up to 6 regressors, the bad readings may also be in the rows with the largest inputs.

The steps are:

1. Sort out the readings that repeat exactly, because the sensor is coarse, clipped or off (`repeated_values.py`).
2. Leave out the rows with a remote input that the outputs did not follow (`input_glitches.py`).
3. Fit the other rows (`static_fit.py`). That finds how the noise grows with the signal (`profile.py`), chooses between
   an MM fit and a leverage-weighted fit (`candidates.py`), and gives each entry a probability of being noise
   (`noise.py`).
4. With lagged outputs, label each reading as real or as a glitch and repair the lags (`lag_repair.py`), and then fit
   again with the real shocks put back (`shocks.py`). Repeat until the fit holds still, for at most four rounds.
5. Leave out the rows with unusual inputs that more outputs reject than chance explains (`input_glitches.py`), and if
   there are any, fit once more.

The caller then adds a ridge (`ridge.py`). The paper's methods start from this fit too, and go on to solve their own
penalised problem on the window (`screening.py`). Under `--literal` there is no search, so they start from Huber's fit,
which is convex as the paper's start is.
"""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ...arrays import Array, Mask, chosen_rows, product
from ..regressors import Layout
from .candidates import choose_fit, mm_fit
from .geometry import Geometry
from .input_glitches import CONTRADICTION_LIMIT, MIN_ROWS_PER_REGRESSOR, contradicted, rejected_rows, remote_rows
from .lag_repair import LagRepair, first_repair, has_repaired_lag, next_repair, precedes
from .medians import column_medians, find_spikes
from .noise import rounding_level
from .profile import relative_variance
from .regression import RegressionProblem, chance_error
from .repeated_values import RepeatedValues, find_repeated_values
from .shocks import ReadingLabels, fit_real_readings, with_shocks_as_inliers
from .static_fit import Effort, FitContext, StaticFit, fit_plain, fit_robust
from .window_fit import Centres, Start, WindowFit

_MAX_REPAIR_ROUNDS = 4
"""The most times that a batch fit replaces the outliers and gaps in its lagged outputs by estimates, and fits again."""
_MIN_UNREPAIRED_ROWS_PER_REGRESSOR = 3
"""An output's first fit skips the rows in which one of its own lags is an estimate and not a reading.

It does so only if at least this x (the number of regressors) rows remain.
"""
_LONG_WINDOW_ROWS_PER_REGRESSOR = 10
"""With over this x (the number of regressors) rows, the later passes of an ARX fit skip the first 2 x max_lag rows.

The lagged outputs in those rows have no prediction against which they could be checked for outliers.
"""
_PREDICTION_ROUNDING = 1e-14
"""The rounding error of a prediction, as a share of the sum of the sizes of its terms."""


def fit_window(
    layout: Layout, x: Array, y: Array, robust: bool, *, start: Start | None = None, search: bool = True
) -> WindowFit:
    """Fit consecutive rows all at once, and return the coefficients, the noise statistics and each reading's weight.

    Args:
        layout: Which lags of the inputs and outputs are regressors, and whether there is an intercept.
        x: The inputs, (rows, inputs). A value that is not finite is a gap.
        y: The outputs, (rows, outputs). A value that is not finite is a gap.
        robust: If False, the fit is plain least squares, which accepts every reading.
        start: An estimate to begin from. In any direction that the window does not determine, the system keeps the
            value that it has here, or 0 without a start.
        search: If False, a robust fit is the nearest one to Huber's. No other start is tried, and no row is left out
            because most of its outputs reject it.
    """
    y = np.where(np.isfinite(y), y, np.nan)
    return _WindowFitter(layout, x, y, robust, start, search).fit()


class _WindowFitter:
    """The working state of one batch fit, which its steps share and update.

    Its arrays have a row for every row of the data, usable or not. They are stored by columns, for speed. An entry is
    one output's reading in one row. A repair replaces the outliers and gaps among the lagged outputs by estimates.

    Attributes:
        design: The regressors before centring, (rows, regressors). Each repair overwrites the lagged outputs in it.
        lagged_outputs: The columns of `design` that hold lagged outputs.
        usable: The rows that are fitted, (rows,).
        glitched: The rows that were left out for a glitch in an input, (rows,).
        counted: The entries that may take part in the next fit, unless they are tied, (rows, outputs).
        spread: The factor by which repaired lags raise each entry's noise deviation, (rows, outputs).
        rounding: The noise deviation that rounding alone could explain, (outputs,).
        repeated_values: What the equal readings of each output say about its sensor.
        tied: The entries with a value that readings pile up on, (rows, outputs).
        on_grid: The entries that lie on their sensor's grid of values, (rows, outputs).
        sensor_steps: Each sensor's resolution, or 0, (outputs,).
        repair: The latest repair of the lagged outputs. It is None if the model has none.
        repaired: The outputs of the latest repair, or else the readings, (rows, outputs).
        repaired_without_model: The outputs as the running median and interpolation repaired them, (rows, outputs).
        labels: Which readings are real, once a robust fit has been used to repair the lags.
        centres: The offsets that are subtracted from the regressors and the outputs.
        system: The present estimate, (regressors, outputs). Each fit adds a correction to it.
        known_deviation: The noise deviation about the starting estimate, or 0 if that is unknown, (outputs,).
        passes: How many times all usable rows have been fitted.
    """

    def __init__(self, layout: Layout, x: Array, y: Array, robust: bool, start: Start | None, search: bool) -> None:
        self.layout = layout
        self.robust = robust
        self.search = search and robust
        self.passes = 0

        self.y = np.asfortranarray(y)
        self.design = np.asfortranarray(layout.design(x, y))
        self.lagged_outputs = slice(layout.n_exogenous, layout.n_coefficients)
        self.usable = layout.usable_rows(x, y)
        self.glitched = np.zeros_like(self.usable)
        self.counted = np.isfinite(self.y)
        self.spread = np.ones_like(self.y)
        self.rounding = rounding_level(self.y, self.counted)

        self.repeated_values: list[RepeatedValues] = []
        self.tied = np.zeros_like(self.y, dtype=bool)
        self.on_grid = np.zeros_like(self.tied)
        self.sensor_steps = np.zeros(layout.n_outputs)

        self.repair: LagRepair | None = None
        self.labels: ReadingLabels | None = None
        self.repaired = self.y
        self.repaired_without_model = self.y
        self._repair_without_a_model()

        if start is None:
            start = _blank_start(layout, chosen_rows(self.design, self.usable), chosen_rows(self.y, self.usable))
        self.centres, self.system, self.known_deviation = start

    def fit(self) -> WindowFit:
        """Run all steps of the batch fit, and return its result. Call this only once."""
        if self.robust:
            self._find_repeated_values()
            self._uncount_repaired_lags()
            self._drop_remote_glitches()
        window = self._fit_once(Effort.SEARCH)
        window = self._alternate_repairing_and_fitting(window)
        if self.search:
            rejected = rejected_rows(window, self.layout)
            if rejected.any():
                self._drop_as_glitched(rejected)
                window = self._fit_once(Effort.REFINE)

        # The dropped rows have no place in the fit, but their large residuals are kept to be reported as outliers.
        dropped = self.glitched
        residual = self.y[dropped] - window.output_centre - (self.design[dropped] - window.centre) @ window.system
        is_large = np.abs(residual) > CONTRADICTION_LIMIT * window.noise.deviation
        window.glitched_residual[dropped] = np.where(is_large, residual, 0.0)
        return window

    def _find_repeated_values(self) -> None:
        """Find each sensor's resolution and grid of values, and mark as `tied` the readings that pile up on one value.

        If any are found, the spikes and gaps in the lagged outputs are replaced by estimates again, in the light of
        that.
        """
        get_problem = cache(lambda: self._regression(self.usable)[0])
        for output, values in enumerate(self.y.T):
            self.repeated_values.append(find_repeated_values(values[self.usable], get_problem, output))

        # `self.tied` is set only after every output has been examined, because `get_problem` leaves out what it marks.
        for output, found in enumerate(self.repeated_values):
            self.tied[:, output] = np.isin(self.y[:, output], found.point_masses)
            self.on_grid[:, output] = np.isin(self.y[:, output], found.grid)
            self.sensor_steps[output] = found.step
        if self.sensor_steps.any() or self.tied.any():
            self._repair_without_a_model()

    def _uncount_repaired_lags(self) -> None:
        """Keep out of the first fit each reading whose own lags include a value that was replaced by an estimate.

        An output keeps all of its readings if too few would be left.
        """
        if self.repair is None:
            return
        has_real_lags = self.counted & ~has_repaired_lag(self.repair)
        n_left = chosen_rows(has_real_lags & ~self.tied, self.usable).sum(axis=0)
        has_enough = n_left >= _MIN_UNREPAIRED_ROWS_PER_REGRESSOR * self.layout.size
        self.counted = has_real_lags | (self.counted & ~has_enough)

    def _drop_remote_glitches(self) -> None:
        """Drop the rows with an extreme or spiking input that the outputs did not follow, by a fit of the other rows.

        That fit also becomes the present `system`.
        """
        suspect = remote_rows(self.design[:, : self.layout.n_exogenous], self.usable)
        others = self.usable & ~suspect
        if not suspect.any() or others.sum() < MIN_ROWS_PER_REGRESSOR * self.layout.size:
            return

        problem, design, geometry = self._regression(others)
        offset = product(design, self.system)
        coefficients = choose_fit(problem, design, offset, mm_fit(problem, self.known_deviation))
        self._correct_system(coefficients, geometry, len(design))
        fit_of_others = Start(self.centres, self.system, problem.deviation(problem.residual(coefficients)))

        is_glitched = np.zeros_like(suspect)
        is_glitched[suspect] = contradicted(
            fit_of_others, geometry, len(design), self.design[suspect], self.y[suspect], self.tied[suspect]
        )
        self._drop_as_glitched(is_glitched)

    def _drop_as_glitched(self, rows: Mask) -> None:
        """Leave the rows in this mask out of all later fits, and record that they have a glitch in an input."""
        self.usable = self.usable & ~rows
        self.glitched = self.glitched | rows

    def _alternate_repairing_and_fitting(self, window: WindowFit) -> WindowFit:
        """Repair the lagged outputs under the fit `window` and fit again, in turn. Return the last fit.

        To repair is to replace outliers and gaps by the model's estimates. The rounds stop once the predictions move by
        less than chance explains, or nothing needs repair, or after four. `window` itself is returned if the model has
        no lagged outputs, or is plain least squares with no gaps to fill.
        """
        if self.repair is None or not (self.robust or self.repair.replaced.any()):
            return window
        for round_number in range(_MAX_REPAIR_ROUNDS):
            previous_repair = self.repair
            previous_system = window.system
            self._repair_with_model(window, previous_repair)
            if not previous_repair.replaced.any() and not self.repair.replaced.any():
                break
            window = self._fit_once(Effort.CHOOSE if round_number == 0 else Effort.REFINE)
            changes = product(window.design, window.system - previous_system) / window.noise.deviation
            squared_change = (window.weights * changes**2).sum(axis=0)
            if (squared_change < chance_error(window.geometry.rank, len(changes))).all():
                break
        return window

    def _repair_without_a_model(self) -> None:
        """Fill the gaps in any lagged outputs by interpolation. In a robust fit, replace spikes by a running median."""
        if self.layout.y_lags:
            self._use_repair(first_repair(self.layout.y_lags, self.y, self.tied, self.sensor_steps, self.robust))
            self.repaired_without_model = self.repaired

    def _repair_with_model(self, window: WindowFit, previous: LagRepair) -> None:
        """Decide which readings are outliers under the fit `window`, and replace them by estimates in the lags.

        `previous` holds the lagged outputs that `window` was fitted with. This sets the lags in `design`, and the
        `spread`, `counted` and `labels` for the next fit.
        """
        layout = self.layout
        noise = window.noise
        feedback = window.system[self.lagged_outputs].reshape(layout.y_lags, -1, layout.n_outputs)
        centred_prediction = product(self.design - window.centre, window.system)
        centred_prediction[: layout.max_lag] = np.nan
        centred_prediction[self.glitched] = np.nan
        prediction = centred_prediction + window.output_centre
        variance = relative_variance(noise.profile, centred_prediction, self.y - window.output_centre)
        variance = np.nan_to_num(variance, nan=1.0)

        # A reading that has no prediction to be judged by stays a spike if the running median called it one.
        was_replaced = self.repaired_without_model != self.y
        is_unjudged_spike = np.isnan(prediction) & was_replaced & ~self.tied & self.search
        readings = np.where(is_unjudged_spike, np.nan, self.y)
        repair = next_repair(previous, readings, prediction, feedback, variance, self.tied, noise, self.robust)
        self._use_repair(repair)

        self.spread = np.sqrt(1 + repair.added_variance / noise.deviation**2)
        self.counted = np.isfinite(self.y)
        if len(self.y) > _LONG_WINDOW_ROWS_PER_REGRESSOR * layout.size:
            # Nothing confirms the lags of the first rows, and a long window can spare those rows.
            self.counted[: 2 * layout.max_lag] = False
        if self.robust:
            self.labels = self._label_readings(repair, feedback)

    def _label_readings(self, repair: LagRepair, feedback: Array) -> ReadingLabels:
        """Return which readings `repair` replaced as outliers or gaps, and which the later rows confirm as real.

        `feedback` (y_lags, outputs, outputs) holds the coefficients on the lagged outputs. A reading does not count as
        real in a row with a spike in an input, or just before a stuck or clipped reading, which cannot confirm it.
        """
        is_unconfirmed = precedes(repair.replaced & self.tied, self.layout.y_lags)
        is_real = self.counted & ~repair.replaced & ~is_unconfirmed & ~self._has_input_spike[:, None]
        own_feedback = np.diagonal(feedback, axis1=1, axis2=2)
        return ReadingLabels(is_real, repair.replaced, np.linalg.norm(own_feedback, axis=0))

    @cached_property
    def _has_input_spike(self) -> Mask:
        """A mask (rows,) of the usable rows with a spike in an input, whose error could pass for a real disturbance."""
        inputs = chosen_rows(self.design[:, : self.layout.n_exogenous], self.usable)
        has_spike = np.zeros_like(self.usable)
        has_spike[self.usable] = find_spikes(inputs, 0.0).any(axis=1)
        return has_spike

    def _use_repair(self, repair: LagRepair) -> None:
        """Store `repair`, the outputs with estimates in place of outliers and gaps, and put its lags in `design`."""
        self.design[:, self.lagged_outputs] = repair.lags.reshape(len(self.y), -1)
        self.repair = repair
        self.repaired = repair.outputs

    def _regression(self, rows: Mask) -> tuple[RegressionProblem, Array, Geometry]:
        """Set up the regression whose targets are the residuals of the present `system` in the rows of this mask.

        Returns the regression problem, the centred regressors of those rows, and their scaled singular value
        decomposition.
        """
        design = chosen_rows(self.design, rows) - self.centres.regressors
        y = chosen_rows(self.y, rows)
        geometry = Geometry.of(design, self.centres.regressors)
        design[:, geometry.zero] = 0.0
        problem = RegressionProblem(
            basis=product(design, geometry.whitener[:, : geometry.rank] / np.sqrt(len(design))),
            targets=np.where(np.isfinite(y), y - self.centres.outputs - product(design, self.system), 0.0),
            counted=chosen_rows(self.counted & ~self.tied, rows),
            spread=chosen_rows(self.spread, rows),
            min_deviation=np.maximum(self.rounding, self.sensor_steps / 2),
        )
        return problem, design, geometry

    def _correct_system(self, coefficients: Array, geometry: Geometry, n_rows: int) -> None:
        """Add a fit of the residuals to `system`.

        `coefficients` (rank, outputs) are on the orthonormal basis of `n_rows` rows that have this `geometry`.
        """
        self.system = self.system + geometry.whitener[:, : geometry.rank] @ coefficients / np.sqrt(n_rows)

    def _fit_once(self, effort: Effort) -> WindowFit:
        """Fit the usable rows with the lagged outputs now in `design`, update `system`, and return the result."""
        self.passes += 1
        problem, design, geometry = self._regression(self.usable)
        y = chosen_rows(self.y, self.usable)
        tied = chosen_rows(self.tied, self.usable)
        observed = np.isfinite(y)
        if self.robust:
            fit = self._fit_robustly(problem, design, observed, tied, effort)
        else:
            fit = fit_plain(problem, observed)
        self._correct_system(fit.coefficients, geometry, len(design))

        # Large terms that cancel in a prediction leave more rounding error than the output's size suggests.
        regressor_sizes = geometry.scale * ~geometry.zero + np.abs(self.centres.regressors)
        prediction_rounding = _PREDICTION_ROUNDING * (regressor_sizes @ np.abs(self.system))
        min_deviation = np.maximum(np.maximum(fit.noise.min_deviation, prediction_rounding), self.rounding)
        noise = replace(
            fit.noise, min_deviation=min_deviation, deviation=np.maximum(fit.noise.deviation, min_deviation)
        )
        return WindowFit(
            usable=self.usable,
            design=design,
            targets=np.where(observed, y - self.centres.outputs, 0.0),
            observed=observed,
            centre=self.centres.regressors,
            output_centre=self.centres.outputs,
            geometry=geometry,
            system=self.system,
            noise=noise,
            inlier=fit.inlier,
            weights=fit.weights,
            spread=fit.spread,
            tied=tied,
            glitched=self.glitched,
            glitched_residual=np.zeros_like(self.y),
            repaired=self.repaired,
            passes=self.passes,
        )

    def _fit_robustly(
        self, problem: RegressionProblem, design: Array, observed: Mask, tied: Mask, effort: Effort
    ) -> StaticFit:
        """Return the robust fit of the usable rows. Once `self.labels` is set, shocks count as inliers in it.

        A shock is a large residual that the later rows show to be a real disturbance of the plant. `design` holds the
        centred regressors of the usable rows. `observed` marks the readings that are present, and `tied` those that
        pile up on one value. Without `self.search`, the `effort` is ignored, and the labels change only the shocks'
        inlier probabilities.
        """
        context = FitContext(
            design=design,
            offset=product(design, self.system),
            observed=observed,
            tied=tied,
            on_grid=chosen_rows(self.on_grid, self.usable),
            repeated_values=self.repeated_values,
            rounding=self.rounding,
        )
        fit = fit_robust(problem, context, effort if self.search else Effort.CONVEX, self.known_deviation)
        if self.labels is None:
            return fit
        labelled_fit = fit_real_readings(problem, tied, fit, self.labels.of_rows(self.usable))
        return labelled_fit if self.search else with_shocks_as_inliers(fit, labelled_fit)


def _blank_start(layout: Layout, design: Array, y: Array) -> Start:
    """Return a starting estimate with zero coefficients and unknown noise, for the regressors `design` and outputs `y`.

    Its centres are the offsets to subtract from the columns. If there is an intercept to absorb them, they are the
    columns' medians, which turn a constant column into exact zeros. Otherwise they are 0.
    """
    if layout.intercept:
        centres = Centres(column_medians(design, np.isfinite(design)), column_medians(y, np.isfinite(y)))
        centres.regressors[-1] = 0.0
    else:
        centres = Centres(np.zeros(layout.size), np.zeros(layout.n_outputs))
    return Start(centres, system=np.zeros((layout.size, layout.n_outputs)), deviation=np.zeros(layout.n_outputs))
