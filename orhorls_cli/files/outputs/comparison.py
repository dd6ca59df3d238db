"""The file of `compare --out`: the results and, in HDF5, the mean learning curves."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...arrays import Array, Integers
from .atomic import AtomicFile, writing
from .hdf5 import hdf5_output


def write_comparison(
    path: Path, records: list[dict[str, Any]], curves: Iterable[tuple[str, str, Integers, Array]]
) -> None:
    """`curves` holds a scenario, a method, sample numbers and the NRMSE at them."""
    with hdf5_output(path, "comparison") as output:
        output.file["results"] = json.dumps(records)
        for scenario, method, samples, nrmse in curves:
            group = output.file.create_group(f"curves/{scenario}/{method}")
            group["sample"], group["nrmse"] = samples, nrmse


def write_ranking(path: Path, records: list[dict[str, Any]]) -> None:
    """As Parquet, with what is nested as JSON text."""
    import pyarrow
    from pyarrow import parquet

    rows = [
        {key: json.dumps(value) if isinstance(value, dict | list) else value for key, value in each.items()}
        for each in records
    ]
    with AtomicFile(path) as output, writing(path):
        parquet.write_table(pyarrow.Table.from_pylist(rows), output.file)
