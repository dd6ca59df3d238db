"""This module finds the dynamics of each channel of a process model.

A scan over time constants and dead times gives a starting point, which the Gauss-Newton method refines. Channels with
more or fewer lags, an integrator or a lead are then tried, and BIC keeps the simplest that fits as well as any.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import lfilter

from ..arrays import Array, Mask
from .fitting import Fit, FitProblem, StructureT, cost_of
from .noise import SUBNORMAL_GUARD, WHITE, NoiseModel
from .process import Channel, ProcessModel

BIC_MARGIN = 10.0
"""A new input or a richer model must lower BIC by more than this, because it was picked as the best of many."""
INTEGRATOR_DISTANCE = 1e-12
"""A discrete-time pole that is within this distance of 1 is an integrator."""
_SCANNED_LAG_COUNT = 14
"""The grid search for an input's dynamics tries this many time constants, spaced geometrically from
`_SHORTEST_TRIED_LAG` to half of the log's longest unbroken run of rows."""
_SHORTEST_TRIED_LAG = 0.5
"""The shortest time constant, in rows, that the grid search for an input's dynamics tries, or that an added time
constant starts from."""
_KNOWN_DEAD_TIME_WINDOW = 1.5
"""Where the user gives a dead time, the grid search for that input's dynamics considers only the delays that are within
this many rows of it."""
_MIN_LEAD = 2.0
"""A lead, the factor 1 + T s of a transfer function, is kept only if |T| is over this many rows. A shorter lead merely
shifts the response in time."""
_DRIFT_TIME_CONSTANT = 2.0
"""A mode whose time constant is over this many times the longest unbroken run of rows is nearly a straight line within
the log."""
_MAX_EFFECTIVE_ROWS = 200
"""The errors of a fit with no noise model are correlated, so BIC counts them as at most this many rows. Each added
parameter must then cut the RMS error by about 2%."""
_EXTRA_PENALTY = 2
"""This is added to BIC's usual penalty of log(rows) for each parameter, to favour simple models a little more."""
_PROMISING_COST_RATIO = 1.2
"""New dynamics that a grid search suggests for an input are optimised in full only if a rough fit of them has under
this many times the current fit's mean squared error."""
_INTEGRATOR_LAG_DIVISOR = 50
"""An integrator is tried in place of a time constant that is over (rows in the log's longest unbroken run) / this."""


class ScanResult(NamedTuple):
    """The best dynamics that a grid search over time constants and dead times found for one input."""

    unexplained: float
    """The share, from 0 to 1, of the searched signal's variance that the response of `channel` leaves unexplained."""
    channel: Channel
    """The input's dynamics, which are a delay of whole rows and at most one time constant."""


def scan(problem: FitProblem, j: int, target: Array, noise: NoiseModel = WHITE, backwards: bool = False) -> ScanResult:
    """Return the lag and delay by which input `j` best explains `target` (rows,), with both whitened by `noise`.

    Delays of up to a third of the longest unbroken run of rows are tried, with no lag (first-order time constant) and
    with each lag of a grid. `backwards` reverses time, which asks whether the target leads the input.
    """
    direction = slice(None, None, -1 if backwards else 1)
    longest_shift = problem.longest // 3
    u = problem.u[j, direction]
    scored = problem.scored[direction]
    centred = np.zeros(len(target))
    centred[scored] = noise.whiten(target[direction][scored] - target[problem.scored].mean())
    centred[scored] -= centred[scored].mean()

    lags = np.geomspace(_SHORTEST_TRIED_LAG, problem.longest / 2, _SCANNED_LAG_COUNT)
    unfiltered = noise.whiten(u - u[0]) + SUBNORMAL_GUARD
    filtered = [lfilter([1.0], [1.0, -math.exp(-1 / lag)], unfiltered) for lag in lags]
    unexplained = _unexplained_shares(np.array([unfiltered, *filtered]), centred, scored, longest_shift)

    unexplained[:, : int(problem.min_shifts[j])] = 1.0
    if j in problem.dead_times and not backwards:
        distances = np.abs(np.arange(longest_shift + 1) - min(problem.dead_times[j], longest_shift))
        unexplained[:, distances > _KNOWN_DEAD_TIME_WINDOW] = 1.0
    signal, shift = np.unravel_index(np.argmin(unexplained), unexplained.shape)
    best_lags = () if signal == 0 else (float(lags[signal - 1]),)
    return ScanResult(float(unexplained[signal, shift]), Channel(j, float(shift), best_lags))


def _unexplained_shares(signals: Array, target: Array, scored: Mask, longest_shift: int) -> Array:
    """Return 1 - r^2 for each of `signals` (count, rows) at each delay, with shape (count, longest_shift + 1).

    r is the correlation of the delayed signal with `target` over the `scored` rows. `target` must have a mean of 0,
    and be 0 in the other rows. The FFT gives all delays at once.
    """
    size = next_fast_len(len(target) + longest_shift + 1, real=True)
    shifts = slice(longest_shift + 1)
    signal_spectra = rfft(signals, size).conj()
    square_spectra = rfft(signals**2, size).conj()
    scored_spectrum = rfft(scored, size)
    products = irfft(signal_spectra * rfft(target, size), size)[:, shifts]
    sums = irfft(signal_spectra * scored_spectrum, size)[:, shifts]
    squares = irfft(square_spectra * scored_spectrum, size)[:, shifts]
    rounding_floor = 1e-9 * squares.max(axis=1, keepdims=True)
    centred_squares = squares - sums**2 / scored.sum() + rounding_floor + SUBNORMAL_GUARD
    squared_correlations = products**2 / centred_squares / (target @ target + SUBNORMAL_GUARD)
    return np.clip(1 - squared_correlations, 1e-12, 1.0)


def bic(fit: Fit[Any], unweighted: bool = False) -> float:
    """Return n log(mean squared error) + (log n + 2) * parameters, which is BIC with a slightly higher penalty.

    n is the number of rows that count in the fit. Set `unweighted` for a fit with no noise model: its errors are
    correlated, so n is then capped at `_MAX_EFFECTIVE_ROWS`.
    """
    rows = min(fit.row_count, _MAX_EFFECTIVE_ROWS) if unweighted else fit.row_count
    return rows * math.log(fit.cost) + (math.log(rows) + _EXTRA_PENALTY) * fit.parameter_count


def mimics_a_drift(fit: Fit[Any], stretch_lengths: float = _DRIFT_TIME_CONSTANT) -> bool:
    """Return whether the model has a very slow mode beside quicker ones, with which it can follow any drift.

    A mode is very slow if its time constant is over `stretch_lengths` times the log's longest unbroken run of rows.
    Integrators do not count.
    """
    transition = fit.structure.realisation(fit.coefficients[:-1]).a
    decay_rates = np.abs(1 - np.linalg.eigvals(transition))
    is_slow = decay_rates[decay_rates > INTEGRATOR_DISTANCE] * stretch_lengths * fit.problem.longest < 1
    return bool(is_slow.any() and not is_slow.all())


def fit_with_best_start(
    problem: FitProblem, structure: StructureT, unweighted: bool = False, steps: int = 25
) -> Fit[StructureT]:
    """Return the refined fit of `structure` from rest, or from a fitted initial state if that has a lower BIC.

    Set `unweighted` if the problem has no noise model, as for `bic`. `steps` limits each refinement's Gauss-Newton
    steps. If the problem says that the plant is at rest, no initial state is tried.
    """
    from_rest = Fit(problem, structure, free_start=False).refined(steps)
    if problem.at_rest:
        return from_rest
    starts = [Fit(problem, from_rest.structure, free_start=True), Fit(problem, structure, free_start=True)]
    from_any_state = min(starts, key=cost_of).refined(steps=2)
    if bic(from_any_state, unweighted) < bic(from_rest, unweighted):
        return from_any_state.refined(steps)
    return from_rest


def _neighbouring_channels(channel: Channel, longest: int) -> Iterator[Channel]:
    """Yield starting points for the channels whose form differs from that of `channel` by one step. None has a lead.

    A channel is one input's dynamics, and a lag is a time constant. The results have one lag fewer, one lag more, and
    an integrator in place of a slow lag or the reverse. `longest` is the length of the log's longest unbroken run of
    rows.
    """
    channel = replace(channel, lead=None)
    lags = sorted(channel.lags)
    if lags:
        # The shortest lag turns into dead time.
        yield replace(channel, shift=channel.shift + lags[0], lags=tuple(lags[1:]))
    if len(channel.sections) < 2:
        # Part of the dead time turns into a new lag, which is from a tenth to a half of an existing lag.
        dead_time = max(channel.shift - 1, 0.0)
        longest_new_lag = sum(lags) / 2 if lags else math.inf
        new_lag = max(min(dead_time / 2, longest_new_lag), sum(lags) / 10, _SHORTEST_TRIED_LAG)
        yield replace(channel, shift=channel.shift - min(new_lag, dead_time), lags=(*lags, new_lag))
    if channel.integrates:
        yield replace(channel, lags=(longest / 4, *lags), integrates=False)
    elif lags and lags[-1] > longest / _INTEGRATOR_LAG_DIVISOR:
        yield replace(channel, lags=tuple(lags[:-1]), integrates=True)


def _channels_with_a_lead(channel: Channel, longest: int) -> Iterator[Channel]:
    """Yield rough starting points for fitting one input's dynamics, `channel`, as two time constants and a zero.

    `longest` is the length of the log's longest unbroken run of rows.
    """
    lag = max(sum(channel.lags), _SHORTEST_TRIED_LAG)
    has_room_for_a_slower_part = lag < longest / 10
    if has_room_for_a_slower_part:
        yield replace(channel, lags=(lag, longest / 3), lead=longest / 9)
    has_room_for_a_faster_part = lag > 5
    if has_room_for_a_faster_part:
        yield replace(channel, shift=1.0, lags=(lag / 30, lag), lead=lag / 5)
    delay_may_hide_an_inverse_response = channel.shift > 3
    if delay_may_hide_an_inverse_response:
        yield replace(channel, shift=channel.shift / 4 + 1, lags=(channel.shift / 2, lag), lead=-channel.shift / 2)


def _with_lead_if_better(fit: Fit[ProcessModel], j: int, unweighted: bool) -> Fit[ProcessModel]:
    """Return a fit that has a lead in the channel of input `j` if that lowers BIC clearly, and otherwise one without.

    A lead is a zero of that input's transfer function. None is tried if the errors of `fit` are already white. Unless
    `unweighted` is set, each of the two fits is refitted under its own noise model before they are compared.
    """
    problem = fit.problem
    channel = fit.structure.channel_of(j)
    if not problem.allows_leads or channel.lead is not None or channel.integrates or fit.residual_noise.is_white:
        return fit
    trials = []
    for start in _channels_with_a_lead(channel, problem.longest):
        trials.append(Fit(problem, fit.structure.including(start), free_start=False).refined(steps=4))
    best = min(trials, key=cost_of, default=fit)
    if best.cost >= fit.cost:
        return fit

    best = fit_with_best_start(problem, best.structure, unweighted)
    if not unweighted:
        best = best.whitened()
        fit = fit.whitened()
    lead = best.structure.channel_of(j).lead
    has_lead = lead is not None and abs(lead) > _MIN_LEAD
    is_better = bic(best, unweighted) + BIC_MARGIN < bic(fit, unweighted)
    return best if is_better and has_lead and not mimics_a_drift(best) else fit


def scan_residual(fit: Fit[ProcessModel], j: int) -> list[ScanResult]:
    """Return new channels for input `j`, from scans of what the fit's other channels leave of the output.

    A channel is one input's delay and time constants, and a scan is a grid search for them. The first result comes from
    the raw signals. If the problem has a noise model, a second comes from the whitened signals.
    """
    problem = fit.problem
    target = problem.y - fit.simulation
    if j in fit.structure.inputs:
        position = fit.structure.inputs.index(j)
        responses = []
        for rows in problem.stretches:
            u = problem.u[:, rows]
            responses.append(fit.structure.channels[position].response(u - u[:, :1]) + u[j, 0])
        target = target + fit.coefficients[position] * np.concatenate(responses)
    results = [scan(problem, j, target)]
    if problem.noise != WHITE:
        results.append(scan(problem, j, target, problem.noise))
    return results


def _form(channel: Channel) -> tuple[int, bool]:
    """Return the number of time constants, and whether there is an integrator. The search tries each pair once."""
    return len(channel.lags), channel.integrates


def improve_channel(fit: Fit[ProcessModel], j: int, unweighted: bool = False, rescan: bool = True) -> Fit[ProcessModel]:
    """Return the fit with the best channel for input `j` that a greedy search by BIC finds.

    A channel is one input's delay, lags (time constants) and lead (zero). With `rescan`, the results of a new grid
    search over delays and lags compete first. The search then adds or drops a lag or an integrator while that lowers
    BIC, and last it tries a lead. Set `unweighted` if the fit is to have no noise model.
    """
    problem = fit.problem
    if rescan:
        for scanned in scan_residual(fit, j):
            trial = Fit(problem, fit.structure.including(scanned.channel), fit.free_start).refined(steps=3)
            if trial.cost < _PROMISING_COST_RATIO * fit.cost:
                fit = min(fit, trial.refined(), key=lambda each: bic(each, unweighted))

    tried_forms = set()
    while True:
        channel = fit.structure.channel_of(j)
        tried_forms.add(_form(channel))
        neighbours = [
            each for each in _neighbouring_channels(channel, problem.longest) if _form(each) not in tried_forms
        ]
        tried_forms.update(map(_form, neighbours))
        trials = []
        for neighbour in neighbours:
            structure = fit.structure.including(neighbour)
            if neighbour.integrates == channel.integrates:
                trials.append(Fit(problem, structure, fit.free_start).refined(steps=15))
            else:
                trials.append(fit_with_best_start(problem, structure, unweighted))
        best = min([fit, *trials], key=lambda each: bic(each, unweighted))
        if best is fit:
            return _with_lead_if_better(fit, j, unweighted)
        fit = best


def improve_all_channels(fit: Fit[ProcessModel], unweighted: bool = False) -> Fit[ProcessModel]:
    """Return the fit after `improve_channel` has searched for better dynamics for each input in turn.

    An input whose dynamics are copied from another's (`Channel.borrowed`) is skipped. With `unweighted`, the output
    error itself is minimised. Otherwise the noise model is estimated again too.
    """
    noise = WHITE if unweighted else fit.residual_noise
    fit = fit_with_best_start(replace(fit.problem, noise=noise), fit.structure, unweighted)
    for channel in fit.structure.channels:
        if not channel.borrowed:
            fit = improve_channel(fit, channel.input, unweighted)
    if fit.free_start:  # The better channels may have made the initial state needless.
        fit = fit_with_best_start(fit.problem, fit.structure, unweighted)
    return fit if unweighted else fit.whitened()
