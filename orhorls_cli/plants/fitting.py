"""Fitting a shape to one output's simulation error, by variable projection (Golub and Pereyra; Kaufman).

The coefficients, the offset and the initial states are linear, and are solved for at each value of the parameters.
"""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import least_squares

from ..arrays import Array, Integers, Mask
from .noise import EXACT, WHITE, Noise, fit_noise
from .shapes import Shape

S = TypeVar("S", bound=Shape)
_RIDGE = 1e-11
_APART = 20
"""The noise is not predicted across a gap of this many times the usual one."""
_NOISE_ROWS = 50_000
_KINK = 0.01
"""A shift this near to a whole number of rows is stuck there."""
_LEARNT_NOISE = 1.12
"""In simulations the estimates vary so much more than they would with the noise's colour known."""


@dataclass(frozen=True)
class Problem:
    u: Array
    """(inputs, rows), with no gaps."""
    y: Array
    stretches: list[slice]
    """Each is simulated by itself."""
    scored: Mask
    earliest: Array
    """The least shift of each input: 1 for one that a controller moves, which cannot act on the reading it answers."""
    noise: Noise = field(default=WHITE)
    most_inputs: float = np.inf
    """A search that finds more inputs acting is given up."""
    dead_times: Mapping[int, float] = field(default_factory=dict)
    """In rows, for the inputs whose dead time the user knows."""
    at_rest: bool = False
    """The user knows that the plant was at rest when each stretch began."""
    allows_leads: bool = False

    @property
    def longest(self) -> int:
        return max(each.stop - each.start for each in self.stretches)

    @cached_property
    def rows(self) -> list[Integers]:
        return [np.flatnonzero(self.scored[each]) for each in self.stretches]

    @cached_property
    def _breaks(self) -> list[Integers]:
        gaps = [np.diff(rows) for rows in self.rows]
        usual = np.quantile(np.concatenate([*gaps, [1]]), 0.9)
        return [np.flatnonzero(each > _APART * usual) + 1 for each in gaps]

    def weighted(self, signals: Array, stretch: int) -> Array:
        """The scored rows of signals over a stretch, whitened."""
        taken = signals.take(self.rows[stretch], axis=-1)
        if self.noise.white or not len(self._breaks[stretch]):
            return self.noise.innovations(taken)
        return np.concatenate([self.noise.innovations(each) for each in np.split(taken, self._breaks[stretch], -1)], -1)


def inverse_of(gram: Array) -> Array:
    """The inverse of a Gram matrix, with a slight ridge so that what the data do not determine is near 0."""
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 1e-40, scale, np.inf)
    outer = np.outer(scale, scale)
    return np.linalg.inv(gram / outer + _RIDGE * np.eye(len(gram))) / outer


def design(shape: Shape, u: Array, free: bool) -> tuple[Array, Array]:
    """For one stretch: the signals whose weights all stretches share, and those whose weights are its own.

    The first are the responses, from rest at the first inputs, and then an offset, or an integrator's drift.
    The second are an integrator's level, and with a `free` start the decays.
    """
    (gains, slopes), length = shape.steady(len(u)), u.shape[1]
    shared, own = shape.responses(u - u[:, :1]) + (u[:, 0] @ gains)[:, None], np.ones((int(slopes.any()), length))
    last = np.ones(length)
    if len(own):
        shared += np.outer(u[:, 0] @ slopes, np.arange(length))
        last = np.arange(float(length)) * free
    return np.vstack([shared, last]), np.vstack([shape.decays(length), own]) if free else own


class _Stretch(NamedTuple):
    shared: Array
    own: Array
    own_weighted: Array
    solver: Array
    """Times a weighted signal, it gives the weights of `own` that fit it."""

    def without_own(self, weighted: Array) -> Array:
        return weighted - (weighted @ self.solver.T) @ self.own_weighted if len(self.own) else weighted


class Fit(Generic[S]):
    """The best linear coefficients for a shape. With `free`, each stretch has an initial state, and is not at rest."""

    def __init__(self, problem: Problem, shape: S, free: bool, coefficients: Array | None = None) -> None:
        """`coefficients` are kept as they are given. If they lack the last one, the offset, that is fitted."""
        if problem.dead_times:
            shape = shape.with_dead_times(problem.dead_times)
        free = free and not problem.at_rest
        self.problem = problem
        self.shape = shape
        self.free = free
        self._stretches: list[_Stretch] = []
        for at, rows in enumerate(problem.stretches):
            shared, own = design(shape, problem.u[:, rows], free)
            weighted = problem.weighted(own, at)
            self._stretches.append(_Stretch(shared, own, weighted, inverse_of(weighted @ weighted.T) @ weighted))
        self._basis = self.projected([each.shared for each in self._stretches])
        target = self.projected([problem.y[rows] for rows in problem.stretches])
        self._inverse = inverse_of(self._basis @ self._basis.T)
        self._given = coefficients
        if coefficients is None:
            coefficients = self._inverse @ (self._basis @ target)
        elif len(coefficients) < len(self._basis):
            offset = self._basis[-1]
            coefficients = np.append(
                coefficients, offset @ (target - coefficients @ self._basis[:-1]) / (offset @ offset)
            )
        self.coefficients, self._tuned = coefficients, False
        self.errors = target - self.coefficients @ self._basis
        self.count = len(target)
        self.cost = float(self.errors @ self.errors) / max(self.count, 1) + EXACT

    def projected(self, signals: list[Array]) -> Array:
        """Signals over each stretch, weighted, less what the initial states can mimic, and joined."""
        parts = [each.without_own(self.problem.weighted(signals[at], at)) for at, each in enumerate(self._stretches)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def unexplained(self, signals: list[Array]) -> Array:
        """The same, less what the coefficients can mimic too."""
        projected = self.projected(signals)
        return projected - (projected @ self._basis.T) @ self._inverse @ self._basis

    def beyond_the_model(self, signals: Array) -> Array:
        """The same of signals (count, rows), less what a small change of the parameters can mimic too."""
        left = self.unexplained([signals[:, rows] for rows in self.problem.stretches])
        slopes = self.unexplained(self._derivatives())
        return left - (left @ slopes.T) @ inverse_of(slopes @ slopes.T) @ slopes

    @property
    def size(self) -> int:
        """The numbers that were fitted."""
        return len(self.shape.parameters) + len(self.coefficients) + sum(len(each.own) for each in self._stretches)

    @cached_property
    def starts(self) -> list[Array]:
        """The weights of each stretch's own signals."""
        return [
            each.solver @ self.problem.weighted(self.problem.y[rows] - self.coefficients @ each.shared, at)
            for at, (rows, each) in enumerate(zip(self.problem.stretches, self._stretches, strict=True))
        ]

    @cached_property
    def simulation(self) -> Array:
        pairs = zip(self._stretches, self.starts, strict=True)
        return np.concatenate([self.coefficients @ each.shared + start @ each.own for each, start in pairs])

    @cached_property
    def noise(self) -> Noise:
        errors = (self.problem.y - self.simulation)[self.problem.scored]
        errors = errors[max(len(errors) - _NOISE_ROWS, 0) // 2 :][:_NOISE_ROWS]
        return fit_noise(errors - errors.mean())

    def under(self, **changes: object) -> "Fit[S]":
        """The same shape, fitted to a changed problem."""
        return Fit(replace(self.problem, **changes), self.shape, self.free)  # type: ignore[arg-type]

    def again(self, scored: Mask) -> "Fit[S]":
        """The same shape fitted to other rows, in the way that it was to these."""
        fit = Fit(replace(self.problem, scored=scored), self.shape, self.free, self._given)
        if not self._tuned:
            return fit
        return fit.refined(10) if self.problem.noise.white else fit.whitened(10)

    def _derivatives(self) -> list[Array]:
        (gains, slopes), parts = self.shape.steady(len(self.problem.u)), []
        for rows, each, start in zip(self.problem.stretches, self._stretches, self.starts, strict=True):
            u, level = self.problem.u[:, rows], int(slopes.any())
            responses = each.shared[:-1] - (u[:, 0] @ gains)[:, None]
            if level:
                responses -= np.outer(u[:, 0] @ slopes, np.arange(u.shape[1]))
            decays = start[: len(start) - level] if self.free else None
            parts.append(self.shape.derivatives(u - u[:, :1], responses, self.coefficients[:-1], decays))
        return parts

    def refined(self, steps: int = 25, tolerance: float = 0.0) -> "Fit[S]":
        """The fit after at most `steps` of a trust-region Gauss-Newton method.

        It stops when a step cuts the cost by less than the share `tolerance`, or than half of one row's share. The cost
        has a kink at each whole shift, which stalls the other parameters. Those then go on without it.
        """
        fit = self._descended(steps, tolerance, self._known)
        parameters = fit.shape.parameters
        stalled = fit.shape.timings & (np.abs(parameters - np.rint(parameters)) < _KINK)
        if steps > 6 and (stalled & ~self._known).any() and not stalled.all():
            return fit._descended(steps // 2, tolerance, stalled | self._known)
        return fit

    @property
    def _known(self) -> Mask:
        """The parameters that are the shifts of known dead times."""
        is_known = self.shape.timings.copy()
        is_known[is_known] = [j in self.problem.dead_times for j in self.shape.timed_inputs]
        return is_known

    def _descended(self, steps: int, tolerance: float, frozen: Mask) -> "Fit[S]":
        low, high = self.shape.bounds(self.problem.longest, self.problem.earliest)
        if not len(low):
            return self
        start, tolerance = np.clip(self.shape.parameters, low + 1e-6, high - 1e-6), max(tolerance, 0.5 / self.count)
        inside = self._given is None and np.array_equal(start, self.shape.parameters)
        last = best = self if inside else Fit(self.problem, self.shape.moved(start), self.free)
        is_known = self._known

        def at(change: Array) -> Fit[S]:
            nonlocal last, best
            if not np.isfinite(change).all():  # nothing depends on the parameters
                raise FloatingPointError
            if np.abs(start + change - last.shape.parameters)[~is_known].max(initial=0) > 1e-11:
                last = Fit(self.problem, self.shape.moved(start + change), self.free)
                best = min(best, last, key=lambda each: each.cost)
            return last

        # SciPy needs only the cost, J'J and J'e, so it gets the errors and the Jacobian in a frame of few dimensions.
        def errors(change: Array) -> Array:
            return np.eye(1, len(change) + 1)[0] * math.sqrt(at(change).cost)

        def jacobian(change: Array) -> Array:
            fit = at(change)
            slopes = fit.unexplained(fit._derivatives())
            slopes[frozen] = 0
            along = slopes @ fit.errors / (fit.count * math.sqrt(fit.cost))
            values, vectors = np.linalg.eigh(slopes @ slopes.T / fit.count - np.outer(along, along))
            return np.vstack([-along, np.sqrt(np.maximum(values, 0))[:, None] * vectors.T])

        limits = {"bounds": (low - start, high - start), "max_nfev": steps, "ftol": tolerance, "xtol": 1e-6}
        with np.errstate(all="ignore"), contextlib.suppress(FloatingPointError):
            least_squares(errors, np.zeros(len(start)), jacobian, gtol=1e-14, **limits)
        best._tuned = True
        return best

    def whitened(self, steps: int = 25) -> "Fit[S]":
        """Refitted by generalised least squares, under the noise that it leaves."""
        return self.under(noise=self.noise).refined(steps)

    def sensitivities(self, u: Array, start: Array | None = None) -> Array:
        """(parameters + coefficients, rows): the exact derivatives of the simulation of `u`."""
        parameters, step = self.shape.parameters, 1e-6

        def simulated(shape: Shape) -> Array:
            shared, own = design(shape, u, self.free)
            return self.coefficients @ shared + (0 if start is None else start @ own)

        base = simulated(self.shape)
        rows = [
            (simulated(self.shape.moved(parameters + each)) - base) / step for each in step * np.eye(len(parameters))
        ]
        return np.vstack([*rows, design(self.shape, u, self.free)[0]])

    @cached_property
    def _slopes(self) -> Array:
        pairs = zip(self.problem.stretches, self.starts, strict=True)
        slopes = self.projected([self.sensitivities(self.problem.u[:, rows], start) for rows, start in pairs])
        slopes[np.flatnonzero(self._known)] = 0
        return slopes

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the parameters and then the coefficients. A plain fit gets the sandwich formula."""
        if self.problem.noise.white:
            return self._sandwich
        return _LEARNT_NOISE * self.cost * self.count / max(self.count - self.size, 1) * self._inverse_gram

    @cached_property
    def _inverse_gram(self) -> Array:
        return inverse_of(self._slopes @ self._slopes.T)

    @cached_property
    def _sandwich(self) -> Array:
        noise = self.noise
        power = np.sum(noise.innovations(self.errors) ** 2) / max(self.count - self.size, 1)
        spread = (1.0 if noise.white else _LEARNT_NOISE) * power * noise.spread(self._slopes)
        return self._inverse_gram @ spread @ self._inverse_gram

    @property
    def chance_cost(self) -> float:
        """By how much a plain fit's cost is expected to lie under that of the true model, through fitting the noise."""
        return float(np.sum(self._sandwich * (self._slopes @ self._slopes.T))) / self.count
