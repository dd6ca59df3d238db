"""This module holds what `orhorls run` was asked to do, and the checks of it that need no data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...estimators.methods import DEFAULT_METHOD
from ...estimators.options import flag
from ...experiments.contenders import Contender, find_contender
from ...files.outputs.atomic import check_targets, is_device
from ...files.outputs.export import check_export
from ...files.outputs.names import HDF5, PARQUET, SOUND, TEXT, misleading_name
from ...files.source import Selection
from ..flags import check_plot
from ..preparing import check_share
from ..warning import warn


@dataclass(frozen=True)
class RunRequest:
    """The flags of `orhorls run`. None means that a flag was left out, and the path "-" is a standard stream."""

    file: Path
    """The data to read."""
    selection: Selection
    """Which columns to read from `file`, and how."""
    method: str | None
    """The text of `--method`, with any settings in brackets, such as "rlm[width=2]"."""
    options: dict[str, Any]
    """The estimator's options that were given as flags, by option name."""
    noise_cov: Path | None
    """The file with the noise covariance, or a single variance that was typed in its place."""
    out: Path | None
    """Where to write each row's prediction and outliers."""
    residual: Path | None
    """Where to write each reading minus its prediction."""
    plot: Path | None
    """Where to write the figure."""
    save_state: Path | None
    """Where to save the estimator's state: at intervals, at the end, and after a signal such as Ctrl-C."""
    save_every: float | None
    """The number of seconds between two saves of the state."""
    load_state: Path | None
    """The file, written by `--save-state`, of the estimator to go on from."""
    from_row: int
    """The first data row of `file` to use, counted from 0."""
    freeze: bool
    """Whether to apply the loaded model without learning."""
    chunk_size: int | None
    """The most rows to process at a time. It changes no result."""
    as_json: bool
    """Whether to print the summary as JSON."""
    quiet: bool
    """Whether to hide the progress bar and the notes. Warnings are still printed."""
    auto: bool
    """Whether to choose the inputs, and the model's options that were left out, from the first rows."""
    validate: float | None
    """The share of the rows, at the end, on which the model is tested and from which it does not learn."""
    export: Path | None
    """Where to write the model as state-space matrices."""

    @property
    def streaming(self) -> bool:
        """Whether each row's results are written to standard output."""
        return "-" in (str(self.out), str(self.residual))


def chosen_method(request: RunRequest) -> tuple[Contender, dict[str, Any]]:
    """Return the method that `--method` names, and its options: the flags, and the settings in its brackets.

    An example with brackets is "rlm[width=2]". Raise InputError if a flag contradicts the brackets, or asks a filter
    written in Python (a user's class, or a bundled reference filter) for what it cannot do.
    """
    contender = find_contender(request.method or DEFAULT_METHOD)
    for name, value in contender.own_options.items():
        if request.options.get(name, value) != value:
            raise InputError(f"{flag(name)} and the brackets of {contender.label} give two values. Give only one.")
    if contender.is_compiled:
        return contender, request.options | contender.own_options

    if request.save_state is not None or request.load_state is not None:
        state_flag = "--save-state" if request.save_state is not None else "--load-state"
        raise InputError(f"{state_flag} is for the compiled methods. A state file cannot hold {contender.label}.")
    for name, value in request.options.items():
        if not contender.accepts(name, value):
            raise InputError(f"{contender.label} cannot honour {flag(name)}. Leave it out.")
    flags = {name: value for name, value in request.options.items() if contender.honours(name)}
    options = flags | contender.own_options
    contender.check(options)
    return contender, options


def check_request(request: RunRequest) -> None:
    """Raise InputError for flags that conflict, or for an output that could not be written. No data are read."""
    if request.freeze and request.load_state is None:
        raise InputError("--freeze applies a saved model: give one with --load-state.")
    if request.save_every is not None and request.save_state is None:
        raise InputError("--save-every needs --save-state.")
    if request.save_state is not None and (str(request.save_state) == "-" or is_device(request.save_state)):
        raise InputError("--save-state needs the name of a regular file.")
    if request.auto and request.load_state is not None:
        raise InputError("--auto chooses a new model, and --load-state goes on with a saved one. Give only one.")
    if request.validate is not None and request.freeze:
        raise InputError("--validate learns from the first rows, and --freeze from none. Give only one.")
    if str(request.out) == str(request.residual) == "-":
        raise InputError("--out and --residual would both print. Give one of them a file's name.")
    check_share(request.validate)
    check_plot(request.plot)
    check_export(request.export)
    _check_outputs(request)


def _check_outputs(request: RunRequest) -> None:
    """Refuse an output file that cannot be written or would replace an input file. Warn of a misleading suffix."""
    inputs = [path for path in (request.file, request.selection.x_file, request.noise_cov) if path is not None]
    results = {"--out": request.out, "--residual": request.residual, "--plot": request.plot, "--export": request.export}
    check_targets(results | {"--save-state": request.save_state}, inputs)
    # Only --save-state may replace the state that is loaded.
    loaded_states = [] if request.load_state is None else [request.load_state]
    check_targets(results, loaded_states)
    warn(misleading_name("--out", request.out, HDF5, TEXT, PARQUET))
    warn(misleading_name("--residual", request.residual, HDF5, TEXT, PARQUET, SOUND))
    warn(misleading_name("--save-state", request.save_state, HDF5))
