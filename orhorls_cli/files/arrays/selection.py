"""A source from a file's arrays: their time axis, their blocks, and the truth that may come with them."""

from collections.abc import Iterator

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, counted, listing
from ..columns import check_distinct, numbered
from ..source import Block, Selection, Source, Truth
from .parts import Part, PartReader, describe, find_parts, numeric_parts
from .stored import Container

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
        container.remarks.warnings.append(
            f"{where} is still being written. Its first {counted(length, 'row')} were read."
        )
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


def block_length(parts: list[Part]) -> int:
    return max(1, _BLOCK_NUMBERS // sum(part.width for part in parts))


def _small(container: Container, name: str, shape: tuple[int, ...], where: str) -> Array | None:
    """A companion array, if the file has it. It must have the expected shape."""
    if (stored := container.get(name)) is None:
        return None
    if stored.shape != shape and not (np.prod(stored.shape) == np.prod(shape) == 1):
        raise InputError(f"{where}: {name} has the shape {stored.shape}, but x and y need {shape}.")
    limits.require(f"{where}: numbers in {name}", int(np.prod(shape)), limits.CELLS)
    return stored.whole(f"{where}: {name}").reshape(shape)


def _add_companions(source: Source, container: Container, inputs: list[Part], outputs: list[Part]) -> None:
    """The covariance describes the array y, and the truth describes x and y whole."""
    where = source.name
    if any(part.name != "y" for part in outputs):
        return
    size, chosen = outputs[0].width, [column for part in outputs for column in part.chosen]
    if (covariance := _small(container, "noise_cov", (size, size), where)) is not None:
        source.noise_cov = covariance[np.ix_(chosen, chosen)]
    system = container.get("truth/system")
    if system is None or [(part.name, part.columns) for part in inputs] != [("x", None)]:
        return
    count = system.shape[0] if len(system.shape) == 3 else 1
    systems = _small(container, "truth/system", (*system.shape[:-2][:1], size, inputs[0].width), where)
    starts = _small(container, "truth/starts", (count,), where)
    starts = np.zeros(1) if starts is None else starts
    if len(starts) != count or starts[0] != 0 or not (np.diff(starts) > 0).all():
        raise InputError(f"{where}: truth/starts must give the rising rows, from 0, of the {count} true systems.")
    assert systems is not None
    source.truth = Truth(systems.reshape(count, size, -1)[:, chosen], starts.astype(np.int64))


def _true_outliers(container: Container, outputs: list[Part]) -> list[Part]:
    if any(part.name != "y" for part in outputs) or (stored := container.get("truth/outliers")) is None:
        return []
    if stored.shape != outputs[0].stored.shape:
        raise InputError(f"{container.name}: truth/outliers has the shape {stored.shape}, which is not that of y.")
    return [Part("truth/outliers", stored, None, part.axis, part.columns) for part in outputs]


def _other_parts(container: Container, outputs: list[Part], time: list[Part]) -> list[Part]:
    """For the inputs: the other arrays, and the other columns of the outputs' own."""
    parts, taken = numeric_parts(container, outputs + time, max(outputs[0].shape)), outputs + time
    for name, stored in {part.name: part.stored for part in outputs if part.within and not part.field}.items():
        width, own = min(stored.shape), [part.within or "" for part in taken if part.name == name]
        used = {column for within in own for column in numbered(within, width, f"{container.name}: {name}")}
        parts += [Part(name, stored, str(column + 1)) for column in range(width) if column not in used]
    if not parts:
        raise InputError(f"{container.name} has no other array of that length for the inputs.\n{describe(container)}")
    return parts


def array_source(container: Container, selection: Selection) -> Source:
    where = container.name
    if (kind := str(container.attributes.get("kind"))) in ("state", "result", "comparison") and not selection.x:
        raise InputError(f"{where} is a {kind} file of orhorls, not data.")
    picking = selection.other_inputs and selection.x is None and container.get("x") is None
    inputs = [] if picking else find_parts(selection.x, "x", container)
    outputs, time = find_parts(selection.y, "y", container), time_part(container, selection.time)
    parts = (inputs := inputs or _other_parts(container, outputs, time)) + outputs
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
    first, missing, step = selection.skip_rows, selection.missing_numbers, block_length(parts)
    true_outliers = _true_outliers(container, outputs)

    def read() -> Iterator[Block]:
        reader = PartReader(parts + time + true_outliers, where)
        for start in range(first, length, step):
            rows = (start, min(start + step, length))
            truth = reader.values(true_outliers, *rows, []) if true_outliers else None
            x, y = (reader.values(group, *rows, missing) for group in (inputs, outputs))
            yield Block(x, y, truth, reader.times(time[0], *rows) if time else None)

    source = Source(where, names[0], names[1], read, max(length - first, 0), first_row=first)
    source.named, source.remarks = [part.name for part in parts] != ["x", "y"], container.remarks
    if picking:
        items = [item for part in inputs for item in part.items]
        source.x_flag = lambda kept: ",".join(
            f'"{item}"' if "," in item else item for item in dict.fromkeys(items[i] for i in kept)
        )
    source.time = time[0].names[0] if time else None
    _add_companions(source, container, inputs, outputs)
    for name in ("forgetting", "prior"):
        if (value := container.attributes.get(name)) is not None:
            value = value.item() if isinstance(value, np.generic) else value
            source.defaults[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return source
