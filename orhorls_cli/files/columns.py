"""This module turns the values of options such as `--x` and `--y` into the columns of a table, and back.

An option's value is a comma list of names, numbers and ranges, such as `temp,4,6-8`. The user counts columns from 1,
including the empty ones. The code counts them from 0.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence

from ..errors import InputError, listing

_RANGE = re.compile(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?")
"""Matches a column number such as 4, or a range such as 6-8. The groups are the first and the last number."""
_PLAIN_NAME = re.compile(r"[^\W\d][\w.()/]*")
"""Matches a column name that a suggested `--x` or `--y` can hold as it is: one word, not led by a digit."""
_MAX_LISTED_DUPLICATES = 5
"""The error about several columns with the same name gives the numbers of at most this many of them."""


def split_items(text: str, flag: str) -> list[str]:
    """Return the trimmed items of the comma list `text`. An item that holds a comma must be in double quotes.

    An empty item raises an `InputError` that names `flag`, the command-line option, such as "--x".
    """
    reader = csv.reader([text.replace("\n", " ")], skipinitialspace=True)
    items = [item.strip() for item in next(reader, [])]
    if not items or not all(items):
        raise InputError(f"{flag} '{text}' has an empty item: give names, numbers or ranges, separated by commas.")
    return items


def as_items(items: Sequence[str]) -> str:
    """Return `items` as a comma list for a command-line option: ["a", "b,c"] gives `a,"b,c"`."""
    return ",".join(f'"{item}"' if "," in item else item for item in items)


def _normalised(name: str) -> str:
    """Return `name` in Unicode's form NFKC and in lower case, with one space for each run of spaces and underscores."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(folded.replace("_", " ").split())


def matching(item: str, names: Sequence[str]) -> list[int]:
    """Return the indices of the `names` that equal `item`.

    If none is exactly equal, the comparison ignores letter case, repeated spaces, and underscores in place of spaces.
    """
    exact = [index for index, name in enumerate(names) if name == item]
    if exact:
        return exact
    return [index for index, name in enumerate(names) if name and _normalised(name) == _normalised(item)]


def is_range(item: str) -> bool:
    """Return whether `item` is a column number such as "4", or a range such as "6-8"."""
    return _RANGE.fullmatch(item) is not None


def numbered(item: str, count: int, where: str) -> list[int]:
    """Return the columns, from 0, of `item`, which must be a number or a range counted from 1, such as "6-8".

    That example gives [5, 6, 7]. A range that runs backwards, or beyond the table's `count` columns, raises an
    `InputError` that starts with `where`.
    """
    bounds = _RANGE.fullmatch(item)
    assert bounds is not None
    first = int(bounds[1])
    last = int(bounds[2] or bounds[1])
    if not 1 <= first <= last <= count:
        problem = "runs backwards" if first > last else f"is out of range: the columns are numbered 1 to {count}"
        raise InputError(f"{where}: column {item} {problem}.")
    return list(range(first - 1, last))


def _describe_columns(names: Sequence[str]) -> str:
    """Return a sentence for an error message, which lists a table's named columns with their numbers from 1."""
    if not any(names):
        return f"It has {len(names)} columns and no header."
    numbered_names = [f"{number} {name}" for number, name in enumerate(names, 1) if name]
    return f"Its columns: {listing(numbered_names)}."


def _pick_item(item: str, flag: str, names: Sequence[str], where: str) -> list[int]:
    """Return the columns, from 0, that one name, number or range chooses among the columns called `names`.

    Numbers in `item` count from 1: "4-5" gives [3, 4]. An unknown or ambiguous `item` raises an `InputError` that names
    the command-line option `flag` and the file `where`.
    """
    named = matching(item, names)
    if len(named) > 1:
        numbers = " and ".join(str(index + 1) for index in named[:_MAX_LISTED_DUPLICATES])
        raise InputError(f"{where}: columns {numbers} are all named '{item}'. Give {flag} a column number.")
    if named:
        number = named[0] + 1
        is_also_a_number = item.isdecimal() and 0 < int(item) <= len(names)
        if is_also_a_number and int(item) != number:
            raise InputError(
                f"{where}: '{item}' in {flag} could be column {item} or the name of column {number}. "
                f"Write the column's number as a range, such as {number}-{number}."
            )
        return named
    if not is_range(item):
        raise InputError(f"{where} has no column '{item}' ({flag}).\n{_describe_columns(names)}")
    return numbered(item, len(names), where)


def pick(text: str, flag: str, names: Sequence[str], where: str) -> list[int]:
    """Return the columns, from 0 and in the order given, that an option's value `text` chooses among `names`.

    `text` is a comma list of names, and of numbers and ranges from 1: "2,4-5" gives [1, 3, 4]. If the whole of it is a
    column's name, it is not split. `flag`, such as "--x", and the file's name `where` are for error messages.
    """
    items = [text] if matching(text, names) else split_items(text, flag)
    chosen = []
    for item in items:
        chosen += _pick_item(item, flag, names, where)
    return chosen


def default_columns(letter: str, names: Sequence[str], where: str) -> list[int]:
    """Return the columns, from 0, that are named after `letter`, such as x, or x1, x2 and so on.

    The columns are in the order of the numbers in their names. Two with the same number raise an `InputError`.
    """
    numbers_and_columns = []
    for column, name in enumerate(names):
        match = re.fullmatch(rf"{letter} ?([0-9]{{0,9}})", _normalised(name))
        if match:
            numbers_and_columns.append((int(match[1] or 0), column))
    distinct_numbers = {number for number, _ in numbers_and_columns}
    if len(distinct_numbers) < len(numbers_and_columns):
        raise InputError(f"{where} has two {letter} columns of one name. Give --{letter} column numbers.")
    return [column for _, column in sorted(numbers_and_columns)]


def as_ranges(columns: Sequence[int]) -> str:
    """Return `columns`, counted from 0, as numbers and ranges counted from 1: [1, 2, 3, 6] gives "2-4,7"."""
    runs: list[list[int]] = []
    for column in columns:
        number = column + 1
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def as_flag(columns: Sequence[int], names: Sequence[str]) -> str:
    """Return a value for `--x` or `--y` that chooses `columns`, from 0, in a table whose columns are called `names`.

    The value holds names if each of them is a single word that only one column has. Otherwise it holds numbers from 1,
    such as "2-4,7".
    """
    chosen_names = [names[column] for column in columns]
    if all(_PLAIN_NAME.fullmatch(name) and len(matching(name, names)) == 1 for name in chosen_names):
        return ",".join(chosen_names)
    return by_number(columns, names)


def by_number(columns: Sequence[int], names: Sequence[str]) -> str:
    """Return a value for `--x` or `--y` that chooses `columns`, from 0, by number: [1, 2, 3, 6] gives "2-4,7".

    A number that is also one of the table's column `names` is written as a range, such as "3-3", which is unambiguous.
    """
    items = as_ranges(columns).split(",")
    return ",".join(f"{item}-{item}" if item in names else item for item in items)


def _missing_flags_advice(
    inputs: list[int], outputs: list[int], usable: list[int], names: Sequence[str], other_inputs: bool
) -> str:
    """Return the part of an error message that asks for the missing `--x` or `--y`, with an example that would run.

    `inputs` and `outputs` are the columns found so far, and `usable` those that hold numbers, all counted from 0.
    With `other_inputs`, the command takes the remaining columns as inputs, so the example leaves out `--x`.
    """
    lacks_x = not inputs and not other_inputs
    lacks_y = not outputs
    if lacks_x and lacks_y:
        roles = "inputs and outputs"
    elif lacks_y:
        roles = "outputs"
    else:
        roles = "inputs"
    question = f"say which columns are {roles}, by name or number"

    example_outputs = outputs or [column for column in usable if column not in inputs][-1:]
    example_inputs = inputs or [column for column in usable if column not in example_outputs]
    if not example_inputs or not example_outputs:
        return f"{question}. That takes at least two columns of numbers"
    flags = []
    if lacks_x:
        flags.append(f"--x {by_number(example_inputs, names)}")
    if lacks_y:
        flags.append(f"--y {by_number(example_outputs, names)}")
    hint = "" if other_inputs else ". With --auto, only --y is needed"
    return f"{question}, such as {' '.join(flags)}{hint}"


def _given_or_default(text: str | None, letter: str, names: Sequence[str], where: str) -> list[int]:
    """Return the columns, from 0, of the flag `--x` or `--y`, as `letter` says, whose value is `text`.

    If `text` is None, they are the columns named after the letter, such as x1 and x2, of which there may be none.
    """
    if text is None:
        return default_columns(letter, names, where)
    return pick(text, f"--{letter}", names, where)


def _display_names(columns: list[int], names: Sequence[str]) -> list[str]:
    """Return what a message calls each of `columns`: its entry in `names`, or "column 3" if that is empty."""
    return [names[column] or f"column {column + 1}" for column in columns]


def pick_columns(
    x: str | None,
    y: str | None,
    names: Sequence[str],
    where: str,
    usable: Callable[[], list[int]] = list,
    other_inputs: bool = False,
) -> tuple[list[int], list[int]]:
    """Return the input columns and the output columns, from 0, that the values of `--x` and `--y` choose.

    Each value lists names, and numbers or ranges from 1, as in "temp,4-5". A value of None chooses the columns named
    like x1 or y1. `names` has an empty string for a column with no name, and `where` names the file in errors. `usable`
    returns the columns that hold numbers, for the example in an error. With `other_inputs`, the usable columns that are
    not outputs become the inputs if no others were found.
    """
    inputs = _given_or_default(x, "x", names, where)
    outputs = _given_or_default(y, "y", names, where)
    if other_inputs and outputs and not inputs:
        inputs = [column for column in usable() if column not in outputs]
    if not inputs or not outputs:
        advice = _missing_flags_advice(inputs, outputs, usable(), names, other_inputs)
        raise InputError(f"{where}: {advice}.\n{_describe_columns(names)}")
    check_distinct(inputs, outputs, _display_names(inputs + outputs, names), where)
    return inputs, outputs


def pick_inputs_or_outputs(
    text: str | None, letter: str, names: Sequence[str], where: str, usable: list[int], take_all: bool
) -> list[int]:
    """Return the columns, from 0, of a table that gives only the inputs (`letter` is "x") or only the outputs ("y").

    `text` is the value of `--x` or `--y`, such as "temp,4-5", in which numbers count from 1. If it is None and no
    column is named like x1 or y1, the `usable` columns, which hold numbers, are taken, provided that there is just one
    or that `take_all` is set. `where` names the file.
    """
    chosen = _given_or_default(text, letter, names, where)
    if not chosen and (take_all or len(usable) == 1):
        chosen = usable
    if not chosen:
        role = "inputs" if letter == "x" else "outputs"
        example = f", such as --{letter} {by_number(usable, names)}" if usable else ""
        question = f"say which columns are {role}, by name or number{example}"
        raise InputError(f"{where}: {question}.\n{_describe_columns(names)}")
    check_distinct(chosen, [], _display_names(chosen, names), where)
    return chosen


def check_distinct(inputs: Sequence[object], outputs: Sequence[object], names: Sequence[str], where: str) -> None:
    """Raise an `InputError` if a column occurs twice among `inputs` and `outputs`, whose items must be hashable.

    For the message, `names` has a name for each input and then for each output, and `where` names the file.
    """
    position_of: dict[object, int] = {}
    for position, column in enumerate([*inputs, *outputs]):
        if column in position_of:
            is_both = position_of[column] < len(inputs) <= position
            problem = "is both an input and an output. For its own past, use --y-lags" if is_both else "is chosen twice"
            raise InputError(f"{where}: {names[position]} {problem}.")
        position_of[column] = position
