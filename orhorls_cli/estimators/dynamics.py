"""This module reads an estimate as an ARX model, and derives its gains, poles, state-space form and simulations.

The model is the difference equation y_n = sum over k >= 1 of A_k y_(n-k) + sum over k >= 0 of B_k x_(n-delay-k) + c.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array
from .regressors import Layout
from .threads import one_thread

POOR_FIT = 50.0
"""A model gets a warning if its free-run fit, 100 (1 - |y - simulation| / |y - mean y|), is under this percentage."""
_MAX_POLES = 1000
"""The poles of a model that has more than this many are not computed, because the eigenvalues would take too long."""
_UNIT_POLE_TOLERANCE = 1e-12
"""A model has a pole at 1, and so no steady-state gain, if I less the sum of its matrices on the lagged outputs has an
eigenvalue of a smaller modulus than this."""


def forward_filled(values: Array) -> Array:
    """Return a copy of `values` (rows, columns) with its gaps, the entries that are not finite, filled forward.

    A gap takes the last value before it in its column, or the column's first value if there is none before.
    A column with no finite value stays without one.
    """
    is_present = np.isfinite(values)
    row_numbers = np.arange(len(values))[:, None]
    first_present_row = is_present.argmax(axis=0)
    candidate_rows = np.where(is_present, row_numbers, first_present_row)
    source_rows = np.maximum.accumulate(candidate_rows, axis=0)
    return np.take_along_axis(values, source_rows, axis=0)


def state_count(layout: Layout) -> int:
    """Return the number of states in the model's state-space form. Raise InputError if that is too many to export."""
    count = max(layout.max_lag, 1) * layout.n_outputs
    limits.require("states to export (outputs x the longest lag)", count, limits.REGRESSORS)
    return count


@dataclass(frozen=True)
class Dynamics:
    """A fixed ARX model: y_n = sum over k >= 1 of A_k y_(n-k) + sum over k >= 0 of B_k x_(n-delay-k) + c."""

    layout: Layout
    """The numbers of inputs and outputs, their lags, and the delay."""
    system: Array
    """(outputs, regressors): the matrices B_0, B_1, ... and then A_1, A_2, ..., side by side."""
    intercept: Array
    """(outputs,): the constant c."""

    @property
    def forward(self) -> Array:
        """(x_lags + 1, outputs, inputs): the matrices B_0, B_1, ..., which multiply the inputs at each lag."""
        layout = self.layout
        of_inputs = self.system[:, : layout.n_exogenous]
        return of_inputs.reshape(layout.n_outputs, -1, layout.n_inputs).swapaxes(0, 1)

    @property
    def feedback(self) -> Array:
        """(y_lags, outputs, outputs): the matrices A_1, A_2, ..., which multiply the lagged outputs."""
        layout = self.layout
        of_outputs = self.system[:, layout.n_exogenous :]
        return of_outputs.reshape(layout.n_outputs, layout.y_lags, layout.n_outputs).swapaxes(0, 1)

    @property
    def _dc_denominator(self) -> Array:
        """(outputs, outputs): I - sum of A_k, which is the denominator of the transfer function at z = 1."""
        return np.eye(self.layout.n_outputs) - self.feedback.sum(axis=0)

    @property
    def gain(self) -> Array:
        """(outputs, inputs): the steady-state gain (I - sum of A_k)^-1 (sum of B_k).

        A_k and B_k are the matrices in `feedback` and `forward`. The gain says how far each output settles for a unit
        step of each input. With lagged outputs, every entry is NaN if the model has a pole at 1 or a coefficient that
        is not finite.
        """
        dc_numerator = self.forward.sum(axis=0)
        if not self.layout.y_lags:
            return dc_numerator
        if not np.isfinite(self.system).all():
            return np.full_like(dc_numerator, np.nan)
        smallest_eigenvalue = np.abs(np.linalg.eigvals(self._dc_denominator)).min()
        if smallest_eigenvalue < _UNIT_POLE_TOLERANCE:
            return np.full_like(dc_numerator, np.nan)
        return np.linalg.solve(self._dc_denominator, dc_numerator)

    @cached_property
    def poles(self) -> Any:
        """(y_lags * outputs,), complex: the eigenvalues of the companion matrix, with the largest modulus first.

        Of a conjugate pair, the pole with the positive imaginary part comes first. The result is None if a coefficient
        is not finite, or if there are more than `_MAX_POLES` poles.
        """
        layout = self.layout
        n_poles = layout.y_lags * layout.n_outputs
        if n_poles > _MAX_POLES or not np.isfinite(self.system).all():
            return None
        companion = np.eye(n_poles, k=-layout.n_outputs)
        # The slice [:n_poles] takes every row, or none if there are no lagged outputs and `companion` is empty.
        companion[: layout.n_outputs] = self.system[:n_poles, layout.n_exogenous :]
        with one_thread():
            poles = np.linalg.eigvals(companion).astype(complex)
        order = np.lexsort((-poles.imag, -np.abs(poles)))
        return poles[order]

    @property
    def spectral_radius(self) -> float:
        """The spectral radius, or largest modulus of a pole. It is 0 with no poles, and NaN if they are unknown."""
        if self.poles is None:
            return np.nan
        return float(np.abs(self.poles).max(initial=0.0))

    def state_space(self, usual_regressors: Array, usual_outputs: Array) -> dict[str, Array]:
        """Return the model in observer canonical form, as the arrays A, B, C, D, input_offset and output_offset.

            s_(n+1) = A s_n + B (x_n - input_offset)
            y_n     = C s_n + D (x_n - input_offset) + output_offset

        The offsets are a steady state, at which s is 0. It is chosen near the operating point of the data, which the
        typical values `usual_regressors` (regressors,) and `usual_outputs` (outputs,) give.
        """
        layout = self.layout
        n_outputs = layout.n_outputs
        n_states = state_count(layout)
        order = n_states // n_outputs

        # Both sets of coefficients are padded with zeros to the model's order. `numerator[k]` multiplies x_(n-k).
        numerator = np.zeros((order + 1, n_outputs, layout.n_inputs))
        numerator[layout.delay : layout.delay + layout.x_lags + 1] = self.forward
        stacked_feedback = np.zeros((n_states, n_outputs))
        stacked_feedback[: layout.y_lags * n_outputs] = self.feedback.reshape(-1, n_outputs)

        transition = np.eye(n_states, k=n_outputs)
        transition[:, :n_outputs] = stacked_feedback
        feedthrough = numerator[0]
        usual_inputs = usual_regressors[: layout.n_inputs].copy()
        input_offset, output_offset = self._steady_state(numerator.sum(axis=0), usual_inputs, usual_outputs)
        return {
            "A": transition,
            "B": numerator[1:].reshape(n_states, -1) + stacked_feedback @ feedthrough,
            "C": np.eye(n_outputs, n_states),
            "D": feedthrough,
            "input_offset": input_offset,
            "output_offset": output_offset,
        }

    def _steady_state(self, dc_numerator: Array, usual_inputs: Array, usual_outputs: Array) -> tuple[Array, Array]:
        """Return constant inputs (inputs,) and outputs (outputs,) that satisfy the model, near the usual ones.

        `dc_numerator` (outputs, inputs) is the sum of the inputs' coefficients over all lags.
        """
        imbalance = self.intercept + dc_numerator @ usual_inputs - self._dc_denominator @ usual_outputs
        if np.isfinite(self.gain).all():
            return usual_inputs, usual_outputs + np.linalg.solve(self._dc_denominator, imbalance)

        # An integrator is at rest only for some inputs, so both the outputs and the inputs move, by the least norm.
        n_outputs = self.layout.n_outputs
        equations = np.hstack([self._dc_denominator, -dc_numerator])
        shifts = np.linalg.lstsq(equations, imbalance)[0]
        return usual_inputs + shifts[n_outputs:], usual_outputs + shifts[:n_outputs]

    def one_step(self, x: Array, y: Array) -> Array:
        """Return the one-step-ahead predictions (rows, outputs) of consecutive rows of inputs `x` and outputs `y`.

        The lagged outputs are the measured ones. A row is NaN if a regressor is missing or lies before the first row.
        """
        design = self.layout.design(x, y)[:, : self.layout.n_coefficients]
        design = np.where(np.isfinite(design), design, np.nan)
        return design @ self.system.T + self.intercept

    def free_run(self, x: Array, first: Array) -> Array:
        """Return the outputs (rows, outputs) that the model simulates from the inputs `x` (rows, inputs) alone.

        `first` holds the outputs of the first rows, which are the initial conditions and are copied into the result.
        It needs at least as many rows as the model's longest lag. Gaps in `x` are filled forward.
        """
        n_initial = len(first)
        y_lags = self.layout.y_lags
        no_feedback = np.zeros((len(x), self.layout.n_outputs))
        outputs = self.one_step(forward_filled(x), no_feedback)
        outputs[:n_initial] = first
        if y_lags:
            # This import loads Numba, so it waits until it is needed, to keep the start-up quick.
            from ..kernels.free_run import feed_back

            feed_back(outputs[n_initial - y_lags :], np.ascontiguousarray(self.feedback))
        return outputs
