"""This module learns the second pass's model from rows that have been repaired and decided.

The autoregression is fitted by weighted ridge regression, with the weights of a Student-t law, whose degrees of freedom
are chosen by maximum likelihood. Old rows are forgotten exponentially, so that the model follows a drift.
`kernels/shifts.py` states the model.
"""

import math

import numpy as np

from ..arrays import Array, Mask, padded
from .glitch_statistics import GlitchStatistics
from .kernels.shifts import GlitchModel, SweepTable
from .labels import GOOD, TINY

_MEMORY_ROWS = 1500
"""The time constant, in rows, with which the model forgets, unless `_MEMORY_PER_REGRESSOR` asks for a longer one."""
_MEMORY_PER_REGRESSOR = 20
"""The model forgets with a time constant of at least this * lags * columns rows, so that a table with many columns is
not overfitted."""
_RIDGE_ROWS = 1.0
"""The ridge penalty on a lag coefficient is this many times the square of its column's mean absolute change per row.
The penalty weighs about as much as this many rows, so that a coefficient that rests on few rows stays near 0."""
_RIDGE_GROWTH_ROWS = 4
"""The ridge penalty is multiplied by 1 + regressors^2 / (this number * rows), so that it grows where rows are few."""
_INTERCEPT_RIDGE = 1e-9
"""The ridge penalty on the constant term. It only keeps the normal equations solvable when no row has been learnt."""
_LEAST_SHRINKAGE = 1e-6
"""The innovations' covariance is shrunk towards its diagonal by at least this share, so that it can be inverted."""
_LEAST_NOISE = 1e-4
"""The least value of the innovations' standard deviation, and of a column's mean absolute change per row, in units of
the column's robust standard deviation."""
_HEAVY_TAIL_PENALTY = 20.0
"""The gain in log-likelihood that a repair must bring rises by this number divided by the Student-t law's degrees of
freedom. A heavy tail mostly belongs to one sensor, and the joint law of all sensors understates it."""
_NOISE_GROWTH_THRESHOLD = 2
"""The noise is taken to have grown by the factor (median squared Mahalanobis distance of the new rows' innovations) /
(this * columns), if that is over 1."""
_MOST_EXTRA_FORGETTING = 2.0
"""When new rows show that the noise variance has grown by a factor g, the weight of all earlier rows is divided by
min(g, this)."""
_MOVE_CLIP = 4
"""In updating a column's mean absolute change per row, each change is clipped to this * that mean + one quantisation
step, so that a few large changes of level do not make a smooth column look rough."""
_DEGREES_OF_FREEDOM = np.array([4.0, 6, 10, 20, 60])
"""The degrees of freedom among which the Student-t law of the innovations is chosen, from heavy tails to light."""
_VARIANCE_FACTORS = np.array([0.6, 0.8, 1, 1.25])
"""Each candidate Student-t law is scored with the innovations' covariance multiplied by each of these factors, because
the scale that fits best depends on the degrees of freedom."""


def _student_log_likelihoods(squared_distances: Array, width: int) -> Array:
    """Return the log-likelihood of some rows under each candidate Student-t law, up to a constant that all share.

    `squared_distances` (rows,) are the rows' squared Mahalanobis distances q, in d = `width` dimensions. The result has
    a row for each v in `_DEGREES_OF_FREEDOM` and a column for each s in `_VARIANCE_FACTORS`. An entry is the sum of

        log Gamma((v + d) / 2) - log Gamma(v / 2) - d / 2 * log(v s) - (v + d) / 2 * log(1 + q / (v s)).
    """
    degrees = _DEGREES_OF_FREEDOM[:, None]
    scaled_degrees = degrees * _VARIANCE_FACTORS
    log_gamma_ratios = np.array([[math.lgamma((v + width) / 2) - math.lgamma(v / 2)] for v in _DEGREES_OF_FREEDOM])
    log_normalisers = log_gamma_ratios - width / 2 * np.log(scaled_degrees)
    log_terms = np.log1p(squared_distances / scaled_degrees[:, :, None]).sum(axis=2)
    return len(squared_distances) * log_normalisers - (degrees + width) / 2 * log_terms


def _informative_rows(is_good: Mask, is_repeat: Mask) -> Mask:
    """Return the mask (n,) of the rows that the regression may learn from, given two masks (n, d) of their cells.

    `is_good` marks the cells labelled `GOOD`, and `is_repeat` those whose reading equals the one in the row before.

    At least half of a row's cells must be good, and one good cell must differ from the reading above it, so that a
    logger that repeats its last row is not learnt as a noiseless one. In a table of one column, every good reading is
    learnt.
    """
    width = is_good.shape[1]
    if width == 1:
        return is_good[:, 0]
    is_half_good = 2 * is_good.sum(axis=1) >= width
    has_nothing_new = (is_repeat | ~is_good).all(axis=1)
    return is_half_good & ~has_nothing_new


def _signature_norms(signatures: Array, weighted_signatures: Array, lags: int) -> Array:
    """Return (d, lags + 1, lags + 1): entry (j, a, b) is g' W g, for the sum g of column j's signatures at lags a to b.

    Row k d + j of `signatures` ((lags + 1) d, d), the signature of column j at lag k, is the effect of adding 1 to a
    cell of column j on the innovation k rows later. `weighted_signatures` is `signatures` times the precision matrix W.
    Entries with a > b are not meaningful.
    """
    width = signatures.shape[1]
    by_lag = (lags + 1, width, width)
    inner_products = np.einsum("kji,lji->jkl", signatures.reshape(by_lag), weighted_signatures.reshape(by_lag))

    # With the summed-area table S of the inner products, a norm is S[b + 1, b + 1] + S[a, a] - 2 S[a, b + 1].
    summed = np.zeros((width, lags + 2, lags + 2))
    summed[:, 1:, 1:] = inner_products.cumsum(1).cumsum(2)
    diagonal = np.diagonal(summed, axis1=1, axis2=2)
    norms = diagonal[:, None, 1:] + diagonal[:, :-1, None] - 2 * summed[:, :-1, 1:]
    return np.maximum(norms, TINY)


class ModelLearner:
    """The exponentially weighted sums over repaired rows from which a `GlitchModel` is made, in standardised units."""

    def __init__(self, lags: int, resolution: Array) -> None:
        """Start with no rows, for an autoregression with `lags` lags. `resolution` (d,) is the quantisation step."""
        width = len(resolution)
        self._lags = lags
        self._resolution = resolution
        self._forgetting_factor = 1 - 1 / max(_MEMORY_ROWS, _MEMORY_PER_REGRESSOR * lags * width)
        size = (lags + 1) * width + 1
        self._gram = np.zeros((size, size))
        """The weighted sum of x x' over the rows, where x holds the lagged rows, a 1, and the row itself."""
        self._rows = 0.0
        """The number of rows in `_gram`, after forgetting."""
        self._hidden_variance = np.zeros(width)
        """(d,): a sum of squares that is added to each column's residual scatter. It stands for the noise that is
        absent from cells that hold an estimate, or that repeat the reading above."""
        self._log_likelihoods = np.zeros((len(_DEGREES_OF_FREEDOM), len(_VARIANCE_FACTORS)))
        """The log-likelihood of the learnt rows under each candidate Student-t law of the innovations."""
        self._column_sums = np.zeros((4, width))
        """For each column's good cells: their number, their sum, the sum of their squares, and the sum of their
        absolute changes from the row before."""
        self._low = np.full(width, np.inf)
        self._high = np.full(width, -np.inf)
        self._glitches = GlitchStatistics()

    def add(self, table: SweepTable, start: int, stop: int, model: GlitchModel | None) -> None:
        """Learn rows `start` to `stop` - 1 of the `table`. `start` must be at least the number of lags.

        `model` is the one with which the rows were searched for glitches. A row whose squared Mahalanobis distance is q
        gets the Student-t weight (v + d) / (v + q), for v degrees of freedom and d columns. If `model` is None, all
        rows have the weight 1, and nothing is learnt about the tails of the noise or about the glitches.
        """
        width = len(self._resolution)
        is_good = table.labels[start:stop] == GOOD
        is_repeat = table.readings[start:stop] == table.readings[start - 1 : stop - 1]
        is_learnt = _informative_rows(is_good, is_repeat)
        squared_distances = table.squared_distances[start:stop]

        # If most rows are outlying, the noise has grown. The distances are scaled down by that growth, since small
        # weights would otherwise hide it from the fit.
        noise_growth = 1.0
        if model is not None and is_learnt.any():
            median_distance = float(np.median(squared_distances[is_learnt]))
            noise_growth = max(median_distance / (_NOISE_GROWTH_THRESHOLD * width), 1.0)
        weights = is_learnt.astype(float)
        if model is not None:
            degrees = model.degrees_of_freedom
            weights *= (degrees + width) / (degrees + squared_distances / noise_growth)
        forgetting = self._forgetting_factor ** int(is_learnt.sum()) / min(noise_growth, _MOST_EXTRA_FORGETTING)

        lagged = [table.values[start - lag : stop - lag] for lag in range(1, self._lags + 1)]
        ones = np.ones((stop - start, 1))
        weighted_rows = np.hstack([*lagged, ones, table.values[start:stop]]) * np.sqrt(weights)[:, None]
        self._gram = forgetting * self._gram + weighted_rows.T @ weighted_rows
        self._rows = forgetting * self._rows + is_learnt.sum()

        if model is not None:
            # An estimated or repeated cell has no noise, so each adds its column's conditional variance instead.
            is_noiseless = ~is_good | is_repeat
            noiseless_counts = is_noiseless[is_learnt].sum(axis=0)
            new_variance = noiseless_counts / model.signature_norms[:, 0, 0]
            self._hidden_variance = forgetting * self._hidden_variance + new_variance
            new_likelihoods = _student_log_likelihoods(squared_distances[is_learnt] / noise_growth, width)
            self._log_likelihoods = forgetting * self._log_likelihoods + new_likelihoods
            self._glitches.add(table, start, stop, model.deviation, forgetting)
        self._add_column_statistics(table, start, stop, is_good, model)

    def _add_column_statistics(
        self, table: SweepTable, start: int, stop: int, is_good: Mask, model: GlitchModel | None
    ) -> None:
        """Add the cells that `is_good` marks in rows `start` to `stop` - 1 to each column's sums and to its range.

        If a `model` is given, each change from the row before is first clipped to a few times `model.mean_move`, the
        column's mean absolute change.
        """
        values = table.values[start:stop]
        moves = np.abs(values - table.values[start - 1 : stop - 1])
        if model is not None:
            moves = np.minimum(moves, _MOVE_CLIP * model.mean_move + self._resolution)
        new_sums = np.sum([is_good, is_good * values, is_good * values**2, is_good * moves], axis=1)
        forgetting = self._forgetting_factor ** is_good.sum(axis=0)
        self._column_sums = forgetting * self._column_sums + new_sums
        self._low = np.minimum(self._low, np.where(is_good, values, np.inf).min(axis=0))
        self._high = np.maximum(self._high, np.where(is_good, values, -np.inf).max(axis=0))

    def _regression(self, mean_move: Array) -> tuple[Array, Array]:
        """Return the autoregression's coefficients (lags * d + 1, d), and the precision matrix (d, d) of its errors.

        The coefficients come from ridge regression, in which a column's penalty grows with its `mean_move` (d,), the
        mean absolute change from one row to the next.
        """
        width = len(self._resolution)
        rows = max(self._rows, 1.0)
        regressors = self._lags * width + 1
        inputs = self._gram[:regressors, :regressors]
        cross = self._gram[:regressors, regressors:]
        outputs = self._gram[regressors:, regressors:]
        quantisation_variance = self._resolution**2 / 12
        noise_floor = np.maximum(quantisation_variance, _LEAST_NOISE**2)

        scarcity = 1 + regressors**2 / rows / _RIDGE_GROWTH_ROWS
        column_ridge = _RIDGE_ROWS * mean_move**2 * scarcity + rows * noise_floor
        ridge = np.append(np.tile(column_ridge, self._lags), _INTERCEPT_RIDGE)
        coefficients = np.linalg.solve(inputs + np.diag(ridge), cross)

        # As in the final prediction error, the covariance allows for the parameters that were fitted to these rows.
        scatter = outputs - coefficients.T @ cross - cross.T @ coefficients + coefficients.T @ inputs @ coefficients
        parameters = min(regressors, rows / 2)
        covariance = (scatter + scatter.T) / 2 / (rows - parameters) * (1 + parameters / rows)

        # With few rows for each column the correlations are unreliable, so the covariance shrinks to its diagonal.
        variances = np.maximum(np.diag(covariance), 0.0)
        shrinkage = min(width / rows, 1.0) ** 2 + _LEAST_SHRINKAGE
        added_variances = shrinkage * variances + self._hidden_variance / rows + noise_floor
        covariance = (1 - shrinkage) * covariance + np.diag(added_variances)
        return coefficients, np.linalg.inv(covariance)

    def _degrees_of_freedom(self) -> float:
        """Return the degrees of freedom of the most likely Student-t law, or the largest if no law has been scored."""
        if not self._log_likelihoods.any():
            return float(_DEGREES_OF_FREEDOM[-1])
        return float(_DEGREES_OF_FREEDOM[self._log_likelihoods.max(axis=1).argmax()])

    def model(self) -> GlitchModel:
        """Return a new model that is fitted to the rows learnt so far. The learner itself does not change."""
        width = len(self._resolution)
        good_cells = np.maximum(self._column_sums[0], 1.0)
        mean, mean_square, mean_move = self._column_sums[1:] / good_cells
        has_good_cell = np.isfinite(self._low)

        coefficients, precision = self._regression(mean_move)
        signatures = np.vstack([np.eye(width), -coefficients[:-1]])
        weighted_signatures = signatures @ precision
        conditional_variance = 1 / np.diag(precision)

        degrees_of_freedom = self._degrees_of_freedom()
        log_size_mean, log_size_deviation = self._glitches.log_size_law()
        return GlitchModel(
            coefficients=padded(coefficients),
            weighted_signatures=padded(weighted_signatures.T),
            signature_norms=_signature_norms(signatures, weighted_signatures, self._lags),
            deviation=np.sqrt(np.maximum(mean_square - mean**2, conditional_variance)),
            mean_move=np.maximum(mean_move, _LEAST_NOISE),
            resolution=self._resolution,
            low=np.where(has_good_cell, self._low, 0.0),
            high=np.where(has_good_cell, self._high, 0.0),
            run_penalties=_HEAVY_TAIL_PENALTY / degrees_of_freedom - np.log(self._glitches.rates()),
            degrees_of_freedom=degrees_of_freedom,
            log_size_mean=log_size_mean,
            log_size_deviation=log_size_deviation,
            event_width=self._glitches.event_width(width),
            lags=self._lags,
        )
