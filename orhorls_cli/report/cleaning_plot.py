"""This module draws the figure of `orhorls clean`. Importing it loads Matplotlib."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from .cleaning import BAD_READINGS, CLEANED, READINGS, SUSPECT_READINGS, Envelopes
from .close_ups import CloseUp
from .console import printable
from .figures import COLOURS, label_with_times, new_figure, render

_MOST_COLUMNS = 24
"""The largest number of a log's columns that the figure shows. Those with the most bad cells are chosen."""
_CLOSE_UPS_PER_ROW = 3
"""The number of close-ups (small plots of the rows around one replaced reading) side by side in the figure."""
_MARGIN_RANGES = 3.0
"""The drawn readings are clipped to the range of the cleaned values, widened on each side by this many times itself.

An error code, such as -999 in place of a reading, would otherwise flatten the rest of the curve.
"""


def _drawing_limits(lows: Array, highs: Array) -> tuple[float, float]:
    """Return the lowest and highest value to draw, given the `lows` and `highs` of cleaned values, not all NaN."""
    bottom = np.nanmin(lows)
    top = np.nanmax(highs)
    extent = top - bottom
    margin = _MARGIN_RANGES * (extent if extent else 1.0)
    return float(bottom - margin), float(top + margin)


def _plot_extremes(axes: Any, rows: Array, highs: Array, lows: Array, **style: Any) -> None:
    """Plot the low and the high value of each bin of consecutive rows at its first row, in a Matplotlib `style`."""
    axes.plot(rows.repeat(2), np.column_stack([lows, highs]).ravel(), rasterized=True, **style)


def _draw_column(before: Any, after: Any, rows: Array, highs: Array, lows: Array) -> None:
    """Draw one column's readings on the axes `before`, and its cleaned values on the axes `after`.

    Readings that were replaced get a dot in `before`. Suspect ones, which are doubted but kept, get a ring in `after`.
    The log is divided into bins of consecutive rows, and `rows` (bins,) is the first row of each. `highs` and `lows`
    (4, bins) are each bin's extremes, indexed by `READINGS`, `CLEANED`, `BAD_READINGS` and `SUSPECT_READINGS`.
    """
    if np.isfinite(highs[CLEANED]).any():
        bottom, top = _drawing_limits(lows[CLEANED], highs[CLEANED])
        highs = np.clip(highs, bottom, top)
        lows = np.clip(lows, bottom, top)
    dots = {"linestyle": "none", "marker": ".", "markersize": 2.5, "markeredgewidth": 0}
    rings = {"linestyle": "none", "marker": "o", "markersize": 3, "markeredgewidth": 0.5, "fillstyle": "none"}
    _plot_extremes(before, rows, highs[READINGS], lows[READINGS], color=COLOURS[0], linewidth=0.5)
    _plot_extremes(before, rows, highs[BAD_READINGS], lows[BAD_READINGS], color=COLOURS[2], **dots)
    _plot_extremes(after, rows, highs[CLEANED], lows[CLEANED], color=COLOURS[4], linewidth=0.5)
    _plot_extremes(after, rows, highs[SUSPECT_READINGS], lows[SUSPECT_READINGS], color="black", **rings)


def _draw_close_up(axes: Any, close_up: CloseUp, name: str) -> None:
    """Draw the cleaned values of a `close_up` as a line, with a stem to each replaced reading. `name` is its column.

    A close-up holds the rows around one replaced reading. Readings that are doubted but kept get a ring.
    """
    cells = close_up.rows
    rows = close_up.first_row + np.arange(len(cells.labels))
    is_bad = cells.changed
    is_suspect = cells.suspect
    cleaned = np.where(is_bad, cells.estimates, cells.readings)
    cleaned = np.where(np.isfinite(cleaned), cleaned, np.nan)
    drawn_readings = cells.readings
    if np.isfinite(cleaned).any():
        bottom, top = _drawing_limits(cleaned, cleaned)
        drawn_readings = np.clip(drawn_readings, bottom, top)

    axes.plot(rows, cleaned, color=COLOURS[4], linewidth=0.9)
    axes.vlines(rows[is_bad], cleaned[is_bad], drawn_readings[is_bad], color=COLOURS[2], linewidth=0.5)
    axes.plot(rows[is_bad], drawn_readings[is_bad], ".", color=COLOURS[2], markersize=4)
    axes.plot(rows[is_suspect], cells.readings[is_suspect], "o", color=COLOURS[0], markersize=4, fillstyle="none")
    axes.locator_params(nbins=4)

    when = f"row {close_up.row}" if close_up.time in (None, "") else str(close_up.time)[:25]
    reading = cells.readings[close_up.row - close_up.first_row]
    title = f"{name[:18]} read {reading:.5g}, {when}"
    axes.set_title(printable(title), loc="left", fontsize="small", parse_math=False)


def _draw_overview(
    subfigure: Any, envelopes: Envelopes, positions: list[int], labels: list[str], time_name: str | None
) -> None:
    """Draw a row of two panels in the `subfigure`, before and after cleaning, for each of some columns.

    `envelopes` holds each column's extremes in bins of rows. `positions` are the columns' indices in it, and `labels`
    the texts beside their panels. `time_name` is the name of the log's times, or None to label the horizontal axis with
    row numbers.
    """
    highs = envelopes.highs
    lows = envelopes.lows
    rows = envelopes.rows_per_bin * np.arange(len(highs), dtype=float)
    panels = subfigure.subplots(max(len(positions), 1), 2, sharex=True, squeeze=False)
    for position, label, (before, after) in zip(positions, labels, panels, strict=False):
        _draw_column(before, after, rows, highs[:, :, position].T, lows[:, :, position].T)
        before.set_ylabel(label, parse_math=False, rotation=0, ha="right", va="center")

    panels[0, 0].set_title("Before, with the bad cells in orange", loc="left")
    panels[0, 1].set_title("After, with a ring around the suspect cells", loc="left")
    axis_name = time_name or "row"
    for axes in panels[-1]:
        axes.set_xlabel(printable(axis_name[:40]), parse_math=False)
    if time_name is not None:
        label_with_times(panels[-1, 0], rows, envelopes.times.tolist(), 4)


def cleaning_figure(
    envelopes: Envelopes,
    close_ups: list[CloseUp],
    positions: list[int],
    log_name: str,
    time_name: str | None,
    summary: Mapping[str, Any],
    path: Path,
) -> bytes:
    """Return the bytes of an image that shows each column before and after cleaning, above close-ups of some repairs.

    `envelopes` holds each column's extremes in bins of rows, and a close-up the rows around one replaced reading.
    `summary` is the result of `Cleaning.summary`, and `positions` gives the index in the `envelopes` of each of its
    columns. Of over 24 columns, those with the most bad cells are shown. `log_name` is the figure's title, `time_name`
    names the log's times or is None, and the suffix of `path` chooses the image's format. No file is written.
    """
    names = summary["columns"]
    bad_counts = summary["flagged_by_column"]
    worst_first = sorted(range(len(positions)), key=lambda index: -bad_counts[index])
    shown = sorted(worst_first[:_MOST_COLUMNS])
    shown_positions = [positions[index] for index in shown]
    labels = [f"{printable(names[index][:22])}\n{bad_counts[index]:,} bad" for index in shown]
    title = log_name
    if len(shown) < len(positions):
        title += f": the {len(shown)} of {len(positions)} columns with most bad cells"

    # The heights of the overview and of the close-ups are in inches.
    close_up_rows = math.ceil(len(close_ups) / _CLOSE_UPS_PER_ROW)
    heights = [1.1 + 0.95 * max(len(shown), 2)]
    if close_ups:
        heights.append(0.4 + 1.6 * close_up_rows)

    with new_figure(11, sum(heights)) as figure:
        subfigures = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
        if close_ups:
            caption = "The largest repairs. Far readings are drawn nearer, and suspect ones have a ring."
            subfigures[1].suptitle(caption, fontsize="medium")
            for number, close_up in enumerate(close_ups, 1):
                axes = subfigures[1].add_subplot(close_up_rows, _CLOSE_UPS_PER_ROW, number)
                _draw_close_up(axes, close_up, names[positions.index(close_up.column)])
        _draw_overview(subfigures[0], envelopes, shown_positions, labels, time_name)
        figure.suptitle(printable(title), parse_math=False)
        return render(figure, path)
