"""A source from a file's arrays: which they are, their time axis, and their blocks."""

from collections.abc import Iterator

import numpy as np

from ... import limits
from ...errors import InputError, counted, listing
from ...estimators.complex_columns import ComplexColumns
from ...findings import Finding
from ..columns import as_items, check_distinct, numbered
from ..source import Block, Origin, Selection, Source
from .companions import read_noise_cov, true_outlier_parts
from .parts import Part, PartReader, complex_parts, describe, find_parts, numeric_parts
from .stored import Container
from .truth import open_truth

_BLOCK_NUMBERS = 1 << 18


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


def time_part(container: Container, text: str | None) -> list[Part]:
    if len(parts := [] if text is None else find_parts(text, "time", container)) > 1:
        raise InputError(f"--time takes one column, and '{text}' is more.")
    return parts


def block_length(parts: list[Part], other_numbers: int = 0) -> int:
    """Rows to read at a time, where each has `other_numbers` besides those of the parts."""
    return max(1, _BLOCK_NUMBERS // (sum(part.width for part in parts) + other_numbers))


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


def _split_complex(source: Source, inputs: list[Part], outputs: list[Part]) -> None:
    """Have each complex column read as its two parts, and name those in the source."""
    for part in inputs + outputs:
        part.split = part.holds_complex()
    complex_inputs = [part.split for part in inputs for _ in part.chosen]
    complex_outputs = [part.split for part in outputs for _ in part.chosen]
    columns = ComplexColumns.of(complex_inputs, complex_outputs)
    if columns is not None:
        source.complex_columns = columns
        source.inputs = columns.inputs.part_names(source.inputs)
        source.outputs = columns.outputs.part_names(source.outputs)


def array_source(container: Container, selection: Selection) -> Source:
    where = container.name
    kind = str(container.attributes.get("kind"))
    is_named = selection.y if selection.only == "y" else selection.x
    if kind in ("state", "result", "comparison") and not is_named:
        raise InputError(f"{where} is a {kind} file of orhorls, not data.")
    time = time_part(container, selection.time)
    inputs, outputs = _choose_parts(container, selection, time)
    parts = inputs + outputs
    length = align(container, parts + time, selection.time_axis or ("rows" if kind == "dataset" else None))
    for group, what, most in (
        (inputs, "inputs", limits.REGRESSORS),
        (outputs, "outputs", limits.OUTPUTS),
        (time, "times", 1),
    ):
        for part in group:
            limits.require(f"{where}: {what} in {part.name}", len(part.chosen), most)
    names = [[name for part in group for name in part.names] for group in (inputs, outputs)]
    keys = [[(part.name, part.field, i) for part in group for i in part.chosen] for group in (inputs, outputs)]
    check_distinct(keys[0], keys[1], names[0] + names[1], where)
    first = selection.skip_rows

    def read() -> Iterator[Block]:
        reader = PartReader(parts + time + true_outliers, where)
        missing = selection.missing_numbers
        step = block_length(parts, truth.numbers_per_row if truth else 0)
        for start in range(first, length, step):
            stop = min(start + step, length)
            yield Block(
                x=reader.values(inputs, start, stop, missing),
                y=reader.values(outputs, start, stop, missing),
                outliers=reader.values(true_outliers, start, stop, []) if true_outliers else None,
                times=reader.times(time[0], start, stop) if time else None,
                system_by_row=truth.system_by_row(start, stop) if truth else None,
            )

    source = Source(where, names[0], names[1], read, max(length - first, 0), first_row=first)
    if selection.takes_complex:
        _split_complex(source, inputs, outputs)
    true_outliers = true_outlier_parts(container, outputs)
    source.named = [part.name for part in parts] != list(selection.only or "xy")
    source.remarks = container.remarks
    source.origin = Origin(as_items([part.item for part in inputs]), as_items([part.item for part in outputs]))
    if _is_picking(container, selection):
        items = [item for part in inputs for item in part.items]
        source.x_flag = lambda kept: as_items(list(dict.fromkeys(items[i] for i in kept)))
    source.time = time[0].names[0] if time else None
    source.noise_cov = read_noise_cov(container, outputs)
    truth = open_truth(source, container, inputs, outputs)
    source.truth = truth.truth if truth else None
    for name in ("forgetting", "prior"):
        if (value := container.attributes.get(name)) is not None:
            value = value.item() if isinstance(value, np.generic) else value
            source.defaults[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return source
