"""This module saves an estimator as the entries of `schema.py`, and builds an estimator from such entries.

`tracker_entries.py` does that for the running filter. When a field is renamed in the code, only these two modules
change, and the file format stays as it is.
"""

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
from .schema import StateEntries, check, has_section, put

AnyCore = TypeVar("AnyCore", bound=Core)
"""The class of estimator that a state is loaded into: `Core`, or a subclass such as `Estimator`."""


def save_state(path: Path, core: Core, columns: Columns | None, origin: Origin | None) -> None:
    """Write all that the estimator `core` has learnt to a state file at `path`.

    `columns` names its inputs and outputs, and `origin` says which columns of the data file they were. Either may be
    None.
    """
    layout = core.layout
    options = core.options if core.tracker is None else core.tracker.model.options
    state = StateEntries()
    put(
        state,
        "",
        method=core.method,
        options=asdict(options),
        samples=core.samples,
        inputs=None if layout is None else layout.n_inputs,
        outputs=None if layout is None else layout.n_outputs,
        input_names=None if columns is None else columns.inputs,
        output_names=None if columns is None else columns.outputs,
    )
    if origin is not None:
        put(state, "origin", x=origin.x, y=origin.y, two_files=origin.two_files, rate=origin.rate)
    complex_columns = core.complex_columns
    if complex_columns is not None:
        put(state, "complex", inputs=complex_columns.inputs.is_complex, outputs=complex_columns.outputs.is_complex)
    if core.given_covariance is not None:
        put(state, "given", noise_cov=core.given_covariance)
    warm_up = core.warm_up
    if warm_up is not None:
        put(state, "warm_up", rows=warm_up.rows, first_row=warm_up.first_row, next_attempt=warm_up.next_attempt)
    if core.tracker is not None:
        from .tracker_entries import put_tracker  # Imported late to keep the start-up quick: it loads Numba.

        put_tracker(state, core.tracker)
    write_state(path, state)


def load_state(path: Path, core_class: type[AnyCore]) -> tuple[AnyCore, Columns | None, Origin | None]:
    """Read the state file at `path` into a new estimator of `core_class`. Raise InputError if the file is unsound.

    Returns the estimator, the names of its inputs and outputs, and which columns of the data file they were. The last
    two may be None.
    """
    version, tree = read_state(path)
    try:
        state = migrated(version, tree)
        check(state)
        core = _estimator_from(state, core_class)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    columns = Columns(state["input_names"], state["output_names"]) if state["input_names"] else None
    return core, columns, _origin_from(state)


def _origin_from(state: StateEntries) -> Origin | None:
    """Return the `--x` and `--y` that choose the saved run's columns, as an `Origin`, or None if `state` lacks them."""
    if not has_section(state, "origin"):
        return None
    return Origin(state["origin/x"], state["origin/y"], state["origin/two_files"], state["origin/rate"])


def _complex_columns_from(state: StateEntries) -> ComplexColumns | None:
    """Return which of the saved columns are complex, or None if none is. Raise ValueError if the counts disagree."""
    if not has_section(state, "complex"):
        return None
    columns = ComplexColumns.of(state["complex/inputs"], state["complex/outputs"])
    if columns is not None and (columns.inputs.n_parts, columns.outputs.n_parts) != (state["inputs"], state["outputs"]):
        raise ValueError("its complex columns do not add up to its inputs and outputs")
    return columns


def _estimator_from(state: StateEntries, core_class: type[AnyCore]) -> AnyCore:
    """Return an estimator of `core_class` as it was saved: new, collecting rows for its first fit, or running."""
    core = core_class(state["method"])
    core.options = Options(**state["options"])
    core.samples = state["samples"]
    core.given_covariance = state.get("given/noise_cov")
    if state["inputs"] is None:
        return core

    core.complex_columns = _complex_columns_from(state)
    layout = core.bind(state["inputs"], state["outputs"])
    warm_up = core.warm_up
    if has_section(state, "warm_up") and warm_up is not None:
        warm_up.add(state["warm_up/rows"])
        warm_up.first_row = state["warm_up/first_row"]
        warm_up.next_attempt = state["warm_up/next_attempt"]
    else:
        from .tracker_entries import tracker_from  # Imported late to keep the start-up quick: it loads Numba.

        core.tracker = tracker_from(state, core.spec, core.options, layout)
        core.warm_up = None
    return core
