"""The files of the package that compiled code is made from."""

import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_ROOTS = ("compiler/*.py", "**/kernels/**/*.py")
_RELATIVE_IMPORT = re.compile(r"^[ \t]*from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
"""Parsing the files would add a twentieth of a second to every start."""


def _imported_files(path: Path) -> list[Path]:
    found = []
    for dots, module, names in _RELATIVE_IMPORT.findall(path.read_text("utf-8")):
        target = path.parents[len(dots) - 1].joinpath(*module.split("."))
        if target.is_dir():
            found += [target / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))]
        else:
            found.append(target.with_suffix(".py"))
    return [each for each in found if each.is_file()]


def kernel_sources(package: Path = PACKAGE) -> list[Path]:
    """The kernels, the compiler, and every file that they import, however indirectly."""
    waiting = [path for pattern in _ROOTS for path in package.glob(pattern)]
    found = set(waiting)
    while waiting:
        new = set(_imported_files(waiting.pop())) - found
        found |= new
        waiting += new
    return sorted(found)
