"""This module fits a model structure to one output, by minimising the output error or its whitened form.

It uses variable projection (Golub and Pereyra; Kaufman). The coefficients, the offset and the initial states enter the
simulation linearly, and are solved for at each value of the nonlinear parameters. A Gauss-Newton method varies those.
Under a coloured noise model the whitened errors are one-step prediction errors, as in the prediction-error method.
"""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import least_squares

from ..arrays import Array, Integers, Mask
from .noise import VARIANCE_FLOOR, WHITE, NoiseModel, fit_noise_model
from .structure import DIFFERENCE_STEP, ModelStructure

StructureT = TypeVar("StructureT", bound=ModelStructure)
"""The type of a fit's model structure: `ProcessModel` (time constants and a dead time for each input) or `GeneralModel`
(any stable poles, which the inputs share)."""

_RIDGE = 1e-11
"""This is added to the unit diagonal of a scaled Gram matrix, so that a singular one can be inverted."""
_MIN_REGRESSOR_NORM = 1e-40
"""A regressor whose norm is not above this is taken to be zero, and gets a coefficient of 0."""
_LONG_GAP_FACTOR = 20
"""The filter that whitens a fit's errors restarts wherever the distance between two consecutive usable rows is over
this many times the 90th percentile of those distances."""
_MAX_NOISE_ROWS = 50_000
"""The noise model is fitted to at most this many rows, from the middle of the log, which bounds its time."""
_STALLED_SHIFT_DISTANCE = 0.01
"""Delays are interpolated linearly, so a fit's squared error has a kink at each whole number of rows. A fitted delay
with |delay - round(delay)| under this is taken to be stuck on such a kink."""
_ROUGH_FIT_STEPS = 6
"""If `Fit.refined` is allowed at most this many Gauss-Newton steps, the fit is only a rough one. It then gets no extra
steps when a fitted delay is stuck at a whole number of rows."""
_BOUND_MARGIN = 1e-6
"""The optimiser starts at least this far inside the bounds of each parameter."""
_SAME_PARAMETER = 1e-11
"""Parameters that differ by at most this much count as equal, so that the optimiser can reuse its last fit."""
_ESTIMATED_NOISE_INFLATION = 1.12
"""The covariances of a model's fitted parameters are multiplied by this where the noise model is estimated. In
simulations, the estimates then vary this much more than they would with a known noise model."""


@dataclass(frozen=True)
class FitProblem:
    """The data of one output, in scaled units, with the assumptions under which a model is fitted to them.

    In scaled units, each signal is centred and divided by its robust standard deviation.
    """

    u: Array
    """The inputs (inputs, rows), with no gaps."""
    y: Array
    """The output (rows,). Its values matter only where `scored` is True."""
    stretches: list[slice]
    """The runs of rows that have no break in time. Each run is simulated by itself."""
    scored: Mask
    """For each row, whether its error counts in the fit. Missing and faulty readings do not count."""
    min_shifts: Array
    """The least delay of each input in rows. It is 1 for an input that a controller moves, since that input cannot act
    on the very reading that caused its move. It is 0 for the other inputs."""
    noise: NoiseModel = field(default=WHITE)
    """The noise model by which the errors are whitened before they are squared."""
    most_inputs: float = np.inf
    """The search for inputs raises `TooManyInputsError` if it finds that more than this many act on the output."""
    dead_times: Mapping[int, float] = field(default_factory=dict)
    """The dead times that the user knows, in rows, by the index of the input."""
    at_rest: bool = False
    """Whether the plant is taken to be at rest when each of `stretches` begins, so that no initial state is fitted."""
    allows_leads: bool = False
    """Whether an input's transfer function in a `ProcessModel` (gains, time constants and dead times) may also have a
    lead, which is a zero."""

    @property
    def longest(self) -> int:
        """The number of rows in the longest of `stretches`, the runs of rows with no break in time."""
        return max(rows.stop - rows.start for rows in self.stretches)

    @cached_property
    def _scored_rows(self) -> list[Integers]:
        """For each unbroken run in `stretches`, the indices of the rows that count in the fit, from the run's start."""
        return [np.flatnonzero(self.scored[rows]) for rows in self.stretches]

    @cached_property
    def _whitening_restarts(self) -> list[Integers]:
        """For each stretch, the positions among its scored rows that follow a gap too long to predict noise across.

        A stretch is a run of rows with no break in time. The scored rows are those whose errors count in the fit.
        """
        gaps_by_stretch = [np.diff(rows) for rows in self._scored_rows]
        usual_gap = np.quantile(np.concatenate([*gaps_by_stretch, [1]]), 0.9)
        return [np.flatnonzero(gaps > _LONG_GAP_FACTOR * usual_gap) + 1 for gaps in gaps_by_stretch]

    def whiten(self, signals: Array, stretch: int) -> Array:
        """Return the scored rows of `signals`, whitened by the noise model, with shape (..., scored rows).

        `signals` (..., rows) cover only the stretch whose index is `stretch`. A stretch is a run of rows with no break
        in time. The scored rows are those whose errors count in the fit.
        """
        scored = signals.take(self._scored_rows[stretch], axis=-1)
        if self.noise.is_white or not len(self._whitening_restarts[stretch]):
            return self.noise.whiten(scored)
        runs = np.split(scored, self._whitening_restarts[stretch], -1)
        return np.concatenate([self.noise.whiten(run) for run in runs], -1)


def ridge_inverse(gram: Array) -> Array:
    """Return the inverse of a Gram matrix, with a slight ridge that keeps undetermined coefficients near 0.

    The matrix is scaled to a unit diagonal first, so the units of the regressors do not matter.
    """
    norms = np.sqrt(np.diag(gram))
    norms = np.where(norms > _MIN_REGRESSOR_NORM, norms, np.inf)
    scales = np.outer(norms, norms)
    return np.linalg.inv(gram / scales + _RIDGE * np.eye(len(gram))) / scales


def regress(regressors: Array, target: Array) -> Array:
    """Return the least-squares coefficients (count,) of `target` (rows,) on `regressors` (count, rows)."""
    return ridge_inverse(regressors @ regressors.T) @ (regressors @ target)


def regressors_of(structure: ModelStructure, u: Array, free_start: bool) -> tuple[Array, Array]:
    """Return the shared regressors and the initial-state regressors, each (count, rows), for one stretch's inputs `u`.

    A stretch is a run of rows with no break in time. All stretches give the shared regressors the same weights. They
    are the structure's responses, from rest at the first inputs, and then a constant for the offset. In a model that
    integrates, the last one is instead a ramp for the integrator's drift, or all zeros without `free_start`.

    Each stretch has its own weights for the initial-state regressors. They are the structure's transients (the decaying
    signals that an initial state can add) if `free_start` is set, and then a constant for the starting level if the
    model integrates.
    """
    length = u.shape[1]
    gains, slopes = structure.steady_state(len(u))
    responses = structure.responses(u - u[:, :1]) + (u[:, 0] @ gains)[:, None]
    if slopes.any():
        responses += np.outer(u[:, 0] @ slopes, np.arange(length))
        offset_or_drift = np.arange(float(length)) if free_start else np.zeros(length)
        initial = np.ones((1, length))
    else:
        offset_or_drift = np.ones(length)
        initial = np.ones((0, length))
    if free_start:
        initial = np.vstack([structure.transients(length), initial])
    return np.vstack([responses, offset_or_drift]), initial


class _StretchRegressors(NamedTuple):
    """The regressors of a fit over one stretch, which is a run of rows with no break in time."""

    shared: Array
    """The regressors (coefficients, rows) whose weights are the same in all stretches (unbroken runs of rows) of the
    log."""
    initial: Array
    """The regressors (states, rows) whose weights describe this stretch's initial state."""
    whitened_initial: Array
    """The regressors `initial` in the rows that count in the fit, whitened by the noise model."""
    pseudoinverse: Array
    """The matrix (states, rows that count in the fit) that maps a whitened signal to its least-squares weights on
    `initial`."""

    def without_initial_state(self, whitened: Array) -> Array:
        """Return the `whitened` signals (..., fitted rows) minus the part that an initial state can explain."""
        if not len(self.initial):
            return whitened
        return whitened - (whitened @ self.pseudoinverse.T) @ self.whitened_initial


class Fit(Generic[StructureT]):
    """A model structure with the linear coefficients and initial states that fit one output best.

    Creating a fit leaves the structure's nonlinear parameters as they are. `refined` optimises those too.
    """

    def __init__(
        self, problem: FitProblem, structure: StructureT, free_start: bool, coefficients: Array | None = None
    ) -> None:
        """Solve the linear least-squares problem of `structure` on the data of `problem`.

        With `free_start`, each stretch (unbroken run of rows) gets a fitted initial state, unless the problem says that
        the plant is at rest. Any `coefficients` that are given are kept. If they lack the last one, which is the
        offset, it is fitted.
        """
        if problem.dead_times:
            structure = structure.with_dead_times(problem.dead_times)
        self.problem = problem
        """The data and the assumptions of the fit."""
        self.structure = structure
        """The model structure, with any dead times that the user knows imposed on it."""
        self.free_start = free_start and not problem.at_rest
        """Whether each unbroken run of rows has a fitted initial state. Otherwise it starts from rest at its first
        inputs."""
        self._given_coefficients = coefficients
        self._is_refined = False

        self._stretches: list[_StretchRegressors] = []
        for stretch, rows in enumerate(problem.stretches):
            shared, initial = regressors_of(structure, problem.u[:, rows], self.free_start)
            whitened = problem.whiten(initial, stretch)
            pseudoinverse = ridge_inverse(whitened @ whitened.T) @ whitened
            self._stretches.append(_StretchRegressors(shared, initial, whitened, pseudoinverse))
        self._regressors = self._without_initial_states([stretch.shared for stretch in self._stretches])
        self._inverse_gram = ridge_inverse(self._regressors @ self._regressors.T)
        target = self._without_initial_states([problem.y[rows] for rows in problem.stretches])

        if coefficients is None:
            coefficients = self._inverse_gram @ (self._regressors @ target)
        elif len(coefficients) < len(self._regressors):
            constant = self._regressors[-1]
            remainder = target - coefficients @ self._regressors[:-1]
            coefficients = np.append(coefficients, constant @ remainder / (constant @ constant))
        self.coefficients = coefficients
        """The weights of the structure's responses, and last the offset, or the drift of a model that integrates."""
        self.errors = target - self.coefficients @ self._regressors
        """The errors of the rows that count in the fit, whitened by the problem's noise model."""
        self.row_count = len(target)
        """The number of rows whose errors count in the fit."""
        self.cost = float(self.errors @ self.errors) / max(self.row_count, 1) + VARIANCE_FLOOR
        """The mean square of the whitened errors, plus a tiny floor that keeps its logarithm finite."""

    def _without_initial_states(self, signals: list[Array]) -> Array:
        """Return the scored rows of `signals`, whitened, minus what each stretch's initial state can explain.

        `signals` has one array (..., rows) for each stretch. The results are joined along the rows. A stretch is a run
        of rows with no break in time. The scored rows are those whose errors count in the fit.
        """
        parts = []
        for index, stretch in enumerate(self._stretches):
            parts.append(stretch.without_initial_state(self.problem.whiten(signals[index], index)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def without_linear_part(self, signals: list[Array]) -> Array:
        """Return the scored rows of `signals`, whitened, minus what the initial states and coefficients can explain.

        `signals` has one array (..., rows) for each stretch. The results are joined along the rows. A stretch is a run
        of rows with no break in time. The scored rows are those whose errors count in the fit.
        """
        remainder = self._without_initial_states(signals)
        return remainder - (remainder @ self._regressors.T) @ self._inverse_gram @ self._regressors

    def orthogonal_to_model(self, signals: Array) -> Array:
        """Return the scored rows of `signals` (count, rows), whitened, minus all that the model can explain of them.

        The model can explain whatever a change of its initial states, of its coefficients or, to first order, of its
        nonlinear parameters would add to the simulation. The scored rows are those whose errors count in the fit.
        """
        remainder = self.without_linear_part([signals[:, rows] for rows in self.problem.stretches])
        jacobian = self._projected_jacobian()
        return remainder - (remainder @ jacobian.T) @ ridge_inverse(jacobian @ jacobian.T) @ jacobian

    @property
    def parameter_count(self) -> int:
        """How many numbers were fitted: the nonlinear parameters, the coefficients and the initial states."""
        initial_states = sum(len(stretch.initial) for stretch in self._stretches)
        return len(self.structure.parameters) + len(self.coefficients) + initial_states

    @property
    def is_closed_loop(self) -> bool:
        """Whether a controller moves one of the model's inputs in reaction to this output."""
        return bool(self.problem.min_shifts[self.structure.inputs].any())

    @cached_property
    def initial_weights(self) -> list[Array]:
        """For each stretch, the fitted weights of its transients and then, if the model integrates, its first level.

        A stretch is a run of rows with no break in time. Its transients are the decaying signals that an initial state
        can add to the output.
        """
        weights: list[Array] = []
        for index, (rows, stretch) in enumerate(zip(self.problem.stretches, self._stretches, strict=True)):
            remainder = self.problem.y[rows] - self.coefficients @ stretch.shared
            weights.append(stretch.pseudoinverse @ self.problem.whiten(remainder, index))
        return weights

    @cached_property
    def simulation(self) -> Array:
        """The output (rows,) that the model gives from the inputs and initial states alone, in every row."""
        parts = []
        for stretch, weights in zip(self._stretches, self.initial_weights, strict=True):
            parts.append(self.coefficients @ stretch.shared + weights @ stretch.initial)
        return np.concatenate(parts)

    @cached_property
    def residual_noise(self) -> NoiseModel:
        """The ARMA model of the output errors that this fit leaves. It need not be the model that weighted the fit."""
        errors = (self.problem.y - self.simulation)[self.problem.scored]
        first = max(len(errors) - _MAX_NOISE_ROWS, 0) // 2
        errors = errors[first : first + _MAX_NOISE_ROWS]
        return fit_noise_model(errors - errors.mean())

    def with_problem(self, **changes: Any) -> "Fit[StructureT]":
        """Return the linear fit of this structure to a copy of the problem whose fields are replaced by `changes`."""
        return Fit(replace(self.problem, **changes), self.structure, self.free_start)

    def refitted_to(self, scored: Mask) -> "Fit[StructureT]":
        """Return the fit to the rows that the mask `scored` marks, made in the way that this fit was made.

        Coefficients that were given stay fixed. The nonlinear parameters are refined only if this fit's were.
        """
        fit = Fit(replace(self.problem, scored=scored), self.structure, self.free_start, self._given_coefficients)
        if not self._is_refined:
            return fit
        if self.problem.noise.is_white:
            return fit.refined(steps=10)
        return fit.whitened(steps=10)

    def _projected_jacobian(self) -> Array:
        """Return Kaufman's Jacobian (parameters, scored rows) for variable projection.

        It holds the whitened derivatives of the simulation by the nonlinear parameters, minus what the coefficients and
        initial states can explain of them. The scored rows are those whose errors count in the fit.
        """
        gains, slopes = self.structure.steady_state(len(self.problem.u))
        integrates = slopes.any()
        derivatives = []
        for rows, stretch, weights in zip(self.problem.stretches, self._stretches, self.initial_weights, strict=True):
            u = self.problem.u[:, rows]
            # Recover the responses to the inputs' changes since the first row, by taking out the first row's effect.
            responses = stretch.shared[:-1] - (u[:, 0] @ gains)[:, None]
            if integrates:
                responses -= np.outer(u[:, 0] @ slopes, np.arange(u.shape[1]))
                weights = weights[:-1]  # The last weight is the integrator's level, which does not decay.
            transient_weights = weights if self.free_start else None
            changes = u - u[:, :1]
            derivatives.append(
                self.structure.derivatives(changes, responses, self.coefficients[:-1], transient_weights)
            )
        return self.without_linear_part(derivatives)

    def refined(self, steps: int = 25, tolerance: float = 0.0) -> "Fit[StructureT]":
        """Return the fit after at most `steps` of a trust-region Gauss-Newton method on the nonlinear parameters.

        The method stops when a step cuts the cost (the mean squared error) by a share of less than max(`tolerance`, 0.5
        / rows). The cost has a kink wherever a delay is a whole number of rows, and a delay that ends on a kink stalls
        the other parameters. In that case the others get half as many steps again, with that delay held fixed.
        """
        is_known = self._is_known_shift
        fit = self._gauss_newton(steps, tolerance, is_known)
        parameters = fit.structure.parameters
        is_whole = np.abs(parameters - np.rint(parameters)) < _STALLED_SHIFT_DISTANCE
        is_stalled = fit.structure.is_shift & is_whole
        if steps > _ROUGH_FIT_STEPS and (is_stalled & ~is_known).any() and not is_stalled.all():
            return fit._gauss_newton(steps // 2, tolerance, is_stalled | is_known)
        return fit

    @property
    def _is_known_shift(self) -> Mask:
        """For each nonlinear parameter, whether it is the delay of an input whose dead time the user has given."""
        is_shift = self.structure.is_shift
        is_known = is_shift.copy()
        is_known[is_shift] = [j in self.problem.dead_times for j in self.structure.inputs_with_free_shift]
        return is_known

    def _gauss_newton(self, steps: int, tolerance: float, is_frozen: Mask) -> "Fit[StructureT]":
        """Return the fit of least cost among at most `steps` that SciPy's bounded least-squares solver tries.

        The solver stops when a step cuts the cost (the mean squared error) by a share of less than max(`tolerance`, 0.5
        / rows). The parameters that `is_frozen` marks are held fixed, by giving them derivatives of 0.
        """
        lower, upper = self.structure.bounds(self.problem.longest, self.problem.min_shifts)
        if not len(lower):
            return self
        start = np.clip(self.structure.parameters, lower + _BOUND_MARGIN, upper - _BOUND_MARGIN)
        tolerance = max(tolerance, 0.5 / self.row_count)
        if self._given_coefficients is None and np.array_equal(start, self.structure.parameters):
            latest = self
        else:
            latest = Fit(self.problem, self.structure.with_parameters(start), self.free_start)
        best = latest
        is_known = self._is_known_shift

        def fit_at(change: Array) -> Fit[StructureT]:
            """Return the linear fit at the parameters `start + change`, and keep it as `best` if its cost is least."""
            nonlocal latest, best
            if not np.isfinite(change).all():  # The solver's step is undefined when no parameter affects the cost.
                raise FloatingPointError
            distances = np.abs(start + change - latest.structure.parameters)
            if distances[~is_known].max(initial=0) > _SAME_PARAMETER:
                latest = Fit(self.problem, self.structure.with_parameters(start + change), self.free_start)
                if latest.cost < best.cost:
                    best = latest
            return latest

        def compact_errors(change: Array) -> Array:
            """Return the errors at `start + change` as (RMS error, 0, ..., 0), which `_compact_jacobian` matches."""
            return np.eye(1, len(change) + 1)[0] * math.sqrt(fit_at(change).cost)

        with np.errstate(all="ignore"), contextlib.suppress(FloatingPointError):
            least_squares(
                compact_errors,
                np.zeros(len(start)),
                lambda change: fit_at(change)._compact_jacobian(is_frozen),
                bounds=(lower - start, upper - start),
                max_nfev=steps,
                ftol=tolerance,
                xtol=1e-6,
                gtol=1e-14,
            )
        best._is_refined = True
        return best

    def _compact_jacobian(self, is_frozen: Mask) -> Array:
        """Return the errors' Jacobian J in a rotated frame of few dimensions, with shape (parameters + 1, parameters).

        A Gauss-Newton step needs only the cost, J'J and J'e, and a rotation of the errors e changes none of them. The
        frame's first axis lies along e, so the errors there are (RMS error, 0, ..., 0). The parameters that
        `is_frozen` marks get derivatives of 0.
        """
        jacobian = self._projected_jacobian()
        jacobian[is_frozen] = 0
        along_errors = jacobian @ self.errors / (self.row_count * math.sqrt(self.cost))
        remaining_gram = jacobian @ jacobian.T / self.row_count - np.outer(along_errors, along_errors)
        eigenvalues, eigenvectors = np.linalg.eigh(remaining_gram)
        across_errors = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * eigenvectors.T
        return np.vstack([-along_errors, across_errors])

    def whitened(self, steps: int = 25) -> "Fit[StructureT]":
        """Return a refit by generalised least squares, under the noise model of the errors that this fit leaves.

        This is one pass of the prediction-error method. `steps` limits its Gauss-Newton steps, as in `refined`.
        """
        return self.with_problem(noise=self.residual_noise).refined(steps)

    def sensitivities(self, u: Array, initial_weights: Array | None = None) -> Array:
        """Return the derivatives (parameters + coefficients, rows) of the simulation of one stretch's inputs `u`.

        Nothing is projected out of them. Those by the nonlinear parameters are forward differences. `initial_weights`
        is the stretch's entry of `self.initial_weights`, or None for a start from rest. A stretch is a run of rows with
        no break in time.
        """

        def simulate(structure: ModelStructure) -> Array:
            """Return the simulation (rows,) of `u` by `structure`, with the fit's coefficients."""
            shared, initial = regressors_of(structure, u, self.free_start)
            from_initial_state = 0 if initial_weights is None else initial_weights @ initial
            return self.coefficients @ shared + from_initial_state

        parameters = self.structure.parameters
        unperturbed = simulate(self.structure)
        by_parameters = []
        for step in DIFFERENCE_STEP * np.eye(len(parameters)):
            perturbed = simulate(self.structure.with_parameters(parameters + step))
            by_parameters.append((perturbed - unperturbed) / DIFFERENCE_STEP)
        by_coefficients = regressors_of(self.structure, u, self.free_start)[0]
        return np.vstack([*by_parameters, by_coefficients])

    @cached_property
    def _full_jacobian(self) -> Array:
        """The whitened derivatives (parameters + coefficients, scored rows) of the simulation.

        The initial states are projected out, and the derivative by a delay that the user has given is 0. The scored
        rows are those whose errors count in the fit.
        """
        sensitivities = []
        for rows, weights in zip(self.problem.stretches, self.initial_weights, strict=True):
            sensitivities.append(self.sensitivities(self.problem.u[:, rows], weights))
        jacobian = self._without_initial_states(sensitivities)
        jacobian[np.flatnonzero(self._is_known_shift)] = 0
        return jacobian

    @property
    def _degrees_of_freedom(self) -> int:
        """The number of rows that count in the fit minus the number of fitted values, and at least 1."""
        return max(self.row_count - self.parameter_count, 1)

    @cached_property
    def covariance(self) -> Array:
        """The estimated covariance matrix of the nonlinear parameters followed by the coefficients.

        A whitened fit has var(errors) (J J')^-1, where J is the Jacobian, slightly inflated since the noise model is
        estimated too. A fit whose errors are not whitened gets the sandwich formula, which allows for coloured errors.
        """
        if self.problem.noise.is_white:
            return self._sandwich_covariance
        variance = _ESTIMATED_NOISE_INFLATION * self.cost * self.row_count / self._degrees_of_freedom
        return variance * self._inverse_information

    @cached_property
    def _inverse_information(self) -> Array:
        """The matrix (J J')^-1, where J holds the whitened derivatives by the parameters and the coefficients."""
        return ridge_inverse(self._full_jacobian @ self._full_jacobian.T)

    @cached_property
    def _sandwich_covariance(self) -> Array:
        """The covariance (J J')^-1 J E[e e'] J' (J J')^-1 of an unwhitened fit with Jacobian J and errors e."""
        noise = self.residual_noise
        innovation_variance = np.sum(noise.whiten(self.errors) ** 2) / self._degrees_of_freedom
        inflation = 1.0 if noise.is_white else _ESTIMATED_NOISE_INFLATION
        middle = inflation * innovation_variance * noise.gradient_covariance(self._full_jacobian)
        return self._inverse_information @ middle @ self._inverse_information

    @property
    def expected_overfit(self) -> float:
        """The amount by which fitting some of the noise is expected to lower an unwhitened fit's mean squared error.

        It is trace(C J J') / fitted rows, where C is the sandwich covariance of the estimates and J is the Jacobian.
        """
        information = self._full_jacobian @ self._full_jacobian.T
        return float(np.sum(self._sandwich_covariance * information)) / self.row_count


def cost_of(fit: Fit[Any]) -> float:
    """Return the mean square of the fit's whitened errors. This function serves as the key for `min` over fits."""
    return fit.cost
