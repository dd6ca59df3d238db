"""Logs as they are, laid on one even grid of time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Integers
from ..errors import InputError, counted
from ..estimators.dynamics import held_over_gaps
from ..survey.times import Timeline
from .glitches import input_versions

_SHORTEST = 10
"""A stretch of fewer rows is left out."""
_MOST_CUTS = 100
_FINEST = 12
"""The grid has at most so many points for each row."""
_HOLE, _REWIND = 5.0, 20.0
"""Over the 90th percentile of the steps: one of _HOLE may be a hole, and one of _REWIND backwards is a clock's reset.
"""


class Experiment(NamedTuple):
    x: Array
    """(rows, inputs)"""
    y: Array
    times: NDArray[Any] | None = None
    name: str = "the log"


@dataclass(frozen=True)
class Record:
    versions: Array
    """(3, inputs, points): those of `input_versions`, each held between its readings."""
    y: Array
    """(outputs, points), with NaN where nothing was measured."""
    stretches: list[slice]
    """Runs of points without a hole."""
    points: Integers
    """Where each row of the experiments went, or -1."""
    step: float
    notes: list[str]

    @property
    def u(self) -> Array:
        return self.versions[1]


def _steps(experiment: Experiment, notes: list[str]) -> tuple[Integers, Array]:
    """The rows in the order of their times, and the step before each, which is infinite where the clock went back."""
    order = np.arange(len(experiment.y))
    if experiment.times is None or len(order) < 2:
        return order, np.ones(len(order))
    steps = Timeline().steps(experiment.times)
    if 2 * (known := np.isfinite(steps)).sum() < len(steps) - 1 or not steps[known].any():
        raise InputError(f"the times of {experiment.name} cannot be read as dates or numbers, or never change.")
    clock = np.cumsum(np.where(known, steps, np.median(steps[known])))
    if np.sum(steps < 0) > np.sum(steps > 0):
        order = order[::-1]
        notes.append(f"{experiment.name} has its newest row first, and is read backwards.")
    steps = np.diff(clock[order], prepend=clock[order[0]])
    rewinds = steps < -_REWIND * np.quantile(np.abs(steps[steps != 0]), 0.9)
    rewinds &= rewinds.sum() <= _MOST_CUTS and rewinds.mean() < 0.01
    if (steps[~rewinds] < 0).any():
        order = order[np.lexsort((clock[order], rewinds.cumsum()))]
        notes.append(f"{experiment.name} has rows out of order, which are sorted by their times.")
    steps = np.where(rewinds, np.inf, np.diff(clock[order], prepend=clock[order[0]]))
    return order, _spread(steps, experiment.y[order])


def _spread(steps: Array, y: Array) -> Array:
    """Where the clock is coarser than the rows, those that share a time are spread over its tick."""
    fresh = (steps[1:] == 0) & (np.abs(np.diff(y, axis=0)) > 0).any(axis=1)
    if np.mean(steps == 0) < 0.3 or 10 * fresh.sum() < np.sum(steps == 0):
        return steps
    ticks, tick = np.cumsum(steps > 0), np.median(steps[steps > 0])
    sizes = np.bincount(ticks).astype(float)
    sizes[[0, -1]] = np.maximum(sizes[[0, -1]], np.median(sizes))  # those two may be parts of a tick
    share = tick / sizes[np.append(0, ticks[:-1])]
    return share + np.maximum(steps - tick, 0)


def _grid_step(steps: Array) -> tuple[float, bool]:
    """The grid's step, and whether the rows are even but for jitter and skipped ones."""
    steps = steps[(steps > 0) & np.isfinite(steps)]
    usual = np.median(steps)
    near = np.abs(steps - usual) < 0.35 * usual
    if np.mean(steps < 0.5 * usual) < 0.03 and np.mean(np.abs(steps / usual - np.rint(steps / usual)) < 0.35) > 0.9:
        return float(f"{steps[near].mean():.7g}"), True
    span = np.minimum(steps, _HOLE * np.quantile(steps, 0.9)).mean()
    return float(f"{max(np.quantile(steps, 0.03, method='lower'), span / _FINEST):.3g}"), False


def _cuts(steps: Array, x: Array, y: Array, step: float) -> NDArray[np.bool_]:
    """The rows that begin a stretch.

    A long wait after which the outputs are where they were is no hole: that is how rows are logged on change.
    A long gap in an input that comes back changed is one.
    """
    usual, y = np.quantile(steps[np.isfinite(steps)], 0.9), held_over_gaps(y)
    moves = np.abs(np.diff(y, axis=0, prepend=y[:1]))
    jumps = (moves > 2 * np.quantile(moves, 0.9, axis=0)).any(axis=1)
    waits = np.where((steps > _HOLE * usual) & (jumps | (steps > _FINEST * step * len(steps))), steps, 0.0)
    clock = np.cumsum(np.where(np.isfinite(steps), steps, 0.0))
    for column in x.T:
        rows = np.flatnonzero(np.isfinite(column))
        if _SHORTEST < len(rows) < len(column):
            gaps = np.diff(clock[rows])
            lost = (gaps > _REWIND * np.quantile(gaps, 0.9)) & (np.diff(rows) > 1)
            lost &= np.abs(np.diff(column[rows])) > 0.1 * column[rows].std()
            waits[rows[1:][lost]] = np.maximum(waits[rows[1:][lost]], gaps[lost])
            for first, last in zip(rows[:-1][lost], rows[1:][lost], strict=True):
                steps[first + 1 : last] = np.nan
    return waits > (np.sort(waits)[-_MOST_CUTS - 1] if len(waits) > _MOST_CUTS else 0)


def lay_out(experiments: list[Experiment], step: float | None = None) -> Record:
    """`step` is that of the grid, if it is not to come from the times."""
    notes: list[str] = []
    timed = [_steps(each, notes) for each in experiments]
    own, even = _grid_step(np.concatenate([steps for _, steps in timed]))
    step, even = step or own, even and (step is None or abs(step / own - 1) < 0.01)
    if not even:
        notes.append(f"The rows are unevenly spaced. They are laid on a grid with a step of {step:.4g}.")
    u, y, stretches, points, total = [], [], [], [], 0
    for experiment, (order, steps) in zip(experiments, timed, strict=True):
        versions = input_versions(experiment.x[order])
        cuts, placed = _cuts(steps, versions[0], experiment.y[order], step), np.full(len(order), -1)
        cuts[0] = False
        if cuts.any():
            notes.append(
                f"{experiment.name} has {counted(int(cuts.sum()), 'hole')}. The simulation starts afresh there."
            )
        held = held_over_gaps(np.hstack(versions))
        for rows in np.split(np.arange(len(order)), np.flatnonzero(cuts)):
            rows = rows[(np.arange(len(rows)) == 0) | ~np.isnan(steps[rows])]
            if len(rows) < _SHORTEST:
                continue
            lengths = np.append(0, steps[rows[1:]] / step)
            at = (np.rint(lengths).cumsum() if even else np.rint(lengths.cumsum())).astype(int)
            u.append(held[rows[np.searchsorted(at, np.arange(at[-1] + 1), "right") - 1]].T)
            y.append(np.full((experiment.y.shape[1], at[-1] + 1), np.nan))
            for own, column in zip(y[-1], experiment.y[order[rows]].T, strict=True):
                own[at[np.isfinite(column)]] = column[np.isfinite(column)]
            placed[order[rows]] = total + at
            stretches.append(slice(total, total := total + int(at[-1]) + 1))
        points.append(placed)
    if not stretches:
        raise InputError(f"there are too few rows: no stretch without a hole has {_SHORTEST}.")
    grid = np.ascontiguousarray(np.hstack(u)).reshape(3, -1, total)
    return Record(grid, np.hstack(y), stretches, np.concatenate(points), step, notes)
