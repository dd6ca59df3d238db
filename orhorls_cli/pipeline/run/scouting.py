"""What `identify` finds in the first rows, for `run --auto`: the inputs that act, and what its model cannot do."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...estimators.dynamics import Dynamics, held_over_gaps
from ...estimators.threads import one_thread
from ...files.source import Columns
from ...plants.causes import TooManyInputsError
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


@dataclass
class Scouted:
    stage: Stage
    columns: Columns
    left_out: dict[int, str]

    @property
    def explains(self) -> bool:
        return all(map(_explains, self.stage.found.fits))

    def _obstacle(self, at: int, fit: Fit[Process]) -> str | None:
        """What makes a plant hard for a one-step model with one delay."""
        channels, output = [each for each in fit.shape.channels if not each.borrowed], self.columns.outputs[at]
        waits = [each.dead_time for each in channels] or [0.0]
        if looped := [each.input for each in fit.shape.channels if fit.problem.earliest[each.input]]:
            return f"there is feedback: a controller moves {self.columns.inputs[looped[0]]} in answer to {output}"
        if any(each.integrates for each in channels):
            return f"{output} integrates, as a level does"
        if max(waits) - min(waits) > 5:
            return f"the delays of {output} differ by input, from {max(min(waits), 0):.0f} to {max(waits):.0f} rows"
        if max(waits) > _LONG:
            return f"{output} has a long delay, of {max(waits):.0f} rows"
        if max((sum(each.lags) for each in channels), default=0) > _SLOW:
            return f"{output} is slow against the rows, which blinds a one-step fit"
        return None

    def _is_worse(self, model: Dynamics, at: int, fit: Fit[Process]) -> bool:
        """Whether the model's free run of these rows has clearly more error than the process model's, and differs."""
        stage, kept = self.stage, [j for j in range(len(self.columns.inputs)) if j not in self.left_out]
        x, reach = stage.inputs.restored(fit.problem.u)[kept].T, model.layout.reach
        start = stage.outputs.restored(np.array([each.simulation[:reach] for each in stage.found.fits])).T
        run, rows = stage.outputs.scaled(model.free_run(x, start).T)[at], fit.problem.scored
        ours, theirs = (np.std((each - fit.problem.y)[rows]) for each in (run, fit.simulation))
        return not (ours < _WORSE * theirs or np.std(run - fit.simulation) < _APART * np.std(fit.simulation))

    def against(self, model: Dynamics) -> list[str]:
        """Warnings, where the model that `run` ended with cannot do the job."""
        found = []
        with one_thread(), np.errstate(all="ignore"):
            for at, fit in enumerate(self.stage.found.fits):
                obstacle, worse = self._obstacle(at, fit), self._is_worse(model, at, fit)
                if (
                    obstacle
                    and (worse or obstacle.startswith("there is") or "integrates" in obstacle)
                    and _explains(fit)
                ):
                    found.append(f"{obstacle}. This kind of model cannot show that plant: use orhorls identify.")
                elif worse and _explains(fit):
                    found.append(
                        f"a gain, dead time and lags simulate {self.columns.outputs[at]} better than this model does, "
                        "so its response may be off: use orhorls identify."
                    )
        return found[:1]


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
