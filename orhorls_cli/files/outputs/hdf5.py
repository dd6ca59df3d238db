"""This module writes HDF5 files atomically, so that even a full disk is reported cleanly, and checks their versions.

Each of this program's own HDF5 formats has the root attributes `kind`, `format_version` and `program_version`. A
release opens every earlier format version, and refuses a later one.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py

from ...errors import InputError
from ...version import __version__
from .atomic import AtomicFile, is_device, reporting_write_errors

FORMAT_VERSIONS = {"dataset": 2, "result": 3, "state": 4, "comparison": 2, "residual": 1}
"""Maps each kind of file to the format version that this release writes, which is also the newest that it reads.

A "dataset" is simulated data, a "result" is predictions and outliers, a "state" is a saved filter, a "comparison" ranks
estimation methods, and a "residual" is readings minus their predictions.
"""
_DEFAULT_CHUNK_ROWS = 4096
"""A chunk of a growing HDF5 dataset has at most this many rows, if the dataset's final length is unknown."""
_MAX_CHUNK_NUMBERS = 32768
"""A chunk of a growing HDF5 dataset has at most this many entries (256 KiB of float64), but at least one row."""
_COPY_ROWS = 1 << 20
"""A dataset is converted to another type this many rows at a time, to bound the memory."""


class _DeferredErrorFile:
    """A file object for h5py that records the first write error in `failure` instead of raising it.

    The HDF5 library cannot close a file after a failed write, so it must never learn of one. After a failure, further
    writes are dropped, and are still reported as successful.
    """

    def __init__(self, file: IO[bytes]) -> None:
        """Wrap the open `file`, bypassing any buffer that it has, so that a failed write shows at once."""
        self._raw = getattr(file, "raw", file)
        self.seek = self._raw.seek
        self.tell = self._raw.tell
        self.read = self._raw.read
        self.readinto = self._raw.readinto  # type: ignore[union-attr]
        self.failure: OSError | None = None
        """The first error in writing or truncating the file, or None if there has been none."""

    def write(self, content: Any) -> int:
        """Write all of the buffer `content`, unless a write has failed. Always return its length, as if all is well."""
        remaining = memoryview(content).cast("B")
        try:
            while len(remaining) and self.failure is None:
                n_written = self._raw.write(remaining)
                remaining = remaining[n_written:]
        except OSError as error:
            self.failure = error
        return len(content)

    def truncate(self, size: int) -> None:
        """Set the file's length to `size` bytes. An error is recorded in `failure` if it is the first."""
        try:
            self._raw.truncate(size)
        except OSError as error:
            if self.failure is None:
                self.failure = error

    def flush(self) -> None:
        """Do nothing, since this class writes to the unbuffered file."""


class Hdf5Output:
    """An HDF5 file that is being written. A write error is held back until `check` or `append` raises it."""

    def __init__(self, output: AtomicFile, kind: str | None) -> None:
        """Start an HDF5 file in `output`.

        `kind` is a key of `FORMAT_VERSIONS`, and is recorded with its version in the root attributes. It is None for a
        plain table, such as a copy of the user's log, which gets no such attributes.
        """
        self.output = output
        """The file that receives the bytes. It has a temporary name until it is complete."""
        self._stream = _DeferredErrorFile(output.file)
        self.file = h5py.File(self._stream, "w", rdcc_nbytes=0)
        """The open h5py file. It has no chunk cache, so that a failed write shows at once."""
        self._growing_datasets: dict[str, Any] = {}
        if kind is not None:
            self.file.attrs.update(kind=kind, format_version=FORMAT_VERSIONS[kind], program_version=__version__)

    def append(self, name: str, values: Any, expected_rows: int | None) -> None:
        """Append the rows of `values`, a NumPy array of numbers or of text, to the dataset `name`.

        The dataset is created on first use. `expected_rows` is its likely final length, or None if that is unknown,
        and only sets the chunk size. A write error raises `RunError`.
        """
        if name not in self._growing_datasets:
            self._growing_datasets[name] = self._create_growing_dataset(name, values, expected_rows)
        dataset = self._growing_datasets[name]
        start = len(dataset)
        dataset.resize(start + len(values), axis=0)
        dataset[start:] = values
        self.check()

    def _create_growing_dataset(self, name: str, values: Any, expected_rows: int | None) -> Any:
        """Create and return an empty, extendable dataset for about `expected_rows` rows like those of `values`."""
        row_shape = values.shape[1:]
        wanted_rows = expected_rows if expected_rows else _DEFAULT_CHUNK_ROWS
        max_rows = _MAX_CHUNK_NUMBERS // math.prod(row_shape)
        chunk_rows = max(1, min(wanted_rows, max_rows))
        dtype = h5py.string_dtype() if values.dtype == object else values.dtype
        return self.file.create_dataset(
            name, (0, *row_shape), dtype, maxshape=(None, *row_shape), chunks=(chunk_rows, *row_shape)
        )

    def convert_dataset(self, name: str, dtype: Any) -> None:
        """Replace the growing dataset `name`, if it exists yet, by a copy of type `dtype` with the same attributes."""
        old_dataset = self._growing_datasets.pop(name, None)
        if old_dataset is None:
            return
        attributes = dict(old_dataset.attrs)
        del self.file[name]  # This only removes the name. HDF5 keeps the data while `old_dataset` is open.
        expected_rows = len(old_dataset) + _DEFAULT_CHUNK_ROWS
        for start in range(0, len(old_dataset), _COPY_ROWS):
            converted = old_dataset[start : start + _COPY_ROWS].astype(dtype)
            self.append(name, converted, expected_rows)
        self.file[name].attrs.update(attributes)

    def check(self) -> None:
        """Raise `RunError` if any write to the file has failed so far."""
        with reporting_write_errors(self.output.target):
            if self._stream.failure is not None:
                raise self._stream.failure


@contextlib.contextmanager
def hdf5_output(target: Path, kind: str | None) -> Iterator[Hdf5Output]:
    """Yield a new HDF5 file, which replaces `target` only if the `with` block and every write succeed.

    `kind` is a key of `FORMAT_VERSIONS`, or None for a plain table that carries no format version.
    """
    if is_device(target):
        raise InputError(f"{target} is not a regular file, which HDF5 needs.")
    with AtomicFile(target) as atomic:
        output = Hdf5Output(atomic, kind)
        try:
            yield output
        finally:
            try:
                output.file.close()
            finally:
                output.check()


def check_version(file: Any, path: Path, kind: str) -> None:
    """Raise `InputError` if the open h5py `file` is of this `kind`, with a format version that is too new to read.

    `kind` is compared with the file's root attribute of that name, such as "dataset", and a file of any other kind
    passes. `path` names the file in the message.
    """
    version = file.attrs.get("format_version", 1)
    if str(file.attrs.get("kind")) == kind and version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format version {version}, and this orhorls reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade orhorls."
        )
