"""A whole table through the repairers: one for each device, with gaps put in where the times have a hole."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..arrays import Array, Integers
from ..errors import InputError
from ..estimators.threads import one_thread
from ..survey.columns import Kind
from ..survey.times import BLOCK, Timeline
from .labels import ABSURD, GLITCH, LONGEST_RUN, Repaired
from .repairer import LEAST_ROWS, Repairer

_HOLE_ROWS = LONGEST_RUN + 2
"""A hole becomes a gap of this many rows, which no run and no estimate reaches across."""
_LONGEST_WAIT = 100_000
"""Every so many rows, a device that has kept a row waiting for as long is finished, and starts afresh."""


@dataclass
class Settings:
    ranges: Array
    """(2, d): what each sensor can read."""
    every_column: bool = False
    repair: str = "sure"
    """"sure", "all", or "impossible" for codes and the like alone."""


class _Device:
    def __init__(self, settings: Settings) -> None:
        self.repairer, self.timeline = Repairer(settings.ranges, settings.every_column), Timeline()
        self._held: list[tuple[Array, NDArray[Any] | None, Integers]] = []
        self.owed: Integers = np.zeros(0, dtype=np.int64)
        """The table's row for each that is not answered yet, or -1 for one of a hole."""
        self.rows = 0

    @property
    def oldest(self) -> float:
        return float(np.concatenate([self.owed[self.owed >= 0], *(part[2] for part in self._held), [np.inf]])[0])

    def add(self, values: Array, times: NDArray[Any] | None, numbers: Integers) -> None:
        self._held.append((values, times, numbers))
        self.rows += len(values)

    def answer(self, final: bool) -> tuple[Integers, Repaired]:
        parts = [Repaired.untouched(np.zeros((0, len(self.repairer.columns))))]
        if self._held and (final or self.rows >= BLOCK):
            values, numbers = (np.concatenate([part[at] for part in self._held]) for at in (0, 2))
            if times := [part[1] for part in self._held if part[1] is not None]:
                holes = np.flatnonzero(self.timeline.after_holes(np.concatenate(times))).repeat(_HOLE_ROWS)
                values, numbers = np.insert(values, holes, np.nan, axis=0), np.insert(numbers, holes, -1)
            self._held, self.owed = [], np.append(self.owed, numbers)
            parts.append(self.repairer.push(values))
        rows = Repaired.joined(parts + ([self.repairer.finish()] if final else []))
        numbers, self.owed = np.split(self.owed, [len(rows.labels)])
        return (numbers[numbers >= 0], rows.rows(numbers >= 0)) if (numbers < 0).any() else (numbers, rows)


class Router:
    """Answers the rows in the order in which they came."""

    def __init__(self, settings: Settings) -> None:
        limits.require("columns to check", width := settings.ranges.shape[1], limits.SENSORS)
        self.settings, self.rows, self._answered = settings, 0, 0
        self._devices: dict[Hashable, _Device] = {}
        self._ready = [(np.zeros(0, dtype=np.int64), Repaired.untouched(np.zeros((0, width))))]
        self.kinds: list[Kind | None] = [None] * width
        """The kind of each column, once the table has ended. If it is a sensor for any device, that kind counts."""
        self.timelines: list[Timeline] = []

    def push(self, values: Array, times: NDArray[Any] | None = None, ids: NDArray[Any] | None = None) -> Repaired:
        """With `ids`, rows that have the same one are one device's."""
        with one_thread(), np.errstate(all="ignore"):
            done = 0
            while done < len(values):
                rows = np.arange(done, done := min(len(values), done + _LONGEST_WAIT - self.rows % _LONGEST_WAIT))
                names, which = (np.zeros(1), 0 * rows) if ids is None else np.unique(ids[rows], return_inverse=True)
                for index, name in enumerate(map(str, names.tolist())):
                    if name not in self._devices:
                        limits.require("devices x columns", (len(self._devices) + 1) * values.shape[1], limits.DEVICES)
                        self._devices[name] = _Device(self.settings)
                    own, device = rows[which == index], self._devices[name]
                    device.add(values[own], None if times is None else times[own], own - rows[0] + self.rows)
                    self._ready.append(device.answer(final=False))
                self.rows += len(rows)
                if self.rows % _LONGEST_WAIT == 0:
                    self._retire(
                        [key for key, each in self._devices.items() if each.oldest < self.rows - _LONGEST_WAIT]
                    )
        return self._in_order()

    def finish(self) -> Repaired:
        if self.rows < LEAST_ROWS:
            raise InputError(f"there are {self.rows} rows, and it takes {LEAST_ROWS} to tell a glitch from noise.")
        with one_thread(), np.errstate(all="ignore"):
            self._retire(list(self._devices))
        return self._in_order()

    def _retire(self, names: list[Hashable]) -> None:
        for device in map(self._devices.pop, names):
            self._ready.append(device.answer(final=True))
            self.timelines.append(device.timeline)
            pairs = zip(self.kinds, device.repairer.columns, strict=True)
            self.kinds = [old if old is not None and old.measures else new.kind for old, new in pairs]

    def _in_order(self) -> Repaired:
        numbers, rows = np.concatenate([part[0] for part in self._ready]), Repaired.joined([p[1] for p in self._ready])
        if (np.diff(numbers) < 0).any():
            rows, numbers = rows.rows(order := np.argsort(numbers, kind="stable")), numbers[order]
        count = int((numbers == self._answered + np.arange(len(numbers))).sum())
        self._ready, self._answered = [(numbers[count:], rows.rows(slice(count, None)))], self._answered + count
        rows = rows.rows(slice(count))
        if self.settings.repair != "sure":
            rows.sure[:] = (self.settings.repair == "all") | (rows.labels < GLITCH) | (rows.labels >= ABSURD)
        return rows
