"""When refits are made: the next review, the wait after a waking input, and the budget that all refits draw on.

Work is counted in rows fitted, never by the clock, so that chunking and resuming change no bit. Verdicts and
waking inputs are fitted when they are due. Reviews wait until all earlier refits are paid for.
"""

from dataclasses import dataclass
from typing import NamedTuple

_DELAY, _GROWTH = 30, 4
"""A review comes this many rows after a surprise, so that later rows can speak. The pause after a review starts from
that too, and is multiplied by the second number at each."""
_OVERHEAD, _CREDIT = 1000, 12_000
"""Each pass of a fit over n rows, and its preparation, cost n plus the overhead. Each row that arrives pays 1. Up to
the credit can be saved, and a new log starts with it."""


class Novelty(NamedTuple):
    """The inputs first varied in a new way at the row `since`. Rows are collected `until` that can be fitted."""

    since: int
    until: int


@dataclass
class Agenda:
    """Every field but `pause` is a row's number."""

    steady_since: int = 0
    """No change of the system or of its noise is known after it."""
    review: int | None = None
    rested: int = 0
    """The end of the pause after the last review."""
    pause: int = _DELAY
    paid: int = -_CREDIT
    """From here on, all refits so far are paid for."""
    novelty: Novelty | None = None

    def charge(self, now: int, rows: int, passes: int) -> None:
        self.paid = max(self.paid, now - _CREDIT) + (passes + 1) * (rows + _OVERHEAD)

    def ask_for_review(self, now: int) -> None:
        self.review = max(now + _DELAY, self.rested, self.paid)

    def reviewed(self, now: int) -> None:
        self.pause *= _GROWTH
        self.rested = now + self.pause

    def start_afresh(self, steady_since: int) -> None:
        """After a change, or after inputs have woken, reviews may come quickly again."""
        self.steady_since, self.review, self.rested, self.pause, self.novelty = steady_since, None, 0, _DELAY, None
