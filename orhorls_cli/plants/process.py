"""The process model: for each input a gain, a dead time, up to two lags, and perhaps an integrator or a lead."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ..arrays import Array, Mask
from .noise import TINY
from .shapes import Realisation, shifted

_STEP = 1e-6
_SHORTEST, SLOWEST = 0.05, 10.0
"""Time constants lie between _SHORTEST rows and SLOWEST times the longest stretch."""


@dataclass(frozen=True)
class Channel:
    input: int
    shift: float
    lags: tuple[float, ...] = ()
    integrates: bool = False
    borrowed: bool = False
    """The log does not show its dynamics, so they are another channel's, and only its gain is fitted."""
    lead: float | None = None
    """The response has this many times its own change from the row before added: a zero. It needs two lags."""

    @property
    def parameters(self) -> list[float]:
        if self.borrowed:
            return []
        leads = [] if self.lead is None else [math.asinh(self.lead)]
        return [self.shift, *map(math.log, self.lags), *leads]

    def moved(self, parameters: Array) -> "Channel":
        if self.borrowed:
            return self
        lags = tuple(np.exp(parameters[1 : 1 + len(self.lags)]).tolist())
        lead = None if self.lead is None else math.sinh(parameters[-1])
        return Channel(self.input, float(parameters[0]), lags, self.integrates, lead=lead)

    @property
    def sections(self) -> list[tuple[float, float]]:
        """The pole and the weight of each x[t] = pole x[t-1] + weight v[t], in series."""
        return [(1.0, 1.0)] * self.integrates + [(math.exp(-1 / lag), -math.expm1(-1 / lag)) for lag in self.lags]

    @property
    def dead_time(self) -> float:
        """That of the plant in continuous time, with its input held between the rows.

        Of the shift, the hold takes one row, and each lag after the slowest takes up to half of one. A lead
        gives that back.
        """
        later = sorted(self.lags)[: len(self.sections) - 1] if self.lead is None else []
        return self.shift - bool(self.sections) - sum(lag - 1 / math.expm1(min(1 / lag, 50)) for lag in later)

    def response(self, u: Array) -> Array:
        signal = shifted(u[self.input], self.shift) + TINY
        for pole, weight in self.sections:
            signal = lfilter([weight], [1.0, -pole], signal)
        if self.lead is not None:
            signal[1:] += self.lead * np.diff(signal)
            signal[0] *= 1 + self.lead
        return signal

    def decays(self, length: int) -> Array:
        decays = np.zeros((0 if self.borrowed else len(self.lags), length))
        signal = np.eye(1, min(length, int(25 * sum(self.lags)) + 2))[0]
        for row, lag in zip(decays, self.lags, strict=False):
            row[: len(signal)] = signal = lfilter([1.0], [1.0, -math.exp(-1 / lag)], signal + TINY)
        return decays

    def realised(self, gain: float) -> Realisation:
        """Each state is its section's output of the row before."""
        size = len(self.sections)
        a = np.zeros((size, size))
        b = np.zeros((size, 1))
        c: Array = np.zeros(size)
        d = gain
        for state, (pole, weight) in enumerate(self.sections):
            c = weight * c
            d = weight * d
            c[state] = pole
            a[state] = c
            b[state] = d
        if self.lead is not None:
            c = (1 + self.lead) * c - self.lead * np.eye(size)[-1]
            d = (1 + self.lead) * d
        return Realisation(a, b, c, np.array([d]))


@dataclass(frozen=True)
class Process:
    channels: tuple[Channel, ...] = ()

    @property
    def inputs(self) -> list[int]:
        return [each.input for each in self.channels]

    @property
    def shifts(self) -> list[float]:
        return [each.shift for each in self.channels]

    @property
    def parameters(self) -> Array:
        return np.array([value for each in self.channels for value in each.parameters])

    @property
    def timings(self) -> Mask:
        return np.array([not at for each in self.channels for at in range(len(each.parameters))], bool)

    def including(self, channel: Channel) -> "Process":
        """The model with this channel, in place of any other of that input."""
        others = [each for each in self.channels if each.input != channel.input]
        return Process(tuple(sorted([*others, channel], key=lambda each: each.input)))

    def bounds(self, longest: int, earliest: Array) -> tuple[Array, Array]:
        slowest = SLOWEST * longest
        pairs = []
        for each in self.channels:
            if not each.borrowed:
                pairs.append((earliest[each.input], longest / 2 + 2))
                pairs += [(math.log(_SHORTEST), math.log(slowest))] * len(each.lags)
                pairs += [] if each.lead is None else [(-math.asinh(slowest), math.asinh(slowest))]
        low, high = np.reshape(pairs, (-1, 2)).T
        return low, high

    def with_dead_times(self, dead_times: Mapping[int, float]) -> Self:
        channels = [
            replace(each, shift=each.shift - each.dead_time + dead_times[each.input])
            if each.input in dead_times
            else each
            for each in self.channels
        ]
        return replace(self, channels=tuple(channels))

    @property
    def timed_inputs(self) -> list[int]:
        return [each.input for each in self.channels if not each.borrowed]

    def moved(self, parameters: Array) -> Self:
        parts = np.split(parameters, np.cumsum([len(each.parameters) for each in self.channels]))
        return replace(self, channels=tuple(each.moved(part) for each, part in zip(self.channels, parts, strict=False)))

    def stretched(self, factor: int) -> Self:
        def channel(old: Channel) -> Channel:
            shift = factor * old.shift - (factor - 1) / 2 * len(old.sections)
            lead = None if old.lead is None else factor * old.lead
            return replace(old, shift=max(shift, 0.0), lags=tuple(factor * lag for lag in old.lags), lead=lead)

        return replace(self, channels=tuple(map(channel, self.channels)))

    def steady(self, count: int) -> tuple[Array, Array]:
        own, integrates = np.eye(count)[:, self.inputs], np.array([each.integrates for each in self.channels], bool)
        return own * ~integrates, own * integrates

    def responses(self, u: Array) -> Array:
        return np.reshape([each.response(u) for each in self.channels], (-1, u.shape[1]))

    def decays(self, length: int) -> Array:
        return np.vstack([np.zeros((0, length)), *(each.decays(length) for each in self.channels)])

    def derivatives(self, u: Array, responses: Array, coefficients: Array, start: Array | None) -> Array:
        rows, length = [], u.shape[1]
        for channel, response, gain in zip(self.channels, responses, coefficients, strict=True):
            if start is not None:
                weights, start = np.split(start, [0 if channel.borrowed else len(channel.lags)])
                decay = weights @ channel.decays(length)
            for step in _STEP * np.eye(len(channel.parameters)):
                near = channel.moved(channel.parameters + step)
                change = gain * (near.response(u) - response)
                if start is not None and not step[0]:
                    change += weights @ near.decays(length) - decay
                rows.append(change / _STEP)
        return np.reshape(rows, (-1, length))

    def realised(self, coefficients: Array) -> Realisation:
        a, b, c, d = zip(*map(Channel.realised, self.channels, coefficients), strict=True)
        return Realisation(block_diag(*a), block_diag(*b), np.concatenate(c), np.concatenate(d))
