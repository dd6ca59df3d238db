"""The true system that may come with x and y: fixed, changing at some rows, or given for every row."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...arrays import Array, Integers, as_real
from ...errors import InputError, counted
from ..source import Source, Truth
from .parts import Part
from .stored import Container, Stored

_SYSTEM = "truth/system"
_STARTS = "truth/starts"
_BY_ROW = "truth/system_by_row"


def _describes(container: Container, inputs: list[Part], outputs: list[Part]) -> bool:
    """Whether the file's truth is about the chosen columns: any of y, and all of x or the signal of its delay line."""
    if not outputs or any(part.name != "y" for part in outputs):
        return False
    if [part.name for part in inputs] != ["x"]:
        return False
    if inputs[0].columns is None:
        return True
    is_delay_line = _setting(container, "taps") is True
    return is_delay_line and list(inputs[0].chosen) == [0]


def _setting(container: Container, name: str) -> Any:
    """A setting that `orhorls simulate` recorded, or None. Another program's attribute may mean something else."""
    if str(container.attributes.get("kind")) != "dataset":
        return None
    value = container.attributes.get(name)
    return value.item() if isinstance(value, np.generic) else value


def _system_shape(stored: Stored, n_inputs: int, n_outputs: int, where: str) -> tuple[int, int, int]:
    """The stored systems' shape as (K, L, coefficients). A single output's may be a vector, lying either way."""
    shape = stored.shape
    if n_outputs == 1 and (len(shape) < 2 or shape[1:] == (1,)):
        shape = (1, int(np.prod(shape)))
    if len(shape) == 2:
        shape = (1, *shape)
    if len(shape) != 3 or 0 in shape or shape[1] != n_outputs or shape[2] % n_inputs:
        raise InputError(
            f"{where}: {_SYSTEM} has the shape {stored.shape}, but x and y need {(n_outputs, n_inputs)}, "
            f"or {counted(n_inputs, 'more column')} for each lag of an impulse response."
        )
    limits.require(f"{where}: numbers in {_SYSTEM}", int(np.prod(shape)), limits.CELLS)
    return shape[0], shape[1], shape[2]


def _read_starts(container: Container, count: int) -> Integers:
    """(K,): the row at which each of the `count` systems starts."""
    stored = container.get(_STARTS)
    starts = np.zeros(1)
    if stored is not None:
        starts = stored.whole(f"{container.name}: {_STARTS}").ravel() if np.prod(stored.shape) == count else starts[:0]
    if len(starts) != count or starts[0] != 0 or not (np.diff(starts) > 0).all():
        raise InputError(f"{container.name}: {_STARTS} must give the rising rows, from 0, of the {count} true systems.")
    return starts.astype(np.int64)


class TruthReader:
    """Reads a file's true systems, in terms of a source's inputs and outputs."""

    def __init__(self, source: Source, container: Container, inputs: Part, outputs: list[Part], system: Stored) -> None:
        self._where = container.name
        self._complex_columns = source.complex_columns
        self._n_inputs = len(inputs.chosen)
        self._chosen_outputs = [column for part in outputs for column in part.chosen]
        shape = _system_shape(system, self._n_inputs, outputs[0].width, self._where)
        systems = system.whole(f"{self._where}: {_SYSTEM}", self._complex_columns is not None).reshape(shape)

        self._by_row = container.get(_BY_ROW)
        needed = (outputs[0].shape[outputs[0].axis], *shape[1:])
        if self._by_row is not None and self._by_row.shape != needed:
            raise InputError(
                f"{self._where}: {_BY_ROW} has the shape {self._by_row.shape}, but y and {_SYSTEM} need {needed}."
            )
        self.numbers_per_row = 0 if self._by_row is None else shape[1] * shape[2]
        walk = _setting(container, "walk")
        self.truth = Truth(
            systems=self._for_source(systems),
            starts=_read_starts(container, shape[0]),
            lags=shape[2] // self._n_inputs - 1,
            walk=float(walk) if isinstance(walk, Real) and self._by_row is not None else 0.0,
        )

    def _for_source(self, systems: NDArray[Any]) -> Array:
        """Keep the chosen outputs of (n, L, coefficients), and split complex columns as the source does."""
        systems = systems[:, self._chosen_outputs]
        columns = self._complex_columns
        if columns is None:
            return systems
        by_lag = np.split(systems, systems.shape[2] // self._n_inputs, axis=2)
        return np.concatenate([columns.outputs.real_matrix(each, columns.inputs) for each in by_lag], axis=2)

    def system_by_row(self, start: int, stop: int) -> Array | None:
        """(n, L, coefficients): the true systems of these rows, if the file gives one for each row."""
        if self._by_row is None:
            return None
        stored = self._by_row.load()
        raw = stored[..., start:stop].T if self._by_row.transposed else stored[start:stop]
        return self._for_source(as_real(raw, f"{self._where}: {_BY_ROW}"))


def open_truth(source: Source, container: Container, inputs: list[Part], outputs: list[Part]) -> TruthReader | None:
    """None if the file has no truth for these columns. An impulse response gets a note on how it is read."""
    if not _describes(container, inputs, outputs):
        return None
    system = container.get(_SYSTEM)
    if system is None:
        if container.get(_BY_ROW) is not None:
            raise InputError(f"{container.name} has {_BY_ROW} but no {_SYSTEM}. Add the first row's system as that.")
        return None
    reader = TruthReader(source, container, inputs[0], outputs, system)
    lags = reader.truth.lags
    if lags:
        order = ", with all inputs of lag 0 first" if len(inputs[0].chosen) > 1 else ""
        source.remarks.notes.append(
            f"{container.name}: {_SYSTEM} is read as an impulse response{order}. --x-lags {lags} covers all of it."
        )
    return reader
