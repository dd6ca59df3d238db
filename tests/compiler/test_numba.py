"""What the compiler needs of Numba, and what its cache depends on."""

import json
import os
import shutil
import subprocess
import sys

from support.command import SAMPLE, report, spawned

from orhorls_cli.compiler.sources import PACKAGE, kernel_sources

# Our module alone is shown a Numba without them, since Numba's own code still needs them.
WITHOUT_PRIVATE_PARTS = """
import builtins, sys, types
import numba

class Dispatcher:
    def __init__(self, real):
        self.__dict__["real"] = real
    def __call__(self, *arguments):
        return self.real(*arguments)
    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.real, name)

def njit(**options):
    assert set(options) - {"nogil"} == {"cache", "error_model"}, options
    return lambda function: Dispatcher(numba.njit(**options)(function))

def guarded(name, scope=None, *rest, real=builtins.__import__, **more):
    if (scope or {}).get("__name__") == "orhorls_cli.compiler.jit":
        if name in ("numba.core.cpu", "numba.core.runtime", "passes"):
            raise ImportError(name)
        if name == "numba":
            public = {name: getattr(numba, name) for name in ("config", "types", "cfunc")}
            return types.SimpleNamespace(njit=njit, __version__="later", **public)
    return real(name, scope, *rest, **more)

builtins.__import__ = guarded
from orhorls_cli.commands.app import main
main()
"""


def test_the_public_parts_alone_give_the_same_answer_and_a_cache(tmp_path):
    arguments = ["run", str(SAMPLE), "--method", "rls"]
    command = [sys.executable, "-c", WITHOUT_PRIVATE_PARTS, *arguments, "--json"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.run(command, capture_output=True, text=True, env=environment) for _ in range(2))
    assert "Compiling" in first.stderr and (second.returncode, second.stderr) == (0, "")
    assert json.loads(second.stdout)["system"] == report(*arguments)["system"]


def test_running_uncompiled_is_refused_with_the_cause():
    result = spawned("run", SAMPLE, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert result.returncode == 2 and result.stderr.startswith("error: NUMBA_DISABLE_JIT is set")


def test_the_cache_depends_on_whatever_a_kernel_imports(tmp_path):
    package = shutil.copytree(PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    before = set(kernel_sources(package))
    assert package / "repair" / "labels.py" in before
    assert package / "api.py" not in before

    (package / "near.py").write_text("from . import (\n    far,\n)\n")
    (package / "far.py").write_text("LIMIT = 3\n")
    (package / "kernels" / "new.py").write_text("from ..near import far\n")
    new = {path.name for path in set(kernel_sources(package)) - before}
    assert {"new.py", "near.py", "far.py"} <= new
