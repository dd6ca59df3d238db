"""The arrays that may come with x and y: the noise's covariance, and the truth of a simulation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...errors import InputError
from ..source import Source, Truth
from .parts import Part
from .stored import Container


def _small(
    container: Container, name: str, shape: tuple[int, ...], where: str, takes_complex: bool = False
) -> NDArray[Any] | None:
    """A companion array, if the file has it. It must have the expected shape."""
    if (stored := container.get(name)) is None:
        return None
    if stored.shape != shape and not (np.prod(stored.shape) == np.prod(shape) == 1):
        raise InputError(f"{where}: {name} has the shape {stored.shape}, but x and y need {shape}.")
    limits.require(f"{where}: numbers in {name}", int(np.prod(shape)), limits.CELLS)
    return stored.whole(f"{where}: {name}", takes_complex).reshape(shape)


def add_companions(source: Source, container: Container, inputs: list[Part], outputs: list[Part]) -> None:
    """The covariance describes the array y, and the truth describes x and y whole."""
    where = source.name
    columns = source.complex_columns
    if not outputs or any(part.name != "y" for part in outputs):
        return
    size, chosen = outputs[0].width, [column for part in outputs for column in part.chosen]
    covariance = _small(container, "noise_cov", (size, size), where, outputs[0].split)
    if covariance is not None:
        source.noise_cov = covariance[np.ix_(chosen, chosen)]
    system = container.get("truth/system")
    if system is None or [(part.name, part.columns) for part in inputs] != [("x", None)]:
        return
    count = system.shape[0] if len(system.shape) == 3 else 1
    systems = _small(
        container, "truth/system", (*system.shape[:-2][:1], size, inputs[0].width), where, columns is not None
    )
    starts = _small(container, "truth/starts", (count,), where)
    starts = np.zeros(1) if starts is None else starts
    if len(starts) != count or starts[0] != 0 or not (np.diff(starts) > 0).all():
        raise InputError(f"{where}: truth/starts must give the rising rows, from 0, of the {count} true systems.")
    assert systems is not None
    systems = systems.reshape(count, size, -1)[:, chosen]
    if columns is not None:
        systems = columns.outputs.real_matrix(systems, columns.inputs)
    source.truth = Truth(systems, starts.astype(np.int64))


def true_outlier_parts(container: Container, outputs: list[Part]) -> list[Part]:
    stored = container.get("truth/outliers")
    if stored is None or not outputs or any(part.name != "y" for part in outputs):
        return []
    if stored.shape != outputs[0].stored.shape:
        raise InputError(f"{container.name}: truth/outliers has the shape {stored.shape}, which is not that of y.")
    return [Part("truth/outliers", stored, None, part.axis, part.columns, part.split) for part in outputs]
