"""This module lays out the figure of `orhorls compare`, at the size at which a journal prints it.

Importing it loads Matplotlib.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..experiments.results import Comparison
from .comparison_panels import BAR_LABEL_CHARACTERS, ErrorScale, draw_learning_curves, draw_ranking, draw_sweep, wrapped
from .curve_styles import Style, curve_styles
from .figures import new_figure, render

COLUMN_INCHES = 3.5
"""The width of one panel, which is that of a column in a two-column journal."""
_PANEL_INCHES = 2.5
"""The height of a panel of curves, with a title of one line."""
_LINE_INCHES = 0.14
"""The height of one line of text in a title, a label or the legend."""
_BAR_INCHES = 0.18
"""The height that one bar takes, with a label of one line."""
_BAR_MARGIN_INCHES = 0.8
"""The height of the title and the horizontal axis in a panel of bars."""
_MAX_SINGLE_COLUMN_LABELS = 8
"""A legend with more labels than this has at least two columns, since one would be taller than a panel."""
_TITLE_CHARACTERS = 48
"""A panel's title is wrapped to lines of this many characters."""
_LEGEND_CHARACTERS = 56
"""The legend's width in characters is this times the panels side by side. It includes the line before each label."""
_LINE_SAMPLE_CHARACTERS = 9
"""The width, in characters, of the short sample of a curve that stands before its label in the legend."""
_DOTS_PER_INCH = 300
"""The resolution of a PNG file, which is what journals commonly ask for."""
_TEXT_SIZES = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7, "xtick.labelsize": 7, "ytick.labelsize": 7}
"""The Matplotlib settings for the sizes of the figure's text, in points."""


@dataclass(frozen=True)
class _ComparisonPanel:
    """What one panel of the figure shows."""

    title: str
    """The panel's title, already wrapped into lines."""
    comparisons: list[Comparison]
    """The results to draw: one comparison, or with `--sweep` one for each value on the horizontal axis."""


def _panels(comparisons: Sequence[Comparison], axis_key: str | None) -> list[_ComparisonPanel]:
    """Group the `comparisons` into panels, one for each scenario and each combination of `--sweep` values.

    The swept flag `axis_key`, if there is one, is the horizontal axis, so its values share a panel.
    """
    panels: dict[str, _ComparisonPanel] = {}
    for comparison in comparisons:
        conditions = comparison.conditions
        swept = {key: value for key, value in conditions.swept.items() if key != axis_key}
        changes = {key: value for key, value in conditions.changes.items() if key not in conditions.swept}
        label = replace(conditions, changes=changes, swept=swept).point_label
        panel = panels.setdefault(label, _ComparisonPanel(wrapped(label, _TITLE_CHARACTERS), []))
        panel.comparisons.append(comparison)
    return list(panels.values())


class _Legend:
    """The legend under the panels, in as many columns as fit. A long label is wrapped.

    `styles` holds each curve's style by its label, and `panel_columns` is the number of panels side by side.
    """

    def __init__(self, styles: dict[str, Style], panel_columns: int) -> None:
        room = _LEGEND_CHARACTERS * panel_columns
        longest = max(map(len, styles), default=0)
        self._styles = styles
        self._columns = max(room // (longest + _LINE_SAMPLE_CHARACTERS), panel_columns)
        if len(styles) > _MAX_SINGLE_COLUMN_LABELS:
            self._columns = max(self._columns, 2)
        self._labels = [wrapped(label, room // self._columns - _LINE_SAMPLE_CHARACTERS) for label in styles]

    @property
    def inches(self) -> float:
        """The height to reserve for the legend: that of a column that holds its tallest labels."""
        lines = [label.count("\n") + 1 for label in self._labels]
        in_a_column = math.ceil(len(lines) / self._columns)
        return _LINE_INCHES * sum(sorted(lines, reverse=True)[:in_a_column])

    def draw(self, figure: Any) -> None:
        """Add the legend below the panels of `figure`, unless there are no curves."""
        if not self._styles:
            return
        samples = [figure.axes[0].plot([], [], **style)[0] for style in self._styles.values()]
        legend = figure.legend(
            samples,
            ["label" for _ in samples],
            loc="outside lower center",
            ncols=self._columns,
            frameon=False,
            handlelength=3.2,
            handletextpad=0.5,
            columnspacing=1.0,
            labelspacing=0.3,
        )
        # The labels are set afterwards, since matplotlib would drop one that starts with an underscore.
        for text, label in zip(legend.get_texts(), self._labels, strict=True):
            text.set(text=label, parse_math=False)


def _panel_inches(panel: _ComparisonPanel, has_bars: bool) -> float:
    """Return the height that a panel needs, in inches. A panel of bars grows with the number of methods."""
    title_inches = _LINE_INCHES * panel.title.count("\n")
    if not has_bars:
        return _PANEL_INCHES + title_inches
    labels = [wrapped(result.method, BAR_LABEL_CHARACTERS) for result in panel.comparisons[0].results]
    most_lines = max(label.count("\n") + 1 for label in labels)
    bar_inches = _BAR_INCHES + _LINE_INCHES * (most_lines - 1)
    return _BAR_MARGIN_INCHES + bar_inches * len(labels) + title_inches


def _error_name(comparisons: Sequence[Comparison]) -> str:
    """Return the error that the figure shows, "nrmse" or "prediction_rmse".

    It is the prediction error if some comparison is ranked by that and has a value of it, or if none is ranked by the
    NRMSE. Thus a value of `--sweep` at which every method failed does not decide it.
    """
    for comparison in comparisons:
        is_scored = any(result.mean("prediction_rmse") is not None for result in comparison.results)
        if comparison.ranked_by == "prediction_rmse" and is_scored:
            return "prediction_rmse"
    return "nrmse" if any(comparison.ranked_by == "nrmse" for comparison in comparisons) else "prediction_rmse"


def _methods_with(error_name: str, comparisons: Sequence[Comparison]) -> list[str]:
    """Return the labels of the methods that have this error in any comparison, in the order of `--methods`."""
    results = [result for comparison in comparisons for result in comparison.results]
    scored = {result.method for result in results if result.mean(error_name) is not None}
    in_order = dict.fromkeys(result.method for result in results)
    return [method for method in in_order if method in scored]


def comparison_figure(comparisons: Sequence[Comparison], in_decibels: bool, path: Path) -> bytes:
    """Return the figure of `compare` as the content of the file `path`, whose suffix names the format.

    With `--sweep`, it shows the final error against the first flag that is varied. Otherwise it shows learning curves
    if the true system is known, and a bar for each method's prediction error if it is not.
    """
    axis_key = next(iter(comparisons[0].conditions.swept), None)
    scale = ErrorScale(_error_name(comparisons), in_decibels)
    has_bars = axis_key is None and scale.name != "nrmse"
    styles = {} if has_bars else curve_styles(_methods_with(scale.name, comparisons))

    panels = _panels(comparisons, axis_key)
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    legend = _Legend(styles, columns)
    height = rows * max(_panel_inches(panel, has_bars) for panel in panels) + legend.inches

    with new_figure(COLUMN_INCHES * columns, height, _TEXT_SIZES) as figure:
        for number, panel in enumerate(panels, 1):
            shares_scale = axis_key is not None and number > 1
            axes = figure.add_subplot(rows, columns, number, sharey=figure.axes[0] if shares_scale else None)
            if axis_key is not None:
                draw_sweep(axes, panel.comparisons, axis_key, styles, scale)
            elif has_bars:
                draw_ranking(axes, panel.comparisons[0], scale)
            else:
                draw_learning_curves(axes, panel.comparisons[0], styles, scale)
            axes.set_title(panel.title, loc="right" if has_bars else "left", parse_math=False)
        legend.draw(figure)
        return render(figure, path, _DOTS_PER_INCH)
