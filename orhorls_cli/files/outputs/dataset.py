"""Writing a simulated dataset, in blocks."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..source import Block
from .hdf5 import hdf5_output
from .names import HDF5, format_of
from .tables import open_table


def write_dataset(path: Path, blocks: Iterable[Block], whole: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Write the `blocks`, the `whole` arrays and the scenario's `settings`. CSV and Parquet hold x and y alone."""
    names = [f"x{i + 1}" for i in range(settings["n_inputs"])]
    names += [f"y{i + 1}" for i in range(settings["n_outputs"])]
    file_format = format_of(path, HDF5)
    if file_format == HDF5:
        _write_hdf5(path, blocks, whole, settings)
        return
    with open_table(path, file_format, names) as table:
        for block in blocks:
            table.write([np.hstack([block.x, block.y])])


def _row_arrays(block: Block) -> dict[str, Array]:
    """The block's arrays, under their names in the file."""
    arrays = {"x": block.x, "y": block.y, "truth/outliers": block.outliers, "truth/system_by_row": block.system_by_row}
    return {name: values for name, values in arrays.items() if values is not None}


def _write_hdf5(path: Path, blocks: Iterable[Block], whole: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    with hdf5_output(path, "dataset") as target:
        target.file.attrs.update({name: value for name, value in settings.items() if value is not None})
        target.file.update(whole)
        datasets = {}
        start = 0
        for block in blocks:
            for name, values in _row_arrays(block).items():
                if name not in datasets:
                    datasets[name] = target.file.create_dataset(name, (settings["samples"], *values.shape[1:]), "f8")
                datasets[name][start : start + len(values)] = values
            start += len(block.x)
            target.check()
