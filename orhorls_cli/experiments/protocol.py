"""Which options each method gets in a comparison, the paper's protocol included."""

import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

from ..errors import InputError
from ..estimators.methods import METHODS, PAPER_METHODS, find_method
from ..estimators.options import AUTO, flag, honours, learns_forgetting, parse_prior, resolve
from .contest import ORACLE, Entry
from .scenarios import Scenario

PAPER_OPTIONS = {
    "warmup": 500,
    "warm_stats": "drop",
    "alpha": 0.5,
    "epsilon": 0.05,
    "max_iter": 100,
    "precondition": False,
}


def choose_methods(text: str | None, paper: bool) -> list[str]:
    if text is None:
        return list(PAPER_METHODS if paper else METHODS)
    names = [find_method(name.strip()).name for name in text.split(",") if name.strip() != ORACLE]
    if not names:
        raise InputError("--methods needs at least one method. The oracle is added by itself.")
    if paper and (others := [name for name in names if name not in PAPER_METHODS]):
        raise InputError(f"{others[0]} is not one of the paper's methods. Leave out --paper to include it.")
    return list(dict.fromkeys(names))


def scenario_defaults(scenario: Scenario, paper: bool) -> dict[str, Any]:
    return {"forgetting": scenario.forgetting, "prior": scenario.prior} | (PAPER_OPTIONS if paper else {})


def stored_weights(scenario: str, warm_stats: str) -> dict[str, dict[str, float]]:
    """What `compare --paper --tune` chose for each method. tests/benchmarks/retune.py rewrites them."""
    stored = json.loads(resources.files(__package__).joinpath("paper_weights.json").read_text())
    return stored.get(warm_stats, {}).get(scenario, {})


def make_entries(
    methods: list[str],
    given: Mapping[str, Any],
    defaults: Mapping[str, Any],
    weights: Mapping[str, Mapping[str, float]],
) -> list[Entry]:
    """Each method gets the flags that it can honour, over its own `weights`, over the `defaults`."""
    for name in given:
        if not any(honours(METHODS[method], name) for method in methods):
            try:
                resolve(METHODS[methods[0]], {name: given[name]})
            except InputError as error:
                raise InputError(f"none of the chosen methods can honour {flag(name)}.") from error
    if given.get("forgetting") == AUTO and not any(learns_forgetting(METHODS[method]) for method in methods):
        raise InputError("none of the chosen methods can honour --forgetting auto. Add or-rls-auto, or give a number.")
    entries = []
    for method in methods:
        own = dict(weights.get(method, {}))
        if "outlier_weight" in given:
            own.pop("threshold", None)
        if parse_prior(given.get("prior", "l1")).kind != "l1":
            own.pop("prior_weight", None)
        merged = {**defaults, **own, **given}
        options = {name: value for name, value in merged.items() if honours(METHODS[method], name)}
        if options.get("forgetting") == AUTO and not learns_forgetting(METHODS[method]):
            options["forgetting"] = 1.0 if defaults.get("forgetting", AUTO) == AUTO else defaults["forgetting"]
        if len(methods) > 1 and parse_prior(options.get("prior")).kind != "none":
            options.pop("prune", None)
        resolve(METHODS[method], options)
        entries.append(Entry(method, options))
    return entries
