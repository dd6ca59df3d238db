"""Whether a controller moves an input in answer to an output, and which column is its set point."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Integers, Mask
from .fitting import Fit, Problem, S, inverse_of
from .noise import fit_noise
from .process import Process
from .search import penalised, proposals

_ROWS = 20_000
_EXACT = 0.3
"""A control law leaves under this share of the typical error that the input's own past leaves."""
_FORETOLD = 30.0
"""A chi-squared with five degrees of freedom is over this once in 70,000."""
_ANSWER = 0.25
"""The least correlation between the surprises of an output and those of an input that answers them."""
_TRACKED = 0.3
"""An output is within so many of its deviations of its set point, in most rows."""
_ARX_LAGS = 12
_UNSTABLE = 4.0
"""In standard errors."""


def _past(signal: Array, rows: Integers, lags: range) -> Array:
    return np.array([signal[rows - lag] for lag in lags])


def _typical_error(target: Array, design: Array) -> float:
    """The median error of a regression that leaves out its worst fifth, such as the rows of a set point's steps."""
    design, kept = np.vstack([design, np.ones(len(target))]), np.ones(len(target), bool)
    for _ in range(4):
        part = design[:, kept]
        errors = np.abs(target - inverse_of(part @ part.T) @ (part @ target[kept]) @ design)
        kept = errors <= np.quantile(errors, 0.8)
    return float(np.median(errors)) + 1e-9


def _correlation(first: Array, second: Array) -> float:
    """The uncentred correlation, with each signal clipped at the 95th percentile of its size."""
    pair = np.array([first, second])
    limits = np.quantile(np.abs(pair), 0.95, axis=1, keepdims=True)
    first, second = np.clip(pair, -limits, limits)
    return float(first @ second / (np.sqrt((first @ first) * (second @ second)) + 1e-30))


def _is_restless(u: Array) -> bool:
    """Whether it changes in over a fifth of the rows and has over 3 values, unlike a staircase or a switch."""
    return bool(np.mean(np.diff(u[:_ROWS]) != 0) > 0.2 and len(np.unique(u[:_ROWS])) > 3)


def _whole_rows(scored: Mask, count: int) -> Integers:
    """The indices of the rows that end a run of `count` scored rows."""
    return np.flatnonzero(np.convolve(scored, np.ones(count))[: len(scored)] == count)[:_ROWS]


def obeys_a_law(problem: Problem, j: int) -> bool:
    """Whether input `j` follows the same row's output almost exactly, and as a controller does.

    So does the input of a plant that answers at once and has little noise. But a controller sums the output's level,
    or else it moves against the plant's gain.
    """
    u, y, rows = problem.u[j], problem.y, _whole_rows(problem.scored, 5)
    if len(rows) < 50 or not _is_restless(u):
        return False
    moves, changes = np.diff(u, prepend=u[0]), np.diff(y, prepend=y[0])
    own, answer = _past(moves, rows, range(1, 4)), _correlation(moves[rows], changes[rows])
    alone = _typical_error(moves[rows], own)
    if (
        abs(answer) < _ANSWER
        or _typical_error(moves[rows], np.vstack([own, _past(changes, rows, range(3))])) > _EXACT * alone
    ):
        return False
    with_level, without = (
        _typical_error(moves[rows], each) for each in (_past(y, rows, range(3)), _past(changes, rows, range(2)))
    )
    if with_level < _EXACT * min(alone, without):
        return True
    if np.corrcoef(u[rows], y[rows])[0, 1] * np.sign(answer) > 0.95:  # their levels agree too, so it is a static link
        return False
    fit = Fit(replace(problem, earliest=np.ones(len(problem.u))), Process(), False).whitened()
    plant = min(
        (Fit(fit.problem, Process((each.channel,)), False).whitened() for each in proposals(fit, j)), key=penalised
    )
    return penalised(plant) < penalised(fit) and plant.coefficients[0] * answer < 0 and is_foretold(problem, j)


def is_foretold(problem: Problem, j: int) -> bool:
    """Whether the output's past tells more of input `j` than the input's own does (Granger), in its ordinary moves."""
    u, rows = problem.u[j], _whole_rows(problem.scored, 6)
    rows = rows[(sizes := np.abs(u[rows] - u[rows - 1])) <= np.quantile(np.append(sizes, 0), 0.95)]
    design, costs = np.vstack([np.ones(len(rows)), *(_past(each, rows, range(1, 6)) for each in (u, problem.y))]), []
    for part in (design[:6], design):
        costs.append(np.sum((u[rows] - inverse_of(part @ part.T) @ (part @ u[rows]) @ part) ** 2) + 1e-12)
    return bool(len(rows) * np.log(costs[0] / costs[1]) > _FORETOLD)


def answers_the_noise(fit: Fit[S], j: int) -> bool:
    """Whether input `j` moves against the output's surprises, in their row or the next. It need not be exactly."""
    problem, at = fit.problem, fit.shape.inputs.index(j)
    if not _is_restless(problem.u[j]):
        return False
    gains, slopes = (part @ fit.coefficients[:-1] for part in fit.shape.steady(len(problem.u)))
    rows = np.flatnonzero(problem.scored[:-1])[:_ROWS]
    surprises, u = fit.noise.innovations((problem.y - fit.simulation)[rows]), problem.u[j] - problem.u[j].mean()
    moves = fit_noise(u[:_ROWS]).innovations(u)
    # Noise on an input's own meter looks the same, in the rows that the model lets that input act in.
    lags = [lag for lag in (0, 1) if lag or fit.shape.shifts[at] > 0.9]
    answer = min(
        (_correlation(surprises, moves[rows + lag]) * np.sign(slopes[j] or gains[j]) for lag in lags), default=0
    )
    return answer < -max(_ANSWER, 5 / np.sqrt(len(rows))) and is_foretold(problem, j)


def switches_on_the_output(problem: Problem, j: int) -> bool:
    """Whether input `j` is a thermostat's: it has two values, and switches each way as the output crosses one level.

    A timer's switches also come at one level, but at equal intervals or with the output at rest.
    """
    u, y = problem.u[j], np.where(problem.scored, problem.y, np.nan)
    rows = np.flatnonzero(np.diff(u))
    if len(rows) < 14 or len(np.unique(u)) > 2:
        return False
    waits, spread = np.diff(rows), np.nanstd(y)
    scatter = max(np.nanmedian(np.abs(y[rows[way::2]] - np.nanmedian(y[rows[way::2]]))) for way in (0, 1))
    approach = np.nanmedian(np.abs(y[rows[1:]] - y[rows[1:] - waits // 3]))
    return bool(scatter < 0.1 * spread and approach > 0.3 * spread and np.ptp(waits[1::2]) > 1)


def _jumps_with(problem: Problem, j: int) -> Array:
    """For each restless input, the size of the correlation of its jumps with the steps of column `j`. Otherwise 0."""
    moves = np.diff(problem.u, axis=1)
    steps = np.flatnonzero(moves[j, :-1])
    if not 0 < len(steps) < moves.shape[1] / 5:
        return np.zeros(len(moves))
    jumps = moves[:, steps] + moves[:, steps + 1]
    sizes = moves[j, steps]
    correlations = np.abs(jumps @ sizes) / (np.linalg.norm(jumps, axis=1) * np.linalg.norm(sizes) + 1e-30)
    is_restless = np.mean(moves != 0, axis=1) > 0.2
    stands_out = np.mean(jumps**2, axis=1) > 9 * np.median(moves**2, axis=1)
    return correlations * (is_restless & stands_out)


def _acts_on_the_error(problem: Problem, j: int, k: int) -> bool:
    """Whether input `k` follows a law of the output and column `j` that the output alone cannot give."""
    rows = _whole_rows(problem.scored, 4)
    if len(rows) < 50 or not _is_restless(problem.u[k]):
        return False
    moves = np.diff(problem.u[k], prepend=problem.u[k, 0])
    outputs = _past(problem.y, rows, range(3))
    targets = _past(problem.u[j], rows, range(3))
    with_both = _typical_error(moves[rows], np.vstack([outputs, targets]))
    with_one = min(_typical_error(moves[rows], each) for each in (outputs, targets))
    return with_both < _EXACT * with_one


def set_points(problem: Problem, distances: Array) -> dict[int, int]:
    """For each column that the output tracks, the input that a controller moves to make it do so.

    That input jumps when the column steps, or obeys a law of their difference. `distances` are the columns' median
    distances from the output, in its deviations.
    """
    is_tracked = distances < _TRACKED
    found: dict[int, int] = {}
    for j in np.argsort(distances).tolist():
        if not is_tracked[j] or j in found.values():  # a controller's output may lie near the plant's too
            continue
        others = [k for k in range(len(distances)) if k != j]
        likeness = _jumps_with(problem, j) * ~is_tracked
        moved = [k for k in others if likeness[k] > 0.8] or [k for k in others if _acts_on_the_error(problem, j, k)]
        if moved:
            found[j] = max(moved, key=lambda k: likeness[k])
    return found


def is_unstable(problem: Problem, inputs: list[int]) -> bool:
    """Whether the output would run away if the `inputs` stood still, going by a long one-step (ARX) model.

    Such a model is unbiased under feedback. It has a real pole beyond 1 if the weights of the output's past add up
    to over 1.
    """
    lags = min(_ARX_LAGS, int(problem.scored.sum()) // (10 * (len(inputs) + 1)))
    is_usable = problem.scored.copy()
    is_usable[[rows.start for rows in problem.stretches]] = False
    rows = _whole_rows(is_usable, lags + 1)
    if lags < 2 or len(rows) < 5 * lags * (len(inputs) + 1):
        return False
    pasts = [_past(signal, rows, range(1, lags + 1)) for signal in (problem.y, *problem.u[inputs])]
    design = np.vstack([*pasts, np.ones(len(rows))])
    inverse = inverse_of(design @ design.T)
    weights = inverse @ (design @ problem.y[rows])
    variance = np.mean((problem.y[rows] - weights @ design) ** 2) + 1e-12
    excess = weights[:lags].sum() - 1
    return bool(excess > _UNSTABLE * np.sqrt(variance * abs(inverse[:lags, :lags].sum())))
