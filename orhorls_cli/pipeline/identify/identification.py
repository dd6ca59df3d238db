"""This module identifies a plant from whole logs. The command `orhorls identify` and the Python function both use it.

It checks the logs, has the `plants` package select the inputs and fit the models, and then tests the result.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, counted, listing
from ...estimators.dynamics import POOR_FIT
from ...estimators.threads import one_thread
from ...files.columns import matching
from ...files.source import Columns
from ...findings import Finding
from ...plants import learning
from ...plants.diagnostics import ScoredModel, diagnose
from ...plants.general import MAX_ORDER
from ...plants.glitches import inliers_without_model
from ...plants.identification_data import IdentificationData, SimulatedRecord
from ...plants.model import PlantModel, structural_std_error
from ...plants.record import Experiment, Record, lay_out
from ...survey.columns import Kind, not_an_input
from ...survey.whole import survey_of
from ..fit_score import fit_of
from .plant import Plant

_MIN_ROWS = 30
"""A model needs at least this many rows, and this many readings of each output."""
_STILL_SHARE = 0.2
"""The inputs hardly move an output in the rows that test a model if std(simulation there) < this * std(simulation in
the fitted rows). A poor fit there is then not held against the model."""
_MAX_READING = 1e100
"""A reading whose absolute value is this or more is taken as missing."""
_MAX_LISTED = 8
"""The error that no column can serve as an input gives the reasons for at most this many columns."""
REASONS = {
    "twin": "it moves with {}, as a second meter does",
    "set point": "it is the set point of {}, and acts through a controller",
    "follows": "it follows {}, and so is no cause of it",
    "feedback": "there is feedback: a controller moves it in answer to {}, and its own effect does not show",
    "no effect": "it has no clear effect of its own",
}
"""The words for each reason why a column is not used as an input of the model. {} takes the name of another input for
"twin", and otherwise of an output."""


@dataclass(frozen=True)
class IdentifySettings:
    """What the user has asked of an identification, apart from the logs to learn from."""

    model: str | int = "auto"
    """The kind of model: "process" (a gain, time constants and a dead time for each input), a number of poles for a
    model with any stable poles, or "auto" to choose among those."""
    choose_inputs: bool = False
    """Whether to leave out the columns that do not act on an output. Otherwise all are kept."""
    validate: float | None = None
    """The share of the last rows to hold out of the fit and test the model on, or None."""
    test: Experiment | None = None
    """Another log with the same columns to test the model on, or None."""
    before: Mapping[str, float] = field(default_factory=dict)
    """For an input's name, the value that it had before each log but `test` began, with the plant at rest."""
    dead_times: Mapping[str | None, float] = field(default_factory=dict)
    """For an input's name, its known dead time in the unit of the times. The key None stands for all other inputs."""
    time_unit: str = "rows"
    """The unit of the times: "s", "rows", or the name of a column of plain numbers."""


def check_model(model: str | int) -> str | int:
    """Return the value of `--model` as "auto", "process" or an integer order, or raise `InputError` for any other.

    The order is a number of poles. "process" asks for a gain, time constants and a dead time for each input.
    """
    if model in ("auto", "process"):
        return model
    orders = [str(order) for order in range(1, MAX_ORDER + 1)]
    if str(model) not in orders:
        raise InputError(f"--model must be auto, process, or an order from 1 to {MAX_ORDER}, not '{model}'.")
    return int(model)


def without_codes(experiments: list[Experiment], names: list[str]) -> tuple[list[Experiment], dict[str, list[float]]]:
    """Return copies of the `experiments` with NaN for error codes and huge values, and the codes by column name.

    An error code is a value such as -9999 that a logger writes for a failed reading. `names` are those of the inputs
    followed by the outputs. A column that has no codes has no entry.
    """
    tables = [np.hstack([experiment.x, experiment.y]) for experiment in experiments]
    codes_by_column = survey_of(np.vstack(tables)).codes
    cleaned = []
    for experiment, table in zip(experiments, tables, strict=True):
        for column, codes in zip(table.T, codes_by_column, strict=True):
            is_usable = np.abs(column) < _MAX_READING
            column[np.isin(column, codes) | ~is_usable] = np.nan
        input_count = experiment.x.shape[1]
        cleaned.append(experiment._replace(x=table[:, :input_count], y=table[:, input_count:]))
    return cleaned, {name: codes for name, codes in zip(names, codes_by_column, strict=True) if codes}


def _check_outputs(record: Record, names: Sequence[str]) -> None:
    """Raise `InputError` if an output has too few readings, or is constant but for spikes. `names` are the outputs'."""
    for name, values in zip(names, record.y, strict=True):
        count = int(np.isfinite(values).sum())
        if count < _MIN_ROWS:
            raise InputError(
                f"there are too few rows: {name} has {counted(count, 'reading')} to learn from, and needs {_MIN_ROWS}."
            )
        if np.ptp(values[inliers_without_model(values, record.u)]) == 0:
            raise InputError(f"{name} is constant, so there is no response to identify. Log a test that moves it.")


def require_readings(experiments: list[Experiment], names: Sequence[str]) -> None:
    """Raise `InputError` if an input has no reading at all in one of the `experiments`. `names` are the inputs'."""
    for experiment in experiments:
        is_empty = ~np.isfinite(experiment.x).any(axis=0)
        if is_empty.any():
            raise InputError(f"{names[int(is_empty.argmax())]} has no readings in {experiment.name}.")


def _unusable_inputs(
    experiments: list[Experiment], record: Record, names: list[str], is_choosing: bool
) -> dict[int, str]:
    """Return, by index, why each column that cannot be an input is unusable. Raise `InputError` if all of them are.

    A column is unusable if it is constant or empty in `record`. With `is_choosing`, which says that the user has not
    named the inputs, a counter (a column that only rises, such as a row number) is unusable too. Without it, an input
    that has no readings is an error.
    """
    if not is_choosing:
        require_readings(experiments, names)
    kinds = {}
    for j, column in enumerate(record.u):
        if not np.ptp(column) > 0:
            kinds[j] = Kind.CONSTANT if np.isfinite(column).all() else Kind.EMPTY
        elif is_choosing and all(not_an_input(experiment.x[:, j]) == Kind.COUNTER for experiment in experiments):
            kinds[j] = Kind.COUNTER
    if len(kinds) < len(names):
        return {j: f"it is {kind}" for j, kind in kinds.items()}

    descriptions = [f"{names[j]} is {kind}" for j, kind in kinds.items()]
    message = f"no input moves: {listing(descriptions, _MAX_LISTED)}."
    constant = [names[j] for j, kind in kinds.items() if kind == Kind.CONSTANT]
    if constant:
        message += f" If it was switched on as the log began, give its earlier value, as in --before {constant[0]}=0."
    if Kind.COUNTER in kinds.values():
        message += " A column that only rises is used if you name it with --x."
    raise InputError(message)


def _with_only_inputs(experiment: Experiment, inputs: list[int]) -> Experiment:
    """Return `experiment` with only those columns of its inputs whose indices are in `inputs`."""
    before = None if experiment.before is None else experiment.before[inputs]
    return experiment._replace(x=experiment.x[:, inputs], before=before)


def _keyed_by_index(given: Mapping[Any, float], names: list[str], flag: str) -> dict[int, float]:
    """Return the values that were `given` by input name, keyed by the input's index in `names`.

    The key None gives the value of every input that is not named. An unknown name or a value that is not finite raises
    an `InputError` that mentions the command's `flag`.
    """
    by_index = dict.fromkeys(range(len(names)), given[None]) if None in given else {}
    for name, value in given.items():
        if not math.isfinite(value):
            raise InputError(f"{flag} takes a number, not {value}.")
        if name is not None:
            columns = matching(name, names)
            if not columns:
                raise InputError(f"{flag}: '{name}' is not among the inputs, which are {listing(names, 12)}.")
            by_index[columns[0]] = value
    return by_index


def values_before(given: Mapping[str, float], names: list[str]) -> Array | None:
    """Return the values of `--before` as an array over the inputs `names`, with NaN for those that were not `given`.

    They are the values that the inputs had before the log began. The result suits `Experiment.before`, and is None if
    no value was given.
    """
    known = _keyed_by_index(given, names, "--before")
    if not known:
        return None
    return np.array([known.get(j, np.nan) for j in range(len(names))])


def _search(
    data: IdentificationData,
    names: list[str],
    kept: list[int],
    settings: IdentifySettings,
    named: bool,
    min_shifts: Array | None = None,
) -> None:
    """Call `data.search` with the user's dead times, converted to rows. Raise `InputError` if one is out of range.

    The search selects the inputs, fits a process model (gains, time constants and dead times) of each output, and
    stores both in `data`. `names` are those of all the log's inputs, and `kept` are the indices of the ones that `data`
    holds. With `named`, no input is left out. `min_shifts` (outputs, inputs) is 1 where an input is known to be under
    feedback from an output, and otherwise 0.
    """
    step = data.record.step
    known = _keyed_by_index(settings.dead_times, names, "--dead-time")
    dead_times = {position: known[j] / step for position, j in enumerate(kept) if j in known}
    longest = max(rows.stop - rows.start for rows in data.record.stretches)
    if any(not 0 <= dead_time <= longest / 2 for dead_time in dead_times.values()):
        raise InputError(f"--dead-time must be from 0 to half of the log, which is {longest * step / 2:.6g}.")
    data.search(named, min_shifts, dead_times=dead_times, allows_leads=settings.model != "process")


def _choose_inputs(
    experiments: list[Experiment], columns: Columns, unusable: dict[int, str], settings: IdentifySettings
) -> tuple[IdentificationData, dict[int, str]]:
    """Find the inputs that affect an output. Return the data of those alone, and why each other input is left out.

    The data have a process model (gains, time constants and dead times) of each output. The reasons are in words, keyed
    by the index in `columns.inputs`. `unusable` has such reasons for the columns that are ruled out already.
    `InputError` is raised if no input remains.
    """
    names = columns.inputs
    left_out = dict(unusable)
    kept = [j for j in range(len(names)) if j not in unusable]
    data = IdentificationData([_with_only_inputs(experiment, kept) for experiment in experiments], settings.validate)
    _search(data, names, kept, settings, named=False)
    for position, (reason, related) in data.selection.left_out.items():
        # A "twin" is a second meter for another input. Every other reason refers to an output.
        related_name = names[kept[related]] if reason == "twin" else columns.outputs[related]
        left_out[kept[position]] = REASONS[reason].format(related_name)
    left_out = dict(sorted(left_out.items()))

    kept = [j for j in kept if j not in left_out]
    if not kept:
        reasons = [f"{names[j]}: {reason}" for j, reason in left_out.items()]
        listed = "; ".join(reasons[:_MAX_LISTED])
        raise InputError(f"no column clearly acts on {listing(columns.outputs)}. Name the inputs with --x.\n{listed}.")
    if data.selection.left_out:
        # Search again without the rejected columns. Their missing readings must not split the log, and the result must
        # be the same as if the user had named the remaining ones. Only the closed loops found are carried over.
        min_shifts = np.array([fit.problem.min_shifts[fit.structure.inputs] for fit in data.selection.fits])
        data = IdentificationData(
            [_with_only_inputs(experiment, kept) for experiment in experiments], settings.validate
        )
        _search(data, names, kept, settings, named=True, min_shifts=min_shifts)
    return data, left_out


def _prepare(
    experiments: list[Experiment], columns: Columns, settings: IdentifySettings
) -> tuple[IdentificationData, dict[int, str]]:
    """Return the checked data with a process model of each output, and by index why each column was left out.

    No column is left out if the user has named the inputs. A process model gives each input a gain, a dead time and up
    to two time constants.
    """
    data = IdentificationData(experiments, settings.validate)
    _check_outputs(data.record, columns.outputs)
    unusable = _unusable_inputs(experiments, data.record, columns.inputs, settings.choose_inputs)
    if settings.choose_inputs:
        return _choose_inputs(experiments, columns, unusable, settings)
    _search(data, columns.inputs, list(range(len(columns.inputs))), settings, named=True)
    return data, {}


def _fit_model(
    data: IdentificationData, kind: str | int, advance: Callable[[], None]
) -> tuple[PlantModel, SimulatedRecord]:
    """Return the final model of `data`, and its simulation of the rows that it was fitted to.

    `data.search` must have been called. `kind` is "auto" (any kind), "process" (gains, time constants and dead times)
    or a number of poles. `advance` is called after each output, to report progress.
    """
    measured = np.isfinite(data.record.y)
    outputs = learning.fit_outputs(data.problems, measured, data.selection, kind, advance)
    fits = [output.fit for output in outputs]
    std_errors = np.array([structural_std_error(output.near_best, data.selection.decimation) for output in outputs])
    model = PlantModel(fits, data.inputs, data.outputs, data.record.step, std_errors)
    glitches = np.array([output.glitches for output in outputs])
    return model, SimulatedRecord(data.record, model.simulation, glitches)


def scores_of(simulated: SimulatedRecord) -> dict[str, Any]:
    """Return the number of tested `rows` and each output's `free_run_fit` in them, for the JSON's `validation`.

    The fit is 100 (1 - |y - simulation| / |y - mean y|), without the missing and the faulty readings.
    """
    is_scored = np.isfinite(simulated.record.y) & ~simulated.glitches
    is_scored[:, : simulated.tested_from] = False
    fits = []
    for readings, simulation, rows in zip(simulated.record.y, simulated.simulation, is_scored, strict=True):
        fits.append(fit_of(readings[rows], simulation[rows]))
    return {"rows": int(np.sum(simulated.record.points >= simulated.tested_from)), "free_run_fit": fits}


def _still_test_findings(plant: Plant, tested: SimulatedRecord) -> list[Finding]:
    """Return a warning for each output that has a poor fit in the `tested` rows and that the inputs hardly move there.

    The fit, 100 (1 - |y - simulation| / |y - mean y|), is measured against how far the output moves, so it says nothing
    of rows in which the output rests.
    """
    findings = []
    for output, (name, fit) in enumerate(zip(plant.outputs, plant.model.fits, strict=True)):
        scaled_deviation = tested.simulation[output, tested.tested_from :].std() / plant.model.outputs.size[output]
        is_still = scaled_deviation < _STILL_SHARE * fit.simulation.std()
        fits_well = plant.validation["free_run_fit"][output] >= POOR_FIT
        if is_still and not fits_well:
            message = f"the inputs hardly move {name} in the tested rows, so its fit there says nothing of the model."
            findings.append(Finding("test_rows_still", message, name))
    return findings


def _score_on_unseen_rows(
    plant: Plant, data: IdentificationData, settings: IdentifySettings, test: Experiment | None
) -> list[Finding]:
    """Score `plant` on the log `test`, or else on the rows that `--validate` held out, and return any warnings.

    The plant's `validation` is replaced, and so is its `test` or its `trace`, which hold the simulation of the test log
    and of the main log. Without such rows, nothing changes.
    """
    if test is not None:
        require_readings([test], plant.inputs)
        tested = data.simulate_test(plant.model, lay_out([test], plant.model.step))
        plant.test = tested
    elif settings.validate is not None:
        tested = data.simulate_test(plant.model, data.whole, data.estimation_points)
        tested.glitches[:, : data.estimation_points] = plant.trace.glitches
        plant.trace = tested
    else:
        return []
    plant.validation = scores_of(tested) | {"unseen": True}
    return _still_test_findings(plant, tested)


def _test_and_diagnose(
    plant: Plant, data: IdentificationData, settings: IdentifySettings, test: Experiment | None
) -> None:
    """Score `plant` on the log `test` or the held-out rows of `data`, if there are any, and set its `findings`."""
    glitch_shares = plant.trace.glitches.sum(axis=1) / np.isfinite(data.record.y).sum(axis=1)
    own_fits = plant.validation["free_run_fit"]
    still_findings = _score_on_unseen_rows(plant, data, settings, test)

    # An output that rests in the test rows is judged by its fit to the rows that were learnt from.
    still_outputs = {finding.column for finding in still_findings}
    fits = []
    for name, own_fit, test_fit in zip(plant.outputs, own_fits, plant.validation["free_run_fit"], strict=True):
        fits.append(own_fit if name in still_outputs else test_fit)
    scored = ScoredModel(plant.model, plant.inputs, plant.outputs, fits, glitch_shares.tolist())
    plant.findings = diagnose(scored) + still_findings


def _check_size(experiments: list[Experiment]) -> None:
    """Raise an error if the `experiments` together have too many numbers to hold in memory, or too few rows."""
    numbers = sum(experiment.x.size + experiment.y.size for experiment in experiments)
    limits.require("numbers to hold at once", numbers, limits.IDENTIFY_NUMBERS)
    rows = sum(len(experiment.y) for experiment in experiments)
    if rows < _MIN_ROWS:
        raise InputError(f"there are too few rows: {rows}, where a model needs {_MIN_ROWS}.")


def identify_plant(
    experiments: list[Experiment],
    columns: Columns,
    settings: IdentifySettings,
    advance: Callable[[], None] = lambda: None,
) -> Plant:
    """Return the model of the plant that the `experiments` were logged on, with its scores and warnings.

    `columns` names the experiments' inputs and outputs. To report progress, `advance` is called once when the inputs
    are selected, and then once for each output. `InputError` is raised if the logs cannot give a model.
    """
    with one_thread(), np.errstate(all="ignore"):
        _check_size(experiments)
        names = columns.inputs
        before = values_before(settings.before, names)
        logs = [experiment._replace(before=before) for experiment in experiments]
        if settings.test is not None:
            logs.append(settings.test)
        logs, codes = without_codes(logs, [*names, *columns.outputs])
        data, left_out = _prepare(logs[: len(experiments)], columns, settings)
        advance()

        model, trace = _fit_model(data, settings.model, advance)
        kept = [j for j in range(len(names)) if j not in left_out]
        plant = Plant(
            model,
            inputs=[names[j] for j in kept],
            outputs=columns.outputs,
            left_out={names[j]: reason for j, reason in left_out.items()},
            trace=trace,
            validation=scores_of(trace) | {"unseen": False},
            error_codes=codes,
            time_unit=settings.time_unit,
            notes=data.whole.notes,
        )
        for name, is_despiked in zip(plant.inputs, data.is_despiked, strict=True):
            if is_despiked:
                plant.notes.append(f"{name} has spikes that no output answers, which are taken out.")

        test = None if settings.test is None else _with_only_inputs(logs[-1], kept)
        _test_and_diagnose(plant, data, settings, test)
        return plant
