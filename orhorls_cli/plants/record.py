"""Logs as they are, laid on one even grid of time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import percentile_filter

from ..arrays import Array, Integers, Mask
from ..errors import InputError, counted
from ..estimators.dynamics import held_over_gaps
from ..survey.spacing import FINEST_GRID, HOLE_STEPS, grid_step, in_time_order, spread_over_ticks
from .glitches import input_versions

_SHORTEST = 10
"""A stretch of fewer rows is left out."""
_MOST_CUTS = 100
_LOST_STEPS = 20.0
"""An input that is missing for so many of its usual steps, and comes back changed, makes a hole."""


class Experiment(NamedTuple):
    x: Array
    """(rows, inputs)"""
    y: Array
    times: Array | None = None
    """As a `Timeline` gives them. At least two differ."""
    name: str = "the log"
    before: Array | None = None
    """(inputs,): their values before the first row, with NaN for those that were as in that row."""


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


def _in_order(experiment: Experiment, notes: list[str]) -> tuple[Integers, Array]:
    """The rows in the order of their times, and the step before each, which is infinite where the clock went back."""
    if experiment.times is None:
        return np.arange(len(experiment.y)), np.ones(len(experiment.y))
    ordered = in_time_order(experiment.times)
    if ordered.is_reversed:
        notes.append(f"{experiment.name} has its newest row first, and is read backwards.")
    if ordered.is_sorted:
        notes.append(f"{experiment.name} has rows out of order, which are sorted by their times.")
    return ordered.rows, spread_over_ticks(ordered.steps, experiment.y[ordered.rows])


def _cuts(steps: Array, x: Array, y: Array, step: float) -> tuple[Mask, Mask]:
    """The rows that begin a stretch, and the rows in which an input was lost.

    A long wait after which the outputs are where they were is no cut: that is how rows are logged on change.
    A long gap in an input that comes back changed is one.
    """
    held = held_over_gaps(y)
    moves = np.abs(np.diff(held, axis=0, prepend=held[:1]))
    jumps = (moves > 2 * np.quantile(moves, 0.9, axis=0)).any(axis=1)
    is_hole = steps > HOLE_STEPS * np.quantile(steps[np.isfinite(steps)], 0.9)
    is_hole &= steps > 2 * percentile_filter(np.minimum(steps, 1e300), 60, 7)  # and no spell of slower logging
    overflows_grid = steps > FINEST_GRID * step * len(steps)
    waits = np.where(is_hole & (jumps | overflows_grid), steps, 0.0)

    clock = np.cumsum(np.where(np.isfinite(steps), steps, 0.0))
    is_lost = np.zeros(len(steps), dtype=bool)
    for column in x.T:
        rows = np.flatnonzero(np.isfinite(column))
        if not _SHORTEST < len(rows) < len(column):
            continue
        gaps = np.diff(clock[rows])
        is_long = (gaps > _LOST_STEPS * np.quantile(gaps, 0.9)) & (np.diff(rows) > 1)
        has_changed = np.abs(np.diff(column[rows])) > 0.1 * column[rows].std()
        for gap in np.flatnonzero(is_long & has_changed):
            back = rows[gap + 1]
            waits[back] = max(waits[back], gaps[gap])
            is_lost[rows[gap] + 1 : back] = True

    waits[0] = 0
    shortest_wait = np.sort(waits)[-_MOST_CUTS - 1] if len(waits) > _MOST_CUTS else 0
    return waits > shortest_wait, is_lost


def _stretch_rows(is_cut: Mask, is_lost: Mask) -> list[Integers]:
    """The rows of each stretch that is long enough."""
    stretches = np.split(np.arange(len(is_cut)), np.flatnonzero(is_cut))
    stretches = [rows[is_cut[rows] | ~is_lost[rows]] for rows in stretches]
    return [rows for rows in stretches if len(rows) >= _SHORTEST]


def _grid_points(steps: Array, step: float, is_even: bool) -> Integers:
    """Where the rows of a stretch go, from 0. `steps` are those between them. On an even grid, no jitter adds up."""
    lengths = np.append(0, steps / step)
    points = np.rint(lengths).cumsum() if is_even else np.rint(lengths.cumsum())
    return points.astype(int)


def _outputs_on_grid(y: Array, points: Integers) -> Array:
    """(outputs, points) from the rows `y`, with NaN between the readings. At a shared point, the last counts."""
    grid = np.full((y.shape[1], points[-1] + 1), np.nan)
    for own, column in zip(grid, y.T, strict=True):
        is_read = np.isfinite(column)
        own[points[is_read]] = column[is_read]
    return grid


def lay_out(experiments: list[Experiment], step: float | None = None) -> Record:
    """`step` is that of the grid, if it is not to come from the times."""
    notes: list[str] = []
    timed = [_in_order(each, notes) for each in experiments]
    own_step, is_even = grid_step(np.concatenate([steps for _, steps in timed]))
    step = step or own_step
    is_even = is_even and abs(step / own_step - 1) < 0.01
    if not is_even:
        notes.append(f"The rows are unevenly spaced. They are laid on a grid with a step of {step:.4g}.")

    inputs = []
    outputs = []
    stretches = []
    points = []
    total = 0
    for experiment, (order, steps) in zip(experiments, timed, strict=True):
        versions = input_versions(experiment.x[order])
        held = held_over_gaps(np.hstack(versions))
        is_cut, is_lost = _cuts(steps, versions[0], experiment.y[order], step)
        placed = np.full(len(order), -1)
        for rows in _stretch_rows(is_cut, is_lost):
            at = _grid_points(steps[rows[1:]], step, is_even)
            if at[1] == 0 and (held[rows[0]] != held[rows[1]]).any():  # the row at rest shares the step's time
                at[1:] += 1
            before = experiment.before if rows[0] == 0 else None
            if before is not None:
                at += 1
            length = int(at[-1]) + 1
            latest_rows = rows[np.searchsorted(at[1:], np.arange(length), "right")]
            inputs.append(held[latest_rows].T)
            if before is not None:
                inputs[-1][:, 0] = np.where(np.isnan(np.tile(before, 3)), inputs[-1][:, 0], np.tile(before, 3))
            outputs.append(_outputs_on_grid(experiment.y[order[rows]], at))
            placed[order[rows]] = total + at
            stretches.append(slice(total, total + length))
            total += length
        points.append(placed)
        notes += _cutting_notes(experiment.name, int(is_cut.sum()), int(np.sum(placed < 0)))

    if not stretches:
        raise InputError(f"there are too few rows: no stretch without a hole has {_SHORTEST}.")
    grid = np.ascontiguousarray(np.hstack(inputs)).reshape(3, -1, total)
    return Record(grid, np.hstack(outputs), stretches, np.concatenate(points), step, notes)


def _cutting_notes(name: str, cuts: int, rows_left_out: int) -> list[str]:
    notes = []
    if cuts:
        notes.append(f"{name} has {counted(cuts, 'hole')}. The simulation starts afresh there.")
    if rows_left_out:
        reason = f"an input is missing, or fewer than {_SHORTEST} rows lie between two holes"
        notes.append(f"Left out {counted(rows_left_out, 'row')} of {name}, where {reason}.")
    return notes
