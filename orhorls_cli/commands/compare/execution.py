"""`orhorls compare`: running the contests of a request, on a file or on scenarios."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...errors import InputError, RunError
from ...estimators.compiling import side_by_side, uncompiled
from ...estimators.options import AUTO
from ...experiments import protocol
from ...experiments.contenders import find_contender
from ...experiments.contest import ORACLE, Entry, Outcome, check_entries, contest
from ...experiments.scenarios import Scenario, find_scenario
from ...experiments.simulator import check_seed
from ...experiments.standings import Conditions, League
from ...experiments.trials import Pool, load_kernels, open_pool, run_trial
from ...files.log import Remarks
from ...files.source import Source
from ...findings import Finding
from ...pipeline.run.lookout import about_codes
from ...report.console import cell, console, progress, say
from ..estimator_setup import file_defaults, use_covariance
from ..preparing import Prepared, announce_choice, prepare
from ..reporting import telling_of_compiling
from ..warning import closing_entries, warn
from .request import Request, check_request
from .sweeps import naming_point
from .writing import give_results

Item = TypeVar("Item")
_BLOCK_ROWS = 4096


class _Messages:
    """Prints each note and warning once, however many points of a sweep give it."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._notes: set[str] = set()

    def note(self, note: str) -> None:
        if not self._quiet and note not in self._notes:
            self._notes.add(note)
            say(note)

    def pass_on(self, remarks: Remarks) -> None:
        for note in remarks.notes:
            self.note(note)
        warn(*remarks.findings)


def _counted(items: Iterable[Item], advance: Callable[[Item], None]) -> Iterator[Item]:
    for item in items:
        yield item
        advance(item)


def _compile(entries: list[Entry], quiet: bool) -> None:
    """Fill the cache before the work starts, so that the wait shows, and workers do not each repeat it."""
    methods = [entry.contender.method.name for entry in entries]
    if uncompiled(methods):
        with side_by_side(methods), progress("Compiling", len(entries), "methods", quiet, steady=False) as advance:
            for entry in entries:
                load_kernels(entry)
                advance()


def _oracle_forgetting(options: dict[str, Any], default: float) -> float:
    return default if options.get("forgetting", AUTO) == AUTO else options["forgetting"]


def _chooser(request: Request, methods: list[str]) -> tuple[str, dict[str, Any]]:
    """The name and the options of the method for which `--auto` chooses."""
    entries = protocol.make_entries(methods, request.options, {}, {})
    choosing = protocol.choosing_entry(entries)
    return choosing.contender.method.name, choosing.contender.method_options(choosing.options)


def _file_entries(
    source: Source, methods: list[str], given: dict[str, Any], is_validated: bool
) -> tuple[list[Entry], dict[str, Any]]:
    """The entries, and the options that they take from the file's own attributes."""
    defaults = file_defaults(source, [find_contender(label) for label in methods], given)
    entries = protocol.make_entries(methods, given, defaults, {})
    if is_validated:
        protocol.check_same_regressors(entries)
    return entries, defaults


def _nothing_predicted(source: Source) -> InputError:
    return InputError(f"{source.name} ends within the warm-up, so nothing was predicted. Give a shorter --warmup.")


def _check_point(source: Source, point: Request, methods: list[str]) -> None:
    """Refuse a point whose options do not suit the file's sizes. The length of a text is not yet known."""
    entries, _ = _file_entries(source, methods, point.options, point.validate is not None)
    check_entries(source, entries)
    shortest_warmup = min(entry.options.get("warmup", 0) for entry in entries)
    if source.truth is None and source.rows and shortest_warmup >= source.rows:
        raise _nothing_predicted(source)


def _file_findings(prepared: Prepared, options: dict[str, Any]) -> list[Finding]:
    """What is known of the file once all of it has been read."""
    lookout = prepared.lookout
    codes = lookout.error_codes
    findings = [about_codes(codes)] if codes else []
    is_lagged = any(options.get(name) for name in ("x_lags", "y_lags", "delay"))
    order_matters = is_lagged or options.get("forgetting", 1) != 1
    if order_matters:
        findings += lookout.about_order()
    findings += lookout.about_times(order_matters, is_lagged)
    return findings + prepared.findings


def _feed_file(
    prepared: Prepared, entries: list[Entry], oracle_forgetting: float, title: str, quiet: bool
) -> list[Outcome]:
    source = prepared.source
    with progress(title, source.rows, "rows", quiet) as advance:
        blocks = source.blocks(_BLOCK_ROWS, cut=prepared.learning_rows)
        blocks = _counted(blocks, lambda block: advance(len(block.x), source.estimate_rows()))
        return contest(source, blocks, entries, oracle_forgetting, prepared.learning_rows, with_reduction=True)


def _file_league(point: Request, prepared: Prepared, methods: list[str], messages: _Messages) -> League:
    """The contest of one point, on the open file."""
    source = prepared.source
    conditions = Conditions(Path(source.name).name, swept=point.swept)
    given = point.options | prepared.chosen
    entries, defaults = _file_entries(source, methods, given, point.validate is not None)
    messages.pass_on(source.remarks)

    chosen_flags = None
    if point.auto:
        others = {"methods": point.methods, "noise_cov": point.noise_cov, "validate": point.validate}
        chosen_flags = announce_choice(prepared, point.selection, others | point.options, point.quiet)

    _compile(entries, point.quiet)
    forgetting = _oracle_forgetting(given, defaults.get("forgetting", 1.0))
    outcomes = _feed_file(prepared, entries, forgetting, f"Comparing on {conditions.point_label}", point.quiet)
    messages.pass_on(source.remarks)
    warn(*_file_findings(prepared, defaults | given))
    if all(outcome.bad_input for outcome in outcomes[: len(entries)]):
        raise InputError(f"{source.name}: {outcomes[0].failure}")

    league = League.of(conditions, methods, [outcomes])
    league.chosen_flags = chosen_flags
    if not any(standing.failed or standing.mean(league.ranked_by) is not None for standing in league.standings):
        raise _nothing_predicted(source)
    return league


def _on_file(
    request: Request, path: Path, methods: list[str], messages: _Messages
) -> tuple[list[League], dict[str, Any]]:
    """A league for each point, and what the JSON says of the file. Each point reads the file anew."""
    points = request.points()
    choosers = []
    for point in points:
        with naming_point(point.swept):
            choosers.append(_chooser(point, methods))

    leagues: list[League] = []
    for point, (chooser, options) in zip(points, choosers, strict=True):
        with prepare(path, point.selection, chooser, options, point.auto, point.validate, 0, point.quiet) as prepared:
            use_covariance(prepared.source, point.noise_cov, wanted=True)
            if request.sweeps and not leagues:
                for each in points:
                    with naming_point(each.swept):
                        _check_point(prepared.source, each, methods)
            with naming_point(point.swept):
                leagues.append(_file_league(point, prepared, methods, messages))

    facts: dict[str, Any] = {}
    if request.auto and not request.sweeps:
        facts["chosen_flags"] = leagues[0].chosen_flags
    facts["error_codes"] = prepared.lookout.error_codes
    facts["bad_lines"] = prepared.source.remarks.bad_lines
    return leagues, facts


def _conditions(request: Request, scenario: Scenario) -> Conditions:
    """A flag that restates the scenario's own value is no change."""
    named = find_scenario(scenario.name)
    changed = [name for name in request.overrides if getattr(scenario, name) != getattr(named, name)]
    return Conditions(scenario.name, {name: request.overrides[name] for name in changed}, request.swept)


def _entries(request: Request, scenario: Scenario, methods: list[str], weights: dict[str, Any]) -> list[Any]:
    defaults = protocol.scenario_defaults(scenario, request.paper)
    entries = protocol.make_entries(methods, request.options, defaults, weights)
    for entry in entries:
        # Every scenario has a noise covariance. Any one serves to check the options against its sizes.
        estimator = entry.contender.estimator(entry.options, np.eye(scenario.n_outputs))
        estimator.bind(scenario.n_inputs, scenario.n_outputs)
    return entries


def _weights(request: Request, scenario: Scenario, methods: list[str], pool: Pool) -> dict[str, Any]:
    if not request.tune:
        return (
            protocol.stored_weights(scenario.name, request.options.get("warm_stats", "drop")) if request.paper else {}
        )
    from ...experiments import tuning

    label = _conditions(request, scenario).point_label
    with progress(f"Tuning on {label}", tuning.ROUNDS * tuning.SEEDS, "rounds", request.quiet) as advance:
        weights = tuning.tune(scenario, _entries(request, scenario, methods, {}), request.seed, pool, advance)
    machine_read = request.as_json or str(request.csv) == "-"
    for method in methods:
        line = f"Tuned on {label}: --method {protocol.as_tuned(method, weights.get(method))}"
        console(stderr=machine_read).print(cell(line), soft_wrap=True)
    return weights


def _scenario_notes(request: Request, scenario: Scenario, entries: list[Entry]) -> Iterator[str]:
    """The options that the methods take from the scenario."""
    if scenario.forgetting != 1 and "forgetting" not in request.options:
        yield f"Using --forgetting {scenario.forgetting}, from {scenario.name}."
    is_prior_used = any(entry.contender.takes_default("prior") for entry in entries)
    if scenario.prior != "none" and "prior" not in request.options and is_prior_used:
        yield f"Using --prior {scenario.prior} for HO-RLS, from {scenario.name}."


def _scenario_league(
    point: Request, scenario: Scenario, methods: list[str], seeds: range, pool: Pool, messages: _Messages
) -> League:
    """The contest of one point, with a trial for each seed."""
    weights = _weights(point, scenario, methods, pool)
    entries = _entries(point, scenario, methods, weights)
    for note in _scenario_notes(point, scenario, entries):
        messages.note(note)

    conditions = _conditions(point, scenario)
    forgetting = _oracle_forgetting(point.options, scenario.forgetting)
    tasks = ((scenario, seed, entries, forgetting) for seed in seeds)
    with progress(conditions.point_label, len(seeds), "trials", point.quiet) as advance:
        trials = _counted(pool(run_trial, tasks), lambda _: advance())
        return League.of(conditions, methods, trials)


def _on_scenarios(request: Request, methods: list[str], messages: _Messages) -> list[League]:
    """A league for each scenario and point. All of them are checked before the first is run."""
    trials = request.trials or (100 if request.paper else 20)
    seeds = range(request.seed, request.seed + trials)
    check_seed(seeds[0])
    check_seed(seeds[-1])

    contests = []
    for name in request.scenario_names:
        for point in request.points():
            with naming_point(point.swept):
                scenario = find_scenario(name, **point.overrides)
                _entries(point, scenario, methods, {})
            contests.append((point, scenario))

    with open_pool(request.jobs, request.scheduler) as pool:
        if request.scheduler is None:
            point, scenario = contests[0]
            _compile(_entries(point, scenario, methods, {}), request.quiet)
        return [_scenario_league(point, scenario, methods, seeds, pool, messages) for point, scenario in contests]


def _failures(league: League) -> Iterator[Finding]:
    for standing in league.ranked():
        if standing.failed:
            count = f"{standing.failed} of {standing.failed + standing.trials} trials"
            message = f"{standing.method} failed in {count} on {league.conditions.point_label}: {standing.failure}"
            yield Finding("method_failed", message)


def execute(request: Request) -> None:
    check_request(request)
    methods = protocol.choose_methods(request.methods, request.paper)
    messages = _Messages(request.quiet)
    facts: dict[str, Any] = {}
    with telling_of_compiling(request.quiet):
        if request.file is None:
            leagues = _on_scenarios(request, methods, messages)
        else:
            leagues, facts = _on_file(request, request.file, methods, messages)

    for league in leagues:
        warn(*_failures(league))
    give_results(request, leagues, facts | closing_entries())

    standings = [standing for league in leagues for standing in league.standings]
    if not any(standing.trials for standing in standings if standing.method != ORACLE):
        raise RunError("every method failed in every trial.")
