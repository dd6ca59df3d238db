"""This module finds the columns of a saved model in a new file, when the user leaves out `--x` or `--y`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ..errors import InputError, listing
from .arrays.parts import find_parts
from .arrays.stored import Container
from .columns import as_items, by_number, default_columns, is_range, matching, pick
from .sound.recording import Recording
from .sound.selection import pick_channels
from .source import SavedColumns, Selection
from .tables.table import Table, column_names

Content = Table | Container | Recording
"""What an open file holds before its columns are chosen: a table, a container of arrays, or a sound recording."""


class _SavedChoice(NamedTuple):
    """What a state file records about how its inputs, or its outputs, were chosen."""

    letter: str
    """The letter of the command-line option: "x" for the inputs, and "y" for the outputs."""
    names: list[str]
    """The names of the columns. The list is empty if the data had no names."""
    numbers: str | None
    """The saved `--x` or `--y`, if it is column or sound channel numbers that apply to the new file. Otherwise None."""
    paths: str | None
    """The saved value of `--x` or `--y`, if it names arrays within a file, such as "run/u". Otherwise None."""


class _FoundColumns(NamedTuple):
    """The result of a successful search for a saved model's inputs or outputs in a file."""

    flag: str | None
    """The value of `--x` or `--y` that chooses the columns, or None if the format's default chooses them."""


def _saved_choice(letter: str, saved: SavedColumns, selection: Selection) -> _SavedChoice:
    """Return what the `saved` model records of its inputs (`letter` is "x") or its outputs ("y").

    `selection` tells whether the new data come in one file or two, which decides if column numbers still apply.
    """
    names = []
    if saved.names is not None:
        names = saved.names.inputs if letter == "x" else saved.names.outputs
    flag = getattr(saved.origin, letter)
    if not flag:
        return _SavedChoice(letter, names, numbers=None, paths=None)
    if not all(map(is_range, flag.split(","))):
        return _SavedChoice(letter, names, numbers=None, paths=flag)
    # Column numbers in a file of both inputs and outputs mean nothing in a file of only one of them, and vice versa.
    has_two_files = selection.only is not None
    has_same_file_count = saved.origin.two_files == has_two_files
    # A model that only predicts (`--freeze`) and was saved with `--x-file` may now be given just its file of inputs.
    may_be_input_file = letter == "x" and saved.origin.two_files and saved.outputs_optional
    numbers_apply = has_same_file_count or may_be_input_file
    return _SavedChoice(letter, names, numbers=flag if numbers_apply else None, paths=None)


def _succeeds(choose: Callable[..., object], *arguments: object) -> bool:
    """Return whether the call `choose(*arguments)` ends without an `InputError`."""
    try:
        choose(*arguments)
    except InputError:
        return False
    return True


def _find_in_table(table: Table, choice: _SavedChoice) -> _FoundColumns | None:
    """Return how to choose the saved columns in `table`, or None if it does not have them.

    If both the model and the table have names, only names count, and finding some but not all raises an `InputError`.
    Otherwise the columns named like x1 or y1 are tried, and then the saved column numbers.
    """
    if choice.names and any(table.names):
        matches = [matching(name, column_names(table)) for name in choice.names]
        unclear = [name for name, columns in zip(choice.names, matches, strict=True) if len(columns) != 1]
        if not unclear:
            return _FoundColumns(by_number([columns[0] for columns in matches], table.names))
        if any(matches):
            raise InputError(f"{table.name} lacks, or repeats, the saved model's column {listing(unclear)}.")
        return None
    if default_columns(choice.letter, table.names, table.name):
        return _FoundColumns(None)
    if choice.numbers and _succeeds(pick, choice.numbers, choice.letter, table.names, table.name):
        return _FoundColumns(choice.numbers)
    return None


def _candidate_array_flags(choice: _SavedChoice) -> Iterator[str | None]:
    """Yield values of `--x` or `--y` that may choose the saved columns in a file of arrays, the likeliest first.

    None stands for leaving the flag out, which chooses the array named x or y.
    """
    if choice.paths:
        yield choice.paths
    if choice.names:
        yield as_items(choice.names)
    yield None
    if choice.names:
        # The third column of an array u is named u3, and `--x` or `--y` chooses it as u:3.
        yield as_items([re.sub(r"_?([0-9]+)$", r":\1", name) for name in choice.names])


def _find_in_arrays(container: Container, choice: _SavedChoice) -> _FoundColumns | None:
    """Return how to choose the saved columns among the arrays of `container`, or None if it does not have them."""
    for flag in _candidate_array_flags(choice):
        if _succeeds(find_parts, flag, choice.letter, container, True):
            return _FoundColumns(flag)
    return None


def _find_in_sound(recording: Recording, choice: _SavedChoice) -> _FoundColumns | None:
    """Return the saved channel numbers if `recording` has all of those channels, and otherwise None."""
    if choice.numbers and _succeeds(pick_channels, choice.numbers, choice.letter, recording):
        return _FoundColumns(choice.numbers)
    return None


def _find_columns(content: Content, choice: _SavedChoice) -> _FoundColumns | None:
    """Return how to choose the saved columns in a file's `content` of any kind, or None if it does not have them."""
    if isinstance(content, Container):
        return _find_in_arrays(content, choice)
    if isinstance(content, Recording):
        return _find_in_sound(content, choice)
    return _find_in_table(content, choice)


def _not_found_error(content: Content, choice: _SavedChoice, saved: SavedColumns, selection: Selection) -> InputError:
    """Return the error which says that `content` lacks the saved model's inputs or outputs, and what to do.

    `choice` says which of the two are missing. If the model was `saved` with `--x-file` but `selection` reads both
    inputs and outputs from one file, the advice points that out.
    """
    role = "inputs" if choice.letter == "x" else "outputs"
    names = f" ({listing(choice.names)})" if choice.names else ""
    advice = f"Name them with --{choice.letter}."
    if saved.origin.two_files and selection.only is None:
        advice = "It was saved with --x-file."
    elif choice.letter == "y":
        advice += " To predict without them, give --freeze."
    return InputError(f"the saved model's {role}{names} were not found in {content.name}. {advice}")


def with_saved_columns(content: Content, selection: Selection) -> Selection:
    """Return `selection` with each missing `x` or `y` set to where its saved model's columns are in `content`.

    If the model only predicts (`--freeze`) and the file lacks its outputs, the result has `only="x"`, which asks for
    the inputs alone. Other columns that are not found raise an `InputError`, unless the file's reader has a default for
    them.
    """
    saved = selection.saved
    if saved is None:
        return selection
    completed = selection
    # The outputs come first, because a file without them is read as a file of inputs only.
    letters = selection.only or "yx"
    for letter in letters:
        if getattr(selection, letter) is not None:
            continue
        choice = _saved_choice(letter, saved, selection)
        found = _find_columns(content, choice)
        takes_other_channels = isinstance(content, Recording) and bool(completed.x or completed.y)
        has_default = completed.only is not None or takes_other_channels
        if found is not None:
            completed = replace(completed, x=found.flag) if letter == "x" else replace(completed, y=found.flag)
        elif letter == "y" and saved.outputs_optional and selection.only is None:
            completed = replace(completed, only="x")
        elif not has_default:
            raise _not_found_error(content, choice, saved, selection)
    return completed
