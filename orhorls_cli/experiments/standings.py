"""Results summed over trials. Of each trial only the final errors are kept, and of the first ones a thinned curve."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Integers
from .contest import ORACLE, Outcome

Record = dict[str, Any]
"""One row of the results, as `--json` prints it."""
BAND_QUANTILES = (0.1, 0.9)
FINAL_ERRORS = ("nrmse", "prediction_rmse")
_AVERAGED = (*FINAL_ERRORS, "own_prediction_rmse", "seconds_per_sample", "recovery_samples")
_BAND_POINTS = 300
_BAND_TRIALS = 500
"""A learning curve's band is taken from at most this many trials, which bounds its memory."""


class Band(NamedTuple):
    """The `BAND_QUANTILES` of the NRMSE over the trials, at some rows."""

    rows: Integers
    low: Array
    high: Array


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


def _band_positions(length: int) -> Integers:
    """Evenly spaced positions in a curve of this length, with its first and its last."""
    return np.linspace(0, length - 1, min(length, _BAND_POINTS)).round().astype(np.int64)


@dataclass
class Standing:
    """One method in one contest."""

    method: str
    """Its label: the user's own text, which need not name a built-in method."""
    trials: int = 0
    failed: int = 0
    failure: str | None = None
    unrecovered: int = 0
    compiled: bool = True
    validation: dict[str, Any] | None = None
    reduction_db: list[float] | None = None
    """For each output, on a file."""
    parameters: dict[str, Any] = field(default_factory=dict)
    rows: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    _curve_sum: Array | float = 0.0
    _thinned_curves: list[Array] = field(default_factory=list)
    _final_errors: dict[str, list[float]] = field(default_factory=lambda: {name: [] for name in FINAL_ERRORS})
    _moments: dict[str, _Moments] = field(default_factory=lambda: {name: _Moments() for name in _AVERAGED})

    def add(self, outcome: Outcome) -> None:
        self._merge_parameters(outcome.parameters)
        self.compiled = self.compiled and outcome.compiled
        for name, errors in self._final_errors.items():
            errors.append(getattr(outcome, name) if outcome.failure is None else math.nan)
        if outcome.failure is not None:
            self.failed += 1
            self.failure = self.failure or outcome.failure
            return

        self.trials += 1
        self.validation = outcome.validation
        self.reduction_db = outcome.reduction_db
        self.unrecovered += math.isinf(outcome.recovery_samples)
        self.rows = outcome.rows
        self._curve_sum = self._curve_sum + outcome.curve
        if len(outcome.curve) and self.trials <= _BAND_TRIALS:
            self._thinned_curves.append(outcome.curve[_band_positions(len(outcome.curve))])
        for name, moments in self._moments.items():
            moments.add(getattr(outcome, name))

    def _merge_parameters(self, parameters: dict[str, Any]) -> None:
        """A value that differs between the trials, as each chose it from its own data, becomes None."""
        if self.trials + self.failed == 0:
            self.parameters = parameters
        self.parameters = {
            name: value if parameters.get(name) == value else None for name, value in self.parameters.items()
        }

    @property
    def curve(self) -> Array:
        """The mean NRMSE at each of `rows`."""
        return np.asarray(self._curve_sum) / self.trials if self.trials else np.zeros(0)

    @property
    def band(self) -> Band | None:
        """The spread of the learning curves. None unless there are at least two."""
        if len(self._thinned_curves) < 2:
            return None
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(self._thinned_curves, BAND_QUANTILES, axis=0)
        return Band(self.rows[_band_positions(len(self.rows))], low, high)

    def final_errors(self, name: str) -> Array:
        """(trials,): one of the `FINAL_ERRORS`, in the order of the seeds. NaN where it failed or is unknown."""
        return np.array(self._final_errors[name])

    def mean(self, name: str) -> float | None:
        return self._moments[name].mean

    def record(self, oracle_nrmse: float | None, ranked_by: str) -> Record:
        """Its row of the results, without the keys that describe the contest."""
        nrmse = self.mean("nrmse")
        record = {
            "method": self.method,
            "trials": self.trials,
            "failed": self.failed,
            "nrmse": nrmse,
            "nrmse_std": self._moments["nrmse"].spread,
            "oracle_ratio": nrmse / oracle_nrmse if nrmse is not None and oracle_nrmse else None,
            "recovery_samples": None if self.unrecovered else self.mean("recovery_samples"),
            "unrecovered": self.unrecovered,
            "prediction_rmse": self.mean("prediction_rmse"),
            "seconds_per_sample": self.mean("seconds_per_sample"),
            "seconds_per_sample_std": self._moments["seconds_per_sample"].spread,
            "ranked_by": ranked_by,
            "failure": self.failure,
            "parameters": self.parameters,
        }
        if self.validation is not None:
            record["validation"] = self.validation
        if self.reduction_db is not None:
            record["reduction_db"] = self.reduction_db
        record["own_prediction_rmse"] = self.mean("own_prediction_rmse")
        record["compiled"] = self.compiled
        return record


def spelt(value: Any) -> str:
    """A flag's value as a user would type it. Different numbers are never spelt alike."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list | tuple):
        return " ".join(spelt(item) for item in value)
    return str(value)


def spelt_settings(settings: dict[str, Any]) -> str:
    """Such as "snr-db=10, taps=true"."""
    return ", ".join(f"{name.replace('_', '-')}={spelt(value)}" for name, value in settings.items())


@dataclass(frozen=True)
class Conditions:
    """What a contest was run on. Flags are named as in the results, with underscores."""

    name: str
    """Of the scenario or the file."""
    changes: dict[str, Any] = field(default_factory=dict)
    """The flags, swept or not, that made the scenario differ from the one of that name."""
    swept: dict[str, Any] = field(default_factory=dict)
    """The value of each swept flag."""

    def _with(self, settings: dict[str, Any]) -> str:
        return f"{self.name} ({spelt_settings(settings)})" if settings else self.name

    @property
    def scenario_label(self) -> str:
        """Describes the data, such as "dense-20db (snr-db=10)"."""
        return self._with(self.changes)

    @property
    def sweep_label(self) -> str:
        """Describes what all points of the sweep share."""
        return self._with({name: value for name, value in self.changes.items() if name not in self.swept})

    @property
    def point_label(self) -> str:
        """Describes the data and the point of the sweep."""
        return self._with(self.changes | self.swept)


@dataclass
class League:
    """Every method on one scenario or file, at one point of a sweep."""

    conditions: Conditions
    standings: list[Standing]
    """In the order of `--methods`, and then the oracle."""
    chosen_flags: list[str] | None = None
    """With `--auto`: the flags that repeat this contest."""

    @classmethod
    def of(cls, conditions: Conditions, methods: list[str], trials: Iterable[list[Outcome]]) -> "League":
        standings = [Standing(method) for method in (*methods, ORACLE)]
        for outcomes in trials:
            for standing, outcome in zip(standings, outcomes, strict=False):
                standing.add(outcome)
        return cls(conditions, [standing for standing in standings if standing.trials + standing.failed])

    @property
    def ranked_by(self) -> str:
        methods = [standing for standing in self.standings if standing.method != ORACLE]
        all_failed = not any(standing.trials for standing in methods)
        has_truth = any(standing.mean("nrmse") is not None for standing in (self.standings if all_failed else methods))
        return "nrmse" if has_truth else "prediction_rmse"

    def find(self, method: str) -> Standing | None:
        return next((standing for standing in self.standings if standing.method == method), None)

    def ranked(self) -> list[Standing]:
        """Best first. A method that failed in any trial comes after all that did not."""
        criterion = self.ranked_by

        def rank(standing: Standing) -> tuple[bool, float, str]:
            error = standing.mean(criterion)
            return standing.failed > 0, math.inf if error is None else error, standing.method

        return sorted(self.standings, key=rank)

    def records(self) -> list[Record]:
        """A record for each of `ranked`."""
        oracle = self.find(ORACLE)
        oracle_nrmse = oracle.mean("nrmse") if oracle else None
        leading = {"scenario": self.conditions.name, **self.conditions.swept}
        trailing: Record = {"scenario_label": self.conditions.scenario_label}
        if self.conditions.swept and self.chosen_flags is not None:
            trailing["chosen_flags"] = self.chosen_flags
        return [leading | standing.record(oracle_nrmse, self.ranked_by) | trailing for standing in self.ranked()]
