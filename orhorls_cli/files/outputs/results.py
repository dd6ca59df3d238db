"""Writers of a run's per-row results."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from ...arrays import Array, Integers
from ...survey.times import Times
from ..source import Source
from .atomic import AtomicFile, is_device
from .hdf5 import FORMAT_VERSIONS, Hdf5Output, hdf5_output
from .names import HDF5, PARQUET, TEXT, format_of
from .tables import TableWriter, open_table

_COEFFICIENTS = ("system", "conjugate_system", "intercept", "std_error", "gain", "conjugate_gain", "gain_std_error")
"""The entries of a summary that hold pairs [real, imaginary] where the data are complex."""


@dataclass
class Rows:
    """The results of consecutive rows."""

    first: int
    prediction: Array
    outliers: Array
    nrmse: Array | None
    times: Times | None = None
    batch_fit: Array | None = None
    """Where some rows are of the warm-up: `prediction`, with the batch fit's values in those rows."""
    residual: Array | None = None


class ResultWriter(Protocol):
    output: AtomicFile | None

    def write(self, rows: Rows) -> None: ...

    def finish(self, summary: Mapping[str, Any]) -> None: ...


@dataclass(frozen=True)
class _Contents:
    """What a file holds for each row."""

    kind: str
    """As in `FORMAT_VERSIONS`."""
    by_output: dict[str, str]
    """The fields of `Rows` that have a column for each output, and how those columns' names begin in a table."""
    scored: bool = False
    """Whether it has the NRMSE."""

    def column_names(self, source: Source) -> list[str]:
        names = ["row"]
        names += [f"{prefix}_{name}" for prefix in self.by_output.values() for name in source.outputs]
        if self.scored:
            names.append("nrmse")
        return names if source.time is None else [source.time + "_time" * (source.time in names), *names]

    def columns(self, rows: Rows) -> tuple[list[Times], Integers, Array]:
        """The times if there are any, the rows' numbers, and all other columns (n, columns)."""
        parts = [getattr(rows, name) for name in self.by_output]
        if self.scored and rows.nrmse is not None:
            parts.append(rows.nrmse[:, None])
        times = [] if rows.times is None else [rows.times]
        return times, rows.first + np.arange(len(rows.outliers)), np.hstack(parts) + 0.0


class _TableWriter:
    def __init__(self, table: TableWriter, contents: _Contents) -> None:
        self.output = table.output
        self._table = table
        self._contents = contents

    def write(self, rows: Rows) -> None:
        times, numbers, values = self._contents.columns(rows)
        self._table.write([*times, numbers, values])

    def finish(self, summary: Mapping[str, Any]) -> None:
        version = FORMAT_VERSIONS[self._contents.kind]
        self._table.describe({"orhorls": json.dumps({"format_version": version, **summary})})


class _Hdf5Writer:
    def __init__(self, target: Hdf5Output, contents: _Contents, source: Source) -> None:
        self.output: AtomicFile | None = target.output
        self._target = target
        self._contents = contents
        self._expected = source.rows
        self._complex = source.complex_columns

    def write(self, rows: Rows) -> None:
        for name in self._contents.by_output:
            values = getattr(rows, name)
            joined = values if self._complex is None else self._complex.outputs.join(values)
            self._target.append(name, joined, self._expected)
        if self._contents.scored:
            self._target.append("nrmse", rows.nrmse, self._expected)
        if rows.times is not None:
            self._target.append("time", rows.times, self._expected)

    def _write_model(self, summary: Mapping[str, Any]) -> None:
        file = self._target.file
        for name in (*_COEFFICIENTS, "poles", "memory"):
            if summary.get(name) is not None:
                values = np.array(summary[name], dtype=float)
                is_pairs = self._complex is not None and name in _COEFFICIENTS
                file[name] = values.view(complex)[..., 0] if is_pairs else values
        if "changes" in summary:
            file["changes"] = np.array(summary["changes"], dtype=np.int64)
        self._write_names("regressors" if "regressors" in summary else "inputs", summary)

    def _write_names(self, name: str, summary: Mapping[str, Any]) -> None:
        names = [text.replace("\0", "") for text in summary[name]]
        self._target.file.create_dataset(name, data=names, dtype=h5py.string_dtype())

    def finish(self, summary: Mapping[str, Any]) -> None:
        file = self._target.file
        if self._contents.kind == "result":
            self._write_model(summary)
        self._write_names("outputs", summary)
        if "reduction_db" in summary:
            file["reduction_db"] = np.array(summary["reduction_db"], dtype=float)
        documents = ("validation", "chosen_flags", "parameters", "channels")
        file.attrs.update({name: json.dumps(summary[name]) for name in documents if name in summary})
        plain = ("method", "samples", "first_row", "sample_time")
        file.attrs.update({name: summary[name] for name in plain if summary.get(name) is not None})


@contextlib.contextmanager
def _open_writer(path: Path, source: Source, contents: _Contents) -> Iterator[ResultWriter]:
    format = format_of(path, TEXT if str(path) == "-" else HDF5)
    if format == HDF5 and not is_device(path):
        with hdf5_output(path, contents.kind) as target:
            yield _Hdf5Writer(target, contents, source)
    else:
        with open_table(path, PARQUET if format == PARQUET else TEXT, contents.column_names(source)) as table:
            yield _TableWriter(table, contents)


def open_results(path: Path, source: Source, scored: bool) -> contextlib.AbstractContextManager[ResultWriter]:
    """A writer for `--out`. `scored` adds the NRMSE."""
    return _open_writer(path, source, _Contents("result", {"prediction": "prediction", "outliers": "outlier"}, scored))


def open_residual(path: Path, source: Source) -> contextlib.AbstractContextManager[ResultWriter]:
    """A writer for a `--residual` that is no sound file."""
    return _open_writer(path, source, _Contents("residual", {"residual": "residual"}))
