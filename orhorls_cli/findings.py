"""A warning as a record. Programs go by its code, which never changes, and people by its message, which may."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Finding:
    code: str
    """One of those in docs/warnings.md."""
    message: str
    column: str | None = None
    """The column's name, where the finding is about one column."""
    row: int | None = None
    """The first row that it is about, from 0."""

    def as_record(self) -> dict[str, Any]:
        """For the JSON, without the entries that it lacks."""
        return {key: value for key, value in asdict(self).items() if value is not None}


class FindingWarning(UserWarning):
    """How a Python call warns, where it returns nothing that could hold the finding."""

    def __init__(self, message: str, finding: Finding | None = None) -> None:
        super().__init__(message)
        self.finding = finding


def warn_in_python(finding: Finding) -> None:
    """The warning points at the first line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame = frame.f_back
        level += 1
    warnings.warn(FindingWarning(finding.message, finding), stacklevel=level)


def only_name(names: Iterable[str]) -> str | None:
    """The `column` of a finding that is about all of these."""
    names = list(names)
    return names[0] if len(names) == 1 else None


def as_json_entries(findings: Iterable[Finding]) -> dict[str, list[Any]]:
    """The keys `warnings` and `findings` of a command's JSON."""
    findings = list(findings)
    return {
        "warnings": [finding.message for finding in findings],
        "findings": [finding.as_record() for finding in findings],
    }
