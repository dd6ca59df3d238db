"""From a record to a fitted model of each output: the inputs, the process models, the contest, and the last refit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from . import causes, feedback
from .choice import Contest, held_out_rows
from .fitting import Fit, Problem
from .glitches import believed
from .ladder import filled
from .noise import WHITE
from .predictor import MOST_LAGS, Predictor
from .process import Process
from .search import penalised, settled
from .shortening import MOST_ROWS, same_rows, shortened

Advance = Callable[[], None]
_MENDING_COST = (10.0, 0.0, 20.0)
"""Added to `penalised` for each of an input's versions, so that a mended one must fit clearly better."""
_MISLED = 0.7
_ROWS_A_LAG = 10
"""A long log is averaged over blocks of which its quickest channel still takes so many."""


@dataclass
class Found:
    """What the search for inputs finds."""

    fits: list[Fit[Process]]
    factor: int
    """The rows of the record in each row of those fits."""
    left_out: dict[int, tuple[str, int]]
    """For a column, the kind of reason, and the column or the output that it is about."""


@dataclass
class Learnt:
    fit: Fit[Any]
    glitches: Mask
    held_out: tuple[Array, Array]
    """The readings that the choice was not fitted to, and their simulation."""
    share: float
    """The share of the log that was held out."""


def problems_of(u: Array, y: Array, stretches: list[slice]) -> list[Problem]:
    """`y` has NaN for gaps, and its problems have 0."""
    return [Problem(u, np.nan_to_num(each), stretches, believed(each), np.zeros(len(u))) for each in y]


def _rejudged(fit: Fit[Any], measured: Mask) -> Fit[Any]:
    return fit.under(scored=believed(np.where(measured, fit.problem.y, np.nan), fit.simulation))


def _after_dead_time(fit: Fit[Any]) -> Mask:
    """The rows to score. If the start is not at rest, a stretch's first rows answer inputs that were not logged."""
    known = np.ones(len(fit.problem.y), bool)
    for rows in fit.problem.stretches if fit.free else ():
        known[rows][: min(int(max(fit.shape.shifts, default=0)), (rows.stop - rows.start) // 10)] = False
    return known


def _grown(problem: Problem, candidates: list[int], named: bool) -> tuple[Fit[Process], list[int]]:
    """`causes.grow`, repeated up to 4 times while new glitches hold half of its error or a new loop is found."""
    measured = problem.scored
    for _ in range(4):
        fit, downstream = causes.grow(problem, candidates, named)
        plain, earliest = fit.under(noise=WHITE).refined(5), problem.earliest.copy()
        judged = _rejudged(plain, measured)
        earliest[[j for j in fit.shape.inputs if feedback.answers_the_noise(fit, j)]] = 1
        if judged.cost > plain.cost / 2 and np.array_equal(earliest, problem.earliest):
            break
        problem = replace(problem, scored=judged.problem.scored, earliest=earliest)
    scored = judged.problem.scored & _after_dead_time(fit)
    return (fit.under(scored=scored).whitened() if fit.shape.channels else fit), downstream


def find_inputs(problems: list[Problem], distances: Array, moving: list[int], named: bool) -> Found:
    """`distances` (outputs, inputs) are as for `set_points`. Those that are `named` are all kept."""
    u, left_out = problems[0].u, dict[int, tuple[str, int]]()
    for at, (problem, near) in enumerate(zip(problems, distances, strict=True)):
        for j, moved in feedback.set_points(problem, near).items():
            problem.earliest[moved], left_out[j] = 1, ("set point", at)
        for j in moving:
            if not problem.earliest[j] and (
                feedback.obeys_a_law(problem, j) or feedback.switches_on_the_output(problem, j)
            ):
                problem.earliest[j] = 1
    left_out = {} if named else {j: ("twin", first) for j, first in causes.twins(u).items()} | left_out
    candidates, factor = [j for j in moving if j not in left_out], -(-u.shape[1] // MOST_ROWS)
    while True:
        grown = [_grown(each, candidates, named) for each in shortened(problems, factor)]
        lags = [sum(each.lags) + each.integrates * MOST_ROWS for fit, _ in grown for each in fit.shape.channels]
        if (finer := max(int(factor * min(lags, default=0) / _ROWS_A_LAG), 1)) > factor / 2:
            break
        factor = finer
    used = sorted({j for fit, _ in grown for j in fit.shape.inputs} | set(candidates if named else ()))
    for j in set(candidates) - set(used):
        led = [
            at
            for at, (fit, after) in enumerate(grown)
            if j in after or causes.follows(fit.problem, j, fit.problem.y, used)
        ]
        looped = [at for at, (fit, _) in enumerate(grown) if fit.problem.earliest[j]]
        left_out[j] = ("follows", led[0]) if led else ("feedback", looped[0]) if looped else ("no effect", 0)
    return Found([causes.with_inputs(fit, used) for fit, _ in grown], factor, left_out)


def mend_inputs(problems: list[Problem], found: Found, versions: list[Array]) -> list[int]:
    """For each input, which of its `versions` the outputs answer. The problems have the first."""
    u, chosen = problems[0].u, [0] * len(problems[0].u)

    def score(inputs: Array) -> float:
        short = same_rows(problems, found.factor, inputs)
        return sum(penalised(fit.under(u=short).refined(3)) for fit in found.fits)

    for j in found.fits[0].shape.inputs:
        if others := [at for at, each in enumerate(versions) if not np.array_equal(each[j], u[j])]:
            trials = {at: np.vstack([u[:j], versions[at][j], u[j + 1 :]]) for at in (0, *others)}
            chosen[j] = min(trials, key=lambda at: score(trials[at]) + _MENDING_COST[at])
            u = trials[chosen[j]]
    return chosen


def with_mended_inputs(problems: list[Problem], found: Found, u: Array) -> Found | None:
    """None if the mending changes the errors so much that the search must be made again."""
    short = same_rows(problems, found.factor, u)
    fits = [fit.under(u=short).whitened(10) for fit in found.fits]
    alike = all(0.7 < new.cost / old.cost < 1.3 for new, old in zip(fits, found.fits, strict=True))
    return replace(found, fits=fits) if alike else None


def _contests(fits: list[Fit[Process]], y: Array, held_out: Mask) -> list[Contest]:
    """`y` is the outputs with their gaps and glitches filled."""
    problem, inputs, used = fits[0].problem, fits[0].shape.inputs, np.array([each.problem.scored for each in fits])
    for rows in problem.stretches[1:]:
        used[:, rows.start : rows.start + MOST_LAGS] = False
    earliest = np.max([each.problem.earliest[inputs] for each in fits], axis=0)
    predictors = [Predictor(problem.u[inputs], y, rows, earliest) for rows in (used & ~held_out, used)]
    return [Contest(fit, held_out, predictors, at) for at, fit in enumerate(fits)]


def learn(problems: list[Problem], measured: Mask, found: Found, model: str | int, advance: Advance) -> list[Learnt]:
    """`measured` (outputs, points) is where each output has a reading, be it a glitch."""
    processes, held_out, results = list(found.fits), held_out_rows(found.fits), []
    y, share = np.array([filled(each) for each in processes]), found.factor * float(held_out.sum()) / len(problems[0].y)
    contests = _contests(processes, y, held_out)
    for at, problem in enumerate(problems):
        trained, fit = contests[at].winner(model)
        # Where the process model explains little, only the winner shows the smaller glitches. They may have misled.
        if (
            judged := fit.again(believed(np.where(fit.problem.scored, fit.problem.y, np.nan), fit.simulation))
        ).cost < _MISLED * fit.cost:
            processes[at], y[at] = processes[at].under(scored=judged.problem.scored), filled(judged)
            contests = _contests(processes, y, held_out)
            trained, fit = contests[at].winner(model)
        tested = held_out & judged.problem.scored
        unseen = fit.problem.y[tested], trained.simulation[tested]
        if len(problem.y) > len(held_out):
            fit = _on_all_rows(fit, replace(problem, earliest=fit.problem.earliest), found.factor)
        readings = np.where(measured[at], problem.y, np.nan)
        for _ in range(2):
            good = believed(readings, fit.simulation)
            scored = good & _after_dead_time(fit)
            fit = fit.again(scored) if np.mean(scored != fit.problem.scored) > 0.002 else fit
        good = np.where(_after_dead_time(fit), good, believed(readings))  # there, the simulation is no judge
        results.append(Learnt(fit, measured[at] & ~good, unseen, share))
        advance()
    return results


def _on_all_rows(fit: Fit[Any], problem: Problem, factor: int) -> Fit[Any]:
    whole = settled(problem, fit.shape.stretched(factor), plain=True, steps=8)
    return whole if fit.problem.noise.white and not fit.noise.white else whole.whitened(8)
