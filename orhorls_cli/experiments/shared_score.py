"""This module scores the predictions of several methods on the same entries, where the true system is unknown.

The score is the root mean square of the one-step prediction errors, without the entries that are outliers.
An error is gross if it is over 5 robust deviations. An entry should be left out only if every method finds it gross,
so that a method pays for the rows on which it alone blew up. But a poor method has a wide deviation, so it would accept
most outliers, and now and then it hits one by luck. Those entries would swamp the differences between the good methods.
Therefore one reference method decides for each entry:

    limit[m]  = 5 robust deviations of method m's errors, over the window of 200 entries that holds the entry
    excess[m] = limit[m] - min(limit)
    reference = the method with the least error[m] + excess[m]

The entry's reference error is error[reference] - excess[reference]. The entry counts, for every method, if that is
within the smallest limit that any method has over the whole data. Among equally good methods the excesses are 0, and
the entry counts if any of them accepts it. A poor method is the reference only where all better ones miss by more than
its own errors could explain. A method's score thus depends a little on the other methods.

The limit over the whole data is not known until the data end. So squared errors are summed in a histogram over the
reference error, and the histogram is cut at the end. Its size does not depend on the number of rows.

Only the entries that all methods predicted are used. A method that has failed, or never predicts, gets no score and
does not limit which entries are used. The error of a complex output is the modulus.

A long fault of a sensor counts in every method's score if one of the methods learns to follow it.
"""

import numpy as np

from ..arrays import Array, Integers, Mask
from ..estimators.batch.medians import MAD_TO_DEVIATION
from ..files.outputs.results import ResultRows
from ..files.source import Block, Source
from ..kernels.scores import BIN_SHIFT, BINS

GROSS_DEVIATIONS = 5.0
"""A prediction error counts as an outlier beyond this x 1.4826 x the median absolute error, as in `orhorls run`."""
_LIMIT_OVER_MEDIAN = GROSS_DEVIATIONS * MAD_TO_DEVIATION
"""A prediction error counts as an outlier if it is over this many times the median absolute error."""
_WINDOW_ENTRIES = 200
"""Each method's local median prediction error is measured over consecutive runs of this many readings of one output."""
_LOWER_EDGES = (np.arange(BINS, dtype=np.int64) << BIN_SHIFT).view(np.float64)
"""The least absolute error that falls in each bin of the histograms."""


def _bins(errors: Array) -> Integers:
    """Return the histogram bin of each absolute error: the leading bits of its float64, with four bins an octave."""
    return errors.view(np.int64) >> BIN_SHIFT


def _reference_errors(errors: Array) -> Array:
    """Return one error (windows, n) for each reading, by which it is kept in or left out of every method's score.

    `errors` (methods, windows, n) holds absolute prediction errors, in windows of n consecutive readings. In each
    window, a method's limit for outliers is 5 robust standard deviations of its errors, and its excess is that limit
    minus the least limit of any method. For each reading, the method with the least error plus excess is picked. The
    result is that method's error minus its excess, and at least 0.
    """
    middle = errors.shape[2] // 2
    medians = np.partition(errors, middle, axis=2)[:, :, [middle]]
    limits = _LIMIT_OVER_MEDIAN * medians
    least_limit = limits.min(axis=0)
    excesses = np.where(limits > least_limit, limits - least_limit, 0.0)
    references = (errors + excesses).argmin(axis=0)
    reference_errors = np.take_along_axis(errors - excesses, references[None], axis=0)[0]
    return np.fmax(reference_errors, 0.0)


class _ErrorHistograms:
    """Histograms of every method's errors in one output, over the entries that all methods predicted.

    Squared errors are summed by the bin of the reading's reference error: one error for all methods, from
    `_reference_errors`, that tells whether the reading is an outlier. `rmse` can thus leave out the same entries for
    every method, once the limit for outliers is known.
    """

    def __init__(self, n_methods: int) -> None:
        # The number of entries, and each method's sum of squared errors, by the bin of the entry's reference error.
        self._entries = np.zeros(BINS, dtype=np.int64)
        self._squares = np.zeros((n_methods, BINS))
        # The number of entries by the bin of each method's own error, from which its median error is read.
        self._own_counts = np.zeros((n_methods, BINS), dtype=np.int64)
        # The errors (methods, n) that do not yet fill a window, and the indices of the methods that made them.
        self._pending: Array = np.zeros((0, 0))
        self._methods: Integers = np.zeros(0, dtype=np.int64)

    def add(self, methods: Integers, errors: Array) -> None:
        """Add the absolute `errors` (methods, n) of the next entries. `errors[i]` is from the method `methods[i]`.

        Errors are counted in whole windows of `_WINDOW_ENTRIES` readings, and the rest are kept for the next call. A
        window ends early if the set of methods changes.
        """
        if not np.array_equal(methods, self._methods):
            self._count_pending()
            self._methods = methods
            self._pending = errors[:, :0]
        errors = np.hstack([self._pending, errors])
        windows = errors.shape[1] // _WINDOW_ENTRIES
        filled = windows * _WINDOW_ENTRIES
        self._count(errors[:, :filled].reshape(len(methods), windows, _WINDOW_ENTRIES))
        self._pending = errors[:, filled:].copy()

    def _count_pending(self) -> None:
        """Add the errors left by `add`, fewer than `_WINDOW_ENTRIES` a method, to the histograms as one group."""
        self._count(self._pending[:, None])
        self._pending = self._pending[:, :0]

    def _count(self, errors: Array) -> None:
        """Add the absolute `errors` (methods, windows, n) to the histograms."""
        if not errors.size:
            return
        reference_bins = _bins(_reference_errors(errors)).ravel()
        np.add.at(self._entries, reference_bins, 1)
        for method, own_errors in zip(self._methods, errors.reshape(len(errors), -1), strict=True):
            # `add.at` sums entry by entry, so the rounding does not depend on the lengths of the blocks.
            np.add.at(self._squares[method], reference_bins, own_errors**2)
            np.add.at(self._own_counts[method], _bins(own_errors), 1)

    def _median_error(self, method: int) -> float:
        """Return the median absolute error of the method with this index, rounded down to the edge of its bin."""
        cumulative = self._own_counts[method].cumsum()
        return _LOWER_EDGES[np.searchsorted(cumulative, cumulative[-1] / 2)]

    def rmse(self, methods: Integers) -> Array:
        """Return the root mean squared error of each method whose index is in `methods`, over the entries that count.

        An entry (one reading) counts unless it is an outlier: the histogram bin of its error from `_reference_errors`
        must start within 5 robust standard deviations of the errors of the best of these methods. The result is NaN if
        no entry counts.
        """
        self._count_pending()
        limit = _LIMIT_OVER_MEDIAN * min(self._median_error(method) for method in methods)
        kept = np.flatnonzero((limit >= _LOWER_EDGES) & (self._entries > 0))
        squares = np.array([self._squares[method, kept].sum() for method in methods])
        return np.sqrt(squares / self._entries[kept].sum())


class _OutputScore:
    """Each method's prediction RMSE in one output, over entries that are the same for all methods.

    The errors so far are discarded whenever a method makes its first prediction, as it did not predict those entries.
    """

    def __init__(self, n_methods: int) -> None:
        self._has_started = np.zeros(n_methods, dtype=bool)
        self._histograms = _ErrorHistograms(n_methods)

    def add(self, errors: Array, is_running: Mask) -> None:
        """Count one block's absolute `errors` (methods, n), which are NaN where there was no prediction or no reading.

        `is_running` (methods,) is False for a method that has failed. Its errors are ignored.
        """
        is_predicted = ~np.isnan(errors)
        is_starting = is_running & ~self._has_started & is_predicted.any(axis=1)
        if is_starting.any():
            self._has_started |= is_starting
            self._histograms = _ErrorHistograms(len(errors))

        methods = np.flatnonzero(is_running & self._has_started)
        if len(methods):
            is_common = is_predicted[methods].all(axis=0)
            self._histograms.add(methods, errors[methods].compress(is_common, axis=1))

    def rmse(self, has_finished: Mask) -> Array:
        """Return each method's root mean squared error, or NaN if it failed or never predicted this output."""
        result = np.full(len(has_finished), np.nan)
        methods = np.flatnonzero(has_finished & self._has_started)
        if len(methods):
            result[methods] = self._histograms.rmse(methods)
        return result


class SharedScore:
    """Scores the one-step predictions of several methods on the same entries, leaving out the outliers.

    The methods must be fed in lockstep. For each block, call `begin`, then have every method's predictions passed to
    `record`, and then call `end`. After the last block, `rmse` returns the scores.
    """

    def __init__(self, source: Source, n_methods: int) -> None:
        self._n_methods = n_methods
        self._splitting = source.complex_columns.outputs if source.complex_columns else None
        self._outputs = [_OutputScore(n_methods) for _ in source.columns.outputs]
        self._first_row = 0
        self._errors = np.zeros((len(self._outputs), n_methods, 0))

    def begin(self, block: Block) -> None:
        """Start a block: make room for its errors (outputs, methods, rows), which are NaN until they are recorded."""
        self._errors = np.full((len(self._outputs), self._n_methods, len(block.y)), np.nan)

    def record(self, method: int, block: Block, rows: ResultRows) -> None:
        """Store the absolute prediction errors of the method with index `method`, for some rows of the current block.

        `block` holds the readings of those rows, and `rows` the predictions. A complex error counts by its modulus.
        """
        start = rows.first - self._first_row
        if start < 0:
            return  # These rows of an earlier block waited for the first batch fit, and have no predictions.
        readings = np.where(np.isfinite(block.y), block.y, np.nan)
        with np.errstate(all="ignore"):
            errors = readings - rows.prediction
            if self._splitting is not None:
                errors = self._splitting.join(errors)
            self._errors[:, method, start : start + len(errors)] = np.abs(errors).T

    def end(self, is_running: list[bool]) -> None:
        """Add the current block's errors to the scores.

        `is_running` is False for each method that has failed. Such a method no longer affects which entries count.
        """
        with np.errstate(all="ignore"):
            for output, errors in zip(self._outputs, self._errors, strict=True):
                output.add(errors, np.array(is_running))
        self._first_row += self._errors.shape[2]

    def rmse(self, has_finished: list[bool]) -> list[float]:
        """Return each method's prediction RMSE, as a root mean square over the outputs, in the units of y.

        It is NaN for a method that predicted nothing, or whose `has_finished` is False because it failed.
        """
        with np.errstate(all="ignore"):
            by_output = np.array([output.rmse(np.array(has_finished)) for output in self._outputs])
        return [_root_mean_square(errors[~np.isnan(errors)]) for errors in by_output.T]


def _root_mean_square(values: Array) -> float:
    """Return the root mean square of `values`, or NaN if there are none. `hypot` keeps squares from overflowing."""
    if not len(values):
        return np.nan
    return float(np.hypot.reduce(values) / np.sqrt(len(values)))
