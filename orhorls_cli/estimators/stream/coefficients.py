"""The reported estimate: coefficients in the user's units, their standard errors, and pruning."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from ...kernels.tallies import LAST_SCORE, ROWS
from ..options import parse_prior
from .filter import Filter
from .memory_setup import blended_variance

PRUNE_LEVEL = 4.0
"""Coefficients within this many standard errors of 0 are pruned."""
_BLIND = 1e3
"""A coefficient with this variance, over that from one sample, is not determined by the data."""
_RIDGE_SHARE = 0.01
"""Nor is that of a dependent regressor, while the ridge holds this share of what is known of it."""


@dataclass
class Estimate:
    system: Array
    """(L, P)"""
    intercept: Array
    """(L,)"""


def unfitted(model: Filter) -> Mask:
    """The outputs that have had too few values to say anything about."""
    options = model.options
    if options.starts_cold:  # the estimate is 0 until rows say otherwise
        return model.unknown
    if model.method.robust or options.warm_stats == "drop" or options.forgetting < 1 or options.has_given_ridge:
        return model.unknown | (model.tallies.sums[ROWS, : model.layout.n_outputs] == 0)
    return model.tallies.sums[ROWS, : model.layout.n_outputs] < model.geometry.rank


def _unevenness(model: Filter, usual: Array) -> Array:
    """(P, L): the squared score where each regressor is large, over the `usual` one, or 1 if that is more.

    For uncorrelated regressors this makes the variance White's (1980). The intercept leans on them all.
    """
    weights, squares = model.tallies.weighted[:, :, : model.layout.n_outputs]
    ratio = np.maximum(np.nan_to_num(squares / weights / usual, nan=1.0, posinf=1.0), 1.0)
    if model.layout.intercept:
        ratio[-1] = ratio.mean(axis=0)
    return ratio


def _leverage(model: Filter) -> Array:
    """(P, L or 1): each coefficient's variance over the noise's, in the user's terms."""
    combinations = model.layout.uncentring(model.centres.regressors)
    return ((combinations @ np.linalg.inv(model.least_squares.roots)) ** 2).sum(axis=2).T


def _lacks_data(model: Filter, leverage: Array) -> Mask:
    """(P, L or 1): where the `leverage` is that of next to no information, or of little besides the ridge's."""
    is_blind = leverage * model.geometry.scale[:, None] ** 2 > _BLIND
    rests_on_ridge = leverage * model.ridge[:, None] > _RIDGE_SHARE
    return is_blind | rests_on_ridge


def undetermined(model: Filter) -> Mask:
    """(P, L or 1): the coefficients of regressors that are constant, or combinations of others, in all learnt rows."""
    geometry, leverage = model.geometry, _leverage(model)
    blind = model.method.robust or _lacks_data(model, leverage)
    one_row = ((model.layout.uncentring(model.centres.regressors) @ geometry.whitener) ** 2).sum(axis=1, keepdims=True)
    unlearnt = (leverage > _BLIND * one_row) & ~unfitted(model)
    unlearnt[model.layout.n_coefficients :] = False  # the intercept only inherits the doubt of the others
    return np.where(geometry.dependent[:, None], blind, unlearnt)


def standard_errors(model: Filter) -> Estimate | None:
    """From the sandwich formula. NaN for what the data do not identify; None with a prior."""
    if parse_prior(model.options.prior).kind != "none":
        return None
    layout, forgetting = model.layout, model.options.forgetting
    combinations = layout.uncentring(model.centres.regressors)
    rows, slopes, squares, lagged = model.tallies.sums[:LAST_SCORE, : layout.n_outputs]
    with np.errstate(all="ignore"):
        leverage = _leverage(model)
        if model.autoregression is not None and model.autoregression.count:
            variance = model.autoregression.variances(combinations)
        else:
            variance = leverage * squares * rows / slopes**2
            if model.method.robust:  # plain RLS keeps the textbook formula
                # Where both the noise and a regressor persist, neighbouring rows repeat each other's error.
                echo = np.clip(np.nan_to_num(model.persistence[:, None] * lagged / squares), -0.5, 0.98)
                variance *= (1 + echo) / (1 - echo) * _unevenness(model, squares / rows)
        if model.memories is not None:
            variance = blended_variance(model.memories, model.update, combinations, leverage, variance / leverage)
        # Discounted rows count twice in the variance's numerator: sum of w^2 over sum of w.
        variance *= np.clip(2 - rows * (1 - forgetting), 1, 2) / (1 + forgetting)
        blind = model.geometry.dependent[:, None] & _lacks_data(model, leverage)
    errors = np.where(blind | unfitted(model) | ~(variance < 1e290), np.nan, np.sqrt(np.abs(variance))).T
    return Estimate(errors[:, : layout.n_coefficients], errors[:, -1] if layout.intercept else np.zeros(len(errors)))


def estimate(model: Filter) -> Estimate:
    layout, (centre, output_centre) = model.layout, model.centres
    system = np.where(unfitted(model), np.nan, model.system)
    if model.options.prune and (errors := standard_errors(model)) is not None:
        system = _prune(model, system, errors.system.T)
    coefficients = system[: layout.n_coefficients]
    prior = parse_prior(model.options.prior)
    if prior.kind == "box":  # undo the rounding of the change of units
        coefficients = np.clip(coefficients, prior.low, prior.high)
    if not layout.intercept:
        return Estimate(coefficients.T.copy(), np.zeros(layout.n_outputs))
    return Estimate(coefficients.T.copy(), output_centre + system[-1] - centre[:-1] @ coefficients)


def _prune(model: Filter, system: Array, errors: Array) -> Array:
    """Zero the least significant coefficient, refit the others to that, and repeat.

    Correlated regressors can each look insignificant while together they matter, so they go one at a time.
    """
    system, count = system.copy(), len(errors)
    for i, root in enumerate(model.least_squares.per_output()):
        factor = np.linalg.inv(root)
        lengths = np.linalg.norm(factor, axis=1)
        factor /= lengths[:, None]
        correlation, candidates = factor @ factor.T, errors[:, i] > 0
        unit = np.where(candidates, errors[:, i], 1.0)
        while candidates.any():
            left = np.sqrt(np.maximum(np.diag(correlation)[:count], 1e-300))
            score = np.where(candidates, np.abs(system[:count, i]) / (unit * left), np.inf)
            if not score[j := int(score.argmin())] < PRUNE_LEVEL:
                break
            along = correlation[:, j] / correlation[j, j]
            system[:, i] -= along * lengths * (system[j, i] / lengths[j])
            correlation -= np.outer(along, correlation[j])
            correlation[j], correlation[:, j], system[j, i], candidates[j] = 0.0, 0.0, 0.0, False
    return system
