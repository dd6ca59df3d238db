"""This module writes the files of `orhorls run` that have a value for each row: `--out` and `--residual`."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...files.outputs.names import names_sound
from ...files.outputs.results import ResultRows, ResultWriter, open_residual, open_results
from ...files.outputs.sound import SoundFormat, SoundOutput, sound_format, sound_output
from ...files.source import Block, Source
from ...findings import Finding
from ...pipeline.run.residual import Residual
from .request import RunRequest

if TYPE_CHECKING:
    from ...pipeline.run.runner import Run


def residual_format(path: Path | None, source: Source) -> SoundFormat | None:
    """Return the format in which to write `--residual` if its `path` names a sound file, and otherwise None.

    Raise InputError if the residual cannot be written, as when `source` has no readings of the outputs.
    """
    if path is None:
        return None
    if not source.has_outputs:
        raise InputError(f"--residual needs the outputs' readings, and {source.name} has none. Use --out.")
    return sound_format("--residual", path, source) if names_sound(path) else None


class RowFiles:
    """The open files of `--out` and `--residual`. Either may be absent.

    They are written under temporary names, and are renamed into place when `stack` is left without an error.
    `sound` is the residual's format if that is a sound file, and None if it is a table.
    """

    def __init__(
        self, request: RunRequest, source: Source, run: "Run", sound: SoundFormat | None, stack: contextlib.ExitStack
    ) -> None:
        self._residual = Residual(run.layout)
        self._results: ResultWriter | None = None
        self._residual_table: ResultWriter | None = None
        self._residual_sound: SoundOutput | None = None
        if request.out is not None:
            self._results = stack.enter_context(open_results(request.out, source, run.traced))
        if request.residual is not None and sound is not None:
            self._residual_sound = stack.enter_context(sound_output(request.residual, sound))
        elif request.residual is not None:
            self._residual_table = stack.enter_context(open_residual(request.residual, source))

    def write(self, block: Block, rows: ResultRows) -> None:
        """Append the results `rows` of one `block` to each open file. The run calls this after every block."""
        if self._results is not None:
            self._results.write(rows)
        if self._residual_table is not None:
            self._residual_table.write(replace(rows, residual=self._residual.of(block, rows)))
        if self._residual_sound is not None:
            # A sound file cannot hold gaps. A reading with no prediction is written as it is, and a missing one as 0.
            residual = self._residual.of(block, rows)
            filled = np.where(np.isfinite(residual), residual, block.y)
            self._residual_sound.write(np.where(np.isfinite(filled), filled, 0.0))

    @property
    def findings(self) -> list[Finding]:
        """The warnings that arose in writing the residual as sound."""
        return [] if self._residual_sound is None else self._residual_sound.findings

    def divert(self) -> list[Path]:
        """Have each file saved under a new name, such as out.partial.h5, and not under the one that was asked for.

        Return the new names. An output that is a pipe or a device has none.
        """
        new_names = []
        for writer in (self._results, self._residual_table, self._residual_sound):
            if writer is None or writer.output is None:
                continue
            new_name = writer.output.divert()
            if new_name is not None:
                new_names.append(new_name)
        return new_names

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Complete the tables after the last row, and give them the run's `summary` to store if their format can."""
        for writer in (self._results, self._residual_table):
            if writer is not None:
                writer.finish(summary)
