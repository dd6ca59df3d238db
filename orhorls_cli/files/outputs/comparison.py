"""The file of `compare --out`: the results and, in HDF5, the learning curves and each trial's final error."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...errors import printable
from .hdf5 import hdf5_output
from .names import PARQUET
from .tables import open_table


@dataclass(frozen=True)
class MethodArrays:
    """What the HDF5 file holds of one method in one contest."""

    scenario: str
    point: list[str]
    """A text such as "snr_db=10" for each swept flag."""
    method: str
    attributes: dict[str, Any]
    curves: dict[str, NDArray[Any]]
    """The datasets of its group under /curves. Empty where the truth is unknown."""
    trials: dict[str, NDArray[Any]]
    """The datasets of its group under /trials."""


def group_name(label: str) -> str:
    """`label` as the name of one HDF5 group. `urllib.parse.unquote` turns it back."""
    name = label.replace("%", "%25").replace("/", "%2F")
    return "%2E" if name == "." else printable(name)


def _write_group(file: Any, section: str, method: MethodArrays, arrays: dict[str, NDArray[Any]]) -> None:
    # The name of a scenario or a file has no slash, and is not escaped: scripts rely on these paths.
    path = [section, printable(method.scenario), *map(group_name, method.point), group_name(method.method)]
    group = file.create_group("/".join(path))
    group.update(arrays)
    for name, value in method.attributes.items():
        group.attrs[name] = printable(value) if isinstance(value, str) else value


def write_comparison(path: Path, records: list[dict[str, Any]], methods: Iterable[MethodArrays]) -> None:
    with hdf5_output(path, "comparison") as output:
        output.file["results"] = json.dumps(records)
        for method in methods:
            if method.curves:
                _write_group(output.file, "curves", method, method.curves)
            _write_group(output.file, "trials", method, method.trials)


def _of_one_type(values: list[Any]) -> list[Any]:
    """Numbers beside a word, such as auto, become text."""
    if not any(isinstance(value, str) for value in values):
        return values
    return [value if isinstance(value, str | None) else json.dumps(value) for value in values]


def write_ranking(path: Path, format: str, records: list[dict[str, Any]]) -> None:
    """As a table, with a column for every key that any record has. What is nested becomes JSON text."""
    names = list(dict.fromkeys(name for record in records for name in record))
    columns = []
    for name in names:
        values = [record.get(name) for record in records]
        values = [json.dumps(value) if isinstance(value, dict | list) else value for value in values]
        columns.append(_of_one_type(values) if format == PARQUET else values)
    with open_table(path, format, names) as table:
        table.write(columns)
