"""This module sends each row of a table to the repairer of its device, and puts the results back in the table's order.

Where a device's times have a hole, rows of gaps are inserted, so that the rows across the hole are not neighbours.
"""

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
from ..survey.spacing import STEP_WINDOW_ROWS, Spacing
from ..survey.whole import Survey
from .labels import ABSURD, GLITCH, LONGEST_RUN, Repaired
from .repairer import LEAST_ROWS, Repairer

_HOLE_ROWS = LONGEST_RUN + 2
"""Where the times jump by far more than usual, this many rows of NaN are inserted, which is more than any glitch or
estimate reaches across."""
_LONGEST_WAIT = 100_000
"""Rows are returned in the table's order, so a device that falls silent holds up all later rows. At every multiple of
this many rows, a device whose oldest unreturned row is more than this many rows old has its rows labelled as if its log
had ended, and starts afresh. This bounds the memory in use."""


@dataclass
class RepairSettings:
    """What the user has chosen about the repair of a table of d columns."""

    ranges: Array
    """(2, d): the lowest and the highest value that each sensor can read. An unknown end is infinite."""
    every_column: bool = False
    """Whether columns that look like counters, on/off signals or constants are checked like sensors."""
    repair: str = "sure"
    """Which faults are changed: "sure" (the certain ones), "all" (the doubtful ones too), or "impossible" (only error
    codes, absurdly large values and readings out of range)."""


class _DeviceStream:
    """One device's repairer, with the record of which rows of the table that repairer has yet to return."""

    def __init__(self, settings: RepairSettings, whole: Survey | None) -> None:
        """`whole` holds the column statistics of all of this device's rows, or None if the log is a pipe."""
        self.repairer = Repairer(settings.ranges, settings.every_column, whole)
        self.spacing: Spacing | None = None
        """The finder of unusually long steps in the device's times. It is None until rows with times have gone to the
        repairer."""
        self._rows_added = 0
        self._held: list[tuple[Array, Array | None, Integers]] = []
        """The readings, times and row numbers of blocks that have not gone to the repairer. The first blocks wait
        until there are `STEP_WINDOW_ROWS` rows, from which the usual time step is estimated."""
        self._pending_numbers: Integers = np.zeros(0, dtype=np.int64)
        """For each row that `repairer` has not returned, its number in the table, or -1 for a row of NaN that was
        inserted at a jump in time."""

    @property
    def oldest_pending_row(self) -> float:
        """The table's number for this device's first row that has not been returned, or infinity if there is none."""
        in_repairer = self._pending_numbers[self._pending_numbers >= 0]
        held = [numbers for _, _, numbers in self._held]
        in_order: list[Any] = [in_repairer, *held, [np.inf]]
        return float(np.concatenate(in_order)[0])

    def add(self, values: Array, times: Array | None, numbers: Integers) -> None:
        """Hold the device's next `values` (n, d), with their `times` (n,) and their row `numbers` (n,) in the table."""
        self._held.append((values, times, numbers))
        self._rows_added += len(values)

    def _release_held(self) -> Array:
        """Return the readings (n, d) that `add` has stored, with rows of NaN inserted at each jump in time.

        Their row numbers move to `_pending_numbers`.
        """
        value_parts, time_parts, number_parts = zip(*self._held, strict=True)
        self._held = []
        values = np.concatenate(value_parts)
        numbers = np.concatenate(number_parts)
        if time_parts[0] is not None:
            times = np.concatenate(time_parts)
            if self.spacing is None:
                self.spacing = Spacing(times)
            insertion_points = np.flatnonzero(self.spacing.after_holes(times)).repeat(_HOLE_ROWS)
            values = np.insert(values, insertion_points, np.nan, axis=0)
            numbers = np.insert(numbers, insertion_points, -1)
        self._pending_numbers = np.append(self._pending_numbers, numbers)
        return values

    def take(self, final: bool) -> tuple[Integers, Repaired]:
        """Run the repairer, and return (row numbers in the table, rows) for the rows whose labels are now settled.

        Rows of NaN that were inserted at jumps in time are left out. With `final`, the device's rows have ended, and
        all that remain are returned.
        """
        parts = [Repaired.untouched(np.zeros((0, len(self.repairer.columns))))]
        if self._held and (final or self._rows_added >= STEP_WINDOW_ROWS):
            parts.append(self.repairer.push(self._release_held()))
        if final:
            parts.append(self.repairer.finish())
        rows = Repaired.joined(parts)
        numbers, self._pending_numbers = np.split(self._pending_numbers, [len(rows.labels)])
        is_from_table = numbers >= 0
        if is_from_table.all():
            return numbers, rows
        return numbers[is_from_table], rows.rows(is_from_table)


class Router:
    """Repairs a table whose rows may come from several devices, and returns the rows in the order in which they came.

    Call `push` with each block of rows, and `finish` after the last. Each device's rows are judged by themselves.
    """

    def __init__(self, settings: RepairSettings, surveys: Mapping[str, Survey] | None = None) -> None:
        """`surveys` maps each device's id to the column statistics of all its rows. It is None for a pipe."""
        width = settings.ranges.shape[1]
        limits.require("columns to check", width, limits.SENSORS)
        self.settings = settings
        self.holes = 0
        """The number of unusually long steps in the times of all devices. It is complete once `finish` has been
        called."""
        self.kinds: list[Kind | None] = [None] * width
        """The kind of each column, after `finish`. If a column is a measurement on any device, that kind is given."""
        self._surveys = {} if surveys is None else surveys
        self._rows_pushed = 0
        self._rows_returned = 0
        self._devices: dict[str, _DeviceStream] = {}
        self._decided = [(np.zeros(0, dtype=np.int64), Repaired.untouched(np.zeros((0, width))))]
        """The row numbers and the results of blocks whose labels are final, but that have not been returned."""

    def push(self, values: Array, times: Array | None = None, ids: NDArray[Any] | None = None) -> Repaired:
        """Take in the next `values` (n, d), and return the next rows of the table whose labels are final, if any.

        `times` (n,) are the rows' times as numbers, from `Timeline.read`. `ids` (n,) says which device each row is
        from. Without `ids`, all rows are from one device.
        """
        start = 0
        while start < len(values):
            rows_until_check = _LONGEST_WAIT - self._rows_pushed % _LONGEST_WAIT
            block = slice(start, start + rows_until_check)
            start = block.stop
            block_times = None if times is None else times[block]
            block_ids = None if ids is None else ids[block]
            with one_thread(), np.errstate(all="ignore"):
                self._route(values[block], block_times, block_ids)
        return self._take_in_order()

    def _route(self, values: Array, times: Array | None, ids: NDArray[Any] | None) -> None:
        """Give each device its rows of a block, and collect the rows that it has labelled in `_decided`.

        If the block ends at a multiple of `_LONGEST_WAIT` rows, each device with an unreturned row older than that has
        its rows labelled as if its log had ended.
        """
        numbers = self._rows_pushed + np.arange(len(values))
        for name, own_rows in by_device(ids):
            if name not in self._devices:
                limits.require("devices x columns", (len(self._devices) + 1) * values.shape[1], limits.DEVICE_COLUMNS)
                self._devices[name] = _DeviceStream(self.settings, self._surveys.get(name))
            device = self._devices[name]
            own_times = None if times is None else times[own_rows]
            device.add(values[own_rows], own_times, numbers[own_rows])
            self._decided.append(device.take(final=False))
        self._rows_pushed += len(values)

        if self._rows_pushed % _LONGEST_WAIT == 0:
            oldest_allowed = self._rows_pushed - _LONGEST_WAIT
            overdue = [name for name, device in self._devices.items() if device.oldest_pending_row < oldest_allowed]
            self._finish_devices(overdue)

    def finish(self) -> Repaired:
        """Return all rows that `push` has not returned. Raises `InputError` if the table had fewer than 20 rows."""
        if self._rows_pushed < LEAST_ROWS:
            raise InputError(
                f"there are {self._rows_pushed} rows, and it takes {LEAST_ROWS} to tell a glitch from noise."
            )
        with one_thread(), np.errstate(all="ignore"):
            self._finish_devices(list(self._devices))
        return self._take_in_order()

    def _finish_devices(self, names: list[str]) -> None:
        """Label all remaining rows of the named devices, record their time jumps and column kinds, and forget them."""
        for name in names:
            device = self._devices.pop(name)
            self._decided.append(device.take(final=True))
            if device.spacing is not None:
                self.holes += device.spacing.holes
            for j, kind in enumerate(self.kinds):
                if kind is None or not kind.measures:
                    self.kinds[j] = device.repairer.survey.in_effect(j).kind

    def _take_in_order(self) -> Repaired:
        """Return the labelled rows that follow the last returned row, up to the first row that has no final label.

        The setting `repair` is applied here. With "all", every fault is marked to be changed. With "impossible", only
        error codes, absurdly large values and readings out of range are.
        """
        numbers = np.concatenate([part_numbers for part_numbers, _ in self._decided])
        rows = Repaired.joined([part_rows for _, part_rows in self._decided])
        if (np.diff(numbers) < 0).any():
            order = np.argsort(numbers, kind="stable")
            rows = rows.rows(order)
            numbers = numbers[order]

        is_consecutive = numbers == self._rows_returned + np.arange(len(numbers))
        count = int(is_consecutive.sum())
        self._decided = [(numbers[count:], rows.rows(slice(count, None)))]
        self._rows_returned += count

        ready = rows.rows(slice(count))
        if self.settings.repair == "all":
            ready.sure[:] = True
        elif self.settings.repair != "sure":
            ready.sure[:] = (ready.labels < GLITCH) | (ready.labels >= ABSURD)
        return ready
