"""The autoregression of a fixed set of sensors: it proposes repairs, and says how plain each one is."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .first_rows import choose_lags, start
from .kernels.sweep import KEPT, sweep
from .labels import GLITCH, LOOK_AHEAD, Labels

_BLOCK, _LONGEST_BLOCK = 100, 1000
"""Rows between two fits of the model. That grows from _BLOCK to _LONGEST_BLOCK, and is at least 4 for each column."""
_HUGE = 1e8
"""In a column's scale. Readings are cut to this before any arithmetic."""


class Proposals(NamedTuple):
    """(n, d), in the columns' units."""

    values: Array
    labels: Labels
    misses: Array
    """How far each reading is from what its neighbours and the other columns predict."""
    roughness: Array
    """For a glitch, the 85th percentile of the misses around it."""


def _centre_and_scale(values: Array) -> tuple[float, float]:
    present = values[np.isfinite(values)]
    if not len(present):
        return 0.0, 1.0
    low, centre, high = np.quantile(present, [0.1, 0.5, 0.9], method="nearest")
    others = np.abs(present[present != centre] - centre)
    return float(centre), float((high - low) / 2.56 or (np.median(others) if len(others) else abs(centre) or 1.0))


class SecondPass:
    def __init__(self, rows: Array, steps: Array) -> None:
        """Start from a batch of `rows`, of sensors with the given `steps`."""
        self._centre, self._scale = np.array(list(map(_centre_and_scale, rows.T))).T
        raw, self._longest = self._scaled(rows), max(_LONGEST_BLOCK, 4 * rows.shape[1])
        self._table, self._learner, self._model = start(
            raw, choose_lags(*raw.shape), steps / self._scale, self._longest
        )
        self._first, self._filled, self._given = self._model.lags, len(rows), 0
        self._learnt, self._seen = len(rows) - LOOK_AHEAD, len(rows)
        self._due = self._filled + _BLOCK

    def _scaled(self, rows: Array) -> Array:
        return np.where(np.isfinite(rows), np.clip((rows - self._centre) / self._scale, -_HUGE, _HUGE), np.nan)

    def push(self, rows: Array, final: bool) -> Proposals:
        """Take in rows. Returns those that have been decided on since the last call."""
        table, parts = self._table, [self._take(self._filled - LOOK_AHEAD)]
        while len(rows):
            new, rows = np.split(rows, [self._due - self._filled])
            stop = self._filled + len(new)
            table.raw[self._filled : stop] = self._scaled(new)
            sweep(self._model, table, self._first, self._filled, stop, stop - 1)
            self._filled, self._seen = stop, self._seen + len(new)
            parts.append(self._take(stop - LOOK_AHEAD))
            if stop == self._due:
                self._relearn()
        if final:
            sweep(self._model, table, self._first, self._filled, self._filled + LOOK_AHEAD, self._filled - 1)
            parts.append(self._take(self._filled))
        return Proposals._make(map(np.concatenate, zip(*parts, strict=True)))

    def _take(self, stop: int) -> Proposals:
        table, rows, self._given = self._table, slice(self._given, max(stop, self._given)), max(stop, self._given)
        labels, scale = table.labels[rows].copy(), self._scale
        roughness = np.where(labels == GLITCH, scale * table.roughness[rows], 0.0)
        return Proposals(self._centre + scale * table.values[rows], labels, scale * table.misses[rows], roughness)

    def _relearn(self) -> None:
        table = self._table
        self._learner.add(table, self._learnt, self._given, self._model)
        self._model = self._learner.model()
        for part in (table.raw, table.values, table.labels, table.misses, table.roughness):
            part[:KEPT] = part[max(self._filled - KEPT, 0) : self._filled]
        self._filled, self._given, self._learnt = KEPT, KEPT - LOOK_AHEAD, KEPT - LOOK_AHEAD
        self._due = KEPT + int(np.clip(self._seen // 30, _BLOCK, self._longest))
