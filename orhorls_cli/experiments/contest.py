"""Several methods, and the oracle, on the same blocks of one dataset."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array, Integers
from ..errors import InputError, RunError
from ..estimators.batch.screening import SharedFits
from ..estimators.complex_model import bind_complex
from ..estimators.dynamics import Dynamics
from ..estimators.estimator import lack_of_values
from ..estimators.regressors import Layout
from ..estimators.threads import one_thread
from ..files.outputs.results import Rows
from ..files.source import Block, Source, Truth
from ..pipeline.run.runner import Run, Sink
from ..pipeline.run.scoring import ModelTruth
from ..pipeline.run.validation import Validation
from .contenders import Contender
from .oracle import MAX_UNKNOWNS, Oracle
from .shared_score import SharedScore
from .walk_oracle import WalkOracle

ORACLE = "oracle"
RECOVERED = 0.05
"""The NRMSE under which a method has recovered from a change."""
_CURVE_POINTS = 6000
_ORACLE_POINTS = 40


@dataclass(frozen=True)
class Entry:
    contender: Contender
    options: dict[str, Any]
    defaulted: frozenset[str] = frozenset()
    """The options that are only the scenario's or the paper's defaults, which tuning may replace."""

    @property
    def method(self) -> str:
        """Its label in the results."""
        return self.contender.label


@dataclass
class Outcome:
    """How one method did on one dataset. NaN stands for what is unknown."""

    nrmse: float = np.nan
    prediction_rmse: float = np.nan
    """Without the truth, this is over the same entries for every method. With it, it is `own_prediction_rmse`."""
    own_prediction_rmse: float = np.nan
    """As `run` gives it: without the entries that this method alone finds gross."""
    seconds_per_sample: float = np.nan
    compiled: bool = True
    """Whether the time is that of compiled code."""
    recovery_samples: float = np.nan
    """The mean over the changes; infinite if it never recovered from one."""
    validation: dict[str, Any] | None = None
    reduction_db: list[float] | None = None
    rows: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    curve: Array = field(default_factory=lambda: np.zeros(0))
    parameters: dict[str, Any] = field(default_factory=dict)
    failure: str | None = None
    bad_input: bool = False


class _Learning:
    """A sink that keeps a thinned learning curve, and the time to recover from each change."""

    def __init__(self, truth: ModelTruth, source: Source) -> None:
        self._stride = -(-(source.rows or 1) // _CURVE_POINTS)
        self._starts = truth.starts[truth.starts > source.first_row] - source.first_row
        self.recovery = np.full(len(self._starts), np.inf)
        self.rows: list[Integers] = []
        self.curve: list[Array] = []

    def __call__(self, block: Block, rows: Rows) -> None:
        assert rows.nrmse is not None
        numbers = rows.first + np.arange(len(rows.nrmse))
        kept = slice(-rows.first % self._stride, None, self._stride)
        self.rows.append(numbers[kept].copy())
        self.curve.append(rows.nrmse[kept].copy())
        good = numbers[rows.nrmse < RECOVERED]
        change = np.searchsorted(self._starts, good, side="right") - 1
        np.minimum.at(self.recovery, change[change >= 0], good[change >= 0] - self._starts[change[change >= 0]] + 1)


class _Contestant:
    def __init__(self, entry: Entry, source: Source, shared: SharedFits, with_reduction: bool) -> None:
        estimator = entry.contender.estimator(entry.options, source.noise_cov)
        if source.complex_columns is not None:
            bind_complex(estimator, source.complex_columns)
        estimator.bind(len(source.inputs), len(source.outputs))
        estimator.shared_fits = shared
        self._source, self._run = source, Run(estimator, source.truth, source.first_row, trace=True)
        self._learning = _Learning(self._run.truth, source) if self._run.truth else None
        self._run.sinks += [self._learning] if self._learning else []
        if with_reduction:
            self._run.measure_reduction()
        self._error: Exception | None = None

    def feed(self, block: Block) -> None:
        if self._error is None:
            try:
                self._run.feed(block)
            except (RunError, np.linalg.LinAlgError) as error:
                self._error = error

    @property
    def layout(self) -> Layout:
        return self._run.layout

    @property
    def is_running(self) -> bool:
        return self._error is None

    @property
    def has_truth(self) -> bool:
        return self._run.truth is not None

    def add_sink(self, sink: Sink) -> None:
        self._run.sinks.append(sink)

    def freeze(self) -> Dynamics | None:
        try:
            return None if self._error else self._run.freeze()
        except (InputError, RunError, np.linalg.LinAlgError) as error:
            self._error = error
            return None

    def outcome(self) -> Outcome:
        try:
            if self._error is not None:
                raise self._error
            self._run.finish()
            system = self._run.estimator.system
        except (InputError, RunError, np.linalg.LinAlgError) as error:
            parameters = self._run.estimator.parameters
            return Outcome(parameters=parameters, failure=str(error), bad_input=isinstance(error, InputError))
        summary = self._run.summary(self._source.inputs, self._source.outputs, with_errors=False)
        scores = (summary[key] for key in ("nrmse", "prediction_rmse", "seconds_per_sample"))
        outcome = Outcome(parameters=summary["parameters"], reduction_db=summary.get("reduction_db"))
        outcome.nrmse, outcome.prediction_rmse, outcome.seconds_per_sample = (
            np.nan if s is None else s for s in scores
        )
        if failure := lack_of_values(self._source.outputs, system):
            return Outcome(parameters=outcome.parameters, failure=failure, bad_input=True)
        if not np.isfinite(system).all() or np.isinf(outcome.nrmse):
            return Outcome(parameters=outcome.parameters, failure="its estimate is not finite.")
        if learning := self._learning:
            outcome.rows, outcome.curve = np.concatenate(learning.rows), np.concatenate(learning.curve)
            outcome.recovery_samples = float(learning.recovery.mean()) if len(learning.recovery) else np.nan
        return outcome


class _OracleContestant:
    """The oracle solves a large system for each point of its curve, so it gives only a few.

    It has the lags of the truth, whatever lags the methods were given.
    """

    def __init__(self, source: Source, truth: Truth, noise_cov: Array, forgetting: float) -> None:
        self._layout = Layout(len(source.inputs), len(source.outputs), x_lags=truth.lags)
        self._truth = ModelTruth(truth, self._layout)
        self._past_inputs: Array = np.full((truth.lags, len(source.inputs)), np.nan)
        self._first_row = source.first_row
        self._row = 0
        self._curve: list[float] = []

        starts = np.maximum(truth.starts - source.first_row, 0)
        total = source.rows or 0
        marks = np.linspace(0, total, _ORACLE_POINTS + 1).astype(np.int64)[1:]
        marks = np.concatenate([marks, starts[1:10], starts[1:10] + 3 * self._layout.size])
        self._marks = np.unique(marks[(marks > 0) & (marks <= total)])

        self._parameters = {"forgetting": None, "walk": truth.walk} if truth.walk else {"forgetting": forgetting}
        self._unknowns = self._layout.size * self._layout.n_outputs
        # For as many unknowns, the Kalman filter's work in a row is L times that of least squares.
        work = self._unknowns**2 * (self._layout.n_outputs if truth.walk else 1)
        self._oracle: Oracle | WalkOracle | None
        if work > MAX_UNKNOWNS**2:
            self._oracle = None
        elif truth.walk:
            self._oracle = WalkOracle(noise_cov, self._layout.size, starts, truth.walk)
        else:
            self._oracle = Oracle(noise_cov, self._layout.size, starts, forgetting)

    def _regressors(self, x: Array) -> Array:
        """The next rows' inputs with their lags, which are NaN where they reach before the first row."""
        lags = self._layout.x_lags
        if not lags:
            return x
        inputs = np.vstack([self._past_inputs, x])
        self._past_inputs = inputs[-lags:]
        no_outputs = np.zeros((len(inputs), 0))
        return self._layout.design(inputs, no_outputs)[lags:]

    def feed(self, block: Block) -> None:
        if self._oracle is None:
            return
        regressors = self._regressors(block.x)
        marks = self._marks - self._row
        inside = marks[(marks > 0) & (marks < len(block.x))].tolist()
        for start, stop in itertools.pairwise([0, *inside, len(block.x)]):
            part = block[start:stop]
            assert part.outliers is not None
            self._oracle.update(regressors[start:stop], part.y, part.outliers == 0)
            self._row += stop - start
            if self._row in self._marks:
                last_row = self._first_row + self._row - 1
                self._curve.append(self._truth.nrmse(self._oracle.system, last_row, part.system_by_row))

    def outcome(self) -> Outcome:
        if self._oracle is None:
            failure = f"it would take too long for {self._unknowns:,} coefficients."
            return Outcome(parameters=self._parameters, failure=failure)
        curve = np.array(self._curve)
        return Outcome(nrmse=float(curve[-1]), rows=self._marks - 1, curve=curve, parameters=self._parameters)


def check_entries(source: Source, entries: list[Entry]) -> None:
    """Raise the error that `contest` would raise for an entry that does not suit the source. No row is read."""
    for entry in entries:
        _Contestant(entry, source, SharedFits(), with_reduction=False)


def _shared_score(source: Source, methods: list[_Contestant]) -> SharedScore | None:
    """A score that listens to the methods. None if they will be ranked against the truth."""
    if any(method.has_truth for method in methods):
        return None
    score = SharedScore(source, len(methods))
    for number, method in enumerate(methods):
        method.add_sink(functools.partial(score.record, number))
    return score


def _set_prediction_errors(outcomes: list[Outcome], score: SharedScore | None) -> None:
    """Give the methods' outcomes the shared score, if there is one, and keep their own beside it."""
    for outcome in outcomes:
        outcome.own_prediction_rmse = outcome.prediction_rmse
    if score is not None:
        has_finished = [outcome.failure is None for outcome in outcomes]
        for outcome, rmse in zip(outcomes, score.rmse(has_finished), strict=True):
            outcome.prediction_rmse = rmse


def contest(
    source: Source,
    blocks: Iterable[Block],
    entries: list[Entry],
    oracle_forgetting: float | None,
    learning_rows: int | None = None,
    with_reduction: bool = False,
) -> list[Outcome]:
    """One outcome per entry and then, if it is asked for and the source allows it, the oracle's.

    The rows after `learning_rows`, where a block must start, are held out. Then there is no oracle.
    """
    shared = SharedFits()
    methods = [_Contestant(entry, source, shared, with_reduction) for entry in entries]
    contestants: list[_Contestant | _OracleContestant] = [*methods]
    score = _shared_score(source, methods)
    validation = None if learning_rows is None else Validation(methods[0].layout, learning_rows)
    affordable = len(source.inputs) * len(source.outputs) <= MAX_UNKNOWNS and validation is None
    frozen: dict[int, Dynamics] = {}
    rows = 0
    with one_thread():
        for block in blocks:
            if oracle_forgetting and affordable and block.outliers is not None:
                if source.truth is not None and source.noise_cov is not None:
                    contestants.append(_OracleContestant(source, source.truth, source.noise_cov, oracle_forgetting))
                oracle_forgetting = None
            if validation is not None and rows == learning_rows:
                frozen = {at: model for at, method in enumerate(methods) if (model := method.freeze())}
                validation.models += frozen.values()
            if score is not None:
                score.begin(block)
            for contestant in contestants:
                contestant.feed(block)
            if score is not None:
                score.end([method.is_running for method in methods])
            if validation is not None and (frozen or rows < validation.first):
                validation.feed(block)
            rows += len(block.x)
        outcomes = [contestant.outcome() for contestant in contestants]
        _set_prediction_errors(outcomes[: len(methods)], score)
        for entry, outcome in zip(entries, outcomes, strict=False):
            outcome.compiled = entry.contender.is_compiled
        if validation is not None and frozen:
            validation.finish()
            for slot, at in enumerate(frozen):
                outcomes[at].validation = validation.summary(slot, source.complex_columns)
    return outcomes
