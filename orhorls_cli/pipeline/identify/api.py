"""`orhorls_cli.identify`."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...files.memory import MemoryTable
from ...files.source import Block, Columns, Source
from ...files.tables.table import table_times
from ...frame_pairs import at_dates, can_pair, dates_differ, pairing_finding
from ...frames import Frame, as_cells, is_frame
from ...survey.time_columns import joined_times
from ...survey.times import Times
from .identification import Settings, check_model, identify_plant
from .logs import read_log
from .plant import Plant, as_columns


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


def identify(
    x: Any,
    y: Any,
    time: Any = None,
    *,
    model: str | int = "auto",
    validate: float | None = None,
    choose_inputs: bool = False,
) -> Plant:
    """Fit a model that simulates `y` (rows, outputs) from `x` (rows, inputs), as `orhorls identify` does.

    NaN marks a gap. Frames keep their names. They are paired by their dates, which are the default times.
    `time` has a number, a datetime64 or a date as text for each row. With `choose_inputs`, the
    columns of `x` that do not act on `y` are left out.

    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> valve = np.repeat([0.0, 4, 1, 6, 2], 100)
    >>> flow = lfilter([0, 0.2], [1, -0.9], valve) + np.random.default_rng(0).normal(0, 0.05, 500)
    >>> identify(valve, flow).gain.round(1).tolist()
    [[2.0]]
    """
    if validate is not None and not 0 < validate < 1:
        raise InputError(f"validate must be above 0 and below 1, such as 0.3, not {validate}.")
    settings = Settings(check_model(model), choose_inputs, validate)
    inputs = _side(x, "x", choose_inputs)
    outputs = _side(y, "y")
    findings = []
    if time is None and dates_differ(inputs.times, outputs.times):
        inputs, outputs, is_paired = _paired(inputs, outputs)
        findings.append(pairing_finding(is_paired))

    own_times = outputs.times if inputs.times is None else inputs.times
    times = own_times if time is None else as_cells(time)
    rows = len(outputs.values)
    if len(inputs.values) != rows or (times is not None and times.shape != (rows,)):
        raise InputError(f"x, y and time must have the same rows, but x has {len(inputs.values)} and y has {rows}.")

    block = Block(inputs.values, outputs.values, times=times, full_times=times)
    source = Source("the log", inputs.names, outputs.names, lambda: iter([block]), rows, time="time")
    log = read_log(source, is_time_given=time is not None)
    plant = identify_plant([log.experiment], Columns(source.inputs, source.outputs), settings)
    plant.notes[:0] = source.remarks.notes
    plant.findings[:0] = findings + source.remarks.findings
    return plant
