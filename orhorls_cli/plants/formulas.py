"""This module approximates a channel by a short formula: gain Π(1 + lead s) / Π(1 + lag s), delayed by a dead time.

An integrator has slope / s in place of the gain. The formula is fitted to the model's step response, so that what is
printed describes the model that is exported. Times are in rows.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import leastsq

from ..arrays import Array

MAX_FORMULA_ERROR = 0.05
"""A formula, gain Π(1 + lead s) / Π(1 + lag s) with a dead time, is reported for a model only if their step responses
have norm(formula's - model's) / norm(model's) of at most this."""
_GOOD_ERROR = 0.007
"""No transfer function with more poles or zeros is tried as a summary of a model once one has a step response within
this relative RMS distance of the model's."""
_CLEAR_IMPROVEMENT = 0.7
"""Transfer functions are fitted to a model's step response, the simplest first. One replaces the best so far if its RMS
error is under this share of that one's."""
_FORMS = ((0, 0), (1, 0), (2, 0), (1, 1), (2, 1), (3, 1), (2, 2), (3, 2))
"""The numbers of (poles, zeros) of the transfer functions that are fitted to a step response that settles, in the order
in which they are tried."""
_INTEGRATOR_FORMS = ((0, 0), (1, 0), (0, 1), (1, 1), (1, 2), (2, 1), (2, 2))
"""The numbers of (poles, zeros), besides the integrator, of the transfer functions that are fitted to a step response
that ends in a ramp, in the order in which they are tried."""
_SAMPLE_COUNT = 50
"""A low-order transfer function is fitted at this many evenly spaced rows of a step response, and as many geometrically
spaced ones."""
_LOG_LAG_LIMITS = (-4, 25)
"""The natural logarithm of a fitted time constant in rows is kept within these limits, to prevent an overflow."""
_HUGE_ERROR = 1e10
"""This stands in for an error that is not finite, which steers the optimiser away."""


@dataclass(frozen=True)
class Formula:
    """The dynamics from one input to one output, Π(1 + lead s) / Π(1 + lag s) with a dead time. Times are in rows."""

    lags: list[float] = field(default_factory=list)
    """The time constants of the poles, the slowest first."""
    leads: list[float] = field(default_factory=list)
    """The time constants of the zeros. A negative one gives an inverse response, which first goes the wrong way."""
    dead_time: float = 0.0
    """The time after a step of the input during which the output does not move."""
    periods: list[float] = field(default_factory=list)
    """The periods of the model's oscillating poles. They are listed only where no product of real lags and leads fits
    the model's step response."""
    error: float = 0.0
    """The relative RMS distance between the step responses of the best formula and of the model."""


def _step_responses(times: Array, lags: Array, powers: int, integrates: bool) -> Array:
    """Return the step responses (powers, times) of s^m / Π(1 + lag s), for m from 0 to powers - 1.

    With `integrates`, each is also divided by s. They come from partial fractions, so no two `lags` may be equal.
    """
    poles = -1 / lags
    residue_factors = 1 + np.outer(poles, lags)
    np.fill_diagonal(residue_factors, lags)
    poles_at_zero = 2 if integrates else 1  # The step itself contributes one factor of 1 / s.
    exponents = np.arange(powers)[:, None] - poles_at_zero
    residues = poles**exponents / residue_factors.prod(axis=1)
    responses = residues @ np.exp(np.outer(poles, np.maximum(times, 0)))
    if integrates:
        responses[0] += times - lags.sum()
        responses[1:2] += 1
    else:
        responses[0] += 1
    return responses * (times >= 0)


@dataclass(frozen=True)
class _SampledStepResponse:
    """Samples of a model's response to a unit step, to which low-order transfer functions (`Formula`) are fitted."""

    times: Array
    """The times of the samples, in rows after the step."""
    values: Array
    """The response at those times."""
    gain_or_slope: float
    """The response's steady-state gain, or its slope per row if it integrates. Every fitted transfer function keeps
    this value."""
    integrates: bool
    """Whether the response ends in a ramp."""
    known_dead_time: float | None
    """The dead time in rows if the user gave it, and None if it is to be fitted."""

    def _fit_numerator(self, lags: Array, dead_time: float, lead_count: int) -> tuple[Array, Array]:
        """Return the errors at `times` that the best numerator leaves, and its coefficients of s, s^2 and so on.

        The denominator's `lags` and the `dead_time` are fixed, and the numerator has the degree `lead_count`.
        """
        basis = _step_responses(self.times - dead_time, lags, lead_count + 1, self.integrates)
        errors = self.values - self.gain_or_slope * basis[0]
        if not lead_count or not np.isfinite(basis).all():
            errors = np.nan_to_num(errors, nan=_HUGE_ERROR, posinf=_HUGE_ERROR, neginf=_HUGE_ERROR)
            return errors, np.zeros(lead_count)
        coefficients = np.linalg.lstsq(basis[1:].T, errors)[0]
        return errors - coefficients @ basis[1:], coefficients

    def _unpack(self, parameters: Array) -> tuple[Array, float]:
        """Return the lags and the dead time that the optimiser's vector (dead time, log of each lag) stands for."""
        lags = np.exp(parameters[1:].clip(*_LOG_LAG_LIMITS))
        dead_time = abs(float(parameters[0])) if self.known_dead_time is None else self.known_dead_time
        return lags, dead_time

    def fit(self, lags: Array, dead_time: float, lead_count: int) -> Formula:
        """Return the least-squares formula with `lead_count` leads, starting from these `lags` and this `dead_time`.

        The formula is Π(1 + lead s) / Π(1 + lag s) with a dead time. A numerator with complex zeros cannot be written
        with leads, so its formula gets an infinite error.
        """

        def errors_at(parameters: Array) -> Array:
            """Return the errors that the best numerator leaves at the optimiser's `parameters`."""
            return self._fit_numerator(*self._unpack(parameters), lead_count)[0]

        parameters = np.append(dead_time, np.log(lags))
        if len(lags):
            parameters = leastsq(errors_at, parameters, full_output=True, ftol=1e-3, maxfev=80)[0]
        lags, dead_time = self._unpack(parameters)
        errors, coefficients = self._fit_numerator(lags, dead_time, lead_count)

        # For the numerator g + c1 s + c2 s^2 + ..., the leads are the roots of g x^n - c1 x^(n-1) + c2 x^(n-2) - ...
        signs = (-1.0) ** np.arange(1, lead_count + 1)
        roots = np.roots(np.append(self.gain_or_slope, coefficients * signs))
        if len(roots) < lead_count or roots.imag.any():
            return Formula(error=np.inf)
        leads = sorted(roots.real.tolist(), key=abs, reverse=True)
        error = float(np.linalg.norm(errors) / (np.linalg.norm(self.values) + 1e-300))
        return Formula(sorted(lags.tolist(), reverse=True), leads, dead_time, error=error)


def _starting_lags(main_poles: Formula, count: int, length: int) -> Array:
    """Return `count` distinct time constants from which to start the fit of a step response of `length` rows.

    They are the slowest lags of `main_poles`, followed by ever faster ones if that has too few.
    """
    lags = main_poles.lags[:count]
    while len(lags) < count:
        lags.append(lags[-1] / 5 if lags else length / 10)
    return np.array(lags) * 0.9 ** np.arange(count)  # Partial fractions need lags that differ.


def short_formula(
    response: Array, gain_or_slope: float, integrates: bool, main_poles: Formula, is_dead_time_known: bool
) -> Formula:
    """Return the shortest formula that matches a model's step `response` (rows,) about as well as any.

    A short formula is gain Π(1 + lead s) / Π(1 + lag s) with a dead time. It keeps `gain_or_slope`, which is a slope
    per row if the response `integrates`. The fit starts from `main_poles`, which holds the time constants that show in
    the response and its dead time. If no formula is close enough, `main_poles` itself is returned, with the error of
    the best formula.
    """
    # Half of the samples are spread evenly over the response. The rest crowd after its start, where a controller acts.
    last_row = len(response) - 1
    start = min(int(main_poles.dead_time), last_row - 1)
    even_rows = np.linspace(0, last_row, _SAMPLE_COUNT)
    early_rows = start - 1 + np.geomspace(1, last_row - start + 1, _SAMPLE_COUNT)
    rows = np.unique(np.append(even_rows, early_rows).round().astype(int))
    known_dead_time = main_poles.dead_time if is_dead_time_known else None
    samples = _SampledStepResponse(rows.astype(float), response[rows], gain_or_slope, integrates, known_dead_time)

    forms = _INTEGRATOR_FORMS if integrates else _FORMS
    best = Formula(error=np.inf)
    with np.errstate(all="ignore"):
        for lag_count, lead_count in forms:
            lags = _starting_lags(main_poles, lag_count, len(response))
            formula = samples.fit(lags, main_poles.dead_time, lead_count)
            is_clearly_better = formula.error < _CLEAR_IMPROVEMENT * best.error
            is_first_acceptable = formula.error <= MAX_FORMULA_ERROR < best.error
            if is_clearly_better or is_first_acceptable:
                best = formula
            if best.error < _GOOD_ERROR:
                break
    return best if best.error <= MAX_FORMULA_ERROR else replace(main_poles, error=best.error)
