"""This module declares the flags and the help text of `orhorls cancel`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ...pipeline.cancel.options import DEFAULT_TAIL
from .. import flags
from ..flags import option


def cancel(
    context: typer.Context,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="The signal with the echo: WAV, FLAC, or a file of arrays.")
    ],
    reference: Annotated[Path, option("Signals", "FILE", "What the loudspeakers played, or the interference alone.")],
    tail: Annotated[
        float, option("Signals", "SECONDS", f"How long the path is. Default: {DEFAULT_TAIL}. At most 2.")
    ] = DEFAULT_TAIL,
    delay: Annotated[
        str,
        option("Signals", "SECONDS", "How much later the recording hears the reference. Default: auto, up to 1 s."),
    ] = "auto",
    rate: Annotated[float | None, option("Signals", "HZ", "Samples a second, where neither file is sound.")] = None,
    out: Annotated[
        Path | None, option("Output", "FILE", "What is left of the recording: .wav, .flac, .h5, .csv or .parquet.")
    ] = None,
    plot: flags.Plot = None,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
    x: Annotated[
        str | None, option("Columns", "LIST", "The reference's channels, arrays or columns. Default: all.", "--x")
    ] = None,
    y: Annotated[str | None, option("Columns", "LIST", "The same for the recording.", "--y")] = None,
    time_axis: flags.TimeAxis = None,
    sheet: flags.Sheet = None,
    header: flags.Header = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
) -> None:
    """Remove from a recording whatever a reference explains, such as a loudspeaker's echo.

    It needs no settings. Both files may have several channels, and a talker may speak over the echo.

    --out voice.wav writes what is left. Example:

    orhorls cancel sample_data/room.flac --reference sample_data/music.flac
    """
    # These imports wait until the command runs, so that `--help` does not load NumPy.
    from ...files.outputs.atomic import standard_output_as_dash
    from .execution import CancelRequest, execute

    request = CancelRequest(
        recording=recording,
        reference=reference,
        selection=replace(flags.selection_from(context.params), takes_complex=True),
        tail=tail,
        delay=delay,
        rate=rate,
        out=standard_output_as_dash(out),
        plot=plot,
        as_json=as_json,
        quiet=quiet,
    )
    execute(request)
