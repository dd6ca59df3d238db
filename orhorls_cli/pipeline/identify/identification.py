"""Identifying a plant from whole logs: the road that `orhorls identify` and `orhorls_cli.identify` share."""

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
from ...plants.doubts import Case, doubts
from ...plants.general import MOST_ORDER
from ...plants.glitches import inliers_alone
from ...plants.model import Model, doubt_from_rivals
from ...plants.record import Experiment, Record, lay_out
from ...plants.stage import Stage, Trace
from ...survey.columns import Kind, not_an_input
from ...survey.whole import survey_of
from ..fit_score import fit_of
from .plant import Plant

_LEAST_ROWS = 30
_STILL = 0.2
"""An output rests if its simulation varies by under this share of what it did in the rows that were learnt from."""
REASONS = {
    "twin": "it moves with {}, as a second meter does",
    "set point": "it is the set point of {}, and acts through a controller",
    "follows": "it follows {}, and so is no cause of it",
    "feedback": "there is feedback: a controller moves it in answer to {}, and its own effect does not show",
    "no effect": "it has no clear effect of its own",
}


@dataclass(frozen=True)
class Settings:
    model: str | int = "auto"
    choose_inputs: bool = False
    validate: float | None = None
    test: Experiment | None = None
    before: Mapping[str, float] = field(default_factory=dict)
    """By input: its value before each log began, with the plant at rest."""
    dead_times: Mapping[str | None, float] = field(default_factory=dict)
    """By input, in the unit of the times. None stands for every other input."""
    time_unit: str = "rows"


def check_model(model: str | int) -> str | int:
    if model in ("auto", "process"):
        return model
    if str(model) not in map(str, range(1, MOST_ORDER + 1)):
        raise InputError(f"--model must be auto, process, or an order from 1 to {MOST_ORDER}, not '{model}'.")
    return int(model)


def without_codes(experiments: list[Experiment], names: list[str]) -> tuple[list[Experiment], dict[str, list[float]]]:
    tables = [np.hstack([each.x, each.y]) for each in experiments]
    codes = survey_of(np.vstack(tables)).codes
    mended = []
    for experiment, table in zip(experiments, tables, strict=True):
        for column, own in zip(table.T, codes, strict=True):
            column[np.isin(column, own) | ~(np.abs(column) < 1e100)] = np.nan
        mended.append(experiment._replace(x=table[:, : experiment.x.shape[1]], y=table[:, experiment.x.shape[1] :]))
    return mended, {name: own for name, own in zip(names, codes, strict=True) if own}


def _check_outputs(record: Record, names: Sequence[str]) -> None:
    for name, values in zip(names, record.y, strict=True):
        if (count := int(np.isfinite(values).sum())) < (least := _LEAST_ROWS):
            raise InputError(
                f"there are too few rows: {name} has {counted(count, 'reading')} to learn from, and needs {least}."
            )
        if np.ptp(values[inliers_alone(values, record.u)]) == 0:
            raise InputError(f"{name} is constant, so there is no response to identify. Log a test that moves it.")


def require_readings(experiments: list[Experiment], names: Sequence[str]) -> None:
    for experiment in experiments:
        if (empty := ~np.isfinite(experiment.x).any(axis=0)).any():
            raise InputError(f"{names[int(empty.argmax())]} has no readings in {experiment.name}.")


def _unfit_inputs(experiments: list[Experiment], record: Record, names: list[str], choose: bool) -> dict[int, str]:
    """The columns that cannot be inputs, and why."""
    require_readings([] if choose else experiments, names)
    unfit = {}
    for j, column in enumerate(record.u):
        if not np.ptp(column) > 0:
            unfit[j] = Kind.CONSTANT if np.isfinite(column).all() else Kind.EMPTY
        elif choose and all(not_an_input(each.x[:, j]) == Kind.COUNTER for each in experiments):
            unfit[j] = Kind.COUNTER
    if len(unfit) < len(names):
        return {j: f"it is {kind}" for j, kind in unfit.items()}

    message = f"no input moves: {listing([f'{names[j]} is {kind}' for j, kind in unfit.items()], 8)}."
    constant = [names[j] for j, kind in unfit.items() if kind == Kind.CONSTANT]
    if constant:
        message += f" If it was switched on as the log began, give its earlier value, as in --before {constant[0]}=0."
    if Kind.COUNTER in unfit.values():
        message += " A column that only rises is used if you name it with --x."
    raise InputError(message)


def _only(experiments: list[Experiment], inputs: list[int]) -> list[Experiment]:
    return [
        each._replace(x=each.x[:, inputs], before=None if each.before is None else each.before[inputs])
        for each in experiments
    ]


def _by_input(given: Mapping[Any, float], names: list[str], flag: str) -> dict[int, float]:
    """The key None stands for every input that is not named."""
    found = dict.fromkeys(range(len(names)), given[None]) if None in given else {}
    for name, value in given.items():
        if not math.isfinite(value):
            raise InputError(f"{flag} takes a number, not {value}.")
        if name is not None:
            columns = matching(name, names)
            if not columns:
                raise InputError(f"{flag}: '{name}' is not among the inputs, which are {listing(names, 12)}.")
            found[columns[0]] = value
    return found


def values_before(given: Mapping[str, float], names: list[str]) -> Array | None:
    """The `before` of an `Experiment` with these inputs."""
    known = _by_input(given, names, "--before")
    return np.array([known.get(j, np.nan) for j in range(len(names))]) if known else None


def _search(stage: Stage, names: list[str], kept: list[int], settings: Settings, **options: Any) -> None:
    """The `stage` has the `kept` ones among the inputs that `names` lists."""
    known = _by_input(settings.dead_times, names, "--dead-time")
    rows = {at: known[j] / stage.record.step for at, j in enumerate(kept) if j in known}
    longest = max(each.stop - each.start for each in stage.record.stretches)
    if any(not 0 <= wait <= longest / 2 for wait in rows.values()):
        raise InputError(
            f"--dead-time must be from 0 to half of the log, which is {longest * stage.record.step / 2:.6g}."
        )
    stage.search(dead_times=rows, allows_leads=settings.model != "process", **options)


def scores_of(trace: Trace) -> dict[str, Any]:
    """The JSON's `validation`: the fit of the rows that are tested, without gaps and glitches."""
    is_scored = np.isfinite(trace.record.y) & ~trace.glitches
    is_scored[:, : trace.tested_from] = False
    parts = zip(trace.record.y, trace.simulation, is_scored, strict=True)
    fits = [fit_of(readings[rows], simulation[rows]) for readings, simulation, rows in parts]
    return {"rows": int(np.sum(trace.record.points >= trace.tested_from)), "free_run_fit": fits}


def _about_still_tests(plant: Plant, tested: Trace) -> list[Finding]:
    """A fit is measured against how far the output moves, so it says nothing of rows in which the output rests."""
    found = []
    for at, (name, fit) in enumerate(zip(plant.outputs, plant.model.fits, strict=True)):
        moved = tested.simulation[at, tested.tested_from :].std() / plant.model.outputs.size[at]
        if moved < _STILL * fit.simulation.std() and not plant.validation["free_run_fit"][at] >= POOR_FIT:
            message = f"the inputs hardly move {name} in the tested rows, so its fit there says nothing of the model."
            found.append(Finding("test_rows_still", message, name))
    return found


def identify_plant(
    experiments: list[Experiment], columns: Columns, settings: Settings, advance: Callable[[], None] = lambda: None
) -> Plant:
    """`advance` is called once, and then once for each output."""
    with one_thread(), np.errstate(all="ignore"):
        return _identified(experiments, columns, settings, advance)


def _chosen(
    experiments: list[Experiment], columns: Columns, unfit: dict[int, str], settings: Settings
) -> tuple[Stage, dict[int, str]]:
    """The stage of the inputs that act, and why each of the others was left out."""
    names = columns.inputs
    left_out = dict(unfit)
    kept = [j for j in range(len(names)) if j not in unfit]
    stage = Stage(_only(experiments, kept), settings.validate)
    _search(stage, names, kept, settings, named=False)
    for j, (reason, about) in stage.found.left_out.items():
        left_out[kept[j]] = REASONS[reason].format(names[kept[about]] if reason == "twin" else columns.outputs[about])

    kept = [j for j in kept if j not in left_out]
    if not kept:
        reasons = "; ".join(f"{names[j]}: {reason}" for j, reason in sorted(left_out.items())[:8])
        raise InputError(f"no column clearly acts on {listing(columns.outputs)}. Name the inputs with --x.\n{reasons}.")
    if stage.found.left_out:  # their gaps must not cut the log, and the result must be that of naming the others
        loops = np.array([fit.problem.earliest[fit.shape.inputs] for fit in stage.found.fits])
        stage = Stage(_only(experiments, kept), settings.validate)
        _search(stage, names, kept, settings, named=True, loops=loops)
    return stage, dict(sorted(left_out.items()))


def _searched(experiments: list[Experiment], columns: Columns, settings: Settings) -> tuple[Stage, dict[int, str]]:
    """The same whether the inputs are named or are to be chosen."""
    stage = Stage(experiments, settings.validate)
    _check_outputs(stage.record, columns.outputs)
    unfit = _unfit_inputs(experiments, stage.record, columns.inputs, settings.choose_inputs)
    if settings.choose_inputs:
        return _chosen(experiments, columns, unfit, settings)
    _search(stage, columns.inputs, list(range(len(columns.inputs))), settings, named=True)
    return stage, {}


def _test(plant: Plant, stage: Stage, settings: Settings, test: Experiment | None) -> list[Finding]:
    """Score the `plant` on the rows of --validate or --test."""
    if test is not None:
        require_readings([test], plant.inputs)
        plant.test = stage.tested(plant.model, lay_out([test], plant.model.step))
    elif settings.validate is not None:
        glitches = plant.trace.glitches
        plant.trace = stage.tested(plant.model, stage.whole, stage.end)
        plant.trace.glitches[:, : stage.end] = glitches
    else:
        return []
    tested = plant.test or plant.trace
    plant.validation = scores_of(tested) | {"unseen": True}
    return _about_still_tests(plant, tested)


def _identified(
    experiments: list[Experiment], columns: Columns, settings: Settings, advance: Callable[[], None]
) -> Plant:
    limits.require("numbers to hold at once", sum(each.x.size + each.y.size for each in experiments), limits.HELD)
    rows = sum(len(each.y) for each in experiments)
    if rows < _LEAST_ROWS:
        raise InputError(f"there are too few rows: {rows}, where a model needs {_LEAST_ROWS}.")
    names = columns.inputs
    count = len(experiments)
    before = values_before(settings.before, names)
    every = [*(each._replace(before=before) for each in experiments), *filter(None, [settings.test])]
    every, codes = without_codes(every, [*names, *columns.outputs])
    stage, left_out = _searched(every[:count], columns, settings)
    advance()

    measured = np.isfinite(stage.record.y)
    learnt = learning.learn(stage.problems, measured, stage.found, settings.model, advance)
    rival_doubts = np.array([doubt_from_rivals(each.rivals, stage.found.factor) for each in learnt])
    model = Model([each.fit for each in learnt], stage.inputs, stage.outputs, stage.record.step, rival_doubts)
    trace = Trace(stage.record, model.simulation, np.array([each.glitches for each in learnt]))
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
        notes=stage.whole.notes,
    )
    for name, is_despiked in zip(plant.inputs, stage.despiked, strict=True):
        if is_despiked:
            plant.notes.append(f"{name} has spikes that no output answers, which are taken out.")

    own_fits = plant.validation["free_run_fit"]
    about_tests = _test(plant, stage, settings, next(iter(_only(every[count:], kept)), None))
    still = {finding.column for finding in about_tests}
    scores = zip(plant.outputs, own_fits, plant.validation["free_run_fit"], strict=True)
    fits = [own if name in still else tested for name, own, tested in scores]
    flagged = (trace.glitches.sum(axis=1) / measured.sum(axis=1)).tolist()
    plant.findings = doubts(Case(model, plant.inputs, plant.outputs, fits, flagged)) + about_tests
    return plant
