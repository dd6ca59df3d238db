"""This module holds the steps that several commands share in printing their results and writing their figure."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Protocol

from rich.console import Console

from ..errors import RunError
from ..files.log import Remarks
from ..files.outputs.atomic import write_bytes
from ..report.console import announce_compiling, console, print_json, say
from .warning import warn

_MAX_CAUSE_CHARACTERS = 200
"""The message of an error in drawing a figure is cut to this length, as Matplotlib's can be very long."""


def print_remarks(remarks: Remarks, quiet: bool) -> None:
    """Print the notes and warnings that a file's reader has added to `remarks` since the last call.

    Notes are removed one at a time, because the reader's thread may be adding more. `quiet` hides only the notes.
    """
    while remarks.notes:
        note = remarks.notes.pop(0)
        if not quiet:
            say(note)
    warn(*remarks.findings)


def compilation_notice(quiet: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context in which the user is told if Numba has to compile a function, unless `quiet` is set.

    This loads Numba, so call it only after the request has been checked.
    """
    from ..compiler.jit import on_compile  # Imported here, so that a refused request does not wait for Numba.

    return contextlib.nullcontext() if quiet else on_compile(announce_compiling)


class OutputRequest(Protocol):
    """The part of a command's request that says how its summary and figure are to be given."""

    @property
    def as_json(self) -> bool:
        """Whether the summary is printed as JSON, and not as tables."""

    @property
    def streaming(self) -> bool:
        """Whether rows are written to standard output, in which case the summary goes to standard error."""

    @property
    def plot(self) -> Path | None:
        """The file for the figure, or None for no figure."""


def report_results(
    summary: Mapping[str, Any],
    show: Callable[[Mapping[str, Any], Console], None],
    request: OutputRequest,
    export: Callable[[], None] | None,
    figure: Callable[[Path], bytes],
) -> None:
    """Print the `summary`, then export the model and draw the figure, even if printing failed on a closed pipe.

    `show` prints the summary as tables, where JSON was not asked for. `export`, if given, writes the model's file.
    `figure` returns the content of the figure's file, in the format that the path's suffix names.

    The figure is drawn last, so that its failure costs no other result.
    """
    try:
        if request.as_json:
            print_json(summary, stderr=request.streaming)
        else:
            show(summary, console(stderr=request.streaming))
    finally:
        if export is not None:
            export()
        if request.plot is not None:
            draw(request.plot, functools.partial(figure, request.plot))


def draw(path: Path, figure: Callable[[], bytes]) -> None:
    """Write the bytes that `figure()` returns to `path`. Any error in drawing is raised as a RunError.

    Call this after all other results are written, since the error's message tells the user that they were.
    """
    try:
        content = figure()
    except Exception as error:
        one_line = " ".join(str(error).split())
        cause = one_line[:_MAX_CAUSE_CHARACTERS] or type(error).__name__
        raise RunError(f"cannot draw {path}: {cause}. The other results were written.") from error
    write_bytes(path, content)
