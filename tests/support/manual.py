"""The page of warnings, as patterns."""

import re
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs" / "warnings.md").read_text(encoding="utf-8")
PHRASES = [
    phrase
    for cell in re.findall(r"^\| (.*?) \|", _PAGE, re.MULTILINE)
    if cell not in ("---", "The warning says")
    for phrase in cell.split("; ")
]


def says(text, phrase):
    """An ellipsis stands for any words."""
    return bool(re.search(".*".join(re.escape(part.strip()) for part in phrase.split("…")), text, re.IGNORECASE))


def is_documented(warning):
    return any(says(warning, phrase) for phrase in PHRASES)
