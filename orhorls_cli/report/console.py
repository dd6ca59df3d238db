"""The terminal: messages, progress bars and JSON. Users' text is shown as it is, never as markup."""

import contextlib
import functools
import json
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.text import Text

from ..errors import printable as printable

_UNLIMITED = 100_000


def cell(text: str, style: str = "") -> Text:
    return Text(printable(text.replace("\n", " ")), style)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


@functools.cache
def console(stderr: bool = False) -> Console:
    """Where the stream is not a terminal there is no colour, and no width to crop to."""
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if terminal else _UNLIMITED
    return _Console(stderr=stderr, force_terminal=terminal, width=width, markup=False, emoji=False, highlight=False)


def say(message: str, label: str = "", style: str = "") -> None:
    """A line on standard error."""
    console(stderr=True).print(Text.assemble((label, style), printable(message)), soft_wrap=True)


@functools.cache
def announce_compiling() -> None:
    """Once, however many kernels are compiled."""
    say("Compiling for this machine. It takes some seconds, the first time only.")


def finite(value: Any) -> Any:
    """`value` with None in place of every number that is not finite."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: Any, stderr: bool = False) -> None:
    print(json.dumps(finite(document), allow_nan=False), file=sys.stderr if stderr else sys.stdout)


@contextlib.contextmanager
def progress(
    title: str, total: int | None, unit: str, quiet: bool, steady: bool = True
) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1, total=None, stage="")`. The bar shows only on a terminal.

    A `stage` names a long step that is about to begin. The bar's clock keeps running through it.
    Work that is not `steady` gets no rate and no forecast.
    """
    if quiet or not console(stderr=True).is_terminal:
        yield lambda amount=1, total=None, stage="": None
        return
    from rich import progress as bars

    class Rate(bars.ProgressColumn):
        def render(self, task: bars.Task) -> Text:
            if task.description != printable(title):  # in a stage, the last rate says nothing
                return Text("")
            rate = task.speed or 0.0
            return Text(f"{task.completed:,.0f} {unit}, {rate:,.{0 if rate > 100 else 1}f}/s")

    class Forecast(bars.TimeRemainingColumn):
        def render(self, task: bars.Task) -> Text:
            return super().render(task) if task.description == printable(title) else Text("")

    columns: list[bars.ProgressColumn] = [bars.TextColumn("{task.description}", markup=False), bars.BarColumn(None)]
    if steady:
        columns += [Rate(), bars.TimeElapsedColumn(), Forecast()]
    else:
        columns += [bars.MofNCompleteColumn(), bars.TimeElapsedColumn()]
    with bars.Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(title), total=total)

        def advance(amount: int = 1, total: int | None = None, stage: str = "") -> None:
            description = f"{title}: {stage}" if stage else title
            bar.update(task, advance=amount, total=total, description=printable(description), refresh=bool(stage))

        yield advance
