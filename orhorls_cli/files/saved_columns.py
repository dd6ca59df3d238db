"""Finding the columns of a saved model in a file, where `--x` or `--y` is left out."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ..errors import InputError, listing
from .arrays.parts import find_parts
from .arrays.stored import Container
from .columns import as_items, by_number, conventional, is_range, matching, pick
from .sound.recording import Recording
from .sound.selection import pick_channels
from .source import SavedColumns, Selection
from .tables.table import Table, labels

Content = Table | Container | Recording
"""What a file holds, before its columns are chosen."""


class _Side(NamedTuple):
    """What a state knows of its inputs, or of its outputs."""

    letter: str
    names: list[str]
    """Empty where the data had none."""
    numbers: str | None
    """The flag that chose them, if that counted columns or channels."""
    paths: str | None
    """The same, if it named arrays."""


class _Found(NamedTuple):
    flag: str | None
    """None stands for the format's default."""


def _side(letter: str, saved: SavedColumns, selection: Selection) -> _Side:
    names = [] if saved.names is None else saved.names[letter == "y"]
    flag = getattr(saved.origin, letter)
    if not flag:
        return _Side(letter, names, None, None)
    if not all(map(is_range, flag.split(","))):
        return _Side(letter, names, None, flag)
    # Column numbers mean nothing in a file of the other role.
    same_files = saved.origin.two_files == (selection.only is not None)
    inputs_alone = letter == "x" and saved.origin.two_files and saved.outputs_optional
    return _Side(letter, names, flag if same_files or inputs_alone else None, None)


def _works(choose: Callable[..., object], *arguments: object) -> bool:
    try:
        choose(*arguments)
    except InputError:
        return False
    return True


def _in_table(table: Table, side: _Side) -> _Found | None:
    if side.names and any(table.names):
        places = [matching(name, labels(table)) for name in side.names]
        if all(len(found) == 1 for found in places):
            return _Found(by_number([found[0] for found in places], table.names))
        if any(places):
            unclear = [name for name, found in zip(side.names, places, strict=True) if len(found) != 1]
            raise InputError(f"{table.name} lacks, or repeats, the saved model's column {listing(unclear)}.")
        return None
    if conventional(side.letter, table.names, table.name):
        return _Found(None)
    if side.numbers and _works(pick, side.numbers, side.letter, table.names, table.name):
        return _Found(side.numbers)
    return None


def _array_flags(side: _Side) -> Iterator[str | None]:
    """The values of a flag that may choose these columns among arrays, the likeliest first."""
    if side.paths:
        yield side.paths
    if side.names:
        yield as_items(side.names)
    yield None
    if side.names:  # the third column of the array u is named u3
        yield as_items([re.sub(r"_?([0-9]+)$", r":\1", name) for name in side.names])


def _in_arrays(container: Container, side: _Side) -> _Found | None:
    for flag in _array_flags(side):
        if _works(find_parts, flag, side.letter, container, True):
            return _Found(flag)
    return None


def _in_sound(recording: Recording, side: _Side) -> _Found | None:
    if side.numbers and _works(pick_channels, side.numbers, side.letter, recording):
        return _Found(side.numbers)
    return None


def _find(content: Content, side: _Side) -> _Found | None:
    if isinstance(content, Container):
        return _in_arrays(content, side)
    if isinstance(content, Recording):
        return _in_sound(content, side)
    return _in_table(content, side)


def _absent(content: Content, side: _Side, saved: SavedColumns, selection: Selection) -> InputError:
    kind = "inputs" if side.letter == "x" else "outputs"
    names = f" ({listing(side.names)})" if side.names else ""
    advice = f"Name them with --{side.letter}."
    if saved.origin.two_files and selection.only is None:
        advice = "It was saved with --x-file."
    elif side.letter == "y":
        advice += " To predict without them, give --freeze."
    return InputError(f"the saved model's {kind}{names} were not found in {content.name}. {advice}")


def with_saved_columns(content: Content, selection: Selection) -> Selection:
    """`selection` with the columns of its saved model, where it names none.

    If the outputs may be absent and are, the result asks for the inputs only.
    """
    saved = selection.saved
    if saved is None:
        return selection
    chosen = selection
    for letter in selection.only or "yx":
        if getattr(selection, letter) is not None:
            continue
        side = _side(letter, saved, selection)
        found = _find(content, side)
        has_default = chosen.only is not None or (isinstance(content, Recording) and bool(chosen.x or chosen.y))
        if found is not None:
            chosen = replace(chosen, x=found.flag) if letter == "x" else replace(chosen, y=found.flag)
        elif letter == "y" and saved.outputs_optional and selection.only is None:
            chosen = replace(chosen, only="x")
        elif not has_default:
            raise _absent(content, side, saved, selection)
    return chosen
