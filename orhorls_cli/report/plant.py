"""This module prints the summary of `orhorls identify` as text and tables, from the entries of its JSON.

A channel is the response of one output to one input. Each is a dict in the JSON's list `channels`.
"""

from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.table import Table

from ..errors import counted, listing
from ..plants.formulas import MAX_FORMULA_ERROR
from ..survey.codes import described_codes
from .console import cell, finite
from .summary import new_table, percent, print_facts

_TIME_COLUMNS = {
    "time_constants": "Time constants",
    "leads": "Leads",
    "dead_time": "Dead time",
    "periods": "Rings every",
}
"""The title of each column of times in the table of input-to-output responses, by its key in `identify`'s JSON.

"leads" are the time constants of the zeros, and "periods" are those of the oscillating poles.
"""
_OPTIONAL_COLUMNS = ("leads", "periods")
"""The table columns that are shown only if some input has a value: zeros' time constants, and oscillation periods."""


def _time_text(value: float) -> str:
    """Return a time rounded to three significant digits, and written as 12300 rather than as 1.23e+04."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:.10g}"


def _gain_text(channel: Mapping[str, Any], time_unit: str) -> str:
    """Return the gain from one input to one output as "value ± standard error", or "?" if that error is unknown.

    `channel` is the JSON record of that response. If it integrates, it has no steady-state gain, so the slope of its
    step response per `time_unit` is given.
    """
    key = "slope" if "slope" in channel else "gain"
    std_error = channel[f"{key}_std_error"]
    if std_error is None:
        return "?"
    text = f"{channel[key]:.4g} ± {std_error:.2g}"
    if key == "gain":
        return text
    singular_unit = "row" if time_unit == "rows" else time_unit
    return f"{text} per {singular_unit}"


def _facts(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the (label, text) lines above the tables: the samples, glitches, error codes and left-out columns.

    Glitches are readings that the fit rejected as outliers, and error codes are values such as -999 in place of a
    reading. Left-out columns are those that were not used as inputs.
    """
    unit = summary["time_unit"]
    samples = f"{summary['samples']:,}"
    if unit != "rows":
        unit_text = "s" if unit == "s" else f"of {unit}"
        samples += f", {summary['sample_time']:.6g} {unit_text} apart"
    facts = [("Samples", samples)]
    if summary["validation"] is not None:
        facts.append(("Glitches", f"{summary['outlier_fraction']:.2%} of the outputs"))
    if summary["error_codes"]:
        facts.append(("Error codes", described_codes(summary["error_codes"])))
    if summary["bad_lines"]:
        facts.append(("Bad lines", f"{summary['bad_lines']:,}, read as gaps"))

    names_by_reason: dict[str, list[str]] = {}
    for name, reason in summary.get("left_out", {}).items():
        names_by_reason.setdefault(reason, []).append(name)
    for line, (reason, names) in enumerate(names_by_reason.items()):
        label = "Left out" if line == 0 else ""
        facts.append((label, f"{listing(names, 12)}: {reason}"))
    return facts


def _has_formula(channel: Mapping[str, Any]) -> bool:
    """Return whether the `channel`'s gain, time constants and dead time reproduce the model's response closely.

    A channel is the JSON record of one output's response to one input. If they do not reproduce it, its time constants
    describe only the model's main poles.
    """
    return channel["formula_error"] is not None and channel["formula_error"] <= MAX_FORMULA_ERROR


def _time_texts(channel: Mapping[str, Any]) -> dict[str, str]:
    """Return the table's text for the time constants, leads, dead time and periods of a `channel`, by their JSON keys.

    A channel is the JSON record of one output's response to one input. Its leads are the time constants of its zeros,
    and its periods are those of its oscillating poles.
    """
    lags = [_time_text(lag) for lag in channel["time_constants"]]
    if "slope" in channel:
        lags.insert(0, "integrates")
    return {
        "time_constants": listing(lags, 3) if lags else "none",
        "leads": listing([_time_text(lead) for lead in channel["leads"]], 2),
        "dead_time": _time_text(channel["dead_time"]),
        "periods": listing([_time_text(period) for period in channel["periods"]], 2),
    }


def _channel_table(channels: list[Mapping[str, Any]], time_unit: str) -> Table:
    """Return a table of one output's `channels`, with a line for each input: its gain, time constants and dead time.

    A star marks an input whose response those numbers do not reproduce. A channel is the JSON record of the response to
    one input. The columns of leads (time constants of zeros) and of oscillation periods are shown only if some channel
    has any.
    """
    keys = [key for key in _TIME_COLUMNS if key not in _OPTIONAL_COLUMNS or any(channel[key] for channel in channels)]
    titles = [f"{_TIME_COLUMNS[key]} ({time_unit})" for key in keys]
    table = new_table("Input", "Gain", *titles)
    for channel in channels:
        name = channel["input"] if _has_formula(channel) else f"{channel['input']} *"
        texts = _time_texts(channel)
        table.add_row(cell(name), cell(_gain_text(channel, time_unit)), *(texts[key] for key in keys))
    return table


def _fit_text(validation: Mapping[str, Any], output: int) -> str:
    """Return a phrase such as "a free-run fit of 98.4% on its own 2,000 rows" for the output with this index.

    A free run is a simulation from the inputs alone. `validation` is the entry of that name in `identify`'s JSON.
    """
    if validation["unseen"]:
        rows = counted(validation["rows"], "unseen row")
    else:
        rows = f"its own {counted(validation['rows'], 'row')}"
    return f"a free-run fit of {percent(validation['free_run_fit'][output])} on {rows}"


def print_plant(summary: Mapping[str, Any], console: Console) -> None:
    """Print the JSON `summary` of an identified plant: facts about the log, then each output's fit and channels.

    A channel is the response to one input, which is shown as a gain, time constants and a dead time.
    """
    summary = finite(dict(summary))
    print_facts(_facts(summary), console)
    for output, (name, model) in enumerate(zip(summary["outputs"], summary["models"], strict=True)):
        channels = [channel for channel in summary["channels"] if channel["output"] == name]
        kind = "a process model" if model == "process" else f"a model of order {model}"
        console.print()
        console.print(cell(name, "bold") + cell(f": {kind}, with {_fit_text(summary['validation'], output)}"))
        console.print(_channel_table(channels, summary["time_unit"]))
        if not all(map(_has_formula, channels)):
            console.print(cell("* No short formula fits. These are its main poles: use --export."))


def print_replay(summary: Mapping[str, Any], console: Console) -> None:
    """Print the JSON `summary` of a simulation by `--load-model`: facts about the log, then each output's fit."""
    summary = finite(dict(summary))
    print_facts(_facts(summary), console)
    console.print()
    validation = summary["validation"]
    for output, name in enumerate(summary["outputs"]):
        result = "simulated, with no readings to compare" if validation is None else _fit_text(validation, output)
        console.print(cell(name, "bold") + cell(f": {result}"))
