"""The results of a comparison, as tables and as CSV."""

import json
from collections.abc import Callable
from typing import Any

from rich.console import Console

from ..files.outputs.csv_rows import text_rows
from .console import cell, finite
from .summary import new_table, percent

Record = dict[str, Any]
_CRITERIA = {"nrmse": "final NRMSE", "prediction_rmse": "robust one-step prediction error (trimmed RMSE)"}


def _with_spread(mean: float | None, spread: float | None, scale: float = 1.0) -> str:
    if mean is None:
        return ""
    return f"{mean * scale:#.3g}".rstrip(".") + ("" if spread is None else f" ± {spread * scale:.2g}")


def _recovery(record: Record) -> str:
    if record["unrecovered"]:
        return "never" if record["unrecovered"] == record["trials"] else f"{record['unrecovered']} never"
    return "" if record["recovery_samples"] is None else f"{record['recovery_samples']:.0f}"


def _ratio(record: Record) -> str:
    ratio = record["oracle_ratio"]
    return "" if ratio is None else f"{ratio:.2f}" if ratio < 100 else f"{ratio:.0f}" if ratio < 1e6 else f"{ratio:.1e}"


def _mean_fit(record: Record, name: str) -> str:
    fits = [fit for fit in record.get("validation", {}).get(name, []) if fit is not None]
    return percent(sum(fits) / len(fits)) if fits else ""


def _mean_reduction(record: Record) -> str:
    levels = [level for level in record.get("reduction_db", []) if level is not None]
    return f"{sum(levels) / len(levels):.1f}" if levels else ""


def print_ranking(name: str, records: list[Record], console: Console) -> None:
    records = finite(records)
    criterion, trials = (records[0]["ranked_by"], max(record["trials"] + record["failed"] for record in records))
    columns: dict[str, Callable[[Record], str]] = {
        "NRMSE": lambda record: _with_spread(record["nrmse"], record["nrmse_std"]),
        "x oracle": _ratio,
        "Recovery": _recovery,
        "Prediction error": lambda record: (
            "" if criterion == "nrmse" else _with_spread(record["prediction_rmse"], None)
        ),
        "Reduction (dB)": lambda record: "" if criterion == "nrmse" else _mean_reduction(record),
        "Free run": lambda record: _mean_fit(record, "free_run_fit"),
        "One step": lambda record: _mean_fit(record, "one_step_fit"),
        "us/sample": lambda record: _with_spread(record["seconds_per_sample"], record["seconds_per_sample_std"], 1e6),
        "Failed": lambda record: f"{record['failed']}/{trials}" if record["failed"] else "",
    }
    columns = {header: show for header, show in columns.items() if any(map(show, records))}
    table = new_table("Method", *columns)
    for record in records:
        table.add_row(record["method"], *(show(record) for show in columns.values()))
    over = f", mean ± deviation of {trials} trials" if trials > 1 else ""
    console.print(cell(name, "bold") + cell(f": ranked by {_CRITERIA[criterion]}{over}"))
    console.print(table)
    console.print()


def ranking_csv(records: list[Record]) -> bytes:
    names = list(dict.fromkeys(name for record in records for name in record))
    cells = ([record.get(name) for name in names] for record in finite(records))
    return text_rows(
        [names, *([json.dumps(each) if isinstance(each, dict | list) else each for each in row] for row in cells)]
    )
