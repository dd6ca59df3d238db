"""This module holds what all figures share.

Importing it loads Matplotlib, in a way that the user's own Matplotlib settings cannot break.
"""

import contextlib
import io
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .console import printable

# Jupyter sets MPLBACKEND to a backend that only its own Python has, with which Matplotlib would refuse to load.
# The variable is therefore hidden during the import.
_backend = os.environ.pop("MPLBACKEND", None)
try:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator
finally:
    if _backend is not None:
        os.environ["MPLBACKEND"] = _backend

COLOURS = (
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
"""Grey, orange, vermilion, sky blue, blue, pink, green, wine, indigo and olive.

They come from the palettes of Okabe and Ito and of Paul Tol, and stay distinct under the common colour blindnesses.
"""
_SETTINGS: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "pdf.fonttype": 42}
"""The Matplotlib settings of every figure. Font type 42 embeds TrueType fonts in a PDF."""
_MAX_TIME_CHARACTERS = 32
"""A time that labels a tick is cut to this length."""
_DATE_CLOCK_SEPARATOR = re.compile(r" |(?<=[0-9])T(?=[0-9])")
"""Matches the space, or the T of ISO 8601, between a date and its time of day."""


@contextlib.contextmanager
def new_figure(width: float, height: float, settings: Any = None) -> Iterator[Figure]:
    """Yield an empty figure of this `width` and `height` in inches. Draw and render it within the `with` block.

    `settings` holds any further rcParams of Matplotlib. They are applied over Matplotlib's own defaults, because the
    user's settings may ask for LaTeX or for fonts that are absent.
    """
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS | (settings or {}))
        yield Figure(figsize=(width, height), layout="constrained")


def render(figure: Figure, path: Path, dpi: int = 170) -> bytes:
    """Return the `figure` as a file's content, in the format that the suffix of `path` names. Nothing is written."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # Matplotlib warns of characters that the font lacks.
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=dpi)
    return buffer.getvalue()


def label_with_times(axes: Any, rows: Any, times: Sequence[Any], ticks: int = 6) -> None:
    """Label a horizontal axis of row numbers with the rows' times, as they were written in the file.

    `rows` is a rising array of row numbers, and `times` holds the time of each. A tick shows the time of the nearest
    of these rows. `ticks` is the most intervals that the axis is divided into.
    """

    def label(row: float, _: Any) -> str:
        """Return the text of the tick at `row`, with the date above the time of day. Outside the data it is empty."""
        if not len(rows) or not rows[0] <= row <= rows[-1]:
            return ""
        nearest = int(np.abs(rows - row).argmin())
        time = times[nearest]
        if isinstance(time, float):
            text = f"{time:.10g}"
        else:
            text = printable(str(time)[:_MAX_TIME_CHARACTERS])
            text = text.replace("$", r"\$")  # Matplotlib would read text between dollar signs as mathematics.
        return _DATE_CLOCK_SEPARATOR.sub("\n", text, count=1)

    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(label))
