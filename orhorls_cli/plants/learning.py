"""From a record to a fitted model of each output: the inputs, the process models, the contest, and the last refit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from . import causes, feedback
from .choice import Contest, Winner, held_out_rows
from .fitting import Fit, Problem
from .glitches import inliers, inliers_alone
from .ladder import filled
from .noise import WHITE
from .predictor import MOST_LAGS, Predictor
from .process import Process
from .search import penalised, settled
from .short_tests import has_few_moves, short_test_winner, with_slow_inputs
from .shortening import MOST_ROWS, same_rows, shortened

Advance = Callable[[], None]
_MENDING_COST = (10.0, 0.0, 20.0)
"""Added to `penalised` for each of an input's versions, so that a mended one must fit clearly better."""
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
    rivals: list[Fit[Any]]
    """As a `Winner` has them. They are of the rows of the search."""


def problems_of(u: Array, y: Array, stretches: list[slice]) -> list[Problem]:
    """`y` has NaN for gaps, and its problems have 0."""
    return [Problem(u, np.nan_to_num(each), stretches, inliers_alone(each, u), np.zeros(len(u))) for each in y]


def _rejudged(fit: Fit[Any], measured: Mask) -> Fit[Any]:
    return fit.under(scored=inliers(np.where(measured, fit.problem.y, np.nan), fit.simulation, fit.problem.u))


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
    if not named and has_few_moves(fit):
        fit = with_slow_inputs(fit, [j for j in candidates if j not in (*fit.shape.inputs, *downstream)])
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
    if named:
        left_out = {}
    else:
        twins = causes.twins(u, [j for j in range(len(u)) if j not in left_out])
        left_out |= {j: ("twin", first) for j, first in twins.items()}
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


def _winner(process: Fit[Process], contest: Contest, model: str | int) -> Winner:
    may_be_short = has_few_moves(process) and not isinstance(model, int)
    winner = short_test_winner(process, model) if may_be_short else None
    return winner or contest.winner(model)


def _refitted_without_glitches(fit: Fit[Any], readings: Array) -> tuple[Fit[Any], Mask]:
    """Also returns the glitches. `readings` have NaN for gaps."""
    for _ in range(2):
        is_good = inliers(readings, fit.simulation, fit.problem.u)
        scored = is_good & _after_dead_time(fit)
        if np.mean(scored != fit.problem.scored) > 0.002:
            fit = fit.again(scored)
    is_judged = _after_dead_time(fit)
    if not is_judged.all():
        is_good = np.where(is_judged, is_good, inliers_alone(readings, fit.problem.u))
    return fit, np.isfinite(readings) & ~is_good


def learn(problems: list[Problem], measured: Mask, found: Found, model: str | int, advance: Advance) -> list[Learnt]:
    """`measured` (outputs, points) is where each output has a reading, be it a glitch."""
    processes = found.fits
    held_out = held_out_rows(processes)
    y = np.array([filled(each) for each in processes])
    contests = _contests(processes, y, held_out)
    results = []
    for at, problem in enumerate(problems):
        fit, rivals = _winner(processes[at], contests[at], model)
        if len(problem.y) > len(held_out):
            fit = _on_all_rows(fit, replace(problem, earliest=fit.problem.earliest), found.factor)
        fit, glitches = _refitted_without_glitches(fit, np.where(measured[at], problem.y, np.nan))
        results.append(Learnt(fit, glitches, rivals))
        advance()
    return results


def _on_all_rows(fit: Fit[Any], problem: Problem, factor: int) -> Fit[Any]:
    if fit.problem.at_rest and len(problem.stretches) == len(fit.problem.stretches):
        problem = replace(problem, at_rest=True)
    whole = settled(problem, fit.shape.stretched(factor), plain=True, steps=8)
    return whole if fit.problem.noise.white and not fit.noise.white else whole.whitened(8)
