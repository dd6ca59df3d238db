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
    """At commas, but for those before a bare number, which goes on with a value such as box:-1,1."""
    parts: list[str] = []
    for part in text.split(",") if text.strip() else []:
        is_number = type(parse_value(part.strip())) in (int, float)
        if parts and is_number and ":" in parts[-1]:
            parts[-1] += f",{part}"
        else:
            parts.append(part)
    return parts


def parse_value(text: str) -> int | float | bool | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)
