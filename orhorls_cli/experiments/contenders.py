"""This module says what an item of `--methods` stands for, and which options it takes.

A contender is a compiled method or a plain class. A plain class is a user's own or a baseline: it is ordinary Python,
and begins from a warm start that a compiled method fits for it.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import InputError, listing, unknown
from ..estimators.estimator import Core
from ..estimators.methods import METHODS, Method
from ..estimators.options import AUTO, NAMES, flag_as_key, honours, is_neutral_value, resolve
from ..estimators.plain.estimator import SHARED_OPTIONS, WARM_START_METHOD, PlainCore
from . import baselines
from .class_source import ClassSource
from .entry_syntax import parse_entry

ALGORITHM_1 = "algorithm-1"
"""The name, in `--methods`, of the NumPy version of Algorithm 1 (outlier-robust HO-RLS) of Slavakis and Banerjee."""
_OUTLIER_WEIGHTS = ("threshold", "outlier_weight")
"""The two options that can set the l1 penalty on outliers, which Algorithm 1 also uses in its fit of the first rows."""
_AS_PRINTED = {"precondition": False, "warm_stats": "drop"}
"""The options that are fixed for a class that sets `follows_paper`, to match the published algorithm.

The inputs are not whitened, and only the coefficients of the batch fit of the first rows are kept, not its sums.
"""


@dataclass(frozen=True)
class Contender:
    """A method as the user named it, such as `rls`, `rlm[width=2]` or `mine.py:Lms[step=0.1]`."""

    label: str
    """The whole text as it was typed, which names the method in the results."""
    name: str
    """The label without its settings in brackets."""
    source: ClassSource | None = None
    """Where the method's Python class (a user's own, or a baseline) is loaded from. None for a compiled method."""
    own_options: dict[str, Any] = field(default_factory=dict)
    """The settings in the label's brackets, by option name."""

    @property
    def is_compiled(self) -> bool:
        """Whether this is one of the built-in compiled methods, and not a plain Python class."""
        return self.source is None

    @property
    def method(self) -> Method:
        """The built-in compiled method that runs: this one or, for a Python class, the one that fits its first rows."""
        return METHODS[self.name if self.is_compiled else WARM_START_METHOD]

    @property
    def follows_paper(self) -> bool:
        """Whether this is a Python class that sets `follows_paper`, to be set up as the published Algorithm 1 is."""
        if self.source is None:
            return False
        return bool(getattr(self.source.load(), "follows_paper", False))

    def class_settings(self) -> dict[str, Any]:
        """Return the default of each named parameter of the method's Python class, except the first (the initial fit).

        A parameter with no default maps to `inspect.Parameter.empty`. A compiled method gives an empty dict.
        """
        named_kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        return {each.name: each.default for each in self._parameters() if each.kind in named_kinds}

    def _parameters(self) -> list[inspect.Parameter]:
        """Return the constructor parameters of the method's Python class, except the first (the initial batch fit)."""
        if self.source is None:
            return []
        signature = inspect.signature(self.source.load())
        return list(signature.parameters.values())[1:]

    def takes_any_setting(self) -> bool:
        """Return whether this method is a Python class whose constructor has `**kwargs`."""
        return any(each.kind == inspect.Parameter.VAR_KEYWORD for each in self._parameters())

    def honours(self, name: str) -> bool:
        """Return whether the option or constructor parameter `name` has an effect on this method."""
        if self.is_compiled:
            return name in NAMES and honours(self.method, name)
        if self.follows_paper and name in _AS_PRINTED:
            return False
        return name in SHARED_OPTIONS or name in self.class_settings()

    def accepts(self, name: str, value: Any) -> bool:
        """Return whether the option `name` has an effect on this method, or the method already acts as `value` asks."""
        if self.honours(name) or is_neutral_value(name, value):
            return True
        return self.follows_paper and name in _AS_PRINTED and _AS_PRINTED[name] == value

    def takes_default(self, name: str) -> bool:
        """Return whether a simulated scenario, a data file or `--paper` may supply this method's option `name`.

        A method that is a Python class keeps the defaults in its own signature, unless it sets `follows_paper`.
        """
        if self.is_compiled or self.follows_paper:
            return self.honours(name)
        own_default = self.class_settings().get(name, inspect.Parameter.empty)
        return name in SHARED_OPTIONS and own_default is inspect.Parameter.empty

    def method_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options to give to the compiled `self.method`, out of all of this method's `options`.

        A built-in compiled method gets them all. For a Python class, `self.method` only fits the first rows, and gets
        the `SHARED_OPTIONS`. If the class sets `follows_paper`, that fit also gets the class's outlier penalty, and the
        fixed options in `_AS_PRINTED`.
        """
        if self.is_compiled:
            return dict(options)
        in_effect = self.settings(options) | dict(options)
        shared = {name: value for name, value in in_effect.items() if name in SHARED_OPTIONS}
        if not self.follows_paper:
            return shared
        weights = {name: in_effect[name] for name in _OUTLIER_WEIGHTS if name in in_effect}
        if "outlier_weight" in weights and "threshold" not in options:
            weights.pop("threshold", None)
        return shared | weights | _AS_PRINTED

    def settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keyword arguments for the constructor of the method's Python class, out of all of its `options`.

        One of the `SHARED_OPTIONS`, such as the lags, is passed only if the constructor names it. The constructor's own
        defaults fill in the rest, where they are booleans, numbers or strings.
        """
        named = self.class_settings()
        defaults = {name: value for name, value in named.items() if type(value) in (bool, int, float, str)}
        given = {name: value for name, value in options.items() if name in named or name not in SHARED_OPTIONS}
        return defaults | given

    def check(self, options: Mapping[str, Any]) -> None:
        """Raise InputError unless this method can run with `options`."""
        if not self.is_compiled and options.get("forgetting") == AUTO:
            raise InputError(f"{self.label} cannot honour --forgetting auto. Give a number.")
        if self.follows_paper and options.get("warmup") == 0:
            raise InputError(f"{self.label} cannot honour --warmup 0, since Algorithm 1 begins with a batch fit.")
        resolve(self.method, self.method_options(options))
        if self.name == ALGORITHM_1:
            _check_algorithm_1(options)

    def estimator(self, options: Mapping[str, Any], noise_cov: Any) -> Core:
        """Return a new estimator that runs this method with `options`.

        `noise_cov` is the (outputs, outputs) covariance of the noise, or None if it is unknown. A compiled method with
        no outlier solver learns the noise or ignores it, so it gets the covariance only if it has no warm-up (a batch
        fit of the first rows).
        """
        if self.source is not None:
            start_options = self.method_options(options)
            return PlainCore(
                self.label, self.source.load(), self.settings(options), noise_cov=noise_cov, **start_options
            )
        needs_covariance = self.method.solver is not None or options.get("warmup") == 0
        return Core(self.name, noise_cov=noise_cov if needs_covariance else None, **options)


@dataclass(frozen=True)
class Entry:
    """One of the methods that are compared, with all the options that it runs with."""

    contender: Contender
    """The method as the user named it."""
    options: dict[str, Any]
    """The value of each option: from brackets as in `rlm[width=2]`, a command-line flag, `--tune` or a default."""
    defaulted: frozenset[str] = frozenset()
    """The names of the options that are only the scenario's or the paper's defaults, which tuning may replace."""

    @property
    def label(self) -> str:
        """The method as the user typed it, such as `rlm[width=2]`, which names it in the results."""
        return self.contender.label


def _check_algorithm_1(options: Mapping[str, Any]) -> None:
    """Raise InputError unless `options` suit the `algorithm-1` baseline.

    It allows the same values as or-ho-rls-fmhsdm, the compiled form of that algorithm, but no prior other than l1.
    """
    resolve(METHODS["or-ho-rls-fmhsdm"], options)
    if options.get("prior", "none") not in ("none", "l1"):
        raise InputError(f"{ALGORITHM_1} has no prior but l1. For --prior {options['prior']}, use or-ho-rls-fmhsdm.")


def find_contender(label: str) -> Contender:
    """Return the method that a `label` such as `rlm[width=2]` names. If it names a user's file, that file is run."""
    name, settings = parse_entry(label)
    contender = Contender(label, name, _find_class_source(name))
    options = dict(_as_option(contender, setting, value) for setting, value in settings.items())
    return replace(contender, own_options=options)


def _find_class_source(name: str) -> ClassSource | None:
    """Return the source of the baseline or user's class that `name` stands for, or None for a compiled method."""
    if name in METHODS:
        return None
    if name in baselines.BASELINES:
        return ClassSource.read(f"{baselines.__name__}.{baselines.BASELINES[name].place}")
    if name.endswith(".py"):
        raise InputError(f"name the class in that file too, as in {name}:Mine.")
    if ":" not in name:
        raise unknown("method", name, [*METHODS, *baselines.BASELINES])
    source = ClassSource.read(name)
    source.load()  # A class that cannot be loaded is refused before any work begins.
    return source


def _as_option(contender: Contender, setting: str, value: Any) -> tuple[str, Any]:
    """Return the option name and value for a `setting`, such as `width` in `rlm[width=2]`.

    A setting may be spelt as its flag is: `lambda` means `outlier_weight`, and `literal` the opposite of
    `precondition`. Raise InputError for an unknown setting.
    """
    name = setting
    if setting == "lambda":
        name = "outlier_weight"
    elif setting == "literal" and isinstance(value, bool) and not contender.honours(setting):
        name = "precondition"
        value = not value
    if contender.honours(name) or contender.takes_any_setting():
        return name, value
    known = [each for each in (*contender.class_settings(), *NAMES) if contender.honours(each)]
    choices = [flag_as_key(each) for each in dict.fromkeys(known)]
    raise InputError(f"{contender.name} has no setting '{setting}'.\nChoose from: {listing(choices)}.")
