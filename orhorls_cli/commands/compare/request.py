"""`orhorls compare`: what was asked for, and the checks that need no data."""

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


@dataclass(frozen=True)
class Request:
    file: Path | None
    methods: str | None
    options: dict[str, Any]
    selection: Selection
    noise_cov: Path | None
    scenario: str | None
    overrides: dict[str, Any]
    trials: int | None
    seed: int
    paper: bool
    tune: bool
    jobs: int
    scheduler: str | None
    out: Path | None
    plot: Path | None
    csv: Path | None
    as_json: bool
    quiet: bool
    auto: bool
    validate: float | None
    sweeps: list[Sweep]
    in_decibels: bool
    swept: dict[str, Any] = field(default_factory=dict)
    """Of one of the `points`: the value of each swept flag, by its name in the results."""

    @property
    def scenario_names(self) -> list[str]:
        name = self.scenario or ("all" if self.paper else "dense-20db")
        if name != "all":
            return [name]
        return list(PAPER_SCENARIOS if self.paper else ALL_SCENARIOS)

    def points(self) -> list["Request"]:
        """A request for each point of the sweeps, as if its values had been given as flags."""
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
    with contextlib.suppress(InputError), open_source(path, Selection(takes_complex=True)):
        return True
    return False


def _is_stream(path: Path) -> bool:
    return str(path) == "-" or path.is_fifo() or path.is_char_device() or path.is_socket()


def _check_sweeps_on_file(request: Request) -> None:
    for sweep in request.sweeps:
        if sweep.changes_scenario:
            raise InputError(f"--sweep of {flag(sweep.field)} is for simulated trials: leave out either it or FILE.")
    for path in (request.file, request.selection.x_file, request.noise_cov):
        if path is not None and _is_stream(path):
            raise InputError(f"--sweep reads the data once for each value, and {path} is a stream. Give a file.")


def _check_panels(request: Request) -> None:
    panels = len(request.scenario_names) * math.prod(len(sweep.values) for sweep in request.sweeps[1:])
    if panels > MAX_PANELS:
        raise InputError(
            f"--plot would have {panels} panels, which is over the limit of {MAX_PANELS}. "
            "The first --sweep is the horizontal axis, so put the longest one first."
        )


def _check_outputs(request: Request) -> None:
    if request.as_json and str(request.csv) == "-":
        raise InputError("--json and --csv would both print. Choose one, or write --csv NAME.csv.")
    if request.out is not None and (str(request.out) == "-" or is_device(request.out)):
        raise InputError("--out needs a file name. To print the results, use --json or --csv.")
    if request.file is None and request.csv is not None and request.csv.is_file() and _holds_data(request.csv):
        raise InputError(
            f"--csv would replace the recording {request.csv}. To rank methods on it, put it before --csv."
        )
    inputs = list(filter(None, [request.file, request.selection.x_file, request.noise_cov]))
    check_targets({"--out": request.out, "--plot": request.plot, "--csv": request.csv}, inputs)
    warn(misleading_name("--out", request.out, HDF5, TEXT, PARQUET))
    warn(misleading_name("--csv", request.csv, TEXT))


def check_request(request: Request) -> None:
    check_plot(request.plot)
    check_share(request.validate)
    if request.jobs == 0 or request.jobs > 1024:
        raise InputError(f"--jobs must be from 1 to 1024, or -1 for one a core, not {request.jobs}.")
    if request.scheduler is not None and request.jobs != -1:
        raise InputError("--jobs does not apply with --scheduler, where the cluster's workers set it.")
    if request.sweeps and request.file is not None:
        _check_sweeps_on_file(request)
    if request.plot is not None:
        _check_panels(request)
    _check_outputs(request)
