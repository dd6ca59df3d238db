"""This module loads a class that the user named on the command line, as FILE.py:CLASS or MODULE:CLASS.

A file's text travels with each task, but whatever it imports, and a MODULE, must be installed on the worker. A class is
loaded only where the command line names it: no data file or state file can make it run.
"""

import contextlib
import functools
import hashlib
import importlib
import inspect
import os
import sys
import tokenize
import types
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, listing
from ..estimators.plain.calling import describe


@dataclass(frozen=True)
class ClassSource:
    """Where a method's class comes from. This can be pickled, so that another process can load the class too."""

    place: str
    """The module's name, or the file's path as it was typed."""
    name: str
    """The name of the class."""
    folder: str
    """Where the class's own imports are looked for: the folder of its file, or for a module the working folder."""
    text: str | None = None
    """The file's content, or None for a module.

    It is stored so that a worker process does not need the file, and so that all trials run the same code.
    """

    @classmethod
    def read(cls, reference: str) -> "ClassSource":
        """Return the source that `reference` names, as FILE.py:CLASS or MODULE:CLASS. A file is read, but not run."""
        place, _, name = reference.rpartition(":")
        if not place or not name.isidentifier():
            raise InputError(f"'{reference}' names no class. Write FILE.py:CLASS or MODULE:CLASS.")
        if not place.endswith(".py"):
            return cls(place, name, os.getcwd())
        path = Path(place).expanduser()
        try:
            with tokenize.open(path) as file:
                return cls(place, name, str(path.resolve().parent), file.read())
        except OSError as error:
            raise InputError(f"cannot read {place}: {error.strerror}.") from error
        except (SyntaxError, UnicodeError) as error:
            raise InputError(f"{place} is no Python text: {error}") from error

    def load(self) -> type:
        """Import the module or run the file, and return the class. Raise InputError unless it has an `update`."""
        module = _load_module(self.place, self.folder, self.text)
        found = getattr(module, self.name, None)
        if not inspect.isclass(found):
            classes = [name for name, each in vars(module).items() if inspect.isclass(each) and hasattr(each, "update")]
            hint = f" It has {listing(classes)}." if classes else ""
            raise InputError(f"{self.place} has no class {self.name}.{hint}")
        if not callable(getattr(found, "update", None)):
            raise InputError(f"{self.place}: the class {self.name} has no method update(self, x, y).")
        return found


@functools.lru_cache(64)
def _load_module(place: str, folder: str, text: str | None) -> types.ModuleType:
    """Return the module named `place` or, if `text` is given, the module that running that text makes.

    `folder` is added to the import path, unless the module is one of our baselines. What the module prints goes to
    standard error, to keep the results apart. Any failure to load is raised as InputError.
    """
    is_baseline = place.startswith(f"{__package__}.")
    if not is_baseline and folder not in sys.path:
        sys.path.append(folder)  # last, so that no file there can stand in for a library
    try:
        with contextlib.redirect_stdout(sys.stderr):
            if text is None:
                return importlib.import_module(place)
            return _run_as_module(place, folder, text)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and text is None:
            # The missing module may be `place` or a parent package, or else something that `place` imports.
            is_itself_missing = f"{place}.".startswith(f"{error.name}.")
            if is_itself_missing:
                raise InputError(f"there is no module '{place}'. For a file, write FILE.py:CLASS.") from error
        raise InputError(f"cannot load {place}: {describe(error)}") from error


def _run_as_module(place: str, folder: str, text: str) -> types.ModuleType:
    """Run `text`, the content of the file `place` in `folder`, and return it as a module with a unique name."""
    digest = hashlib.sha256(repr((place, folder, text)).encode()).hexdigest()
    module = types.ModuleType(f"_orhorls_method_{digest[:12]}")
    module.__file__ = str(Path(folder, Path(place).name))
    sys.modules[module.__name__] = module  # dataclasses look their module up there
    exec(compile(text, place, "exec", dont_inherit=True), vars(module))
    return module
