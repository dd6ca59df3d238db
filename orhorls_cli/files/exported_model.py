"""This module reads a state-space model that `--export` wrote, as NumPy, MATLAB or JSON, in any format version."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from ..plants.state_space import StateSpace
from .opening import reading
from .outputs.export import EXPORT_VERSION
from .source import Columns

_REQUIRED_ENTRIES = ("A", "B", "C", "D", "input_offset", "output_offset", "input_names", "output_names")
"""An exported model of every format version has these entries."""


@dataclass(frozen=True)
class ExportedModel:
    """A model that was read back from a file that `--export` wrote."""

    system: StateSpace
    """The model's matrices A, B, C and D, with the offsets of its inputs and outputs."""
    columns: Columns
    """The names of the model's inputs and outputs."""
    sample_time: float | None
    """The time between two samples, or None if the log that the model was fitted to had no times."""
    time_unit: str | None
    """The unit of the model's times, or None if the file gives none.

    Only the command `identify` writes it, from format version 3 on.
    """


def _load_entries(path: Path) -> dict[str, Any]:
    """Return the entries, by name, of a NumPy `.npz`, MATLAB or JSON file. The format is told by the first bytes.

    An HDF5 file raises an `InputError`, and any other file that is no JSON object gives an empty dictionary.
    """
    with path.open("rb") as file:
        signature = file.read(len(b"MATLAB"))
    if signature.startswith(b"PK"):
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    if signature == b"MATLAB":
        from scipy.io import loadmat  # SciPy is slow to load, so only a MATLAB file loads it.

        return loadmat(path, squeeze_me=True)
    if signature.startswith(b"\x89HDF"):
        raise InputError(f"{path} is HDF5, and no model from --export. For a state, use orhorls run --load-state.")
    try:
        entries = json.loads(path.read_bytes())
    except ValueError:
        entries = None
    return entries if isinstance(entries, dict) else {}


def _model_arrays(entries: dict[str, Any], columns: Columns) -> list[Array]:
    """Return A, B, C, D, the input offset and the output offset from a file's `entries`, as float64 arrays.

    Each is given its full shape, because loading a MATLAB file drops the axes of length 1.
    """
    n_inputs = len(columns.inputs)
    n_outputs = len(columns.outputs)
    n_states = np.size(entries["B"]) // n_inputs
    shapes = {
        "A": (n_states, n_states),
        "B": (n_states, n_inputs),
        "C": (n_outputs, n_states),
        "D": (n_outputs, n_inputs),
        "input_offset": (n_inputs,),
        "output_offset": (n_outputs,),
    }
    return [np.array(entries[name], dtype=float).reshape(shape) for name, shape in shapes.items()]


def read_exported_model(path: Path) -> ExportedModel:
    """Return the model in the file `path`. One that is incomplete, not finite or too new raises an `InputError`."""
    with reading(str(path)):
        entries = _load_entries(path)
        missing = [name for name in _REQUIRED_ENTRIES if name not in entries]
        if missing:
            raise InputError(f"{path} is not a model that --export wrote: it lacks {listing(missing)}.")
        if int(entries.get("format_version", 1)) > EXPORT_VERSION:
            raise InputError(f"{path} was written by a later release of orhorls. Upgrade to read it.")

        input_names = [str(name) for name in np.ravel(entries["input_names"])]
        output_names = [str(name) for name in np.ravel(entries["output_names"])]
        columns = Columns(input_names, output_names)
        arrays = _model_arrays(entries, columns)
        sample_time = float(entries["sample_time"]) if "sample_time" in entries else None
        is_finite = all(np.isfinite(array).all() for array in arrays)
        has_valid_step = sample_time is None or 0 < sample_time < np.inf
        if not is_finite or not has_valid_step:
            raise InputError(f"{path} has values that are not finite, or a step that is not above 0.")
        time_unit = str(entries["time_unit"]) if "time_unit" in entries else None
    if time_unit == "rows":
        sample_time = None
    return ExportedModel(StateSpace(*arrays), columns, sample_time, time_unit)
