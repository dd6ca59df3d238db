"""A filter's arrays and compiled steps, packed for the loop."""

import math

import numpy as np

from ... import limits
from ...arrays import Array, aligned_zeros, padded
from ...compiler.jit import entry, step_address
from ...compiler.packing import Packed
from ...kernels import loop, steps
from ...kernels.row import new_row
from ...kernels.updates.shared_rls import SharedRls
from .autoregression import new_journal
from .filter import Filter
from .screener_setup import screener_step


def _renewal(model: Filter) -> tuple[int, Array]:
    """How the ridge is held against forgetting: the rows between renewals, and the padded rows (P, P) that each adds.

    The period is the time in which forgetting halves the ridge. It is 0 where there is nothing to renew.
    """
    forgetting = model.options.forgetting
    if forgetting == 1 or not model.lasting_ridge.any():
        return 0, aligned_zeros(0, 0)
    period = math.ceil(math.log(0.5) / math.log(forgetting))
    roots = np.sqrt((1 - forgetting**period) * model.lasting_ridge)
    size = len(roots)
    basis = model.readout.basis[:size, :size] if len(model.readout.basis) else np.eye(size)
    return period, padded(roots[:, None] * basis)


class Binding:
    """Holds for as long as the filter replaces none of its parts."""

    def __init__(self, model: Filter) -> None:
        layout = model.layout
        update = model.kernel_update
        row = new_row(layout.size, layout.n_outputs, len(model.readout.basis) > 0)
        self._no_trace = aligned_zeros(0, *update.system.shape)
        self.sample = np.zeros((1, layout.n_inputs)), *(np.zeros((1, layout.n_outputs)) for _ in range(3))
        """The inputs, outputs, prediction and outliers of a block of one row, which is packed once for all."""
        self.single = self.block(*self.sample)

        renewal_period, renewal_rows = _renewal(model)
        screener = Packed(model.screener)
        packed_update = Packed(update)
        packed_row = Packed(row)
        lags = Packed(steps.LagParts(model.lags, model.readout.basis, update.system, row))
        renewal = Packed(steps.Renewal(renewal_rows))
        self._packed = (screener, packed_update, packed_row, lags, renewal)

        name = type(update).__name__
        addresses = steps.Steps(0, 0, 0, 0, 0, *(each.address for each in self._packed))
        if not model.method.hierarchical or model.options.weighs_leverage:
            measure = step_address(steps.measure_step, name, packed_update, packed_row, int, int)
            addresses = addresses._replace(measure=measure)
        if layout.y_lags:
            addresses = addresses._replace(lag=step_address(steps.lag_step, "lags", lags, self.single, int, int))
        if renewal_period:
            renew = step_address(steps.renew_step, name, packed_update, packed_row, renewal, int)
            addresses = addresses._replace(renew=renew)
        addresses = addresses._replace(learn=step_address(steps.learn_step, name, packed_update, packed_row, int, int))

        until = model.options.outliers_until
        screen_until = limits.ROWS * 10**6 if until is None else until
        plan = loop.Plan(screen_until, isinstance(update, SharedRls), renewal_period)
        journal = model.autoregression.journal if model.autoregression else new_journal(0, 0, 0)
        others = (plan, update.system, model.lags, model.ties, model.watch, model.readout, model.tallies, journal, row)
        self.track = entry(loop.track, loop.Parts(addresses, *others), self.single, int, int, int, int)
        # The screener comes last, because another process may be compiling it.
        addresses = addresses._replace(screen=screener_step(model.method, screener, packed_row))
        self.parts = Packed(loop.Parts(addresses, *others))

    def block(self, x: Array, y: Array, prediction: Array, outliers: Array, trace: Array | None = None) -> Packed:
        return Packed(loop.Block(x, y, prediction, outliers, self._no_trace if trace is None else trace))

    def predict(self, block: Packed, count: int) -> None:
        entry(loop.predict_rows, self.parts, block, int)(self.parts.address, block.address, count)
