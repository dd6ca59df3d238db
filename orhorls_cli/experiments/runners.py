"""This module runs one method, or the oracle, over the blocks of a dataset, and collects its `Outcome`."""

import itertools
import math
from typing import Any

import numpy as np

from ..arrays import Array, Integers
from ..errors import InputError, RunError
from ..estimators.batch.screening import SharedFits
from ..estimators.complex_model import bind_complex
from ..estimators.dynamics import Dynamics
from ..estimators.estimator import unfitted_outputs_message
from ..estimators.regressors import Layout
from ..files.outputs.results import ResultRows
from ..files.source import Block, Source, Truth
from ..pipeline.run.runner import Run, Sink
from ..pipeline.run.scoring import ModelTruth
from .contenders import Entry
from .oracle import MAX_UNKNOWNS, Oracle
from .outcome import Outcome
from .walk_oracle import WalkOracle

RECOVERED_NRMSE = 0.05
"""A method has recovered from a change of the true coefficients F once |estimate - F| / |F| is under this."""
_CURVE_POINTS = 6000
"""A method's learning curve is thinned to at most this many points, if the number of rows is known."""
_ORACLE_POINTS = 40
"""The learning curve of the oracle (the reference fit that knows the outliers) has this many evenly spaced points.

Each one costs a large linear solve.
"""
_ORACLE_CHANGES = 9
"""The oracle (the reference fit that knows the outliers) is also scored around this many first changes of system.

Its learning curve gets a point just before each of them, and one soon after.
"""
_ORACLE_SETTLING = 3
"""The oracle (the reference fit that knows the outliers) is scored this x regressors rows after a change of system."""


class _LearningCurve:
    """Keeps every k-th row's NRMSE (relative coefficient error), and the time to recover from each change of system.

    A `Run` calls it with each block of rows and the results for them. `rows` and `curve` get an array of row numbers
    and of NRMSE for each block. `recovery` (changes,) counts the rows from each change until the NRMSE is first under
    `RECOVERED_NRMSE`. It is infinite if that does not happen before the next change.
    """

    def __init__(self, truth: ModelTruth, source: Source) -> None:
        self._stride = math.ceil((source.rows or 1) / _CURVE_POINTS)
        self._change_rows = truth.starts[truth.starts > source.first_row] - source.first_row
        self.recovery = np.full(len(self._change_rows), np.inf)
        self.rows: list[Integers] = []
        self.curve: list[Array] = []

    def __call__(self, block: Block, rows: ResultRows) -> None:
        assert rows.nrmse is not None
        row_numbers = rows.first + np.arange(len(rows.nrmse))
        kept = slice(-rows.first % self._stride, None, self._stride)
        self.rows.append(row_numbers[kept].copy())
        self.curve.append(rows.nrmse[kept].copy())

        accurate_rows = row_numbers[rows.nrmse < RECOVERED_NRMSE]
        latest_change = np.searchsorted(self._change_rows, accurate_rows, side="right") - 1
        follows_a_change = latest_change >= 0
        changes = latest_change[follows_a_change]
        rows_since_change = accurate_rows[follows_a_change] - self._change_rows[changes] + 1
        np.minimum.at(self.recovery, changes, rows_since_change)


def _nan_if_none(score: float | None) -> float:
    return np.nan if score is None else score


class MethodRunner:
    """Runs one of the compared methods. A failure is kept for its `Outcome`, so that the other methods can go on.

    Call `feed` with each block of rows, and then `outcome`.
    """

    def __init__(self, entry: Entry, source: Source, shared_fits: SharedFits, with_reduction: bool) -> None:
        """Create the `entry`'s estimator for the columns of `source`. Raise InputError if they do not suit it.

        `shared_fits` is a cache that all compared methods use, so that equal batch fits of the first rows are solved
        only once. `with_reduction` says whether to measure `Outcome.reduction_db`.
        """
        estimator = entry.contender.estimator(entry.options, source.noise_cov)
        if source.complex_columns is not None:
            bind_complex(estimator, source.complex_columns)
        estimator.bind(len(source.inputs), len(source.outputs))
        estimator.shared_fits = shared_fits

        self._source = source
        self._run = Run(estimator, source.truth, source.first_row, trace=True)
        self._learning_curve: _LearningCurve | None = None
        if self._run.truth is not None:
            self._learning_curve = _LearningCurve(self._run.truth, source)
            self._run.sinks.append(self._learning_curve)
        if with_reduction:
            self._run.measure_reduction()
        self._error: Exception | None = None

    def feed(self, block: Block) -> None:
        """Give the method the next rows, unless it has already failed."""
        if self._error is None:
            try:
                self._run.feed(block)
            except (RunError, np.linalg.LinAlgError) as error:
                self._error = error

    @property
    def layout(self) -> Layout:
        """How the method's regressors are built from the inputs and outputs."""
        return self._run.layout

    @property
    def is_running(self) -> bool:
        """Whether the method has not failed so far."""
        return self._error is None

    @property
    def has_truth(self) -> bool:
        """Whether the data come with a true system that this method's estimate can be compared with."""
        return self._run.truth is not None

    def add_sink(self, sink: Sink) -> None:
        """Have `sink` called with each block, and with the method's predictions and outliers for it."""
        self._run.sinks.append(sink)

    def freeze(self) -> Dynamics | None:
        """Stop the method from learning, and return its model. Return None if it has failed, before or in this call."""
        if self._error is not None:
            return None
        try:
            return self._run.freeze()
        except (InputError, RunError, np.linalg.LinAlgError) as error:
            self._error = error
            return None

    def outcome(self) -> Outcome:
        """Finish the run after the last block, and return the method's scores, or the reason why it has none."""
        try:
            if self._error is not None:
                raise self._error
            self._run.finish()
            system = self._run.estimator.system
        except (InputError, RunError, np.linalg.LinAlgError) as error:
            parameters = self._run.estimator.parameters
            return Outcome(parameters=parameters, failure=str(error), bad_input=isinstance(error, InputError))

        summary = self._run.summary(self._source.inputs, self._source.outputs, with_errors=False)
        outcome = Outcome(
            nrmse=_nan_if_none(summary["nrmse"]),
            prediction_rmse=_nan_if_none(summary["prediction_rmse"]),
            seconds_per_sample=_nan_if_none(summary["seconds_per_sample"]),
            reduction_db=summary.get("reduction_db"),
            parameters=summary["parameters"],
        )
        failure = unfitted_outputs_message(self._source.outputs, system)
        if failure:
            return Outcome(parameters=outcome.parameters, failure=failure, bad_input=True)
        if not np.isfinite(system).all() or np.isinf(outcome.nrmse):
            return Outcome(parameters=outcome.parameters, failure="its estimate is not finite.")

        learning_curve = self._learning_curve
        if learning_curve is not None:
            outcome.rows = np.concatenate(learning_curve.rows)
            outcome.curve = np.concatenate(learning_curve.curve)
            if len(learning_curve.recovery):
                outcome.recovery_samples = float(learning_curve.recovery.mean())
        return outcome


def _oracle_checkpoints(n_rows: int, starts: Integers, n_regressors: int) -> Integers:
    """Return the numbers of rows after which the oracle is scored, in rising order, from 1 to `n_rows`.

    The oracle is the reference estimator that is told where the outliers are. The numbers are evenly spaced, with more
    just before and soon after the first changes of system. `starts` holds the first row of each true system, so all but
    its first value are changes.
    """
    evenly_spaced = np.linspace(0, n_rows, _ORACLE_POINTS + 1).astype(np.int64)[1:]
    changes = starts[1 : 1 + _ORACLE_CHANGES]
    after_changes = changes + _ORACLE_SETTLING * n_regressors
    checkpoints = np.concatenate([evenly_spaced, changes, after_changes])
    is_in_range = (checkpoints > 0) & (checkpoints <= n_rows)
    return np.unique(checkpoints[is_in_range])


class OracleRunner:
    """Runs the oracle: a reference estimator that is told where the outliers are, so every block must hold them.

    If the true system is fixed between changes, the oracle is generalised least squares with the factor `forgetting`.
    If the system takes a random walk, the oracle is a Kalman filter. With L outputs and P regressors, the first is
    refused if L P is over `MAX_UNKNOWNS`, and the second if L P sqrt(L) is. The outcome is then a failure.

    The oracle has the input lags of the true system, whatever lags the methods were given. Its learning curve has few
    points, since each one needs a large linear solve.
    """

    def __init__(self, source: Source, truth: Truth, noise_cov: Array, forgetting: float) -> None:
        self._layout = Layout(len(source.inputs), len(source.outputs), x_lags=truth.lags)
        self._truth = ModelTruth(truth, self._layout)
        self._past_inputs: Array = np.full((truth.lags, len(source.inputs)), np.nan)
        self._first_row = source.first_row
        self._rows_seen = 0
        self._curve: list[float] = []

        starts = np.maximum(truth.starts - source.first_row, 0)
        self._checkpoints = _oracle_checkpoints(source.rows or 0, starts, self._layout.size)

        self._unknowns = self._layout.size * self._layout.n_outputs
        work_per_row = self._unknowns**2
        self._parameters: dict[str, Any] = {"forgetting": forgetting}
        if truth.walk:
            # For as many unknowns, the Kalman filter's work in a row is L times that of least squares.
            work_per_row *= self._layout.n_outputs
            self._parameters = {"forgetting": None, "walk": truth.walk}

        self._oracle: Oracle | WalkOracle | None
        if work_per_row > MAX_UNKNOWNS**2:
            self._oracle = None
        elif truth.walk:
            self._oracle = WalkOracle(noise_cov, self._layout.size, starts, truth.walk)
        else:
            self._oracle = Oracle(noise_cov, self._layout.size, starts, forgetting)

    def _regressors(self, x: Array) -> Array:
        """Return the next rows' inputs `x` with their lagged values, and remember the last rows for the next call.

        The shape is (rows, inputs (lags + 1)). A lagged value from before the first row of the data is NaN.
        """
        lags = self._layout.x_lags
        if not lags:
            return x
        inputs = np.vstack([self._past_inputs, x])
        self._past_inputs = inputs[-lags:]
        no_outputs = np.zeros((len(inputs), 0))
        return self._layout.design(inputs, no_outputs)[lags:]

    def feed(self, block: Block) -> None:
        """Give the reference estimator the next rows, and record its relative error at the `_checkpoints` in them."""
        if self._oracle is None:
            return
        regressors = self._regressors(block.x)
        offsets = self._checkpoints - self._rows_seen
        cuts = offsets[(offsets > 0) & (offsets < len(block.x))].tolist()
        for start, stop in itertools.pairwise([0, *cuts, len(block.x)]):
            part = block[start:stop]
            assert part.outliers is not None
            self._oracle.update(regressors[start:stop], part.y, part.outliers == 0)
            self._rows_seen += stop - start
            if self._rows_seen in self._checkpoints:
                last_row = self._first_row + self._rows_seen - 1
                self._curve.append(self._truth.nrmse(self._oracle.system, last_row, part.system_by_row))

    def outcome(self) -> Outcome:
        """Return the reference estimator's final error and learning curve, or a failure if the task was too large."""
        if self._oracle is None:
            failure = f"it would take too long for {self._unknowns:,} coefficients."
            return Outcome(parameters=self._parameters, failure=failure)
        curve = np.array(self._curve)
        return Outcome(nrmse=float(curve[-1]), rows=self._checkpoints - 1, curve=curve, parameters=self._parameters)
