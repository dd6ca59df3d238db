"""This module prints each warning of the running command once, and keeps it for the command's JSON."""

from contextvars import ContextVar
from typing import Any

from ..findings import Finding, as_json_entries
from ..version import __version__

_printed: ContextVar[dict[Finding, None]] = ContextVar("printed")
"""The warnings that the running command has printed. The dict serves as a set that keeps their order."""


def begin_command() -> None:
    """Start an empty list of warnings. Every command must call this before its first `warn`."""
    _printed.set({})


def warn(*findings: Finding | None) -> None:
    """Print each finding as a warning on standard error, unless it is None or this command has printed it before."""
    printed = _printed.get()
    for finding in findings:
        if finding is not None and finding not in printed:
            from ..report.console import say  # Imported here, so that start-up does not wait for Rich.

            printed[finding] = None
            say(finding.message, "warning: ", "yellow")


def common_json_entries() -> dict[str, Any]:
    """Return the entries with which every command's JSON ends: its warnings so far, and the program's version."""
    return {**as_json_entries(_printed.get()), "program_version": __version__}
