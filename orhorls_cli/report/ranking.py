"""This module prints the results of `orhorls compare` as tables, with the best method first."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich.console import Console

from ..experiments.results import Comparison, MethodResult, ResultRecord, format_flag_value
from .console import cell, finite
from .summary import new_table, percent

_CRITERIA = {"nrmse": "final NRMSE", "prediction_rmse": "robust one-step prediction error (trimmed RMSE)"}
"""How a table's title describes each error by which the methods can be ranked."""
_NOT_COMPILED = "*"
"""The mark before the running time of a method that is written in Python, and not compiled by Numba."""
_NOT_COMPILED_NOTE = "* Not compiled: do not compare this time with those of compiled code."
"""The footnote under a table in which some running time is marked as that of a method that is not compiled."""


def decibels(amplitude: Any) -> Any:
    """Return 20 log10 of an amplitude such as the NRMSE, or of an array of them. Zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 20 * np.log10(amplitude)


def _format_mean(mean: float | None, deviation: float | None, scale: float = 1.0) -> str:
    """Return "mean ± deviation", both multiplied by `scale`. With no deviation give the mean, and with no mean ""."""
    if mean is None:
        return ""
    text = f"{mean * scale:#.3g}".rstrip(".")
    if deviation is not None:
        text += f" ± {deviation * scale:.2g}"
    return text


def _format_decibels(result: MethodResult, error_name: str) -> str:
    """Return a method's mean error in decibels, ± the standard deviation of its trials' own errors in decibels.

    `error_name` is "nrmse" or "prediction_rmse". The text is empty if that error is unknown.
    """
    mean = result.mean(error_name)
    if mean is None:
        return ""
    levels = decibels(result.final_errors(error_name))
    levels = levels[np.isfinite(levels)]
    spread = f" ± {levels.std(ddof=1):.1f}" if len(levels) > 1 else ""
    return f"{decibels(mean):.1f}{spread}"


def _format_recovery(record: ResultRecord) -> str:
    """Return the mean number of rows that a method took to recover from a change of system, or "" with no change.

    It has recovered once the relative error of its coefficients is under 0.05 after the true ones jumped. If it did not
    recover in 3 trials, the text is "3 never", or just "never" if that is all trials.
    """
    unrecovered = record["unrecovered"]
    if unrecovered:
        return "never" if unrecovered == record["trials"] else f"{unrecovered} never"
    if record["recovery_samples"] is None:
        return ""
    return f"{record['recovery_samples']:.0f}"


def _format_oracle_ratio(record: ResultRecord) -> str:
    """Return a method's NRMSE as a multiple of the oracle's, with fewer decimals the larger it is. Empty if unknown.

    The NRMSE is the coefficients' relative error. The oracle is a reference estimator that is told which readings are
    outliers.
    """
    ratio = record["oracle_ratio"]
    if ratio is None:
        return ""
    if ratio < 100:
        return f"{ratio:.2f}"
    return f"{ratio:.0f}" if ratio < 1e6 else f"{ratio:.1e}"


def _format_mean_fit(record: ResultRecord, name: str) -> str:
    """Return the mean over the outputs of the validation fit `name`, as a percentage. Empty if there is none.

    `name` is "free_run_fit" (simulated from the inputs alone) or "one_step_fit" (predicted one row ahead).
    """
    fits = [fit for fit in record.get("validation", {}).get(name, []) if fit is not None]
    return percent(sum(fits) / len(fits)) if fits else ""


def _format_mean_reduction(record: ResultRecord) -> str:
    """Return the mean over the outputs of a method's `reduction_db`, to one decimal. Empty if there is none.

    An output's reduction is its power over the power of its prediction error, in decibels.
    """
    levels = [level for level in record.get("reduction_db", []) if level is not None]
    return f"{sum(levels) / len(levels):.1f}" if levels else ""


def _format_time(record: ResultRecord) -> str:
    """Return a method's time for a row, in microseconds, with a mark before it if the method is not compiled."""
    time = _format_mean(record["seconds_per_sample"], record["seconds_per_sample_std"], scale=1e6)
    return f"{_NOT_COMPILED} {time}" if time and not record["compiled"] else time


def _cells(result: MethodResult, record: ResultRecord, in_decibels: bool) -> dict[str, str]:
    """Return the text of each score in one method's row of the table, by column header. An unknown score is empty.

    `record` is the same method's row of the JSON results.
    """
    cells = {}
    if in_decibels:
        cells["Misalignment (dB)"] = _format_decibels(result, "nrmse")
    else:
        cells["NRMSE"] = _format_mean(record["nrmse"], record["nrmse_std"])
    cells["x oracle"] = _format_oracle_ratio(record)
    cells["Recovery"] = _format_recovery(record)

    if record["ranked_by"] == "prediction_rmse":
        if in_decibels:
            cells["Prediction error (dB)"] = _format_decibels(result, "prediction_rmse")
        else:
            cells["Prediction error"] = _format_mean(record["prediction_rmse"], None)
        cells["Reduction (dB)"] = _format_mean_reduction(record)

    cells["Free run"] = _format_mean_fit(record, "free_run_fit")
    cells["One step"] = _format_mean_fit(record, "one_step_fit")
    cells["us/sample"] = _format_time(record)
    cells["Failed"] = f"{result.failed}/{result.failed + result.trials}" if result.failed else ""
    return cells


def _rows(comparison: Comparison, in_decibels: bool) -> list[dict[str, str]]:
    """Return a row of the table for each method, the best first. A row holds the text of its cells, by header."""
    swept = {key: format_flag_value(value) for key, value in comparison.conditions.swept.items()}
    records = finite(comparison.records())
    rows = []
    for result, record in zip(comparison.ranked(), records, strict=True):
        rows.append({"Method": result.method} | swept | _cells(result, record, in_decibels))
    return rows


def _print_table(comparisons: list[Comparison], in_decibels: bool, console: Console) -> None:
    """Print one table, with a section for each of the `comparisons`, which differ in the values of `--sweep`.

    A column that would be empty in every row is left out.
    """
    sections = [_rows(comparison, in_decibels) for comparison in comparisons]
    rows = [row for section in sections for row in section]
    headers = [header for header in rows[0] if any(row[header] for row in rows)]
    table = new_table(*headers)
    for section in sections:
        if table.row_count:
            table.add_row()
        for row in section:
            table.add_row(*(cell(row[header]) for header in headers))

    first = comparisons[0]
    trials = max(result.trials + result.failed for result in first.results)
    over = f", mean ± deviation of {trials} trials" if trials > 1 else ""
    console.print(cell(first.conditions.sweep_label, "bold") + cell(f": ranked by {_CRITERIA[first.ranked_by]}{over}"))
    console.print(table)
    if any(row["us/sample"].startswith(_NOT_COMPILED) for row in rows):
        console.print(cell(_NOT_COMPILED_NOTE))
    console.print()


def print_rankings(comparisons: Sequence[Comparison], in_decibels: bool, console: Console) -> None:
    """Print a table of the methods, the best first, for each simulated scenario or data file.

    The comparisons for the values of `--sweep` share a table, unless they are ranked by different kinds of error.
    """

    def table_key(comparison: Comparison) -> tuple[str, str]:
        return comparison.conditions.name, comparison.ranked_by

    for _, group in itertools.groupby(comparisons, key=table_key):
        _print_table(list(group), in_decibels, console)
