"""This module holds the state of a running filter, and every way in which a batch fit sets or resets that state.

The compiled loop changes the state row by row, in place. The methods here act between two calls of the loop. To do so
they convert the method's own recursion to the common form `LeastSquares`, change that, and build the recursion again.

Coefficients are held as (regressors, outputs), for data less their centres, with any intercept as the last regressor.
A *root* of an information matrix H, the weighted sum of x x', is a matrix R with R' R = H. The arrays in the kernels'
named tuples are padded with zeros to whole SIMD vectors.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array, Mask, aligned_zeros, padded, padded_length, padded_zeros
from ...kernels.change_detection import alarm_allowance, new_change_detector, review_allowance
from ...kernels.lags import Lags
from ...kernels.loop import Readout
from ...kernels.row import GROSS, new_row
from ...kernels.tallies import LAST_SCORE, ROWS, Tallies
from ...kernels.ties import new_ties
from ...kernels.updates.ho_rls import COUNT, HoRls, first_step
from ...kernels.updates.kalman import RowBuffer
from ...kernels.updates.memories import AdaptiveForgetting, Memories
from ...kernels.updates.separate_rls import SeparateRls, new_separate, separate_roots
from ...kernels.updates.shared_rls import new_shared, shared_roots
from ..batch.geometry import Geometry, triangular_factor
from ..batch.least_squares import NEGLIGIBLE_ROWS, LeastSquares, forgetting_weights
from ..batch.medians import column_medians
from ..batch.noise import NoiseStatistics
from ..batch.ridge import negligible_root
from ..batch.screening import Screened
from ..batch.window_fit import Centres, WindowFit
from ..methods import Method
from ..options import AUTO, Options
from ..regressors import Layout
from . import memory_setup
from .autoregression import Autoregression, fill_row_buffer, new_row_buffer
from .ho_setup import build_ho, default_prior_weight, ho_root
from .relearning import Relearning
from .screener_setup import build_screener, current_noise

_PLAIN_FLOOR_ROWS = 1e-8
"""Forgetting leaves plain RLS an information matrix of at least this times the mean of x x' over the regressors x."""
_ROBUST_FLOOR_ROWS = 1.0
"""Forgetting leaves a robust method an information matrix of at least this times the mean of x x'. With none, its first
rows after a spell of constant inputs would be fitted exactly, and the rows after them would be taken for outliers.
"""
_NOISE_GATE = 4.0
"""A residual within this many noise standard deviations is surely noise.

A larger one may mean that the estimates which replaced outliers among the lagged outputs were wrong.
"""
_DROPPED_START_ROWS = 1e-3
"""With `--warm-stats drop`, RLS starts from an information matrix of this times the mean of x x' over the first rows.
"""
_LITERAL_START_RIDGE = 0.1
"""With `--warm-stats drop` and `--literal`, RLS starts from the information matrix c I.
Here c is this number over the mean diagonal of the inverse noise covariance.
"""
_DROPPED_FLOOR_SHARE = 1e-3
"""With `--warm-stats drop`, forgetting leaves RLS at least this^2 times its starting information, not counting a ridge.
"""
_TINY = 1e-300
"""This stands in for a divisor of 0."""


def _empty_lags(layout: Layout, centres: Centres) -> Lags:
    """Return the ring buffers of lagged values for a filter that has seen no row, with the data's `centres`.

    The centres are the offsets that are subtracted from the regressors and the outputs.
    """
    n_outputs = layout.n_outputs
    return Lags(
        inputs=np.full((layout.delay + layout.x_lags + 1, layout.n_inputs), np.nan),
        outputs=np.zeros((layout.y_lags, n_outputs)),
        readings=np.zeros((layout.y_lags, n_outputs)),
        variances=np.zeros((layout.y_lags, n_outputs)),
        gate=padded_zeros(n_outputs),
        low=np.full(n_outputs, np.inf),
        high=np.full(n_outputs, -np.inf),
        centre=padded(centres.regressors),
        output_centre=padded(centres.outputs),
        delay=layout.delay,
        intercept=layout.intercept,
    )


def _neutral_readout(method: Method, layout: Layout, forgetting: float) -> Readout:
    """Return a `Readout`, which turns the recursion's coefficients into predictions.

    It has no change of basis yet, and its correction for autoregressive noise is 0.
    """
    correction_shape = (layout.size, layout.n_outputs) if method.autoregressive else (0, 0)
    return Readout(
        basis=padded_zeros(0, 0),
        correction=padded_zeros(*correction_shape),
        weight=np.zeros(1),
        shift=padded_zeros(layout.n_outputs),
        fading=forgetting,
    )


def _empty_tallies(method: Method, layout: Layout, forgetting: float) -> Tallies:
    """Return the running sums behind the standard errors, all 0. Only a robust method has sums for each regressor."""
    n_regressor_sums = 2 if method.robust else 0
    regressor_sums = aligned_zeros(n_regressor_sums, layout.size, padded_length(layout.n_outputs))
    return Tallies(padded_zeros(LAST_SCORE + 1, layout.n_outputs), regressor_sums, forgetting)


def _as_row_buffer(window: WindowFit, screened: Screened) -> RowBuffer:
    """Return the rows of the batch fit `window` as the compiled loop buffers them for the autoregressive noise model.

    Each row has its regressors, its outputs less their outliers, and their weights. A row that the fit left out is
    zeros.
    """
    size, n_outputs = window.system.shape
    cleaned_outputs = window.design @ window.system + screened.residual
    rows = np.zeros((len(window.usable), size + 2 * n_outputs))
    rows[window.usable] = np.hstack([window.design, cleaned_outputs, screened.weights])
    row_buffer = new_row_buffer(len(rows), size, n_outputs)
    fill_row_buffer(row_buffer, rows, size, n_outputs)
    return row_buffer


def _fill_ring(ring: Array, rows: Array, columns: Mask | slice, next_sample: int) -> None:
    """Copy the given `columns` of the last `rows` into the ring buffer `ring`, as many rows as it holds.

    The last of `rows` has the number `next_sample` - 1, and the row numbered n goes to `ring[n % len(ring)]`.
    """
    for lag in range(1, min(len(ring), len(rows)) + 1):
        ring[(next_sample - lag) % len(ring), columns] = rows[-lag, columns]


class Filter:
    """All that a method has learnt: its outlier detector, its recursive update, and what else the compiled loop uses.

    Coefficients are (regressors, outputs), for data less fixed offsets (their centres), with any intercept as the last
    regressor.
    """

    def __init__(
        self,
        method: Method,
        options: Options,
        layout: Layout,
        geometry: Geometry,
        noise: NoiseStatistics,
        centres: Centres,
    ) -> None:
        """Make a filter that has no recursive update yet. `start`, `start_from_prior` or a state file gives it one."""
        size = layout.size
        n_outputs = layout.n_outputs
        self.method = method
        """The description of the chosen algorithm, from `methods.METHODS`."""
        self.options = options
        """The options in effect, with those that were chosen from the first batch fit."""
        self.layout = layout
        """The structure of the regressor vector."""
        self.lags = _empty_lags(layout, centres)
        """The latest inputs and outputs, from which the regressors are built, and the offsets that centre them."""
        self.detector = new_change_detector(size, n_outputs)
        """Each output's CUSUMs of large residuals, and the directions in which the regressors have never varied."""
        compared_columns = layout.n_inputs + n_outputs if method.robust else 0
        self.ties = new_ties(n_outputs, compared_columns, not options.forgets)
        """The last row and how often it has repeated, by which a robust method knows stuck or clipped readings."""
        self.readout = _neutral_readout(method, layout, options.forgetting)
        """What predictions go through: any scaling or whitening of the regressors, and any correction for AR noise."""
        self.tallies = _empty_tallies(method, layout, options.forgetting)
        """The running sums of weights and of squared residuals, from which the standard errors are computed."""
        self.persistence: Array = np.zeros(size)
        """(regressors,): for each coefficient, the lag-one autocorrelation of the warm-up rows' influence on it.

        The influences are the columns of X (X' X)^-1, for the regressors X of the first batch fit.
        """
        self.update: Any = None
        """The recursion that learns the coefficients: a `SharedRls`, a `SeparateRls` or a `HoRls`."""
        self.autoregression: Autoregression | None = None
        """The generalised least-squares fit under autoregressive noise. Only or-rls-auto-ar has one."""
        self.ridge: Array = np.zeros(size)
        """(regressors,): the last batch fit's penalty on each squared coefficient, the smallest over the outputs."""
        self._set_geometry(geometry)
        self.memories: Memories | None = None
        """With `forgetting="auto"`: four RLS filters that forget at fixed rates, and their average with `update`."""
        if options.adaptive:
            self.memories = memory_setup.new_memories(size, n_outputs, self.floor)
        self.set_noise(noise)

    # Starting

    @classmethod
    def start(
        cls,
        method: Method,
        options: Options,
        layout: Layout,
        window: WindowFit,
        noise: NoiseStatistics,
        screened: Screened,
    ) -> "Filter":
        """Return a filter that has learnt the first rows (the warm-up). `fill_lags` must still set its lagged values.

        `window` is the warm-up's batch fit, and `screened` holds the outliers and weights that the method gives its
        readings. `noise` is the noise to judge later rows by: the window's, or that with the user's covariance.
        """
        if method.hierarchical and options.prior_weight is None:
            weight = default_prior_weight(options, window.geometry, noise, window.system)
            options = replace(options, prior_weight=weight)
        model = cls(method, options, layout, window.geometry, noise, Centres(window.centre, window.output_centre))
        model._adopt_ridge(window)
        model.persistence = window.persistence(layout)
        model.detector.system[: layout.size, : layout.n_outputs] = window.system

        all_outputs = np.ones(layout.n_outputs, dtype=bool)
        ridge_only = LeastSquares.blank(window.system, negligible_root(window, options)).shrunk(window.penalties)
        if options.warm_stats == "drop":
            known = model._learn_window(ridge_only, window, screened, all_outputs, forgetting=1.0)
            model._build_without_statistics(known, window, screened)
        else:
            known = model._learn_window(ridge_only, window, screened, all_outputs)
            model._build_update(known)

        model._restart_memories(all_outputs, window, screened)
        if method.hierarchical and not options.precondition:  # Slavakis and Banerjee's Algorithm 1, lines 5-6.
            first_step(model.update, new_row(layout.size, layout.n_outputs, False))
        if method.autoregressive:
            model._start_autoregression(known.system, ridge_only)
            model.update_gls_correction(_as_row_buffer(window, screened))
        return model

    def start_from_prior(self, prior: LeastSquares, ridge: Array) -> None:
        """Give this filter its recursive update for a start with no data (`warmup=0`).

        `prior` has learnt from no row. Its only information is that of the penalties `ridge` (regressors,).
        """
        self.ridge = ridge
        # Hierarchical-optimisation RLS divides its sums by the number of rows, so the prior counts as one row.
        self._rebuild(replace(prior, rows=np.ones_like(prior.rows)))
        if self.memories is not None:
            floor = memory_setup.memory_floor(self.floor, self.lasting_ridge, self.layout.intercept)
            self.memories = memory_setup.started_from_prior(self.memories, prior.roots[0], floor, self.noise.deviation)

    # Reading the state

    def in_user_units(self, system: Array) -> Array:
        """Return a new array (regressors, outputs) from the recursion's own zero-padded coefficients `system`.

        Those may be for scaled or whitened regressors. The result applies to the centred regressors in the user's
        units.
        """
        size = self.layout.size
        system = system[:size, : self.layout.n_outputs]
        if len(self.readout.basis):
            return self.readout.basis[:size, :size] @ system
        return system.copy()

    @property
    def kernel_update(self) -> Any:
        """The update that the compiled loop runs: `update` itself, unless the forgetting factor is learnt.

        Then it is a weighted average of `update` and the four RLS filters in `memories`, which forget at fixed rates.
        """
        if self.memories is None:
            return self.update
        return AdaptiveForgetting(self.memories.blend, self.update, self.memories, self.layout.intercept)

    @property
    def uncorrected_system(self) -> Array:
        """(regressors, outputs): the coefficients of the recursion `update` alone.

        They are neither averaged with filters that forget faster, nor corrected for autoregressive noise.
        """
        return self.in_user_units(self.update.system)

    @property
    def residual_system(self) -> Array:
        """(regressors, outputs): the coefficients whose residuals are tested for outliers.

        With `forgetting="auto"` they are a weighted average of filters with different forgetting factors. They never
        include the correction for autoregressive noise.
        """
        return self.in_user_units(self.kernel_update.system)

    @property
    def system(self) -> Array:
        """(regressors, outputs): the best estimate, for centred data.

        It includes any averaging over filters with different forgetting factors, and any correction for autoregressive
        noise.
        """
        has_correction = len(self.readout.correction) > 0
        correction = self.readout.weight[0] * self.readout.correction if has_correction else 0.0
        return self.in_user_units(self.kernel_update.system + correction)

    @property
    def forgetting_rates(self) -> Array:
        """(outputs,): 1 minus each output's present forgetting factor. 0 means that the output forgets nothing."""
        n_outputs = self.layout.n_outputs
        if self.memories is None:
            return np.full(n_outputs, 1 - self.options.forgetting)
        return memory_setup.blended_forgetting_rates(self.memories, n_outputs)

    @property
    def lasting_ridge(self) -> Array:
        """(regressors,): the ridge penalties that are renewed as forgetting wears them away.

        Only a ridge that was chosen from the data is renewed. One that the user gave fades, as the textbook's does, and
        gives zeros here.
        """
        return self.ridge if self.options.ridge == AUTO else np.zeros_like(self.ridge)

    @property
    def centres(self) -> Centres:
        """What is subtracted from the regressors and the outputs before any arithmetic, as views without padding."""
        return Centres(self.lags.centre[: self.layout.size], self.lags.output_centre[: self.layout.n_outputs])

    @property
    def awaits_values(self) -> Mask:
        """(outputs,): whether each output had too few readings for the first batch fit, and has had no fit since."""
        return self.detector.unfitted[: self.layout.n_outputs] > 0

    @property
    def current_noise(self) -> NoiseStatistics:
        """The noise statistics of the last batch fit, updated with what the outlier detector has learnt since."""
        return current_noise(self.screener, self.noise)

    @property
    def least_squares(self) -> LeastSquares:
        """A copy of the update's coefficients and information, in the form that is common to all kinds of update."""
        size = self.layout.size
        n_outputs = self.layout.n_outputs
        rows = self.tallies.sums[ROWS, :n_outputs].copy()
        if isinstance(self.update, HoRls):
            # This recursion's information may be singular, so a negligible amount is added to make its root invertible.
            root = ho_root(self.update, self.readout.basis, size)
            roots = triangular_factor(np.vstack([root, self.geometry.floor(NEGLIGIBLE_ROWS)]))[None]
            rows[:] = self.update.scalars[COUNT]
        elif isinstance(self.update, SeparateRls):
            roots = separate_roots(self.update, size, n_outputs)
        else:
            roots = shared_roots(self.update, size)
        return LeastSquares(self.uncorrected_system, roots, rows)

    # Changing the state

    def set_noise(self, noise: NoiseStatistics) -> None:
        """Judge later rows by `noise`. The outlier detector is built anew, and forgets what it had learnt."""
        n_outputs = self.layout.n_outputs
        self.noise = noise
        """The noise statistics from the last batch fit that set them, or from the user."""
        self.screener = build_screener(self.method, self.options, noise)
        """The outlier detector's settings and state, as the named tuple that its compiled routine takes."""
        self.ties.rules[:, :n_outputs] = noise.ties
        # Plain RLS replaces no outlier among the lagged outputs, which a gate of 0 tells the loop.
        self.lags.gate[:n_outputs] = _NOISE_GATE * noise.deviation * self.method.robust

    def separate_outputs(self) -> None:
        """Give each output its own copy of the information matrix, because they will no longer see the same rows."""
        known = self.least_squares
        self.update = new_separate(known.system, known.roots, self.floor, self.options.forgetting)

    def replace_outputs(self, outputs: Mask, window: WindowFit, screened: Screened) -> None:
        """Forget what was known of the masked `outputs`, and learn them from the batch fit `window` alone.

        `screened` holds the outliers and weights that the method gives that fit's readings. This is for use after an
        abrupt change of the system.
        """
        known = self.least_squares
        weak_root = self._weak_prior_root(known.system, outputs, window)
        if outputs.all():
            known = LeastSquares.blank(known.system, weak_root)
            self._scale_tallies(0.0)
        elif self.method.hierarchical:
            # Hierarchical-optimisation RLS has one information matrix for all outputs. So the others keep their
            # coefficients, but from here on have only the window's worth of information too.
            ho_update: HoRls = self.update
            known = LeastSquares.blank(known.system, weak_root)
            self._scale_tallies(window.usable.sum() / ho_update.scalars[COUNT])
        else:
            known.roots = np.where(outputs[:, None, None], weak_root, known.per_output())
        self._scale_tallies(np.where(outputs, 0.0, 1.0))

        self._adopt_ridge(window)
        lost_information = outputs | self.method.hierarchical
        known = known.shrunk(window.penalties * lost_information, outputs)
        self._rebuild(self._learn_window(known, window, screened, outputs))
        self._restart_memories(outputs, window, screened)

    def _weak_prior_root(self, old_system: Array, outputs: Mask, window: WindowFit) -> Array:
        """Return R (regressors, regressors), where R' R is the information that `old_system` keeps after a change.

        The old coefficients stay as a prior that is as wide as the change, which steadies the directions that the rows
        of the batch fit `window` barely excites. The prior is worth regressors * (noise / error)^2 times the mean of x
        x'. The error is the old system's median error on the window, for the one of the masked `outputs` that changed
        most.
        """
        old_error = column_medians(np.abs(window.targets - window.design @ old_system), window.observed)
        noise_to_error = window.noise.deviation / np.maximum(old_error, window.noise.deviation)
        n_rows = self.layout.size * float(noise_to_error[outputs].min()) ** 2
        return self.geometry.floor(max(n_rows, NEGLIGIBLE_ROWS))

    def propose_relearning(self, window: WindowFit, screened: Screened, n_unlearnt: int) -> Relearning:
        """Return a proposal to replace what the latest rows taught by their batch fit `window`. Nothing is changed.

        `screened` holds the outliers and weights of the window's readings. The last `n_unlearnt` rows of the window
        were only collected, and have taught the filter nothing.
        """
        # In the new regressor statistics, all earlier rows together weigh as much as the window's rows.
        earlier_rows = np.sqrt(len(window.design)) * self.geometry.root
        geometry = Geometry.of(np.vstack([earlier_rows, window.design]), window.centre)
        return Relearning(
            known=self.least_squares,
            window=window,
            screened=screened,
            geometry=geometry,
            negligible_root=geometry.floor(NEGLIGIBLE_ROWS),
            forgetting=self.options.forgetting,
            n_unlearnt=n_unlearnt,
        )

    def relearn(self, outputs: Mask, relearning: Relearning) -> None:
        """For the masked `outputs`, replace what the latest rows taught by the batch fit in `relearning`."""
        self._set_geometry(relearning.geometry)
        self._adopt_ridge(relearning.window)
        older = relearning.without_window(outputs, shared=self.method.hierarchical)
        self._scale_tallies(older.rows / np.maximum(relearning.known.rows, _TINY))
        self._rebuild(self._learn_window(older, relearning.window, relearning.screened, outputs))
        self._restart_memories(outputs, relearning.window, relearning.screened)

    def restore_outputs(self, outputs: Mask, system: Array) -> None:
        """Give the masked `outputs` the coefficients in `system` (regressors, outputs), to undo a sensor fault.

        The information matrices stay as they are.
        """
        known = self.least_squares
        if self.memories is not None:
            self.memories.systems[:, : self.layout.size, np.flatnonzero(outputs)] = system[:, outputs]
            # For an output that drifts, `system` averages filters of several forgetting factors. So the one that
            # forgets nothing keeps its own estimate.
            outputs = outputs & (self.forgetting_rates == 0)
        known.system[:, outputs] = system[:, outputs]
        self._rebuild(known)

    def update_gls_correction(self, row_buffer: RowBuffer) -> None:
        """Give the rows in `row_buffer` to the generalised least-squares (GLS) fit, which empties the buffer.

        The difference between the GLS coefficients and those of `update` becomes the correction that predictions get.
        """
        assert self.autoregression is not None
        gls_system = self.autoregression.learn_block(row_buffer, self.uncorrected_system, self.lasting_ridge)
        self.readout.correction[: self.layout.size, : self.layout.n_outputs] = gls_system - self.uncorrected_system
        self.readout.weight[0] = 1.0

    def fill_lags(self, x: Array, window: WindowFit, outputs: Mask, next_sample: int) -> None:
        """Fill the lags of all inputs, and of the masked `outputs`, from the last rows of a batch fit.

        `x` (rows, inputs) holds the raw inputs of `window`, whose outputs are taken with that fit's replacements for
        outliers and missing values. `next_sample` is the number of the row that follows the window.
        """
        lags = self.lags
        _fill_ring(lags.inputs, x, slice(None), next_sample)
        _fill_ring(lags.outputs, window.repaired, outputs, next_sample)
        if self.layout.y_lags:
            # The batch fit's replacements for outliers are taken as certain, so that the loop does not reconsider them.
            lags.variances[:, outputs] = 0.0
            lags.readings[:, outputs] = lags.outputs[:, outputs]
            lags.low[outputs] = np.minimum(lags.low, window.repaired.min(axis=0))[outputs]
            lags.high[outputs] = np.maximum(lags.high, window.repaired.max(axis=0))[outputs]

    def clear_lags(self) -> None:
        """Mark every lagged input and output as missing, as after a gap in time."""
        self.lags.inputs[:] = np.nan
        self.lags.outputs[:] = np.nan
        self.lags.readings[:] = np.nan
        self.lags.variances[:] = 0.0

    def set_cusum_allowances(self, window: WindowFit, screened: Screened, outputs: Mask) -> None:
        """Set the allowances of both CUSUMs of the masked `outputs`, so that `window`'s share of outliers is ordinary.

        An allowance is what each row takes off a CUSUM. The review CUSUM asks for a batch refit of the latest rows, and
        its allowance follows the share of readings that `screened` marks as outliers. The alarm CUSUM detects changes
        and sensor faults, and its allowance follows the share of residuals beyond `GROSS` noise deviations in the batch
        fit `window`.
        """
        n_outputs = self.layout.n_outputs
        n_values = np.maximum(window.observed.sum(axis=0), 1)
        is_flagged = window.observed & (screened.outliers != 0)
        is_gross = window.observed & (np.abs(window.residual) > GROSS * self.noise.deviation * window.spread)
        # The batch fit left out the rows with an outlier in their inputs. The filter marks all outputs of such a row as
        # outliers.
        bad_row_share = window.glitched.sum() / (window.glitched | window.usable).sum()

        flagged_share = bad_row_share + (1 - bad_row_share) * is_flagged.sum(axis=0) / n_values
        self.detector.review_allowance[:n_outputs][outputs] = review_allowance(flagged_share)[outputs]
        gross_share = is_gross.sum(axis=0) / n_values
        alarm_allowances = bad_row_share + (1 - bad_row_share) * alarm_allowance(gross_share)
        self.detector.alarm_allowance[:n_outputs][outputs] = alarm_allowances[outputs]

    # Code that the methods above share

    def _scale_tallies(self, factor: Array | float) -> None:
        """Multiply the running sums behind the standard errors by `factor`, which is one number or (outputs,)."""
        n_outputs = self.layout.n_outputs
        self.tallies.sums[..., :n_outputs] *= factor
        self.tallies.weighted[..., :n_outputs] *= factor

    def _set_geometry(self, geometry: Geometry) -> None:
        """Adopt `geometry`, the regressors' scales and principal directions.

        From it come `floor`, the least information that forgetting may leave, and the directions that have never
        varied.
        """
        self.geometry = geometry
        """The scales and principal directions of the regressors, from the batch fits."""
        self.floor = geometry.floor(_ROBUST_FLOOR_ROWS if self.method.robust else _PLAIN_FLOOR_ROWS)
        """(regressors, regressors): a triangular R, where R' R is the least information that forgetting may leave."""
        if self.layout.intercept:
            # The intercept keeps next to no least information, because every row excites it. More would pin the fit at
            # the regressors' old centre after they have left it, as in a trend, and so would hold the slopes still.
            self.floor[:-1, -1] = 0.0
            self.floor[-1, -1] = np.sqrt(NEGLIGIBLE_ROWS)
        n_unexcited = self.layout.size - geometry.rank
        unexcited = padded(geometry.unexcited)[:n_unexcited]
        self.detector = self.detector._replace(unexcited=unexcited, tolerance=geometry.unexcited_tolerance)

    def _adopt_ridge(self, window: WindowFit) -> None:
        """Set `ridge` from the ridge penalties of the batch fit `window`, taking the smallest over the outputs."""
        self.ridge = window.penalties.min(axis=1)

    def _learn_window(
        self, known: LeastSquares, window: WindowFit, screened: Screened, outputs: Mask, forgetting: float | None = None
    ) -> LeastSquares:
        """Return `known` with the rows of `window` added by weighted least squares, for the masked `outputs`.

        `window` is a batch fit. `screened` gives each reading's weight, and its residual less any outlier. `forgetting`
        discounts the earlier rows of the window, and is the filter's own by default. This also adds the rows to the
        sums behind the standard errors, and sets what each row takes off the change-detecting CUSUMs. The caller builds
        the recursion from the result.
        """
        if forgetting is None:
            forgetting = self.options.forgetting
        is_learnt = (window.observed & outputs).astype(float)
        discount = forgetting_weights(is_learnt, forgetting)
        weights = screened.weights * discount
        prior_residual = outputs * (screened.residual + window.design @ (window.system - known.system))
        # Hierarchical-optimisation RLS has one information matrix for all outputs, so every row counts in full.
        fit_weights = forgetting_weights(np.ones_like(is_learnt), forgetting) if self.method.hierarchical else weights
        learnt = known.absorb(window.design, prior_residual, fit_weights)

        scores = screened.weights * (prior_residual - window.design @ (learnt.system - known.system))
        self._add_to_tallies(window, screened, scores, is_learnt, discount)
        self.set_cusum_allowances(window, screened, outputs)
        return learnt

    def _add_to_tallies(
        self, window: WindowFit, screened: Screened, scores: Array, is_learnt: Array, discount: Array
    ) -> None:
        """Add the rows of `window` to the running sums behind the standard errors, as the compiled loop would have.

        The three arrays are (rows, outputs). `scores` is each reading's weight times its residual after the fit.
        `is_learnt` is 1 for the readings that were learnt and 0 for the others. `discount` is the share of a reading's
        weight that forgetting has left.
        """
        n_outputs = self.layout.n_outputs
        weights = screened.weights * discount
        n_entries = (is_learnt * screened.weights).sum(axis=0)
        # A fit makes its own residuals too small. The factor n / (n - regressors) corrects their squares for that.
        dof_correction = n_entries / np.maximum(n_entries - window.geometry.rank, _TINY)
        with np.errstate(over="ignore", invalid="ignore"):
            discounted_scores = discount * scores * dof_correction
            squared_scores = discounted_scores * scores
            sum_of_squares = squared_scores.sum(axis=0)
            sum_of_lag_products = (discounted_scores[1:] * scores[:-1]).sum(axis=0)
        unflagged_weight = (weights * (screened.outliers == 0)).sum(axis=0)
        new_sums = [weights.sum(axis=0), unflagged_weight, sum_of_squares, sum_of_lag_products]
        self.tallies.sums[:LAST_SCORE, :n_outputs] += new_sums
        if self.method.robust:
            with np.errstate(over="ignore", invalid="ignore"):
                self.tallies.weighted[:, :, :n_outputs] += (window.design**2).T @ np.array([weights, squared_scores])

    def _build_update(self, known: LeastSquares) -> None:
        """Replace `update` by a recursion of the method's kind, with the coefficients and information of `known`."""
        system = known.system
        roots = known.roots
        forgetting = self.options.forgetting
        if self.method.hierarchical:
            self._build_ho(system, roots[0], roots[0] @ system, float(known.rows.max()))
        elif self.method.automatic or len(roots) > 1:
            self.update = new_separate(system, roots, self.floor, forgetting)
        else:
            self.update = new_shared(system, roots[0], self.floor, forgetting)

    def _build_ho(self, system: Array, rows: Array, targets: Array, count: float) -> None:
        """Replace `update` by hierarchical-optimisation RLS at `system` (regressors, outputs), and adopt its basis.

        Its sums of products are those of the regressors `rows` and the outputs `targets`, which stand for `count` rows
        of data.
        """
        geometry = self.geometry.widened(self.ridge / max(count, 1.0))
        self.update, basis = build_ho(self.options, geometry, self.noise, system, rows, targets, count)
        self.readout = self.readout._replace(basis=basis)

    def _rebuild(self, known: LeastSquares) -> None:
        """Build `update` from `known`, and bring what depends on it up to date.

        That is the fit under autoregressive noise, or the average over filters with different forgetting factors.
        """
        self._build_update(known)
        if self.method.autoregressive:
            self._start_autoregression(known.system, known)
        if self.memories is not None:
            memory_setup.recompute_blend(self.memories, self.update)

    def _restart_memories(self, outputs: Mask, window: WindowFit, screened: Screened) -> None:
        """With `forgetting="auto"`, restart the four fast-forgetting filters of the masked `outputs`.

        Each is fitted to the rows of the batch fit `window`, under its own forgetting factor.
        """
        if self.memories is not None:
            floor = memory_setup.memory_floor(self.floor, self.lasting_ridge, self.layout.intercept)
            self.memories = memory_setup.restarted(self.memories, outputs, window, screened, floor)
            memory_setup.recompute_blend(self.memories, self.update)

    def _build_without_statistics(self, known: LeastSquares, window: WindowFit, screened: Screened) -> None:
        """Build `update` from the coefficients of `known` but not its information matrix.

        This is `--warm-stats drop`. Hierarchical-optimisation RLS begins with the sums of the last row of the first
        batch fit `window`, and RLS with next to no information. Both keep the ridge.
        """
        self._scale_tallies(1.0 / len(window.design))
        ridge_rows = np.diag(np.sqrt(self.ridge))[self.ridge > 0]
        if self.method.hierarchical:
            last_regressors = window.design[-1:]
            last_outputs = last_regressors @ window.system + screened.residual[-1:]
            rows = np.vstack([last_regressors, ridge_rows])
            targets = np.vstack([last_outputs, ridge_rows @ known.system])
            self._build_ho(known.system, rows, targets, 1.0)
            return

        if self.options.precondition:
            root = self.geometry.floor(_DROPPED_START_ROWS)
        else:
            _, precision_scale = self.noise.scaled_precision()
            mean_precision = np.mean(precision_scale**2)
            root = np.sqrt(_LITERAL_START_RIDGE / mean_precision) * np.eye(self.layout.size)
        self.floor = _DROPPED_FLOOR_SHARE * root
        if len(ridge_rows):
            root = triangular_factor(np.vstack([root, ridge_rows]))
        self._build_update(LeastSquares.blank(known.system, root))

    def _start_autoregression(self, system: Array, prior: LeastSquares) -> None:
        """Start the generalised least-squares fit at `system` (regressors, outputs), with no correction yet.

        `prior` is all that is known before the rows that the fit will be given.
        """
        n_rows = max(self.tallies.sums[ROWS].max(), 1.0)
        geometry = self.geometry.widened(self.ridge / n_rows)
        self.autoregression = Autoregression.start(
            geometry, self.noise.deviation, self.options.forgetting, system, prior.per_output()
        )
        if self.ridge.any():
            self.autoregression.set_prior_mean(geometry.unwhitener @ prior.system)
        self.readout.weight[0] = 0.0
