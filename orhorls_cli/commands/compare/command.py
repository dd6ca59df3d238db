"""This module declares the flags of `orhorls compare`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ...errors import InputError
from .. import flags
from ..flags import option
from ..simulate import SCENARIO_HELP


def attach_csv_name(arguments: list[str]) -> list[str]:
    """Return the command line `arguments`, with a bare `--csv` of `compare` replaced by `--csv=-`, which prints.

    `--csv` may stand alone or take a name, which Typer has no way to declare. The next argument is its name only if
    that ends in .csv, or stands for standard output.
    """
    if arguments[:1] != ["compare"]:
        return arguments
    result = []
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=True):
        is_standard_output = following in ("-", "/dev/stdout")
        is_csv_name = following.lower().endswith(".csv") and not following.startswith("-")
        if argument == "--csv" and not (is_standard_output or is_csv_name):
            result.append("--csv=-")
        else:
            result.append(argument)
    return result


def _refuse_misplaced_flags(values: Mapping[str, Any], has_file: bool, scenario_flags: tuple[str, ...]) -> None:
    """Raise InputError for a flag of simulated trials that comes with a file, or a flag for a file without one.

    `values` holds all parsed flags of `compare`, and `scenario_flags` names those that change the simulated data.
    """
    if has_file:
        valued_flags = ("scenario", "trials", "seed", "scheduler", *scenario_flags)
        switches = ["paper", "tune"]
        problem = "is for simulated trials: leave out either it or FILE"
    else:
        valued_flags = (*flags.SELECTION, "noise_cov", "validate")
        switches = ["auto"]
        problem = "needs a FILE to read"
    misplaced = list(flags.given(values, valued_flags))
    misplaced += [name for name in switches if values[name]]
    if misplaced:
        raise InputError(f"--{misplaced[0].replace('_', '-')} {problem}.")


def compare(
    context: typer.Context,
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="A recording. Without one, simulated trials are run.")
    ] = None,
    methods: Annotated[
        str | None,
        option(
            "Contest",
            "LIST",
            "Names from orhorls methods, or your own FILE.py:CLASS, with commas. Each may have settings, "
            r"as in rlm\[width=2,window=9]. Default: the ten compiled methods.",
        ),
    ] = None,
    scenario: Annotated[str | None, option("Contest", "NAME", f"{SCENARIO_HELP}; or all.")] = None,
    trials: Annotated[
        int | None, option("Contest", "N", "Simulated datasets. Default: 20, or 100 with --paper.", min=1)
    ] = None,
    seed: Annotated[
        int | None, option("Contest", "N", "The first trial's seed; the rest count up. Default: 0.")
    ] = None,
    paper: Annotated[
        bool, option("Contest", None, "Repeat the paper's study, with its settings, scenarios and methods.", "--paper")
    ] = False,
    tune: Annotated[
        bool, option("Contest", None, "First search for each method's best settings, on other seeds.", "--tune")
    ] = False,
    sweep: Annotated[
        list[str] | None,
        option(
            "Contest",
            "FLAG=A,B,C",
            "Repeat the contest for each value of a scenario's flag or a method's option. Two sweeps make a grid.",
        ),
    ] = None,
    jobs: Annotated[int | None, option("Contest", "N", "Processes. Default: -1, one a core.")] = None,
    scheduler: Annotated[str | None, option("Contest", "ADDRESS", "Run the trials on this Dask cluster.")] = None,
    out: Annotated[
        Path | None,
        option(
            "Output",
            "FILE",
            "The results, with the errors by row and by trial, as HDF5; or the table as .csv or .parquet.",
        ),
    ] = None,
    plot: flags.Plot = None,
    db: Annotated[
        bool, option("Output", None, "Give the errors in decibels, in the plot and the printed table.", "--db")
    ] = False,
    as_json: flags.Json = False,
    csv: Annotated[
        Path | None, option("Output", "[NAME.csv]", "Print the table as CSV, or write it to NAME.csv.")
    ] = None,
    quiet: flags.Quiet = False,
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
    samples: flags.Samples = None,
    n_inputs: flags.NInputs = None,
    n_outputs: flags.NOutputs = None,
    snr_db: flags.SnrDb = None,
    outlier_prob: flags.OutlierProb = None,
    outlier_var: flags.OutlierVar = None,
    ar_norm: flags.ArNorm = None,
    sparsity: flags.Sparsity = None,
    input_rank: flags.InputRank = None,
    change_at: flags.ChangeAt = None,
    taps: flags.Taps = None,
    input_pole: flags.InputPole = None,
    impulses: flags.Impulses = None,
    walk: flags.Walk = None,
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
    """Rank the methods on your file, or on simulated data.

    It prints each method's error and speed, the most accurate first. A flag goes to every method that can use it.

    Example: orhorls compare --scenario sparse --trials 5 --plot sparse.png
    """
    # These imports wait until the command runs, so that help does not load NumPy or Numba.
    from ...experiments.protocol import class_settings
    from ...experiments.scenarios import OVERRIDES
    from ...files.outputs.atomic import standard_output_as_dash
    from .execution import execute
    from .request import CompareRequest
    from .sweeps import read_sweeps

    values = context.params
    options = flags.estimator_options(values)
    overrides = flags.given(values, OVERRIDES)
    selection = flags.selection_from(values)
    sweeps = []
    if sweep:
        sweeps = read_sweeps(sweep, given=[*options, *overrides], settings=class_settings(methods))
    request = CompareRequest(
        file=file,
        methods=methods,
        options=options,
        selection=selection,
        noise_cov=noise_cov,
        scenario=scenario,
        overrides=overrides,
        trials=trials,
        seed=seed or 0,
        paper=paper,
        tune=tune,
        jobs=-1 if jobs is None else jobs,
        scheduler=scheduler,
        out=standard_output_as_dash(out),
        plot=plot,
        csv=standard_output_as_dash(csv),
        as_json=as_json,
        quiet=quiet,
        auto=auto,
        validate=validate,
        sweeps=sweeps,
        in_decibels=db,
    )
    _refuse_misplaced_flags(values, has_file=file is not None, scenario_flags=OVERRIDES)
    execute(request)
