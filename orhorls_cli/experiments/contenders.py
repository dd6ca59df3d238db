"""What an entry of `--methods` stands for: a compiled method or a plain class, with the settings in its brackets."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import InputError, listing, unknown
from ..estimators.estimator import Core
from ..estimators.methods import METHODS, Method
from ..estimators.options import AUTO, NAMES, asks_nothing, flag_as_key, honours, resolve
from ..estimators.plain.estimator import SHARED_OPTIONS, STARTER, PlainCore
from . import baselines
from .class_source import ClassSource
from .entry_syntax import parse_entry

ALGORITHM_1 = "algorithm-1"
_OUTLIER_WEIGHTS = ("threshold", "outlier_weight")
"""In Algorithm 1, line 2 is the warm start. It has the same weight as line 8."""
_AS_PRINTED = {"precondition": False, "warm_stats": "drop"}


@dataclass(frozen=True)
class Contender:
    label: str
    """The entry as it was typed."""
    name: str
    """The same, less its brackets."""
    source: ClassSource | None = None
    """None for a compiled method."""
    own_options: dict[str, Any] = field(default_factory=dict)
    """Those in the brackets."""

    @property
    def is_compiled(self) -> bool:
        return self.source is None

    @property
    def method(self) -> Method:
        """The compiled method: this one, or the one that gives a plain class its warm start."""
        return METHODS[self.name if self.is_compiled else STARTER]

    @property
    def follows_paper(self) -> bool:
        """Whether this is a plain class that asks for the start and the settings of Algorithm 1."""
        return self.source is not None and bool(getattr(self.source.load(), "follows_paper", False))

    def class_settings(self) -> dict[str, Any]:
        """The named settings of a plain class, with their defaults. One that has no default has `Parameter.empty`."""
        named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        return {each.name: each.default for each in self._parameters() if each.kind in named}

    def _parameters(self) -> list[inspect.Parameter]:
        """Those of the class's constructor, after the warm start."""
        if self.source is None:
            return []
        return list(inspect.signature(self.source.load()).parameters.values())[1:]

    def takes_any_setting(self) -> bool:
        return any(each.kind == inspect.Parameter.VAR_KEYWORD for each in self._parameters())

    def honours(self, name: str) -> bool:
        """Whether an option of that name means something to this contender."""
        if self.is_compiled:
            return name in NAMES and honours(self.method, name)
        if self.follows_paper and name in _AS_PRINTED:
            return False
        return name in SHARED_OPTIONS or name in self.class_settings()

    def accepts(self, name: str, value: Any) -> bool:
        """Whether this contender honours the option, or the option only asks for what it does anyway."""
        if self.honours(name) or asks_nothing(name, value):
            return True
        return self.follows_paper and name in _AS_PRINTED and _AS_PRINTED[name] == value

    def takes_default(self, name: str) -> bool:
        """Whether a default of the scenario, the file or the paper applies. A class's own default comes first."""
        if self.is_compiled or self.follows_paper:
            return self.honours(name)
        own_default = self.class_settings().get(name, inspect.Parameter.empty)
        return name in SHARED_OPTIONS and own_default is inspect.Parameter.empty

    def method_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `options` that are for `method`."""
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
        """Those of `options` that are for the plain class, over those of its defaults that are plain values."""
        named = self.class_settings()
        defaults = {name: value for name, value in named.items() if type(value) in (bool, int, float, str)}
        return defaults | {
            name: value for name, value in options.items() if name in named or name not in SHARED_OPTIONS
        }

    def check(self, options: Mapping[str, Any]) -> None:
        """Raise InputError unless this contender can run with `options`."""
        if not self.is_compiled and options.get("forgetting") == AUTO:
            raise InputError(f"{self.label} cannot honour --forgetting auto. Give a number.")
        if self.follows_paper and options.get("warmup") == 0:
            raise InputError(f"{self.label} cannot honour --warmup 0, since Algorithm 1 begins with a batch fit.")
        resolve(self.method, self.method_options(options))
        if self.name == ALGORITHM_1:
            _check_algorithm_1(options)

    def estimator(self, options: Mapping[str, Any], noise_cov: Any) -> Core:
        """An automatic method learns the noise, so it is not given the covariance unless it starts cold."""
        if self.source is not None:
            starting = self.method_options(options)
            return PlainCore(self.label, self.source.load(), self.settings(options), noise_cov=noise_cov, **starting)
        needs_covariance = self.method.solver is not None or options.get("warmup") == 0
        return Core(self.name, noise_cov=noise_cov if needs_covariance else None, **options)


def _check_algorithm_1(options: Mapping[str, Any]) -> None:
    resolve(METHODS["or-ho-rls-fmhsdm"], options)
    if options.get("prior", "none") not in ("none", "l1"):
        raise InputError(f"{ALGORITHM_1} has no prior but l1. For --prior {options['prior']}, use or-ho-rls-fmhsdm.")


def find_contender(label: str) -> Contender:
    """This reads and runs the user's file, if the entry names one."""
    name, settings = parse_entry(label)
    contender = Contender(label, name, _source(name))
    options = dict(_as_option(contender, setting, value) for setting, value in settings.items())
    return replace(contender, own_options=options)


def _source(name: str) -> ClassSource | None:
    if name in METHODS:
        return None
    if name in baselines.BASELINES:
        return ClassSource.read(f"{baselines.__name__}.{baselines.BASELINES[name].place}")
    if name.endswith(".py"):
        raise InputError(f"name the class in that file too, as in {name}:Mine.")
    if ":" not in name:
        raise unknown("method", name, [*METHODS, *baselines.BASELINES])
    source = ClassSource.read(name)
    source.load()
    return source


def _as_option(contender: Contender, setting: str, value: Any) -> tuple[str, Any]:
    """A setting may be spelt as its flag is."""
    name = setting
    if setting == "lambda":
        name = "outlier_weight"
    elif setting == "literal" and isinstance(value, bool) and not contender.honours(setting):
        name = "precondition"
        value = not value
    if contender.honours(name) or contender.takes_any_setting():
        return name, value
    known = [each for each in (*contender.class_settings(), *NAMES) if contender.honours(each)]
    spelt = [flag_as_key(each) for each in dict.fromkeys(known)]
    raise InputError(f"{contender.name} has no setting '{setting}'.\nChoose from: {listing(spelt)}.")
