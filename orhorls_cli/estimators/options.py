"""An estimator's options: their ranges, their defaults, and which methods can honour them."""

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
L1_THRESHOLD = 1.5
MCP_THRESHOLD = 4.0
PRIORS = ("none", "l1", "l2", "nonneg", "box:LO,HI", "ball:RADIUS")


class Prior(NamedTuple):
    """The paper's g. `nonneg` is a box, and a ball's radius is `high`."""

    kind: str
    low: float = -math.inf
    high: float = math.inf


def parse_prior(text: str | None) -> Prior:
    kind, colon, rest = str(text or "none").partition(":")
    if kind in ("none", "l1", "l2", "nonneg") and not colon:
        return Prior("box", 0.0) if kind == "nonneg" else Prior(kind)
    if kind not in ("box", "ball"):
        raise unknown("prior", str(text), PRIORS)
    try:
        numbers = [float(part) for part in rest.split(",")]
    except ValueError:
        numbers = []
    if kind == "box" and len(numbers) == 2 and numbers[0] < numbers[1]:
        return Prior(kind, *numbers)
    if kind == "ball" and len(numbers) == 1 and 0 < numbers[0] < math.inf:
        return Prior(kind, high=numbers[0])
    form = "box:LO,HI with LO below HI" if kind == "box" else "ball:RADIUS with a positive radius"
    raise InputError(f"--prior {text} is not valid: write {form}.")


@dataclass(frozen=True)
class Options:
    """The options in effect. None means that one does not apply, or is chosen from the data."""

    forgetting: float = 1.0
    warmup: int | None = None
    warm_stats: str | None = None
    threshold: float | None = None
    outlier_weight: float | None = None
    mcp_theta: float | None = None
    max_iter: int | None = None
    tol: float | None = None
    outliers_until: int | None = None
    prior: str | None = None
    prior_weight: float | None = None
    alpha: float | None = None
    epsilon: float | None = None
    precondition: bool | None = None
    intercept: bool = False
    x_lags: int = 0
    y_lags: int = 0
    delay: int = 0
    prune: bool = False
    detect_changes: bool = False
    ridge: float | str = 0.0
    """A number, or "auto"."""
    adaptive: bool = False
    """The user's forgetting is "auto". `forgetting` is then that of the longest memory, 1."""

    @property
    def forgets(self) -> bool:
        return self.adaptive or self.forgetting < 1

    @property
    def starts_cold(self) -> bool:
        return self.warmup == 0

    @property
    def has_given_ridge(self) -> bool:
        """Whether the ridge is a positive number of the user's."""
        return self.ridge not in (0, AUTO)

    @property
    def weighs_leverage(self) -> bool:
        """Whether the paper's outlier step allows for the uncertainty of each prediction.

        That needs a ridge, which bounds the uncertainty, and the warm-up's statistics, which measure it.
        """
        return bool(self.ridge) and self.warm_stats != "drop"

    def as_given(self) -> dict[str, Any]:
        """In the user's terms."""
        return {name: getattr(self, name) for name in NAMES} | ({"forgetting": AUTO} if self.adaptive else {})


NAMES = tuple(field.name for field in fields(Options) if field.name != "adaptive")


def flag(name: str) -> str:
    return {"outlier_weight": "--lambda", "precondition": "--literal"}.get(name, "--" + name.replace("_", "-"))


def flag_as_key(name: str) -> str:
    """The option's flag as it is spelt in brackets and in results: --snr-db becomes snr_db."""
    return flag(name).removeprefix("--").replace("-", "_")


class _Rule(NamedTuple):
    kind: type
    valid: Callable[[Any], bool]
    wanted: str
    honoured: Callable[[Method], bool] = lambda method: True
    default: Any = None


def _solved(method: Method) -> bool:
    return method.solver is not None


def _hierarchical(method: Method) -> bool:
    return method.hierarchical


def _positive(honoured: Callable[[Method], bool], default: float | None = None) -> _Rule:
    return _Rule(float, lambda value: 0 < value < math.inf, "a positive number", honoured, default)


def _whole(low: int, high: int, *rest: Any) -> _Rule:
    return _Rule(int, lambda value: low <= value <= high, f"a whole number from {low} to {high:,}", *rest)


def _switch(*rest: Any) -> _Rule:
    return _Rule(bool, lambda value: True, "true or false", *rest)


_RULES = {
    "forgetting": _Rule(float, lambda value: 0 < value <= 1, "above 0 and at most 1, or auto"),
    "warmup": _whole(0, limits.WARMUP),
    "warm_stats": _Rule(str, ("keep", "drop").__contains__, "keep or drop", lambda m: not m.automatic, "keep"),
    "threshold": _positive(_solved),
    "outlier_weight": _positive(_solved),
    "mcp_theta": _positive(lambda method: method.penalty == "mcp", 3.0),
    "max_iter": _whole(1, 10**6, _solved, 100),
    "tol": _Rule(float, lambda value: 0 <= value < math.inf, "0 or a positive number", _solved, 1e-6),
    "outliers_until": _whole(0, limits.ROWS, _solved),
    "prior": _Rule(str, lambda value: bool(parse_prior(value)), "a prior's name", _hierarchical, "none"),
    "prior_weight": _positive(_hierarchical),
    "alpha": _Rule(float, lambda value: 0.5 <= value <= 1, "from 0.5 to 1", _hierarchical, 0.5),
    "epsilon": _positive(_hierarchical),
    "precondition": _switch(lambda method: not method.automatic, True),
    "intercept": _switch(),
    "x_lags": _whole(0, limits.LAGS),
    "y_lags": _whole(0, limits.LAGS),
    "delay": _whole(0, limits.DELAY),
    "prune": _switch(),
    "detect_changes": _switch(lambda method: method.robust),
    "ridge": _Rule(float, lambda value: 0 <= value < math.inf, "auto, 0 or a positive number"),
}
_ASKS_NOTHING = {"prior": "none", "warm_stats": "keep", "detect_changes": False}
"""Values that describe what a method does anyway."""


def honours(method: Method, name: str) -> bool:
    return _RULES[name].honoured(method)


def asks_nothing(name: str, value: Any) -> bool:
    """Whether that is how a method behaves if it lacks the option."""
    return name in _ASKS_NOTHING and _ASKS_NOTHING[name] == value


def learns_forgetting(method: Method) -> bool:
    return method.automatic and not method.autoregressive


def _checked(name: str, value: Any) -> Any:
    if name not in _RULES:
        raise unknown("option", name, _RULES)
    if name == "ridge" and isinstance(value, str) and value == AUTO:
        return AUTO
    rule = _RULES[name]
    accepted: Any = {float: Real, int: Integral, bool: (bool, np.bool_), str: str}[rule.kind]
    if not isinstance(value, accepted) or not rule.valid(value):
        raise InputError(f"{flag(name)} must be {rule.wanted}, not {value}.")
    return rule.kind(value)


def resolve(method: Method, given: Mapping[str, Any]) -> Options:
    """Check the options that were given, and fill in the method's defaults."""
    if isinstance(forgetting := given.get("forgetting"), str) and forgetting == AUTO:
        if not learns_forgetting(method):
            raise InputError(
                f"{method.name} cannot honour --forgetting auto. Give a number, or use --method or-rls-auto."
            )
        return replace(resolve(method, {**given, "forgetting": 1.0}), adaptive=True)
    chosen = {name: _checked(name, value) for name, value in given.items() if value is not None}
    for name, value in list(chosen.items()):
        if honours(method, name):
            continue
        if not asks_nothing(name, value):
            able = next(other for other in reversed(METHODS.values()) if honours(other, name))
            raise InputError(
                f"{method.name} cannot honour {flag(name)}. Leave it out, "
                f"or choose a method that can, such as --method {able.name}."
            )
        del chosen[name]
    defaults = {name: rule.default for name, rule in _RULES.items() if rule.honoured(method)}
    defaults["detect_changes"] = method.automatic
    if method.solver and "outlier_weight" not in chosen:
        defaults["threshold"] = L1_THRESHOLD if method.penalty == "l1" else MCP_THRESHOLD
    defaults["ridge"] = _default_ridge(method, chosen)
    options = Options(**{name: value for name, value in defaults.items() if value is not None} | chosen)
    _check_together(options)
    return options


def _default_ridge(method: Method, chosen: Mapping[str, Any]) -> float | str:
    """There is none for exact least squares, for the algorithm as printed, or where a prior does the ridge's job."""
    is_literal = chosen.get("precondition") is False
    has_prior = parse_prior(chosen.get("prior")).kind != "none"
    return AUTO if method.robust and not is_literal and not has_prior else 0.0


def _check_together(options: Options) -> None:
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
    """A symmetric, positive definite copy of `values`, judged whatever the outputs' units."""
    matrix = np.atleast_2d(as_real(values, what))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} must be a square matrix, but its shape is {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} has entries that are missing or not finite.")
    if (np.diag(matrix) > 0).all():
        deviation = np.sqrt(np.diag(matrix))
        correlation = matrix / deviation / deviation[:, None]
        if np.abs(correlation - correlation.T).max() > 1e-6:
            raise InputError(f"{what} is not symmetric, so it is no positive definite covariance.")
        if np.linalg.eigvalsh(correlation)[0] > 1e-12:
            return (matrix + matrix.T) / 2
    raise InputError(f"{what} is not positive definite. Correct it, or leave it out to have it estimated.")
