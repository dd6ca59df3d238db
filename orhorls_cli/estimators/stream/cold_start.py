"""This module starts a filter that has seen no row, for `--warmup 0`.

The filter's system is 0, and its only information is the user's ridge. That is the textbook's start of recursive least
squares, P_0 = I / DELTA. What a batch fit of the first rows would have measured is assumed, until the first batch fit
replaces it.

Lagged values before the first row are 0. A good DELTA is the noise's variance over the mean square of the coefficients
that are expected. Too small a value is safer than too large a one.
"""

import numpy as np

from ...arrays import Array
from ...kernels.change_detection import alarm_allowance, review_allowance
from ..batch.geometry import Geometry
from ..batch.least_squares import NEGLIGIBLE_ROWS, LeastSquares
from ..batch.noise import NoiseStatistics, no_ties
from ..batch.profile import flat_profile
from ..batch.ridge import given_penalties
from ..batch.window_fit import Centres
from ..methods import Method
from ..options import Options
from ..regressors import Layout
from ..threads import one_thread
from .filter import Filter
from .supervisor import Supervisor
from .tracker import Tracker

_ASSUMED_POWER = 1e-6
"""With `--warmup 0`, each regressor's mean square is assumed to be this times the ridge, so any real row outweighs it.
"""
_ASSUMED_OUTLIER_SHARE = 0.1
"""A filter that starts with no data assumes that this share of the readings are outliers, until it learns the real one.
"""
_ASSUMED_OUTLIER_SIZE = 20.0
"""A filter that starts with no data assumes outliers of this many noise standard deviations, until it learns better."""
_ASSUMED_NOISE_ROWS = 10.0
"""In a filter that starts with no data, the given noise and assumed outlier statistics weigh as much as this many rows.
"""
_MIN_NOISE_SHARE = 1e-12
"""In a filter that starts with no data, the learnt noise standard deviation is at least this times the given one."""


def cold_tracker(method: Method, options: Options, layout: Layout, covariance: Array | None) -> Tracker:
    """Return a tracker (the runner of the recursive filter) that has seen no row, and whose coefficients are all 0.

    `covariance` (outputs, outputs) is that of the noise. It may be None only for plain RLS, which looks for no
    outliers.
    """
    with one_thread():
        model = _cold_filter(method, options, layout, covariance)
    supervisor = Supervisor(model, 0, noise_given=True)
    supervisor.begin_cold()
    return Tracker(supervisor)


def _cold_filter(method: Method, options: Options, layout: Layout, covariance: Array | None) -> Filter:
    """Return a filter whose system is 0 and whose only information is the user's ridge. `covariance` is the noise's."""
    penalties = given_penalties(layout, options)
    geometry = _assumed_geometry(layout, float(options.ridge))
    noise = _assumed_noise(layout.n_outputs, covariance)
    centres = Centres(np.zeros(layout.size), np.zeros(layout.n_outputs))
    model = Filter(method, options, layout, geometry, noise, centres)

    uninformed = LeastSquares.blank(np.zeros_like(penalties), geometry.floor(NEGLIGIBLE_ROWS))
    model.start_from_prior(uninformed.shrunk(penalties), penalties[:, 0])

    # As in the textbook, every signal is 0 before its first row. So the outputs' range so far is just 0.
    model.lags.inputs[:] = 0.0
    model.lags.low[:] = 0.0
    model.lags.high[:] = 0.0
    model.detector.review_allowance[: layout.n_outputs] = review_allowance(noise.outlier_rate)
    model.detector.alarm_allowance[: layout.n_outputs] = alarm_allowance(noise.outlier_rate)
    return model


def _assumed_geometry(layout: Layout, ridge: float) -> Geometry:
    """Return the regressor statistics to assume before any data: uncorrelated, and tiny beside the user's `ridge`."""
    scale = np.full(layout.size, np.sqrt(_ASSUMED_POWER * ridge))
    if layout.intercept:  # The intercept has no ridge, and its regressor is 1, so its scale is tiny beside 1.
        scale[-1] = np.sqrt(_ASSUMED_POWER)
    return Geometry(
        scale=scale,
        directions=np.eye(layout.size),
        spread=np.ones(layout.size),
        zero=np.zeros(layout.size, dtype=bool),
        tolerance=0.0,
    )


def _assumed_noise(n_outputs: int, covariance: Array | None) -> NoiseStatistics:
    """Return the noise statistics to assume before any data, from the user's `covariance` or else from the identity."""
    if covariance is None:
        covariance = np.eye(n_outputs)
    deviation = np.sqrt(np.diag(covariance))
    return NoiseStatistics(
        deviation=deviation,
        min_deviation=_MIN_NOISE_SHARE * deviation,
        correlation=covariance / np.outer(deviation, deviation),
        outlier_rate=np.full(n_outputs, _ASSUMED_OUTLIER_SHARE),
        outlier_scale=_ASSUMED_OUTLIER_SIZE * deviation,
        rows=_ASSUMED_NOISE_ROWS,
        profile=flat_profile(n_outputs),
        ties=no_ties(n_outputs),
    )
