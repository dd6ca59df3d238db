"""Results summed over trials, in memory that does not grow with their number."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array, Integers
from .contest import ORACLE, Outcome


@dataclass
class _Moments:
    """A running mean and spread, by Welford's recursion. Values that are not finite are left out."""

    count: int = 0
    _mean: float = 0.0
    _squares: float = 0.0

    def add(self, value: float) -> None:
        if math.isfinite(value):
            self.count += 1
            step = value - self._mean
            self._mean += step / self.count
            self._squares += step * (value - self._mean)

    @property
    def mean(self) -> float | None:
        return self._mean if self.count else None

    @property
    def spread(self) -> float | None:
        return math.sqrt(self._squares / (self.count - 1)) if self.count > 1 else None


@dataclass
class Standing:
    """One method on one scenario."""

    method: str
    trials: int = 0
    failed: int = 0
    failure: str | None = None
    unrecovered: int = 0
    validation: dict[str, Any] | None = None
    reduction_db: list[float] | None = None
    """For each output, on a file."""
    parameters: dict[str, Any] = field(default_factory=dict)
    rows: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    _curve_sum: Array | float = 0.0
    _moments: dict[str, _Moments] = field(
        default_factory=lambda: {
            name: _Moments() for name in ("nrmse", "prediction_rmse", "seconds_per_sample", "recovery_samples")
        }
    )

    def add(self, outcome: Outcome) -> None:
        if self.trials + self.failed == 0:
            self.parameters = outcome.parameters
        # A value that each trial chooses from its own data is no parameter of the whole.
        self.parameters = {
            key: value if outcome.parameters[key] == value else None for key, value in self.parameters.items()
        }
        if outcome.failure is not None:
            self.failed, self.failure = self.failed + 1, self.failure or outcome.failure
            return
        self.trials, self.validation = self.trials + 1, outcome.validation
        self.reduction_db = outcome.reduction_db
        self.unrecovered += math.isinf(outcome.recovery_samples)
        self.rows, self._curve_sum = outcome.rows, self._curve_sum + outcome.curve
        for name, moments in self._moments.items():
            moments.add(getattr(outcome, name))

    @property
    def curve(self) -> Array:
        """The mean NRMSE at each of `rows`."""
        return np.asarray(self._curve_sum) / self.trials if self.trials else np.zeros(0)

    def mean(self, name: str) -> float | None:
        return self._moments[name].mean

    def record(self, scenario: str, oracle: float | None, ranked_by: str) -> dict[str, Any]:
        nrmse = self.mean("nrmse")
        optional = {"validation": self.validation, "reduction_db": self.reduction_db}
        return {
            "scenario": scenario,
            "method": self.method,
            "trials": self.trials,
            "failed": self.failed,
            "nrmse": nrmse,
            "nrmse_std": self._moments["nrmse"].spread,
            "oracle_ratio": nrmse / oracle if nrmse is not None and oracle else None,
            "recovery_samples": None if self.unrecovered else self.mean("recovery_samples"),
            "unrecovered": self.unrecovered,
            "prediction_rmse": self.mean("prediction_rmse"),
            "seconds_per_sample": self.mean("seconds_per_sample"),
            "seconds_per_sample_std": self._moments["seconds_per_sample"].spread,
            "ranked_by": ranked_by,
            "failure": self.failure,
            "parameters": self.parameters,
        } | {name: value for name, value in optional.items() if value is not None}


@dataclass
class League:
    """Every method on one scenario or file."""

    name: str
    standings: list[Standing]

    @classmethod
    def of(cls, name: str, methods: list[str], trials: Iterable[list[Outcome]]) -> "League":
        standings = [Standing(method) for method in (*methods, ORACLE)]
        for outcomes in trials:
            for standing, outcome in zip(standings, outcomes, strict=False):
                standing.add(outcome)
        return cls(name, [standing for standing in standings if standing.trials + standing.failed])

    @property
    def ranked_by(self) -> str:
        known = any(s.mean("nrmse") is not None for s in self.standings if s.method != ORACLE)
        return "nrmse" if known else "prediction_rmse"

    def records(self) -> list[dict[str, Any]]:
        """Best first. A method that failed in any trial comes after all that did not."""
        key = self.ranked_by
        oracle = next((s.mean("nrmse") for s in self.standings if s.method == ORACLE), None)
        ranked = sorted(self.standings, key=lambda s: (s.failed > 0, s.mean(key) is None, s.mean(key), s.method))
        return [standing.record(self.name, oracle, key) for standing in ranked]
