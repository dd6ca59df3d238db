"""This module defines the general model: an output-error model with any stable poles, which the inputs share.

Each input has its own zeros and dead time. The denominator is a product of sections 1 + a1 z + a2 z^2, where z is a
delay of one row. Its parameters are the inverse hyperbolic tangents of the sections' reflection coefficients, so every
value of them is stable. The numerators are written in Kautz's orthogonal basis. That basis stays well conditioned at
high orders and with poles near 1, where the coefficients of one polynomial do not.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ..arrays import Array, Mask
from .noise import SUBNORMAL_GUARD
from .structure import DIFFERENCE_STEP, Realisation, max_shift, shifted

MAX_ORDER = 20
"""A `GeneralModel`, whose poles may be any stable ones and are shared by all inputs, has at most this many poles."""
_POLE_MARGIN = 1e-9
"""Poles are shrunk by this share of their radius, so that one on the unit circle becomes stable."""
_REFLECTION_MARGIN = 1e-15
"""Reflection coefficients are kept this far inside (-1, 1), so that their inverse hyperbolic tangent is finite."""


def pole_parameters_of(poles: Any) -> tuple[float, ...]:
    """Return the `GeneralModel.pole_parameters` that give these `poles`, which are real or in conjugate pairs.

    They are the inverse hyperbolic tangents of the denominator's reflection coefficients, one for each pole.

    An unstable pole is first reflected into the unit circle. Each complex pair makes a second-order section, and so do
    the real poles, two at a time from the largest. A real pole that is left over makes a first-order section.
    """
    poles = np.asarray(poles, complex)
    poles = poles / np.maximum(np.abs(poles), 1.0) ** 2 * (1 - _POLE_MARGIN)
    real_poles = np.sort(poles[poles.imag == 0].real)[::-1]

    sections = [(-2 * pole.real, abs(pole) ** 2) for pole in poles[poles.imag > 0]]
    for first, second in zip(real_poles[::2], real_poles[1::2], strict=False):
        sections.append((-first - second, first * second))

    reflections = []
    for a1, a2 in sections:
        reflections += [a1 / (1 + a2), a2]
    if len(real_poles) % 2:
        reflections.append(-real_poles[-1])
    clipped = np.clip(reflections, -1 + _REFLECTION_MARGIN, 1 - _REFLECTION_MARGIN)
    return tuple(np.arctanh(clipped).tolist())


@dataclass(frozen=True)
class GeneralModel:
    """A model of one output with any stable poles, which implements `ModelStructure`.

    Its coefficients are the weights of each input's Kautz basis responses, and then the slope of each integrator.
    """

    inputs: list[int]
    """The indices of the inputs that the model uses."""
    shifts: list[float]
    """The delay of each of `inputs`, in rows."""
    pole_parameters: tuple[float, ...]
    """The inverse hyperbolic tangents of the denominator's reflection coefficients: two for each second-order section,
    and then one for a first-order section if the order is odd."""
    integrating: list[int]
    """The indices of the inputs that also have an integrator, in parallel with the poles."""
    has_free_shifts: bool = False
    """Whether the inputs' delays (`shifts`) are fitted. Otherwise they are fixed, and each input gets one more zero to
    make up for it."""

    @property
    def order(self) -> int:
        """The number of poles, not counting an integrator."""
        return len(self.pole_parameters)

    @cached_property
    def sections(self) -> list[Array]:
        """The denominator's factors: [1, a1, a2] for each pair of poles, and then [1, a1] if the order is odd."""
        reflections = np.tanh(self.pole_parameters)
        sections = []
        for k1, k2 in zip(reflections[::2], reflections[1::2], strict=False):
            sections.append(np.array([1, k1 * (1 + k2), k2]))
        if self.order % 2:
            sections.append(np.array([1, reflections[-1]]))
        return sections

    @property
    def poles(self) -> Any:
        """The discrete-time poles as a complex array (order,), without an integrator's."""
        return np.concatenate([np.roots(section) for section in self.sections]).astype(complex)

    @property
    def _responses_per_input(self) -> int:
        """The number of Kautz basis responses of each input: one per pole, and one more if the delays are fixed."""
        return self.order if self.has_free_shifts else self.order + 1

    @property
    def parameters(self) -> Array:
        """The values that a fit varies: `pole_parameters`, and then the inputs' delays `shifts` if those are fitted."""
        free_shifts = self.shifts if self.has_free_shifts else []
        return np.array([*self.pole_parameters, *free_shifts])

    @property
    def is_shift(self) -> Mask:
        """For each of `parameters`, whether it is the delay of an input."""
        return np.arange(len(self.parameters)) >= self.order

    @property
    def inputs_with_free_shift(self) -> list[int]:
        """The indices of the inputs whose delay is fitted: either all of the model's inputs or none."""
        return self.inputs if self.has_free_shifts else []

    def with_dead_times(self, dead_times: Mapping[int, float]) -> Self:
        """Return a copy whose shifts give the `dead_times`, which map an input's index to its dead time in rows.

        A shift is an input's delay in rows. A fitted shift is the dead time plus the one row of the zero-order hold. A
        fixed shift is the dead time rounded down, since the input's extra zero stands in for the hold and for a
        fraction of a row.
        """
        shifts = []
        for j, shift in zip(self.inputs, self.shifts, strict=True):
            if j not in dead_times:
                shifts.append(shift)
            elif self.has_free_shifts:
                shifts.append(dead_times[j] + 1)
            else:
                shifts.append(float(math.floor(dead_times[j])))
        return replace(self, shifts=shifts)

    def bounds(self, longest: int, min_shifts: Array) -> tuple[Array, Array]:
        """Return the lower and upper bounds of `parameters`, which keep each time constant under about `longest` rows.

        `longest` is the length of the data's longest unbroken run of rows. `min_shifts` holds every input's least delay
        in rows.
        """
        limit = math.log(2 * longest) / 2
        pole_limits = np.full(self.order, limit)
        # For two poles at a distance d from 1, the first reflection coefficient is only about d^2 from -1. The first
        # parameter of each second-order section therefore needs twice the range.
        pole_limits[: self.order - 1 : 2] = 2 * limit
        free = self.inputs_with_free_shift
        lower = np.append(-pole_limits, min_shifts[free])
        upper = np.append(pole_limits, np.full(len(free), max_shift(longest)))
        return lower, upper

    def with_parameters(self, parameters: Array) -> Self:
        """Return a copy that has this vector as its `parameters`: the poles' parameters, and then any fitted delays."""
        pole_parameters, free_shifts = np.split(parameters, [self.order])
        shifts = free_shifts.tolist() if self.has_free_shifts else self.shifts
        return replace(self, pole_parameters=tuple(pole_parameters.tolist()), shifts=shifts)

    def upsampled(self, factor: int) -> Self:
        """Return the model of the same plant for rows that are `factor` times as close in time.

        Each pole p becomes p^(1 / factor). A negative real pole is made positive first, so that it stays real.
        """
        poles = self.poles
        poles = np.where(poles.imag == 0, np.abs(poles), poles) ** (1 / factor)
        shifts = [max(factor * shift - (factor - 1) / 2, 0.0) for shift in self.shifts]
        if not self.has_free_shifts:
            shifts = np.floor(shifts).tolist()
        return replace(self, pole_parameters=pole_parameters_of(poles), shifts=shifts)

    def steady_state(self, input_count: int) -> tuple[Array, Array]:
        """Return the gains and the slopes of `responses` for a unit step in each input, both (input_count, responses).

        The first Kautz basis function of each factor of the denominator has a gain of 1, and its second a gain of 0.
        The final all-pass signal has a gain of 1. An integrator has a slope of 1 per row, and no gain.
        """
        basis_gains = []
        for section in self.sections:
            basis_gains += [1.0, 0.0] if len(section) == 3 else [1.0]
        basis_gains.append(1.0)
        gains = np.kron(np.eye(input_count)[:, self.inputs], basis_gains[: self._responses_per_input])
        slopes = np.eye(input_count)[:, self.integrating]
        return np.hstack([gains, 0 * slopes]), np.hstack([0 * gains, slopes])

    def basis(self, signals: Array) -> Array:
        """Return `signals` (count, rows) filtered by each Kautz basis function, with shape (count, order + 1, rows).

        With z as a delay of one row, a second-order section A gives multiples of (1 + z) / A and (1 - z) / A, and a
        first-order section gives a multiple of 1 / A. Each section feeds the next through the all-pass filter that has
        its poles. The last of the order + 1 results is the signal after all of those all-pass filters.
        """
        filtered = np.empty((len(signals), self.order + 1, signals.shape[1]))
        for first, section in zip(range(0, self.order, 2), self.sections, strict=True):
            padded = np.zeros((len(signals), signals.shape[1] + 2))
            padded[:, 2:] = lfilter([1.0], section, signals + SUBNORMAL_GUARD)
            current = padded[:, 2:]
            one_back = padded[:, 1:-1]
            two_back = padded[:, :-2]
            inverse_gain = section.sum()
            if len(section) == 3:
                filtered[:, first] = inverse_gain / 2 * (current + one_back)
                filtered[:, first + 1] = math.sqrt(inverse_gain) * (current - one_back)
                signals = section[2] * current + section[1] * one_back + two_back
            else:
                filtered[:, first] = inverse_gain * current
                signals = section[1] * current + one_back
        filtered[:, -1] = signals
        return filtered

    def _delayed(self, u: Array) -> Array:
        """Return the model's own inputs among `u` (inputs, rows), each delayed by its entry of `shifts`, in rows."""
        return np.array([shifted(u[j], shift) for j, shift in zip(self.inputs, self.shifts, strict=True)])

    def responses(self, u: Array) -> Array:
        """Return the signals (responses, rows) that the coefficients weight, for the inputs `u` (inputs, rows).

        They are the basis responses of each input in turn, and then the running sum of each integrating input.
        """
        delayed = self._delayed(u)
        responses = self.basis(delayed)[:, : self._responses_per_input].reshape(-1, u.shape[1])
        integrals = [delayed[self.inputs.index(j)].cumsum() for j in self.integrating]
        return np.vstack([responses, *integrals]) if integrals else responses

    def transients(self, length: int) -> Array:
        """Return a basis (order, length) for what an initial state adds: the Kautz functions' impulse responses."""
        return self.basis(np.eye(1, length))[0, :-1]

    def derivatives(self, u: Array, responses: Array, coefficients: Array, transient_weights: Array | None) -> Array:
        """Return the derivatives (parameters, rows) of the simulation of `u`, up to a sum of responses and transients.

        The derivative with respect to the coefficient a_k of a factor A of the denominator is the simulation filtered
        by -z^k / A, where z is a delay of one row. The chain rule leads from there to the pole parameters. `responses`
        is `self.responses(u)`, and `transient_weights` weight `self.transients` (the decaying signals that an initial
        state can add), or are None for a start from rest.
        """
        basis_count = len(self.inputs) * self._responses_per_input
        simulation = coefficients[:basis_count] @ responses[:basis_count]
        if transient_weights is not None:
            simulation = simulation + transient_weights @ self.transients(u.shape[1])

        derivatives = []
        for first, section in zip(range(0, self.order, 2), self.sections, strict=True):
            filtered = lfilter([-1.0], section, simulation + SUBNORMAL_GUARD)
            by_a1 = shifted(filtered, 1)
            reflections = np.tanh(self.pole_parameters[first : first + 2])
            if len(section) == 3:
                k1, k2 = reflections
                by_a2 = shifted(filtered, 2)
                derivatives.append((1 - k1**2) * (1 + k2) * by_a1)
                derivatives.append((1 - k2**2) * (k1 * by_a1 + by_a2))
            else:
                derivatives.append((1 - reflections[0] ** 2) * by_a1)
        if self.has_free_shifts:
            derivatives += list(self._shift_derivatives(u, coefficients))
        return np.array(derivatives)

    def _shift_derivatives(self, u: Array, coefficients: Array) -> Array:
        """Return the derivatives (inputs, rows) of the simulation of `u` by each delay, from forward differences."""
        width = self._responses_per_input
        basis_count = len(self.inputs) * width
        weights = coefficients[:basis_count].reshape(-1, width)
        later = replace(self, shifts=[shift + DIFFERENCE_STEP for shift in self.shifts])
        input_changes = (later._delayed(u) - self._delayed(u)) / DIFFERENCE_STEP
        derivatives = np.einsum("jk,jkt->jt", weights, self.basis(input_changes)[:, :width])
        for j, slope in zip(self.integrating, coefficients[basis_count:], strict=True):
            position = self.inputs.index(j)
            derivatives[position] += slope * input_changes[position].cumsum()
        return derivatives

    def basis_realisation(self) -> Realisation:
        """Return the Kautz filter bank that `basis` applies, in state space, with one input and order + 1 outputs.

        The states are the values that the first `order` outputs had in the previous row. For each of the denominator's
        `sections`, [1, a1, a2] or [1, a1], the filter 1 / section has the output `current`. Its earlier outputs
        `one_back` and `two_back` are recovered from the states, by undoing the scaling that `basis` gives them.
        """
        order = self.order
        # Every signal below is written as a row of weights on the states and, last, on the input.
        next_states = np.zeros((order, order + 1))
        states = np.eye(order + 1)
        signal = states[order]
        for first, section in zip(range(0, order, 2), self.sections, strict=True):
            inverse_gain = section.sum()
            if len(section) == 3:
                mean = states[first] / inverse_gain
                half_difference = states[first + 1] / (2 * math.sqrt(inverse_gain))
                one_back = mean + half_difference
                two_back = mean - half_difference
                current = signal - section[1] * one_back - section[2] * two_back
                next_states[first] = inverse_gain / 2 * (current + one_back)
                next_states[first + 1] = math.sqrt(inverse_gain) * (current - one_back)
                signal = section[2] * current + section[1] * one_back + two_back
            else:
                current = signal - section[1] * states[first] / inverse_gain
                next_states[first] = inverse_gain * current
                signal = section[1] * current + states[first] / inverse_gain
        outputs = np.vstack([next_states, signal])
        return Realisation(next_states[:, :order], next_states[:, order], outputs[:, :order], outputs[:, order])

    def realisation(self, coefficients: Array) -> Realisation:
        """Return the model with these `coefficients` in state space, without the inputs' delays.

        The realisation of the basis is transposed, so that all inputs share its states. Integrators add one last state.
        """
        a, b, c, d = self.basis_realisation()
        width = self._responses_per_input
        basis_count = len(self.inputs) * width
        weights = coefficients[:basis_count].reshape(-1, width).T
        input_matrix = c[:width].T @ weights
        feedthrough = d[:width] @ weights
        if not self.integrating:
            return Realisation(a.T, input_matrix, b, feedthrough)
        slopes = np.zeros(len(self.inputs))
        slopes[[self.inputs.index(j) for j in self.integrating]] = coefficients[basis_count:]
        return Realisation(
            block_diag(a.T, 1.0), np.vstack([input_matrix, slopes]), np.append(b, 1.0), feedthrough + slopes
        )
