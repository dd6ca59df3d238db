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
    return memories._replace(short=new_separate(np.zeros((size, WIDTH)), np.array(roots), floor, 1.0))


def started_from_prior(memories: Memories, root: Array, floor: Array, deviation: Array) -> Memories:
    """For a cold start: every memory has the information whose root is `root` (P, P), and no errors but the noise's."""
    memories.errors[:, : len(deviation)] = deviation**2
    return memories._replace(short=new_separate(np.zeros((len(root), WIDTH)), root[None], floor, 1.0))


def reblend(memories: Memories, longest: SeparateRls) -> None:
    memories.blend[:] = (memories.weights[:, None] * np.concatenate([longest.system[None], memories.systems])).sum(
        axis=0
    )


def rates(memories: Memories, n_outputs: int) -> Array:
    """(L,): the share of what it knows that each output's blend forgets at a row."""
    return (1 - memories.factors) @ memories.weights[1:, :n_outputs]


def blended_leverage(memories: Memories, longest: Array, combinations: Array) -> Array:
    """(P, L): the variance of `combinations` of the blend over the noise's, given that of the `longest` memory.

    The filters' errors are taken to go together, which is the worst case.
    """
    roots = separate_roots(memories.short, len(combinations), WIDTH)
    short = ((combinations @ np.linalg.inv(roots)) ** 2).sum(axis=2).T / (1 + memories.factors)
    weights = memories.weights[:, : longest.shape[1]]
    return (weights[0] * np.sqrt(longest) + np.sqrt(short) @ weights[1:]) ** 2
