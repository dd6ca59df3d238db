"""This module opens the data of `run` and `compare`, and does what must be done before the first row is learnt.

For `--validate`, it counts the rows, to find where the held-out ones begin. For `--auto`, it looks ahead at the first
rows, and chooses the inputs and the model's options from them.
"""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from ..estimators.methods import find_method
from ..estimators.options import honours, resolve
from ..files.opening import open_source
from ..files.source import Block, Columns, Selection, Source
from ..findings import Finding, only_name
from ..pipeline.run.source_survey import SourceSurvey
from ..survey.columns import Kind, not_an_input
from .reporting import compilation_notice

if TYPE_CHECKING:
    from ..pipeline.run.process_models import ProcessModelFits

_MIN_HELD_OUT_ROWS = 10
"""`--validate` is refused if it would hold out fewer rows than this, which are too few to measure a fit on."""


@dataclass
class PreparedData:
    """An open data file, with what was decided about it before the run."""

    source: Source
    """The columns and rows. Reading starts at the first row, even if `--auto` has looked ahead."""
    selection: Selection
    """What is read from the file. With `--auto`, its `x` names the inputs that were chosen."""
    chosen: dict[str, Any]
    """The estimator's options that `--auto` chose, by name. Empty without `--auto`."""
    reasons: list[str]
    """The lines that explain the choices of `--auto` to the user."""
    learning_rows: int | None
    """With `--validate`, the number of rows to learn from. The rows after them are held out."""
    survey: SourceSurvey = field(init=False)
    """Gathers the spacing of the times, and error codes (values such as -999 in place of a reading), from the rows."""
    process_models: "ProcessModelFits | None" = None
    """With `--auto`, the process models (gains, dead times and time constants) fitted to the first rows.

    It is None without `--auto`, and if none could be fitted.
    """
    findings: list[Finding] = field(default_factory=list)
    """The warnings that arose while `--auto` chose, which the command prints once the file has been read."""


@contextlib.contextmanager
def prepare(
    path: Path,
    selection: Selection,
    method: str,
    options: Mapping[str, Any],
    auto: bool,
    held_out_share: float | None,
    skip: int,
    quiet: bool,
) -> Iterator[PreparedData]:
    """Open the data file at `path`, and yield it with the decisions of `--validate` and `--auto`.

    Parameters
    ----------
    selection
        What to read from the file, and how.
    method, options
        The name of the built-in method, such as "rls", and the options that the user gave it.
    auto
        Whether to choose the inputs and the options that were left out. Held-out rows play no part in the choice.
    held_out_share
        The value of `--validate`: the share of the rows, at the end, that is not learnt from. None holds out nothing.
    skip
        The number of data rows at the start that the run will pass over.
    quiet
        Whether to hide the notice that Numba is compiling.
    """
    with contextlib.ExitStack() as stack:
        needs_times = selection.find_time or auto or depends_on_row_order(options)
        selection = replace(selection, find_time=needs_times, takes_complex=True)
        first_selection = replace(selection, other_inputs=auto)
        source = stack.enter_context(open_source(path, first_selection))

        learning_rows = None
        if held_out_share is not None:
            learning_rows = _count_learning_rows(path, first_selection, source, held_out_share, skip)
        prepared = PreparedData(source, selection, chosen={}, reasons=[], learning_rows=learning_rows)
        if auto:
            resolve(find_method(method), options)  # Bad options are refused before the slow choice begins.
            stack.enter_context(compilation_notice(quiet))
            _choose_model(prepared, path, method, options, skip, stack)
        prepared.survey = SourceSurvey(prepared.source, selection.time is not None)
        yield prepared


def has_lags(options: Mapping[str, Any]) -> bool:
    """Return whether the estimator's `options` ask for values from earlier rows: lags, or a delay."""
    return any(options.get(name) for name in ("x_lags", "y_lags", "delay"))


def depends_on_row_order(options: Mapping[str, Any]) -> bool:
    """Return whether the estimator's `options` make the order of the rows matter, through lags or forgetting."""
    return has_lags(options) or options.get("forgetting", 1) != 1


def check_share(share: float | None) -> None:
    """Raise InputError if `share`, the value of `--validate`, is given and is not strictly between 0 and 1."""
    if share is not None and not 0 < share < 1:
        raise InputError(f"--validate must be above 0 and below 1, such as 0.3, not {share}.")


def _is_stream(path: Path, selection: Selection, source: Source) -> bool:
    """Return whether the data come from a pipe or standard input, and so cannot be opened a second time."""
    return source.live or "-" in (str(path), str(selection.x_file))


def _count_learning_rows(path: Path, selection: Selection, source: Source, held_out_share: float, skip: int) -> int:
    """Return how many rows are learnt from, after the first `skip`, if the last `held_out_share` is held out.

    A file that does not state its number of rows is opened again and read through, to count them.
    """
    if _is_stream(path, selection, source):
        name = source.name if selection.x_file is None else "one of the two files"
        raise InputError(f"--validate must know how many rows there are, and {name} is a stream. Give a file.")
    total = source.rows
    if total is None:
        with open_source(path, selection) as again:
            total = sum(len(block.x) for block in again.read())
    total = max(total - skip, 0)
    held_out = round(total * held_out_share)
    if held_out < _MIN_HELD_OUT_ROWS or held_out == total:
        raise InputError(
            f"--validate {held_out_share} holds out {held_out} of the {total} rows of {source.name}. "
            f"It needs {_MIN_HELD_OUT_ROWS}, and some to learn from."
        )
    return total - held_out


def _peek(source: Source, skip: int, count: int) -> tuple[Array, Array]:
    """Return the inputs and the outputs of up to `count` rows after the first `skip`, without using them up.

    `source.read` is replaced, so that it starts at the first row again, even on a pipe. Blocks that lie wholly within
    the skipped rows come back filled with NaN, so that they take no memory.
    """
    blocks = source.read()
    skipped_blocks = []
    held_blocks = []
    rows_read = 0
    for block in blocks:
        rows_read += len(block.x)
        if rows_read > skip:
            held_blocks.append(block)
        else:
            blank_x = np.broadcast_to(np.nan, block.x.shape)
            blank_y = np.broadcast_to(np.nan, block.y.shape)
            skipped_blocks.append(Block(blank_x, blank_y))
        if rows_read >= skip + count:
            break
    if not held_blocks:
        raise InputError(f"{source.name} has no data rows to choose from.")
    source.read = lambda: itertools.chain(skipped_blocks, held_blocks, blocks)

    first = skip - sum(len(block.x) for block in skipped_blocks)
    wanted = slice(first, first + count)
    x = np.vstack([block.x for block in held_blocks])[wanted]
    y = np.vstack([block.y for block in held_blocks])[wanted]
    return x, y


def _choose_model(
    prepared: PreparedData, path: Path, method: str, options: Mapping[str, Any], skip: int, stack: contextlib.ExitStack
) -> None:
    """Choose the inputs, and the options of `method` that `options` leaves out, from the rows after the first `skip`.

    The choices and their reasons are stored in `prepared`. If inputs are dropped, the file at `path` is opened again
    without them, and `stack` closes it. A pipe cannot be opened again, so those inputs are removed from its blocks.
    """
    # Imported here, so that a run without --auto, or a refused one, does not wait for the libraries behind the choice.
    from ..estimators.choice.options import HEAD_ROWS, choose_options

    source = prepared.source
    rows_to_peek = HEAD_ROWS + 1  # The extra row shows whether more rows follow those that the choice uses.
    if prepared.learning_rows:
        rows_to_peek = min(rows_to_peek, prepared.learning_rows)
    x, y = _peek(source, skip, rows_to_peek)
    has_more_rows = len(x) > HEAD_ROWS

    if source.complex_columns is not None:
        _keep_complex_inputs(prepared)
    else:
        kept = _choose_inputs(prepared, x[:HEAD_ROWS], y[:HEAD_ROWS], has_more_rows)
        # `x_flag` turns the inputs' indices into a value of --x. It is None unless the inputs were auto-detected.
        if source.x_flag is not None:
            drops_inputs = len(kept) < x.shape[1]
            x = np.ascontiguousarray(x[:, kept])
            prepared.selection = replace(prepared.selection, x=source.x_flag(kept))
            if drops_inputs and _is_stream(path, prepared.selection, source):
                _narrow_inputs(source, kept)
            elif drops_inputs:
                # Reopen the file, so that a bad cell in a dropped column does no harm, just as with an explicit --x.
                prepared.source = stack.enter_context(open_source(path, prepared.selection))
                x, y = _peek(prepared.source, skip, len(x))

    spec = find_method(method)
    file_options = {name: value for name, value in source.defaults.items() if honours(spec, name)}
    given = file_options | dict(options)
    try:
        prepared.chosen, reasons = choose_options(x[:HEAD_ROWS], y[:HEAD_ROWS], method, given, has_more_rows)
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from error
    prepared.reasons += reasons


def _choose_inputs(prepared: PreparedData, x: Array, y: Array, has_more_rows: bool) -> list[int]:
    """Return the indices of the columns of `x` to keep as inputs, given the file's first rows `x` and `y`.

    Inputs that the user named are all kept. Otherwise, a column is dropped if it cannot drive a system, as a constant
    or a counter cannot, or if the process models (a gain, a dead time and time constants for each input) that are
    fitted here leave it out. The models, the reasons and any warning are stored in `prepared`. `has_more_rows` says
    whether the run will learn from rows after these.
    """
    from ..pipeline.run.process_models import (
        fit_process_models,  # Imported here, so that only --auto waits for the code of `identify`.
    )

    source = prepared.source
    may_drop = source.x_flag is not None
    unsuitable = {}
    for index, column in enumerate(x.T):
        kind = not_an_input(column)
        if kind:
            unsuitable[index] = kind

    constant = [source.inputs[index] for index, kind in unsuitable.items() if kind == Kind.CONSTANT]
    if has_more_rows and constant:
        message = (
            f"{listing(constant)} is constant in the first rows, from which --auto chooses. If it moves later, the "
            "choice may be wrong: use orhorls identify, which looks at all rows."
        )
        prepared.findings.append(Finding("constant_at_first", message, only_name(constant)))

    why_dropped = {}
    if may_drop:
        why_dropped = {index: f"is {kind}, so it is no input" for index, kind in unsuitable.items()}
    candidates = [index for index in range(x.shape[1]) if index not in why_dropped]
    if not candidates:
        where = " in its first rows; orhorls identify looks at all" if has_more_rows else ""
        raise InputError(f"{source.name} has no column that varies as an input does{where}. Name one with --x.")

    columns = Columns([source.inputs[index] for index in candidates], source.outputs)
    prepared.process_models = fit_process_models(x[:, candidates], y, columns, may_drop)
    if prepared.process_models is not None:
        for position, reason in prepared.process_models.left_out.items():
            why_dropped[candidates[position]] = f"is no input: {reason}"
    prepared.reasons += [f"{source.inputs[index]} {reason}" for index, reason in sorted(why_dropped.items())]
    return [index for index in candidates if index not in why_dropped]


def _keep_complex_inputs(prepared: PreparedData) -> None:
    """If the user named no inputs of the complex data, record in `prepared` that all candidate arrays are inputs.

    None can be dropped, because the choice rests on the models of `identify`, which take only real data.
    """
    source = prepared.source
    if source.x_flag is not None:
        every_input = list(range(len(source.complex_inputs)))
        prepared.selection = replace(prepared.selection, x=source.x_flag(every_input))
        prepared.reasons.append("the data are complex, so every other array is an input")


def _narrow_inputs(source: Source, kept: list[int]) -> None:
    """Change `source` in place, so that it gives only the inputs with the indices `kept`. This works on a pipe too."""
    read_all_inputs = source.read

    def read_kept_inputs() -> Iterator[Block]:
        return (replace(block, x=np.ascontiguousarray(block.x[:, kept])) for block in read_all_inputs())

    source.inputs = [source.inputs[index] for index in kept]
    if source.x_flag is not None:
        source.origin = source.origin._replace(x=source.x_flag(kept))
    source.read = read_kept_inputs
