"""This module runs a filter over the rows that follow its first batch fit (the warm-up).

The compiled loop of `kernels/loop.py` processes rows until something needs Python, such as a batch refit of the latest
rows. The tracker then does that work, and calls the loop again. The data alone decide where the loop stops for such
work, and so the lengths of the caller's blocks change no bit of any result.
"""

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
from .binding import LoopBinding
from .coefficients import unfitted_outputs
from .ho_setup import rewhiten
from .supervisor import Supervisor

Observer = Callable[[int, Array], None]
"""A function that is called with a row's number, and with the estimate after each row from that one on.

The estimates are (rows, padded regressors, padded outputs), where both axes are filled up with zeros to whole SIMD
vectors. They are scratch space, which the function may overwrite and must copy to keep. After a batch fit of the latest
rows has corrected the filter, the last row is reported again with its new estimate.
"""
_thread_scratch = threading.local()
"""Holds each thread's buffer for the per-row estimates that are passed to a callback, as its attribute `numbers`."""
_prediction_lock = threading.Lock()
"""Lets only one thread predict at a time, because a prediction writes into its filter's scratch space."""


def _trace_buffers(n_rows: int, system_shape: tuple[int, ...]) -> Array:
    """Return scratch space (2, n_rows, *system_shape) for two series of estimates. Its contents are arbitrary.

    All filters in a thread share this space, because fresh memory is slow to touch for the first time.
    """
    size = 2 * n_rows * math.prod(system_shape)
    if not hasattr(_thread_scratch, "numbers") or len(_thread_scratch.numbers) < size:
        _thread_scratch.numbers = aligned_zeros(size)
    return _thread_scratch.numbers[:size].reshape(2, n_rows, *system_shape)


class Tracker:
    """Runs the compiled loop on a filter, and does the work in Python that falls due each time that the loop stops.

    That work is chiefly a refit: a robust batch fit of the latest rows, which corrects the filter.
    """

    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor = supervisor
        """The object that counts the rows, and corrects the filter by batch fits of the latest ones."""
        self.model = supervisor.model
        """The filter, which holds all that has been learnt."""
        self.seconds = 0.0
        """The seconds spent on `timed_rows` rows, in the compiled loop and in batch fits of the latest rows."""
        self.timed_rows = 0
        """The number of rows that this tracker has processed."""
        self._binding: LoopBinding | None = None
        """The addresses of the filter's arrays, for the loop. None until needed, and after an array is replaced."""
        self._quick_until = 0.0
        """The next row at which a batch fit is due. Before it, `step` calls the loop directly. 0 means not known."""
        self._quick_flags = 0
        """The `flags` argument with which `step` calls the compiled loop directly, until the row `_quick_until`."""
        self._can_predict = False
        """Whether `predict` has found that the compiled loop can make this filter's predictions."""

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes for a copy or a pickle, without `_binding`, whose memory addresses would be wrong."""
        return vars(self) | {"_binding": None, "_quick_until": 0.0}

    def _current_binding(self) -> LoopBinding:
        """Return the object that hands the filter's arrays to the compiled loop, and make one if there is none."""
        if self._binding is None:
            self._binding = LoopBinding(self.model)
        return self._binding

    def _loop_flags(self, learn: bool) -> int:
        """Return the `flags` argument of the compiled loop: its mode, plus a bit for each reason to stop.

        The mode says whether the loop learns, only predicts, or waits for a batch fit. The reasons are inputs that vary
        in a new direction, and large residuals that call for a batch fit of the latest rows (a review).
        """
        supervisor = self.supervisor
        if not learn:
            flags = FROZEN
        elif supervisor.schedule.new_excitation is not None:
            flags = WAITING
        else:
            flags = LEARNING
        if supervisor.watches_for_new_excitation:
            flags += loop.CHECK_NOVELTY
        if supervisor.accepts_review_requests:
            flags += loop.STOP_FOR_REVIEW
        if supervisor.reviews_only_high_leverage:
            flags += loop.ONLY_REMOTE
        return flags

    def advance(
        self, x: Array, y: Array, prediction: Array, outliers: Array, observe: Observer | None, learn: bool
    ) -> None:
        """Process a block of rows, and fill `prediction` and `outliers` (rows, outputs) in place.

        `x` (rows, inputs) and `y` (rows, outputs) must be C-contiguous float64. `observe`, if given, is shown the
        estimate after each row. With `learn` False, the rows are only predicted and checked for outliers.
        """
        model = self.model
        first_sample = self.supervisor.sample
        n_traced = 0 if observe is None else len(x)
        trace, converted_trace = _trace_buffers(n_traced, model.update.system.shape)
        block = self._current_binding().pack_block(x, y, prediction, outliers, trace)
        self.timed_rows += len(x)
        self._quick_until = 0.0

        # `start`, `stop` and `end` count rows within the block. The loop may end before `stop`, and says why.
        start = 0
        while start < len(x):
            binding = self._current_binding()
            stop = self._next_stop(first_sample + start, first_sample + len(x), learn) - first_sample
            began = time.perf_counter()
            flags = self._loop_flags(learn)
            result = binding.track(binding.state.address, block.address, start, stop, first_sample, flags)
            self.seconds += time.perf_counter() - began
            end, status = divmod(result, loop.STATUSES)

            if observe is not None:
                systems = trace[start:end]
                basis = model.readout.basis
                if len(basis):  # The recorded estimates are for scaled or whitened regressors.
                    systems = np.matmul(basis, systems, out=converted_trace[start:end])
                observe(first_sample + start, systems)
            estimate_moved = self._handle_stop(x[start:end], y[start:end], status, learn)
            if estimate_moved and observe is not None and end > start:
                observe(first_sample + end - 1, padded(model.system)[None])
            start = end

    def step(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Learn one sample, `x` (inputs,) and `y` (outputs,), and return its prediction and outliers, each (outputs,).

        The results are those of `advance`. This is quicker, because it reuses the compiled loop's arguments from the
        last call, for as long as no batch fit is due.
        """
        supervisor = self.supervisor
        binding = self._binding
        if binding is None or supervisor.sample + 1 >= self._quick_until:
            return self._step_as_block(x, y)

        binding.single_x[0] = x
        binding.single_y[0] = y
        began = time.perf_counter()
        result = binding.track(
            binding.state.address, binding.single_block.address, 0, 1, supervisor.sample, self._quick_flags
        )
        self.seconds += time.perf_counter() - began
        n_done, status = divmod(result, loop.STATUSES)
        self.timed_rows += n_done
        if status == loop.DONE:
            supervisor.record_one(x, y)
        else:
            self._quick_until = 0.0
            self._handle_stop(binding.single_x[:n_done], binding.single_y[:n_done], status, learn=True)
            if not n_done:  # The loop stopped before the row, which has yet to be processed.
                return self.step(x, y)
        return binding.single_prediction[0].copy(), binding.single_outliers[0].copy()

    def _step_as_block(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Do what `step` does by way of `advance`, and set `_quick_until` and `_quick_flags` for the next calls."""
        prediction, outliers = np.empty((2, 1, len(y)))
        self.advance(np.array(x, ndmin=2), np.array(y, ndmin=2), prediction, outliers, observe=None, learn=True)
        self._quick_until = self._next_stop(self.supervisor.sample, limits.ROWS, learn=True)
        self._quick_flags = self._loop_flags(learn=True)
        return prediction[0], outliers[0]

    def predict(self, x: Array) -> Array | None:
        """Return the predictions (rows, outputs) for the inputs `x` (rows, inputs), by compiled code, without learning.

        Returns None if compiled code cannot give them: when the model has lags, when an output has no fit, or when the
        reported coefficients are not simply the filter's, because insignificant ones are set to 0 or a box prior clips
        them.
        """
        model = self.model
        if not self._can_predict:
            is_postprocessed = model.options.prune or parse_prior(model.options.prior).kind == "box"
            if is_postprocessed or model.layout.max_lag or unfitted_outputs(model).any():
                return None
            self._can_predict = True
        with _prediction_lock:
            binding = self._current_binding()
            if len(x) == 1:
                binding.single_x[:] = x
                binding.predict(binding.single_block, 1)
                return binding.single_prediction.copy()
            prediction = np.empty((len(x), model.layout.n_outputs))
            # Predicting touches neither a block's outputs nor its outliers, so `prediction` stands in for both.
            binding.predict(binding.pack_block(x, prediction, prediction, prediction), len(x))
        return prediction

    def _next_stop(self, start: int, limit: float, learn: bool) -> int:
        """Return the row, from `start` to `limit`, before which the loop must stop.

        These row numbers count over the whole data, not within a block. A learning filter stops for the next scheduled
        batch fit of the latest rows, and when its autoregressive noise model has a full block of rows to learn. With
        `learn` False it runs to `limit`.
        """
        stop = limit
        if learn:
            stop = min(stop, self.supervisor.next_due)
            autoregression = self.model.autoregression
            if autoregression is not None:
                stop = min(stop, start + autoregression.rows_until_block)
        return max(int(stop), start)

    def _handle_stop(self, x: Array, y: Array, status: int, learn: bool) -> bool:
        """Do the work that is due after the loop has processed the rows `x` and `y`, and has stopped with `status`.

        Returns whether that work may have moved the estimate. Raises DivergenceError if the loop met a prediction or
        an estimate that is not finite.
        """
        model = self.model
        supervisor = self.supervisor
        began = time.perf_counter()
        if status == loop.DIVERGED:  # The loop stopped before the row that it could not predict.
            raise DivergenceError(supervisor.sample + len(x))
        if status == loop.SYSTEM_NOT_FINITE:  # The estimate was not finite after the last row that was processed.
            raise DivergenceError(supervisor.sample + len(x) - 1)
        supervisor.record(x, y, learn)
        if not learn:
            return False

        corrected = False
        autoregression = model.autoregression
        if autoregression is not None and autoregression.rows_until_block <= 0:
            with one_thread():
                model.update_gls_correction(autoregression.row_buffer)
            corrected = True
        if (
            status == loop.PARTLY_OBSERVED
        ):  # A row lacks some outputs, so they can no longer share one information matrix.
            model.separate_outputs()
        elif status == loop.NEEDS_WHITENING:  # The filter's change of basis no longer whitens the inputs.
            with one_thread():
                rewhiten(model.update, model.readout.basis, model.geometry)
        refitted = supervisor.respond(status)
        if refitted or status in (loop.PARTLY_OBSERVED, loop.NEEDS_WHITENING):
            self._binding = None  # The filter may have replaced arrays whose addresses the binding holds.
        self.seconds += time.perf_counter() - began
        return refitted or corrected
