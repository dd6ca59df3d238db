"""What a user should be warned of during and after a run."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import listing
from ..estimators.tracker import Tracker
from .run import Run

_GROWTH = 1.5
"""A learnt noise level that ends this far above its batch fit may hide a change too small to raise an alarm."""
_MOST = 3
"""Warnings of one kind in one run."""


class Diagnosis:
    def __init__(self, run: Run, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._run, self._outputs = run, outputs
        self._regressors = [*run.layout.names(inputs, outputs), "the intercept"]
        tracker = run.estimator.tracker
        self._lockouts, self._faults = 0, len(tracker.alarms.faults) if tracker else 0
        self._most_faults, self._columns_checked = self._faults + _MOST, False

    def news(self, ended: bool = False) -> Iterator[str]:
        """The warnings that have not been given yet."""
        estimator = self._run.estimator
        tracker = estimator.settled() if ended else estimator.tracker
        if tracker is None:
            return
        if not self._columns_checked and estimator.warm_dependent:
            names = listing([self._regressors[i] for i in estimator.warm_dependent])
            remedy = "Remove the redundant columns, or use a --prior."
            yield (
                f"constant or linearly dependent in the warm-up: {names}. While that lasts, the data do not "
                f"determine their separate coefficients, though predictions are right. "
                + (remedy if estimator.options.prior in (None, "none") else "The prior chooses among them.")
            )
        self._columns_checked = True
        for output, row in tracker.alarms.faults[self._faults : self._most_faults]:
            self._faults += 1
            yield (
                f"{self._outputs[output]} stopped following the inputs near row {row}, as with a stuck sensor or a "
                "burst of outliers. It is not learnt from while that lasts."
            )
        for lockout in self._run.scorer.lockouts[self._lockouts : _MOST]:
            self._lockouts += 1
            where = f" of {listing([self._outputs[i] for i in lockout.outputs])}" if lockout.outputs else ""
            yield f"most entries{where} were flagged from row {lockout.row}. {self._lockout_advice()}"
        if ended:
            yield from self._closing(tracker)

    def _closing(self, tracker: Tracker) -> Iterator[str]:
        estimator, model = self._run.estimator, tracker.model
        growth = model.current_noise.deviation / model.noise.deviation
        if self._run.learn and model.options.forgetting == 1 and (grown := np.flatnonzero(growth > _GROWTH)).size:
            names = listing([self._outputs[i] for i in grown.tolist()])
            yield (
                f"the errors of {names} grew {growth.max():.1f}-fold. Unless the noise did, the system has drifted "
                "and the estimate is an average: try --forgetting 0.995."
            )
        if tracker.waiting_since >= 0:
            yield f"the inputs varied in a new way from row {tracker.waiting_since}, too near the end to learn that."
        short = estimator.tracker is None and estimator.samples < 3 * self._run.layout.size
        if short and estimator.spec.robust:
            yield "there are under three rows per regressor, too few to tell outliers from noise. Try --method rls."

    def _lockout_advice(self) -> str:
        estimator = self._run.estimator
        if not self._run.learn:
            return "The system has probably changed since the model was saved: run without --freeze."
        if estimator.options.detect_changes:
            return "The filter has locked out, and no refit explains those rows: check the sensors and the inputs."
        remedy = "Use --detect-changes" if estimator.spec.automatic else "Use --detect-changes or --method or-rls-auto"
        return (
            f"The system has probably changed and the filter has locked out. {remedy}, with --forgetting if it drifts."
        )
