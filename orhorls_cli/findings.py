"""This module defines a finding, which is a warning in the form of a record that programs can read."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Finding:
    """One warning about the data or the result. Its field names are the keys of its record in the JSON output."""

    code: str
    """The identifier that programs should test, such as "poor_free_run". A code never changes, and docs/warnings.md
    lists them all."""
    message: str
    """The explanation for people. Its wording may change between releases."""
    column: str | None = None
    """The name of the column that the finding is about, or None if it is not about exactly one column."""
    row: int | None = None
    """The first data row that the finding is about, counted from 0, or None if it is about no particular row."""

    def as_record(self) -> dict[str, Any]:
        """Return the fields as a dictionary for the JSON output, leaving out those that are None."""
        return {key: value for key, value in asdict(self).items() if value is not None}


class FindingWarning(UserWarning):
    """The Python warning by which a call reports a `Finding` (a warning record) that its result cannot carry.

    The attribute `finding` holds the `Finding`, so that a caller can test its code.
    """

    def __init__(self, message: str, finding: Finding | None = None) -> None:
        super().__init__(message)
        self.finding = finding


def warn_in_python(finding: Finding) -> None:
    """Issue the finding as a `FindingWarning` that points at the nearest calling line outside this package."""
    package_prefix = f"{__package__}."
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(package_prefix):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(FindingWarning(finding.message, finding), stacklevel=stack_level)


def only_name(names: Iterable[str]) -> str | None:
    """Return the name if `names` holds exactly one, and otherwise None, as the field `Finding.column` requires."""
    names = list(names)
    return names[0] if len(names) == 1 else None


def as_json_entries(findings: Iterable[Finding]) -> dict[str, list[Any]]:
    """Return two entries for a command's JSON: `warnings` lists the messages, and `findings` the whole records."""
    findings = list(findings)
    return {
        "warnings": [finding.message for finding in findings],
        "findings": [finding.as_record() for finding in findings],
    }
