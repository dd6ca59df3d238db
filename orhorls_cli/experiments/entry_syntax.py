"""This module parses the text of `--methods` and `--method`.

An item looks like `or-ho-rls-gist[threshold=3,prior=l1]`, and `--methods` joins several with commas.
"""

import contextlib
import re
from typing import Any

from ..errors import InputError

_ENTRY = re.compile(r"(?P<name>[^\[\]]+?)\s*(\[(?P<settings>[^\[\]]*)\])?")
"""Matches NAME or NAME[SETTINGS]."""
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
"""Matches a comma that separates two methods, and not one that separates two settings in brackets."""
_BOOLEAN_WORDS = {"true": True, "false": False}


def split_entries(text: str) -> list[str]:
    """Split the text of `--methods` into one string for each method: "rls, rlm[a=1,b=2]" gives two."""
    return [entry.strip() for entry in _COMMA_OUTSIDE_BRACKETS.split(text)]


def parse_entry(entry: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the settings of a method that is written as NAME or NAME[SETTING=VALUE,...].

    Hyphens in a setting's name become underscores, and a setting with no value is True.
    For example, "m[max-iter=5,prune]" gives ("m", {"max_iter": 5, "prune": True}).
    """
    match = _ENTRY.fullmatch(entry.strip())
    if match is None:
        raise InputError(f"cannot read the method '{entry}'. Write NAME, or NAME[SETTING=VALUE,SETTING=VALUE].")
    settings: dict[str, Any] = {}
    for part in _split_settings(match["settings"] or ""):
        name, equals, value = part.partition("=")
        name = name.strip().removeprefix("--").replace("-", "_")
        if not name.isidentifier() or (equals and not value.strip()):
            raise InputError(f"cannot read the setting '{part}' of {entry}. Write SETTING=VALUE.")
        if name in settings:
            raise InputError(f"{entry} sets {name} twice.")
        settings[name] = parse_value(value.strip()) if equals else True
    return match["name"], settings


def _split_settings(text: str) -> list[str]:
    """Split the text between a method's brackets into one SETTING=VALUE string for each setting."""
    if not text.strip():
        return []
    return rejoin_values(text.split(","))


def rejoin_values(pieces: list[str]) -> list[str]:
    """Return the `pieces` of a text that was split at commas, with any value that holds a comma put together again.

    A number is joined to the piece before it if that has a colon: ["l1", "box:-1", "1"] gives ["l1", "box:-1,1"].
    """
    values: list[str] = []
    for piece in pieces:
        is_number = type(parse_value(piece.strip())) in (int, float)
        if values and is_number and ":" in values[-1]:
            values[-1] += f",{piece}"
        else:
            values.append(piece)
    return values


def parse_value(text: str) -> int | float | bool | str:
    """Return `text` as an int, or else as a float, or else as a bool if it is true or false, or else unchanged."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return _BOOLEAN_WORDS.get(text.lower(), text)
