"""This module writes a model in state-space form for `--export`, as .mat, .npz or .json.

MATLAB, SciPy and python-control can take the model from such a file. With the state s, inputs x and outputs y:

    s[n+1] = A s[n] + B (x[n] - input_offset)
    y[n]   = C s[n] + D (x[n] - input_offset) + output_offset

The file's entries are:

- `A`, `B`, `C`, `D`, `input_offset` and `output_offset`. The offsets are a steady state, in which s is 0.
- `input_names` and `output_names`.
- `dt`: the time step to give a control tool, as in MATLAB's `ss(A, B, C, D, dt)`. It is 1, unless `identify` wrote it.
- `sample_time`: the step between the log's rows, if that is known.
- `time_unit` and `initial_state`, only from `identify`. From s[0] = `initial_state`, the equations repeat the
  simulation of `identify --out`, up to the first gap in time.
- `format_version`.
"""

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
"""A state-space model written by `--export` has this `format_version`. A higher one is refused on loading."""


def check_export(path: Path | None) -> None:
    """Raise `InputError` if a path was given to `--export` and does not end in .mat, .npz or .json."""
    if path is not None and path.suffix.lower() not in (".mat", ".npz", ".json"):
        raise InputError(f"--export {path}: the name must end in .mat, .npz or .json.")


def write_model(
    path: Path, matrices: Mapping[str, Array], columns: Columns, time_unit: str | None = None, **times: float
) -> None:
    """Write a state-space model to `path`, in the format that its suffix names: .mat, .npz or .json.

    `matrices` maps entry names, such as "A" and "input_offset", to arrays, which must be finite. `columns` names the
    inputs and outputs. `times` may hold `dt`, the model's time step for a control tool, which is otherwise written as
    1, and `sample_time`, the time between the rows of the data. `time_unit` is the unit of those two, and is written
    only if it is given.
    """
    check_export(path)
    if not all(np.isfinite(matrix).all() for matrix in matrices.values()):
        raise InputError(f"--export {path}: some of the model is still unknown, for want of rows.")

    suffix = path.suffix.lower()
    entries: dict[str, Any] = dict(matrices)
    entries["format_version"] = np.int64(EXPORT_VERSION)
    entries["dt"] = np.float64(1.0)
    for name, value in times.items():
        entries[name] = np.float64(value)
    if time_unit is not None:
        entries["time_unit"] = np.array(time_unit)
    # An array of objects becomes a cell array in MATLAB, whereas in .npz it would have to be pickled.
    name_dtype = object if suffix == ".mat" else str
    entries["input_names"] = np.array(columns.inputs, dtype=name_dtype)
    entries["output_names"] = np.array(columns.outputs, dtype=name_dtype)
    write_bytes(path, _serialised(entries, suffix))


def _serialised(entries: dict[str, Any], suffix: str) -> bytes:
    """Return the bytes of a file that holds the named NumPy `entries`. `suffix` is ".json", ".npz" or ".mat"."""
    if suffix == ".json":
        return json.dumps({name: value.tolist() for name, value in entries.items()}).encode()
    buffer = io.BytesIO()
    if suffix == ".npz":
        np.savez(buffer, **entries)
    else:
        from scipy.io import savemat  # Imported here because SciPy is slow to load.

        savemat(buffer, entries, oned_as="column")
    return buffer.getvalue()
