"""This module applies the user's decisions of `--keep` and `--reject`, which overrule the verdicts of the repairer.

The decisions are applied after the repairer has judged the rows, so they change the verdict on no other cell.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError, counted, listing
from ...files.columns import matching
from ...files.decision_lines import header_key
from ...files.log import Log
from ...repair.labels import GAP, GOOD, REJECTED, SHORT_GAP, Repaired
from ...survey.dates import SECONDS_A_DAY
from ...survey.devices import by_device
from ...survey.times import Timeline, Times
from .decisions import Decision


def _column_slot(decision: Decision, log: Log) -> int | None:
    """Return the position in `log.chosen` of the column that a line of `--keep` or `--reject` names.

    The result is None if the line names no column, and so is for every sensor. Raises `InputError` if the name does not
    match exactly one column, or if that column is not checked.
    """
    name = decision.column
    if not name:
        return None
    found = matching(name, log.names)
    if not found:
        # A CSV file has an apostrophe before a name that a spreadsheet would run as a formula.
        found = matching(name.removeprefix("'"), log.names)
    if not found:
        # The columns of a plain array are named "column 0", "column 1" and so on, and may be given by number.
        found = matching(f"column {name}", log.names)
    if len(found) != 1:
        raise InputError(f"{decision.where}: {log.name} has no column '{name}'. It has {listing(log.names, 12)}.")
    if found[0] not in log.chosen:
        raise InputError(f"{decision.where}: {name} is not checked ({log.passed_over[found[0]]}).")
    return log.chosen.index(found[0])


class Overruling:
    """Applies the user's decisions to the blocks of a log as they pass. Call `apply` for each, and then `finish`.

    A decision is a line of `--keep` or `--reject`, which names cells to leave as they are or to treat as bad.
    """

    def __init__(self, decisions: list[Decision], log: Log, timeline: Timeline | None, group: int | None) -> None:
        """Check the lines of `--keep` and `--reject` in `decisions`. One that does not fit `log` raises `InputError`.

        `timeline` reads the log's times, and is None if there are none. `group` is the log's column of device ids.
        """
        self._decisions = decisions
        self._log_name = log.name
        self._timeline = timeline
        self._slots = [_column_slot(decision, log) for decision in decisions]
        """The position of each decision's column among the columns that are being cleaned. None means every sensor."""
        group_key = None if group is None else header_key(log.names[group])
        self._devices = [None if group_key is None else decision.cells.get(group_key) for decision in decisions]
        """The id of the device that each decision is for. None or an empty string means every device."""
        self._is_timed = np.array([decision.times is not None for decision in decisions], dtype=bool)
        row_spans = [(np.nan, np.nan) if decision.rows is None else decision.rows for decision in decisions]
        self._spans = np.array(row_spans, dtype=float).reshape(-1, 2)
        """(decisions, 2): each decision's first and last row or time. Times are numbers, and are NaN until a time has
        been read from the log."""
        self._has_matched = np.zeros(len(decisions), dtype=bool)
        self.kept = 0
        """The number of cells named in `--keep` that would otherwise have been changed or reported as doubtful."""
        self.rejected = 0
        """The number of readings named in `--reject` that would otherwise have been left as they are."""
        if self._is_timed.any() and timeline is None:
            where = self._first_timed_decision().where
            raise InputError(f"{where} gives times, but {log.name} has none. Name them with --time, or give rows.")

    def _first_timed_decision(self) -> Decision:
        """Return the first line of `--keep` or `--reject` that gives times rather than rows. There must be one."""
        return self._decisions[int(self._is_timed.argmax())]

    def _convert_times(self, timeline: Timeline) -> None:
        """Convert the times typed in `--keep` and `--reject` to numbers, with `timeline`, where `_spans` lacks them."""
        for index in np.flatnonzero(np.isnan(self._spans[:, 0])).tolist():
            decision = self._decisions[index]
            assert decision.times is not None
            try:
                self._spans[index] = timeline.span(*decision.times)
            except InputError as error:
                raise InputError(f"{decision.where}: {error}") from None

    def _overlapping(self, first: int, count: int, times: Array | None) -> Iterator[tuple[int, Mask]]:
        """Yield the index of each decision that overlaps a block of rows, with the mask (count,) of the rows it covers.

        The block has `count` rows from row `first` of the log, and `times` (count,) are their times as numbers. A
        decision by time raises `InputError` once a log whose times have no date has run for a day. A decision is a line
        of `--keep` or `--reject`, which names cells to leave as they are or to treat as bad.
        """
        row_numbers = first + np.arange(count)
        axes: list[tuple[Mask, Any]] = [(~self._is_timed, row_numbers)]
        if self._timeline is not None and times is not None and np.isfinite(times).any():
            self._convert_times(self._timeline)
            axes.append((self._is_timed, times))
            if self._is_timed.any() and not self._timeline.has_days and np.nanmax(np.abs(times)) >= SECONDS_A_DAY:
                where = self._first_timed_decision().where
                raise InputError(f"{where}: the log's times have no date, and come again after a day. Give rows.")

        starts, ends = self._spans.T
        for uses_axis, positions in axes:
            overlaps = uses_axis & (starts <= np.nanmax(positions)) & (ends >= np.nanmin(positions))
            for index in np.flatnonzero(overlaps).tolist():
                yield index, (positions >= starts[index]) & (positions <= ends[index])

    def apply(self, first: int, rows: Repaired, times: Array | None, ids: Times | None, is_sensor: Mask) -> None:
        """Change, in place, the labels and estimates of the cells of `rows` that `--keep` or `--reject` names.

        The rows start at row `first` of the log. `times` (n,) are their times as numbers, and `ids` (n,) their devices.
        A line of those files with no column covers the cells that `is_sensor` (n, d) marks, and so spares counters and
        on/off signals. Raises `InputError` if a cell is both kept and rejected.
        """
        count = len(rows.labels)
        if not self._decisions or not count:
            return
        rows_by_device: dict[str, Any] = dict(by_device(ids)) if any(self._devices) else {}

        # For each cell, these hold the index of the decision that keeps it or rejects it, or -1.
        kept_by = np.full(rows.labels.shape, -1)
        rejected_by = np.full(rows.labels.shape, -1)
        for index, is_covered in self._overlapping(first, count, times):
            device = self._devices[index]
            if device:
                is_covered &= np.isin(np.arange(count), rows_by_device.get(device, []))
            self._has_matched[index] |= is_covered.any()
            decided_by = kept_by if self._decisions[index].keeps else rejected_by
            if self._slots[index] is None:
                decided_by[is_covered[:, None] & is_sensor] = index
            else:
                decided_by[is_covered, self._slots[index]] = index

        is_kept = kept_by >= 0
        is_rejected = rejected_by >= 0
        conflicts = np.argwhere(is_kept & is_rejected)
        if len(conflicts):
            row, slot = conflicts[0].tolist()
            keeping = self._decisions[kept_by[row, slot]]
            rejecting = self._decisions[rejected_by[row, slot]]
            raise InputError(f"{keeping.where} keeps a cell of row {first + row}, which {rejecting.where} rejects.")
        self._relabel(rows, is_kept, is_rejected)

    def _relabel(self, rows: Repaired, is_kept: Mask, is_rejected: Mask) -> None:
        """Mark the kept cells of `rows` as good and the rejected ones as surely bad, in place, and count both.

        A rejected cell that was already reported as doubtful gets the estimate that it has, if any, and a rejected good
        cell is emptied. A cell that is being changed anyway keeps its label and estimate when it is rejected. A kept or
        rejected gap is never filled.
        """
        is_gap = (rows.labels == GAP) | (rows.labels == SHORT_GAP)
        rows.labels[is_gap & (is_kept | is_rejected)] = GAP
        is_kept = is_kept & ~is_gap
        is_rejected = is_rejected & ~is_gap & ~rows.changed
        self.kept += int(np.sum(is_kept & (rows.changed | rows.suspect)))
        self.rejected += int(is_rejected.sum())

        rows.estimates[is_rejected & ~rows.suspect] = np.nan
        rows.labels[is_rejected] = REJECTED
        rows.estimates[is_kept] = rows.readings[is_kept]
        rows.labels[is_kept] = GOOD
        rows.sure[is_kept | is_rejected] = True

    def finish(self, row_count: int) -> None:
        """Raise `InputError` if a line of `--keep` or `--reject` matched no row, or goes past the log's `row_count`."""
        for decision, device, has_matched in zip(self._decisions, self._devices, self._has_matched, strict=True):
            if decision.rows is not None and decision.rows[1] >= row_count:
                size = f"{self._log_name} has {counted(row_count, 'row')}, from 0"
                raise InputError(f"{decision.where}: there is no row {decision.rows[1]}. {size}.")
            if not has_matched:
                ends = decision.rows if decision.times is None else decision.times
                assert ends is not None
                whose = f" of {device}" if device else ""
                advice = " If its day and month can be swapped, write the times as it does." if decision.times else ""
                raise InputError(
                    f"{decision.where}: {self._log_name} has no row{whose} from {ends[0]} to {ends[1]}.{advice}"
                )
