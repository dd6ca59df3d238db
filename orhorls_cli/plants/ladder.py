"""General models of rising order, each started from the last by Steiglitz and McBride's iteration."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array
from .fitting import Fit, Problem, inverse_of
from .general import MOST_ORDER, General, angles_of
from .noise import WHITE
from .process import Process
from .shapes import shifted

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, MOST_ORDER)
_PASSES = 5
_TIMED = 4
"""Up to this order the dead times are fitted too. Beyond it, zeros can stand in for a part of them."""


def _relocated(fit: Fit[General], y: Array) -> Fit[General]:
    """One pass: regress the output on the responses to the inputs and to its own past, and take that model's poles."""
    problem, shape = fit.problem, fit.shape
    parts = [shape.basis(shifted(y[None, rows] - y[rows.start], 1))[0, :-1] for rows in problem.stretches]
    levels = replace(shape, inputs=[0], integrating=[], timed=True).steady(1)[0].T
    past = fit.unexplained([each + levels * y[rows.start] for each, rows in zip(parts, problem.stretches, strict=True)])
    weights, (a, b, _, _) = inverse_of(past @ past.T) @ (past @ fit.errors), shape.cascade()
    low, high = shape.bounds(problem.longest, problem.earliest)
    angles = np.clip(angles_of(np.linalg.eigvals(a + np.outer(b, weights))), low[: len(a)], high[: len(a)])
    return Fit(problem, replace(shape, angles=tuple(angles.tolist())), True)


def _climbed(problem: Problem, shape: General, y: Array, free: bool) -> Fit[General]:
    passes = best = Fit(replace(problem, noise=WHITE, at_rest=False), shape, True)
    for _ in range(_PASSES):
        passes = _relocated(passes, y)
        best = min(best, passes, key=lambda each: each.cost)
    starts = [best.shape] if problem.noise.white else [best.shape, shape]
    return min((Fit(problem, each, free) for each in starts), key=lambda each: each.cost).refined(15, 2e-3)


def filled(fit: Fit[Process] | Fit[General]) -> Array:
    """The output, with the simulation and the nearest errors in the rows that are not scored."""
    rows, errors = np.arange(len(fit.simulation)), fit.problem.y - fit.simulation
    return fit.simulation + np.interp(rows, rows[fit.problem.scored], errors[fit.problem.scored])


def climb(process: Fit[Process], orders: list[int], free: bool, slowest: float = np.inf) -> Iterator[Fit[General]]:
    """The best model of each order: with the process model's dead times, or starting from none.

    A pole that is slower than `slowest` rows is not handed on to the next order, which may find it again.
    """
    problem, channels, inputs = process.problem, process.shape.channels, process.shape.inputs
    lags = sorted((lag for each in channels if not each.borrowed for lag in each.lags), reverse=True)
    late = General(inputs, process.shape.shifts, (), [each.input for each in channels if each.integrates], True)
    starts, y = [(late, np.exp(-1 / np.array(lags)))], filled(process)
    for order in orders:
        if order <= _TIMED:  # too few poles take the rest for dead time, so each order also starts from none
            starts.append((replace(late, shifts=[1.0] * len(inputs)), starts[0][1]))
        elif (shape := starts[0][0]).timed:
            shifts = np.maximum(np.floor(shape.shifts) - 1, problem.earliest[inputs]).tolist()
            starts = [(replace(shape, shifts=shifts, timed=False), starts[0][1])]
        shapes = (replace(each, angles=angles_of(np.append(poles, np.zeros(order))[:order])) for each, poles in starts)
        yield (best := min((_climbed(problem, each, y, free) for each in shapes), key=lambda each: each.cost))
        poles = best.shape.poles
        starts = [(best.shape, poles[np.abs(1 - poles) * slowest > 1])]
        y = filled(best)
