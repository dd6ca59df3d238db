"""The summary of `orhorls identify`."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from ..errors import counted, listing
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
    facts = [
        ("Samples", f"{summary['samples']:,}{spacing}"),
        ("Glitches", f"{summary['outlier_fraction']:.2%} of the outputs"),
    ]
    facts += [("Error codes", described_codes(summary["error_codes"]))] * bool(summary["error_codes"])
    facts += [("Bad lines", f"{summary['bad_lines']:,}, read as gaps")] * bool(summary["bad_lines"])
    by_reason: dict[str, list[str]] = {}
    for name, reason in summary["left_out"].items():
        by_reason.setdefault(reason, []).append(name)
    return facts + [
        ("Left out" * (not at), f"{listing(names, 12)}: {reason}")
        for at, (reason, names) in enumerate(by_reason.items())
    ]


def print_plant(summary: Mapping[str, Any], console: Console) -> None:
    summary = finite(dict(summary))
    print_facts(_facts(summary), console)
    unit, scores = summary["time_unit"], summary["validation"]
    for output, model, fit in zip(summary["outputs"], summary["models"], scores["free_run_fit"], strict=True):
        channels = [each for each in summary["channels"] if each["output"] == output]
        rings = any(each["periods"] for each in channels)
        table = new_table(
            "Input", "Gain", f"Time constants ({unit})", f"Dead time ({unit})", *[f"Rings every ({unit})"] * rings
        )
        for each in channels:
            lags = listing(["integrates"] * ("slope" in each) + list(map(_time, each["time_constants"])), 3) or "none"
            periods = [listing(list(map(_time, each["periods"])), 2)] * rings
            table.add_row(
                cell(each["input"]),
                cell(_effect(each, unit.removesuffix("s") or unit)),
                lags,
                _time(each["dead_time"]),
                *periods,
            )
        kind = "a process model" if model == "process" else f"a model of order {model}"
        console.print()
        console.print(
            cell(output, "bold")
            + cell(f": {kind}, with a free-run fit of {percent(fit)} on {counted(scores['rows'], 'unseen row')}")
        )
        console.print(table)
