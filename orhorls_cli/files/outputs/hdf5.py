"""HDF5 files that carry a kind and a format version, and that survive a full disk."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py

from ...errors import InputError
from ...version import __version__
from .atomic import AtomicFile, is_device, writing

FORMAT_VERSIONS = {"dataset": 2, "result": 3, "state": 4, "comparison": 2, "residual": 1}


class _Shield:
    """The file as HDF5 sees it. HDF5 cannot close a file after a failed write, so it is never told of one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._raw = getattr(file, "raw", file)
        self.seek, self.tell, self.read, self.readinto = (
            getattr(self._raw, name) for name in ("seek", "tell", "read", "readinto")
        )
        self.failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        try:
            while len(rest) and self.failure is None:
                rest = rest[self._raw.write(rest) :]
        except OSError as error:
            self.failure = error
        return len(content)

    def truncate(self, size: int) -> None:
        try:
            self._raw.truncate(size)
        except OSError as error:
            self.failure = self.failure or error

    def flush(self) -> None:
        """Nothing is buffered."""


class Hdf5Output:
    def __init__(self, output: AtomicFile, kind: str | None) -> None:
        self.output, self._shield = output, _Shield(output.file)
        self.file = h5py.File(self._shield, "w", rdcc_nbytes=0)
        self._growing: dict[str, Any] = {}
        if kind is not None:  # otherwise it is the user's own table, and no format of ours
            self.file.attrs.update(kind=kind, format_version=FORMAT_VERSIONS[kind], program_version=__version__)

    def append(self, name: str, values: Any, expected: int | None) -> None:
        """Add rows of numbers or of text to a dataset, which is made on first use for about `expected` rows."""
        shape = values.shape[1:]
        if name not in self._growing:
            length = max(1, min(expected or 4096, 32768 // math.prod(shape)))
            kind = h5py.string_dtype() if values.dtype == object else values.dtype
            self._growing[name] = self.file.create_dataset(
                name, (0, *shape), kind, maxshape=(None, *shape), chunks=(length, *shape)
            )
        dataset = self._growing[name]
        dataset.resize((start := len(dataset)) + len(values), axis=0)
        dataset[start:] = values
        self.check()

    def retype(self, name: str, dtype: Any) -> None:
        """Copy what has been appended so far, if anything, into a dataset of another type."""
        if (old := self._growing.pop(name, None)) is not None:
            attributes = dict(old.attrs)
            del self.file[name]  # it lives on until it is closed
            for start in range(0, len(old), 1 << 20):
                self.append(name, old[start : start + (1 << 20)].astype(dtype), len(old) + 4096)
            self.file[name].attrs.update(attributes)

    def check(self) -> None:
        """Raise the first write error, if there was one."""
        with writing(self.output.target):
            if self._shield.failure is not None:
                raise self._shield.failure


@contextlib.contextmanager
def hdf5_output(target: Path, kind: str | None) -> Iterator[Hdf5Output]:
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
    """Refuse a file of ours that a later release wrote."""
    version = file.attrs.get("format_version", 1)
    if str(file.attrs.get("kind")) == kind and version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format version {version}, and this orhorls reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade orhorls."
        )
