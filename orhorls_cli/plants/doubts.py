"""When not to trust a model. Each check is a function that yields its warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..estimators.dynamics import POOR_FIT
from ..findings import Finding
from .fitting import Fit, design, inverse_of
from .model import Model

_VAGUE = 0.15
"""A gain is vague if its standard error is over this share of it."""
_TOGETHER = 0.95
"""Inputs move together if the others' responses have this multiple correlation with one of theirs."""
_UNEVEN = 1.35
"""A gain depends on the operating point if those in two parts of an input's range have this ratio."""
_MANY_GLITCHES = 0.2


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


def _poor_free_run(case: Case) -> Iterator[Finding]:
    for name, fit, own in zip(case.outputs, case.fits, case.model.fits, strict=True):
        if fit < POOR_FIT and not own.problem.earliest[own.shape.inputs].any():
            message = (
                f"the free run of {name} is poor, with a fit of {max(fit, -999):.0f}%. Noise or an input that is not "
                "in the model moves it about as much as the inputs do, or the plant is far from linear."
            )
            yield (Finding("poor_free_run", message, name))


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


def _gains_by_range(fit: Fit[Any], j: int) -> tuple[Array, Array] | None:
    """The ends of up to three parts of an input's range, and the gain in each over the model's. None if they agree.

    It adds the channel's response to the input's excess over each knot, as a valve that saturates would need.
    """
    problem, u = fit.problem, fit.problem.u[j]
    low, high = np.quantile(u, [0.01, 0.99])
    ends = np.linspace(low, high, 4)
    if np.mean((u > low + 0.15 * (high - low)) & (u < high - 0.15 * (high - low))) < 0.03:
        return None

    def response(signal: Array) -> Array:
        inputs = np.zeros((len(problem.u), len(signal)))
        inputs[j] = signal
        return fit.coefficients[:-1] @ design(fit.shape, inputs, False)[0][:-1]

    parts = [np.clip(u, *pair) for pair in ((-np.inf, ends[1]), ends[1:3], (ends[2], np.inf))]
    signals = [
        np.array([*(response(part[rows]) for part in parts), np.ones(len(u[rows]))]) for rows in problem.stretches
    ]
    white = fit.under(noise=fit.noise)
    columns, errors = (
        white.projected(signals),
        white.projected([(problem.y - fit.simulation)[rows] for rows in problem.stretches]),
    )
    inverse = inverse_of(columns @ columns.T)
    changes, spread = (inverse @ (columns @ errors))[:3], white.cost * inverse[:3, :3]
    contrast = np.eye(3)[changes.argmax()] - np.eye(3)[changes.argmin()]
    clear = contrast @ changes > 5 * np.sqrt(contrast @ spread @ contrast)
    return (ends, 1 + changes) if clear and 1 + changes.max() > _UNEVEN * (1 + changes.min()) else None


def _nonlinear(case: Case) -> Iterator[Finding]:
    for at, j, fit in case.channels():
        if case.is_clear(at, j) and (found := _gains_by_range(fit, j)):
            ends, gains = (
                found[0] * case.model.inputs.size[j] + case.model.inputs.origin[j],
                found[1] * case.model.effects[0, at, j],
            )
            message = (
                f"the gain from {case.inputs[j]} to {case.outputs[at]} depends on the operating point, as when a valve "
                f"saturates: about {gains[0]:.2g} below {ends[1]:.3g}, {gains[2]:.2g} above {ends[2]:.3g}, and "
                f"{gains[1]:.2g} between. The model is an average. Identify each range by itself."
            )
            yield (Finding("nonlinear_gain", message, case.inputs[j]))


def _glitched(case: Case) -> Iterator[Finding]:
    for name, share in zip(case.outputs, case.flagged, strict=True):
        if share > _MANY_GLITCHES:
            message = f"{share:.0%} of {name} was taken for glitches, and the model is of the rest. Look at --plot."
            yield Finding("many_glitches", message, name)


def doubts(case: Case) -> list[Finding]:
    checks = (_feedback, _too_short, _together, _nonlinear, _too_still, _glitched, _poor_free_run)
    return [finding for check in checks for finding in check(case)]
