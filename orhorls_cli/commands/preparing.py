"""Opening the data of `run` and `compare`, with what `--validate` and `--auto` must know before the run."""

import contextlib
import itertools
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from ..estimators.methods import find_method
from ..estimators.options import flag, honours, resolve
from ..files.opening import open_source
from ..files.source import Block, Columns, Selection, Source
from ..findings import Finding, only_name
from ..pipeline.run.lookout import Lookout
from ..report.console import say
from ..survey.columns import Kind, not_an_input
from .flags import SELECTION
from .reporting import telling_of_compiling

if TYPE_CHECKING:
    from ..pipeline.run.scouting import Scouted

_LEAST_ROWS = 10


@dataclass
class Prepared:
    source: Source
    selection: Selection
    chosen: dict[str, Any]
    """The options that `--auto` chose."""
    reasons: list[str]
    learning_rows: int | None
    """With `--validate`: the rows before those that are held out."""
    lookout: Lookout = field(init=False)
    scouted: "Scouted | None" = None
    """With `--auto`: what `identify` makes of the first rows."""
    findings: list[Finding] = field(default_factory=list)


def check_share(share: float | None) -> None:
    if share is not None and not 0 < share < 1:
        raise InputError(f"--validate must be above 0 and below 1, such as 0.3, not {share}.")


def _is_stream(path: Path, selection: Selection, source: Source) -> bool:
    """Whether the source cannot be opened a second time."""
    return source.live or "-" in (str(path), str(selection.x_file))


def _learning_rows(path: Path, selection: Selection, source: Source, share: float, skip: int) -> int:
    if _is_stream(path, selection, source):
        name = source.name if selection.x_file is None else "one of the two files"
        raise InputError(f"--validate must know how many rows there are, and {name} is a stream. Give a file.")
    if (total := source.rows) is None:
        with open_source(path, selection) as again:
            total = sum(len(block.x) for block in again.read())
    total = max(total - skip, 0)
    if (held_out := round(total * share)) < _LEAST_ROWS or held_out == total:
        raise InputError(
            f"--validate {share} holds out {held_out} of the {total} rows of {source.name}. It needs {_LEAST_ROWS}, "
            "and some to learn from."
        )
    return total - held_out


def _peek(source: Source, skip: int, count: int) -> tuple[Any, Any]:
    """The inputs and outputs of up to `count` rows. The source gives them again, after blanks for those skipped."""
    blocks, blanks, held, rows = source.read(), [], [], 0
    for block in blocks:
        if (rows := rows + len(block.x)) > skip:
            held.append(block)
        else:
            blanks.append(Block(np.broadcast_to(np.nan, block.x.shape), np.broadcast_to(np.nan, block.y.shape)))
        if rows >= skip + count:
            break
    if not held:
        raise InputError(f"{source.name} has no data rows to choose from.")
    source.read, first = lambda: itertools.chain(blanks, held, blocks), skip - sum(len(each.x) for each in blanks)
    x, y = (np.vstack([getattr(block, name) for block in held])[first : first + count] for name in "xy")
    return x, y


def _keep_inputs(source: Source, kept: list[int]) -> None:
    read, source.inputs = source.read, [source.inputs[i] for i in kept]
    if source.x_flag is not None:
        source.origin = source.origin._replace(x=source.x_flag(kept))
    source.read = lambda: (replace(block, x=np.ascontiguousarray(block.x[:, kept])) for block in read())


def _choose_inputs(prepared: Prepared, x: Array, y: Array, more: bool) -> list[int]:
    """Of the columns of `x`, which are the first rows. Those that were named are all kept."""
    from ..pipeline.run.scouting import scout

    source, choosing = prepared.source, prepared.source.x_flag is not None
    unfit = {i: reason for i, column in enumerate(x.T) if (reason := not_an_input(column))}
    if more and (still := [source.inputs[i] for i, kind in unfit.items() if kind == Kind.CONSTANT]):
        message = (
            f"{listing(still)} is constant in the first rows, from which --auto chooses. If it moves later, the "
            "choice may be wrong: use orhorls identify, which looks at all rows."
        )
        prepared.findings.append(Finding("constant_at_first", message, only_name(still)))
    left_out = {i: f"is {kind}, so it is no input" for i, kind in unfit.items() if choosing}
    if not (kept := [i for i in range(x.shape[1]) if i not in left_out]):
        where = " in its first rows; orhorls identify looks at all" * more
        raise InputError(f"{source.name} has no column that varies as an input does{where}. Name one with --x.")
    prepared.scouted = scout(x[:, kept], y, Columns([source.inputs[i] for i in kept], source.outputs), choosing)
    left_out |= (
        {kept[at]: f"is no input: {why}" for at, why in prepared.scouted.left_out.items()} if prepared.scouted else {}
    )
    prepared.reasons += [f"{source.inputs[i]} {reason}" for i, reason in sorted(left_out.items())]
    return [i for i in kept if i not in left_out]


def _keep_complex_inputs(prepared: Prepared) -> None:
    """Inputs are chosen by process models, which are real. With complex data, all of them are kept."""
    source = prepared.source
    if source.x_flag is not None:
        every = list(range(len(source.complex_inputs)))
        prepared.selection = replace(prepared.selection, x=source.x_flag(every))
        prepared.reasons.append("the data are complex, so every other array is an input")


def _choose(
    prepared: Prepared, path: Path, method: str, options: Mapping[str, Any], skip: int, stack: contextlib.ExitStack
) -> None:
    from ..estimators.choice.options import HEAD_ROWS, choose_options

    source = prepared.source
    x, y = _peek(source, skip, min(HEAD_ROWS + 1, prepared.learning_rows or HEAD_ROWS + 1))
    more = len(x) > HEAD_ROWS
    is_real = source.complex_columns is None
    kept = _choose_inputs(prepared, x[:HEAD_ROWS], y[:HEAD_ROWS], more) if is_real else []
    if not is_real:
        _keep_complex_inputs(prepared)
    elif source.x_flag is not None:
        dropping, x = len(kept) < x.shape[1], np.ascontiguousarray(x[:, kept])
        prepared.selection = replace(prepared.selection, x=source.x_flag(kept))
        if dropping and _is_stream(path, prepared.selection, source):
            _keep_inputs(source, kept)
        elif dropping:  # so that a bad cell in a dropped column does no harm, as with the chosen flags
            prepared.source = stack.enter_context(open_source(path, prepared.selection))
            x, y = _peek(prepared.source, skip, len(x))
    spec = find_method(method)
    given = {name: value for name, value in source.defaults.items() if honours(spec, name)} | dict(options)
    try:
        prepared.chosen, reasons = choose_options(x[:HEAD_ROWS], y[:HEAD_ROWS], method, given, more)
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from error
    prepared.reasons += reasons


@contextlib.contextmanager
def prepare(
    path: Path,
    selection: Selection,
    method: str,
    options: Mapping[str, Any],
    auto: bool,
    share: float | None,
    skip: int,
    quiet: bool,
) -> Iterator[Prepared]:
    """`skip` rows are passed over, and nothing is chosen on held-out rows."""
    with contextlib.ExitStack() as stack:
        ordered = (
            auto
            or any(options.get(name) for name in ("x_lags", "y_lags", "delay"))
            or options.get("forgetting", 1) != 1
        )
        selection = replace(selection, find_time=selection.find_time or ordered, takes_complex=True)
        source = stack.enter_context(open_source(path, opening := replace(selection, other_inputs=auto)))
        first = None if share is None else _learning_rows(path, opening, source, share, skip)
        prepared = Prepared(source, selection, {}, [], first)
        if auto:
            resolve(find_method(method), options)
            stack.enter_context(telling_of_compiling(quiet))
            _choose(prepared, path, method, options, skip, stack)
        prepared.lookout = Lookout(prepared.source, selection.time is not None)
        yield prepared


def as_flags(values: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in values.items():
        if name in ("header", "detect_changes") and value is False:
            words.append("--no-" + flag(name)[2:])
        elif isinstance(value, bool):
            words += [flag(name)] * (value != (name == "precondition"))
        elif value is not None:
            for each in value if isinstance(value, tuple) else [value]:
                words += [flag(name), str(each)]
    return words


def announce_choice(prepared: Prepared, selection: Selection, others: Mapping[str, Any], quiet: bool) -> list[str]:
    """Say what was chosen and why. Returns the flags that repeat the run, the `others` that were given included."""
    chosen = {name: value for name, value in prepared.chosen.items() if value or name == "forgetting"}
    if not quiet:
        picked = {"x": prepared.selection.x} if prepared.selection.x != selection.x else {}
        say(shlex.join(as_flags(picked | chosen)) or "no more flags", "Chose: ", "bold")
        for reason in prepared.reasons:
            say(f"  {reason}")
    reading = {name: getattr(prepared.selection, name) for name in SELECTION}
    return as_flags(reading | {"skip_rows": selection.skip_rows or None} | dict(others) | chosen)
