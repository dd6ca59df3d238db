"""The summary of a run, for people."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from ..errors import counted, listing
from .console import cell, finite

_MOST_ROWS, _MOST_GAINS = 40, 12
_MOST_LEVELS = 6
_PIPE_WIDTH = 200
Value = float | list[Any] | None
"""A number of a summary: real, a pair [real, imaginary], or unknown."""


def new_table(*headers: str, title: str | None = None) -> Table:
    """A table whose first column is text, and whose others are numbers that are never cropped."""
    heading = None if title is None else cell(title, "bold")
    table = Table(box=box.SIMPLE_HEAD, title=heading, title_justify="left", show_edge=False, pad_edge=False)
    table.collapse_padding = True
    for index, header in enumerate(headers):
        table.add_column(cell(header), justify="right" if index else "left", overflow="fold")
    return table


def duration(seconds: float) -> str:
    scale, unit = (1e6, "us") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1.0, "s")
    return f"{seconds * scale:.3g} {unit}"


def _facts(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    shape = f"{counted(len(summary['regressors']), 'regressor')}, {counted(len(summary['outputs']), 'output')}"
    if "conjugate_system" in summary:
        shape += ", complex"
    facts = [("Method", summary["method"]), ("Samples", f"{summary['samples']:,} ({shape})")]
    if summary["missing_inputs"] or summary["missing_outputs"]:
        rows, values = counted(summary["missing_inputs"], "row"), counted(summary["missing_outputs"], "output value")
        facts.append(("Missing", f"an input in {rows}; {values}"))
    if summary["bad_lines"]:
        facts.append(("Bad lines", f"{summary['bad_lines']:,}, read as gaps"))
    if summary["nrmse"] is not None:
        facts.append(("NRMSE", f"{summary['nrmse']:.3g}"))
    if summary["prediction_rmse"] is not None:
        facts.append(("Prediction error", f"{summary['prediction_rmse']:.3g} (one-step RMSE, gross errors trimmed)"))
    if any(level is not None for level in summary["reduction_db"]):
        levels = ["?" if level is None else f"{level:.1f}" for level in summary["reduction_db"]]
        facts.append(("Reduction", f"{listing(levels, _MOST_LEVELS)} dB (no error left out)"))
    if summary["outlier_fraction"] is not None:
        rates = [(name, summary[f"outlier_{name}"]) for name in ("precision", "recall")]
        known = "".join(f", {name} {rate:.1%}" for name, rate in rates if rate is not None)
        facts.append(("Flagged", f"{summary['outlier_fraction']:.2%} of entries{known}"))
    if summary["parameters"]["detect_changes"]:
        places = zip(summary["changes"], summary["change_times"], strict=True)
        rows = listing([str(row) if time is None else f"{row} ({time})" for row, time in places], 8)
        facts.append(("Changes", f"at row {rows}" if rows else "none"))
    if summary["parameters"]["forgetting"] == "auto" and summary["memory"]:
        lengths = ["all" if rows is None else f"{rows:,.0f}" for rows in summary["memory"]]
        facts.append(("Memory", f"{listing(lengths, 12)} rows"))
    if summary.get("poles"):
        poles = [
            f"{real:.4g}" + f" ± {imaginary:.3g}i" * (imaginary > 0)
            for real, imaginary in summary["poles"]
            if imaginary >= 0
        ]
        facts.append(("Poles", f"{listing(poles, 4)} ({'stable' if summary['stable'] else 'unstable'})"))
    if summary["seconds_per_sample"] is not None:
        facts.append(("Time per sample", duration(summary["seconds_per_sample"])))
    if summary["warm_start_seconds"]:
        facts.append(("Warm start", duration(summary["warm_start_seconds"])))
    return facts


def _number(value: Value, digits: int) -> str:
    if value is None or (isinstance(value, list) and None in value):
        return "?"
    if isinstance(value, list):
        real, imaginary = value
        return f"{real:.{digits}g}{imaginary:+.{digits}g}j"
    return f"{value:.{digits}g}"


def _with_error(value: Value, error: Value, digits: int) -> str:
    """A complex coefficient gets the larger of its parts' errors. One that is exactly 0 was not estimated."""
    values = value if isinstance(value, list) else [value]
    errors = error if isinstance(error, list) else [error]
    shown = _number(value, digits)
    if not any(values) or None in errors:
        return shown
    return f"{shown} ± {max(filter(None, errors), default=0.0):.2g}"


def _coefficients(summary: Mapping[str, Any], digits: int, with_errors: bool) -> Table:
    unknown = [None] * len(summary["outputs"])
    table = new_table("Coefficient", *summary["outputs"])

    def add_row(name: str, values: Sequence[Value], errors: Sequence[Value] | None) -> None:
        pairs = zip(values, errors if errors and with_errors else unknown, strict=True)
        table.add_row(cell(name), *(_with_error(value, error, digits) for value, error in pairs))

    def add_regressor(name: str, system: list[list[Value]], at: int) -> None:
        errors = summary["std_error"] and [row[at] for row in summary["std_error"]]
        add_row(name, [row[at] for row in system], errors)

    for at, name in enumerate(summary["regressors"]):
        add_regressor(name, summary["system"], at)
    for at in _conjugated(summary.get("conjugate_system")):
        add_regressor(f"conj({summary['regressors'][at]})", summary["conjugate_system"], at)
    if summary["intercept"] is not None:
        add_row("(intercept)", summary["intercept"], summary["intercept_std_error"])
    return table


def _conjugated(conjugate: list[list[Value]] | None) -> list[int]:
    """The columns of a conjugate system or gain that are not 0, as they are for a real regressor."""
    columns = zip(*conjugate or [], strict=True)
    return [at for at, column in enumerate(columns) if any(value != [0, 0] for value in column)]


def percent(fit: float | None) -> str:
    return "?" if fit is None else "diverges" if fit < -1e4 else f"{fit:.1f}%"


def _fits(summary: Mapping[str, Any]) -> Table:
    scores = summary["validation"]
    table = new_table(f"Fit on the last {scores['rows']:,} rows", "Free run", "One step")
    for name, *fits in zip(summary["outputs"], scores["free_run_fit"], scores["one_step_fit"], strict=True):
        table.add_row(cell(name), *map(percent, fits))
    return table


def _gains(summary: Mapping[str, Any]) -> Table:
    table = new_table("Steady-state gain", *summary["outputs"])
    for name, gains in zip(summary["inputs"], zip(*summary["gain"], strict=True), strict=True):
        table.add_row(cell(name), *(_number(gain, 4) for gain in gains))
    for at in _conjugated(summary.get("conjugate_gain")):
        table.add_row(
            cell(f"conj({summary['inputs'][at]})"), *(_number(row[at], 4) for row in summary["conjugate_gain"])
        )
    return table


def print_facts(facts: list[tuple[str, str]], console: Console) -> None:
    for name, value in facts:
        console.print(cell(f"{name:<18}", "bold") + cell(value))


def print_summary(summary: Mapping[str, Any], console: Console) -> None:
    summary = finite(dict(summary))
    print_facts(_facts(summary), console)
    if summary["system"] is None:
        return
    if "validation" in summary:
        console.print()
        console.print(_fits(summary))
    parameters = summary["parameters"]
    if (parameters["x_lags"] or parameters["y_lags"]) and max(
        len(summary["inputs"]), len(summary["outputs"])
    ) <= _MOST_GAINS:
        console.print()
        console.print(_gains(summary))
    console.print()
    if len(summary["regressors"]) <= _MOST_ROWS and len(summary["outputs"]) <= _MOST_ROWS:
        unlimited = console.options.update_width(10 * _PIPE_WIDTH)
        for digits, with_errors in ((5, True), (5, False), (3, False)):
            table = _coefficients(summary, digits, with_errors)
            if console.measure(table, options=unlimited).maximum <= min(console.width, _PIPE_WIDTH):
                console.print(table)
                return
    console.print("The coefficients do not fit the screen: --json and --out have them.")
