"""Loading the class that the user named on the command line, as FILE.py:CLASS or MODULE:CLASS."""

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
    """Enough to load a class again in another process."""

    place: str
    """The module's name, or the file's path as it was typed."""
    name: str
    folder: str
    """Where the class's own imports are looked for: beside its file, or for a module in the working folder."""
    text: str | None = None
    """A file's content. It travels with the tasks, so workers need no copy, and all trials run the same code."""

    @classmethod
    def read(cls, reference: str) -> "ClassSource":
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
        module = _module(self.place, self.folder, self.text)
        found = getattr(module, self.name, None)
        if not inspect.isclass(found):
            classes = [name for name, each in vars(module).items() if inspect.isclass(each) and hasattr(each, "update")]
            hint = f" It has {listing(classes)}." if classes else ""
            raise InputError(f"{self.place} has no class {self.name}.{hint}")
        if not callable(getattr(found, "update", None)):
            raise InputError(f"{self.place}: the class {self.name} has no method update(self, x, y).")
        return found


@functools.lru_cache(64)
def _module(place: str, folder: str, text: str | None) -> types.ModuleType:
    is_ours = place.startswith(f"{__package__}.")
    if not is_ours and folder not in sys.path:
        sys.path.append(folder)  # last, so that no file there can stand in for a library
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return importlib.import_module(place) if text is None else _run_as_module(place, folder, text)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and text is None and f"{place}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module '{place}'. For a file, write FILE.py:CLASS.") from error
        raise InputError(f"cannot load {place}: {describe(error)}") from error


def _run_as_module(place: str, folder: str, text: str) -> types.ModuleType:
    digest = hashlib.sha256(repr((place, folder, text)).encode()).hexdigest()
    module = types.ModuleType(f"_orhorls_method_{digest[:12]}")
    module.__file__ = str(Path(folder, Path(place).name))
    sys.modules[module.__name__] = module  # dataclasses look their module up there
    exec(compile(text, place, "exec", dont_inherit=True), vars(module))
    return module
