"""A Kalman filter on autoregressive noise, which yields the score of generalised least squares."""

from typing import NamedTuple

from ...arrays import WIDTH, Array, padded_zeros
from ..dense import combine, invert, multiply
from ..jit import inline, kernel
from ..simd import fma, load, store

OWN, CROSS, CARRIED = range(3)
"""The blocks of `NoiseFilter.moments`."""


class NoiseFilter(NamedTuple):
    """For v_n = A v_(n-1) + w_n, where entry i of a row is seen through extra noise if its weight is below 1."""

    transition: Array  # A
    transposed: Array  # A'
    drive: Array  # the covariance of w
    mean: Array  # of v_n, given the earlier rows
    covariance: Array  # C, the same
    carry: Array  # B' of the next row: how the last residual moves its prediction
    moments: Array  # (3 L, L): discounted sums of W, B' W and B' W B


def new_work(size: int) -> tuple[Array, ...]:
    return (*(padded_zeros(size, size) for _ in range(4)), *(padded_zeros(size) for _ in range(3)))


@inline
def _accumulate(moments: Array, slot: int, keep: float, term: Array) -> None:
    for i in range(len(term)):
        at = slot * len(term) + i
        for k in range(0, len(term), WIDTH):
            store(moments, (at, k), fma(keep, load(moments, (at, k)), load(term, (i, k))))


@inline
def _transpose(out: Array, matrix: Array, size: int) -> None:
    for i in range(size):
        for j in range(size):
            out[i, j] = matrix[j, i]


@kernel
def score_rows(
    model: NoiseFilter, work: tuple[Array, ...], residuals: Array, trust: Array, scores: Array, keep: float
) -> None:
    """Filter `residuals` (n, L), with `trust` the root of each entry's weight.

    With W the precision of the innovation, scores[0, n] = W innovation and scores[1, n] = B' of that.
    """
    precision, first, second, third, innovation, pull, back = work
    size, length = residuals.shape[1], len(model.mean)
    for n in range(len(residuals)):
        # W = T (T C T + I - T^2)^-1 T, with T = diag(trust).
        for i in range(size):
            innovation[i], back[i] = residuals[n, i] - model.mean[i], trust[n, i]
        for i in range(size):
            for k in range(0, length, WIDTH):
                store(precision, (i, k), back[i] * load(back, k) * load(model.covariance, (i, k)))
            precision[i, i] += 1.0 - back[i] * back[i]
        invert(precision, size, pull)
        for i in range(size):
            for k in range(0, length, WIDTH):
                store(precision, (i, k), back[i] * load(back, k) * load(precision, (i, k)))
        combine(pull, innovation, precision, size)

        _transpose(third, model.carry, size)
        combine(back, pull, third, size)
        multiply(first, model.carry, precision, size)
        multiply(second, first, third, size)
        _accumulate(model.moments, OWN, keep, precision)
        _accumulate(model.moments, CROSS, keep, first)
        _accumulate(model.moments, CARRIED, keep, second)
        for i in range(size):
            scores[0, n, i], scores[1, n, i] = pull[i], back[i]

        # With G = C A': B' = W G, the next mean is A mean + G' pull, and the next C is A G - G' B' + drive.
        multiply(first, model.covariance, model.transposed, size)
        multiply(model.carry, precision, first, size)
        combine(back, model.mean, model.transposed, size)
        combine(innovation, pull, first, size)
        for k in range(0, length, WIDTH):
            store(model.mean, k, load(back, k) + load(innovation, k))
        _transpose(third, first, size)
        multiply(second, third, model.carry, size)
        multiply(third, model.transition, first, size)
        for i in range(size):
            for k in range(0, length, WIDTH):
                store(second, (i, k), load(model.drive, (i, k)) + load(third, (i, k)) - load(second, (i, k)))
        _transpose(third, second, size)
        for i in range(size):
            for k in range(0, length, WIDTH):
                store(model.covariance, (i, k), 0.5 * (load(second, (i, k)) + load(third, (i, k))))
