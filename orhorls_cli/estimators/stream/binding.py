"""A filter's arrays and compiled steps, packed for the loop."""

from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array, aligned_zeros
from ...kernels import loop, steps
from ...kernels.jit import entry, step_address
from ...kernels.packing import Packed
from ...kernels.row import new_row
from ...kernels.updates.separate_rls import SeparateRls
from ...kernels.updates.shared_rls import SharedRls
from .autoregression import new_journal
from .filter import Filter


def _name(part: Any) -> str:
    return type(getattr(part, "solver", part)).__name__


class Binding:
    """Holds for as long as the filter replaces none of its parts."""

    def __init__(self, model: Filter) -> None:
        layout, update, until = model.layout, model.kernel_update, model.options.outliers_until
        row = new_row(layout.size, layout.n_outputs, len(model.readout.basis) > 0)
        self._no_trace = aligned_zeros(0, *update.system.shape)
        self.sample = np.zeros((1, layout.n_inputs)), *(np.zeros((1, layout.n_outputs)) for _ in range(3))
        """The inputs, outputs, prediction and outliers of a block of one row, which is packed once for all."""
        self.single = self.block(*self.sample)
        parts = (model.cleaner, update, row, steps.LagParts(model.lags, model.readout.basis, update.system, row))
        self._packed = cleaner, packed_update, packed_row, lags = list(map(Packed, parts))
        addresses = steps.Steps(
            isinstance(model.update, SeparateRls)
            and step_address(steps.measure_step, _name(update), packed_update, packed_row, int, int),
            step_address(steps.clean_step, _name(model.cleaner), cleaner, packed_row, int, int),
            step_address(steps.learn_step, _name(update), packed_update, packed_row, int, int),
            layout.y_lags and step_address(steps.lag_step, "lags", lags, self.single, int, int),
            *(each.address for each in self._packed),
        )
        plan = loop.Plan(limits.ROWS * 10**6 if until is None else until, isinstance(update, SharedRls))
        journal = model.autoregression.journal if model.autoregression else new_journal(0, 0, 0)
        others = (model.lags, model.ties, model.watch, model.readout, model.tallies, journal, row)
        self.parts = Packed(loop.Parts(steps.Steps._make(map(int, addresses)), plan, update.system, *others))
        self.track = entry(loop.track, self.parts, self.single, int, int, int, int)

    def block(self, x: Array, y: Array, prediction: Array, outliers: Array, trace: Array | None = None) -> Packed:
        return Packed(loop.Block(x, y, prediction, outliers, self._no_trace if trace is None else trace))

    def predict(self, block: Packed, count: int) -> None:
        entry(loop.predict_rows, self.parts, block, int)(self.parts.address, block.address, count)
