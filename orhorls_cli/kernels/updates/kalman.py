"""This module runs a Kalman filter on autoregressive noise, which gives `or-rls-auto-ar` its generalised least squares.

The noise of the L outputs follows v_n = A v_(n-1) + q_n, where the driving noise q_n has the covariance Q. A residual e
is v seen through extra noise, whose variance is R = 1 / w - 1 for a reading to which the outlier test gave the weight
w. So a reading of weight 1 shows v exactly, and one of weight 0 is as good as missing. With the mean and covariance C
of v_n given the earlier rows:

    innovation = e - mean
    W = (C + R)^-1                  the innovation's precision
    B = A C W                       how the innovation moves the prediction of the next row
    mean = A mean + B innovation
    C = A (C - C W C) A' + Q

Row n adds W innovation x_n' - B' W innovation x_(n-1)' to the score (the log-likelihood's gradient by the
coefficients), with the B of row n - 1, for the regressors x.

R is infinite where w = 0, so the code never forms it. It uses the diagonal matrices s = diag(Q), u = (R + s)^-1 and
m = R u, and the matrix E = (C - s) (I + u (C - s))^-1. Then W = u - u E u, and C W = (s + m E) u.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, aligned_zeros, padded_length
from ...compiler.jit import entry, inline
from ...compiler.packing import Packed
from ...compiler.simd import fma, fms, load, store
from ..dense import add_product, combine, condition, multiply, new_condition_scratch

OWN = 0
"""The index in `NoiseFilter.moments` of the discounted sum of W, the inverse covariance of a Kalman innovation."""
CROSS = 1
"""The index in `NoiseFilter.moments` of the discounted sum of B' W.

W is the inverse covariance of a row's innovation, and B the previous row's Kalman prediction gain.
"""
CARRIED = 2
"""The index in `NoiseFilter.moments` of the discounted sum of B' W B.

W is the inverse covariance of a row's innovation, and B the previous row's Kalman prediction gain.
"""


class RowBuffer(NamedTuple):
    """A buffer that collects filtered rows, so that the autoregressive noise model can learn from many at once.

    A row that was not learnt from is all zeros. For a method with no such model, the buffer has room for no rows.
    """

    regressors: Array
    """(capacity, regressors): each row's regressors, less their constant offsets."""
    outputs: Array
    """(capacity, outputs): the outputs as they were learnt from, less their offsets, or 0 where the weight is 0."""
    weights: Array
    """(capacity, outputs): the weight that the outlier test gave each reading, from 0 (an outlier) to 1."""
    length: Array
    """(1,): the number of rows in the buffer."""


@dataclass
class NoiseFilter:
    """The model and state of a Kalman filter on the noise v_n = A v_(n-1) + q_n of L outputs."""

    transition: Array
    """(L, L): the transition matrix A."""
    drive: Array
    """(L, L): the covariance Q of the driving noise q_n."""
    mean: Array
    """(L,): the mean of the next row's noise, given the rows so far."""
    covariance: Array
    """(L, L): the covariance C of the next row's noise, given the rows so far."""
    carry: Array
    """(L, L): B', where the gain B says how the latest row's innovation moved `mean`."""
    moments: Array
    """(3, L, L): the discounted sums of W, B' W and B' W B, for a row's innovation precision W and the last gain B."""


class _Matrices(NamedTuple):
    """The (outputs, outputs) matrices of the compiled Kalman filter on the noise v_n = A v_(n-1) + q_n.

    Q is the covariance of q_n, and C that of v_n given the earlier rows. Each axis is padded with zeros to a multiple
    of 4.
    """

    transition: Array
    """The transition matrix A."""
    transition_transposed: Array
    """The transpose of A."""
    drive_off_diagonal: Array
    """Q, with zeros on its diagonal."""
    identity: Array
    """The identity matrix, with zeros in the padding."""
    propagated: Array
    """C - Q, which is the part of C that comes from the uncertainty of the previous row's noise."""
    gain: Array
    """The gain B, which says how the previous row's innovation moved the prediction of this row's noise."""
    sum_w: Array
    """The discounted sum of the innovations' precisions W."""
    sum_wb: Array
    """The discounted sum of W B, for a row's innovation precision W and the previous row's `gain` B."""
    sum_bwb: Array
    """The discounted sum of B' W B."""
    conditioned: Array
    """Scratch space for the matrix E, and then for s + m E, as `_measurement_update` defines them."""
    precision: Array
    """Scratch space for the innovation's precision W, which the time update then reuses for its products."""
    wb: Array
    """Scratch space for this row's W B."""


class _Vectors(NamedTuple):
    """The (outputs,) vectors of the compiled Kalman filter on the noise, padded to a multiple of 4.

    R = 1 / weight - 1 is the measurement variance of a residual, for its weight from 0 (an outlier) to 1.
    """

    drive_variance: Array
    """The vector s, which is the diagonal of the driving noise's covariance."""
    mean: Array
    """The mean of this row's noise, given the earlier rows."""
    u: Array
    """Scratch space for u = 1 / (R + s)."""
    m: Array
    """Scratch space for m = R u."""
    scaled_innovation: Array
    """Scratch space for u times the innovation."""
    product: Array
    """Scratch space for a matrix times `scaled_innovation`, and then for the noise's mean given this row too."""


class _KalmanBlock(NamedTuple):
    """All that the compiled Kalman filter works on, for a block of n rows with L outputs."""

    matrices: _Matrices
    """The filter's (L, L) matrices."""
    vectors: _Vectors
    """The filter's (L,) vectors."""
    condition_scratch: Array
    """(2, 2, L): scratch space for `dense.condition`."""
    residuals: Array
    """(n, L): the residuals to filter."""
    weights: Array
    """(n, L): the weight of each residual, from 0 (an outlier, or missing) to 1 (seen exactly)."""
    scores: Array
    """(2, n, L): receives each row's innovation times its precision, and the last gain's transpose times that."""
    size: int
    """L, without the padding."""
    keep: float
    """The forgetting factor of the discounted sums."""


def score(noise: NoiseFilter, residuals: Array, weights: Array, keep: float) -> Array:
    """Run the Kalman filter `noise` over a block of rows, and leave it in its state after the last.

    `residuals` and their `weights` are (rows, outputs), with the outputs padded to a multiple of 4. A weight runs from
    0, for an outlier or a missing value, to 1. `keep` is the forgetting factor of `noise.moments`. Return (2, rows,
    outputs), padded likewise: W times each row's innovation, and B' times that, where W is the innovation's precision
    and B the previous row's gain.
    """
    size = len(noise.mean)
    length = padded_length(size)
    all_matrices = aligned_zeros(len(_Matrices._fields), length, length)
    all_vectors = aligned_zeros(len(_Vectors._fields), length)

    # Copy the filter into the padded arrays, through views that leave the padding out.
    matrices = _Matrices(*all_matrices[:, :size, :size])
    vectors = _Vectors(*all_vectors[:, :size])
    drive_variance = np.diag(noise.drive)
    matrices.transition[:] = noise.transition
    matrices.transition_transposed[:] = noise.transition.T
    matrices.drive_off_diagonal[:] = noise.drive - np.diag(drive_variance)
    matrices.identity[:] = np.eye(size)
    matrices.propagated[:] = noise.covariance - noise.drive
    matrices.gain[:] = noise.carry.T
    matrices.sum_w[:] = noise.moments[OWN]
    matrices.sum_wb[:] = noise.moments[CROSS].T
    matrices.sum_bwb[:] = noise.moments[CARRIED]
    vectors.drive_variance[:] = drive_variance
    vectors.mean[:] = noise.mean

    scores = np.empty((2, *residuals.shape))
    block = _KalmanBlock(
        matrices=_Matrices(*all_matrices),
        vectors=_Vectors(*all_vectors),
        condition_scratch=new_condition_scratch(size),
        residuals=residuals,
        weights=weights,
        scores=scores,
        size=size,
        keep=keep,
    )
    packed = Packed(block)
    entry(_filter_rows, packed)(packed.address)

    noise.mean = vectors.mean
    noise.covariance = matrices.propagated + noise.drive
    noise.carry = matrices.gain.T
    noise.moments = np.array([matrices.sum_w, matrices.sum_wb.T, matrices.sum_bwb])
    return scores


@inline
def _measurement_update(block: _KalmanBlock, n: int) -> None:
    """Take in row n: fill `block.scores[:, n]`, add the innovation's precision W to `sum_w`, and predict the noise.

    The two scores are W innovation, and the previous row's gain, transposed, times that. A is the transition matrix, C
    the noise's covariance given the earlier rows, s the driving noise's variances, and R = 1 / weight - 1. With the
    diagonal matrices u = (R + s)^-1 and m = R u, and with E = (C - s) (I + u (C - s))^-1:

        W = (C + R)^-1 = u - u E u
        mean = A (mean + (s + m E) u innovation)

    For the time update, W is left in `precision`, and s + m E in `conditioned`.
    """
    matrices = block.matrices
    vectors = block.vectors
    length = len(vectors.mean)

    # Form u, m, u times the innovation, and C - s.
    for k in range(0, length, WIDTH):
        weight = load(block.weights, (n, k))
        normaliser = 1.0 / fma(weight, load(vectors.drive_variance, k), 1.0 - weight)
        u = weight * normaliser
        store(vectors.u, k, u)
        store(vectors.m, k, (1.0 - weight) * normaliser)
        innovation = load(block.residuals, (n, k)) - load(vectors.mean, k)
        store(vectors.scaled_innovation, k, u * innovation)
        for i in range(block.size):
            c_less_s = load(matrices.propagated, (i, k)) + load(matrices.drive_off_diagonal, (i, k))
            store(matrices.conditioned, (i, k), c_less_s)

    # Turn C - s into E = (C - s) (I + u (C - s))^-1, and form the product E u innovation.
    condition(matrices.conditioned, vectors.u, block.size, block.condition_scratch)
    combine(vectors.product, vectors.scaled_innovation, matrices.conditioned, block.size)

    for k in range(0, length, WIDTH):
        u = load(vectors.u, k)
        s = load(vectors.drive_variance, k)
        scaled_innovation = load(vectors.scaled_innovation, k)
        product = load(vectors.product, k)
        store(block.scores, (0, n, k), fms(u, product, scaled_innovation))  # This is W times the innovation.
        filtered_mean = fma(s, scaled_innovation, load(vectors.mean, k))
        filtered_mean = fma(load(vectors.m, k), product, filtered_mean)
        store(vectors.product, k, filtered_mean)
        for i in range(block.size):
            e = load(matrices.conditioned, (i, k))
            identity = load(matrices.identity, (i, k))
            precision = u * fms(vectors.u[i], e, identity)
            store(matrices.precision, (i, k), precision)
            store(matrices.sum_w, (i, k), fma(block.keep, load(matrices.sum_w, (i, k)), precision))
            store(matrices.conditioned, (i, k), fma(vectors.m[i], e, s * identity))

    combine(vectors.mean, vectors.product, matrices.transition_transposed, block.size)
    combine(block.scores[1, n], block.scores[0, n], matrices.gain, block.size)


def _filter_rows(block: _KalmanBlock) -> None:
    """Run the Kalman filter over the block's rows, which fills `block.scores` and advances the filter's state.

    `_measurement_update` leaves a row's precision W, the diagonal matrices u and m, and the matrix s + m E, all of
    which its docstring defines. The time update then forms G = A (s + m E), for the transition matrix A. The next gain
    B is G u, and the next covariance is G m A' plus that of the driving noise.
    """
    matrices = block.matrices
    vectors = block.vectors
    size = block.size
    for n in range(len(block.residuals)):
        _measurement_update(block, n)

        # Form W B, and add B' W B to its sum, while B is still the previous row's gain.
        multiply(matrices.wb, matrices.precision, matrices.gain, size)
        add_product(matrices.sum_bwb, block.keep, matrices.gain, matrices.wb, size)

        # W is not needed again, so its array holds G, and then G m.
        scratch = matrices.precision
        multiply(scratch, matrices.transition, matrices.conditioned, size)
        for k in range(0, len(vectors.mean), WIDTH):
            u = load(vectors.u, k)
            m = load(vectors.m, k)
            for i in range(size):
                g = load(scratch, (i, k))
                sum_wb = fma(block.keep, load(matrices.sum_wb, (i, k)), load(matrices.wb, (i, k)))
                store(matrices.sum_wb, (i, k), sum_wb)
                store(matrices.gain, (i, k), g * u)
                store(scratch, (i, k), g * m)
        multiply(matrices.propagated, scratch, matrices.transition_transposed, size)
