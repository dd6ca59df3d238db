"""Calling code that is not ours, so that its failure names its own file and line."""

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
"""Those of this package, of the installed libraries, and of Python's own."""


def describe(error: BaseException) -> str:
    """The error's type and message, and the deepest line outside of any library that it came through."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    message = f"{type(error).__name__}: {error}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith("<")]
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
    if not own and Path(frames[-1].filename).parent == Path(__file__).parent:
        return message  # the call itself failed, as it does when an argument is missing
    frame = (own or frames)[-1]
    return f"{frame.filename}, line {frame.lineno}, in {frame.name}: {message}"


@contextlib.contextmanager
def foreign_code() -> Iterator[None]:
    """Turn any failure inside into a RunError, and keep what is printed there off the results' stream."""
    try:
        with contextlib.redirect_stdout(sys.stderr), np.errstate(all="ignore"):
            yield
    except (InputError, RunError):
        raise
    except (Exception, SystemExit) as error:
        raise RunError(describe(error)) from error
