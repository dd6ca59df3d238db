"""Which columns act on an output, and why each of the others does not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from .feedback import is_foretold
from .fitting import Fit, Problem
from .process import Channel, Process
from .search import EVIDENCE, penalised, polished, proposals, revisited, scan, settled

_TWINS = 0.99
"""The correlation of two meters on one quantity."""
_USEFUL = 0.97
"""A new input must leave at most this share of the squared error. In a loop, less is the controller's echo."""
_TRIED = 3


class TooManyInputsError(Exception):
    """More inputs act on an output than its problem allows time for."""


def twins(u: Array, columns: list[int]) -> dict[int, int]:
    """For each second meter among the `columns`, the one that it repeats: of the two, the one with less noise."""
    is_alike = np.abs(np.atleast_2d(np.corrcoef(u))) > _TWINS
    roughness = np.round(np.mean(np.abs(np.diff(u, axis=1)), axis=1) / u.std(axis=1), 6)
    smoothest_first = [j for j in np.argsort(roughness, kind="stable").tolist() if j in columns]
    found: dict[int, int] = {}
    for at, j in enumerate(smoothest_first):
        originals = [k for k in smoothest_first[:at] if is_alike[j, k] and k not in found]
        if originals:
            found[j] = originals[0]
    return found


def follows(problem: Problem, j: int, target: Array, others: Sequence[int], fitted: float = 1.0) -> bool:
    """Whether column `j` lies downstream of `target`: its future explains that better than its past does.

    That counts only if the output's past significantly foretells the column, which no step test's input can show.
    A second meter on the output neither leads nor lags. It gives itself away by lagging one of the `others`.
    `fitted` is the share of the target that a channel from `j` is known to leave, which may be under the scan's.
    """
    if problem.earliest[j] or not is_foretold(problem, j):
        return False
    forward, backward = (scan(problem, j, target, backwards=each) for each in (False, True))
    if backward.left < min(0.9 * forward.left, 0.9 * fitted, 0.7):
        return True
    if forward.left > 0.5 or backward.left > 1.1 * forward.left:
        return False
    causes = ((scan(problem, k, problem.u[j], backwards=each).left for each in (False, True)) for k in others if k != j)
    return any(before < min(0.7 * after, 0.7) for before, after in causes)


def _plain_cost(fit: Fit[Process]) -> float:
    return float(np.var((fit.problem.y - fit.simulation)[fit.problem.scored]))


def _best_addition(fit: Fit[Process], candidates: list[int]) -> list[Fit[Process]]:
    """The fit with each of the most promising new channels, the best first."""
    offers = np.array([[(each.left, each.channel) for each in proposals(fit, j)] for j in candidates], object)
    channels = {
        ranked[1] for kind in offers.swapaxes(0, 1) for ranked in sorted(kind, key=lambda each: each[0])[:_TRIED]
    }
    ordered = sorted(channels, key=lambda each: (each.input, each.shift, each.lags))
    trials = [Fit(fit.problem, fit.shape.including(each), fit.free).refined(4).whitened(6) for each in ordered]
    return sorted(trials, key=penalised)


def _without_needless(fit: Fit[Process]) -> Fit[Process]:
    """A later input may have made an earlier one needless."""
    for j in fit.shape.inputs:
        others = Process(tuple(each for each in fit.shape.channels if each.input != j))
        if others.channels:
            fewer = Fit(fit.problem, others, fit.free).whitened()
            fit = fewer if penalised(fewer) < penalised(fit) + EVIDENCE else fit
    return fit


def grow(problem: Problem, candidates: list[int], named: bool) -> tuple[Fit[Process], list[int]]:
    """A process model with the inputs that act, added best first. And the candidates that follow the output."""
    fit = Fit(problem, Process(), False).whitened()
    untried = list(candidates)
    downstream = []
    while untried:
        best = _best_addition(fit, untried)[0]
        (j,) = set(best.shape.inputs) - set(fit.shape.inputs)
        untried.remove(j)
        best = revisited(settled(best.problem, best.shape), j, rescan=False).whitened()
        share_left = _plain_cost(best) / _plain_cost(fit)
        is_useful = named or min(best.cost / fit.cost, share_left) < _USEFUL
        if not named and follows(problem, j, problem.y - fit.simulation, candidates, share_left):
            downstream.append(j)
        elif is_useful and penalised(best) + EVIDENCE < penalised(fit):
            fit = best
            if len(fit.shape.channels) > problem.most_inputs:
                raise TooManyInputsError
        elif named and not fit.shape.channels:
            fit = min((best, Fit(problem, best.shape, False).refined()), key=_plain_cost)
        else:
            break
    if not fit.shape.channels:
        return fit, downstream
    fit = polished(fit)
    return fit if named else _without_needless(fit), downstream


def with_inputs(fit: Fit[Process], inputs: list[int]) -> Fit[Process]:
    """The fit with a channel for each of `inputs`. One whose effect does not show borrows the strongest channel's
    dynamics, so that it gets a gain and a standard error.
    """
    shape, channels = fit.shape, fit.shape.channels
    model = channels[int(np.argmax(np.abs(fit.coefficients[:-1])))] if channels else Channel(0, 0.0)
    for j in sorted(set(inputs) - set(shape.inputs)):
        shape = shape.including(replace(model, input=j, shift=max(model.shift, fit.problem.earliest[j]), borrowed=True))
    return Fit(fit.problem, shape, fit.free)
