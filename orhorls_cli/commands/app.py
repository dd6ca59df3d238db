"""The `orhorls` command: its subcommands, and how a failure becomes a message and an exit code.

Subcommands import what they need when they run, so that help is quick.
"""

import contextlib
import gc
import logging
import os
import signal
import sys
from typing import Annotated, Any

import typer

from ..errors import InputError, RunError
from ..version import __version__
from .cancel.command import cancel
from .clean.command import clean
from .compare.command import attach_csv_name, compare
from .identify.command import identify
from .methods import methods
from .repeated_flags import RepeatCheckingCommand
from .run.command import run
from .signals import Stopped, raise_stopped, stop_signals
from .simulate import simulate
from .switches import Group

app = typer.Typer(
    name="orhorls",
    cls=Group,
    help="For sensor logs with glitches: clean repairs a log, identify finds a plant's model from it, and run learns "
    "and predicts row by row. cancel removes an echo. For research: simulate makes test data, and compare "
    "ranks the methods.",
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for command in (run, clean, identify, cancel, simulate, compare, methods):
    app.command(cls=RepeatCheckingCommand)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"orhorls {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Only `--version` lives here."""


def _fail(message: str, code: int) -> int:
    from ..report.console import say

    with contextlib.suppress(OSError):
        say(message, "error: ", "bold red")
    return code


def invoke(arguments: list[str]) -> int:
    command: Any = typer.main.get_command(app)
    if "_ORHORLS_COMPLETE" in os.environ:
        return command.main(arguments, prog_name="orhorls")
    try:
        with command.make_context("orhorls", attach_csv_name(arguments) or ["--help"]) as context:
            command.invoke(context)
        sys.stdout.flush()
    except typer.Exit as ending:
        return ending.exit_code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Stopped as stop:
        return _fail(stop.message, 128 + stop.number)
    except InputError as error:
        return _fail(str(error), 2)
    except (RunError, OSError) as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory. Use fewer inputs, outputs or lags, or a shorter --warmup.", 1)
    except Exception as error:
        if hasattr(error, "format_message"):  # a usage error, whose class Typer does not export
            return _fail(f"{error.format_message()} See --help.", 2)
        if os.environ.get("ORHORLS_TRACEBACK"):
            raise
        return _fail(f"unexpected {type(error).__name__}: {error}\nSet ORHORLS_TRACEBACK=1 to see where.", 1)
    return 0


def _fill_closed_streams() -> None:
    """Otherwise the first file that is opened would take a closed stream's number, and get what is printed."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), number)
            os.set_inheritable(number, True)
            setattr(sys, name, os.fdopen(number, "w" if number else "r"))


def main() -> None:
    _fill_closed_streams()
    for number in stop_signals():
        signal.signal(number, raise_stopped)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains of a read-only home
    # The imports make many objects and little garbage. Sweeping them, then and at exit, slows a short run.
    gc.set_threshold(50_000)
    code = invoke(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
