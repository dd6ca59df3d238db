"""Lagged outputs without their glitches, for a batch fit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Array, Mask, product
from ...kernels.glitch_search import REAL, Series, find_glitches, follow, new_beam
from ...kernels.ties import PILE_IS_REAL
from .medians import isolated_spikes, quantiles, running_median
from .noise import Noise

_WILD = 1e6
"""Lags are cut to this many widths of their middle 90%, which leaves a fit enough digits."""


class Repair(NamedTuple):
    lags: Array
    """(n, y_lags, L): the best guess of each lag from the rows before its own."""
    variances: Array
    """The same shape."""
    doubt: Array
    """(n, L): the variance that the repaired lags add to its prediction."""
    outputs: Array
    """(n, L)"""
    replaced: Mask


def _as_lags(values: NDArray[Any], depth: int) -> NDArray[Any]:
    return np.stack([np.roll(values, lag + 1, axis=0) for lag in range(depth)], axis=1)


def first_repair(y_lags: int, y: Array, tied: Mask, least: Array, robust: bool) -> Repair:
    """With no model yet: a running median stands in for spikes, and a straight line for gaps and ties."""
    good = np.isfinite(y) & ~tied
    filled = np.zeros_like(y)
    for i, rows in enumerate(good.T):
        if rows.any():
            low, high = quantiles(y[rows, i], [0.05, 0.95])
            margin = _WILD * max(high - low, abs(low), abs(high)) if robust else np.inf
            values = np.clip(y[rows, i], low - margin, high + margin) if margin else y[rows, i]
            filled[:, i] = np.interp(np.arange(len(y)), np.flatnonzero(rows), values)
    if robust:
        spiky = isolated_spikes(filled, least)
        filled, good = np.where(spiky, running_median(filled), filled), good & ~spiky
        good[:y_lags] = False  # nothing predicts these, so a fit would bend to a spike among them
    lags = _as_lags(filled, y_lags)
    return Repair(lags, np.zeros_like(lags), np.zeros_like(y), filled, ~good)


def rests_on_repairs(repair: Repair) -> Mask:
    """(n, L): the entries with a repair among their own output's lags."""
    return np.asarray(_as_lags(repair.replaced, repair.lags.shape[1]).any(axis=1))


def precedes(entries: Mask, depth: int) -> Mask:
    """(n, L): the entries that are at most `depth` rows before one of these `entries` of their own output."""
    before = np.zeros_like(entries)
    for lag in range(1, depth + 1):
        before[:-lag] |= entries[lag:]
    return before


def _cross_doubt(variances: Array, feedback: Array) -> Array:
    """(n, L): the variance that the other outputs' lags add. `feedback` is (y_lags, L, L)."""
    squares = feedback**2 * (1 - np.eye(feedback.shape[1]))
    return product(variances.reshape(len(variances), -1), squares.reshape(-1, feedback.shape[1]))


def next_repair(
    last: Repair, y: Array, prediction: Array, feedback: Array, variance: Array, tied: Mask, noise: Noise, robust: bool
) -> Repair:
    """Judge every output by the rows before and after it, under a fitted model.

    `prediction` (n, L) was made from the `last` lags, with `feedback` (y_lags, L, L), and is NaN where an input is
    missing. `variance` is each entry's noise variance over its output's.
    """
    lags, variances, doubt, outputs = (np.empty_like(part) for part in last[:4])
    replaced, beam = np.empty_like(y, dtype=bool), new_beam(len(y), len(feedback))
    variance = variance + _cross_doubt(last.variances, feedback) / noise.deviation**2
    for i, unit in enumerate(noise.deviation):
        own, (low, high) = feedback[:, i, i].copy(), quantiles(last.outputs[:, i], [0.002, 0.998])
        centre = (low + high) / 2
        series = Series(
            values=np.clip((y[:, i] - centre) / unit, -1e100, 1e100),
            drive=(prediction[:, i] - centre - (last.lags[:, :, i] - centre) @ own) / unit,
            variance=np.ascontiguousarray(variance[:, i]),
            tied=tied[:, i] & (noise.ties[PILE_IS_REAL, i] == 0),
            feedback=own,
            extent=float((high - low) / unit / 2 + 1),
            outlier_rate=float(noise.outlier_rate[i]),
            outlier_scale=float(noise.outlier_scale[i] / unit),
            robust=robust,
        )
        find_glitches(series, beam)
        means, spreads, own_doubt = np.empty((len(y) + 1, len(own))), np.zeros((len(y) + 1, len(own))), np.empty(len(y))
        follow(series, beam, means, spreads, own_doubt)
        # Only a repair is taken from the filter, so that a good value keeps its bits.
        replaced[:, i] = beam.path != REAL
        outputs[:, i] = np.where(replaced[:, i], centre + unit * means[1:, 0], y[:, i])
        raw, guessed = _as_lags(y[:, i], len(own)), _as_lags(replaced[:, i], len(own))
        lags[:, :, i] = np.where(guessed | np.isnan(raw), centre + unit * means[:-1], raw)
        variances[:, :, i], doubt[:, i] = unit**2 * spreads[:-1], unit**2 * own_doubt
    return Repair(lags, variances, doubt + _cross_doubt(variances, feedback), outputs, replaced)
