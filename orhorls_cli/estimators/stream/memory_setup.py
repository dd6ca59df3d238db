"""Starting, restarting and reading the filters behind `--forgetting auto`."""

import numpy as np

from ...arrays import WIDTH, Array, Mask, aligned_zeros, padded_length, padded_zeros
from ...kernels.updates.memories import Memories
from ...kernels.updates.separate_rls import SeparateRls, new_separate, separate_roots
from ..batch.geometry import triangle
from ..batch.least_squares import LeastSquares
from ..batch.screening import Screened
from ..batch.window_fit import WindowFit

_ROWS, _ROWS_A_REGRESSOR = np.array([250, 55, 16, 6]), np.array([10, 3, 1, 0.5])
"""Each memory is the longer of these."""
_RIDGE_SHARE = 0.1
"""The memories are far shorter than the window that the ridge was chosen for. All of it would slow them."""
_CHANCE = 2.5
"""Two memories may differ by this many standard errors without a bias in either."""


def memory_floor(floor: Array, ridge: Array, intercept: bool) -> Array:
    """(P, P): the root of the least information that the memories keep, given the filter's `floor` and `ridge` (P,).

    The intercept gets a row of its own, so that the loop can lower its floor when the inputs leave their centre.
    """
    root = floor.copy()
    if ridge.any():
        root = triangle(np.vstack([floor, np.diag(np.sqrt(_RIDGE_SHARE * ridge))]))
    if intercept:
        root[:-1, -1] = 0.0
        root[-1, -1] = 1.0
    return root


def _whitener(floor: Array) -> Array:
    """The padded inverse of the floor's root, for all regressors but the last."""
    whitener = padded_zeros(*floor.shape)
    last = len(floor) - 1
    whitener[:last, :last] = np.linalg.inv(floor[:last, :last])
    return whitener


def new_memories(size: int, n_outputs: int, floor: Array) -> Memories:
    length, blend = padded_length(n_outputs), padded_zeros(size, n_outputs)
    short = new_separate(np.zeros((size, WIDTH)), floor[None], floor, 1.0)
    errors, shares, weights, residuals = (aligned_zeros(WIDTH + 1, length) for _ in range(4))
    shares[0] = weights[0] = 1.0
    factors = 1 - 1 / np.maximum(_ROWS, _ROWS_A_REGRESSOR * size)
    systems = aligned_zeros(WIDTH, *blend.shape)
    return Memories(
        blend,
        systems,
        short,
        factors,
        errors,
        shares,
        aligned_zeros(length),
        weights,
        residuals,
        aligned_zeros(WIDTH * size),
        _whitener(floor),
        padded_zeros(size),
    )


def restarted(memories: Memories, outputs: Mask, window: WindowFit, screened: Screened, floor: Array) -> Memories:
    """Fit `outputs` to the window's last rows, and give their longest memory all the weight again."""
    size, chosen, roots = len(floor), np.flatnonzero(outputs), []
    heaviest, blank = screened.weights.max(axis=1, keepdims=True), LeastSquares.blank(window.system, triangle(floor))
    residual = screened.weights / np.maximum(heaviest, 1e-300) * screened.residual
    for system, factor in zip(memories.systems, memories.factors, strict=True):
        ages = factor ** np.arange(len(window.design))[::-1, None] * heaviest
        fit = blank.absorb(window.design, residual, ages * np.ones_like(residual))
        system[:size, chosen] = fit.system[:, chosen]
        roots.append(fit.roots[0])
    memories.errors[:, chosen] = window.noise.deviation[chosen] ** 2
    memories.evidence[chosen], memories.weights[:, chosen] = 0.0, np.eye(WIDTH + 1, 1)
    short = new_separate(np.zeros((size, WIDTH)), np.array(roots), floor, 1.0)
    return memories._replace(short=short, whitener=_whitener(floor))


def started_from_prior(memories: Memories, root: Array, floor: Array, deviation: Array) -> Memories:
    """For a cold start: every memory has the information whose root is `root` (P, P), and no errors but the noise's."""
    memories.errors[:, : len(deviation)] = deviation**2
    short = new_separate(np.zeros((len(root), WIDTH)), root[None], floor, 1.0)
    return memories._replace(short=short, whitener=_whitener(floor))


def reblend(memories: Memories, longest: SeparateRls) -> None:
    memories.blend[:] = (memories.weights[:, None] * np.concatenate([longest.system[None], memories.systems])).sum(
        axis=0
    )


def rates(memories: Memories, n_outputs: int) -> Array:
    """(L,): the share of what it knows that each output's blend forgets at a row."""
    return (1 - memories.factors) @ memories.weights[1:, :n_outputs]


def blended_variance(
    memories: Memories, longest: SeparateRls, combinations: Array, leverage: Array, unit_variance: Array
) -> Array:
    """(P, L): the mean squared error of `combinations` (P, P) of the blend's coefficients.

    `leverage` (P, L) is their variance in the `longest` memory over `unit_variance`, which is that of the noise.
    A memory that lags behind a drift has a bias too. For the four that forget, it is taken as the distance from the
    blend, as in model averaging. The longest may be the whole blend, so its bias is its distance from the next one,
    less what chance explains. The five errors are taken to go together, which is the worst case.
    """
    size, n_outputs = leverage.shape
    roots = separate_roots(memories.short, size, WIDTH)
    short_leverage = ((combinations @ np.linalg.inv(roots)) ** 2).sum(axis=2) / (1 + memories.factors[:, None])
    short_variance = short_leverage[:, :, None] * unit_variance
    short_bias = combinations @ (memories.systems - memories.blend)[:, :size, :n_outputs]
    short_error = np.sqrt(short_variance + short_bias**2)

    distance = combinations @ (longest.system - memories.systems[0])[:size, :n_outputs]
    squared_bias = np.maximum(distance**2 - _CHANCE**2 * short_variance[0], 0.0)
    longest_error = np.sqrt(leverage * unit_variance + squared_bias)

    weights = memories.weights[:, None, :n_outputs]
    error: Array = weights[0] * longest_error + (weights[1:] * short_error).sum(axis=0)
    return error**2
