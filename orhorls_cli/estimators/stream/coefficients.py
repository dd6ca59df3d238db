"""This module turns a filter's state into what is reported: coefficients, their standard errors, and pruning."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from ...kernels.tallies import LAST_SCORE, ROWS
from ..options import parse_prior
from .filter import Filter
from .memory_setup import blended_variance

PRUNE_LEVEL = 4.0
"""With the option `prune`, a coefficient that is within this many standard errors of 0 is set to 0."""
_UNDETERMINED_VARIANCE_RATIO = 1e3
"""The data do not determine a coefficient whose variance is over this many times the variance that the information of a
single typical row would give it.
"""
_MAX_RIDGE_SHARE = 0.01
"""The data do not determine a coefficient if its ridge penalty times its diagonal entry of the inverse information
matrix is over this.

The test is for regressors that are constant or collinear.
"""
_MIN_AUTOCORRELATION = -0.5
"""When standard errors allow for correlated rows, a lag-one autocorrelation below this counts as this."""
_MAX_AUTOCORRELATION = 0.98
"""When standard errors allow for correlated rows, a lag-one autocorrelation is capped at this, to keep them finite."""
_MAX_VARIANCE = 1e290
"""A variance of at least this comes from dividing by next to nothing, so its standard error is reported as NaN."""
_TINY = 1e-300
"""This stands in for a divisor of 0."""


@dataclass
class Estimate:
    """One number for each coefficient of the model, in the user's units: its value, or else its standard error."""

    system: Array
    """(outputs, regressors): the numbers for F, without the intercept."""
    intercept: Array
    """(outputs,): the numbers for the intercept. They are 0 for a model without one."""


def estimate(model: Filter) -> Estimate:
    """Return the coefficients and intercept of `model`, for raw data that are not centred.

    An output that has had too few values gets NaN. With the option `prune`, insignificant coefficients are set to 0.
    """
    layout = model.layout
    system = np.where(unfitted_outputs(model), np.nan, model.system)
    errors = standard_errors(model) if model.options.prune else None
    if errors is not None:
        system = _pruned(model, system, errors.system.T)

    coefficients = system[: layout.n_coefficients]
    prior = parse_prior(model.options.prior)
    if prior.kind == "box":  # Rounding in the change of units may have moved a coefficient just outside the box.
        coefficients = np.clip(coefficients, prior.low, prior.high)
    if layout.intercept:
        centres = model.centres
        intercept = centres.outputs + system[-1] - centres.regressors[:-1] @ coefficients
    else:
        intercept = np.zeros(layout.n_outputs)
    return Estimate(coefficients.T.copy(), intercept)


def unfitted_outputs(model: Filter) -> Mask:
    """Return a mask (outputs,) of the outputs that have had too few values for any estimate to be reported."""
    options = model.options
    if options.starts_cold:  # With `warmup=0`, the estimate is 0 until rows say otherwise.
        return model.awaits_values
    n_values = model.tallies.sums[ROWS, : model.layout.n_outputs]
    # Exact least squares needs a value for each independent regressor. In the cases below that test does not apply,
    # because the values are weighted or discounted, or because a ridge determines the fit.
    if model.method.robust or options.warm_stats == "drop" or options.forgetting < 1 or options.has_given_ridge:
        return model.awaits_values | (n_values == 0)
    return n_values < model.geometry.rank


def undetermined(model: Filter) -> Mask:
    """Return a mask (regressors, outputs) of the coefficients that the learnt rows do not determine.

    Their regressors have been constant, or combinations of others, in all the rows that were learnt.
    """
    geometry = model.geometry
    variance_factors = _variance_factors(model)

    uncentring = model.layout.uncentring(model.centres.regressors)
    factors_from_one_row = ((uncentring @ geometry.whitener) ** 2).sum(axis=1, keepdims=True)
    # A regressor may have varied, but only in rows that an output did not learn from.
    was_not_learnt = (variance_factors > _UNDETERMINED_VARIANCE_RATIO * factors_from_one_row) & ~unfitted_outputs(model)
    was_not_learnt[model.layout.n_coefficients :] = False  # The intercept only inherits the others' uncertainty.

    # A robust method finds the dependent regressors anew when one first varies. Plain RLS finds them once, so there
    # the present information must show that a dependent regressor has not varied since.
    is_still_dependent: Mask | bool = True if model.method.robust else _lacks_information(model, variance_factors)
    return np.where(geometry.dependent[:, None], is_still_dependent, was_not_learnt)


def _variance_factors(model: Filter) -> Array:
    """Return each coefficient's least-squares variance divided by the noise variance, in the user's units.

    That is the diagonal of the inverse information matrix, for regressors that are not centred. The shape is
    (regressors, outputs), or (regressors, 1) if the outputs share their information.
    """
    uncentring = model.layout.uncentring(model.centres.regressors)
    inverse_roots = uncentring @ np.linalg.inv(model.least_squares.roots)
    return (inverse_roots**2).sum(axis=2).T


def _lacks_information(model: Filter, variance_factors: Array) -> Mask:
    """Return a mask of the coefficients that have next to no information, or little besides that of the ridge.

    `variance_factors` (regressors, outputs or 1) is the diagonal of the inverse information. The mask has that shape.
    """
    has_almost_none = variance_factors * model.geometry.scale[:, None] ** 2 > _UNDETERMINED_VARIANCE_RATIO
    rests_on_ridge = variance_factors * model.ridge[:, None] > _MAX_RIDGE_SHARE
    return has_almost_none | rests_on_ridge


def standard_errors(model: Filter) -> Estimate | None:
    """Return the standard errors of the coefficients and the intercept of `model`, or None if it has a prior.

    They come from the sandwich formula, or for autoregressive noise from generalised least squares. With
    `forgetting="auto"`, which averages filters of several forgetting factors, they include each filter's lag behind
    drifting coefficients. A coefficient that the data do not identify gets NaN.

    The errors include the ridge. In a direction that the data hardly excite, they therefore describe the spread that
    the ridge assumes for the coefficients. They are somewhat too narrow where both the inputs and the noise wander
    slowly, since the correction for that is of first order, and also where learnt forgetting follows a random walk.
    """
    if model.options.has_prior:
        return None
    layout = model.layout
    forgetting = model.options.forgetting
    uncentring = layout.uncentring(model.centres.regressors)
    with np.errstate(all="ignore"):
        variance_factors = _variance_factors(model)
        if model.autoregression is not None and model.autoregression.effective_rows:
            variance = model.autoregression.variances(uncentring)
        else:
            variance = _sandwich_variance(model, variance_factors)
        if model.memories is not None:
            noise_variance = variance / variance_factors
            variance = blended_variance(model.memories, model.update, uncentring, variance_factors, noise_variance)

        # Under forgetting, a row's discount d enters the information once but the variance twice. So the variance is
        # scaled by (sum of d^2) / (sum of d), which falls from 1 at the first row to 1 / (1 + forgetting).
        n_rows = model.tallies.sums[ROWS, : layout.n_outputs]
        variance *= np.clip(2 - n_rows * (1 - forgetting), 1, 2) / (1 + forgetting)
        is_undetermined = model.geometry.dependent[:, None] & _lacks_information(model, variance_factors)

    is_unknown = is_undetermined | unfitted_outputs(model) | ~(variance < _MAX_VARIANCE)
    errors = np.where(is_unknown, np.nan, np.sqrt(np.abs(variance))).T
    intercept_errors = errors[:, -1] if layout.intercept else np.zeros(len(errors))
    return Estimate(errors[:, : layout.n_coefficients], intercept_errors)


def _sandwich_variance(model: Filter, variance_factors: Array) -> Array:
    """Return the coefficients' variances (regressors, outputs), by the sandwich formula of an M-estimator.

        variance = variance_factors * mean(score^2) / mean(slope)^2

    `variance_factors` is the diagonal of the inverse information. A score is a weighted residual less its outlier, and
    its slope is 1 for a reading that is no outlier and 0 for an outlier. For plain RLS this is the textbook formula. A
    robust method also allows for noise that is correlated in time, or that is larger where a regressor is large.
    """
    total_weight, unflagged_weight, squares, lag_products = model.tallies.sums[:LAST_SCORE, : model.layout.n_outputs]
    variance = variance_factors * squares * total_weight / unflagged_weight**2
    if model.method.robust:
        # Where both the noise and a regressor persist, neighbouring rows repeat each other's error. The product r of
        # their lag-one autocorrelations multiplies the variance by (1 + r) / (1 - r), as in an AR(1) process.
        autocorrelation = np.nan_to_num(model.persistence[:, None] * lag_products / squares)
        autocorrelation = np.clip(autocorrelation, _MIN_AUTOCORRELATION, _MAX_AUTOCORRELATION)
        serial_inflation = (1 + autocorrelation) / (1 - autocorrelation)
        variance *= serial_inflation * _heteroscedastic_inflation(model, squares / total_weight)
    return variance


def _heteroscedastic_inflation(model: Filter, mean_square: Array) -> Array:
    """Return factors (regressors, outputs), of at least 1, that widen variances where noise grows with a regressor.

    A score is a weighted residual less its outlier. Each factor is the mean squared score, weighted by the regressor's
    square, over the ordinary mean squared score `mean_square` (outputs,). For uncorrelated regressors this gives the
    variance of White (1980). The intercept depends on all of the regressors, and gets their mean factor.
    """
    weights, squares = model.tallies.weighted[:, :, : model.layout.n_outputs]
    ratio = np.nan_to_num(squares / weights / mean_square, nan=1.0, posinf=1.0)
    inflation = np.maximum(ratio, 1.0)
    if model.layout.intercept:
        inflation[-1] = inflation.mean(axis=0)
    return inflation


def _pruned(model: Filter, system: Array, errors: Array) -> Array:
    """Return a copy of `system` (regressors, outputs) in which the insignificant coefficients are 0.

    `errors` holds their standard errors, with no row for the intercept, which is never pruned.
    """
    system = system.copy()
    for output, root in enumerate(model.least_squares.per_output()):
        _eliminate_backwards(system[:, output], errors[:, output], root)
    return system


def _eliminate_backwards(coefficients: Array, errors: Array, root: Array) -> None:
    """Prune one output's `coefficients` (regressors,) in place, by backward elimination.

    The least significant coefficient is set to 0 and the others are refitted to that, until all that are left are at
    least `PRUNE_LEVEL` standard errors from 0. They go one at a time, because correlated regressors can each look
    insignificant while together they matter. `errors` holds the standard errors of all but the intercept, and `root`
    (regressors, regressors) is a matrix R for which R' R is the output's information matrix.
    """
    n_prunable = len(errors)
    inverse_root = np.linalg.inv(root)
    scales = np.linalg.norm(inverse_root, axis=1)
    inverse_root /= scales[:, None]
    # This starts as the coefficients' correlation matrix, and is then conditioned on each one that is set to 0.
    covariance = inverse_root @ inverse_root.T
    is_candidate = errors > 0
    initial_errors = np.where(is_candidate, errors, 1.0)
    while is_candidate.any():
        error_shares = np.sqrt(np.maximum(np.diag(covariance)[:n_prunable], _TINY))
        t_values = np.abs(coefficients[:n_prunable]) / (initial_errors * error_shares)
        t_values = np.where(is_candidate, t_values, np.inf)
        weakest = int(t_values.argmin())
        if not t_values[weakest] < PRUNE_LEVEL:
            break
        regression = covariance[:, weakest] / covariance[weakest, weakest]
        coefficients -= regression * scales * (coefficients[weakest] / scales[weakest])
        covariance -= np.outer(regression, covariance[weakest])
        # These are 0 already but for rounding.
        covariance[weakest] = 0.0
        covariance[:, weakest] = 0.0
        coefficients[weakest] = 0.0
        is_candidate[weakest] = False
