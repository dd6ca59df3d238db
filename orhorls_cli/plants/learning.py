"""This module runs the steps from scaled data to a fitted model of each output.

`select_inputs` finds the inputs and a process model of each output, and `choose_input_versions` decides which spikes in
the inputs are real. `fit_outputs` then chooses each output's model and refits it to all rows, without the glitches.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from . import causes, feedback
from .arx import MAX_ARX_LAGS, HighOrderArx
from .decimation import MAX_SEARCH_ROWS, shortened, shortened_inputs
from .fitting import Fit, FitProblem
from .glitches import inliers, inliers_without_model
from .model_selection import ChosenModel, HoldOutSelection, held_out_rows
from .noise import WHITE
from .process import ProcessModel
from .search import bic, fit_with_best_start
from .short_tests import choose_for_short_test, has_few_moves, with_slow_inputs
from .steiglitz_mcbride import filled_output

_VERSION_PENALTIES = (10.0, 0.0, 20.0)
"""The version of an input with the least BIC + penalty is used. These are the penalties of the input without its
out-of-range spikes, as logged, and without any spikes. A despiked version must therefore fit clearly better than the
logged one."""
_MIN_BLOCKS_PER_LAG = 10
"""A long log is averaged over blocks of about T / this rows for the search for a model. T is the sum of the time
constants, in rows, of the quickest response of an output to an input."""
_MAX_SELECTION_PASSES = 4
"""The selection of an output's inputs is made at most this many times, since it is repeated when its model reveals
faulty readings or feedback."""
_MIN_SIMILAR_COST_RATIO = 0.7
"""The inputs are selected again if despiking them cuts an output's mean squared error to this share of what it was, or
less."""
_MAX_SIMILAR_COST_RATIO = 1.3
"""The inputs are selected again if despiking them multiplies an output's mean squared error by this much or more."""
_GLITCH_PASSES = 2
"""The faulty readings are found from the final model's simulation this many times. After each time, the model may be
fitted again without them."""
_MIN_CHANGED_SHARE = 0.002
"""After the faulty readings have been found anew, the final model is fitted again only if over this share of the rows
have entered or left the set of rows that count in the fit."""


@dataclass
class InputSelection:
    """The result of the search for the columns that act on the outputs."""

    fits: list[Fit[ProcessModel]]
    """A model of each output, with a gain, time constants and a dead time for every selected input. It is fitted to a
    log that may be averaged over blocks of rows and cut short."""
    decimation: int
    """The number of grid points of the log that were averaged into each row of `fits`."""
    left_out: dict[int, tuple[str, int]]
    """For the index of each column that was left out, a reason and an index. The pairs are:

    - ("twin", k): the column duplicates column k.
    - ("set point", output): it is the set point of that output.
    - ("follows", output): it is an effect of that output, and not a cause.
    - ("feedback", output): a controller moves it in reaction to that output, but it has no visible effect.
    - ("no effect", 0): none of these holds.
    """


@dataclass
class FittedOutput:
    """The final model of one output."""

    fit: Fit[Any]
    """The model, fitted to all rows of the log but those with missing or faulty readings."""
    glitches: Mask
    """For each grid point, whether the output's reading there was taken as faulty, such as a spike or a stuck value."""
    near_best: list[Fit[Any]]
    """The chosen model and then the others that were about as good, as fitted to the log on which they were compared,
    which may be averaged over blocks of rows and cut short."""


def problems_of(u: Array, y: Array, stretches: list[slice]) -> list[FitProblem]:
    """Return a problem for each output of `y` (outputs, rows), with the inputs `u` (inputs, rows) and an open loop.

    Gaps are NaN in `y`, and become 0 in the problems. Neither gaps nor spikes count in the fit.
    """
    return [
        FitProblem(u, np.nan_to_num(output), stretches, inliers_without_model(output, u), np.zeros(len(u)))
        for output in y
    ]


def _simulable_rows(fit: Fit[Any]) -> Mask:
    """Return a mask (rows,) of the rows that the model can simulate from the logged inputs.

    If the start is not at rest, the first rows of a stretch (unbroken run of rows) respond to inputs from before the
    log. They are left out for the length of the longest delay, but for at most a tenth of the stretch.
    """
    is_simulable = np.ones(len(fit.problem.y), bool)
    if fit.free_start:
        longest_shift = int(max(fit.structure.shifts, default=0))
        for rows in fit.problem.stretches:
            skipped = min(longest_shift, (rows.stop - rows.start) // 10)
            is_simulable[rows][:skipped] = False
    return is_simulable


def _select_for_output(problem: FitProblem, candidates: list[int], named: bool) -> tuple[Fit[ProcessModel], list[int]]:
    """Return a process model of the `candidates` that act on one output, and the candidates that are downstream of it.

    A candidate is the index of an input column. It is downstream if it is an effect of the output, and not a cause. The
    forward selection is repeated while its model reveals a new closed loop, or faulty readings that hold at least half
    of its squared error. `named` says that the user has named the candidates as the inputs. A process model gives each
    input a gain, a dead time and up to two time constants.
    """
    first_scored = problem.scored
    for _ in range(_MAX_SELECTION_PASSES):
        fit, downstream = causes.select_forward(problem, candidates, named)
        unweighted = fit.with_problem(noise=WHITE).refined(steps=5)
        readings = np.where(first_scored, problem.y, np.nan)
        is_inlier = inliers(readings, unweighted.simulation, problem.u)
        has_few_glitches = unweighted.with_problem(scored=is_inlier).cost > unweighted.cost / 2

        min_shifts = problem.min_shifts.copy()
        controlled = [j for j in fit.structure.inputs if feedback.opposes_the_innovations(fit, j)]
        min_shifts[controlled] = 1
        if has_few_glitches and np.array_equal(min_shifts, problem.min_shifts):
            break
        problem = replace(problem, scored=is_inlier, min_shifts=min_shifts)

    if not named and has_few_moves(fit):
        unused = [j for j in candidates if j not in fit.structure.inputs and j not in downstream]
        fit = with_slow_inputs(fit, unused)
    if fit.structure.channels:
        fit = fit.with_problem(scored=is_inlier & _simulable_rows(fit)).whitened()
    return fit, downstream


def _mark_closed_loops(problems: list[FitProblem], distances: Array, moving: list[int]) -> dict[int, int]:
    """Set each controlled input's least delay to 1 row in the `problems`, in place, and return the set points.

    The result maps the index of each column that is a set point to the index of its output. `distances` (outputs,
    inputs) are the median distances between each output and each column, in the output's standard deviations, and
    `moving` lists the columns that are not constant.
    """
    output_by_set_point = {}
    for output, (problem, output_distances) in enumerate(zip(problems, distances, strict=True)):
        for set_point, controlled in feedback.set_points(problem, output_distances).items():
            problem.min_shifts[controlled] = 1
            output_by_set_point[set_point] = output
        for j in moving:
            if problem.min_shifts[j]:
                continue
            if feedback.obeys_a_control_law(problem, j) or feedback.is_on_off_control(problem, j):
                problem.min_shifts[j] = 1
    return output_by_set_point


def _decimation_for(fits: list[Fit[ProcessModel]], decimation: int) -> int:
    """Return the block length, in grid points, that suits the quickest channel of `fits`, and is at least 1.

    The `fits` are to a log that was averaged over blocks of `decimation` points. An integrator counts as very slow. A
    channel is the path from one input to one output, and its speed is judged by the sum of its time constants.
    """
    durations = []
    for fit in fits:
        for channel in fit.structure.channels:
            integrator_rows = MAX_SEARCH_ROWS if channel.integrates else 0
            durations.append(sum(channel.lags) + integrator_rows)
    return max(int(decimation * min(durations, default=0) / _MIN_BLOCKS_PER_LAG), 1)


def _reason_left_out(j: int, selections: list[tuple[Fit[ProcessModel], list[int]]], used: list[int]) -> tuple[str, int]:
    """Return why column `j` acts on no output, as an entry of `InputSelection.left_out`.

    `selections` has each output's fitted model, with the columns that were found to be effects of that output and not
    causes. `used` lists the columns that do act.
    """
    for output, (fit, downstream) in enumerate(selections):
        if j in downstream or causes.is_downstream(fit.problem, j, fit.problem.y, used):
            return "follows", output
    for output, (fit, _) in enumerate(selections):
        if fit.problem.min_shifts[j]:
            return "feedback", output
    return "no effect", 0


def select_inputs(problems: list[FitProblem], distances: Array, moving: list[int], named: bool) -> InputSelection:
    """Return the columns that act on the outputs, with a process model of each output. `problems` has one per output.

    `distances` (outputs, inputs) are the median distances between each output and each column, in the output's standard
    deviations. `moving` lists the columns that are not constant. If the user has `named` the inputs, all of those are
    kept. The least delay of each controlled input is set in the `problems`, in place. A process model gives each input
    a gain, a dead time and up to two time constants.
    """
    u = problems[0].u
    output_by_set_point = _mark_closed_loops(problems, distances, moving)
    left_out: dict[int, tuple[str, int]] = {}
    if not named:
        for j, output in output_by_set_point.items():
            left_out[j] = ("set point", output)
        remaining = [j for j in range(len(u)) if j not in left_out]
        for j, original in causes.duplicate_columns(u, remaining).items():
            left_out[j] = ("twin", original)
    candidates = [j for j in moving if j not in left_out]

    # Average the log over blocks that bring it within MAX_SEARCH_ROWS rows. Repeat with shorter blocks while the
    # plant's time constants prove too short for them.
    decimation = -(-u.shape[1] // MAX_SEARCH_ROWS)
    while True:
        selections = [_select_for_output(problem, candidates, named) for problem in shortened(problems, decimation)]
        fits = [fit for fit, _ in selections]
        suitable = _decimation_for(fits, decimation)
        if suitable > decimation / 2:
            break
        decimation = suitable

    acting = {j for fit in fits for j in fit.structure.inputs}
    if named:
        acting.update(candidates)
    used = sorted(acting)
    for j in set(candidates) - set(used):
        left_out[j] = _reason_left_out(j, selections, used)
    return InputSelection([causes.with_inputs(fit, used) for fit in fits], decimation, left_out)


def _total_bic(problems: list[FitProblem], selection: InputSelection, u: Array) -> float:
    """Return the summed BIC of the models in `selection`, each roughly refitted to other inputs `u` (inputs, rows)."""
    short_u = shortened_inputs(problems, selection.decimation, u)
    return sum(bic(fit.with_problem(u=short_u).refined(steps=3)) for fit in selection.fits)


def choose_input_versions(problems: list[FitProblem], selection: InputSelection, versions: list[Array]) -> list[int]:
    """Return, for each input, the index of the one among `versions` that the outputs respond to, judged by BIC.

    `versions` are three arrays (inputs, rows): the inputs without the spikes that leave their range, as logged, and
    without any spikes. The `problems` hold the first. The inputs are decided one at a time. An input that was not
    selected keeps version 0.
    """
    u = problems[0].u
    input_count = len(u)
    chosen = [0] * input_count
    for j in selection.fits[0].structure.inputs:
        differing = [index for index, version in enumerate(versions) if not np.array_equal(version[j], u[j])]
        if not differing:
            continue
        trials = {index: np.vstack([u[:j], versions[index][j], u[j + 1 :]]) for index in (0, *differing)}
        scores = {index: _total_bic(problems, selection, trials[index]) + _VERSION_PENALTIES[index] for index in trials}
        chosen[j] = min(scores, key=scores.__getitem__)
        u = trials[chosen[j]]
    return chosen


def refit_selection(problems: list[FitProblem], selection: InputSelection, u: Array) -> InputSelection | None:
    """Return `selection` with its models refitted to `u` (inputs, rows), the problems' inputs despiked differently.

    The result is None if an output's mean squared error changes so much that the inputs must be selected again.
    """
    short_u = shortened_inputs(problems, selection.decimation, u)
    fits = [fit.with_problem(u=short_u).whitened(steps=10) for fit in selection.fits]
    for new, old in zip(fits, selection.fits, strict=True):
        if not _MIN_SIMILAR_COST_RATIO < new.cost / old.cost < _MAX_SIMILAR_COST_RATIO:
            return None
    return replace(selection, fits=fits)


def _hold_out_selections(processes: list[Fit[ProcessModel]], held_out: Mask) -> list[HoldOutSelection]:
    """Return a `HoldOutSelection` for each output, given its process model. All share two ARX models of all outputs.

    One ARX model is fitted without the rows that `held_out` (rows,) marks, and the other with them. A process model
    gives each input a gain, a dead time and up to two time constants.
    """
    problem = processes[0].problem
    inputs = processes[0].structure.inputs
    y = np.array([filled_output(process) for process in processes])
    scored = np.array([process.problem.scored for process in processes])
    for rows in problem.stretches[1:]:  # The ARX model must not predict across a break in time.
        scored[:, rows.start : rows.start + MAX_ARX_LAGS] = False
    min_shifts = np.max([process.problem.min_shifts[inputs] for process in processes], axis=0)
    training_arx = HighOrderArx(problem.u[inputs], y, scored & ~held_out, min_shifts)
    full_arx = HighOrderArx(problem.u[inputs], y, scored, min_shifts)
    return [
        HoldOutSelection(process, held_out, training_arx, full_arx, output) for output, process in enumerate(processes)
    ]


def _choose_model(process: Fit[ProcessModel], hold_out: HoldOutSelection, model: str | int) -> ChosenModel:
    """Return one output's model, chosen by BIC in a short test (see `short_tests`) and otherwise by `hold_out`.

    A short test is a few input moves of a slow plant. `process` is the output's fit of gains, time constants and dead
    times, with whitened errors. `model` is "auto" (any kind), "process" (gains, time constants and dead times) or a
    number of poles. For a number, `hold_out` chooses even in a short test.
    """
    if has_few_moves(process) and not isinstance(model, int):
        chosen = choose_for_short_test(process, model)
        if chosen is not None:
            return chosen
    return hold_out.choose(model)


def _refit_to_all_rows(fit: Fit[Any], problem: FitProblem, decimation: int) -> Fit[Any]:
    """Return the refit to the whole `problem` of a `fit` to a shortened log, with `decimation` points in each row.

    Each row of the shortened log is the mean of that many rows of `problem`. The new fit whitens its errors by a noise
    model, unless `fit` did not although its errors are coloured.
    """
    problem = replace(problem, min_shifts=fit.problem.min_shifts)
    if fit.problem.at_rest and len(problem.stretches) == len(fit.problem.stretches):
        problem = replace(problem, at_rest=True)
    refit = fit_with_best_start(problem, fit.structure.upsampled(decimation), unweighted=True, steps=8)
    if fit.problem.noise.is_white and not fit.residual_noise.is_white:
        return refit
    return refit.whitened(steps=8)


def _refit_without_glitches(fit: Fit[Any], readings: Array) -> tuple[Fit[Any], Mask]:
    """Return `fit` refitted without the glitches that its simulation reveals, and a mask (rows,) of those glitches.

    A glitch is a faulty reading, such as a spike or a stuck value. `readings` (rows,) is the output with NaN for its
    gaps. The first rows after each break in time and at the log's start, which may respond to inputs from before the
    log, are judged without the model.
    """
    for _ in range(_GLITCH_PASSES):
        is_inlier = inliers(readings, fit.simulation, fit.problem.u)
        scored = is_inlier & _simulable_rows(fit)
        if np.mean(scored != fit.problem.scored) > _MIN_CHANGED_SHARE:
            fit = fit.refitted_to(scored)
    is_simulable = _simulable_rows(fit)
    if not is_simulable.all():
        is_inlier = np.where(is_simulable, is_inlier, inliers_without_model(readings, fit.problem.u))
    return fit, np.isfinite(readings) & ~is_inlier


def fit_outputs(
    problems: list[FitProblem], measured: Mask, selection: InputSelection, model: str | int, advance: Callable[[], None]
) -> list[FittedOutput]:
    """Return the final model of each output, chosen on the rows of `selection` and refitted to the whole `problems`.

    `measured` (outputs, points) marks where each output has a reading, even if that is faulty. `model` is "auto" (any
    kind), "process" (gains, time constants and dead times) or a number of poles. `advance` is called after each output,
    to report progress.
    """
    held_out = held_out_rows(selection.fits)
    hold_outs = _hold_out_selections(selection.fits, held_out)
    results = []
    for output, problem in enumerate(problems):
        fit, near_best = _choose_model(selection.fits[output], hold_outs[output], model)
        was_shortened = len(problem.y) > len(held_out)
        if was_shortened:
            fit = _refit_to_all_rows(fit, problem, selection.decimation)
        readings = np.where(measured[output], problem.y, np.nan)
        fit, glitches = _refit_without_glitches(fit, readings)
        results.append(FittedOutput(fit, glitches, near_best))
        advance()
    return results
