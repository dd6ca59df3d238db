"""A filter's arrays and compiled steps, packed for the loop."""

import numpy as np

from ... import limits
from ...arrays import Array, aligned_zeros
from ...compiler.jit import entry, step_address
from ...compiler.packing import Packed
from ...kernels import loop, steps
from ...kernels.row import new_row
from ...kernels.updates.separate_rls import SeparateRls
from ...kernels.updates.shared_rls import SharedRls
from .autoregression import new_journal
from .filter import Filter
from .screener_setup import screener_step


class Binding:
    """Holds for as long as the filter replaces none of its parts."""

    def __init__(self, model: Filter) -> None:
        layout, update, until = model.layout, model.kernel_update, model.options.outliers_until
        row = new_row(layout.size, layout.n_outputs, len(model.readout.basis) > 0)
        self._no_trace = aligned_zeros(0, *update.system.shape)
        self.sample = np.zeros((1, layout.n_inputs)), *(np.zeros((1, layout.n_outputs)) for _ in range(3))
        """The inputs, outputs, prediction and outliers of a block of one row, which is packed once for all."""
        self.single = self.block(*self.sample)
        parts = (model.screener, update, row, steps.LagParts(model.lags, model.readout.basis, update.system, row))
        self._packed = screener, packed_update, packed_row, lags = list(map(Packed, parts))
        plan = loop.Plan(limits.ROWS * 10**6 if until is None else until, isinstance(update, SharedRls))
        journal = model.autoregression.journal if model.autoregression else new_journal(0, 0, 0)
        others = (plan, update.system, model.lags, model.ties, model.watch, model.readout, model.tallies, journal, row)
        name, measure, lag = type(update).__name__, 0, 0
        if isinstance(model.update, SeparateRls):
            measure = step_address(steps.measure_step, name, packed_update, packed_row, int, int)
        if layout.y_lags:
            lag = step_address(steps.lag_step, "lags", lags, self.single, int, int)
        learn = step_address(steps.learn_step, name, packed_update, packed_row, int, int)
        addresses = steps.Steps(measure, 0, learn, lag, *(each.address for each in self._packed))
        self.track = entry(loop.track, loop.Parts(addresses, *others), self.single, int, int, int, int)
        # The screener comes last, because another process may be compiling it.
        addresses = addresses._replace(screen=screener_step(model.method, screener, packed_row))
        self.parts = Packed(loop.Parts(addresses, *others))

    def block(self, x: Array, y: Array, prediction: Array, outliers: Array, trace: Array | None = None) -> Packed:
        return Packed(loop.Block(x, y, prediction, outliers, self._no_trace if trace is None else trace))

    def predict(self, block: Packed, count: int) -> None:
        entry(loop.predict_rows, self.parts, block, int)(self.parts.address, block.address, count)
