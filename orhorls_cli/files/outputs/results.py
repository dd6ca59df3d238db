"""Writers of a run's per-row results."""

import contextlib
import json
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import h5py
import numpy as np

from ...arrays import Array
from .atomic import AtomicFile, writing
from .csv_rows import number_rows, text_rows
from .dataset import is_csv
from .hdf5 import Hdf5Output, hdf5_output


@dataclass
class Rows:
    """The results of consecutive rows."""

    first: int
    prediction: Array
    outliers: Array
    nrmse: Array | None


class ResultWriter(Protocol):
    output: AtomicFile | None

    def write(self, rows: Rows) -> None: ...

    def finish(self, summary: Mapping[str, Any]) -> None: ...


class _CsvWriter:
    def __init__(self, output: AtomicFile | None, outputs: list[str], scored: bool) -> None:
        self.output = output
        self._file: IO[bytes] = output.file if output else sys.stdout.buffer
        names = [f"{kind}_{name}" for kind in ("prediction", "outlier") for name in outputs]
        self._header = text_rows([["row", *names, *["nrmse"] * scored]])

    def write(self, rows: Rows) -> None:
        parts = [rows.prediction, rows.outliers, *([] if rows.nrmse is None else [rows.nrmse[:, None]])]
        with writing(self.output.target if self.output else Path("standard output")):
            self._file.write(self._header + number_rows(np.hstack(parts), rows.first))
            self._file.flush()
        self._header = b""

    def finish(self, summary: Mapping[str, Any]) -> None:
        """A CSV holds the rows alone."""


class _Hdf5Writer:
    def __init__(self, target: Hdf5Output, outputs: list[str], scored: bool, expected: int | None) -> None:
        self.output: AtomicFile | None = target.output
        self._target, self._count = target, 0
        length = max(1, min(expected or 4096, 32768 // len(outputs)))
        shapes = {"prediction": (len(outputs),), "outliers": (len(outputs),)} | ({"nrmse": ()} if scored else {})
        self._datasets = {
            name: target.file.create_dataset(name, (0, *shape), "f8", maxshape=(None, *shape), chunks=(length, *shape))
            for name, shape in shapes.items()
        }

    def write(self, rows: Rows) -> None:
        start, self._count = self._count, self._count + len(rows.prediction)
        for name, dataset in self._datasets.items():
            dataset.resize(self._count, axis=0)
            dataset[start:] = getattr(rows, name)
        self._target.check()

    def finish(self, summary: Mapping[str, Any]) -> None:
        file = self._target.file
        for name in ("system", "intercept", "std_error"):
            if summary[name] is not None:
                file[name] = np.array(summary[name], dtype=float)
        file["changes"] = np.array(summary["changes"], dtype=np.int64)
        for name in ("regressors", "outputs"):
            file.create_dataset(
                name, data=[text.replace("\0", "") for text in summary[name]], dtype=h5py.string_dtype()
            )
        file.attrs.update(method=summary["method"], samples=summary["samples"], first_row=summary["first_row"])
        file.attrs["parameters"] = json.dumps(summary["parameters"])


@contextlib.contextmanager
def open_results(path: Path, outputs: list[str], scored: bool, expected: int | None) -> Iterator[ResultWriter]:
    """A writer for `--out`. `scored` adds the NRMSE; `expected` is the number of rows, if known."""
    if str(path) == "-":
        yield _CsvWriter(None, outputs, scored)
    elif is_csv(path) or (path.exists() and not path.is_file()):
        with AtomicFile(path) as output:
            yield _CsvWriter(output, outputs, scored)
    else:
        with hdf5_output(path, "result") as target:
            yield _Hdf5Writer(target, outputs, scored, expected)
