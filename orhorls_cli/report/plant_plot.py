"""This module draws the figures of `orhorls identify`. Importing it loads Matplotlib."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..pipeline.identify.plant import Plant
from ..plants.identification_data import SimulatedRecord
from .console import finite, printable
from .figures import COLOURS, new_figure, render
from .summary import percent

_MAX_OUTPUTS = 6
"""A figure shows at most this many outputs, which are the first ones."""
_MAX_INPUTS = 5
"""A figure shows the step responses of at most this many inputs, which are the first ones."""
_BINS = 1500
"""A long curve is thinned to about this many positions along the time axis, which keeps the figure quick to draw."""
_MAX_OUTPUT_CHARACTERS = 40
"""An output's name is cut to this many characters in a figure."""
_MAX_LABEL_CHARACTERS = 24
"""An input's name, or the name of the unit of time, is cut to this many characters in a figure."""
_BAND_STD_ERRORS = 1.96
"""A 95% confidence band reaches this many standard errors to each side of a step response."""


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    """Return a long curve's `times` and `values` cut down to the lowest and highest value in each bin of time.

    Those draw the same line as all the points do. A short curve is returned unchanged.
    """
    if len(values) <= 2 * _BINS:
        return times, values
    bin_starts = np.arange(0, len(values), len(values) // _BINS)
    lowest = np.fmin.reduceat(values, bin_starts)
    highest = np.fmax.reduceat(values, bin_starts)
    return times[bin_starts].repeat(2), np.ravel([lowest, highest], "F")


def _draw_free_run(axes: Any, simulated: SimulatedRecord, output: int, title: str) -> None:
    """Draw the readings and the simulation of one `output` against time on the Matplotlib `axes`, with a legend.

    Glitches (readings rejected as outliers) are crosses, which are clipped to the range of the curves. A dotted line
    marks each break in the logging, after which the simulation starts anew, and any held-out rows are shaded.
    """
    y = simulated.record.y[output]
    is_glitch = simulated.glitches[output]
    is_inlier = np.isfinite(y) & ~is_glitch
    times = np.arange(len(y)) * simulated.record.step
    axes.plot(*_thinned(times[is_inlier], y[is_inlier]), color=COLOURS[0], linewidth=0.7, label="measured")
    axes.plot(*_thinned(times, simulated.simulation[output]), color=COLOURS[4], linewidth=1.1, label="simulated")

    low, high = axes.get_ylim()
    stride = is_glitch.sum() // _BINS + 1
    shown = np.flatnonzero(is_glitch)[::stride]
    axes.plot(times[shown], np.clip(y[shown], low, high), "x", color=COLOURS[2], markersize=3, label="glitch")

    for rows in simulated.record.stretches[1:]:
        axes.axvline(times[rows.start], color="black", linewidth=0.5, linestyle=":")
    if simulated.tested_from:
        axes.axvspan(
            times[simulated.tested_from], times[-1], color=COLOURS[1], alpha=0.12, linewidth=0, label="held out"
        )
    axes.set_xlim(0, times[-1])
    axes.set_title(title, loc="left", fontweight="bold", parse_math=False)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, borderpad=0)


def _draw_step_response(axes: Any, plant: Plant, output: int, input_index: int) -> None:
    """Draw the response of `output` to a step of 1 in one input on the Matplotlib `axes`, with its 95% band."""
    response, std_error = plant.model.step_response(output, input_index, plant.model.settling_rows(output, input_index))
    shown = slice(None, None, len(response) // _BINS + 1)
    # Each curve begins with an extra point at the origin, so that an instant response shows as a jump.
    times = np.append(0, np.arange(len(response))[shown]) * plant.sample_time
    response = np.append(0, response[shown])
    margin = _BAND_STD_ERRORS * np.append(0, std_error[shown])
    axes.fill_between(times, response - margin, response + margin, color=COLOURS[3], alpha=0.45, linewidth=0)
    axes.plot(times, response, color=COLOURS[4], linewidth=1.2)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.locator_params(nbins=4)
    input_name = printable(plant.inputs[input_index][:_MAX_LABEL_CHARACTERS])
    axes.set_title(f"step of 1 in {input_name}", loc="left", fontsize=9, parse_math=False)


def plant_figure(plant: Plant, name: str, summary: Mapping[str, Any], path: Path) -> bytes:
    """Return an image file's content that shows each output's free run, and under it the output's step responses.

    A free run is a simulation from the inputs alone. That of the log of `--test` is shown, if there is one. `name` is
    the figure's title, `summary` is the command's JSON, and the suffix of `path` chooses the image format. Nothing is
    written to `path`.
    """
    output_count = min(len(plant.outputs), _MAX_OUTPUTS)
    input_count = min(len(plant.inputs), _MAX_INPUTS)
    unit = printable(summary["time_unit"][:_MAX_LABEL_CHARACTERS])
    fits = finite(summary["validation"]["free_run_fit"])
    simulated = plant.trace if plant.test is None else plant.test
    which_log = "" if plant.test is None else " in the test"

    with new_figure(max(8.5, 2.2 * input_count), 4.6 * output_count + 0.3) as figure:
        grid = figure.add_gridspec(2 * output_count, input_count, height_ratios=[1.3, 1] * output_count)
        for output in range(output_count):
            output_name = printable(plant.outputs[output][:_MAX_OUTPUT_CHARACTERS])
            run_axes = figure.add_subplot(grid[2 * output, :])
            step_axes = [figure.add_subplot(grid[2 * output + 1, input_index]) for input_index in range(input_count)]
            _draw_free_run(
                run_axes, simulated, output, f"{output_name}{which_log}: free-run fit {percent(fits[output])}"
            )
            for input_index, axes in enumerate(step_axes):
                _draw_step_response(axes, plant, output, input_index)
            for axes in (run_axes, *step_axes):
                axes.set_xlabel(unit, parse_math=False)
            for axes in (run_axes, step_axes[0]):
                axes.set_ylabel(output_name, parse_math=False)

        title = printable(name)
        if output_count < len(plant.outputs) or input_count < len(plant.inputs):
            title += f" (the first {output_count} outputs and {input_count} inputs)"
        figure.suptitle(title, parse_math=False)
        return render(figure, path)


def replay_figure(simulated: SimulatedRecord, name: str, summary: Mapping[str, Any], path: Path) -> bytes:
    """Return an image file's content that shows each output's readings, and a saved model's simulation of them.

    `name` is the figure's title, `summary` is the command's JSON, and the suffix of `path` chooses the image format.
    Nothing is written to `path`.
    """
    output_names = [printable(output[:_MAX_OUTPUT_CHARACTERS]) for output in summary["outputs"][:_MAX_OUTPUTS]]
    unit = printable(summary["time_unit"][:_MAX_LABEL_CHARACTERS])
    validation = summary["validation"]
    with new_figure(8.5, 2.6 * len(output_names) + 0.5) as figure:
        for output, axes in enumerate(figure.subplots(len(output_names), 1, squeeze=False)[:, 0]):
            title = output_names[output]
            if validation is not None:
                title += f": free-run fit {percent(finite(validation['free_run_fit'][output]))}"
            _draw_free_run(axes, simulated, output, title)
            axes.set_xlabel(unit, parse_math=False)
            axes.set_ylabel(output_names[output], parse_math=False)
        figure.suptitle(printable(name), parse_math=False)
        return render(figure, path)
