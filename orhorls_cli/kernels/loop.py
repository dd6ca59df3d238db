"""This module holds the compiled loop over rows, which is line 7 of Slavakis and Banerjee's Algorithm 1.

For each row, the loop builds the regressors, predicts the outputs, finds the outliers, and learns from the rest. It
returns to Python whenever batch work is needed, such as a new fit of the latest rows. The data alone decide where that
happens, so the number of rows that are passed in one call changes no bit of the result.
"""

import math
from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline
from ..compiler.packing import call
from ..compiler.simd import fma, load, load_some, magnitude, splat, store, store_some, total, where_above
from .change_detection import ChangeDetector, advance_alarm_cusum, advance_review_cusum, is_novel
from .dense import combine, dot, is_finite
from .lags import Lags, build_regressors
from .row import FROZEN, LEARNING, WAITING, Row
from .steps import CHECK_REPAIRS, LAG_TASKS, PROPAGATE_VARIANCE, PUSH_READINGS, PUSH_REPAIRED, Steps
from .tallies import Tallies, add_to_tallies, fill_mean_leverage
from .ties import Ties, mark_ties
from .updates.kalman import RowBuffer

DONE = 0
"""The status of `track` when it has processed all the rows that it was given."""
DIVERGED = 1
"""The status of `track` when it stops before a row whose prediction, or sum of squared regressors, is not finite."""
PARTLY_OBSERVED = 2
"""The status of `track` when it stops before a row in which only some outputs can be learnt from.

That happens only if the outputs share one information matrix, and so must all learn from the same rows.
"""
NOVEL = 3
"""The status of `track` when it stops before a row whose regressors move in a direction that no earlier row excited."""
ALARM = 4
"""The status of `track` when it stops after a row that suggests a change of system or a faulty sensor.

An output's CUSUM of residuals beyond 3 noise standard deviations has then reached ALARM_LEVEL.
"""
REVIEW_DUE = 5
"""The status of `track` when it stops after a row that calls for a review, which is a batch fit of the latest rows."""
NEEDS_WHITENING = 6
"""The status of `track` when it stops after a row because HO-RLS needs its inputs to be whitened again."""
SYSTEM_NOT_FINITE = 7
"""The status of `track` when a coefficient is not finite after the last row that it processed."""
STATUSES = 8
"""The number of reasons why `track` can stop. It returns STATUSES * (the next row's index) + the reason's code."""

_MODES = 4
"""`flags % _MODES`, for the argument of `track`, is FROZEN, WAITING or LEARNING. Higher bits are options."""
CHECK_NOVELTY = 4
"""The bit of `flags` that makes `track` look for regressors that move in a direction that no earlier row excited."""
STOP_FOR_REVIEW = 8
"""The flag that makes `track` stop after a row that calls for a review, which is a batch fit of the latest rows."""
ONLY_REMOTE = 16
"""The bit of `flags` under which `track` asks for a batch fit of the latest rows only at rows of high leverage.

A large residual then counts towards such a fit only if its row's leverage is over REMOTE_LEVERAGE times the mean.
"""


class LoopBlock(NamedTuple):
    """A block of n consecutive rows with L outputs, and the arrays that receive their results."""

    x: Array
    """(n, inputs): the inputs, without lags or an intercept."""
    y: Array
    """(n, L): the measured outputs. A value that is not finite is missing."""
    prediction: Array
    """(n, L): receives each row's prediction, made before the row is learnt from, or NaN where there is none."""
    outliers: Array
    """(n, L): receives the estimated size of each outlier, or 0 where the reading is not taken for one."""
    systems: Array
    """(n, P, L), for P regressors: receives the coefficients after each row, in the basis they are learnt in.

    P and L are padded to a multiple of 4. The array has no rows if that history is not wanted.
    """


class LoopSettings(NamedTuple):
    """The settings of the loop that stay the same from row to row."""

    screen_until: int
    """The index, in the whole stream, of the first row for which the search for outliers is switched off."""
    needs_all_outputs: bool
    """True if the outputs share one information matrix, so that all of them must learn from a row, or none."""
    renewal_period: int
    """Once in this many rows, what forgetting has taken from the ridge penalty is added back."""


class Readout(NamedTuple):
    """What turns the learnt coefficients, `system`, into a prediction of L outputs from P regressors x.

    The prediction is x' basis system + weight x' correction. Both x and the prediction have constant offsets taken off.
    """

    basis: Array
    """(P, P): x' basis is x in the basis that `system` is learnt in. It is (0, 0) if that is x itself."""
    correction: Array
    """(P, L): the coefficients fitted for autoregressive noise, less those of RLS.

    It is (0, 0) for every method but `or-rls-auto-ar`.
    """
    weight: Array
    """(1,): the weight of `correction`, which is 1 when that is new, and then fades."""
    shift: Array
    """(L,): scratch space for x' correction."""
    fading: float
    """The factor by which `weight` is multiplied at each row that is learnt from."""


class LoopState(NamedTuple):
    """All that the loop works on, apart from the block of rows."""

    steps: Steps
    """The addresses of the compiled functions that find outliers and learn, and of their states."""
    settings: LoopSettings
    """The loop's fixed settings."""
    system: Array
    """(regressors, outputs): the coefficients. The learning algorithm owns this array, and changes it in place."""
    lags: Lags
    """The recent inputs and outputs, from which the regressors are built."""
    ties: Ties
    """The state of the check for readings that repeat exactly."""
    detector: ChangeDetector
    """The state of the checks for a change of system or a fault."""
    readout: Readout
    """The change of basis and the correction through which `system` gives a prediction."""
    tallies: Tallies
    """The running sums from which the coefficients' standard errors are computed."""
    row_buffer: RowBuffer
    """The buffer in which rows wait for the autoregressive noise model."""
    row: Row
    """Scratch space for the row that is being processed."""


def track(state: LoopState, block: LoopBlock, start: int, stop: int, first_sample: int, flags: int) -> int:
    """Filter the rows `start` to `stop` - 1 of `block`, but stop early if Python must act, as for a batch fit.

    `first_sample` is the number, in the whole stream, of the block's row 0. `flags` is the mode (FROZEN, WAITING or
    LEARNING) plus any of CHECK_NOVELTY, STOP_FOR_REVIEW and ONLY_REMOTE. The results are written into `block`.

    Return STATUSES * n + status, where n is the next row to process and the status, such as DONE, says why the loop
    stopped.
    """
    steps = state.steps
    settings = state.settings
    row = state.row
    mode = flags % _MODES
    checks_novelty = flags & CHECK_NOVELTY > 0 and mode != FROZEN
    has_lagged_outputs = steps.lag != 0

    n = start
    status = DONE
    while n < stop and status == DONE:
        sample = first_sample + n
        is_learning = mode == LEARNING
        has_regressors = True
        is_screened = False
        repairs_undone = False
        n_active = 0

        # Predict the row. A second pass is made only if the row shows that lagged outputs were wrongly taken for
        # outliers and replaced by estimates.
        for attempt in range(2):
            has_regressors = build_regressors(state.lags, block.x, n, sample, row)
            if not has_regressors:
                break
            _predict(state.readout, state.system, row)
            n_active = _read_outputs(state.lags, state.detector, block.y, n, row)

            if attempt == 0:
                row_is_novel = checks_novelty and is_novel(state.detector, row)
                if not (is_finite(row.prediction) and math.isfinite(dot(row.centred, row.centred))):
                    status = DIVERGED
                elif is_learning and row_is_novel:
                    status = NOVEL
                elif is_learning and settings.needs_all_outputs and 0 < n_active < row.n_outputs:
                    status = PARTLY_OBSERVED
                if status != DONE:
                    break
                _write_prediction(state.lags, state.detector, state.readout, row, block, n)
                is_screened = not row_is_novel
                is_stale_copy = mark_ties(state.ties, block.x, n, row)
                if is_stale_copy:
                    is_learning = False

            if not (is_screened and has_lagged_outputs):
                break
            lag_task = CHECK_REPAIRS if attempt == 0 else PROPAGATE_VARIANCE
            if call(steps.lag, steps.lags, block, sample, lag_task) == 0:
                break
            repairs_undone = True
        if status != DONE:
            break

        # Find the outliers: equation (4a) of Slavakis and Banerjee's paper, and line 8 of its Algorithm 1.
        screening = sample < settings.screen_until
        updates_system = is_screened and is_learning and n_active > 0
        if is_screened:
            fill_mean_leverage(state.tallies, row)
            if steps.measure != 0:
                call(steps.measure, steps.update, steps.row, updates_system, 0)
            screener_mode = LEARNING if is_learning else min(mode, WAITING)
            call(steps.screen, steps.screener, steps.row, screening, screener_mode)

        # Update the coefficients: equation (4b) of Slavakis and Banerjee's paper, or lines 9 to 12 of its Algorithm 1.
        needs_whitening = False
        if updates_system:
            needs_whitening = call(steps.learn, steps.update, steps.row, screening, 0) != 0
            add_to_tallies(state.tallies, row)
            if steps.renew != 0 and sample % settings.renewal_period == 0:
                call(steps.renew, steps.update, steps.row, steps.renewal, 0)

        # Decide whether to stop for a batch fit, a new whitening or a suspected change of system. Of several reasons,
        # the last one below is reported.
        if is_screened and is_learning:
            only_remote = flags & ONLY_REMOTE > 0
            needs_review = advance_review_cusum(state.detector, row, has_lagged_outputs, only_remote)
            if repairs_undone and not only_remote:
                needs_review = True  # The rows before this one were learnt from with wrongly repaired lags.
            if needs_review and flags & STOP_FOR_REVIEW > 0:
                status = REVIEW_DUE
            if needs_whitening:
                status = NEEDS_WHITENING
            if advance_alarm_cusum(state.detector, row, state.system, sample):
                status = ALARM

        # Record the row's results, and make its outputs the next row's lags.
        buffer_has_room = state.row_buffer.length[0] < len(state.row_buffer.weights)
        if buffer_has_room and mode != FROZEN:
            _buffer_row(state.row_buffer, row, updates_system)
        for k in range(0, row.n_outputs, WIDTH):
            outliers = load(row.outliers, k) if is_screened else splat(0.0)
            store_some(block.outliers, (n, k), row.n_outputs - k, outliers)
        if not has_regressors:
            for i in range(row.n_outputs):
                block.prediction[n, i] = math.nan
        elif is_learning:
            state.readout.weight[0] *= state.readout.fading
        if has_lagged_outputs:
            lag_task = PUSH_REPAIRED if is_screened else PUSH_READINGS
            call(steps.lag, steps.lags, block, sample, LAG_TASKS * n + lag_task)
        if len(block.systems) > 0:
            _write_system(state.readout, state.system, row, block.systems, n)
        n += 1

    if not _is_finite_matrix(state.system):
        status = SYSTEM_NOT_FINITE
    return STATUSES * n + status


def predict_rows(state: LoopState, block: LoopBlock, count: int) -> None:
    """Fill the first `count` rows of `block.prediction`, for a model with no lags, and learn nothing.

    A row with a missing input gets NaN. Nothing in `state` changes but scratch space.
    """
    for n in range(count):
        has_regressors = build_regressors(state.lags, block.x, n, 0, state.row)
        _predict(state.readout, state.system, state.row)
        _write_prediction(state.lags, state.detector, state.readout, state.row, block, n)
        if not has_regressors:
            for i in range(state.row.n_outputs):
                block.prediction[n, i] = math.nan


@inline
def _predict(readout: Readout, system: Array, row: Row) -> None:
    """Set `row.regressors` to x, which is `row.centred` in the basis of `system`, and `row.prediction` to x' system."""
    if len(readout.basis) > 0:
        combine(row.regressors, row.centred, readout.basis, row.n_regressors)
    combine(row.prediction, row.regressors, system, row.n_regressors)


@inline
def _read_outputs(lags: Lags, detector: ChangeDetector, y: Array, n: int, row: Row) -> int:
    """Read the outputs y[n], and fill the row's readings, residuals and masks. Return the number of active outputs.

    An output is *observed* if its reading is finite and it has been fitted, and *active* if it has also not been judged
    a faulty sensor. Only active outputs are learnt from.
    """
    n_active = splat(0.0)
    for k in range(0, row.n_outputs, WIDTH):
        reading = load_some(y, (n, k), row.n_outputs - k)
        fitted = 1.0 - load(detector.unfitted, k)
        observed = where_above(math.inf, magnitude(reading), fitted, 0.0)
        residual = reading - load(lags.output_centre, k) - load(row.prediction, k)
        active = observed * (1.0 - load(detector.faulty, k))
        store(row.reading, k, reading)
        store(row.residual, k, where_above(observed, 0.0, residual, 0.0))
        store(row.observed, k, observed)
        store(row.alarm_cusum, k, load(detector.alarm_cusum, k))
        store(row.active, k, active)
        n_active = n_active + active
    return int(total(n_active))


@inline
def _write_prediction(
    lags: Lags, detector: ChangeDetector, readout: Readout, row: Row, block: LoopBlock, n: int
) -> None:
    """Write `block.prediction[n]`: the row's prediction, with each output's constant offset added back.

    Any correction for autoregressive noise in `readout` is added too. An output that has never been fitted gets NaN.
    """
    if len(readout.correction) > 0:
        combine(readout.shift, row.centred, readout.correction, row.n_regressors)
    for k in range(0, row.n_outputs, WIDTH):
        prediction = load(lags.output_centre, k) + load(row.prediction, k)
        prediction = prediction + readout.weight[0] * load(readout.shift, k)
        prediction = where_above(load(detector.unfitted, k), 0.0, math.nan, prediction)
        store_some(block.prediction, (n, k), row.n_outputs - k, prediction)


@inline
def _buffer_row(row_buffer: RowBuffer, row: Row, was_learnt: bool) -> None:
    """Append the row's regressors, outputs and weights, as they were learnt from, to `row_buffer`.

    The buffer must have room. The values have their constant offsets taken off. A row that was not learnt from is
    written as zeros, which keeps the other rows in their places in time.
    """
    n = int(row_buffer.length[0])
    for k in range(0, row.n_regressors, WIDTH):
        regressors = load(row.centred, k) if was_learnt else splat(0.0)
        store(row_buffer.regressors, (n, k), regressors)
    for k in range(0, row.n_outputs, WIDTH):
        weight = load(row.weight, k) if was_learnt else splat(0.0)
        output = load(row.prediction, k) + load(row.screened, k)
        store(row_buffer.outputs, (n, k), where_above(weight, 0.0, output, 0.0))
        store(row_buffer.weights, (n, k), weight)
    row_buffer.length[0] += 1.0


@inline
def _write_system(readout: Readout, system: Array, row: Row, systems: Array, n: int) -> None:
    """Copy the coefficients `system` (regressors, outputs) into `systems[n]`.

    If `readout` has a correction for autoregressive noise, it is added, times `readout.weight`.
    """
    for j in range(row.n_regressors):
        for k in range(0, len(row.weight), WIDTH):
            coefficients = load(system, (j, k))
            if len(readout.correction) > 0:
                coefficients = fma(readout.weight[0], load(readout.correction, (j, k)), coefficients)
            store(systems, (n, j, k), coefficients)


@inline
def _is_finite_matrix(matrix: Array) -> bool:
    """Return True if `matrix`, whose row length is a multiple of 4, holds no NaN and no infinity."""
    finite = True
    for j in range(len(matrix)):
        finite &= is_finite(matrix[j])
    return finite
