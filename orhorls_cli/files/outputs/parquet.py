"""This module writes a table as Parquet, in bounded memory. Importing it loads pyarrow."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from .arrow_columns import as_arrow
from .atomic import AtomicFile, reporting_write_errors

_ROW_GROUP_BYTES = 1 << 23
"""Buffered rows are written as a Parquet row group once they take this many bytes (8 MiB) of memory."""
_ARRAY_OVERHEAD_BYTES = 500
"""Each buffered Arrow array takes about this many bytes beside its data, which matters when the batches are tiny."""


class ParquetTableWriter:
    """A `TableWriter` that buffers rows, and writes them as Parquet row groups of a bounded size."""

    def __init__(self, output: AtomicFile, names: list[str]) -> None:
        self.output: AtomicFile | None = output
        self._atomic_file = output
        self._names = names
        self._writer: Any = None
        """pyarrow's writer, or None until the first row group fixes the schema."""
        self._buffered_batches: list[Any] = []
        self._buffered_bytes = 0

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        """Add the next rows of the `columns`. An Arrow `schema`, if given, supplies their names, types and metadata."""
        names = None if schema else self._names
        batch = pa.record_batch(as_arrow(columns), names=names, schema=schema)
        self._buffered_batches.append(batch)
        self._buffered_bytes += batch.nbytes + _ARRAY_OVERHEAD_BYTES * batch.num_columns
        if self._buffered_bytes >= _ROW_GROUP_BYTES:
            self.flush()

    def describe(self, metadata: Mapping[str, str]) -> None:
        """Add the `metadata` to the file's key-value metadata. They are dropped if `write` has never been called."""
        self.flush()
        if self._writer is not None:
            self._writer.add_key_value_metadata(dict(metadata))

    def flush(self) -> None:
        """Write any buffered rows to the file, and empty the buffer."""
        if not self._buffered_batches:
            return
        table = pa.Table.from_batches(self._buffered_batches)
        with reporting_write_errors(self._atomic_file.target):
            if self._writer is None:
                # A categorical column keeps the order of its categories only if it is dictionary-encoded. For other
                # columns, that encoding would only cost time.
                categorical = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
                self._writer = parquet.ParquetWriter(self._atomic_file.file, table.schema, use_dictionary=categorical)
            self._writer.write_table(table)
        self._buffered_batches = []
        self._buffered_bytes = 0

    def close(self) -> None:
        """Write the Parquet footer. Rows that are still buffered are not written, so call `flush` first."""
        with reporting_write_errors(self._atomic_file.target):
            if self._writer is not None:
                self._writer.close()


@contextlib.contextmanager
def parquet_table(output: AtomicFile, names: list[str]) -> Iterator[ParquetTableWriter]:
    """Yield a Parquet writer of the columns `names` to `output`, and flush and close it when the `with` block ends.

    If the block raises, the writer is closed without flushing, and a failure to close does not hide the first error.
    """
    table = ParquetTableWriter(output, names)
    try:
        yield table
        table.flush()
    except BaseException:
        with contextlib.suppress(Exception):
            table.close()
        raise
    table.close()
