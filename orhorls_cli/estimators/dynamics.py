"""A learnt model as engineers read it: y_n = sum of A_k y_(n-k) + sum of B_k x_(n-delay-k) + c."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array
from .regressors import Layout
from .threads import one_thread

POOR_FIT = 50.0
"""A free-run fit under this, in per cent, gets a warning."""
_MOST_POLES = 1000
_SINGULAR = 1e-12


def held_over_gaps(values: Array) -> Array:
    """Each gap takes the value before it, or else the first after it. An empty column stays so."""
    present = np.isfinite(values)
    rows = np.where(present, np.arange(len(values))[:, None], present.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)


def state_count(layout: Layout) -> int:
    limits.require(
        "states to export (outputs x the longest lag)",
        count := max(layout.reach, 1) * layout.n_outputs,
        limits.REGRESSORS,
    )
    return count


@dataclass(frozen=True)
class Dynamics:
    layout: Layout
    system: Array
    """(L, regressors)"""
    intercept: Array

    @property
    def forward(self) -> Array:
        """B: (x_lags + 1, L, inputs)"""
        layout = self.layout
        return self.system[:, : layout.n_exogenous].reshape(layout.n_outputs, -1, layout.n_inputs).swapaxes(0, 1)

    @property
    def feedback(self) -> Array:
        """A: (y_lags, L, L)"""
        count = self.layout.n_outputs
        return self.system[:, self.layout.n_exogenous :].reshape(count, self.layout.y_lags, count).swapaxes(0, 1)

    @property
    def _balance(self) -> Array:
        return np.eye(self.layout.n_outputs) - self.feedback.sum(axis=0)

    @property
    def gain(self) -> Array:
        """(L, inputs): how far each output settles for a unit step of each input. NaN with a pole at 1."""
        total = self.forward.sum(axis=0)
        if not self.layout.y_lags:
            return total
        if not np.isfinite(self.system).all() or np.abs(np.linalg.eigvals(self._balance)).min() < _SINGULAR:
            return np.full_like(total, np.nan)
        return np.linalg.solve(self._balance, total)

    @cached_property
    def poles(self) -> Any:
        """The eigenvalues of the companion matrix, the largest first. None where they are unknown or too many."""
        size = self.layout.y_lags * self.layout.n_outputs
        if size > _MOST_POLES or not np.isfinite(self.system).all():
            return None
        companion = np.eye(size, k=-self.layout.n_outputs)
        companion[: self.layout.n_outputs] = self.system[:size, self.layout.n_exogenous :]
        with one_thread():
            poles = np.linalg.eigvals(companion).astype(complex)
        return poles[np.lexsort((-poles.imag, -np.abs(poles)))]

    @property
    def radius(self) -> float:
        return np.nan if self.poles is None else float(np.abs(self.poles).max(initial=0.0))

    def state_space(self, usual_regressors: Array, usual_outputs: Array) -> dict[str, Array]:
        """s' = A s + B (x - input_offset), y = C s + D (x - input_offset) + output_offset, in observer form.

        The offsets are a steady state among the usual data, in which s is 0.
        """
        layout, count = self.layout, self.layout.n_outputs
        size, inputs = state_count(layout), usual_regressors[: layout.n_inputs].copy()
        forward, feedback = np.zeros((size // count + 1, count, layout.n_inputs)), np.zeros((size, count))
        forward[layout.delay :][: layout.x_lags + 1] = self.forward
        feedback[: layout.y_lags * count] = self.feedback.reshape(-1, count)
        transition = np.eye(size, k=count)
        transition[:, :count] = feedback
        left = self.intercept + forward.sum(axis=0) @ inputs - self._balance @ usual_outputs
        if np.isfinite(self.gain).all():
            outputs = usual_outputs + np.linalg.solve(self._balance, left)
        else:  # an integrator is at rest only for some inputs
            moves = np.linalg.lstsq(np.hstack([self._balance, -forward.sum(axis=0)]), left)[0]
            inputs, outputs = inputs + moves[count:], usual_outputs + moves[:count]
        matrices = {"A": transition, "B": forward[1:].reshape(size, -1) + feedback @ forward[0]}
        return matrices | {"C": np.eye(count, size), "D": forward[0], "input_offset": inputs, "output_offset": outputs}

    def one_step(self, x: Array, y: Array) -> Array:
        """The prediction of each row from the measured rows before it."""
        design = self.layout.design(x, y)[:, : self.layout.n_coefficients]
        return np.where(np.isfinite(design), design, np.nan) @ self.system.T + self.intercept

    def free_run(self, x: Array, first: Array) -> Array:
        """The outputs from the inputs alone, after the `first` ones, which are at least `reach` rows."""
        start, lags = len(first), self.layout.y_lags
        outputs = self.one_step(held_over_gaps(x), np.zeros((len(x), self.layout.n_outputs)))
        outputs[:start] = first
        if lags:
            from ..kernels.free_run import feed_back

            feed_back(outputs[start - lags :], np.ascontiguousarray(self.feedback))
        return outputs
