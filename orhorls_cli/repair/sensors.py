"""Which columns are sensors, and what each one's readings are like."""

import numpy as np

from ..arrays import Array

_REGULAR = 0.9
"""A counter advances by one amount in this share of the rows."""
_RESTLESS = 0.03
"""A sensor on a grid changes in this share of the rows. A set-point holds still for longer."""
COUNTER = "a time or a counter"
LEAST_ROWS = 20


def not_a_sensor(values: Array) -> str | None:
    """What else a column's values are."""
    present = values[np.isfinite(values)]
    if 2 * len(present) < len(values):
        return "mostly gaps" if len(present) else "empty"
    if (levels := len(np.unique(present))) <= 2:
        return "a constant" if levels == 1 else "a switch"
    with np.errstate(all="ignore"):
        moves = np.diff(present)
        usual = np.median(moves)
        regular = usual and np.mean(np.abs(moves / usual - 1) < 1e-6) >= _REGULAR
    return COUNTER if regular or moves.min() >= 0 else None


def not_an_input(values: Array) -> str | None:
    """The same, but a switch or a staircase may drive a system."""
    found, present = not_a_sensor(values), values[np.isfinite(values)]
    return None if found == "a switch" or (found == COUNTER and np.mean(np.diff(present) != 0) < 0.5) else found


def resolution(values: Array) -> float:
    """The usual distance between neighbouring readings, where readings recur; otherwise 0."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    common = levels[counts > 1]
    if len(common) < 2 or 2 * counts[counts > 1].sum() < counts.sum():
        return 0.0
    gaps = np.diff(common)
    step = np.quantile(gaps, 0.25, method="lower")
    on_a_grid = np.mean(np.abs(gaps / step - np.round(gaps / step)) < 0.1) > 0.7
    return float(step) if on_a_grid and np.mean(np.abs(np.diff(values)) > step / 2) > _RESTLESS else 0.0


def centre_and_scale(values: Array) -> tuple[float, float]:
    present = values[np.isfinite(values)]
    if not len(present):
        return 0.0, 1.0
    low, centre, high = np.quantile(present, [0.1, 0.5, 0.9], method="nearest")
    others = np.abs(present[present != centre] - centre)
    return float(centre), float((high - low) / 2.56 or (np.median(others) if len(others) else abs(centre) or 1.0))
