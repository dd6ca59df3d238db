"""The files that `run` writes row by row: `--out` and `--residual`."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...files.outputs.names import names_sound
from ...files.outputs.results import ResultWriter, Rows, open_residual, open_results
from ...files.outputs.sound import SoundFormat, SoundOutput, sound_format, sound_output
from ...files.source import Block, Source
from ...findings import Finding
from ...pipeline.run.residual import Residual
from .request import Request

if TYPE_CHECKING:
    from ...pipeline.run.runner import Run


def residual_format(path: Path | None, source: Source) -> SoundFormat | None:
    """That of `--residual`, if it is a sound file. A residual that cannot be written is refused."""
    if path is None:
        return None
    if not source.has_outputs:
        raise InputError(f"--residual needs the outputs' readings, and {source.name} has none. Use --out.")
    return sound_format("--residual", path, source) if names_sound(path) else None


class RowFiles:
    """Opens them on a `stack`, which renames them into place when it is left without an error."""

    def __init__(
        self, request: Request, source: Source, run: "Run", sound: SoundFormat | None, stack: contextlib.ExitStack
    ) -> None:
        self._residual = Residual(run.layout)
        self._results: ResultWriter | None = None
        self._table: ResultWriter | None = None
        self._sound: SoundOutput | None = None
        if request.out is not None:
            self._results = stack.enter_context(open_results(request.out, source, run.traced))
        if request.residual is not None and sound is not None:
            self._sound = stack.enter_context(sound_output(request.residual, sound))
        elif request.residual is not None:
            self._table = stack.enter_context(open_residual(request.residual, source))

    def write(self, block: Block, rows: Rows) -> None:
        if self._results is not None:
            self._results.write(rows)
        if self._table is not None:
            self._table.write(replace(rows, residual=self._residual.of(block, rows)))
        if self._sound is not None:
            # A sound has no gaps. A reading that was not predicted stays as it is, and a missing one is silence.
            residual = self._residual.of(block, rows)
            filled = np.where(np.isfinite(residual), residual, block.y)
            self._sound.write(np.where(np.isfinite(filled), filled, 0.0))

    @property
    def findings(self) -> list[Finding]:
        return [] if self._sound is None else self._sound.findings

    def divert(self) -> list[Path]:
        """Leave the targets as they are, and land beside them. Returns the new names."""
        outputs = [each.output for each in (self._results, self._table, self._sound) if each is not None]
        names = [output.divert() for output in outputs if output is not None]
        return [name for name in names if name is not None]

    def finish(self, summary: Mapping[str, Any]) -> None:
        for writer in (self._results, self._table):
            if writer is not None:
                writer.finish(summary)
