"""This module makes a `Source` from a file of arrays: it chooses the inputs and outputs, and finds their time axis."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError, counted, listing
from ...estimators.complex_columns import ComplexColumns
from ...findings import Finding
from ..columns import as_items, check_distinct, numbered
from ..log import Log
from ..source import Block, Origin, Selection, Source
from .companions import read_noise_cov, true_outlier_parts
from .log import BLOCK_NUMBERS, array_log, find_time_parts, given_time_parts, time_candidates
from .parts import Part, PartReader, complex_parts, describe_arrays, find_parts, numeric_parts
from .stored import Container
from .truth import open_truth

_MAX_ARRAY_COLUMNS = 2**20
"""An array with more columns than this is refused, even if only a few are chosen, since its rows are read whole."""


def _shapes_text(parts: list[Part]) -> str:
    """Return the shape of each array for an error message, as in "x is (60, 3), y is (50,)"."""
    descriptions = [f"{part.name} is {part.shape}" for part in parts]
    return listing(list(dict.fromkeys(descriptions)))


def _unequal_lengths_message(parts: list[Part], where: str) -> str:
    """Return the error message for arrays that share no time axis. `where` is the file's name."""
    return f"{where}: the inputs and outputs have unequal lengths: {_shapes_text(parts)}."


def _apply_time_axis(parts: list[Part], time_axis: str, where: str) -> int:
    """Set `axis` of each matrix to the given `time_axis`, "rows" or "columns", and return the number of samples.

    `InputError` is raised if the arrays then differ in length. `where` is the file's name in that error.
    """
    longest_axes = {max(part.shape) for part in parts}
    for part in parts:
        if len(part.shape) != 2:
            continue
        part.axis = 1 if time_axis == "columns" else 0
        if part.shape[part.axis] == 1 and len(longest_axes) == 1:
            # The matrix is a vector as long as the other arrays, so its long axis is time, whichever way it lies.
            part.axis = int(np.argmax(part.shape))
    lengths = {part.shape[part.axis] for part in parts}
    if len(lengths) > 1:
        raise InputError(_unequal_lengths_message(parts, where))
    return lengths.pop()


def _infer_time_axis(parts: list[Part], where: str) -> int:
    """Set each matrix's time axis, `axis`, to the longest axis that all arrays share, and return that axis's length.

    `InputError` is raised if they share none, if every array has a longer axis, or if a matrix is square with that
    length. `where` is the file's name in those errors.
    """
    shared_lengths = set.intersection(*(set(part.shape) for part in parts))
    if not shared_lengths:
        raise InputError(_unequal_lengths_message(parts, where))
    length = max(shared_lengths)
    if all(max(part.shape) > length for part in parts):
        advice = "If the short axis is time, say so with --time-axis."
        raise InputError(f"{_unequal_lengths_message(parts, where)} {advice}")

    for part in parts:
        if len(part.shape) != 2:
            continue
        if part.shape == (length, length) and length > 1:
            raise InputError(
                f"{where}: it is ambiguous which axis is time: {_shapes_text(parts)}. "
                "Give --time-axis rows or --time-axis columns."
            )
        part.axis = part.shape.index(length)
    return length


def align(container: Container, parts: list[Part], time_axis: str | None) -> int:
    """Set `axis` and `columns` of each of the `parts` in place, load them, and return the number of rows to read.

    A part is an array of the file, or some of its columns. Its `axis` says which axis is time, and its `columns` which
    columns the user chose. `time_axis` is "rows", "columns", or None to infer it from the shapes. A file that is still
    being written is read as far as its shortest array. The unwritten end of very large HDF5 datasets is not counted.
    """
    where = container.name
    if container.growing and time_axis != "columns":
        length = min(part.shape[0] for part in parts)
        message = f"{where} is still being written. Its first {counted(length, 'row')} were read."
        container.remarks.warn(Finding("growing_file", message))
    elif time_axis is None:
        length = _infer_time_axis(parts, where)
    else:
        length = _apply_time_axis(parts, time_axis, where)
    limits.require(f"{where}: rows", length, limits.ROWS)

    for part in parts:
        limits.require(f"{where}: columns in {part.name}", part.width, _MAX_ARRAY_COLUMNS)
        if part.selector is not None and part.field is None:
            part.columns = numbered(part.selector, part.width, f"{where}: {part.name}")
        part.stored.load()
    written = max(part.written_rows for part in parts)
    if written < length:
        container.remarks.notes.append(f"{where}: only the first {written:,} of its {length:,} rows were ever written.")
    return min(written, length)


def _with_complex_arrays(real_parts: list[Part], container: Container) -> list[Part]:
    """Return the real-valued arrays `real_parts`, and then all of the file's complex arrays.

    An entry of `real_parts` that is just the real or the imaginary field of a complex array is left out, so that those
    numbers count once.
    """
    complex_arrays = complex_parts(container)
    complex_names = {part.name for part in complex_arrays}
    return [part for part in real_parts if part.name not in complex_names] + complex_arrays


def _unused_columns(container: Container, outputs: list[Part], taken: list[Part]) -> list[Part]:
    """Return a `Part` for each column, not among the `taken`, of the matrices that `outputs` take columns from."""
    matrices = {part.name: part.stored for part in outputs if part.selector and not part.field}
    unused = []
    for name, stored in matrices.items():
        width = min(stored.shape)
        used: set[int] = set()
        for part in taken:
            if part.name != name:
                continue
            if part.selector:
                used.update(numbered(part.selector, width, f"{container.name}: {name}"))
            else:
                used.update(range(width))
        unused += [Part(name, stored, str(column + 1)) for column in range(width) if column not in used]
    return unused


def _remaining_as_inputs(
    container: Container, outputs: list[Part], time_parts: list[Part], takes_complex: bool
) -> list[Part]:
    """Return, for use as inputs, all numeric data of the outputs' length that are neither outputs nor times.

    These are the file's other arrays, including complex ones if `takes_complex`, and then the unused columns of the
    outputs' own matrices. `InputError` is raised if there are none.
    """
    taken = outputs + time_parts
    length = max(outputs[0].shape)
    inputs = numeric_parts(container, taken, length)
    if takes_complex:
        real_inputs = inputs
        taken_names = {part.name for part in taken}
        inputs = []
        for part in _with_complex_arrays(real_inputs, container):
            if part in real_inputs or (part.name not in taken_names and length in part.shape):
                inputs.append(part)
    inputs += _unused_columns(container, outputs, taken)
    if not inputs:
        arrays = describe_arrays(container)
        raise InputError(f"{container.name} has no other array of that length for the inputs.\n{arrays}")
    return inputs


def _inputs_or_outputs(container: Container, flag: str, selection: Selection, time_parts: list[Part]) -> list[Part]:
    """Return the inputs (`flag` "x") or the outputs (`flag` "y") from a file that supplies only the one or the other.

    If that option, `--x` or `--y`, is not given and no array has its name, the file's only numeric array is taken,
    apart from the arrays of times, `time_parts`. With `selection.other_inputs`, as under `--auto`, all of the numeric
    arrays are taken.
    """
    text = selection.x if flag == "x" else selection.y
    if text is None and container.get(flag) is None:
        parts = _with_complex_arrays(numeric_parts(container, time_parts), container)
        if len(parts) == 1 or (parts and selection.other_inputs):
            return parts
    return find_parts(text, flag, container, selection.takes_complex)


def _takes_remaining_as_inputs(container: Container, selection: Selection) -> bool:
    """Return whether all other arrays become inputs: `other_inputs` is set, and there is no `--x` or array "x"."""
    return selection.other_inputs and selection.x is None and container.get("x") is None


def _choose_parts(container: Container, selection: Selection, time_parts: list[Part]) -> tuple[list[Part], list[Part]]:
    """Return (inputs, outputs) as the `selection` asks.

    Where the user names no arrays and they are chosen automatically, the arrays of times, `time_parts`, are left out.
    """
    if selection.only == "x":
        return _inputs_or_outputs(container, "x", selection, time_parts), []
    if selection.only == "y":
        return [], _inputs_or_outputs(container, "y", selection, time_parts)
    if _takes_remaining_as_inputs(container, selection):
        outputs = find_parts(selection.y, "y", container, selection.takes_complex)
        inputs = _remaining_as_inputs(container, outputs, time_parts, selection.takes_complex)
    else:
        inputs = find_parts(selection.x, "x", container, selection.takes_complex)
        outputs = find_parts(selection.y, "y", container, selection.takes_complex)
    return inputs, outputs


def _split_complex(inputs: list[Part], outputs: list[Part]) -> ComplexColumns | None:
    """Set `split_complex` in place on each complex array, and return which columns are complex, or None if none is.

    `split_complex` makes each complex column be read as two real ones: its real and its imaginary component.
    """
    for part in inputs + outputs:
        part.split_complex = part.holds_complex()
    is_input_complex = [part.split_complex for part in inputs for _ in part.chosen]
    is_output_complex = [part.split_complex for part in outputs for _ in part.chosen]
    return ComplexColumns.of(is_input_complex, is_output_complex)


def _column_names(parts: list[Part]) -> list[str]:
    """Return the name of every chosen column of the `parts`, in order."""
    return [name for part in parts for name in part.names]


def _check_inputs_and_outputs(inputs: list[Part], outputs: list[Part], where: str) -> None:
    """Raise `InputError` if an array gives too many inputs or outputs, or if a column is chosen twice."""
    for part in inputs:
        limits.require(f"{where}: inputs in {part.name}", len(part.chosen), limits.REGRESSORS)
    for part in outputs:
        limits.require(f"{where}: outputs in {part.name}", len(part.chosen), limits.OUTPUTS)
    input_keys = [(part.key, column) for part in inputs for column in part.chosen]
    output_keys = [(part.key, column) for part in outputs for column in part.chosen]
    check_distinct(input_keys, output_keys, _column_names(inputs + outputs), where)


def _detect_time_parts(container: Container, selection: Selection, measurements: list[Part]) -> list[Part]:
    """Return the arrays, other than the `measurements`, that turn out to hold the times.

    The list is empty if there are none, if `--time` was given, or if the `selection` does not ask for a search.
    """
    if not selection.find_time or selection.time is not None:
        return []
    candidates = time_candidates(container, measurements, max(measurements[0].shape))
    time = find_time_parts(container, candidates, n_given=0, taken=())
    return [] if time is None else [candidates[column] for column in time.read]


def _measurement_log(
    container: Container,
    selection: Selection,
    time_parts: list[Part],
    is_time_given: bool,
    measurements: list[Part],
    length: int,
) -> Log:
    """Return a log, up to row `length`, whose values are the `measurements` and whose times are the `time_parts`.

    `is_time_given` says that the user named the arrays of times, with `--time`. Other arrays are then searched for a
    date or a clock time that completes them.
    """
    label_parts = time_parts
    n_given = 0
    if is_time_given:
        label_parts = time_parts + time_candidates(container, time_parts + measurements, length)
        n_given = len(time_parts)
    parts = label_parts + measurements
    measured_columns = range(len(_column_names(label_parts)), len(_column_names(parts)))
    time = find_time_parts(container, parts, n_given, measured_columns) if time_parts else None
    return array_log(container, parts, list(measured_columns), time, (), selection, length)


def _add_truth(source: Source, container: Container, inputs: list[Part], outputs: list[Part]) -> None:
    """Attach to `source` the known answers that the file stores for judging an estimate, if it has any.

    `source.truth` gets the true coefficients. `source.read` is wrapped so that each block of rows also carries its true
    outliers and, if the coefficients drift, their true values at each row.
    """
    true_outliers = true_outlier_parts(container, outputs)
    truth_reader = open_truth(source, container, inputs, outputs)
    source.truth = truth_reader.truth if truth_reader else None
    if not true_outliers and truth_reader is None:
        return

    read_without_truth = source.read
    # A system for each row can be much larger than the row itself, so the blocks are shortened to bound the memory.
    numbers_per_row = truth_reader.numbers_per_row if truth_reader else 0
    max_rows = max(1, BLOCK_NUMBERS // max(numbers_per_row, 1))

    def read_with_truth() -> Iterator[Block]:
        """Yield the source's rows in blocks of at most `max_rows`, with `outliers` and `system_by_row` filled in."""
        outlier_reader = PartReader(true_outliers, container.name)
        start = source.first_row
        for long_block in read_without_truth():
            for first in range(0, len(long_block.x), max_rows):
                block = long_block[first : first + max_rows]
                stop = start + len(block.x)
                block.outliers = outlier_reader.values(true_outliers, start, stop, []) if true_outliers else None
                block.system_by_row = truth_reader.system_by_row(start, stop) if truth_reader else None
                yield block
                start = stop

    source.read = read_with_truth


def _default_options(container: Container) -> dict[str, Any]:
    """Return those of the root attributes `forgetting` and `prior` that the file has, as plain Python values.

    They are the file's defaults for the command-line options `--forgetting` and `--prior`.
    """
    defaults = {}
    for name in ("forgetting", "prior"):
        value = container.attributes.get(name)
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if value is not None:
            defaults[name] = value
    return defaults


def array_source(container: Container, selection: Selection) -> Source:
    """Return the inputs, outputs and times that the `selection` chooses from a file of arrays, ready to be streamed.

    The source also gets whatever the file has of a noise covariance, the true coefficients and outliers (known answers
    for judging an estimate), and defaults for command-line options.
    """
    where = container.name
    file_kind = str(container.attributes.get("kind"))
    flag_text = selection.y if selection.only == "y" else selection.x
    if file_kind in ("state", "result", "comparison") and not flag_text:
        raise InputError(f"{where} is a {file_kind} file of orhorls, not data.")

    given_times = given_time_parts(container, selection.time)
    inputs, outputs = _choose_parts(container, selection, given_times)
    takes_remaining = _takes_remaining_as_inputs(container, selection)
    if given_times:
        time_parts = given_times
    elif takes_remaining and outputs:
        # The times may be among the arrays that were taken as inputs, which must then be chosen again.
        time_parts = _detect_time_parts(container, selection, outputs)
        if time_parts:
            inputs, outputs = _choose_parts(container, selection, time_parts)
    else:
        time_parts = _detect_time_parts(container, selection, inputs + outputs)

    time_axis = selection.time_axis
    if not time_axis:
        time_axis = "rows" if file_kind == "dataset" else None
    length = align(container, inputs + outputs + given_times, time_axis)
    _check_inputs_and_outputs(inputs, outputs, where)

    input_names = _column_names(inputs)
    output_names = _column_names(outputs)
    complex_columns = _split_complex(inputs, outputs) if selection.takes_complex else None
    if complex_columns is not None:
        input_names = complex_columns.inputs.part_names(input_names)
        output_names = complex_columns.outputs.part_names(output_names)
    log = _measurement_log(container, selection, time_parts, bool(given_times), inputs + outputs, length)

    source = Source.of(log, input_names, output_names)
    source.first_row = selection.skip_rows
    source.complex_columns = complex_columns
    default_array_names = [selection.only] if selection.only else ["x", "y"]
    source.named = [part.name for part in inputs + outputs] != default_array_names
    source.origin = Origin(as_items([part.item for part in inputs]), as_items([part.item for part in outputs]))
    if takes_remaining:
        input_items = [item for part in inputs for item in part.items]

        def x_flag(kept: list[int]) -> str:
            """Return the value of `--x` that names the inputs at the positions `kept`, with each item given once."""
            kept_items = [input_items[position] for position in kept]
            return as_items(list(dict.fromkeys(kept_items)))

        source.x_flag = x_flag
    source.noise_cov = read_noise_cov(container, outputs)
    source.defaults = _default_options(container)
    _add_truth(source, container, inputs, outputs)
    return source
