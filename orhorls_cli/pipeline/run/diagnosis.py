"""What a user should be warned of during and after a run."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...errors import listing
from ...estimators import events
from ...estimators.batch.neighbours import Better
from ...estimators.dynamics import POOR_FIT
from ...estimators.threads import one_thread
from ...findings import Finding, only_name
from .recent import Astray, RecentRows, Stuck
from .runner import Run
from .wild_predictions import WildPredictions

_GROWTH = 1.5
"""A learnt noise level that ends this far above its batch fit may hide a change too small to raise an alarm."""
_MOST = 3
"""Warnings of one kind in one run."""
_MISJUDGED = 0.05
"""Good rows that were flagged are worth a warning if they are this share of the log."""
_MEND_INPUTS = "Repair them first: orhorls clean FILE --out - | orhorls run - --x ... --y ..."
_REMEDIES = {
    "intercept": ("missing_intercept", "an offset that the model lacks", "Add --intercept."),
    "delay": ("missing_delay", "a delay that the model lacks", "Add --delay {delay}."),
    "lags": (
        "missing_lags",
        "a slow response that the model lacks",
        "Add --y-lags and --x-lags, let --auto choose them, or use orhorls identify.",
    ),
    "mean": (
        "skewed_noise",
        "skewed noise, whose tail a robust fit takes for outliers",
        "If you want the mean, and not the typical row, use --method rls.",
    ),
}


def _poor_free_run(outputs: list[str], where: str) -> Finding:
    message = (
        f"the free run of {listing(outputs)} is poor {where}, so do not trust the model's gains, though its one-step "
        "predictions may be good. Look for a missing input or a drift, or use orhorls identify."
    )
    return Finding("poor_free_run", message, only_name(outputs))


class Diagnosis:
    """Symptoms, such as a lock-out, are told only if no cause of them is found. On a `live` stream they cannot wait."""

    def __init__(self, run: Run, inputs: Sequence[str], outputs: Sequence[str], live: bool = False) -> None:
        self._run, self._inputs, self._outputs, self._telling = run, inputs, outputs, live
        self._regressors = [*run.layout.names(inputs, outputs), "the intercept"]
        self._events: list[events.Event] = []
        self._lockouts, self._faults = 0, list[events.Fault]()
        self._causes: list[Finding] = []
        self._given: set[Finding] = set()
        self.recent = RecentRows(run.layout)
        self.wild_predictions = WildPredictions(run.layout)
        """It must be shown the run's stretches."""
        self._told_of_wild = False
        run.listeners.append(self._events.append)
        run.sinks.append(self.recent)

    def news(self) -> Iterator[Finding]:
        """The warnings that have not been given yet."""
        for finding in [*self._causes, *(self._pending() if self._telling else ())]:
            if finding not in self._given:
                self._given.add(finding)
                yield finding

    def conclude(self, known: Sequence[Finding] = ()) -> None:
        """Look for reasons to doubt the final estimate, unless some are `known`. A frozen one was judged before."""
        self._causes, self._telling = [*self._causes, *known], True
        if self._run.learn:
            self._run.estimator.audit()
            with one_thread(), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # of empty columns
                self._look_for_causes()

    def _look_for_causes(self) -> None:
        estimator, glitched = self._run.estimator, any(isinstance(each, events.GlitchedInputs) for each in self._events)
        # A model that does not suit its data raises one false change after another.
        since = estimator.changes[-1] if 0 < len(estimator.changes) < _MOST else 0
        if not self._causes and not glitched:
            memory = min(rows or np.inf for rows in estimator.memory)
            self._causes += map(self._neighbour, self.recent.misfits(estimator.dynamics(), since, memory))
        if self._causes:
            self._events[:] = [each for each in self._events if isinstance(each, events.Dependent | events.Unstable)]
            self._lockouts = _MOST
        elif not estimator.options.forgets and not glitched:
            faulty = {each.output for each in [*self._faults, *self._events] if isinstance(each, events.Fault)}
            found = (each for each in self.recent.simulated(estimator.dynamics(), since) if each.output not in faulty)
            self._causes += map(self._contradicted, itertools.islice(found, _MOST))

    def about_validation(self, fits: Sequence[float]) -> list[Finding]:
        """Of each output's free-run fit, unless a cause has been given."""
        poor = [name for name, fit in zip(self._outputs, fits, strict=True) if fit < POOR_FIT]
        return [_poor_free_run(poor, "on the held-out rows")] if poor and not self._causes else []

    def harmful(self, codes: Mapping[str, list[float]]) -> bool:
        """Whether any of these error codes is in an input, or in an output and not flagged."""
        outputs = [(at, codes[name]) for at, name in enumerate(self._outputs) if name in codes]
        return len(outputs) < len(codes) or any(self.recent.believes(*each) for each in outputs)

    def _neighbour(self, better: Better) -> Finding:
        code, cause, remedy = _REMEDIES[better.remedy]
        output = self._outputs[better.output]
        moved = f"the gain from {self._inputs[better.input]} is about {better.theirs:.3g}, not {better.ours:.3g}"
        if better.remedy == "intercept" and np.isclose(better.theirs, better.ours, rtol=0.03):
            moved = f"its error is {better.error_ratio:.2g} times smaller"
        message = f"{output} has {cause}: allowing for it, {moved}. {remedy.format(delay=better.delay)}"
        return Finding(code, message, output)

    def _contradicted(self, found: Stuck | Astray) -> Finding:
        name = self._outputs[found.output]
        if isinstance(found, Astray):
            return _poor_free_run([name], "on the rows that it has learnt")
        how = "sits at a limit, as a clipped" if found.at_limit else "repeats a reading, as a stuck"
        message = (
            f"{name} {how} sensor does: {found.value:.6g} in {found.rows:,} rows from "
            f"{self._run.clock.place(found.first)}, while the inputs move. If they are wrong, "
            f"give --missing {found.value:.10g}."
        )
        return Finding("stuck_output", message, name, found.first)

    def about_wild_predictions(self) -> list[Finding]:
        """Told once, whatever other causes were found: the summary's trimmed error would hide them."""
        wild = None if self._told_of_wild else self.wild_predictions.worst()
        if wild is None:
            return []
        self._told_of_wild = True
        message = (
            f"the predictions of {self._outputs[wild.output]} go far outside its range: {wild.prediction:.3g} in "
            f"{self._run.clock.place(wild.row)}, where its readings lie from about {wild.low:.3g} to {wild.high:.3g}. "
            "If the inputs are band-limited or move together, give --ridge auto, or a larger --ridge. "
            "If huge outliers were learnt, use the default method."
        )
        return [Finding("wild_predictions", message, self._outputs[wild.output], wild.row)]

    def _is_zero_imaginary_part(self, regressor: int) -> bool:
        """A real signal that is stored as complex has one. It is reported as real, so nothing is in doubt."""
        estimator = self._run.estimator
        if estimator.complex_columns is None:
            return False
        imaginary_parts = estimator.complex_columns.regressors(self._run.layout).imaginary_at
        return regressor in imaginary_parts and bool(estimator.zero_regressors()[regressor])

    def _pending(self) -> Iterator[Finding]:
        findings = list(filter(None, map(self._explain, self._events)))
        self._events.clear()
        for lockout in self._run.scorer.lockouts[self._lockouts : _MOST]:
            self._lockouts += 1
            if not set(lockout.outputs or range(len(self._outputs))) <= {each.output for each in self._faults}:
                names = [self._outputs[i] for i in lockout.outputs or ()]
                where = f" of {listing(names)}" if names else ""
                place = self._run.clock.place(lockout.row)
                message = f"most entries{where} were flagged from {place}. {self._lockout_advice()}"
                yield Finding("locked_out", message, only_name(names), lockout.row)
        yield from findings

    def _explain(self, event: events.Event) -> Finding | None:
        estimator = self._run.estimator
        match event:
            case events.Dependent(dependent) if not all(map(self._is_zero_imaginary_part, dependent)):
                names = [self._regressors[i] for i in dependent if not self._is_zero_imaginary_part(i)]
                remedy = "Remove the redundant columns, or use a --prior."
                message = (
                    f"constant or linearly dependent: {listing(names)}. The good rows do not "
                    f"determine their separate coefficients, though predictions are right. "
                    + (remedy if estimator.options.prior in (None, "none") else "The prior chooses among them.")
                )
                return Finding("dependent_inputs", message, only_name(names))
            case events.Fault(output, row) if len(self._faults) < _MOST:
                self._faults.append(event)
                message = (
                    f"{self._outputs[output]} stopped following the inputs near {self._run.clock.place(row)}, "
                    "as with a stuck sensor or a burst of outliers. It is not learnt from while that lasts."
                )
                return Finding("output_fault", message, self._outputs[output], row)
            case events.Misjudged(outputs, first, last) if last - first > _MISJUDGED * self._run.rows:
                message = (
                    f"good readings of {listing([self._outputs[i] for i in outputs])} were flagged from "
                    f"{self._run.clock.place(first)} to row {last}, where the inputs moved as they had not before. "
                    f"They have been learnt since. For right flags there, give --warmup {last + 1}."
                )
                return Finding("good_readings_flagged", message, only_name(self._outputs[i] for i in outputs), first)
            case events.NoiseGrew(growth) if (
                self._run.learn and not estimator.options.forgets and growth.max() > _GROWTH
            ):
                names = [self._outputs[i] for i in np.flatnonzero(growth > _GROWTH).tolist()]
                message = (
                    f"the errors of {listing(names)} grew {growth.max():.1f}-fold. Unless the noise did, "
                    "the system has drifted and the estimate is an average: try --forgetting auto."
                )
                return Finding("noise_grew", message, only_name(names))
            case events.Changed(count) if count > _MOST and self._run.learn and not estimator.options.forgets:
                message = f"the system changed {count} times. If it drifts rather than jumps, try --forgetting auto."
                return Finding("many_changes", message)
            case events.Unlearnt(row):
                message = (
                    f"the inputs varied in a new way from {self._run.clock.place(row)}, too near the end to learn that."
                )
                return Finding("late_input", message, row=row)
            case events.EndedInWarmUp(rows) if estimator.spec.robust and rows < 3 * self._run.layout.size:
                message = (
                    "there are under three rows per regressor, too few to tell outliers from noise. Try --method rls."
                )
                return Finding("few_rows", message)
        return self._explain_doubt(event)

    def _explain_doubt(self, event: events.Event) -> Finding | None:
        estimator = self._run.estimator
        outputs = [self._outputs[i] for i in getattr(event, "outputs", [])]
        names = listing(outputs)
        output = only_name(outputs)
        match event:
            case events.Misfit(_, ratio):
                remedy = (
                    "If the system drifts, try --forgetting auto. If not, try a longer --warmup."
                    if estimator.spec.automatic
                    else f"{estimator.method} cannot follow these data: try --method or-rls-auto."
                )
                message = (
                    f"the residuals of {names} follow the inputs: the error on the latest rows is {ratio:.3g} times "
                    f"that of a fit of those rows. {remedy}"
                )
                return Finding("misfit", message, output)
            case events.PlainIsBetter():
                message = (
                    f"plain least squares predicts the typical row of {names} clearly better, so good entries were "
                    "probably taken for outliers. Compare with --method rls."
                )
                return Finding("plain_fit_better", message, output)
            case events.TwoFits():
                message = (
                    f"two different fits explain {names}: this one, and another for many of the flagged entries. If "
                    "those are a second way of running, add an input that tells the two apart, or split the file."
                )
                return Finding("two_fits", message, output)
            case events.GlitchedInputs([], share):
                message = (
                    f"the inputs look glitched in {share:.0%} of the latest rows. Such rows are flagged on the "
                    f"outputs, and small glitches pull the coefficients towards 0. {_MEND_INPUTS}"
                )
                return Finding("glitched_inputs", message)
            case events.GlitchedInputs(inputs):
                inputs_named = [self._inputs[i] for i in inputs]
                message = (
                    f"the inputs look glitched: most of the variation of {listing(inputs_named)} is in lone spikes "
                    f"that no output follows. If those are glitches, its coefficients are too small. {_MEND_INPUTS}"
                )
                return Finding("glitched_inputs", message, only_name(inputs_named))
            case events.Unstable(radius):
                message = (
                    f"the model is unstable, with a pole of size {radius:.4g}: simulated on its own, it runs away. "
                    "Unless the plant does too, try other lags, or a log in which the inputs move more."
                )
                return Finding("unstable_model", message)
        return None

    def _lockout_advice(self) -> str:
        estimator = self._run.estimator
        if self._run.holding_out:
            return "The model of the first rows does not hold for these: the system drifts or has changed."
        if not self._run.learn:
            return "The system has probably changed since the model was saved: run without --freeze."
        if estimator.method != estimator.spec.name:
            return "If the method has not locked out, check that its `update` returns 0 where it finds no outlier."
        if estimator.options.detect_changes:
            return "The filter has locked out, and no refit explains those rows: check the sensors and the inputs."
        remedy = "Use --detect-changes" if estimator.spec.automatic else "Use --detect-changes or --method or-rls-auto"
        return (
            f"The system has probably changed and the filter has locked out. {remedy}, with --forgetting if it drifts."
        )
