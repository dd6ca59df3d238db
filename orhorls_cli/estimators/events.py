"""What an estimator tells its listener. Rows count from 0, over all that it has seen."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Array


@dataclass(frozen=True)
class WarmedUp:
    """The warm-up has been fitted, so the outliers of its rows are known."""

    first_row: int
    outliers: Array
    fitted: Array
    """(rows, outputs): the fit's value in each row. NaN where an input or a lag is missing."""


@dataclass(frozen=True)
class Fault:
    """An output stopped following the inputs, and is not learnt from while that lasts."""

    output: int
    row: int


@dataclass(frozen=True)
class Misjudged:
    """These outputs were flagged from row `first` until `last`, when a refit showed that one system explains them."""

    outputs: list[int]
    first: int
    last: int


@dataclass(frozen=True)
class NoiseGrew:
    """At the end: each output's learnt noise deviation, over that of its last batch fit."""

    growth: Array


@dataclass(frozen=True)
class Changed:
    """At the end: how many changes were found."""

    count: int


@dataclass(frozen=True)
class Unlearnt:
    """At the end: the inputs varied in a new way from `row`, too late to fit that."""

    row: int


@dataclass(frozen=True)
class EndedInWarmUp:
    """At the end: the estimate is a batch fit of fewer rows than the warm-up asked for."""

    rows: int


@dataclass(frozen=True)
class Dependent:
    """These regressors have always been constant, or combinations of others."""

    regressors: list[int]


@dataclass(frozen=True)
class Misfit:
    """The residuals follow the inputs: a batch fit of the latest rows has an error that is `ratio` times smaller."""

    outputs: list[int]
    ratio: float


@dataclass(frozen=True)
class PlainIsBetter:
    """Least squares predicts the typical row clearly better."""

    outputs: list[int]


@dataclass(frozen=True)
class TwoFits:
    """Another fit explains many of the flagged entries."""

    outputs: list[int]


@dataclass(frozen=True)
class GlitchedInputs:
    """This `share` of the rows have a glitch in an input. The coefficients of `inputs`, if any, rest on such rows."""

    inputs: list[int]
    share: float


@dataclass(frozen=True)
class Unstable:
    """The model's largest pole has this size."""

    radius: float


Doubt = Dependent | Misfit | PlainIsBetter | TwoFits | GlitchedInputs | Unstable
"""What an audit of the final estimate may find."""
Event = WarmedUp | Fault | Misjudged | NoiseGrew | Changed | Unlearnt | EndedInWarmUp | Doubt
Listener = Callable[[Event], None]
