"""The short formula of a channel: gain Π(1 + lead s) / Π(1 + lag s), delayed by a dead time.

It is fitted to the model's step response, so that what is printed is the model that is exported. Times are in rows.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import leastsq

from ..arrays import Array

WORST_ERROR = 0.05
"""No formula is given whose step response is further from the model's, in RMS."""
_GOOD_ERROR = 0.007
"""No longer formula is tried once one is this near."""
_SIZES = ((0, 0), (1, 0), (2, 0), (1, 1), (2, 1), (3, 1), (2, 2), (3, 2))
_INTEGRATOR_SIZES = ((0, 0), (1, 0), (0, 1), (1, 1), (1, 2), (2, 1), (2, 2))
"""The numbers of lags and of leads, in the order in which they are tried."""
_POINTS = 50


@dataclass(frozen=True)
class Formula:
    lags: list[float] = field(default_factory=list)
    leads: list[float] = field(default_factory=list)
    """Negative for an inverse response."""
    dead_time: float = 0.0
    periods: list[float] = field(default_factory=list)
    """Of the poles that ring. There are some only where no formula fits."""
    error: float = 0.0
    """The relative RMS distance of the best formula from the model."""


def _step_responses(times: Array, lags: Array, powers: int, integrates: bool) -> Array:
    """(powers, times): those of s^m / Π(1 + lag s) from m = 0, by partial fractions. An integrator divides by s."""
    poles = -1 / lags
    factors = 1 + np.outer(poles, lags)
    np.fill_diagonal(factors, lags)
    exponents = np.arange(powers)[:, None] - 1 - integrates
    responses = (poles**exponents / factors.prod(axis=1)) @ np.exp(np.outer(poles, np.maximum(times, 0)))
    if integrates:
        responses[0] += times - lags.sum()
        responses[1:2] += 1
    else:
        responses[0] += 1
    return responses * (times >= 0)


@dataclass(frozen=True)
class _Target:
    times: Array
    response: Array
    effect: float
    """Its gain or slope, which the formula keeps."""
    integrates: bool
    known_wait: float | None

    def errors(self, lags: Array, wait: float, leads: int) -> tuple[Array, Array]:
        """What the best numerator leaves, and its coefficients of s, s² and so on."""
        basis = _step_responses(self.times - wait, lags, leads + 1, self.integrates)
        left = self.response - self.effect * basis[0]
        if not leads or not np.isfinite(basis).all():
            return np.nan_to_num(left, nan=1e10, posinf=1e10, neginf=1e10), np.zeros(leads)
        coefficients = np.linalg.lstsq(basis[1:].T, left)[0]
        return left - coefficients @ basis[1:], coefficients

    def fitted(self, lags: Array, wait: float, leads: int) -> Formula:
        """From these first `lags` and this `wait`. Complex zeros make no formula, and get an infinite error."""

        def unpacked(parameters: Array) -> tuple[Array, float]:
            own_wait = abs(float(parameters[0])) if self.known_wait is None else self.known_wait
            return np.exp(parameters[1:].clip(-4, 25)), own_wait

        parameters = np.append(wait, np.log(lags))
        if len(lags):
            parameters = leastsq(
                lambda each: self.errors(*unpacked(each), leads)[0], parameters, full_output=True, ftol=1e-3, maxfev=80
            )[0]
        lags, wait = unpacked(parameters)
        errors, coefficients = self.errors(lags, wait, leads)
        # The leads are the roots of effect x^n - c1 x^(n-1) + c2 x^(n-2).
        roots = np.roots(np.append(self.effect, coefficients * (-1.0) ** np.arange(1, leads + 1)))
        if len(roots) < leads or roots.imag.any():
            return Formula(error=np.inf)
        error = float(np.linalg.norm(errors) / (np.linalg.norm(self.response) + 1e-300))
        by_size = sorted(roots.real.tolist(), key=abs, reverse=True)
        return Formula(sorted(lags.tolist(), reverse=True), by_size, wait, error=error)


def _first_lags(modes: Formula, count: int, length: int) -> Array:
    """The model's slowest time constants, and faster ones where it has too few. No two may be equal."""
    lags = modes.lags[:count]
    while len(lags) < count:
        lags.append(lags[-1] / 5 if lags else length / 10)
    return np.array(lags) * 0.9 ** np.arange(count)


def short_formula(response: Array, effect: float, integrates: bool, modes: Formula, is_wait_known: bool) -> Formula:
    """The shortest that matches a step `response`, or else `modes`, the poles that show in it, with the least error.

    Half of the points are spread evenly over the response, and half crowd after its start, where a controller acts.
    """
    last = len(response) - 1
    start = min(int(modes.dead_time), last - 1)
    early = start - 1 + np.geomspace(1, last - start + 1, _POINTS)
    rows = np.unique(np.append(np.linspace(0, last, _POINTS), early).round().astype(int))
    target = _Target(rows.astype(float), response[rows], effect, integrates, modes.dead_time if is_wait_known else None)

    best = Formula(error=np.inf)
    with np.errstate(all="ignore"):
        for lags, leads in _INTEGRATOR_SIZES if integrates else _SIZES:
            formula = target.fitted(_first_lags(modes, lags, len(response)), modes.dead_time, leads)
            if formula.error < 0.7 * best.error or formula.error <= WORST_ERROR < best.error:
                best = formula
            if best.error < _GOOD_ERROR:
                break
    return best if best.error <= WORST_ERROR else replace(modes, error=best.error)
