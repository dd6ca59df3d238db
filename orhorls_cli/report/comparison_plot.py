"""The figure of `compare`, at the size at which a journal prints it. Importing this module loads matplotlib."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..experiments.standings import League
from .comparison_panels import BAR_LABEL_CHARACTERS, ErrorScale, draw_learning_curves, draw_ranking, draw_sweep, wrapped
from .curve_styles import Style, curve_styles
from .figures import new_figure, render

COLUMN_INCHES = 3.5
"""The width of one panel, which is that of a column in a two-column journal."""
_PANEL_INCHES = 2.5
_LINE_INCHES = 0.14
_BAR_INCHES = 0.18
_TITLE_CHARACTERS = 48
_LEGEND_CHARACTERS = 56
"""How many fit under one panel, with the samples of the lines."""
_LINE_SAMPLE_CHARACTERS = 9
_DOTS_PER_INCH = 300
_TEXT_SIZES = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7, "xtick.labelsize": 7, "ytick.labelsize": 7}


@dataclass(frozen=True)
class _Panel:
    title: str
    leagues: list[League]
    """One, or in a sweep one for each value on the horizontal axis."""


def _panels(leagues: Sequence[League], axis_key: str | None) -> list[_Panel]:
    """A panel for each scenario and each value of the sweeps other than `axis_key`."""
    panels: dict[str, _Panel] = {}
    for league in leagues:
        conditions = league.conditions
        swept = {key: value for key, value in conditions.swept.items() if key != axis_key}
        changes = {key: value for key, value in conditions.changes.items() if key not in conditions.swept}
        label = replace(conditions, changes=changes, swept=swept).point_label
        panel = panels.setdefault(label, _Panel(wrapped(label, _TITLE_CHARACTERS), []))
        panel.leagues.append(league)
    return list(panels.values())


class _Legend:
    """The labels under the panels, in as many columns as fit. A long label is wrapped."""

    def __init__(self, styles: dict[str, Style], panel_columns: int) -> None:
        room = _LEGEND_CHARACTERS * panel_columns
        longest = max(map(len, styles), default=0)
        self._styles = styles
        self._columns = max(room // (longest + _LINE_SAMPLE_CHARACTERS), panel_columns)
        if len(styles) > 8:  # one column would be taller than a panel
            self._columns = max(self._columns, 2)
        self._labels = [wrapped(label, room // self._columns - _LINE_SAMPLE_CHARACTERS) for label in styles]

    @property
    def inches(self) -> float:
        """Its height, which is that of its tallest column."""
        lines = [label.count("\n") + 1 for label in self._labels]
        in_a_column = math.ceil(len(lines) / self._columns)
        return _LINE_INCHES * sum(sorted(lines, reverse=True)[:in_a_column])

    def draw(self, figure: Any) -> None:
        if not self._styles:
            return
        samples = [figure.axes[0].plot([], [], **style)[0] for style in self._styles.values()]
        legend = figure.legend(
            samples,
            ["label"] * len(samples),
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


def _panel_inches(panel: _Panel, has_bars: bool) -> float:
    title_inches = _LINE_INCHES * panel.title.count("\n")
    if not has_bars:
        return _PANEL_INCHES + title_inches
    labels = [wrapped(standing.method, BAR_LABEL_CHARACTERS) for standing in panel.leagues[0].standings]
    most_lines = max(label.count("\n") + 1 for label in labels)
    bar_inches = _BAR_INCHES + _LINE_INCHES * (most_lines - 1)
    return 0.8 + bar_inches * len(labels) + title_inches


def _error_name(leagues: Sequence[League]) -> str:
    """The error that every league has, unless all of its methods failed."""
    for league in leagues:
        is_scored = any(standing.mean("prediction_rmse") is not None for standing in league.standings)
        if league.ranked_by == "prediction_rmse" and is_scored:
            return "prediction_rmse"
    return "nrmse" if any(league.ranked_by == "nrmse" for league in leagues) else "prediction_rmse"


def _methods_with(error_name: str, leagues: Sequence[League]) -> list[str]:
    """The labels of the methods that have this error anywhere, in the order of `--methods`."""
    standings = [standing for league in leagues for standing in league.standings]
    scored = {standing.method for standing in standings if standing.mean(error_name) is not None}
    return [method for method in dict.fromkeys(standing.method for standing in standings) if method in scored]


def comparison_figure(leagues: Sequence[League], in_decibels: bool, path: Path) -> bytes:
    """The content of the file `path`: a sweep's errors, or else learning curves, or without the truth a ranking."""
    axis_key = next(iter(leagues[0].conditions.swept), None)
    scale = ErrorScale(_error_name(leagues), in_decibels)
    has_bars = axis_key is None and scale.name != "nrmse"
    styles = {} if has_bars else curve_styles(_methods_with(scale.name, leagues))

    panels = _panels(leagues, axis_key)
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    legend = _Legend(styles, columns)
    height = rows * max(_panel_inches(panel, has_bars) for panel in panels) + legend.inches

    with new_figure(COLUMN_INCHES * columns, height, _TEXT_SIZES) as figure:
        for number, panel in enumerate(panels, 1):
            shares_scale = axis_key is not None and number > 1
            axes = figure.add_subplot(rows, columns, number, sharey=figure.axes[0] if shares_scale else None)
            if axis_key is not None:
                draw_sweep(axes, panel.leagues, axis_key, styles, scale)
            elif has_bars:
                draw_ranking(axes, panel.leagues[0], scale)
            else:
                draw_learning_curves(axes, panel.leagues[0], styles, scale)
            axes.set_title(panel.title, loc="right" if has_bars else "left", parse_math=False)
        legend.draw(figure)
        return render(figure, path, _DOTS_PER_INCH)
