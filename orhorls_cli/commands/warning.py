"""The warnings of the command that is running. Each is printed once, and kept for its JSON."""

from contextvars import ContextVar
from typing import Any

from ..findings import Finding, as_json_entries
from ..version import __version__

_given: ContextVar[dict[Finding, None]] = ContextVar("given")
"""In the order in which they were printed."""


def begin_command() -> None:
    _given.set({})


def warn(*findings: Finding | None) -> None:
    given = _given.get()
    for finding in findings:
        if finding is not None and finding not in given:
            from ..report.console import say  # loads Rich, which help should not wait for

            given[finding] = None
            say(finding.message, "warning: ", "yellow")


def closing_entries() -> dict[str, Any]:
    """The keys with which every command's JSON ends."""
    return {**as_json_entries(_given.get()), "program_version": __version__}
