"""`orhorls_cli.clean`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, Mask, as_real
from ...errors import InputError
from ...frames import Frame, as_times, is_frame
from ...repair.labels import Repaired
from ...repair.routing import Router, Settings


@dataclass(frozen=True)
class Cleaned:
    values: Array
    """The table, with estimates in its bad cells, or NaN where nothing predicts one. Gaps stay as they were."""
    flagged: Mask
    """The cells that were changed."""
    suspect: Mask
    """Those that are doubted, but were left."""
    frame: Any = None
    """For a pandas or polars frame: a copy of it, with its index and types, repaired."""


def sensor_ranges(width: int, given: Mapping[int, tuple[float | None, float | None]]) -> Array:
    """(2, d), infinite where no end is given."""
    ranges = np.repeat([[-np.inf], [np.inf]], width, axis=1)
    for column, (low, high) in given.items():
        if column not in range(width):
            raise InputError(f"a range is for a column from 0 to {width - 1}, not for {column!r}.")
        ranges[:, column] = -np.inf if low is None else low, np.inf if high is None else high
        if not ranges[0, column] < ranges[1, column]:
            raise InputError(f"a range must run from low to high, not from {low} to {high}.")
    return ranges


def _clean_frame(frame: Frame, repair: str, ranges: Mapping[Any, Any], group: Any, time: Any) -> Cleaned:
    """The columns that hold no numbers are NaN in the values, and are never flagged."""
    named = time is None or np.ndim(time) == 0
    clock = None if not named else frame.dates if time is None else frame.position(time)
    values, checked = np.full((len(frame), len(frame.names)), np.nan), [at for at in frame.numeric if at != clock]
    values[:, frame.numeric] = frame.numbers(frame.numeric).reshape(len(frame), -1)
    table, device = np.full_like(values, np.nan), None if group is None else frame.position(group)
    table[:, checked] = values[:, checked]
    if device is not None:
        table[:, device] = np.unique(np.array(frame.column(device).to_list(), object).astype(str), return_inverse=True)[
            1
        ]
    limits = {frame.position(key): ends for key, ends in ranges.items()}
    found = clean(table, repair=repair, range=limits, group=device, time=frame.times(clock) if named else time)
    values = np.where(found.flagged, found.values, values)
    return Cleaned(values, found.flagged, found.suspect, frame.repaired(found.flagged, values))


def clean(
    table: Any,
    *,
    repair: str = "sure",
    range: Mapping[Any, tuple[float | None, float | None]] | None = None,
    group: Any = None,
    time: Any = None,
) -> Cleaned:
    """Find and repair the faults of a table (rows, columns), as `orhorls clean` does. NaN marks a gap.

    Columns count from 0. `range` maps one to what its sensor can read, and `group` is the one with a device's id.
    `time` has a number, a datetime64 or a date as text for each row. With a frame, all three may name columns,
    and the times default to its dates.

    >>> import numpy as np
    >>> table = np.sin(np.arange(300)[:, None] / [9, 14]) + np.random.default_rng(0).normal(0, 0.01, (300, 2))
    >>> table[100, 1] += 2
    >>> np.argwhere(clean(table).flagged).tolist()
    [[100, 1]]
    """
    if is_frame(table):
        return _clean_frame(Frame(table, "the table"), repair, range or {}, group, time)
    table, times = as_real(table, "the table"), None if time is None else as_times(time)
    if table.ndim != 2 or not table.shape[1]:
        raise InputError(f"the table must have rows and columns, but its shape is {table.shape}.")
    if times is not None and times.shape != table.shape[:1]:
        raise InputError(f"time must have one entry for each of the {len(table)} rows, but its shape is {times.shape}.")
    if group is not None and group not in np.arange(table.shape[1]):
        raise InputError(f"group must be a column from 0 to {table.shape[1] - 1}, not {group!r}.")
    if repair not in ("sure", "all"):
        raise InputError(f"repair must be 'sure' or 'all', not {repair!r}.")
    router = Router(Settings(sensor_ranges(table.shape[1], range or {}), repair=repair))
    rows = Repaired.joined([router.push(table, times, None if group is None else table[:, group]), router.finish()])
    return Cleaned(np.where(rows.changed, rows.estimates, table), rows.changed, rows.suspect)
