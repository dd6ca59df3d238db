"""This module chooses one output's model by hold-out validation: the simplest that simulates about as well as any.

The process model competes with two series of general models of order 1 to 20. One series comes from the
Steiglitz-McBride iteration and Gauss-Newton steps. The other takes its poles from the balanced truncation of a
high-order ARX model. The simplest model whose RMS error is within 2% of the best, on the 30% of the rows that are held
out, is chosen and then fitted to all rows.

A fit is weighted by its noise model, which is more exact under a wandering disturbance, unless it then simulates worse
than chance explains (Hausman, 1978). That is the mark of a plant that is not quite linear.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.signal import fftconvolve

from ..arrays import Array, Mask
from .arx import HighOrderArx
from .fitting import Fit
from .general import GeneralModel, pole_parameters_of
from .noise import WHITE
from .process import ProcessModel
from .search import BIC_MARGIN, bic, improve_all_channels, mimics_a_drift
from .steiglitz_mcbride import ORDERS, fit_rising_orders

_HELD_OUT_SHARE = 0.3
"""This share of the rows is held out of the fits, to compare the models on."""
_MIN_END_SHARE = 0.1
"""Models are compared on the last 30% of a log only if that part has over this share of each output's readings, and of
some input's sum of squared changes."""
_MAX_END_SHARE = 0.7
"""Models are compared on the last 30% of a log only if that part has under this share of each output's readings, and of
each input's sum of squared changes."""
_BLOCK_COUNT = 40
"""Where the end of a log is not suitable for comparing models on, the readings are cut into this many equal blocks,
some of which are held out of the fits instead."""
_HELD_OUT_BLOCKS = (2, 5, 8)
"""Block k of a log's readings, counted from 0, is held out of the fits to compare models on if k % 10 is among
these."""
_CLEAR_IMPROVEMENT = 0.96
"""A larger model must cut the held-out squared error to this share of a simpler model's, which cuts the RMS error by
2%."""
_NEGLIGIBLE_VARIANCE = 1e-4
"""This share of the output's variance is added to each held-out error, so that a larger model is not chosen merely to
improve a fit that is already nearly perfect."""
_PATIENCE = 4
"""The search over models with more and more poles may end after this many orders in a row that do not clearly cut the
error on the held-out rows."""
_MAX_ERROR_OVER_ARX = 2
"""The search over models with more and more poles ends early only if its least squared error on the held-out rows is
under this many times the least of the models that are reduced from a high-order ARX model."""
_HAUSMAN_FACTOR = 4.0
"""A fit with whitened errors is accepted as unbiased (Hausman's test) if the variance of its simulation error exceeds
the mean squared error of the fit without whitening by under this many times `Fit.expected_overfit`, which is the excess
that chance explains."""
_MIN_ROWS_PER_PARAMETER = 5
"""A model with n poles is tried only if training rows >= this * n * (inputs + 2), which leaves about this many rows for
each parameter."""
_SLOW_POLE_SHARE = 1 / 8
"""Models with more and more poles are fitted, each starting from the poles of the one before. A pole whose time
constant is over this share of the log's longest unbroken run of rows often mimics a drift, and may be dropped from that
start."""
_SLOW_POLE_OVER_LAG = 1.5
"""When a model's poles start the fit of the next higher order, none is dropped as too slow if its time constant is
under this many times the longest one of the `ProcessModel` that the series began from."""
_DRIFT_STRETCH_SHARE = 0.5
"""A model is suspected of mimicking a drift if a time constant is over this share of the log's longest unbroken run of
rows."""
_MAX_TRUNCATION_COST_RATIO = 1.2
"""A reduced-order ARX model that won on held-out rows is derived anew from all rows. The new poles are used only if
their mean squared error is under this many times that of the old poles on the same rows."""
_OUTPUT_ERROR_PENALTY = 1.0
"""The weight w in a model's score, held-out error * (1 + w * parameters / effective rows), for a fit that minimises the
simulation error without whitening it."""
_PREDICTION_ERROR_PENALTY = 0.1
"""The weight w in a model's score, held-out error * (1 + w * parameters / effective rows), for a fit that minimises
whitened or one-step prediction errors, and so overfits the simulation error much less."""
_MIXED_PENALTY = 0.5
"""The weight w in a model's score, held-out error * (1 + w * parameters / effective rows), if its poles come from a fit
of one-step predictions and its coefficients from a fit of the simulation."""


@dataclass(eq=False)
class _CandidateModel:
    """A model that competes on the held-out rows."""

    trained: Fit[Any]
    """The model's fit to the training rows, which are those that are not held out."""
    refit: Callable[[], Fit[Any]]
    """A function that returns the model's fit to all rows."""
    error: float
    """The variance of the output error in the held-out rows, plus `_NEGLIGIBLE_VARIANCE`. The error's mean does not
    count, because a slow disturbance can cause it."""
    penalty_weight: float = _OUTPUT_ERROR_PENALTY
    """The weight w of the number of parameters in the model's score, error * (1 + w * parameters / effective rows)."""

    @property
    def order(self) -> int:
        """The number of poles of a `GeneralModel`. Any other structure counts as 0, which makes it the simplest."""
        structure = self.trained.structure
        return structure.order if isinstance(structure, GeneralModel) else 0


class ChosenModel(NamedTuple):
    """The model that was chosen for one output, with the models that came close."""

    fit: Fit[Any]
    """The chosen model, fitted to all the rows that the choice was made on."""
    near_best: list[Fit[Any]]
    """The chosen model and then the other simple models that were about as good, all fitted to the same rows."""


def held_out_rows(fits: list[Fit[ProcessModel]]) -> Mask:
    """Return a mask (rows,) of the 30% of the rows to hold out, given a fitted model of each output.

    They are the last rows, if the inputs move and the outputs are read about as much there as elsewhere. Otherwise they
    are blocks that are scattered over the log.
    """
    problem = fits[0].problem
    length = len(problem.y)
    is_at_end = np.arange(length) >= (1 - _HELD_OUT_SHARE) * length
    inputs = problem.u[fits[0].structure.inputs]
    squared_moves = np.diff(inputs, prepend=inputs[:, :1]) ** 2
    move_share = np.max(squared_moves[:, is_at_end].sum(axis=1) / (squared_moves.sum(axis=1) + 1e-30))
    reading_shares = [fit.problem.scored[is_at_end].sum() / fit.row_count for fit in fits]
    shares = [move_share, *reading_shares]
    if min(shares) > _MIN_END_SHARE and max(shares) < _MAX_END_SHARE:
        return is_at_end

    # The blocks have equal numbers of readings, not of rows, since a long wait leaves many rows without a reading.
    has_reading = np.any([fit.problem.scored for fit in fits], axis=0)
    blocks = (has_reading.cumsum() - 1) * _BLOCK_COUNT // has_reading.sum()
    return np.isin(blocks % 10, _HELD_OUT_BLOCKS)


def _passes_hausman_test(whitened: Fit[Any], unweighted: Fit[Any]) -> bool:
    """Return whether the `whitened` fit simulates worse than the `unweighted` fit by no more than chance explains.

    The first minimises errors that are whitened by a noise model, and the second the raw errors. Whitening gives the
    better estimate where the error is a disturbance, and a worse one where the model is at fault. This comparison,
    after Hausman (1978), tells the two cases apart.
    """
    errors = (unweighted.problem.y - whitened.simulation)[unweighted.problem.scored]
    return float(np.var(errors)) - unweighted.cost < _HAUSMAN_FACTOR * unweighted.expected_overfit


def _effective_sample_size(errors: Array) -> float:
    """Return how many independent rows the correlated `errors` (n,) are worth, by Bartlett's formula.

    That is n over the sum of the squared autocorrelations at the lags from -n / 4 to n / 4.
    """
    power_spectrum = np.abs(rfft(errors - errors.mean(), 2 * len(errors))) ** 2
    autocovariances = irfft(power_spectrum)[: len(errors) // 4 + 1] + 1e-30
    autocorrelations = autocovariances / autocovariances[0]
    return len(errors) / (2 * float(np.sum(autocorrelations**2)) - 1)


class HoldOutSelection:
    """The choice of one output's model, by the output error in rows that the candidates were not fitted to.

    In a closed loop, an output-error fit without whitening is biased towards the controller. Every candidate is then a
    whitened or a one-step fit.
    """

    def __init__(
        self,
        process: Fit[ProcessModel],
        held_out: Mask,
        training_arx: HighOrderArx,
        full_arx: HighOrderArx,
        output: int,
    ) -> None:
        """Prepare the choice. `process` is the output's whitened process model, fitted to all rows.

        `held_out` (rows,) marks the rows to compare on. `training_arx` was fitted without those rows, and `full_arx`
        with them. `output` is the index of this output in the two ARX models. A process model gives each input a gain,
        a dead time and up to two time constants.
        """
        self._process = process
        self._training_arx = training_arx
        self._full_arx = full_arx
        self._output = output
        self._problem = replace(process.problem, noise=WHITE)
        self._validation_rows = held_out & self._problem.scored
        self._training_rows = ~held_out & self._problem.scored
        self._is_closed_loop = process.is_closed_loop

    def _validation_error(self, fit: Fit[Any]) -> float:
        """Return the variance of the fit's output error in the held-out rows, plus `_NEGLIGIBLE_VARIANCE`."""
        errors = (self._problem.y - fit.simulation)[self._validation_rows]
        return float(np.var(errors)) + _NEGLIGIBLE_VARIANCE

    def _process_candidate(self, fit: Fit[ProcessModel], penalty_weight: float) -> _CandidateModel:
        """Return the candidate for a process model whose `fit` is to all rows, by refitting it to the training rows.

        A process model gives each input a gain, a dead time and up to two time constants. `penalty_weight` multiplies
        its number of parameters in the score by which candidates are compared.
        """
        trained = fit.with_problem(scored=self._training_rows).refined(steps=10)
        return _CandidateModel(trained, lambda: fit, self._validation_error(trained), penalty_weight)

    def _refit_steiglitz_mcbride(self, trained: Fit[GeneralModel]) -> Fit[GeneralModel]:
        """Return the fit to all rows of a Steiglitz-McBride model that was `trained` on the training rows.

        In a closed loop the fit is whitened. Otherwise it is whitened only if that passes Hausman's test and does not
        make the held-out error clearly worse. Hausman's test fails if whitening the errors makes the simulation worse
        than chance explains.
        """
        fit = trained.with_problem(scored=self._problem.scored).refined(steps=15)
        whitened = fit.whitened(steps=15)
        if self._is_closed_loop:
            return whitened
        if not _passes_hausman_test(whitened, fit):
            return fit
        whitened_error = self._validation_error(trained.whitened(steps=10))
        return whitened if _CLEAR_IMPROVEMENT * whitened_error < self._validation_error(trained) else fit

    def _steiglitz_mcbride_candidates(self, start: Fit[ProcessModel], orders: list[int]) -> Iterator[_CandidateModel]:
        """Yield a Steiglitz-McBride candidate for each of the rising `orders`, beginning from the fit `start`."""
        if not self._is_closed_loop:
            start = start.with_problem(noise=WHITE)
        lags = [lag for channel in start.structure.channels for lag in channel.lags]
        max_time_constant = max(_SLOW_POLE_OVER_LAG * max(lags, default=0), _SLOW_POLE_SHARE * self._problem.longest)
        for fit in fit_rising_orders(start, orders, free_start=True, max_time_constant=max_time_constant):
            yield _CandidateModel(
                fit, functools.partial(self._refit_steiglitz_mcbride, fit), self._validation_error(fit)
            )

    def _truncated_arx(self, order: int, matches_arx: bool, on_all_rows: bool) -> Fit[GeneralModel]:
        """Return the general model whose poles are those of the ARX model's balanced truncation to `order`.

        With `matches_arx`, its coefficients reproduce the ARX model's simulation. Otherwise they minimise the output
        error. The ARX model and the fit use the held-out rows only if `on_all_rows` is set. A general model has any
        stable poles, which all inputs share.
        """
        inputs = self._process.structure.inputs
        arx = self._full_arx if on_all_rows else self._training_arx
        problem = self._problem if on_all_rows else replace(self._problem, scored=self._training_rows)
        pole_parameters = pole_parameters_of(arx.poles(self._output, order))
        structure = GeneralModel(inputs, problem.min_shifts[inputs].tolist(), pole_parameters, integrating=[])
        if not matches_arx:
            return Fit(problem, structure, free_start=True)

        responses = []
        for rows in problem.stretches:
            u = problem.u[inputs, rows]
            responses.append(fftconvolve(arx.impulse_responses[self._output], u, axes=1)[:, : u.shape[1]])
        arx_simulation = np.hstack(responses).sum(axis=0)
        match = Fit(replace(self._problem, y=arx_simulation), structure, free_start=True)
        return Fit(problem, structure, free_start=True, coefficients=match.coefficients[:-1])

    def _refit_truncated(self, trained: Fit[GeneralModel], matches_arx: bool) -> Fit[GeneralModel]:
        """Return the fit to all rows of a truncated ARX model that was `trained` on the training rows.

        The ARX model of all rows is truncated to the same order, with `matches_arx` as in `_truncated_arx`. If that has
        at least 20% more squared error than `trained` refitted with its own poles, the latter is returned.
        """
        with_new_poles = self._truncated_arx(trained.structure.order, matches_arx, on_all_rows=True)
        with_old_poles = trained.refitted_to(self._problem.scored)
        if with_new_poles.cost < _MAX_TRUNCATION_COST_RATIO * with_old_poles.cost:
            return with_new_poles
        return with_old_poles

    def _truncated_candidates(self, orders: list[int]) -> Iterator[_CandidateModel]:
        """Yield the truncated ARX models of those `orders` that the ARX model has enough states for.

        Each has the poles of a balanced truncation of the high-order ARX model. Each order gives a model that
        reproduces the ARX model's simulation. In an open loop it gives a second, whose coefficients minimise the output
        error.
        """
        variants = [(True, _PREDICTION_ERROR_PENALTY)]
        if not self._is_closed_loop:
            variants.append((False, _MIXED_PENALTY))
        for order in orders:
            if order > self._training_arx.order:
                continue
            for matches_arx, penalty_weight in variants:
                trained = self._truncated_arx(order, matches_arx, on_all_rows=False)
                refit = functools.partial(self._refit_truncated, trained, matches_arx)
                yield _CandidateModel(trained, refit, self._validation_error(trained), penalty_weight)

    def _beats_process_model(self, candidate: _CandidateModel) -> bool:
        """Return whether the candidate's BIC on all rows is under the process model's by more than `BIC_MARGIN`.

        The process model is the whitened fit of gains, lags and dead times that this selection was created with. The
        candidate is roughly refitted under the same assumptions about initial states. It is whitened by the process
        model's noise model or by that of its own errors, whichever gives the lower BIC.
        """
        fit = Fit(self._process.problem, candidate.trained.structure, self._process.free_start).refined(steps=4)
        least_bic = min(bic(fit), bic(fit.with_problem(noise=fit.residual_noise)))
        return least_bic + BIC_MARGIN < bic(self._process)

    def _near_best(self, candidates: list[_CandidateModel]) -> list[_CandidateModel]:
        """Return the `candidates` whose score is within 4% of the best score, with the lowest order first.

        The score is a form of Akaike's final prediction error:
        held-out variance * (1 + penalty_weight * parameters / effective number of training rows).
        """
        best = min(candidates, key=lambda candidate: candidate.error).trained
        rows = _effective_sample_size((self._problem.y - best.simulation)[self._training_rows])
        scores = {}
        for candidate in candidates:
            penalty = candidate.penalty_weight * candidate.trained.parameter_count / rows
            scores[candidate] = candidate.error * (1 + penalty)
        least_score = min(scores.values())
        near_best = [candidate for candidate in candidates if _CLEAR_IMPROVEMENT * scores[candidate] <= least_score]
        return sorted(near_best, key=lambda candidate: (candidate.order, candidate.penalty_weight, candidate.error))

    def _invents_a_drift(self, fit: Fit[Any]) -> bool:
        """Return whether `fit` has a very slow mode beside quicker ones, although the process model has none.

        Such a mode, with a time constant of over half the longest unbroken run of rows, probably only follows a
        disturbance. A process model gives each input a gain, a dead time and up to two time constants.
        """
        return mimics_a_drift(fit, _DRIFT_STRETCH_SHARE) and not mimics_a_drift(self._process, _DRIFT_STRETCH_SHARE)

    def _general_candidates(self, start: _CandidateModel) -> list[_CandidateModel]:
        """Return the truncated ARX models, and the Steiglitz-McBride models that begin from the process model `start`.

        The order of the latter rises until several in a row bring no clear improvement, unless they are still far
        behind the ARX models. Models with a suspiciously slow mode (see `_invents_a_drift`) are left out. A process
        model gives each input a gain, a dead time and up to two time constants.
        """
        max_order = self._training_rows.sum() / _MIN_ROWS_PER_PARAMETER / (len(self._process.structure.inputs) + 2)
        orders = [order for order in ORDERS if order <= max_order]
        candidates = list(self._truncated_candidates(orders[1:]))
        least_error = start.error
        least_arx_error = min((candidate.error for candidate in candidates), default=least_error)
        orders_without_gain = 0
        for candidate in self._steiglitz_mcbride_candidates(start.trained, orders):
            candidates.append(candidate)
            orders_without_gain += 1
            if candidate.error < _CLEAR_IMPROVEMENT * least_error:
                least_error = candidate.error
                orders_without_gain = 0
            if orders_without_gain >= _PATIENCE and least_error < _MAX_ERROR_OVER_ARX * least_arx_error:
                break
        return [candidate for candidate in candidates if not self._invents_a_drift(candidate.trained)]

    def _process_candidates(self) -> tuple[list[_CandidateModel], bool]:
        """Return the process models that compete, and whether the whitened one fails Hausman's test for bias.

        The whitened process model always competes. If it fails the test, which is made only in an open loop, one that
        is fitted without whitening competes too. A process model gives each input a gain, a dead time and up to two
        time constants. Hausman's test fails if whitening the errors makes the simulation worse than chance explains.
        """
        candidates = [self._process_candidate(self._process, _PREDICTION_ERROR_PENALTY)]
        if self._is_closed_loop:
            return candidates, False
        unweighted = self._process.with_problem(noise=WHITE).refined()
        if _passes_hausman_test(self._process, unweighted):
            return candidates, False
        unweighted = improve_all_channels(unweighted, unweighted=True)
        candidates.append(self._process_candidate(unweighted, _OUTPUT_ERROR_PENALTY))
        return candidates, True

    def choose(self, model: str | int) -> ChosenModel:
        """Return the simplest model that is about as good as the best. `model` is "auto", "process" or an order.

        With "auto", a model with any stable poles is chosen over the process model (gains, time constants and dead
        times) only if it has no suspiciously slow mode (see `_invents_a_drift`). It must also have a clearly lower BIC,
        unless the whitened process model fails Hausman's test for bias. Hausman's test fails if whitening the errors
        makes the simulation worse than chance explains.
        """
        requested, is_whitening_biased = self._process_candidates()
        start = min(requested, key=lambda candidate: candidate.error)
        if isinstance(model, int):
            lower_orders = [order for order in ORDERS if order < model]
            *_, steiglitz_mcbride = self._steiglitz_mcbride_candidates(start.trained, [*lower_orders, model])
            requested = [steiglitz_mcbride, *self._truncated_candidates([model])]
        optional = self._general_candidates(start) if model == "auto" else []

        # A `requested` candidate is accepted as it is. An `optional` one is dropped if it fails the further tests.
        while True:
            near_best = self._near_best(requested + optional)
            simplest = near_best[0]
            is_requested = simplest in requested
            if is_requested or is_whitening_biased or self._beats_process_model(simplest):
                fit = simplest.refit()
                if is_requested or not self._invents_a_drift(fit):
                    similar = [candidate.trained for candidate in near_best if candidate.order <= simplest.order + 1]
                    return ChosenModel(fit, similar)
            optional.remove(simplest)
