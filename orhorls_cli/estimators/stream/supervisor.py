"""Refits of recent rows: after an alarm, a surprise, a waking input or an output's first values."""

from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask
from ...kernels.loop import ALARM, NOVEL, SURPRISED
from ...kernels.watch import ALARM_LEVEL, REVIEW_LEVEL
from ..batch.fit import fit_window
from ..batch.noise import Noise
from ..batch.screening import Screened, SharedFits, screen_window
from ..batch.window_fit import WindowFit
from ..events import Event, Fault
from ..threads import one_thread
from . import changes
from .changes import Alarms
from .filter import Filter
from .history import History

_LONGEST_REFIT = 3
"""In refit lengths: the most rows that a refit looks back over."""
_PATIENCE = 5
"""In refit lengths: how long an output that still follows the inputs is noisy before that is its noise."""
_LEAST_VALUES = 10
"""With fewer values of an output than this, no refit is tried."""
_REVIEW_ROWS, _REVIEW_CELLS = (1000, 4000), 400_000
"""A review looks back over a number of rows in this range. Within it, rows x regressors x outputs is at most this."""
_REVIEW_DELAY = 30
"""Rows from a surprise to its review, so that later rows can speak. The pause between reviews doubles from this."""
_SHORTEST_WAIT = 10
"""Rows from a waking input to its first fit, where a review can follow."""
_REMOTE_SURPRISE = 8 * REVIEW_LEVEL
"""So much at an alarm comes only from remote rows, which may well be the same system."""
_MEMORIES = 3.0
"""With forgetting, a review looks back over at most this many memory lengths."""
_LONGEST_PAUSE = 20
"""In refit lengths: the longest time between two looks at a faulty output."""


class Supervisor:
    def __init__(self, model: Filter, sample: int, noise_given: bool) -> None:
        self.model, self.noise_given = model, noise_given
        self.sample = sample
        """The number of the next row."""
        self.alarms = Alarms.none(model.layout.size, model.layout.n_outputs)
        self.history = History(model.layout, self._capacity)
        self.steady_since = 0
        """No change of the system or of its noise is known after this row."""
        self.review_at, self.review_from, self.review_pause = np.inf, 0.0, float(_REVIEW_DELAY)
        """When the next review is due; the earliest row for one; and how long the one after it must wait."""
        self.waiting_since = self.waiting_until = -1
        """From the row at which the inputs first varied in a new way, rows are collected to fit that."""
        self.events: list[Event] = []
        """What has happened, until the estimator passes it on."""

    def begin(self, rows: Array, unknown: Mask) -> None:
        """Take over after the warm-up's `rows`, which had too few values of the `unknown` outputs."""
        self.model.watch.unknown[: len(unknown)] = unknown
        self.model.watch.onset[:] = self.sample
        self.alarms.due[unknown] = self.sample + self._length
        self._arm()
        self.history.rows = rows

    @property
    def waiting(self) -> bool:
        return self.waiting_since >= 0

    @property
    def vigilant(self) -> bool:
        """Whether there is a direction in which the inputs have never varied."""
        return self.model.method.robust and len(self.model.watch.unexcited) > 0

    @property
    def _reviews(self) -> bool:
        """The paper's methods are left to themselves, unless they were asked to detect changes."""
        return self.model.method.automatic or self.model.options.detect_changes

    @property
    def open_to_review(self) -> bool:
        return self._reviews and self.review_at == np.inf

    @property
    def next_due(self) -> float:
        """The sample before which the loop must stop for `respond`."""
        return self.waiting_until if self.waiting else min(self.alarms.due.min(), self.review_at)

    def record(self, x: Array, y: Array, learnt: bool) -> None:
        """Note the rows that the loop has just been through."""
        self.sample += len(x)
        self.history.add(x, y)
        if not learnt:
            self.steady_since, self.review_at = self.sample, np.inf

    def record_one(self, x: Array, y: Array) -> None:
        self.sample += 1
        self.history.add_one(x, y)

    def respond(self, status: int) -> bool:
        """Do what the loop's `status` asks for, and what is due. Returns whether the estimate may have moved."""
        if status == NOVEL:
            wait = max(_SHORTEST_WAIT, self.model.layout.size) if self._reviews else self._length
            self.waiting_since, self.waiting_until = self.sample, self.sample + wait
        elif status == ALARM:
            self._raise_alarms()
        elif status == SURPRISED:
            self.review_at = max(self.sample + _REVIEW_DELAY, self.review_from)
        if self.sample < self.next_due:
            return False
        with one_thread(), np.errstate(all="ignore"):
            if self.waiting:
                self.fit_novelty()
            elif self.sample >= self.alarms.due.min():
                self._examine()
                self._arm()
            else:
                self._review()
        return True

    def fit_steady_rows(self) -> tuple[Array, WindowFit] | None:
        """The inputs and the batch fit of the rows that a review covers."""
        memory = _MEMORIES / max(self.model.forgetting_rates.max(), 1e-12)
        since = max(self.steady_since, self.sample - max(memory, _LONGEST_REFIT * self._length))
        return self._window(min(since, self.waiting_since) if self.waiting else since, ~self.model.unknown)

    @property
    def _length(self) -> int:
        return changes.refit_length(self.model.layout.size)

    @property
    def _capacity(self) -> int:
        """How many raw rows a refit may need."""
        layout, warmup = self.model.layout, self.model.options.warmup or 0
        review = int(np.clip(_REVIEW_CELLS // (layout.size * layout.n_outputs), *_REVIEW_ROWS))
        return (layout.reach + max(_LONGEST_REFIT * self._length, review, warmup)) * self.model.method.robust

    def _arm(self) -> None:
        armed = np.isinf(self.alarms.due) & self.model.options.detect_changes
        self.model.watch.armed[: len(armed)] = armed

    def _window(self, since: float, outputs: Mask) -> tuple[Array, WindowFit] | None:
        """The raw inputs since a row, and their fit; None if `outputs` have too few values in them."""
        layout = self.model.layout
        x, y = self.history.latest(self.sample - int(since) + layout.reach)
        if np.isfinite(y[layout.usable_rows(x, y)][:, outputs]).sum(axis=0).max(initial=0) < _LEAST_VALUES:
            return None
        return x, fit_window(layout, x, y, True, self.model.centres, self.model.filter_system)

    def _screen(self, window: WindowFit) -> Screened:
        """Judge the window's entries by the known noise, or by its own where that is larger."""
        model = self.model
        noise = replace(model.noise, deviation=np.maximum(model.noise.deviation, 0.5 * window.noise.deviation))
        return screen_window(model.method, model.options, window, noise, SharedFits())

    def _take_noise(self, source: Noise, outputs: Mask) -> None:
        """Replace the noise level of `outputs`, unless the user gave the covariance."""
        if outputs.any() and (self.model.method.automatic or not self.noise_given):
            noise = self.model.current_noise
            names = ("deviation", "least", "outlier_rate", "outlier_scale", "profile", "ties")
            taken = {name: np.where(outputs, getattr(source, name), getattr(noise, name)) for name in names}
            self.model.set_noise(replace(noise, **taken, rows=min(noise.rows, source.rows)))

    def _relearn(self, x: Array, window: WindowFit, outputs: Mask) -> None:
        if outputs.any():
            self._take_noise(window.noise, outputs)
            self.model.relearn(outputs, window, self._screen(window), self.waiting * (self.sample - self.waiting_since))
            self.model.remember(x, window, outputs, self.sample)

    def fit_novelty(self) -> None:
        """Learn the rows that were collected since the inputs began to vary in a new way."""
        fitted = self.fit_steady_rows()
        if fitted is None or not (trusted := ~self.model.unknown & changes.has_enough(fitted[1])).any():
            self.waiting_until = self.sample + self._length
            return
        self._relearn(*fitted, trusted)
        self.waiting_since, self.review_pause, self.review_from = -1, float(_REVIEW_DELAY), 0.0
        if self._reviews:
            self.review_at = self.sample + self._length

    def _review(self) -> None:
        """Fit the recent rows as a batch, which judges each by all of the others, and go on from that."""
        model, quiet = self.model, np.isinf(self.alarms.due)
        surprise = model.watch.surprise[: len(quiet)]
        remote = ~quiet & (surprise > _REMOTE_SURPRISE) & (model.watch.held[: len(quiet)] == 0) & ~model.unknown
        if not quiet.all() and not remote.any() and surprise[quiet].max(initial=0.0) < REVIEW_LEVEL:
            wanted = surprise.max() > 0 or not model.watch.held.any()
            self.review_at = self.alarms.due.min() if wanted else np.inf  # the alarm's verdict comes first
            return
        self.review_at, surprise[quiet | remote] = np.inf, 0.0
        self.review_pause *= 2
        self.review_from = self.sample + self.review_pause
        if fitted := self.fit_steady_rows():
            x, window = fitted
            extended = self._extends(window, remote)
            if (
                live := quiet
                & changes.has_enough(window)
                & ~changes.dead(window, model.filter_system, model.noise.deviation)
            ).any():
                screened = self._screen(window)
                model.expect(window, screened, live)
                self._take_noise(window.noise, live & changes.other_noise(model.current_noise, window.noise))
                live = model.would_gain(live, window, screened)
            self._relearn(x, window, extended | live)
            self._settle(extended)

    def _extends(self, whole: WindowFit, outputs: Mask) -> Mask:
        """Those of the alarmed `outputs` for which one system explains the rows before the onset and after it."""
        if not outputs.any():
            return outputs
        count = int(whole.usable[-int(self.sample - np.median(self.alarms.onset[outputs])) :].sum())
        if not 0 < count < len(whole.design) - self.model.layout.size:
            return np.zeros_like(outputs)
        before, lagged = self.alarms.system, self.model.layout.y_lags > 0
        outputs = outputs & changes.keeps_latest(whole, count) & ~changes.dead(whole, before, self.alarms.deviation)
        return outputs & changes.keeps_earlier(whole, len(whole.design) - count, before, lagged)

    def _extend(self, outputs: Mask) -> Mask:
        """Learn from the rows since an alarm, where they only show more of the same system. Returns those outputs."""
        if (fitted := self.fit_steady_rows()) is None:
            return np.zeros_like(outputs)
        outputs = self._extends(fitted[1], outputs)
        self._relearn(*fitted, outputs)
        self._settle(outputs)
        return outputs

    def _raise_alarms(self) -> None:
        model, alarms, count = self.model, self.alarms, self.model.layout.n_outputs
        raised = (model.watch.evidence * model.watch.armed)[:count] >= ALARM_LEVEL
        alarms.onset[raised] = model.watch.onset[:count][raised]
        alarms.due[raised] = np.maximum(alarms.onset[raised] + self._length, self.sample)
        alarms.system[:, raised] = model.present_system[:, raised]
        alarms.deviation[raised] = model.current_noise.deviation[raised]
        if self._reviews and model.watch.surprise[:count][raised].max() > _REMOTE_SURPRISE:
            self.review_at = min(self.review_at, self.sample + _SHORTEST_WAIT)
        self._arm()

    def _examine(self) -> None:
        """Give a verdict on the alarms that are due: a change, a fault that goes on, or one that is over."""
        model, alarms, count = self.model, self.alarms, self.model.layout.n_outputs
        if (arrived := model.unknown & (alarms.due <= self.sample)).any():
            alarms.due[arrived] = self.sample + self._length
            if fitted := self._window(self.sample - len(self.history), arrived):
                self._adopt(*fitted, arrived & changes.has_enough(fitted[1]))
        if not (alarms.due <= self.sample).any():
            return
        # One change raises its outputs' alarms a few rows apart, and one refit serves them all.
        group = ~model.unknown & (alarms.due <= self.sample + self._length // 3)
        onset = float(np.median(alarms.onset[group]))
        since = max(min(onset, self.sample - 0.9 * self._length), self.sample - _LONGEST_REFIT * self._length)
        faulty = group & (model.watch.evidence[:count] > 0)
        settled, following = np.zeros_like(group), np.zeros_like(group)
        if fitted := self._window(since, group):
            x, window = fitted
            settled = group & changes.changed(window, alarms.system, alarms.deviation)
            if (doubted := settled | (faulty & (self.sample - alarms.onset < 1.1 * self._length))).any():
                extended = self._extend(doubted)
                group, faulty, settled = (part & ~extended for part in (group, faulty, settled))
            if settled.any():
                row = int(max(float(np.median(alarms.onset[settled])), since - self._length))
                before = np.where(np.isfinite(alarms.due), alarms.system, model.present_system)
                settled |= ~model.unknown & changes.shifted(window, before)
                self._adopt(x, window, settled)
                self._start_afresh(since)
                if not alarms.changes or row - alarms.changes[-1] >= self._length // 2:
                    alarms.changes.append(row)
            noisier = faulty & ~settled & (self.sample - alarms.onset >= _PATIENCE * self._length)
            following = changes.explained(window)
            noisier &= following & (not self.noise_given or model.method.automatic)
            self._take_noise(window.noise, noisier)
            self._settle(noisier)
            if noisier.any():
                self._start_afresh(since)
            settled |= noisier
        alarms.due[group & ~faulty] = np.inf
        self._ride_out(faulty & ~settled, following)

    def _start_afresh(self, row: float) -> None:
        self.steady_since, self.review_at, self.review_from, self.review_pause = (
            int(row),
            np.inf,
            0.0,
            float(_REVIEW_DELAY),
        )

    def _adopt(self, x: Array, window: WindowFit, outputs: Mask) -> None:
        if outputs.any():
            differs = (
                changes.other_noise(self.model.noise, window.noise) | self.model.unknown | self.model.method.automatic
            )
            self._take_noise(window.noise, outputs & differs)
            self.model.replace_outputs(outputs, window, self._screen(window))
            self.model.remember(x, window, outputs, self.sample)
            self._settle(outputs)

    def _settle(self, outputs: Mask) -> None:
        watch, chosen = self.model.watch, np.flatnonzero(outputs)
        watch.evidence[chosen] = watch.surprise[chosen] = watch.held[chosen] = watch.unknown[chosen] = 0.0
        watch.onset[chosen] = self.sample
        self.alarms.due[chosen] = np.inf

    def _ride_out(self, outputs: Mask, following: Mask) -> None:
        """Stop learning from faulty outputs, undo what they taught, and look again later, ever less often."""
        model, alarms = self.model, self.alarms
        new = outputs & ~following & (model.watch.held[: len(outputs)] == 0)
        if new.any():
            self._take_noise(replace(model.current_noise, deviation=alarms.deviation), new)
            # HO-RLS's coordinates may have changed since the watch's copy, and it learns little from such rows.
            model.restore_outputs(
                new, alarms.system if model.method.hierarchical else model.in_user_units(model.watch.system)
            )
            model.watch.held[np.flatnonzero(new)] = 1.0
            self.events += [Fault(int(i), int(alarms.onset[i])) for i in np.flatnonzero(new)]
        model.watch.surprise[np.flatnonzero(outputs & ~following)] = 0.0
        pause = np.clip((self.sample - alarms.onset[outputs]) // 5, self._length // 5, _LONGEST_PAUSE * self._length)
        alarms.due[outputs] = self.sample + pause
