"""This module decides which warnings a user gets during and after a run.

A *cause* is a reason why the model cannot be right, such as a missing intercept or an error code that was read as a
number. A *symptom*, such as a lock-out or a string of changes, is what the estimator goes through as a result. Symptoms
are reported only if no cause is found, so that the user sees the one thing to mend.
"""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import listing
from ...estimators import events
from ...estimators.batch.specification import Misspecification
from ...estimators.dynamics import POOR_FIT
from ...estimators.threads import one_thread
from ...findings import Finding, only_name
from .event_warnings import MANY_CHANGES, MAX_WARNINGS_OF_A_KIND, EventWarnings
from .free_run_checks import PoorFreeRun, StuckOutput, check_free_run
from .recent import RecentRows
from .runner import Run
from .wild_predictions import WildPredictions

_SAME_GAIN_TOLERANCE = 0.03
"""The warning about a missing intercept quotes the steady-state gain with and without an intercept, unless the two are
within this share of each other."""


class _Wording(NamedTuple):
    """The parts of the warning for one way in which a model does not suit its data."""

    code: str
    """The short name of the kind of warning, such as "missing_intercept"."""
    cause: str
    """What is wrong with the output, as words that follow "NAME has", such as "a delay that the model lacks"."""
    remedy: str
    """A sentence of advice, in which "{delay}" stands for the better delay."""


_MISSPECIFICATION_WORDING = {
    "intercept": _Wording("missing_intercept", "an offset that the model lacks", "Add --intercept."),
    "delay": _Wording("missing_delay", "a delay that the model lacks", "Add --delay {delay}."),
    "lags": _Wording(
        "missing_lags",
        "a slow response that the model lacks",
        "Add --y-lags and --x-lags, let --auto choose them, or use orhorls identify.",
    ),
    "mean": _Wording(
        "skewed_noise",
        "skewed noise, whose tail a robust fit takes for outliers",
        "If you want the mean, and not the typical row, use --method rls.",
    ),
}
"""The wording of the warning for each value of `Misspecification.kind`."""


class Diagnosis:
    """Collects the evidence from one run, and hands out its warnings.

    Create it before the first row, since it registers itself with `run`. `inputs` and `outputs` name the estimator's
    columns. Symptoms, such as a lock-out (a long spell in which most readings are rejected as outliers), are held back
    until `conclude`, and dropped if that finds a cause of them, such as a missing intercept. On a `live` stream they
    cannot wait, and `news` gives them at once.
    """

    def __init__(self, run: Run, inputs: Sequence[str], outputs: Sequence[str], live: bool = False) -> None:
        self._run = run
        self._inputs = inputs
        self._outputs = outputs
        self._event_warnings = EventWarnings(run, inputs, outputs)
        self._reports_symptoms = live
        self._pending_events: list[events.Event] = []
        self._n_lockouts_handled = 0
        self._causes: list[Finding] = []
        self._reported: set[Finding] = set()
        self._reported_wild_prediction = False

        self.recent = RecentRows(run.layout)
        """The run's latest rows, on which the final model is tested."""
        self.wild_predictions = WildPredictions(run.layout)
        """The search for predictions far out of range. The caller must append it to `Segmenter.listeners`."""
        run.listeners.append(self._pending_events.append)
        run.sinks.append(self.recent)

    def news(self) -> Iterator[Finding]:
        """Yield each warning that is due and has not been yielded before, with the causes first.

        A cause is a reason why the model cannot be right, such as a missing intercept. The other warnings are about its
        possible effects, such as most readings being rejected as outliers.
        """
        findings = list(self._causes)
        if self._reports_symptoms:
            findings += self._take_symptoms()
        for finding in findings:
            if finding not in self._reported:
                self._reported.add(finding)
                yield finding

    def conclude(self, known: Sequence[Finding] = ()) -> None:
        """Look for reasons to doubt the final estimate. Call this after the last row that is learnt, and then `news`.

        `known` holds such reasons that the caller has found, such as an error code that was read as a number. If there
        are any, no other is looked for. A model that is run with learning switched off is not examined, since that was
        done when it was learnt.
        """
        self._causes.extend(known)
        self._reports_symptoms = True
        if self._run.learn:
            self._run.estimator.audit()
            # NumPy would otherwise warn of the statistics of empty columns.
            with one_thread(), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                self._look_for_causes()

    def about_validation(self, fits: Sequence[float]) -> list[Finding]:
        """Return a list of one warning if an output's free-run fit on the held-out rows is under 50%, or an empty list.

        `fits` holds each output's fit, in per cent, when it is simulated from the inputs alone (a free run). No warning
        is given if `conclude` has already found why the model is wrong, such as a missing intercept.
        """
        poor = [name for name, fit in zip(self._outputs, fits, strict=True) if fit < POOR_FIT]
        if not poor or self._causes:
            return []
        return [_poor_free_run(poor, "on the held-out rows")]

    def about_wild_predictions(self) -> list[Finding]:
        """Return a warning about the prediction that went furthest outside its output's range, at most once in a run.

        It is given whatever else is wrong with the model, because the summary's RMSE leaves out gross errors, and so
        hides such predictions.
        """
        if self._reported_wild_prediction:
            return []
        wild = self.wild_predictions.worst()
        if wild is None:
            return []
        self._reported_wild_prediction = True
        name = self._outputs[wild.output]
        message = (
            f"the predictions of {name} go far outside its range: {wild.prediction:.3g} in "
            f"{self._run.clock.place(wild.row)}, where its readings lie from about {wild.low:.3g} to {wild.high:.3g}. "
            "If the inputs are band-limited or move together, give --ridge auto, or a larger --ridge. "
            "If huge outliers were learnt, use the default method."
        )
        return [Finding("wild_predictions", message, name, wild.row)]

    def harmful(self, codes: Mapping[str, list[float]]) -> bool:
        """Return whether a sensor's error code, such as -999, may have been learnt from.

        `codes` holds the codes that were found, by column name. A code in an input is always harmful. A code in an
        output is harmless only if the latest rows show that it gets rejected as an outlier.
        """
        in_outputs = [(output, codes[name]) for output, name in enumerate(self._outputs) if name in codes]
        some_are_in_inputs = len(in_outputs) < len(codes)
        return some_are_in_inputs or any(self.recent.may_have_learnt(output, values) for output, values in in_outputs)

    def _look_for_causes(self) -> None:
        """Test the final model on the latest rows, and add to `_causes` any reasons why it cannot be right.

        The tests for a missing intercept, delay or lags come first. If a reason is known by then, the warnings about
        its likely effects are dropped. Otherwise, if the estimator has no forgetting, the model is simulated from the
        inputs alone and compared with the readings. No test is made if the inputs have spikes.
        """
        estimator = self._run.estimator
        has_glitched_inputs = any(isinstance(each, events.GlitchedInputs) for each in self._pending_events)
        # Only the rows since the last detected change of the system are tested. But a model that does not suit its data
        # raises one false alarm after another, so from `MANY_CHANGES` changes on, the earlier rows are tested too.
        first_row = estimator.changes[-1] if 0 < len(estimator.changes) < MANY_CHANGES else 0

        if not self._causes and not has_glitched_inputs:
            shortest_memory = min(rows if rows else np.inf for rows in estimator.memory)
            for found in self.recent.misspecifications(estimator.dynamics(), first_row, shortest_memory):
                self._causes.append(self._about_misspecification(found))

        if self._causes:
            self._drop_symptoms()
        elif not estimator.options.forgets and not has_glitched_inputs:
            faulty = self._faulty_outputs()
            problems = check_free_run(self.recent, estimator.dynamics(), first_row)
            unreported = (each for each in problems if each.output not in faulty)
            for problem in itertools.islice(unreported, MAX_WARNINGS_OF_A_KIND):
                self._causes.append(self._about_free_run(problem))

    def _faulty_outputs(self) -> set[int]:
        """Return the indices of the outputs that the estimator found faulty, whether or not that has been reported."""
        pending_faults = [each for each in self._pending_events if isinstance(each, events.Fault)]
        return {fault.output for fault in self._event_warnings.faults + pending_faults}

    def _drop_symptoms(self) -> None:
        """Discard all lock-outs and pending events, except the events about dependent inputs or an unstable model.

        A lock-out is a long spell in which the filter rejects most readings as outliers. Such effects are not worth
        reporting once the reason for them is known.
        """
        kept = [each for each in self._pending_events if isinstance(each, events.Dependent | events.Unstable)]
        # The list is changed in place, because the run holds its `append` as a listener.
        self._pending_events[:] = kept
        self._n_lockouts_handled = MAX_WARNINGS_OF_A_KIND  # With the limit used up, no later lock-out is reported.

    def _take_symptoms(self) -> list[Finding]:
        """Return the warnings for the new lock-outs and then for the pending events, and mark both as handled.

        A lock-out is a long spell in which the filter rejects most readings as outliers.
        """
        # The events are worded first, because a sensor fault among them can explain why most readings were rejected.
        of_events = [self._event_warnings.about_event(event) for event in self._pending_events]
        self._pending_events.clear()

        new_lockouts = self._run.scorer.lockouts[self._n_lockouts_handled : MAX_WARNINGS_OF_A_KIND]
        self._n_lockouts_handled += len(new_lockouts)
        of_lockouts = [self._event_warnings.about_lockout(lockout) for lockout in new_lockouts]
        return [finding for finding in of_lockouts + of_events if finding is not None]

    def _about_misspecification(self, found: Misspecification) -> Finding:
        """Return the warning that the model lacks an intercept, a delay or lags, or that its noise is skewed."""
        wording = _MISSPECIFICATION_WORDING[found.kind]
        name = self._outputs[found.output]
        gain_is_unchanged = np.isclose(found.alternative_gain, found.model_gain, rtol=_SAME_GAIN_TOLERANCE)
        if found.kind == "intercept" and gain_is_unchanged:
            effect = f"its error is {found.error_ratio:.2g} times smaller"
        else:
            input_name = self._inputs[found.input]
            effect = f"the gain from {input_name} is about {found.alternative_gain:.3g}, not {found.model_gain:.3g}"
        message = f"{name} has {wording.cause}: allowing for it, {effect}. {wording.remedy.format(delay=found.delay)}"
        return Finding(wording.code, message, name)

    def _about_free_run(self, problem: StuckOutput | PoorFreeRun) -> Finding:
        """Return the warning for what a simulation of recent rows showed: a stuck or clipped sensor, or a poor fit."""
        name = self._outputs[problem.output]
        if isinstance(problem, PoorFreeRun):
            return _poor_free_run([name], "on the rows that it has learnt")
        behaviour = "sits at a limit, as a clipped" if problem.at_limit else "repeats a reading, as a stuck"
        message = (
            f"{name} {behaviour} sensor does: {problem.value:.6g} in {problem.n_rows:,} rows from "
            f"{self._run.clock.place(problem.first_row)}, while the inputs move. If they are wrong, "
            f"give --missing {problem.value:.10g}."
        )
        return Finding("stuck_output", message, name, problem.first_row)


def _poor_free_run(outputs: list[str], where: str) -> Finding:
    """Return the warning that the named outputs simulate badly. `where` is a phrase such as "on the held-out rows"."""
    message = (
        f"the free run of {listing(outputs)} is poor {where}, so do not trust the model's gains, though its one-step "
        "predictions may be good. Look for a missing input or a drift, or use orhorls identify."
    )
    return Finding("poor_free_run", message, only_name(outputs))
