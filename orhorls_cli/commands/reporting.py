"""What commands share in telling the user: warnings as they come, and a figure that is drawn last."""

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


def pass_on(remarks: Remarks, quiet: bool) -> None:
    """Print what a reader has said since the last call. Its thread may be adding more."""
    while remarks.notes:
        note = remarks.notes.pop(0)
        if not quiet:
            say(note)
    warn(*remarks.findings)


def telling_of_compiling(quiet: bool) -> contextlib.AbstractContextManager[None]:
    """This loads Numba, which a refused request should not wait for."""
    from ..compiler.jit import on_compile

    return contextlib.nullcontext() if quiet else on_compile(announce_compiling)


class Asked(Protocol):
    @property
    def as_json(self) -> bool: ...

    @property
    def streaming(self) -> bool:
        """Rows go to standard output, so the summary goes to standard error."""

    @property
    def plot(self) -> Path | None: ...


def conclude(
    summary: Mapping[str, Any],
    show: Callable[[Mapping[str, Any], Console], None],
    asked: Asked,
    export: Callable[[], None] | None,
    figure: Callable[[Path], bytes],
) -> None:
    """Print the summary, and then write the model and the figure. A closed pipe must not cost those."""
    try:
        if asked.as_json:
            print_json(summary, stderr=asked.streaming)
        else:
            show(summary, console(stderr=asked.streaming))
    finally:
        if export is not None:
            export()
        if asked.plot is not None:
            draw(asked.plot, functools.partial(figure, asked.plot))


def draw(path: Path, figure: Callable[[], bytes]) -> None:
    """Call this once all else is written: whatever goes wrong here costs the figure alone."""
    try:
        content = figure()
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise RunError(f"cannot draw {path}: {cause}. The other results were written.") from error
    write_bytes(path, content)
