"""This module decides which options each method gets in a comparison.

An option can come from four places. Each one overrules those below it:

1. the brackets of the method's label, as in `rls[forgetting=0.99]`;
2. a flag, which goes to every method that can honour it;
3. the method's "weights": values of options such as `threshold`, which `--tune` found or are stored for `--paper`;
4. the defaults of the scenario or the data file, and with `--paper` the `PAPER_OPTIONS`.

The paper's protocol runs the paper's methods for 100 trials on each of its four scenarios. Every method starts from a
batch fit of the first 500 rows, and drops that fit's statistics: it keeps the coefficients, and forgets how many rows
stand behind them. The paper's ranking depends on that. With the statistics kept, HO-RLS ties with RLS.
"""

import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

from ..errors import InputError
from ..estimators.methods import DEFAULT_METHOD, METHODS, PAPER_METHODS
from ..estimators.options import AUTO, flag, learns_forgetting, parse_prior
from .contenders import Contender, Entry, find_contender
from .entry_syntax import split_entries
from .outcome import ORACLE
from .scenarios import Scenario

PAPER_OPTIONS = {
    "warmup": 500,
    "warm_stats": "drop",
    "alpha": 0.5,
    "epsilon": 0.05,
    "max_iter": 100,
    "precondition": False,
}
"""The defaults that `--paper` sets. `precondition=False` is the flag `--literal`: the inputs are not whitened."""
_STORED_AS_PRINTED = "(as printed)"
"""The key, in the result of `stored_weights`, of the tuned options for all Python classes that set `follows_paper`.

No method can have this name.
"""


def choose_methods(text: str | None, paper: bool) -> list[str]:
    """Return the items of `text`, the value of `--methods`, without repeats or the word "oracle".

    For example, "rls,rlm[width=2],rls" gives ["rls", "rlm[width=2]"].

    With no text, return all compiled methods, or only the paper's if `paper` is set.
    Raise InputError for a method that is unknown, or is a compiled one that `paper` excludes.
    """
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
    """Return the constructor parameters' names of each Python class (a user's, or a baseline) that `text` names.

    `text` is the value of `--methods`, such as "rls,mine.py:Lms".
    """
    names: list[str] = []
    for label in choose_methods(text, paper=False):
        names.extend(find_contender(label).class_settings())
    return names


def scenario_defaults(scenario: Scenario, paper: bool) -> dict[str, Any]:
    """Return the methods' default options: the scenario's forgetting and prior, and with `paper` the paper's own."""
    defaults = {"forgetting": scenario.forgetting, "prior": scenario.prior}
    if paper:
        return defaults | PAPER_OPTIONS
    return defaults


def stored_weights(scenario: str, warm_stats: str) -> dict[str, dict[str, float]]:
    """Return the option values that `compare --paper --tune` chose for the named scenario, by method name.

    `warm_stats` is "drop" or "keep": whether the sums of the batch fit of the first rows are kept. The two were tuned
    separately. One more key, `_STORED_AS_PRINTED`, has the values for the Python classes that set `follows_paper`.
    tests/benchmarks/retune.py rewrites the values in paper_weights.json.
    """
    stored = json.loads(resources.files(__package__).joinpath("paper_weights.json").read_text())
    weights = stored.get(warm_stats, {}).get(scenario, {})
    # A Python class that sets `follows_paper` is the same algorithm as or-ho-rls-fmhsdm with `warm_stats` "drop".
    as_printed = stored["drop"].get(scenario, {}).get("or-ho-rls-fmhsdm", {})
    return weights | {_STORED_AS_PRINTED: as_printed}


def make_entries(
    methods: list[str],
    given: Mapping[str, Any],
    defaults: Mapping[str, Any],
    weights: Mapping[str, Mapping[str, Any]],
) -> list[Entry]:
    """Return each method in `methods` with all of its options. Raise InputError if one cannot run with them.

    The settings in a label's brackets, as in `rlm[width=2]`, overrule the command-line options in `given`. Those
    overrule `weights`, the option values that tuning chose, which are keyed by label or by method name. Those overrule
    the `defaults` of the simulated scenario or the file.
    """
    contenders = [find_contender(label) for label in methods]
    _check_flags(contenders, given)
    entries = []
    for contender in contenders:
        own_weights = _own_weights(contender, weights)
        options = _merge_options(contender, given, defaults, own_weights)
        defaulted = options.keys() - {*given, *own_weights, *contender.own_options}

        # Among several methods, the flag --prune goes only to those that have no prior.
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
    """Return the tuned or stored option values that apply to the `contender`, or an empty dict if there are none.

    `weights` has the values from `--tune` under each method's label, or those stored for `--paper` under its name.
    """
    if contender.label in weights:
        return weights[contender.label]
    key = _STORED_AS_PRINTED if contender.follows_paper else contender.name
    stored = weights.get(key, {})
    return {name: value for name, value in stored.items() if contender.honours(name)}


def _check_flags(contenders: list[Contender], given: Mapping[str, Any]) -> None:
    """Raise InputError for a command-line option in `given` that affects no method, unless one acts as asked."""
    for name, value in given.items():
        if not any(contender.accepts(name, value) for contender in contenders):
            raise InputError(f"none of the chosen methods can honour {flag(name)}.")
    if given.get("forgetting") == AUTO and not any(learns_forgetting(each.method) for each in contenders):
        raise InputError("none of the chosen methods can honour --forgetting auto. Add or-rls-auto, or give a number.")


def _merge_options(
    contender: Contender, given: Mapping[str, Any], defaults: Mapping[str, Any], weights: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a method's options: `defaults`, overruled in turn by `weights`, `given` and its own settings.

    `weights` holds the option values that tuning chose, and `given` the command-line options. Its own settings are
    those in brackets, as in `rlm[width=2]`. Whatever in `given` or `defaults` does not apply to the method is left out.
    If it cannot learn a forgetting factor, "auto" in either is replaced by the default's number, or else by 1.
    """
    flags = {name: value for name, value in given.items() if contender.honours(name)}
    options = {name: value for name, value in defaults.items() if contender.takes_default(name)}
    if not learns_forgetting(contender.method):
        default_forgetting = defaults.get("forgetting", AUTO)
        if flags.get("forgetting") == AUTO:
            flags["forgetting"] = 1.0 if default_forgetting == AUTO else default_forgetting
        if options.get("forgetting") == AUTO:
            options["forgetting"] = 1.0

    # A stored prior_weight was tuned for the l1 prior, and suits no other.
    prior = (options | flags | contender.own_options).get("prior", "l1")
    if contender.takes_default("prior") and prior != "l1":
        weights = {name: value for name, value in weights.items() if name != "prior_weight"}

    for layer in (weights, flags, contender.own_options):
        options = _overrule(options, layer)
    return options


def _overrule(options: Mapping[str, Any], newer: Mapping[str, Any]) -> dict[str, Any]:
    """Return `options` updated by `newer`, without the older options that would conflict with it.

    `threshold` and `outlier_weight` are two ways to set one penalty, and only the l1 and l2 priors have a weight.
    """
    kept = dict(options)
    if "outlier_weight" in newer:
        kept.pop("threshold", None)
    if "threshold" in newer:
        kept.pop("outlier_weight", None)
    if newer.get("prior", "l1") not in ("l1", "l2"):
        kept.pop("prior_weight", None)
    return kept | dict(newer)


def entry_for_auto(entries: list[Entry]) -> Entry:
    """Return the method for which `--auto` chooses the model: the first that is `DEFAULT_METHOD`, or else the last."""
    for entry in entries:
        if entry.contender.name == DEFAULT_METHOD:
            return entry
    return entries[-1]


def check_same_regressors(entries: list[Entry]) -> None:
    """Raise InputError unless all entries have the same lags and delay, which `--validate` needs to compare them."""
    structures = set()
    for entry in entries:
        structures.add(tuple(entry.options.get(name, 0) for name in ("x_lags", "y_lags", "delay")))
    if len(structures) > 1:
        raise InputError("--validate needs the same lags and delay for every method. Set them by flags.")


def as_tuned(label: str, values: Mapping[str, Any] | None) -> str:
    """Return the text to write after `--method` to run the method `label` with the `values` that tuning chose.

    `values` is None if there was nothing to tune, and empty if the defaults were best. The text then says so. For
    example, "rlm" with {"width": 2} gives "rlm[width=2]". A compiled method gets flags, such as `--threshold 3`.
    """
    contender = find_contender(label)
    if values is None:
        return f"{label} (nothing to tune)"
    if not values:
        return f"{label} (its defaults)"
    if contender.is_compiled:
        flags = [f"{flag(name)} {value:g}" for name, value in values.items()]
        return " ".join([label, *flags])
    settings = {**contender.own_options, **values}
    in_brackets = ",".join(f"{name}={value}" for name, value in settings.items())
    return f"{contender.name}[{in_brackets}]"
