"""This module corrects the running filter by *refits*, which are robust batch fits of the latest rows.

The compiled loop keeps two CUSUMs (cumulative sums) of large residuals for each output, and stops when either reaches
its level. There are four reasons for a refit:

1. An *alarm*. The first CUSUM counts residuals of over 3 noise standard deviations. Once 100 rows have arrived since
   they began, or 5 for each regressor if that is more, those rows are fitted. The fit gives a *verdict*, such as a
   change of system or a sensor fault. `states.py` lists the verdicts, and what each leads to.
2. A *review*. The second CUSUM counts residuals of over 5 standard deviations, beyond the share of outliers that the
   last fit found. One such residual is enough in a row of high leverage, where the estimate may be what is wrong.
   A review fits the latest 2,000 rows or so, and replaces what they taught if that is better. An output that forgets
   those rows anyway is not reviewed. `schedule.py` limits how often reviews happen.
3. A *new excitation*. The inputs vary in a direction in which they have never varied, as when an input moves for the
   first time. The filter cannot judge such rows, so it collects some and learns them by a refit.
4. A *first fit*, of an output that had too few values in the warm-up, or of all outputs after a cold start.

Alarms and reviews are on by default for the automatic methods, and `detect_changes` gives them to the paper's robust
methods. Plain RLS has no refits. A change that moves the predictions by less than about 3.5 standard deviations raises
no alarm, and only forgetting follows it.

A *refit length* is the number of rows that a robust fit needs, which `changes.refit_length` gives.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...kernels.change_detection import ALARM_LEVEL, REVIEW_LEVEL
from ...kernels.loop import ALARM, NOVEL, REVIEW_DUE
from ..batch.fit import fit_window
from ..batch.noise import NoiseStatistics
from ..batch.ridge import with_ridge
from ..batch.screening import Screened, SharedFits, screen_window
from ..batch.window_fit import Start, WindowFit
from ..events import Event, Fault, FlaggedWrongly
from ..options import AUTO
from ..threads import one_thread
from . import changes
from .changes import Alarms
from .filter import Filter
from .history import History
from .relearning import Relearning
from .schedule import NewExcitation, RefitSchedule
from .states import TRANSITIONS, Action, AlarmFacts, OutputState, Trigger, verdict

_MIN_VERDICT_LENGTHS = 0.9
"""The batch fit that diagnoses a run of large residuals covers at least this * `changes.refit_length` latest rows."""
_MAX_VERDICT_LENGTHS = 3
"""The batch fit that diagnoses a run of large residuals covers at most this * `changes.refit_length` latest rows."""
_NEW_NOISE_LENGTHS = 4
"""Louder noise is adopted as an output's new level once it has lasted this * `changes.refit_length` rows."""
_MAX_PAUSE_LENGTHS = 20
"""A lasting run of large residuals is diagnosed anew by a batch fit at least every this * `changes.refit_length` rows.
"""
_REVIEW_ROWS = 2000
"""A robust method keeps at least this many of the latest rows, so that it can fit them again as a batch."""
_REVIEW_MEMORIES = 3
"""A batch fit of the rows since the last change looks back this / (1 - forgetting factor) rows, as older ones weigh
little.

It looks further if that is too few for a robust fit.
"""
_MIN_FORGETTING_RATE = 1e-12
"""This stands in for 1 - forgetting factor where that is 0, so that the memory 1 / rate is finite."""
_MIN_WAIT = 10
"""A batch fit of the latest rows waits for at least this many rows after the inputs vary in a new direction, or after a
run of large residuals is detected in rows of high leverage.
"""
_HIGH_LEVERAGE_CUSUM = 8 * REVIEW_LEVEL
"""When a run of large residuals is detected, the output's `review_cusum` (a CUSUM of residuals of over 5 standard
deviations) is above this only if the rows have high leverage. The system may then be unchanged, and the estimate merely
poor for such rows.
"""
_MIN_SCREENING_NOISE_SHARE = 0.5
"""A batch fit's outliers are judged by a noise level of max(the known level, this * the level that the fit found)."""


class Refit(NamedTuple):
    """A robust batch fit of the latest rows."""

    x: Array
    """(rows, inputs): the raw inputs of those rows, from which the filter's lagged inputs can be filled again."""
    window: WindowFit
    """The fit, with the ridge that the options ask for."""


class _AlarmFits(NamedTuple):
    """The batch fits that diagnose a group of outputs with runs of large residuals, and what they show.

    The onset is the row at which those residuals began. Each mask is (outputs,).
    """

    since_onset: Refit | None
    """The fit of the rows since the large residuals began, or None if it was not needed or had too few values."""
    across_onset: Refit | None
    """The fit of the rows before and after the large residuals began. It is None unless some output seems changed."""
    changed: Mask
    """The outputs of the group that `since_onset` fits far better than their old system does."""
    same_system: Mask
    """The outputs among `changed` that `across_onset` explains both before and after the large residuals began."""
    follows_inputs: Mask
    """The outputs that the regressors explain far better than chance in `since_onset`."""


class Supervisor:
    """Keeps the state of each output and the latest rows, and corrects a filter by batch refits of those rows.

    The tracker calls `record` and then `respond` each time that the compiled loop stops.
    """

    def __init__(self, model: Filter, sample: int, noise_given: bool) -> None:
        """Supervise `model` from the row numbered `sample`. `noise_given` says that the user gave the covariance."""
        layout = model.layout
        self.model = model
        """The filter that is supervised. Batch fits of the latest rows change it in place."""
        self.learns_noise = model.method.automatic or not noise_given
        """Whether batch fits may replace the noise statistics. Only the mixture methods replace a given covariance."""
        self.sample = sample
        """The number of the next row, counted from 0 over all the rows that the estimator has seen."""
        self.states = [OutputState.STEADY for _ in range(layout.n_outputs)]
        """The state of each output in the handling of changes and faults, such as steady or faulty."""
        self.alarms = Alarms.none(layout.size, layout.n_outputs)
        """Each output's run of large residuals that awaits a diagnosis, and the rows of the confirmed changes."""
        self.schedule = RefitSchedule()
        """When the next batch fits of the latest rows are due, and how much work they may cost."""
        self._refit_length = changes.refit_length(layout.size)
        """The number of rows that a robust fit of this model needs."""
        look_back = max(_MAX_VERDICT_LENGTHS * self._refit_length, _REVIEW_ROWS, model.options.warmup or 0)
        self.history = History(layout, layout.max_lag + look_back if model.method.robust else 0)
        """The latest raw rows. Plain RLS never fits them again, and keeps none."""
        self.events: list[Event] = []
        """The events that the estimator has yet to pass to its listener."""

    def begin(self, rows: Array, unfitted: Mask) -> None:
        """Start to supervise a filter that was fitted as a batch to the raw `rows` (rows, inputs + outputs).

        The `unfitted` outputs had too few values in those rows, so a later attempt to fit them is scheduled.
        """
        self.history.rows = rows
        self.model.detector.onset[:] = self.sample
        self.alarms.onset[unfitted] = self.sample
        self.alarms.verdict_row[unfitted] = self.sample + self._refit_length
        for output, is_unfitted in enumerate(unfitted):
            self._enter(output, OutputState.UNFITTED if is_unfitted else OutputState.STEADY)

    def begin_cold(self) -> None:
        """Take over a filter that has seen no row.

        An outlier among the first rows is fitted exactly, and the good rows after it then look like outliers. So a
        robust method gets a batch fit once there are rows for one, unless `precondition` is False (`--literal`).
        """
        model = self.model
        needs_batch_fit = model.method.robust and model.options.precondition is not False
        if needs_batch_fit:
            self.alarms.verdict_row[:] = self._refit_length + model.layout.max_lag
        for output in range(len(self.states)):
            self._enter(output, OutputState.STARTING if needs_batch_fit else OutputState.STEADY)

    # What the runner of the compiled loop asks

    @property
    def watches_for_new_excitation(self) -> bool:
        """Whether the loop must stop at a row whose regressors vary in a new direction.

        That holds for a robust method, for as long as there is a direction in which they have never varied.
        """
        return self.model.method.robust and len(self.model.detector.unexcited) > 0

    @property
    def accepts_review_requests(self) -> bool:
        """Whether the loop must stop to ask for a review: the method has reviews, and none is scheduled yet.

        A review is a batch fit of the latest rows, which is asked for by more large residuals than expected.
        """
        has_reviews = self._has_full_reviews or self.reviews_only_high_leverage
        return has_reviews and self.schedule.review_row is None

    @property
    def reviews_only_high_leverage(self) -> bool:
        """Whether only a large residual in a row of high leverage may ask for a review (a batch fit of recent rows).

        That holds for the methods with an l1 or minimax concave outlier penalty and no change detection, if their ridge
        was chosen from the data. When far larger inputs come, as after a start with tiny inputs, that ridge is too weak
        to keep the first such rows from being fitted exactly. Without a review, the method would never recover.
        """
        options = self.model.options
        always_screens = self.model.method.robust and options.outliers_until is None
        return always_screens and options.ridge == AUTO and options.weighs_leverage and not self._has_full_reviews

    @property
    def next_due(self) -> float:
        """The row before which the loop must stop for the next batch fit, or infinity if none is scheduled.

        While rows are collected because the inputs have begun to vary in a new direction, all other fits wait for
        theirs.
        """
        schedule = self.schedule
        if schedule.new_excitation is not None:
            return schedule.new_excitation.fit_row
        next_verdict = float(self.alarms.verdict_row.min())
        if schedule.review_row is None:
            return next_verdict
        return min(next_verdict, schedule.review_row)

    def record(self, x: Array, y: Array, learnt: bool) -> None:
        """Count and keep the rows `x` and `y` that the loop has just processed.

        If they were not `learnt`, because learning was switched off, any pending review
        (a batch fit of the latest rows) is cancelled, and later reviews will use only the rows after them.
        """
        self.sample += len(x)
        self.history.add(x, y)
        if not learnt:
            self.schedule.steady_since = self.sample
            self.schedule.review_row = None

    def record_one(self, x: Array, y: Array) -> None:
        """Count and keep one row that was learnt, `x` (inputs,) and `y` (outputs,), more quickly than `record`."""
        self.sample += 1
        self.history.add_one(x, y)

    def respond(self, status: int) -> bool:
        """Act on the `status` with which the compiled loop stopped, and make any batch fit of recent rows that is due.

        Returns whether the filter may have been changed.
        """
        self._note_status(status)
        if self.sample < self.next_due:
            return False

        is_learnt_again = self.model.detector.faulty[: len(self.states)] == 0
        self._fire(Trigger.RECOVERED, self._in_state(OutputState.FAULTY) & is_learnt_again)
        is_due = self.alarms.verdict_row <= self.sample
        excitation = self.schedule.new_excitation
        if excitation is None and not is_due.any():
            return self._review()
        first_fit_is_due = is_due & self._awaits_first_fit
        with one_thread(), np.errstate(all="ignore"):
            if excitation is not None:
                self.fit_new_excitation(excitation)
            elif first_fit_is_due.any():
                self._attempt_first_fit(first_fit_is_due)
            else:
                self._give_verdicts()
        return True

    def _note_status(self, status: int) -> None:
        """Schedule the batch fit of the latest rows that the compiled loop's `status` asks for, if any.

        NOVEL means that the inputs vary in a new direction, ALARM a run of large residuals, and REVIEW_DUE more
        outliers than expected.
        """
        if status == NOVEL:
            # A method that fits again after too many outliers can risk an early fit on few rows.
            wait = max(_MIN_WAIT, self.model.layout.size) if self._has_full_reviews else self._refit_length
            self.schedule.new_excitation = NewExcitation(self.sample, self.sample + wait)
        elif status == ALARM:
            self._fire(Trigger.ALARM, self._in_state(OutputState.STEADY) & (self._alarm_cusum >= ALARM_LEVEL))
        elif status == REVIEW_DUE:
            self.schedule.ask_for_review(self.sample)

    # The refits

    def fit_steady_rows(self) -> Refit | None:
        """Return the batch fit of the kept rows since the last change, or None if they have too few values.

        A filter that forgets looks back over only 3 / (1 - forgetting factor) rows, or three times the rows that a
        robust fit needs if that is more. Rows that were set aside because the inputs varied in a new direction are
        included.
        """
        fastest_rate = max(float(self.model.forgetting_rates.max()), _MIN_FORGETTING_RATE)
        n_rows = max(_REVIEW_MEMORIES / fastest_rate, _MAX_VERDICT_LENGTHS * self._refit_length)
        first_row = max(self.schedule.steady_since, int(self.sample - n_rows))
        if self.schedule.new_excitation is not None:
            first_row = min(first_row, self.schedule.new_excitation.first_row)
        return self._refit(first_row, ~self._in_state(OutputState.UNFITTED))

    def _refit(self, first_row: int, outputs: Mask) -> Refit | None:
        """Fit the kept rows from the one numbered `first_row` on, and charge the budget that spaces out such fits.

        The fit starts from the running estimate, and covers all outputs. Returns None, and fits nothing, unless one
        of the masked `outputs` has at least `changes.SPARE_VALUES` values in the usable rows.
        """
        model = self.model
        layout = model.layout
        x, y = self.history.latest(self.sample - first_row + layout.max_lag)
        usable_outputs = y[layout.usable_rows(x, y)]
        n_values = np.isfinite(usable_outputs[:, outputs]).sum(axis=0)
        if n_values.max(initial=0) < changes.SPARE_VALUES:
            return None
        # A noise level of 0 tells the fit that the running estimate knows nothing of that output.
        deviation = model.noise.deviation * ~self._in_state(OutputState.UNFITTED)
        start = Start(model.centres, model.uncorrected_system, deviation)
        window = fit_window(layout, x, y, True, start=start)
        self.schedule.charge(self.sample, len(x), window.passes)
        return Refit(x, with_ridge(window, layout, model.method, model.options))

    def fit_new_excitation(self, excitation: NewExcitation) -> None:
        """Learn, by a batch fit, the rows that were collected since the inputs began to vary in a new direction.

        If no output has enough values yet, the collecting goes on for as many rows as a robust fit needs.
        """
        refit = self.fit_steady_rows()
        if refit is not None:
            outputs = ~self._in_state(OutputState.UNFITTED) & changes.has_enough_values(refit.window)
            if outputs.any():
                self._relearn(outputs, refit)
                self.schedule.reset(self.schedule.steady_since)
                return
        self.schedule.new_excitation = NewExcitation(excitation.first_row, self.sample + self._refit_length)

    def _attempt_first_fit(self, outputs: Mask) -> None:
        """Give the masked `outputs` their first batch fit, from all kept rows. Any with too few values wait again."""
        refit = self._refit(0, outputs)
        has_enough = np.zeros_like(outputs) if refit is None else outputs & changes.has_enough_values(refit.window)
        self._fire(Trigger.ENOUGH_VALUES, has_enough, refit)
        # The pause before the next attempt grows with the rows since `alarms.onset`. Moving that keeps it short.
        self.alarms.onset[outputs] = self.sample
        self._fire(Trigger.TOO_FEW_VALUES, outputs & ~has_enough)

    def _review(self) -> bool:
        """Fit the recent rows as a batch, and go on from that fit where it is better. Return whether a fit was made.

        A batch fit judges each row by all of the others. An output that forgets the kept rows anyway is left to mend
        itself, because a batch fit would only average its drift. This also ends an alarm (a suspected change, after a
        run of large residuals) that rows of high leverage raised, if one system explains the rows before and after it.
        """
        model = self.model
        alarmed_by_leverage = self._in_state(OutputState.ALARMED) & (self._review_cusum > _HIGH_LEVERAGE_CUSUM)
        steady = self._in_state(OutputState.STEADY)
        if not self.reviews_only_high_leverage:
            forgets_kept_rows = model.forgetting_rates * self.history.capacity >= 1
            steady &= ~forgets_kept_rows
        self.schedule.review_row = None
        model.detector.review_cusum[:] = 0.0
        if not (steady | alarmed_by_leverage).any():
            return False

        self.schedule.note_review(self.sample)
        with one_thread(), np.errstate(all="ignore"):
            refit = self.fit_steady_rows()
            if refit is None:
                return False
            same_system = self._explains_both_sides(refit.window, alarmed_by_leverage)
            steady &= changes.has_enough_values(refit.window)
            if steady.any():
                self._apply_review(steady, refit)
            self._fire(Trigger.SAME_SYSTEM, same_system, refit)
        return True

    def _apply_review(self, outputs: Mask, refit: Refit) -> None:
        """Update the masked `outputs` from `refit`, a batch fit of the latest rows.

        What each row takes off their CUSUMs of large residuals is always updated. They adopt the fit's noise if its
        level clearly differs, and the whole fit if it is better or the model has lagged outputs.
        """
        model = self.model
        window = refit.window
        relearning = self._propose_relearning(refit)
        model.set_cusum_allowances(window, relearning.screened, outputs)
        self._adopt_noise(outputs & changes.noise_level_differs(model.current_noise, window.noise), window.noise)
        # With lagged outputs the refit is always taken. There, a few wrongly judged outliers can ruin the dynamics,
        # although the one-step errors hardly show it.
        if not model.layout.y_lags:
            outputs = outputs & relearning.improves_fit()
        self._relearn(outputs, refit, relearning)

    # Diagnosing runs of large residuals (alarms)

    def _give_verdicts(self) -> None:
        """Diagnose the alarms (runs of large residuals) that are due, by fitting the rows since they began, and act.

        Each output gets a verdict, such as a change of system, a sensor fault or a false alarm. One change raises the
        alarms of several outputs a few rows apart. So the alarms that fall due within a third of `_refit_length` rows
        are judged together with these, by one fit.
        """
        alarms = self.alarms
        length = self._refit_length
        now = self.sample
        group = ~self._awaits_first_fit & (alarms.verdict_row <= now + length // 3)
        median_onset = np.median(alarms.onset[group])
        first_row = int(np.clip(median_onset, now - _MAX_VERDICT_LENGTHS * length, now - _MIN_VERDICT_LENGTHS * length))
        errors_persist = self._alarm_cusum > 0
        fits = self._fit_alarms(group, first_row, errors_persist)
        verdicts = self._verdicts(group, fits, errors_persist)

        has_changed = _receives(verdicts, Trigger.CHANGE)
        if fits.since_onset is not None and has_changed.any():
            self._record_change(has_changed, first_row)
            for output in np.flatnonzero(self._also_changed(fits.since_onset, fits.same_system)):
                verdicts[output] = Trigger.CHANGE
        if fits.same_system.any():
            first_flagged = int(alarms.onset[fits.same_system].min())
            self.events.append(FlaggedWrongly(np.flatnonzero(fits.same_system).tolist(), first_flagged, now - 1))

        for trigger in Trigger:
            refit = fits.across_onset if trigger == Trigger.SAME_SYSTEM else fits.since_onset
            self._fire(trigger, _receives(verdicts, trigger), refit)
        if Trigger.CHANGE in verdicts or Trigger.NOISIER in verdicts:
            self.schedule.reset(first_row)

    def _fit_alarms(self, group: Mask, first_row: int, errors_persist: Mask) -> _AlarmFits:
        """Make the batch fits that diagnose the runs of large residuals of the outputs in `group`, and return them.

        `first_row` is where the fit of the rows since the start of those runs begins. `errors_persist` marks the
        outputs whose large residuals are still going on.
        """
        no_outputs = np.zeros_like(group)
        # If the large residuals have stopped, the alarm was false, and no fit is needed. But a filter that forgets
        # may have stopped them by following a real change.
        needs_fit = (group & errors_persist).any() or self.model.options.forgets
        since_onset = self._refit(first_row, group) if needs_fit else None
        if since_onset is None:
            return _AlarmFits(None, None, changed=no_outputs, same_system=no_outputs, follows_inputs=no_outputs)

        changed = group & changes.system_changed(since_onset.window, self.alarms.system, self.alarms.deviation)
        follows_inputs = changes.follows_inputs(since_onset.window)
        across_onset = self.fit_steady_rows() if changed.any() else None
        same_system = no_outputs if across_onset is None else self._explains_both_sides(across_onset.window, changed)
        return _AlarmFits(since_onset, across_onset, changed, same_system, follows_inputs)

    def _verdicts(self, group: Mask, fits: _AlarmFits, errors_persist: Mask) -> list[Trigger | None]:
        """Return a list with the verdict on each output in `group`, and with None for every other output.

        `errors_persist` marks the outputs whose large residuals are still going on.

        A verdict is the diagnosis of a run of large residuals, such as a change of system or a sensor fault.
        """
        alarm_age = self.sample - self.alarms.onset
        may_adopt_noise = (alarm_age >= _NEW_NOISE_LENGTHS * self._refit_length) & self.learns_noise
        verdicts: list[Trigger | None] = []
        for output, is_in_group in enumerate(group):
            facts = AlarmFacts(
                same_system=fits.same_system[output],
                changed=fits.changed[output],
                errors_persist=errors_persist[output],
                follows_inputs=fits.follows_inputs[output],
                may_adopt_noise=may_adopt_noise[output],
            )
            verdicts.append(verdict(facts) if is_in_group else None)
        return verdicts

    def _record_change(self, outputs: Mask, first_fitted_row: int) -> None:
        """Add to the list of changes the median row at which the large residuals of the changed `outputs` began.

        The row is at most `_refit_length` rows before `first_fitted_row`, where the confirming fit began. A change that
        comes less than half that many rows after the last one counts as the same change, and is not added.
        """
        change_rows = self.alarms.change_rows
        median_onset = float(np.median(self.alarms.onset[outputs]))
        row = int(max(median_onset, first_fitted_row - self._refit_length))
        if not change_rows or row - change_rows[-1] >= self._refit_length // 2:
            change_rows.append(row)

    def _also_changed(self, refit: Refit, same_system: Mask) -> Mask:
        """Return a mask of all outputs whose predictions are moved by `refit`, the batch fit that confirmed a change.

        Outputs that await their first fit are left out, and so are those that `same_system` marks as unchanged.
        """
        old_system = np.where(self._in_state(OutputState.STEADY), self.model.residual_system, self.alarms.system)
        return ~self._awaits_first_fit & ~same_system & changes.predictions_shifted(refit.window, old_system)

    def _explains_both_sides(self, window: WindowFit, outputs: Mask) -> Mask:
        """Return a mask of those `outputs` whose rows on both sides of the onset the batch fit `window` explains.

        The onset is the row at which an output's large residuals began. No output is marked unless the window has rows
        after the median onset, and more rows before it than regressors.
        """
        if not outputs.any():
            return outputs
        rows_since_onset = int(self.sample - np.median(self.alarms.onset[outputs]))
        n_after = int(window.usable[-rows_since_onset:].sum())
        n_before = len(window.design) - n_after
        if n_after == 0 or n_before <= self.model.layout.size:
            return np.zeros_like(outputs)
        explains_before = changes.explains_first_rows(window, n_before, self.alarms.system)
        explains_after = changes.explains_last_rows(window, n_after)
        return outputs & explains_before & explains_after

    # The transitions between states, and their actions

    def _fire(self, trigger: Trigger, outputs: Mask, refit: Refit | None = None) -> None:
        """Apply `trigger` to the masked `outputs`: take the action that `TRANSITIONS` gives, and enter the next state.

        After the start, this is the one place where an output's state changes. `refit` is the batch fit of the latest
        rows that the actions learn from. Outputs that share an action get it in one call.
        """
        next_states: dict[int, OutputState] = {}
        outputs_by_action: dict[Action, Mask] = {}
        for output in np.flatnonzero(outputs).tolist():
            next_state, action = TRANSITIONS[self.states[output], trigger]
            next_states[output] = next_state
            if action not in outputs_by_action:
                outputs_by_action[action] = np.zeros(len(outputs), dtype=bool)
            outputs_by_action[action][output] = True

        for action, acted_on in outputs_by_action.items():
            self._act(action, acted_on, refit)
        for output, next_state in next_states.items():
            self._enter(output, next_state)

    def _enter(self, output: int, state: OutputState) -> None:
        """Put the output with the index `output` into `state`, and set the 0/1 fields that tell the compiled loop.

        An output that becomes STEADY has both CUSUMs of large residuals reset, and its scheduled batch fit cancelled.
        """
        detector = self.model.detector
        self.states[output] = state
        detector.armed[output] = state == OutputState.STEADY and bool(self.model.options.detect_changes)
        detector.faulty[output] = state == OutputState.FAULTY
        detector.unfitted[output] = state == OutputState.UNFITTED
        if state == OutputState.STEADY:
            detector.alarm_cusum[output] = 0.0
            detector.review_cusum[output] = 0.0
            detector.onset[output] = self.sample
            self.alarms.verdict_row[output] = np.inf

    def _act(self, action: Action, outputs: Mask, refit: Refit | None) -> None:
        """Carry out `action` for the masked `outputs`.

        An action that learns from `refit`, a batch fit of the latest rows, is skipped if that is None.
        """
        if action == Action.AWAIT_ROWS:
            self._open_alarm(outputs)
        elif action == Action.LOOK_AGAIN:
            self._schedule_next_verdict(outputs)
        elif action == Action.UNDO:
            self._undo_fault(outputs)
        elif action == Action.RESTART and refit is not None:
            self._restart(outputs, refit)
        elif action == Action.RELEARN and refit is not None:
            self._relearn(outputs, refit)
        elif action == Action.ADOPT_NOISE and refit is not None:
            self._adopt_noise(outputs, refit.window.noise)

    def _open_alarm(self, outputs: Mask) -> None:
        """Record that the masked `outputs` have a run of large residuals (an alarm), and schedule its diagnosis.

        The run's first row, the coefficients and the noise level are stored. If rows of high leverage raised the alarm,
        an early batch fit of the latest rows is scheduled too, which may end it sooner.
        """
        model = self.model
        alarms = self.alarms
        alarms.onset[outputs] = model.detector.onset[: len(self.states)][outputs]
        alarms.verdict_row[outputs] = np.maximum(alarms.onset[outputs] + self._refit_length, self.sample)
        alarms.system[:, outputs] = model.residual_system[:, outputs]
        alarms.deviation[outputs] = model.current_noise.deviation[outputs]
        if self._has_full_reviews and self._review_cusum[outputs].max() > _HIGH_LEVERAGE_CUSUM:
            early_row = self.sample + _MIN_WAIT
            if self.schedule.review_row is None or early_row < self.schedule.review_row:
                self.schedule.review_row = early_row

    def _schedule_next_verdict(self, outputs: Mask) -> None:
        """Schedule the next batch fit of the masked `outputs` for when their run of large residuals is twice as old.

        The pause is at least `_refit_length` rows, and at most `_MAX_PAUSE_LENGTHS` times that.
        """
        alarm_age = self.sample - self.alarms.onset[outputs]
        pause = np.clip(alarm_age, self._refit_length, _MAX_PAUSE_LENGTHS * self._refit_length)
        self.alarms.verdict_row[outputs] = self.sample + pause

    def _undo_fault(self, outputs: Mask) -> None:
        """Restore the coefficients of the faulty `outputs` from before their sensor fault, and report that fault.

        A later batch fit is scheduled, to test whether the fault has ended.
        """
        model = self.model
        # The loop copied the coefficients when the large residuals began. Hierarchical-optimisation RLS cannot use that
        # copy, because its basis may have changed since. It uses the copy from when they were detected, as it learns
        # little from the rows of a fault anyway.
        earlier_system = self.alarms.system if model.method.hierarchical else model.in_user_units(model.detector.system)
        model.restore_outputs(outputs, earlier_system)
        for output in np.flatnonzero(outputs):
            self.events.append(Fault(int(output), int(self.alarms.onset[output])))
        self._schedule_next_verdict(outputs)

    def _restart(self, outputs: Mask, refit: Refit) -> None:
        """Forget what the filter knew of the masked `outputs`, and learn them from the batch fit `refit` alone.

        The methods that learn a mixture model of noise and outliers also adopt the refit's noise. The others do so only
        where its level clearly differs from the known one, or where the output had no fit before.
        """
        model = self.model
        window = refit.window
        level_differs = changes.noise_level_differs(model.noise, window.noise)
        takes_new_noise = level_differs | model.awaits_values | model.method.automatic
        self._adopt_noise(outputs & takes_new_noise, window.noise)
        model.replace_outputs(outputs, window, self._screen(window))
        model.fill_lags(refit.x, window, outputs, self.sample)

    def _relearn(self, outputs: Mask, refit: Refit, relearning: Relearning | None = None) -> None:
        """For the masked `outputs`, adopt the noise of the batch fit `refit`, and relearn its rows from that fit.

        The fit replaces what those rows had taught the filter. `relearning` is the result of `_propose_relearning` for
        it, if the caller already has that.
        """
        if not outputs.any():
            return
        self._adopt_noise(outputs, refit.window.noise)
        if relearning is None:
            relearning = self._propose_relearning(refit)
        self.model.relearn(outputs, relearning)
        self.model.fill_lags(refit.x, refit.window, outputs, self.sample)

    def _propose_relearning(self, refit: Refit) -> Relearning:
        """Return a proposal to replace what the latest rows taught by their batch fit `refit`. Nothing is changed."""
        excitation = self.schedule.new_excitation
        n_unlearnt = 0 if excitation is None else self.sample - excitation.first_row
        return self.model.propose_relearning(refit.window, self._screen(refit.window), n_unlearnt)

    def _adopt_noise(self, outputs: Mask, noise: NoiseStatistics) -> None:
        """Give the filter the statistics in `noise` for the masked `outputs`, unless the user has fixed the noise."""
        if outputs.any() and self.learns_noise:
            self.model.set_noise(self.model.current_noise.mixed_with(noise, outputs))

    def _screen(self, window: WindowFit) -> Screened:
        """Return the outliers and weights that the method gives the readings of the batch fit `window`.

        They are judged by the known noise level, or by half of the window's own level where that is larger.
        """
        model = self.model
        deviation = np.maximum(model.noise.deviation, _MIN_SCREENING_NOISE_SHARE * window.noise.deviation)
        noise = replace(model.noise, deviation=deviation)
        return screen_window(model.method, model.options, window, noise, SharedFits())

    # Reading the state

    @property
    def _has_full_reviews(self) -> bool:
        """Whether any excess of large residuals asks for a review (a batch fit of the latest rows).

        It always does for the methods that learn a mixture model of outliers. The others need `detect_changes`.
        """
        return self.model.method.automatic or bool(self.model.options.detect_changes)

    @property
    def _awaits_first_fit(self) -> Mask:
        """(outputs,): whether each output has yet to have its first batch fit."""
        return self._in_state(OutputState.UNFITTED) | self._in_state(OutputState.STARTING)

    @property
    def _alarm_cusum(self) -> Array:
        """(outputs,): the CUSUM of large residuals that signals a possible change or fault at `ALARM_LEVEL`."""
        return self.model.detector.alarm_cusum[: len(self.states)]

    @property
    def _review_cusum(self) -> Array:
        """(outputs,): the CUSUM of unexpected outliers that asks for a batch fit of recent rows at `REVIEW_LEVEL`."""
        return self.model.detector.review_cusum[: len(self.states)]

    def _in_state(self, state: OutputState) -> Mask:
        """Return a new mask (outputs,) of the outputs that are in `state`."""
        return np.array([each == state for each in self.states])


def _receives(verdicts: list[Trigger | None], trigger: Trigger) -> Mask:
    """Return a mask (outputs,) of the outputs whose entry in `verdicts` is `trigger`."""
    return np.array([each == trigger for each in verdicts])
