"""Rows in, repaired rows out, a few rows later. How the rows are split between calls changes no bit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..arrays import Array, Mask, as_real
from ..errors import InputError
from ..estimators.threads import one_thread
from .first_rows import choose_lags, start
from .kernels.moves import GAP, GLITCH, GOOD
from .kernels.sweep import LOOK_AHEAD, sweep
from .sensors import LEAST_ROWS, centre_and_scale, not_a_sensor, resolution

FIRST_ROWS = 500
"""Rows that are held for the first model, or 10 for each column if that is more."""
_BLOCK, _LONGEST_BLOCK = 100, 1000
"""Rows between two models. It grows from the first to the second, or 4 for each column."""
_KEPT = 2 * LOOK_AHEAD
_HUGE = 1e8
"""In a column's scale. Readings are cut to this before any arithmetic."""


class Repaired(NamedTuple):
    readings: Array
    estimates: Array
    """The readings where they are good."""
    labels: NDArray[np.int8]
    """Those of `kernels.repair.moves`."""


class _Sensors:
    """The model of a fixed set of columns, and its latest rows."""

    def __init__(self, rows: Array) -> None:
        self._centre, self._scale = np.array(list(map(centre_and_scale, rows.T))).T
        raw, width = self._scaled(rows), rows.shape[1]
        step, zero = np.array(list(map(resolution, raw.T))), self._scaled(np.zeros(width))
        self._longest = max(_LONGEST_BLOCK, 4 * width)
        self._table, self._learner, self._model = start(raw, choose_lags(*raw.shape), step, zero, self._longest)
        self._first, self._filled, self._given = self._model.lags, len(rows), 0
        self._learnt, self._seen = len(rows) - LOOK_AHEAD, len(rows)
        self._due = self._filled + _BLOCK

    def _scaled(self, rows: Array) -> Array:
        return np.where(np.isfinite(rows), np.clip((rows - self._centre) / self._scale, -_HUGE, _HUGE), np.nan)

    @property
    def room(self) -> int:
        return self._due - self._filled

    def push(self, rows: Array) -> None:
        """At most `room` rows. `take` must follow."""
        stop = self._filled + len(rows)
        self._table.raw[self._filled : stop] = self._scaled(rows)
        sweep(self._model, self._table, self._first, self._filled, stop, stop - 1)
        self._filled, self._seen = stop, self._seen + len(rows)

    def take(self, final: bool) -> tuple[Array, NDArray[np.int8]]:
        """The estimates and labels of the rows that have been decided on since the last call."""
        table, stop = self._table, self._filled - LOOK_AHEAD * (not final)
        if final:
            sweep(self._model, table, self._first, stop, stop + LOOK_AHEAD, stop - 1)
        rows, self._given = slice(self._given, stop), stop
        result = self._centre + self._scale * table.values[rows], table.labels[rows].copy()
        if not final and not self.room:
            self._learner.add(table, self._learnt, stop, self._model)
            self._model = self._learner.model()
            for part in (table.raw, table.values, table.labels):
                part[:_KEPT] = part[self._filled - _KEPT : self._filled]
            self._filled, self._given, self._learnt = _KEPT, _KEPT - LOOK_AHEAD, _KEPT - LOOK_AHEAD
            self._due = _KEPT + int(np.clip(self._seen // 30, _BLOCK, self._longest))
        return result


class Repairer:
    def __init__(self, width: int, every_column: bool = False) -> None:
        """Columns that are no sensors are passed over for as long as that lasts, unless `every_column` is asked for."""
        limits.require("columns to check", width, limits.SENSORS)
        self._every_column, self._span = every_column, max(FIRST_ROWS, 10 * width)
        self._recent, self._owed = np.zeros((0, width)), 0
        """The latest readings, of which the last `_owed` have not been answered."""
        self._sensors: _Sensors | None = None
        self.passed_over: dict[int, str] = {}
        self.checked: list[int] = []
        self.rows = 0

    def push(self, rows: Array) -> Repaired:
        parts, done = [self._answer(0)], 0
        with one_thread(), np.errstate(all="ignore"):
            while done < len(rows):
                room = min(self._span - self.rows % self._span, self._sensors.room if self._sensors else self._span)
                new = np.ascontiguousarray(rows[done : done + room])
                self._recent = np.vstack([self._recent[-self._span :], new])
                done, self.rows, self._owed = done + len(new), self.rows + len(new), self._owed + len(new)
                if self._sensors is not None:
                    self._sensors.push(new[:, self.checked])
                if self.rows == self._span:
                    self._look_at_columns()
                if self.rows >= self._span:
                    parts.append(self._answer(self._owed - LOOK_AHEAD))
                if self.rows > self._span and self.rows % self._span == 0 and (fresh := self._look_at_columns()):
                    fresh.take(final=False)  # those rows have been answered
        return Repaired._make(map(np.concatenate, zip(*parts, strict=True)))

    def finish(self) -> Repaired:
        if self.rows < LEAST_ROWS:
            raise InputError(f"there are {self.rows} rows, and it takes {LEAST_ROWS} to tell a glitch from noise.")
        with one_thread(), np.errstate(all="ignore"):
            if self.rows < self._span:
                self._look_at_columns()
            return self._answer(self._owed, final=True)

    def _look_at_columns(self) -> _Sensors | None:
        """Start afresh if a column has turned out to be a sensor, and return the new model."""
        rows, others = self._recent[-self._span :], sorted(set(range(self._recent.shape[1])) - set(self.checked))
        found = {j: None if self._every_column else not_a_sensor(rows[:, j]) for j in others}
        self.passed_over = {j: self.passed_over.get(j, reason) for j, reason in found.items() if reason}
        if len(self.passed_over) < len(others):
            self.checked = [j for j in range(rows.shape[1]) if j not in self.passed_over]
            self._sensors = _Sensors(rows[:, self.checked])
            return self._sensors
        return None

    def _answer(self, count: int, final: bool = False) -> Repaired:
        readings = self._recent[len(self._recent) - self._owed :][:count]
        estimates, labels = readings.copy(), np.where(np.isfinite(readings), GOOD, GAP).astype(np.int8)
        if self._sensors is not None and count:
            values, found = (part[-count:] for part in self._sensors.take(final))
            labels[:, self.checked] = found
            estimates[:, self.checked] = np.where(found == GOOD, readings[:, self.checked], values)
        self._owed -= count
        return Repaired(readings, estimates, labels)


@dataclass(frozen=True)
class Cleaned:
    values: Array
    """The table, with estimates in its bad cells. Gaps stay as they were."""
    flagged: Mask


def clean(table: Any) -> Cleaned:
    """Find and repair the glitches of a table (rows, columns), as `orhorls clean` does. NaN marks a gap.

    >>> import numpy as np
    >>> table = np.sin(np.arange(300)[:, None] / [9, 14]) + np.random.default_rng(0).normal(0, 0.01, (300, 2))
    >>> table[100, 1] += 2
    >>> np.argwhere(clean(table).flagged).tolist()
    [[100, 1]]
    """
    table = as_real(table, "the table")
    if table.ndim != 2 or not table.shape[1]:
        raise InputError(f"the table must have rows and columns, but its shape is {table.shape}.")
    repairer = Repairer(table.shape[1])
    _, estimates, labels = map(np.concatenate, zip(repairer.push(table), repairer.finish(), strict=True))
    return Cleaned(np.where(labels >= GLITCH, estimates, table), labels >= GLITCH)
