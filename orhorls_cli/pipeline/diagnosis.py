"""What a user should be warned of during and after a run."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import listing
from ..estimators.events import EndedInWarmUp, Event, Fault, NoiseGrew, Unlearnt, WarmedUp
from .run import Run

_GROWTH = 1.5
"""A learnt noise level that ends this far above its batch fit may hide a change too small to raise an alarm."""
_MOST = 3
"""Warnings of one kind in one run."""


class Diagnosis:
    def __init__(self, run: Run, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._run, self._outputs = run, outputs
        self._regressors = [*run.layout.names(inputs, outputs), "the intercept"]
        self._events: list[Event] = []
        self._lockouts = self._faults = 0
        run.listeners.append(self._events.append)

    def news(self) -> Iterator[str]:
        """The warnings that have not been given yet."""
        for lockout in self._run.scorer.lockouts[self._lockouts : _MOST]:
            self._lockouts += 1
            where = f" of {listing([self._outputs[i] for i in lockout.outputs])}" if lockout.outputs else ""
            yield f"most entries{where} were flagged from row {lockout.row}. {self._lockout_advice()}"
        while self._events:
            if message := self._explain(self._events.pop(0)):
                yield message

    def _explain(self, event: Event) -> str | None:
        estimator = self._run.estimator
        match event:
            case WarmedUp(dependent=dependent) if dependent:
                names = listing([self._regressors[i] for i in dependent])
                remedy = "Remove the redundant columns, or use a --prior."
                return (
                    f"constant or linearly dependent in the warm-up: {names}. While that lasts, the data do not "
                    f"determine their separate coefficients, though predictions are right. "
                    + (remedy if estimator.options.prior in (None, "none") else "The prior chooses among them.")
                )
            case Fault(output, row) if self._faults < _MOST:
                self._faults += 1
                return (
                    f"{self._outputs[output]} stopped following the inputs near row {row}, as with a stuck sensor "
                    "or a burst of outliers. It is not learnt from while that lasts."
                )
            case NoiseGrew(growth) if self._run.learn and estimator.options.forgetting == 1 and growth.max() > _GROWTH:
                names = listing([self._outputs[i] for i in np.flatnonzero(growth > _GROWTH).tolist()])
                return (
                    f"the errors of {names} grew {growth.max():.1f}-fold. Unless the noise did, the system has "
                    "drifted and the estimate is an average: try --forgetting 0.995."
                )
            case Unlearnt(row):
                return f"the inputs varied in a new way from row {row}, too near the end to learn that."
            case EndedInWarmUp(rows) if estimator.spec.robust and rows < 3 * self._run.layout.size:
                return (
                    "there are under three rows per regressor, too few to tell outliers from noise. Try --method rls."
                )
        return None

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
