"""This module holds what `orhorls compare` was asked to do, and the checks of it that come before any method runs."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...estimators.options import flag
from ...experiments.scenarios import ALL_SCENARIOS, PAPER_SCENARIOS
from ...files.opening import open_source
from ...files.outputs.atomic import check_targets, is_device
from ...files.outputs.names import HDF5, PARQUET, TEXT, misleading_name
from ...files.source import Selection
from ..flags import check_plot
from ..preparing import check_share
from ..warning import warn
from .sweeps import Sweep, grid

MAX_PANELS = 36
"""`--plot` is refused if the figure would have more panels than this."""
_MAX_JOBS = 1024
"""The largest number of processes that `--jobs` may ask for."""


@dataclass(frozen=True)
class CompareRequest:
    """The flags of `orhorls compare`. None means that a flag was left out, and the path "-" is a standard stream."""

    file: Path | None
    """The recording to rank the methods on, or None for simulated trials."""
    methods: str | None
    """The text of `--methods`: names with commas, each with any settings in brackets, as in "rls,rlm[width=2]"."""
    options: dict[str, Any]
    """The methods' options that were given as flags, by option name."""
    selection: Selection
    """Which columns to read from `file`, and how."""
    noise_cov: Path | None
    """The file with the noise covariance, or a single variance that was typed in its place."""
    scenario: str | None
    """The name of the scenario (a preset of simulation settings, such as "sparse"), or "all"."""
    overrides: dict[str, Any]
    """The flags that change the simulation's settings, by their fields in `Scenario`, such as {"snr_db": 10.0}."""
    trials: int | None
    """The number of simulated datasets for each scenario and each combination of the values of `--sweep`."""
    seed: int
    """The random seed of the first simulated dataset. The seeds of the others count up from it."""
    paper: bool
    """Whether the methods, simulations and settings default to those of Slavakis and Banerjee's paper."""
    tune: bool
    """Whether to search for each method's best settings before the trials."""
    jobs: int
    """The number of local processes for the trials, or -1 for one a core."""
    scheduler: str | None
    """The address of a Dask scheduler, whose workers then run the trials."""
    out: Path | None
    """Where to write the results: with their learning curves as HDF5, or as a CSV or Parquet table."""
    plot: Path | None
    """Where to write the figure."""
    csv: Path | None
    """Where to write the ranking as CSV."""
    as_json: bool
    """Whether to print the results as JSON."""
    quiet: bool
    """Whether to hide the progress bars and the notes. Warnings are still printed."""
    auto: bool
    """Whether to choose the inputs, and the model's options that were left out, from the file's first rows."""
    validate: float | None
    """The share of the file's rows, at the end, on which the models are tested and from which they do not learn."""
    sweeps: list[Sweep]
    """The flags that `--sweep` varies, with their values."""
    in_decibels: bool
    """Whether the printed table and the figure give the errors in decibels."""
    swept: dict[str, Any] = field(default_factory=dict)
    """The one value that each flag of `--sweep` has here, such as {"snr_db": 10.0}. Only `points` fills this in."""

    @property
    def scenario_names(self) -> list[str]:
        """The names of the scenarios to simulate. The default is dense-20db, or with `--paper` the paper's four."""
        default = "all" if self.paper else "dense-20db"
        name = self.scenario or default
        if name != "all":
            return [name]
        return list(PAPER_SCENARIOS if self.paper else ALL_SCENARIOS)

    def points(self) -> list["CompareRequest"]:
        """Return a request for each combination of the values of `--sweep`, as if those had been given as flags.

        Without a sweep, the list holds one request, which is equal to this one.
        """
        return [
            replace(
                self,
                options=self.options | point.options,
                overrides=self.overrides | point.overrides,
                sweeps=[],
                swept=point.swept,
            )
            for point in grid(self.sweeps)
        ]


def _holds_data(path: Path) -> bool:
    """Return whether the file at `path` opens as data, with inputs and outputs named x and y, or x1, y1 and so on."""
    with contextlib.suppress(InputError), open_source(path, Selection(takes_complex=True)):
        return True
    return False


def _is_stream(path: Path) -> bool:
    """Return whether `path` is standard input, a pipe, a device or a socket, which can be read only once."""
    return str(path) == "-" or path.is_fifo() or path.is_char_device() or path.is_socket()


def _check_sweeps_on_file(request: CompareRequest) -> None:
    """Raise InputError if `--sweep` on a data file varies a simulation setting, or would have to read a pipe again."""
    for sweep in request.sweeps:
        if sweep.changes_scenario:
            raise InputError(f"--sweep of {flag(sweep.field)} is for simulated trials: leave out either it or FILE.")
    for path in (request.file, request.selection.x_file, request.noise_cov):
        if path is not None and _is_stream(path):
            raise InputError(f"--sweep reads the data once for each value, and {path} is a stream. Give a file.")


def _check_panels(request: CompareRequest) -> None:
    """Raise InputError if the figure would have more than `MAX_PANELS` panels.

    Each scenario has a panel for each combination of the values of all `--sweep` flags but the first, which is the
    horizontal axis.
    """
    panels = len(request.scenario_names) * math.prod(len(sweep.values) for sweep in request.sweeps[1:])
    if panels > MAX_PANELS:
        raise InputError(
            f"--plot would have {panels} panels, which is over the limit of {MAX_PANELS}. "
            "The first --sweep is the horizontal axis, so put the longest one first."
        )


def _check_outputs(request: CompareRequest) -> None:
    """Refuse output files that conflict, cannot be written or would replace data. Warn of a misleading suffix."""
    if request.as_json and str(request.csv) == "-":
        raise InputError("--json and --csv would both print. Choose one, or write --csv NAME.csv.")
    if request.out is not None and (str(request.out) == "-" or is_device(request.out)):
        raise InputError("--out needs a file name. To print the results, use --json or --csv.")
    if request.file is None and request.csv is not None and request.csv.is_file() and _holds_data(request.csv):
        raise InputError(
            f"--csv would replace the recording {request.csv}. To rank methods on it, put it before --csv."
        )
    inputs = [path for path in (request.file, request.selection.x_file, request.noise_cov) if path is not None]
    check_targets({"--out": request.out, "--plot": request.plot, "--csv": request.csv}, inputs)
    warn(misleading_name("--out", request.out, HDF5, TEXT, PARQUET))
    warn(misleading_name("--csv", request.csv, TEXT))


def check_request(request: CompareRequest) -> None:
    """Raise InputError for flags that are out of range or conflict, or for an output that could not be written."""
    check_plot(request.plot)
    check_share(request.validate)
    if request.jobs == 0 or request.jobs > _MAX_JOBS:
        raise InputError(f"--jobs must be from 1 to {_MAX_JOBS}, or -1 for one a core, not {request.jobs}.")
    if request.scheduler is not None and request.jobs != -1:
        raise InputError("--jobs does not apply with --scheduler, where the cluster's workers set it.")
    if request.sweeps and request.file is not None:
        _check_sweeps_on_file(request)
    if request.plot is not None:
        _check_panels(request)
    _check_outputs(request)
