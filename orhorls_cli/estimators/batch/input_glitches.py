"""Finding the rows whose inputs have a glitch. A fit treats them as if an input were missing."""

import numpy as np

from ...arrays import Array, Mask, chosen_rows
from ...kernels.row import GLITCH_ODDS, GLITCH_REJECTS, UNUSUAL
from ..regressors import Layout
from .geometry import Geometry
from .medians import lone_spikes, quantiles
from .window_fit import Start, WindowFit

CONTRADICTS = 6.0
"""In deviations."""
_REMOTE = 6.0
"""An input this many times the width of its middle 90% beyond that range could decide a fit by itself."""


def remote_rows(inputs: Array, usable: Mask) -> Mask:
    """The `usable` rows with a remote input, or a lone spike in one."""
    low, high = quantiles(rows := chosen_rows(inputs, usable), [0.05, 0.95])
    margin = np.where(high > low, _REMOTE * (high - low), np.inf)
    remote = usable & ((inputs < low - margin) | (inputs > high + margin)).any(axis=1)
    remote[usable] |= lone_spikes(rows).any(axis=1)
    return remote


def contradicted(fit: Start, geometry: Geometry, fitted_rows: int, design: Array, y: Array, tied: Mask) -> Mask:
    """Which of these rows' outputs moved far less than the `fit` of other rows says that they should."""
    design, moved, unexcited = design - fit.centres.regressors, y - fit.centres.outputs, geometry.unexcited.T
    with np.errstate(over="ignore", invalid="ignore"):
        leverage = ((design @ geometry.whitener) ** 2).sum(axis=1, keepdims=True) / fitted_rows
        response = design @ fit.system
        error = np.abs(moved - response) / fit.deviation / np.sqrt(1 + leverage)
        novel = (np.abs(design @ unexcited) > 1e-6 * np.abs(design) @ np.abs(unexcited)).any(axis=1, keepdims=True)
        blames = (error > CONTRADICTS) & (np.abs(moved) < np.abs(response)) & ~tied & ~novel
        # An output that the spike would hardly have moved has no vote.
        agrees = (error <= CONTRADICTS) & (np.abs(response) > CONTRADICTS * fit.deviation)
    return blames.sum(axis=1) > agrees.sum(axis=1) / 2


def rejected_rows(window: WindowFit, layout: Layout) -> Mask:
    """The raw rows with unusual inputs that more outputs reject than chance explains, if enough others are left."""
    rows, rejects = np.zeros_like(window.usable), window.observed & (window.inlier < 0.5) & ~window.tied
    most = 2 * rejects.sum(axis=1) > window.observed.sum(axis=1)
    if layout.n_outputs > 1 and most.any() and (~most).sum() > layout.size:
        # What is usual, for the inputs and for the outliers' rate, is taken from the rows that are not in doubt.
        inputs = np.delete(window.design, slice(layout.n_exogenous, layout.n_coefficients), axis=1)
        inputs = inputs / np.maximum(np.abs(inputs[~most]).max(axis=0), 1e-300)
        _, sizes, axes = np.linalg.svd(inputs[~most], full_matrices=False)
        leverage = ((inputs @ axes[sizes > 1e-10 * sizes[0]].T / sizes[sizes > 1e-10 * sizes[0]]) ** 2).sum(axis=1)
        usual = leverage <= UNUSUAL * leverage[~most].mean()
        rate = np.minimum((rejects[usual].sum(axis=0) + 0.5) / (window.observed[usual].sum(axis=0) + 1), 0.5)
        odds = np.where(rejects, np.log(GLITCH_REJECTS / rate), np.log((1 - GLITCH_REJECTS) / (1 - rate)))
        rows[window.usable] = most & ~usual & ((odds * window.observed).sum(axis=1) > np.log(GLITCH_ODDS))
    return rows & ((window.usable & ~rows).sum() >= 2 * layout.size)
