"""This module lays logs on one even grid of time, on which a discrete-time model can be simulated.

Rows are sorted by time. Uneven rows go on a fine grid, with each input held between its readings and each output left
blank. A log is cut at its longest holes into stretches, each of which is simulated by itself.

A first row at rest may share its time with the row of a step, and then keeps a grid point of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import percentile_filter

from ..arrays import Array, Integers, Mask
from ..errors import InputError, counted
from ..estimators.dynamics import forward_filled
from ..survey.spacing import FINEST_GRID, HOLE_STEPS, grid_step, in_time_order, spread_over_ticks
from .glitches import input_versions

STEP_TOLERANCE = 0.01
"""Two sample intervals a and b count as the same if |a / b - 1| is under this."""
_MIN_STRETCH_ROWS = 10
"""A log is cut at its long breaks in time. A piece with fewer rows than this is left out."""
_MAX_CUTS = 100
"""A log is cut into separately simulated pieces at no more than this many breaks in time, which are its longest."""
_LOST_INPUT_STEPS = 20.0
"""If an input is missing for over this many times the 90th percentile of the intervals between its readings, and comes
back changed, those rows are dropped and the log is cut there."""
_CHANGED_INPUT_SHARE = 0.1
"""An input counts as changed after a run of missing readings if the readings on either side differ by over this share
of its standard deviation."""
_INPUT_VERSIONS = 3
"""The number of versions of each input that `input_versions` returns. They are the input without its out-of-range
spikes, as logged, and without any spikes."""


class Experiment(NamedTuple):
    """One log of a plant, with its rows as they were read."""

    x: Array
    """The inputs (rows, inputs), with NaN for a gap."""
    y: Array
    """The outputs (rows, outputs), with NaN for a gap."""
    times: Array | None = None
    """Each row's time as a number, of which at least two differ. None means that the rows are one unit apart."""
    name: str = "the log"
    """What messages call this log."""
    before: Array | None = None
    """The inputs' values (inputs,) before the first row, if the user gave any. NaN means the first row's value."""


@dataclass(frozen=True)
class Record:
    """The data of one or more logs on an even grid of time, with their unbroken runs of rows laid end to end."""

    input_versions: Array
    """The inputs (3, inputs, points), each held between its readings: without the spikes that leave their range, as
    they were logged, and without any spikes."""
    y: Array
    """The outputs (outputs, points), with NaN where nothing was measured."""
    stretches: list[slice]
    """The runs of grid points that have no break in time. Each is simulated by itself."""
    points: Integers
    """For each row of the logs in turn, the index of its grid point, or -1 if the row was left out."""
    step: float
    """The time between two grid points, in the unit of the logs' times."""
    notes: list[str]
    """Sentences that tell the user how the rows were sorted, cut or left out."""

    @property
    def u(self) -> Array:
        """The inputs (inputs, points) as they were logged, each held between its readings."""
        return self.input_versions[1]


def _in_order(experiment: Experiment, notes: list[str]) -> tuple[Integers, Array]:
    """Return the indices of the rows in the order of their times, and the time that passed before each of those rows.

    That interval is infinite where the clock was reset. If the rows were not in order, a sentence is appended to
    `notes`.
    """
    if experiment.times is None:
        return np.arange(len(experiment.y)), np.ones(len(experiment.y))
    ordered = in_time_order(experiment.times)
    if ordered.is_reversed:
        notes.append(f"{experiment.name} has its newest row first, and is read backwards.")
    if ordered.needed_sorting:
        notes.append(f"{experiment.name} has rows out of order, which are sorted by their times.")
    return ordered.rows, spread_over_ticks(ordered.steps, experiment.y[ordered.rows])


def _hole_lengths(steps: Array, y: Array, step: float) -> Array:
    """Return, for each row, the length in time of a hole just before it that should cut the log, or 0.

    A hole is an unusually long wait between two rows. `steps` (rows,) are the times since the previous row, `y` (rows,
    outputs) the outputs, and `step` the grid's step. A long wait does not cut the log if the outputs have not jumped by
    its end, since some loggers write a row only when a value changes. It does cut the log in any case if bridging it
    would make the grid too large.
    """
    held = forward_filled(y)
    changes = np.abs(np.diff(held, axis=0, prepend=held[:1]))
    output_jumps = (changes > 2 * np.quantile(changes, 0.9, axis=0)).any(axis=1)
    is_long = steps > HOLE_STEPS * np.quantile(steps[np.isfinite(steps)], 0.9)
    # To cut the log, a wait must also be twice as long as most of the 7 around it, or it is only slower logging.
    nearby_step = percentile_filter(np.minimum(steps, 1e300), 60, 7)
    is_hole = is_long & (steps > 2 * nearby_step)
    overflows_grid = steps > FINEST_GRID * step * len(steps)
    return np.where(is_hole & (output_jumps | overflows_grid), steps, 0.0)


def _cuts(steps: Array, x: Array, y: Array, step: float) -> tuple[Mask, Mask]:
    """Return a mask of the rows at which the log is cut, and a mask of the rows in which an input is lost.

    An input is lost during a long gap in its readings from which it comes back changed. The log is cut after such a
    gap, and after an unusually long wait between two rows, but only at the `_MAX_CUTS` longest. `steps` (rows,) are the
    times since the previous row, `x` and `y` are (rows, columns), and `step` is the grid's step.
    """
    hole_lengths = _hole_lengths(steps, y, step)
    clock = np.cumsum(np.where(np.isfinite(steps), steps, 0.0))
    is_lost = np.zeros(len(steps), dtype=bool)
    for column in x.T:
        read_rows = np.flatnonzero(np.isfinite(column))
        if not _MIN_STRETCH_ROWS < len(read_rows) < len(column):
            continue
        gaps = np.diff(clock[read_rows])
        skips_rows = np.diff(read_rows) > 1
        is_long = gaps > _LOST_INPUT_STEPS * np.quantile(gaps, 0.9)
        has_changed = np.abs(np.diff(column[read_rows])) > _CHANGED_INPUT_SHARE * column[read_rows].std()
        for gap in np.flatnonzero(skips_rows & is_long & has_changed):
            next_read_row = read_rows[gap + 1]
            hole_lengths[next_read_row] = max(hole_lengths[next_read_row], gaps[gap])
            is_lost[read_rows[gap] + 1 : next_read_row] = True

    hole_lengths[0] = 0
    longest_bridged = np.sort(hole_lengths)[-_MAX_CUTS - 1] if len(hole_lengths) > _MAX_CUTS else 0
    return hole_lengths > longest_bridged, is_lost


def _stretch_rows(is_cut: Mask, is_lost: Mask) -> list[Integers]:
    """Return the row indices of each stretch (run of rows between two cuts) that is long enough to keep.

    A new stretch begins at each row that `is_cut` marks. The other rows that `is_lost` marks, in which an input is
    unknown, are dropped.
    """
    stretches = np.split(np.arange(len(is_cut)), np.flatnonzero(is_cut))
    stretches = [rows[is_cut[rows] | ~is_lost[rows]] for rows in stretches]
    return [rows for rows in stretches if len(rows) >= _MIN_STRETCH_ROWS]


def _grid_points(steps: Array, step: float, is_even: bool) -> Integers:
    """Return the index, from 0, on an even time grid of each of a run of rows, given the time `steps` between them.

    `step` is the grid's step. If the rows are evenly spaced, each step is rounded by itself, so jitter does not add up.
    """
    lengths = np.append(0, steps / step)
    points = np.rint(lengths).cumsum() if is_even else np.rint(lengths.cumsum())
    return points.astype(int)


def _inputs_on_grid(held: Array, points: Integers, before: Array | None) -> Array:
    """Return the inputs (columns, points) of a run of rows, each held from one row's grid point to the next row's.

    `held` (rows, 3 * inputs) has the three `input_versions` (despiked in different ways) side by side, without gaps.
    `points` gives each row's grid point. `before` (inputs,) are the inputs' values before the log began. Those that are
    not NaN are put at point 0 of every version.
    """
    latest_rows = np.searchsorted(points[1:], np.arange(int(points[-1]) + 1), "right")
    grid = held[latest_rows].T
    if before is not None:
        earlier_values = np.tile(before, _INPUT_VERSIONS)
        grid[:, 0] = np.where(np.isnan(earlier_values), grid[:, 0], earlier_values)
    return grid


def _outputs_on_grid(y: Array, points: Integers) -> Array:
    """Return the outputs `y` (rows, outputs) at their rows' grid `points`, as (outputs, points) with NaN between them.

    Where several rows share a point, the last reading counts.
    """
    grid = np.full((y.shape[1], points[-1] + 1), np.nan)
    for on_grid, column in zip(grid, y.T, strict=True):
        is_read = np.isfinite(column)
        on_grid[points[is_read]] = column[is_read]
    return grid


def lay_out(experiments: list[Experiment], step: float | None = None) -> Record:
    """Return the `experiments` on one even grid of time, cut at long breaks in time and laid end to end.

    `step` is the grid's step in the unit of the times. By default it is found from the times. An `InputError` is raised
    if no run of rows between two cuts is long enough to keep.
    """
    notes: list[str] = []
    orders_and_steps = [_in_order(experiment, notes) for experiment in experiments]
    natural_step, is_even = grid_step(np.concatenate([steps for _, steps in orders_and_steps]))
    if not step:
        step = natural_step
    if not is_even:
        notes.append(f"The rows are unevenly spaced. They are laid on a grid with a step of {step:.4g}.")
    elif abs(step / natural_step - 1) >= STEP_TOLERANCE:
        notes.append(f"The rows are {natural_step:.4g} apart. They are laid on the model's step of {step:.4g}.")
        is_even = False

    inputs = []
    outputs = []
    stretches = []
    points_by_experiment = []
    total_points = 0
    for experiment, (order, steps) in zip(experiments, orders_and_steps, strict=True):
        versions = input_versions(experiment.x[order])
        held = forward_filled(np.hstack(versions))
        is_cut, is_lost = _cuts(steps, versions[0], experiment.y[order], step)
        point_of_row = np.full(len(order), -1)
        for rows in _stretch_rows(is_cut, is_lost):
            points = _grid_points(steps[rows[1:]], step, is_even)
            # A step test may log the inputs before and after their step at one time. The first row then keeps a grid
            # point of its own.
            if points[1] == 0 and (held[rows[0]] != held[rows[1]]).any():
                points[1:] += 1
            before = experiment.before if rows[0] == 0 else None
            if before is not None:
                points += 1  # Point 0 is kept for the inputs' values before the log began.
            inputs.append(_inputs_on_grid(held[rows], points, before))
            outputs.append(_outputs_on_grid(experiment.y[order[rows]], points))
            point_of_row[order[rows]] = total_points + points
            length = int(points[-1]) + 1
            stretches.append(slice(total_points, total_points + length))
            total_points += length
        points_by_experiment.append(point_of_row)
        notes += _cutting_notes(experiment.name, int(is_cut.sum()), int(np.sum(point_of_row < 0)))

    if not stretches:
        raise InputError(f"there are too few rows: no stretch without a hole has {_MIN_STRETCH_ROWS}.")
    grid = np.ascontiguousarray(np.hstack(inputs)).reshape(_INPUT_VERSIONS, -1, total_points)
    return Record(grid, np.hstack(outputs), stretches, np.concatenate(points_by_experiment), step, notes)


def _cutting_notes(name: str, cuts: int, rows_left_out: int) -> list[str]:
    """Return the sentences that say how many breaks in time the log `name` has, and how many rows were left out."""
    notes = []
    if cuts:
        notes.append(f"{name} has {counted(cuts, 'hole')}. The simulation starts afresh there.")
    if rows_left_out:
        reason = f"an input is missing, or fewer than {_MIN_STRETCH_ROWS} rows lie between two holes"
        notes.append(f"Left out {counted(rows_left_out, 'row')} of {name}, where {reason}.")
    return notes
