"""The figure of `orhorls identify`. Importing this module loads matplotlib."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..pipeline.identify.plant import Plant
from ..plants.stage import Trace
from .console import finite, printable
from .figures import COLOURS, new_figure, render
from .summary import percent

_MOST_OUTPUTS, _MOST_INPUTS, _BINS = 6, 5, 1500


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    """Each bin's lowest and highest value, which draw the same line."""
    if len(values) <= 2 * _BINS:
        return times, values
    starts = np.arange(0, len(values), len(values) // _BINS)
    ends = [each.reduceat(values, starts) for each in (np.fmin, np.fmax)]
    return times[starts].repeat(2), np.ravel(ends, "F")


def _draw_run(axes: Any, trace: Trace, output: int) -> None:
    y, bad, simulation = trace.record.y[output], trace.glitches[output], trace.simulation[output]
    times = np.arange(len(y)) * trace.record.step
    good = np.isfinite(y) & ~bad
    axes.plot(*_thinned(times[good], y[good]), color=COLOURS[0], linewidth=0.7, label="measured")
    axes.plot(*_thinned(times, simulation), color=COLOURS[4], linewidth=1.1, label="simulated")
    low, high = axes.get_ylim()
    shown = np.flatnonzero(bad)[:: bad.sum() // _BINS + 1]
    axes.plot(times[shown], np.clip(y[shown], low, high), "x", color=COLOURS[2], markersize=3, label="glitch")
    for rows in trace.record.stretches[1:]:
        axes.axvline(times[rows.start], color="black", linewidth=0.5, linestyle=":")
    if trace.tested_from:
        axes.axvspan(times[trace.tested_from], times[-1], color=COLOURS[1], alpha=0.12, linewidth=0, label="held out")
    axes.set_xlim(0, times[-1])


def _draw_step(axes: Any, plant: Plant, output: int, j: int) -> None:
    response, error = plant.model.step_response(output, j, plant.model.settling(output, j))
    shown = slice(None, None, len(response) // _BINS + 1)
    times = np.append(0, np.arange(len(response))[shown]) * plant.sample_time
    response, error = np.append(0, response[shown]), np.append(0, error[shown])
    axes.fill_between(
        times, response - 1.96 * error, response + 1.96 * error, color=COLOURS[3], alpha=0.45, linewidth=0
    )
    axes.plot(times, response, color=COLOURS[4], linewidth=1.2)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.locator_params(nbins=4)
    axes.set_title(f"step of 1 in {printable(plant.inputs[j][:24])}", loc="left", fontsize=9, parse_math=False)


def plant_figure(plant: Plant, name: str, summary: Mapping[str, Any], path: Path) -> bytes:
    """For each output, its free run, and under that its step responses with their 95% bands."""
    outputs, inputs = min(len(plant.outputs), _MOST_OUTPUTS), min(len(plant.inputs), _MOST_INPUTS)
    unit, fits = printable(summary["time_unit"][:24]), finite(summary["validation"]["free_run_fit"])
    with new_figure(max(8.5, 2.2 * inputs), 4.6 * outputs + 0.3) as figure:
        grid = figure.add_gridspec(2 * outputs, inputs, height_ratios=[1.3, 1] * outputs)
        for at, output in enumerate(printable(each[:40]) for each in plant.outputs[:outputs]):
            row = [
                figure.add_subplot(grid[2 * at, :]),
                *(figure.add_subplot(grid[2 * at + 1, j]) for j in range(inputs)),
            ]
            _draw_run(row[0], plant.test or plant.trace, at)
            title = f"{output}{' in the test' * bool(plant.test)}: free-run fit {percent(fits[at])}"
            row[0].set_title(title, loc="left", fontweight="bold", parse_math=False)
            row[0].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, borderpad=0)
            for j, axes in enumerate(row[1:]):
                _draw_step(axes, plant, at, j)
            for axes in row:
                axes.set_xlabel(unit, parse_math=False)
            for axes in row[:2]:
                axes.set_ylabel(output, parse_math=False)
        cut = outputs < len(plant.outputs) or inputs < len(plant.inputs)
        figure.suptitle(printable(name) + f" (the first {outputs} outputs and {inputs} inputs)" * cut, parse_math=False)
        return render(figure, path)


def replay_figure(trace: Trace, name: str, summary: Mapping[str, Any], path: Path) -> bytes:
    """For each output, the free run of a saved model."""
    outputs = [printable(each[:40]) for each in summary["outputs"][:_MOST_OUTPUTS]]
    scores = summary["validation"]
    with new_figure(8.5, 2.6 * len(outputs) + 0.5) as figure:
        for at, axes in enumerate(figure.subplots(len(outputs), 1, squeeze=False)[:, 0]):
            _draw_run(axes, trace, at)
            fit = "" if scores is None else f": free-run fit {percent(finite(scores['free_run_fit'][at]))}"
            axes.set_title(outputs[at] + fit, loc="left", fontweight="bold", parse_math=False)
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, borderpad=0)
            axes.set_xlabel(printable(summary["time_unit"][:24]), parse_math=False)
            axes.set_ylabel(outputs[at], parse_math=False)
        figure.suptitle(printable(name), parse_math=False)
        return render(figure, path)
