"""The user's decisions of `--keep` and `--reject`, which overrule those of the repairer."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError, counted, listing
from ...files.columns import matching
from ...files.decision_lines import header_key, read_decision_lines
from ...files.log import Log
from ...frames import is_frame
from ...repair.labels import GAP, GOOD, REJECTED, SHORT_GAP, Repaired
from ...survey.dates import SECONDS_A_DAY
from ...survey.devices import by_device
from ...survey.times import Timeline, Times

_OTHER_NAMES = ("sensor", "variable", "columns", "col", "name", "channel", "tag", "parameter")
"""A file with one of these and no `column` was probably not meant for all columns."""


@dataclass(frozen=True)
class Decision:
    keeps: bool
    where: str
    """Such as "keep.csv, line 3"."""
    column: str
    """Empty for all sensors."""
    rows: tuple[int, int] | None = None
    times: tuple[str, str] | None = None
    """One of these two is given. The ends are included."""
    cells: Mapping[str, str] = field(default_factory=dict)
    """All of its line. One that is named like the column of `--group` names a device."""


def _row_number(text: str, where: str) -> int:
    digits = text.removesuffix(".0")
    if not digits.isdecimal():
        raise InputError(f"{where}: '{text}' is not a row's number. Rows count from 0, with no mark for thousands.")
    return int(digits)


def _decision(keeps: bool, where: str, cells: Mapping[str, str]) -> Decision:
    """An end that is left out is the same as the start."""
    misnamed = [name for name in _OTHER_NAMES if name in cells]
    if "column" not in cells and misnamed:
        raise InputError(f"{where}: it has '{misnamed[0]}', where the log's column must be named under 'column'.")
    column = cells.get("column", "")
    first_row = cells.get("first_row") or cells.get("row")
    if first_row:
        first = _row_number(first_row, where)
        last = _row_number(cells.get("last_row") or first_row, where)
        if last < first:
            raise InputError(f"{where}: its last row, {last}, is before its first, {first}.")
        return Decision(keeps, where, column, rows=(first, last), cells=cells)
    if not cells.get("first_time") or not cells.get("last_time"):
        raise InputError(f"{where} needs first_row and last_row, or first_time and last_time.")
    return Decision(keeps, where, column, times=(cells["first_time"], cells["last_time"]), cells=cells)


def _as_text(value: Any) -> str:
    return "" if value is None or str(value) in ("nan", "NaT", "<NA>") else str(value)


def read_decisions(given: Any, keeps: bool) -> list[Decision]:
    """From a file's path, a frame, or mappings with the names of that file's header. None gives none."""
    if given is None:
        return []
    if isinstance(given, str | os.PathLike):
        lines = read_decision_lines(Path(given))
        return [_decision(keeps, f"{os.fspath(given)}, line {number}", cells) for number, cells in lines]
    if is_frame(given):
        given = given.to_dicts() if hasattr(given, "to_dicts") else given.to_dict("records")
    name = "keep" if keeps else "reject"
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError(f"{name} must be a path, a frame or a list of dictionaries.")
    decisions = []
    for at, entry in enumerate(given):
        if not isinstance(entry, Mapping):
            raise InputError(f"{name}[{at}] must be a dictionary with column, first_row and last_row.")
        decisions.append(
            _decision(keeps, f"{name}[{at}]", {header_key(str(key)): _as_text(value) for key, value in entry.items()})
        )
    return decisions


def _slot(decision: Decision, log: Log) -> int | None:
    """Its column among the chosen ones, or None for all. The apostrophe that a CSV puts before a formula is dropped."""
    name = decision.column
    if not name:
        return None
    found = matching(name, log.names) or matching(name.removeprefix("'"), log.names)
    found = found or matching(f"column {name}", log.names)  # those of an array
    if len(found) != 1:
        raise InputError(f"{decision.where}: {log.name} has no column '{name}'. It has {listing(log.names, 12)}.")
    if found[0] not in log.chosen:
        raise InputError(f"{decision.where}: {name} is not checked ({log.passed_over[found[0]]}).")
    return log.chosen.index(found[0])


class Overruling:
    """Applies decisions to the rows as they pass."""

    def __init__(self, decisions: list[Decision], log: Log, timeline: Timeline | None, group: int | None) -> None:
        self._decisions = decisions
        self._log_name = log.name
        self._timeline = timeline
        self._slots = [_slot(each, log) for each in decisions]
        group_key = None if group is None else header_key(log.names[group])
        self._devices = [None if group_key is None else each.cells.get(group_key) for each in decisions]
        self._is_timed = np.array([each.times is not None for each in decisions], dtype=bool)
        self._spans = np.array([each.rows or (np.nan, np.nan) for each in decisions], dtype=float).reshape(-1, 2)
        """In rows, or on the timeline once that has begun."""
        self._has_matched = np.zeros(len(decisions), dtype=bool)
        self.kept = 0
        """Cells that would have been changed, or were suspect."""
        self.rejected = 0
        if self._is_timed.any() and timeline is None:
            where = decisions[int(self._is_timed.argmax())].where
            raise InputError(f"{where} gives times, but {log.name} has none. Name them with --time, or give rows.")

    def _place_times(self, timeline: Timeline) -> None:
        for at in np.flatnonzero(np.isnan(self._spans[:, 0])).tolist():
            decision = self._decisions[at]
            assert decision.times is not None
            try:
                self._spans[at] = timeline.span(*decision.times)
            except InputError as error:
                raise InputError(f"{decision.where}: {error}") from None

    def _reaching(self, first: int, count: int, times: Array | None) -> Iterable[tuple[int, Mask]]:
        """Each decision that covers some of these rows, and which."""
        axes: list[tuple[Mask, Any]] = [(~self._is_timed, first + np.arange(count))]
        if self._timeline is not None and times is not None and np.isfinite(times).any():
            self._place_times(self._timeline)
            axes.append((self._is_timed, times))
            if self._is_timed.any() and not self._timeline.has_days and np.nanmax(np.abs(times)) >= SECONDS_A_DAY:
                where = self._decisions[int(self._is_timed.argmax())].where
                raise InputError(f"{where}: the log's times have no date, and come again after a day. Give rows.")
        for is_own, places in axes:
            starts, ends = self._spans.T
            for at in np.flatnonzero(is_own & (starts <= np.nanmax(places)) & (ends >= np.nanmin(places))).tolist():
                yield at, (places >= starts[at]) & (places <= ends[at])

    def apply(self, first: int, rows: Repaired, times: Array | None, ids: Times | None, is_sensor: Mask) -> None:
        """Relabel the `rows`, which start at row `first` of the log and have these `times` and devices' `ids`.

        A decision with no column is for the cells that `is_sensor` marks, and not for counters or switches.
        """
        if not self._decisions or not len(rows.labels):
            return
        rows_by_device: dict[str, Any] = dict(by_device(ids)) if any(self._devices) else {}
        keepers = np.full(rows.labels.shape, -1)
        rejecters = np.full(rows.labels.shape, -1)
        for at, is_covered in self._reaching(first, len(rows.labels), times):
            if self._devices[at]:
                is_covered &= np.isin(np.arange(len(is_covered)), rows_by_device.get(self._devices[at] or "", []))
            self._has_matched[at] |= is_covered.any()
            owners = keepers if self._decisions[at].keeps else rejecters
            if self._slots[at] is None:
                owners[is_covered[:, None] & is_sensor] = at
            else:
                owners[is_covered, self._slots[at]] = at

        is_kept = keepers >= 0
        is_rejected = rejecters >= 0
        for row, slot in np.argwhere(is_kept & is_rejected)[:1].tolist():
            keeper = self._decisions[keepers[row, slot]]
            rejecter = self._decisions[rejecters[row, slot]]
            raise InputError(f"{keeper.where} keeps a cell of row {first + row}, which {rejecter.where} rejects.")
        self._relabel(rows, is_kept, is_rejected)

    def _relabel(self, rows: Repaired, is_kept: Mask, is_rejected: Mask) -> None:
        """A rejected cell keeps the estimate that it has, and is otherwise emptied. A decided gap is not filled."""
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

    def finish(self, rows: int) -> None:
        """The log has ended after so many `rows`."""
        for decision, device, has_matched in zip(self._decisions, self._devices, self._has_matched, strict=True):
            if decision.rows is not None and decision.rows[1] >= rows:
                size = f"{self._log_name} has {counted(rows, 'row')}, from 0"
                raise InputError(f"{decision.where}: there is no row {decision.rows[1]}. {size}.")
            if not has_matched:
                first, last = decision.times or decision.rows or ("", "")
                whose = f" of {device}" if device else ""
                advice = " If its day and month can be swapped, write the times as it does." if decision.times else ""
                raise InputError(
                    f"{decision.where}: {self._log_name} has no row{whose} from {first} to {last}.{advice}"
                )
