"""This module gives each method's curve a style, so that 16 curves can be told apart even when printed in grey.

Importing it loads Matplotlib.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from ..estimators.methods import METHODS
from ..experiments.outcome import ORACLE
from .figures import COLOURS

Style = dict[str, Any]
"""The look of one curve, as keyword arguments of Matplotlib's `plot`."""
_SHAPES = "os^vD<>p"
"""Matplotlib's codes for eight marker shapes. The first eight curves have them open, and the next eight filled."""
_DASHES = ("-", (0, (4, 1.2)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (2, 1)))
"""The line styles that curves take in turn: solid, and then patterns of dashes as (offset, (on, off, ...))."""
_ORACLE_STYLE: Style = {"color": "black", "linestyle": (0, (7, 2)), "linewidth": 1.1, "zorder": 1.9}
"""The oracle's curve is black and dashed, has no markers, and lies behind the methods' curves.

The oracle is the reference estimator that is told which readings are outliers.
"""


def _numbered_style(number: int) -> Style:
    """Return the style with this `number`, from 0. The first 16 differ in their markers, and later ones repeat."""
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
    """Return a different style for each method's label.

    A built-in method has the same style in every figure. Other labels take the first styles that are left free.
    """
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
