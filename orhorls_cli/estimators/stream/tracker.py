"""The filter after its warm start: runs the compiled loop, and calls on what is due when it stops."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array, aligned_zeros, padded
from ...errors import DivergenceError
from ...kernels import loop
from ...kernels.row import FROZEN, LEARNING, WAITING, new_row
from ...kernels.updates.shared_rls import SharedRls
from ..threads import one_thread
from .ho_setup import rewhiten
from .supervisor import Supervisor

Observer = Callable[[int, Array], None]
"""Is shown a sample's number, and the padded estimates (n, P, L) after each row from it. It may overwrite them."""


class Tracker:
    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor, self.model = supervisor, supervisor.model
        layout = self.model.layout
        self._row = new_row(layout.size, layout.n_outputs, len(self.model.readout.basis) > 0)
        self.seconds, self.timed_rows = 0.0, 0
        self._traces = aligned_zeros(2, 0, *self.model.update.system.shape)

    def advance(
        self, x: Array, y: Array, prediction: Array, outliers: Array, observe: Observer | None, learn: bool
    ) -> None:
        """Process rows, and fill their results."""
        model, first = self.model, self.supervisor.sample
        if observe is not None and self._traces.shape[1] < len(x):  # kept, because fresh memory is slow to touch
            self._traces = aligned_zeros(2, len(x), *model.update.system.shape)
        trace, spare = self._traces[:, : 0 if observe is None else len(x)]
        journalled = len(x) if model.autoregression and learn else 0
        journal = np.zeros((journalled, model.layout.size + 2 * model.layout.n_outputs))
        block = loop.Block(x, y, prediction, outliers, trace, journal)
        done = 0
        self.timed_rows += len(x)
        while done < len(x):
            start = done
            done, status = self._run(block, first, start, learn)
            if observe is not None:
                systems, basis = trace[start:done], model.readout.basis
                observe(first + start, np.matmul(basis, systems, out=spare[start:done]) if len(basis) else systems)
            if (spoilt := not np.isfinite(model.update.system).all()) or status == loop.DIVERGED:
                raise DivergenceError(first + done - spoilt)
            began = time.perf_counter()
            self.supervisor.record(x[start:done], y[start:done], learn)
            moved = learn and self._respond(status, journal[start:done])
            self.seconds += time.perf_counter() - began
            if moved and observe is not None and done > start:
                observe(first + done - 1, padded(model.system)[None])

    def _run(self, block: loop.Block, first: int, start: int, learn: bool) -> tuple[int, int]:
        """Run the kernel as far as the next row at which something is due."""
        model, waiting = self.model, self.supervisor.waiting
        stop: float = first + len(block.x)
        if learn:
            stop = min(stop, self.supervisor.next_due)
            if (noise := model.autoregression) is not None:
                stop = min(stop, first + start + noise.block_length - len(noise.pending))
        until = model.options.outliers_until
        plan = loop.Plan(
            start=start,
            stop=max(int(stop) - first, start),
            first_sample=first,
            screen_until=limits.ROWS * 10**6 if until is None else until,
            mode=(WAITING if waiting else LEARNING) if learn else FROZEN,
            even=isinstance(model.update, SharedRls),
            vigilant=self.supervisor.vigilant,
            reviewing=self.supervisor.open_to_review,
        )
        arguments = (
            model.cleaner,
            model.kernel_update,
            model.lags,
            model.ties,
            model.watch,
            model.readout,
            model.tallies,
            self._row,
            block,
        )
        track: Any = loop.compiled_track(*arguments[:2])
        if not track.overloads:  # compile, or load from the cache, off the clock
            track(*arguments, plan._replace(stop=start))
        began = time.perf_counter()
        result = track(*arguments, plan)
        self.seconds += time.perf_counter() - began
        return result

    def _respond(self, status: int, journal: Array) -> bool:
        """Do what is due after the kernel has stopped. Returns whether that may have moved the estimate."""
        model, moved = self.model, False
        if (noise := model.autoregression) is not None:
            noise.pending = np.vstack([noise.pending, journal])
            if len(noise.pending) >= noise.block_length:
                with one_thread():
                    model.correct(noise.pending)
                noise.pending, moved = noise.pending[:0], True
        if status == loop.UNEVEN:
            model.separate_outputs()
        elif status == loop.STALE:
            with one_thread():
                rewhiten(model.update, model.readout.basis, model.geometry)
        return self.supervisor.respond(status) or moved
