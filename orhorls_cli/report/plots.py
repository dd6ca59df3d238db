"""Figures. Importing this module loads matplotlib."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..estimators.methods import METHODS
from ..experiments.contest import ORACLE
from ..experiments.standings import League
from ..files.outputs.results import Rows
from ..files.source import Block
from .console import printable

# Okabe and Ito's colours, with wine and indigo from Paul Tol's: distinct under the common colour blindnesses.
_COLOURS = (
    "#777777",
    "#E69F00",
    "#D55E00",
    "#56B4E9",
    "#0072B2",
    "#CC79A7",
    "#009E73",
    "#882255",
    "#332288",
    "#999933",
)
_MARKERS = "xo^sDvP*h<"
_SETTINGS: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "pdf.fonttype": 42}
_MOST_OUTPUTS = 4
_MOST_POINTS = 8000


def _render(figure: Figure, path: Path) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # about glyphs that the font lacks
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=170)
    return buffer.getvalue()


def _log_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.set_ylabel("NRMSE")
    axes.grid(alpha=0.25, linewidth=0.5)


def _draw_league(axes: Axes, league: League) -> None:
    """Curves that coincide are told apart by their markers, which are staggered along them."""
    first = min(int(s.rows[np.isfinite(s.curve)].min(initial=2**62)) for s in league.standings if s.method != ORACLE)
    for standing in league.standings:
        shown = np.isfinite(standing.curve) & (standing.rows >= first)
        rows, curve = standing.rows[shown], standing.curve[shown]
        if standing.method == ORACLE:
            axes.plot(rows, curve, "k--", linewidth=1.1, label=ORACLE, zorder=3)
        elif len(rows):
            index, gap = list(METHODS).index(standing.method), max(len(rows) // 5, 1)
            axes.plot(
                rows,
                curve,
                color=_COLOURS[index % len(_COLOURS)],
                linewidth=1.1,
                marker=_MARKERS[index % len(_MARKERS)],
                markersize=5.5,
                markerfacecolor="white",
                markevery=(gap * (3 * index % len(METHODS) + 1) // (len(METHODS) + 1), gap),
                label=standing.method,
            )
    _log_axis(axes)
    axes.set_xlabel("sample")
    axes.set_title(printable(league.name), loc="left", fontweight="bold", parse_math=False)


def _draw_errors(axes: Axes, league: League) -> None:
    """With no truth there are no learning curves, so the ranking itself is drawn."""
    records = [record for record in league.records() if record["prediction_rmse"] is not None][::-1]
    bars = axes.barh([r["method"] for r in records], [r["prediction_rmse"] for r in records], color=_COLOURS[4])
    axes.bar_label(bars, fmt="%.3g", padding=2)
    axes.set_xlabel("robust one-step prediction error (trimmed RMSE)")
    axes.set_title(printable(league.name), loc="left", fontweight="bold", parse_math=False)


def comparison_figure(leagues: Sequence[League], path: Path) -> bytes:
    columns = min(len(leagues), 2)
    rows = -(-len(leagues) // columns)
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(figsize=(4.4 * columns + 2 * (columns == 1), 3.1 * rows + 0.9), layout="constrained")
        handles: dict[str, Any] = {}
        for index, league in enumerate(leagues, 1):
            axes = figure.add_subplot(rows, columns, index)
            (_draw_league if league.ranked_by == "nrmse" else _draw_errors)(axes, league)
            lines, labels = axes.get_legend_handles_labels()
            handles.update(zip(labels, lines, strict=True))
        if handles:
            figure.legend(handles=handles.values(), loc="outside lower center", ncols=3 + columns, frameon=False)
        return _render(figure, path)


class RunTrace:
    """A sink that keeps every k-th row for the figure, doubling k whenever it holds too many."""

    def __init__(self, n_outputs: int) -> None:
        self._shown, self._stride = min(n_outputs, _MOST_OUTPUTS), 1
        self._table = np.zeros((0, 2 + 3 * self._shown))

    def __call__(self, block: Block, rows: Rows) -> None:
        kept = slice(-rows.first % self._stride, None, self._stride)
        numbers = rows.first + np.arange(len(block.y))
        errors = np.full(len(numbers), np.nan) if rows.nrmse is None else rows.nrmse
        parts = [part[kept, : self._shown] for part in (block.y, rows.prediction, rows.outliers)]
        self._table = np.vstack([self._table, np.column_stack([numbers[kept], errors[kept], *parts])])
        while len(self._table) > _MOST_POINTS:
            self._stride *= 2
            self._table = self._table[self._table[:, 0] % self._stride == 0]

    def figure(self, name: str, summary: Mapping[str, Any], path: Path) -> bytes:
        numbers, errors = self._table[:, :2].T
        scored = bool((errors > 0).any())
        with matplotlib.rc_context(_SETTINGS):
            figure = Figure(figsize=(9, 1.0 + 1.7 * (self._shown + scored)), layout="constrained")
            panels = figure.subplots(self._shown + scored, sharex=True, squeeze=False)[:, 0]
            if scored:
                panels[0].plot(numbers, errors, color=_COLOURS[4], linewidth=1)
                _log_axis(panels[0])
            for index, axes in enumerate(panels[scored:]):
                _draw_output(axes, numbers, *self._table[:, 2 + index :: self._shown].T)
                axes.set_ylabel(printable(summary["outputs"][index][:24]), parse_math=False)
            for axes in panels:
                for order, row in enumerate(row for row in summary["changes"] if row >= summary["first_row"]):
                    axes.axvline(row, color="k", linestyle=":", linewidth=1, label=None if order else "change")
            panels[-1].set_xlabel("row" if self._stride == 1 else f"row (one in {self._stride} is shown)")
            count = len(summary["outputs"])
            which = f", first {self._shown} of {count} outputs" if count > self._shown else ""
            figure.suptitle(printable(f"{name}: {summary['method']}{which}"), parse_math=False)
            figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
            return _render(figure, path)


def _draw_output(axes: Axes, rows: Any, y: Any, prediction: Any, outliers: Any) -> None:
    """The axis spans the believed values. Flagged ones beyond it are drawn at its edge."""
    flagged, believed = outliers != 0, np.isfinite(y) & (outliers == 0)
    low, high = np.clip(np.quantile(y[believed], [0.001, 0.999]), -1e300, 1e300) if believed.any() else (0.0, 0.0)
    margin = 0.25 * (high - low) or 1.0
    y = np.clip(y, low - margin, high + margin)
    axes.plot(rows[believed], y[believed], ".", color="#999999", markersize=2, label="measured", rasterized=True)
    shown = np.clip(prediction, low - 2 * margin, high + 2 * margin)
    axes.plot(rows, shown, color=_COLOURS[4], linewidth=0.5, alpha=0.8, label="predicted")
    axes.plot(rows[flagged], y[flagged], "x", color=_COLOURS[2], markersize=3, markeredgewidth=0.6, label="flagged")
    axes.set_ylim(low - 1.15 * margin, high + 1.15 * margin)
