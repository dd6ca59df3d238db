"""This module decides when batch refits are made, and keeps their cost within a budget.

The refit that diagnoses a run of large residuals, or that learns a newly excited direction of the inputs, is made as
soon as it is due. A *review*, which refits the latest rows after more large residuals than expected, can wait. Real
noise has heavy tails and keeps asking for reviews, so two rules limit them:

- The pause after a review is four times the pause before it, until the schedule is reset by a change.
- All refits draw on a budget, to which each arriving row adds. A review waits until all earlier refits are paid for.
  On a long log, that allows one review in about 10,000 rows.

Work is counted in rows fitted and never by the clock, so that splitting or resuming a run changes no bit.
"""

from dataclasses import dataclass
from typing import NamedTuple

_REVIEW_DELAY = 30
"""A batch refit that is asked for by too many outliers waits at least this many rows, so that it can use them too."""
_INITIAL_PAUSE = 30
"""After the k-th batch refit that too many outliers asked for, the next waits at least this * `_PAUSE_GROWTH`^k rows.
"""
_PAUSE_GROWTH = 4
"""Each batch refit that too many outliers asked for multiplies the least number of rows until the next by this."""
_PASS_OVERHEAD = 1000
"""One pass of a batch fit over n rows costs n plus this many units of work.

Each arriving row earns one unit, and a fit that can wait is put off until all earlier ones are paid for.
"""
_MAX_CREDIT = 12_000
"""Batch refits are paid for by units of work, of which each arriving row earns one.

At most this many can be saved up, and a new filter starts with this many.
"""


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
    """The row since which no change of the system or of its noise is known, and learning was never switched off."""
    review_row: int | None = None
    """The row at which a review (a batch fit of the latest rows, after too many outliers) is due, or else None."""
    earliest_review: int = 0
    """The first row for which another review (a batch fit of the latest rows) may be scheduled."""
    pause: int = _INITIAL_PAUSE
    """The length in rows of the pause after the last review (a batch fit of the latest rows). Each one lengthens it."""
    paid_from: int = -_MAX_CREDIT
    """The row by which all batch fits so far are paid for, at one unit of work a row. A past row means credit."""
    new_excitation: NewExcitation | None = None
    """The new direction of the inputs whose rows are being collected for a refit, if there is one."""

    def charge(self, now: int, rows: int, passes: int) -> None:
        """Charge the budget of work for a batch fit, made at the row `now`, that went `passes` times over `rows` rows.

        Each arriving row pays off one unit of the cost. Preparing the fit counts as one more pass. Credit beyond
        `_MAX_CREDIT` is lost.
        """
        cost = (passes + 1) * (rows + _PASS_OVERHEAD)
        self.paid_from = max(self.paid_from, now - _MAX_CREDIT) + cost

    def ask_for_review(self, now: int) -> None:
        """Schedule a review (a batch fit of the latest rows) for at least `_REVIEW_DELAY` rows after the row `now`.

        It also waits for the pause after the last review, and until the work of earlier fits is paid for.
        """
        self.review_row = max(now + _REVIEW_DELAY, self.earliest_review, self.paid_from)

    def note_review(self, now: int) -> None:
        """Note a review (a batch fit of the latest rows) at the row `now`, and lengthen the pause until the next."""
        self.pause *= _PAUSE_GROWTH
        self.earliest_review = now + self.pause

    def reset(self, steady_since: int) -> None:
        """Cancel the pending batch fits and the pause between them, so the next may come soon. The budget stays.

        This follows a change of the system or its noise, or the fit of a new direction of the inputs. `steady_since` is
        the first row that later refits may use.
        """
        self.steady_since = steady_since
        self.review_row = None
        self.earliest_review = 0
        self.pause = _INITIAL_PAUSE
        self.new_excitation = None
