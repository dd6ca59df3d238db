"""Which options each method gets in a comparison, the paper's protocol included."""

import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

from ..errors import InputError
from ..estimators.methods import DEFAULT_METHOD, METHODS, PAPER_METHODS
from ..estimators.options import AUTO, flag, learns_forgetting, parse_prior
from .contenders import Contender, find_contender
from .contest import ORACLE, Entry
from .entry_syntax import split_entries
from .scenarios import Scenario

PAPER_OPTIONS = {
    "warmup": 500,
    "warm_stats": "drop",
    "alpha": 0.5,
    "epsilon": 0.05,
    "max_iter": 100,
    "precondition": False,
}
_STORED_AS_PRINTED = "(as printed)"
"""The key of the stored weights for the classes that follow the paper. No entry can have it as its label."""


def choose_methods(text: str | None, paper: bool) -> list[str]:
    """The entries of `--methods`, each as it was typed."""
    if text is None:
        return list(PAPER_METHODS if paper else METHODS)
    labels = [label for label in split_entries(text) if label != ORACLE]
    if not labels:
        raise InputError("--methods needs at least one method. The oracle is added by itself.")
    for contender in map(find_contender, labels):
        if paper and contender.method.name not in PAPER_METHODS:
            raise InputError(f"{contender.name} is not one of the paper's methods. Leave out --paper to include it.")
    return list(dict.fromkeys(labels))


def class_settings(text: str | None) -> list[str]:
    """The names of the settings of the plain classes among the entries of `--methods`."""
    return [name for label in choose_methods(text, paper=False) for name in find_contender(label).class_settings()]


def scenario_defaults(scenario: Scenario, paper: bool) -> dict[str, Any]:
    return {"forgetting": scenario.forgetting, "prior": scenario.prior} | (PAPER_OPTIONS if paper else {})


def stored_weights(scenario: str, warm_stats: str) -> dict[str, dict[str, float]]:
    """What `compare --paper --tune` chose for each method. tests/benchmarks/retune.py rewrites them."""
    stored = json.loads(resources.files(__package__).joinpath("paper_weights.json").read_text())
    weights = stored.get(warm_stats, {}).get(scenario, {})
    # Algorithm 1 is or-ho-rls-fmhsdm with its statistics dropped.
    as_printed = stored["drop"].get(scenario, {}).get("or-ho-rls-fmhsdm", {})
    return weights | {_STORED_AS_PRINTED: as_printed}


def make_entries(
    methods: list[str],
    given: Mapping[str, Any],
    defaults: Mapping[str, Any],
    weights: Mapping[str, Mapping[str, Any]],
) -> list[Entry]:
    """An entry for each label of `methods`.

    Its options are those in its brackets, over the flags that it can honour, over its `weights`, over the `defaults`.
    """
    contenders = [find_contender(label) for label in methods]
    _check_flags(contenders, given)
    entries = []
    for contender in contenders:
        own_weights = _own_weights(contender, weights)
        options = _options(contender, given, defaults, own_weights)
        defaulted = options.keys() - {*given, *own_weights, *contender.own_options}
        has_prior = contender.is_compiled and parse_prior(options.get("prior")).kind != "none"
        if len(methods) > 1 and has_prior and "prune" not in contender.own_options:
            options.pop("prune", None)
        try:
            contender.check(options)
        except InputError as error:
            if not contender.own_options:
                raise
            raise InputError(f"{contender.label}: {error}") from error
        entries.append(Entry(contender, options, frozenset(defaulted)))
    return entries


def _own_weights(contender: Contender, weights: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Any]:
    """Tuned weights are found by the label, and stored ones by the method's name."""
    if contender.label in weights:
        return weights[contender.label]
    stored = weights.get(_STORED_AS_PRINTED if contender.follows_paper else contender.name, {})
    return {name: value for name, value in stored.items() if contender.honours(name)}


def _check_flags(contenders: list[Contender], given: Mapping[str, Any]) -> None:
    """Each flag must mean something to some contender, unless it only asks for what they do anyway."""
    for name, value in given.items():
        if not any(contender.accepts(name, value) for contender in contenders):
            raise InputError(f"none of the chosen methods can honour {flag(name)}.")
    if given.get("forgetting") == AUTO and not any(learns_forgetting(each.method) for each in contenders):
        raise InputError("none of the chosen methods can honour --forgetting auto. Add or-rls-auto, or give a number.")


def _options(
    contender: Contender, given: Mapping[str, Any], defaults: Mapping[str, Any], weights: Mapping[str, Any]
) -> dict[str, Any]:
    flags = {name: value for name, value in given.items() if contender.honours(name)}
    if flags.get("forgetting") == AUTO and not learns_forgetting(contender.method):
        flags["forgetting"] = 1.0 if defaults.get("forgetting", AUTO) == AUTO else defaults["forgetting"]
    options = {name: value for name, value in defaults.items() if contender.takes_default(name)}
    if options.get("forgetting") == AUTO and not learns_forgetting(contender.method):
        options["forgetting"] = 1.0
    prior = (options | flags | contender.own_options).get("prior", "l1")
    if contender.takes_default("prior") and prior != "l1":  # the stored weight is for l1
        weights = {name: value for name, value in weights.items() if name != "prior_weight"}
    for layer in (weights, flags, contender.own_options):
        options = _overruled(options, layer)
    return options


def _overruled(options: Mapping[str, Any], newer: Mapping[str, Any]) -> dict[str, Any]:
    """`newer` over `options`, less those of `options` that it takes the place of."""
    kept = dict(options)
    if "outlier_weight" in newer:
        kept.pop("threshold", None)
    if "threshold" in newer:
        kept.pop("outlier_weight", None)
    if newer.get("prior", "l1") not in ("l1", "l2"):
        kept.pop("prior_weight", None)
    return kept | dict(newer)


def choosing_entry(entries: list[Entry]) -> Entry:
    """The one for which `--auto` chooses: the default method if it takes part, and else the last."""
    return next((entry for entry in entries if entry.contender.name == DEFAULT_METHOD), entries[-1])


def check_same_regressors(entries: list[Entry]) -> None:
    """`--validate` tests every model on the same rows and lags."""
    lags = {tuple(entry.options.get(name, 0) for name in ("x_lags", "y_lags", "delay")) for entry in entries}
    if len(lags) > 1:
        raise InputError("--validate needs the same lags and delay for every method. Set them by flags.")


def as_tuned(label: str, values: Mapping[str, Any] | None) -> str:
    """What to write after `--method` to run the entry with the `values` that tuning chose, if it had any to choose."""
    contender = find_contender(label)
    if values is None:
        return f"{label} (nothing to tune)"
    if not values:
        return f"{label} (its defaults)"
    if contender.is_compiled:
        return " ".join([label, *(f"{flag(name)} {value:g}" for name, value in values.items())])
    settings = ",".join(f"{name}={value}" for name, value in {**contender.own_options, **values}.items())
    return f"{contender.name}[{settings}]"
