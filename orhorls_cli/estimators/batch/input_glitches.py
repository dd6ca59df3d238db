"""This module finds the rows that have a glitch in an input. A fit treats such a row as if an input were missing.

There are two tests. Before the fit, a row is left out if its inputs are *remote*, meaning far from all the others, and
its outputs did not follow them. After the fit, a row is left out if its inputs are unusual, and more outputs reject it
than chance explains.
"""

import numpy as np

from ...arrays import Array, Mask, chosen_rows
from ...kernels.row import GLITCH_ODDS, GLITCH_REJECTION_RATE, UNUSUAL_LEVERAGE
from ..regressors import Layout
from .geometry import Geometry
from .medians import TINY, lone_spikes, quantiles
from .window_fit import Start, WindowFit

CONTRADICTION_LIMIT = 6.0
"""A reading that misses its prediction by over this many standard deviations casts doubt on its row's inputs."""
MIN_ROWS_PER_REGRESSOR = 2
"""Rows are left out for a glitch in their inputs only if at least this many rows remain for each regressor."""
_REMOTE_WIDTHS = 6.0
"""An input is *remote*, and could decide a fit alone, if it lies outside the range from its column's 5% quantile to the
95% quantile by more than this many widths of that range."""
_NEW_DIRECTION_SHARE = 1e-6
"""A row x leaves the span of the fitted regressors if |x . n| > this x (|x| . |n|) for a null vector n of them."""
_RANK_TOLERANCE = 1e-10
"""A singular value of the inputs that is at most this share of the largest is taken to be 0."""


def remote_rows(inputs: Array, usable: Mask) -> Mask:
    """Return a mask (rows,) of the `usable` rows in which an input is far outside its usual range, or has a lone spike.

    `inputs` (rows, columns) holds the inputs and their lags.
    """
    usable_inputs = chosen_rows(inputs, usable)
    low, high = quantiles(usable_inputs, [0.05, 0.95])
    margin = np.where(high > low, _REMOTE_WIDTHS * (high - low), np.inf)
    is_far_out = (inputs < low - margin) | (inputs > high + margin)
    is_remote = usable & is_far_out.any(axis=1)
    is_remote[usable] |= lone_spikes(usable_inputs).any(axis=1)
    return is_remote


def contradicted(fit: Start, geometry: Geometry, fitted_rows: int, design: Array, y: Array, tied: Mask) -> Mask:
    """Return a mask (rows,) of the rows with suspect inputs whose outputs moved far less than those inputs call for.

    `design` (rows, regressors) and `y` (rows, outputs) are the suspect rows, not centred. `fit` was made from
    `fitted_rows` other rows, which have the given `geometry`. A row is marked if the outputs that contradict it number
    more than half of those that confirm it. An output contradicts its row if it moved less than predicted and misses by
    over 6 standard deviations. It confirms the row if it should have moved by more than that, and is within that of its
    prediction. A reading that is `tied` (piled up on one value, as at a sensor's limit) cannot contradict its row. Nor
    can any reading of a row that moves in a direction which the fit has never seen.
    """
    design = design - fit.centres.regressors
    measured = y - fit.centres.outputs
    null_space = geometry.unexcited.T
    with np.errstate(over="ignore", invalid="ignore"):
        leverage = ((design @ geometry.whitener) ** 2).sum(axis=1, keepdims=True) / fitted_rows
        predicted = design @ fit.system
        error = np.abs(measured - predicted) / fit.deviation / np.sqrt(1 + leverage)

        null_tolerance = _NEW_DIRECTION_SHARE * np.abs(design) @ np.abs(null_space)
        is_new_direction = (np.abs(design @ null_space) > null_tolerance).any(axis=1, keepdims=True)
        moved_less = np.abs(measured) < np.abs(predicted)
        contradicts = (error > CONTRADICTION_LIMIT) & moved_less & ~tied & ~is_new_direction

        # An output that these inputs would hardly have moved cannot confirm them.
        should_move = np.abs(predicted) > CONTRADICTION_LIMIT * fit.deviation
        confirms = (error <= CONTRADICTION_LIMIT) & should_move
    return contradicts.sum(axis=1) > confirms.sum(axis=1) / 2


def rejected_rows(window: WindowFit, layout: Layout) -> Mask:
    """Return a mask of the rows with high-leverage inputs in which more outputs are outliers than chance explains.

    The mask has the length of `window.usable`. Most of a row's outputs must be outliers, and that must be 100 times
    likelier under a glitch in an input than by coincidence. No row is marked if there is only one output, or if too few
    rows would be left to fit.
    """
    is_glitched = np.zeros_like(window.usable)
    rejects = window.observed & (window.inlier < 0.5) & ~window.tied
    is_suspect = 2 * rejects.sum(axis=1) > window.observed.sum(axis=1)
    if layout.n_outputs > 1 and is_suspect.any() and (~is_suspect).sum() > layout.size:
        is_usual = _has_usual_inputs(window, layout, ~is_suspect)
        outlier_rate = (rejects[is_usual].sum(axis=0) + 0.5) / (window.observed[is_usual].sum(axis=0) + 1)
        outlier_rate = np.minimum(outlier_rate, 0.5)
        log_odds_if_rejected = np.log(GLITCH_REJECTION_RATE / outlier_rate)
        log_odds_if_accepted = np.log((1 - GLITCH_REJECTION_RATE) / (1 - outlier_rate))
        log_odds = (np.where(rejects, log_odds_if_rejected, log_odds_if_accepted) * window.observed).sum(axis=1)
        is_glitched[window.usable] = is_suspect & ~is_usual & (log_odds > np.log(GLITCH_ODDS))

    leaves_enough_rows = (window.usable & ~is_glitched).sum() >= MIN_ROWS_PER_REGRESSOR * layout.size
    return is_glitched & leaves_enough_rows


def _has_usual_inputs(window: WindowFit, layout: Layout, reference: Mask) -> Mask:
    """Return a mask (rows,) of the window's rows whose leverage is at most 1.5 times the mean of the `reference` rows.

    Leverage is measured against the rows in the mask `reference` alone, and ignores the lagged outputs.
    """
    lagged_outputs = slice(layout.n_exogenous, layout.n_coefficients)
    inputs = np.delete(window.design, lagged_outputs, axis=1)
    inputs = inputs / np.maximum(np.abs(inputs[reference]).max(axis=0), TINY)
    _, singular_values, directions = np.linalg.svd(inputs[reference], full_matrices=False)
    varies = singular_values > _RANK_TOLERANCE * singular_values[0]
    whitened = inputs @ directions[varies].T / singular_values[varies]
    leverage = (whitened**2).sum(axis=1)
    return leverage <= UNUSUAL_LEVERAGE * leverage[reference].mean()
