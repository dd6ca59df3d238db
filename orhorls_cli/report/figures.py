"""What all figures share. Importing this module loads matplotlib, in a way that no user's set-up can break."""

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

# Jupyter names a backend here that only its own Python has, and matplotlib would refuse to load.
_backend = os.environ.pop("MPLBACKEND", None)
try:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator
finally:
    os.environ.update({} if _backend is None else {"MPLBACKEND": _backend})

# Okabe and Ito's colours, with wine and indigo from Paul Tol's: distinct under the common colour blindnesses.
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
_SETTINGS: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "pdf.fonttype": 42}


@contextlib.contextmanager
def new_figure(width: float, height: float, settings: Any = None) -> Iterator[Figure]:
    """A figure of this size in inches, with any further `settings` of matplotlib.

    It starts from matplotlib's own defaults: the user's may ask for LaTeX or for fonts that are absent.
    """
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS | (settings or {}))
        yield Figure(figsize=(width, height), layout="constrained")


def render(figure: Figure, path: Path, dpi: int = 170) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # about glyphs that the font lacks
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=dpi)
    return buffer.getvalue()


def label_with_times(axes: Any, rows: Any, times: Sequence[Any], ticks: int = 6) -> None:
    """Label an axis of rows with their times, as they were typed."""

    def label(row: float, _: Any) -> str:
        if not len(rows) or not rows[0] <= row <= rows[-1]:
            return ""
        time = times[int(np.abs(rows - row).argmin())]
        text = f"{time:.10g}" if isinstance(time, float) else printable(str(time)[:32]).replace("$", r"\$")
        return re.sub(r" |(?<=[0-9])T(?=[0-9])", "\n", text, count=1)

    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(label))
