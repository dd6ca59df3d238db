"""Identifying a plant from whole logs: the road that `orhorls identify` and `orhorls_cli.identify` share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, counted, listing
from ...estimators.threads import one_thread
from ...files.source import Columns
from ...plants import learning
from ...plants.doubts import Case, doubts
from ...plants.general import MOST_ORDER
from ...plants.glitches import believed
from ...plants.model import Model
from ...plants.record import Experiment, Record, lay_out
from ...plants.stage import Stage, Trace
from ...survey.columns import Kind, not_an_input
from ...survey.whole import survey_of
from ..fit_score import fit_of
from .plant import Plant

_LEAST_ROWS = 30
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
        if np.ptp(values[believed(values)]) == 0:
            raise InputError(f"{name} is constant, so there is no response to identify. Log a test that moves it.")


def _require_readings(experiments: list[Experiment], names: Sequence[str]) -> None:
    for experiment in experiments:
        if (empty := ~np.isfinite(experiment.x).any(axis=0)).any():
            raise InputError(f"{names[int(empty.argmax())]} has no readings in {experiment.name}.")


def _unfit_inputs(experiments: list[Experiment], record: Record, names: list[str], choose: bool) -> dict[int, str]:
    """The columns that cannot be inputs, and why."""
    _require_readings([] if choose else experiments, names)
    unfit = {}
    for j, column in enumerate(record.u):
        if not np.ptp(column) > 0:
            unfit[j] = Kind.CONSTANT if np.isfinite(column).all() else Kind.EMPTY
        elif choose and all(not_an_input(each.x[:, j]) == Kind.COUNTER for each in experiments):
            unfit[j] = Kind.COUNTER
    if len(unfit) == len(names):
        reasons = listing([f"{names[j]} is {kind}" for j, kind in unfit.items()], 8)
        advice = " A column that only rises is used if you name it with --x." if Kind.COUNTER in unfit.values() else ""
        raise InputError(f"no input moves: {reasons}.{advice}")
    return {j: f"it is {kind}" for j, kind in unfit.items()}


def _only(experiments: list[Experiment], inputs: list[int]) -> list[Experiment]:
    return [each._replace(x=each.x[:, inputs]) for each in experiments]


def _scores(pairs: list[tuple[Array, Array]], rows: int) -> dict[str, Any]:
    """`pairs` has each output's readings and simulation."""
    return {"rows": rows, "free_run_fit": [fit_of(readings, simulation) for readings, simulation in pairs]}


def _test_scores(trace: Trace) -> dict[str, Any]:
    good = np.isfinite(trace.record.y) & ~trace.glitches
    good[:, : trace.tested_from] = False
    pairs = [(y[rows], run[rows]) for y, run, rows in zip(trace.record.y, trace.simulation, good, strict=True)]
    return _scores(pairs, int(np.sum(trace.record.points >= trace.tested_from)))


def identify_plant(
    experiments: list[Experiment], columns: Columns, settings: Settings, advance: Callable[[], None] = lambda: None
) -> Plant:
    """`advance` is called once, and then once for each output."""
    with one_thread(), np.errstate(all="ignore"):
        return _identified(experiments, columns, settings, advance)


def _chosen(
    experiments: list[Experiment], columns: Columns, unfit: dict[int, str], share: float | None
) -> tuple[Stage, dict[int, str]]:
    """The stage of the inputs that act, and why each of the others was left out."""
    names, left_out = columns.inputs, dict(unfit)
    kept = [j for j in range(len(names)) if j not in unfit]
    (stage := Stage(_only(experiments, kept), share)).search(named=False)
    for j, (reason, about) in stage.found.left_out.items():
        left_out[kept[j]] = REASONS[reason].format(names[kept[about]] if reason == "twin" else columns.outputs[about])
    if not (kept := [j for j in kept if j not in left_out]):
        reasons = "; ".join(f"{names[j]}: {reason}" for j, reason in sorted(left_out.items())[:8])
        raise InputError(f"no column clearly acts on {listing(columns.outputs)}. Name the inputs with --x.\n{reasons}.")
    if stage.found.left_out:  # their gaps must not cut the log, and the result must be that of naming the others
        loops = np.array([fit.problem.earliest[fit.shape.inputs] for fit in stage.found.fits])
        (stage := Stage(_only(experiments, kept), share)).search(named=True, loops=loops)
    return stage, dict(sorted(left_out.items()))


def _identified(
    experiments: list[Experiment], columns: Columns, settings: Settings, advance: Callable[[], None]
) -> Plant:
    limits.require("numbers to hold at once", sum(each.x.size + each.y.size for each in experiments), limits.HELD)
    if (rows := sum(len(each.y) for each in experiments)) < _LEAST_ROWS:
        raise InputError(f"there are too few rows: {rows}, where a model needs {_LEAST_ROWS}.")
    names, count = columns.inputs, len(experiments)
    every, codes = without_codes([*experiments, *filter(None, [settings.test])], [*names, *columns.outputs])
    stage, left_out = Stage(every[:count], settings.validate), dict[int, str]()
    _check_outputs(stage.record, columns.outputs)
    unfit = _unfit_inputs(every[:count], stage.record, names, settings.choose_inputs)
    if settings.choose_inputs:
        stage, left_out = _chosen(every[:count], columns, unfit, settings.validate)
    else:
        stage.search(named=True)
    advance()
    kept, measured = [j for j in range(len(names)) if j not in left_out], np.isfinite(stage.record.y)
    learnt = learning.learn(stage.problems, measured, stage.found, settings.model, advance)
    model = Model([each.fit for each in learnt], stage.inputs, stage.outputs, stage.record.step)
    glitches = np.array([each.glitches for each in learnt])
    plant = Plant(
        model,
        inputs=[names[j] for j in kept],
        outputs=columns.outputs,
        left_out={names[j]: reason for j, reason in left_out.items()},
        trace=Trace(stage.record, model.simulation, glitches),
        validation=_scores([each.held_out for each in learnt], round(learnt[0].share * rows)),
        error_codes=codes,
        notes=stage.whole.notes,
    )
    if settings.validate is not None:
        plant.trace = stage.tested(model, stage.whole, stage.end)
        plant.trace.glitches[:, : stage.end] = glitches
        plant.validation = _test_scores(plant.trace)
    for test in _only(every[count:], kept):
        _require_readings([test], plant.inputs)
        plant.test = stage.tested(model, lay_out([test], model.step))
        plant.validation = _test_scores(plant.test)
    spiked = (name for name, changed in zip(plant.inputs, stage.despiked, strict=True) if changed)
    plant.notes += [f"{name} has spikes that no output answers, which are taken out." for name in spiked]
    flagged = (glitches.sum(axis=1) / measured.sum(axis=1)).tolist()
    plant.findings = doubts(Case(model, plant.inputs, plant.outputs, plant.validation["free_run_fit"], flagged))
    return plant
