"""This module defines the errors that a user is told about, and helpers for wording their messages."""

import difflib
import re
from collections.abc import Iterable, Sequence

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
"""Matches a control character other than the newline, a Unicode text-direction control, or a lone surrogate."""
_MAX_NAME_LENGTH = 60
"""A name with more characters than this is shortened in a message, so that one name cannot fill the screen."""
_ELLIPSIS = "..."
"""This text marks the end of a name that was shortened."""
_MIN_SIMILARITY = 0.4
"""A known name is suggested for a misspelt one only if their `difflib` similarity, from 0 to 1, is at least this."""


class InputError(ValueError):
    """The user gave bad options or bad input. The command prints the message and exits with code 2."""


class RunError(RuntimeError):
    """Something failed while the job was running. The command prints the message and exits with code 1."""


class DivergenceError(RunError):
    """The estimate became infinite or NaN. The attribute `row` is the data row, from 0, at which that happened."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        return (
            f"the estimate diverged at row {self.row} (from 0). Look for a huge value at or just before "
            "that row, and mark it with --missing; or try a --forgetting nearer to 1."
        )


def printable(text: str) -> str:
    r"""Return `text` with each character that a terminal would act on replaced by its escape, such as `\x1b`.

    Newlines are kept.
    """
    return _CONTROL_CHARACTERS.sub(_escape_sequence, text)


def _escape_sequence(match: re.Match[str]) -> str:
    """Return the Python escape sequence of the matched character, without quotes."""
    quoted = ascii(match[0])
    return quoted[1:-1]


def counted(number: int, noun: str) -> str:
    """Return the number followed by the noun in the singular or the plural, such as "1 row" or "1,200 rows"."""
    plural_ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{plural_ending}"


def listing(names: Sequence[str], most: int = 40) -> str:
    """Return the names joined by commas, with very long names shortened.

    Only the first `most` names are shown. Any others are counted, as in "a, b and 7 more".
    """
    shown = ", ".join(_shortened(name) for name in names[:most])
    if len(names) <= most:
        return shown
    return f"{shown} and {len(names) - most} more"


def _shortened(name: str) -> str:
    """Return the name unchanged if it fits in `_MAX_NAME_LENGTH` characters, or else cut to that, ending in "..."."""
    if len(name) <= _MAX_NAME_LENGTH:
        return name
    return name[: _MAX_NAME_LENGTH - len(_ELLIPSIS)] + _ELLIPSIS


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Return, for the caller to raise, the error for a `name` that is not among the `known` names.

    `kind` says what the name should have been, such as "method". The message lists the known names, and suggests the
    most similar one if any is close.
    """
    choices = list(known)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=_MIN_SIMILARITY)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return InputError(f"unknown {kind} '{name}'.{hint}\nChoose from: {listing(choices)}.")
