"""Sources whose inputs and outputs are not in one file: `--x-file`, and inputs with no outputs at all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted
from ..estimators.complex_columns import ComplexColumns
from .log import Remarks
from .source import Block, Origin, SavedColumns, Sound, Source


def common_sound(inputs: Source, outputs: Source) -> Sound | None:
    """The rate of either file, and the sample type of the outputs."""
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


def _pass_on(remarks: Remarks, to: Remarks) -> None:
    """Move what one reader has said so far to the other's remarks. Its thread may be adding more."""
    while remarks.notes:
        to.notes.append(remarks.notes.pop(0))
    for finding in remarks.findings:
        to.warn(finding)


class _Pair:
    """Reads two files side by side, as far as the shorter one goes."""

    def __init__(self, inputs: Source, outputs: Source) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self.remarks = Remarks()
        self._collect_remarks()

    def _collect_remarks(self) -> None:
        _pass_on(self._outputs.remarks, self.remarks)
        _pass_on(self._inputs.remarks, self.remarks)
        self.remarks.bad_lines = self._inputs.remarks.bad_lines + self._outputs.remarks.bad_lines

    def read(self) -> Iterator[Block]:
        input_blocks = (block.x for block in self._inputs.read() if len(block.x))
        output_blocks = (block for block in self._outputs.read() if len(block.y))
        x: Array | None = next(input_blocks, None)
        block = next(output_blocks, None)
        paired = 0
        while x is not None and block is not None:
            count = min(len(x), len(block.y))
            self._collect_remarks()
            yield replace(block[:count], x=x[:count])
            paired += count
            x = x[count:] if count < len(x) else next(input_blocks, None)
            block = block[count:] if count < len(block.y) else next(output_blocks, None)
        self._collect_remarks()
        if x is not None:
            self._note_rest(self._inputs, self._outputs, paired)
        if block is not None:
            self._note_rest(self._outputs, self._inputs, paired)

    def _note_rest(self, longer: Source, shorter: Source, paired: int) -> None:
        if not paired:
            raise InputError(f"{shorter.name} has no data rows.")
        rest = "the rest" if longer.rows is None else f"the last {counted(longer.rows - paired, 'row')}"
        self.remarks.notes.append(
            f"{shorter.name} ends after {counted(paired, 'row')}. Left out: {rest} of {longer.name}."
        )

    def estimate_rows(self) -> int | None:
        estimates = (source.rows or source.estimate_rows() for source in (self._inputs, self._outputs))
        return min(filter(None, estimates), default=None)


def paired_source(inputs: Source, outputs: Source) -> Source:
    """The inputs of one source with all else of another, row by row."""
    pair = _Pair(inputs, outputs)
    sound = common_sound(inputs, outputs)
    return replace(
        outputs,
        inputs=inputs.inputs,
        read=pair.read,
        rows=None if inputs.rows is None or outputs.rows is None else min(inputs.rows, outputs.rows),
        estimate_rows=pair.estimate_rows,
        named=inputs.named or outputs.named,
        live=inputs.live or outputs.live,
        remarks=pair.remarks,
        x_flag=inputs.x_flag,
        passed_over=inputs.passed_over,
        undecided=inputs.undecided,
        sound=sound,
        complex_columns=ComplexColumns.of(inputs.complex_inputs, outputs.complex_outputs),
        origin=Origin(inputs.origin.x, outputs.origin.y, two_files=True, rate=sound.rate if sound else None),
    )


def without_outputs(inputs: Source, saved: SavedColumns) -> Source:
    """The inputs of a source, with the outputs of a saved model, all of them missing."""
    names = saved.output_names
    columns = ComplexColumns.of(inputs.complex_inputs, saved.complex_outputs)
    parts = columns.outputs.part_names(names) if columns else names

    def read() -> Iterator[Block]:
        for block in inputs.read():
            yield replace(block, y=np.full((len(block.x), len(parts)), np.nan))

    if saved.origin.two_files:
        inputs.remarks.notes.append(
            f"{inputs.name} is taken for the model's inputs, and the outputs are only predicted. "
            "If it holds the outputs, give the inputs with --x-file."
        )
    else:
        inputs.remarks.notes.append(f"{inputs.name} has none of the model's outputs, so they are only predicted.")
    return replace(inputs, outputs=parts, read=read, complex_columns=columns, has_outputs=False)
