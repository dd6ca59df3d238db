"""This module averages the methods' outcomes over the trials, and ranks the methods.

Methods are ranked by their mean final NRMSE where the true system is known, and otherwise by their prediction RMSE.
A trial in which a method failed is left out of its means, and puts it after all methods that never failed.
To bound the memory, only the final errors of each trial are kept, and a thinned learning curve of the first trials.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Integers
from .outcome import ORACLE, Outcome

ResultRecord = dict[str, Any]
"""One row of the results of `compare`, as `--json` prints it."""
BAND_QUANTILES = (0.1, 0.9)
"""The quantiles over the trials between which the band around a mean curve is drawn."""
FINAL_ERRORS = ("nrmse", "prediction_rmse")
"""The fields of `Outcome` by which methods can be ranked. Their values are kept for every trial."""
_AVERAGED = (*FINAL_ERRORS, "own_prediction_rmse", "seconds_per_sample", "recovery_samples")
"""The fields of `Outcome` whose mean and standard deviation over the trials are kept."""
_BAND_POINTS = 300
"""The 10% to 90% band of the trials' learning curves is computed at no more than this many points along them."""
_BAND_TRIALS = 500
"""The 10% to 90% band of the trials' learning curves uses at most this many trials, which bounds its memory."""


class QuantileBand(NamedTuple):
    """The range in which most trials' learning curves lie."""

    rows: Integers
    """The row numbers at which the band is given."""
    low: Array
    """The 10th percentile of the NRMSE over the trials, at each of `rows`."""
    high: Array
    """The 90th percentile of the NRMSE over the trials, at each of `rows`."""


@dataclass
class _RunningMoments:
    """A running mean and standard deviation, by Welford's recursion."""

    count: int = 0
    """The number of finite values that were added."""
    _mean: float = 0.0
    """The mean of the values so far."""
    _squares: float = 0.0
    """The sum of the squared differences between the values and their mean."""

    def add(self, value: float) -> None:
        """Include `value`, unless it is NaN or infinite."""
        if math.isfinite(value):
            self.count += 1
            step = value - self._mean
            self._mean += step / self.count
            self._squares += step * (value - self._mean)

    @property
    def mean(self) -> float | None:
        """The mean, or None if there are no values."""
        return self._mean if self.count else None

    @property
    def deviation(self) -> float | None:
        """The sample standard deviation, or None if there are fewer than two values."""
        return math.sqrt(self._squares / (self.count - 1)) if self.count > 1 else None


def _band_positions(length: int) -> Integers:
    """Return up to `_BAND_POINTS` evenly spaced indices into a curve of this `length`, with its first and its last."""
    return np.linspace(0, length - 1, min(length, _BAND_POINTS)).round().astype(np.int64)


@dataclass
class MethodResult:
    """The scores of one method on one scenario or file, accumulated over the trials by `add`."""

    method: str
    """The method's label, as the user typed it. It need not be the name of a built-in method."""
    trials: int = 0
    """The number of trials in which the method gave a result."""
    failed: int = 0
    """The number of trials in which the method failed. They are not among `trials`."""
    failure: str | None = None
    """The message of the method's first failure, or None if it never failed."""
    unrecovered: int = 0
    """The number of trials in which the method never recovered from some change of system."""
    compiled: bool = True
    """Whether the method's times were measured on compiled code, and not on a plain Python class."""
    validation: dict[str, Any] | None = None
    """With `--validate`, the percentage fits to the held-out rows of the file, from `Validation.summary`."""
    reduction_db: list[float] | None = None
    """On a file, 10 log10(sum |y|^2 / sum |y - prediction|^2) for each output. None for simulated trials."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """The settings that the method ran with, by name. A setting that differed between the trials is None."""
    rows: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The row number of each point of the learning curve. It is empty if the true system is unknown."""
    _curve_sum: Array | float = 0.0
    """The sum of the learning curves of the trials that did not fail."""
    _thinned_curves: list[Array] = field(default_factory=list)
    """The learning curves of the first `_BAND_TRIALS` trials, each thinned to at most `_BAND_POINTS` points."""
    _final_errors: dict[str, list[float]] = field(default_factory=lambda: {name: [] for name in FINAL_ERRORS})
    """Every trial's value of each of the `FINAL_ERRORS`, with NaN for a trial that failed."""
    _moments: dict[str, _RunningMoments] = field(
        default_factory=lambda: {name: _RunningMoments() for name in _AVERAGED}
    )
    """The running mean and deviation of each field of `Outcome` that `_AVERAGED` names."""

    def add(self, outcome: Outcome) -> None:
        """Include the `outcome` of the next trial. A failure is counted, but left out of the means and the curves."""
        self._merge_parameters(outcome.parameters)
        if not outcome.compiled:
            self.compiled = False
        for name, errors in self._final_errors.items():
            errors.append(getattr(outcome, name) if outcome.failure is None else math.nan)
        if outcome.failure is not None:
            self.failed += 1
            if not self.failure:
                self.failure = outcome.failure
            return

        self.trials += 1
        self.validation = outcome.validation
        self.reduction_db = outcome.reduction_db
        if math.isinf(outcome.recovery_samples):
            self.unrecovered += 1
        self.rows = outcome.rows
        self._curve_sum = self._curve_sum + outcome.curve
        if len(outcome.curve) and self.trials <= _BAND_TRIALS:
            self._thinned_curves.append(outcome.curve[_band_positions(len(outcome.curve))])
        for name, moments in self._moments.items():
            moments.add(getattr(outcome, name))

    def _merge_parameters(self, parameters: dict[str, Any]) -> None:
        """Merge one trial's `parameters` into `self.parameters`, where a value that differs between trials is None.

        Values differ when the method chooses them from each trial's own data.
        """
        if self.trials + self.failed == 0:
            self.parameters = parameters
        self.parameters = {
            name: value if parameters.get(name) == value else None for name, value in self.parameters.items()
        }

    @property
    def curve(self) -> Array:
        """The mean learning curve: the NRMSE at each of `rows`, averaged over the trials that did not fail."""
        return np.asarray(self._curve_sum) / self.trials if self.trials else np.zeros(0)

    @property
    def band(self) -> QuantileBand | None:
        """The 10th and 90th percentiles of the trials' learning curves, or None if there are fewer than two curves."""
        if len(self._thinned_curves) < 2:
            return None
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(self._thinned_curves, BAND_QUANTILES, axis=0)
        return QuantileBand(self.rows[_band_positions(len(self.rows))], low, high)

    def final_errors(self, name: str) -> Array:
        """Return each trial's error `name`, "nrmse" or "prediction_rmse", in the order of the seeds.

        The value is NaN where the trial failed or the error is unknown.
        """
        return np.array(self._final_errors[name])

    def mean(self, name: str) -> float | None:
        """Return the mean over the trials of the `Outcome` field `name`, or None if no trial gave a finite value."""
        return self._moments[name].mean

    def record(self, oracle_nrmse: float | None, ranked_by: str) -> ResultRecord:
        """Return this method's row of the results, without the keys that describe the scenario or the file.

        `oracle_nrmse` is the mean relative coefficient error of the oracle (a reference estimator that is told where
        the outliers are), or None. `ranked_by` names the error that orders the rows.
        """
        nrmse = self.mean("nrmse")
        record = {
            "method": self.method,
            "trials": self.trials,
            "failed": self.failed,
            "nrmse": nrmse,
            "nrmse_std": self._moments["nrmse"].deviation,
            "oracle_ratio": nrmse / oracle_nrmse if nrmse is not None and oracle_nrmse else None,
            "recovery_samples": None if self.unrecovered else self.mean("recovery_samples"),
            "unrecovered": self.unrecovered,
            "prediction_rmse": self.mean("prediction_rmse"),
            "seconds_per_sample": self.mean("seconds_per_sample"),
            "seconds_per_sample_std": self._moments["seconds_per_sample"].deviation,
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


def format_flag_value(value: Any) -> str:
    """Return a flag's value as a user would type it, such as "true" or "10". Different numbers give different texts."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list | tuple):
        return " ".join(format_flag_value(item) for item in value)
    return str(value)


def format_settings(settings: dict[str, Any]) -> str:
    """Return the `settings` in the spelling of their flags, such as "snr-db=10, taps=true"."""
    return ", ".join(f"{name.replace('_', '-')}={format_flag_value(value)}" for name, value in settings.items())


@dataclass(frozen=True)
class ContestConditions:
    """What the methods were compared on: a simulated scenario or a file, with one set of the values of `--sweep`.

    The keys of `changes` and `swept` are the names of flags with underscores, such as `snr_db`.
    """

    name: str
    """The name of the scenario or of the file."""
    changes: dict[str, Any] = field(default_factory=dict)
    """The values of the flags, swept or not, that make the data differ from the named scenario."""
    swept: dict[str, Any] = field(default_factory=dict)
    """The value that each flag of `--sweep` has at this point. It is empty if there is no sweep."""

    def _label(self, settings: dict[str, Any]) -> str:
        """Return the name of the scenario or file, followed by any `settings` in parentheses."""
        return f"{self.name} ({format_settings(settings)})" if settings else self.name

    @property
    def scenario_label(self) -> str:
        """The name with every change to the scenario, such as "dense-20db (snr-db=10)"."""
        return self._label(self.changes)

    @property
    def sweep_label(self) -> str:
        """The name with the changes to the scenario that are not swept, which all points of the sweep share."""
        return self._label({name: value for name, value in self.changes.items() if name not in self.swept})

    @property
    def point_label(self) -> str:
        """The name with every change to the scenario and every swept value, the methods' options included."""
        return self._label(self.changes | self.swept)


@dataclass
class Comparison:
    """The results of every method on one simulated scenario or file, for one set of the values of `--sweep`."""

    conditions: ContestConditions
    """What the methods were compared on."""
    results: list[MethodResult]
    """A result for each method, in the order of `--methods`, and then the oracle's if it ran.

    The oracle is a reference estimator that is told where the outliers are.
    """
    chosen_flags: list[str] | None = None
    """With `--auto`, the command-line words that repeat this comparison without it."""

    @classmethod
    def of(cls, conditions: ContestConditions, methods: list[str], trials: Iterable[list[Outcome]]) -> "Comparison":
        """Return the comparison that sums up the `trials`.

        Each trial is a list with an outcome for each label in `methods`, and then the oracle's if it ran. The oracle is
        a reference estimator that is told where the outliers are.
        """
        results = [MethodResult(method) for method in (*methods, ORACLE)]
        for outcomes in trials:
            for result, outcome in zip(results, outcomes, strict=False):
                result.add(outcome)
        took_part = [result for result in results if result.trials or result.failed]
        return cls(conditions, took_part)

    @property
    def ranked_by(self) -> str:
        """The error that ranks the methods: "nrmse" if any method has one, and otherwise "prediction_rmse".

        "nrmse" is the relative error of the coefficients. That of the oracle (a reference estimator that is told where
        the outliers are) counts for this only if every method failed in every trial.
        """
        methods = [result for result in self.results if result.method != ORACLE]
        all_failed = not any(result.trials for result in methods)
        deciding = self.results if all_failed else methods
        has_truth = any(result.mean("nrmse") is not None for result in deciding)
        return "nrmse" if has_truth else "prediction_rmse"

    def find(self, method: str) -> MethodResult | None:
        """Return the result of the method with this label, or None if it took no part."""
        return next((result for result in self.results if result.method == method), None)

    def ranked(self) -> list[MethodResult]:
        """Return the results in order of their mean error, the least first. Ties are ordered by label.

        A method that failed in any trial comes after all that did not.
        """
        criterion = self.ranked_by

        def rank(result: MethodResult) -> tuple[bool, float, str]:
            error = result.mean(criterion)
            if error is None:
                error = math.inf
            return result.failed > 0, error, result.method

        return sorted(self.results, key=rank)

    def records(self) -> list[ResultRecord]:
        """Return the rows that `--json` and `--csv` give for this comparison: one for each method, the best first."""
        oracle = self.find(ORACLE)
        oracle_nrmse = oracle.mean("nrmse") if oracle else None
        leading = {"scenario": self.conditions.name, **self.conditions.swept}
        trailing: ResultRecord = {"scenario_label": self.conditions.scenario_label}
        if self.conditions.swept and self.chosen_flags is not None:
            trailing["chosen_flags"] = self.chosen_flags
        return [leading | result.record(oracle_nrmse, self.ranked_by) | trailing for result in self.ranked()]
