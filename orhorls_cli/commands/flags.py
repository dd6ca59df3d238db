"""This module declares the flags that more than one command takes, and reads their values.

Each capitalised name is the annotation of a command's parameter, and holds that flag's type and help text. A flag that
the user left out is None, or False for a plain switch, so that the layers below can apply their own defaults.
"""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
"""The file name suffixes that `--plot` accepts."""
_ALLOWED_WORDS = {"time_axis": ("rows", "columns"), "decimal": (".", ","), "bad_lines": ("error", "skip")}
"""The two values that each of these command-line flags for reading a file may have."""


def option(panel: str, metavar: str | None, text: str, *names: str, **more: Any) -> Any:
    """Return a Typer option with the help `text`, listed under the heading `panel` in the help.

    `metavar` stands for the value in the help, and is None for a switch. `names` spell the flag, if Typer should not
    derive it from the parameter's name. `more` is passed on to `typer.Option`.
    """
    return typer.Option(*names, metavar=metavar or " ", help=text, rich_help_panel=panel, show_default=False, **more)


def given(values: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Return the value of each flag in `names` that the user gave, out of all of a command's parsed `values`.

    A flag counts as left out if its value is None, or an empty list or tuple.
    """
    chosen = {name: values.get(name) for name in names}
    return {name: value for name, value in chosen.items() if value is not None and value not in ((), [])}


def selection_from(values: Mapping[str, Any]) -> Any:
    """Return the `Selection`, which says what to read from a file and how, for a command's parsed `values`."""
    from ..files.source import Selection  # Imported here, so that help does not wait for NumPy.

    chosen = given(values, SELECTION)
    for name, (first, second) in _ALLOWED_WORDS.items():
        if name in chosen and chosen[name] not in (first, second):
            raise InputError(f"--{name.replace('_', '-')} must be '{first}' or '{second}', not '{chosen[name]}'.")
    chosen["missing"] = tuple(chosen.get("missing", ()))
    if "x_file" in chosen:
        chosen["x_file"] = Path(chosen["x_file"])
    return Selection(**chosen)


def check_plot(path: Path | None) -> None:
    """Raise InputError if `--plot` names a file in a format that cannot be drawn."""
    if path is not None and path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"--plot {path}: the name must end in .png, .svg or .pdf.")


SELECTION: tuple[str, ...] = (
    "x",
    "y",
    "missing",
    "skip_rows",
    "time_axis",
    "header",
    "delimiter",
    "decimal",
    "encoding",
    "time",
    "sheet",
    "bad_lines",
    "x_file",
)
"""The flags that say what to read from a data file and how. Each has the name of its field in `Selection`."""

# The data file, its columns and its text format.
File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="CSV or other text, a workbook, Parquet, HDF5, MATLAB or NumPy. - reads a pipe."
    ),
]
FileOrSound = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="CSV or other text, a workbook, Parquet, HDF5, MATLAB, NumPy, WAV or FLAC. - reads a pipe.",
    ),
]
XFile = Annotated[
    Path | None,
    option("Columns", "FILE", "Take the inputs from this file, paired by row. Default for sound: every channel."),
]
ChunkSize = Annotated[int | None, option("Output", "N", "Rows at a time, at most. It changes no result.", min=1)]
X = Annotated[
    str | None,
    option("Columns", "LIST", "Inputs: names, numbers from 1, ranges (2-4), HDF5 paths or MATLAB variables.", "--x"),
]
Y = Annotated[
    str | None,
    option(
        "Columns",
        "LIST",
        "Outputs, named in the same way. Default: the arrays x and y, or columns x1, x2... y1, y2...",
        "--y",
    ),
]
Missing = Annotated[
    list[str] | None, option("Columns", "VALUE", "A value that stands for a missing reading, such as -999. Repeatable.")
]
Time = Annotated[str | None, option("Columns", "COLUMN", "Dates, times or numbers that say when each row was taken.")]
Sheet = Annotated[str | None, option("Columns", "NAME", "A workbook's sheet. Default: the only one with a table.")]
BadLines = Annotated[str | None, option("Text files", "MODE", "error (default), or skip: read a broken line as gaps.")]
SkipRows = Annotated[int | None, option("Columns", "N", "Lines of text, or samples of arrays, to pass over.", min=0)]
TimeAxis = Annotated[str | None, option("Columns", "AXIS", "rows or columns: where arrays have their samples.")]
Header = Annotated[
    bool | None, option("Text files", None, "Whether the first line holds names.", "--header/--no-header")
]
Delimiter = Annotated[str | None, option("Text files", "CHAR", "A character, tab or space. Default: detected.")]
Decimal = Annotated[str | None, option("Text files", "MARK", "The decimal mark, '.' or ','. Default: detected.")]
Encoding = Annotated[str | None, option("Text files", "NAME", "Such as cp1251. Default: detected.")]

# Options that every estimation method takes.
Forgetting = Annotated[
    str | None,
    option(
        "Method",
        "GAMMA",
        "For a system that drifts: auto, or a factor such as 0.995, which remembers 200 rows. Default: 1, all rows.",
    ),
]
Warmup = Annotated[
    int | None,
    option(
        "Method",
        "N",
        "Rows that are fitted all at once, to start from. Default: 500, more with many inputs. 0 needs --ridge DELTA.",
    ),
]
Ridge = Annotated[
    str | None,
    option(
        "Method",
        "DELTA",
        "A penalty on the squared coefficients, for narrow-band inputs: auto, or its weight. "
        "Default: auto, but 0 for rls, --literal or a prior.",
    ),
]
WarmStats = Annotated[
    str | None,
    option("Method", "MODE", "keep (default) the warm-up rows in the fit, or drop them and keep only their answer."),
]

_ROBUST_PANEL = "For the paper's robust methods (the default needs none of these)"
"""The heading, in the help, of the options for the methods that solve for each row's outliers."""
_HO_PANEL = "For the or-ho-rls methods"
"""The heading, in the help, of the options for the methods that use HO-RLS (hierarchical-optimization RLS)."""
Threshold = Annotated[
    float | None,
    option(
        _ROBUST_PANEL, "SD", "Outliers begin at this many noise deviations. Default: 1.5 for l1 methods, 4 for MCP."
    ),
]
OutlierWeight = Annotated[
    float | None,
    option(_ROBUST_PANEL, "W", "The penalty's weight in the paper's own units, instead of --threshold.", "--lambda"),
]
McpTheta = Annotated[
    float | None, option(_ROBUST_PANEL, "THETA", "MCP removes an outlier whole from THETA thresholds on. Default: 3.")
]
MaxIter = Annotated[int | None, option(_ROBUST_PANEL, "N", "Solver iterations a sample, at most. Default: 100.")]
Tol = Annotated[float | None, option(_ROBUST_PANEL, "SD", "Solver tolerance, in noise deviations. Default: 1e-6.")]
OutliersUntil = Annotated[
    int | None, option(_ROBUST_PANEL, "ROW", "Stop looking for outliers at ROW, as in the paper's Theorem 1.")
]
NoiseCov = Annotated[
    Path | None,
    option(
        _ROBUST_PANEL, "FILE", "The noise's covariance matrix, or one variance. Default: the data file's, or estimated."
    ),
]

Prior = Annotated[
    str | None,
    option(
        _HO_PANEL,
        "PRIOR",
        "Of equally good systems, prefer: l1 (most zeros), l2 (smallest), nonneg, box:LO,HI, ball:RADIUS or none.",
    ),
]
PriorWeight = Annotated[
    float | None, option(_HO_PANEL, "W", "How hard l1 and l2 pull. Default: set from the noise level.")
]
Alpha = Annotated[
    float | None, option(_HO_PANEL, "A", "The paper's alpha, from 0.5 (default) to 1. At 1 the prior biases the fit.")
]
Epsilon = Annotated[
    float | None, option(_HO_PANEL, "E", "The paper's epsilon, which shortens each step. Default: scaled to the data.")
]
Literal = Annotated[
    bool, option(_HO_PANEL, None, "Run the paper's algorithm as printed, with no rescaling of the inputs.", "--literal")
]

# The structure of the model, and how it is chosen and tested.
Auto = Annotated[
    bool,
    option(
        "Model", None, "Choose whichever of the inputs, intercept, lags, delay and forgetting you left out.", "--auto"
    ),
]
Validate = Annotated[
    float | None,
    option("Model", "SHARE", "Test the model on this last share of the rows, such as 0.3, and do not learn it."),
]
Intercept = Annotated[
    bool | None, option("Model", None, "Add a constant to each output. Most real logs need one.", "--intercept")
]
XLags = Annotated[int | None, option("Model", "K", "Also use the inputs of the K rows before.")]
YLags = Annotated[int | None, option("Model", "K", "Also use the cleaned outputs of the K rows before.")]
Delay = Annotated[int | None, option("Model", "D", "The outputs answer the inputs D rows late.")]
Prune = Annotated[
    bool | None, option("Model", None, "Set to 0 the coefficients that are within 4 standard errors of it.", "--prune")
]
DetectChanges = Annotated[
    bool | None,
    option(
        "Change detection",
        None,
        "Start afresh when the system jumps. Default: on for the auto methods.",
        "--detect-changes/--no-detect-changes",
    ),
]

# Flags that override the settings of a simulated dataset.
Samples = Annotated[int | None, option("Scenario", "N", "Rows. Default: 5,500.")]
NInputs = Annotated[int | None, option("Scenario", "P", "Inputs. Default: 20.")]
NOutputs = Annotated[int | None, option("Scenario", "L", "Outputs. Default: 10.")]
SnrDb = Annotated[
    float | None,
    option("Scenario", "DB", "Signal-to-noise ratio: an input's power over that of the noise at its strongest."),
]
OutlierProb = Annotated[float | None, option("Scenario", "P", "The chance that an entry is an outlier.")]
OutlierVar = Annotated[float | None, option("Scenario", "V", "The outliers' variance. Default: 1e4.")]
ArNorm = Annotated[
    float | None,
    option("Scenario", "A", "How strongly the noise carries over to the next row, from 0 to below 1. Default: 0.95."),
]
Sparsity = Annotated[float | None, option("Scenario", "S", "Make this share of the system 1, and the rest 0.")]
InputRank = Annotated[int | None, option("Scenario", "R", "Make the inputs mixtures of only R independent signals.")]
ChangeAt = Annotated[
    list[int] | None, option("Scenario", "ROW", "Switch to a new system at ROW, counted from 0. Repeatable.")
]
Taps = Annotated[
    bool | None, option("Scenario", None, "Make the inputs the last P values of one signal.", "--taps/--no-taps")
]
InputPole = Annotated[
    float | None,
    option("Scenario", "A", "Colour the inputs: each signal's correlation with its last value. Default: 0, white."),
]
Impulses = Annotated[
    str | None,
    option("Scenario", "KIND", "uniform (default), gaussian, or stable:ALPHA for alpha-stable noise in every entry."),
]
Walk = Annotated[
    float | None, option("Scenario", "SD", "Each coefficient takes a normal step of this deviation in every row.")
]

# What is written and printed.
Export = Annotated[
    Path | None, option("Output", "FILE", "The model as state-space matrices A, B, C, D: .mat, .npz or .json.")
]
Plot = Annotated[Path | None, option("Output", "FILE", "Draw a figure: PNG, SVG or PDF.")]
Json = Annotated[bool, option("Output", None, "Print one JSON document.", "--json")]
Quiet = Annotated[bool, option("Output", None, "No progress or notes.", "--quiet", "-q")]


def estimator_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the estimator's options that the user gave as flags, by option name, from a command's parsed `values`."""
    from ..estimators.options import NAMES  # Imported here, so that help does not wait for NumPy.

    options = given(values, NAMES)
    if values["literal"]:
        options["precondition"] = False
    # These two flags take a number or "auto". Any other word is left as it is, for the estimator to refuse.
    for name in ("forgetting", "ridge"):
        if name in options:
            with contextlib.suppress(ValueError):
                options[name] = float(options[name])
    return options
