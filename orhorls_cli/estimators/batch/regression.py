"""This module fits robust regressions to many columns at once: Huber's M-estimate, an S-estimate and Tukey's biweight.

All three are found by iteratively reweighted least squares (IRLS), whose loop is compiled in `kernels.reweighting`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Integers, Mask, aligned_zeros, padded_length, product
from ...compiler.jit import entry
from ...compiler.packing import Packed
from ...kernels.reweighting import BIWEIGHT, HUBER, S_ESTIMATE, IrlsProblem, solve_irls
from .medians import MAD_TO_DEVIATION, TINY, column_medians

_MAX_STEPS = 60
"""The most reweighting steps that a Huber or biweight fit takes."""
_HUBER_TOLERANCE = 0.1
"""Huber's fit stops once an iteration moves it by at most this share of the error that noise alone causes in it."""
_BIWEIGHT_TOLERANCE = 0.04
"""A biweight fit stops once an iteration moves it by at most this share of the error that noise alone causes in it."""
_MAX_EXACT_RANK = 32
"""Up to this rank, each reweighting step may take enough conjugate-gradient iterations to be exact."""
_HIGH_RANK_CG_ITERATIONS = 5
"""Above `_MAX_EXACT_RANK`, a reweighting step takes at most this many conjugate-gradient iterations."""
_INDEPENDENT_ROWS = 500
"""Real noise is correlated in time, so no batch of rows is taken to be worth more than this many independent rows."""
_RELATIVE_RIDGE = 1e-12
"""This share of a normal matrix's trace is added to its diagonal, so that a singular matrix can be solved."""
_MIN_EIGENVALUE = 1e-15
"""The least information that is assumed in any direction of an orthonormal basis, to avoid a division by 0."""


@dataclass(frozen=True)
class RegressionProblem:
    """A regression of each column of `targets` on the orthonormal columns of `basis`.

    A column is usually an output. An output's column may be repeated, to fit it from several starting points at once.
    """

    basis: Array
    """Orthonormal columns that span the regressors, (rows, rank)."""
    targets: Array
    """The values to fit, (rows, columns)."""
    counted: Mask
    """Which entries take part in the fit, (rows, columns)."""
    spread: Array
    """Each entry's noise deviation divided by the usual one of its column, (rows, columns)."""
    min_deviation: Array
    """The lower limit of each column's noise deviation, (columns,)."""

    @property
    def rank(self) -> int:
        """The number of coefficients that are fitted for each column."""
        return self.basis.shape[1]

    @cached_property
    def leverage(self) -> Array:
        """The leverage of each row, (rows,). It is the diagonal of the hat matrix, and sums to the rank."""
        return np.einsum("ij,ij->i", self.basis, self.basis)

    def columns(self, chosen: Integers | list[int]) -> "RegressionProblem":
        """Return the regression of the columns with the `chosen` indices. An index may be repeated."""
        return RegressionProblem(
            basis=self.basis,
            targets=self.targets[:, chosen],
            counted=self.counted[:, chosen],
            spread=self.spread[:, chosen],
            min_deviation=self.min_deviation[chosen],
        )

    def rows(self, chosen: Integers | slice) -> "RegressionProblem":
        """Return the regression on the `chosen` rows. Coefficients keep their meaning, so the basis is not rescaled."""
        return RegressionProblem(
            basis=self.basis[chosen],
            targets=self.targets[chosen],
            counted=self.counted[chosen],
            spread=self.spread[chosen],
            min_deviation=self.min_deviation,
        )

    def fitted(self, coefficients: Array) -> Array:
        """Return the fitted values (rows, columns) of `coefficients` (rank, columns)."""
        return product(self.basis, coefficients)

    def residual(self, coefficients: Array) -> Array:
        """Return the residuals (rows, columns) of `coefficients` (rank, columns), each divided by its `spread`."""
        return (self.targets - self.fitted(coefficients)) / self.spread

    def deviation(self, residual: Array) -> Array:
        """Return each column's noise deviation (columns,), from the median size of its counted residuals.

        The `rank` smallest residuals are left out, since a fit could make that many 0. The result is at least
        `min_deviation`.
        """
        median_size = column_medians(np.abs(residual), self.counted, self.rank)
        return np.maximum(MAD_TO_DEVIATION * median_size, self.min_deviation)

    def uncertainty(self, weights: Array) -> Array:
        """Return, for each row, the deviation of a new entry about the fit divided by the deviation of its noise.

        The regression must have one column, which is fitted with `weights` (rows,). With the basis B, its row b and the
        weights W, the result (rows,) is sqrt(1 + b' (B' W B)^-1 b / spread^2).
        """
        values, vectors = np.linalg.eigh((self.basis.T * weights) @ self.basis)
        inverse_root = vectors / np.sqrt(np.maximum(values, _MIN_EIGENVALUE))
        whitened = inverse_root.T @ self.basis.T
        fit_variance = np.einsum("ij,ij->j", whitened, whitened)
        return np.sqrt(1 + fit_variance / self.spread[:, 0] ** 2)

    def least_squares(self, weights: Array, residual: Array) -> Array:
        """Return the coefficients (rank, columns) of a weighted least-squares fit to `residual`.

        `weights` and `residual` are (rows, columns), and the residuals must already be divided by `self.spread`, each
        entry's noise deviation relative to its column's usual one. An entry whose spread is over 1 has its weight
        divided by the square of that spread. The result is 0 in any direction in which no row with a weight moves.
        """
        weights = weights / np.maximum(self.spread, 1.0) ** 2
        normal = np.array([(self.basis.T * column) @ self.basis for column in weights.T])
        traces = np.trace(normal, axis1=1, axis2=2)[:, None, None]
        normal += (_RELATIVE_RIDGE * traces + TINY) * np.eye(self.rank)
        right_side = (weights * residual * self.spread).T @ self.basis
        solutions = np.asarray(np.linalg.solve(normal, right_side[:, :, None]))
        return solutions[:, :, 0].T


def chance_error(rank: int, rows: int) -> float:
    """Return the squared error that noise causes in a fit's predictions, summed over the rows, in noise variances.

    For independent noise this is `rank`. Real noise is correlated in time, so beyond 500 rows the result grows in
    proportion to `rows`.
    """
    return rank * max(1, rows / _INDEPENDENT_ROWS)


def huber(problem: RegressionProblem, emphasis: Array | float = 1.0) -> Array:
    """Return the coefficients (rank, columns) of Huber's M-estimate, with its corner at the median absolute residual.

    Each column of `problem.targets` is regressed on `problem.basis`, and each row's loss is multiplied by its entry of
    `emphasis` (rows,). No start is needed: the loss is convex, and its scale shrinks with the error however large the
    outliers are.
    """
    start = np.zeros((problem.rank, problem.targets.shape[1]))
    coefficients, _ = _reweighted_fit(problem, HUBER, start, _MAX_STEPS, _HUBER_TOLERANCE, emphasis=emphasis)
    return coefficients


def biweight(problem: RegressionProblem, start: Array, first_deviation: Array | float = 0.0) -> Array:
    """Return the coefficients (rank, columns) at the local minimum of Tukey's biweight loss that `start` leads to.

    Large outliers have no influence on this fit. The first step takes the noise deviation to be at least
    `first_deviation` (columns,), and that lower limit halves at each later step.
    """
    coefficients, _ = _reweighted_fit(
        problem, BIWEIGHT, start, _MAX_STEPS, _BIWEIGHT_TOLERANCE, first_deviation=first_deviation
    )
    return coefficients


def s_steps(problem: RegressionProblem, start: Array, steps: int) -> tuple[Array, Array]:
    """Take `steps` steps of fast-S (Salibian-Barrera and Yohai, 2006) from `start`, towards the best half of the rows.

    Returns the coefficients (rank, columns), and the noise deviations (columns,) about them.
    """
    return _reweighted_fit(problem, S_ESTIMATE, start, steps, tolerance=0.0)


def _reweighted_fit(
    problem: RegressionProblem,
    loss: int,
    start: Array,
    max_steps: int,
    tolerance: float,
    emphasis: Array | float = 1.0,
    first_deviation: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Run the compiled reweighting loop from the coefficients `start` (rank, columns).

    `loss` is HUBER, BIWEIGHT or S_ESTIMATE. A column stops once a step is at most `tolerance` times the error that
    noise alone causes in its fit. `emphasis` (rows,) multiplies each row's Huber loss. `first_deviation` (columns,) is
    a lower limit on the noise deviation, which halves at each step.

    Returns the coefficients (rank, columns), and the noise deviations (columns,) about them.
    """
    n_rows, rank = problem.basis.shape
    n_columns = start.shape[1]
    padded_rank = padded_length(rank)

    # The kernel wants its arrays transposed and padded to whole SIMD vectors. One aligned buffer holds the basis, the
    # three arrays of entries, one line of emphasis and three lines of scratch space.
    buffer = aligned_zeros(padded_rank + 3 * n_columns + 4, padded_length(n_rows))
    basis = buffer[:padded_rank]
    targets, counted, spread = buffer[padded_rank:-4].reshape(3, n_columns, -1)
    row_emphasis = buffer[-4]
    scratch = buffer[-3:]

    basis[:rank, :n_rows] = problem.basis.T
    targets[:, :n_rows] = problem.targets.T
    counted[:, :n_rows] = problem.counted.T
    spread[:, :n_rows] = problem.spread.T
    spread[:, n_rows:] = 1.0
    row_emphasis[:n_rows] = emphasis
    coefficients = np.zeros((n_columns, padded_rank))
    coefficients[:, :rank] = start.T

    work = IrlsProblem(
        basis=basis,
        targets=targets,
        counted=counted,
        spread=spread,
        emphasis=row_emphasis,
        min_deviation=np.ascontiguousarray(problem.min_deviation),
        coefficients=coefficients,
        deviation=np.zeros(n_columns) + first_deviation,
        rows=scratch,
        columns=np.zeros((3, padded_rank)),
        rank=rank,
        loss=loss,
        steps=max_steps,
        max_cg_iterations=rank + 1 if rank <= _MAX_EXACT_RANK else _HIGH_RANK_CG_ITERATIONS,
        tolerance=tolerance * chance_error(rank, n_rows) ** 0.5,
    )
    packed = Packed(work)
    entry(solve_irls, packed)(packed.address)
    return coefficients[:, :rank].T, work.deviation
