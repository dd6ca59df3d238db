"""This module refits a model with lagged outputs to the readings that `lag_repair` has labelled real.

A robust fit rejects every large residual. With lagged outputs, the rows after a reading show whether it was a glitch
or a real shock, and the shocks are often the only rows in which the plant moves fast. A fit without them can predict
one step well and still simulate badly. So each round of lag repair ends with the least-squares fit of this module.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask, chosen_rows
from ...kernels.row import GROSS
from ...kernels.ties import POINT_MASS_IS_REAL
from .noise import fit_noise
from .regression import RegressionProblem
from .static_fit import StaticFit

_FULL_WEIGHT_SHOCK = 20.0
"""A real disturbance of the plant, of z noise standard deviations, is fitted with the weight min(1, (this / z)^2).

So a huge one cannot decide a fit by itself.
"""


class ReadingLabels(NamedTuple):
    """Which readings of a model with lagged outputs are real and which are glitches, as the later rows show."""

    real: Mask
    """The readings that later rows confirm, and whose regressors can be trusted, (rows, outputs)."""
    glitch: Mask
    """The readings that were replaced by estimates where they serve as lagged outputs, (rows, outputs).

    A reading can be neither real nor a glitch.
    """
    feedback_norm: Array
    """The norm of each output's coefficients on its own lags, (outputs,).

    A real disturbance of size e moves the predictions of the next rows by about e times this.
    """

    def of_rows(self, chosen: Mask) -> "ReadingLabels":
        """Return the labels of only the rows in the mask `chosen`."""
        return ReadingLabels(chosen_rows(self.real, chosen), chosen_rows(self.glitch, chosen), self.feedback_norm)


def fit_real_readings(
    problem: RegressionProblem, tied: Mask, robust_fit: StaticFit, labels: ReadingLabels
) -> StaticFit:
    """Return a weighted least-squares refit, with the confirmed shocks put back and the large glitches left out.

    A confirmed shock is a real reading whose residual would move the later rows by over 3 noise deviations. Other
    entries keep their weights from `robust_fit`. `tied` (rows, outputs) marks the readings that pile up on one value,
    as at a sensor's limit. They can be shocks only if `robust_fit` found that they agree with the model. The noise is
    measured again, so that the next labels are made under the model that is reported.
    """
    problem = replace(problem, spread=robust_fit.spread)
    noise = robust_fit.noise
    residual = problem.residual(robust_fit.coefficients)
    sizes = np.abs(residual) / noise.deviation

    point_mass_is_real = noise.ties[POINT_MASS_IS_REAL] > 0
    is_real = labels.real & (~tied | point_mass_is_real)
    is_shock = is_real & (sizes * labels.feedback_norm > GROSS)
    is_outlier = labels.glitch & ~tied & (sizes > GROSS)
    inlier = np.where(is_shock, 1.0, robust_fit.inlier * ~is_outlier)

    # `least_squares` divides each weight by the entry's relative variance, so that factor is taken out first.
    variance = np.maximum(problem.spread, 1.0) ** 2
    weights = robust_fit.weights * variance * ~is_outlier
    shock_weights = (_FULL_WEIGHT_SHOCK / np.maximum(sizes, _FULL_WEIGHT_SHOCK)) ** 2
    weights = np.where(is_shock, shock_weights, weights)

    step = problem.least_squares(weights, np.where(weights > 0, residual, 0.0))
    coefficients = robust_fit.coefficients + step
    refitted, _ = fit_noise(problem.residual(coefficients), problem.counted, problem.rank, noise.min_deviation)
    noise = replace(refitted, profile=noise.profile, ties=noise.ties)
    return StaticFit(coefficients, noise, inlier, weights / variance, problem.spread)


def with_shocks_as_inliers(robust_fit: StaticFit, labelled: StaticFit) -> StaticFit:
    """Return `robust_fit`, with an inlier probability of 1 for each entry that has full weight in the `labelled` fit.

    `labelled` is the result of `fit_real_readings`, so those entries include the large residuals that later rows showed
    to be real disturbances of the plant.
    """
    weights = labelled.weights * np.maximum(labelled.spread, 1.0) ** 2
    has_full_weight = np.isclose(weights, 1.0)
    return robust_fit._replace(inlier=np.where(has_full_weight, 1.0, robust_fit.inlier))
