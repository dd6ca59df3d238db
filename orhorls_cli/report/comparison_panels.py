"""The three kinds of panel in the figure of `compare`: learning curves, a sweep, and the bars of a ranking."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..experiments.contest import ORACLE
from ..experiments.standings import BAND_QUANTILES, League, Standing, spelt
from .console import printable
from .curve_styles import Style
from .figures import COLOURS
from .ranking import decibels

BAR_LABEL_CHARACTERS = 24
_MARKERS_ON_A_CURVE = 4
_GOLDEN_SHARE = 0.618
"""Each curve's markers are shifted by this share of their spacing, which keeps them clear of the other curves'."""
_BREAK_POINTS = re.compile(r"(?<=[ ,/:])(?! )|(?=\[)")
_MOST_TICKS = 7
_LOG_AXIS_RATIO = 20
"""Positive values that span more than this ratio get a logarithmic axis."""
_HIGHEST_NRMSE = 1e4
"""A method that blew up is drawn at this height, so that it does not flatten the other curves."""


def wrapped(label: str, width: int) -> str:
    """The user's text in lines of at most `width` characters, broken at its punctuation where that will do."""
    lines = [""]
    for piece in _BREAK_POINTS.split(printable(label)):
        if len((lines[-1] + piece).rstrip()) <= width:
            lines[-1] += piece
        else:
            lines += textwrap.wrap(piece, width, drop_whitespace=False)
    return "\n".join(line.strip() for line in lines if line.strip())


@dataclass(frozen=True)
class ErrorScale:
    """Which error is drawn, and in what unit."""

    name: str
    """One of `FINAL_ERRORS`."""
    in_decibels: bool

    @property
    def label(self) -> str:
        if self.name == "nrmse":
            return "misalignment (dB)" if self.in_decibels else "NRMSE"
        return "prediction error (dB)" if self.in_decibels else "prediction error (RMSE)"

    def heights(self, errors: Any) -> Array:
        """The `errors` as they are drawn. None and 0, which a logarithm cannot show, become NaN."""
        values = np.array(errors, dtype=float)
        values = np.where(values > 0, values, np.nan)
        if self.name == "nrmse":
            values = np.minimum(values, _HIGHEST_NRMSE)
        return decibels(values) if self.in_decibels else values

    def finish(self, axes: Any) -> None:
        """Scale and label the vertical axis, once the curves are drawn."""
        heights = np.concatenate([[], *(line.get_ydata() for line in axes.lines)])
        heights = heights[np.isfinite(heights)]
        if not self.in_decibels and len(heights) and heights.max() > _LOG_AXIS_RATIO * heights.min():
            axes.set_yscale("log")
        is_cut = self.name == "nrmse" and (heights >= self.heights(_HIGHEST_NRMSE)).any()
        axes.set_ylabel(f"{self.label}, cut at the top" if is_cut else self.label)
        axes.grid(alpha=0.25, linewidth=0.4)


def _draw_band(axes: Any, positions: Any, low: Array, high: Array, style: Style, n_curves: int) -> None:
    """The more bands there are to overlap, the fainter each is."""
    opacity = float(np.clip(0.6 / n_curves, 0.09, 0.18))
    axes.fill_between(positions, low, high, color=style["color"], alpha=opacity, linewidth=0, zorder=1)


def _first_estimated_row(league: League) -> int:
    """Where the first warm-up ends."""
    methods = [standing for standing in league.standings if standing.method != ORACLE]
    rows = np.concatenate([standing.rows[np.isfinite(standing.curve)] for standing in methods])
    return int(rows.min()) if len(rows) else np.iinfo(np.int64).max


def draw_learning_curves(axes: Any, league: League, styles: dict[str, Style], scale: ErrorScale) -> None:
    """The mean error against the sample. Markers are staggered, so that curves that coincide all show."""
    first_row = _first_estimated_row(league)
    standings = [standing for standing in league.standings if standing.method in styles]
    n_curves = len(standings)
    for number, standing in enumerate(standings):
        style = styles[standing.method]
        is_shown = np.isfinite(standing.curve) & (standing.rows >= first_row)
        rows = standing.rows[is_shown]
        marker_gap = max(len(rows) // _MARKERS_ON_A_CURVE, 1)
        first_marker = int(marker_gap * ((number + 1) * _GOLDEN_SHARE % 1))
        axes.plot(rows, scale.heights(standing.curve[is_shown]), markevery=(first_marker, marker_gap), **style)

        band = standing.band
        if band is not None:
            is_shown = band.rows >= first_row
            low = scale.heights(band.low[is_shown])
            high = scale.heights(band.high[is_shown])
            _draw_band(axes, band.rows[is_shown], low, high, style, n_curves)
    axes.set_xlabel("sample")
    axes.locator_params(axis="x", nbins=6)
    scale.finish(axes)


def _lay_out_sweep(axes: Any, values: list[Any]) -> Array:
    """Set up the horizontal axis, and return each value's position. Words are spaced evenly, in their order."""
    labels = [printable(spelt(value)) for value in values]
    if any(isinstance(value, str | bool) for value in values):
        positions = np.arange(len(values), dtype=float)
        is_crowded = sum(map(len, labels)) > 36
        slant = {"rotation": 30, "horizontalalignment": "right"} if is_crowded else {}
        axes.set_xticks(positions, labels, parse_math=False, **slant)
        return positions

    positions = np.array(values, dtype=float)
    is_logarithmic = positions.min() > 0 and positions.max() > _LOG_AXIS_RATIO * positions.min()
    if is_logarithmic:
        axes.set_xscale("log")
    spaced = np.sort(np.log(positions) if is_logarithmic else positions)
    has_room_for_labels = (np.diff(spaced) > np.ptp(spaced) / (_MOST_TICKS + 1)).all()
    if has_room_for_labels:
        axes.set_xticks(positions, labels)
        axes.set_xticks([], minor=True)
    return positions


def _final_error_summary(standing: Standing | None, name: str) -> list[float]:
    """The mean final error, and the two `BAND_QUANTILES`. NaN for what is unknown."""
    mean = standing.mean(name) if standing else None
    if standing is None or mean is None:
        return [np.nan, np.nan, np.nan]
    errors = standing.final_errors(name)
    low, high = np.quantile(errors[np.isfinite(errors)], BAND_QUANTILES)
    return [mean, low, high]


def draw_sweep(axes: Any, leagues: Sequence[League], key: str, styles: dict[str, Style], scale: ErrorScale) -> None:
    """The mean final error against the swept flag `key`, of which each league has one value."""
    positions = _lay_out_sweep(axes, [league.conditions.swept[key] for league in leagues])
    order = np.argsort(positions)
    for method, style in styles.items():
        summaries = [_final_error_summary(leagues[at].find(method), scale.name) for at in order]
        means, low, high = scale.heights(summaries).T
        if "marker" in style and style["markerfacecolor"] == "white":
            # The markers of curves that coincide lie on one another here, and must not hide each other.
            style = style | {"markerfacecolor": "none"}
        axes.plot(positions[order], means, **style)
        _draw_band(axes, positions[order], low, high, style, len(styles))
    axes.set_xlabel(key.replace("_", "-"))
    scale.finish(axes)


def draw_ranking(axes: Any, league: League, scale: ErrorScale) -> None:
    """A bar for each method's prediction error, best at the top. Without the truth there are no learning curves."""
    scored = [standing for standing in league.ranked() if standing.mean(scale.name) is not None]
    errors = np.array([standing.mean(scale.name) for standing in scored], dtype=float)
    positions = -np.arange(len(scored))
    if scale.in_decibels:
        levels = scale.heights(errors)
        floor = np.fmin.reduce(levels, initial=np.inf) - 3 if np.isfinite(levels).any() else 0.0
        bars = axes.barh(positions, levels - floor, left=floor, color=COLOURS[4])
        texts = [f"{level:.1f}" for level in levels]
    else:
        is_logarithmic = len(errors) > 0 and 0 < _LOG_AXIS_RATIO * errors.min() < errors.max()
        bars = axes.barh(positions, errors, color=COLOURS[4], log=is_logarithmic)
        texts = [f"{error:.3g}" for error in errors]
    axes.bar_label(bars, texts, padding=2)
    axes.margins(x=0.2)
    labels = [wrapped(standing.method, BAR_LABEL_CHARACTERS) for standing in scored]
    axes.set_yticks(positions, labels, parse_math=False)
    axes.set_xlabel(scale.label)
