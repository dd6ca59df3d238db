"""Ctrl-C, SIGTERM and SIGHUP, taken only between rows when there is a state to save, and periodic saving."""

import contextlib
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, TypeVar

Item = TypeVar("Item")


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number, self.message = number, "interrupted."


def raise_stopped(number: int, frame: FrameType | None) -> None:
    raise Stopped(number)


def stop_signals() -> list[signal.Signals]:
    """Those that were not inherited as ignored, as under nohup or in a script's background job."""
    numbers = (getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))
    return [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]


class Checkpoints:
    """Guards a loop over blocks, so that `save` only ever sees the estimator between two of them."""

    def __init__(self, save: Callable[[], None] | None, interval: float) -> None:
        self._save, self._interval = save, interval
        self._saved_at, self._unsaved = time.monotonic(), False
        self._waiting = False
        self._signal: int | None = None
        self.torn = False
        """Whether a stop came in the middle of a block."""

    def _on_stop(self, number: int, frame: FrameType | None) -> None:
        insisting, self._signal = self._signal is not None, number
        if self._waiting or insisting or self._save is None:
            self.torn = not self._waiting
            raise Stopped(number)

    def _save_if_due(self, number: int = 0, frame: FrameType | None = None) -> None:
        if self._save and self._waiting and self._unsaved and time.monotonic() - self._saved_at >= self._interval:
            self._waiting = False
            self._save()
            self._saved_at, self._unsaved, self._waiting = time.monotonic(), False, True
        if self._waiting and self._signal is not None:
            raise Stopped(self._signal)

    @contextlib.contextmanager
    def installed(self, live: bool) -> Iterator[None]:
        """A `live` input can stay silent for hours, so a timer then does the periodic saving."""
        handlers: dict[int, Any] = dict.fromkeys(stop_signals(), self._on_stop)
        if timed := live and self._save is not None and hasattr(signal, "setitimer"):
            handlers[signal.SIGALRM] = self._save_if_due
        previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
        if timed:
            signal.setitimer(signal.ITIMER_REAL, *[min(self._interval, 1.0)] * 2)
        try:
            yield
        finally:
            if timed:
                signal.setitimer(signal.ITIMER_REAL, 0)
            for number, handler in previous.items():
                signal.signal(number, handler)

    def between(self, blocks: Iterable[Item]) -> Iterator[Item]:
        """`blocks`, with stops and saves taken while the next one is awaited."""
        iterator = iter(blocks)
        while True:
            self._waiting = True
            try:
                self._save_if_due()
                block = next(iterator)
            except StopIteration:
                return
            finally:
                self._waiting = False
            self._unsaved = True
            yield block
