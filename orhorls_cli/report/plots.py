"""This module draws the figure of `orhorls run`. Importing it loads Matplotlib."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from .console import printable
from .figures import COLOURS, label_with_times, new_figure, render
from .trace import RunTrace, ValidationTrace

_WIDTH_INCHES = 9
"""The width of the figure."""
_PANEL_INCHES = 1.7
"""The height of each panel."""
_RUN_MARGIN_INCHES = 1.0
"""The height of the title, the axis labels and the legend around the upper panels, of readings and predictions."""
_VALIDATION_MARGIN_INCHES = 0.6
"""The height of the axis labels and the legend under the panels of the held-out rows."""
_MAX_OUTPUT_CHARACTERS = 24
"""An output's name is cut to this length, to fit beside its panel."""
_MAX_TIME_NAME_CHARACTERS = 40
"""The name of the column of times is cut to this length, where it labels the horizontal axis."""
_RANGE_QUANTILES = (0.001, 0.999)
"""An output's panel spans these quantiles of the readings that were not marked as outliers, and a margin."""
_LARGEST_DRAWN = 1e300
"""The ends of an output's range are clipped to this magnitude, so that adding the margin cannot overflow."""
_NORMAL_95 = 1.96
"""95% of the autocorrelations of n white residuals are within this number divided by sqrt(n)."""
_READING_COLOUR = "#999999"
"""The grey in which measured values are drawn."""


def run_figure(
    trace: RunTrace, validation: ValidationTrace, name: str, summary: Mapping[str, Any], path: Path
) -> bytes:
    """Return the figure of a run as the content of the file `path`, whose suffix names the format.

    The upper part shows the rows in `trace`. A lower part shows the held-out rows in `validation`, if there are any.
    `name` is the data file's name, for the title, and `summary` is what `run --json` prints.
    """
    has_nrmse = bool((trace.nrmse > 0).any())
    n_panels = trace.n_shown + 1 if has_nrmse else trace.n_shown
    heights = [_RUN_MARGIN_INCHES + _PANEL_INCHES * n_panels]
    if validation.table is not None:
        heights.append(_VALIDATION_MARGIN_INCHES + _PANEL_INCHES * trace.n_shown)

    with new_figure(_WIDTH_INCHES, sum(heights)) as figure:
        parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        if validation.table is not None:
            _draw_validation(parts[1], trace, validation, summary)
        run_part = parts[0]
        panels = run_part.subplots(n_panels, sharex=True, squeeze=False)[:, 0]
        output_panels = panels
        if has_nrmse:
            _draw_learning_curve(panels[0], trace)
            output_panels = panels[1:]
        for index, axes in enumerate(output_panels):
            _draw_output(axes, trace.row_numbers, *trace.output(index))
            axes.set_ylabel(_output_label(summary, index), parse_math=False)
        for axes in panels:
            _mark_changes(axes, summary)

        if trace.time_name is not None:
            label_with_times(panels[-1], trace.row_numbers, trace.times.tolist())
        thinning = f" (one row in {trace.stride} is shown)" if trace.stride > 1 else ""
        panels[-1].set_xlabel(_time_label(trace) + thinning, parse_math=False)
        n_outputs = len(summary["outputs"])
        which = f", first {trace.n_shown} of {n_outputs} outputs" if n_outputs > trace.n_shown else ""
        run_part.suptitle(printable(f"{name}: {summary['method']}{which}"), parse_math=False)
        run_part.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        return render(figure, path)


def _output_label(summary: Mapping[str, Any], index: int) -> str:
    """Return the name of the output with this `index`, cut short enough to label an axis."""
    return printable(summary["outputs"][index][:_MAX_OUTPUT_CHARACTERS])


def _time_label(trace: RunTrace) -> str:
    """Return the label of the horizontal axis: the name of the column of times, or "row" if there is none."""
    name = trace.time_name or "row"
    return printable(name[:_MAX_TIME_NAME_CHARACTERS])


def _draw_learning_curve(axes: Any, trace: RunTrace) -> None:
    """Draw the NRMSE (the relative error of the estimated coefficients) against the row, on a logarithmic axis."""
    axes.plot(trace.row_numbers, trace.nrmse, color=COLOURS[4], linewidth=1)
    axes.set_yscale("log")
    axes.set_ylabel("NRMSE")
    axes.grid(alpha=0.25, linewidth=0.5)


def _mark_changes(axes: Any, summary: Mapping[str, Any]) -> None:
    """Draw a dotted line at each row where this run detected an abrupt change in the system's coefficients.

    Changes from before the run's first row, which came with an estimator loaded by `--load-state`, are left out.
    """
    rows = [row for row in summary["changes"] if row >= summary["first_row"]]
    for index, row in enumerate(rows):
        label = "change" if index == 0 else None  # One entry in the legend stands for all of the lines.
        axes.axvline(row, color="k", linestyle=":", linewidth=1, label=label)


def _draw_output(axes: Any, rows: Array, y: Array, prediction: Array, outliers: Array) -> None:
    """Draw one output's readings `y` and its `prediction` against `rows`, with a cross where `outliers` is not 0.

    The vertical axis spans the middle 99.8% of the readings that are not outliers, with a margin. Readings beyond that
    are drawn at its edge.
    """
    is_flagged = outliers != 0
    is_inlier = np.isfinite(y) & (outliers == 0)
    low = 0.0
    high = 0.0
    if is_inlier.any():
        low, high = np.clip(np.quantile(y[is_inlier], _RANGE_QUANTILES), -_LARGEST_DRAWN, _LARGEST_DRAWN)
    margin = 0.25 * (high - low)
    if margin == 0:
        margin = 1.0

    y = np.clip(y, low - margin, high + margin)
    prediction = np.clip(prediction, low - 2 * margin, high + 2 * margin)
    axes.plot(
        rows[is_inlier], y[is_inlier], ".", color=_READING_COLOUR, markersize=2, label="measured", rasterized=True
    )
    axes.plot(rows, prediction, color=COLOURS[4], linewidth=0.5, alpha=0.8, label="predicted")
    axes.plot(
        rows[is_flagged], y[is_flagged], "x", color=COLOURS[2], markersize=3, markeredgewidth=0.6, label="flagged"
    )
    axes.set_ylim(low - 1.15 * margin, high + 1.15 * margin)


def _draw_validation(figure: Any, trace: RunTrace, validation: ValidationTrace, summary: Mapping[str, Any]) -> None:
    """Draw two panels for each output: its free run on the held-out rows, and its residuals' autocorrelation.

    A free run is the model's simulation of the output from the inputs alone.
    """
    assert validation.table is not None
    assert validation.autocorrelation is not None
    panels = figure.subplots(trace.n_shown, 2, squeeze=False, width_ratios=(3, 1), sharex="col")
    scores = summary["validation"]
    rows = validation.table[:, 0] + summary["first_row"]
    for index, (left, right) in enumerate(panels):
        measured, simulated = validation.table[:, 1 + index :: trace.n_shown].T
        _draw_free_run(left, rows, measured, simulated, scores["free_run_fit"][index])
        left.set_ylabel(_output_label(summary, index), parse_math=False)
        _draw_autocorrelation(right, validation.autocorrelation[1:, index], scores["entries"][index])
    if trace.time_name is not None:
        label_with_times(panels[-1, 0], trace.row_numbers, trace.times.tolist(), ticks=5)
    panels[-1, 0].set_xlabel(_time_label(trace), parse_math=False)
    panels[-1, 1].set_xlabel("lag (grey: chance, 95%)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)


def _draw_free_run(axes: Any, rows: Array, measured: Array, simulated: Array, fit_percent: float) -> None:
    """Draw one output's `measured` values, and those `simulated` from the inputs alone, against `rows`.

    A simulation that diverges is clipped where it is as far outside the measured range as that range is wide.
    """
    low = 0.0
    high = 1.0
    if np.isfinite(measured).any():
        low = float(np.nanmin(measured))
        high = float(np.nanmax(measured))
    simulated = np.clip(simulated, 2 * low - high, 2 * high - low)
    axes.plot(rows, measured, ".", color=_READING_COLOUR, markersize=2, label="measured", rasterized=True)
    axes.plot(rows, simulated, color=COLOURS[6], linewidth=0.8, label="simulated")
    axes.set_title(f"Held-out rows, from the inputs alone: fit {fit_percent:.3g}%", loc="left", fontsize=9)


def _draw_autocorrelation(axes: Any, correlations: Array, n_residuals: int) -> None:
    """Draw the residuals' `correlations` at lags 1, 2, ... as bars, over the band that holds 95% of white noise's."""
    bound = _NORMAL_95 / max(n_residuals, 1) ** 0.5
    axes.axhspan(-bound, bound, color="#dddddd")
    axes.bar(1 + np.arange(len(correlations)), correlations, color=COLOURS[4])
    axes.set_title("Residuals' autocorrelation", loc="left", fontsize=9)
