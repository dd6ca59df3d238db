"""When not to trust a model. Each check is a function that yields its warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..errors import listing
from ..estimators.dynamics import POOR_FIT
from ..findings import Finding
from .feedback import is_unstable
from .fitting import Fit, design, inverse_of
from .formulas import WORST_ERROR
from .model import Model
from .noise import WHITE

_VAGUE = 0.15
"""A gain is vague if its standard error is over this share of it."""
_TOGETHER = 0.95
"""Inputs move together if the others' responses have this multiple correlation with one of theirs."""
_MANY_GLITCHES = 0.2
_ONE_TONE = 0.99
"""An input is one sine wave if this share of its variance is at one frequency."""
_CLEAR = 6.0
"""In standard errors."""
_MOST_OF_IT = 0.7
"""Coloured errors give no standard error, unless they are whitened. Of those, a cause must explain this share."""
_MATERIAL = 0.05
"""A nonlinear effect matters if it is this share of the channel's own response, in RMS."""
_DRIFT = 0.3
"""An output drifts if a slow trend of its errors has this share of its deviation, and most of their variance."""


@dataclass(frozen=True)
class Case:
    model: Model
    inputs: Sequence[str]
    outputs: Sequence[str]
    fits: Sequence[float]
    """The free-run fit of each output."""
    flagged: Sequence[float]

    def channels(self) -> Iterator[tuple[int, int, Fit[Any]]]:
        return ((at, j, fit) for at, fit in enumerate(self.model.fits) for j in fit.shape.inputs)

    def is_clear(self, output: int, j: int) -> bool:
        effect, error = self.model.effects[:, output, j]
        return bool(abs(effect) > 2 * error)

    def is_shown(self, output: int, j: int) -> bool:
        """Whether the channel moves its output at all, be its gain 0 or unknown."""
        fit = self.model.fits[output]
        return bool(_response(fit, j, [fit.problem.u[j]])[0].std() > _MATERIAL * fit.simulation.std())


def _response(fit: Fit[Any], j: int, signals: list[Array]) -> Array:
    """(signals, rows): the response of the channel of input `j` to each signal in its place."""
    inputs = np.zeros_like(fit.problem.u)
    responses = np.zeros((len(signals), len(fit.problem.y)))
    for response, signal in zip(responses, signals, strict=True):
        inputs[j] = signal
        for rows in fit.problem.stretches:
            response[rows] = fit.coefficients[:-1] @ design(fit.shape, inputs[:, rows], False)[0][:-1]
    return responses


def _is_looped(fit: Fit[Any]) -> bool:
    return bool(fit.problem.earliest[fit.shape.inputs].any())


def _unstable(case: Case) -> Iterator[Finding]:
    for name, score, fit in zip(case.outputs, case.fits, case.model.fits, strict=True):
        if (score < POOR_FIT or _is_looped(fit)) and is_unstable(fit.problem, fit.shape.inputs):
            message = (
                f"{name} looks unstable without its controller: with the inputs held, it would run away. Only stable "
                "plants and integrators can be simulated, so do not use this model. Identify the closed loop, with "
                "the set point as --x."
            )
            yield Finding("unstable_plant", message, name)


def _feedback(case: Case) -> Iterator[Finding]:
    for at, j, fit in case.channels():
        if fit.problem.earliest[j]:
            advice = (
                "The model is of the plant, not the controller."
                if case.fits[at] >= POOR_FIT
                else "It mostly fights disturbances, so the gain may be far off. Log some steps of the set point."
            )
            message = (
                f"there is feedback: a controller moves {case.inputs[j]} in answer to {case.outputs[at]}. {advice}"
            )
            yield Finding("feedback", message, case.inputs[j])


def _slow_trend(errors: Array, scored: Mask) -> Array:
    """The parabola through the `scored` errors, in every row."""
    times = np.linspace(-1, 1, len(errors))
    powers = np.array([np.ones(len(errors)), times, times**2])
    known = powers[:, scored]
    return inverse_of(known @ known.T) @ (known @ errors[scored]) @ powers


def _drift_of(fit: Fit[Any]) -> float:
    """How far a parabola through the errors runs, in the fits' units. 0 if that is small, or not most of them."""
    rows = np.flatnonzero(fit.problem.scored)
    errors = fit.problem.y - fit.simulation
    trend = _slow_trend(errors, fit.problem.scored)[rows]
    is_drift = trend.std() > _DRIFT * fit.problem.y[rows].std() and trend.var() > 0.6 * errors[rows].var()
    return float(np.ptp(trend)) if is_drift else 0.0


def _drifting(case: Case) -> Iterator[Finding]:
    for name, fit, size in zip(case.outputs, case.model.fits, case.model.outputs.size, strict=True):
        drift = _drift_of(fit) * size
        if drift:
            message = (
                f"{name} drifts by about {drift:.3g} over the log, for a reason that is not among the inputs. That "
                "lowers the fit, and hides any very slow response. The quicker part of the model may still be right."
            )
            yield Finding("drifting_output", message, name)


def _poor_free_run(case: Case) -> Iterator[Finding]:
    for name, score, fit in zip(case.outputs, case.fits, case.model.fits, strict=True):
        if score < POOR_FIT and not _is_looped(fit) and not _drift_of(fit):
            message = (
                f"the free run of {name} is poor, with a fit of {max(score, -999):.0f}%. Noise or an input that is not "
                "in the model moves it about as much as the inputs do, or the plant is far from linear."
            )
            yield Finding("poor_free_run", message, name)


def _tone_period(u: Array) -> float | None:
    """In rows, if the signal is one sine wave with a few cycles or more."""
    power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    peak = int(power.argmax())
    is_tone = peak >= 3 and power[peak - 2 : peak + 3].sum() > _ONE_TONE * power.sum()
    return len(u) / peak if is_tone else None


def _one_tone(case: Case) -> Iterator[Finding]:
    fit = case.model.fits[0]
    for j in fit.shape.inputs:
        periods = [_tone_period(fit.problem.u[j, rows]) for rows in fit.problem.stretches]
        known = [period for period in periods if period is not None]
        if len(known) == len(periods) and max(known) < 1.3 * min(known):
            message = (
                f"{case.inputs[j]} is one sine wave, with a period of about {known[0] * case.model.step:.3g}. That is "
                "too little excitation: one frequency cannot give a gain, a lag and a dead time. Log some steps."
            )
            yield Finding("one_frequency", message, case.inputs[j])


def _no_formula(case: Case) -> Iterator[Finding]:
    pairs = [
        f"{case.inputs[j]} to {case.outputs[at]}"
        for at, j, _ in case.channels()
        if case.model.formulas[at][j].error > WORST_ERROR and case.is_shown(at, j)
    ]
    if pairs:
        message = (
            f"no short formula is within {WORST_ERROR:.0%} of the response from {listing(pairs)}. The time constants "
            "listed for it are only its main poles. Tune a controller from the model of --export."
        )
        yield Finding("no_short_formula", message)


def _entangled(case: Case) -> list[int]:
    """The inputs whose response in some output the other inputs' responses can mimic."""
    u, found = case.model.fits[0].problem.u, []
    if len(moving := case.model.fits[0].shape.inputs) > 1:
        inflation = np.diag(inverse_of(np.corrcoef(u[moving])))
        found = [j for j, each in zip(moving, inflation, strict=True) if each > 1 / (1 - _TOGETHER**2)]
    return found


def _together(case: Case) -> Iterator[Finding]:
    if found := _entangled(case):
        message = (
            f"{listing([case.inputs[j] for j in found])} move together, so the log hardly tells their effects apart. "
            "Leave one out, or log a test in which each moves by itself."
        )
        yield (Finding("inputs_move_together", message))


def _unsettled(case: Case) -> dict[tuple[int, int], float]:
    """The channels whose step response is not yet at 85% when the log ends, and the time that it had."""
    found = {}
    for at, j, fit in case.channels():
        u, spans = fit.problem.u[j], [2]
        for rows in fit.problem.stretches:
            moved = np.abs(u[rows] - u[rows.start]) > 0.3 * np.ptp(u)
            spans.append(len(moved) - int(moved.argmax()) if moved.any() else 0)
        if case.model.integrates[at, j]:
            short = np.abs(np.diff(u[:: len(u) // 200 + 1])).sum() < 1.5 * np.ptp(u)
        else:
            response = case.model.step_response(at, j, max(spans))[0]
            short = abs(response[-1]) < 0.85 * abs(case.model.effects[0, at, j]) and np.abs(
                response
            ).argmax() > 0.9 * len(response)
        if short:
            found[at, j] = max(spans) * case.model.step
    return found


def _too_short(case: Case) -> Iterator[Finding]:
    for (at, j), span in _unsettled(case).items():
        doubt = "it may be a slow lag and no integrator" if case.model.integrates[at, j] else "its gain is a guess"
        message = (
            f"the test ends long before {case.outputs[at]} settles: {span:.4g} after {case.inputs[j]} first moves. "
            f"So {doubt}. Log for longer."
        )
        yield (Finding("test_too_short", message, case.outputs[at]))


def _too_still(case: Case) -> Iterator[Finding]:
    """Warns of a constant input, and of one whose gain has a standard error of over 15% in every output."""
    (effects, errors), explained = case.model.effects, {j for _, j in _unsettled(case)} | set(_entangled(case))
    for j, name in enumerate(case.inputs):
        if j not in case.model.fits[0].shape.inputs:
            message = f"{name} is constant, so its effect is unknown, and is taken as 0. Log a test in which it moves."
            yield Finding("constant_input", message, name)
        elif j not in explained and (errors[:, j] > _VAGUE * np.abs(effects[:, j])).all():
            at = int(np.argmax(np.abs(effects[:, j]) / (errors[:, j] + 1e-300)))
            message = (
                f"{name} moves too little, or too briefly, to show its effect on {case.outputs[at]}: that is "
                f"{effects[at, j]:.3g} ± {errors[at, j]:.2g}. If it should have one, log larger or longer steps."
            )
            yield (Finding("input_too_still", message, name))


def _bends(case: Case, at: int, j: int) -> dict[str, Array]:
    """Simple functions of an input that a linear plant ignores, by what an effect of theirs would suggest."""
    model = case.model
    fit = model.fits[at]
    u = fit.problem.u[j]
    moves = np.sign(np.diff(u, prepend=u[0]))
    latest_move = np.maximum.accumulate(np.where(moves != 0, np.arange(len(u)), 0))
    return {
        "friction or a dead zone": np.sign(u * model.inputs.size[j] + model.inputs.origin[j]),
        "friction": np.sign(fit.simulation * model.outputs.size[at] + model.outputs.origin[at]),
        "backlash or friction": moves[latest_move],
        "a gain that depends on the operating point": (u - u.mean()) ** 2,
        "saturation": (u - u.mean()) ** 3,
    }


def _nonlinearity(case: Case, at: int, j: int) -> tuple[str, float] | None:
    """The likeliest cause and its share of the response, if the errors clearly follow one of the `_bends`.

    Each is sent through the channel, and counts only for what a change of the model's own numbers cannot mimic.
    """
    fit = case.model.fits[at]
    bends = _bends(case, at, j)
    own, *responses = _response(fit, j, [fit.problem.u[j], *bends.values()])
    spreads = np.std(responses, axis=1)
    for judge in (fit.under(noise=fit.noise), fit.under(noise=WHITE)):
        added = judge.beyond_the_model(np.array(responses))
        powers = np.mean(added**2, axis=1)
        weights = np.where(powers > 1e-6 * spreads**2 + 1e-15, added @ judge.errors / (judge.count * powers), 0.0)
        explained = weights**2 * powers / judge.cost
        least = _MOST_OF_IT if judge.problem.noise.white and not fit.noise.white else _CLEAR**2 / judge.count
        best = int(np.nan_to_num(explained).argmax())
        share = abs(weights[best]) * spreads[best] / (own.std() + 1e-300)
        if explained[best] > least and share > _MATERIAL:
            return list(bends)[best], share
    return None


def _nonlinear(case: Case) -> Iterator[Finding]:
    for j, name in enumerate(case.inputs):
        found = {at: _nonlinearity(case, at, k) for at, k, _ in case.channels() if k == j and case.is_clear(at, j)}
        clear = {at: each for at, each in found.items() if each is not None}
        if clear:
            at = max(clear, key=lambda each: clear[each][1])
            message = (
                f"{case.outputs[at]} does not answer {name} linearly. That looks like {clear[at][0]}. The model is an "
                "average, whose gain and dead time depend on the size of the moves. Identify each range by itself."
            )
            yield Finding("nonlinear_gain", message, name)


def _ramps_only(case: Case) -> Iterator[Finding]:
    """On ramps of one speed, friction, backlash and a dead zone all delay the output just as a dead time does."""
    for at, j, fit in case.channels():
        speeds = np.abs(np.concatenate([np.diff(fit.problem.u[j, rows]) for rows in fit.problem.stretches]))
        wait = case.model.formulas[at][j].dead_time
        if wait < 3 or j in fit.problem.dead_times or np.mean(speeds > 0) < 0.2:
            continue
        usual = np.median(speeds[speeds > 0])
        if speeds.max() < 2 * usual and np.quantile(speeds[speeds > 0], 0.1) > usual / 2:
            message = (
                f"{case.inputs[j]} moves only in ramps, on which friction and backlash look just like a dead time. So "
                f"the dead time of {case.outputs[at]} may be none. Log some steps, or give --dead-time."
            )
            yield Finding("ramps_only", message, case.inputs[j])


def _glitched(case: Case) -> Iterator[Finding]:
    for name, share in zip(case.outputs, case.flagged, strict=True):
        if share > _MANY_GLITCHES:
            message = f"{share:.0%} of {name} was taken for glitches, and the model is of the rest. Look at --plot."
            yield Finding("many_glitches", message, name)


def doubts(case: Case) -> list[Finding]:
    """An unstable plant explains every other doubt."""
    unstable = list(_unstable(case))
    checks = (
        _feedback,
        _one_tone,
        _ramps_only,
        _too_short,
        _together,
        _nonlinear,
        _drifting,
        _too_still,
        _glitched,
        _poor_free_run,
        _no_formula,
    )
    if unstable and len(case.outputs) == 1:
        return unstable
    return unstable + [finding for check in checks for finding in check(case)]
