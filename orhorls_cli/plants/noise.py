"""This module models the part of an output that the inputs do not explain, as an ARMA process."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ..arrays import Array

SUBNORMAL_GUARD = 1e-100
"""This is added to a signal before it is filtered, so that it cannot decay into subnormal numbers, which are slow."""
VARIANCE_FLOOR = 1e-12
"""A mean square under this share of an output's variance is only rounding error. It is added to mean squared errors, or
is their lower limit, so that their logarithms stay finite."""
_MA_ZEROS = (0.0, -0.5, 0.4, 0.65, 0.8, 0.89, 0.94, 0.97, 0.985, 0.994, 0.998)
"""The values that are tried for c in the noise model e[t] = a_1 e[t-1] + ... + a_p e[t-p] + w[t] - c w[t-1]. One near 1
describes sensor noise on a slow disturbance."""
_MAX_AR_ORDER = 4
"""The noise model has at most this many autoregressive coefficients."""
_MIN_ROWS_PER_COEFFICIENT = 10
"""Errors are taken to be white unless their number of rows is over this many times `_MAX_AR_ORDER`."""
_TRANSIENT_TIME_CONSTANTS = 10
"""The whitening filter's start-up transient is taken to have died away after this many of its time constants."""
_RELATIVE_RIDGE = 1e-14
"""This share of the signal's power is added to the diagonal of the normal equations, to keep them solvable."""


@dataclass(frozen=True)
class NoiseModel:
    """The ARMA model e[t] = a_1 e[t-1] + ... + a_p e[t-p] + w[t] - c w[t-1] of the errors e, where w is white."""

    ar_polynomial: tuple[float, ...] = (1.0,)
    """The autoregressive polynomial's coefficients (1, -a_1, ..., -a_p)."""
    zero: float = 0.0
    """The moving-average coefficient c."""
    excess_variance: float = 0.0
    """The ratio var(e) / var(w), minus 1."""

    @property
    def is_white(self) -> bool:
        """Whether the model has no autoregressive part, in which case whitening changes nothing."""
        return len(self.ar_polynomial) == 1

    def whiten(self, signals: Array) -> Array:
        """Return `signals` (..., rows) filtered by the inverse of the noise model, which turns errors into innovations.

        The first rows have no past to be predicted from. They are weighted down, as in exact generalised least squares.
        """
        if self.is_white or not signals.size:
            return signals
        innovations = lfilter(self.ar_polynomial, [1.0, -self.zero], signals + SUBNORMAL_GUARD)

        # The unknown past adds a multiple of zero**t to the innovations. Shrink their component along that transient.
        transient_rows = min(signals.shape[-1], 1 + int(_TRANSIENT_TIME_CONSTANTS / (1 - self.zero)))
        transient = self.zero ** np.arange(transient_rows)
        energy = transient @ transient
        shrinkage = (1 - (1 + self.excess_variance * energy) ** -0.5) / energy
        first_rows = innovations[..., :transient_rows]
        first_rows -= shrinkage * (first_rows @ transient)[..., None] * transient
        return innovations

    def gradient_covariance(self, regressors: Array) -> Array:
        """Return S E[e e'] S' / var(w), of shape (count, count), for the `regressors` S (count, rows).

        Here e is this coloured noise and w its innovations. The result is the middle factor of the sandwich formula
        for the covariance of an ordinary least-squares fit of S to data with such noise.
        """
        coloured = lfilter([1.0, -self.zero], self.ar_polynomial, regressors[:, ::-1] + SUBNORMAL_GUARD)
        at_first_row = coloured[:, -1]
        return coloured @ coloured.T + self.excess_variance * np.outer(at_first_row, at_first_row)


WHITE = NoiseModel()
"""The model of white noise. A fit under this model minimises the plain squared difference between the output and its
simulation."""


def fit_noise_model(errors: Array) -> NoiseModel:
    """Return the stable ARMA model of `errors` (rows,) that has the least BIC, which may be white noise.

    The moving-average zero is tried on a grid. For each zero, the autoregressive coefficients are a linear regression.
    """
    rows = len(errors)
    power = float(np.mean(errors**2)) + VARIANCE_FLOOR
    least_bic = rows * math.log(power)
    best = WHITE
    if rows <= _MIN_ROWS_PER_COEFFICIENT * _MAX_AR_ORDER:
        return _stabilised(best, rows)

    for zero in _MA_ZEROS:
        covariances = _lagged_covariances(errors, zero)
        for order in range(1, _MAX_AR_ORDER + 1):
            lags = slice(1, order + 1)
            coefficients = np.linalg.solve(covariances[lags, lags], covariances[0, lags])
            innovation_variance = max(covariances[0, 0] - coefficients @ covariances[0, lags], VARIANCE_FLOOR)
            parameter_count = order + 1 if zero else order
            bic = rows * math.log(innovation_variance) + parameter_count * math.log(rows)
            if bic < least_bic:
                least_bic = bic
                excess_variance = max(power / innovation_variance - 1, 0.0)
                best = NoiseModel((1.0, *(-coefficients).tolist()), zero, excess_variance)
    return _stabilised(best, rows)


def _lagged_covariances(errors: Array, zero: float) -> Array:
    """Return the mean products between lags 0 to `_MAX_AR_ORDER` of `errors` filtered by 1 / (1 - zero q^-1).

    The result is a square matrix indexed by lag, with a slight ridge on its diagonal. q^-1 is a delay of one row.
    """
    rows = len(errors)
    filtered = lfilter([1.0], [1.0, -zero], errors + SUBNORMAL_GUARD)
    lagged = np.array([filtered[_MAX_AR_ORDER - lag : rows - lag] for lag in range(_MAX_AR_ORDER + 1)])
    covariances = lagged @ lagged.T / lagged.shape[1]
    covariances += np.eye(len(covariances)) * (VARIANCE_FLOOR + _RELATIVE_RIDGE * covariances[0, 0])
    return covariances


def _stabilised(model: NoiseModel, rows: int) -> NoiseModel:
    """Return `model` with its poles pulled inside the unit circle, to a radius of at most 1 / (1 + 1 / rows)."""
    poles = np.roots(model.ar_polynomial)
    margin = 1 + 1 / max(rows, 1)
    poles = poles / np.maximum(np.abs(poles) * margin, 1.0)
    polynomial = np.atleast_1d(np.poly(poles)).real
    return NoiseModel(tuple(polynomial.tolist()), model.zero, model.excess_variance)
