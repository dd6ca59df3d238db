"""Asking the survey about a source's rows as they pass: for error codes, and for what its times are like."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ...errors import counted
from ...files.source import Block, Source
from ...findings import Finding, only_name
from ...survey.codes import described_codes
from ...survey.spacing import Spacing
from ...survey.times import HEAD_ROWS, Timeline
from ...survey.whole import Surveyor


def about_codes(codes: Mapping[str, list[float]]) -> Finding:
    flags = " ".join(f"--missing {code:.10g}" for code in sorted({code for each in codes.values() for code in each}))
    message = f"this looks like an error code, but is read as a number: {described_codes(codes)}. Give {flags}."
    return Finding("error_code", message, only_name(codes))


class Lookout:
    """Stands between a source and its reader. Times that were not asked for with `--time` go no further."""

    def __init__(self, source: Source, times_given: bool) -> None:
        self._source = source
        self._read = source.read
        self._times_given = times_given
        self._time_name = source.time
        self._surveyor = Surveyor(len(source.inputs) + len(source.outputs))
        self._timeline: Timeline | None = None
        self._spacing: Spacing | None = None
        source.read = self._blocks
        if not times_given:
            source.time = None

    def _begin_times(self, blocks: Iterator[Block]) -> list[Block]:
        """Learn how the times are spelt and spaced. Returns the blocks that were read for that."""
        head: list[Block] = []
        for block in blocks:
            head.append(block)
            if sum(len(each.x) for each in head) >= HEAD_ROWS:
                break
        parts = [each.full_times[:HEAD_ROWS] for each in head if each.full_times is not None]
        if parts:
            cells = np.concatenate(parts)[:HEAD_ROWS]
            self._timeline = Timeline(cells, self._time_name or "")
            self._spacing = Spacing(self._timeline.read(cells))
            self._timeline.rewind()
        return head

    def _blocks(self) -> Iterator[Block]:
        blocks = self._read()
        head = [] if self._time_name is None else self._begin_times(blocks)
        for block in itertools.chain(head, blocks):
            self._surveyor.add(block.x, block.y)
            if self._timeline and self._spacing and block.full_times is not None and len(block.x):
                holes = self._spacing.after_holes(self._timeline.read(block.full_times))
                block = replace(block, holes=holes) if self._times_given else replace(block, times=None)
            yield block

    @property
    def sample_time(self) -> float | None:
        """Where the times are even, or the data are sound."""
        if self._source.sound is not None:
            return 1 / self._source.sound.rate
        spacing = self._spacing
        return spacing.step if spacing is not None and spacing.step > 0 and not spacing.uneven else None

    @property
    def error_codes(self) -> dict[str, list[float]]:
        names = [*self._source.inputs, *self._source.outputs]
        return {name: codes for name, codes in zip(names, self._surveyor.survey().codes, strict=True) if codes}

    def about_order(self) -> list[Finding]:
        """For a model in which the order of the rows matters."""
        spacing = self._spacing
        where = f"the times of {self._time_name}"
        if spacing is not None and spacing.step < 0:
            message = f"{where} run backwards, newest first. Reverse the rows, or use orhorls identify."
            return [Finding("times_backwards", message, self._time_name)]
        if spacing is not None and spacing.uneven:
            message = (
                f"{where} are unevenly spaced, and the model counts in rows. Resample the log, or use orhorls identify."
            )
            return [Finding("times_uneven", message, self._time_name)]
        return []

    def about_times(self, order_matters: bool, is_lagged: bool) -> list[Finding]:
        """Times that cannot be read, and the holes in those that can."""
        if self._timeline is None or self._spacing is None or not (order_matters or self._times_given):
            return []
        found = self._timeline.findings()
        if not order_matters or not self._spacing.holes or self.about_order():
            return found
        if not is_lagged:
            advice = "Forgetting counts rows, so it takes no account of them."
        elif self._times_given:
            advice = "Lags stop there."
        else:
            advice = "Give --time, so that lags stop there."
        message = f"the times of {self._time_name} have {counted(self._spacing.holes, 'hole')}. {advice}"
        return [*found, Finding("time_holes", message, self._time_name)]
