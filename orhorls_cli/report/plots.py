"""The figure of `run`. Importing this module loads matplotlib."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .console import printable
from .figures import COLOURS, label_with_times, new_figure, render
from .trace import RunTrace, ValidationTrace


def _log_axis(axes: Any) -> None:
    axes.set_yscale("log")
    axes.set_ylabel("NRMSE")
    axes.grid(alpha=0.25, linewidth=0.5)


def run_figure(trace: RunTrace, tested: ValidationTrace, name: str, summary: Mapping[str, Any], path: Path) -> bytes:
    numbers, errors = trace.table[:, :2].T
    scored = bool((errors > 0).any())
    heights = [1.0 + 1.7 * (trace.shown + scored)] + [0.6 + 1.7 * trace.shown] * len(tested.parts)
    with new_figure(9, sum(heights)) as whole:
        figure, *below = whole.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        for part in below:
            _draw_validation(part, trace, tested, summary)
        panels = figure.subplots(trace.shown + scored, sharex=True, squeeze=False)[:, 0]
        if scored:
            panels[0].plot(numbers, errors, color=COLOURS[4], linewidth=1)
            _log_axis(panels[0])
        for index, axes in enumerate(panels[scored:]):
            _draw_output(axes, numbers, *trace.table[:, 2 + index :: trace.shown].T)
            axes.set_ylabel(printable(summary["outputs"][index][:24]), parse_math=False)
        for axes in panels:
            for order, row in enumerate(row for row in summary["changes"] if row >= summary["first_row"]):
                axes.axvline(row, color="k", linestyle=":", linewidth=1, label=None if order else "change")
        if trace.time_name is not None:
            label_with_times(panels[-1], numbers, trace.times.tolist())
        thinned = f" (one row in {trace.stride} is shown)" * (trace.stride > 1)
        panels[-1].set_xlabel(printable((trace.time_name or "row")[:40]) + thinned, parse_math=False)
        count = len(summary["outputs"])
        which = f", first {trace.shown} of {count} outputs" if count > trace.shown else ""
        figure.suptitle(printable(f"{name}: {summary['method']}{which}"), parse_math=False)
        figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        return render(whole, path)


def _draw_validation(figure: Any, trace: RunTrace, tested: ValidationTrace, summary: Mapping[str, Any]) -> None:
    assert tested.autocorrelation is not None
    panels, scores = (
        figure.subplots(trace.shown, 2, squeeze=False, width_ratios=(3, 1), sharex="col"),
        summary["validation"],
    )
    rows = tested.parts[0][:, 0] + summary["first_row"]
    for index, (left, right) in enumerate(panels):
        measured, simulated = tested.parts[0][:, 1 + index :: trace.shown].T
        low, high = (np.nanmin(measured), np.nanmax(measured)) if np.isfinite(measured).any() else (0.0, 1.0)
        left.plot(rows, measured, ".", color="#999999", markersize=2, label="measured", rasterized=True)
        left.plot(
            rows, np.clip(simulated, 2 * low - high, 2 * high - low), color=COLOURS[6], linewidth=0.8, label="simulated"
        )
        left.set_ylabel(printable(summary["outputs"][index][:24]), parse_math=False)
        left.set_title(
            f"Held-out rows, from the inputs alone: fit {scores['free_run_fit'][index]:.3g}%", loc="left", fontsize=9
        )
        bound, values = 1.96 / max(scores["entries"][index], 1) ** 0.5, tested.autocorrelation[1:, index]
        right.axhspan(-bound, bound, color="#dddddd")
        right.bar(1 + np.arange(len(values)), values, color=COLOURS[4])
        right.set_title("Residuals' autocorrelation", loc="left", fontsize=9)
    if trace.time_name is not None:
        label_with_times(panels[-1, 0], trace.table[:, 0], trace.times.tolist(), 5)
    panels[-1, 0].set_xlabel(printable((trace.time_name or "row")[:40]), parse_math=False)
    panels[-1, 1].set_xlabel("lag (grey: chance, 95%)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)


def _draw_output(axes: Any, rows: Any, y: Any, prediction: Any, outliers: Any) -> None:
    """The axis spans the believed values. Flagged ones beyond it are drawn at its edge."""
    flagged, believed = outliers != 0, np.isfinite(y) & (outliers == 0)
    low, high = np.clip(np.quantile(y[believed], [0.001, 0.999]), -1e300, 1e300) if believed.any() else (0.0, 0.0)
    margin = 0.25 * (high - low) or 1.0
    y = np.clip(y, low - margin, high + margin)
    axes.plot(rows[believed], y[believed], ".", color="#999999", markersize=2, label="measured", rasterized=True)
    shown = np.clip(prediction, low - 2 * margin, high + 2 * margin)
    axes.plot(rows, shown, color=COLOURS[4], linewidth=0.5, alpha=0.8, label="predicted")
    axes.plot(rows[flagged], y[flagged], "x", color=COLOURS[2], markersize=3, markeredgewidth=0.6, label="flagged")
    axes.set_ylim(low - 1.15 * margin, high + 1.15 * margin)
