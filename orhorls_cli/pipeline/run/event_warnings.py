"""This module words the warnings for an estimator's events, and for lock-outs, each with advice on what to do."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...errors import listing
from ...estimators import events
from ...findings import Finding, only_name
from .runner import Run
from .scoring import Lockout

MAX_WARNINGS_OF_A_KIND = 3
"""One run gives at most this many warnings of each of three kinds: sensor faults, spells in which most readings are
rejected as outliers, and problems that a simulation of the final model shows."""
MANY_CHANGES = 3
"""If more abrupt changes of the system than this are detected, a warning suggests that it drifts. With this many or
more, `Diagnosis` takes them for false alarms of an unsuitable model, and tests the rows before the last one too."""
_MAX_NOISE_GROWTH = 1.5
"""A drift is suggested if an output's final noise deviation is over this many times that of its last batch fit. The
system may then have changed by too little for the change detector."""
_MIN_MISJUDGED_SHARE = 0.05
"""Good rows that were rejected as outliers by mistake get a warning if they span more than this share of the log."""
_MIN_ROWS_PER_REGRESSOR = 3
"""With fewer rows than this for each regressor, a robust method cannot tell outliers from noise."""
_REPAIR_INPUTS_ADVICE = "Repair them first: orhorls clean FILE --out - | orhorls run - --x ... --y ..."
"""The last sentence of each warning about glitches in the inputs."""


class EventWarnings:
    """Turns the events and lock-outs of one run into warnings. `inputs` and `outputs` name the estimator's columns.

    A lock-out is a long spell in which the filter rejects most readings as outliers.
    """

    def __init__(self, run: Run, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._run = run
        self._inputs = inputs
        self._outputs = outputs
        self._regressors = [*run.layout.names(inputs, outputs), "the intercept"]
        self.faults: list[events.Fault] = []
        """The sensor faults for which a warning has been returned."""

    def about_event(self, event: events.Event) -> Finding | None:
        """Return the warning for this event, or None if it needs none. A fault that gets one is added to `faults`."""
        match event:
            case events.Dependent(regressors):
                return self._dependent_inputs(regressors)
            case events.Fault():
                return self._output_fault(event)
            case events.FlaggedWrongly(outputs, first, last):
                return self._good_readings_flagged(outputs, first, last)
            case events.NoiseGrew(growth):
                return self._noise_grew(growth)
            case events.Changed(count):
                return self._many_changes(count)
            case events.LateExcitation(row):
                return self._late_input(row)
            case events.EndedInWarmUp(n_rows):
                return self._few_rows(n_rows)
            case events.Misfit(outputs, ratio):
                return self._misfit(outputs, ratio)
            case events.PlainIsBetter(outputs):
                return self._plain_fit_better(outputs)
            case events.TwoFits(outputs):
                return self._two_fits(outputs)
            case events.GlitchedInputs(inputs, share):
                return self._glitched_inputs(inputs, share)
            case events.Unstable(radius):
                return self._unstable_model(radius)
        return None

    def about_lockout(self, lockout: Lockout) -> Finding | None:
        """Return the warning that most readings were taken for outliers, or None if reported faults explain that."""
        affected = set(lockout.outputs) if lockout.outputs else set(range(len(self._outputs)))
        if affected <= {fault.output for fault in self.faults}:
            return None
        names = self._output_names(lockout.outputs)
        of_outputs = f" of {listing(names)}" if names else ""
        place = self._run.clock.place(lockout.row)
        message = f"most entries{of_outputs} were flagged from {place}. {self._lockout_advice()}"
        return Finding("locked_out", message, only_name(names), lockout.row)

    def _lockout_advice(self) -> str:
        """Return a sentence on why most readings were taken for outliers and what to do, to suit the method and run."""
        estimator = self._run.estimator
        if self._run.holding_out:
            return "The model of the first rows does not hold for these: the system drifts or has changed."
        if not self._run.learn:
            return "The system has probably changed since the model was saved: run without --freeze."
        is_plain_python_method = estimator.method != estimator.spec.name
        if is_plain_python_method:
            return "If the method has not locked out, check that its `update` returns 0 where it finds no outlier."
        if estimator.options.detect_changes:
            return "The filter has locked out, and no refit explains those rows: check the sensors and the inputs."
        remedy = "Use --detect-changes" if estimator.spec.automatic else "Use --detect-changes or --method or-rls-auto"
        return (
            f"The system has probably changed and the filter has locked out. {remedy}, with --forgetting if it drifts."
        )

    def _output_names(self, outputs: list[int]) -> list[str]:
        """Return the column names of the outputs with these indices."""
        return [self._outputs[i] for i in outputs]

    def _learns_without_forgetting(self) -> bool:
        """Return whether the run is learning and forgets nothing, so that `--forgetting auto` could be of help."""
        return self._run.learn and not self._run.estimator.options.forgets

    def _is_zero_imaginary_part(self, regressor: int) -> bool:
        """Return whether the regressor with this index is the imaginary part of a complex one, and has always been 0.

        A real signal that is stored as complex has such a part. Its results are reported as real, so it needs no
        warning.
        """
        estimator = self._run.estimator
        if estimator.complex_columns is None:
            return False
        imaginary_parts = estimator.complex_columns.regressors(self._run.layout).imaginary_at
        return regressor in imaginary_parts and bool(estimator.zero_regressors()[regressor])

    def _dependent_inputs(self, regressors: list[int]) -> Finding | None:
        """Return the warning that the regressors with these indices are constant or linearly dependent.

        An imaginary part that has always been 0 is not mentioned. If no other regressor is left, the result is None.
        """
        names = [self._regressors[i] for i in regressors if not self._is_zero_imaginary_part(i)]
        if not names:
            return None
        if self._run.estimator.options.prior in (None, "none"):
            remedy = "Remove the redundant columns, or use a --prior."
        else:
            remedy = "The prior chooses among them."
        message = (
            f"constant or linearly dependent: {listing(names)}. The good rows do not "
            f"determine their separate coefficients, though predictions are right. {remedy}"
        )
        return Finding("dependent_inputs", message, only_name(names))

    def _output_fault(self, fault: events.Fault) -> Finding | None:
        """Record that an output stopped following the inputs, and return the warning. After three such, return None."""
        if len(self.faults) >= MAX_WARNINGS_OF_A_KIND:
            return None
        self.faults.append(fault)
        name = self._outputs[fault.output]
        message = (
            f"{name} stopped following the inputs near {self._run.clock.place(fault.row)}, "
            "as with a stuck sensor or a burst of outliers. It is not learnt from while that lasts."
        )
        return Finding("output_fault", message, name, fault.row)

    def _good_readings_flagged(self, outputs: list[int], first: int, last: int) -> Finding | None:
        """Return a warning if good readings of `outputs` were taken for outliers from row `first` to `last`.

        The result is None unless those rows are over 5% of the log.
        """
        if last - first <= _MIN_MISJUDGED_SHARE * self._run.rows:
            return None
        names = self._output_names(outputs)
        message = (
            f"good readings of {listing(names)} were flagged from "
            f"{self._run.clock.place(first)} to row {last}, where the inputs moved as they had not before. "
            f"They have been learnt since. For right flags there, give --warmup {last + 1}."
        )
        return Finding("good_readings_flagged", message, only_name(names), first)

    def _noise_grew(self, growth: Array) -> Finding | None:
        """Return the warning of a possible drift, if an output's noise grew by over half in a run without forgetting.

        `growth` (outputs,) is each output's final noise deviation divided by that of its last batch fit.
        """
        if not (self._learns_without_forgetting() and growth.max() > _MAX_NOISE_GROWTH):
            return None
        names = self._output_names(np.flatnonzero(growth > _MAX_NOISE_GROWTH).tolist())
        message = (
            f"the errors of {listing(names)} grew {growth.max():.1f}-fold. Unless the noise did, "
            "the system has drifted and the estimate is an average: try --forgetting auto."
        )
        return Finding("noise_grew", message, only_name(names))

    def _many_changes(self, count: int) -> Finding | None:
        """Return the warning of a possible drift, if a run without forgetting found over three changes of system."""
        if count <= MANY_CHANGES or not self._learns_without_forgetting():
            return None
        message = f"the system changed {count} times. If it drifts rather than jumps, try --forgetting auto."
        return Finding("many_changes", message)

    def _late_input(self, row: int) -> Finding:
        """Return the warning that the inputs moved in a new direction from `row`, too near the end to be learnt."""
        message = f"the inputs varied in a new way from {self._run.clock.place(row)}, too near the end to learn that."
        return Finding("late_input", message, row=row)

    def _few_rows(self, n_rows: int) -> Finding | None:
        """Return the warning that a log of `n_rows` is too short for a robust method, or None if it is long enough."""
        if not self._run.estimator.spec.robust or n_rows >= _MIN_ROWS_PER_REGRESSOR * self._run.layout.size:
            return None
        message = "there are under three rows per regressor, too few to tell outliers from noise. Try --method rls."
        return Finding("few_rows", message)

    def _misfit(self, outputs: list[int], ratio: float) -> Finding:
        """Return the warning that the error of `outputs` on the latest rows is `ratio` times that of a batch fit."""
        estimator = self._run.estimator
        if estimator.spec.automatic:
            remedy = "If the system drifts, try --forgetting auto. If not, try a longer --warmup."
        else:
            remedy = f"{estimator.method} cannot follow these data: try --method or-rls-auto."
        names = self._output_names(outputs)
        message = (
            f"the residuals of {listing(names)} follow the inputs: the error on the latest rows is {ratio:.3g} times "
            f"that of a fit of those rows. {remedy}"
        )
        return Finding("misfit", message, only_name(names))

    def _plain_fit_better(self, outputs: list[int]) -> Finding:
        """Return the warning that plain least squares has a clearly smaller median error for these outputs."""
        names = self._output_names(outputs)
        message = (
            f"plain least squares predicts the typical row of {listing(names)} clearly better, so good entries were "
            "probably taken for outliers. Compare with --method rls."
        )
        return Finding("plain_fit_better", message, only_name(names))

    def _two_fits(self, outputs: list[int]) -> Finding:
        """Return the warning that many of the supposed outliers of these outputs follow a second linear model."""
        names = self._output_names(outputs)
        message = (
            f"two different fits explain {listing(names)}: this one, and another for many of the flagged entries. If "
            "those are a second way of running, add an input that tells the two apart, or split the file."
        )
        return Finding("two_fits", message, only_name(names))

    def _glitched_inputs(self, inputs: list[int], share: float) -> Finding:
        """Return the warning of glitches in these `inputs` or, if the list is empty, in this `share` of the rows."""
        if not inputs:
            message = (
                f"the inputs look glitched in {share:.0%} of the latest rows. Such rows are flagged on the "
                f"outputs, and small glitches pull the coefficients towards 0. {_REPAIR_INPUTS_ADVICE}"
            )
            return Finding("glitched_inputs", message)
        names = [self._inputs[i] for i in inputs]
        message = (
            f"the inputs look glitched: most of the variation of {listing(names)} is in lone spikes "
            f"that no output follows. If those are glitches, its coefficients are too small. {_REPAIR_INPUTS_ADVICE}"
        )
        return Finding("glitched_inputs", message, only_name(names))

    def _unstable_model(self, radius: float) -> Finding:
        """Return the warning that the model is unstable. `radius` is the modulus of its largest pole."""
        message = (
            f"the model is unstable, with a pole of size {radius:.4g}: simulated on its own, it runs away. "
            "Unless the plant does too, try other lags, or a log in which the inputs move more."
        )
        return Finding("unstable_model", message)
