"""This module defines the events that an estimator reports to its listener, which turns them into warnings and results.

Rows count from 0, over all the rows that the estimator has seen. Inputs, outputs and regressors count from 0 too.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Array


@dataclass(frozen=True)
class WarmedUp:
    """The warm-up (the first rows of the data) has been fitted as a batch, so the outliers of those rows are known."""

    first_row: int
    """The number of the first row that the arrays describe. Earlier rows were dropped from the warm-up."""
    outliers: Array
    """(rows, outputs): the size of each outlier, in the outputs' units, and 0 where the reading is no outlier."""
    fitted: Array
    """(rows, outputs): the fit's values. They are NaN where a regressor is missing or the output has no fit yet."""


@dataclass(frozen=True)
class Fault:
    """An output stopped following the inputs, as a stuck sensor does. It is not learnt from while that lasts."""

    output: int
    """The index of the faulty output."""
    row: int
    """The row at which the output's large residuals began."""


@dataclass(frozen=True)
class FlaggedWrongly:
    """A run of readings was wrongly marked as outliers: a batch fit explains it and the earlier rows by one system."""

    outputs: list[int]
    """The indices of the outputs whose readings were wrongly marked as outliers."""
    first: int
    """The first row of the run that was wrongly marked as outliers."""
    last: int
    """The last row before the batch fit that corrected the estimate."""


@dataclass(frozen=True)
class NoiseGrew:
    """At the end, this reports how the noise level has moved since it was last fitted, whether or not it grew."""

    growth: Array
    """(outputs,): each output's present noise standard deviation, divided by the one from its last batch fit."""


@dataclass(frozen=True)
class Changed:
    """When the data end, this reports how often the system changed abruptly."""

    count: int
    """The number of changes that were found, which may be 0."""


@dataclass(frozen=True)
class LateExcitation:
    """The inputs began to vary in a new direction, and the data ended before there were enough rows to fit that.

    An example is an input that had been constant, and moves just before the end.
    """

    row: int
    """The first row in which the inputs varied in the new direction."""


@dataclass(frozen=True)
class EndedInWarmUp:
    """The data ended before the recursive filter had enough rows to start, so the estimate is a batch fit of them."""

    rows: int
    """The number of rows that the estimator has seen."""


@dataclass(frozen=True)
class Dependent:
    """Some regressors have always been constant, or combinations of others, so their coefficients are undetermined."""

    regressors: list[int]
    """The indices of those regressors in the regressor vector."""


@dataclass(frozen=True)
class Misfit:
    """The residuals still follow the inputs: a batch fit of the latest rows is clearly better than the estimate."""

    outputs: list[int]
    """The indices of the outputs that the batch fit predicts better."""
    ratio: float
    """The estimate's error divided by the batch fit's, for the output where that ratio is largest."""


@dataclass(frozen=True)
class PlainIsBetter:
    """Ordinary least squares predicts the typical row clearly better than the robust estimate does."""

    outputs: list[int]
    """The indices of the outputs whose median error is clearly smaller under least squares."""


@dataclass(frozen=True)
class TwoFits:
    """Many of the readings that were marked as outliers follow a second linear fit, so they may be another regime."""

    outputs: list[int]
    """The indices of the outputs that have such a second fit."""


@dataclass(frozen=True)
class GlitchedInputs:
    """The inputs themselves have outliers, either in many rows or in the rows that decide a coefficient."""

    inputs: list[int]
    """The indices of the inputs whose coefficients rest on rows with such outliers. The list may be empty."""
    share: float
    """The share of the rows, from 0 to 1, that have an outlier in an input."""


@dataclass(frozen=True)
class Unstable:
    """The model has a pole outside the unit circle, so its simulated outputs grow without bound."""

    radius: float
    """The largest modulus of a pole."""


AuditEvent = Dependent | Misfit | PlainIsBetter | TwoFits | GlitchedInputs | Unstable
"""The events by which the check of the final estimate reports a reason to distrust that estimate."""
Event = WarmedUp | Fault | FlaggedWrongly | NoiseGrew | Changed | LateExcitation | EndedInWarmUp | AuditEvent
"""Any event that an estimator can report to its listener."""
Listener = Callable[[Event], None]
"""A function that an estimator calls with each of its events, in the order in which they happen."""
