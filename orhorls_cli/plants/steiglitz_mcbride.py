"""This module fits general models of rising order, each of which starts from the poles of the one before.

The Steiglitz-McBride iteration moves the poles to a good starting point, and Gauss-Newton steps then refine them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from .fitting import Fit, FitProblem, cost_of, regress
from .general import MAX_ORDER, GeneralModel, pole_parameters_of
from .noise import WHITE
from .process import ProcessModel
from .structure import shifted

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, MAX_ORDER)
"""The numbers of poles that are tried for a `GeneralModel` (any stable poles, shared by all inputs) when the user gives
none."""
_ITERATIONS = 5
"""The number of Steiglitz-McBride iterations from each starting point."""
_MAX_ORDER_WITH_FREE_SHIFTS = 4
"""A `GeneralModel` with up to this many poles has fitted delays. A larger one has fixed delays of whole rows, since its
zeros can mimic the rest of a delay."""


def _iterate(fit: Fit[GeneralModel], y: Array) -> Fit[GeneralModel]:
    """Return the fit after one Steiglitz-McBride iteration on the output `y` (rows,), which must have no gaps.

    The output is regressed on the inputs and on its own past, both filtered by the Kautz basis of the current poles.
    The poles of that one-step model become the new poles.
    """
    problem = fit.problem
    structure = fit.structure
    one_input = replace(structure, inputs=[0], integrating=[], has_free_shifts=True)
    basis_gains = one_input.steady_state(1)[0].T
    filtered_pasts = []
    for rows in problem.stretches:
        first_value = y[rows.start]
        past_changes = shifted(y[None, rows] - first_value, 1)
        filtered_pasts.append(structure.basis(past_changes)[0, :-1] + basis_gains * first_value)
    feedback_weights = regress(fit.without_linear_part(filtered_pasts), fit.errors)

    basis = structure.basis_realisation()
    poles = np.linalg.eigvals(basis.a + np.outer(basis.b, feedback_weights))
    lower, upper = structure.bounds(problem.longest, problem.min_shifts)
    pole_parameters = np.clip(pole_parameters_of(poles), lower[: structure.order], upper[: structure.order])
    return Fit(problem, replace(structure, pole_parameters=tuple(pole_parameters.tolist())), free_start=True)


def _fit_from(problem: FitProblem, start: GeneralModel, y: Array, free_start: bool) -> Fit[GeneralModel]:
    """Return the best of several Steiglitz-McBride iterations from `start`, refined by Gauss-Newton steps.

    `y` (rows,) is the problem's output with its gaps filled. The iterations use no noise model, so where the problem
    has one, `start` itself is refined if it fits better. `free_start` says whether the result has initial states.
    """
    latest = Fit(replace(problem, noise=WHITE, at_rest=False), start, free_start=True)
    best = latest
    for _ in range(_ITERATIONS):
        latest = _iterate(latest, y)
        best = min(best, latest, key=cost_of)
    best = Fit(problem, best.structure, free_start)
    if not problem.noise.is_white:
        best = min(best, Fit(problem, start, free_start), key=cost_of)
    return best.refined(steps=15, tolerance=2e-3)


def filled_output(fit: Fit[Any]) -> Array:
    """Return the fit's output (rows,), with each missing or faulty reading replaced.

    Each row that does not count in the fit gets the simulation plus the error interpolated from those that do.
    """
    scored = fit.problem.scored
    rows = np.arange(len(fit.simulation))
    errors = fit.problem.y - fit.simulation
    return fit.simulation + np.interp(rows, rows[scored], errors[scored])


def fit_rising_orders(
    process: Fit[ProcessModel], orders: list[int], free_start: bool, max_time_constant: float = np.inf
) -> Iterator[Fit[GeneralModel]]:
    """Yield the best general model of each of the rising `orders`, fitted to the data of the `process` model.

    A general model has any stable poles, which all inputs share. A process model gives each input a gain, a dead time
    and up to two time constants. The first fit starts from the process model's poles and delays, and each later one
    from those of the order before. New poles start at 0. A pole whose time constant is over `max_time_constant` rows is
    not handed on to the next order, which may find it again. `free_start` says whether the fits have initial states.
    """
    problem = process.problem
    inputs = process.structure.inputs
    channels = process.structure.channels
    integrating = [channel.input for channel in channels if channel.integrates]
    lags = [lag for channel in channels if not channel.borrowed for lag in channel.lags]
    poles = np.exp(-1 / np.array(sorted(lags, reverse=True)))
    previous = GeneralModel(inputs, process.structure.shifts, (), integrating, has_free_shifts=True)
    without_dead_time = replace(previous, shifts=np.ones(len(inputs)).tolist())
    y = filled_output(process)

    for order in orders:
        if order <= _MAX_ORDER_WITH_FREE_SHIFTS:
            # A model with too few poles mistakes the rest for dead time, so each low order also starts without any.
            starts = [previous, without_dead_time]
        elif previous.has_free_shifts:
            shifts = np.maximum(np.floor(previous.shifts) - 1, problem.min_shifts[inputs]).tolist()
            starts = [replace(previous, shifts=shifts, has_free_shifts=False)]
        else:
            starts = [previous]
        pole_parameters = pole_parameters_of(np.append(poles, np.zeros(order))[:order])
        starts = [replace(start, pole_parameters=pole_parameters) for start in starts]
        best = min((_fit_from(problem, start, y, free_start) for start in starts), key=cost_of)
        yield best

        previous = best.structure
        poles = previous.poles
        poles = poles[np.abs(1 - poles) * max_time_constant > 1]
        y = filled_output(best)
