"""This module provides the public function `orhorls_cli.identify`, which takes arrays or data frames."""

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
from .identification import IdentifySettings, check_model, identify_plant, values_before
from .logs import PlantLog, read_log
from .plant import as_columns
from .replay import Replay, replay


class _NamedSignals(NamedTuple):
    """The inputs or the outputs that the caller passed, as numbers with names."""

    values: Array
    """The readings (rows, columns), with NaN for a missing one."""
    names: list[str]
    """The name of each column."""
    times: Times | None = None
    """The time of each row, if the readings came from a data frame that has times."""


def _read_signals(values: Any, argument: str, is_choosing: bool = False) -> _NamedSignals:
    """Return the array or data frame `values` as named signals. `argument` is "x" or "y", and names unnamed columns.

    A frame's time column is detected among its columns and its index, and is not returned as a signal. With
    `is_choosing`, which says that the inputs are still to be chosen, a column of numbers may be taken for the times,
    and columns of text are dropped.
    """
    if not is_frame(values):
        array = as_columns(values, argument)
        return _NamedSignals(array, [f"{argument}{column + 1}" for column in range(array.shape[1])])

    frame = Frame(values, argument)
    if not len(frame) or not frame.names:
        raise InputError(f"{argument} must have rows and columns, but it is empty.")
    names = []
    for column, label in enumerate(frame.names):
        name = str(label)
        names.append(name if name else f"{argument}{column + 1}")
    cells = [frame.cells(column) for column in range(len(names))]
    index = frame.index()
    if index is None:
        table = MemoryTable(argument, names, cells)
    else:
        table = MemoryTable(argument, [*names, index.name], [*cells, index.cells])
        cells.append(index.cells)

    time = table_times(table, None, taken=() if is_choosing else frame.numeric)
    time_columns = [] if time is None else time.read
    dropped = {*time_columns, *frame.dated}
    if is_choosing:
        dropped.update(table.non_numeric_columns())
    kept = [column for column in range(len(names)) if column not in dropped]
    if not kept:
        raise InputError(f"{argument} has no column of numbers.")
    times = joined_times([cells[column] for column in time_columns]) if time_columns else None
    return _NamedSignals(as_columns(frame.numbers(kept), argument), [names[column] for column in kept], times)


def _paired_by_date(x: _NamedSignals, y: _NamedSignals) -> tuple[_NamedSignals, _NamedSignals, bool]:
    """Return `x` and `y`, which both have times, on common dates, and whether they could be paired by date.

    The common dates are all those that either has, or those of `y` if the dates are text. If dates repeat or the two
    spans of time do not overlap, `x` and `y` are returned unchanged.
    """
    assert x.times is not None and y.times is not None
    if not can_pair(x.times, y.times):
        return x, y, False
    is_text = y.times.dtype == object  # Dates that are text cannot be sorted by time.
    dates = y.times if is_text else np.union1d(x.times, y.times)
    inputs = _NamedSignals(at_dates(x.values, x.times, dates), x.names, dates)
    outputs = _NamedSignals(at_dates(y.values, y.times, dates), y.names, dates)
    return inputs, outputs, True


def _as_log(inputs: _NamedSignals, outputs: _NamedSignals, time: Any) -> PlantLog:
    """Return the `inputs` and `outputs` as one log. `time` is the caller's time of each row, or None.

    Without `time`, the signals' own dates are the times, and the rows are paired by date where those dates differ.
    """
    pairing = None
    if time is None and dates_differ(inputs.times, outputs.times):
        inputs, outputs, is_paired = _paired_by_date(inputs, outputs)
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


def _keyed_by_name(given: Any, names: list[str]) -> dict[Any, float]:
    """Return the mapping `given` with floats as values, and with each key that is a column's position made its name.

    `names` are the columns' names, and positions count from 0. A number that is also a column's name is taken as that
    name. The key None, which stands for every other input, is kept. With the names ["a", "b"], {1: 5} gives {"b": 5.0}.
    """
    by_name: dict[str | None, float] = {}
    for key, value in given.items():
        if key is None:
            name = None
        elif str(key) not in names and key in range(len(names)):
            name = names[key]
        else:
            name = str(key)
        by_name[name] = float(value)
    return by_name


def _select_by_name(signals: _NamedSignals, wanted: list[str]) -> _NamedSignals:
    """Return the `wanted` columns of `signals` in that order, or `signals` unchanged if it lacks any of those names."""
    if not set(wanted) <= set(signals.names):
        return signals
    columns = [signals.names.index(name) for name in wanted]
    return _NamedSignals(signals.values[:, columns], wanted, signals.times)


def _replay_on_given_data(model: ExportedModel, x: Any, y: Any, time: Any, before: Mapping[Any, float]) -> Replay:
    """Return the simulation by an exported `model` of the data that `identify` was given. `y` may be None.

    `x`, `y` and `time` are the inputs, the outputs and each row's time. `before` maps an input's name or position to
    the value that it had before the first row.
    """
    inputs = _select_by_name(_read_signals(x, "x", is_choosing=is_frame(x)), model.columns.inputs)
    output_names = model.columns.outputs
    if y is None:
        outputs = _NamedSignals(np.full((len(inputs.values), len(output_names)), np.nan), output_names)
    else:
        outputs = _select_by_name(_read_signals(y, "y"), output_names)
    log = _as_log(inputs, outputs, time)
    log.source.has_outputs = y is not None
    earlier_values = values_before(_keyed_by_name(before, inputs.names), inputs.names)
    result = replay(model, [log], earlier_values)
    result.findings = log.source.remarks.findings + result.findings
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
    """Fit a linear model that simulates the outputs `y` from the inputs `x`, as `orhorls identify` does.

    Parameters
    ----------
    x : array_like or data frame, shape (rows,) or (rows, inputs)
        The plant's inputs, each of which is taken to be held from one row to the next. NaN marks a gap. A pandas or
        Polars frame keeps its names. The columns of an array are called x1, x2 and so on.
    y : array_like or data frame, shape (rows,) or (rows, outputs)
        The plant's outputs, whose gaps (NaN) and glitches (spikes, bursts, stuck readings) are left out of the fit. If
        `x` and `y` are frames with different dates, their rows are paired by date. `y` may be left out only with
        `load_model`.
    time : array_like, shape (rows,), optional
        Each row's time, as a number, a datetime64 or a date in text. The default is a frame's dates, or else the row
        number. The result's times are in seconds for dates, in the unit of the numbers, or in rows.
    model : {"auto", "process"} or int, default "auto"
        "process" gives each input a gain, a dead time and up to two lags, or an integrator and a lag. An integer from 1
        to 20 asks for a general model, which has that many poles, shared by all inputs.
        "auto" chooses the simplest that simulates about as well as any.
    validate : float, optional
        A share between 0 and 1. That share of the last rows is held out of the fit, and the model is scored on it.
    choose_inputs : bool, default False
        Whether to leave out the columns of `x` that do not act on `y`. By default every column is kept.
    before : mapping, optional
        The values that inputs had before the first row, with the plant at rest. Give it for an input that steps as the
        log begins. The keys are the inputs' names, or their positions from 0.
    dead_time : float or mapping, optional
        Dead times that you know, in the unit of the result's times. One number applies to all inputs. The keys of a
        mapping are the inputs' names, or their positions from 0.
    load_model : str or path, optional
        A file that `Plant.export` or `--export` wrote. Its model simulates `x`, and nothing is learnt. It cannot be
        combined with `model`, `validate`, `choose_inputs` or `dead_time`.

    Returns
    -------
    Plant or Replay
        A `Plant`, with the gains, time constants, dead times and warnings, and methods to simulate and export the
        model. With `load_model` it is a `Replay`, with the simulation and, if `y` is given, its fit.

    Raises
    ------
    ValueError
        If an argument is malformed, or if the log cannot give a model: it has too few rows, an output is constant, or
        no input moves or acts.

    Notes ----- Every model minimises its output error, which is the error of a simulation from the inputs alone, since
    a one-step fit is biased by sensor noise and blind to slow plants. A process model is built first, by adding inputs
    while they are significant under an ARMA noise model. It then competes with general models: by BIC in a short test
    (a few input moves of a slow plant), and otherwise on 30% of the rows that are held out. On a long test, the errors
    are whitened by the noise model, as in the prediction-error method, unless that simulates worse than chance explains
    (Hausman, 1978).

    Examples
    --------
    A flow follows a valve with a gain of 2 and a time constant of 9.5 rows:

    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> valve = np.repeat([0.0, 4, 1, 6, 2], 100)
    >>> flow = lfilter([0, 0.2], [1, -0.9], valve) + np.random.default_rng(0).normal(0, 0.05, 500)
    >>> plant = identify(valve, flow)
    >>> plant.gain.round(1).tolist()
    [[2.0]]
    >>> round(plant.channels[0]["time_constants"][0], 1)
    9.5
    >>> plant.simulate([3.0, 3.0]).round(1).tolist()
    [[6.0], [6.0]]
    """
    if validate is not None and not 0 < validate < 1:
        raise InputError(f"validate must be above 0 and below 1, such as 0.3, not {validate}.")
    if load_model is not None:
        if model != "auto" or validate is not None or choose_inputs or dead_time is not None:
            raise InputError("load_model learns nothing, so it takes no model, validate, choose_inputs or dead_time.")
        return _replay_on_given_data(read_exported_model(Path(load_model)), x, y, time, before or {})
    if y is None:
        raise InputError("y is needed, unless load_model is given.")

    model = check_model(model)
    log = _as_log(_read_signals(x, "x", choose_inputs), _read_signals(y, "y"), time)
    names = log.source.inputs
    dead_times = {None: dead_time} if isinstance(dead_time, Real) else dead_time
    settings = IdentifySettings(
        model=model,
        choose_inputs=choose_inputs,
        validate=validate,
        before=_keyed_by_name(before or {}, names),
        dead_times=_keyed_by_name(dead_times or {}, names),
        time_unit=log.time_unit,
    )
    plant = identify_plant([log.experiment], Columns(names, log.source.outputs), settings)
    plant.notes = log.source.remarks.notes + plant.notes
    plant.findings = log.source.remarks.findings + plant.findings
    return plant
