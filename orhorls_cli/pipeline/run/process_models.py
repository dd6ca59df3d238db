"""This module fits the process models of `identify` to part of a log, to guide and to check `run --auto`.

A *process model* has a gain, a dead time and lags for each *channel*, which is the path from one input to one output.
The fits show which inputs act on the outputs, and whether the plant is one that the model of `run` cannot express.

The inputs are not narrowed down where the process models explain under half of an output, where inputs times outputs is
over 30, or where more than 12 channels act.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...estimators.dynamics import Dynamics, forward_filled
from ...estimators.threads import one_thread
from ...files.source import Columns
from ...findings import Finding
from ...plants.causes import TooManyInputsError
from ...plants.feedback import is_unstable
from ...plants.fitting import Fit
from ...plants.identification_data import IdentificationData
from ...plants.process import ProcessModel
from ...plants.record import Experiment
from ..identify.identification import REASONS, without_codes

_MAX_ACTING_CHANNELS = 12
"""The search for models of gain, dead time and time constants is given up if more (input, output) pairs than this have
an effect, since its time grows with the square of their number."""
_MAX_CANDIDATE_CHANNELS = 30
"""The inputs that matter are picked out, by fitting a gain, dead time and time constants to each, only if inputs times
outputs is at most this. A wider search takes too long."""
_MIN_READINGS = 100
"""Models of gain, dead time and time constants are fitted only if every output has at least this many readings."""
_MAX_UNEXPLAINED_SHARE = 0.5
"""A model of gain, dead time and time constants explains its output if the variance of its simulation error is under
this share of the output's variance."""
_WORSE_ERROR_RATIO = 1.1
"""The model of `run` simulates worse than a fit of gain, dead time and time constants if the standard deviation of its
error is at least this many times that fit's."""
_SAME_SIMULATION_SHARE = 0.05
"""The simulation a by the model of `run`, and b by a fit of gain, dead time and time constants, count as the same if
std(a - b) < this * std(b)."""
_MAX_DELAY_DIFFERENCE = 5
"""If an output's dead times differ between inputs by more than this many rows, one shared delay does not suit it."""
_LONG_DELAY = 25
"""A dead time of more than this many rows is named as the likely reason if the model of `run` simulates badly."""
_SLOW_RESPONSE = 100
"""An input-to-output path whose time constants add up to more than this many rows is too slow for a fit of one-step
errors."""


class _Obstacle(NamedTuple):
    """A feature of a plant that a one-step model with one delay has trouble expressing."""

    code: str
    """The short name of the warning that reports the feature, such as "integrator"."""
    description: str
    """A clause that describes the feature to the user."""
    always_matters: bool = False
    """Whether to warn even if the model of `run` simulates the rows as well as a fit of gain, dead time and time
    constants does."""


@dataclass
class ProcessModelFits:
    """The process models that were fitted to some rows of a log, one for each output.

    A process model has a gain, a dead time and time constants for each input.
    """

    identification: IdentificationData
    """The finished search of `identify`, which holds the fits and the scaled data."""
    columns: Columns
    """The names of the candidate inputs and of the outputs."""
    left_out: dict[int, str]
    """The inputs that do not act on any output, by their index in `columns.inputs`, each with the reason in words."""

    @property
    def explains(self) -> bool:
        """Whether each output's fit explains over half of its variance, or has an input that is under feedback."""
        return all(_explains_output(fit) for fit in self.identification.selection.fits)

    def check_model(self, model: Dynamics) -> list[Finding]:
        """Return a warning for the first output that the process models show `model` to be unfit for, or an empty list.

        `model` is the one that `run` ended with. Its inputs must be those of `columns` that were not left out. A
        process model has a gain, a dead time and time constants for each input.
        """
        with one_thread(), np.errstate(all="ignore"):
            for output, fit in enumerate(self.identification.selection.fits):
                finding = self._check_output(model, output, fit)
                if finding is not None:
                    return [finding]
        return []

    def _check_output(self, model: Dynamics, output: int, fit: Fit[ProcessModel]) -> Finding | None:
        """Return a warning if the process model `fit` of the output with this index casts doubt on `model`, or None.

        A process model has a gain, a dead time and time constants for each input. `model` is the ARX or FIR model that
        `run` ended with.
        """
        name = self.columns.outputs[output]
        if not _explains_output(fit):
            if is_unstable(fit.problem, self.identification.moving):
                message = f"{name} looks unstable without its controller, so do not trust this model's gains."
                return Finding("unstable_plant", message, name)
            return None

        obstacle = self._obstacle(name, fit)
        is_worse = self._simulates_worse(model, output, fit)
        if obstacle is not None and (is_worse or obstacle.always_matters):
            message = f"{obstacle.description}. This kind of model cannot show that plant: use orhorls identify."
            return Finding(obstacle.code, message, name)
        if is_worse:
            message = (
                f"a gain, dead time and lags simulate {name} better than this model does, "
                "so its response may be off: use orhorls identify."
            )
            return Finding("process_model_better", message, name)
        return None

    def _obstacle(self, name: str, fit: Fit[ProcessModel]) -> _Obstacle | None:
        """Return a feature of the process model `fit` that is hard for a one-step model with one delay, or None.

        `name` is the name of the model's output. A process model has a gain, a dead time and time constants for each
        input.
        """
        # `min_shifts` is 1 for an input that a controller moves in answer to this output, and otherwise 0.
        controlled_inputs = [each.input for each in fit.structure.channels if fit.problem.min_shifts[each.input]]
        if controlled_inputs:
            input_name = self.columns.inputs[controlled_inputs[0]]
            description = f"there is feedback: a controller moves {input_name} in answer to {name}"
            return _Obstacle("feedback", description, always_matters=True)

        # A channel is one input's path to the output. A `borrowed` one has its time constants and dead time copied from
        # another channel, so they show nothing about it.
        channels = [each for each in fit.structure.channels if not each.borrowed]
        if any(each.integrates for each in channels):
            return _Obstacle("integrator", f"{name} integrates, as a level does", always_matters=True)

        shortest = min((each.dead_time for each in channels), default=0.0)
        longest = max((each.dead_time for each in channels), default=0.0)
        if longest - shortest > _MAX_DELAY_DIFFERENCE:
            description = f"the delays of {name} differ by input, from {max(shortest, 0):.0f} to {longest:.0f} rows"
            return _Obstacle("delays_differ", description)
        if longest > _LONG_DELAY:
            return _Obstacle("long_delay", f"{name} has a long delay, of {longest:.0f} rows")

        slowest_response = max((sum(each.lags) for each in channels), default=0)
        if slowest_response > _SLOW_RESPONSE:
            return _Obstacle("slow_plant", f"{name} is slow against the rows, which blinds a one-step fit")
        return None

    def _simulates_worse(self, model: Dynamics, output: int, fit: Fit[ProcessModel]) -> bool:
        """Return whether `model` simulates the output with this index clearly worse than its process model `fit` does.

        Both are simulated over the rows that `fit` was made from. Two simulations that hardly differ count as equal. A
        process model has a gain, a dead time and time constants for each input.
        """
        input_scales = self.identification.inputs
        output_scales = self.identification.outputs
        kept_inputs = [i for i in range(len(self.columns.inputs)) if i not in self.left_out]
        x = input_scales.restored(fit.problem.u)[kept_inputs].T
        # The simulation starts from the first values of the process models, which have no noise or glitches.
        scaled_start = np.array(
            [each.simulation[: model.layout.max_lag] for each in self.identification.selection.fits]
        )
        start = output_scales.restored(scaled_start).T
        simulation = output_scales.scaled(model.free_run(x, start).T)[output]

        model_error = np.std((simulation - fit.problem.y)[fit.problem.scored])
        process_error = np.std((fit.simulation - fit.problem.y)[fit.problem.scored])
        is_as_accurate = model_error < _WORSE_ERROR_RATIO * process_error
        is_alike = np.std(simulation - fit.simulation) < _SAME_SIMULATION_SHARE * np.std(fit.simulation)
        return not (is_as_accurate or is_alike)


def _explains_output(fit: Fit[ProcessModel]) -> bool:
    """Return whether the process model explains over half of its output's variance, or has an input under feedback.

    A process model has a gain, a dead time and time constants for each input.
    """
    if fit.problem.min_shifts[fit.structure.inputs].any():  # A least delay of 1 marks an input under feedback.
        return True
    y = fit.problem.y[fit.problem.scored]
    errors = y - fit.simulation[fit.problem.scored]
    return bool(np.var(errors) < _MAX_UNEXPLAINED_SHARE * np.var(y))


def fit_process_models(x: Array, y: Array, columns: Columns, choosing: bool) -> ProcessModelFits | None:
    """Fit a process model to each output of `y` (rows, outputs), from the inputs `x` (rows, inputs), and return them.

    A process model has a gain, a dead time and time constants for each input. `columns` names the inputs and the
    outputs. With `choosing`, the inputs are only candidates, and the search decides which of them act. None is returned
    if there are too few readings or too many (input, output) pairs, if an input is empty, if all inputs are constant,
    or if any output is constant.
    """
    n_outputs = y.shape[1]
    max_channels = _MAX_CANDIDATE_CHANNELS if choosing else _MAX_ACTING_CHANNELS
    if x.shape[1] * n_outputs > max_channels or np.isfinite(y).sum(axis=0).min() < _MIN_READINGS:
        return None

    with one_thread(), np.errstate(all="ignore"):
        (experiment,), _ = without_codes([Experiment(x, y)], [*columns.inputs, *columns.outputs])
        x = forward_filled(experiment.x)
        y = experiment.y
        if not np.isfinite(x).all() or not np.ptp(x, axis=0).any() or not np.ptp(forward_filled(y), axis=0).all():
            return None
        identification = IdentificationData([Experiment(x, y)], None)
        try:
            identification.search(named=not choosing, most_inputs=max(_MAX_ACTING_CHANNELS // n_outputs, 1))
        except TooManyInputsError:
            return None
        return ProcessModelFits(identification, columns, _reasons_for_leaving_out(identification, columns))


def _reasons_for_leaving_out(identification: IdentificationData, columns: Columns) -> dict[int, str]:
    """Return, by the input's index, the reason in words for each input that the finished search left out.

    The result is empty unless the fitted models explain every output, since a poor model proves nothing of an input.
    """
    fits = identification.selection.fits
    if not fits[0].structure.channels or not all(_explains_output(fit) for fit in fits):
        return {}
    reasons = {}
    for index, (kind, other_column) in identification.selection.left_out.items():
        # A twin is a second meter for another input. Every other kind of reason refers to an output.
        names = columns.inputs if kind == "twin" else columns.outputs
        reasons[index] = REASONS[kind].format(names[other_column])
    return reasons
