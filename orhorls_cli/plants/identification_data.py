"""This module prepares logs for identification: it grids and scales them, splits off test rows, and selects inputs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, Mask
from ..errors import InputError
from . import learning
from .fitting import FitProblem
from .glitches import inliers
from .model import PlantModel, Scales
from .record import Experiment, Record, lay_out

_MIN_TEST_ROWS = 10
"""`--validate` must hold out at least this many rows."""
_INTERDECILE_DEVIATIONS = 2.5
"""The range from the 10th to the 90th percentile of a normal variable is about this many standard deviations."""
_MIN_ROBUST_SHARE = 1e-3
"""If a signal's standard deviation as estimated from its deciles is at most this share of the ordinary one, as for a
signal of rare pulses, the signal is scaled by the ordinary one instead."""
_DISTANCE_SAMPLES = 10_000
"""The distance between an output and a possible set point is measured at up to this many evenly spaced points."""


@dataclass
class SimulatedRecord:
    """Logs on their grid of time, with a model's simulation of them."""

    record: Record
    """The logged inputs and outputs."""
    simulation: Array
    """The simulated outputs (outputs, points), in the log's units."""
    glitches: Mask
    """For each output and grid point, whether the reading was taken as faulty, such as a spike or a stuck value."""
    tested_from: int = 0
    """The first grid point that `--validate` held out of the fit, or 0 if all points count in the score."""

    @property
    def by_row(self) -> Array:
        """The simulation (rows, outputs) at the logs' own rows, with NaN for a row that was left out."""
        points = self.record.points
        return np.where((points >= 0)[:, None], self.simulation.T[points], np.nan)


def _robust_scales(signals: Array, origin: Array) -> Scales:
    """Return scales with this `origin` for `signals` (count, points), whose sizes are robust standard deviations.

    A signal that is almost always constant gets its ordinary standard deviation, and a constant one gets 1.
    """
    upper_decile, lower_decile = np.nanquantile(signals, [0.9, 0.1], axis=1)
    robust_deviation = (upper_decile - lower_decile) / _INTERDECILE_DEVIATIONS
    deviation = np.nanstd(signals, axis=1)
    fallback = np.where(deviation > 0, deviation, 1.0)
    return Scales(origin, np.where(robust_deviation > _MIN_ROBUST_SHARE * deviation, robust_deviation, fallback))


def _estimation_part(record: Record, test_share: float | None) -> tuple[Record, int]:
    """Return `record` without the last `test_share` of its rows, and the number of grid points that remain.

    With a `test_share` of None, the whole record is returned. An `InputError` is raised if either part is too small.
    """
    if test_share is None:
        return record, record.y.shape[1]
    points = np.sort(record.points[record.points >= 0])
    test_rows = round(test_share * len(points))
    if not _MIN_TEST_ROWS <= test_rows < len(points):
        raise InputError(
            f"--validate {test_share} holds out {test_rows} of {len(points)} rows. "
            f"It needs {_MIN_TEST_ROWS}, and some to learn from."
        )
    end = int(points[-test_rows])
    stretches = [slice(rows.start, min(rows.stop, end)) for rows in record.stretches if rows.start < end]
    part = replace(record, input_versions=record.input_versions[..., :end], y=record.y[:, :end], stretches=stretches)
    return part, end


class IdentificationData:
    """The data from which a plant is identified: logs on their grid and, after `search`, their scales and inputs."""

    whole: Record
    """All of the logs, including any rows that are held out for a test."""
    record: Record
    """The part of the logs that the model is fitted to."""
    estimation_points: int
    """The number of grid points in `record`, which are the first points of `whole`."""
    inputs: Scales
    """The scaling of the inputs for the fits. `search` sets it."""
    outputs: Scales
    """The scaling of the outputs for the fits. `search` sets it."""
    moving: list[int]
    """The indices of the inputs that are not constant. `search` sets it."""
    problems: list[FitProblem]
    """Each output's data, centred and scaled, with each input despiked or not, as fits best. `search` sets it."""
    selection: learning.InputSelection
    """The inputs that affect an output, with a model (gains, time constants and dead times) of each output. `search`
    sets it."""
    is_despiked: Mask
    """For each input, whether spikes that no output responds to were taken out of it. `search` sets it."""

    def __init__(self, experiments: list[Experiment], test_share: float | None) -> None:
        """Lay the `experiments` on a grid. The last `test_share` of their rows is held out, unless that is None."""
        self.whole = lay_out(experiments)
        limits.require("numbers on the grid of time", self.whole.u.size + self.whole.y.size, limits.IDENTIFY_NUMBERS)
        self.record, self.estimation_points = _estimation_part(self.whole, test_share)
        known_starts = sum(experiment.before is not None for experiment in experiments)
        self._starts_at_rest = len(self.whole.stretches) == known_starts

    def search(self, named: bool, min_shifts: Array | None = None, **problem_fields: Any) -> None:
        """Scale the data, select the inputs and despike them, and store the results in this object's attributes.

        `named` says that the user has named the inputs, which are then all kept. `min_shifts` (outputs, inputs) is 1
        where an input is already known to be under feedback from an output, and 0 elsewhere. `problem_fields` are set
        in the `FitProblem` of every output.
        """
        record = self.record
        self.outputs = _robust_scales(record.y, np.nanmedian(record.y, axis=1))
        without_far_spikes = record.input_versions[0]
        self.inputs = _robust_scales(without_far_spikes, without_far_spikes[:, 0])
        self.moving = np.flatnonzero(np.ptp(record.u, axis=1) > 0).tolist()
        versions = [self.inputs.scaled(version) for version in record.input_versions]

        problems = learning.problems_of(versions[0], self.outputs.scaled(record.y), record.stretches)
        problems = [replace(problem, at_rest=self._starts_at_rest, **problem_fields) for problem in problems]
        if min_shifts is not None:
            problems = [
                replace(problem, min_shifts=shifts) for problem, shifts in zip(problems, min_shifts, strict=True)
            ]
        distances = self._distances_from_outputs()
        selection = learning.select_inputs(problems, distances, self.moving, named)

        self._chosen_versions = learning.choose_input_versions(problems, selection, versions)
        u = np.choose(np.c_[self._chosen_versions], versions)
        if not np.array_equal(u, versions[0]):
            refitted = learning.refit_selection(problems, selection, u)
            problems = [replace(problem, u=u) for problem in problems]
            if refitted is None:
                selection = learning.select_inputs(problems, distances, self.moving, named)
            else:
                selection = refitted
        self.problems = problems
        self.selection = selection
        self.is_despiked = (u != versions[1]).any(axis=1)

    def _distances_from_outputs(self) -> Array:
        """Return the median of |input - output| (outputs, inputs), in robust standard deviations of each output.

        A small distance suggests that the input column is the output's set point.
        """
        record = self.record
        samples = slice(None, None, record.y.shape[1] // _DISTANCE_SAMPLES + 1)
        distances = [np.nanmedian(np.abs(record.u[:, samples] - output[samples]), axis=1) for output in record.y]
        return np.array(distances) / self.outputs.size[:, None]

    def simulate_test(self, model: PlantModel, record: Record, fitted_points: int = 0) -> SimulatedRecord:
        """Return the simulation of `record` by a `model` that was identified from these data, with faulty readings.

        The simulation is in the log's units. Each input is despiked in the way that `search` chose for it. The faulty
        readings, `glitches`, are the output readings that `inliers` rejects when it compares them with the simulation.

        `fitted_points` is the number of grid points at the start of `record` that the model was fitted to, or 0 for
        another log. A stretch (unbroken run of rows) that begins among them keeps the initial state of that fit. Any
        other stretch has an initial state fitted to its own readings.
        """
        # Take each input from its own version: as logged, without the out-of-range spikes, or without any spikes.
        u = np.choose(np.c_[self._chosen_versions], record.input_versions)
        y = self.outputs.scaled(record.y)
        problems = learning.problems_of(self.inputs.scaled(u), y, record.stretches)
        simulation = model.simulate_test(problems, begins_with_fitted_rows=fitted_points > 0)
        pairs = zip(y, self.outputs.scaled(simulation), strict=True)
        is_inlier = np.array([inliers(readings, simulated, is_validation=True) for readings, simulated in pairs])
        return SimulatedRecord(record, simulation, np.isfinite(y) & ~is_inlier, fitted_points)
