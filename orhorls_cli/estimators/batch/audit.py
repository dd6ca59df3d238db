"""Reasons to doubt an estimate, from a batch fit of the latest rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask
from ..events import Doubt, GlitchedInputs, Misfit, PlainIsBetter, TwoFits
from ..regressors import Layout
from .candidates import KEPT, NOISIER, REJECTED, broad_start
from .least_squares import discounts
from .medians import MAD_TO_DEVIATION, lone_spikes, order_statistic, robust_spread
from .regression import Problem
from .window_fit import WindowFit

_MISFIT = 1.07
"""An RMS error this many times the batch fit's, beyond what chance explains, is too much."""
_LATE_MISFIT, _LATE_ROWS = (2.0, 3.5), 100
"""The same for the last quarter of the rows, and for the last few: so many more than the regressors need."""
_CHANCE = 4.0
"""The squared error that a fit gains by chance is at most about this many noise variances for each regressor."""
_PLAIN = 1.5
"""A median error this many times that of least squares is too much."""
_NEGLIGIBLE = 0.2
"""In deviations."""
_GLITCHED_SHARE = 0.25
"""With a glitch in the inputs of this share of the rows, many smaller ones must have gone unseen."""
_RIVAL_SHARE = 0.02
"""A second fit is worth a mention if it explains this share of the rows."""


def _indices(chosen: Mask) -> list[int]:
    return np.flatnonzero(chosen).tolist()


def audit(layout: Layout, window: WindowFit, system: Array, outputs: Mask, forgetting: float) -> Iterator[Doubt]:
    """What the window says against the estimate `system` (P, L) of `outputs`."""
    residual = np.where(window.observed, window.targets - window.design @ system, 0.0)
    spikes = lone_spikes(window.design[:, : layout.n_exogenous])
    ratio = _misfit(window, residual, ~np.asarray(spikes.any(axis=1)), forgetting)
    if forgetting == 1:
        least = _LATE_ROWS + 5 * window.geometry.rank
        for rows, factor in zip((len(residual) // 4, min(least, len(residual) // 4)), _LATE_MISFIT, strict=True):
            late = _late_misfit(window, residual, rows) if rows >= least else np.ones_like(ratio)
            ratio = np.where(late > factor, np.maximum(ratio, late), ratio)
    if (worse := outputs & (ratio > _MISFIT)).any():
        yield Misfit(_indices(worse), float(ratio[worse].max()))
    elif forgetting == 1 and (worse := outputs & _plain_is_better(window, residual)).any():
        yield PlainIsBetter(_indices(worse))
    if (disputed := outputs & _has_rival(window)).any():
        yield TwoFits(_indices(disputed))
    if (glitched := _glitched_inputs(layout, window, system, spikes)) is not None:
        yield glitched


def late_deviation(window: WindowFit, system: Array) -> Array:
    """(L,): the noise about `system` in the last quarter of the rows, from its median size."""
    late = slice(-max(len(window.design) // 4, 1), None)
    sizes = np.abs(window.targets - window.design @ system)[late]
    return MAD_TO_DEVIATION * order_statistic(sizes, window.observed[late])


def _misfit(window: WindowFit, residual: Array, rows: Mask, forgetting: float) -> Array:
    """The RMS of `residual` over that of the window's own fit, on the entries of `rows` that the fit believes."""
    weights = np.where((window.weights > 1e-3) & rows[:, None], window.weights, 0.0)
    weights *= discounts(1.0 * window.observed, forgetting)
    ours, own = (np.where(weights > 0, part, 0.0) / window.noise.deviation for part in (residual, window.residual))
    squares = np.maximum((weights * own**2).sum(axis=0), 0.1 * weights.sum(axis=0) + 1e-300)
    echo = np.clip((weights[1:] * own[1:] * own[:-1]).sum(axis=0) / squares, 0, 0.98)
    chance = _CHANCE * window.geometry.rank * (1 + echo) / (1 - echo)
    return np.sqrt(np.maximum((weights * ours**2).sum(axis=0) - chance, 0) / squares)


def _late_misfit(window: WindowFit, residual: Array, rows: int) -> Array:
    """The median `residual` of the last `rows` over that of a fit of them alone, or 1 where it is small anyway.

    A fit of the whole window averages a drift, just as the estimate does.
    """
    late = slice(-rows, None)
    axes, sizes, _ = np.linalg.svd(window.basis[late], full_matrices=False)
    counted, basis = (window.observed & ~window.tied)[late], axes[:, sizes > 1e-6]
    problem = Problem(basis, residual[late], counted, window.spread[late], window.noise.least)
    ours, own = (
        problem.deviation(part) for part in (residual[late] / problem.spread, problem.residual(broad_start(problem)))
    )
    return np.where((counted.mean(axis=0) > 0.7) & (ours > window.noise.deviation / 2), ours / own, 1.0)


def _plain_is_better(window: WindowFit, residual: Array) -> Mask:
    basis = window.basis
    plain = np.abs(residual - basis @ (basis.T @ residual))
    typical = order_statistic(plain, window.observed, window.geometry.rank)
    ours = order_statistic(np.abs(residual), window.observed)
    return ours > _PLAIN * np.maximum(typical, _NEGLIGIBLE * window.noise.deviation)


def _has_rival(window: WindowFit) -> Mask:
    """Whether most of the rejected entries lie far off, on a second fit that has about as little noise.

    One value that keeps coming back is no second fit, but a dropout.
    """
    problem = Problem(window.basis, window.residual, window.observed & ~window.tied, window.spread, window.noise.least)
    sizes = np.abs(window.residual) / window.spread
    deviation = problem.deviation(sizes)
    rejected, clear = (problem.counted & (sizes > each * deviation) for each in (KEPT, NOISIER * REJECTED))
    others = replace(problem, counted=rejected)
    quiet = others.deviation(others.residual(broad_start(others))) < NOISIER * deviation
    least = np.maximum(rejected.sum(axis=0) / 2, max(2 * problem.rank + 5, _RIVAL_SHARE * len(sizes)))
    return quiet & (clear.sum(axis=0) >= least) & (robust_spread(window.targets, rejected) > 0)


def _glitched_inputs(layout: Layout, window: WindowFit, system: Array, spikes: Mask) -> GlitchedInputs | None:
    """Many rows were dropped for their inputs, or an input's coefficient rests on spikes that nothing follows."""
    if (share := window.glitched.sum() / (window.glitched | window.usable).sum()) > _GLITCHED_SHARE:
        return GlitchedInputs([], float(share))
    inputs = window.design[:, : layout.n_exogenous]
    squares = (inputs - np.median(inputs, axis=0)) ** 2
    decisive = ((squares * spikes).T @ window.weights > (squares * ~spikes).T @ window.weights) & (
        spikes.sum(axis=0) > 2
    )[:, None]
    effect = np.abs(system[: layout.n_exogenous]) * np.sqrt(order_statistic(squares, spikes))[:, None]
    ignored = (decisive & (effect < 3 * window.noise.deviation)).all(axis=1).reshape(-1, layout.n_inputs).all(axis=0)
    return GlitchedInputs(_indices(ignored), float(spikes.any(axis=1).mean())) if ignored.any() else None
