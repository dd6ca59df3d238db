"""Refits of recent rows: after an alarm, a surprise, a waking input or an output's first values.

`states` says what each finding leads to, and `agenda` when there is time for a refit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...kernels.loop import ALARM, NOVEL, SURPRISED
from ...kernels.watch import ALARM_LEVEL, REVIEW_LEVEL
from ..batch.fit import fit_window
from ..batch.noise import Noise
from ..batch.ridge import with_ridge
from ..batch.screening import Screened, SharedFits, screen_window
from ..batch.window_fit import Start, WindowFit
from ..events import Event, Fault, Misjudged
from ..threads import one_thread
from . import changes
from .agenda import Agenda, Novelty
from .changes import Alarms
from .filter import Filter
from .history import History
from .relearning import Lesson
from .states import TRANSITIONS, Action, Findings, Signal, State, verdict

_LONGEST_REFIT, _PATIENCE, _LONGEST_PAUSE = 3, 4, 20
"""In refit lengths: the most rows that a verdict rests on; the age from which an alarm's noise is the output's new
noise; and the longest time between two verdicts on one alarm."""
_REVIEW_ROWS = 2000
_SHORTEST_WAIT = 10
"""Rows from a waking input, or from an alarm at remote rows, to their fit."""
_REMOTE_SURPRISE = 8 * REVIEW_LEVEL
"""A surprise gets this large by the time of an alarm only if the rows are remote. They may be the same system."""


class Refit(NamedTuple):
    x: Array
    """The raw inputs."""
    window: WindowFit


class Supervisor:
    def __init__(self, model: Filter, sample: int, noise_given: bool) -> None:
        layout = model.layout
        self.model, self.learns_noise = model, model.method.automatic or not noise_given
        self.sample = sample
        """The number of the next row."""
        self.states = [State.STEADY] * layout.n_outputs
        self.alarms, self.agenda = Alarms.none(layout.size, layout.n_outputs), Agenda()
        self._length = changes.refit_length(layout.size)
        rows = max(_LONGEST_REFIT * self._length, _REVIEW_ROWS, model.options.warmup or 0)
        self.history = History(layout, layout.reach + rows if model.method.robust else 0)
        self.events: list[Event] = []
        """What has happened, until the estimator passes it on."""

    def begin(self, rows: Array, unfitted: Mask) -> None:
        """Take over after the warm-up's `rows`, which had too few values of the `unfitted` outputs."""
        self.history.rows, self.model.watch.onset[:] = rows, self.sample
        self.alarms.onset[unfitted], self.alarms.due[unfitted] = self.sample, self.sample + self._length
        for i, lacking in enumerate(unfitted):
            self._enter(i, State.UNFITTED if lacking else State.STEADY)

    def begin_cold(self) -> None:
        """Take over a filter that has seen no row.

        An outlier among the first rows is fitted exactly, and the good rows after it then look like outliers. So a
        robust method gets its batch fit once there are rows for one, unless it runs the algorithm as printed.
        """
        method = self.model.method
        needs_a_fit = method.robust and self.model.options.precondition is not False
        if needs_a_fit:
            self.alarms.due[:] = self._length + self.model.layout.reach
        for i in range(len(self.states)):
            self._enter(i, State.STARTING if needs_a_fit else State.STEADY)

    # What the tracker asks

    @property
    def vigilant(self) -> bool:
        """Whether there is a direction in which the inputs have never varied."""
        return self.model.method.robust and len(self.model.watch.unexcited) > 0

    @property
    def open_to_review(self) -> bool:
        return self._reviews and self.agenda.review is None

    @property
    def next_due(self) -> float:
        """The sample before which the loop must stop for `respond`."""
        novelty, review = self.agenda.novelty, self.agenda.review
        return novelty.until if novelty else min(float(self.alarms.due.min()), np.inf if review is None else review)

    def record(self, x: Array, y: Array, learnt: bool) -> None:
        """Note the rows that the loop has just been through."""
        self.sample += len(x)
        self.history.add(x, y)
        if not learnt:
            self.agenda.steady_since, self.agenda.review = self.sample, None

    def record_one(self, x: Array, y: Array) -> None:
        self.sample += 1
        self.history.add_one(x, y)

    def respond(self, status: int) -> bool:
        """Do what the loop's `status` asks for, and what is due. Returns whether the estimate may have moved."""
        if status == NOVEL:
            wait = max(_SHORTEST_WAIT, self.model.layout.size) if self._reviews else self._length
            self.agenda.novelty = Novelty(self.sample, self.sample + wait)
        elif status == ALARM:
            self._signal(Signal.ALARM, self._in(State.STEADY) & (self._watched("evidence") >= ALARM_LEVEL))
        elif status == SURPRISED:
            self.agenda.ask_for_review(self.sample)
        if self.sample < self.next_due:
            return False
        self._signal(Signal.RECOVERED, self._in(State.FAULTY) & (self._watched("held") == 0))
        due = self.alarms.due <= self.sample
        if not self.agenda.novelty and not due.any():
            return self._review()
        with one_thread(), np.errstate(all="ignore"):
            if self.agenda.novelty:
                self.fit_novelty(self.agenda.novelty)
            elif (due & self._awaits_first_fit).any():
                self._look_for_values(due & self._awaits_first_fit)
            else:
                self._give_verdicts()
        return True

    def fit_steady_rows(self) -> Refit | None:
        """The batch fit of the latest rows since anything changed, and of at most three memories of them."""
        memory = 3 / max(float(self.model.forgetting_rates.max()), 1e-12)
        rows = max(memory, _LONGEST_REFIT * self._length)
        since, novelty = max(self.agenda.steady_since, int(self.sample - rows)), self.agenda.novelty
        return self._refit(min(since, novelty.since) if novelty else since, ~self._in(State.UNFITTED))

    # Fits, and the signals that they raise

    def fit_novelty(self, novelty: Novelty) -> None:
        """Learn the rows that were collected since the inputs began to vary in a new way."""
        refit = self.fit_steady_rows()
        if refit and (trusted := ~self._in(State.UNFITTED) & changes.has_enough(refit.window)).any():
            self._relearn(trusted, refit)
            self.agenda.start_afresh(self.agenda.steady_since)
        else:
            self.agenda.novelty = Novelty(novelty.since, self.sample + self._length)

    def _review(self) -> bool:
        """Fit the recent rows as a batch, which judges each by all of the others, and go on from that if it is better.

        An output that forgets those rows anyway is left to mend itself: a batch fit would only average its drift.
        """
        model, remote = self.model, self._in(State.ALARMED) & (self._watched("surprise") > _REMOTE_SURPRISE)
        steady = self._in(State.STEADY) & (model.forgetting_rates * self.history.capacity < 1)
        self.agenda.review, model.watch.surprise[:] = None, 0.0
        if not (steady | remote).any():
            return False
        self.agenda.reviewed(self.sample)
        with one_thread(), np.errstate(all="ignore"):
            if not (refit := self.fit_steady_rows()):
                return False
            window, same = refit.window, self._same_system(refit.window, remote)
            steady &= changes.has_enough(window)
            if steady.any():
                lesson = self._lesson(refit)
                model.expect(window, lesson.screened, steady)
                self._take_noise(steady & changes.other_noise(model.current_noise, window.noise), window.noise)
                # With lagged outputs, a few wrong labels that one-step errors hardly show can ruin the dynamics.
                self._relearn(steady if model.layout.y_lags else steady & lesson.helps(), refit, lesson)
            self._signal(Signal.SAME_SYSTEM, same, refit)
        return True

    def _look_for_values(self, outputs: Mask) -> None:
        refit = self._refit(0, outputs)
        enough = outputs & (changes.has_enough(refit.window) if refit else False)
        self._signal(Signal.ENOUGH_VALUES, enough, refit)
        self.alarms.onset[outputs] = self.sample  # so that the pause does not grow
        self._signal(Signal.TOO_FEW_VALUES, outputs & ~enough)

    def _give_verdicts(self) -> None:
        """Fit the rows since the alarms that are due. One change raises them a few rows apart, so one fit serves."""
        alarms, length, now = self.alarms, self._length, self.sample
        group = ~self._awaits_first_fit & (alarms.due <= now + length // 3)
        since = int(np.clip(np.median(alarms.onset[group]), now - _LONGEST_REFIT * length, now - 0.9 * length))
        missing, age = self._watched("evidence") > 0, now - alarms.onset
        same = changed = follows = np.zeros_like(group)
        refit = whole = None
        # Misses that have stopped are a false alarm, unless the filter forgets and may have followed a change.
        if ((group & missing).any() or self.model.options.forgets) and (refit := self._refit(since, group)):
            changed = group & changes.changed(refit.window, alarms.system, alarms.deviation)
            follows = changes.explained(refit.window)
            if changed.any() and (whole := self.fit_steady_rows()):
                same = self._same_system(whole.window, changed)
        findings = zip(same, changed, missing, follows, (age >= _PATIENCE * length) & self.learns_noise, strict=True)
        signals = np.where(group, np.array([verdict(Findings(*each)) for each in findings]), np.array(None))
        if refit and (announced := signals == Signal.CHANGE).any():
            row = int(max(float(np.median(alarms.onset[announced])), since - length))
            if not alarms.changes or row - alarms.changes[-1] >= length // 2:
                alarms.changes.append(row)
            before = np.where(self._in(State.STEADY), self.model.present_system, alarms.system)
            signals[~self._awaits_first_fit & ~same & changes.shifted(refit.window, before)] = Signal.CHANGE
        if same.any():
            self.events.append(Misjudged(np.flatnonzero(same).tolist(), int(alarms.onset[same].min()), now - 1))
        for signal in Signal:
            self._signal(signal, signals == signal, whole if signal == Signal.SAME_SYSTEM else refit)
        if Signal.CHANGE in signals or Signal.NOISIER in signals:
            self.agenda.start_afresh(since)

    def _same_system(self, whole: WindowFit, outputs: Mask) -> Mask:
        """Those of the alarmed `outputs` for which one system explains the rows before the onset and after it."""
        if not outputs.any():
            return outputs
        count = int(whole.usable[-int(self.sample - np.median(self.alarms.onset[outputs])) :].sum())
        if not 0 < count < len(whole.design) - self.model.layout.size:
            return np.zeros_like(outputs)
        earlier = changes.keeps_earlier(whole, len(whole.design) - count, self.alarms.system)
        return outputs & earlier & changes.keeps_latest(whole, count)

    def _refit(self, since: int, outputs: Mask) -> Refit | None:
        """The fit of the rows since one, from the running estimate. None if `outputs` have too few values in them."""
        model, layout = self.model, self.model.layout
        x, y = self.history.latest(self.sample - since + layout.reach)
        if np.isfinite(y[layout.usable_rows(x, y)][:, outputs]).sum(axis=0).max(initial=0) < changes.SPARE_VALUES:
            return None
        start = Start(model.centres, model.filter_system, model.noise.deviation * ~self._in(State.UNFITTED))
        window = fit_window(layout, x, y, True, start=start)
        self.agenda.charge(self.sample, len(x), window.passes)
        return Refit(x, with_ridge(window, layout, model.method, model.options))

    # Transitions, and their actions

    def _signal(self, signal: Signal, outputs: Mask, refit: Refit | None = None) -> None:
        """The one place where an output's state changes."""
        moves = {i: TRANSITIONS[self.states[i], signal] for i in np.flatnonzero(outputs).tolist()}
        for action in dict.fromkeys(action for _, action in moves.values()):
            self._act(action, np.array([i in moves and moves[i][1] == action for i in range(len(outputs))]), refit)
        for i, (state, _) in moves.items():
            self._enter(i, state)

    def _enter(self, i: int, state: State) -> None:
        """Set the state of output i, and the flags by which the loop knows it."""
        watch, self.states[i] = self.model.watch, state
        watch.armed[i] = state == State.STEADY and bool(self.model.options.detect_changes)
        watch.held[i], watch.unknown[i] = state == State.FAULTY, state == State.UNFITTED
        if state == State.STEADY:
            watch.evidence[i], watch.surprise[i], watch.onset[i], self.alarms.due[i] = 0.0, 0.0, self.sample, np.inf

    def _act(self, action: Action, outputs: Mask, refit: Refit | None) -> None:
        model, alarms = self.model, self.alarms
        match action, refit:
            case Action.AWAIT_ROWS, _:
                alarms.onset[outputs] = self._watched("onset")[outputs]
                alarms.due[outputs] = np.maximum(alarms.onset[outputs] + self._length, self.sample)
                alarms.system[:, outputs] = model.present_system[:, outputs]
                alarms.deviation[outputs] = model.current_noise.deviation[outputs]
                if self._reviews and self._watched("surprise")[outputs].max() > _REMOTE_SURPRISE:
                    self.agenda.review = min(self.sample + _SHORTEST_WAIT, self.agenda.review or 2**62)
            case Action.LOOK_AGAIN, _:
                pause = np.clip(self.sample - alarms.onset[outputs], self._length, _LONGEST_PAUSE * self._length)
                alarms.due[outputs] = self.sample + pause
            case Action.UNDO, _:
                # HO-RLS's coordinates may have changed since the watch's copy, and it learns little from such rows.
                before = alarms.system if model.method.hierarchical else model.in_user_units(model.watch.system)
                model.restore_outputs(outputs, before)
                self.events += [Fault(int(i), int(alarms.onset[i])) for i in np.flatnonzero(outputs)]
                self._act(Action.LOOK_AGAIN, outputs, None)
            case Action.RESTART, Refit(x, window):
                differs = changes.other_noise(model.noise, window.noise) | model.unknown | model.method.automatic
                self._take_noise(outputs & differs, window.noise)
                model.replace_outputs(outputs, window, self._screen(window))
                model.remember(x, window, outputs, self.sample)
            case Action.RELEARN, Refit():
                self._relearn(outputs, refit)
            case Action.TAKE_NOISE, Refit(_, window):
                self._take_noise(outputs, window.noise)

    def _lesson(self, refit: Refit) -> Lesson:
        unlearnt = self.sample - self.agenda.novelty.since if self.agenda.novelty else 0
        return self.model.lesson(refit.window, self._screen(refit.window), unlearnt)

    def _relearn(self, outputs: Mask, refit: Refit, lesson: Lesson | None = None) -> None:
        if outputs.any():
            self._take_noise(outputs, refit.window.noise)
            self.model.relearn(outputs, lesson or self._lesson(refit))
            self.model.remember(refit.x, refit.window, outputs, self.sample)

    def _take_noise(self, outputs: Mask, source: Noise) -> None:
        if outputs.any() and self.learns_noise:
            self.model.set_noise(self.model.current_noise.mixed_with(source, outputs))

    def _screen(self, window: WindowFit) -> Screened:
        """Judge the window's entries by the known noise, or by its own where that is larger."""
        model = self.model
        noise = replace(model.noise, deviation=np.maximum(model.noise.deviation, 0.5 * window.noise.deviation))
        return screen_window(model.method, model.options, window, noise, SharedFits())

    @property
    def _reviews(self) -> bool:
        """The paper's methods are left to themselves, unless they were asked to detect changes."""
        return self.model.method.automatic or bool(self.model.options.detect_changes)

    @property
    def _awaits_first_fit(self) -> Mask:
        return self._in(State.UNFITTED) | self._in(State.STARTING)

    def _in(self, state: State) -> Mask:
        return np.array([each == state for each in self.states])

    def _watched(self, name: str) -> Array:
        return getattr(self.model.watch, name)[: len(self.states)]
