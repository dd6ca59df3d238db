"""Writing a table of named columns: as CSV, Parquet or HDF5, by the name's suffix. And compressing by it."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError
from .atomic import AtomicFile, is_device, send, writing
from .csv_rows import joined_rows, number_lines, text_cells, text_rows
from .dataset import is_parquet
from .hdf5 import hdf5_output

_HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
_UNWRITTEN = (".xlsx", ".xls", ".xlsm", ".ods", ".mat", ".nc", ".npy", ".npz", ".zip", ".zst")


def is_text(path: Path) -> bool:
    """Raises for the name of a format that is not written."""
    if (suffix := path.suffix.lower()) in _UNWRITTEN:
        raise InputError(f"--out {path}: {suffix} is not written. Choose .csv, .csv.gz, .parquet or .h5.")
    return is_device(path) or not (is_parquet(path) or suffix in _HDF5)


@contextlib.contextmanager
def text_output(path: Path) -> Iterator[Callable[[bytes], Any]]:
    """Yields `write`. A name that ends in .gz, .bz2 or .xz is compressed."""
    if str(path) == "-":
        yield lambda content: send(None, content)
        return
    import bz2
    import lzma
    import zlib

    packers: dict[str, Any] = {
        ".gz": lambda: zlib.compressobj(wbits=31),
        ".bz2": bz2.BZ2Compressor,
        ".xz": lzma.LZMACompressor,
    }
    packer = packers.get(path.suffix.lower(), lambda: None)()
    with AtomicFile(path) as output:
        yield lambda content: send(output, packer.compress(content) if packer else content)
        send(output, packer.flush() if packer else b"")


def _as_numpy(column: Any) -> Any:
    if hasattr(column, "dtype"):
        return column
    from ..tables.parquet import plain_column

    return plain_column(column)


def _cells(column: Any) -> list[bytes]:
    return number_lines(column[:, None], gap=b"") if column.dtype.kind == "f" else text_cells(column)


@contextlib.contextmanager
def table_output(path: Path, names: list[str], rows: int | None) -> Iterator[Callable[[list[Any]], Any]]:
    """Yields `write`, which takes a NumPy or an Arrow array for each column. HDF5 gets a dataset for each."""
    if is_text(path):
        with text_output(path) as write:
            write(text_rows([names]))
            yield lambda columns: write(joined_rows(*map(_cells, map(_as_numpy, columns))))
    elif is_parquet(path):
        from .parquet import parquet_output

        with AtomicFile(path) as output, parquet_output(output, names) as table:
            yield table.write
    else:
        with hdf5_output(path, None) as target, writing(path):
            paths = [name.replace("/", "_").replace("\0", "").strip(".") or "_" for name in names]
            paths = [name if paths.count(name) == 1 else f"{name} ({number})" for number, name in enumerate(paths, 1)]

            def append(columns: list[Any]) -> None:
                for name, column in zip(paths, columns, strict=True):
                    target.append(name, _as_numpy(column), rows)

            yield append
