"""The summary of `orhorls identify`."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.table import Table

from ..errors import counted, listing
from ..plants.formulas import WORST_ERROR
from ..survey.codes import described_codes
from .console import cell, finite
from .summary import new_table, percent, print_facts


def _time(value: float) -> str:
    return f"{float(f'{value:.3g}'):.10g}"


def _effect(channel: Mapping[str, Any], unit: str) -> str:
    name = "slope" if "slope" in channel else "gain"
    if (error := channel[f"{name}_std_error"]) is None:
        return "?"
    return f"{channel[name]:.4g} ± {error:.2g}" + f" per {unit}" * (name == "slope")


def _facts(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    unit = summary["time_unit"]
    spacing = "" if unit == "rows" else f", {summary['sample_time']:.6g} {unit if unit == 's' else 'of ' + unit} apart"
    facts = [("Samples", f"{summary['samples']:,}{spacing}")]
    if summary["validation"] is not None:
        facts.append(("Glitches", f"{summary['outlier_fraction']:.2%} of the outputs"))
    if summary["error_codes"]:
        facts.append(("Error codes", described_codes(summary["error_codes"])))
    if summary["bad_lines"]:
        facts.append(("Bad lines", f"{summary['bad_lines']:,}, read as gaps"))

    by_reason: dict[str, list[str]] = {}
    for name, reason in summary.get("left_out", {}).items():
        by_reason.setdefault(reason, []).append(name)
    for at, (reason, names) in enumerate(by_reason.items()):
        facts.append(("" if at else "Left out", f"{listing(names, 12)}: {reason}"))
    return facts


def _has_formula(channel: Mapping[str, Any]) -> bool:
    return channel["formula_error"] is not None and channel["formula_error"] <= WORST_ERROR


def _channel_table(channels: list[Mapping[str, Any]], unit: str) -> Table:
    """The columns of leads and of periods are shown only if some channel has any."""
    titles = {"time_constants": "Time constants", "leads": "Leads", "dead_time": "Dead time", "periods": "Rings every"}
    shown = [key for key in titles if key not in ("leads", "periods") or any(each[key] for each in channels)]
    table = new_table("Input", "Gain", *(f"{titles[key]} ({unit})" for key in shown))
    for each in channels:
        lags = list(map(_time, each["time_constants"]))
        texts = {
            "time_constants": listing(["integrates", *lags] if "slope" in each else lags, 3) or "none",
            "leads": listing(list(map(_time, each["leads"])), 2),
            "dead_time": _time(each["dead_time"]),
            "periods": listing(list(map(_time, each["periods"])), 2),
        }
        name = each["input"] if _has_formula(each) else f"{each['input']} *"
        table.add_row(cell(name), cell(_effect(each, unit.removesuffix("s") or unit)), *(texts[key] for key in shown))
    return table


def _fit_text(scores: Mapping[str, Any], output: int) -> str:
    rows = counted(scores["rows"], "unseen row") if scores["unseen"] else f"its own {counted(scores['rows'], 'row')}"
    return f"a free-run fit of {percent(scores['free_run_fit'][output])} on {rows}"


def print_plant(summary: Mapping[str, Any], console: Console) -> None:
    summary = finite(dict(summary))
    print_facts(_facts(summary), console)
    for at, (output, model) in enumerate(zip(summary["outputs"], summary["models"], strict=True)):
        channels = [each for each in summary["channels"] if each["output"] == output]
        kind = "a process model" if model == "process" else f"a model of order {model}"
        console.print()
        console.print(cell(output, "bold") + cell(f": {kind}, with {_fit_text(summary['validation'], at)}"))
        console.print(_channel_table(channels, summary["time_unit"]))
        if not all(map(_has_formula, channels)):
            console.print(cell("* No short formula fits. These are its main poles: use --export."))


def print_replay(summary: Mapping[str, Any], console: Console) -> None:
    summary = finite(dict(summary))
    print_facts(_facts(summary), console)
    console.print()
    scores = summary["validation"]
    for at, output in enumerate(summary["outputs"]):
        result = "simulated, with no readings to compare" if scores is None else _fit_text(scores, at)
        console.print(cell(output, "bold") + cell(f": {result}"))
