"""The model of a short test: a few moves of a plant that takes much of the log to settle.

Such a log cannot tell a slow response from a slow disturbance, so a model of the noise explains the response away. Nor
has it rows to hold out. Its model is the one with the least plain simulation error for its number of parameters.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .choice import Winner
from .fitting import Fit, Problem
from .ladder import climb
from .noise import WHITE
from .process import Channel, Process
from .search import EVIDENCE, penalised, polished, revisited

_FEW_MOVES = 10
_SLOW = 1 / 20
"""A response is slow if its lags add up to this share of the log."""
_NOT_AT_REST = 0.25
"""A free initial state must cut the squared error to this share, since it can stand in for any slow response."""
_PROMISING = 0.5
"""An input is looked at more closely if it cuts the plain squared error to this share."""
_INDEPENDENT_ROWS = 30
"""The smooth errors of a short test count as so many."""
_ORDERS = [1, 2, 3]
_RIVAL = 6.0
"""A model is about as good as the best if its BIC is at most this much higher."""


def _moves(u: Any) -> int:
    """The changes by over a tenth of its range, seen at up to 200 of its rows."""
    return int(np.sum(np.abs(np.diff(u[:: len(u) // 200 + 1])) > 0.1 * np.ptp(u)))


def has_few_moves(process: Fit[Process]) -> bool:
    """Whether some input that shows in an output moves only a few times, with no controller at work."""
    problem = process.problem
    if problem.earliest[process.shape.inputs].any():
        return False
    return any(_moves(problem.u[j]) <= _FEW_MOVES for j in process.shape.timed_inputs)


def _bic(fit: Fit[Any]) -> float:
    return _INDEPENDENT_ROWS * math.log(fit.cost) + math.log(_INDEPENDENT_ROWS) * fit.size


def _plain_process(problem: Problem, shape: Process) -> Fit[Process]:
    """An input whose effect did not show under the noise's model gets its own dynamics, if they pay."""
    fit = polished(Fit(problem, shape, False).refined(), plain=True)
    for channel in fit.shape.channels:
        if channel.borrowed:
            own = Fit(problem, fit.shape.including(replace(channel, borrowed=False, lead=None)), fit.free).refined()
            fit = min(fit, revisited(own, channel.input, plain=True), key=_bic)
    return polished(fit, plain=True) if len(shape.channels) > 1 else fit


def with_slow_inputs(fit: Fit[Process], candidates: list[int]) -> Fit[Process]:
    """The whitened `fit`, with those `candidates` that are significant once a plain fit has found their slow effect."""
    problem = replace(fit.problem, noise=WHITE, at_rest=True)
    plain = _plain_process(problem, fit.shape) if candidates else fit
    if not _is_slow(plain):
        return fit
    for j in candidates:
        channel = Channel(j, 1.0, (problem.longest / 2,))
        trial = Fit(problem, plain.shape.including(channel), False).refined()
        if trial.cost > _PROMISING * plain.cost:
            continue
        trial = polished(trial, plain=True)
        whitened = Fit(replace(fit.problem, noise=trial.noise), trial.shape, False).refined().whitened()
        if penalised(whitened) + EVIDENCE < penalised(fit):
            fit = whitened
            plain = trial
    return fit


def _is_slow(fit: Fit[Process]) -> bool:
    return any(each.integrates or sum(each.lags) > _SLOW * fit.problem.longest for each in fit.shape.channels)


def short_test_winner(process: Fit[Process], model: str | int) -> Winner | None:
    """From the whitened `process` model. None if the plant turns out to be quick, so that the test is not short."""
    problem = replace(process.problem, noise=WHITE)
    best = _plain_process(replace(problem, at_rest=True), process.shape)
    if not problem.at_rest:
        free = Fit(problem, process.shape, True).refined()
        if free.cost < _NOT_AT_REST * best.cost:
            best = _plain_process(problem, free.shape)
    if not _is_slow(best):
        return None

    field: list[Fit[Any]] = [best]
    if model == "auto":
        field += climb(best, _ORDERS, best.free)
    field.sort(key=_bic)
    return Winner(field[0], [each for each in field if _bic(each) < _bic(field[0]) + _RIVAL])
