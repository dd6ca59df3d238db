"""This module defines the interface that the two model structures share: the process model and the general model."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..arrays import Array, Mask

DIFFERENCE_STEP = 1e-6
"""The change of a model's parameter with which a derivative is taken by finite differences."""


class Realisation(NamedTuple):
    """A state-space model s[t+1] = A s[t] + B v[t], y[t] = C s[t] + D v[t], where v is the inputs after their delay."""

    a: Array
    """The transition matrix A (states, states)."""
    b: Array
    """The input matrix B (states, inputs), or a vector (states,) for a lone input."""
    c: Array
    """The output matrix C (outputs, states), or a vector (states,) for a lone output."""
    d: Array
    """The direct feedthrough D (outputs, inputs), or (inputs,) for a lone output, or (outputs,) for a lone input."""


class ModelStructure(Protocol):
    """A model of one output with its nonlinear parameters (poles and delays), but without its linear coefficients.

    The simulation of the inputs `u` is `coefficients @ structure.responses(u)`. Times are in rows.
    """

    @property
    def inputs(self) -> list[int]:
        """The indices of the inputs that the model uses."""

    @property
    def shifts(self) -> list[float]:
        """The delay of each of `inputs` in rows. It includes the one row that the zero-order hold adds."""

    @property
    def parameters(self) -> Array:
        """The nonlinear parameters, as the vector that the Gauss-Newton method varies."""

    @property
    def is_shift(self) -> Mask:
        """For each of `parameters`, whether it is the delay of an input."""

    @property
    def inputs_with_free_shift(self) -> list[int]:
        """The indices of the inputs whose delay is among `parameters`, in the order of those parameters."""

    def with_dead_times(self, dead_times: Mapping[int, float]) -> Self:
        """Return a copy whose delays give the `dead_times`, which map an input's index to its dead time in rows."""

    def bounds(self, longest: int, min_shifts: Array) -> tuple[Array, Array]:
        """Return the lower and upper bounds of `parameters`, for data whose longest unbroken run has `longest` rows.

        `min_shifts` holds the least delay, in rows, of every input of the data.
        """

    def with_parameters(self, parameters: Array) -> Self:
        """Return a copy that has this vector as its nonlinear `parameters`."""

    def upsampled(self, factor: int) -> Self:
        """Return the structure of the same plant for rows that are `factor` times as close in time."""

    def steady_state(self, input_count: int) -> tuple[Array, Array]:
        """Return the gains and the slopes of `responses` for a unit step in each input, both (input_count, responses).

        The gain is the level at which a response settles. A response that integrates has a slope per row in its place.
        """

    def responses(self, u: Array) -> Array:
        """Return the basis responses (responses, rows) to the inputs `u` (inputs, rows), which were 0 before row 0."""

    def transients(self, length: int) -> Array:
        """Return a basis (transients, length) for the decaying signals that an initial state can add to the output."""

    def derivatives(self, u: Array, responses: Array, coefficients: Array, transient_weights: Array | None) -> Array:
        """Return the derivatives (parameters, rows) of the simulation of `u` with respect to each parameter.

        A derivative may be off by any linear combination of the responses and transients, since the fit projects those
        out. `responses` is `self.responses(u)`, and `coefficients` are their weights. `transient_weights` are the
        weights of `self.transients` (the decaying signals that an initial state can add), or None for a start from
        rest.
        """

    def realisation(self, coefficients: Array) -> Realisation:
        """Return the state-space model whose output is `coefficients @ responses`, without the inputs' delays."""


def max_shift(longest: int) -> float:
    """Return the longest delay, in rows, that a fit may give if the log's longest unbroken run has `longest` rows."""
    return longest / 2 + 2


def shifted(signals: Array, shift: float) -> Array:
    """Return `signals` (..., rows) delayed by `shift` rows, with zeros before their start.

    A fraction of a row is interpolated linearly.
    """
    length = signals.shape[-1]
    whole_rows = int(shift)
    fraction = shift - whole_rows
    delayed = np.zeros_like(signals)
    delayed[..., whole_rows:] = signals[..., : max(length - whole_rows, 0)]
    if fraction:
        delayed[..., 1:] += fraction * (delayed[..., :-1] - delayed[..., 1:])
    return delayed
