"""This module lists the package's files that compiled code is made from, so that an edit to one renews the cache."""

import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
"""The folder of the `orhorls_cli` package."""
_COMPILED_FILE_PATTERNS = ("compiler/*.py", "**/kernels/**/*.py")
"""Glob patterns, within the package, for the code that Numba compiles and the code that sets Numba up."""
_RELATIVE_IMPORT = re.compile(r"^[ \t]*from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
"""Matches a relative import, and captures its leading dots, its module and its imported names.

A pattern is used because parsing the files would add a twentieth of a second to every start.
"""


def _imported_files(path: Path) -> list[Path]:
    """Return the Python files that the file at `path` imports directly, by relative imports."""
    candidates = []
    for dots, module, names in _RELATIVE_IMPORT.findall(path.read_text("utf-8")):
        base_folder = path.parents[len(dots) - 1]
        target = base_folder.joinpath(*module.split("."))
        if target.is_dir():
            # A name that is imported from a package is either defined in its __init__.py, or is one of its modules.
            candidates.append(target / "__init__.py")
            candidates += [target / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            candidates.append(target.with_suffix(".py"))
    return [candidate for candidate in candidates if candidate.is_file()]


def kernel_sources(package: Path = PACKAGE) -> list[Path]:
    """Return the sorted paths of the files in `kernels/` and `compiler/`, and all that they import from `package`.

    Indirect imports count too.
    """
    unread: list[Path] = []
    for pattern in _COMPILED_FILE_PATTERNS:
        unread += package.glob(pattern)
    found = set(unread)
    while unread:
        new_files = set(_imported_files(unread.pop())) - found
        found |= new_files
        unread += new_files
    return sorted(found)
