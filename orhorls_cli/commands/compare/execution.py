"""This module carries out `orhorls compare`: it runs the methods on a file or on scenarios, and gives the results."""

from collections.abc import Iterator
from typing import Any

from ...errors import RunError
from ...experiments import protocol
from ...experiments.outcome import ORACLE
from ...experiments.results import Comparison
from ...findings import Finding
from ..reporting import compilation_notice
from ..warning import common_json_entries, warn
from .common import NotePrinter
from .on_file import compare_on_file
from .on_scenarios import compare_on_scenarios
from .request import CompareRequest, check_request
from .writing import give_results


def execute(request: CompareRequest) -> None:
    """Run the comparisons that `request` asks for, and print and write their results.

    A method that fails gives a warning. If every method fails in every trial, RunError is raised after the results.
    """
    check_request(request)
    methods = protocol.choose_methods(request.methods, request.paper)
    notes = NotePrinter(request.quiet)
    json_entries: dict[str, Any] = {}
    with compilation_notice(request.quiet):
        if request.file is None:
            comparisons = compare_on_scenarios(request, methods, notes)
        else:
            comparisons, json_entries = compare_on_file(request, request.file, methods, notes)

    for comparison in comparisons:
        warn(*_failure_warnings(comparison))
    give_results(request, comparisons, json_entries | common_json_entries())

    if not any(_has_any_success(comparison) for comparison in comparisons):
        raise RunError("every method failed in every trial.")


def _failure_warnings(comparison: Comparison) -> Iterator[Finding]:
    """Yield a warning for each method that failed in any trial, with the message of its first failure."""
    for result in comparison.ranked():
        if result.failed:
            count = f"{result.failed} of {result.failed + result.trials} trials"
            message = f"{result.method} failed in {count} on {comparison.conditions.point_label}: {result.failure}"
            yield Finding("method_failed", message)


def _has_any_success(comparison: Comparison) -> bool:
    """Return whether some method other than the oracle gave a result in at least one trial.

    The oracle is the reference estimator that is told which readings are outliers.
    """
    return any(result.trials for result in comparison.results if result.method != ORACLE)
