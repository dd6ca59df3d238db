"""This module writes the dataset of `orhorls simulate`, a block of rows at a time.

A CSV or Parquet file has only the columns x1, x2, ... and y1, y2, .... An HDF5 file has the kind "dataset", and the
scenario's settings as root attributes. With N rows, P inputs, L outputs and K true systems, its arrays are:

- `/x` (N, P) and `/y` (N, L): the inputs and the outputs.
- `/noise_cov` (L, L): the covariance of the noise.
- `/truth/system` (K, L, P) and `/truth/starts` (K,): the true systems, and the row, from 0, at which each starts.
- `/truth/system_by_row` (N, L, P): the system at every row, only if it drifts. Format version 1 did not have it.
- `/truth/outliers` (N, L): the true outliers, with 0 where there is none.
- `/truth/ar_matrix` (L, L): the transition matrix of autoregressive noise.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..source import Block
from .hdf5 import hdf5_output
from .names import HDF5, format_of
from .tables import open_table


def write_dataset(
    path: Path, blocks: Iterable[Block], fixed_arrays: Mapping[str, Any], settings: Mapping[str, Any]
) -> None:
    """Write a simulated dataset in the format that the name `path` asks for, by default HDF5.

    `blocks` yields the rows. `fixed_arrays` maps HDF5 paths to the arrays that have no axis of rows, such as
    "noise_cov". `settings` are the simulation's, and must include "samples", "n_inputs" and "n_outputs". CSV and
    Parquet get only the inputs and the outputs.
    """
    file_format = format_of(path, HDF5)
    if file_format == HDF5:
        _write_hdf5(path, blocks, fixed_arrays, settings)
        return
    names = [f"x{i + 1}" for i in range(settings["n_inputs"])]
    names += [f"y{i + 1}" for i in range(settings["n_outputs"])]
    with open_table(path, file_format, names) as table:
        for block in blocks:
            table.write([np.hstack([block.x, block.y])])


def _row_arrays(block: Block) -> dict[str, Array]:
    """Return the arrays that this block of rows has, each under its path in the HDF5 file."""
    arrays = {"x": block.x, "y": block.y, "truth/outliers": block.outliers, "truth/system_by_row": block.system_by_row}
    return {name: values for name, values in arrays.items() if values is not None}


def _write_hdf5(
    path: Path, blocks: Iterable[Block], fixed_arrays: Mapping[str, Any], settings: Mapping[str, Any]
) -> None:
    """Write an HDF5 file: `settings` as root attributes, the `fixed_arrays` by path, and the rows of `blocks`."""
    with hdf5_output(path, "dataset") as target:
        target.file.attrs.update({name: value for name, value in settings.items() if value is not None})
        target.file.update(fixed_arrays)
        datasets = {}
        start = 0
        for block in blocks:
            for name, values in _row_arrays(block).items():
                if name not in datasets:
                    shape = (settings["samples"], *values.shape[1:])
                    datasets[name] = target.file.create_dataset(name, shape, "f8")
                datasets[name][start : start + len(values)] = values
            start += len(block.x)
            target.check()
