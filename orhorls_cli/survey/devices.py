"""Whether the rows of a log come from several devices, and which column tells them apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array

_EXPLAINED = 5.0
"""Readings jump this many times further where the id changes than they do from one reading of a device to its next."""


def tells_devices_apart(ids: NDArray[Any], readings: Array) -> bool:
    """Whether the few values of `ids` (n,) take turns, and some column of `readings` (n, d) jumps just when they do.

    A valve's position also explains jumps. But it stays for many rows, where some device has one row at a time.
    """
    names, devices = np.unique(ids, return_inverse=True)
    switches = np.flatnonzero(np.diff(devices))
    if not 1 < len(names) <= len(ids) // 5 or len(switches) < 4 or np.mean(np.diff(switches) == 1) < 0.4:
        return False
    order = np.argsort(devices, kind="stable")
    own = np.diff(devices[order]) == 0
    with np.errstate(all="ignore"):
        across, within = np.abs(np.diff(readings, axis=0))[switches], np.abs(np.diff(readings[order], axis=0))[own]
    for jumps, moves in zip(across.T, within.T, strict=True):
        jumps, moves = jumps[np.isfinite(jumps)], moves[moves > 0]
        if len(jumps) >= 4 and len(moves) >= 10 and np.median(jumps) > _EXPLAINED * np.quantile(moves, 0.75):
            return True
    return False
