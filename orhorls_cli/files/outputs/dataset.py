"""Writing a simulated dataset, in blocks."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from .atomic import AtomicFile, text_output
from .csv_rows import joined_rows, number_lines, text_rows
from .hdf5 import hdf5_output
from .names import HDF5, PARQUET, TEXT, format_of


def write_dataset(
    path: Path, blocks: Iterable[tuple[Array, Array, Array]], whole: Mapping[str, Any], settings: Mapping[str, Any]
) -> None:
    """Write x, y and the outliers from `blocks`, and the `whole` arrays. CSV and Parquet hold x and y alone."""
    widths = {"x": settings["n_inputs"], "y": settings["n_outputs"]}
    names = [f"{name}{i + 1}" for name in widths for i in range(widths[name])]
    if format_of(path, HDF5) == PARQUET:
        from .parquet import parquet_output

        with AtomicFile(path) as output, parquet_output(output, names) as table:
            for x, y, _ in blocks:
                table.write([*x.T, *y.T])
        return
    if format_of(path, HDF5) == TEXT:
        with text_output(path) as send:
            send(text_rows([names]))
            for x, y, _ in blocks:
                send(joined_rows(number_lines(np.hstack([x, y]))))
        return
    with hdf5_output(path, "dataset") as target:
        target.file.attrs.update({name: value for name, value in settings.items() if value is not None})
        target.file.update(whole)
        widths["truth/outliers"] = widths["y"]
        datasets = [target.file.create_dataset(name, (settings["samples"], widths[name]), "f8") for name in widths]
        start = 0
        for block in blocks:
            for dataset, values in zip(datasets, block, strict=True):
                dataset[start : start + len(values)] = values
            start += len(block[0])
            target.check()
