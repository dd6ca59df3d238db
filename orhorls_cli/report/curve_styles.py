"""How each method's curve is drawn, so that 16 of them can be told apart in grey.

Importing this module loads matplotlib.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from ..estimators.methods import METHODS
from ..experiments.contest import ORACLE
from .figures import COLOURS

Style = dict[str, Any]
"""Keyword arguments of matplotlib's `plot`."""
_SHAPES = "os^vD<>p"
"""Each is used open and then filled."""
_DASHES = ("-", (0, (4, 1.2)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (2, 1)))
_ORACLE_STYLE: Style = {"color": "black", "linestyle": (0, (7, 2)), "linewidth": 1.1, "zorder": 1.9}


def _numbered_style(number: int) -> Style:
    """The first 16 differ in their markers. Later ones repeat a marker with other dashes."""
    colour = COLOURS[number % len(COLOURS)]
    is_filled = number // len(_SHAPES) % 2 == 1
    return {
        "color": colour,
        "linestyle": _DASHES[number % len(_DASHES)],
        "linewidth": 0.9,
        "marker": _SHAPES[number % len(_SHAPES)],
        "markersize": 3.6 if is_filled else 4.6,
        "markeredgewidth": 0.8,
        "markerfacecolor": colour if is_filled else "white",
    }


def curve_styles(labels: Sequence[str]) -> dict[str, Style]:
    """A style for each label. A built-in method has the same one in every figure, and the rest take those left."""
    built_in = {name: number for number, name in enumerate(METHODS) if name in labels}
    free_numbers = (number for number in itertools.count() if number not in built_in.values())
    styles = {}
    for label in labels:
        if label == ORACLE:
            styles[label] = _ORACLE_STYLE
        elif label in built_in:
            styles[label] = _numbered_style(built_in[label])
        else:
            styles[label] = _numbered_style(next(free_numbers))
    return styles
