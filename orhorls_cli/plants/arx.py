"""This module fits a high-order ARX model to all outputs together, and reduces its order by balanced truncation.

Under a strong disturbance, an output-error fit spends its poles on mimicking the disturbance. An ARX model predicts one
step ahead and is misled less. It is therefore a second source of poles for general models, like a subspace method.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from ..arrays import Array, Mask
from .fitting import regress

MAX_ARX_LAGS = 24
"""The ARX model looks back by at most this many rows."""
_MAX_STATES = 60
"""The ARX model's number of lags times its number of outputs is kept within this, unless even one lag exceeds it."""
_MIN_ROWS_PER_COEFFICIENT = 8
"""The ARX model's lags are limited so that each output has about this many rows, or more, for each coefficient."""
_NEGLIGIBLE_STATE = 1e-7
"""An impulse response is cut off when no state is larger than this. The signals are scaled to a standard deviation of
about 1."""


class HighOrderArx:
    """The model y[t] = sum_k F_k y[t-k] + sum_k G_k u[t-k] + constant of all outputs, in stable state-space form."""

    def __init__(self, u: Array, y: Array, scored: Mask, min_shifts: Array) -> None:
        """Fit the model by least squares to the inputs `u` (inputs, rows) and the outputs `y` (outputs, rows).

        `y` must have its gaps filled. `scored` (outputs, rows) marks the entries to predict. An input whose entry in
        `min_shifts` (inputs,) is above 0 is not allowed to act on the outputs of the same row, only on later ones.
        """
        output_count, length = y.shape
        affordable_lags = int(scored.sum(axis=1).min()) // (_MIN_ROWS_PER_COEFFICIENT * (output_count + len(u)))
        lags = max(min(_MAX_STATES // output_count, MAX_ARX_LAGS, affordable_lags), 1)
        self.order = lags * output_count
        """The number of states, which is the highest order that `poles` can give."""
        self._length = length
        """The number of rows in the data."""
        self._balanced_by_output: dict[int, Array] = {}

        weights = _arx_weights(u, y, scored, min_shifts, lags)
        output_weights, input_weights = np.split(weights[:, :-1], [self.order], axis=1)
        # Stack the matrices F_1, F_2, ... and the matrices G_0, G_1, ... on top of each other.
        output_weights = output_weights.reshape(output_count, lags, output_count).swapaxes(0, 1)
        output_weights = output_weights.reshape(-1, output_count)
        input_weights = input_weights.reshape(output_count, lags + 1, len(u)).swapaxes(0, 1).reshape(-1, len(u))

        # In the observer canonical form, the outputs are the first states plus the direct feedthrough.
        self._a = np.eye(self.order, k=output_count)
        self._a[:, :output_count] = output_weights
        self._d = input_weights[:output_count]
        self._b = input_weights[output_count:] + output_weights @ self._d
        self._reflect_unstable_poles()

    def _reflect_unstable_poles(self) -> None:
        """Change the transition matrix in place, to reflect inwards each pole whose radius is over 1 / (1 + 1/rows)."""
        poles, vectors = np.linalg.eig(self._a)
        radii = np.abs(poles) * (1 + 1 / self._length)
        if radii.max() > 1:
            pole_changes = poles / np.maximum(radii, 1) ** 2 - poles
            self._a += ((vectors * pole_changes) @ np.linalg.pinv(vectors)).real

    def _balanced_transition(self, output: int) -> Array:
        """Return the transition matrix of a balanced realisation for one `output`, with the strongest states first."""
        output_weight = np.diag(np.arange(self.order) == output).astype(float)
        controllability = _gramian_root(self._a, self._b @ self._b.T)
        observability = _gramian_root(self._a.T, output_weight)
        left, hankel_values, right = np.linalg.svd(observability.T @ controllability)
        scale = (hankel_values + 1e-14 * hankel_values[0] + 1e-100) ** -0.5  # The small terms avoid a division by 0.
        return scale[:, None] * (left.T @ observability.T @ self._a @ controllability @ right.T) * scale

    def poles(self, output: int, order: int) -> Any:
        """Return the discrete-time poles (order,) of the balanced truncation to `order` states of one `output`."""
        if output not in self._balanced_by_output:
            self._balanced_by_output[output] = self._balanced_transition(output)
        return np.linalg.eigvals(self._balanced_by_output[output][:order, :order])

    @cached_property
    def impulse_responses(self) -> Array:
        """The impulse responses (outputs, inputs, rows), until they have died away or are as long as the log."""
        state = self._b  # The state (states, inputs) after each input's impulse. Its first rows are the outputs.
        responses = [self._d]
        while len(responses) < self._length and np.abs(state).max() > _NEGLIGIBLE_STATE:
            responses.append(state[: len(self._d)])
            state = self._a @ state
        return np.stack(responses, axis=-1)


def _arx_weights(u: Array, y: Array, scored: Mask, min_shifts: Array, lags: int) -> Array:
    """Return the least-squares weights (outputs, regressors) that predict the `scored` entries of `y` one step ahead.

    The regressors are all outputs at each lag from 1 to `lags`, then all inputs `u` at each lag from 0 to `lags`, and
    then a constant. An input whose entry in `min_shifts` is above 0 gets a weight of 0 at lag 0.
    """
    output_count, length = y.shape
    past_outputs = [y[:, lags - lag : length - lag] for lag in range(1, lags + 1)]
    past_inputs = [u[:, lags - lag : length - lag] for lag in range(lags + 1)]
    regressors = np.vstack([*past_outputs, *past_inputs, np.ones(length - lags)])
    current_inputs = regressors[lags * output_count :][: len(u)]
    current_inputs[min_shifts > 0] = 0
    weights = []
    for target, rows in zip(y[:, lags:], scored[:, lags:], strict=True):
        weights.append(regress(regressors[:, rows], target[rows]))
    return np.array(weights)


def _gramian_root(transition: Array, weight: Array) -> Array:
    """Return a matrix R such that the Gramian P = R R' solves P = transition P transition' + weight."""
    # SciPy warns of a pole near the unit circle, but the Gramian is then merely large.
    with warnings.catch_warnings(action="ignore"):
        eigenvalues, eigenvectors = np.linalg.eigh(solve_discrete_lyapunov(transition, weight, "bilinear"))
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
