"""This module writes the results for each row, for `--out` and for a `--residual` that is not a sound file.

With N rows and L outputs, a result file holds:

    HDF5                 CSV and Parquet     Content
    /time (N,)           the column's name   The row's time, if there is a time column.
                         row                 The row's number, counted from 0.
    /prediction (N, L)   prediction_NAME     The prediction made before the row was learnt. It is NaN in the warm-up,
                                             and where an input is missing.
    /outliers (N, L)     outlier_NAME        The estimated outlier, or 0. The cleaned output is y minus this.
    /nrmse (N,)          nrmse               The error of the estimated system, if the true one is known.

A residual file has the same times and row numbers, and then `/residual` (N, L) or `residual_NAME`. A complex output is
a complex array in HDF5. In CSV and Parquet it is two columns, whose names end in `_real` and `_imag`.

The run's summary is stored too, except in CSV. Parquet has it as JSON, with `format_version`, under the metadata key
"orhorls". HDF5 has these entries of it, where the summary does:

- Datasets in a result file only: `system`, `conjugate_system`, `intercept`, `std_error`, `gain`, `conjugate_gain`,
  `gain_std_error`, `poles`, `memory`, `changes`, and `regressors` or else `inputs`.
- Datasets in both kinds of file: `outputs` and `reduction_db`.
- Root attributes: `method`, `samples`, `first_row` and `sample_time`, and as JSON text `validation`, `chosen_flags`,
  `parameters` and `channels`. Beside them are `kind` ("result" or "residual"), `format_version` and `program_version`.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from ...arrays import Array
from ...survey.times import Times
from ..source import Source
from .atomic import AtomicFile, is_device
from .hdf5 import FORMAT_VERSIONS, Hdf5Output, hdf5_output
from .names import HDF5, PARQUET, TEXT, format_of
from .tables import TableWriter, open_table

_COEFFICIENT_ENTRIES = (
    "system",
    "conjugate_system",
    "intercept",
    "std_error",
    "gain",
    "conjugate_gain",
    "gain_std_error",
)
"""For complex data, each number under these keys of a run's summary (its `--json` output) is [real, imaginary]."""
_JSON_ATTRIBUTES = ("validation", "chosen_flags", "parameters", "channels")
"""These keys of a run's summary (its `--json` output) have nested values, which HDF5 gets as JSON root attributes."""
_SCALAR_ATTRIBUTES = ("method", "samples", "first_row", "sample_time")
"""The values of these keys of a run's summary (its `--json` output) become HDF5 root attributes, unless None."""


@dataclass
class ResultRows:
    """The results for n consecutive rows of a log with L real outputs. A complex output counts as two real ones."""

    first: int
    """The number of the first of these rows, counted from 0."""
    prediction: Array
    """The predicted outputs (n, L), with NaN where an input is missing.

    They are also NaN in the warm-up: the first rows, which the filter collects for its initial fit.
    """
    outliers: Array
    """The estimated outlier (n, L) in each output, in that output's unit, or 0 where there is none."""
    nrmse: Array | None
    """The normalised RMS error (n,) of the estimated coefficients at each row, or None if the true ones are unknown."""
    times: Times | None = None
    """The time (n,) of each row as the log gives it, or None if there is no time column."""
    batch_fit: Array | None = None
    """A copy of `prediction` (n, L) in which the NaN of the warm-up are replaced by the values fitted to those rows.

    The warm-up is the first rows, which the filter collects for its initial fit, and so cannot predict. This field is
    None if none of these rows lie in it.
    """
    residual: Array | None = None
    """Each reading minus its prediction (n, L), or None if the residual has not been computed."""


class ResultWriter(Protocol):
    """Writes a file of results or residuals: first all of the rows, in order, and then the run's summary."""

    output: AtomicFile | None
    """The file that is being written, or None for the standard output."""

    def write(self, rows: ResultRows) -> None:
        """Append the results of the next rows to the file."""

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Store what the format can hold of the run's `summary`, which has the keys of the `--json` output."""


@dataclass(frozen=True)
class _ResultLayout:
    """Says which quantities a result file (`--out`) or a residual file (`--residual`) holds for each row."""

    kind: str
    """The kind of file, "result" or "residual", which is a key of `FORMAT_VERSIONS`."""
    prefix_by_field: dict[str, str]
    """Maps each (rows, outputs) field that is written, such as "outliers", to the prefix of its columns in a table.

    The field's own name is the name of its dataset in HDF5.
    """
    has_nrmse: bool = False
    """True if the file also holds, for each row, the normalised RMS error of the estimated coefficients."""

    def column_names(self, source: Source) -> list[str]:
        """Return the header of a CSV or Parquet table: any time column, "row", the outputs' columns, and any "nrmse".

        If the time column's name is already among the others, it gets the suffix "_time".
        """
        names = ["row"]
        for prefix in self.prefix_by_field.values():
            names += [f"{prefix}_{output}" for output in source.outputs]
        if self.has_nrmse:
            names.append("nrmse")
        if source.time is None:
            return names
        time_name = f"{source.time}_time" if source.time in names else source.time
        return [time_name, *names]

    def columns(self, rows: ResultRows) -> list[Any]:
        """Return the n `rows` for a `TableWriter`: any times (n,), the row numbers (n,), and the rest as one matrix."""
        blocks = [getattr(rows, field) for field in self.prefix_by_field]
        if self.has_nrmse and rows.nrmse is not None:
            blocks.append(rows.nrmse[:, None])
        values = np.hstack(blocks) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
        row_numbers = rows.first + np.arange(len(rows.outliers))
        if rows.times is None:
            return [row_numbers, values]
        return [rows.times, row_numbers, values]


class _TableResultWriter:
    """A `ResultWriter` for CSV and Parquet, with one row of the table for each row of the log."""

    def __init__(self, table: TableWriter, layout: _ResultLayout) -> None:
        self.output = table.output
        self._table = table
        self._layout = layout

    def write(self, rows: ResultRows) -> None:
        """Append the results of the next rows to the table."""
        self._table.write(self._layout.columns(rows))

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Store the run's `summary` and the format version as JSON, under the metadata key "orhorls". CSV omits it."""
        document = {"format_version": FORMAT_VERSIONS[self._layout.kind], **summary}
        self._table.describe({"orhorls": json.dumps(document)})


class _Hdf5ResultWriter:
    """A `ResultWriter` for HDF5, with one growing dataset for each quantity."""

    def __init__(self, target: Hdf5Output, layout: _ResultLayout, source: Source) -> None:
        self.output: AtomicFile | None = target.output
        self._target = target
        self._layout = layout
        self._expected_rows = source.rows
        self._complex_columns = source.complex_columns

    def write(self, rows: ResultRows) -> None:
        """Append the next rows to each dataset. Real and imaginary columns are joined into complex numbers."""
        for field in self._layout.prefix_by_field:
            values = getattr(rows, field)
            if self._complex_columns is not None:
                values = self._complex_columns.outputs.join(values)
            self._target.append(field, values, self._expected_rows)
        if self._layout.has_nrmse:
            self._target.append("nrmse", rows.nrmse, self._expected_rows)
        if rows.times is not None:
            self._target.append("time", rows.times, self._expected_rows)

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Store the run's `summary` as datasets and root attributes. A residual file does not get the coefficients."""
        file = self._target.file
        if self._layout.kind == "result":
            self._write_model(summary)
        self._write_names("outputs", summary)
        if "reduction_db" in summary:
            file["reduction_db"] = np.array(summary["reduction_db"], dtype=float)
        for key in _JSON_ATTRIBUTES:
            if key in summary:
                file.attrs[key] = json.dumps(summary[key])
        for key in _SCALAR_ATTRIBUTES:
            if summary.get(key) is not None:
                file.attrs[key] = summary[key]

    def _write_model(self, summary: Mapping[str, Any]) -> None:
        """Write the `summary`'s coefficients, poles, memory, rows of changes and regressor names, each as a dataset.

        The memory is the number of recent rows on which the estimate effectively rests. The rows of changes are those
        at which the system was found to have changed suddenly.
        """
        file = self._target.file
        for key in (*_COEFFICIENT_ENTRIES, "poles", "memory"):
            if summary.get(key) is None:
                continue
            values = np.array(summary[key], dtype=float)
            if self._complex_columns is not None and key in _COEFFICIENT_ENTRIES:
                values = values.view(complex)[..., 0]  # Each pair [real, imaginary] becomes one complex number.
            file[key] = values
        if "changes" in summary:
            file["changes"] = np.array(summary["changes"], dtype=np.int64)
        self._write_names("regressors" if "regressors" in summary else "inputs", summary)

    def _write_names(self, key: str, summary: Mapping[str, Any]) -> None:
        """Write the names in `summary[key]` as the dataset `key`, without NUL characters, which HDF5 cannot hold."""
        names = [name.replace("\0", "") for name in summary[key]]
        self._target.file.create_dataset(key, data=names, dtype=h5py.string_dtype())


@contextlib.contextmanager
def _open_writer(path: Path, source: Source, layout: _ResultLayout) -> Iterator[ResultWriter]:
    """Yield a writer of the rows of `source`, in the format that the name `path` asks for, by default HDF5.

    The standard output ("-") gets CSV, and so does a device or a pipe that would otherwise get HDF5.
    """
    default_format = TEXT if str(path) == "-" else HDF5
    file_format = format_of(path, default_format)
    if file_format == HDF5 and not is_device(path):
        with hdf5_output(path, layout.kind) as target:
            yield _Hdf5ResultWriter(target, layout, source)
    else:
        table_format = PARQUET if file_format == PARQUET else TEXT
        with open_table(path, table_format, layout.column_names(source)) as table:
            yield _TableResultWriter(table, layout)


def open_results(path: Path, source: Source, scored: bool) -> contextlib.AbstractContextManager[ResultWriter]:
    """Return a context manager that yields the writer of `--out`, which holds each row's predictions and outliers.

    `source` gives the names of the outputs and of the time column. `scored` says that the true coefficients are known.
    The normalised RMS error of the estimated ones is then written for each row too.
    """
    layout = _ResultLayout("result", {"prediction": "prediction", "outliers": "outlier"}, has_nrmse=scored)
    return _open_writer(path, source, layout)


def open_residual(path: Path, source: Source) -> contextlib.AbstractContextManager[ResultWriter]:
    """Return a context manager that yields the writer of a `--residual` file in HDF5, CSV or Parquet.

    `source` gives the names of the outputs and of the time column.
    """
    layout = _ResultLayout("residual", {"residual": "residual"})
    return _open_writer(path, source, layout)
