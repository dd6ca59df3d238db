"""Between an estimator and the entries of the schema. A field that is renamed in the code is renamed here alone."""

from dataclasses import asdict
from pathlib import Path
from typing import TypeVar

from ...errors import InputError
from ...estimators.complex_columns import ComplexColumns
from ...estimators.estimator import Core
from ...estimators.options import Options
from ..source import Columns, Origin
from .container import read_state, write_state
from .migration import migrated
from .schema import State, check, has, put

AnyCore = TypeVar("AnyCore", bound=Core)


def save_state(path: Path, core: Core, columns: Columns | None, origin: Origin | None) -> None:
    state, layout, (input_names, output_names) = State(), core.layout, columns or (None, None)
    options = core.tracker.model.options if core.tracker else core.options
    put(state, "", method=core.method, options=asdict(options), samples=core.samples)
    put(state, "", inputs=layout and layout.n_inputs, outputs=layout and layout.n_outputs)
    put(state, "", input_names=input_names, output_names=output_names)
    if origin is not None:
        put(state, "origin", x=origin.x, y=origin.y, two_files=origin.two_files, rate=origin.rate)
    if core.complex_columns is not None:
        kinds = core.complex_columns
        put(state, "complex", inputs=kinds.inputs.is_complex, outputs=kinds.outputs.is_complex)
    if core.given_covariance is not None:
        put(state, "given", noise_cov=core.given_covariance)
    if (warm_up := core.warm_up) is not None:
        put(state, "warm_up", rows=warm_up.rows, first_row=warm_up.first_row, next_attempt=warm_up.next_attempt)
    if core.tracker is not None:
        from .tracker_entries import put_tracker  # loads Numba

        put_tracker(state, core.tracker)
    write_state(path, state)


def load_state(path: Path, kind: type[AnyCore]) -> tuple[AnyCore, Columns | None, Origin | None]:
    version, tree = read_state(path)
    try:
        state = migrated(version, tree)
        check(state)
        core = _estimator(state, kind)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    columns = Columns(state["input_names"], state["output_names"]) if state["input_names"] else None
    return core, columns, _origin(state)


def _origin(state: State) -> Origin | None:
    if not has(state, "origin"):
        return None
    return Origin(state["origin/x"], state["origin/y"], state["origin/two_files"], state["origin/rate"])


def _complex_columns(state: State) -> ComplexColumns | None:
    columns = ComplexColumns.of(state["complex/inputs"], state["complex/outputs"]) if has(state, "complex") else None
    if columns is not None and (columns.inputs.n_parts, columns.outputs.n_parts) != (state["inputs"], state["outputs"]):
        raise ValueError("its complex columns do not add up to its inputs and outputs")
    return columns


def _estimator(state: State, kind: type[AnyCore]) -> AnyCore:
    core = kind(state["method"])
    core.options, core.samples = Options(**state["options"]), state["samples"]
    core.given_covariance = state.get("given/noise_cov")
    if state["inputs"] is None:
        return core
    core.complex_columns = _complex_columns(state)
    layout = core.bind(state["inputs"], state["outputs"])
    if has(state, "warm_up") and (warm_up := core.warm_up) is not None:
        warm_up.add(state["warm_up/rows"])
        warm_up.first_row, warm_up.next_attempt = state["warm_up/first_row"], state["warm_up/next_attempt"]
    else:
        from .tracker_entries import tracker_from

        core.tracker, core.warm_up = tracker_from(state, core.spec, core.options, layout), None
    return core
