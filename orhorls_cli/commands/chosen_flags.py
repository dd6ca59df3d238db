"""This module tells the user what `--auto` chose, as the flags that would give the same run without it."""

import shlex
from collections.abc import Mapping
from typing import Any

from ..estimators.options import flag
from ..files.source import Selection
from ..report.console import say
from .flags import SELECTION
from .preparing import PreparedData

_NEGATABLE = ("header", "detect_changes")
"""The on/off command-line flags that have a --no- form. Any other is turned off by leaving it out."""


def as_flags(values: Mapping[str, Any]) -> list[str]:
    """Return the command-line words that set these `values`: {"x_lags": 2} gives ["--x-lags", "2"].

    None gives no words, and a tuple repeats its flag for each item.
    """
    words = []
    for name, value in values.items():
        if name in _NEGATABLE and value is False:
            words.append("--no-" + flag(name).removeprefix("--"))
        elif isinstance(value, bool):
            # The flag of `precondition` is --literal, which means the opposite.
            is_flag_given = not value if name == "precondition" else value
            if is_flag_given:
                words.append(flag(name))
        elif isinstance(value, tuple):
            for item in value:
                words += [flag(name), str(item)]
        elif value is not None:
            words += [flag(name), str(value)]
    return words


def announce_choice(prepared: PreparedData, selection: Selection, others: Mapping[str, Any], quiet: bool) -> list[str]:
    """Print what `--auto` chose and why, unless `quiet`. Return the flags that repeat the run without `--auto`.

    `--auto` chooses the input columns and model options, such as lags. `selection` holds the command-line flags for
    reading the file as the user gave them, and `others` the user's other flags.
    """
    chosen = {name: value for name, value in prepared.chosen.items() if value or name == "forgetting"}
    if not quiet:
        chosen_inputs = {"x": prepared.selection.x} if prepared.selection.x != selection.x else {}
        chosen_words = as_flags(chosen_inputs | chosen)
        say(shlex.join(chosen_words) or "no more flags", "Chose: ", "bold")
        for reason in prepared.reasons:
            say(f"  {reason}")
    reading = {name: getattr(prepared.selection, name) for name in SELECTION}
    reading["skip_rows"] = selection.skip_rows or None  # The default of 0 needs no flag.
    return as_flags(reading | dict(others) | chosen)
