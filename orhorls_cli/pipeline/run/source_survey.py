"""This module surveys a source's rows as they are read, for sensors' error codes and for the spacing of the times."""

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
    """Return the warning that error codes, such as -999, were read as numbers. `codes` lists them by column name."""
    distinct_codes = sorted(set(itertools.chain.from_iterable(codes.values())))
    flags = " ".join(f"--missing {code:.10g}" for code in distinct_codes)
    message = f"this looks like an error code, but is read as a number: {described_codes(codes)}. Give {flags}."
    return Finding("error_code", message, only_name(codes))


class SourceSurvey:
    """Gathers what a source's rows show about its error codes and its times, while someone else reads those rows.

    Creating it replaces `source.read` with a wrapper that sees every block. `times_given` says whether the user named
    the time column with `--time`. If so, the blocks get a mask of the rows that follow a hole in time (a step far
    longer than usual). If not, the times are examined here and then removed, from both the source and its blocks.
    """

    def __init__(self, source: Source, times_given: bool) -> None:
        self._source = source
        self._read_unsurveyed = source.read
        self._times_given = times_given
        self._time_name = source.time
        self._surveyor = Surveyor(len(source.inputs) + len(source.outputs))
        self._timeline: Timeline | None = None
        self._spacing: Spacing | None = None
        source.read = self._surveyed_blocks
        if not times_given:
            source.time = None

    def _learn_time_format(self, blocks: Iterator[Block]) -> list[Block]:
        """Learn how the times are spelt and spaced from the first `blocks`, and return the blocks it consumed."""
        first_blocks: list[Block] = []
        n_rows = 0
        for block in blocks:
            first_blocks.append(block)
            n_rows += len(block.x)
            if n_rows >= HEAD_ROWS:
                break
        time_parts = [block.full_times[:HEAD_ROWS] for block in first_blocks if block.full_times is not None]
        if time_parts:
            cells = np.concatenate(time_parts)[:HEAD_ROWS]
            self._timeline = Timeline(cells, self._time_name or "")
            self._spacing = Spacing(self._timeline.read(cells))
            self._timeline.rewind()
        return first_blocks

    def _surveyed_blocks(self) -> Iterator[Block]:
        """Yield the source's blocks, after searching each for error codes and for unusually long steps in time.

        With `--time`, the rows after such steps are marked in the block's `holes`. Without it, the times are removed.
        """
        blocks = self._read_unsurveyed()
        first_blocks = [] if self._time_name is None else self._learn_time_format(blocks)
        for block in itertools.chain(first_blocks, blocks):
            self._surveyor.add(block.x, block.y)
            if self._timeline and self._spacing and block.full_times is not None and len(block.x):
                holes = self._spacing.after_holes(self._timeline.read(block.full_times))
                block = replace(block, holes=holes) if self._times_given else replace(block, times=None)
            yield block

    @property
    def sample_time(self) -> float | None:
        """The time from one row to the next. It is known only for audio, and for times that rise in even steps."""
        if self._source.sound is not None:
            return 1 / self._source.sound.rate
        spacing = self._spacing
        if spacing is not None and spacing.step > 0 and not spacing.uneven:
            return spacing.step
        return None

    @property
    def error_codes(self) -> dict[str, list[float]]:
        """The values that look like error codes in the rows so far, by column name. Columns with none are left out."""
        names = [*self._source.inputs, *self._source.outputs]
        codes_by_column = self._surveyor.survey().codes
        return {name: codes for name, codes in zip(names, codes_by_column, strict=True) if codes}

    def about_order(self) -> list[Finding]:
        """Return a warning if the times run backwards or are unevenly spaced, and otherwise an empty list.

        Call this only for a model in which the order of the rows matters, as it does with lags or forgetting.
        """
        spacing = self._spacing
        if spacing is None:
            return []
        the_times = f"the times of {self._time_name}"
        if spacing.step < 0:
            message = f"{the_times} run backwards, newest first. Reverse the rows, or use orhorls identify."
            return [Finding("times_backwards", message, self._time_name)]
        if spacing.uneven:
            message = (
                f"{the_times} are unevenly spaced, and the model counts in rows. "
                "Resample the log, or use orhorls identify."
            )
            return [Finding("times_uneven", message, self._time_name)]
        return []

    def about_times(self, order_matters: bool, is_lagged: bool) -> list[Finding]:
        """Return the warnings about times that cannot be read, and about holes in evenly spaced times.

        `order_matters` says whether the model has lags or forgetting, and `is_lagged` whether it has lags or a delay.
        Holes are reported only if the order matters. Unreadable times are also reported if the user gave `--time`. A
        hole is a step in time that is far longer than usual.
        """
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
