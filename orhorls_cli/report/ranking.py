"""The results of a comparison, as tables and as CSV."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich.console import Console

from ..experiments.standings import League, Record, Standing, spelt
from .console import cell, finite
from .summary import new_table, percent

_CRITERIA = {"nrmse": "final NRMSE", "prediction_rmse": "robust one-step prediction error (trimmed RMSE)"}
_NOT_COMPILED = "*"
_NOT_COMPILED_NOTE = "* Not compiled: do not compare this time with those of compiled code."


def decibels(amplitude: Any) -> Any:
    """20 log10 of an amplitude such as the NRMSE, or of an array of them. Zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 20 * np.log10(amplitude)


def _with_spread(mean: float | None, spread: float | None, scale: float = 1.0) -> str:
    if mean is None:
        return ""
    return f"{mean * scale:#.3g}".rstrip(".") + ("" if spread is None else f" ± {spread * scale:.2g}")


def _in_decibels(standing: Standing, error_name: str) -> str:
    """The level of the mean error, and the standard deviation of the trials' levels."""
    mean = standing.mean(error_name)
    if mean is None:
        return ""
    levels = decibels(standing.final_errors(error_name))
    levels = levels[np.isfinite(levels)]
    spread = f" ± {levels.std(ddof=1):.1f}" if len(levels) > 1 else ""
    return f"{decibels(mean):.1f}{spread}"


def _recovery(record: Record) -> str:
    if record["unrecovered"]:
        return "never" if record["unrecovered"] == record["trials"] else f"{record['unrecovered']} never"
    return "" if record["recovery_samples"] is None else f"{record['recovery_samples']:.0f}"


def _ratio(record: Record) -> str:
    ratio = record["oracle_ratio"]
    if ratio is None:
        return ""
    if ratio < 100:
        return f"{ratio:.2f}"
    return f"{ratio:.0f}" if ratio < 1e6 else f"{ratio:.1e}"


def _mean_fit(record: Record, name: str) -> str:
    fits = [fit for fit in record.get("validation", {}).get(name, []) if fit is not None]
    return percent(sum(fits) / len(fits)) if fits else ""


def _mean_reduction(record: Record) -> str:
    levels = [level for level in record.get("reduction_db", []) if level is not None]
    return f"{sum(levels) / len(levels):.1f}" if levels else ""


def _time(record: Record) -> str:
    time = _with_spread(record["seconds_per_sample"], record["seconds_per_sample_std"], 1e6)
    return f"{_NOT_COMPILED} {time}" if time and not record["compiled"] else time


def _cells(standing: Standing, record: Record, in_decibels: bool) -> dict[str, str]:
    """The text of one row's scores, by header. What is unknown is empty."""
    cells = {}
    if in_decibels:
        cells["Misalignment (dB)"] = _in_decibels(standing, "nrmse")
    else:
        cells["NRMSE"] = _with_spread(record["nrmse"], record["nrmse_std"])
    cells["x oracle"] = _ratio(record)
    cells["Recovery"] = _recovery(record)

    if record["ranked_by"] == "prediction_rmse":
        if in_decibels:
            cells["Prediction error (dB)"] = _in_decibels(standing, "prediction_rmse")
        else:
            cells["Prediction error"] = _with_spread(record["prediction_rmse"], None)
        cells["Reduction (dB)"] = _mean_reduction(record)

    cells["Free run"] = _mean_fit(record, "free_run_fit")
    cells["One step"] = _mean_fit(record, "one_step_fit")
    cells["us/sample"] = _time(record)
    cells["Failed"] = f"{standing.failed}/{standing.failed + standing.trials}" if standing.failed else ""
    return cells


def _rows(league: League, in_decibels: bool) -> list[dict[str, str]]:
    """The text of a league's rows, by header, best first."""
    swept = {key: spelt(value) for key, value in league.conditions.swept.items()}
    records = finite(league.records())
    return [
        {"Method": standing.method} | swept | _cells(standing, record, in_decibels)
        for standing, record in zip(league.ranked(), records, strict=True)
    ]


def _print_table(leagues: list[League], in_decibels: bool, console: Console) -> None:
    """One table, with a section for each of the `leagues`, which are points of one sweep."""
    sections = [_rows(league, in_decibels) for league in leagues]
    rows = [row for section in sections for row in section]
    headers = [header for header in rows[0] if any(row[header] for row in rows)]
    table = new_table(*headers)
    for section in sections:
        if table.row_count:
            table.add_row()
        for row in section:
            table.add_row(*(cell(row[header]) for header in headers))

    first = leagues[0]
    trials = max(standing.trials + standing.failed for standing in first.standings)
    over = f", mean ± deviation of {trials} trials" if trials > 1 else ""
    console.print(cell(first.conditions.sweep_label, "bold") + cell(f": ranked by {_CRITERIA[first.ranked_by]}{over}"))
    console.print(table)
    if any(row["us/sample"].startswith(_NOT_COMPILED) for row in rows):
        console.print(cell(_NOT_COMPILED_NOTE))
    console.print()


def print_rankings(leagues: Sequence[League], in_decibels: bool, console: Console) -> None:
    """A table for each scenario or file. Points of a sweep that are ranked by different errors are kept apart."""
    for _, alike in itertools.groupby(leagues, key=lambda league: (league.conditions.name, league.ranked_by)):
        _print_table(list(alike), in_decibels, console)
