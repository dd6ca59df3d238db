"""This module compares the methods on a data file, once for each combination of the values of `--sweep`."""

from pathlib import Path
from typing import Any

from ...errors import InputError
from ...experiments import protocol
from ...experiments.contenders import Entry, find_contender
from ...experiments.contest import check_entries, contest
from ...experiments.outcome import Outcome
from ...experiments.results import Comparison, ContestConditions
from ...files.source import Source
from ...findings import Finding
from ...pipeline.run.source_survey import about_codes
from ...report.console import progress
from ..chosen_flags import announce_choice
from ..estimator_setup import file_defaults, use_covariance
from ..preparing import PreparedData, depends_on_row_order, has_lags, prepare
from ..warning import warn
from .common import NotePrinter, compile_methods, oracle_forgetting, with_progress
from .request import CompareRequest
from .sweeps import naming_point

_BLOCK_ROWS = 4096
"""The most rows that are given to the methods at a time."""


def compare_on_file(
    request: CompareRequest, path: Path, methods: list[str], notes: NotePrinter
) -> tuple[list[Comparison], dict[str, Any]]:
    """Run the `methods` on the file at `path`, which is read anew for each combination of `--sweep` values.

    Return a comparison for each combination, and the JSON's entries about the file. The options of all of them are
    checked before the first one is run.
    """
    points = request.points()
    methods_for_auto = []
    for point in points:
        with naming_point(point.swept):
            methods_for_auto.append(_method_for_auto(point, methods))

    comparisons: list[Comparison] = []
    for point, (method, options) in zip(points, methods_for_auto, strict=True):
        with prepare(
            path, point.selection, method, options, point.auto, point.validate, skip=0, quiet=point.quiet
        ) as prepared:
            use_covariance(prepared.source, point.noise_cov, wanted=True)
            if request.sweeps and not comparisons:
                for each in points:
                    with naming_point(each.swept):
                        _check_point(prepared.source, each, methods)
            with naming_point(point.swept):
                comparisons.append(_compare_at_point(point, prepared, methods, notes))

    json_entries: dict[str, Any] = {}
    if request.auto and not request.sweeps:
        json_entries["chosen_flags"] = comparisons[0].chosen_flags
    json_entries["error_codes"] = prepared.survey.error_codes
    json_entries["bad_lines"] = prepared.source.remarks.bad_lines
    return comparisons, json_entries


def _method_for_auto(request: CompareRequest, methods: list[str]) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of the one method for which `--auto` would choose the inputs, lags and so on.

    It is the default method if that is among `methods`, and otherwise the last of them. For a filter written in Python,
    the built-in method that makes its initial batch fit is returned.
    """
    entries = protocol.make_entries(methods, request.options, defaults={}, weights={})
    entry = protocol.entry_for_auto(entries)
    return entry.contender.method.name, entry.contender.method_options(entry.options)


def _file_entries(
    source: Source, methods: list[str], given: dict[str, Any], is_validated: bool
) -> tuple[list[Entry], dict[str, Any]]:
    """Return each method with its options, and the default options that were taken from the file's attributes.

    `given` holds the options from flags. If `is_validated`, for `--validate`, all methods must have the same lags and
    delay, or InputError is raised.
    """
    contenders = [find_contender(label) for label in methods]
    defaults = file_defaults(source, contenders, given)
    entries = protocol.make_entries(methods, given, defaults, weights={})
    if is_validated:
        protocol.check_same_regressors(entries)
    return entries, defaults


def _nothing_predicted(source: Source) -> InputError:
    """Return the error for a file that is too short for any method to make a prediction."""
    return InputError(f"{source.name} ends within the warm-up, so nothing was predicted. Give a shorter --warmup.")


def _check_point(source: Source, point: CompareRequest, methods: list[str]) -> None:
    """Raise InputError if the options of `point`, one combination of `--sweep` values, do not suit the file's size.

    No row is read. A warm-up (the first rows, which are fitted all at once) that is too long is caught only if the
    number of rows is known, which it is not for a text file.
    """
    entries, _ = _file_entries(source, methods, point.options, point.validate is not None)
    check_entries(source, entries)
    shortest_warmup = min(entry.options.get("warmup", 0) for entry in entries)
    if source.truth is None and source.rows and shortest_warmup >= source.rows:
        raise _nothing_predicted(source)


def _compare_at_point(
    point: CompareRequest, prepared: PreparedData, methods: list[str], notes: NotePrinter
) -> Comparison:
    """Run the `methods` on the open file with the options of one `point`, print any warnings, and return the results.

    `point` is the request with one value filled in for each flag of `--sweep`. Raise InputError if every method refused
    the data, or if nothing was predicted.
    """
    source = prepared.source
    conditions = ContestConditions(Path(source.name).name, swept=point.swept)
    given = point.options | prepared.chosen
    entries, defaults = _file_entries(source, methods, given, point.validate is not None)
    notes.print_reader_remarks(source.remarks)

    chosen_flags = None
    if point.auto:
        others = {"methods": point.methods, "noise_cov": point.noise_cov, "validate": point.validate}
        chosen_flags = announce_choice(prepared, point.selection, others | point.options, point.quiet)

    compile_methods(entries, point.quiet)
    forgetting = oracle_forgetting(given, defaults.get("forgetting", 1.0))
    outcomes = _run_contest(prepared, entries, forgetting, f"Comparing on {conditions.point_label}", point.quiet)
    notes.print_reader_remarks(source.remarks)
    warn(*_file_findings(prepared, defaults | given))
    if all(outcome.bad_input for outcome in outcomes[: len(entries)]):
        raise InputError(f"{source.name}: {outcomes[0].failure}")

    comparison = Comparison.of(conditions, methods, [outcomes])
    comparison.chosen_flags = chosen_flags
    has_failure = any(result.failed for result in comparison.results)
    has_score = any(result.mean(comparison.ranked_by) is not None for result in comparison.results)
    if not has_failure and not has_score:
        raise _nothing_predicted(source)
    return comparison


def _run_contest(
    prepared: PreparedData, entries: list[Entry], forgetting: float, title: str, quiet: bool
) -> list[Outcome]:
    """Feed the whole file to the methods in `entries`, under a progress bar with this `title`. Return their scores.

    If the file holds the true system and outliers, as a simulated one does, the last outcome is that of the oracle: a
    reference estimator that is told which readings are outliers. `forgetting` is the oracle's forgetting factor.
    """
    source = prepared.source
    with progress(title, source.rows, "rows", quiet) as advance:
        blocks = source.blocks(_BLOCK_ROWS, cut=prepared.learning_rows)
        blocks = with_progress(blocks, lambda block: advance(len(block.x), source.estimate_rows()))
        return contest(source, blocks, entries, forgetting, prepared.learning_rows, with_reduction=True)


def _file_findings(prepared: PreparedData, options: dict[str, Any]) -> list[Finding]:
    """Return the warnings about a file that has been read to its end.

    They concern error codes (values such as -999 that a sensor writes in place of a reading), disordered or uneven
    times, and the choices of `--auto`. The methods' `options` decide whether the order and the spacing of the rows
    matter.
    """
    survey = prepared.survey
    codes = survey.error_codes
    findings = [about_codes(codes)] if codes else []
    order_matters = depends_on_row_order(options)
    if order_matters:
        findings += survey.about_order()
    findings += survey.about_times(order_matters, has_lags(options))
    return findings + prepared.findings
