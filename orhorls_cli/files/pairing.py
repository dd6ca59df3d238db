"""This module makes one stream of rows from inputs and outputs in two files (`--x-file`), or from inputs alone."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted
from ..estimators.complex_columns import ComplexColumns
from .log import Remarks
from .source import Block, Origin, SavedColumns, Sound, Source


def common_sound(inputs: Source, outputs: Source) -> Sound | None:
    """Return the sample rate of whichever source is a sound file, with the sample type of `outputs` if it is one.

    Returns None if neither is a sound file. Two sound files of different rates raise an `InputError`.
    """
    if inputs.sound is None:
        return outputs.sound
    if outputs.sound is None:
        return Sound(inputs.sound.rate, None)
    if inputs.sound.rate != outputs.sound.rate:
        raise InputError(
            f"the sample rates differ: {outputs.name} has {outputs.sound.rate:,} Hz, and {inputs.name} has "
            f"{inputs.sound.rate:,} Hz. Resample one of them."
        )
    return outputs.sound


def _transfer_remarks(remarks: Remarks, destination: Remarks) -> None:
    """Move the notes of `remarks` to `destination`, and copy the warnings that `destination` does not have yet.

    The notes are taken one at a time, because the thread that reads the file may be adding more.
    """
    while remarks.notes:
        destination.notes.append(remarks.notes.pop(0))
    for finding in remarks.findings:
        destination.warn(finding)


class _PairedReader:
    """Reads a source of inputs and a source of outputs side by side, as far as the shorter one goes."""

    def __init__(self, inputs: Source, outputs: Source) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self.remarks = Remarks()
        """The notes and warnings of both files together."""
        self._collect_remarks()

    def _collect_remarks(self) -> None:
        """Bring `self.remarks` up to date with what the readers of the two files have reported so far."""
        _transfer_remarks(self._outputs.remarks, self.remarks)
        _transfer_remarks(self._inputs.remarks, self.remarks)
        self.remarks.bad_lines = self._inputs.remarks.bad_lines + self._outputs.remarks.bad_lines

    def read(self) -> Iterator[Block]:
        """Yield the blocks of the output file, with `x` taken from the input file. Rows are paired by position."""
        input_blocks = (block.x for block in self._inputs.read() if len(block.x))
        output_blocks = (block for block in self._outputs.read() if len(block.y))
        x: Array | None = next(input_blocks, None)
        block = next(output_blocks, None)
        n_paired = 0
        while x is not None and block is not None:
            n_rows = min(len(x), len(block.y))
            self._collect_remarks()
            yield replace(block[:n_rows], x=x[:n_rows])
            n_paired += n_rows
            x = x[n_rows:] if n_rows < len(x) else next(input_blocks, None)
            block = block[n_rows:] if n_rows < len(block.y) else next(output_blocks, None)
        self._collect_remarks()
        if x is not None:
            self._note_unpaired_rows(self._inputs, self._outputs, n_paired)
        if block is not None:
            self._note_unpaired_rows(self._outputs, self._inputs, n_paired)

    def _note_unpaired_rows(self, longer: Source, shorter: Source, n_paired: int) -> None:
        """Note that the rows of `longer` after the first `n_paired` were left out.

        If `n_paired` is 0, `shorter` has no rows, and an `InputError` is raised instead.
        """
        if not n_paired:
            raise InputError(f"{shorter.name} has no data rows.")
        rest = "the rest" if longer.rows is None else f"the last {counted(longer.rows - n_paired, 'row')}"
        self.remarks.notes.append(
            f"{shorter.name} ends after {counted(n_paired, 'row')}. Left out: {rest} of {longer.name}."
        )

    def estimate_rows(self) -> int | None:
        """Return the smaller of the two files' known or estimated numbers of rows, or None if neither has one."""
        estimates = (source.rows or source.estimate_rows() for source in (self._inputs, self._outputs))
        return min(filter(None, estimates), default=None)


def paired_source(inputs: Source, outputs: Source) -> Source:
    """Return a source with the inputs of `inputs`, and the outputs, times and any true system of `outputs`.

    Rows are paired by position, not by time. Rows that only one source has are left out, with a note.
    """
    reader = _PairedReader(inputs, outputs)
    sound = common_sound(inputs, outputs)
    return replace(
        outputs,
        inputs=inputs.inputs,
        read=reader.read,
        rows=None if inputs.rows is None or outputs.rows is None else min(inputs.rows, outputs.rows),
        estimate_rows=reader.estimate_rows,
        named=inputs.named or outputs.named,
        live=inputs.live or outputs.live,
        remarks=reader.remarks,
        x_flag=inputs.x_flag,
        passed_over=inputs.passed_over,
        undecided=inputs.undecided,
        sound=sound,
        complex_columns=ComplexColumns.of(inputs.complex_inputs, outputs.complex_outputs),
        origin=Origin(inputs.origin.x, outputs.origin.y, two_files=True, rate=sound.rate if sound else None),
    )


def without_outputs(inputs: Source, saved: SavedColumns) -> Source:
    """Return the source `inputs` with the outputs of the `saved` model added, and NaN for every value of those.

    A model whose learning is switched off can then predict from a file that has no outputs. A note in the source's
    remarks says so.
    """
    names = saved.output_names
    complex_columns = ComplexColumns.of(inputs.complex_inputs, saved.complex_outputs)
    real_names = complex_columns.outputs.part_names(names) if complex_columns else names

    def read() -> Iterator[Block]:
        for block in inputs.read():
            yield replace(block, y=np.full((len(block.x), len(real_names)), np.nan))

    if saved.origin.two_files:
        inputs.remarks.notes.append(
            f"{inputs.name} is taken for the model's inputs, and the outputs are only predicted. "
            "If it holds the outputs, give the inputs with --x-file."
        )
    else:
        inputs.remarks.notes.append(f"{inputs.name} has none of the model's outputs, so they are only predicted.")
    return replace(inputs, outputs=real_names, read=read, complex_columns=complex_columns, has_outputs=False)
