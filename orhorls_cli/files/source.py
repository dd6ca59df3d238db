"""This module defines the `Selection` that says what to read, and the `Source` of inputs and outputs that results."""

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
    """The names of a model's input columns and output columns."""

    inputs: list[str]
    """The name of each input, in the model's order."""
    outputs: list[str]
    """The name of each output, in the model's order."""


class Sound(NamedTuple):
    """The sample rate and the sample type of data that come from a sound file."""

    rate: int
    """The sample rate, in Hz."""
    sample_type: str | None
    """libsndfile's name for the type of the samples, such as PCM_16. None if only the inputs are a sound file."""


class Origin(NamedTuple):
    """Where a model's inputs and outputs were in a data file. It is saved with the model, to find them in the next."""

    x: str | None = None
    """A value of `--x` that chooses the inputs: numbers of columns or channels, or paths of arrays."""
    y: str | None = None
    """A value of `--y` that chooses the outputs: numbers of columns or channels, or paths of arrays."""
    two_files: bool = False
    """Whether the inputs came from a second file, through `--x-file`."""
    rate: int | None = None
    """The sample rate in Hz if the data came from a sound file, and otherwise None."""


@dataclass(frozen=True)
class SavedColumns:
    """What a loaded state file records about the columns that its model was learnt from."""

    names: Columns | None
    """The names of the inputs and outputs, or None if the data had no names."""
    origin: Origin
    """The values of `--x` and `--y` that choose the columns in the file that the model was learnt from."""
    complex_outputs: tuple[bool, ...]
    """Whether each of the model's outputs is complex."""
    outputs_optional: bool
    """Whether the new file may lack the outputs, which is so when the model only predicts (`--freeze`)."""

    @property
    def output_names(self) -> list[str]:
        """The saved names of the outputs. Without saved names, they are y, or y1, y2 and so on."""
        if self.names is not None:
            return self.names.outputs
        n_outputs = len(self.complex_outputs)
        if n_outputs == 1:
            return ["y"]
        return [f"y{output + 1}" for output in range(n_outputs)]


@dataclass(frozen=True)
class Selection:
    """Says which columns of a file to read, and how to parse it. Most fields are command-line options."""

    x: str | None = None
    """The value of `--x`, which chooses the inputs. None leaves the choice to the format's default."""
    y: str | None = None
    """The value of `--y`, which chooses the outputs. None leaves the choice to the format's default."""
    missing: tuple[str, ...] = ()
    """The values of `--missing`: words or numbers that mean a missing value, besides the usual ones such as NaN."""
    skip_rows: int = 0
    """The number of lines of a text or a workbook, or of rows of any other format, to skip at the start."""
    time_axis: str | None = None
    """The value of `--time-axis`, which says along which axis of the arrays time runs. None infers it."""
    header: bool | None = None
    """Whether a text table has a line of column names. None infers it."""
    delimiter: str | None = None
    """The character between the cells of a text table, or its name, such as "tab". None infers it."""
    decimal: str | None = None
    """The decimal mark of numbers that are written as text: a point or a comma. None infers it."""
    encoding: str | None = None
    """Python's name for the encoding of a text file. None infers it."""
    time: str | None = None
    """The value of `--time`, which chooses the column of times, or the columns that hold their parts."""
    sheet: str | None = None
    """The name of the sheet to read from a workbook. None takes the only sheet that holds a table."""
    bad_lines: str | None = None
    """With "skip", a line of text that cannot be read becomes a row of NaN. With None or "error", it is an error."""
    other_inputs: bool = False
    """Whether to take all other numeric columns as inputs, if `x` is None and no column is named like x1."""
    late_inputs: bool = False
    """Whether the automatic choice of inputs also takes columns that begin without numbers but may hold some later.

    Only a caller that reads all rows before it chooses among the inputs should set this.
    """
    find_time: bool = False
    """Whether to look for a column of times if `time` is None."""
    columns: str | None = None
    """The value of `--columns`, which chooses the columns that the command `clean` checks for bad readings."""
    group: str | None = None
    """The value of `--group`, which chooses the column that tells `clean` which device each row comes from."""
    x_file: Path | None = None
    """A second file from which to read the inputs. None reads them from the file of the outputs."""
    only: Literal["x", "y"] | None = None
    """With "x" the file gives only the inputs, with "y" only the outputs, and with None both."""
    saved: SavedColumns | None = None
    """The columns of a loaded model, which are looked for in the file if `x` or `y` is None."""
    takes_complex: bool = False
    """Whether to read a complex column as two real ones. Otherwise a complex column is refused."""

    @property
    def missing_numbers(self) -> list[float]:
        """The values in `missing` that are numbers, with either a point or a comma as their decimal mark."""
        numbers = []
        for text in self.missing:
            try:
                numbers.append(float(text.replace(",", ".")))
            except ValueError:
                continue
        return numbers


@dataclass
class Block:
    """Consecutive rows of a source's inputs and outputs, with whatever else the file says about each row."""

    x: Array
    """The inputs, of shape (rows, inputs). A missing value is NaN or infinite."""
    y: Array
    """The outputs, of shape (rows, outputs). A missing value is NaN or infinite."""
    outliers: Array | None = None
    """The true outliers, of shape (rows, outputs), if the file has them. They serve only to judge the results."""
    times: Times | None = None
    """Each row's time as the file spells it, of shape (rows,), to be repeated in the results."""
    holes: Mask | None = None
    """True for each row that comes unusually long after the one before, of shape (rows,). Readers leave it None."""
    system_by_row: Array | None = None
    """The true coefficients at each row, (rows, outputs, inputs), if they drift. Used only to judge the estimate."""
    full_times: Times | None = None
    """Each row's complete time, to be parsed: `times`, joined to any column of dates or clock times beside it."""

    def __getitem__(self, rows: slice) -> "Block":
        """Return a block of views of the given `rows` of every array that this block has."""
        parts: list[Any] = [self.x, self.y, self.outliers, self.times, self.holes, self.system_by_row, self.full_times]
        sliced: list[Any] = [None if part is None else part[rows] for part in parts]
        return Block(*sliced)


@dataclass(frozen=True)
class Truth:
    """The true systems (coefficient matrices) of a simulated file, against which an estimate's error is measured.

    If the system drifts between its sudden changes, `Block.system_by_row` takes precedence over these systems.
    """

    systems: Array
    """The true coefficients, of shape (systems, outputs, inputs * (lags + 1)).

    The last axis holds the coefficients of all inputs, then those of all inputs one row before, and so on.
    """
    starts: Integers
    """The row of the file, from 0, at which each system starts, of shape (systems,). The first start is row 0."""
    lags: int = 0
    """The number of earlier rows of the inputs that the systems use. Above 0, the systems are impulse responses."""
    walk: float = 0.0
    """The standard deviation of each coefficient's step per row if the drift is a known random walk, or else 0."""

    def segments(self, first: int, count: int) -> Iterator[tuple[int, slice]]:
        """Split the `count` rows that start at the file's row `first` wherever the true system changes.

        Yields the index of each system that is in force, and the slice of its rows, counted from row `first`.
        """
        edges = np.clip(np.append(self.starts - first, count), 0, count)
        for index in np.flatnonzero(np.diff(edges)).tolist():
            yield index, slice(int(edges[index]), int(edges[index + 1]))


@dataclass
class Source:
    """A stream of rows of inputs and outputs, from files or from memory, with all that is known about them."""

    name: str
    """The name by which messages call the data, such as the file's path."""
    inputs: list[str]
    """The name of each column of `Block.x`."""
    outputs: list[str]
    """The name of each column of `Block.y`."""
    read: Callable[[], Iterator[Block]]
    """Yields the rows in blocks of whatever length suits the file. Missing values are NaN or infinite."""
    rows: int | None = None
    """The number of rows, or None if that is not known before the file has been read."""
    estimate_rows: Callable[[], int | None] = lambda: None
    """Returns an estimate of the total number of rows, or None if there is none, as for a pipe."""
    named: bool = True
    """Whether the file names its columns. If not, the names in `inputs` and `outputs` were made up."""
    live: bool = False
    """Whether the source is a pipe, whose rows may arrive slowly and cannot be read twice."""
    first_row: int = 0
    """The file's row, from 0, that is read first. It is `--skip-rows` for arrays and sound files, and otherwise 0."""
    noise_cov: Array | None = None
    """The covariance of the noise, of shape (outputs, outputs), if the file has one."""
    truth: Truth | None = None
    """The true coefficients, if the file is simulated and has them."""
    defaults: dict[str, Any] = field(default_factory=dict)
    """The default forgetting factor and prior that a simulated file asks for, by the option's name."""
    remarks: Remarks = field(default_factory=Remarks)
    """The reader's notes and warnings, which grow while the blocks are read."""
    x_flag: Callable[[list[int]], str] | None = None
    """Takes positions in `inputs`, and returns a value of `--x` that chooses just those inputs.

    The function is None unless the inputs were found automatically, through `Selection.other_inputs`.
    """
    time: str | None = None
    """The name of the column of times, or None if no times are read."""
    passed_over: dict[str, str] = field(default_factory=dict)
    """The columns that the automatic choice of inputs left out, by name, with what they hold, such as "text"."""
    undecided: dict[str, str] = field(default_factory=dict)
    """The inputs that begin without numbers but may hold some later, by name, with what they hold, such as "empty"."""
    sound: Sound | None = None
    """The sample rate and type if the data come from a sound file, and otherwise None."""
    complex_columns: ComplexColumns | None = None
    """Says which of the user's columns are complex, or is None if all are real.

    `inputs`, `outputs` and the blocks hold a complex column as two real ones: its real and its imaginary part.
    """
    origin: Origin = Origin()
    """Where in the file the inputs and outputs were found. It is saved with the model, to find them again."""
    has_outputs: bool = True
    """Whether the file has outputs. If not, every value of `Block.y` is missing."""

    @classmethod
    def of(cls, log: Log, inputs: list[str], outputs: list[str]) -> "Source":
        """Return a source that reads `log`, whose chosen columns must be the named `inputs` and then the `outputs`."""
        n_inputs = len(inputs)

        def read() -> Iterator[Block]:
            for batch in log.batches():
                x = np.ascontiguousarray(batch.values[:, :n_inputs])
                y = np.ascontiguousarray(batch.values[:, n_inputs:])
                full_times = log.times(batch)
                is_all_shown = log.time is None or log.time.shown == log.time.read
                shown_times = full_times if is_all_shown else log.shown_times(batch)
                yield Block(x, y, times=shown_times, full_times=full_times)

        source = cls(log.name, inputs, outputs, read, log.rows, log.estimate_rows, live=log.live, remarks=log.remarks)
        source.time = log.time_name
        source.undecided = {log.names[column]: content for column, content in log.undecided.items()}
        return source

    @property
    def columns(self) -> Columns:
        """The names of the inputs and outputs as the user knows them, with a single name for each complex column."""
        if self.complex_columns is None:
            return Columns(self.inputs, self.outputs)
        inputs = self.complex_columns.inputs.column_names(self.inputs)
        outputs = self.complex_columns.outputs.column_names(self.outputs)
        return Columns(inputs, outputs)

    @property
    def complex_inputs(self) -> tuple[bool, ...]:
        """Whether each of the user's inputs is complex. A complex input has one entry, not two."""
        return self.complex_columns.inputs.is_complex if self.complex_columns else (False,) * len(self.inputs)

    @property
    def complex_outputs(self) -> tuple[bool, ...]:
        """Whether each of the user's outputs is complex. A complex output has one entry, not two."""
        return self.complex_columns.outputs.is_complex if self.complex_columns else (False,) * len(self.outputs)

    def blocks(self, length: int, skip: int = 0, cut: int | None = None) -> Iterator[Block]:
        """Yield the rows after the first `skip`, in blocks of at most `length` rows.

        A short block is yielded at once and never held back to be filled, so that a pipe's rows are not delayed.
        If `cut` is given, a new block starts after exactly `cut` rows have been yielded.
        """
        # `offset` is the position of the block's first row among the yielded rows, and is negative while skipping.
        offset = -skip
        for block in self.read():
            n_rows = len(block.x)
            start = min(max(-offset, 0), n_rows)
            while start < n_rows:
                stop = start + length
                if cut is not None and offset + start < cut:
                    stop = min(stop, cut - offset)
                yield block[start:stop]
                start = stop
            offset += n_rows
