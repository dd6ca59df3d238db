"""What `identify` finds in the first rows, for `run --auto`: the inputs that act, and what its model cannot do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...estimators.dynamics import Dynamics, held_over_gaps
from ...estimators.threads import one_thread
from ...files.source import Columns
from ...findings import Finding
from ...plants.causes import TooManyInputsError
from ...plants.feedback import is_unstable
from ...plants.fitting import Fit
from ...plants.process import Process
from ...plants.record import Experiment
from ...plants.stage import Stage
from ..identify.identification import REASONS, without_codes

_MOST_ACTING = 12
"""The time of a search grows with the square of the channels that act, so it is given up beyond so many."""
_MOST_CHANNELS = {False: _MOST_ACTING, True: 30}
"""Inputs times outputs, where the inputs are named and where they are to be chosen. A wider search takes too long."""
_LEAST_ROWS = 100
_EXPLAINED = 0.5
"""Inputs are left out only if the process models leave under this share of every output's variance."""
_APART, _WORSE = 0.05, 1.1
"""The relative RMS distance of two step responses; and by how much more error a model's free run is the worse."""
_LONG, _SLOW = 25, 100
"""In rows: a long dead time, and a slow lag."""


class _Obstacle(NamedTuple):
    code: str
    cause: str
    always_matters: bool = False
    """Even where the model simulates these rows as well as a process model does."""


@dataclass
class Scouted:
    stage: Stage
    columns: Columns
    left_out: dict[int, str]

    @property
    def explains(self) -> bool:
        return all(map(_explains, self.stage.found.fits))

    def _obstacle(self, at: int, fit: Fit[Process]) -> _Obstacle | None:
        """What makes a plant hard for a one-step model with one delay."""
        channels = [each for each in fit.shape.channels if not each.borrowed]
        output = self.columns.outputs[at]
        waits = [each.dead_time for each in channels] or [0.0]
        looped = [each.input for each in fit.shape.channels if fit.problem.earliest[each.input]]
        if looped:
            controlled = self.columns.inputs[looped[0]]
            cause = f"there is feedback: a controller moves {controlled} in answer to {output}"
            return _Obstacle("feedback", cause, always_matters=True)
        if any(each.integrates for each in channels):
            return _Obstacle("integrator", f"{output} integrates, as a level does", always_matters=True)
        if max(waits) - min(waits) > 5:
            cause = f"the delays of {output} differ by input, from {max(min(waits), 0):.0f} to {max(waits):.0f} rows"
            return _Obstacle("delays_differ", cause)
        if max(waits) > _LONG:
            return _Obstacle("long_delay", f"{output} has a long delay, of {max(waits):.0f} rows")
        if max((sum(each.lags) for each in channels), default=0) > _SLOW:
            return _Obstacle("slow_plant", f"{output} is slow against the rows, which blinds a one-step fit")
        return None

    def _is_worse(self, model: Dynamics, at: int, fit: Fit[Process]) -> bool:
        """Whether the model's free run of these rows has clearly more error than the process model's, and differs."""
        stage, kept = self.stage, [j for j in range(len(self.columns.inputs)) if j not in self.left_out]
        x, reach = stage.inputs.restored(fit.problem.u)[kept].T, model.layout.reach
        start = stage.outputs.restored(np.array([each.simulation[:reach] for each in stage.found.fits])).T
        run, rows = stage.outputs.scaled(model.free_run(x, start).T)[at], fit.problem.scored
        ours, theirs = (np.std((each - fit.problem.y)[rows]) for each in (run, fit.simulation))
        return not (ours < _WORSE * theirs or np.std(run - fit.simulation) < _APART * np.std(fit.simulation))

    def against(self, model: Dynamics) -> list[Finding]:
        """The warning for the first output whose job the model that `run` ended with cannot do, if there is one."""
        with one_thread(), np.errstate(all="ignore"):
            for at, fit in enumerate(self.stage.found.fits):
                output = self.columns.outputs[at]
                if not _explains(fit) and is_unstable(fit.problem, self.stage.moving):
                    message = f"{output} looks unstable without its controller, so do not trust this model's gains."
                    return [Finding("unstable_plant", message, output)]
                if not _explains(fit):
                    continue
                obstacle = self._obstacle(at, fit)
                is_worse = self._is_worse(model, at, fit)
                if obstacle and (is_worse or obstacle.always_matters):
                    message = f"{obstacle.cause}. This kind of model cannot show that plant: use orhorls identify."
                    return [Finding(obstacle.code, message, output)]
                if is_worse:
                    message = (
                        f"a gain, dead time and lags simulate {output} better than this model does, "
                        "so its response may be off: use orhorls identify."
                    )
                    return [Finding("process_model_better", message, output)]
        return []


def _explains(fit: Fit[Process]) -> bool:
    y = fit.problem.y[fit.problem.scored]
    looped = fit.problem.earliest[fit.shape.inputs].any()
    return bool(looped or np.var(y - fit.simulation[fit.problem.scored]) < _EXPLAINED * np.var(y))


def scout(x: Array, y: Array, columns: Columns, choosing: bool) -> Scouted | None:
    """None where the rows are too few or too wide to search, or a column says nothing."""
    if x.shape[1] * y.shape[1] > _MOST_CHANNELS[choosing] or np.isfinite(y).sum(axis=0).min() < _LEAST_ROWS:
        return None
    with one_thread(), np.errstate(all="ignore"):
        (experiment,), _ = without_codes([Experiment(x, y)], [*columns.inputs, *columns.outputs])
        x, y = held_over_gaps(experiment.x), experiment.y
        if not np.isfinite(x).all() or not np.ptp(x, axis=0).any() or not np.ptp(held_over_gaps(y), axis=0).all():
            return None
        stage = Stage([Experiment(x, y)], None)
        try:
            stage.search(named=not choosing, most_inputs=max(_MOST_ACTING // y.shape[1], 1))
        except TooManyInputsError:
            return None
        left_out, fits = {}, stage.found.fits
        if fits[0].shape.channels and all(map(_explains, fits)):
            for j, (reason, about) in stage.found.left_out.items():
                left_out[j] = REASONS[reason].format(columns[reason != "twin"][about])
    return Scouted(stage, columns, left_out)
