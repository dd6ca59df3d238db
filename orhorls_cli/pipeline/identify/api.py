"""`orhorls_cli.identify`."""

import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...files.exported_model import ExportedModel, read_exported_model
from ...files.memory import MemoryTable
from ...files.source import Block, Columns, Source
from ...files.tables.table import table_times
from ...frame_pairs import at_dates, can_pair, dates_differ, pairing_finding
from ...frames import Frame, as_cells, is_frame
from ...survey.time_columns import joined_times
from ...survey.times import Times
from .identification import Settings, check_model, identify_plant, values_before
from .logs import PlantLog, read_log
from .plant import as_columns
from .replay import Replay, replay


class _Side(NamedTuple):
    """x or y."""

    values: Array
    names: list[str]
    times: Times | None = None


def _side(values: Any, letter: str, is_choosing: bool = False) -> _Side:
    """A frame's times are found as a file's are. Its numbers can be times only if the inputs are to be chosen."""
    if not is_frame(values):
        array = as_columns(values, letter)
        return _Side(array, [f"{letter}{at + 1}" for at in range(array.shape[1])])

    frame = Frame(values, letter)
    if not len(frame) or not frame.names:
        raise InputError(f"{letter} must have rows and columns, but it is empty.")
    names = [str(name) or f"{letter}{at + 1}" for at, name in enumerate(frame.names)]
    cells = [frame.cells(at) for at in range(len(names))]
    index = frame.index()
    if index is None:
        table = MemoryTable(letter, names, cells)
    else:
        table = MemoryTable(letter, [*names, index.name], [*cells, index.cells])
        cells.append(index.cells)

    time = table_times(table, None, taken=() if is_choosing else frame.numeric)
    time_columns = [] if time is None else time.read
    not_inputs = {*time_columns, *frame.dated, *(table.obstacles() if is_choosing else ())}
    kept = [at for at in range(len(names)) if at not in not_inputs]
    if not kept:
        raise InputError(f"{letter} has no column of numbers.")
    times = joined_times([cells[at] for at in time_columns]) if time_columns else None
    return _Side(as_columns(frame.numbers(kept), letter), [names[at] for at in kept], times)


def _paired(x: _Side, y: _Side) -> tuple[_Side, _Side, bool]:
    """Sides whose dates differ, with a row for each date that either has. Also returns whether that could be done."""
    assert x.times is not None and y.times is not None
    if not can_pair(x.times, y.times):
        return x, y, False
    dates = y.times if y.times.dtype == object else np.union1d(x.times, y.times)  # text cannot be sorted
    inputs = _Side(at_dates(x.values, x.times, dates), x.names, dates)
    outputs = _Side(at_dates(y.values, y.times, dates), y.names, dates)
    return inputs, outputs, True


def _log(inputs: _Side, outputs: _Side, time: Any) -> PlantLog:
    pairing = None
    if time is None and dates_differ(inputs.times, outputs.times):
        inputs, outputs, is_paired = _paired(inputs, outputs)
        pairing = pairing_finding(is_paired)

    own_times = outputs.times if inputs.times is None else inputs.times
    times = own_times if time is None else as_cells(time)
    rows = len(outputs.values)
    if len(inputs.values) != rows or (times is not None and times.shape != (rows,)):
        raise InputError(f"x, y and time must have the same rows, but x has {len(inputs.values)} and y has {rows}.")

    block = Block(inputs.values, outputs.values, times=times, full_times=times)
    source = Source("the log", inputs.names, outputs.names, lambda: iter([block]), rows, time="time")
    if pairing is not None:
        source.remarks.warn(pairing)
    return read_log(source, is_time_given=time is not None)


def _by_name(given: Any, names: list[str]) -> dict[Any, float]:
    """With names for the keys that are columns' numbers."""
    found = {}
    for key, value in given.items():
        is_position = key is not None and str(key) not in names and key in range(len(names))
        name = names[key] if is_position else key
        found[name if name is None else str(name)] = float(value)
    return found


def _in_order(side: _Side, wanted: list[str]) -> _Side:
    """The `wanted` columns, if it has them all by name."""
    if not set(wanted) <= set(side.names):
        return side
    return _Side(side.values[:, [side.names.index(name) for name in wanted]], wanted, side.times)


def _replayed(model: ExportedModel, x: Any, y: Any, time: Any, before: Mapping[Any, float]) -> Replay:
    inputs = _in_order(_side(x, "x", is_choosing=is_frame(x)), model.columns.inputs)
    no_outputs = _Side(np.full((len(inputs.values), len(model.columns.outputs)), np.nan), model.columns.outputs)
    log = _log(inputs, no_outputs if y is None else _in_order(_side(y, "y"), model.columns.outputs), time)
    log.source.has_outputs = y is not None
    result = replay(model, [log], values_before(_by_name(before, inputs.names), inputs.names))
    result.findings[:0] = log.source.remarks.findings
    return result


def identify(
    x: Any,
    y: Any = None,
    time: Any = None,
    *,
    model: str | int = "auto",
    validate: float | None = None,
    choose_inputs: bool = False,
    before: Mapping[Any, float] | None = None,
    dead_time: Mapping[Any, float] | float | None = None,
    load_model: str | os.PathLike[str] | None = None,
) -> Any:
    """Fit a model that simulates `y` (rows, outputs) from `x` (rows, inputs), as `orhorls identify` does.

    NaN marks a gap. Frames keep their names. They are paired by their dates, which are the default times.
    `time` has a number, a datetime64 or a date as text for each row. With `choose_inputs`, the
    columns of `x` that do not act on `y` are left out. It returns a `Plant`.

    `before` maps inputs to their values before the first row, with the plant at rest. `dead_time` maps inputs to dead
    times that you know, or is one number for all. Their keys are names, or columns from 0.

    With `load_model`, the path of an export, it learns nothing and `y` may be left out. It then returns a `Replay`.

    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> valve = np.repeat([0.0, 4, 1, 6, 2], 100)
    >>> flow = lfilter([0, 0.2], [1, -0.9], valve) + np.random.default_rng(0).normal(0, 0.05, 500)
    >>> identify(valve, flow).gain.round(1).tolist()
    [[2.0]]
    """
    if validate is not None and not 0 < validate < 1:
        raise InputError(f"validate must be above 0 and below 1, such as 0.3, not {validate}.")
    if load_model is not None:
        if model != "auto" or validate is not None or choose_inputs or dead_time is not None:
            raise InputError("load_model learns nothing, so it takes no model, validate, choose_inputs or dead_time.")
        return _replayed(read_exported_model(Path(load_model)), x, y, time, before or {})
    if y is None:
        raise InputError("y is needed, unless load_model is given.")

    kind = check_model(model)
    log = _log(_side(x, "x", choose_inputs), _side(y, "y"), time)
    names = log.source.inputs
    known = {None: dead_time} if isinstance(dead_time, Real) else dead_time or {}
    settings = Settings(
        kind, choose_inputs, validate, None, _by_name(before or {}, names), _by_name(known, names), log.time_unit
    )
    plant = identify_plant([log.experiment], Columns(names, log.source.outputs), settings)
    plant.notes[:0] = log.source.remarks.notes
    plant.findings[:0] = log.source.remarks.findings
    return plant
