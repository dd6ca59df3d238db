"""Imports point down the map in docs/development.md."""

import ast
import re
from importlib.util import resolve_name

from support.command import ROOT

PACKAGE = ROOT / "orhorls_cli"
MAP = re.findall(r"^\| `([\w/]+)/` \|.*\| (.*) \|$", (ROOT / "docs" / "development.md").read_text("utf-8"), re.M)
FOLDERS = [folder.replace("/", ".") for folder, _ in MAP]
SHARED = [f"estimators.{name}" for name in ("dynamics", "events", "threads", "regressors", "options", "methods")]
LAYERS = ["__init__", "__main__", FOLDERS[0], "api", *FOLDERS[1:-3], *SHARED, *FOLDERS[-3:]]
LAYERS += ["arrays", "frame_pairs", "frames", "findings", "limits", "errors", "version"]


def layer(module):
    return max((name for name in LAYERS if f"{module}.".startswith(f"orhorls_cli.{name}.")), key=len)


def imports():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                dots = "." * getattr(node, "level", 0)
                base = resolve_name(dots + (getattr(node, "module", None) or ""), module.rpartition(".")[0])
                names = (f"{base}.{alias.name}".lstrip(".") for alias in node.names)
                yield from ((module, name) for name in names if name.startswith("orhorls_cli."))


def test_imports_point_down():
    found = list(imports())
    assert len(found) > 100
    assert [pair for pair in found if LAYERS.index(layer(pair[0])) > LAYERS.index(layer(pair[1]))] == []


def test_only_the_estimator_and_its_state_file_look_inside_the_stream():
    users = {layer(module) for module, name in imports() if layer(name) == "estimators.stream"}
    assert users == {"estimators", "estimators.plain", "estimators.stream", "files"}
    outside = (
        path for name in ("commands", "report", "experiments", "pipeline") for path in PACKAGE.glob(f"{name}/**/*.py")
    )
    assert [path.name for path in outside if ".tracker" in path.read_text("utf-8")] == []


def test_the_map_names_every_folder_and_only_files_that_exist():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {name.split(".")[0] for name in FOLDERS}
    for folder, starts in MAP:
        assert all((PACKAGE / folder / name).is_file() for name in re.findall(r"`(.*?)`", starts))


def test_only_the_compiler_imports_numba():
    pattern = re.compile(r"^\s*(from|import) (numba|llvmlite)", re.M)
    users = {path.parent.name for path in PACKAGE.rglob("*.py") if pattern.search(path.read_text("utf-8"))}
    assert users == {"compiler"}
