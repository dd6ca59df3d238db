"""The figure of `orhorls clean`. Importing this module loads matplotlib."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from .cleaning import Envelopes
from .close_ups import CloseUp
from .console import printable
from .figures import COLOURS, label_with_times, new_figure, render

_MOST_COLUMNS = 24
_REACH = 3.0
"""Readings that are over this many times the cleaned range beyond it are drawn at that distance."""


def _band(axes: Any, rows: Array, high: Array, low: Array, colour: str) -> None:
    axes.plot(rows.repeat(2), np.column_stack([low, high]).ravel(), color=colour, linewidth=0.5, rasterized=True)


def _marks(axes: Any, rows: Array, high: Array, low: Array, **style: Any) -> None:
    axes.plot(rows.repeat(2), np.column_stack([low, high]).ravel(), linestyle="none", rasterized=True, **style)


def _draw(before: Any, after: Any, rows: Array, bins: Array) -> None:
    """`bins` (rows, 8) are one column's `Envelopes`."""
    high = bins[:, :4].T
    low = -bins[:, 4:].T
    if np.isfinite(high[1]).any():
        top = np.nanmax(high[1])
        bottom = np.nanmin(low[1])
        margin = _REACH * (top - bottom or 1.0)
        high = np.clip(high, bottom - margin, top + margin)
        low = np.clip(low, bottom - margin, top + margin)
    _band(before, rows, high[0], low[0], COLOURS[0])
    _marks(before, rows, high[2], low[2], marker=".", color=COLOURS[2], markersize=2.5, markeredgewidth=0)
    _band(after, rows, high[1], low[1], COLOURS[4])
    _marks(after, rows, high[3], low[3], marker="o", color="black", markersize=3, markeredgewidth=0.5, fillstyle="none")


def _close_up(axes: Any, shown: CloseUp, name: str) -> None:
    """The cleaned rows as a line, with the readings that were replaced and their estimates."""
    own, rows = shown.rows, shown.first_row + np.arange(len(shown.rows.labels))
    cleaned, bad = np.where(own.changed, own.estimates, own.readings), own.changed
    cleaned, readings = np.where(np.isfinite(cleaned), cleaned, np.nan), own.readings
    if np.isfinite(cleaned).any():
        margin = _REACH * (np.nanmax(cleaned) - np.nanmin(cleaned) or 1.0)
        readings = np.clip(readings, np.nanmin(cleaned) - margin, np.nanmax(cleaned) + margin)
    axes.plot(rows, cleaned, color=COLOURS[4], linewidth=0.9)
    axes.vlines(rows[bad], cleaned[bad], readings[bad], color=COLOURS[2], linewidth=0.5)
    axes.plot(rows[bad], readings[bad], ".", color=COLOURS[2], markersize=4)
    axes.plot(rows[own.suspect], own.readings[own.suspect], "o", color=COLOURS[0], markersize=4, fillstyle="none")
    axes.locator_params(nbins=4)
    when = f"row {shown.row}" if shown.time in (None, "") else str(shown.time)[:25]
    title = f"{name[:18]} read {own.readings[shown.row - shown.first_row]:.5g}, {when}"
    axes.set_title(printable(title), loc="left", fontsize="small", parse_math=False)


def cleaning_figure(
    envelopes: Envelopes,
    close_ups: list[CloseUp],
    slots: list[int],
    name: str,
    time: str | None,
    summary: Mapping[str, Any],
    path: Path,
) -> bytes:
    """`slots` are the checked columns' places in the envelopes. Where they are too many, the worst are shown."""
    counts = summary["flagged_by_column"]
    shown = sorted(sorted(range(len(slots)), key=lambda at: -counts[at])[:_MOST_COLUMNS])
    rows = envelopes.stride * np.arange(len(envelopes.bins), dtype=float)
    heights = [1.1 + 0.95 * max(len(shown), 2), 0.4 + 1.6 * -(-len(close_ups) // 3)][: 1 + bool(close_ups)]
    with new_figure(11, sum(heights)) as figure:
        whole, *below = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
        for part in below:
            part.suptitle(
                "The largest repairs. Far readings are drawn nearer, and suspect ones have a ring.", fontsize="medium"
            )
            for at, each in enumerate(close_ups, 1):
                axes = part.add_subplot(-(-len(close_ups) // 3), 3, at)
                _close_up(axes, each, summary["columns"][slots.index(each.column)])
        panels = whole.subplots(max(len(shown), 1), 2, sharex=True, squeeze=False)
        for at, (before, after) in zip(shown, panels, strict=False):
            _draw(before, after, rows, envelopes.bins[:, :, slots[at]])
            label = f"{printable(summary['columns'][at][:22])}\n{counts[at]:,} bad"
            before.set_ylabel(label, parse_math=False, rotation=0, ha="right", va="center")
        for axes, title in zip(
            panels[0],
            ("Before, with the bad cells in orange", "After, with a ring around the suspect cells"),
            strict=True,
        ):
            axes.set_title(title, loc="left")
        for axes in panels[-1]:
            axes.set_xlabel(printable((time or "row")[:40]), parse_math=False)
        if time is not None:
            label_with_times(panels[-1, 0], rows, envelopes.times.tolist(), 4)
        which = f": the {len(shown)} of {len(slots)} columns with most bad cells" * (len(shown) < len(slots))
        figure.suptitle(printable(name + which), parse_math=False)
        return render(figure, path)
