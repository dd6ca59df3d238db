"""This module writes messages, progress bars and JSON to the terminal.

The user's own text, such as a column's name, is always shown as it is, and is never read as Rich's markup.
"""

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

_UNLIMITED_WIDTH = 100_000
"""The width of the console, in characters, when it is not a terminal. It is so wide that no line is cropped."""
_WHOLE_RATE = 100
"""A progress bar shows a rate above this many units a second as a whole number, and a lower one with one decimal."""


def cell(text: str, style: str = "") -> Text:
    """Return `text` as one printable line for Rich, in the given `style`, with nothing in it read as markup."""
    return Text(printable(text.replace("\n", " ")), style)


class _PipeAwareConsole(Console):
    """A Rich console that raises BrokenPipeError on a closed pipe, where Rich's own would exit the program."""

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


@functools.cache
def console(stderr: bool = False) -> Console:
    """Return the console of standard output, or of standard error.

    If that stream is not a terminal, the console uses no colour and crops no line.
    """
    stream = sys.stderr if stderr else sys.stdout
    terminal = stream.isatty()
    width = None if terminal else _UNLIMITED_WIDTH
    return _PipeAwareConsole(
        stderr=stderr, force_terminal=terminal, width=width, markup=False, emoji=False, highlight=False
    )


def say(message: str, label: str = "", style: str = "") -> None:
    """Print `message` on standard error, after a `label` such as "warning: " in the Rich `style`."""
    console(stderr=True).print(Text.assemble((label, style), printable(message)), soft_wrap=True)


@functools.cache
def announce_compiling() -> None:
    """Tell the user that Numba is compiling. The cache makes this print only once in a process."""
    say("Compiling for this machine. It takes some seconds, the first time only.")


def finite(value: Any) -> Any:
    """Return a copy of `value` with None in place of every NaN or infinite float, which JSON cannot hold.

    Dicts, lists and tuples are searched at every depth, and tuples become lists.
    """
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(document: Any, stderr: bool = False) -> None:
    """Print `document` as one line of JSON, with null for every number that is not finite."""
    print(json.dumps(finite(document), allow_nan=False), file=sys.stderr if stderr else sys.stdout)


@contextlib.contextmanager
def progress(
    title: str, total: int | None, unit: str, quiet: bool, steady: bool = True
) -> Iterator[Callable[..., None]]:
    """Show a progress bar within the `with` block, and yield the function `advance(amount=1, total=None, stage="")`.

    The bar shows only if standard error is a terminal and `quiet` is False. `total` is the amount of work, if it is
    known, and `unit` names that amount, such as "rows". Work that is not `steady` gets no rate and no remaining time.

    `advance` adds `amount` to the work done, and may revise the `total`. Its `stage` names a long step that is about
    to begin, and is shown until the next call. The bar's clock keeps running through that step.
    """
    if quiet or not console(stderr=True).is_terminal:
        yield lambda amount=1, total=None, stage="": None
        return
    from rich import progress as bars  # Imported here, so that a command with no bar starts sooner.

    def is_in_long_step(task: bars.Task) -> bool:
        """Return whether the bar shows a `stage`, which is a long step to which the measured rate does not apply."""
        return task.description != printable(title)

    class RateColumn(bars.ProgressColumn):
        """Shows the work done and its rate, except while the bar names a `stage` (a long step with no progress)."""

        def render(self, task: bars.Task) -> Text:
            if is_in_long_step(task):
                return Text("")
            rate = task.speed or 0.0
            decimals = 0 if rate > _WHOLE_RATE else 1
            return Text(f"{task.completed:,.0f} {unit}, {rate:,.{decimals}f}/s")

    class RemainingTimeColumn(bars.TimeRemainingColumn):
        """Shows the estimated time left, except while the bar names a `stage` (a long step with no progress)."""

        def render(self, task: bars.Task) -> Text:
            return Text("") if is_in_long_step(task) else super().render(task)

    columns: list[bars.ProgressColumn] = [bars.TextColumn("{task.description}", markup=False), bars.BarColumn(None)]
    if steady:
        columns += [RateColumn(), bars.TimeElapsedColumn(), RemainingTimeColumn()]
    else:
        columns += [bars.MofNCompleteColumn(), bars.TimeElapsedColumn()]
    with bars.Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(title), total=total)

        def advance(amount: int = 1, total: int | None = None, stage: str = "") -> None:
            description = f"{title}: {stage}" if stage else title
            bar.update(task, advance=amount, total=total, description=printable(description), refresh=bool(stage))

        yield advance
