"""This module declares the flags and the help text of `orhorls clean`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from .. import flags
from ..flags import option


def clean(
    context: typer.Context,
    file: flags.File,
    out: Annotated[
        Path | None, option("Output", "FILE", "The repaired table; - streams it. Without it, only a summary.")
    ] = None,
    faults: Annotated[Path | None, option("Output", "FILE", "A CSV with a line for each run of bad cells.")] = None,
    suspects: Annotated[
        Path | None, option("Output", "FILE", "The same for the cells that are doubted, but left as they are.")
    ] = None,
    quality_flags: Annotated[
        Path | None,
        option(
            "Output", "FILE", "Each cell's QARTOD flag: 1 good, 2 not judged, 3 suspect, 4 bad, 9 missing.", "--flags"
        ),
    ] = None,
    audit: Annotated[
        Path | None, option("Output", "FILE", "A CSV with a line for each changed cell, before and after.")
    ] = None,
    plot: flags.Plot = None,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
    repair: Annotated[
        str, option("Repair", "WHICH", "sure (default) changes what is surely bad; all changes the suspect cells too.")
    ] = "sure",
    keep: Annotated[
        Path | None,
        option("Repair", "FILE", "Cells to leave as they are: lines of --faults, or spans of rows or times."),
    ] = None,
    reject: Annotated[
        Path | None, option("Repair", "FILE", "Cells to treat as bad: lines of --suspects, or spans of rows or times.")
    ] = None,
    ranges: Annotated[
        list[str] | None,
        option("Repair", "COLUMN=LO:HI", "What a sensor can read; an end may be left out. Repeatable.", "--range"),
    ] = None,
    fill: Annotated[
        str, option("Repair", "WITH", "What replaces a bad cell: estimate (default) or blank.")
    ] = "estimate",
    fill_gaps: Annotated[bool, option("Repair", None, "Also estimate gaps of up to 8 rows.", "--fill-gaps")] = False,
    columns: Annotated[
        str | None, option("Columns", "LIST", "Names, numbers from 1 or ranges to check. Default: every sensor.")
    ] = None,
    group: Annotated[
        str | None, option("Columns", "COLUMN", "A device's id: rows that share it are judged by themselves.")
    ] = None,
    time: flags.Time = None,
    sheet: flags.Sheet = None,
    missing: flags.Missing = None,
    skip_rows: flags.SkipRows = None,
    time_axis: flags.TimeAxis = None,
    header: flags.Header = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    bad_lines: flags.BadLines = None,
    chunk_size: flags.ChunkSize = None,
) -> None:
    """Repair the error codes, spikes and bursts of a log, and mark what else is doubtful.

    It needs no inputs or outputs named. --out gets the same log, with only the surely bad cells changed.

    Example: orhorls clean sample_data/glitchy_log.csv --out clean.csv
    """
    # These imports wait until the command runs, so that `--help` does not load NumPy.
    from ...files.outputs.atomic import standard_output_as_dash
    from .execution import CleanRequest, execute

    selection = replace(flags.selection_from(context.params), columns=columns, group=group)
    request = CleanRequest(
        file=file,
        selection=selection,
        out=standard_output_as_dash(out),
        faults=standard_output_as_dash(faults),
        suspects=standard_output_as_dash(suspects),
        flags=standard_output_as_dash(quality_flags),
        audit=standard_output_as_dash(audit),
        keep=keep,
        reject=reject,
        plot=plot,
        repair=repair,
        ranges=ranges or [],
        fill=fill,
        fill_gaps=fill_gaps,
        chunk_size=chunk_size,
        as_json=as_json,
        quiet=quiet,
    )
    execute(request)
