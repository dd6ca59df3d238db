"""Each warning that the source can give is on the page of warnings, and the page lists no other.

`support.command.report` also holds every warning that any test meets against the page.
"""

import ast
import re

from support.command import ROOT
from support.manual import PHRASES, is_documented, says

NO_WARNING = re.compile(r"Error|Option|Argument|Typer|refuse|_fail|notes\.|^note$|^say$")
"""Calls whose text is an error, a note or help."""
OTHER_SENTENCES = (
    # errors that are raised elsewhere
    "interrupted at row",
    "the estimate diverged",
    "have unequal lengths",
    "an Arrow or Feather file",
    "not an array of numbers",
    "allowing for it",  # the frame of the warnings of neighbouring models
    "has spikes that no output answers",  # a note
    "cannot follow these data",  # the remedy of a warning
    "the times of {} have {}.",  # the start of one
)


def texts(node):
    """The strings of a module, with {} for each field, less its docstrings, errors, notes and help."""
    docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if (
        docstring
        or isinstance(node, ast.Raise)
        or isinstance(node, ast.Call)
        and NO_WARNING.search(ast.unparse(node.func))
    ):
        return
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def source_texts():
    paths = (path for path in (ROOT / "orhorls_cli").rglob("*.py") if path.name not in ("flags.py", "command.py"))
    return [text for path in paths for text in texts(ast.parse(path.read_text(encoding="utf-8")))]


def test_every_warning_is_on_the_page():
    """A warning is a sentence that begins in lower case, to follow "warning: "."""
    sentences = [
        text
        for text in source_texts()
        if re.match(r"[a-z{].*\.( ?\{\})?$", text)
        and len(text.split()) > 5
        and not any(map(text.count, OTHER_SENTENCES))
    ]
    assert len(sentences) > 45
    assert [text for text in sentences if not is_documented(text)] == []


def test_the_page_lists_no_warning_that_is_gone():
    found = source_texts()
    assert [phrase for phrase in PHRASES if not any(says(text, phrase) for text in found)] == []
