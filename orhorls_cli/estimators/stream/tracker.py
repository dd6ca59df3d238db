"""The filter after its warm start: runs the compiled loop, and calls on what is due when it stops."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array, aligned_zeros, padded
from ...errors import DivergenceError
from ...kernels import loop
from ...kernels.row import FROZEN, LEARNING, WAITING
from ..options import parse_prior
from ..threads import one_thread
from .binding import Binding
from .coefficients import unfitted
from .ho_setup import rewhiten
from .supervisor import Supervisor

Observer = Callable[[int, Array], None]
"""Is shown a sample's number, and the padded estimates (n, P, L) after each row from it. It may overwrite them."""
_scratch = threading.local()
_predicting = threading.Lock()
"""A prediction uses its filter's scratch space."""


def _trace_space(rows: int, shape: tuple[int, ...]) -> Array:
    """Room for two traces. A thread's trackers share it, because fresh memory is slow to touch."""
    size = 2 * rows * math.prod(shape)
    if not hasattr(_scratch, "numbers") or len(_scratch.numbers) < size:
        _scratch.numbers = aligned_zeros(size)
    return _scratch.numbers[:size].reshape(2, rows, *shape)


class Tracker:
    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor, self.model = supervisor, supervisor.model
        self.seconds, self.timed_rows = 0.0, 0
        self._binding: Binding | None = None
        self._due, self._flags = 0.0, 0
        """For `step`: the next sample at which something is due, and the loop's flags until then."""
        self._predicts = False

    def __getstate__(self) -> dict[str, Any]:
        """A copy has its arrays at other addresses."""
        return vars(self) | {"_binding": None, "_due": 0.0}

    def _bound(self) -> Binding:
        if self._binding is None:
            self._binding = Binding(self.model)
        return self._binding

    def _mode(self, learn: bool) -> int:
        supervisor = self.supervisor
        mode = (WAITING if supervisor.agenda.novelty else LEARNING) if learn else FROZEN
        mode += loop.VIGILANT * supervisor.vigilant
        mode += loop.REVIEWING * supervisor.open_to_review
        return mode + loop.ONLY_REMOTE * supervisor.reviews_only_remote_rows

    def advance(
        self, x: Array, y: Array, prediction: Array, outliers: Array, observe: Observer | None, learn: bool
    ) -> None:
        """Process rows, and fill their results."""
        model, first, done = self.model, self.supervisor.sample, 0
        trace, spare = _trace_space(0 if observe is None else len(x), model.update.system.shape)
        block = self._bound().block(x, y, prediction, outliers, trace)
        self.timed_rows, self._due = self.timed_rows + len(x), 0.0
        while done < len(x):
            start, binding = done, self._bound()
            stop, began = self._stop(first + start, first + len(x), learn) - first, time.perf_counter()
            result = binding.track(binding.parts.address, block.address, start, stop, first, self._mode(learn))
            self.seconds += time.perf_counter() - began
            done, status = divmod(result, loop.STATUSES)
            if observe is not None:
                systems, basis = trace[start:done], model.readout.basis
                observe(first + start, np.matmul(basis, systems, out=spare[start:done]) if len(basis) else systems)
            moved = self._after(x[start:done], y[start:done], status, learn)
            if moved and observe is not None and done > start:
                observe(first + done - 1, padded(model.system)[None])

    def step(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A quick `advance` for one sample of the right shape. Returns its prediction and outliers."""
        supervisor, binding = self.supervisor, self._binding
        if binding is None or supervisor.sample + 1 >= self._due:
            prediction, outliers = np.empty((2, 1, len(y)))
            self.advance(np.array(x, ndmin=2), np.array(y, ndmin=2), prediction, outliers, None, True)
            self._due, self._flags = self._stop(supervisor.sample, limits.ROWS, True), self._mode(True)
            return prediction[0], outliers[0]
        inputs, outputs, prediction, outliers = binding.sample
        inputs[0], outputs[0] = x, y
        began = time.perf_counter()
        result = binding.track(binding.parts.address, binding.single.address, 0, 1, supervisor.sample, self._flags)
        self.seconds += time.perf_counter() - began
        done, status = divmod(result, loop.STATUSES)
        self.timed_rows += done
        if status == loop.DONE:
            supervisor.record_one(x, y)
        else:
            self._due = 0.0
            self._after(inputs[:done], outputs[:done], status, True)
            if not done:
                return self.step(x, y)
        return prediction[0].copy(), outliers[0].copy()

    def predict(self, x: Array) -> Array | None:
        """For rows (n, inputs). None where the reported estimate is not simply the filter's, or there are lags."""
        model = self.model
        if not self._predicts:
            altered = model.options.prune or parse_prior(model.options.prior).kind == "box"
            if altered or model.layout.reach or unfitted(model).any():
                return None
            self._predicts = True
        with _predicting:
            binding = self._bound()
            if len(x) == 1:
                binding.sample[0][:] = x
                binding.predict(binding.single, 1)
                return binding.sample[2].copy()
            prediction = np.empty((len(x), model.layout.n_outputs))
            binding.predict(binding.block(x, prediction, prediction, prediction), len(x))
        return prediction

    def _stop(self, start: int, stop: float, learn: bool) -> int:
        """The next sample at which something is due."""
        if learn:
            stop = min(stop, self.supervisor.next_due)
            if (noise := self.model.autoregression) is not None:
                stop = min(stop, start + noise.room)
        return max(int(stop), start)

    def _after(self, x: Array, y: Array, status: int, learn: bool) -> bool:
        """Do what is due once the loop has been through these rows. Returns whether the estimate may have moved."""
        model, supervisor, began = self.model, self.supervisor, time.perf_counter()
        if status in (loop.DIVERGED, loop.SPOILT):
            raise DivergenceError(supervisor.sample + len(x) - (status == loop.SPOILT))
        supervisor.record(x, y, learn)
        if not learn:
            return False
        noise, corrected = model.autoregression, False
        if noise is not None and (corrected := noise.room <= 0):
            with one_thread():
                model.correct(noise.journal)
        if status == loop.UNEVEN:
            model.separate_outputs()
        elif status == loop.STALE:
            with one_thread():
                rewhiten(model.update, model.readout.basis, model.geometry)
        refitted = supervisor.respond(status)
        if refitted or status in (loop.UNEVEN, loop.STALE):
            self._binding = None
        self.seconds += time.perf_counter() - began
        return refitted or corrected
