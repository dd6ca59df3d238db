"""A whole table through the repairers: one for each device, with gaps put in where the times have a hole."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..arrays import Array, Integers
from ..errors import InputError
from ..estimators.threads import one_thread
from ..survey.columns import Kind
from ..survey.devices import by_device
from ..survey.spacing import BLOCK, Spacing
from ..survey.whole import Survey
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
    def __init__(self, settings: Settings, whole: Survey | None) -> None:
        self.repairer = Repairer(settings.ranges, settings.every_column, whole)
        self.spacing: Spacing | None = None
        self.rows = 0
        self._held: list[tuple[Array, Array | None, Integers]] = []
        """Rows that wait until the usual step of the times is known: their readings, times and numbers."""
        self._owed: Integers = np.zeros(0, dtype=np.int64)
        """The table's row for each that is not answered yet, or -1 for one of a hole."""

    @property
    def oldest(self) -> float:
        """The first row of the table that it has not answered."""
        waiting: list[Any] = [self._owed[self._owed >= 0], *(numbers for _, _, numbers in self._held), [np.inf]]
        return float(np.concatenate(waiting)[0])

    def add(self, values: Array, times: Array | None, numbers: Integers) -> None:
        self._held.append((values, times, numbers))
        self.rows += len(values)

    def _release_held(self) -> Array:
        """The held rows, with gaps put in at each hole in time."""
        value_parts, time_parts, number_parts = zip(*self._held, strict=True)
        self._held = []
        values = np.concatenate(value_parts)
        numbers = np.concatenate(number_parts)
        if time_parts[0] is not None:
            times = np.concatenate(time_parts)
            self.spacing = self.spacing or Spacing(times)
            holes = np.flatnonzero(self.spacing.after_holes(times)).repeat(_HOLE_ROWS)
            values = np.insert(values, holes, np.nan, axis=0)
            numbers = np.insert(numbers, holes, -1)
        self._owed = np.append(self._owed, numbers)
        return values

    def answer(self, final: bool) -> tuple[Integers, Repaired]:
        """The rows that have been decided on, and their numbers in the table."""
        parts = [Repaired.untouched(np.zeros((0, len(self.repairer.columns))))]
        if self._held and (final or self.rows >= BLOCK):
            parts.append(self.repairer.push(self._release_held()))
        if final:
            parts.append(self.repairer.finish())
        rows = Repaired.joined(parts)
        numbers, self._owed = np.split(self._owed, [len(rows.labels)])
        is_real = numbers >= 0
        return (numbers, rows) if is_real.all() else (numbers[is_real], rows.rows(is_real))


class Router:
    """Answers the rows in the order in which they came."""

    def __init__(self, settings: Settings, surveys: Mapping[str, Survey] | None = None) -> None:
        """`surveys` are those of each device's rows in the whole log, which a pipe lacks."""
        width = settings.ranges.shape[1]
        limits.require("columns to check", width, limits.SENSORS)
        self.settings = settings
        self.rows = 0
        self.holes = 0
        self.kinds: list[Kind | None] = [None] * width
        """The kind of each column, once the table has ended. If it is a sensor for any device, that kind counts."""
        self._surveys = surveys or {}
        self._answered = 0
        self._devices: dict[str, _Device] = {}
        self._ready = [(np.zeros(0, dtype=np.int64), Repaired.untouched(np.zeros((0, width))))]

    def push(self, values: Array, times: Array | None = None, ids: NDArray[Any] | None = None) -> Repaired:
        """`times` are those of a `Timeline`. With `ids`, rows that have the same one are one device's."""
        start = 0
        while start < len(values):
            rows = slice(start, start + _LONGEST_WAIT - self.rows % _LONGEST_WAIT)
            start = rows.stop
            with one_thread(), np.errstate(all="ignore"):
                self._route(values[rows], None if times is None else times[rows], None if ids is None else ids[rows])
        return self._in_order()

    def _route(self, values: Array, times: Array | None, ids: NDArray[Any] | None) -> None:
        numbers = self.rows + np.arange(len(values))
        for name, own in by_device(ids):
            if name not in self._devices:
                limits.require("devices x columns", (len(self._devices) + 1) * values.shape[1], limits.DEVICES)
                self._devices[name] = _Device(self.settings, self._surveys.get(name))
            device = self._devices[name]
            device.add(values[own], None if times is None else times[own], numbers[own])
            self._ready.append(device.answer(final=False))
        self.rows += len(values)
        if self.rows % _LONGEST_WAIT == 0:
            self._retire([name for name, each in self._devices.items() if each.oldest < self.rows - _LONGEST_WAIT])

    def finish(self) -> Repaired:
        if self.rows < LEAST_ROWS:
            raise InputError(f"there are {self.rows} rows, and it takes {LEAST_ROWS} to tell a glitch from noise.")
        with one_thread(), np.errstate(all="ignore"):
            self._retire(list(self._devices))
        return self._in_order()

    def _retire(self, names: list[str]) -> None:
        for device in map(self._devices.pop, names):
            self._ready.append(device.answer(final=True))
            if device.spacing is not None:
                self.holes += device.spacing.holes
            for j, kind in enumerate(self.kinds):
                if kind is None or not kind.measures:
                    self.kinds[j] = device.repairer.survey.in_effect(j).kind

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
