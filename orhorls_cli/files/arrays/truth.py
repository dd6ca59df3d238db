"""This module reads the true system that may be stored beside x and y. It is used only to score an estimate.

With N rows, P inputs, L outputs and K true systems, the arrays are:

- `truth/system` (K, L, C): the systems. C is P, or P * (M + 1) for an impulse response with lags 0 to M, ordered as all
  inputs, then all inputs one row earlier, and so on. One system may be (L, C), and for one output a plain vector.
- `truth/starts` (K,): the row, from 0, at which each system starts. It may be absent if K is 1.
- `truth/system_by_row` (N, L, C): optionally, the system at every row, where it drifts. This array is streamed.
  `truth/system` is still needed, and `truth/starts` then marks only the sudden changes.
"""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...arrays import Array, Integers, as_real
from ...errors import InputError, counted
from ..source import Source, Truth
from .companions import are_columns_of_y
from .parts import Part
from .stored import Container, StoredArray

_SYSTEM = "truth/system"
"""The array at this path holds the true systems, with the shape (systems, outputs, coefficients).

A true system is a known matrix of coefficients that produced the outputs, against which an estimate is judged.
"""
_STARTS = "truth/starts"
"""The array at this path holds the row, from 0, at which each known matrix of true coefficients takes effect."""
_BY_ROW = "truth/system_by_row"
"""The array at this path holds the true coefficients at every row, if they drift: (rows, outputs, coefficients)."""


def _truth_applies(container: Container, inputs: list[Part], outputs: list[Part]) -> bool:
    """Return whether the file's true system (its known coefficients) relates the chosen inputs to the chosen outputs.

    The outputs may be any columns of y. The inputs must be all of x, or else only its first column if the file was
    simulated with `--taps`, since the other columns are then delayed copies of the first.
    """
    if not are_columns_of_y(outputs):
        return False
    if [part.name for part in inputs] != ["x"]:
        return False
    if inputs[0].columns is None:
        return True
    is_delay_line = _simulation_setting(container, "taps") is True
    return is_delay_line and list(inputs[0].chosen) == [0]


def _simulation_setting(container: Container, name: str) -> Any:
    """Return the setting `name` that `orhorls simulate` stored as a root attribute, or None if there is none.

    The result is None for any other program's file, where an attribute of that name may mean something else.
    """
    if str(container.attributes.get("kind")) != "dataset":
        return None
    value = container.attributes.get(name)
    return value.item() if isinstance(value, np.generic) else value


def _system_shape(stored: StoredArray, n_inputs: int, n_outputs: int, where: str) -> tuple[int, int, int]:
    """Return the shape of the `stored` true systems as (systems, outputs, coefficients).

    A true system is a known matrix of coefficients that produced the outputs. One system may be stored as a matrix, and
    for one output as a row or column vector. `InputError` is raised unless the coefficients are a multiple of
    `n_inputs`, and the outputs match. `where` is the file's name in that error.
    """
    shape = stored.shape
    is_vector = len(shape) < 2 or shape[1:] == (1,)
    if n_outputs == 1 and is_vector:
        shape = (1, int(np.prod(shape)))
    if len(shape) == 2:
        shape = (1, *shape)
    if len(shape) != 3 or 0 in shape or shape[1] != n_outputs or shape[2] % n_inputs != 0:
        raise InputError(
            f"{where}: {_SYSTEM} has the shape {stored.shape}, but x and y need {(n_outputs, n_inputs)}, "
            f"or {counted(n_inputs, 'more column')} for each lag of an impulse response."
        )
    limits.require(f"{where}: numbers in {_SYSTEM}", int(np.prod(shape)), limits.CELLS)
    return shape[0], shape[1], shape[2]


def _read_starts(container: Container, n_systems: int) -> Integers:
    """Return the row at which each true system starts, as an array (n_systems,) that rises from 0.

    A true system is a known matrix of coefficients, which holds until the next one starts. A file with one system need
    not store the starts. `InputError` is raised if they do not fit.
    """
    stored = container.get(_STARTS)
    if stored is None:
        starts = np.zeros(1)
    elif np.prod(stored.shape) == n_systems:
        starts = stored.read_whole(f"{container.name}: {_STARTS}").ravel()
    else:
        starts = np.zeros(0)  # An array of the wrong size is not loaded. The empty one fails the check below.
    if len(starts) != n_systems or starts[0] != 0 or not (np.diff(starts) > 0).all():
        raise InputError(
            f"{container.name}: {_STARTS} must give the rising rows, from 0, of the {n_systems} true systems."
        )
    return starts.astype(np.int64)


class TruthReader:
    """Reads a file's true systems: the known matrices of coefficients, against which an estimate is judged.

    They are cut down to the chosen outputs. For complex data, they become real matrices that act on separate real and
    imaginary columns.
    """

    def __init__(
        self, source: Source, container: Container, inputs: Part, outputs: list[Part], system: StoredArray
    ) -> None:
        """Load and check `system`, the array "truth/system", for the chosen `inputs` of x and `outputs` of y."""
        self._where = container.name
        self._complex_columns = source.complex_columns
        self._n_inputs = len(inputs.chosen)
        self._chosen_outputs = [column for part in outputs for column in part.chosen]
        y = outputs[0]
        shape = _system_shape(system, self._n_inputs, y.width, self._where)
        n_systems, n_outputs, n_coefficients = shape
        takes_complex = self._complex_columns is not None
        systems = system.read_whole(f"{self._where}: {_SYSTEM}", takes_complex).reshape(shape)

        self._by_row = container.get(_BY_ROW)
        needed = (y.shape[y.axis], n_outputs, n_coefficients)
        if self._by_row is not None and self._by_row.shape != needed:
            raise InputError(
                f"{self._where}: {_BY_ROW} has the shape {self._by_row.shape}, but y and {_SYSTEM} need {needed}."
            )
        self.numbers_per_row = 0 if self._by_row is None else n_outputs * n_coefficients
        """How many numbers "truth/system_by_row" holds for each row, or 0 if the file has no such array."""
        walk = _simulation_setting(container, "walk")
        self.truth = Truth(
            systems=self._for_source(systems),
            starts=_read_starts(container, n_systems),
            lags=n_coefficients // self._n_inputs - 1,
            walk=float(walk) if isinstance(walk, Real) and self._by_row is not None else 0.0,
        )
        """The known matrices of true coefficients, and the row at which each takes over from the one before."""

    def _for_source(self, systems: NDArray[Any]) -> Array:
        """Return `systems` (n, all outputs, coefficients) with only the chosen outputs.

        For complex data, each lag's matrix becomes the real matrix that acts on the real and imaginary columns.
        """
        systems = systems[:, self._chosen_outputs]
        columns = self._complex_columns
        if columns is None:
            return systems
        n_matrices = systems.shape[2] // self._n_inputs
        by_lag = np.split(systems, n_matrices, axis=2)
        real_by_lag = [columns.outputs.real_matrix(matrices, columns.inputs) for matrices in by_lag]
        return np.concatenate(real_by_lag, axis=2)

    def system_by_row(self, start: int, stop: int) -> Array | None:
        """Return the true coefficients (rows, outputs, coefficients) at rows `start:stop`, or None if not stored."""
        if self._by_row is None:
            return None
        data = self._by_row.load()
        raw = data[..., start:stop].T if self._by_row.transposed else data[start:stop]
        return self._for_source(as_real(raw, f"{self._where}: {_BY_ROW}"))


def open_truth(source: Source, container: Container, inputs: list[Part], outputs: list[Part]) -> TruthReader | None:
    """Return a reader of the file's true system, or None if the file has none for these inputs and outputs.

    The true system is the known coefficients, against which an estimate is judged. If it is an impulse response, a note
    on how it is read is added to `source.remarks`.
    """
    if not _truth_applies(container, inputs, outputs):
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
