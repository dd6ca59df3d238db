"""This module defines an estimator's options: their ranges, their defaults, and which methods can honour them.

`resolve` turns what the user gave into an `Options`. The docstring of `Estimator` describes the options for users.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array, as_real
from ..errors import InputError, unknown
from .methods import METHODS, Method

AUTO = "auto"
"""The value of the options `forgetting` and `ridge` that asks for them to be chosen from the data."""
L1_THRESHOLD = 1.5
"""The default outlier threshold of the methods with an l1 penalty, in noise standard deviations."""
MCP_THRESHOLD = 4.0
"""The default outlier threshold of the methods with a minimax concave penalty (MCP), in noise standard deviations."""
PRIORS = ("none", "l1", "l2", "nonneg", "box:LO,HI", "ball:RADIUS")
"""The forms that the option `prior` may take, as an error message lists them."""
_SYMMETRY_TOLERANCE = 1e-6
"""A given covariance counts as symmetric if its correlations differ from their transpose by at most this much."""
_MIN_CORRELATION_EIGENVALUE = 1e-12
"""A given covariance counts as positive definite if every eigenvalue of its correlation matrix is above this."""


class Prior(NamedTuple):
    """What the user knows of the system. It is a penalty or constraint, which chooses among equally good fits."""

    kind: str
    """One of "none", "l1", "l2", "box" and "ball". The user's "nonneg" is a box from 0 to infinity."""
    low: float = -math.inf
    """For a box, the least value of a coefficient."""
    high: float = math.inf
    """For a box, the greatest value of a coefficient. For a ball, the radius."""


def parse_prior(text: str | None) -> Prior:
    """Return the prior that `text` names, such as "l1" or "box:0,1". None means no prior. Raise InputError if bad."""
    kind, colon, arguments = str(text or "none").partition(":")
    if kind == "nonneg" and not colon:
        return Prior("box", low=0.0)
    if kind in ("none", "l1", "l2") and not colon:
        return Prior(kind)
    if kind not in ("box", "ball"):
        raise unknown("prior", str(text), PRIORS)
    try:
        numbers = [float(part) for part in arguments.split(",")]
    except ValueError:
        numbers = []
    if kind == "box" and len(numbers) == 2 and numbers[0] < numbers[1]:
        return Prior(kind, low=numbers[0], high=numbers[1])
    if kind == "ball" and len(numbers) == 1 and 0 < numbers[0] < math.inf:
        return Prior(kind, high=numbers[0])
    form = "box:LO,HI with LO below HI" if kind == "box" else "ball:RADIUS with a positive radius"
    raise InputError(f"--prior {text} is not valid: write {form}.")


@dataclass(frozen=True)
class Options:
    """The options that are in effect for an estimator.

    None means that an option does not apply to the method, or is chosen from the data. The fields are saved in the
    state file under these names, so renaming one changes that format.
    """

    forgetting: float = 1.0
    """The forgetting factor, above 0 and at most 1. Each new row multiplies the weight of all earlier rows by it."""
    warmup: int | None = None
    """The number of first rows that are fitted as a batch, to start the filter from. With 0 it starts from zeros."""
    warm_stats: str | None = None
    """With "keep" the filter starts with the first batch fit's information. With "drop" it has only the coefficients.
    """
    threshold: float | None = None
    """The size of a residual, in noise standard deviations, from which a reading counts as an outlier."""
    outlier_weight: float | None = None
    """The weight lambda of the outlier penalty for residuals that are not scaled by the noise.

    It replaces `threshold`.
    """
    mcp_theta: float | None = None
    """The minimax concave penalty (MCP) removes an outlier whole once it exceeds this times the outlier threshold."""
    max_iter: int | None = None
    """The most iterations that the solver may take to estimate one row's outliers."""
    tol: float | None = None
    """The tolerance at which the solver for a row's outliers stops, in noise standard deviations."""
    outliers_until: int | None = None
    """The row from which outliers are no longer looked for, as in Theorem 1 of Slavakis and Banerjee. None is never."""
    prior: str | None = None
    """The prior on the coefficients as the user wrote it, such as "l1" or "box:0,1". `parse_prior` reads it."""
    prior_weight: float | None = None
    """The weight of an l1 or l2 prior. None has it set from the noise level of the first batch fit."""
    alpha: float | None = None
    """The parameter alpha of hierarchical-optimisation RLS (HO-RLS), from 0.5 to 1. At 1 the prior biases the fit."""
    epsilon: float | None = None
    """What hierarchical-optimisation RLS adds to its inverse step size. None has it scaled to the data."""
    precondition: bool | None = None
    """False (`--literal`) runs the algorithm as Slavakis and Banerjee print it, with no rescaling of the inputs."""
    intercept: bool = False
    """Whether each output has a constant term."""
    x_lags: int = 0
    """The number of earlier rows whose inputs are regressors too."""
    y_lags: int = 0
    """The number of earlier rows whose outputs, cleaned of outliers, are regressors."""
    delay: int = 0
    """The number of rows that pass before an input has any effect on the outputs."""
    prune: bool = False
    """Whether coefficients that are not statistically significant are reported as 0."""
    detect_changes: bool = False
    """Whether a run of large residuals leads to a test for an abrupt change of the system or a sensor fault."""
    ridge: float | str = 0.0
    """The weight of a penalty on the squared coefficients, or "auto" to choose one at each batch fit. 0 is none."""
    adaptive: bool = False
    """Whether the user gave "auto" for `forgetting`. The factor is then learnt, and the field `forgetting` holds 1."""

    @property
    def forgets(self) -> bool:
        """Whether old rows may lose weight, through a forgetting factor that is either below 1 or learnt."""
        return self.adaptive or self.forgetting < 1

    @property
    def starts_cold(self) -> bool:
        """Whether the filter starts from zero coefficients at the first row, with no batch fit to begin from."""
        return self.warmup == 0

    @property
    def has_given_ridge(self) -> bool:
        """Whether the ridge is a positive number that the user gave, and so neither 0 nor "auto"."""
        return self.ridge not in (0, AUTO)

    @property
    def has_prior(self) -> bool:
        """Whether the option `prior` names a real prior, and so is neither None nor "none"."""
        return parse_prior(self.prior).kind != "none"

    @property
    def weighs_leverage(self) -> bool:
        """Whether the l1 or minimax concave outlier test allows for the uncertainty of each prediction.

        If so, a residual is judged against the noise times sqrt(1 + leverage). That needs a ridge, which bounds the
        uncertainty, and the information matrix of the first batch fit, which measures it.
        """
        return bool(self.ridge) and self.warm_stats != "drop"

    def as_given(self) -> dict[str, Any]:
        """Return every option by name, as a user would give it. A learnt forgetting factor appears as "auto"."""
        values = {name: getattr(self, name) for name in NAMES}
        if self.adaptive:
            values["forgetting"] = AUTO
        return values


NAMES = tuple(field.name for field in fields(Options) if field.name != "adaptive")
"""The names of the options that a user can give."""

_IRREGULAR_FLAGS = {"outlier_weight": "--lambda", "precondition": "--literal"}
"""The command-line flags that are not simply their option's name with hyphens."""


def flag(name: str) -> str:
    """Return the command-line flag of the option `name`: x_lags gives --x-lags, and outlier_weight gives --lambda."""
    return _IRREGULAR_FLAGS.get(name, "--" + name.replace("_", "-"))


def flag_as_key(name: str) -> str:
    """Return the flag of the option `name` as it is spelt in results, and in the brackets after a method's name.

    That spelling has no leading hyphens, and underscores for the others: --snr-db is snr_db, and --lambda is lambda.
    """
    return flag(name).removeprefix("--").replace("-", "_")


_MethodTest = Callable[[Method], bool]
"""A function that returns whether a method can honour some option."""


def _any_method(method: Method) -> bool:
    """Accept every method. This is the test for the options that all methods honour."""
    return True


def _has_solver(method: Method) -> bool:
    """Return whether the method finds outliers by an l1 or minimax concave penalty, and so has a threshold."""
    return method.solver is not None


def _is_hierarchical(method: Method) -> bool:
    """Return whether the method uses hierarchical-optimisation RLS, and so takes a prior, alpha and epsilon."""
    return method.hierarchical


def _is_from_paper(method: Method) -> bool:
    """Return whether Slavakis and Banerjee describe the method: all but those that learn a mixture model."""
    return not method.automatic


class _OptionRule(NamedTuple):
    """The values that one option may take, the methods that can honour it, and its default."""

    kind: type
    """The type that a value is converted to: float, int, bool or str."""
    is_valid: Callable[[Any], bool]
    """Returns whether a value of the right type is within the option's range."""
    requirement: str
    """The valid values in words, which complete the message "--flag must be ..."."""
    applies_to: _MethodTest = _any_method
    """Returns whether a method can honour the option."""
    default: Any = None
    """The value for a method that honours the option. None leaves the default to `resolve` or to `Options`."""


def _positive_number(applies_to: _MethodTest, default: float | None = None) -> _OptionRule:
    """Return the rule for an option that is a finite number above 0."""
    return _OptionRule(float, lambda value: 0 < value < math.inf, "a positive number", applies_to, default)


def _whole_number(
    low: int, high: int, applies_to: _MethodTest = _any_method, default: int | None = None
) -> _OptionRule:
    """Return the rule for an option that is an integer from `low` to `high`, both included."""
    requirement = f"a whole number from {low} to {high:,}"
    return _OptionRule(int, lambda value: low <= value <= high, requirement, applies_to, default)


def _switch(applies_to: _MethodTest = _any_method, default: bool | None = None) -> _OptionRule:
    """Return the rule for an option that is true or false."""
    return _OptionRule(bool, lambda value: True, "true or false", applies_to, default)


_RULES = {
    "forgetting": _OptionRule(float, lambda value: 0 < value <= 1, "above 0 and at most 1, or auto"),
    "warmup": _whole_number(0, limits.WARMUP),
    "warm_stats": _OptionRule(
        str, lambda value: value in ("keep", "drop"), "keep or drop", _is_from_paper, default="keep"
    ),
    "threshold": _positive_number(_has_solver),
    "outlier_weight": _positive_number(_has_solver),
    "mcp_theta": _positive_number(lambda method: method.penalty == "mcp", default=3.0),
    "max_iter": _whole_number(1, 10**6, _has_solver, default=100),
    "tol": _OptionRule(float, lambda value: 0 <= value < math.inf, "0 or a positive number", _has_solver, default=1e-6),
    "outliers_until": _whole_number(0, limits.ROWS, _has_solver),
    # `parse_prior` raises an InputError of its own for a bad prior, and any prior that it returns counts as true.
    "prior": _OptionRule(
        str, lambda value: bool(parse_prior(value)), "a prior's name", _is_hierarchical, default="none"
    ),
    "prior_weight": _positive_number(_is_hierarchical),
    "alpha": _OptionRule(float, lambda value: 0.5 <= value <= 1, "from 0.5 to 1", _is_hierarchical, default=0.5),
    "epsilon": _positive_number(_is_hierarchical),
    "precondition": _switch(_is_from_paper, default=True),
    "intercept": _switch(),
    "x_lags": _whole_number(0, limits.LAGS),
    "y_lags": _whole_number(0, limits.LAGS),
    "delay": _whole_number(0, limits.DELAY),
    "prune": _switch(),
    "detect_changes": _switch(lambda method: method.robust),
    "ridge": _OptionRule(float, lambda value: 0 <= value < math.inf, "auto, 0 or a positive number"),
}
"""The rule of each option, by the option's name."""
_ACCEPTED_TYPES: dict[type, Any] = {float: Real, int: Integral, bool: (bool, np.bool_), str: str}
"""For each type that an option is converted to, the types that the user may give it in, NumPy's scalars included."""
_NEUTRAL_VALUES = {"prior": "none", "warm_stats": "keep", "detect_changes": False}
"""By option, the value that describes how a method without that option behaves anyway. Every method accepts it."""


def honours(method: Method, name: str) -> bool:
    """Return whether the option `name` applies to `method`."""
    return _RULES[name].applies_to(method)


def is_neutral_value(name: str, value: Any) -> bool:
    """Return whether `value` only describes how a method without the option `name` behaves, as prior="none" does."""
    return name in _NEUTRAL_VALUES and _NEUTRAL_VALUES[name] == value


def learns_forgetting(method: Method) -> bool:
    """Return whether `method` can learn its forgetting factor, and so accepts forgetting="auto"."""
    return method.automatic and not method.autoregressive


def resolve(method: Method, given: Mapping[str, Any]) -> Options:
    """Return the options in effect: those that were `given` by name, with the defaults of `method` for the rest.

    A value of None counts as not given. Raises InputError for an unknown option, a value out of range, an option that
    the method cannot honour, or options that contradict each other.
    """
    if _is_auto(given.get("forgetting")):
        if not learns_forgetting(method):
            raise InputError(
                f"{method.name} cannot honour --forgetting auto. Give a number, or use --method or-rls-auto."
            )
        without_forgetting = resolve(method, {**given, "forgetting": 1.0})
        return replace(without_forgetting, adaptive=True)

    checked = {name: _checked_value(name, value) for name, value in given.items() if value is not None}
    chosen = _applicable_options(method, checked)
    values = _defaults(method, chosen) | chosen
    options = Options(**values)
    _check_combination(options)
    return options


def _is_auto(value: Any) -> bool:
    """Return whether `value` is the string "auto". The type is tested first, because `value` may be an array."""
    return isinstance(value, str) and value == AUTO


def _checked_value(name: str, value: Any) -> Any:
    """Return `value` in the type of the option `name`. Raise InputError if the name or the value is not valid."""
    if name not in _RULES:
        raise unknown("option", name, _RULES)
    if name == "ridge" and _is_auto(value):
        return AUTO
    rule = _RULES[name]
    if not isinstance(value, _ACCEPTED_TYPES[rule.kind]) or not rule.is_valid(value):
        raise InputError(f"{flag(name)} must be {rule.requirement}, not {value}.")
    return rule.kind(value)


def _applicable_options(method: Method, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `given` options that `method` honours.

    Any other option is left out if its value describes what the method does anyway, and otherwise raises InputError.
    """
    applicable = {}
    for name, value in given.items():
        if honours(method, name):
            applicable[name] = value
        elif not is_neutral_value(name, value):
            alternative = next(other for other in reversed(METHODS.values()) if honours(other, name))
            raise InputError(
                f"{method.name} cannot honour {flag(name)}. Leave it out, "
                f"or choose a method that can, such as --method {alternative.name}."
            )
    return applicable


def _defaults(method: Method, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Return the default options of `method` by name. Some of them depend on the options that the user has `chosen`."""
    defaults = {}
    for name, rule in _RULES.items():
        if rule.applies_to(method) and rule.default is not None:
            defaults[name] = rule.default
    defaults["detect_changes"] = method.automatic
    if method.solver and "outlier_weight" not in chosen:
        defaults["threshold"] = L1_THRESHOLD if method.penalty == "l1" else MCP_THRESHOLD
    defaults["ridge"] = _default_ridge(method, chosen)
    return defaults


def _default_ridge(method: Method, chosen: Mapping[str, Any]) -> float | str:
    """Return the default of the option `ridge`, which is "auto" or 0, given the options that the user has `chosen`.

    It is 0 for plain RLS, which is exact least squares; for the published algorithm with no rescaling
    (`precondition=False`); and where a prior does the ridge's job.
    """
    is_literal = chosen.get("precondition") is False
    has_prior = parse_prior(chosen.get("prior")).kind != "none"
    if method.robust and not is_literal and not has_prior:
        return AUTO
    return 0.0


def _check_combination(options: Options) -> None:
    """Raise InputError if options that are each valid contradict each other."""
    prior = parse_prior(options.prior).kind
    if options.threshold is not None and options.outlier_weight is not None:
        raise InputError("--threshold and --lambda set the same weight in different units: give only one.")
    if options.prior_weight is not None and prior not in ("l1", "l2"):
        raise InputError(f"--prior-weight needs --prior l1 or l2, and the prior is {options.prior}.")
    if options.prune and prior != "none":
        raise InputError("--prune needs standard errors, which a prior does not give: add --prior none.")
    if options.outliers_until is not None and options.detect_changes:
        raise InputError("--detect-changes needs the outlier step that --outliers-until turns off.")
    if options.starts_cold and not options.has_given_ridge:
        raise InputError(
            "--warmup 0 needs --ridge DELTA, a positive number such as 0.01. "
            "The first rows do not determine the system, and there are no earlier ones to choose a ridge from."
        )
    if options.starts_cold and options.warm_stats == "drop":
        raise InputError("--warmup 0 leaves no statistics for --warm-stats drop to drop. Give --warm-stats keep.")


def checked_covariance(values: Any, what: str = "the noise covariance") -> Array:
    """Return `values` as a new, exactly symmetric matrix. Raise InputError unless it is a valid covariance.

    Symmetry and positive definiteness are judged on the correlations, so that the outputs' units do not matter.
    `what` names the matrix in the error message.
    """
    matrix = np.atleast_2d(as_real(values, what))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} must be a square matrix, but its shape is {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} has entries that are missing or not finite.")
    variances = np.diag(matrix)
    if (variances > 0).all():
        deviation = np.sqrt(variances)
        correlation = matrix / deviation / deviation[:, None]
        if np.abs(correlation - correlation.T).max() > _SYMMETRY_TOLERANCE:
            raise InputError(f"{what} is not symmetric, so it is no positive definite covariance.")
        smallest_eigenvalue = np.linalg.eigvalsh(correlation)[0]
        if smallest_eigenvalue > _MIN_CORRELATION_EIGENVALUE:
            return (matrix + matrix.T) / 2
    raise InputError(f"{what} is not positive definite. Correct it, or leave it out to have it estimated.")
