"""What commands share in telling the user: warnings as they come, and a figure that is drawn last."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from rich.console import Console

from ..errors import RunError
from ..files.outputs.atomic import write_bytes
from ..files.source import Remarks
from ..report.console import announce_compiling, console, print_json, say, warn
from .repeated_flags import repeat_warnings


class Teller:
    """Prints a reader's remarks and any other warnings, each once."""

    def __init__(self, remarks: Remarks, quiet: bool) -> None:
        self._remarks, self._quiet = remarks, quiet
        self.warnings = list(repeat_warnings.get())

    def tell(self, more: Iterable[str] = ()) -> None:
        notes, self._remarks.notes = self._remarks.notes, []
        for note in [] if self._quiet else notes:
            say(note)
        for message in [*self._remarks.warnings, *more]:
            if message not in self.warnings:
                self.warnings.append(message)
                warn(message)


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
