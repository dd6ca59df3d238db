"""This module declares the flags and the help text of `orhorls identify`."""

import glob
import os
from pathlib import Path
from typing import Annotated

import typer

from .. import flags
from ..flags import option


def _expanded(path: Path) -> list[Path]:
    """Return the files that match `path` as a pattern such as *.csv, which Windows shells leave to the program.

    A path that exists, or that matches nothing, is returned as the only item.
    """
    if os.path.lexists(path):
        return [path]
    matches = sorted(glob.glob(str(path)))
    if not matches:
        return [path]
    return [Path(match) for match in matches]


def identify(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Logs of one plant, in any format that run reads. - reads a pipe."),
    ],
    x: Annotated[
        str | None,
        option("Columns", "LIST", "Inputs: names, numbers from 1 or ranges. Default: the columns that act.", "--x"),
    ] = None,
    y: flags.Y = None,
    time: flags.Time = None,
    sheet: flags.Sheet = None,
    missing: flags.Missing = None,
    skip_rows: flags.SkipRows = None,
    time_axis: flags.TimeAxis = None,
    model: Annotated[
        str,
        option("Model", "KIND", "auto (default), process (a gain, dead time and up to two lags) or an order to 20."),
    ] = "auto",
    before: Annotated[
        list[str] | None,
        option("Model", "COLUMN=VALUE", "An input's value before the log began, with the plant at rest. Repeatable."),
    ] = None,
    dead_time: Annotated[
        list[str] | None,
        option("Model", "[COLUMN=]TIME", "A dead time that you know, in the unit of the times. Repeatable."),
    ] = None,
    load_model: Annotated[
        Path | None, option("Model", "FILE", "Simulate the log with a model from --export, and learn nothing.")
    ] = None,
    validate: flags.Validate = None,
    test: Annotated[
        Path | None, option("Model", "FILE", "Test the model on another log with the same columns.")
    ] = None,
    out: Annotated[
        Path | None, option("Output", "FILE", "Each row's simulation and outliers: HDF5, .csv, .parquet or - (CSV).")
    ] = None,
    export: flags.Export = None,
    plot: flags.Plot = None,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
    header: flags.Header = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    bad_lines: flags.BadLines = None,
) -> None:
    """Find a plant's gains, time constants and dead times, and a model that simulates it.

    Name the outputs with --y. It chooses the inputs and the kind of model, and holds the whole log in memory.

    Example: orhorls identify sample_data/step_test.csv --y outlet
    """
    # These imports wait until the command runs, so that `orhorls --help` starts quickly.
    from ...files.outputs.atomic import standard_output_as_dash
    from .execution import IdentifyRequest, execute

    request = IdentifyRequest(
        files=[match for path in files for match in _expanded(path)],
        selection=flags.selection_from(context.params),
        model=model,
        before=before or [],
        dead_times=dead_time or [],
        load_model=load_model,
        validate=validate,
        test=test,
        out=standard_output_as_dash(out),
        export=export,
        plot=plot,
        as_json=as_json,
        quiet=quiet,
    )
    execute(request)
