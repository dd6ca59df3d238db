"""The fitted plant in the log's own units: its channels, its simulation, and its matrices."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .. import limits
from ..arrays import Array, Integers
from .fitting import Fit, Problem, design
from .formulas import Formula, short_formula
from .process import Process

_VISIBLE = 0.02
"""A pole is a channel's time constant if it makes this share of the step response's peak."""


@dataclass(frozen=True)
class Scales:
    """A fit works in (value - origin) / size."""

    origin: Array
    size: Array

    def scaled(self, signals: Array) -> Array:
        return (signals - self.origin[:, None]) / self.size[:, None]

    def restored(self, signals: Array) -> Array:
        return signals * self.size[:, None] + self.origin[:, None]


def doubt_from_rivals(rivals: list[Fit[Any]], factor: int) -> Array:
    """(inputs,): half of the largest distance from a gain or slope of the first model to that of another.

    Two standard errors then reach it. Each of their rows is `factor` rows of the log.
    """
    count = len(rivals[0].problem.u)
    steady = np.array([[part @ each.coefficients[:-1] for part in each.shape.steady(count)] for each in rivals])
    gains = steady[:, 0]
    slopes = steady[:, 1] / factor
    integrates = slopes != 0
    distances = np.abs(np.where(integrates[0], slopes - slopes[0], gains - gains[0]))
    return np.max(distances * (integrates == integrates[0]), axis=0) / 2


@dataclass
class Model:
    fits: list[Fit[Any]]
    inputs: Scales
    outputs: Scales
    step: float
    doubts: Array
    """(outputs, inputs), in the fits' units: what rival models add to the standard error of each gain or slope."""

    @property
    def _units(self) -> Array:
        return self.outputs.size[:, None] / self.inputs.size

    @cached_property
    def _steady(self) -> Array:
        """(gains or slopes, values or errors, outputs, inputs), in the fits' units."""
        found = np.zeros((2, 2, *self._units.shape))
        for at, fit in enumerate(self.fits):
            covariance = fit.covariance[len(fit.shape.parameters) : -1, len(fit.shape.parameters) : -1]
            for kind, weights in enumerate(fit.shape.steady(len(self.inputs.size))):
                variances = np.einsum("jk,kl,jl->j", weights, covariance, weights)
                errors = np.sqrt(np.maximum(variances, 0) + self.doubts[at] ** 2)
                found[kind, :, at] = weights @ fit.coefficients[:-1], errors
        return found

    @property
    def integrates(self) -> Array:
        return np.array([fit.shape.steady(len(self.inputs.size))[1].any(axis=1) for fit in self.fits])

    @property
    def effects(self) -> Array:
        """(values or errors, outputs, inputs): each gain, or each slope for a unit of time."""
        return np.where(self.integrates, self._steady[1] / self.step, self._steady[0]) * self._units

    def _modes(self, output: int, j: int) -> Any:
        """The poles that show in a channel, the slowest first."""
        fit = self.fits[output]
        a, b, c, _ = fit.shape.realised(fit.coefficients[:-1])
        poles, vectors = np.linalg.eig(a)
        lasting = np.abs(poles - 1) > 1e-12
        shares = (c @ vectors) * np.linalg.lstsq(vectors, b[:, fit.shape.inputs.index(j)] + 0j)[0]
        poles, shares = poles[lasting], np.abs(shares[lasting] / (1 - poles[lasting]))
        peak = np.abs(self._step(output, j, self.settling(output, j))[0]).max() * (not self.integrates[output, j])
        poles = poles[(shares * (1 + (poles.imag > 0)) > _VISIBLE * peak) & (poles.imag >= 0) & (np.abs(poles) > 1e-6)]
        return poles[np.argsort(-np.abs(poles))]

    def channel(self, output: int, j: int) -> dict[str, Any]:
        """Its entry in the JSON, without the names."""
        effect, error = self.effects[:, output, j].tolist()
        name = "slope" if self.integrates[output, j] else "gain"
        formula = self.formulas[output][j]
        return {
            name: effect,
            f"{name}_std_error": error if j in self.fits[output].shape.inputs else math.nan,
            "time_constants": [lag * self.step for lag in formula.lags],
            "leads": [lead * self.step for lead in formula.leads],
            "dead_time": formula.dead_time * self.step,
            "periods": [period * self.step for period in formula.periods],
            "formula_error": formula.error,
        }

    @cached_property
    def formulas(self) -> list[list[Formula]]:
        """By output and input."""
        return [[self._formula(at, j) for j in range(len(self.inputs.size))] for at in range(len(self.fits))]

    def _formula(self, output: int, j: int) -> Formula:
        fit = self.fits[output]
        shape = fit.shape
        if j not in shape.inputs:
            return Formula()
        at = shape.inputs.index(j)
        known_wait = fit.problem.dead_times.get(j)
        if isinstance(shape, Process) and shape.channels[at].lead is None:
            own = shape.channels[at]
            wait = round(max(own.dead_time, 0.0), 2) if known_wait is None else known_wait
            return Formula(sorted(own.lags, reverse=True), dead_time=wait)

        response = self._step(output, j, self.settling(output, j))[0]
        poles = self._modes(output, j)
        sizes = np.abs(response)
        wait = max(float(np.argmax(sizes > _VISIBLE / 2 * sizes.max())) - 1, 0.0)
        modes = Formula(
            lags=(-1 / np.log(np.abs(poles))).tolist(),
            dead_time=wait if known_wait is None else known_wait,
            periods=(2 * np.pi / np.angle(poles[poles.imag > 0])).tolist(),
        )
        integrates = bool(self.integrates[output, j])
        effect = float(self._steady[int(integrates), 0, output, j])
        return short_formula(response, effect, integrates, modes, is_wait_known=known_wait is not None)

    def settling(self, output: int, j: int) -> int:
        """The rows in which the response to a step all but ends, up to twice the log's longest stretch."""
        fit = self.fits[output]
        if j not in fit.shape.inputs:
            return 10
        at, longest = fit.shape.inputs.index(j), fit.problem.longest
        if isinstance(fit.shape, Process):
            lag = sum(fit.shape.channels[at].lags)
        else:
            lag = 1.5 / -np.log(np.abs(fit.shape.poles).max() + 1e-30)
        return int(min(1.5 * fit.shape.shifts[at] + 5 * lag + 10 + 50 * self.integrates[output, j], 2 * longest))

    def _step(self, output: int, j: int, length: int) -> tuple[Array, Array]:
        fit, u = self.fits[output], np.zeros((len(self.inputs.size), length + 1))
        u[j, 1:] = 1.0
        return (fit.coefficients[:-1] @ fit.shape.responses(u))[1:], u

    def step_response(self, output: int, j: int, length: int) -> tuple[Array, Array]:
        """The response to a unit step, with its standard error."""
        (response, u), fit = self._step(output, j, length), self.fits[output]
        slopes = fit.sensitivities(u)[:-1, 1:]
        errors = np.sqrt(
            np.maximum(np.einsum("kt,kl,lt->t", slopes, fit.covariance[:-1, :-1], slopes, optimize=True), 0)
        )
        return response * self._units[output, j], errors * self._units[output, j]

    @cached_property
    def poles(self) -> Any:
        """The largest first, less those at 0 that only delay."""
        parts = [np.linalg.eigvals(fit.shape.realised(fit.coefficients[:-1]).a) for fit in self.fits]
        poles = np.concatenate(parts).astype(complex)
        return poles[np.lexsort((-poles.imag, -np.abs(poles)))]

    @property
    def simulation(self) -> Array:
        """(outputs, points): the simulation of the rows that it was fitted to."""
        return self.outputs.restored(np.array([fit.simulation for fit in self.fits]))

    def simulated(self, problems: list[Problem], known: int) -> Array:
        """The simulation of other rows, of which the first `known` are those that it was fitted to.

        Only the state in which a new stretch begins is fitted to them.
        """
        rows = []
        for fit, problem in zip(self.fits, problems, strict=True):
            rows.append(Fit(problem, fit.shape, True, fit.coefficients).simulation)
            for stretch, start in zip(problem.stretches, fit.starts if known else [], strict=False):
                shared, own = design(fit.shape, problem.u[:, stretch], fit.free)
                rows[-1][stretch] = fit.coefficients @ shared + start @ own
        return self.outputs.restored(np.array(rows))

    def from_rest(self, u: Array) -> Array:
        """The simulation of `u` from rest. An integrator starts from the level at which the log did."""
        u, rows = self.inputs.scaled(u), []
        for fit in self.fits:
            shared, own = design(fit.shape, u, fit.free)
            integrates = fit.shape.steady(len(u))[1].any()
            rows.append(fit.coefficients @ shared + (fit.starts[0][-1] * own[-1] if integrates else 0))
        return self.outputs.restored(np.array(rows))

    def _offsets(self) -> tuple[Array, Array]:
        """A steady state: at the log's first inputs, or as near to them as the integrators balance."""
        (gains, _), (slopes, _) = self._steady
        first, levels = self.fits[0].problem.u[:, 0], slopes.any(axis=1)
        last = np.array([fit.coefficients[-1] for fit in self.fits])
        inputs = first - np.linalg.lstsq(slopes[levels], slopes[levels] @ first + last[levels])[0]
        starts = [
            fit.starts[0][-1] if level else offset for fit, level, offset in zip(self.fits, levels, last, strict=True)
        ]
        return inputs, np.array(starts) + gains @ inputs

    def state_space(self) -> dict[str, Array]:
        """Each input has one line of delays, from which every output takes its own. The outputs' states follow."""
        count, reach = len(self.inputs.size), np.zeros(len(self.inputs.size), int)
        for fit in self.fits:
            reach[fit.shape.inputs] = np.maximum(reach[fit.shape.inputs], np.ceil(np.round(fit.shape.shifts, 9)))
        limits.require("states to export (the dead times in rows)", delays := int(reach.sum()), limits.REGRESSORS)
        # taps[j][k] picks input j, k rows late, from the delays and then the inputs.
        places = np.eye(delays + count)
        taps = [places[[delays + j, *range(end - reach[j], end)]] for j, end in enumerate(reach.cumsum())]
        parts, drives, directs = [fit.shape.realised(fit.coefficients[:-1]) for fit in self.fits], [], []
        for fit, part in zip(self.fits, parts, strict=True):
            pairs = zip(fit.shape.inputs, fit.shape.shifts, strict=True)
            late = np.array(
                [np.maximum(1 - np.abs(np.arange(len(taps[j])) - shift), 0) @ taps[j] for j, shift in pairs]
            )
            drives.append(part.b @ late)
            directs.append(part.d @ late)
        drive, direct = np.vstack([*(each[:-1] for each in taps), *drives]), np.array(directs)
        a = block_diag(np.zeros((delays, delays)), *(part.a for part in parts))
        a[:, :delays] = drive[:, :delays]
        c = np.hstack([direct[:, :delays], block_diag(*(part.c[None] for part in parts))])
        inputs, outputs = self._offsets()
        state = self._initial_state(a, drive[:, delays:], c, direct[:, delays:], reach)
        return {
            "A": a,
            "B": drive[:, delays:] / self.inputs.size,
            "C": c * self.outputs.size[:, None],
            "D": direct[:, delays:] * self._units,
            "input_offset": self.inputs.restored(inputs[:, None])[:, 0],
            "output_offset": self.outputs.restored(outputs[:, None])[:, 0],
            "initial_state": state,
        }

    def _initial_state(self, a: Array, b: Array, c: Array, d: Array, reach: Integers) -> Array:
        """The state from which the matrices repeat the simulation of the log's first stretch."""
        (inputs, outputs), problem, delays = self._offsets(), self.fits[0].problem, int(reach.sum())
        first = np.repeat(problem.u[:, 0] - inputs, reach)
        length = min(problem.stretches[0].stop, 2000)
        held = np.repeat(problem.u[:, :1], length, axis=1)
        # With the inputs held at their first values, the delays stay as they are and the rest is a small system.
        wanted = np.array(
            [
                fit.coefficients @ shared + fit.starts[0] @ own
                for fit in self.fits
                for shared, own in [design(fit.shape, held, fit.free)]
            ]
        )
        push = a[delays:, :delays] @ first + b[delays:] @ (held[:, 0] - inputs)
        wanted -= (outputs + c[:, :delays] @ first + d @ (held[:, 0] - inputs))[:, None]
        state, seen, rows, targets = np.zeros(len(push)), c[:, delays:], [], []
        for target in wanted.T:
            rows.append(seen)
            targets.append(target - c[:, delays:] @ state)
            state, seen = a[delays:, delays:] @ state + push, seen @ a[delays:, delays:]
        return np.append(first, np.linalg.lstsq(np.vstack(rows), np.concatenate(targets), rcond=1e-12)[0])
