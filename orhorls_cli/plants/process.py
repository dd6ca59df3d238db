"""This module defines the process model, which gives each input a low-order transfer function with a dead time.

An input has a gain, a dead time, and either up to two lags with an optional lead, or an integrator and up to one lag.
A lag is the time constant of a first-order filter, and a lead is the time constant of a zero. Times are in rows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ..arrays import Array, Mask
from .noise import SUBNORMAL_GUARD
from .structure import DIFFERENCE_STEP, Realisation, max_shift, shifted

_MIN_LAG = 0.05
"""The shortest time constant that a fit may give, in rows."""
_MAX_LAG_IN_STRETCHES = 10.0
"""The longest time constant that a fit may give, as a multiple of the length of the log's longest unbroken run of
rows."""
_TRANSIENT_TIME_CONSTANTS = 25
"""The transient of an initial state is taken to be 0 after this many times the sum of the time constants that it decays
by."""
_MAX_EXPONENT = 50
"""`Channel.dead_time` caps the decay rate 1 / lag at this value before exponentiating it, to prevent an overflow."""


@dataclass(frozen=True)
class Channel:
    """The dynamics (a delay and first-order lags) from one input to one output, with a gain or ramp slope of 1."""

    input: int
    """The index of the input."""
    shift: float
    """The input's delay in rows, which includes the one row that the zero-order hold adds."""
    lags: tuple[float, ...] = ()
    """The time constants of the first-order filters that the input passes through in series, in rows."""
    integrates: bool = False
    """Whether an integrator is in series with the lags."""
    borrowed: bool = False
    """Whether the dynamics are copied from another input's `Channel`, since the log does not show them. Only the gain
    is then fitted."""
    lead: float | None = None
    """The time constant of a zero in rows, or None. The response r becomes r[t] + lead (r[t] - r[t-1]). Only a channel
    with two lags may have a lead."""

    @property
    def parameters(self) -> list[float]:
        """The fitted values: the delay, the log of each time constant, and asinh(lead).

        There are none if the dynamics are `borrowed`, which means copied from another input's.
        """
        if self.borrowed:
            return []
        parameters = [self.shift, *map(math.log, self.lags)]
        if self.lead is not None:
            parameters.append(math.asinh(self.lead))
        return parameters

    def with_parameters(self, parameters: Array) -> "Channel":
        """Return a copy with new `parameters`: the delay, the log of each time constant, and any asinh(lead).

        If the dynamics are `borrowed`, which means copied from another input's, `self` is returned.
        """
        if self.borrowed:
            return self
        lags = tuple(np.exp(parameters[1 : 1 + len(self.lags)]).tolist())
        lead = None if self.lead is None else math.sinh(parameters[-1])
        return Channel(self.input, float(parameters[0]), lags, self.integrates, lead=lead)

    @property
    def sections(self) -> list[tuple[float, float]]:
        """The (pole, weight) of each filter x[t] = pole x[t-1] + weight v[t] in series, with any integrator first."""
        sections = [(math.exp(-1 / lag), -math.expm1(-1 / lag)) for lag in self.lags]
        if self.integrates:
            sections.insert(0, (1.0, 1.0))
        return sections

    @property
    def dead_time(self) -> float:
        """The dead time, in rows, of the equivalent continuous-time plant whose input is held between the rows.

        It is `shift` minus the delays that come only from sampling. The zero-order hold adds one row, unless the
        channel has no `sections` (first-order filters or integrator). Each section but the slowest adds up to half a
        row more, unless the channel has a lead, which cancels that delay.
        """
        section_count = len(self.sections)
        hold_rows = 1 if section_count else 0
        faster_lags = sorted(self.lags)[: section_count - 1] if self.lead is None else []
        lag_rows = sum(lag - 1 / math.expm1(min(1 / lag, _MAX_EXPONENT)) for lag in faster_lags)
        return self.shift - hold_rows - lag_rows

    @property
    def transient_count(self) -> int:
        """The number of fitted initial states: one per time constant, or 0 if those are another input's."""
        return 0 if self.borrowed else len(self.lags)

    def response(self, u: Array) -> Array:
        """Return the response (rows,) to the signal `u[self.input]` of `u` (inputs, rows), from a state of 0."""
        signal = shifted(u[self.input], self.shift) + SUBNORMAL_GUARD
        for pole, weight in self.sections:
            signal = lfilter([weight], [1.0, -pole], signal)
        if self.lead is not None:
            signal[1:] += self.lead * np.diff(signal)
            signal[0] *= 1 + self.lead
        return signal

    def transients(self, length: int) -> Array:
        """Return a basis (transient_count, length) for what an initial state adds: an impulse after each lag.

        That is, signal k is the impulse response of the first k + 1 first-order filters in series.
        """
        transients = np.zeros((self.transient_count, length))
        duration = min(length, int(_TRANSIENT_TIME_CONSTANTS * sum(self.lags)) + 2)
        signal = np.eye(1, duration)[0]
        for transient, lag in zip(transients, self.lags, strict=False):
            signal = lfilter([1.0], [1.0, -math.exp(-1 / lag)], signal + SUBNORMAL_GUARD)
            transient[:duration] = signal
        return transients

    def upsampled(self, factor: int) -> "Channel":
        """Return the dynamics of the same plant for rows that are `factor` times as close in time."""
        shift = factor * self.shift - (factor - 1) / 2 * len(self.sections)
        lags = tuple(factor * lag for lag in self.lags)
        lead = None if self.lead is None else factor * self.lead
        return replace(self, shift=max(shift, 0.0), lags=lags, lead=lead)

    def realisation(self, gain: float) -> Realisation:
        """Return these dynamics times `gain` in state space, without the delay.

        Each state is the output, in the previous row, of one of the first-order filters in `sections`.
        """
        order = len(self.sections)
        a = np.zeros((order, order))
        b = np.zeros((order, 1))
        c: Array = np.zeros(order)
        d = gain
        for state, (pole, weight) in enumerate(self.sections):
            c = weight * c
            d = weight * d
            c[state] = pole
            a[state] = c
            b[state] = d
        if self.lead is not None:
            c = (1 + self.lead) * c - self.lead * np.eye(order)[-1]
            d = (1 + self.lead) * d
        return Realisation(a, b, c, np.array([d]))


@dataclass(frozen=True)
class ProcessModel:
    """A model of one output as a sum of channels, each of which is one input's delay and first-order lags.

    It implements `ModelStructure`. Its coefficients are the channels' gains.
    """

    channels: tuple[Channel, ...] = ()
    """One `Channel` (a delay and time constants) for each input that the model uses, in the order of the inputs'
    indices."""

    @property
    def inputs(self) -> list[int]:
        """The indices of the inputs that the model uses, in the order of `channels`."""
        return [channel.input for channel in self.channels]

    @property
    def shifts(self) -> list[float]:
        """The delay of each input that the model uses, in rows."""
        return [channel.shift for channel in self.channels]

    @property
    def parameters(self) -> Array:
        """The fitted values of each input in turn, as one vector: its delay, log time constants and any asinh(lead)."""
        return np.array([value for channel in self.channels for value in channel.parameters])

    @property
    def is_shift(self) -> Mask:
        """For each of `parameters`, whether it is a delay. The delay is the first parameter of each input."""
        positions = [position for channel in self.channels for position in range(len(channel.parameters))]
        return np.array(positions) == 0

    @property
    def inputs_with_free_shift(self) -> list[int]:
        """The indices of the inputs whose delay is fitted: all but those that copy another input's dynamics."""
        return [channel.input for channel in self.channels if not channel.borrowed]

    def channel_of(self, j: int) -> Channel:
        """Return the dynamics (delay and time constants) of input `j`, which must be one of `inputs`."""
        return self.channels[self.inputs.index(j)]

    def including(self, channel: Channel) -> "ProcessModel":
        """Return the model with `channel` added. It replaces any channel that the model has for the same input."""
        others = [other for other in self.channels if other.input != channel.input]
        return ProcessModel(tuple(sorted([*others, channel], key=lambda each: each.input)))

    def bounds(self, longest: int, min_shifts: Array) -> tuple[Array, Array]:
        """Return the lower and upper bounds of `parameters`, for data whose longest unbroken run has `longest` rows.

        `min_shifts` holds the least delay, in rows, of every input of the data.
        """
        max_lag = _MAX_LAG_IN_STRETCHES * longest
        ranges = []
        for channel in self.channels:
            if channel.borrowed:
                continue
            ranges.append((min_shifts[channel.input], max_shift(longest)))
            for _ in channel.lags:
                ranges.append((math.log(_MIN_LAG), math.log(max_lag)))
            if channel.lead is not None:
                ranges.append((-math.asinh(max_lag), math.asinh(max_lag)))
        lower, upper = np.reshape(ranges, (-1, 2)).T
        return lower, upper

    def with_dead_times(self, dead_times: Mapping[int, float]) -> Self:
        """Return a copy whose delays give the `dead_times`, which map an input's index to its dead time in rows."""
        channels = []
        for channel in self.channels:
            if channel.input in dead_times:
                channel = replace(channel, shift=channel.shift - channel.dead_time + dead_times[channel.input])
            channels.append(channel)
        return replace(self, channels=tuple(channels))

    def with_parameters(self, parameters: Array) -> Self:
        """Return a copy that has this vector as its `parameters`. Each of `channels` takes its own values in turn."""
        ends = np.cumsum([len(channel.parameters) for channel in self.channels])
        parts = np.split(parameters, ends)
        channels = [channel.with_parameters(part) for channel, part in zip(self.channels, parts, strict=False)]
        return replace(self, channels=tuple(channels))

    def upsampled(self, factor: int) -> Self:
        """Return the model of the same plant for rows that are `factor` times as close in time."""
        return replace(self, channels=tuple(channel.upsampled(factor) for channel in self.channels))

    def steady_state(self, input_count: int) -> tuple[Array, Array]:
        """Return the channels' gains and slopes for a unit step in each input, both of shape (input_count, channels).

        A channel is the path from one input to the output. For its own input, it has a slope of 1 per row if it
        integrates, and a gain of 1 otherwise.
        """
        own_input = np.eye(input_count)[:, self.inputs]
        integrates = np.array([channel.integrates for channel in self.channels], bool)
        return own_input * ~integrates, own_input * integrates

    def responses(self, u: Array) -> Array:
        """Return each used input's unit-gain response (channels, rows) to `u` (inputs, rows), from a state of 0."""
        return np.reshape([channel.response(u) for channel in self.channels], (-1, u.shape[1]))

    def transients(self, length: int) -> Array:
        """Return a basis (transients, length) for the decaying signals that an initial state adds, input by input."""
        parts = [channel.transients(length) for channel in self.channels]
        return np.vstack([np.zeros((0, length)), *parts])

    def derivatives(self, u: Array, responses: Array, coefficients: Array, transient_weights: Array | None) -> Array:
        """Return the derivatives (parameters, rows) of the simulation of `u`, by forward differences.

        `responses` is `self.responses(u)`, and `coefficients` are the gains of the inputs. `transient_weights` are the
        weights of `self.transients` (the decaying signals that an initial state can add), or None for a start from
        rest.
        """
        length = u.shape[1]
        later_weights = transient_weights
        derivatives = []
        for channel, response, gain in zip(self.channels, responses, coefficients, strict=True):
            if later_weights is not None:
                weights, later_weights = np.split(later_weights, [channel.transient_count])
                transient = weights @ channel.transients(length)
            for step in DIFFERENCE_STEP * np.eye(len(channel.parameters)):
                perturbed = channel.with_parameters(channel.parameters + step)
                change = gain * (perturbed.response(u) - response)
                is_shift = step[0] != 0  # The transients do not depend on the shift.
                if transient_weights is not None and not is_shift:
                    change += weights @ perturbed.transients(length) - transient
                derivatives.append(change / DIFFERENCE_STEP)
        return np.reshape(derivatives, (-1, length))

    def realisation(self, coefficients: Array) -> Realisation:
        """Return the model in state space, without delays. `coefficients` are the gains of the inputs that it uses."""
        parts = [channel.realisation(gain) for channel, gain in zip(self.channels, coefficients, strict=False)]
        a, b, c, d = zip(*parts, strict=True)
        return Realisation(block_diag(*a), block_diag(*b), np.concatenate(c), np.concatenate(d))
