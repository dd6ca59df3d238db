"""What an estimator tells its listener. Rows count from 0, over all that it has seen."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Array


@dataclass(frozen=True)
class WarmedUp:
    """The warm-up has been fitted, so the outliers of its rows are known."""

    first_row: int
    outliers: Array
    dependent: list[int]
    """The regressors that were constant, or combinations of others, in those rows."""


@dataclass(frozen=True)
class Fault:
    """An output stopped following the inputs, and is not learnt from while that lasts."""

    output: int
    row: int


@dataclass(frozen=True)
class NoiseGrew:
    """At the end: each output's learnt noise deviation, over that of its last batch fit."""

    growth: Array


@dataclass(frozen=True)
class Unlearnt:
    """At the end: the inputs varied in a new way from `row`, too late to fit that."""

    row: int


@dataclass(frozen=True)
class EndedInWarmUp:
    """At the end: the estimate is a batch fit of fewer rows than the warm-up asked for."""

    rows: int


Event = WarmedUp | Fault | NoiseGrew | Unlearnt | EndedInWarmUp
Listener = Callable[[Event], None]
