"""Writing a table as Parquet. Importing this module loads pyarrow."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from .arrow_columns import as_arrow
from .atomic import AtomicFile, writing

_GROUP_BYTES = 1 << 23
_COLUMN_BYTES = 500
"""About what a held column costs beside its data."""


class ParquetTable:
    """Collects rows into groups of a bounded size."""

    def __init__(self, output: AtomicFile, names: list[str]) -> None:
        self.output: AtomicFile | None = output
        self._file = output
        self._names = names
        self._writer: Any = None
        self._held: list[Any] = []
        self._bytes = 0

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        batch = pa.record_batch(as_arrow(columns), names=None if schema else self._names, schema=schema)
        self._held.append(batch)
        self._bytes += batch.nbytes + _COLUMN_BYTES * batch.num_columns
        if self._bytes >= _GROUP_BYTES:
            self.flush()

    def describe(self, metadata: Mapping[str, str]) -> None:
        self.flush()
        if self._writer is not None:
            self._writer.add_key_value_metadata(dict(metadata))

    def flush(self) -> None:
        if not self._held:
            return
        table = pa.Table.from_batches(self._held)
        with writing(self._file.target):
            if self._writer is None:
                # Categories keep their order only in a dictionary page. For readings, one would only cost time.
                categories = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
                self._writer = parquet.ParquetWriter(self._file.file, table.schema, use_dictionary=categories)
            self._writer.write_table(table)
        self._held = []
        self._bytes = 0

    def close(self) -> None:
        with writing(self._file.target):
            if self._writer is not None:
                self._writer.close()


@contextlib.contextmanager
def parquet_table(output: AtomicFile, names: list[str]) -> Iterator[ParquetTable]:
    table = ParquetTable(output, names)
    try:
        yield table
        table.flush()
    except BaseException:
        with contextlib.suppress(Exception):
            table.close()
        raise
    table.close()
