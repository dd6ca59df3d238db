"""A Kalman filter on autoregressive noise, which yields the score of generalised least squares.

The noise is v_n = A v_(n-1) + drive. An entry of weight w is seen through extra noise of variance R = 1 / w - 1.
With C the covariance of v_n given the earlier rows, the innovation's precision is W = (C + R)^-1, and B = A C W is
how a row's residual moves the prediction of the next.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, aligned_zeros, padded_length
from ...compiler.jit import entry, inline
from ...compiler.packing import Packed
from ...compiler.simd import fma, fms, load, store
from ..dense import add_product, combine, condition, multiply, new_pairs

OWN, CROSS, CARRIED = range(3)
"""The blocks of `NoiseFilter.moments`."""


class Journal(NamedTuple):
    """Where the loop leaves rows until they fill a block. Each has no rows for a method that needs none."""

    regressors: Array
    outputs: Array
    weights: Array
    length: Array  # one number: the rows so far


@dataclass
class NoiseFilter:
    transition: Array  # A
    drive: Array  # its covariance
    mean: Array  # of v_n, given the earlier rows
    covariance: Array  # C
    carry: Array  # B' of the next row
    moments: Array  # (3, L, L): discounted sums of W, B' W and B' W B


class _Matrices(NamedTuple):
    transition: Array
    transposed: Array
    coupling: Array  # the drive's covariance, less its diagonal s
    identity: Array
    inherited: Array  # C, less the drive's covariance
    gain: Array  # B
    own: Array
    crossed: Array  # the sum of W B
    carried: Array
    conditioned: Array  # E, for which W = u - u E u
    precision: Array  # W
    spare: Array


class _Vectors(NamedTuple):
    level: Array  # s
    mean: Array
    weight: Array  # u = 1 / (R + s)
    rest: Array  # m = R u
    surprise: Array  # u times the innovation
    pull: Array


class _Work(NamedTuple):
    matrices: _Matrices
    vectors: _Vectors
    pairs: Array
    residuals: Array
    weights: Array
    scores: Array
    size: int
    keep: float


def score(noise: NoiseFilter, residuals: Array, weights: Array, keep: float) -> Array:
    """Filter padded rows (n, L). Returns (2, n, L), padded: W times each innovation, and B' times that."""
    size, level = len(noise.mean), np.diag(noise.drive)
    length, (own, cross, carried) = padded_length(size), noise.moments
    matrices, vectors = (
        aligned_zeros(len(_Matrices._fields), length, length),
        aligned_zeros(len(_Vectors._fields), length),
    )
    fixed = (noise.transition, noise.transition.T, noise.drive - np.diag(level), np.eye(size))
    start = (*fixed, noise.covariance - noise.drive, noise.carry.T, own, cross.T, carried)
    matrices[: len(start), :size, :size], vectors[:2, :size] = start, (level, noise.mean)
    scores = np.empty((2, *residuals.shape))
    work = Packed(
        _Work(_Matrices(*matrices), _Vectors(*vectors), new_pairs(size), residuals, weights, scores, size, keep)
    )
    entry(_score_rows, work)(work.address)
    end = _Matrices(*matrices[:, :size, :size])
    noise.mean, noise.covariance, noise.carry = vectors[1, :size], end.inherited + noise.drive, end.gain.T
    noise.moments = np.array([end.own, end.crossed.T, end.carried])
    return scores


@inline
def _measure(work: _Work, n: int) -> None:
    """Take in row n. Leaves W in `precision`, and s + m E in `conditioned`."""
    matrices, vectors, length = work.matrices, work.vectors, len(work.vectors.mean)
    for k in range(0, length, WIDTH):
        weight = load(work.weights, (n, k))
        share = 1.0 / fma(weight, load(vectors.level, k), 1.0 - weight)
        store(vectors.weight, k, weight * share)
        store(vectors.rest, k, (1.0 - weight) * share)
        store(vectors.surprise, k, weight * share * (load(work.residuals, (n, k)) - load(vectors.mean, k)))
        for i in range(work.size):
            store(matrices.conditioned, (i, k), load(matrices.inherited, (i, k)) + load(matrices.coupling, (i, k)))
    condition(matrices.conditioned, vectors.weight, work.size, work.pairs)
    combine(vectors.pull, vectors.surprise, matrices.conditioned, work.size)
    for k in range(0, length, WIDTH):
        weight, level = load(vectors.weight, k), load(vectors.level, k)
        surprise, pull = load(vectors.surprise, k), load(vectors.pull, k)
        store(work.scores, (0, n, k), fms(weight, pull, surprise))
        store(vectors.pull, k, fma(load(vectors.rest, k), pull, fma(level, surprise, load(vectors.mean, k))))
        for i in range(work.size):
            value, unit = load(matrices.conditioned, (i, k)), load(matrices.identity, (i, k))
            precision = weight * fms(vectors.weight[i], value, unit)
            store(matrices.precision, (i, k), precision)
            store(matrices.own, (i, k), fma(work.keep, load(matrices.own, (i, k)), precision))
            store(matrices.conditioned, (i, k), fma(vectors.rest[i], value, level * unit))
    combine(vectors.mean, vectors.pull, matrices.transposed, work.size)
    combine(work.scores[1, n], work.scores[0, n], matrices.gain, work.size)


def _score_rows(work: _Work) -> None:
    """With G = A (s + m E), the next B is G u, and the next C is G m A' plus the drive's covariance."""
    matrices, vectors, size = work.matrices, work.vectors, work.size
    for n in range(len(work.residuals)):
        _measure(work, n)
        multiply(matrices.spare, matrices.precision, matrices.gain, size)
        add_product(matrices.carried, work.keep, matrices.gain, matrices.spare, size)
        multiply(matrices.precision, matrices.transition, matrices.conditioned, size)
        for k in range(0, len(vectors.mean), WIDTH):
            weight, rest = load(vectors.weight, k), load(vectors.rest, k)
            for i in range(size):
                moved = load(matrices.precision, (i, k))
                store(
                    matrices.crossed,
                    (i, k),
                    fma(work.keep, load(matrices.crossed, (i, k)), load(matrices.spare, (i, k))),
                )
                store(matrices.gain, (i, k), moved * weight)
                store(matrices.precision, (i, k), moved * rest)
        multiply(matrices.inherited, matrices.precision, matrices.transposed, size)
