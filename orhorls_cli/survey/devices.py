"""This module tells whether the rows of a log come from several devices, and which rows belong to each one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Integers
from .time_columns import has_dates
from .times import Timeline, Times

_MIN_ROWS_PER_DEVICE = 5
"""A column can hold device ids only if each id has at least this many rows, on average."""
_MIN_SWITCHES = 4
"""The id must change at least this many times between consecutive rows before devices count as interleaved."""
_MIN_SINGLE_ROW_SHARE = 0.4
"""Devices count as interleaved only if at least this share of the runs of rows with one id are a single row long."""
_MIN_MOVES = 10
"""A column can show that devices' rows are interleaved only if it has at least this many nonzero changes.

Only the changes between consecutive readings of the same device count.
"""
_MOVE_QUANTILE = 0.75
"""A device's usual change is this quantile of the sizes of the nonzero changes between its consecutive readings.

A much larger change between rows with different ids is a sign that the rows come from several devices.
"""
_MIN_JUMP_RATIO = 5.0
"""Rows come from interleaved devices only if some column has `jump > this * usual change`.

The jump is the median size of its change between adjacent rows with different device ids. The usual change is the 75th
percentile of the sizes of the nonzero changes between one device's consecutive readings.
"""
_MIN_IDS_FOR_ORDER_TEST = 6
"""A supposed column of device ids is tested for being a measurement only if it has this many distinct values or more.

The test is whether another column rises or falls steadily with the ids. With fewer ids, that could be chance.
"""
_MONOTONIC_SHARE = 0.9
"""A column holds no device ids if another column moves one way in at least this share of the steps from id to id.

The ids are taken in rising order, each at its first row. The two columns are then probably one measurement.
"""


def by_device(ids: NDArray[Any] | None) -> Iterator[tuple[str, slice | Integers]]:
    """Yield (id as text, index of its rows) for each distinct value of `ids` (n,), in sorted order.

    Each device's rows keep their order. If `ids` is None, there is one device, named "", which has all of the rows.
    """
    if ids is None:
        yield "", slice(None)
        return
    sortable_ids = ids.astype(str) if ids.dtype == object else ids
    distinct_ids, device_of_row = np.unique(sortable_ids, return_inverse=True)
    grouped_rows = np.argsort(device_of_row, kind="stable")
    group_starts = np.bincount(device_of_row).cumsum()[:-1]
    for device_id, rows in zip(distinct_ids, np.split(grouped_rows, group_starts), strict=True):
        name = str(device_id)
        if ids.dtype.kind == "f":
            # Parquet's integers arrive as floats in a batch that has a gap, and must get the same names there.
            name = name.removesuffix(".0")
        yield name, rows


def are_interleaved(ids: NDArray[Any], readings: Array) -> bool:
    """Return whether `ids` (n,) identifies devices whose rows are interleaved in the `readings` (n, columns).

    That requires few distinct ids, which often change after a single row. Some column must also jump much further where
    the id changes than it moves between the readings of one device. A valve's position can explain jumps too, but it
    stays the same for many rows.
    """
    distinct_ids, device_of_row = np.unique(ids, return_inverse=True)
    switch_rows = np.flatnonzero(np.diff(device_of_row))
    if not 1 < len(distinct_ids) <= len(ids) // _MIN_ROWS_PER_DEVICE:
        return False
    if len(switch_rows) < _MIN_SWITCHES or np.mean(np.diff(switch_rows) == 1) < _MIN_SINGLE_ROW_SHARE:
        return False

    grouped_rows = np.argsort(device_of_row, kind="stable")
    is_same_device = np.diff(device_of_row[grouped_rows]) == 0
    with np.errstate(all="ignore"):
        between_devices = np.abs(np.diff(readings, axis=0))[switch_rows]
        within_devices = np.abs(np.diff(readings[grouped_rows], axis=0))[is_same_device]
    for jumps, moves in zip(between_devices.T, within_devices.T, strict=True):
        jumps = jumps[np.isfinite(jumps)]
        moves = moves[moves > 0]
        if len(jumps) < _MIN_SWITCHES or len(moves) < _MIN_MOVES:
            continue
        if np.median(jumps) > _MIN_JUMP_RATIO * np.quantile(moves, _MOVE_QUANTILE):
            return True
    return False


def could_be_ids(values: Array, readings: Array) -> bool:
    """Return whether the numeric column `values` (n,) could hold device ids for the `readings` (n, columns).

    Ids are whole numbers. With six or more distinct values, no column of readings may rise or fall steadily with them,
    since the two columns are then probably one measurement in two units.
    """
    distinct_values, first_rows = np.unique(values, return_index=True)
    is_finite = np.isfinite(distinct_values)
    fractions = distinct_values[is_finite] % 1
    if fractions.any():
        return False
    if is_finite.sum() < _MIN_IDS_FOR_ORDER_TEST:
        return True
    steps = np.diff(readings[first_rows[is_finite]], axis=0)
    rising_share = (steps > 0).mean(axis=0)
    falling_share = (steps < 0).mean(axis=0)
    return bool((np.maximum(rising_share, falling_share) < _MONOTONIC_SHARE).all())


def are_concatenated(ids: NDArray[Any], times: Times) -> bool:
    """Return whether `ids` (n,) identifies devices whose logs were joined end to end.

    That requires each id to have all of its rows together, and the `times` (n,) to be dates that start again at over
    half of the rows where the id changes.
    """
    switch_rows = np.flatnonzero(ids[1:] != ids[:-1])
    if not 0 < len(switch_rows) <= len(ids) // _MIN_ROWS_PER_DEVICE:
        return False
    some_id_returns = len(switch_rows) >= len(np.unique(ids))
    if some_id_returns or not has_dates(times):
        return False
    steps = np.diff(Timeline.of_whole(times).read(times))
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    starts_again = direction * steps[switch_rows] < 0
    return bool(np.mean(starts_again) > 0.5)
