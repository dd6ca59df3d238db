"""This module writes the files of `compare --out` and `compare --csv`.

A CSV or Parquet file has one row for each record: one method on one scenario, at one point of a sweep. An HDF5 file
has the kind "comparison", and this layout:

- `/results`: the list of all records, as JSON text.
- `/curves/SCENARIO/METHOD/`, only if the truth is known: `sample` and `nrmse` are the mean learning curve. With two or
  more trials, `band_sample`, `band_low` and `band_high` are its 10th and 90th percentiles, at up to 300 samples.
- `/trials/SCENARIO/METHOD/`: `nrmse` and `prediction_rmse` are each trial's final errors, with NaN where the trial
  failed or the error is unknown. For a simulated scenario, `seed` is each trial's seed.

Each swept flag adds a level before the method, as in `/curves/dense-20db/snr_db=10/rls`. In those levels and in the
method's name, "/" is written "%2F" and "%" is written "%25". A method's group has the attributes `method`,
`scenario_label` and the swept values. Format version 1 had only `/results` and the mean curves.
"""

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
    """What the HDF5 file of `compare` holds for one method, on one scenario and at one point of a sweep.

    A method is an estimation algorithm, and a scenario is a simulated setup or a data file. A sweep repeats the
    comparison for several values of some options, and a point is one combination of those values.
    """

    scenario: str
    """The name of the simulated scenario or of the data file."""
    point: list[str]
    """One text such as "snr_db=10" for each option that is tried at several values. It is empty if none is."""
    method: str
    """The name of the estimation algorithm, as the user gave it in the option `--methods`."""
    attributes: dict[str, Any]
    """The HDF5 attributes, by name, that each of the method's groups gets."""
    curves: dict[str, NDArray[Any]]
    """The method's learning curves (error of the coefficients against samples), by dataset name under /curves.

    There are none if the true coefficients are unknown.
    """
    trials: dict[str, NDArray[Any]]
    """The datasets, by name, of the method's group under /trials. Each has one number for each Monte Carlo run."""


def group_name(label: str) -> str:
    """Return `label` percent-encoded so that it names a single HDF5 group. `urllib.parse.unquote` decodes it.

    Control characters are replaced by their backslash escapes.
    """
    name = label.replace("%", "%25").replace("/", "%2F")
    if name == ".":  # In an HDF5 path, "." means the current group.
        return "%2E"
    return printable(name)


def _write_group(file: Any, section: str, method: MethodArrays, arrays: dict[str, NDArray[Any]]) -> None:
    """Write the `arrays` and the `method`'s attributes to its group under `section`, which is "curves" or "trials"."""
    # The name of a scenario or a file has no slash. It is not percent-encoded, because scripts rely on these paths.
    levels = [section, printable(method.scenario)]
    levels += [group_name(setting) for setting in method.point]
    levels.append(group_name(method.method))
    group = file.create_group("/".join(levels))
    group.update(arrays)
    for name, value in method.attributes.items():
        group.attrs[name] = printable(value) if isinstance(value, str) else value


def write_comparison(path: Path, records: list[dict[str, Any]], methods: Iterable[MethodArrays]) -> None:
    """Write the HDF5 file of `compare --out`: the `records` as JSON, and each method's curves and trials.

    A record holds the results of one estimation method on one simulated setup or data file. The curves are learning
    curves, and the trials are the final errors of each Monte Carlo run.
    """
    with hdf5_output(path, "comparison") as output:
        output.file["results"] = json.dumps(records)
        for method in methods:
            if method.curves:
                _write_group(output.file, "curves", method, method.curves)
            _write_group(output.file, "trials", method, method.trials)


def _as_single_type(values: list[Any]) -> list[Any]:
    """Return a column's values as text if any is text, such as "auto" among numbers, since Parquet needs one type.

    None is kept as a null. A column with no text is returned unchanged.
    """
    if not any(isinstance(value, str) for value in values):
        return values
    return [value if isinstance(value, str | None) else json.dumps(value) for value in values]


def write_ranking(path: Path, format: str, records: list[dict[str, Any]]) -> None:
    """Write the `records` of `compare` as a table in this `format`, `TEXT` or `PARQUET`, with one row for each record.

    A record holds the results of one estimation method on one simulated setup or data file. There is a column for every
    key that any record has. A value that is a list or a dictionary becomes JSON text.
    """
    all_keys = [key for record in records for key in record]
    names = list(dict.fromkeys(all_keys))
    columns = []
    for name in names:
        values = [record.get(name) for record in records]
        values = [json.dumps(value) if isinstance(value, dict | list) else value for value in values]
        columns.append(_as_single_type(values) if format == PARQUET else values)
    with open_table(path, format, names) as table:
        table.write(columns)
