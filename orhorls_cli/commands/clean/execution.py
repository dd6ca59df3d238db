"""`orhorls clean`: carrying out a request."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ... import limits
from ...errors import InputError
from ...files.columns import pick
from ...files.log import Log
from ...files.outputs.atomic import check_targets
from ...files.outputs.names import HDF5, PARQUET, TEXT, check_repaired_name, misleading_name
from ...files.outputs.repaired import open_repaired
from ...files.source import Selection
from ...files.whole_log import open_whole_log
from ...pipeline.clean.decisions import read_decisions
from ...report.console import console, progress
from ..flags import check_plot
from ..reporting import conclude, pass_on, telling_of_compiling
from ..warning import closing_entries, warn

if TYPE_CHECKING:
    from ...pipeline.clean.cleaning import Advance


@dataclass(frozen=True)
class Request:
    file: Path
    selection: Selection
    out: Path | None
    faults: Path | None
    suspects: Path | None
    flags: Path | None
    audit: Path | None
    keep: Path | None
    reject: Path | None
    plot: Path | None
    repair: str
    ranges: list[str]
    fill: str
    fill_gaps: bool
    chunk_size: int | None
    as_json: bool
    quiet: bool

    @property
    def tables(self) -> dict[str, Path | None]:
        return {
            "--out": self.out,
            "--faults": self.faults,
            "--suspects": self.suspects,
            "--flags": self.flags,
            "--audit": self.audit,
        }

    @property
    def streaming(self) -> bool:
        return "-" in map(str, self.tables.values())


def _check(request: Request) -> None:
    if request.fill not in ("estimate", "blank"):
        raise InputError(f"--fill must be 'estimate' or 'blank', not '{request.fill}'.")
    if request.out is None and (request.fill_gaps or request.fill == "blank"):
        raise InputError(
            f"{'--fill-gaps' if request.fill_gaps else '--fill'} applies to the repaired table: give --out."
        )
    if request.repair not in ("sure", "all"):
        raise InputError(f"--repair must be 'sure' or 'all', not '{request.repair}'.")
    targets = request.tables | {"--plot": request.plot}
    printing = [flag for flag, path in targets.items() if str(path) == "-"]
    if len(printing) > 1:
        raise InputError(f"{printing[0]} and {printing[1]} would both print. Give one a file name.")
    check_repaired_name(request.out)
    warn(misleading_name("--faults", request.faults, TEXT))
    warn(misleading_name("--suspects", request.suspects, TEXT))
    warn(misleading_name("--flags", request.flags, TEXT, PARQUET, HDF5))
    warn(misleading_name("--audit", request.audit, TEXT))
    check_plot(request.plot)
    check_targets(targets, [request.file, *filter(None, [request.keep, request.reject])])


def _ranges(specs: list[str], log: Log) -> dict[int, tuple[float | None, float | None]]:
    """By column of the log."""
    found: dict[int, tuple[float | None, float | None]] = {}
    for spec in specs:
        name, _, ends = spec.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            low = high = None
        if not name or (low is None and high is None):
            raise InputError(f"--range takes COLUMN=LO:HI, such as rh=0:100 or rain=0:, not '{spec}'.")
        for column in pick(name, "--range", log.names, log.name):
            if column not in log.chosen:
                raise InputError(f"--range: {log.names[column]} is not checked ({log.passed_over[column]}).")
            if column in found:
                raise InputError(f"--range: {log.names[column]} has two ranges.")
            found[column] = low, high
    return found


@contextlib.contextmanager
def _progress(title: str, request: Request, log: Log) -> Iterator["Advance"]:
    is_hidden = request.quiet or (request.streaming and console().is_terminal)
    with progress(title, log.rows, "rows", is_hidden) as advance:

        def advance_and_tell(rows: int, total: int | None) -> None:
            advance(rows, total)
            pass_on(log.remarks, request.quiet)

        yield advance_and_tell


def execute(request: Request) -> None:
    _check(request)
    decisions = read_decisions(request.keep, keeps=True) + read_decisions(request.reject, keeps=False)
    with contextlib.ExitStack() as stack:
        whole = stack.enter_context(open_whole_log(request.file, request.selection))
        log = whole.log
        limits.require(f"{log.name}: columns to check (choose fewer with --columns)", len(log.chosen), limits.SENSORS)
        pass_on(log.remarks, request.quiet)
        ranges = _ranges(request.ranges, log)
        from ...pipeline.clean.cleaning import Cleaning, Options  # loads Numba, now that the request is good
        from ...pipeline.clean.records import RecordPaths, recording
        from ...report.cleaning import Envelopes, print_cleaning
        from ...report.close_ups import CloseUps

        options = Options(
            repair=request.repair,
            ranges=ranges,
            every_column=request.selection.columns is not None,
            blank=request.fill == "blank",
            fill_gaps=request.fill_gaps,
            chunk_size=request.chunk_size,
            decisions=decisions,
        )
        stack.enter_context(telling_of_compiling(request.quiet))
        with _progress("Surveying", request, log) as advance:
            cleaning = Cleaning(whole, options, advance)

        writer = stack.enter_context(open_repaired(request.out, whole))
        envelopes = Envelopes(len(log.chosen))
        close_ups = CloseUps(len(log.chosen))
        if request.plot is not None:
            cleaning.row_sinks += [envelopes, close_ups]
        paths = RecordPaths(request.faults, request.suspects, request.flags, request.audit)
        with recording(cleaning, paths), _progress("Cleaning", request, log) as advance:
            cleaning.run(writer, advance)
        pass_on(log.remarks, request.quiet)
        warn(*cleaning.findings())
    summary = cleaning.summary() | closing_entries()

    def figure(path: Path) -> bytes:
        from ...report.cleaning_plot import cleaning_figure

        return cleaning_figure(
            envelopes, close_ups.largest(), cleaning.checked, Path(log.name).name, log.time_name, summary, path
        )

    conclude(summary, print_cleaning, request, None, figure)
