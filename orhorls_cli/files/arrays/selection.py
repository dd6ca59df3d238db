"""A source from a file's arrays: which they are, their time axis, and their blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError, counted, listing
from ...estimators.complex_columns import ComplexColumns
from ...findings import Finding
from ..columns import as_items, check_distinct, numbered
from ..source import Block, Origin, Selection, Source
from .companions import read_noise_cov, true_outlier_parts
from .log import BLOCK_NUMBERS, array_log, find_time_parts, given_time_parts, time_candidates
from .parts import Part, PartReader, complex_parts, describe, find_parts, numeric_parts
from .stored import Container
from .truth import open_truth


def _settle_time_axis(parts: list[Part], chosen: str | None, where: str) -> int:
    """Set each part's time axis, and return the number of samples."""
    shapes = listing(list(dict.fromkeys(f"{part.name} is {part.shape}" for part in parts)))
    unequal = f"{where}: the inputs and outputs have unequal lengths: {shapes}."
    matrices = [part for part in parts if len(part.shape) == 2]
    if chosen is not None:
        for part in matrices:
            part.axis = int(chosen == "columns")
            if part.shape[part.axis] == 1 and len({max(other.shape) for other in parts}) == 1:
                part.axis = int(np.argmax(part.shape))  # a vector has only one way to lie
        if len(lengths := {part.shape[part.axis] for part in parts}) > 1:
            raise InputError(unequal)
        return lengths.pop()
    common = set.intersection(*(set(part.shape) for part in parts))
    length = max(common, default=0)
    if not common or all(max(part.shape) > length for part in parts):
        raise InputError(unequal + (" If the short axis is time, say so with --time-axis." if common else ""))
    for part in matrices:
        if part.shape == (length, length) and length > 1:
            raise InputError(
                f"{where}: it is ambiguous which axis is time: {shapes}. Give --time-axis rows or --time-axis columns."
            )
        part.axis = part.shape.index(length)
    return length


def align(container: Container, parts: list[Part], time_axis: str | None) -> int:
    """Settle the parts' time axis and columns, and return the number of samples that are worth reading."""
    where = container.name
    if container.growing and time_axis != "columns":
        length = min(part.shape[0] for part in parts)
        message = f"{where} is still being written. Its first {counted(length, 'row')} were read."
        container.remarks.warn(Finding("growing_file", message))
    else:
        length = _settle_time_axis(parts, time_axis, where)
    limits.require(f"{where}: rows", length, limits.ROWS)
    for part in parts:
        limits.require(f"{where}: columns in {part.name}", part.width, 2**20)
        if part.within is not None and part.field is None:
            part.columns = numbered(part.within, part.width, f"{where}: {part.name}")
        part.stored.load()
    written = max(part.written_rows for part in parts)
    if written < length:
        container.remarks.notes.append(f"{where}: only the first {written:,} of its {length:,} rows were ever written.")
    return min(written, length)


def _other_parts(container: Container, outputs: list[Part], time: list[Part], takes_complex: bool) -> list[Part]:
    """For the inputs: the other arrays, and the other columns of the outputs' own."""
    parts, taken = numeric_parts(container, outputs + time, max(outputs[0].shape)), outputs + time
    if takes_complex:
        used_names = {part.name for part in taken}
        others = _with_complex(parts, container)
        parts = [
            part
            for part in others
            if part in parts or (part.name not in used_names and max(outputs[0].shape) in part.shape)
        ]
    for name, stored in {part.name: part.stored for part in outputs if part.within and not part.field}.items():
        width, own = min(stored.shape), [part.within or "" for part in taken if part.name == name]
        used = {column for within in own for column in numbered(within, width, f"{container.name}: {name}")}
        parts += [Part(name, stored, str(column + 1)) for column in range(width) if column not in used]
    if not parts:
        raise InputError(f"{container.name} has no other array of that length for the inputs.\n{describe(container)}")
    return parts


def _with_complex(parts: list[Part], container: Container) -> list[Part]:
    """These parts of real numbers, and the complex arrays. A pair of fields that is one of those counts once."""
    whole = complex_parts(container)
    names = {part.name for part in whole}
    return [part for part in parts if part.name not in names] + whole


def _side_parts(container: Container, letter: str, selection: Selection, time: list[Part]) -> list[Part]:
    """The inputs (`letter` x) or the outputs (y), of a file that gives nothing else.

    Without a flag or an array of that name, the file's only array stands in. For `--auto`, all of them do.
    """
    text = getattr(selection, letter)
    if text is None and container.get(letter) is None:
        parts = _with_complex(numeric_parts(container, time), container)
        if len(parts) == 1 or (parts and selection.other_inputs):
            return parts
    return find_parts(text, letter, container, selection.takes_complex)


def _choose_parts(container: Container, selection: Selection, time: list[Part]) -> tuple[list[Part], list[Part]]:
    """The inputs and the outputs."""
    if selection.only == "x":
        return _side_parts(container, "x", selection, time), []
    if selection.only == "y":
        return [], _side_parts(container, "y", selection, time)
    if _is_picking(container, selection):
        outputs = find_parts(selection.y, "y", container, selection.takes_complex)
        return _other_parts(container, outputs, time, selection.takes_complex), outputs
    inputs = find_parts(selection.x, "x", container, selection.takes_complex)
    return inputs, find_parts(selection.y, "y", container, selection.takes_complex)


def _is_picking(container: Container, selection: Selection) -> bool:
    """Whether the inputs are whatever other arrays there are."""
    return selection.other_inputs and selection.x is None and container.get("x") is None


def _split_complex(inputs: list[Part], outputs: list[Part]) -> ComplexColumns | None:
    """Have each complex column read as its two parts."""
    for part in inputs + outputs:
        part.split = part.holds_complex()
    complex_inputs = [part.split for part in inputs for _ in part.chosen]
    complex_outputs = [part.split for part in outputs for _ in part.chosen]
    return ComplexColumns.of(complex_inputs, complex_outputs)


def _names(parts: list[Part]) -> list[str]:
    return [name for part in parts for name in part.names]


def _check_sides(inputs: list[Part], outputs: list[Part], where: str) -> None:
    for part in inputs:
        limits.require(f"{where}: inputs in {part.name}", len(part.chosen), limits.REGRESSORS)
    for part in outputs:
        limits.require(f"{where}: outputs in {part.name}", len(part.chosen), limits.OUTPUTS)
    input_keys = [(part.key, column) for part in inputs for column in part.chosen]
    output_keys = [(part.key, column) for part in outputs for column in part.chosen]
    check_distinct(input_keys, output_keys, _names(inputs + outputs), where)


def _found_times(container: Container, selection: Selection, taken: list[Part]) -> list[Part]:
    """The arrays that hold the times, where `--time` names none. Those that are `taken` are measurements."""
    if not selection.find_time or selection.time is not None:
        return []
    candidates = time_candidates(container, taken, max(taken[0].shape))
    time = find_time_parts(container, candidates, 0, ())
    return [] if time is None else [candidates[column] for column in time.read]


def _add_truth(source: Source, container: Container, inputs: list[Part], outputs: list[Part]) -> None:
    """Have the source's blocks bring along the true outliers and systems, where the file has them."""
    true_outliers = true_outlier_parts(container, outputs)
    truth = open_truth(source, container, inputs, outputs)
    source.truth = truth.truth if truth else None
    if not true_outliers and truth is None:
        return
    read = source.read
    most_rows = max(1, BLOCK_NUMBERS // max(truth.numbers_per_row if truth else 0, 1))

    def with_truth() -> Iterator[Block]:
        reader = PartReader(true_outliers, container.name)
        start = source.first_row
        for whole in read():
            for first in range(0, len(whole.x), most_rows):
                block = whole[first : first + most_rows]
                stop = start + len(block.x)
                block.outliers = reader.values(true_outliers, start, stop, []) if true_outliers else None
                block.system_by_row = truth.system_by_row(start, stop) if truth else None
                yield block
                start = stop

    source.read = with_truth


def _defaults(container: Container) -> dict[str, Any]:
    """The options that the file's attributes ask for."""
    found = {}
    for name in ("forgetting", "prior"):
        value = container.attributes.get(name)
        if isinstance(value, np.generic):
            value = value.item()
        if value is not None:
            found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


def array_source(container: Container, selection: Selection) -> Source:
    where = container.name
    kind = str(container.attributes.get("kind"))
    is_named = selection.y if selection.only == "y" else selection.x
    if kind in ("state", "result", "comparison") and not is_named:
        raise InputError(f"{where} is a {kind} file of orhorls, not data.")

    given = given_time_parts(container, selection.time)
    inputs, outputs = _choose_parts(container, selection, given)
    is_picking = _is_picking(container, selection)
    time_parts = given or _found_times(container, selection, outputs if is_picking and outputs else inputs + outputs)
    if is_picking and outputs and time_parts and not given:
        inputs, outputs = _choose_parts(container, selection, time_parts)
    time_axis = selection.time_axis or ("rows" if kind == "dataset" else None)
    length = align(container, inputs + outputs + given, time_axis)
    _check_sides(inputs, outputs, where)

    input_names = _names(inputs)
    output_names = _names(outputs)
    complex_columns = _split_complex(inputs, outputs) if selection.takes_complex else None
    if complex_columns is not None:
        input_names = complex_columns.inputs.part_names(input_names)
        output_names = complex_columns.outputs.part_names(output_names)

    companions = time_candidates(container, given + inputs + outputs, length) if given else []
    parts = time_parts + companions + inputs + outputs
    first_measured = len(_names(time_parts + companions))
    measured = range(first_measured, len(_names(parts)))
    time = find_time_parts(container, parts, len(given), measured) if time_parts else None
    log = array_log(container, parts, list(measured), time, (), selection, length)

    source = Source.of(log, input_names, output_names)
    source.first_row = selection.skip_rows
    source.complex_columns = complex_columns
    source.named = [part.name for part in inputs + outputs] != list(selection.only or "xy")
    source.origin = Origin(as_items([part.item for part in inputs]), as_items([part.item for part in outputs]))
    if is_picking:
        items = [item for part in inputs for item in part.items]
        source.x_flag = lambda kept: as_items(list(dict.fromkeys(items[i] for i in kept)))
    source.noise_cov = read_noise_cov(container, outputs)
    source.defaults = _defaults(container)
    _add_truth(source, container, inputs, outputs)
    return source
