"""Turning `--x` and `--y` into columns of a table."""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import groupby

from ..errors import InputError, listing

_RANGE = re.compile(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?")


def split_items(text: str, flag: str) -> list[str]:
    """The items of a comma list. One that holds a comma goes in double quotes."""
    items = [item.strip() for item in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])]
    if not items or not all(items):
        raise InputError(f"{flag} '{text}' has an empty item: give names, numbers or ranges, separated by commas.")
    return items


def as_items(items: Sequence[str]) -> str:
    """The inverse of `split_items`."""
    return ",".join(f'"{item}"' if "," in item else item for item in items)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def matching(item: str, names: Sequence[str]) -> list[int]:
    """Where `item` is among `names`: exactly if possible, otherwise in any letter case or spacing."""
    exact = [index for index, name in enumerate(names) if name == item]
    return exact or [index for index, name in enumerate(names) if name and _folded(name) == _folded(item)]


def is_range(item: str) -> bool:
    return _RANGE.fullmatch(item) is not None


def numbered(item: str, count: int, where: str) -> list[int]:
    """The columns, from 0, of a number or range from 1."""
    bounds = _RANGE.fullmatch(item)
    assert bounds is not None
    first, last = int(bounds[1]), int(bounds[2] or bounds[1])
    if not 1 <= first <= last <= count:
        problem = "runs backwards" if first > last else f"is out of range: the columns are numbered 1 to {count}"
        raise InputError(f"{where}: column {item} {problem}.")
    return list(range(first - 1, last))


def describe(names: Sequence[str]) -> str:
    if not any(names):
        return f"It has {len(names)} columns and no header."
    return "Its columns: " + listing([f"{number} {name}" for number, name in enumerate(names, 1) if name]) + "."


def pick(text: str, flag: str, names: Sequence[str], where: str) -> list[int]:
    chosen = []
    for item in [text] if matching(text, names) else split_items(text, flag):
        found = matching(item, names)
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found[:5])
            raise InputError(f"{where}: columns {numbers} are all named '{item}'. Give {flag} a column number.")
        if found and item.isdecimal() and 0 < int(item) <= len(names) and int(item) != found[0] + 1:
            raise InputError(
                f"{where}: '{item}' in {flag} could be column {item} or the name of column {found[0] + 1}. "
                f"Write the column's number as a range, such as {found[0] + 1}-{found[0] + 1}."
            )
        if not found and not is_range(item):
            raise InputError(f"{where} has no column '{item}' ({flag}).\n{describe(names)}")
        chosen += found or numbered(item, len(names), where)
    return chosen


def conventional(letter: str, names: Sequence[str], where: str) -> list[int]:
    """The columns named like x, or x1, x2 and so on, in the order of their numbers."""
    found = [(re.fullmatch(rf"{letter} ?([0-9]{{0,9}})", _folded(name)), index) for index, name in enumerate(names)]
    numbers = sorted((int(match[1] or 0), index) for match, index in found if match)
    if len({number for number, _ in numbers}) < len(numbers):
        raise InputError(f"{where} has two {letter} columns of one name. Give --{letter} column numbers.")
    return [index for _, index in numbers]


def as_ranges(columns: Sequence[int]) -> str:
    """Columns from 0 as the flags take them: [1, 2, 3, 6] is "2-4,7"."""
    runs = [[column + 1 for _, column in run] for _, run in groupby(enumerate(columns), lambda at: at[1] - at[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def as_flag(columns: Sequence[int], names: Sequence[str]) -> str:
    """The value of a flag that chooses these columns: by name, where that is plain."""
    chosen = [names[column] for column in columns]
    if all(re.fullmatch(r"[^\W\d][\w.()/]*", name) and len(matching(name, names)) == 1 for name in chosen):
        return ",".join(chosen)
    return by_number(columns, names)


def by_number(columns: Sequence[int], names: Sequence[str]) -> str:
    """The value of a flag that chooses these columns, even where some of the `names` are numbers."""
    items = as_ranges(columns).split(",")
    return ",".join(f"{item}-{item}" if item in names else item for item in items)


def _advice(inputs: list[int], outputs: list[int], usable: list[int], names: Sequence[str], others: bool) -> str:
    """Asks for what is missing, with flags that would run. With `others`, the inputs need not be named."""
    missing = {"x": not inputs and not others, "y": not outputs}
    outputs = outputs or [column for column in usable if column not in inputs][-1:]
    inputs = inputs or [column for column in usable if column not in outputs]
    kinds = " and ".join(word for word, letter in (("inputs", "x"), ("outputs", "y")) if missing[letter]) or "inputs"
    question = f"say which columns are {kinds}, by name or number"
    if not inputs or not outputs:
        return f"{question}. That takes at least two columns of numbers"
    flags = [
        f"--{letter} {by_number(own, names)}" for letter, own in (("x", inputs), ("y", outputs)) if missing[letter]
    ]
    return f"{question}, such as {' '.join(flags)}" + ("" if others else ". With --auto, only --y is needed")


def pick_columns(
    x: str | None,
    y: str | None,
    names: Sequence[str],
    where: str,
    usable: Callable[[], list[int]] = list,
    others: bool = False,
) -> tuple[list[int], list[int]]:
    """The input and output columns, from 0. `names` has an empty string for a column with no name.

    `usable` gives the columns that hold numbers, for advice, or as the inputs if `others` stand in for absent ones.
    """
    inputs, outputs = (
        conventional(letter, names, where) if text is None else pick(text, f"--{letter}", names, where)
        for letter, text in (("x", x), ("y", y))
    )
    if others and outputs and not inputs:
        inputs = [column for column in usable() if column not in outputs]
    if not inputs or not outputs:
        raise InputError(f"{where}: {_advice(inputs, outputs, usable(), names, others)}.\n{describe(names)}")
    check_distinct(inputs, outputs, [names[i] or f"column {i + 1}" for i in inputs + outputs], where)
    return inputs, outputs


def pick_side(
    text: str | None, letter: str, names: Sequence[str], where: str, usable: list[int], take_all: bool
) -> list[int]:
    """The columns, from 0, of a table that gives only the inputs (`letter` x) or only the outputs (y).

    Without a flag or columns named after it, those that are `usable` stand in: if there is one, or with `take_all`.
    """
    chosen = conventional(letter, names, where) if text is None else pick(text, f"--{letter}", names, where)
    if not chosen and (take_all or len(usable) == 1):
        chosen = usable
    if not chosen:
        kind = "inputs" if letter == "x" else "outputs"
        example = f", such as --{letter} {by_number(usable, names)}" if usable else ""
        raise InputError(f"{where}: say which columns are {kind}, by name or number{example}.\n{describe(names)}")
    check_distinct(chosen, [], [names[i] or f"column {i + 1}" for i in chosen], where)
    return chosen


def check_distinct(inputs: Sequence[object], outputs: Sequence[object], names: Sequence[str], where: str) -> None:
    seen: dict[object, int] = {}
    for position, column in enumerate([*inputs, *outputs]):
        if column in seen:
            both = seen[column] < len(inputs) <= position
            problem = "is both an input and an output. For its own past, use --y-lags" if both else "is chosen twice"
            raise InputError(f"{where}: {names[position]} {problem}.")
        seen[column] = position
