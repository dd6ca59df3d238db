"""This module handles Ctrl-C, SIGTERM and SIGHUP, and saves a run's state at intervals.

A state is consistent only between two blocks of rows. So where there is a state to save, a signal is held back until
the current block is done.
"""

import contextlib
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, TypeVar

Item = TypeVar("Item")

_MAX_TIMER_SECONDS = 1.0
"""While a pipe sends no rows, a timer checks at least this often whether the estimator is due to be saved."""


class Stopped(KeyboardInterrupt):
    """Raised when a signal asks the command to stop.

    `number` is the signal's number. `message` is printed at the exit, and code that catches this may replace it.
    """

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number
        self.message = "interrupted."


def raise_stopped(number: int, frame: FrameType | None) -> None:
    """Handle a signal by raising `Stopped` at once, so that `with` blocks can clean up their temporary files."""
    raise Stopped(number)


def stop_signals() -> list[signal.Signals]:
    """Return the signals that should stop the command: SIGINT, SIGTERM and SIGHUP, where the platform has them.

    A signal is left out if the process inherited it as ignored, as under nohup or in a script's background job.
    """
    numbers = (getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))
    return [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]


class Checkpoints:
    """Guards a loop over blocks of rows, so that the estimator's state is saved only between two blocks.

    `save` writes the state, or is None if no state is to be saved. It is called every `interval` seconds, if a block
    was processed since the last time. Loop over `between(blocks)`, inside a `with installed(...)` block.
    """

    def __init__(self, save: Callable[[], None] | None, interval: float) -> None:
        self._save = save
        self._interval = interval
        self._saved_at = time.monotonic()
        self._has_unsaved_rows = False
        self._is_between_blocks = False
        self._pending_signal: int | None = None
        self.stopped_mid_block = False
        """Whether a signal stopped the loop in the middle of a block, which leaves the state unfit to be saved."""

    def _on_stop(self, number: int, frame: FrameType | None) -> None:
        """Handle a stop signal, by holding it back until the current block is done.

        `Stopped` is raised at once if no block is in progress, if there is no state to save, or on a second signal.
        """
        is_second_signal = self._pending_signal is not None
        self._pending_signal = number
        if self._is_between_blocks or is_second_signal or self._save is None:
            self.stopped_mid_block = not self._is_between_blocks
            raise Stopped(number)

    def _save_if_due(self, number: int = 0, frame: FrameType | None = None) -> None:
        """Between two blocks, save the state if that is due, and then raise `Stopped` for a signal that was held back.

        During a block, do nothing. The unused parameters let this method serve as the handler of the timer's signal.
        """
        if not self._is_between_blocks:
            return
        if self._save is not None and self._has_unsaved_rows and time.monotonic() - self._saved_at >= self._interval:
            self._is_between_blocks = False  # This holds back a first stop signal, and the timer, during the save.
            self._save()
            self._saved_at = time.monotonic()
            self._has_unsaved_rows = False
            self._is_between_blocks = True
        if self._pending_signal is not None:
            raise Stopped(self._pending_signal)

    @contextlib.contextmanager
    def installed(self, live: bool) -> Iterator[None]:
        """Let this object handle the stop signals within the `with` block, and then restore the earlier handlers.

        A `live` input, such as a pipe, can stay silent for hours. A timer then triggers the periodic saving.
        """
        handlers: dict[int, Any] = dict.fromkeys(stop_signals(), self._on_stop)
        uses_timer = live and self._save is not None and hasattr(signal, "setitimer")
        if uses_timer:
            handlers[signal.SIGALRM] = self._save_if_due
        previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
        if uses_timer:
            period = min(self._interval, _MAX_TIMER_SECONDS)
            signal.setitimer(signal.ITIMER_REAL, period, period)
        try:
            yield
        finally:
            if uses_timer:
                signal.setitimer(signal.ITIMER_REAL, 0)
            for number, handler in previous.items():
                signal.signal(number, handler)

    def between(self, blocks: Iterable[Item]) -> Iterator[Item]:
        """Yield the `blocks`. While the next one is awaited, the state may be saved, and a signal raises `Stopped`."""
        iterator = iter(blocks)
        while True:
            self._is_between_blocks = True
            try:
                self._save_if_due()
                block = next(iterator)
            except StopIteration:
                return
            finally:
                self._is_between_blocks = False
            self._has_unsaved_rows = True
            yield block
