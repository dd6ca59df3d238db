"""What every reader gives: named columns, and blocks of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask
from ..estimators.complex_columns import ComplexColumns
from ..survey.times import Times
from .log import Log, Remarks


class Columns(NamedTuple):
    inputs: list[str]
    outputs: list[str]


class Sound(NamedTuple):
    rate: int
    """Samples a second."""
    sample_type: str | None
    """In libsndfile's words, such as PCM_16. None where only the inputs come from a sound file."""


class Origin(NamedTuple):
    """Where a source's columns were found. A state keeps this, to find them again."""

    x: str | None = None
    """A value of `--x` that chooses the inputs: the numbers of columns or channels, or the paths of arrays."""
    y: str | None = None
    two_files: bool = False
    rate: int | None = None
    """Of a sound file, in samples a second."""


@dataclass(frozen=True)
class SavedColumns:
    """What a state knows of its columns."""

    names: Columns | None
    origin: Origin
    complex_outputs: tuple[bool, ...]
    """For each output."""
    outputs_optional: bool
    """The model is frozen, so it can do without them."""

    @property
    def output_names(self) -> list[str]:
        count = len(self.complex_outputs)
        if self.names is not None:
            return self.names.outputs
        return ["y"] if count == 1 else [f"y{number + 1}" for number in range(count)]


@dataclass(frozen=True)
class Selection:
    """What to read, and how."""

    x: str | None = None
    y: str | None = None
    missing: tuple[str, ...] = ()
    skip_rows: int = 0
    time_axis: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time: str | None = None
    sheet: str | None = None
    bad_lines: str | None = None
    other_inputs: bool = False
    """Without `x`, and with no columns of that name, take every other column of numbers."""
    late_inputs: bool = False
    """Among those, also the columns that begin empty. The caller reads all rows before it chooses."""
    find_time: bool = False
    """Without `time`, look for the log's times."""
    columns: str | None = None
    """For `clean`, which has no inputs and outputs."""
    group: str | None = None
    x_file: Path | None = None
    """The inputs come from this file."""
    only: Literal["x", "y"] | None = None
    """The file gives the inputs alone, or the outputs alone."""
    saved: SavedColumns | None = None
    """Without `x` or `y`, take the columns of this model."""
    takes_complex: bool = False
    """Read a complex column as two real ones. Otherwise it is refused."""

    @property
    def missing_numbers(self) -> list[float]:
        numbers = []
        for text in self.missing:
            try:
                numbers.append(float(text.replace(",", ".")))
            except ValueError:
                continue
        return numbers


@dataclass
class Block:
    x: Array
    y: Array
    outliers: Array | None = None
    """The true ones, for scoring only."""
    times: Times | None = None
    """As they were typed, for the results."""
    holes: Mask | None = None
    """The rows that come after a hole in time."""
    system_by_row: Array | None = None
    """(n, L, P): the true system of each row, where it drifts. For scoring only."""
    full_times: Times | None = None
    """For a `Timeline`: the `times`, with the date or the clock that stands beside them."""

    def __getitem__(self, rows: slice) -> "Block":
        parts: list[Any] = [self.x, self.y, self.outliers, self.times, self.holes, self.system_by_row, self.full_times]
        return Block(*(None if part is None else part[rows] for part in parts))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Truth:
    """The true systems. Where the truth drifts between changes, `Block.system_by_row` overrules them."""

    systems: Array
    """(K, L, P (lags + 1)): the coefficients of the inputs, then of the inputs one row before, and so on."""
    starts: Integers
    """(K,): the row of the file at which each starts. All but the first are changes."""
    lags: int = 0
    """How many earlier rows of the inputs the systems use. Above 0, they are impulse responses."""
    walk: float = 0.0
    """The deviation of each coefficient's step in a row, where the drift is known to be a random walk."""

    def segments(self, first: int, count: int) -> Iterator[tuple[int, slice]]:
        """Split `count` rows, from row `first`, at the changes. Yields a system's index, and its rows among those."""
        edges = np.clip(np.append(self.starts - first, count), 0, count)
        for index in np.flatnonzero(np.diff(edges)).tolist():
            yield index, slice(int(edges[index]), int(edges[index + 1]))


@dataclass
class Source:
    name: str
    inputs: list[str]
    outputs: list[str]
    read: Callable[[], Iterator[Block]]
    """Yields blocks of whatever length suits the file. Missing values are NaN or infinite."""
    rows: int | None = None
    estimate_rows: Callable[[], int | None] = lambda: None
    named: bool = True
    """False where the file gave no names, and these were made up."""
    live: bool = False
    """True for a pipe."""
    first_row: int = 0
    noise_cov: Array | None = None
    truth: Truth | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    """The forgetting factor and prior that a simulated file asks for."""
    remarks: Remarks = field(default_factory=Remarks)
    x_flag: Callable[[list[int]], str] | None = None
    """Where `other_inputs` found the inputs: the value of `--x` that names some of them."""
    time: str | None = None
    """The name of the column of `--time`."""
    passed_over: dict[str, str] = field(default_factory=dict)
    """Where `other_inputs` found the inputs: the columns that hold no numbers, and what they are."""
    undecided: dict[str, str] = field(default_factory=dict)
    """The `late_inputs`, and what their first rows hold."""
    sound: Sound | None = None
    complex_columns: ComplexColumns | None = None
    """Where some are complex. `inputs`, `outputs` and the blocks then hold their real and imaginary parts."""
    origin: Origin = Origin()
    has_outputs: bool = True
    """False where the file has none, and every output of the blocks is missing."""

    @classmethod
    def of(cls, log: Log, inputs: list[str], outputs: list[str]) -> "Source":
        """From a log whose batches hold these inputs and then these outputs."""
        n_inputs = len(inputs)

        def read() -> Iterator[Block]:
            for batch in log.batches():
                x = np.ascontiguousarray(batch.values[:, :n_inputs])
                y = np.ascontiguousarray(batch.values[:, n_inputs:])
                full_times = log.times(batch)
                is_all_shown = log.time is None or log.time.shown == log.time.read
                yield Block(x, y, times=full_times if is_all_shown else log.shown_times(batch), full_times=full_times)

        source = cls(log.name, inputs, outputs, read, log.rows, log.estimate_rows, live=log.live, remarks=log.remarks)
        source.time = log.time_name
        source.undecided = {log.names[column]: kind for column, kind in log.undecided.items()}
        return source

    @property
    def columns(self) -> Columns:
        """The user's names, with one for each complex column."""
        if self.complex_columns is None:
            return Columns(self.inputs, self.outputs)
        inputs = self.complex_columns.inputs.column_names(self.inputs)
        outputs = self.complex_columns.outputs.column_names(self.outputs)
        return Columns(inputs, outputs)

    @property
    def complex_inputs(self) -> tuple[bool, ...]:
        """Whether each of the user's inputs is complex."""
        return self.complex_columns.inputs.is_complex if self.complex_columns else (False,) * len(self.inputs)

    @property
    def complex_outputs(self) -> tuple[bool, ...]:
        """Whether each of the user's outputs is complex."""
        return self.complex_columns.outputs.is_complex if self.complex_columns else (False,) * len(self.outputs)

    def blocks(self, length: int, skip: int = 0, cut: int | None = None) -> Iterator[Block]:
        """The rows after the first `skip`, at most `length` at a time. A short block is never held back.

        One of them starts after exactly `cut` of those rows.
        """
        done = -skip
        for block in self.read():
            start, count = min(max(-done, 0), len(block.x)), len(block.x)
            while start < count:
                stop = min(start + length, cut - done) if cut is not None and done + start < cut else start + length
                yield block[start:stop]
                start = stop
            done += count
