"""Finding a process model: a scan over lags and dead times, and then the simplest channels that fit as well as any."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import lfilter

from ..arrays import Array, Mask
from .fitting import Fit, Problem, S
from .noise import TINY, WHITE, Noise
from .process import Channel, Process

_LAGS = 14
EVIDENCE = 10.0
"""What a new input or model must gain beyond the penalty of its numbers, for having been picked from many."""
_LEAST_LEAD = 2.0
"""In rows. A shorter lead only shifts the response."""
_STRAIGHT = 2.0
"""A response whose time constant is this many times the log's length is nearly a straight line within the log."""
_PLAIN_ROWS = 200
"""A plain fit's errors are not independent. They count as so many, so that each number must cut them by about 2%."""


class Proposal(NamedTuple):
    left: float
    """The share of the target's variance that it leaves."""
    channel: Channel


def scan(problem: Problem, j: int, target: Array, noise: Noise = WHITE, backwards: bool = False) -> Proposal:
    """The lag and dead time from input `j` that best explain `target`. One FFT scores every dead time of a lag.

    `backwards` reverses time, and so asks whether the target leads the input.
    """
    order, most = slice(None, None, -1 if backwards else 1), problem.longest // 3
    u, scored, centred = problem.u[j, order], problem.scored[order], np.zeros(len(target))
    centred[scored] = noise.innovations(target[order][scored] - target[problem.scored].mean())
    centred[scored] -= centred[scored].mean()
    lags, source = np.geomspace(0.5, problem.longest / 2, _LAGS), noise.innovations(u - u[0]) + TINY
    bank = np.array([source, *(lfilter([1.0], [1.0, -math.exp(-1 / lag)], source) for lag in lags)])
    left = _unexplained(bank, centred, scored, most)
    left[:, : int(problem.earliest[j])] = 1.0
    if j in problem.dead_times and not backwards:
        left[:, np.abs(np.arange(most + 1) - min(problem.dead_times[j], most)) > 1.5] = 1.0
    row, shift = np.unravel_index(np.argmin(left), left.shape)
    return Proposal(float(left[row, shift]), Channel(j, float(shift), (float(lags[row - 1]),) if row else ()))


def _unexplained(bank: Array, target: Array, scored: Mask, most: int) -> Array:
    """(signals, shifts): 1 less the squared correlation of the target with each signal, at each shift."""
    size = next_fast_len(len(target) + most + 1, real=True)
    spectra, squares, mask = rfft(bank, size).conj(), rfft(bank**2, size).conj(), rfft(scored, size)
    products, sums, powers = (
        irfft(each, size)[:, : most + 1] for each in (spectra * rfft(target, size), spectra * mask, squares * mask)
    )
    variances = powers - sums**2 / scored.sum() + 1e-9 * powers.max(axis=1, keepdims=True) + TINY
    return np.clip(1 - products**2 / variances / (target @ target + TINY), 1e-12, 1.0)


def penalised(fit: Fit[S], plain: bool = False) -> float:
    """n log(mean squared error) + (log n + 2) * parameters: BIC, with a slightly higher penalty."""
    count = min(fit.count, _PLAIN_ROWS) if plain else fit.count
    return count * math.log(fit.cost) + (math.log(count) + 2) * fit.size


def mimics_a_drift(fit: Fit[S], lengths: float = _STRAIGHT) -> bool:
    """Whether the model has quick modes, and one that lasts so many `lengths` of the log. That can follow any drift."""
    transition = fit.shape.realised(fit.coefficients[:-1])[0]
    rates = np.abs(1 - np.linalg.eigvals(transition))
    is_straight = rates[rates > 1e-12] * lengths * fit.problem.longest < 1
    return bool(is_straight.any() and not is_straight.all())


def settled(problem: Problem, shape: S, plain: bool = False, steps: int = 25) -> Fit[S]:
    """The fit from rest, or from a free initial state if that lowers `penalised`."""
    rest = Fit(problem, shape, False).refined(steps)
    if problem.at_rest:
        return rest
    free = min(Fit(problem, rest.shape, True), Fit(problem, shape, True), key=lambda each: each.cost).refined(2)
    return free.refined(steps) if penalised(free, plain) < penalised(rest, plain) else rest


def _variants(channel: Channel, longest: int) -> Iterator[Channel]:
    """The channel with one lag more or fewer, and with an integrator in place of a slow lag or the reverse."""
    channel = replace(channel, lead=None)
    lags = sorted(channel.lags)
    spare = max(channel.shift - 1, 0.0)
    if lags:
        yield replace(channel, shift=channel.shift + lags[0], lags=tuple(lags[1:]))
    if len(lags) + channel.integrates < 2:
        new = max(min(spare / 2, sum(lags) / 2 or math.inf), sum(lags) / 10, 0.5)
        yield replace(channel, shift=channel.shift - min(new, spare), lags=(*lags, new))
    if channel.integrates:
        yield replace(channel, lags=(longest / 4, *lags), integrates=False)
    elif lags and lags[-1] > longest / 50:
        yield replace(channel, lags=tuple(lags[:-1]), integrates=True)


def _lead_variants(channel: Channel, longest: int) -> Iterator[Channel]:
    """The channel as two lags and a lead: with a slow part added, with a fast part, and as an inverse response."""
    lag = max(sum(channel.lags), 0.5)
    if lag < longest / 10:
        yield replace(channel, lags=(lag, longest / 3), lead=longest / 9)
    if lag > 5:
        yield replace(channel, shift=1.0, lags=(lag / 30, lag), lead=lag / 5)
    if channel.shift > 3:
        yield replace(channel, shift=channel.shift / 4 + 1, lags=(channel.shift / 2, lag), lead=-channel.shift / 2)


def with_lead(fit: Fit[Process], j: int, plain: bool = False) -> Fit[Process]:
    """The fit with a lead in the channel of input `j`, if that is clearly better. White errors leave none to find."""
    problem = fit.problem
    channel = fit.shape.channels[fit.shape.inputs.index(j)]
    if not problem.allows_leads or channel.lead is not None or channel.integrates or fit.noise.white:
        return fit
    variants = _lead_variants(channel, problem.longest)
    trials = [Fit(problem, fit.shape.including(each), False).refined(4) for each in variants]
    best = min(trials, key=lambda each: each.cost, default=fit)
    if best.cost >= fit.cost:
        return fit
    best = settled(problem, best.shape, plain)
    if not plain:
        best = best.whitened()
        fit = fit.whitened()
    found = best.shape.channels[best.shape.inputs.index(j)]
    is_better = penalised(best, plain) + EVIDENCE < penalised(fit, plain)
    has_lead = abs(found.lead or 0.0) > _LEAST_LEAD
    return best if is_better and has_lead and not mimics_a_drift(best) else fit


def proposals(fit: Fit[Process], j: int) -> list[Proposal]:
    """New channels for input `j`, in place of its own: one from the plain errors, and one from the whitened."""
    problem, target = fit.problem, fit.problem.y - fit.simulation
    if j in fit.shape.inputs:
        at = fit.shape.inputs.index(j)
        parts = [problem.u[:, rows] for rows in problem.stretches]
        own = [fit.shape.channels[at].response(u - u[:, :1]) + u[j, 0] for u in parts]
        target = target + fit.coefficients[at] * np.concatenate(own)
    return [scan(problem, j, target, noise) for noise in dict.fromkeys([WHITE, problem.noise])]


def revisited(fit: Fit[Process], j: int, plain: bool = False, rescan: bool = True) -> Fit[Process]:
    """The fit with the best channel for input `j` that a new scan and the variants give."""
    problem, tried = fit.problem, set[tuple[int, bool]]()
    for each in proposals(fit, j) if rescan else ():
        if (trial := Fit(problem, fit.shape.including(each.channel), fit.free).refined(3)).cost < 1.2 * fit.cost:
            fit = min(fit, trial.refined(), key=lambda each: penalised(each, plain))
    while True:
        channel = fit.shape.channels[fit.shape.inputs.index(j)]
        tried.add((len(channel.lags), channel.integrates))
        new = [each for each in _variants(channel, problem.longest) if (len(each.lags), each.integrates) not in tried]
        tried.update((len(each.lags), each.integrates) for each in new)
        trials = [
            Fit(problem, fit.shape.including(each), fit.free).refined(15)
            if each.integrates == channel.integrates
            else settled(problem, fit.shape.including(each), plain)
            for each in new
        ]
        best = min([fit, *trials], key=lambda each: penalised(each, plain))
        if best is fit:
            return with_lead(fit, j, plain)
        fit = best


def polished(fit: Fit[Process], plain: bool = False) -> Fit[Process]:
    """The fit with every channel revisited. Unless it is `plain`, the noise is learnt too."""
    fit = settled(replace(fit.problem, noise=WHITE if plain else fit.noise), fit.shape, plain)
    for channel in fit.shape.channels:
        if not channel.borrowed:
            fit = revisited(fit, channel.input, plain)
    fit = settled(fit.problem, fit.shape, plain) if fit.free else fit
    return fit if plain else fit.whitened()
