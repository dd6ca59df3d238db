"""The two kinds of failure that a user is told about, and the wording that they share."""

import difflib
import re
from collections.abc import Iterable, Sequence

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """Bad usage or bad input. The command exits with 2."""


class RunError(RuntimeError):
    """A failure while running. The command exits with 1."""


class DivergenceError(RunError):
    """The estimate stopped being finite at `row`, counted from 0."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        return (
            f"the estimate diverged at row {self.row} (from 0). Look for a huge value at or just before "
            "that row, and mark it with --missing; or try a --forgetting nearer to 1."
        )


def printable(text: str) -> str:
    """`text` with what a terminal would act on replaced by its escape."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listing(names: Sequence[str], most: int = 40) -> str:
    """Join names with commas, and cut a long list short."""
    shown = ", ".join(name if len(name) <= 60 else name[:57] + "..." for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    choices = list(known)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return InputError(f"unknown {kind} '{name}'.{hint}\nChoose from: {listing(choices)}.")
