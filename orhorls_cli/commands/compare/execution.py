"""`orhorls compare`: carrying out a request."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...errors import InputError, RunError
from ...estimators.compiling import side_by_side, uncompiled
from ...estimators.options import AUTO
from ...experiments import protocol
from ...experiments.contenders import find_contender
from ...experiments.contest import ORACLE, Entry, contest
from ...experiments.scenarios import ALL_SCENARIOS, PAPER_SCENARIOS, Scenario, find_scenario
from ...experiments.simulator import check_seed
from ...experiments.standings import League
from ...experiments.trials import Pool, load_kernels, open_pool, run_trial
from ...files.opening import open_source
from ...files.outputs.atomic import check_targets, is_device, send, text_output
from ...files.outputs.comparison import write_comparison, write_ranking
from ...files.outputs.names import HDF5, PARQUET, TEXT, check_name, format_of
from ...files.source import Selection
from ...pipeline.lookout import about_codes
from ...report.console import cell, console, finite, print_json, progress, say, warn
from ...report.ranking import print_ranking, ranking_csv
from ..estimator_setup import file_defaults, use_covariance
from ..flags import check_plot
from ..preparing import announce_choice, check_share, prepare
from ..reporting import Teller, draw, telling_of_compiling

Item = TypeVar("Item")


@dataclass(frozen=True)
class Request:
    file: Path | None
    methods: str | None
    options: dict[str, Any]
    selection: Selection
    noise_cov: Path | None
    scenario: str | None
    overrides: dict[str, Any]
    trials: int | None
    seed: int
    paper: bool
    tune: bool
    jobs: int
    scheduler: str | None
    out: Path | None
    plot: Path | None
    csv: Path | None
    as_json: bool
    quiet: bool
    auto: bool
    validate: float | None


def _holds_data(path: Path) -> bool:
    with contextlib.suppress(InputError), open_source(path, Selection(takes_complex=True)):
        return True
    return False


def _check(request: Request) -> None:
    check_plot(request.plot)
    check_share(request.validate)
    if request.jobs == 0 or request.jobs > 1024:
        raise InputError(f"--jobs must be from 1 to 1024, or -1 for one a core, not {request.jobs}.")
    if request.scheduler is not None and request.jobs != -1:
        raise InputError("--jobs does not apply with --scheduler, where the cluster's workers set it.")
    if request.as_json and str(request.csv) == "-":
        raise InputError("--json and --csv would both print. Choose one, or write --csv NAME.csv.")
    if request.out is not None and (str(request.out) == "-" or is_device(request.out)):
        raise InputError("--out needs a file name. To print the results, use --json or --csv.")
    if request.file is None and request.csv is not None and request.csv.is_file() and _holds_data(request.csv):
        raise InputError(
            f"--csv would replace the recording {request.csv}. To rank methods on it, put it before --csv."
        )
    inputs = list(filter(None, [request.file, request.selection.x_file, request.noise_cov]))
    check_targets({"--out": request.out, "--plot": request.plot, "--csv": request.csv}, inputs)
    check_name("--out", request.out, HDF5, TEXT, PARQUET)
    check_name("--csv", request.csv, TEXT)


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


def _on_file(request: Request, path: Path, methods: list[str], facts: dict[str, Any]) -> League:
    """`facts` gets what the JSON says of the file. The default method chooses for `--auto`, if it takes part."""
    choosing = protocol.choosing_entry(protocol.make_entries(methods, request.options, {}, {}))
    chooser = choosing.contender.method.name
    options = choosing.contender.method_options(choosing.options)
    with prepare(
        path, request.selection, chooser, options, request.auto, request.validate, 0, request.quiet
    ) as prepared:
        source, given = prepared.source, request.options | prepared.chosen
        use_covariance(source, request.noise_cov, wanted=True)
        defaults = file_defaults(source, [find_contender(label) for label in methods], given)
        entries = protocol.make_entries(methods, given, defaults, {})
        if request.validate is not None:
            protocol.check_same_regressors(entries)
        (teller := Teller(source.remarks, request.quiet)).tell()
        if request.auto:
            others = {name: getattr(request, name) for name in ("methods", "noise_cov", "validate")} | request.options
            facts["chosen_flags"] = announce_choice(prepared, request.selection, others, request.quiet)
        _compile(entries, request.quiet)
        with progress("Comparing", source.rows, "rows", request.quiet) as advance:
            blocks = source.blocks(4096, cut=prepared.learning_rows)
            blocks = _counted(blocks, lambda block: advance(len(block.x), source.estimate_rows()))
            forgetting = _oracle_forgetting(given, defaults.get("forgetting", 1.0))
            outcomes = contest(source, blocks, entries, forgetting, prepared.learning_rows, with_reduction=True)
    lookout, lagged = prepared.lookout, any(given.get(name) for name in ("x_lags", "y_lags", "delay"))
    teller.tell([about_codes(codes)] if (codes := lookout.error_codes) else [])
    if lagged or (defaults | given).get("forgetting", 1) != 1:
        teller.tell([*lookout.about_times(), *lookout.about_holes(lagged)])
    teller.tell(prepared.warnings)
    facts.update(error_codes=codes, bad_lines=source.remarks.bad_lines, warnings=teller.warnings)
    if all(outcome.bad_input for outcome in outcomes[: len(entries)]):
        raise InputError(f"{source.name}: {outcomes[0].failure}")
    league = League.of(Path(source.name).name, methods, [outcomes])
    if not any(standing.failed or standing.mean(league.ranked_by) is not None for standing in league.standings):
        raise InputError(f"{source.name} ends within the warm-up, so nothing was predicted. Give a shorter --warmup.")
    return league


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

    with progress(f"Tuning on {scenario.name}", tuning.ROUNDS * tuning.SEEDS, "rounds", request.quiet) as advance:
        weights = tuning.tune(scenario, _entries(request, scenario, methods, {}), request.seed, pool, advance)
    machine_read = request.as_json or str(request.csv) == "-"
    for method in methods:
        line = f"Tuned on {scenario.name}: --method {protocol.as_tuned(method, weights.get(method))}"
        console(stderr=machine_read).print(cell(line), soft_wrap=True)
    return weights


def _on_scenarios(request: Request, methods: list[str]) -> Iterator[League]:
    name = request.scenario or ("all" if request.paper else "dense-20db")
    names = (PAPER_SCENARIOS if request.paper else ALL_SCENARIOS) if name == "all" else [name]
    scenarios = [find_scenario(each, **request.overrides) for each in names]
    trials = request.trials or (100 if request.paper else 20)
    for seed in (request.seed, request.seed + trials - 1):
        check_seed(seed)
    first = [_entries(request, scenario, methods, {}) for scenario in scenarios][0]
    with open_pool(request.jobs, request.scheduler) as pool:
        if request.scheduler is None:
            _compile(first, request.quiet)
        for scenario in scenarios:
            entries = _entries(request, scenario, methods, _weights(request, scenario, methods, pool))
            forgetting = _oracle_forgetting(request.options, scenario.forgetting)
            prior = scenario.prior != "none" and "prior" not in request.options
            if not request.quiet and forgetting != 1 and "forgetting" not in request.options:
                say(f"Using --forgetting {forgetting}, from {scenario.name}.")
            if not request.quiet and prior and any(entry.contender.takes_default("prior") for entry in entries):
                say(f"Using --prior {scenario.prior} for HO-RLS, from {scenario.name}.")
            tasks = ((scenario, request.seed + index, entries, forgetting) for index in range(trials))
            with progress(scenario.name, trials, "trials", request.quiet) as advance:
                league = League.of(scenario.name, methods, _counted(pool(run_trial, tasks), lambda _: advance()))
            yield league


def execute(request: Request) -> None:
    _check(request)
    methods = protocol.choose_methods(request.methods, request.paper)
    facts: dict[str, Any] = {}
    with telling_of_compiling(request.quiet):
        leagues = (
            [_on_file(request, request.file, methods, facts)] if request.file else list(_on_scenarios(request, methods))
        )
    records = finite([record for league in leagues for record in league.records()])
    for record in (record for record in records if record["failed"]):
        count = f"{record['failed']} of {record['failed'] + record['trials']} trials"
        warn(f"{record['method']} failed in {count} on {record['scenario']}: {record['failure']}")
    try:
        if request.as_json:
            print_json({"results": records, **facts})
        elif str(request.csv) == "-":
            send(None, ranking_csv(records))
        else:
            for league in leagues:
                print_ranking(league.name, league.records(), console())
    finally:  # a closed pipe must not cost the files, nor a full disk the table
        _write_files(request, leagues, records)
    if not any(record["trials"] for record in records if record["method"] != ORACLE):
        raise RunError("every method failed in every trial.")


def _write_files(request: Request, leagues: list[League], records: list[dict[str, Any]]) -> None:
    format = None if request.out is None else format_of(request.out, HDF5)
    for path in (request.csv, request.out if format == TEXT else None):
        if path is not None and str(path) != "-":
            with text_output(path) as write:
                write(ranking_csv(records))
    if request.out is not None and format == PARQUET:
        write_ranking(request.out, records)
    elif request.out is not None and format == HDF5:
        curves = (
            (league.name, s.method, s.rows, s.curve) for league in leagues for s in league.standings if len(s.rows)
        )
        write_comparison(request.out, records, curves)
    if request.plot is not None:
        draw(request.plot, functools.partial(_figure, leagues, request.plot))


def _figure(leagues: list[League], path: Path) -> bytes:
    from ...report.plots import comparison_figure

    return comparison_figure(leagues, path)
