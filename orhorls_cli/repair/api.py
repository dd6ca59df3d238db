"""`orhorls_cli.clean`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Mask, as_real
from ..errors import InputError
from .labels import Repaired
from .routing import Router, Settings


@dataclass(frozen=True)
class Cleaned:
    values: Array
    """The table, with estimates in its bad cells, or NaN where nothing predicts one. Gaps stay as they were."""
    flagged: Mask
    """The cells that were changed."""
    suspect: Mask
    """Those that are doubted, but were left."""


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


def clean(
    table: Any,
    *,
    repair: str = "sure",
    range: Mapping[int, tuple[float | None, float | None]] | None = None,
    group: int | None = None,
    time: Any = None,
) -> Cleaned:
    """Find and repair the faults of a table (rows, columns), as `orhorls clean` does. NaN marks a gap.

    Columns count from 0. `range` maps one to what its sensor can read, and `group` is the one with a device's id.
    `time` has a number, a datetime64 or a date as text for each row.

    >>> import numpy as np
    >>> table = np.sin(np.arange(300)[:, None] / [9, 14]) + np.random.default_rng(0).normal(0, 0.01, (300, 2))
    >>> table[100, 1] += 2
    >>> np.argwhere(clean(table).flagged).tolist()
    [[100, 1]]
    """
    table, times = as_real(table, "the table"), None if time is None else np.asarray(time)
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
