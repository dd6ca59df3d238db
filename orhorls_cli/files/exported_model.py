"""Reading a model that `--export` wrote, in any format version."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..plants.state_space import StateSpace
from .opening import reading
from .outputs.export import EXPORT_VERSION
from .source import Columns

_NEEDED = ("A", "B", "C", "D", "input_offset", "output_offset", "input_names", "output_names")


@dataclass(frozen=True)
class ExportedModel:
    system: StateSpace
    columns: Columns
    sample_time: float | None
    """None if its log had no times."""
    time_unit: str | None
    """Only `identify` writes it, from format version 3."""


def _entries(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"PK"):
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    if start == b"MATLAB":
        from scipy.io import loadmat  # which is slow to load

        return loadmat(path, squeeze_me=True)
    if start.startswith(b"\x89HDF"):
        raise InputError(f"{path} is HDF5, and no model from --export. For a state, use orhorls run --load-state.")
    try:
        entries = json.loads(path.read_bytes())
    except ValueError:
        entries = None
    return entries if isinstance(entries, dict) else {}


def read_exported_model(path: Path) -> ExportedModel:
    with reading(str(path)):
        entries = _entries(path)
        missing = [name for name in _NEEDED if name not in entries]
        if missing:
            raise InputError(f"{path} is not a model that --export wrote: it lacks {listing(missing)}.")
        if int(entries.get("format_version", 1)) > EXPORT_VERSION:
            raise InputError(f"{path} was written by a later release of orhorls. Upgrade to read it.")

        columns = Columns(*([str(name) for name in np.ravel(entries[key])] for key in ("input_names", "output_names")))
        inputs = len(columns.inputs)
        outputs = len(columns.outputs)
        order = np.size(entries["B"]) // inputs
        shapes = [(order, order), (order, inputs), (outputs, order), (outputs, inputs), (inputs,), (outputs,)]
        parts = [
            np.array(entries[name], dtype=float).reshape(shape) for name, shape in zip(_NEEDED, shapes, strict=False)
        ]
        sample_time = float(entries["sample_time"]) if "sample_time" in entries else None
        if not all(np.isfinite(part).all() for part in parts) or not (sample_time is None or 0 < sample_time < np.inf):
            raise InputError(f"{path} has values that are not finite, or a step that is not above 0.")
        time_unit = str(entries["time_unit"]) if "time_unit" in entries else None
    return ExportedModel(StateSpace(*parts), columns, None if time_unit == "rows" else sample_time, time_unit)
