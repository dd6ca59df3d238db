"""The fit of a model with lagged outputs to the readings that `lag_repair` has labelled real.

A robust fit rejects every large residual. With lagged outputs, the rows after a reading show whether it was a glitch
or a real shock, and the shocks are often the only rows in which the plant moves fast. A fit without them can predict
one step well and still simulate badly.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask, chosen_rows
from ...kernels.row import GROSS
from ...kernels.ties import PILE_IS_REAL
from .noise import fit_noise
from .regression import Problem
from .static_fit import Rows, StaticFit

_LARGEST_SHOCK = 20.0
"""In deviations. A larger shock is weighted down to the squared error of this one, so that it cannot decide a fit."""


class Labels(NamedTuple):
    real: Mask
    """(n, L): the readings that later rows confirm, and whose regressors can be trusted."""
    glitch: Mask
    """(n, L)"""
    echo: Array
    """(L,): the norm of each output's coefficients on its own lags. A shock moves the later rows by this share."""

    def of_rows(self, chosen: Mask) -> "Labels":
        return Labels(chosen_rows(self.real, chosen), chosen_rows(self.glitch, chosen), self.echo)


def fit_real_readings(problem: Problem, rows: Rows, robust_fit: StaticFit, labels: Labels) -> StaticFit:
    """Refit by weighted least squares, with the confirmed shocks put back and the glitches left out.

    The noise is then measured about this fit, so that the next labels are made under the model that is reported.
    """
    problem = replace(problem, spread=robust_fit.spread)
    noise = robust_fit.noise
    residual = problem.residual(robust_fit.coefficients)
    sizes = np.abs(residual) / noise.deviation

    pile_is_real = noise.ties[PILE_IS_REAL] > 0
    is_real = labels.real & (~rows.tied | pile_is_real)
    is_shock = is_real & (sizes * labels.echo > GROSS)
    is_outlier = labels.glitch & ~rows.tied & (sizes > GROSS)
    inlier = np.where(is_shock, 1.0, robust_fit.inlier * ~is_outlier)

    variance = np.maximum(problem.spread, 1.0) ** 2
    trust = robust_fit.weights * variance * ~is_outlier
    trust = np.where(is_shock, (_LARGEST_SHOCK / np.maximum(sizes, _LARGEST_SHOCK)) ** 2, trust)

    step = problem.least_squares(trust, np.where(trust > 0, residual, 0.0))
    coefficients = robust_fit.coefficients + step
    refitted, _ = fit_noise(problem.residual(coefficients), problem.counted, problem.rank, noise.least)
    noise = replace(refitted, profile=noise.profile, ties=noise.ties)
    return StaticFit(coefficients, noise, inlier, trust / variance, problem.spread)


def with_shocks_as_inliers(robust_fit: StaticFit, labelled: StaticFit) -> StaticFit:
    """The robust fit as it is, but the shocks that have full weight in the `labelled` fit are no outliers."""
    trust = labelled.weights * np.maximum(labelled.spread, 1.0) ** 2
    return robust_fit._replace(inlier=np.where(np.isclose(trust, 1.0), 1.0, robust_fit.inlier))
