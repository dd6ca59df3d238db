"""What a user should be warned of during and after a run."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import listing
from ..estimators import events
from .run import Run

_GROWTH = 1.5
"""A learnt noise level that ends this far above its batch fit may hide a change too small to raise an alarm."""
_MOST = 3
"""Warnings of one kind in one run."""
_MEND_INPUTS = "Repair them first: orhorls clean FILE --out - | orhorls run - --x ... --y ..."


class Diagnosis:
    def __init__(self, run: Run, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._run, self._inputs, self._outputs = run, inputs, outputs
        self._regressors = [*run.layout.names(inputs, outputs), "the intercept"]
        self._events: list[events.Event] = []
        self._lockouts = self._faults = 0
        self._given: set[str] = set()
        run.listeners.append(self._events.append)

    def news(self) -> Iterator[str]:
        """The warnings that have not been given yet."""
        for message in self._pending():
            if message not in self._given:
                self._given.add(message)
                yield message

    def conclude(self) -> None:
        """Look for reasons to doubt the final estimate. A frozen one was judged when it was learnt."""
        if self._run.learn:
            self._run.estimator.audit()

    def _pending(self) -> Iterator[str]:
        for lockout in self._run.scorer.lockouts[self._lockouts : _MOST]:
            self._lockouts += 1
            where = f" of {listing([self._outputs[i] for i in lockout.outputs])}" if lockout.outputs else ""
            yield (
                f"most entries{where} were flagged from {self._run.clock.place(lockout.row)}. {self._lockout_advice()}"
            )
        while self._events:
            if message := self._explain(self._events.pop(0)):
                yield message

    def _explain(self, event: events.Event) -> str | None:
        estimator = self._run.estimator
        match event:
            case events.Dependent(dependent):
                names = listing([self._regressors[i] for i in dependent])
                remedy = "Remove the redundant columns, or use a --prior."
                return (
                    f"constant or linearly dependent: {names}. The data do not "
                    f"determine their separate coefficients, though predictions are right. "
                    + (remedy if estimator.options.prior in (None, "none") else "The prior chooses among them.")
                )
            case events.Fault(output, row) if self._faults < _MOST:
                self._faults += 1
                return (
                    f"{self._outputs[output]} stopped following the inputs near {self._run.clock.place(row)}, "
                    "as with a stuck sensor or a burst of outliers. It is not learnt from while that lasts."
                )
            case events.NoiseGrew(growth) if (
                self._run.learn and not estimator.options.forgets and growth.max() > _GROWTH
            ):
                names = listing([self._outputs[i] for i in np.flatnonzero(growth > _GROWTH).tolist()])
                return (
                    f"the errors of {names} grew {growth.max():.1f}-fold. Unless the noise did, the system has "
                    "drifted and the estimate is an average: try --forgetting auto."
                )
            case events.Changed(count) if count > _MOST and self._run.learn and not estimator.options.forgets:
                return f"the system changed {count} times. If it drifts rather than jumps, try --forgetting auto."
            case events.Unlearnt(row):
                return (
                    f"the inputs varied in a new way from {self._run.clock.place(row)}, too near the end to learn that."
                )
            case events.EndedInWarmUp(rows) if estimator.spec.robust and rows < 3 * self._run.layout.size:
                return (
                    "there are under three rows per regressor, too few to tell outliers from noise. Try --method rls."
                )
        return self._explain_doubt(event)

    def _explain_doubt(self, event: events.Event) -> str | None:
        estimator = self._run.estimator
        names = listing([self._outputs[i] for i in getattr(event, "outputs", [])])
        match event:
            case events.Misfit(_, ratio):
                remedy = (
                    "If the system drifts, try --forgetting auto. If not, try a longer --warmup."
                    if estimator.spec.automatic
                    else f"{estimator.method} cannot follow these data: try --method or-rls-auto."
                )
                return (
                    f"the residuals of {names} follow the inputs: the error on the latest rows is {ratio:.3g} times "
                    f"that of a fit of those rows. {remedy}"
                )
            case events.PlainIsBetter():
                return (
                    f"plain least squares predicts the typical row of {names} clearly better, so good entries were "
                    "probably taken for outliers. Compare with --method rls."
                )
            case events.TwoFits():
                return (
                    f"two different fits explain {names}: this one, and another for many of the flagged entries. If "
                    "those are a second way of running, add an input that tells the two apart, or split the file."
                )
            case events.GlitchedInputs([], share):
                return (
                    f"the inputs look glitched in {share:.0%} of the latest rows. Such rows are flagged on the "
                    f"outputs, and small glitches pull the coefficients towards 0. {_MEND_INPUTS}"
                )
            case events.GlitchedInputs(inputs):
                names = listing([self._inputs[i] for i in inputs])
                return (
                    f"the inputs look glitched: most of the variation of {names} is in lone spikes that no output "
                    f"follows. If those are glitches, its coefficients are too small. {_MEND_INPUTS}"
                )
            case events.Clipped():
                return (
                    f"{names} sits at a limit in the rows that would tell most, as a clipped sensor does. The "
                    "coefficients rest on the other rows, and clipped ones may pass unflagged. Widen its range."
                )
            case events.Unstable(radius):
                return (
                    f"the model is unstable, with a pole of size {radius:.4g}: simulated on its own, it runs away. "
                    "Unless the plant does too, try other lags, or a log in which the inputs move more."
                )
        return None

    def _lockout_advice(self) -> str:
        estimator = self._run.estimator
        if self._run.holding_out:
            return "The model of the first rows does not hold for these: the system drifts or has changed."
        if not self._run.learn:
            return "The system has probably changed since the model was saved: run without --freeze."
        if estimator.options.detect_changes:
            return "The filter has locked out, and no refit explains those rows: check the sensors and the inputs."
        remedy = "Use --detect-changes" if estimator.spec.automatic else "Use --detect-changes or --method or-rls-auto"
        return (
            f"The system has probably changed and the filter has locked out. {remedy}, with --forgetting if it drifts."
        )
