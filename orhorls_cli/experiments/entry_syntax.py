"""The text of `--methods` and `--method`: entries such as `or-ho-rls-gist[threshold=3,prior=l1]`, joined by commas."""

import contextlib
import re
from typing import Any

from ..errors import InputError

_ENTRY = re.compile(r"(?P<name>[^\[\]]+?)\s*(\[(?P<settings>[^\[\]]*)\])?")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
_WORDS = {"true": True, "false": False}


def split_entries(text: str) -> list[str]:
    return [entry.strip() for entry in _COMMA_OUTSIDE_BRACKETS.split(text)]


def parse_entry(entry: str) -> tuple[str, dict[str, Any]]:
    """Its name and its settings. Their names have underscores for hyphens, and one with no value is a switch."""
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
    if not text.strip():
        return []
    return rejoin_values(text.split(","))


def rejoin_values(pieces: list[str]) -> list[str]:
    """Given a text split at its commas, put together again any value that holds a comma, such as box:-1,1."""
    values: list[str] = []
    for piece in pieces:
        is_number = type(parse_value(piece.strip())) in (int, float)
        if values and is_number and ":" in values[-1]:
            values[-1] += f",{piece}"
        else:
            values.append(piece)
    return values


def parse_value(text: str) -> int | float | bool | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)
