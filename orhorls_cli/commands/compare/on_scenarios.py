"""This module compares the methods on simulated data, with many trials (random datasets) for each scenario.

Trial k, from 0, has the data of `orhorls simulate` with the seed `--seed` + k. A scenario is a named set of simulation
settings. Every combination of the values of `--sweep` uses the same seeds, so it gives the numbers that it would give
if it were run alone.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...experiments import protocol
from ...experiments.contenders import Entry
from ...experiments.results import Comparison, ContestConditions
from ...experiments.scenarios import Scenario, find_scenario
from ...experiments.simulator import check_seed
from ...experiments.trials import Pool, open_pool, run_trial
from ...report.console import cell, console, progress
from .common import NotePrinter, compile_methods, oracle_forgetting, with_progress
from .request import CompareRequest
from .sweeps import naming_point

_DEFAULT_TRIALS = 20
"""The number of trials (simulated datasets) if neither `--trials` nor `--paper` is given."""
_PAPER_TRIALS = 100
"""The number of trials (simulated datasets) in Slavakis and Banerjee's paper, which is the default with `--paper`."""


def compare_on_scenarios(request: CompareRequest, methods: list[str], notes: NotePrinter) -> list[Comparison]:
    """Run the trials of the `methods`, and return a comparison for each scenario and each point of the sweeps.

    A trial is one simulated dataset, a scenario is a named set of simulation settings, and a point is one combination
    of the values of `--sweep`. All settings are checked before the first trial is run.
    """
    default_trials = _PAPER_TRIALS if request.paper else _DEFAULT_TRIALS
    n_trials = request.trials or default_trials
    seeds = range(request.seed, request.seed + n_trials)
    check_seed(seeds[0])
    check_seed(seeds[-1])

    planned = []
    for name in request.scenario_names:
        for point in request.points():
            with naming_point(point.swept):
                scenario = find_scenario(name, **point.overrides)
                _checked_entries(point, scenario, methods, weights={})
            planned.append((point, scenario))

    with open_pool(request.jobs, request.scheduler) as pool:
        if request.scheduler is None:  # The workers of a cluster compile for their own machines.
            point, scenario = planned[0]
            compile_methods(_checked_entries(point, scenario, methods, weights={}), request.quiet)
        return [_compare_at_point(point, scenario, methods, seeds, pool, notes) for point, scenario in planned]


def _compare_at_point(
    point: CompareRequest, scenario: Scenario, methods: list[str], seeds: range, pool: Pool, notes: NotePrinter
) -> Comparison:
    """Tune the `methods` if that was asked for, run a trial of `scenario` for each seed, and return the results.

    A trial runs every method on one simulated dataset. `point` is the request with one value filled in for each flag of
    `--sweep`.
    """
    weights = _method_weights(point, scenario, methods, pool)
    entries = _checked_entries(point, scenario, methods, weights)
    for note in _scenario_notes(point, scenario, entries):
        notes.note(note)

    conditions = _conditions(point, scenario)
    forgetting = oracle_forgetting(point.options, scenario.forgetting)
    tasks = ((scenario, seed, entries, forgetting) for seed in seeds)
    with progress(conditions.point_label, len(seeds), "trials", point.quiet) as advance:
        trials = with_progress(pool(run_trial, tasks), lambda _: advance())
        return Comparison.of(conditions, methods, trials)


def _conditions(request: CompareRequest, scenario: Scenario) -> ContestConditions:
    """Return the name of `scenario`, the flags that changed it and the values from `--sweep`, which label its results.

    A flag does not count as a change if the named scenario has that value anyway.
    """
    named = find_scenario(scenario.name)
    changes = {}
    for name, value in request.overrides.items():
        if getattr(scenario, name) != getattr(named, name):
            changes[name] = value
    return ContestConditions(scenario.name, changes, request.swept)


def _checked_entries(
    request: CompareRequest, scenario: Scenario, methods: list[str], weights: dict[str, Any]
) -> list[Entry]:
    """Return each method with the options that it runs with on `scenario`. Raise InputError if one cannot run.

    `weights` holds the tuned option values for each method, as `_method_weights` returns them.
    """
    defaults = protocol.scenario_defaults(scenario, request.paper)
    entries = protocol.make_entries(methods, request.options, defaults, weights)
    for entry in entries:
        # Binding an estimator checks its options against the scenario's sizes. Any noise covariance serves for that.
        estimator = entry.contender.estimator(entry.options, np.eye(scenario.n_outputs))
        estimator.bind(scenario.n_inputs, scenario.n_outputs)
    return entries


def _method_weights(request: CompareRequest, scenario: Scenario, methods: list[str], pool: Pool) -> dict[str, Any]:
    """Return tuned option values for each method, such as {"or-ho-rls-fmhsdm": {"threshold": 2.0}}.

    With `--tune` they are searched for now. Otherwise `--paper` takes the values that were tuned in advance and ship
    with the package. With neither, the dict is empty.
    """
    if request.tune:
        return _tune(request, scenario, methods, pool)
    if request.paper:
        return protocol.stored_weights(scenario.name, request.options.get("warm_stats", "drop"))
    return {}


def _tune(request: CompareRequest, scenario: Scenario, methods: list[str], pool: Pool) -> dict[str, Any]:
    """Search for each method's best settings on `scenario`, print them, and return them by the method's label."""
    from ...experiments import tuning  # Imported here, so that only --tune waits for scipy.stats.

    label = _conditions(request, scenario).point_label
    with progress(f"Tuning on {label}", tuning.ROUNDS * tuning.SEEDS, "rounds", request.quiet) as advance:
        entries = _checked_entries(request, scenario, methods, weights={})
        weights = tuning.tune(scenario, entries, request.seed, pool, advance)
    is_stdout_for_programs = request.as_json or str(request.csv) == "-"
    for method in methods:
        line = f"Tuned on {label}: --method {protocol.as_tuned(method, weights.get(method))}"
        console(stderr=is_stdout_for_programs).print(cell(line), soft_wrap=True)
    return weights


def _scenario_notes(request: CompareRequest, scenario: Scenario, entries: list[Entry]) -> Iterator[str]:
    """Yield a message for the forgetting factor and for `--prior`, if the methods use the `scenario`'s defaults."""
    if scenario.forgetting != 1 and "forgetting" not in request.options:
        yield f"Using --forgetting {scenario.forgetting}, from {scenario.name}."
    is_prior_used = any(entry.contender.takes_default("prior") for entry in entries)
    if scenario.prior != "none" and "prior" not in request.options and is_prior_used:
        yield f"Using --prior {scenario.prior} for HO-RLS, from {scenario.name}."
