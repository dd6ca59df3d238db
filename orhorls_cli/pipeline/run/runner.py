"""This module feeds one stream of blocks to one estimator and passes on the results, for `run` and `compare`."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...estimators.dynamics import Dynamics
from ...estimators.estimator import Core, TooFewRowsError
from ...estimators.events import Event, Listener, WarmedUp
from ...estimators.options import Options
from ...estimators.regressors import Layout
from ...files.outputs.results import ResultRows
from ...files.source import Block, Truth
from .clock import Clock
from .complex_results import ComplexScorer, complex_summary
from .reduction import Reduction
from .scoring import Scorer, truth_for
from .segments import Segmenter

Sink = Callable[[Block, ResultRows], None]
"""A callable that a run calls with each block, in order, and with the estimator's results for that block."""

_MAX_TRACED_NUMBERS = 1 << 17
"""When the coefficients after every row are compared with the true ones, blocks are cut so that rows * regressors *
outputs is at most this."""
_MAX_CHANGES_PER_BLOCK = 400
"""A bound on the abrupt changes of the system that can be detected in one block of rows. After each block, the times of
this many latest changes are looked up, so that the clock keeps them for the summary."""
_LOCKOUT_PERIOD_ROWS = 100
"""The rows in each of the periods over which the scorer counts outliers, to see whether the filter has *locked out*: it
rejects most readings, and so hardly learns. This must equal `STRETCH` in `kernels/scores.py`."""
_PERIODS_FOR_A_REFIT = 3
"""An estimator that detects changes gets a warning for rejecting most readings as outliers only after this many
consecutive periods of 100 such rows. That gives it time to recover by a batch fit of the latest rows."""
_FIRST_FIT_ROWS_PER_REGRESSOR = 5
"""An estimator that starts from zeros (`--warmup 0`) may reject most readings for about this number * regressors more
rows before that gets a warning. It needs those rows to make its first batch fit."""


class Run:
    """Feeds blocks of rows to an estimator, scores the results, and hands them to the callbacks in `sinks`.

    Call `feed` with each block, then `finish`, and then `summary`. The blocks of the warm-up (the first rows, which are
    fitted as one batch) are held back from the sinks until they have been fitted, so that their outliers are reported
    too.

    Args:
        estimator: The estimator, which must already know its numbers of inputs and outputs. Its listener is replaced.
        truth: The true system of simulated data, or None.
        first_row: The position in the file of the first row that will be fed, which selects the true system.
        trace: Whether to compute the error of the estimate (NRMSE) at every row. This needs a truth.
        learn: If False, the estimator predicts and marks outliers, but keeps its model.

    Attributes:
        sinks: The callables that get each block with its results.
        listeners: The callables that get each of the estimator's events.
        traced: Whether the results hold the NRMSE of every row.
        holding_out: Whether `freeze` has been called, so that the present rows are a test of the model.
        first_sample: How many rows the estimator had seen before this run. Rows are numbered on from there.
    """

    def __init__(
        self, estimator: Core, truth: Truth | None, first_row: int = 0, trace: bool = False, learn: bool = True
    ) -> None:
        assert estimator.layout is not None
        self.estimator = estimator
        self.layout = estimator.layout
        self.learn = learn
        self.holding_out = False
        self.first_sample = estimator.samples
        self.clock = Clock()

        self.truth = truth_for(truth, self.layout)
        self.traced = trace and self.truth is not None
        self._last_system_by_row: Array | None = None
        """The true system at each row of the latest block, if the simulated system drifts, or else None."""
        self._file_offset = first_row - estimator.samples
        """What to add to the estimator's number of a row to get that row's position in the file."""

        columns = estimator.complex_columns
        periods = _lockout_periods(estimator.options, self.layout) if learn else 1
        self.scorer = ComplexScorer(columns.outputs, periods) if columns else Scorer(self.layout.n_outputs, periods)
        self._segmenter: Segmenter | None = None
        self._reduction: Reduction | None = None

        self.sinks: list[Sink] = []
        self._held_blocks: deque[tuple[Block, ResultRows]] = deque()
        self._relay = _EventRelay()
        estimator.listener = self._relay
        self.listeners = self._relay.listeners

    @property
    def rows(self) -> int:
        """The number of rows that this run has fed to the estimator."""
        return self.estimator.samples - self.first_sample

    def measure_reduction(self) -> Segmenter:
        """Start measuring each output's power over that of its prediction error, for `reduction_db` in the summary.

        Call this before the first block. Returns the `Segmenter` that regroups the rows into batches for those sums.
        Other callbacks that want the batches may be added to its `listeners`.
        """
        self._reduction = Reduction(self.layout.n_outputs)
        self._segmenter = Segmenter(self.layout.n_inputs, self.layout.n_outputs)
        self._segmenter.listeners.append(self._reduction)
        self.sinks.append(self._segmenter)
        return self._segmenter

    def freeze(self) -> Dynamics:
        """Stop learning, so that the rows to come can test the model, and return that model."""
        self.estimator.freeze()
        self._release_blocks(self.estimator.samples)
        self.learn = False
        self.holding_out = True
        return self.estimator.dynamics()

    def feed(self, block: Block) -> None:
        """Pass the next block of rows through the estimator. Lagged values are not taken across a jump in its times."""
        n_rows = len(block.x)
        max_rows = n_rows
        if self.traced:
            max_rows = max(1, _MAX_TRACED_NUMBERS // (self.layout.size * self.layout.n_outputs))
        rows_after_holes: set[int] = set()
        if block.holes is not None and self.layout.max_lag:
            rows_after_holes = set(np.flatnonzero(block.holes).tolist())

        boundaries = sorted({*range(0, n_rows, max_rows), *rows_after_holes, n_rows})
        for start, stop in itertools.pairwise(boundaries):
            if start in rows_after_holes:
                self.estimator.interrupt()
            self._process(block[start:stop])

    def _process(self, block: Block) -> None:
        """Run the estimator on a block in one call, and pass on each block whose outliers are now known."""
        estimator = self.estimator
        first = estimator.samples
        nrmse = np.full(len(block.x), np.nan) if self.traced else None

        def record_nrmse(sample: int, systems: Array) -> None:
            """Score the estimates `systems` of consecutive rows, the first of which has the number `sample`."""
            assert nrmse is not None and self.truth is not None
            rows = slice(sample - first, sample - first + len(systems))
            system_by_row = None if block.system_by_row is None else block.system_by_row[rows]
            nrmse[rows] = self.truth.nrmse_rows(systems, sample + self._file_offset, system_by_row)

        step = estimator.process(block.x, block.y, self.learn, record_nrmse if self.traced else None)
        self._last_system_by_row = block.system_by_row
        self._held_blocks.append((block, ResultRows(first, step.prediction, step.outliers, nrmse, block.times)))
        if block.times is not None:
            self.clock.add(first, block.times)
            # Looking up the time of a change makes the clock keep it for the summary.
            for row in estimator.changes[-_MAX_CHANGES_PER_BLOCK:]:
                self.clock.at(row)
        self._release_blocks(estimator.judged_rows)

    def _release_blocks(self, end_row: int) -> None:
        """Pass each waiting block whose rows all have numbers below `end_row` to the scorer and the callbacks."""
        while self._held_blocks:
            block, rows = self._held_blocks[0]
            if rows.first + len(block.x) > end_row:
                break
            self._held_blocks.popleft()
            if self._relay.warm_up is not None:
                _add_warm_up_results(rows, self._relay.warm_up)
            self.scorer.add(block, rows)
            for sink in self.sinks:
                sink(block, rows)

    def finish(self, partial: bool = False) -> bool:
        """Fit any rows that await a fit, pass all waiting blocks to the callbacks, and return whether a model exists.

        Too few rows for a fit raise TooFewRowsError, unless `partial` is set, in which case the result is False.
        """
        try:
            self.estimator.conclude()
        except TooFewRowsError:
            if not partial:
                raise
            return False
        finally:
            self._release_blocks(self.estimator.samples)
        return True

    def summary(
        self, inputs: Sequence[str], outputs: Sequence[str], fitted: bool = True, with_errors: bool = True
    ) -> dict[str, Any]:
        """Return the run's results, with the keys that `run --json` prints. Call this after `finish`.

        `inputs` and `outputs` name the estimator's columns. Pass what `finish` returned as `fitted`: without a model,
        the coefficients are None. Without `with_errors`, the standard errors, gains and poles are not computed.
        """
        estimator = self.estimator
        estimate = estimator.estimate() if fitted else None
        errors = estimator.errors() if fitted and with_errors else None
        has_intercept = estimate is not None and self.layout.intercept
        final_nrmse = None
        if estimate is not None and self.truth is not None:
            last_row = estimator.samples - 1 + self._file_offset
            final_nrmse = self.truth.nrmse(estimate.system, last_row, self._last_system_by_row)
        dynamics_entries = _dynamics_entries(estimator) if fitted and with_errors else {"gain": None, "memory": None}

        summary = {
            "method": estimator.method,
            "samples": self.rows,
            "first_row": self.first_sample,
            "regressors": self.layout.names(inputs, outputs),
            "inputs": list(inputs),
            "outputs": list(outputs),
            "system": None if estimate is None else estimate.system.tolist(),
            "intercept": estimate.intercept.tolist() if estimate and has_intercept else None,
            "std_error": None if errors is None else errors.system.tolist(),
            "intercept_std_error": errors.intercept.tolist() if errors and has_intercept else None,
            **dynamics_entries,
            "nrmse": final_nrmse,
            **self.scorer.summary(),
            **self._reduction_entry(),
            "changes": estimator.changes,
            "change_times": [self.clock.at(row) for row in estimator.changes],
            "seconds_per_sample": estimator.seconds_per_sample,
            "warm_start_seconds": estimator.warm_start_seconds,
            "parameters": estimator.parameters,
        }
        if not estimator.flags_outliers:
            # Any outliers were marked by the initial batch fit and not by the method, so they are not scored.
            summary |= {"outlier_fraction": None, "outlier_precision": None, "outlier_recall": None}
        if estimator.complex_columns is None:
            return summary
        return complex_summary(summary, estimator, estimator.complex_columns, inputs, outputs)

    def _reduction_entry(self) -> dict[str, list[float]]:
        """Return the summary's entry `reduction_db`, or an empty dictionary if `measure_reduction` was never called."""
        if self._segmenter is None or self._reduction is None:
            return {}
        self._segmenter.flush()
        columns = self.estimator.complex_columns
        return {"reduction_db": self._reduction.decibels(columns.outputs if columns else None)}


class _EventRelay:
    """The listener that a run gives to its estimator. It keeps the warm-up's results, and forwards every event.

    If the run itself were the listener, the run and the estimator would form a reference cycle. The finished trials of
    `compare` would then stay in memory until the garbage collector found them.
    """

    def __init__(self) -> None:
        self.warm_up: WarmedUp | None = None
        self.listeners: list[Listener] = []

    def __call__(self, event: Event) -> None:
        """Pass the event to each listener, and keep it if it holds the results of the warm-up."""
        if isinstance(event, WarmedUp):
            self.warm_up = event
        for listener in self.listeners:
            listener(event)


def _lockout_periods(options: Options, layout: Layout) -> int:
    """Return for how many consecutive periods of 100 rows most readings must be outliers before that gets a warning.

    An estimator that can recover by a batch fit of the latest rows is given the time to do so. One that starts from
    zeros, with no initial batch fit, is also given the rows that its first batch fit needs.
    """
    if options.starts_cold:
        first_fit_rows = _FIRST_FIT_ROWS_PER_REGRESSOR * layout.size + layout.max_lag
        return _PERIODS_FOR_A_REFIT + first_fit_rows // _LOCKOUT_PERIOD_ROWS
    return _PERIODS_FOR_A_REFIT if options.detect_changes else 1


def _add_warm_up_results(rows: ResultRows, warm_up: WarmedUp) -> None:
    """Write the warm-up's outliers and fitted values into `rows`, in place, for any rows that the two share.

    The warm-up is the batch fit of the first rows, from which the filter starts.
    """
    start = max(warm_up.first_row, rows.first)
    stop = min(warm_up.first_row + len(warm_up.outliers), rows.first + len(rows.outliers))
    if start >= stop:
        return
    in_rows = slice(start - rows.first, stop - rows.first)
    in_warm_up = slice(start - warm_up.first_row, stop - warm_up.first_row)
    rows.outliers[in_rows] = warm_up.outliers[in_warm_up]
    rows.batch_fit = rows.prediction.copy()
    rows.batch_fit[in_rows] = warm_up.fitted[in_warm_up]


def _dynamics_entries(estimator: Core) -> dict[str, Any]:
    """Return the summary's entries `gain` and `memory`, and for a model with lagged outputs also `poles` and `stable`.

    `gain` is the steady-state gain, and `memory` is each output's 1 / (1 - forgetting factor), or None without
    forgetting. Each pole is a list [real, imaginary]. The last two entries are None if the poles could not be computed.
    """
    model = estimator.dynamics()
    entries: dict[str, Any] = {"gain": model.gain.tolist(), "memory": estimator.memory}
    if not model.layout.y_lags:
        return entries
    if model.poles is None:
        return entries | {"poles": None, "stable": None}
    poles = [[pole.real, pole.imag] for pole in model.poles.tolist()]
    return entries | {"poles": poles, "stable": model.spectral_radius < 1}
