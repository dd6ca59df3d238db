"""This module calls a user's code in such a way that a failure names the user's own file and line."""

import contextlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError, RunError

_LIBRARY_FOLDERS = (
    str(Path(__file__).parents[2]),
    str(Path(np.__file__).parents[1]),
    str(Path(traceback.__file__).parent),
)
"""The folders of this package, of the installed libraries and of the standard library. Other code is the user's."""


def describe(error: BaseException) -> str:
    """Return a message with the file and line at which `error` arose, and with the error's type and text.

    The place is the deepest line of the user's own code in the traceback, or the deepest line of all if there is none.
    """
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    message = f"{type(error).__name__}: {error}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith("<")]
    user_frames = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
    frame = user_frames[-1] if user_frames else frames[-1]
    if not user_frames and Path(frame.filename).parent == Path(__file__).parent:
        # The call into the user's code itself failed, as when an argument is missing. Our own line would not help.
        return message
    return f"{frame.filename}, line {frame.lineno}, in {frame.name}: {message}"


@contextlib.contextmanager
def running_user_code() -> Iterator[None]:
    """Guard a `with` block that calls a user's class.

    An exception or an exit in the block becomes a RunError that names the user's line, unless it is one of this
    package's own errors. What the block prints goes to stderr, away from the results, and NumPy's warnings are off.
    """
    try:
        with contextlib.redirect_stdout(sys.stderr), np.errstate(all="ignore"):
            yield
    except (InputError, RunError):
        raise
    except (Exception, SystemExit) as error:
        raise RunError(describe(error)) from error
