"""This module hands a filter to the compiled loop: it lays out the arrays, and compiles the per-row routines."""

import math

import numpy as np

from ... import limits
from ...arrays import Array, aligned_zeros, padded
from ...compiler.jit import entry, step_address
from ...compiler.packing import Packed
from ...kernels import loop, steps
from ...kernels.row import new_row
from ...kernels.updates.shared_rls import SharedRls
from .autoregression import new_row_buffer
from .filter import Filter
from .screener_setup import screener_step

_NO_STEP = 0
"""The address that tells the compiled loop that the method lacks one of the optional per-row routines."""
_NEVER = limits.ROWS * 10**6
"""A row number that no data reach, as the row at which to stop looking for outliers if that is never to happen."""


def _ridge_renewal(model: Filter) -> tuple[int, Array]:
    """Return how the compiled loop puts back what forgetting takes of a ridge that was chosen from the data.

    The first result is the number of rows between two renewals, in which forgetting halves the ridge. It is 0 if there
    is nothing to renew. The second is a zero-padded matrix (regressors, regressors), in the basis that the recursion
    runs in, whose Gram matrix is the information that each renewal adds: (1 - forgetting^period) times the ridge.
    """
    forgetting = model.options.forgetting
    if forgetting == 1 or not model.lasting_ridge.any():
        return 0, aligned_zeros(0, 0)
    period = math.ceil(math.log(0.5) / math.log(forgetting))
    lost_penalties = (1 - forgetting**period) * model.lasting_ridge
    size = len(lost_penalties)
    basis = model.readout.basis[:size, :size] if len(model.readout.basis) else np.eye(size)
    return period, padded(np.sqrt(lost_penalties)[:, None] * basis)


class LoopBinding:
    """A filter's arrays and compiled per-row routines (steps), laid out so that the compiled loop can be called with
    one address.

    A binding holds raw addresses. It stays valid while the filter only writes into its arrays, and must be dropped
    as soon as the filter replaces one of its named tuples.
    """

    def __init__(self, model: Filter) -> None:
        layout = model.layout
        update = model.kernel_update
        row = new_row(layout.size, layout.n_outputs, len(model.readout.basis) > 0)
        self._no_trace = aligned_zeros(0, *update.system.shape)
        """An array of no rows, which tells the loop not to record the estimate after each row."""

        self.single_x = np.zeros((1, layout.n_inputs))
        """(1, inputs): where a caller writes the inputs of `single_block`."""
        self.single_y = np.zeros((1, layout.n_outputs))
        """(1, outputs): where a caller writes the outputs of `single_block`."""
        self.single_prediction = np.zeros((1, layout.n_outputs))
        """(1, outputs): where the loop writes the prediction of `single_block`."""
        self.single_outliers = np.zeros((1, layout.n_outputs))
        """(1, outputs): where the loop writes the outliers of `single_block`."""
        self.single_block = self.pack_block(self.single_x, self.single_y, self.single_prediction, self.single_outliers)
        """The four `single_` arrays as one argument for the compiled loop. Reusing it makes a single sample quick."""

        renewal_period, renewal_rows = _ridge_renewal(model)
        screener = Packed(model.screener)
        packed_update = Packed(update)
        packed_row = Packed(row)
        lags = Packed(steps.LagParts(model.lags, model.readout.basis, update.system, row))
        renewal = Packed(steps.Renewal(renewal_rows))
        self._step_arguments = (screener, packed_update, packed_row, lags, renewal)
        """The per-row routines' arguments, in the order of `steps.Steps`. Holding them keeps their addresses valid."""

        # Only the per-row routines that this method needs are compiled.
        update_name = type(update).__name__
        measure = _NO_STEP
        if not model.method.hierarchical or model.options.weighs_leverage:
            measure = step_address(steps.measure_step, update_name, packed_update, packed_row, int, int)
        lag = _NO_STEP
        if layout.y_lags:
            lag = step_address(steps.lag_step, "lags", lags, self.single_block, int, int)
        renew = _NO_STEP
        if renewal_period:
            renew = step_address(steps.renew_step, update_name, packed_update, packed_row, renewal, int)
        learn = step_address(steps.learn_step, update_name, packed_update, packed_row, int, int)

        outliers_until = model.options.outliers_until
        screen_until = _NEVER if outliers_until is None else outliers_until
        needs_whole_rows = isinstance(update, SharedRls)
        settings = loop.LoopSettings(screen_until, needs_whole_rows, renewal_period)
        row_buffer = new_row_buffer(0, 0, 0) if model.autoregression is None else model.autoregression.row_buffer

        def loop_state(screen: int) -> loop.LoopState:
            """Return all that the compiled loop works on, given the address `screen` of its outlier-finding routine."""
            argument_addresses = [packed.address for packed in self._step_arguments]
            addresses = steps.Steps(measure, screen, learn, lag, renew, *argument_addresses)
            return loop.LoopState(
                addresses,
                settings,
                update.system,
                model.lags,
                model.ties,
                model.detector,
                model.readout,
                model.tallies,
                row_buffer,
                row,
            )

        # The outlier-finding routine is asked for last, because a second process may be compiling it. To compile the
        # loop, only the type of that routine's address is needed.
        self.track = entry(loop.track, loop_state(_NO_STEP), self.single_block, int, int, int, int)
        """The compiled `loop.track`, which takes the addresses of `state` and of a packed block."""
        self.state = Packed(loop_state(screener_step(model.method, screener, packed_row)))
        """All that the compiled loop works on except the rows, packed behind one address."""

    def pack_block(self, x: Array, y: Array, prediction: Array, outliers: Array, trace: Array | None = None) -> Packed:
        """Return the arrays of a block of rows as one argument for the compiled loop. No array is copied.

        The loop reads `x` (rows, inputs) and `y` (rows, outputs), and fills `prediction` and `outliers`
        (rows, outputs). If there is a `trace` (rows, padded regressors, padded outputs), it gets the estimate after
        each row. Its last two axes are lengthened to whole SIMD vectors.
        """
        if trace is None:
            trace = self._no_trace
        return Packed(loop.LoopBlock(x, y, prediction, outliers, trace))

    def predict(self, block: Packed, n_rows: int) -> None:
        """Fill the predictions of the first `n_rows` rows of the packed `block`. The model must have no lags."""
        predict_rows = entry(loop.predict_rows, self.state, block, int)
        predict_rows(self.state.address, block.address, n_rows)
