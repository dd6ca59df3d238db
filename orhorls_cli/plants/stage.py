"""Some of a log's inputs on their grid and in the fits' units, with the process models that they give."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, Mask
from ..errors import InputError
from . import learning
from .glitches import inliers
from .model import Model, Scales
from .record import Experiment, Record, lay_out


@dataclass
class Trace:
    """Logs on their grid, beside their simulation. The arrays are (columns, points)."""

    record: Record
    simulation: Array
    glitches: Mask
    tested_from: int = 0

    @property
    def by_row(self) -> Array:
        """(rows, outputs): the simulation at the logs' own rows, with NaN for one that was left out."""
        points = self.record.points
        return np.where((points >= 0)[:, None], self.simulation.T[points], np.nan)


def _scales(signals: Array, origin: Array) -> Scales:
    spread = np.subtract(*np.nanquantile(signals, [0.9, 0.1], axis=1)) / 2.5
    deviation = np.nanstd(signals, axis=1)
    return Scales(origin, np.where(spread > 1e-3 * deviation, spread, np.where(deviation > 0, deviation, 1.0)))


def _first_part(record: Record, share: float | None) -> tuple[Record, int]:
    """The points to learn from, and how many they are."""
    if share is None:
        return record, record.y.shape[1]
    placed = np.sort(record.points[record.points >= 0])
    if not 10 <= (held_out := round(share * len(placed))) < len(placed):
        raise InputError(
            f"--validate {share} holds out {held_out} of {len(placed)} rows. It needs 10, and some to learn from."
        )
    end = int(placed[-held_out])
    stretches = [slice(rows.start, min(rows.stop, end)) for rows in record.stretches if rows.start < end]
    return replace(record, versions=record.versions[..., :end], y=record.y[:, :end], stretches=stretches), end


class Stage:
    def __init__(self, experiments: list[Experiment], share: float | None) -> None:
        self.whole = lay_out(experiments)
        limits.require("numbers on the grid of time", self.whole.u.size + self.whole.y.size, limits.HELD)
        self.record, self.end = _first_part(self.whole, share)
        self._at_rest = len(self.whole.stretches) == sum(each.before is not None for each in experiments)

    def search(self, named: bool, loops: Array | None = None, **rules: Any) -> None:
        """`loops` (outputs, inputs) is 1 where feedback is already known. `rules` are entries of each `Problem`."""
        record = self.record
        self.outputs = _scales(record.y, np.nanmedian(record.y, axis=1))
        versions = list(record.versions)
        self.inputs = _scales(versions[0], versions[0][:, 0])
        versions = [self.inputs.scaled(each) for each in versions]
        self.moving = np.flatnonzero(np.ptp(record.u, axis=1) > 0).tolist()
        y = self.outputs.scaled(record.y)
        sample = slice(None, None, record.y.shape[1] // 10_000 + 1)
        distances = np.array([np.nanmedian(np.abs(record.u[:, sample] - each[sample]), axis=1) for each in record.y])
        problems = learning.problems_of(versions[0], y, record.stretches)
        self.problems = [replace(each, at_rest=self._at_rest, **rules) for each in problems]
        if loops is not None:
            self.problems = [replace(each, earliest=own) for each, own in zip(self.problems, loops, strict=True)]
        arguments = (distances / self.outputs.size[:, None], self.moving, named)
        self.found = learning.find_inputs(self.problems, *arguments)
        self.versions = learning.mend_inputs(self.problems, self.found, versions)
        if not np.array_equal(u := np.choose(np.c_[self.versions], versions), versions[0]):
            mended = learning.with_mended_inputs(self.problems, self.found, u)
            self.problems = [replace(each, u=u) for each in self.problems]
            self.found = mended or learning.find_inputs(self.problems, *arguments)
        self.despiked = (u != versions[1]).any(axis=1)

    def tested(self, model: Model, record: Record, known: int = 0) -> Trace:
        """The simulation of `record`, with its glitches. A stretch that begins in the first `known` points takes its
        initial state from those. Any other has it fitted to its own.
        """
        u = np.choose(np.c_[self.versions], record.versions)
        problems = learning.problems_of(self.inputs.scaled(u), self.outputs.scaled(record.y), record.stretches)
        simulation = model.simulated(problems, known)
        y, simulated = self.outputs.scaled(record.y), self.outputs.scaled(simulation)
        good = np.array([inliers(*pair, gross=False) for pair in zip(y, simulated, strict=True)])
        return Trace(record, simulation, np.isfinite(y) & ~good, known)
