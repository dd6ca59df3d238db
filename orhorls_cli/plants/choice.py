"""Choosing among one output's models: the simplest that simulates held-out rows as well as any."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.signal import fftconvolve

from ..arrays import Array, Mask
from .fitting import Fit
from .general import General, angles_of
from .ladder import ORDERS, climb
from .noise import WHITE
from .predictor import Predictor
from .process import Process
from .search import EVIDENCE, mimics_a_drift, penalised, polished

HELD_OUT = 0.3
_GAIN = 0.96
"""A larger model must cut the held-out squared error to this share: the error itself by 2%."""
_NEGLIGIBLE = 1e-4
"""Added to each squared error, in the output's variance: nobody needs a larger model for a tenth of a per cent."""
_PATIENCE = 4
"""The climb ends after so many orders in a row that gain nothing."""
_BIAS = 4.0
"""A whitened fit may simulate worse than the plain one by so many times what chance explains (Hausman's test)."""
_ROWS_A_NUMBER = 5
_SLOW = 1 / 8
"""A pole whose time constant is this share of a long log often mimics a drift, and is a poor start."""
_STIFF, _HALF_STIFF = 0.1, 0.5
"""A candidate's `bend`, the share of a free parameter that each of its numbers counts as, is 1 for a plain fit. It is
_STIFF if they all come from a whitened or one-step fit, and _HALF_STIFF if half of them do.
"""


@dataclass(eq=False)
class Candidate:
    trained: Fit[Any]
    """The fit without the held-out rows."""
    refit: Callable[[], Fit[Any]]
    """Makes the fit to all rows."""
    error: float
    """The variance of its errors in the held-out rows. Their mean is left out: that is the disturbance's."""
    bend: float = 1.0


class Winner(NamedTuple):
    fit: Fit[Any]
    """To all rows."""
    rivals: list[Fit[Any]]
    """The winner, and then the other simple models that were about as good, all fitted to the same rows."""


def _order(candidate: Candidate) -> int:
    """0 for a process model."""
    return len(getattr(candidate.trained.shape, "angles", ()))


def held_out_rows(fits: list[Fit[Process]]) -> Mask:
    """The last rows, if the inputs move about as much there as elsewhere. Otherwise, scattered blocks of rows."""
    problem = fits[0].problem
    points = np.arange(len(problem.y))
    is_last = points >= (1 - HELD_OUT) * len(points)
    inputs = problem.u[fits[0].shape.inputs]
    moves = np.diff(inputs, prepend=inputs[:, :1]) ** 2
    shares = [np.max(moves[:, is_last].sum(axis=1) / (moves.sum(axis=1) + 1e-30))]
    shares += [each.problem.scored[is_last].sum() / each.count for each in fits]
    if min(shares) > 0.1 and max(shares) < 0.7:
        return is_last

    # The blocks are counted in readings, since a long wait leaves many points without one.
    has_reading = np.any([each.problem.scored for each in fits], axis=0)
    blocks = (has_reading.cumsum() - 1) * 40 // has_reading.sum()
    return np.isin(blocks % 10, (2, 5, 8))


def is_unbiased(whitened: Fit[Any], plain: Fit[Any]) -> bool:
    """Hausman's test: whether the whitened fit simulates worse than the plain one by no more than chance explains.

    Whitening gives the better estimate where the error is a disturbance, and a worse one where the model is at fault.
    """
    errors = (plain.problem.y - whitened.simulation)[plain.problem.scored]
    return float(np.var(errors)) - plain.cost < _BIAS * plain.chance_cost


def _independent_rows(errors: Array) -> float:
    """The number of independent rows that these are worth (Bartlett): n over their summed squared autocorrelations."""
    products = irfft(np.abs(rfft(errors - errors.mean(), 2 * len(errors))) ** 2)[: len(errors) // 4 + 1] + 1e-30
    return len(errors) / (2 * float(np.sum((products / products[0]) ** 2)) - 1)


class Contest:
    """In a loop a plain fit is biased towards the controller, so there every candidate is whitened."""

    def __init__(self, process: Fit[Process], held_out: Mask, predictors: list[Predictor], output: int) -> None:
        """`process` is whitened, and fitted to all rows. `predictors` are without the held-out rows, and with them."""
        self._process, self._predictors, self._output = process, predictors, output
        self._all = replace(process.problem, noise=WHITE)
        self._tested, self._training = held_out & self._all.scored, ~held_out & self._all.scored
        self._in_loop = bool(self._all.earliest[process.shape.inputs].any())

    def _error(self, fit: Fit[Any]) -> float:
        return float(np.var((self._all.y - fit.simulation)[self._tested])) + _NEGLIGIBLE

    def _retrained(self, fit: Fit[Process], bend: float) -> Candidate:
        trained = fit.under(scored=self._training).refined(10)
        return Candidate(trained, lambda: fit, self._error(trained), bend)

    def _refitted(self, trained: Fit[General]) -> Fit[General]:
        fit = trained.under(scored=self._all.scored).refined(15)
        whitened = fit.whitened(15)
        if self._in_loop or (
            is_unbiased(whitened, fit) and _GAIN * self._error(trained.whitened(10)) < self._error(trained)
        ):
            return whitened
        return fit

    def _climbed(self, start: Fit[Process], orders: list[int]) -> Iterator[Candidate]:
        start = start if self._in_loop else start.under(noise=WHITE)
        lags = [lag for channel in start.shape.channels for lag in channel.lags]
        slowest = max(1.5 * max(lags, default=0), _SLOW * self._all.longest)
        for fit in climb(start, orders, True, slowest):
            yield Candidate(fit, functools.partial(self._refitted, fit), self._error(fit))

    def _cut_down(self, whole: bool, order: int, own: bool) -> Fit[General]:
        """The general model with the poles of the predictor's balanced truncation to this `order`.

        Its coefficients reproduce the predictor's `own` impulse response, or else minimise the simulation error.
        """
        inputs, predictor = self._process.shape.inputs, self._predictors[whole]
        problem = self._all if whole else replace(self._all, scored=self._training)
        shape = General(inputs, problem.earliest[inputs].tolist(), angles_of(predictor.poles(self._output, order)), [])
        if not own:
            return Fit(problem, shape, True)
        parts = (problem.u[inputs, rows] for rows in problem.stretches)
        y = np.hstack([fftconvolve(predictor.impulses[self._output], u, axes=1)[:, : u.shape[1]] for u in parts])
        return Fit(problem, shape, True, Fit(replace(self._all, y=y.sum(axis=0)), shape, True).coefficients[:-1])

    def _cut_down_again(self, trained: Fit[General], own: bool) -> Fit[General]:
        """The same cut of the predictor of all rows, or `trained` refitted if that cut has 20% more squared error."""
        new, old = self._cut_down(True, len(trained.shape.angles), own), trained.again(self._all.scored)
        return new if new.cost < 1.2 * old.cost else old

    def _reduced(self, orders: list[int]) -> Iterator[Candidate]:
        for order in [each for each in orders if each <= self._predictors[0].order]:
            for own in (True,) if self._in_loop else (True, False):
                trained = self._cut_down(False, order, own)
                refit = functools.partial(self._cut_down_again, trained, own)
                yield Candidate(trained, refit, self._error(trained), _STIFF if own else _HALF_STIFF)

    def _significant(self, candidate: Candidate) -> bool:
        """Whether the candidate beats the process model by EVIDENCE in `penalised`, both under coloured noise."""
        rival = Fit(self._process.problem, candidate.trained.shape, self._process.free).refined(4)
        return penalised(min(rival, rival.under(noise=rival.noise), key=penalised)) + EVIDENCE < penalised(
            self._process
        )

    def _about_as_good(self, field: list[Candidate]) -> list[Candidate]:
        """The candidates whose score is within 4% of the best, from the lowest order.

        The score is Akaike's final prediction error: held-out variance * (1 + bend * parameters / independent rows).
        """
        best = min(field, key=lambda each: each.error).trained
        rows = _independent_rows((self._all.y - best.simulation)[self._training])
        scores = {each: each.error * (1 + each.bend * each.trained.size / rows) for each in field}
        good = [each for each in field if _GAIN * scores[each] <= min(scores.values())]
        return sorted(good, key=lambda each: (_order(each), each.bend, each.error))

    def _invents_a_drift(self, fit: Fit[Any]) -> bool:
        """Whether a general model has a mode of over half the log's length, and the process model has none."""
        return mimics_a_drift(fit, 0.5) and not mimics_a_drift(self._process, 0.5)

    def _rivals(self, start: Candidate) -> list[Candidate]:
        """General models of rising order, until several in a row gain nothing."""
        most = self._training.sum() / _ROWS_A_NUMBER / (len(self._process.shape.inputs) + 2)
        orders = [each for each in ORDERS if each <= most]
        rivals = list(self._reduced(orders[1:]))
        least_error = start.error
        hope = min((each.error for each in rivals), default=least_error)
        idle = 0
        for candidate in self._climbed(start.trained, orders):
            rivals.append(candidate)
            idle += 1
            if candidate.error < _GAIN * least_error:
                least_error = candidate.error
                idle = 0
            if idle >= _PATIENCE and least_error < 2 * hope:
                break
        return [each for each in rivals if not self._invents_a_drift(each.trained)]

    def winner(self, model: str | int) -> Winner:
        field = [self._retrained(self._process, _STIFF)]
        is_biased = False
        if not self._in_loop:
            plain = self._process.under(noise=WHITE).refined()
            is_biased = not is_unbiased(self._process, plain)
            if is_biased:
                field.append(self._retrained(polished(plain, plain=True), 1.0))
        start = min(field, key=lambda each: each.error)
        if isinstance(model, int):
            *_, last = self._climbed(start.trained, [*(each for each in ORDERS if each < model), model])
            field = [last, *self._reduced([model])]

        rivals = self._rivals(start) if model == "auto" else []
        while True:
            good = self._about_as_good(field + rivals)
            chosen = good[0]
            if chosen not in rivals or is_biased or self._significant(chosen):
                fit = chosen.refit()
                if chosen not in rivals or not self._invents_a_drift(fit):
                    return Winner(fit, [each.trained for each in good if _order(each) <= _order(chosen) + 1])
            rivals.remove(chosen)
