"""Writers of a run's per-row results."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import h5py
import numpy as np

from ...arrays import Array, Integers
from ..source import Source, Times
from .atomic import AtomicFile, TextOutput, is_device, text_output
from .csv_rows import joined_rows, number_lines, text_cells, text_rows
from .hdf5 import FORMAT_VERSIONS, Hdf5Output, hdf5_output
from .names import HDF5, PARQUET, TEXT, format_of

if TYPE_CHECKING:
    from .parquet import ParquetOutput


@dataclass
class Rows:
    """The results of consecutive rows."""

    first: int
    prediction: Array
    outliers: Array
    nrmse: Array | None
    times: Times | None = None


class ResultWriter(Protocol):
    output: AtomicFile | None

    def write(self, rows: Rows) -> None: ...

    def finish(self, summary: Mapping[str, Any]) -> None: ...


def _column_names(source: Source, scored: bool) -> list[str]:
    names = [
        "row",
        *(f"{kind}_{name}" for kind in ("prediction", "outlier") for name in source.outputs),
        *["nrmse"] * scored,
    ]
    return names if source.time is None else [source.time + "_time" * (source.time in names), *names]


def _columns(rows: Rows) -> tuple[list[Times], Integers, Array]:
    parts = [rows.prediction, rows.outliers, *([] if rows.nrmse is None else [rows.nrmse[:, None]])]
    return (
        [] if rows.times is None else [rows.times],
        rows.first + np.arange(len(rows.outliers)),
        np.hstack(parts) + 0.0,
    )


class _CsvWriter:
    def __init__(self, text: TextOutput, names: list[str]) -> None:
        self.output, self._send, self._header = text.output, text, text_rows([names])

    def write(self, rows: Rows) -> None:
        times, numbers, values = _columns(rows)
        self._send(self._header + joined_rows(*map(text_cells, [*times, numbers]), number_lines(values)))
        self._header = b""

    def finish(self, summary: Mapping[str, Any]) -> None:
        """A CSV holds the rows alone."""


class _ParquetWriter:
    def __init__(self, output: AtomicFile, table: "ParquetOutput") -> None:
        self.output: AtomicFile | None = output
        self._table = table

    def write(self, rows: Rows) -> None:
        times, numbers, values = _columns(rows)
        self._table.write([*times, numbers, *values.T])

    def finish(self, summary: Mapping[str, Any]) -> None:
        self._table.flush({"orhorls": json.dumps({"format_version": FORMAT_VERSIONS["result"], **summary})})


class _Hdf5Writer:
    def __init__(self, target: Hdf5Output, expected: int | None) -> None:
        self.output: AtomicFile | None = target.output
        self._target, self._expected = target, expected

    def write(self, rows: Rows) -> None:
        parts = {"prediction": rows.prediction, "outliers": rows.outliers, "nrmse": rows.nrmse, "time": rows.times}
        for name, values in parts.items():
            if values is not None:
                self._target.append(name, values, self._expected)

    def finish(self, summary: Mapping[str, Any]) -> None:
        file = self._target.file
        for name in ("system", "intercept", "std_error", "gain", "gain_std_error", "poles", "memory"):
            if summary.get(name) is not None:
                file[name] = np.array(summary[name], dtype=float)
        if "changes" in summary:
            file["changes"] = np.array(summary["changes"], dtype=np.int64)
        for name in ("regressors" if "regressors" in summary else "inputs", "outputs"):
            file.create_dataset(
                name, data=[text.replace("\0", "") for text in summary[name]], dtype=h5py.string_dtype()
            )
        documents = ("validation", "chosen_flags", "parameters", "channels")
        file.attrs.update({name: json.dumps(summary[name]) for name in documents if name in summary})
        plain = ("method", "samples", "first_row", "sample_time")
        file.attrs.update({name: summary[name] for name in plain if summary.get(name) is not None})


@contextlib.contextmanager
def open_results(path: Path, source: Source, scored: bool) -> Iterator[ResultWriter]:
    """A writer for `--out`. `scored` adds the NRMSE."""
    names = _column_names(source, scored)
    if (format := format_of(path, TEXT if str(path) == "-" or is_device(path) else HDF5)) == PARQUET:
        from .parquet import parquet_output

        with AtomicFile(path) as output, parquet_output(output, names) as table:
            yield _ParquetWriter(output, table)
    elif format == TEXT or is_device(path):
        with text_output(path) as text:
            yield _CsvWriter(text, names)
    else:
        with hdf5_output(path, "result") as target:
            yield _Hdf5Writer(target, source.rows)
