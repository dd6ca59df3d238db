"""This module decides when batch refits are made, and keeps their cost within a budget.

The refit that judges an alarm, or that learns a newly excited direction of the inputs, is made as soon as it is due.
A *review*, which refits the latest rows after more large residuals than expected, can wait. Real noise has heavy tails
and keeps asking for reviews, so two rules limit them:

- The pause after a review is four times the pause before it, until the schedule is reset by a change.
- All refits draw on a budget, to which each arriving row adds. A review waits until all earlier refits are paid for.
  On a long log, that allows one review in about 10,000 rows.

Work is counted in rows fitted and never by the clock, so that splitting or resuming a run changes no bit.
"""

from dataclasses import dataclass
from typing import NamedTuple

_REVIEW_DELAY = 30
"""A review comes at least this many rows after it is asked for, so that the later rows can inform it too."""
_INITIAL_PAUSE = 30
"""The pause between reviews starts from this many rows, and is multiplied by `_PAUSE_GROWTH` at each review."""
_PAUSE_GROWTH = 4
"""Each review multiplies the least number of rows until the next review by this factor."""
_PASS_OVERHEAD = 1000
"""One pass of a batch fit over n rows costs n plus this many units of the budget. Each arriving row pays one unit."""
_MAX_CREDIT = 12_000
"""The most units of the refit budget, at one for each arriving row, that can be saved up. A new log starts with it."""


class NewExcitation(NamedTuple):
    """The inputs have begun to vary in a new direction. The filter stops learning until a batch fit takes that in."""

    first_row: int
    """The first row in which the inputs varied in the new direction."""
    fit_row: int
    """The row before which the collected rows will be fitted."""


@dataclass
class RefitSchedule:
    """When the next batch refits are due, and how much of their budget is left. Rows count from 0.

    A *review* is a refit of the latest rows that is asked for by more large residuals than expected.
    """

    steady_since: int = 0
    """The row since which no change of the system or of its noise is known, and no row was frozen."""
    review_row: int | None = None
    """The row at which a review is due, or None if none has been asked for."""
    earliest_review: int = 0
    """The row at which the pause after the last review ends. No review is scheduled before it."""
    pause: int = _INITIAL_PAUSE
    """The length in rows of the pause after the last review. Each review multiplies it."""
    paid_from: int = -_MAX_CREDIT
    """The row from which all refits so far are paid for. If that row is in the past, there is credit."""
    new_excitation: NewExcitation | None = None
    """The new direction of the inputs whose rows are being collected for a refit, if there is one."""

    def charge(self, now: int, rows: int, passes: int) -> None:
        """Charge the budget for a refit, made at the row `now`, that went `passes` times over `rows` rows.

        Preparing the fit counts as one more pass. Credit beyond `_MAX_CREDIT` is lost.
        """
        cost = (passes + 1) * (rows + _PASS_OVERHEAD)
        self.paid_from = max(self.paid_from, now - _MAX_CREDIT) + cost

    def ask_for_review(self, now: int) -> None:
        """Schedule a review for the first row that is far enough after the row `now`, past the pause, and paid for."""
        self.review_row = max(now + _REVIEW_DELAY, self.earliest_review, self.paid_from)

    def note_review(self, now: int) -> None:
        """Note that a review was made at the row `now`, and begin a longer pause than the last."""
        self.pause *= _PAUSE_GROWTH
        self.earliest_review = now + self.pause

    def reset(self, steady_since: int) -> None:
        """Cancel the pending refits and the pause, so that reviews may come quickly again. The budget stays.

        This follows a change, or the fit of a new direction of the inputs. `steady_since` is the first row that later
        refits may use.
        """
        self.steady_since = steady_since
        self.review_row = None
        self.earliest_review = 0
        self.pause = _INITIAL_PAUSE
        self.new_excitation = None
