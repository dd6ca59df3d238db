"""This module declares the flags of `orhorls run`."""

from pathlib import Path
from typing import Annotated

import typer

from .. import flags
from ..flags import option


def run(
    context: typer.Context,
    file: flags.FileOrSound,
    method: Annotated[
        str | None,
        option("Method", "NAME", "One of orhorls methods, or your own FILE.py:CLASS. Default: or-rls-auto."),
    ] = None,
    forgetting: flags.Forgetting = None,
    warmup: flags.Warmup = None,
    ridge: flags.Ridge = None,
    warm_stats: flags.WarmStats = None,
    x: flags.X = None,
    y: flags.Y = None,
    x_file: flags.XFile = None,
    time: flags.Time = None,
    sheet: flags.Sheet = None,
    missing: flags.Missing = None,
    skip_rows: flags.SkipRows = None,
    time_axis: flags.TimeAxis = None,
    auto: flags.Auto = False,
    validate: flags.Validate = None,
    intercept: flags.Intercept = None,
    x_lags: flags.XLags = None,
    y_lags: flags.YLags = None,
    delay: flags.Delay = None,
    prune: flags.Prune = None,
    detect_changes: flags.DetectChanges = None,
    out: Annotated[
        Path | None, option("Output", "FILE", "Each row's prediction and outliers: HDF5, .csv, .parquet or - (CSV).")
    ] = None,
    residual: Annotated[
        Path | None, option("Output", "FILE", "Each reading less its prediction: as --out, or .wav or .flac.")
    ] = None,
    export: flags.Export = None,
    plot: flags.Plot = None,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
    save_state: Annotated[
        Path | None, option("State", "FILE", "Save all that was learnt, at the end and on Ctrl-C.")
    ] = None,
    save_every: Annotated[
        float | None, option("State", "SEC", "Also save it every so many seconds. Default: 10.", min=0.01)
    ] = None,
    load_state: Annotated[
        Path | None, option("State", "FILE", "Go on from a file that --save-state wrote. It names the columns.")
    ] = None,
    from_row: Annotated[int, option("State", "ROW", "Start at this data row of FILE, from 0.", min=0)] = 0,
    freeze: Annotated[
        bool, option("State", None, "Apply a saved model, and learn nothing. The outputs may be absent.", "--freeze")
    ] = False,
    chunk_size: flags.ChunkSize = None,
    threshold: flags.Threshold = None,
    outlier_weight: flags.OutlierWeight = None,
    mcp_theta: flags.McpTheta = None,
    max_iter: flags.MaxIter = None,
    tol: flags.Tol = None,
    outliers_until: flags.OutliersUntil = None,
    noise_cov: flags.NoiseCov = None,
    prior: flags.Prior = None,
    prior_weight: flags.PriorWeight = None,
    alpha: flags.Alpha = None,
    epsilon: flags.Epsilon = None,
    literal: flags.Literal = False,
    header: flags.Header = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    bad_lines: flags.BadLines = None,
) -> None:
    """Learn row by row how outputs depend on inputs, predict them, and flag the bad readings.

    It fits y = F x, where x are the columns of --x and y those of --y, and prints F and the share of bad readings.

    If you do not know which inputs or lags to use, give --y and --auto. For a plant's gains and time constants,
    use identify.

    Example: orhorls run sample_data/sensor_log.csv --x 2-5 --y 6-8 --intercept
    """
    # These imports wait until the command runs, so that help does not load NumPy.
    from ...files.outputs.atomic import standard_output_as_dash
    from .execution import execute
    from .request import RunRequest

    request = RunRequest(
        file=file,
        selection=flags.selection_from(context.params),
        method=method,
        options=flags.estimator_options(context.params),
        noise_cov=noise_cov,
        out=standard_output_as_dash(out),
        residual=standard_output_as_dash(residual),
        plot=plot,
        export=export,
        save_state=standard_output_as_dash(save_state),
        save_every=save_every,
        load_state=load_state,
        from_row=from_row,
        freeze=freeze,
        chunk_size=chunk_size,
        as_json=as_json,
        quiet=quiet,
        auto=auto,
        validate=validate,
    )
    execute(request)
