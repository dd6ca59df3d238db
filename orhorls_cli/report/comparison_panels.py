"""This module draws the three kinds of panel in the figure of `compare`: learning curves, a sweep, and a ranking.

A line is the mean over the trials. Its band runs from their 10th to their 90th percentile, so a few very bad trials can
put the mean above the band. Importing this module loads Matplotlib.
"""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..experiments.outcome import ORACLE
from ..experiments.results import BAND_QUANTILES, Comparison, MethodResult, format_flag_value
from .console import printable
from .curve_styles import Style
from .figures import COLOURS
from .ranking import decibels

BAR_LABEL_CHARACTERS = 24
"""The label of a bar is wrapped to lines of this many characters."""
_MARKERS_ON_A_CURVE = 4
"""A learning curve has about this many markers."""
_MARKER_SHIFT = 0.618
"""Each curve's markers are shifted from the last curve's by this share of their spacing.

This is the golden ratio's fractional part, which keeps the markers of any number of curves well apart.
"""
_BREAK_POINTS = re.compile(r"(?<=[ ,/:])(?! )|(?=\[)")
"""Matches where a label may be broken: after a space, comma, slash or colon, or before an opening bracket."""
_MAX_TICKS = 7
"""The values of `--sweep` become their axis's ticks only if all neighbours are over range / (this + 1) apart."""
_LOG_AXIS_RATIO = 20
"""Positive values get a logarithmic axis if the largest is more than this many times the smallest."""
_HIGHEST_NRMSE = 1e4
"""A larger NRMSE (relative error of the coefficients) is drawn at this height, so as not to flatten other curves."""
_MAX_UNSLANTED_CHARACTERS = 36
"""If the values of `--sweep` are words, their tick labels are slanted when their total length is over this."""
_SHORTEST_BAR_DB = 3
"""Bars in decibels start this far below the least error, so that the best method's bar can be seen too."""


def wrapped(label: str, width: int) -> str:
    """Return `label` in lines of at most `width` characters, broken at its punctuation where possible."""
    lines = [""]
    for piece in _BREAK_POINTS.split(printable(label)):
        if len((lines[-1] + piece).rstrip()) <= width:
            lines[-1] += piece
        else:
            lines += textwrap.wrap(piece, width, drop_whitespace=False)
    return "\n".join(line.strip() for line in lines if line.strip())


@dataclass(frozen=True)
class ErrorScale:
    """Which error the figure shows, and in what unit."""

    name: str
    """The error: "nrmse" (the relative error of the coefficients) or "prediction_rmse" (that of the predictions)."""
    in_decibels: bool
    """Whether the error is drawn as 20 log10 of its value. For the NRMSE, that is called the misalignment."""

    @property
    def label(self) -> str:
        """The label of the axis on which the error is drawn."""
        if self.name == "nrmse":
            return "misalignment (dB)" if self.in_decibels else "NRMSE"
        return "prediction error (dB)" if self.in_decibels else "prediction error (RMSE)"

    def heights(self, errors: Any) -> Array:
        """Return the `errors` (a number, a list or an array) as the values to plot, in decibels if that was asked for.

        None and 0, which a logarithm cannot show, become NaN. An NRMSE is capped at `_HIGHEST_NRMSE`.
        """
        values = np.array(errors, dtype=float)
        values = np.where(values > 0, values, np.nan)
        if self.name == "nrmse":
            values = np.minimum(values, _HIGHEST_NRMSE)
        return decibels(values) if self.in_decibels else values

    def finish(self, axes: Any) -> None:
        """Label the vertical axis, and make it logarithmic if the curves span a wide range. Call this after drawing."""
        heights = np.concatenate([[], *(line.get_ydata() for line in axes.lines)])
        heights = heights[np.isfinite(heights)]
        if not self.in_decibels and len(heights) and heights.max() > _LOG_AXIS_RATIO * heights.min():
            axes.set_yscale("log")
        is_cut = self.name == "nrmse" and (heights >= self.heights(_HIGHEST_NRMSE)).any()
        axes.set_ylabel(f"{self.label}, cut at the top" if is_cut else self.label)
        axes.grid(alpha=0.25, linewidth=0.4)


def _draw_band(axes: Any, positions: Any, low: Array, high: Array, style: Style, n_curves: int) -> None:
    """Shade the area from `low` to `high` in a curve's colour. The more curves the panel has, the fainter the shade."""
    opacity = float(np.clip(0.6 / n_curves, 0.09, 0.18))
    axes.fill_between(positions, low, high, color=style["color"], alpha=opacity, linewidth=0, zorder=1)


def _first_estimated_row(comparison: Comparison) -> int:
    """Return the first row at which any method has an estimate, which is where the earliest initial fit ends.

    If no method ever has one, return the largest integer, so that no row is drawn.
    """
    methods = [result for result in comparison.results if result.method != ORACLE]
    rows = np.concatenate([result.rows[np.isfinite(result.curve)] for result in methods])
    return int(rows.min()) if len(rows) else np.iinfo(np.int64).max


def draw_learning_curves(axes: Any, comparison: Comparison, styles: dict[str, Style], scale: ErrorScale) -> None:
    """Draw the mean NRMSE against the row, with its band, for each method that has a style in `styles`.

    The NRMSE is the coefficients' relative error, and the band spans its 10th to 90th percentile over the trials. The
    markers are staggered, so that curves that coincide can all be seen.
    """
    first_row = _first_estimated_row(comparison)
    results = [result for result in comparison.results if result.method in styles]
    n_curves = len(results)
    for number, result in enumerate(results):
        style = styles[result.method]
        is_shown = np.isfinite(result.curve) & (result.rows >= first_row)
        rows = result.rows[is_shown]
        marker_gap = max(len(rows) // _MARKERS_ON_A_CURVE, 1)
        shift = (number + 1) * _MARKER_SHIFT % 1
        first_marker = int(marker_gap * shift)
        axes.plot(rows, scale.heights(result.curve[is_shown]), markevery=(first_marker, marker_gap), **style)

        band = result.band
        if band is not None:
            is_shown = band.rows >= first_row
            low = scale.heights(band.low[is_shown])
            high = scale.heights(band.high[is_shown])
            _draw_band(axes, band.rows[is_shown], low, high, style, n_curves)
    axes.set_xlabel("sample")
    axes.locator_params(axis="x", nbins=6)
    scale.finish(axes)


def _lay_out_sweep(axes: Any, values: list[Any]) -> Array:
    """Set up the horizontal axis for the `values` of a `--sweep` flag, and return the position of each one on it.

    Numbers stand at their values. If any value is a string or a bool, all are spaced evenly, in the order given.
    """
    labels = [printable(format_flag_value(value)) for value in values]
    if any(isinstance(value, str | bool) for value in values):
        positions = np.arange(len(values), dtype=float)
        is_crowded = sum(map(len, labels)) > _MAX_UNSLANTED_CHARACTERS
        slant = {"rotation": 30, "horizontalalignment": "right"} if is_crowded else {}
        axes.set_xticks(positions, labels, parse_math=False, **slant)
        return positions

    positions = np.array(values, dtype=float)
    is_logarithmic = positions.min() > 0 and positions.max() > _LOG_AXIS_RATIO * positions.min()
    if is_logarithmic:
        axes.set_xscale("log")
    spaced = np.sort(np.log(positions) if is_logarithmic else positions)
    has_room_for_labels = (np.diff(spaced) > np.ptp(spaced) / (_MAX_TICKS + 1)).all()
    if has_room_for_labels:
        axes.set_xticks(positions, labels)
        axes.set_xticks([], minor=True)
    return positions


def _final_error_summary(result: MethodResult | None, name: str) -> list[float]:
    """Return the mean, the 10th and the 90th percentile of a method's final error `name`, or three NaN if unknown.

    They are taken over the trials (simulated datasets). `name` is "nrmse" or "prediction_rmse".
    """
    mean = result.mean(name) if result else None
    if result is None or mean is None:
        return [np.nan, np.nan, np.nan]
    errors = result.final_errors(name)
    low, high = np.quantile(errors[np.isfinite(errors)], BAND_QUANTILES)
    return [mean, low, high]


def draw_sweep(
    axes: Any, comparisons: Sequence[Comparison], key: str, styles: dict[str, Style], scale: ErrorScale
) -> None:
    """Draw each method's mean final error, with its band, against the flag `key` that `--sweep` varies.

    The band spans the error's 10th to 90th percentile over the trials. Each of the `comparisons` is at one value of
    that flag. The methods that are drawn are the keys of `styles`.
    """
    positions = _lay_out_sweep(axes, [comparison.conditions.swept[key] for comparison in comparisons])
    order = np.argsort(positions)
    for method, style in styles.items():
        summaries = [_final_error_summary(comparisons[at].find(method), scale.name) for at in order]
        means, low, high = scale.heights(summaries).T
        if "marker" in style and style["markerfacecolor"] == "white":
            # The markers of curves that coincide lie on one another here, and must not hide each other.
            style = style | {"markerfacecolor": "none"}
        axes.plot(positions[order], means, **style)
        _draw_band(axes, positions[order], low, high, style, len(styles))
    axes.set_xlabel(key.replace("_", "-"))
    scale.finish(axes)


def draw_ranking(axes: Any, comparison: Comparison, scale: ErrorScale) -> None:
    """Draw a bar for each method's prediction error, the best at the top.

    This is the panel for a file whose true system is unknown, which has no learning curves.
    """
    scored = [result for result in comparison.ranked() if result.mean(scale.name) is not None]
    errors = np.array([result.mean(scale.name) for result in scored], dtype=float)
    positions = -np.arange(len(scored))
    if scale.in_decibels:
        levels = scale.heights(errors)
        floor = 0.0
        if np.isfinite(levels).any():
            floor = np.fmin.reduce(levels, initial=np.inf) - _SHORTEST_BAR_DB
        bars = axes.barh(positions, levels - floor, left=floor, color=COLOURS[4])
        texts = [f"{level:.1f}" for level in levels]
    else:
        is_logarithmic = len(errors) > 0 and 0 < _LOG_AXIS_RATIO * errors.min() < errors.max()
        bars = axes.barh(positions, errors, color=COLOURS[4], log=is_logarithmic)
        texts = [f"{error:.3g}" for error in errors]
    axes.bar_label(bars, texts, padding=2)
    axes.margins(x=0.2)
    labels = [wrapped(result.method, BAR_LABEL_CHARACTERS) for result in scored]
    axes.set_yticks(positions, labels, parse_math=False)
    axes.set_xlabel(scale.label)
