"""The prediction error of several methods on the same entries, for data whose true system is unknown.

An error is gross if it is over 5 robust deviations. An entry should be left out only if every method finds it gross.
But a poor method has a wide deviation, so it would accept most outliers, and now and then it hits one by luck.
Those entries would swamp the differences between the good methods. So each entry has one judge:

    limit[m]    = 5 robust deviations of method m's errors, over the stretch of entries around it
    handicap[m] = limit[m] - min(limit)
    judge       = the method with the least error[m] + handicap[m]

The entry counts, for every method, if error[judge] - handicap[judge] is within the smallest limit that any method has
over the whole data. Among equally good methods the handicaps are 0, and the entry counts if any of them accepts it.
A poor method judges only where all better ones miss by more than its own errors could explain.

That last limit is not known until the data end. So squared errors are summed in a histogram over the judge's error,
and the histogram is cut at the end. Its size does not depend on the number of rows.
"""

import numpy as np

from ..arrays import Array, Integers, Mask
from ..estimators.batch.medians import MAD_TO_DEVIATION
from ..files.outputs.results import Rows
from ..files.source import Block, Source
from ..kernels.scores import BIN_SHIFT, BINS

GROSS_DEVIATIONS = 5.0
"""The same cut as in `run`, so that a method that competes alone gets the score that `run` gives it."""
_LIMIT_OVER_MEDIAN = GROSS_DEVIATIONS * MAD_TO_DEVIATION
_STRETCH_ENTRIES = 200
_LOWER_EDGES = (np.arange(BINS, dtype=np.int64) << BIN_SHIFT).view(np.float64)


def _bins(errors: Array) -> Integers:
    """The histogram bin of each absolute error. There are four bins in an octave."""
    return errors.view(np.int64) >> BIN_SHIFT


def _judged_errors(errors: Array) -> Array:
    """(stretches, n): the judge's error less its handicap, from absolute `errors` (methods, stretches, n)."""
    middle = errors.shape[2] // 2
    limits = _LIMIT_OVER_MEDIAN * np.partition(errors, middle, axis=2)[:, :, [middle]]
    least_limit = limits.min(axis=0)
    handicaps = np.where(limits > least_limit, limits - least_limit, 0.0)
    judges = (errors + handicaps).argmin(axis=0)
    judged = np.take_along_axis(errors - handicaps, judges[None], axis=0)[0]
    return np.fmax(judged, 0.0)


class _Histograms:
    """The errors of one output, over the entries that all methods predicted."""

    def __init__(self, n_methods: int) -> None:
        # By the bin of the entry's judged error:
        self._entries = np.zeros(BINS, dtype=np.int64)
        self._squares = np.zeros((n_methods, BINS))
        # By the bin of the method's own error:
        self._own_counts = np.zeros((n_methods, BINS), dtype=np.int64)
        # The errors that do not yet fill a stretch, and the methods that made them:
        self._waiting: Array = np.zeros((0, 0))
        self._methods: Integers = np.zeros(0, dtype=np.int64)

    def add(self, methods: Integers, errors: Array) -> None:
        """Take the absolute `errors` (methods, n) of the numbered `methods`."""
        if not np.array_equal(methods, self._methods):
            self._count_waiting()
            self._methods = methods
            self._waiting = errors[:, :0]
        errors = np.hstack([self._waiting, errors])
        stretches = errors.shape[1] // _STRETCH_ENTRIES
        filled = stretches * _STRETCH_ENTRIES
        self._count(errors[:, :filled].reshape(len(methods), stretches, _STRETCH_ENTRIES))
        self._waiting = errors[:, filled:].copy()

    def _count_waiting(self) -> None:
        self._count(self._waiting[:, None])
        self._waiting = self._waiting[:, :0]

    def _count(self, errors: Array) -> None:
        """Add `errors` (methods, stretches, n) to the histograms."""
        if not errors.size:
            return
        judged_bins = _bins(_judged_errors(errors)).ravel()
        np.add.at(self._entries, judged_bins, 1)
        for method, own_errors in zip(self._methods, errors.reshape(len(errors), -1), strict=True):
            # `add.at` sums entry by entry, so the lengths of the blocks change no bit.
            np.add.at(self._squares[method], judged_bins, own_errors**2)
            np.add.at(self._own_counts[method], _bins(own_errors), 1)

    def _median_error(self, method: int) -> float:
        cumulative = self._own_counts[method].cumsum()
        return _LOWER_EDGES[np.searchsorted(cumulative, cumulative[-1] / 2)]

    def rmse(self, methods: Integers) -> Array:
        """(methods,): the root mean squared error over the entries that count. NaN if there are none."""
        self._count_waiting()
        limit = _LIMIT_OVER_MEDIAN * min(self._median_error(method) for method in methods)
        kept = np.flatnonzero((limit >= _LOWER_EDGES) & (self._entries > 0))
        squares = np.array([self._squares[method, kept].sum() for method in methods])
        return np.sqrt(squares / self._entries[kept].sum())


class _OutputScore:
    """The score of one output. It starts again whenever a method makes its first prediction."""

    def __init__(self, n_methods: int) -> None:
        self._has_started = np.zeros(n_methods, dtype=bool)
        self._histograms = _Histograms(n_methods)

    def add(self, errors: Array, is_running: Mask) -> None:
        """Count one block's absolute `errors` (methods, n), which are NaN where there was no prediction."""
        is_predicted = ~np.isnan(errors)
        is_starting = is_running & ~self._has_started & is_predicted.any(axis=1)
        if is_starting.any():
            self._has_started |= is_starting
            self._histograms = _Histograms(len(errors))

        methods = np.flatnonzero(is_running & self._has_started)
        if len(methods):
            is_common = is_predicted[methods].all(axis=0)
            self._histograms.add(methods, errors[methods].compress(is_common, axis=1))

    def rmse(self, has_finished: Mask) -> Array:
        """(methods,): NaN for a method that failed or never predicted this output."""
        result = np.full(len(has_finished), np.nan)
        methods = np.flatnonzero(has_finished & self._has_started)
        if len(methods):
            result[methods] = self._histograms.rmse(methods)
        return result


class SharedScore:
    """Scores methods that are fed in lockstep.

    For each block, call `begin`, then feed every method with `record` as a sink of its run, and then call `end`.
    """

    def __init__(self, source: Source, n_methods: int) -> None:
        self._n_methods = n_methods
        self._splitting = source.complex_columns.outputs if source.complex_columns else None
        self._outputs = [_OutputScore(n_methods) for _ in source.columns.outputs]
        self._first_row = 0
        self._errors = np.zeros((len(self._outputs), n_methods, 0))

    def begin(self, block: Block) -> None:
        self._errors = np.full((len(self._outputs), self._n_methods, len(block.y)), np.nan)

    def record(self, method: int, block: Block, rows: Rows) -> None:
        """Note the absolute errors of the numbered `method`. Of a complex output, that is the modulus."""
        start = rows.first - self._first_row
        if start < 0:
            return  # A run passes on its warm-up late. Those rows have no predictions.
        readings = np.where(np.isfinite(block.y), block.y, np.nan)
        with np.errstate(all="ignore"):
            errors = readings - rows.prediction
            if self._splitting is not None:
                errors = self._splitting.join(errors)
            self._errors[:, method, start : start + len(errors)] = np.abs(errors).T

    def end(self, is_running: list[bool]) -> None:
        """Count the block. A method that has failed has no more say in which entries count."""
        with np.errstate(all="ignore"):
            for output, errors in zip(self._outputs, self._errors, strict=True):
                output.add(errors, np.array(is_running))
        self._first_row += self._errors.shape[2]

    def rmse(self, has_finished: list[bool]) -> list[float]:
        """Each method's root mean squared error over the outputs, in their units. NaN if it has none."""
        with np.errstate(all="ignore"):
            by_output = np.array([output.rmse(np.array(has_finished)) for output in self._outputs])
        return [_root_mean_square(errors[~np.isnan(errors)]) for errors in by_output.T]


def _root_mean_square(values: Array) -> float:
    return float(np.hypot.reduce(values) / np.sqrt(len(values))) if len(values) else np.nan
