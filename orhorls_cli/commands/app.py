"""This module assembles the `orhorls` command, and turns each kind of failure into a message and an exit code.

Subcommands import what they need when they run, so that help is quick.

If the reader of the standard output closes its pipe early, as `head` does, the exit code is 0.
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
from .switches import SwitchHelpGroup

_EXIT_FAILURE = 1
"""The exit code when the work itself failed, as on a full disk or a numerical breakdown."""
_EXIT_BAD_INPUT = 2
"""The exit code when the flags or the data were refused."""
_EXIT_SIGNAL_BASE = 128
"""After a signal, the exit code is this plus the signal's number, as in a Unix shell."""
_GC_THRESHOLD = 50_000
"""The garbage collector waits for this many new objects. Python's default of a few hundred slows the imports."""

app = typer.Typer(
    name="orhorls",
    cls=SwitchHelpGroup,
    help="Learn y = F x one sample at a time, through outliers and coloured noise, by Slavakis and Banerjee's robust "
    "hierarchical-optimization RLS. simulate, run and compare reproduce their paper, and try it on your own signals. "
    "clean, identify and cancel put robust filtering to use on sensor logs, plants and echoes.",
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for command in (simulate, run, compare, methods, clean, identify, cancel):
    app.command(cls=RepeatCheckingCommand)(command)


def _print_version(wanted: bool) -> None:
    """Print the version and end the command, if `--version` was given."""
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


def _print_error(message: str, code: int) -> int:
    """Print `message` as an error on standard error, if that is still open, and return the exit `code`."""
    from ..report.console import say  # Imported here, so that start-up does not wait for Rich.

    with contextlib.suppress(OSError):
        say(message, "error: ", "bold red")
    return code


def invoke(arguments: list[str]) -> int:
    """Run the command line `arguments`, given without the program's name, and return the exit code.

    The code is 0 for success, 1 for a failure, 2 for bad input, and 128 plus its number after a signal. An error is
    printed as a short message. With ORHORLS_TRACEBACK set in the environment, an unexpected one is raised instead.
    """
    command: Any = typer.main.get_command(app)
    if "_ORHORLS_COMPLETE" in os.environ:  # The shell is asking for completions.
        return command.main(arguments, prog_name="orhorls")
    try:
        with command.make_context("orhorls", attach_csv_name(arguments) or ["--help"]) as context:
            command.invoke(context)
        sys.stdout.flush()
    except typer.Exit as ending:
        return ending.exit_code
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Discard the rest, or Python's last flush would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Stopped as stop:
        return _print_error(stop.message, _EXIT_SIGNAL_BASE + stop.number)
    except InputError as error:
        return _print_error(str(error), _EXIT_BAD_INPUT)
    except (RunError, OSError) as error:
        return _print_error(str(error), _EXIT_FAILURE)
    except MemoryError:
        return _print_error("out of memory. Use fewer inputs, outputs or lags, or a shorter --warmup.", _EXIT_FAILURE)
    except Exception as error:
        if hasattr(error, "format_message"):  # This marks a usage error, whose class Typer does not export.
            return _print_error(f"{error.format_message()} See --help.", _EXIT_BAD_INPUT)
        if os.environ.get("ORHORLS_TRACEBACK"):
            raise
        message = f"unexpected {type(error).__name__}: {error}\nSet ORHORLS_TRACEBACK=1 to see where."
        return _print_error(message, _EXIT_FAILURE)
    return 0


def _fill_closed_streams() -> None:
    """Connect each standard stream that the process was started without to the null device.

    Otherwise the first file that is opened would take a closed stream's descriptor, and get what is printed.
    """
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), number)
            os.set_inheritable(number, True)
            setattr(sys, name, os.fdopen(number, "w" if number else "r"))


def main() -> None:
    """Set up the process's streams and signal handlers, run the command in `sys.argv`, and exit with its code."""
    _fill_closed_streams()
    for number in stop_signals():
        signal.signal(number, raise_stopped)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # Matplotlib warns if the home folder is read-only.
    # The imports make many objects and little garbage, and collecting them slows a short run. So collect rarely,
    # and freeze the objects before the exit, which would otherwise scan them once more.
    gc.set_threshold(_GC_THRESHOLD)
    code = invoke(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
