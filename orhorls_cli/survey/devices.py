"""Whether the rows of a log come from several devices, and which rows are each one's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Integers
from .time_columns import has_dates
from .times import Timeline, Times

_EXPLAINED = 5.0
"""Readings jump this many times further where the id changes than they do from one reading of a device to its next."""
_LEAST_CONVERTED = 6
"""The readings of so many devices are not in the order of their ids by chance."""


def by_device(ids: NDArray[Any] | None) -> Iterator[tuple[str, slice | Integers]]:
    """Each id, and its rows. Without ids, all rows are one device's."""
    if ids is None:
        yield "", slice(None)
        return
    names, which = np.unique(ids.astype(str) if ids.dtype == object else ids, return_inverse=True)
    rows = np.split(np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
    for name, own in zip(names, rows, strict=True):
        # Parquet's whole numbers come as floats in a batch that has a gap.
        yield str(name).removesuffix(".0") if ids.dtype.kind == "f" else str(name), own


def take_turns(ids: NDArray[Any], readings: Array) -> bool:
    """Whether the few values of `ids` (n,) take turns, and some column of `readings` (n, d) jumps just when they do.

    A valve's position also explains jumps. But it stays for many rows, where some device has one row at a time.
    """
    names, devices = np.unique(ids, return_inverse=True)
    switches = np.flatnonzero(np.diff(devices))
    if not 1 < len(names) <= len(ids) // 5 or len(switches) < 4 or np.mean(np.diff(switches) == 1) < 0.4:
        return False
    order = np.argsort(devices, kind="stable")
    is_same_device = np.diff(devices[order]) == 0
    with np.errstate(all="ignore"):
        across = np.abs(np.diff(readings, axis=0))[switches]
        within = np.abs(np.diff(readings[order], axis=0))[is_same_device]
    for jumps, moves in zip(across.T, within.T, strict=True):
        jumps = jumps[np.isfinite(jumps)]
        moves = moves[moves > 0]
        if len(jumps) >= 4 and len(moves) >= 10 and np.median(jumps) > _EXPLAINED * np.quantile(moves, 0.75):
            return True
    return False


def could_be_ids(values: Array, readings: Array) -> bool:
    """Whether a column (n,) holds whole numbers, and none of the `readings` (n, d) is just those in another unit."""
    names, first_rows = np.unique(values, return_index=True)
    is_known = np.isfinite(names)
    if (names[is_known] % 1).any():
        return False
    if is_known.sum() < _LEAST_CONVERTED:
        return True
    steps = np.diff(readings[first_rows[is_known]], axis=0)
    return bool((np.maximum((steps > 0).mean(axis=0), (steps < 0).mean(axis=0)) < 0.9).all())


def follow_each_other(ids: NDArray[Any], times: Times) -> bool:
    """Whether each of the `ids` has its rows together, and the dates mostly start again where the next one begins."""
    switches = np.flatnonzero(ids[1:] != ids[:-1])
    if not 0 < len(switches) <= len(ids) // 5 or len(switches) >= len(np.unique(ids)) or not has_dates(times):
        return False
    steps = np.diff(Timeline.of_whole(times).read(times))
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    return bool(np.mean(direction * steps[switches] < 0) > 0.5)
