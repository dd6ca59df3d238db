"""A run's latest rows with their flags, and what they say against its model."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...estimators.batch.medians import lone_spikes
from ...estimators.batch.neighbours import Better, misfits
from ...estimators.dynamics import Dynamics, held_over_gaps
from ...estimators.regressors import Layout
from ...files.outputs.results import Rows
from ...files.source import Block
from ...survey.stuck import repeats

_ROWS, _NUMBERS, _FITTED = 10_000, 1_000_000, 4000
"""The most rows and numbers that are kept, and the most rows that the neighbours are fitted to."""
_OFF, _LEAST = 6.0, 5
"""A repeated reading is wrong if the simulation is over _OFF median errors from it. _LEAST such rows get a warning."""
_WORSE, _FAR = 1.07, 8.0
"""Repeated readings do harm if they raise the other rows' error by this factor, or are so many deviations off."""


class Stuck(NamedTuple):
    """`output` reads `value` in `rows` rows, though the inputs say that it should move."""

    output: int
    value: float
    rows: int
    first: int
    at_limit: bool


class Astray(NamedTuple):
    """The model's free run of `output` is little better than a constant."""

    output: int


class RecentRows:
    """A sink of `Run` that keeps the latest rows."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._capacity = layout, min(_ROWS, _NUMBERS // (layout.size + layout.n_outputs))
        self._blocks: deque[tuple[Block, Array]] = deque()
        self._count = self._end = 0

    def __call__(self, block: Block, rows: Rows) -> None:
        self._blocks.append((block, rows.outliers))
        self._count, self._end = self._count + len(block.x), rows.first + len(block.x)
        while self._count - len(self._blocks[0][1]) >= self._capacity:
            self._count -= len(self._blocks.popleft()[1])

    def since(self, row: int, model: Dynamics | None = None) -> tuple[Array, Array, Mask]:
        """The inputs, the outputs, and which of those are neither gaps nor flagged.

        With a `model`, a lone spike in an input becomes a gap if its row was flagged, or is far from that model.
        """
        count = min(self._end - row, self._capacity, self._count)
        x, y, outliers = (
            np.vstack(each)[self._count - count :]
            for each in zip(*((a.x, a.y, b) for a, b in self._blocks), strict=True)
        )
        x, y = (np.where(np.abs(each) < 1e100, each, np.nan) for each in (x, y))
        believed = np.isfinite(y) & (outliers == 0)
        if model is not None and len(x) > 2:
            errors = np.abs(y - model.one_step(x, y))
            far = errors > 2 * _OFF * np.nanmedian(errors, axis=0)
            rejected = np.roll(((outliers != 0) | far).any(axis=1), -self._layout.delay)[:, None]
            x = np.where(rejected & lone_spikes(np.nan_to_num(held_over_gaps(x))), np.nan, x)
        return x, y, believed

    def misfits(self, model: Dynamics, since: int, memory: float) -> list[Better]:
        """Of the rows from `since`, and within a few of the estimate's `memory`."""
        if not self._blocks:
            return []
        gain = None if self._layout.y_lags or np.isfinite(memory) else model.gain
        rows = int(min(_FITTED, max(5 * memory, 500)))
        return misfits(self._layout, *self.since(max(since, self._end - rows), model), gain)

    def believes(self, output: int, values: list[float]) -> bool:
        """Whether over a twentieth of these readings went unflagged, or none of them is among the latest rows."""
        _, y, believed = self.since(0)
        found = np.isin(y[:, output], values)
        return not found.any() or bool(believed[found, output].mean() > 0.05)

    def simulated(self, model: Dynamics, since: int) -> Iterator[Stuck | Astray]:
        """What a free run shows: readings that repeat against it, or that it is no better than a constant."""
        reach = self._layout.reach
        if min(self._count, self._end - since) <= reach + 10 * _LEAST or model.radius > 1:
            return
        (x, y, believed), raw = self.since(since, model), self.since(since)[0]
        start = np.nan_to_num(held_over_gaps(np.where(believed, y, np.nan)[: reach + _FITTED]))[:reach]
        errors = np.abs(y - model.free_run(x, start))
        for at, known in enumerate((believed & np.isfinite(errors)).T):
            column, (rows, steep, step) = y[:, at], repeats(y[:, at])
            usual = np.median(errors[known & ~rows, at]) if (known & ~rows).any() else 0.0
            wrong = known & rows & (errors[:, at] > max(_OFF * usual, step))
            wrong |= known & steep  # a model that has learnt from a limit does not contradict it
            if wrong.sum() >= _LEAST and not _does_harm(model, x, np.where(believed, y, np.nan), start, at, rows, step):
                wrong = np.zeros_like(wrong)
            if wrong.sum() < _LEAST and (np.nanstd(raw[steep], 0) > 4 * np.nanstd(raw[~steep], 0)).any():
                wrong = steep  # flagged or not, they are the rows that would tell most
            if wrong.sum() >= _LEAST:
                value = float(np.sort(column[wrong])[wrong.sum() // 2])
                at_limit = value in (column[known | wrong].min(), column[known | wrong].max())
                yield Stuck(at, value, int(wrong.sum()), self._end - len(y) + int(wrong.argmax()), at_limit)
            elif self._layout.y_lags and known.any() and _is_astray(column[known], errors[known, at], step):
                yield Astray(at)


def _does_harm(model: Dynamics, x: Array, y: Array, start: Array, at: int, repeated: Mask, step: float) -> bool:
    """Whether a fit of the other rows has clearly less error in them, or puts three `repeated` readings far off."""
    others = y.copy()
    others[repeated, at] = np.nan
    design = model.layout.design(x, others)
    rows = np.isfinite(design).all(axis=1) & np.isfinite(others[:, at])
    if rows.sum() < 3 * model.layout.size:
        return True
    ours, scale = (others - model.one_step(x, others))[rows, at], np.abs(design[rows]).max(axis=0) + 1e-300
    move = np.linalg.lstsq(design[rows] / scale, ours)[0] / scale
    deviation, count = np.std(ours - design[rows] @ move), model.layout.n_coefficients
    system, intercept = model.system.copy(), model.intercept.copy()
    system[at] += move[:count]
    intercept[at] += move[count:].sum()
    off = np.abs(y - Dynamics(model.layout, system, intercept).free_run(x, start))[:, at]
    far = off[repeated] > max(_FAR * deviation, _OFF * np.nanmedian(off[~repeated]), step)
    return bool(np.sqrt(np.mean(ours**2)) > _WORSE * deviation or far.sum() > 2)


def _is_astray(y: Array, errors: Array, step: float) -> bool:
    """Whether the free run's 80th-percentile error is over 0.7 of the output's own distance from its median.

    A percentile is used so that glitches in the inputs do not count.
    """
    return bool(np.quantile(errors, 0.8) > max(0.7 * np.quantile(np.abs(y - np.median(y)), 0.8), 0.3 * y.std(), step))
