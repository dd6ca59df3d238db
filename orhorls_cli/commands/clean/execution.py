"""This module runs `orhorls clean`: it checks the flags, cleans the log, and reports the result."""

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
from ..reporting import compilation_notice, print_remarks, report_results
from ..warning import common_json_entries, warn

if TYPE_CHECKING:
    from ...pipeline.clean.cleaning import Advance


@dataclass(frozen=True)
class CleanRequest:
    """The arguments of `orhorls clean`. An output whose path is None is not written, and the path "-" prints it."""

    file: Path
    """The log to clean, or "-" for standard input."""
    selection: Selection
    """How to read the log, and which of its columns to check or to group by."""
    out: Path | None
    """Where to write the repaired log."""
    faults: Path | None
    """Where to write a line for each run of consecutive cells in a column that were judged bad and changed."""
    suspects: Path | None
    """Where to write a line for each run of consecutive cells in a column that are doubted, but left unchanged."""
    flags: Path | None
    """Where to write each cell's QARTOD quality flag: 1 good, 2 not judged, 3 suspect, 4 bad or 9 missing."""
    audit: Path | None
    """Where to write a line for each changed cell, with its content before and after."""
    keep: Path | None
    """A file that lists cells to leave as they are, or None."""
    reject: Path | None
    """A file that lists cells to treat as bad, or None."""
    plot: Path | None
    """The image file to draw the figure in, or None for no figure."""
    repair: str
    """Which cells are changed: "sure" for those that are surely bad, or "all" for the merely doubtful ones too."""
    ranges: list[str]
    """The text of each `--range`, which gives the values that a sensor can read as COLUMN=LO:HI, such as "rh=0:100"."""
    fill: str
    """What replaces a bad cell: "estimate" or "blank"."""
    fill_gaps: bool
    """Whether runs of up to 8 missing readings in a column are filled with estimates."""
    chunk_size: int | None
    """The most rows that are processed at a time, or None for the default. It changes no result."""
    as_json: bool
    """Whether the summary is printed as JSON instead of as text."""
    quiet: bool
    """Whether progress and notes are left out."""

    @property
    def tables(self) -> dict[str, Path | None]:
        """The path of each table that the command can write, by its flag. It is None if the flag was not given."""
        return {
            "--out": self.out,
            "--faults": self.faults,
            "--suspects": self.suspects,
            "--flags": self.flags,
            "--audit": self.audit,
        }

    @property
    def streaming(self) -> bool:
        """Whether a table goes to standard output, in which case the summary must go to standard error."""
        return any(str(path) == "-" for path in self.tables.values())


def _check(request: CleanRequest) -> None:
    """Raise `InputError` for flags that are invalid or in conflict, and warn of misleading names of output files."""
    if request.fill not in ("estimate", "blank"):
        raise InputError(f"--fill must be 'estimate' or 'blank', not '{request.fill}'.")
    if request.out is None and (request.fill_gaps or request.fill == "blank"):
        given_flag = "--fill-gaps" if request.fill_gaps else "--fill"
        raise InputError(f"{given_flag} applies to the repaired table: give --out.")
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
    input_files = [path for path in (request.file, request.keep, request.reject) if path is not None]
    check_targets(targets, input_files)


def _parse_ranges(specs: list[str], log: Log) -> dict[int, tuple[float | None, float | None]]:
    """Return the (low, high) of each `--range` in `specs`, by the index of its column in the `log`.

    A spec has the form COLUMN=LO:HI, and an end that is left out becomes None: "rain=0:" gives (0.0, None). Raises
    `InputError` for a malformed spec, for a column that is not among those being cleaned, and for a column with two
    ranges.
    """
    found: dict[int, tuple[float | None, float | None]] = {}
    for spec in specs:
        name, _, ends = spec.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            low = None
            high = None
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
def _progress(title: str, request: CleanRequest, log: Log) -> Iterator["Advance"]:
    """Show a progress bar with the `title`, and yield the function that advances it by some rows.

    That function also prints any new notes and warnings of the `log`'s reader. The bar is hidden by `--quiet`, and when
    a table is being printed to the terminal.
    """
    is_hidden = request.quiet or (request.streaming and console().is_terminal)
    with progress(title, log.rows, "rows", is_hidden) as advance:

        def advance_and_print_remarks(rows: int, total: int | None) -> None:
            advance(rows, total)
            print_remarks(log.remarks, request.quiet)

        yield advance_and_print_remarks


def execute(request: CleanRequest) -> None:
    """Clean the log of the `request`, write the files that it asks for, and print the warnings and the summary."""
    _check(request)
    decisions = read_decisions(request.keep, keeps=True) + read_decisions(request.reject, keeps=False)
    with contextlib.ExitStack() as stack:
        whole = stack.enter_context(open_whole_log(request.file, request.selection))
        log = whole.log
        limits.require(f"{log.name}: columns to check (choose fewer with --columns)", len(log.chosen), limits.SENSORS)
        print_remarks(log.remarks, request.quiet)
        ranges = _parse_ranges(request.ranges, log)

        # The cleaning loads Numba, which is slow, so these imports wait until the request is known to be valid.
        from ...pipeline.clean.cleaning import Cleaning, CleaningOptions
        from ...pipeline.clean.records import RecordPaths, recording
        from ...report.cleaning import Envelopes, print_cleaning
        from ...report.close_ups import CloseUps

        options = CleaningOptions(
            repair=request.repair,
            ranges=ranges,
            every_column=request.selection.columns is not None,
            blank=request.fill == "blank",
            fill_gaps=request.fill_gaps,
            chunk_size=request.chunk_size,
            decisions=decisions,
        )
        stack.enter_context(compilation_notice(request.quiet))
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
        print_remarks(log.remarks, request.quiet)
        warn(*cleaning.findings())
    summary = cleaning.summary() | common_json_entries()

    def figure(path: Path) -> bytes:
        """Return the bytes of the figure, in the image format that the suffix of `path` names."""
        # This import loads Matplotlib, so it waits until a figure is wanted.
        from ...report.cleaning_plot import cleaning_figure

        return cleaning_figure(
            envelopes, close_ups.largest(), cleaning.checked, Path(log.name).name, log.time_name, summary, path
        )

    report_results(summary, print_cleaning, request, None, figure)
