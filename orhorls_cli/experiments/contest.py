"""This module runs a contest: several methods, and the oracle, on the same blocks of one dataset.

The data are read once. Every method gets a block before the next block is read, so memory does not grow with the rows.
"""

import functools
from collections.abc import Iterable

from ..estimators.batch.screening import SharedFits
from ..estimators.dynamics import Dynamics
from ..estimators.threads import one_thread
from ..files.source import Block, Source
from ..pipeline.run.validation import Validation
from .contenders import Entry
from .oracle import MAX_UNKNOWNS
from .outcome import Outcome
from .runners import MethodRunner, OracleRunner
from .shared_score import SharedScore


def contest(
    source: Source,
    blocks: Iterable[Block],
    entries: list[Entry],
    oracle_forgetting: float | None,
    learning_rows: int | None = None,
    with_reduction: bool = False,
) -> list[Outcome]:
    """Run each method in `entries` on the same rows. Return the scores of each, in order, then the oracle's if it ran.

    The oracle is a reference estimator that is told where the outliers are.

    Parameters
    ----------
    source
        Describes the data: the columns and, if they are known, the true system and the noise covariance.
    blocks
        The rows of `source`.
    entries
        The methods, with their options.
    oracle_forgetting
        The oracle's forgetting factor, or None for no oracle. The oracle also needs the true system, the true outliers
        and the noise covariance, and at most `MAX_UNKNOWNS` inputs times outputs.
    learning_rows
        If given, the methods learn from only this many rows, and are validated on the rest. A block must start at
        that row. There is then no oracle.
    with_reduction
        Whether to measure `Outcome.reduction_db`.
    """
    shared_fits = SharedFits()
    methods = [MethodRunner(entry, source, shared_fits, with_reduction) for entry in entries]
    runners: list[MethodRunner | OracleRunner] = [*methods]
    score = _attach_shared_score(source, methods)
    validation = None if learning_rows is None else Validation(methods[0].layout, learning_rows)
    is_oracle_allowed = len(source.inputs) * len(source.outputs) <= MAX_UNKNOWNS and validation is None
    frozen_models: dict[int, Dynamics] = {}
    rows_seen = 0
    with one_thread():
        for block in blocks:
            # Only a block shows whether the true outliers are known, so the oracle joins inside the loop, once.
            if oracle_forgetting and is_oracle_allowed and block.outliers is not None:
                is_oracle_allowed = False
                if source.truth is not None and source.noise_cov is not None:
                    runners.append(OracleRunner(source, source.truth, source.noise_cov, oracle_forgetting))
            if validation is not None and rows_seen == learning_rows:
                frozen_models = _freeze_all(methods)
                validation.models += frozen_models.values()

            if score is not None:
                score.begin(block)
            for runner in runners:
                runner.feed(block)
            if score is not None:
                score.end([method.is_running for method in methods])
            if validation is not None and (frozen_models or rows_seen < validation.first):
                validation.feed(block)
            rows_seen += len(block.x)

        outcomes = [runner.outcome() for runner in runners]
        _set_prediction_errors(outcomes[: len(methods)], score)
        for entry, outcome in zip(entries, outcomes, strict=False):
            outcome.compiled = entry.contender.is_compiled
        if validation is not None and frozen_models:
            validation.finish()
            for model_index, method_index in enumerate(frozen_models):
                outcomes[method_index].validation = validation.summary(model_index, source.complex_columns)
    return outcomes


def check_entries(source: Source, entries: list[Entry]) -> None:
    """Raise InputError if a method in `entries` does not suit the columns of `source`. No row is read."""
    for entry in entries:
        MethodRunner(entry, source, SharedFits(), with_reduction=False)


def _attach_shared_score(source: Source, methods: list[MethodRunner]) -> SharedScore | None:
    """Return a new `SharedScore` that receives every method's predictions.

    Return None if the true system is known, as the methods are then ranked by the relative error of their coefficients
    (NRMSE).
    """
    if any(method.has_truth for method in methods):
        return None
    score = SharedScore(source, len(methods))
    for index, method in enumerate(methods):
        method.add_sink(functools.partial(score.record, index))
    return score


def _freeze_all(methods: list[MethodRunner]) -> dict[int, Dynamics]:
    """Stop all methods from learning. Return the model of each one that has not failed, by its index in `methods`."""
    models = {}
    for index, method in enumerate(methods):
        model = method.freeze()
        if model is not None:
            models[index] = model
    return models


def _set_prediction_errors(outcomes: list[Outcome], score: SharedScore | None) -> None:
    """Copy each outcome's `prediction_rmse` to `own_prediction_rmse`, then replace it by the shared `score`, if any."""
    for outcome in outcomes:
        outcome.own_prediction_rmse = outcome.prediction_rmse
    if score is not None:
        has_finished = [outcome.failure is None for outcome in outcomes]
        for outcome, rmse in zip(outcomes, score.rmse(has_finished), strict=True):
            outcome.prediction_rmse = rmse
