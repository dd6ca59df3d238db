"""This module chooses the model of a short test, which is a few moves of a plant that takes much of the log to settle.

A test is short if an input moves at most ten times and a response takes over a twentieth of the log. Such a log cannot
tell a slow response from a slow disturbance, so a noise model would explain the response away. Nor has it rows to hold
out. The unweighted output error is therefore minimised, from rest, and the process model competes with general models
of order 1 to 3 by the Bayesian information criterion (BIC).
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from .fitting import Fit, FitProblem
from .model_selection import ChosenModel
from .noise import WHITE
from .process import Channel, ProcessModel
from .search import BIC_MARGIN, bic, improve_all_channels, improve_channel
from .steiglitz_mcbride import fit_rising_orders

_MAX_MOVES = 10
"""A log counts as a short test, whose model is chosen by BIC and not on held-out rows, only if one of its inputs makes
at most this many large changes."""
_MIN_MOVE_SHARE = 0.1
"""When an input's moves (large changes) are counted, a change counts if it is over this share of the input's range."""
_MOVE_SAMPLES = 200
"""An input is thinned to at most this many evenly spaced rows before its large changes are counted."""
_SLOW_SHARE = 1 / 20
"""A response is slow if its time constants add up to over this share of the log's longest unbroken run of rows."""
_FREE_START_COST_SHARE = 0.25
"""A fitted initial state can mimic any slow response, so it is used only if it cuts the squared error to under this
share of that of a start from rest."""
_PROMISING_COST_SHARE = 0.5
"""A further input is tested for significance only if it cuts the squared simulation error to this share of that without
it, or less."""
_EFFECTIVE_ROWS = 30
"""The n in BIC = n log(mean squared error) + log(n) * parameters, for a log of a few input moves of a slow plant. Its
errors are smooth, so they are worth only about this many independent rows."""
_ORDERS = [1, 2, 3]
"""In a log of a few input moves of a slow plant, models with these numbers of unconstrained stable poles compete with
the model of gains, time constants and dead times."""
_NEAR_BEST_BIC = 6.0
"""A model is about as good as the best if its BIC is higher by less than this."""


def _move_count(u: Array) -> int:
    """Return how often one input `u` (rows,) changes by over a tenth of its range, seen at up to 200 of its rows."""
    samples = u[:: len(u) // _MOVE_SAMPLES + 1]
    return int(np.sum(np.abs(np.diff(samples)) > _MIN_MOVE_SHARE * np.ptp(u)))


def has_few_moves(process: Fit[ProcessModel]) -> bool:
    """Return whether the loop is open, and some input moves at most `_MAX_MOVES` times.

    A move is a change of over a tenth of the input's range. An input does not count if its dynamics were copied from
    another input's, because the log does not show them.
    """
    if process.is_closed_loop:
        return False
    return any(_move_count(process.problem.u[j]) <= _MAX_MOVES for j in process.structure.inputs_with_free_shift)


def _is_slow(fit: Fit[ProcessModel]) -> bool:
    """Return whether the response to some input integrates, or is slow against the length of the log.

    It is slow if its time constants add up to over a twentieth of the longest unbroken run of rows.
    """
    slow_lag = _SLOW_SHARE * fit.problem.longest
    return any(channel.integrates or sum(channel.lags) > slow_lag for channel in fit.structure.channels)


def _short_test_bic(fit: Fit[Any]) -> float:
    """Return the BIC n log(mean squared error) + log(n) * parameters, with n fixed at `_EFFECTIVE_ROWS`."""
    return _EFFECTIVE_ROWS * math.log(fit.cost) + math.log(_EFFECTIVE_ROWS) * fit.parameter_count


def _unweighted_process(problem: FitProblem, start: ProcessModel) -> Fit[ProcessModel]:
    """Return the best process model that a search from `start` finds for `problem`, which has no noise model.

    A process model gives each input a gain, a dead time and up to two time constants. An input whose dynamics were
    copied from another's, because its effect did not show under a noise model, gets dynamics of its own if they lower
    BIC.
    """
    fit = improve_all_channels(Fit(problem, start, free_start=False).refined(), unweighted=True)
    for channel in fit.structure.channels:
        if channel.borrowed:
            structure = fit.structure.including(replace(channel, borrowed=False, lead=None))
            trial = Fit(problem, structure, fit.free_start).refined()
            trial = improve_channel(trial, channel.input, unweighted=True)
            fit = min(fit, trial, key=_short_test_bic)
    if len(start.channels) > 1:
        fit = improve_all_channels(fit, unweighted=True)
    return fit


def with_slow_inputs(fit: Fit[ProcessModel], candidates: list[int]) -> Fit[ProcessModel]:
    """Return the whitened `fit`, extended by the `candidates` (indices of inputs) that have a significant slow effect.

    Whitening hides a slow effect from the usual search, so a fit without whitening looks for it. The input is then kept
    if it also lowers the whitened fit's BIC clearly. Nothing is added if all time constants are short against the log.
    """
    problem = replace(fit.problem, noise=WHITE, at_rest=True)
    unweighted = _unweighted_process(problem, fit.structure) if candidates else fit
    if not _is_slow(unweighted):
        return fit
    for j in candidates:
        slow_channel = Channel(j, shift=1.0, lags=(problem.longest / 2,))
        trial = Fit(problem, unweighted.structure.including(slow_channel), free_start=False).refined()
        if trial.cost > _PROMISING_COST_SHARE * unweighted.cost:
            continue
        trial = improve_all_channels(trial, unweighted=True)
        coloured_problem = replace(fit.problem, noise=trial.residual_noise)
        whitened = Fit(coloured_problem, trial.structure, free_start=False).refined().whitened()
        if bic(whitened) + BIC_MARGIN < bic(fit):
            fit = whitened
            unweighted = trial
    return fit


def choose_for_short_test(process: Fit[ProcessModel], model: str | int) -> ChosenModel | None:
    """Return the model with the least BIC, fitted without whitening, or None if the plant is quick against the log.

    This is for a log of a few input moves. The search starts from `process`, a whitened fit of gains, time constants
    and dead times. Models with 1 to 3 unconstrained stable poles compete only if `model` is "auto".
    """
    problem = replace(process.problem, noise=WHITE)
    best_process = _unweighted_process(replace(problem, at_rest=True), process.structure)
    if not problem.at_rest:
        from_any_state = Fit(problem, process.structure, free_start=True).refined()
        if from_any_state.cost < _FREE_START_COST_SHARE * best_process.cost:
            best_process = _unweighted_process(problem, from_any_state.structure)
    if not _is_slow(best_process):
        return None

    fits: list[Fit[Any]] = [best_process]
    if model == "auto":
        fits += fit_rising_orders(best_process, _ORDERS, best_process.free_start)
    fits.sort(key=_short_test_bic)
    bic_limit = _short_test_bic(fits[0]) + _NEAR_BEST_BIC
    return ChosenModel(fits[0], [fit for fit in fits if _short_test_bic(fit) < bic_limit])
