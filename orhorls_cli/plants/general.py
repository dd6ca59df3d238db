"""The general model: any stable poles, shared by an output's inputs, each of which has its own zeros and dead time.

The poles come in sections 1 + a1 z + a2 z^2, with z one row's delay. Their parameters, the *angles*, are the inverse
hyperbolic tangents of the reflection coefficients, so every value is stable. The responses are Kautz's orthogonal ones,
which stay well conditioned at high orders and with poles near 1, where the coefficients of one polynomial do not.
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
from .noise import TINY
from .shapes import Realisation, shifted

MOST_ORDER = 20
_STEP = 1e-6


def angles_of(poles: Any) -> tuple[float, ...]:
    """The parameters of these poles, with the unstable ones reflected."""
    poles = np.asarray(poles, complex)
    poles = poles / np.maximum(np.abs(poles), 1.0) ** 2 * (1 - 1e-9)
    real = np.sort(poles[poles.imag == 0].real)[::-1]
    pairs = [(-2 * pole.real, abs(pole) ** 2) for pole in poles[poles.imag > 0]]
    pairs += [(-first - second, first * second) for first, second in zip(real[::2], real[1::2], strict=False)]
    reflections = [value for a1, a2 in pairs for value in (a1 / (1 + a2), a2)] + [*-real[len(real) // 2 * 2 :]]
    return tuple(np.arctanh(np.clip(reflections, -1 + 1e-15, 1 - 1e-15)).tolist())


@dataclass(frozen=True)
class General:
    inputs: list[int]
    shifts: list[float]
    angles: tuple[float, ...]
    integrating: list[int]
    """Those of `inputs` that also have an integrator, beside the poles."""
    timed: bool = False
    """The shifts are parameters. Otherwise they are fixed, and each input has one more zero in their place."""

    @cached_property
    def sections(self) -> list[Array]:
        values = np.tanh(self.angles)
        pairs = [np.array([1, k1 * (1 + k2), k2]) for k1, k2 in zip(values[::2], values[1::2], strict=False)]
        return pairs + [np.array([1, k1]) for k1 in values[2 * len(pairs) :]]

    @property
    def poles(self) -> Any:
        return np.concatenate([np.roots(section) for section in self.sections]).astype(complex)

    @property
    def _width(self) -> int:
        return len(self.angles) + (not self.timed)

    @property
    def parameters(self) -> Array:
        return np.array([*self.angles, *(self.shifts if self.timed else [])])

    @property
    def timings(self) -> Mask:
        return np.arange(len(self.parameters)) >= len(self.angles)

    @property
    def timed_inputs(self) -> list[int]:
        return self.inputs if self.timed else []

    def with_dead_times(self, dead_times: Mapping[int, float]) -> Self:
        """Where the shifts are fixed, the extra zero stands in for the hold and for a part of a row."""
        known = {j: wait + 1 if self.timed else float(math.floor(wait)) for j, wait in dead_times.items()}
        return replace(self, shifts=[known.get(j, shift) for j, shift in zip(self.inputs, self.shifts, strict=True)])

    def bounds(self, longest: int, earliest: Array) -> tuple[Array, Array]:
        """No pole is much slower than the longest stretch. A pair near 1 has 1 + k1 of about its distance squared."""
        single, order = math.log(2 * longest) / 2, len(self.angles)
        most = np.array([2 * single if at % 2 == 0 and at + 1 < order else single for at in range(order)])
        timed = self.inputs if self.timed else []
        return np.append(-most, earliest[timed]), np.append(most, [longest / 2 + 2] * len(timed))

    def moved(self, parameters: Array) -> Self:
        angles, shifts = np.split(parameters, [len(self.angles)])
        return replace(self, angles=tuple(angles.tolist()), shifts=shifts.tolist() if self.timed else self.shifts)

    def stretched(self, factor: int) -> Self:
        poles = np.where(self.poles.imag == 0, np.abs(self.poles), self.poles) ** (1 / factor)
        shifts = [max(factor * shift - (factor - 1) / 2, 0.0) for shift in self.shifts]
        return replace(self, angles=angles_of(poles), shifts=shifts if self.timed else np.floor(shifts).tolist())

    def steady(self, count: int) -> tuple[Array, Array]:
        levels = [level for section in self.sections for level in (1.0, 0.0)[: len(section) - 1]] + [1.0]
        gains, ramps = np.kron(np.eye(count)[:, self.inputs], levels[: self._width]), np.eye(count)[:, self.integrating]
        return np.hstack([gains, 0 * ramps]), np.hstack([0 * gains, ramps])

    def basis(self, signals: Array) -> Array:
        """(signals, order + 1, rows). Each section gives its filter times 1 + z and 1 - z, and feeds the next through
        the all-pass filter with its poles. The last row is what they all pass on."""
        result = np.empty((len(signals), len(self.angles) + 1, signals.shape[1]))
        for at, section in zip(range(0, len(self.angles), 2), self.sections, strict=True):
            inner = np.zeros((len(signals), signals.shape[1] + 2))
            inner[:, 2:] = lfilter([1.0], section, signals + TINY)
            now, before, level = inner[:, 2:], inner[:, 1:-1], section.sum()
            if len(section) == 3:
                result[:, at], result[:, at + 1] = level / 2 * (now + before), math.sqrt(level) * (now - before)
                signals = section[2] * now + section[1] * before + inner[:, :-2]
            else:
                result[:, at], signals = level * now, section[1] * now + before
        result[:, -1] = signals
        return result

    def _delayed(self, u: Array) -> Array:
        return np.array([shifted(u[j], shift) for j, shift in zip(self.inputs, self.shifts, strict=True)])

    def responses(self, u: Array) -> Array:
        delayed = self._delayed(u)
        responses = self.basis(delayed)[:, : self._width].reshape(-1, u.shape[1])
        sums = [delayed[self.inputs.index(j)].cumsum() for j in self.integrating]
        return np.vstack([responses, *sums]) if sums else responses

    def decays(self, length: int) -> Array:
        return self.basis(np.eye(1, length))[0, :-1]

    def derivatives(self, u: Array, responses: Array, coefficients: Array, start: Array | None) -> Array:
        """By a coefficient of a section A, it is -z^k / A times the simulation."""
        count, length = len(self.inputs) * self._width, u.shape[1]
        weights, rows = coefficients[:count].reshape(-1, self._width), []
        total = coefficients[:count] @ responses[:count] + (0 if start is None else start @ self.decays(length))
        for at, section in zip(range(0, len(self.angles), 2), self.sections, strict=True):
            inner, (k1, *k2) = lfilter([-1.0], section, total + TINY), np.tanh(self.angles[at : at + 2])
            once, twice = shifted(inner, 1), shifted(inner, 2)
            rows += [(1 - k1**2) * (1 + sum(k2)) * once, *((1 - k**2) * (k1 * once + twice) for k in k2)]
        if self.timed:
            changes = (
                replace(self, shifts=[each + _STEP for each in self.shifts])._delayed(u) - self._delayed(u)
            ) / _STEP
            by_shift = np.einsum("jk,jkt->jt", weights, self.basis(changes)[:, : self._width])
            for j, slope in zip(self.integrating, coefficients[count:], strict=True):
                by_shift[self.inputs.index(j)] += slope * changes[self.inputs.index(j)].cumsum()
            rows += list(by_shift)
        return np.array(rows)

    def cascade(self) -> Realisation:
        """`basis` in state space, with one input and order + 1 outputs."""
        order = len(self.angles)
        step, outputs = np.zeros((order, order + 1)), np.zeros((order + 1, order + 1))
        states = np.eye(order + 1)  # every signal is a row of weights on the states and the input
        signal = states[order]
        for at, section in zip(range(0, order, 2), self.sections, strict=True):
            level = section.sum()
            if len(section) == 3:  # the states are the section's two outputs of the row before
                middle, half = states[at] / level, states[at + 1] / (2 * math.sqrt(level))
                before, earlier = middle + half, middle - half
                now = signal - section[1] * before - section[2] * earlier
                step[at], step[at + 1] = level / 2 * (now + before), math.sqrt(level) * (now - before)
                signal = section[2] * now + section[1] * before + earlier
            else:
                now = signal - section[1] * states[at] / level
                step[at], signal = level * now, section[1] * now + states[at] / level
        outputs[:order], outputs[order] = step, signal
        return Realisation(step[:, :order], step[:, order], outputs[:, :order], outputs[:, order])

    def realised(self, coefficients: Array) -> Realisation:
        """The cascade, transposed so that the inputs share its states."""
        (a, b, c, d), count = self.cascade(), len(self.inputs) * self._width
        weights, slopes = coefficients[:count].reshape(-1, self._width).T, np.zeros(len(self.inputs))
        slopes[[self.inputs.index(j) for j in self.integrating]] = coefficients[count:]
        drive, direct = c[: self._width].T @ weights, d[: self._width] @ weights
        if self.integrating:
            return Realisation(block_diag(a.T, 1.0), np.vstack([drive, slopes]), np.append(b, 1.0), direct + slopes)
        return Realisation(a.T, drive, b, direct)
