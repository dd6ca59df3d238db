"""Simulating a model in state space, as `--export` writes it."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve
from scipy.sparse import csr_array

from ..arrays import Array, Mask
from ..errors import InputError

_SETTLED = 1e-12
_START_SHARE = 0.2
"""The share of a stretch from which its initial state may be fitted."""
_MOST_START_ROWS = 2000


@dataclass(frozen=True)
class StateSpace:
    """s[n+1] = A s[n] + B (x[n] - input_offset), and y[n] = C s[n] + D (x[n] - input_offset) + output_offset."""

    a: Array
    b: Array
    c: Array
    d: Array
    input_offset: Array
    output_offset: Array

    def _impulse_responses(self, length: int) -> Array:
        """(outputs, inputs, length). Once the state stands still, as an integrator's does, the rest is filled in."""
        a = csr_array(self.a)
        responses = np.zeros((*self.d.shape, length))
        responses[..., 0] = self.d
        state = self.b
        least_change = _SETTLED * np.abs(self.b).max(axis=0, initial=0)
        for row in range(1, length):
            responses[..., row] = self.c @ state
            following = a @ state
            if (np.abs(following - state) <= least_change).all():
                responses[..., row:] = responses[..., [row]]
                break
            state = following
        return responses

    def _resting_outputs(self, u: Array, length: int) -> Array:
        """(outputs, length) for inputs that have long been at `u`. An integrator starts from its offset, and ramps."""
        push = self.b @ u
        state = np.linalg.lstsq(np.eye(len(self.a)) - self.a, push, rcond=1e-10)[0]
        slope = self.a @ state + push - state
        level = self.c @ state + self.d @ u + self.output_offset
        return level[:, None] + np.outer(self.c @ slope, np.arange(length))

    def from_rest(self, u: Array) -> Array:
        """(outputs, rows) for inputs (inputs, rows), from rest at their first row."""
        length = u.shape[1]
        moves = u - u[:, :1]
        simulation = self._resting_outputs(u[:, 0] - self.input_offset, length)
        for output, responses in zip(simulation, self._impulse_responses(length), strict=True):
            output += fftconvolve(responses, moves, axes=1)[:, :length].sum(axis=0)
        if not np.abs(simulation).max() < 1e100:
            raise InputError("the model is unstable, so its simulation runs away.")
        return simulation

    def start_correction(self, errors: Array, is_scored: Mask) -> Array:
        """(outputs, rows): what another initial state adds, if that takes away most of the first `errors`. Else 0."""
        head = min(int(_START_SHARE * errors.shape[1]), _MOST_START_ROWS)
        a = csr_array(self.a)
        observed = np.zeros((len(self.c), head, len(self.a)))
        view = self.c
        for row in range(head):
            observed[:, row] = view
            view = view @ a
        scored = is_scored[:, :head]
        scales = np.array(
            [np.std(own[rows]) + 1e-300 if rows.any() else 1.0 for own, rows in zip(errors, is_scored, strict=True)]
        )
        design = (observed / scales[:, None, None])[scored]
        target = (errors[:, :head] / scales[:, None])[scored]
        correction = np.zeros(errors.shape)
        if not design.size:
            return correction
        state, _, rank, _ = np.linalg.lstsq(design, target, rcond=1e-8)
        if 2 * rank > len(target) or np.sum((target - design @ state) ** 2) > 0.25 * np.sum(target**2):
            return correction
        for row in range(errors.shape[1]):
            correction[:, row] = self.c @ state
            state = a @ state
        return correction
