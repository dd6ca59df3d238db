"""This module draws the figure of `orhorls cancel`. Importing it loads Matplotlib."""

from pathlib import Path

import numpy as np

from ..arrays import Array
from .cancelling import Spectrograms
from .console import printable
from .figures import COLOURS, new_figure, render

_SHOWN_RANGE = 80.0
"""The figure shows powers down to this many decibels below the largest, and draws weaker ones at that floor."""
_LABELS = ("before", "after")
"""The figure's names for the recording with and without its echo, in the order of `Spectrograms.powers`."""


def _decibels(powers: Array) -> Array:
    """Return 10 log10(`powers`), raised where needed to no less than 80 dB below the largest of them."""
    levels = 10 * np.log10(powers + np.finfo(float).tiny)
    return np.maximum(levels, levels.max() - _SHOWN_RANGE)


def cancelling_figure(spectrograms: Spectrograms, title: str, path: Path) -> bytes:
    """Return the bytes of an image of the level against time and of the spectrograms, before and after cancelling.

    The suffix of `path` chooses the image's format. No file is written.
    """
    powers = spectrograms.powers
    n_steps = powers.shape[2]
    times = (np.arange(n_steps) + 0.5) * spectrograms.duration / n_steps
    with new_figure(8.5, 6.0) as figure:
        figure.suptitle(printable(title), parse_math=False)
        level_axes, *spectrum_axes = figure.subplots(3, sharex=True)

        levels = _decibels(powers.mean(axis=1))
        for level, label, colour in zip(levels, _LABELS, (COLOURS[0], COLOURS[4]), strict=True):
            level_axes.plot(times, level, color=colour, linewidth=1, label=label)
        level_axes.set_ylabel("level (dB)")
        level_axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)

        images = _decibels(powers)
        extent = (0, spectrograms.duration, 0, spectrograms.rate / 2)
        colour_range = {"vmin": images.max() - _SHOWN_RANGE, "vmax": images.max()}
        for axes, image, label in zip(spectrum_axes, images, _LABELS, strict=True):
            shown = axes.imshow(image, origin="lower", aspect="auto", extent=extent, cmap="magma", **colour_range)
            axes.set_title(label, loc="left")
            axes.set_ylabel("frequency (Hz)")
        spectrum_axes[-1].set_xlabel("time (s)")
        figure.colorbar(shown, ax=spectrum_axes, label="power (dB)", pad=0.01, aspect=30)
        return render(figure, path)
