"""Supervising the filter: refits of recent rows after an alarm, for an output's first values, or a waking input."""

from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask
from ...kernels.loop import ALARM, NOVEL
from ...kernels.watch import ALARM_LEVEL
from ..batch.cleaning import Cleaned, SharedFits, clean_window
from ..batch.fit import WindowFit, fit_window, usable_rows
from ..batch.noise import Noise
from ..events import Event, Fault
from ..threads import one_thread
from . import changes
from .changes import Alarms
from .filter import Filter

_LONGEST_REFIT = 3
"""In refit lengths: the most rows that a refit looks back over."""
_PATIENCE = 5
"""In refit lengths: how long an output that still follows the inputs is noisy before that is its noise."""
_LEAST_VALUES = 10
"""With fewer values of an output than this, no refit is tried."""
_NOISIER, _QUIETER = 1.5, 0.5
"""After a change, the paper's methods take the refit's noise deviation if it is outside these multiples of theirs."""
_WAKING_NOISE = 3.0
"""When an input wakes, the refit's noise deviation is taken if it is over this multiple of the known one."""
_LONGEST_PAUSE = 20
"""In refit lengths: the longest time between two looks at a faulty output."""


class Supervisor:
    def __init__(self, model: Filter, sample: int, noise_given: bool) -> None:
        self.model, self.noise_given = model, noise_given
        self.sample = sample
        """The number of the next row."""
        self.alarms = Alarms.none(model.layout.size, model.layout.n_outputs)
        self.recent: Array = np.zeros((0, model.layout.n_inputs + model.layout.n_outputs))
        """The last raw rows, inputs then outputs."""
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
        self.recent = rows[max(0, len(rows) - self._memory) :].copy()

    @property
    def waiting(self) -> bool:
        return self.waiting_since >= 0

    @property
    def vigilant(self) -> bool:
        """Whether there is a direction in which the inputs have never varied."""
        return self.model.method.robust and len(self.model.watch.unexcited) > 0

    @property
    def next_due(self) -> float:
        """The sample before which the loop must stop for `respond`."""
        return self.waiting_until if self.waiting else self.alarms.due.min()

    def record(self, x: Array, y: Array) -> None:
        """Note the rows that the loop has just been through."""
        self.sample += len(x)
        if memory := self._memory:
            self.recent = np.vstack([self.recent, np.hstack([x[-memory:], y[-memory:]])])[-memory:]

    def respond(self, status: int) -> bool:
        """Do what the loop's `status` asks for, and what is due. Returns whether the estimate may have moved."""
        if status == NOVEL:
            self.waiting_since, self.waiting_until = self.sample, self.sample + self._length
        elif status == ALARM:
            self._raise_alarms()
        if self.sample < self.next_due:
            return False
        if self.waiting:
            self.fit_novelty()
        else:
            with one_thread():
                self._examine()
            self._arm()
        return True

    @property
    def _length(self) -> int:
        return changes.refit_length(self.model.layout.size)

    @property
    def _memory(self) -> int:
        """How many raw rows a refit may need."""
        model = self.model
        if model.unknown.any():
            return model.layout.reach + max(_LONGEST_REFIT * self._length, model.options.warmup or 0)
        needed = model.options.detect_changes or self.vigilant
        return model.layout.reach + _LONGEST_REFIT * self._length if needed else 0

    def _arm(self) -> None:
        armed = np.isinf(self.alarms.due) & self.model.options.detect_changes
        self.model.watch.armed[: len(armed)] = armed

    def _window(self, since: float, outputs: Mask) -> tuple[Array, WindowFit] | None:
        """The raw inputs since a row, and their fit; None if `outputs` have too few values in them."""
        layout = self.model.layout
        rows = self.recent[-(self.sample - int(since) + layout.reach) :]
        x, y = rows[:, : layout.n_inputs].copy(), rows[:, layout.n_inputs :].copy()
        if np.isfinite(y[usable_rows(layout, x, y, True)][:, outputs]).sum(axis=0).max(initial=0) < _LEAST_VALUES:
            return None
        return x, fit_window(layout, x, y, True, self.model.centres, self.model.filter_system)

    def _clean(self, window: WindowFit) -> Cleaned:
        """Judge the window's entries by the known noise, or by its own where that is larger."""
        model = self.model
        noise = replace(model.noise, deviation=np.maximum(model.noise.deviation, 0.5 * window.noise.deviation))
        return clean_window(model.method, model.options, window, noise, SharedFits())

    def _take_noise(self, source: Noise, outputs: Mask) -> None:
        """Replace the noise level of `outputs`, unless the user gave the covariance."""
        if outputs.any() and (self.model.method.automatic or not self.noise_given):
            noise = self.model.current_noise
            names = ("deviation", "least", "outlier_rate", "outlier_scale")
            taken = {name: np.where(outputs, getattr(source, name), getattr(noise, name)) for name in names}
            self.model.set_noise(replace(noise, **taken, rows=min(noise.rows, source.rows)))

    def fit_novelty(self) -> None:
        """Learn the rows that were collected since the inputs began to vary in a new way."""
        model, known = self.model, ~self.model.unknown
        with one_thread():
            fitted = self._window(max(self.waiting_since, self.sample - _LONGEST_REFIT * self._length), known)
            if fitted is None or not changes.has_enough(fitted[1])[known].any():
                self.waiting_until = self.sample + self._length
                return
            x, window = fitted
            trusted = known & changes.has_enough(window)
            self._take_noise(window.noise, trusted & (window.noise.deviation > _WAKING_NOISE * model.noise.deviation))
            model.extend(window, self._clean(window), trusted)
        model.remember(x, window, trusted, self.sample)
        self.waiting_since = -1

    def _raise_alarms(self) -> None:
        model, alarms, count = self.model, self.alarms, self.model.layout.n_outputs
        raised = (model.watch.evidence * model.watch.armed)[:count] >= ALARM_LEVEL
        alarms.onset[raised] = model.watch.onset[:count][raised]
        alarms.due[raised] = np.maximum(alarms.onset[raised] + self._length, self.sample)
        alarms.system[:, raised] = model.filter_system[:, raised]
        alarms.deviation[raised] = model.current_noise.deviation[raised]
        self._arm()

    def _examine(self) -> None:
        """Give a verdict on the alarms that are due: a change, a fault that goes on, or one that is over."""
        model, alarms, count = self.model, self.alarms, self.model.layout.n_outputs
        if (arrived := model.unknown & (alarms.due <= self.sample)).any():
            alarms.due[arrived] = self.sample + self._length
            if fitted := self._window(self.sample - len(self.recent), arrived):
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
            settled = group & changes.changed(window, alarms.system)
            if settled.any():
                row = int(max(float(np.median(alarms.onset[settled])), since - self._length))
                before = np.where(np.isfinite(alarms.due), alarms.system, model.filter_system)
                settled |= ~model.unknown & changes.shifted(window, before)
                self._adopt(x, window, settled)
                if not alarms.changes or row - alarms.changes[-1] >= self._length // 2:
                    alarms.changes.append(row)
            noisier = faulty & ~settled & (self.sample - alarms.onset >= _PATIENCE * self._length)
            following = changes.explained(window)
            noisier &= following & (not self.noise_given or model.method.automatic)
            self._take_noise(window.noise, noisier)
            self._settle(noisier)
            settled |= noisier
        alarms.due[group & ~faulty] = np.inf
        self._ride_out(faulty & ~settled, following)

    def _adopt(self, x: Array, window: WindowFit, outputs: Mask) -> None:
        if outputs.any():
            ratio = window.noise.deviation / self.model.noise.deviation
            differs = (ratio > _NOISIER) | (ratio < _QUIETER) | self.model.unknown | self.model.method.automatic
            self._take_noise(window.noise, outputs & differs)
            self.model.replace_outputs(outputs, window, self._clean(window))
            self.model.remember(x, window, outputs, self.sample)
            self._settle(outputs)

    def _settle(self, outputs: Mask) -> None:
        watch, chosen = self.model.watch, np.flatnonzero(outputs)
        watch.evidence[chosen] = watch.held[chosen] = watch.unknown[chosen] = 0.0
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
        pause = np.clip((self.sample - alarms.onset[outputs]) // 5, self._length // 5, _LONGEST_PAUSE * self._length)
        alarms.due[outputs] = self.sample + pause
