"""This module starts, restarts and reads the bank of filters behind `--forgetting auto`.

Five RLS filters run side by side. The *longest memory* is the filter's ordinary update, and forgets nothing. The four
*short memories* have fixed forgetting factors. Each output's estimate is a *blend* of the five, with weights that the
compiled loop learns from their recent errors. The four short memories fill the `WIDTH` lanes of one SIMD vector.

A few rows may not determine every coefficient, as when an input is the time. So each short memory keeps a *floor* of at
least one row's worth of information about each slope.
"""

import numpy as np

from ...arrays import WIDTH, Array, Mask, aligned_zeros, padded_length, padded_zeros
from ...kernels.updates.memories import Memories
from ...kernels.updates.separate_rls import SeparateRls, new_separate, separate_roots
from ..batch.geometry import triangular_factor
from ..batch.least_squares import LeastSquares
from ..batch.screening import Screened
from ..batch.window_fit import WindowFit

_N_MEMORIES = WIDTH + 1
"""The number of RLS filters that `--forgetting auto` averages: one that forgets nothing, and one for each SIMD lane."""
_MIN_MEMORY_ROWS = np.array([250, 55, 16, 6])
"""The least memory n, in rows, of each of the four forgetting RLS filters of `--forgetting auto`.

A filter's forgetting factor is 1 - 1 / n.
"""
_MEMORY_ROWS_PER_REGRESSOR = np.array([10, 3, 1, 0.5])
"""Each of the four forgetting RLS filters of `--forgetting auto` has a memory n of at least this * regressors rows.

Its forgetting factor is 1 - 1 / n.
"""
_RIDGE_SHARE = 0.1
"""The fast-forgetting filters of `--forgetting auto` use this times the ridge that was chosen from the data. They
remember far fewer rows than the ridge was chosen for, so all of it would slow them.
"""
_CHANCE_DISTANCE = 2.5
"""The estimates of two filters with different forgetting factors may differ by this many standard errors by chance,
without a bias in either.
"""
_TINY = 1e-300
"""This stands in for a divisor of 0."""


def memory_floor(floor: Array, ridge: Array, intercept: bool) -> Array:
    """Return a triangular R (regressors, regressors), where R' R is the least information that forgetting may leave.

    It is for the four fast-forgetting filters of `--forgetting auto`. It is the main filter's least information,
    `floor`' `floor`, plus a share of the penalties `ridge` (regressors,). An `intercept` gets a row and a column to
    itself, so that the compiled loop can lower the intercept's least information when the inputs move away from the
    offset that centres them.
    """
    root = floor.copy()
    if ridge.any():
        ridge_root = np.diag(np.sqrt(_RIDGE_SHARE * ridge))
        root = triangular_factor(np.vstack([floor, ridge_root]))
    if intercept:
        root[:-1, -1] = 0.0
        root[-1, -1] = 1.0
    return root


def _floor_whitener(floor: Array) -> Array:
    """Return the zero-padded inverse of the triangular matrix `floor`, with zeros in its last row and column."""
    whitener = padded_zeros(*floor.shape)
    last = len(floor) - 1
    whitener[:last, :last] = np.linalg.inv(floor[:last, :last])
    return whitener


def _short_information(roots: Array, floor: Array) -> SeparateRls:
    """Return an RLS update that holds the information of four fast-forgetting filters, as if they were outputs.

    `roots` (4 or 1, regressors, regressors) are matrices R for which R' R is that information, and `floor` is such an R
    for the least that is kept. The filters hold their coefficients and forgetting factors elsewhere, so this update has
    neither.
    """
    no_system = np.zeros((len(floor), WIDTH))
    return new_separate(no_system, roots, floor, 1.0)


def new_memories(size: int, n_outputs: int, floor: Array) -> Memories:
    """Return the four fast-forgetting RLS filters of `--forgetting auto`, for `size` regressors.

    Each has zero coefficients, no weight in the averaged estimate, and only the information R' R for the triangular R
    in `floor` (size, size).
    """
    padded_outputs = padded_length(n_outputs)
    blend = padded_zeros(size, n_outputs)
    # Row 0 of the shares and of the weights belongs to the filter that forgets nothing.
    shares = aligned_zeros(_N_MEMORIES, padded_outputs)
    shares[0] = 1.0
    weights = aligned_zeros(_N_MEMORIES, padded_outputs)
    weights[0] = 1.0
    memory_rows = np.maximum(_MIN_MEMORY_ROWS, _MEMORY_ROWS_PER_REGRESSOR * size)
    return Memories(
        blend=blend,
        systems=aligned_zeros(WIDTH, *blend.shape),
        short=_short_information(floor[None], floor),
        factors=1 - 1 / memory_rows,
        errors=aligned_zeros(_N_MEMORIES, padded_outputs),
        shares=shares,
        evidence=aligned_zeros(padded_outputs),
        weights=weights,
        residuals=aligned_zeros(_N_MEMORIES, padded_outputs),
        gains=aligned_zeros(WIDTH * size),
        whitener=_floor_whitener(floor),
        whitened=padded_zeros(size),
    )


def restarted(memories: Memories, outputs: Mask, window: WindowFit, screened: Screened, floor: Array) -> Memories:
    """Return `memories` with each of its fast-forgetting filters fitted to the rows of the batch fit `window`.

    Each uses its own forgetting factor. Only the masked `outputs` take the new coefficients, and in their averaged
    estimate the filter that forgets nothing gets all of the weight again. `screened` holds each reading's weight and
    its residual less any outlier. `floor` is an R for which R' R is the least information to keep. The result shares
    arrays with the argument, which must not be used again.
    """
    size = len(floor)
    chosen = np.flatnonzero(outputs)
    # The outputs share each filter's information, so each row gets the largest of its outputs' weights. A reading
    # with less weight has its residual scaled down instead.
    row_weights = screened.weights.max(axis=1, keepdims=True)
    residual = screened.weights / np.maximum(row_weights, _TINY) * screened.residual
    floor_only = LeastSquares.blank(window.system, triangular_factor(floor))
    row_ages = np.arange(len(window.design))[::-1, None]

    roots = []
    for system, factor in zip(memories.systems, memories.factors, strict=True):
        discounted_weights = factor**row_ages * row_weights
        fit = floor_only.absorb(window.design, residual, discounted_weights * np.ones_like(residual))
        system[:size, chosen] = fit.system[:, chosen]
        roots.append(fit.roots[0])

    memories.errors[:, chosen] = window.noise.deviation[chosen] ** 2
    memories.evidence[chosen] = 0.0
    memories.weights[0, chosen] = 1.0
    memories.weights[1:, chosen] = 0.0
    return memories._replace(short=_short_information(np.array(roots), floor), whitener=_floor_whitener(floor))


def started_from_prior(memories: Memories, root: Array, floor: Array, deviation: Array) -> Memories:
    """Return the fast-forgetting filters `memories`, set up to start with no data. They share the argument's arrays.

    Every filter gets the information R' R for R = `root` (regressors, regressors), and keeps at least that for R =
    `floor`. Its mean squared error starts at the square of the noise's standard `deviation` (outputs,).
    """
    memories.errors[:, : len(deviation)] = deviation**2
    return memories._replace(short=_short_information(root[None], floor), whitener=_floor_whitener(floor))


def recompute_blend(memories: Memories, longest: SeparateRls) -> None:
    """Set `memories.blend`, in place, to the weighted sum of the coefficients of five RLS filters.

    They are `longest`, which forgets nothing, and the four fast-forgetting ones in `memories`.
    """
    all_systems = np.concatenate([longest.system[None], memories.systems])
    memories.blend[:] = (memories.weights[:, None] * all_systems).sum(axis=0)


def blended_forgetting_rates(memories: Memories, n_outputs: int) -> Array:
    """Return each output's forgetting rate (outputs,): 1 - forgetting factor, averaged with the blend's weights.

    The blend is the weighted average of the RLS filters that `--forgetting auto` runs, each with its own factor.
    """
    return (1 - memories.factors) @ memories.weights[1:, :n_outputs]


def blended_variance(
    memories: Memories, longest: SeparateRls, combinations: Array, variance_factors: Array, noise_variance: Array
) -> Array:
    """Return the mean squared error (regressors, outputs) of `combinations` times the blend's coefficients.

    The blend is a weighted average of five RLS filters, called memories: `longest` forgets nothing, and the four short
    ones in `memories` forget at fixed rates. `combinations` is (regressors, regressors). Their variance in the
    `longest` memory is `variance_factors` times `noise_variance`, both (regressors, outputs).

    A memory that lags behind a drift also has a bias. For each short memory, that is taken to be its distance from the
    blend, as in model averaging. The longest memory may be the whole blend, so its bias is its distance from the next
    longest, less what chance explains. The five errors are taken to be fully correlated, which is the worst case.
    """
    size, n_outputs = variance_factors.shape
    short_roots = separate_roots(memories.short, size, WIDTH)
    inverse_diagonals = ((combinations @ np.linalg.inv(short_roots)) ** 2).sum(axis=2)
    # Under a forgetting factor g, the variance is 1 / (1 + g) times what the inverse information suggests.
    short_factors = inverse_diagonals / (1 + memories.factors[:, None])
    short_variance = short_factors[:, :, None] * noise_variance
    short_bias = combinations @ (memories.systems - memories.blend)[:, :size, :n_outputs]
    short_error = np.sqrt(short_variance + short_bias**2)

    distance = combinations @ (longest.system - memories.systems[0])[:size, :n_outputs]
    squared_bias = np.maximum(distance**2 - _CHANCE_DISTANCE**2 * short_variance[0], 0.0)
    longest_error = np.sqrt(variance_factors * noise_variance + squared_bias)

    weights = memories.weights[:, None, :n_outputs]
    blend_error: Array = weights[0] * longest_error + (weights[1:] * short_error).sum(axis=0)
    return blend_error**2
