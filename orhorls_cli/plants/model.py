"""This module presents the fitted models of all outputs as one plant, with gains and simulations in the log's units.

A channel is the path from one input to one output.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Mask
from .fitting import Fit, FitProblem, regressors_of
from .formulas import Formula, short_formula
from .process import ProcessModel
from .search import INTEGRATOR_DISTANCE

_VISIBLE_SHARE = 0.02
"""A pole is reported as a time constant only if the amplitude of its mode in the step response is over this share of
that response's peak."""
_ONSET_SHARE = 0.01
"""A step response is taken to have begun once it is over this share of its peak."""
_DELAY_POLE_RADIUS = 1e-6
"""A pole that is within this distance of 0 only delays the response, and has no time constant."""
_MIN_SETTLING_ROWS = 10
"""A step response is simulated for 1.5 delays + 5 time constants + this many rows, so that even one with no dynamics
has some length."""
_RAMP_ROWS = 50
"""This many rows are added to the settling time of an integrator, so that its step response shows the ramp."""


@dataclass(frozen=True)
class Scales:
    """The map between the log's units and the scaled units of a fit, in which a value is (value - origin) / size."""

    origin: Array
    """For each signal, the value in the log's units that is scaled to 0."""
    size: Array
    """For each signal, the change in the log's units that is scaled to 1."""

    def scaled(self, signals: Array) -> Array:
        """Return `signals` (count, rows), which are in the log's units, in scaled units."""
        return (signals - self.origin[:, None]) / self.size[:, None]

    def restored(self, signals: Array) -> Array:
        """Return `signals` (count, rows), which are in scaled units, in the log's units."""
        return signals * self.size[:, None] + self.origin[:, None]


class ChannelEstimates(NamedTuple):
    """An estimate of one quantity, such as the gain, for every pair of an output and an input of a plant."""

    values: Array
    """The estimates (outputs, inputs)."""
    std_errors: Array
    """The standard errors (outputs, inputs) of the estimates."""


def structural_std_error(near_best: list[Fit[Any]], decimation: int) -> Array:
    """Return the standard error (inputs,) of each gain or slope that comes from the choice of model, in scaled units.

    `near_best` is the chosen model followed by the others that fitted about as well. The result is half of the largest
    distance from the chosen model's value to another's, so that two standard errors reach all of them. A model counts
    only if it agrees on whether the input integrates. Each row of the fits is `decimation` rows of the log. A slope is
    an integrator's gain per row. In scaled units, each signal is centred and divided by its robust standard deviation.
    """
    input_count = len(near_best[0].problem.u)
    gains_by_model = []
    slopes_by_model = []
    for fit in near_best:
        unit_gains, unit_slopes = fit.structure.steady_state(input_count)
        gains_by_model.append(unit_gains @ fit.coefficients[:-1])
        slopes_by_model.append(unit_slopes @ fit.coefficients[:-1] / decimation)
    gains = np.array(gains_by_model)
    slopes = np.array(slopes_by_model)
    integrates = slopes != 0
    distances = np.abs(np.where(integrates[0], slopes - slopes[0], gains - gains[0]))
    is_comparable = integrates == integrates[0]
    return np.max(distances * is_comparable, axis=0) / 2


@dataclass
class PlantModel:
    """The fitted models of all outputs of a plant, with the scales that lead back to the log's units."""

    fits: list[Fit[Any]]
    """The fit of each output, to signals that are scaled by `inputs` and `outputs`."""
    inputs: Scales
    """The scaling of the inputs."""
    outputs: Scales
    """The scaling of the outputs."""
    step: float
    """The time between two rows of the model, in the unit of the log's times."""
    structural_std_errors: Array
    """The standard error (outputs, inputs) that the choice of model adds to each gain or integrator's slope, for
    signals that are scaled by `inputs` and `outputs`."""

    @property
    def input_count(self) -> int:
        """The number of the plant's inputs, including any constant ones that the fits do not use."""
        return len(self.inputs.size)

    @property
    def gain_units(self) -> Array:
        """The factors (outputs, inputs) that turn a gain between the normalised signals into one in the log's units."""
        return self.outputs.size[:, None] / self.inputs.size

    def _linear_estimates(self, weights_by_output: list[Array]) -> ChannelEstimates:
        """Return a linear function of each fit's coefficients for every channel, with its standard error.

        `weights_by_output` has a matrix (inputs, responses) for each output, which multiplies that fit's coefficients
        without the offset. The error from the choice of model is added in quadrature. A channel is the path from one
        input to one output.
        """
        values = np.zeros(self.gain_units.shape)
        std_errors = np.zeros(self.gain_units.shape)
        for output, (fit, weights) in enumerate(zip(self.fits, weights_by_output, strict=True)):
            coefficients = slice(len(fit.structure.parameters), -1)
            variances = np.einsum("jk,kl,jl->j", weights, fit.covariance[coefficients, coefficients], weights)
            values[output] = weights @ fit.coefficients[:-1]
            std_errors[output] = np.sqrt(np.maximum(variances, 0) + self.structural_std_errors[output] ** 2)
        return ChannelEstimates(values, std_errors)

    @cached_property
    def scaled_gains(self) -> ChannelEstimates:
        """The steady-state gains (outputs, inputs) between the normalised signals, without the part that integrates."""
        return self._linear_estimates([fit.structure.steady_state(self.input_count)[0] for fit in self.fits])

    @cached_property
    def scaled_slopes(self) -> ChannelEstimates:
        """The final slope per row (outputs, inputs) of each normalised step response: 0 unless it integrates."""
        return self._linear_estimates([fit.structure.steady_state(self.input_count)[1] for fit in self.fits])

    @property
    def integrates(self) -> Mask:
        """For each output and input, whether the path between them has an integrator."""
        return np.array([fit.structure.steady_state(self.input_count)[1].any(axis=1) for fit in self.fits])

    @property
    def gains_or_slopes(self) -> ChannelEstimates:
        """The gains (outputs, inputs) in the log's units or, for an integrator, the slope per unit of time."""
        integrates = self.integrates
        values = np.where(integrates, self.scaled_slopes.values / self.step, self.scaled_gains.values)
        std_errors = np.where(integrates, self.scaled_slopes.std_errors / self.step, self.scaled_gains.std_errors)
        return ChannelEstimates(values * self.gain_units, std_errors * self.gain_units)

    def channel(self, output: int, j: int) -> dict[str, Any]:
        """Return the JSON entry of the response from input `j` to `output`, in the log's units and without the names.

        The standard error is NaN for an input that the model does not use.
        """
        estimates = self.gains_or_slopes
        name = "slope" if self.integrates[output, j] else "gain"
        is_used = j in self.fits[output].structure.inputs
        formula = self.formulas[output][j]
        return {
            name: float(estimates.values[output, j]),
            f"{name}_std_error": float(estimates.std_errors[output, j]) if is_used else math.nan,
            "time_constants": [lag * self.step for lag in formula.lags],
            "leads": [lead * self.step for lead in formula.leads],
            "dead_time": formula.dead_time * self.step,
            "periods": [period * self.step for period in formula.periods],
            "formula_error": formula.error,
        }

    @cached_property
    def formulas(self) -> list[list[Formula]]:
        """The short formula of each channel, indexed by output and then by input, with times in rows.

        A channel is the path from one input to one output. A short formula is gain Π(1 + lead s) / Π(1 + lag s) with a
        dead time.
        """
        return [[self._formula(output, j) for j in range(self.input_count)] for output in range(len(self.fits))]

    def _formula(self, output: int, j: int) -> Formula:
        """Return the short formula of the channel from input `j` to `output`, with times in rows.

        A short formula is gain Π(1 + lead s) / Π(1 + lag s) with a dead time. A `ProcessModel` without a lead for this
        input has that form already. For any other model, one is fitted to the step response.
        """
        fit = self.fits[output]
        structure = fit.structure
        if j not in structure.inputs:
            return Formula()
        known_dead_time = fit.problem.dead_times.get(j)
        if isinstance(structure, ProcessModel) and structure.channel_of(j).lead is None:
            channel = structure.channel_of(j)
            dead_time = round(max(channel.dead_time, 0.0), 2) if known_dead_time is None else known_dead_time
            return Formula(sorted(channel.lags, reverse=True), dead_time=dead_time)

        response = self._scaled_step_response(output, j, self.settling_rows(output, j))
        sizes = np.abs(response)
        onset = float(np.argmax(sizes > _ONSET_SHARE * sizes.max()))
        poles = self._visible_poles(output, j, sizes.max())
        main_poles = Formula(
            lags=(-1 / np.log(np.abs(poles))).tolist(),
            dead_time=max(onset - 1, 0.0) if known_dead_time is None else known_dead_time,
            periods=(2 * np.pi / np.angle(poles[poles.imag > 0])).tolist(),
        )
        integrates = bool(self.integrates[output, j])
        estimates = self.scaled_slopes if integrates else self.scaled_gains
        gain_or_slope = float(estimates.values[output, j])
        return short_formula(response, gain_or_slope, integrates, main_poles, known_dead_time is not None)

    def _visible_poles(self, output: int, j: int, peak: float) -> Any:
        """Return the poles that show in the step response from input `j` to `output`, the slowest first.

        A pole shows if its mode is over a small share of `peak`, the response's largest size for the normalised
        signals. Where the response ends in a ramp, any mode shows. A complex pair is listed once. Integrators and
        delays are left out.
        """
        fit = self.fits[output]
        a, b, c, _ = fit.structure.realisation(fit.coefficients[:-1])
        poles, vectors = np.linalg.eig(a)
        modal_inputs = np.linalg.lstsq(vectors, b[:, fit.structure.inputs.index(j)] + 0j)[0]
        residues = (c @ vectors) * modal_inputs
        decays = np.abs(poles - 1) > INTEGRATOR_DISTANCE
        poles = poles[decays]
        amplitudes = np.abs(residues[decays] / (1 - poles))
        amplitudes = np.where(poles.imag > 0, 2 * amplitudes, amplitudes)
        least_amplitude = 0.0 if self.integrates[output, j] else _VISIBLE_SHARE * peak
        poles = poles[(amplitudes > least_amplitude) & (poles.imag >= 0) & (np.abs(poles) > _DELAY_POLE_RADIUS)]
        return poles[np.argsort(-np.abs(poles))]

    def settling_rows(self, output: int, j: int) -> int:
        """Return the number of rows in which the step response from input `j` to `output` all but settles.

        That is 1.5 delays and 5 time constants, with a margin, but at most twice the log's longest unbroken run of
        rows.
        """
        fit = self.fits[output]
        structure = fit.structure
        if j not in structure.inputs:
            return _MIN_SETTLING_ROWS
        if isinstance(structure, ProcessModel):
            time_constant = sum(structure.channel_of(j).lags)
        else:  # One and a half times the slowest pole's time constant allows for the other poles.
            time_constant = 1.5 / -np.log(np.abs(structure.poles).max() + 1e-30)
        shift = structure.shifts[structure.inputs.index(j)]
        rows = 1.5 * shift + 5 * time_constant + _MIN_SETTLING_ROWS
        if self.integrates[output, j]:
            rows += _RAMP_ROWS
        return int(min(rows, 2 * fit.problem.longest))

    def _unit_step(self, j: int, length: int) -> Array:
        """Return inputs (inputs, length + 1) that are all 0, except that input `j` is 1 from row 1 on."""
        u = np.zeros((self.input_count, length + 1))
        u[j, 1:] = 1.0
        return u

    def _scaled_step_response(self, output: int, j: int, length: int) -> Array:
        """Return the response (length,) of `output` to a unit step of input `j` in row 0, in scaled units.

        In scaled units, each signal is centred and divided by its robust standard deviation.
        """
        fit = self.fits[output]
        return (fit.coefficients[:-1] @ fit.structure.responses(self._unit_step(j, length)))[1:]

    def step_response(self, output: int, j: int, length: int) -> tuple[Array, Array]:
        """Return the response (length,) of `output` to a step of 1 in input `j`, and its standard error (length,).

        Both are in the log's units. The error follows from the fit's covariance by the delta method.
        """
        fit = self.fits[output]
        response = self._scaled_step_response(output, j, length)
        jacobian = fit.sensitivities(self._unit_step(j, length))[:-1, 1:]
        variances = np.einsum("kt,kl,lt->t", jacobian, fit.covariance[:-1, :-1], jacobian, optimize=True)
        std_errors = np.sqrt(np.maximum(variances, 0))
        unit = self.gain_units[output, j]
        return response * unit, std_errors * unit

    @cached_property
    def poles(self) -> Any:
        """The discrete-time poles of all outputs as a complex array, the largest first, without those of dead times."""
        poles_by_output = [np.linalg.eigvals(fit.structure.realisation(fit.coefficients[:-1]).a) for fit in self.fits]
        poles = np.concatenate(poles_by_output).astype(complex)
        return poles[np.lexsort((-poles.imag, -np.abs(poles)))]

    @property
    def simulation(self) -> Array:
        """The simulation (outputs, points) of the data that the model was fitted to, in the log's units."""
        return self.outputs.restored(np.array([fit.simulation for fit in self.fits]))

    def simulate_test(self, problems: list[FitProblem], begins_with_fitted_rows: bool) -> Array:
        """Return the simulation (outputs, points) of test data in the log's units, given one scaled problem per output.

        Only the initial state of each stretch (unbroken run of rows) is fitted to the test data. If those data begin
        with the rows that the model was fitted to, the stretches that begin among those rows keep the initial states of
        the original fit.
        """
        simulations = []
        for fit, problem in zip(self.fits, problems, strict=True):
            simulation = Fit(problem, fit.structure, free_start=True, coefficients=fit.coefficients).simulation
            if begins_with_fitted_rows:
                for rows, initial_weights in zip(problem.stretches, fit.initial_weights, strict=False):
                    shared, initial = regressors_of(fit.structure, problem.u[:, rows], fit.free_start)
                    simulation[rows] = fit.coefficients @ shared + initial_weights @ initial
            simulations.append(simulation)
        return self.outputs.restored(np.array(simulations))

    def simulate_from_rest(self, u: Array) -> Array:
        """Return the outputs (outputs, rows) for the inputs `u` (inputs, rows), from rest at their first row.

        Both are in the log's units. An output that integrates starts from the level at which the log began.
        """
        u = self.inputs.scaled(u)
        simulations = []
        for fit in self.fits:
            shared, initial = regressors_of(fit.structure, u, fit.free_start)
            integrates = fit.structure.steady_state(len(u))[1].any()
            first_level = fit.initial_weights[0][-1] * initial[-1] if integrates else 0
            simulations.append(fit.coefficients @ shared + first_level)
        return self.outputs.restored(np.array(simulations))
