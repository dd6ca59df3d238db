"""This module works out what it costs to shift cells of a table, under an autoregression with Student-t innovations.

Row z_n has d columns and is predicted from the K rows before it. Its innovation is

    e_n = z_n - (A_1 z_(n-1) + ... + A_K z_(n-K)) - c.

With the precision matrix W and v degrees of freedom, the row's *cost*, or negative log-likelihood, is

    (v + d) / 2 * log(v + e_n' W e_n) + a constant.

A real event moves many columns at once, and the heavy tail of this law lets it pass cheaply.

Adding s to cell (n, j) adds s * g_jk to the innovation of row n + k, for k = 0 to K. The vector g_jk is the *signature*
of column j at lag k: the j-th unit vector for k = 0, and minus column j of A_k otherwise.
"""

import math
from typing import NamedTuple

from ...arrays import Array
from ...compiler.jit import inline, shared
from ...kernels.dense import combine
from ..labels import TINY, Labels

_SIZE_DENSITY_FLOOR = 1e-3
"""This is added to the log-normal density of a glitch's size, so that a glitch of any size remains possible."""
_REWEIGHTING_STEPS = 3
"""The number of steps of iteratively reweighted least squares in the search for the best amount to add to the cells of
a glitch."""


class GlitchModel(NamedTuple):
    """A vector autoregression of d sensors with K lags, and the statistics of those sensors and of their glitches.

    All values are in standardised units: each column has been centred and divided by its scale.
    """

    coefficients: Array
    """(K d + 1, d), padded with zeros: the transposed lag matrices A_1 to A_K, one below another, and then the constant
    c."""
    weighted_signatures: Array
    """(d, (K + 1) d), padded with zeros: column k d + j is the precision matrix times the signature of column j at lag
    k. A column's signature at lag k is the change of the innovation k rows later, per unit added to one of its
    cells."""
    signature_norms: Array
    """(d, K + 1, K + 1): entry (j, a, b) is g' W g, where g is the sum of column j's signatures at lags a to b. W is
    the innovations' precision matrix. A column's signature at lag k is the change of the innovation k rows later, per
    unit added to one of its cells."""
    deviation: Array
    """(d,): the standard deviation of each column's good readings."""
    mean_move: Array
    """(d,): the mean absolute change of each column from one row to the next."""
    resolution: Array
    """(d,): each column's quantisation step, or 0 if its readings are not quantised."""
    low: Array
    """(d,): the lowest good reading of each column."""
    high: Array
    """(d,): the highest good reading of each column."""
    run_penalties: Array
    """(LONGEST_RUN,): entry i is minus the log-probability that a glitch of i + 1 rows starts at a cell, plus a margin
    that is larger where the innovations have heavier tails."""
    degrees_of_freedom: float
    """The degrees of freedom of the Student-t law of the innovations."""
    log_size_mean: float
    """The mean of log(size of a glitch / standard deviation of its column)."""
    log_size_deviation: float
    """The standard deviation of log(size of a glitch / standard deviation of its column)."""
    event_width: int
    """If this many glitches or more would start in one row, the row is taken for a real event and is not repaired."""
    lags: int
    """The number K of earlier rows from which a row is predicted."""


class SweepTable(NamedTuple):
    """The n rows of d sensors that `sweep` searches for glitches, centred and scaled, with its scratch space."""

    readings: Array
    """(n, d): the values as they were read, with NaN for gaps."""
    values: Array
    """(n, d): the readings, with the current estimates in place of glitches and gaps."""
    labels: Labels
    """(n, d): `GOOD`, `GAP` or `GLITCH`."""
    residuals: Array
    """(n, d): for rows whose labels are final, how far each reading is from what nearby rows and the other columns
    predict."""
    roughness: Array
    """(n, d): for the glitches in rows whose labels are final, the 85th percentile of the column's residuals around the
    glitch."""
    sorted_residuals: Array
    """Scratch space for the residuals around one glitch, from the largest to the smallest."""
    squared_distances: Array
    """(n,): each row's squared Mahalanobis distance e' W e, for its innovation e and the precision matrix W."""
    slopes: Array
    """(n, (K + 1) d), padded with zeros: entry (n, k d + j) is half the derivative of row n's e' W e with respect to
    cell (n - k, j), for the row's innovation e, the precision matrix W and K lags."""
    regressors: Array
    """(K d + 1,), padded with zeros: scratch space for the K rows before one row, followed by a 1."""
    scratch_row: Array
    """(d,), padded with zeros: scratch space for the prediction or the innovation of one row."""
    candidates: Array
    """(most repairs, 4): for each repair that is being tried on one row, its column, its length in rows, the amount
    that it adds, and minus the log prior probability of its glitch."""


@shared
def predict(model: GlitchModel, table: SweepTable, n: int) -> None:
    """Write the autoregression's prediction of row n, from the values of the rows before, into `table.scratch_row`."""
    width = table.values.shape[1]
    for k in range(model.lags):
        for j in range(width):
            table.regressors[k * width + j] = table.values[n - 1 - k, j]
    table.regressors[model.lags * width] = 1.0
    combine(table.scratch_row, table.regressors, model.coefficients, model.lags * width + 1)


@shared
def update_innovations(model: GlitchModel, table: SweepTable, first: int, last: int) -> None:
    """Compute `table.squared_distances` and `table.slopes` for rows `first` to `last`, both included.

    They are each row's e' W e, for its innovation e and the precision matrix W, and half its derivatives with respect
    to the cells. They are computed from `table.values` afresh, so that their rounding never depends on the order of
    earlier repairs.
    """
    width = table.values.shape[1]
    for n in range(first, last + 1):
        predict(model, table, n)
        for j in range(width):
            table.scratch_row[j] = table.values[n, j] - table.scratch_row[j]
        combine(table.slopes[n], table.scratch_row, model.weighted_signatures, width)

        # A cell adds directly to its own row's innovation e, so the first d slopes are W e, for the precision W.
        squared_distance = 0.0
        for j in range(width):
            squared_distance += table.scratch_row[j] * table.slopes[n, j]
        table.squared_distances[n] = max(squared_distance, 0.0)


@inline
def _parabola(model: GlitchModel, table: SweepTable, n: int, j: int, length: int, later: int) -> tuple[float, float]:
    """Return the coefficients (b, a) of the effect of a shift on the squared distance of row n + `later`.

    Adding s to the `length` cells of column j that start at row n adds 2 b s + a s^2 to that squared distance, which is
    e' W e for the row's innovation e and the precision matrix W.
    """
    first_lag = max(0, later - length + 1)
    last_lag = min(later, model.lags)
    slope = 0.0
    for k in range(first_lag, last_lag + 1):
        slope += table.slopes[n + later, k * table.values.shape[1] + j]
    return slope, model.signature_norms[j, first_lag, last_lag]


@inline
def best_shift(
    model: GlitchModel, table: SweepTable, n: int, j: int, length: int, end: int, shift: float
) -> tuple[float, float]:
    """Return the most likely shift of the `length` cells of column j from row n, and the variance of that estimate.

    A shift is one amount that is added to all of those cells. The Student-t negative log-likelihood of the rows up to
    `end` (included) is lowered by a few steps of iteratively reweighted least squares, starting from the given `shift`.
    The table is not changed.
    """
    curvature = 1.0
    for _ in range(_REWEIGHTING_STEPS):
        gradient = 0.0
        curvature = 0.0
        for later in range(min(length + model.lags, end + 1 - n)):
            slope, norm = _parabola(model, table, n, j, length, later)
            shifted_distance = max(table.squared_distances[n + later] + shift * (2.0 * slope + shift * norm), 0.0)
            weight = 1.0 / (model.degrees_of_freedom + shifted_distance)
            gradient += weight * slope
            curvature += weight * norm
        shift = -gradient / curvature
    variance = 1.0 / (curvature * (model.degrees_of_freedom + table.values.shape[1]))
    return shift, variance


@inline
def likelihood_gain(
    model: GlitchModel, table: SweepTable, n: int, j: int, length: int, end: int, shift: float
) -> float:
    """Return the rise in log-likelihood if `shift` were added to the `length` cells of column j from row n.

    The rows up to `end` (included) count. With v degrees of freedom and d columns, each row contributes

        (v + d) / 2 * log((v + q_before) / (v + q_after)),

    where q_before and q_after are the squared Mahalanobis distances of its innovation without and with the shift.
    """
    ratio = 1.0
    for later in range(min(length + model.lags, end + 1 - n)):
        slope, norm = _parabola(model, table, n, j, length, later)
        distance = table.squared_distances[n + later]
        shifted_distance = max(distance + shift * (2.0 * slope + shift * norm), 0.0)
        ratio *= (model.degrees_of_freedom + distance) / (model.degrees_of_freedom + shifted_distance)
    return 0.5 * (model.degrees_of_freedom + table.values.shape[1]) * math.log(ratio)


@inline
def glitch_penalty(model: GlitchModel, j: int, length: int, shift: float, variance: float) -> float:
    """Return minus the log prior probability of a glitch of `length` rows in column j that `shift` would repair.

    The size of a glitch is log-normal, with a floor under the density, and either sign is equally likely. The density
    becomes a probability by Laplace's approximation, for which `variance` is the variance of the estimated shift.
    """
    size = abs(shift) + TINY
    z_score = (math.log(size / model.deviation[j]) - model.log_size_mean) / model.log_size_deviation
    density = math.exp(-0.5 * z_score * z_score) / model.log_size_deviation + _SIZE_DENSITY_FLOOR
    relative_width = min(math.sqrt(variance) / (2.0 * size), 1.0)
    return model.run_penalties[length - 1] - math.log(density * relative_width)
