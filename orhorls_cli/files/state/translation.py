"""Between an estimator and the entries of the schema. A field that is renamed in the code is renamed here alone."""

from dataclasses import asdict
from pathlib import Path
from typing import TypeVar

from ...errors import InputError
from ...estimators.estimator import Core
from ...estimators.options import Options
from ..source import Columns
from .container import read_state, write_state
from .migration import migrated
from .schema import State, check, has, put

AnyCore = TypeVar("AnyCore", bound=Core)


def save_state(path: Path, core: Core, columns: Columns | None) -> None:
    state, layout, (input_names, output_names) = State(), core.layout, columns or (None, None)
    options = core.tracker.model.options if core.tracker else core.options
    put(state, "", method=core.method, options=asdict(options), samples=core.samples)
    put(state, "", inputs=layout and layout.n_inputs, outputs=layout and layout.n_outputs)
    put(state, "", input_names=input_names, output_names=output_names)
    if core.given_covariance is not None:
        put(state, "given", noise_cov=core.given_covariance)
    if (warm_up := core.warm_up) is not None:
        put(state, "warm_up", rows=warm_up.rows, first_row=warm_up.first_row, next_attempt=warm_up.next_attempt)
    if core.tracker is not None:
        from .tracker_entries import put_tracker  # loads Numba

        put_tracker(state, core.tracker)
    write_state(path, state)


def load_state(path: Path, kind: type[AnyCore]) -> tuple[AnyCore, Columns | None]:
    version, tree = read_state(path)
    try:
        state = migrated(version, tree)
        check(state)
        core = _estimator(state, kind)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    return core, Columns(state["input_names"], state["output_names"]) if state["input_names"] else None


def _estimator(state: State, kind: type[AnyCore]) -> AnyCore:
    core = kind(state["method"])
    core.options, core.samples = Options(**state["options"]), state["samples"]
    core.given_covariance = state.get("given/noise_cov")
    if state["inputs"] is None:
        return core
    layout = core.bind(state["inputs"], state["outputs"])
    if has(state, "warm_up") and (warm_up := core.warm_up) is not None:
        warm_up.add(state["warm_up/rows"])
        warm_up.first_row, warm_up.next_attempt = state["warm_up/first_row"], state["warm_up/next_attempt"]
    else:
        from .tracker_entries import tracker_from

        core.tracker, core.warm_up = tracker_from(state, core.spec, core.options, layout), None
    return core
