"""`--warmup 0`: a filter that has seen no row. Its system is 0, and all that it knows is the user's ridge."""

import numpy as np

from ...arrays import Array
from ...kernels.watch import alarm_drift, review_drift
from ..batch.geometry import Geometry
from ..batch.least_squares import NEGLIGIBLE_ROWS, LeastSquares
from ..batch.noise import Noise, no_ties
from ..batch.profile import flat_profile
from ..batch.ridge import given_penalties
from ..batch.window_fit import Centres
from ..methods import Method
from ..options import Options
from ..regressors import Layout
from .filter import Filter

_ASSUMED_POWER = 1e-6
"""The regressors' mean square over DELTA, until rows show it. It is so small that any real row outweighs it."""
_ASSUMED_OUTLIER_SHARE = 0.1
_ASSUMED_OUTLIER_SIZE = 20.0
"""In noise deviations. The automatic methods soon learn the real share and size."""
_ASSUMED_NOISE_ROWS = 10.0
"""The number of rows that these guesses, and the given covariance, count for."""


def cold_filter(method: Method, options: Options, layout: Layout, covariance: Array | None) -> Filter:
    """`covariance` (L, L) is the noise's. Only plain RLS, which judges no residual, can do without it."""
    penalties = given_penalties(layout, options)
    geometry = _assumed_geometry(layout, float(options.ridge))
    noise = _assumed_noise(layout.n_outputs, covariance)
    centres = Centres(np.zeros(layout.size), np.zeros(layout.n_outputs))
    model = Filter(method, options, layout, geometry, noise, centres)

    nothing = LeastSquares.blank(np.zeros_like(penalties), geometry.floor(NEGLIGIBLE_ROWS))
    model.start_from_prior(nothing.shrunk(penalties), penalties[:, 0])
    model.lags.inputs[:] = 0.0  # the textbook's signals are 0 before they begin
    model.lags.low[:] = 0.0
    model.lags.high[:] = 0.0
    model.watch.expected[: layout.n_outputs] = review_drift(noise.outlier_rate)
    model.watch.allowance[: layout.n_outputs] = alarm_drift(noise.outlier_rate)
    return model


def _assumed_geometry(layout: Layout, ridge: float) -> Geometry:
    scale = np.full(layout.size, np.sqrt(_ASSUMED_POWER * ridge))
    if layout.intercept:
        scale[-1] = np.sqrt(_ASSUMED_POWER)
    return Geometry(scale, np.eye(layout.size), np.ones(layout.size), np.zeros(layout.size, dtype=bool), 0.0)


def _assumed_noise(n_outputs: int, covariance: Array | None) -> Noise:
    ones = np.ones(n_outputs)
    covariance = np.eye(n_outputs) if covariance is None else covariance
    deviation = np.sqrt(np.diag(covariance))
    return Noise(
        deviation=deviation,
        least=1e-12 * deviation,
        correlation=covariance / np.outer(deviation, deviation),
        outlier_rate=_ASSUMED_OUTLIER_SHARE * ones,
        outlier_scale=_ASSUMED_OUTLIER_SIZE * deviation,
        rows=_ASSUMED_NOISE_ROWS,
        profile=flat_profile(n_outputs),
        ties=no_ties(n_outputs),
    )
