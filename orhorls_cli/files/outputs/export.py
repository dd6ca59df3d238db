"""The model in state space, for MATLAB, SciPy and python-control."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..source import Columns
from .atomic import write_bytes

EXPORT_VERSION = 3


def check_export(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".mat", ".npz", ".json"):
        raise InputError(f"--export {path}: the name must end in .mat, .npz or .json.")


def write_model(
    path: Path, matrices: Mapping[str, Array], columns: Columns, time_unit: str | None = None, **times: float
) -> None:
    """`times` are `dt`, if that is not 1, and `sample_time`."""
    check_export(path)
    if not all(np.isfinite(part).all() for part in matrices.values()):
        raise InputError(f"--export {path}: some of the model is still unknown, for want of rows.")
    buffer = io.BytesIO()
    suffix = path.suffix.lower()
    entries: dict[str, Any] = {**matrices, "format_version": np.int64(EXPORT_VERSION)}
    entries |= {name: np.float64(value) for name, value in ({"dt": 1.0} | times).items()}
    if time_unit is not None:
        entries["time_unit"] = np.array(time_unit)
    for name, names in (("input_names", columns.inputs), ("output_names", columns.outputs)):
        entries[name] = np.array(names, dtype=object if suffix == ".mat" else str)
    if suffix == ".json":
        buffer.write(json.dumps({name: value.tolist() for name, value in entries.items()}).encode())
    elif suffix == ".npz":
        np.savez(buffer, **entries)
    else:
        from scipy.io import savemat

        savemat(buffer, entries, oned_as="column")
    write_bytes(path, buffer.getvalue())
