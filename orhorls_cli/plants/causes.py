"""This module selects the columns that act on an output, by forward selection with a process model.

Inputs are added best first, while they are significant under an ARMA model of the noise. A column is left out as
downstream only if the output's past significantly predicts it, and its future explains the output better than its past
does. Of two columns that correlate above 0.99, the smoother stays.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from .feedback import is_granger_caused
from .fitting import Fit, FitProblem
from .process import Channel, ProcessModel
from .search import BIC_MARGIN, bic, fit_with_best_start, improve_all_channels, improve_channel, scan, scan_residual

_DUPLICATE_CORRELATION = 0.99
"""Two columns that correlate by more than this are taken to be two sensors on one quantity."""
_USEFUL_COST_SHARE = 0.97
"""A new input must cut the squared error to under this share of that of the model without it. In a closed loop, a
smaller improvement can come merely from the controller's reaction to the noise."""
_TRIED_INPUTS = 3
"""Candidate inputs are ranked by a quick grid search over time constants and delays, once on the raw signals and once
on signals whitened by the noise model. This many of the best of each ranking are then fitted."""
_BACKWARD_ADVANTAGE = 0.9
"""A column lags an output if the output's variance that the column's future leaves unexplained is under this share of
the variance that the column's past leaves unexplained."""
_MAX_UNEXPLAINED = 0.7
"""One signal is taken to lead another only if it leaves under this share of the other's variance unexplained."""
_SENSOR_UNEXPLAINED = 0.5
"""A column may be a second sensor on an output only if its past leaves at most this share of the output's variance
unexplained."""
_SENSOR_ASYMMETRY = 1.1
"""A column may be a second sensor on an output only if its future leaves at most this many times as much of the
output's variance unexplained as its past does."""
_FORWARD_ADVANTAGE = 0.7
"""An input drives a column if the column's variance that the input's past leaves unexplained is under this share of
the variance that the input's future leaves unexplained."""


class TooManyInputsError(Exception):
    """More inputs act on an output than the limit that its `FitProblem` sets to bound the search's time."""


def duplicate_columns(u: Array, columns: list[int]) -> dict[int, int]:
    """Return a map from each of the `columns` that duplicates another of them to the index of that other column.

    `columns` are indices into the inputs `u` (inputs, rows). Of two columns that correlate almost perfectly, the one
    with more noise is the duplicate. If they are equally smooth, the later one is.
    """
    is_alike = np.abs(np.atleast_2d(np.corrcoef(u))) > _DUPLICATE_CORRELATION
    mean_changes = np.mean(np.abs(np.diff(u, axis=1)), axis=1)
    roughness = np.round(mean_changes / u.std(axis=1), 6)
    smoothest_first = [j for j in np.argsort(roughness, kind="stable").tolist() if j in columns]
    original_of: dict[int, int] = {}
    for rank, j in enumerate(smoothest_first):
        originals = [k for k in smoothest_first[:rank] if is_alike[j, k] and k not in original_of]
        if originals:
            original_of[j] = originals[0]
    return original_of


def is_downstream(
    problem: FitProblem, j: int, target: Array, others: Sequence[int], fitted_unexplained: float = 1.0
) -> bool:
    """Return whether column `j` is an effect, and not a cause, of `target` (rows,): the output or a residual of it.

    The column's future must explain the target better than its past does. That counts only if the output also
    Granger-causes the column, which the input of a step test cannot show. A second sensor on the output neither leads
    nor lags it, and is recognised by lagging one of the columns in `others`. The result is False for an input that a
    controller moves.

    `fitted_unexplained` is the share of the target's variance that a fitted model from `j` is known to leave, which may
    be less than the grid search of `scan` finds.
    """
    if problem.min_shifts[j] or not is_granger_caused(problem, j):
        return False
    forward = scan(problem, j, target).unexplained
    backward = scan(problem, j, target, backwards=True).unexplained
    if backward < min(_BACKWARD_ADVANTAGE * forward, _BACKWARD_ADVANTAGE * fitted_unexplained, _MAX_UNEXPLAINED):
        return True
    if forward > _SENSOR_UNEXPLAINED or backward > _SENSOR_ASYMMETRY * forward:
        return False
    return any(_drives(problem, k, j) for k in others if k != j)


def _drives(problem: FitProblem, cause: int, effect: int) -> bool:
    """Return whether the past of the column `cause` explains the column `effect` clearly better than its future."""
    forward = scan(problem, cause, problem.u[effect]).unexplained
    backward = scan(problem, cause, problem.u[effect], backwards=True).unexplained
    return forward < min(_FORWARD_ADVANTAGE * backward, _MAX_UNEXPLAINED)


def _output_error_variance(fit: Fit[ProcessModel]) -> float:
    """Return the variance of output minus simulation, without any whitening, over the rows that count in the fit."""
    return float(np.var((fit.problem.y - fit.simulation)[fit.problem.scored]))


def _best_addition(fit: Fit[ProcessModel], candidates: list[int]) -> Fit[ProcessModel]:
    """Return `fit` with a channel added for whichever of the `candidates` (indices of inputs) gives the least BIC.

    A channel is one input's delay and time constants. Each candidate gets one from a grid search on the raw signals,
    and one from a search on whitened signals. Only the few best channels of each search are fitted.
    """
    scans_by_input = [scan_residual(fit, j) for j in candidates]
    channels: set[Channel] = set()
    for scans_of_one_kind in zip(*scans_by_input, strict=True):
        best_first = sorted(scans_of_one_kind, key=lambda scanned: scanned.unexplained)
        channels.update(scanned.channel for scanned in best_first[:_TRIED_INPUTS])

    trials = []
    for channel in sorted(channels, key=lambda each: (each.input, each.shift, each.lags)):
        trial = Fit(fit.problem, fit.structure.including(channel), fit.free_start).refined(steps=4)
        trials.append(trial.whitened(steps=6))
    trials.sort(key=bic)
    return trials[0]


def _without_needless_inputs(fit: Fit[ProcessModel]) -> Fit[ProcessModel]:
    """Return `fit` without the inputs that later additions have made needless, by BIC. At least one input is kept."""
    for j in fit.structure.inputs:
        others = ProcessModel(tuple(channel for channel in fit.structure.channels if channel.input != j))
        if not others.channels:
            continue
        smaller = Fit(fit.problem, others, fit.free_start).whitened()
        if bic(smaller) < bic(fit) + BIC_MARGIN:
            fit = smaller
    return fit


def select_forward(problem: FitProblem, candidates: list[int], named: bool) -> tuple[Fit[ProcessModel], list[int]]:
    """Return a process model of the `candidates` that act on the output, and those found to be downstream of it.

    A process model gives each input a gain, a dead time and up to two time constants. A column is downstream if it is
    an effect of the output, and not a cause.

    The candidates are indices of inputs. They are added best first, until one does not lower BIC clearly. If the user
    has `named` them as the inputs, none is rejected as downstream or as too weak to matter, and the best one is kept
    even if it is not significant. `TooManyInputsError` is raised if more inputs act than the problem allows.
    """
    fit = Fit(problem, ProcessModel(), free_start=False).whitened()
    untried = list(candidates)
    downstream = []
    while untried:
        larger = _best_addition(fit, untried)
        (j,) = set(larger.structure.inputs) - set(fit.structure.inputs)
        untried.remove(j)
        larger = fit_with_best_start(larger.problem, larger.structure)
        larger = improve_channel(larger, j, rescan=False).whitened()

        unexplained = _output_error_variance(larger) / _output_error_variance(fit)
        is_useful = named or min(larger.cost / fit.cost, unexplained) < _USEFUL_COST_SHARE
        if not named and is_downstream(problem, j, problem.y - fit.simulation, candidates, unexplained):
            downstream.append(j)
        elif is_useful and bic(larger) + BIC_MARGIN < bic(fit):
            fit = larger
            if len(fit.structure.channels) > problem.most_inputs:
                raise TooManyInputsError
        elif named and not fit.structure.channels:
            unweighted = Fit(problem, larger.structure, free_start=False).refined()
            fit = min(larger, unweighted, key=_output_error_variance)
        else:
            break

    if not fit.structure.channels:
        return fit, downstream
    fit = improve_all_channels(fit)
    if not named:
        fit = _without_needless_inputs(fit)
    return fit, downstream


def with_inputs(fit: Fit[ProcessModel], inputs: list[int]) -> Fit[ProcessModel]:
    """Return `fit` with a channel for each of `inputs`, so that each gets a gain and a standard error.

    A channel is one input's delay and time constants. An input that has none yet copies those of the channel with the
    largest gain, or is static if there is none.
    """
    structure = fit.structure
    template = Channel(input=0, shift=0.0)
    if structure.channels:
        template = structure.channels[int(np.argmax(np.abs(fit.coefficients[:-1])))]
    for j in sorted(set(inputs) - set(structure.inputs)):
        shift = max(template.shift, fit.problem.min_shifts[j])
        structure = structure.including(replace(template, input=j, shift=shift, borrowed=True))
    return Fit(fit.problem, structure, fit.free_start)
