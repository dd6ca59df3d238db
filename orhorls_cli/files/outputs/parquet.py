"""Writing a table as Parquet. Importing this module loads pyarrow."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from ..tables.arrow import from_numbers
from .atomic import AtomicFile, writing

_GROUP_BYTES = 1 << 23


def _column(values: Any) -> Any:
    return pa.array(values.tolist(), pa.string()) if values.dtype == object else from_numbers(values)


class ParquetOutput:
    """Collects rows into groups of a bounded size."""

    def __init__(self, output: AtomicFile, names: list[str]) -> None:
        self._output, self._names = output, names
        self._writer: Any = None
        self._held: list[Any] = []
        self._bytes = 0

    def write(self, columns: list[Any]) -> None:
        """NumPy arrays, in the order of the names."""
        self.write_batch(pa.record_batch(list(map(_column, columns)), names=self._names))

    def write_batch(self, batch: Any) -> None:
        self._held.append(batch)
        self._bytes += batch.nbytes + 500 * batch.num_columns
        if self._bytes >= _GROUP_BYTES:
            self.flush()

    def flush(self, metadata: Mapping[str, Any] | None = None) -> None:
        with writing(self._output.target):
            if self._held:
                table = pa.Table.from_batches(self._held)
                self._writer = self._writer or parquet.ParquetWriter(
                    self._output.file, table.schema, use_dictionary=False
                )
                self._writer.write_table(table)
            if metadata and self._writer is not None:
                self._writer.add_key_value_metadata(dict(metadata))
        self._held, self._bytes = [], 0

    def close(self) -> None:
        with writing(self._output.target):
            if self._writer is not None:
                self._writer.close()


@contextlib.contextmanager
def parquet_output(output: AtomicFile, names: list[str]) -> Iterator[ParquetOutput]:
    table = ParquetOutput(output, names)
    try:
        yield table
        table.flush()
    except BaseException:
        with contextlib.suppress(Exception):
            table.close()
        raise
    table.close()
