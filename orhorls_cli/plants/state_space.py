"""This module simulates a model in state space, as `--export` writes it and `--load-model` reads it."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve
from scipy.sparse import csr_array

from ..arrays import Array, Mask
from ..errors import InputError

_SETTLED_SHARE = 1e-12
"""An input's impulse response has settled once no state changes by over this share of that input's largest entry in
the input matrix B."""
_RUNAWAY = 1e100
"""A simulation that reaches this size is taken to come from an unstable model."""
_START_SHARE = 0.2
"""An initial state is fitted to the first rows of each unbroken run of a log: to this share of the run's rows."""
_MAX_START_ROWS = 2000
"""An initial state is fitted to at most this many rows, which bounds the time and memory that it takes."""
_START_ERROR_SHARE = 0.25
"""A fitted initial state is used only if it cuts the squared error of the first rows to at most this share of that of a
start from rest."""
_BRIDGED_WEIGHT = 0.1
"""When an initial state is fitted, an error that was interpolated for a missing or faulty reading is multiplied by this
weight, and a measured one by 1."""


def _bridged(errors: Array, is_scored: Mask) -> tuple[Array, Array]:
    """Return `errors` (outputs, rows), interpolated where `is_scored` is False, and a weight for each of them.

    Each row of dead time is a state that shows in only one row of the output. If that row had no say in the fit, the
    state could take any value. An output with no scored row gets weights of 0.
    """
    rows = np.arange(errors.shape[1])
    bridged = np.zeros(errors.shape)
    weights = np.zeros(errors.shape)
    for output, is_known in enumerate(is_scored):
        if is_known.any():
            bridged[output] = np.interp(rows, rows[is_known], errors[output, is_known])
            weights[output] = np.where(is_known, 1.0, _BRIDGED_WEIGHT)
    return bridged, weights


@dataclass(frozen=True)
class StateSpace:
    """A discrete-time linear model with states s, inputs x and outputs y.

    s[n+1] = A s[n] + B (x[n] - input_offset)
    y[n]   = C s[n] + D (x[n] - input_offset) + output_offset
    """

    a: Array
    """The transition matrix A (states, states)."""
    b: Array
    """The input matrix B (states, inputs)."""
    c: Array
    """The output matrix C (outputs, states)."""
    d: Array
    """The direct feedthrough D (outputs, inputs)."""
    input_offset: Array
    """The inputs (inputs,) at the operating point, where the state rests at 0."""
    output_offset: Array
    """The outputs (outputs,) at the operating point, where the state rests at 0."""

    def _impulse_responses(self, length: int) -> Array:
        """Return the impulse responses (outputs, inputs, length).

        Once the state stands still, at 0 or at an integrator's level, the remaining rows repeat the latest response.
        """
        a = csr_array(self.a)
        responses = np.zeros((*self.d.shape, length))
        responses[..., 0] = self.d
        state = self.b
        settled_change = _SETTLED_SHARE * np.abs(self.b).max(axis=0, initial=0)
        for row in range(1, length):
            responses[..., row] = self.c @ state
            next_state = a @ state
            if (np.abs(next_state - state) <= settled_change).all():
                responses[..., row:] = responses[..., [row]]
                break
            state = next_state
        return responses

    def _resting_outputs(self, u: Array, length: int) -> Array:
        """Return the outputs (outputs, length) for inputs that have long been `u` (inputs,) above their offsets.

        An integrator has no steady state there, so it starts from its offset and ramps.
        """
        drive = self.b @ u
        state = np.linalg.lstsq(np.eye(len(self.a)) - self.a, drive, rcond=1e-10)[0]
        state_change = self.a @ state + drive - state
        first_outputs = self.c @ state + self.d @ u + self.output_offset
        return first_outputs[:, None] + np.outer(self.c @ state_change, np.arange(length))

    def simulate_from_rest(self, u: Array) -> Array:
        """Return the outputs (outputs, rows) for the inputs `u` (inputs, rows), from rest at their first row.

        An `InputError` is raised if the simulation runs away.
        """
        length = u.shape[1]
        changes = u - u[:, :1]
        simulation = self._resting_outputs(u[:, 0] - self.input_offset, length)
        for output, responses in zip(simulation, self._impulse_responses(length), strict=True):
            output += fftconvolve(responses, changes, axes=1)[:, :length].sum(axis=0)
        if not np.abs(simulation).max() < _RUNAWAY:
            raise InputError("the model is unstable, so its simulation runs away.")
        return simulation

    def initial_state_response(self, errors: Array, is_scored: Mask) -> Array:
        """Return what a fitted initial state adds to a simulation from rest, with shape (outputs, rows).

        `errors` (outputs, rows) are the readings minus that simulation, and count where `is_scored` is True. The state
        is fitted to their first rows by least squares. The result is all zeros unless the state takes away most of
        those rows' squared error, with at least two readings for each direction of the state that they determine.
        """
        length = errors.shape[1]
        start_rows = min(int(_START_SHARE * length), _MAX_START_ROWS)
        a = csr_array(self.a)
        observability = np.zeros((len(self.c), start_rows, len(self.a)))
        observation = self.c
        for row in range(start_rows):
            observability[:, row] = observation
            observation = observation @ a

        deviations = np.ones(len(errors))
        for output, rows in enumerate(is_scored):
            if rows.any():
                deviations[output] = np.std(errors[output][rows]) + 1e-300
        scored = is_scored[:, :start_rows]
        response = np.zeros(errors.shape)
        if not scored.any() or not len(self.a):
            return response

        start_errors, weights = _bridged(errors[:, :start_rows], scored)
        weights /= deviations[:, None]
        regressors = (observability * weights[:, :, None]).reshape(-1, len(self.a))
        target = (start_errors * weights).ravel()
        state, _, rank, _ = np.linalg.lstsq(regressors, target, rcond=1e-8)
        if 2 * rank > scored.sum():
            return response
        if np.sum((target - regressors @ state) ** 2) > _START_ERROR_SHARE * np.sum(target**2):
            return response
        for row in range(length):
            response[:, row] = self.c @ state
            state = a @ state
        return response
