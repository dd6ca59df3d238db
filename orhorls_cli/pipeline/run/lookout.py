"""Asking the survey about a source's rows as they pass: for error codes, and for what its times are like."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ...errors import counted
from ...files.source import Block, Source
from ...findings import Finding, only_name
from ...survey.codes import CodeWatch, described_codes
from ...survey.times import BLOCK, Timeline


def about_codes(codes: Mapping[str, list[float]]) -> Finding:
    flags = " ".join(f"--missing {code:.10g}" for code in sorted({code for each in codes.values() for code in each}))
    message = f"this looks like an error code, but is read as a number: {described_codes(codes)}. Give {flags}."
    return Finding("error_code", message, only_name(codes))


class Lookout:
    """Stands between a source and its reader. Times that were not asked for with `--time` go no further."""

    def __init__(self, source: Source, times_given: bool) -> None:
        self._source, self._read, self._given, self._time = source, source.read, times_given, source.time
        self._codes, self._timeline = CodeWatch(len(source.inputs) + len(source.outputs)), Timeline()
        source.read, source.time = self._blocks, source.time if times_given else None

    def _blocks(self) -> Iterator[Block]:
        blocks, head = self._read(), list[Block]()
        for block in blocks if self._time is not None else ():
            head.append(block)
            if sum(len(each.x) for each in head) >= BLOCK:
                break
        if times := [each.times for each in head if each.times is not None]:
            self._timeline.begin(np.concatenate(times))
        for block in itertools.chain(head, blocks):
            self._codes.add(block.x, block.y)
            if block.times is not None and len(block.times):
                holes = self._timeline.after_holes(block.times)
                block = replace(block, holes=holes) if self._given else replace(block, times=None)
            yield block

    @property
    def sample_time(self) -> float | None:
        """Where the times are even, or the data are sound."""
        if self._source.sound is not None:
            return 1 / self._source.sound.rate
        step = self._timeline.step
        return step if step is not None and step > 0 and not self._timeline.uneven else None

    @property
    def error_codes(self) -> dict[str, list[float]]:
        names = [*self._source.inputs, *self._source.outputs]
        return {name: codes for name, codes in zip(names, self._codes.finish(), strict=True) if codes}

    def about_times(self) -> list[Finding]:
        """For a model in which the order of the rows matters."""
        timeline, where = self._timeline, f"the times of {self._time}"
        if timeline.step is not None and timeline.step < 0:
            message = f"{where} run backwards, newest first. Reverse the rows, or use orhorls identify."
            return [Finding("times_backwards", message, self._time)]
        if timeline.uneven:
            message = (
                f"{where} are unevenly spaced, and the model counts in rows. Resample the log, or use orhorls identify."
            )
            return [Finding("times_uneven", message, self._time)]
        return []

    def about_holes(self, lagged: bool) -> list[Finding]:
        if self._timeline.holes and not self.about_times():
            where = f"the times of {self._time} have {counted(self._timeline.holes, 'hole')}."
            if not lagged:
                message = f"{where} Forgetting counts rows, so it takes no account of them."
                return [Finding("time_holes", message, self._time)]
            message = f"{where} " + ("Lags stop there." if self._given else "Give --time, so that lags stop there.")
            return [Finding("time_holes", message, self._time)]
        return []
