"""Choosing inputs and outputs among a file's arrays, finding their time axis, and reading them in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ... import limits
from ...arrays import Array, as_real, require_real
from ...errors import InputError, listing
from ..columns import check_distinct, is_range, matching, numbered, split_items
from ..source import Block, Selection, Source, Truth
from .containers import Container, Stored

_BLOCK_NUMBERS = 1 << 18


@dataclass
class _Part:
    """One item of `--x` or `--y`: an array, or some columns or a field of it."""

    name: str
    stored: Stored
    within: str | None = None
    axis: int = 0
    """The time axis."""
    columns: list[int] | None = None

    @property
    def field(self) -> str | None:
        return self.within if self.within in (self.stored.dtype.names or ()) else None

    @property
    def width(self) -> int:
        return 1 if len(self.stored.shape) == 1 else self.stored.shape[1 - self.axis]

    @property
    def chosen(self) -> list[int]:
        return self.columns or list(range(self.width))

    @property
    def names(self) -> list[str]:
        if self.width == 1:
            return [self.field or self.name]
        return [f"{self.name}{'_' * self.name[-1].isdigit()}{column + 1}" for column in self.chosen]

    def read(self, start: int, stop: int, missing: list[float], where: str) -> Array:
        data, rows = self.stored.load(), slice(start, stop)
        across = len(self.stored.shape) == 2 and (self.axis == 1) != self.stored.transposed
        raw = data[:, rows].T if across else data[rows]
        raw = (raw[self.field] if self.field else raw).reshape(stop - start, -1)
        raw = raw if self.columns is None else raw[:, self.columns]
        values = as_real(raw, f"{where}: {self.name}")
        for marker in missing:  # compared in the stored type, where -999.9 has other digits
            with np.errstate(over="ignore"):
                values = np.where(raw == (raw.dtype.type(marker) if raw.dtype.kind == "f" else marker), np.nan, values)
        return values


def _describe(container: Container) -> str:
    def label(name: str, stored: Stored) -> str:
        fields = f" with fields {' '.join(stored.dtype.names)}" if stored.dtype.names else ""
        return f"{name} {stored.shape}{fields}"

    labels = [label(name, stored) for name, stored in container.arrays.items()]
    return f"Its arrays: {listing(labels)}." if labels else "It holds no arrays."


def _find(item: str, container: Container) -> str | None:
    names = list(container.arrays)
    for spelling in (item, item.lstrip("/"), item.replace(".", "/")):
        if len(found := matching(spelling, names)) == 1:
            return names[found[0]]
    return None


def _parts(text: str | None, letter: str, container: Container, where: str) -> list[_Part]:
    arrays, parts = container.arrays, []
    tables = [name for name, stored in arrays.items() if stored.dtype.names or min(stored.shape, default=0) > 1]
    table = _find(letter, container) or (tables[0] if len(tables) == 1 else None)
    for item in [letter] if text is None else split_items(text, f"--{letter}"):
        name, within = _find(item, container), None
        if name is None and ":" in item:
            path, _, within = item.rpartition(":")
            name = _find(path, container)
        elif name is None and table is not None and (is_range(item) or item in (arrays[table].dtype.names or ())):
            name, within = table, item
        if name is None:
            problem = f"has no array '{item}' (--{letter})" if text else f"has no array named {letter}"
            raise InputError(f"{where} {problem}. Choose with --x NAME and --y NAME.\n{_describe(container)}")
        parts.append(_Part(name, arrays[name], within))
    for part in parts:
        _check_part(part, where)
    return parts


def _check_part(part: _Part, where: str) -> None:
    stored, label = part.stored, f"{where}: {part.name}"
    if stored.dtype.hasobject:
        stored.load()  # a pickle has its own refusal
    if stored.dtype.names and part.field is None and len(stored.dtype.names) > 2:
        raise InputError(f"{label} is a table. Choose its fields, such as {part.name}:{stored.dtype.names[0]}.")
    require_real(stored.dtype[part.field] if part.field else stored.dtype, label)
    if len(stored.shape) not in (1, 2) or not all(stored.shape):
        raise InputError(f"{label} has the shape {stored.shape}. It needs one or two axes, and some rows.")
    if part.within is not None and part.field is None and not is_range(part.within):
        raise InputError(f"{label} has no column '{part.within}'. Give a number or a range, from 1.")


def _settle_time_axis(parts: list[_Part], chosen: str | None, where: str) -> int:
    """Set each part's time axis, and return the number of samples."""
    shapes = listing(list(dict.fromkeys(f"{part.name} is {part.stored.shape}" for part in parts)))
    unequal = f"{where}: the inputs and outputs have unequal lengths: {shapes}."
    matrices = [part for part in parts if len(part.stored.shape) == 2]
    if chosen is not None:
        for part in matrices:
            part.axis = int(chosen == "columns")
            if part.stored.shape[part.axis] == 1 and len({max(other.stored.shape) for other in parts}) == 1:
                part.axis = int(np.argmax(part.stored.shape))  # a vector has only one way to lie
        if len(lengths := {part.stored.shape[part.axis] for part in parts}) > 1:
            raise InputError(unequal)
        return lengths.pop()
    common = set.intersection(*(set(part.stored.shape) for part in parts))
    length = max(common, default=0)
    if not common or all(max(part.stored.shape) > length for part in parts):
        raise InputError(unequal + (" If the short axis is time, say so with --time-axis." if common else ""))
    for part in matrices:
        if part.stored.shape == (length, length) and length > 1:
            raise InputError(
                f"{where}: it is ambiguous which axis is time: {shapes}. Give --time-axis rows or --time-axis columns."
            )
        part.axis = part.stored.shape.index(length)
    return length


def _small(container: Container, name: str, shape: tuple[int, ...], where: str) -> Array | None:
    """A companion array, if the file has it. It must have the expected shape."""
    if (stored := container.arrays.get(name)) is None:
        return None
    if stored.shape != shape and not (np.prod(stored.shape) == np.prod(shape) == 1):
        raise InputError(f"{where}: {name} has the shape {stored.shape}, but x and y need {shape}.")
    limits.require(f"{where}: numbers in {name}", int(np.prod(shape)), limits.CELLS)
    values = as_real(stored.load()[()], f"{where}: {name}")
    return (values.T if stored.transposed else values).reshape(shape)


def _add_companions(source: Source, container: Container, inputs: list[_Part], outputs: list[_Part]) -> None:
    """The covariance describes the array y, and the truth describes x and y whole."""
    where = source.name
    if any(part.name != "y" for part in outputs):
        return
    size, chosen = outputs[0].width, [column for part in outputs for column in part.chosen]
    if (covariance := _small(container, "noise_cov", (size, size), where)) is not None:
        source.noise_cov = covariance[np.ix_(chosen, chosen)]
    system = container.arrays.get("truth/system")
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


def array_source(container: Container, where: str, selection: Selection) -> Source:
    if (kind := str(container.attributes.get("kind"))) in ("state", "result", "comparison") and not selection.x:
        raise InputError(f"{where} is a {kind} file of orhorls, not data.")
    inputs, outputs = _parts(selection.x, "x", container, where), _parts(selection.y, "y", container, where)
    parts = inputs + outputs
    length = _settle_time_axis(parts, selection.time_axis or ("rows" if kind == "dataset" else None), where)
    limits.require(f"{where}: rows", length, limits.ROWS)
    for group, what, most in ((inputs, "inputs", limits.REGRESSORS), (outputs, "outputs", limits.OUTPUTS)):
        for part in group:
            limits.require(f"{where}: {what} in {part.name}", part.width, 2**20 if part.within else most)
            if part.within is not None and part.field is None:
                part.columns = numbered(part.within, part.width, f"{where}: {part.name}")
            part.stored.load()
    names = [[name for part in group for name in part.names] for group in (inputs, outputs)]
    keys = [[(part.name, part.field, i) for part in group for i in part.chosen] for group in (inputs, outputs)]
    check_distinct(keys[0], keys[1], names[0] + names[1], where)

    first, missing = selection.skip_rows, selection.missing_numbers
    step = max(1, _BLOCK_NUMBERS // sum(part.width for part in parts))
    # Whole chunks at a time, so that none is decompressed twice.
    chunk = max((part.stored.chunks[part.axis] for part in parts if part.stored.chunks), default=1)
    step = min(max(step // chunk, 1) * chunk, 64 * step)
    true_outliers: list[_Part] = []
    if (stored := container.arrays.get("truth/outliers")) and all(part.name == "y" for part in outputs):
        if stored.shape != outputs[0].stored.shape:
            raise InputError(f"{where}: truth/outliers has the shape {stored.shape}, which is not that of y.")
        true_outliers = [_Part("truth/outliers", stored, None, part.axis, part.columns) for part in outputs]

    def gather(group: list[_Part], start: int, stop: int, markers: list[float]) -> Array:
        pieces = [part.read(start, stop, markers, where) for part in group]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def read() -> Iterator[Block]:
        for start in range(first, length, step):
            stop = min(start + step, length)
            truth = gather(true_outliers, start, stop, []) if true_outliers else None
            yield Block(gather(inputs, start, stop, missing), gather(outputs, start, stop, missing), truth)

    source = Source(where, names[0], names[1], read, max(length - first, 0), first_row=first)
    source.named = [part.name for part in parts] != ["x", "y"]
    _add_companions(source, container, inputs, outputs)
    for name in ("forgetting", "prior"):
        if (value := container.attributes.get(name)) is not None:
            value = value.item() if isinstance(value, np.generic) else value
            source.defaults[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return source
