"""The HDF5 file of `compare --out`: the results, and the mean learning curves."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...arrays import Array, Integers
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
