"""What `orhorls run` was asked for, and the checks that need no data."""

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
class Request:
    file: Path
    selection: Selection
    method: str | None
    options: dict[str, Any]
    noise_cov: Path | None
    out: Path | None
    residual: Path | None
    plot: Path | None
    save_state: Path | None
    save_every: float | None
    load_state: Path | None
    from_row: int
    freeze: bool
    chunk_size: int | None
    as_json: bool
    quiet: bool
    auto: bool
    validate: float | None
    export: Path | None

    @property
    def streaming(self) -> bool:
        return "-" in (str(self.out), str(self.residual))


def chosen_method(request: Request) -> tuple[Contender, dict[str, Any]]:
    """The method of `--method`, and its options: those in its brackets, and the flags."""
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
    contender.check(flags | contender.own_options)
    return contender, flags | contender.own_options


def check(request: Request) -> None:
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
    inputs = [request.file, *filter(None, [request.selection.x_file, request.noise_cov])]
    results = {"--out": request.out, "--residual": request.residual, "--plot": request.plot, "--export": request.export}
    check_targets(results | {"--save-state": request.save_state}, inputs)
    check_targets(results, list(filter(None, [request.load_state])))
    warn(misleading_name("--out", request.out, HDF5, TEXT, PARQUET))
    warn(misleading_name("--residual", request.residual, HDF5, TEXT, PARQUET, SOUND))
    warn(misleading_name("--save-state", request.save_state, HDF5))
