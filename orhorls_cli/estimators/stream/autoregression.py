"""This module fits generalised least squares (GLS) under autoregressive noise, for the method or-rls-auto-ar.

The noise is modelled as v_n = A v_(n-1) + w_n, where w is white. The robust filter runs as usual, decides how far to
trust each reading, and buffers its rows. After each block of 64 to 2,048 rows, this module takes four steps:

1. It estimates A by the Yule-Walker equations, from the weighted residuals about the robust filter's estimate.
2. It runs a Kalman filter on v, which trusts each entry by its weight. That gives the innovation e_n, its precision W,
   and B, which is A times the last Kalman gain.
3. It adds W e_n x_n' - B' W e_n x_(n-1)' to the score, which is the right-hand side of the normal equations.
4. It solves the normal equations. They hold the sums of both x_n x_n' and x_(n-1) x_n', and are not of Kronecker form
   unless the inputs are white. So they are solved by conjugate gradients.

Throughout, the regressors are whitened, and the outputs are in units of their noise standard deviation.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, aligned_zeros, padded, padded_length
from ...kernels.updates.kalman import CARRIED, CROSS, OWN, NoiseFilter, RowBuffer, score
from ..batch.geometry import Geometry
from ..batch.noise import shrunk_correlation

_LAG_0 = 0
"""In an array of sums of products, the index of the products of each row with itself."""
_LAG_1 = 1
"""In an array of sums of products, the index of the products of each row with the row before it."""
_DAMPING = 1.0
"""This is added to the diagonal of the normal matrix. It is worth about one row, and keeps the coefficients from
winding up in directions that the inputs have left."""
_MAX_REJECTED_REGRESSOR = 20.0
"""A row whose outputs were all rejected (weight 0) is taken to have an outlier in its inputs if a whitened regressor is
larger than this. Its regressors are then set to 0, because they would swamp the sums.
"""
_MAX_EXACT_VARIANCES = 2000
"""With up to this many coefficients, their variances come from the inverse of the whole normal matrix. With more, they
come from each output's diagonal block alone."""
_MIN_BLOCK_ROWS = 64
"""The generalised least-squares fit is updated after blocks of at least this many rows."""
_MAX_BLOCK_ROWS = 2048
"""The generalised least-squares fit is updated after blocks of at most this many rows."""
_BLOCKS_PER_MEMORY = 16
"""The generalised least-squares fit is updated after blocks of clip(discounted rows so far / this, 64, 2048) rows."""
_NOISE_REFIT_GROWTH = 1.05
"""Without forgetting, the noise model is estimated again each time that the number of rows has grown by this factor."""
_MIN_NOISE_VARIANCE = 1e-6
"""The noise model's variance is at least this share of the variance that the outputs were scaled by."""
_MAX_AUTOCORRELATION = 0.98
"""In the noise model v_n = A v_(n-1) + w_n, the singular values of the whitened A are capped at this, for stability."""
_MAX_CG_ITERATIONS = 50
"""Conjugate gradients take at most this many steps after a block of rows. The next block's solve goes on from there."""
_CG_TOLERANCE = 1e-3
"""Conjugate gradients stop once r' M^-1 r <= this * (number of coefficients), for the residual r of the normal
equations and the preconditioner M. That leaves an error of about 3% of a standard error in each coefficient.
"""
_TINY = 1e-300
"""This stands in for a divisor of 0."""


def new_row_buffer(n_rows: int, n_regressors: int, n_outputs: int) -> RowBuffer:
    """Return an empty buffer for `n_rows` rows, in which the compiled loop leaves regressors, outputs and weights."""
    return RowBuffer(
        regressors=aligned_zeros(n_rows, padded_length(n_regressors)),
        outputs=aligned_zeros(n_rows, padded_length(n_outputs)),
        weights=aligned_zeros(n_rows, padded_length(n_outputs)),
        length=np.zeros(1),
    )


def fill_row_buffer(row_buffer: RowBuffer, rows: Array, n_regressors: int, n_outputs: int) -> None:
    """Replace the contents of `row_buffer` by `rows`, each of which has its regressors, outputs and weights."""
    regressors, outputs, weights = np.split(rows, [n_regressors, n_regressors + n_outputs], axis=1)
    n_rows = len(rows)
    row_buffer.regressors[:n_rows, :n_regressors] = regressors
    row_buffer.outputs[:n_rows, :n_outputs] = outputs
    row_buffer.weights[:n_rows, :n_outputs] = weights
    row_buffer.length[0] = n_rows


def _lag_one_products(previous: Array, left: Array, right: Array) -> Array:
    """Return the sum over the rows n of the outer product left[n - 1] right[n]'.

    `previous` is the row that came just before left[0].
    """
    return previous[:, None] * right[0] + left[:-1].T @ right[1:]


def _multiply_each_column(matrices: Array, columns: Array) -> Array:
    """Return (regressors, outputs), whose column i is `matrices[i]` (regressors, regressors) times `columns[:, i]`."""
    return (matrices @ columns.T[:, :, None])[:, :, 0].T


def _growth_step(n_rows: float) -> int:
    """Return a whole number that rises by 1 each time that 1 + `n_rows` grows by the factor `_NOISE_REFIT_GROWTH`."""
    return int(math.log(1 + n_rows, _NOISE_REFIT_GROWTH))


@dataclass
class Autoregression:
    """A generalised least-squares fit under the noise v_n = A v_(n-1) + w_n, which is updated in blocks of rows.

    Unless a field says otherwise, the regressors x are whitened and the outputs are in noise standard deviations.
    Every sum is discounted by the forgetting factor.
    """

    whitener: Array
    """(regressors, regressors): a row of centred regressors times this matrix is whitened."""
    output_scale: Array
    """(outputs,): the noise standard deviations, in the user's units, that the outputs are divided by."""
    forgetting: float
    """The factor by which each row discounts all earlier rows."""
    system: Array
    """(regressors, outputs): the fit's coefficients."""
    normal_residual: Array
    """(regressors, outputs): the residual b - N `system` that the last solve left of the normal equations N F = b."""
    prior_information: Array
    """(outputs, regressors, regressors): each output's information from before these sums began, with the ridge."""
    regressor_products: Array
    """(2, regressors, regressors): the sums of x_n x_n' and of x_(n-1) x_n'."""
    residual_products: Array
    """(2, outputs, outputs): the sums of r_n r_n' and of r_(n-1) r_n', where r is a residual times its robust weight.
    """
    weight_products: Array
    """(2, outputs, outputs): the sums of u_n u_n' and of u_(n-1) u_n', where u holds the weights of a row's outputs."""
    effective_rows: float
    """The discounted number of rows in the sums."""
    previous_row: Array
    """(regressors + 2 outputs,): the regressors, weighted residuals and weights of the last row in the sums."""
    noise_filter: NoiseFilter
    """The noise model, and the state of the Kalman filter that follows the noise."""
    row_buffer: RowBuffer
    """The rows of the next block so far, as the compiled loop leaves them: centred, but neither whitened nor scaled."""

    @classmethod
    def start(
        cls, geometry: Geometry, output_scale: Array, forgetting: float, system: Array, roots: Array
    ) -> "Autoregression":
        """Return a fit that has seen no row, and takes the noise to be white.

        It starts at `system` (regressors, outputs), in the user's units. The prior information that holds it there is
        R' R, for each output's R in `roots` (outputs, regressors, regressors). `geometry` gives the whitening, and
        `output_scale` (outputs,) holds the noise standard deviations.
        """
        n_regressors, n_outputs = system.shape
        square = (n_outputs, n_outputs)
        whitened_roots = roots @ geometry.whitener
        noise_filter = NoiseFilter(
            transition=np.zeros(square),
            drive=np.zeros(square),
            mean=np.zeros(n_outputs),
            covariance=np.eye(n_outputs),
            carry=np.zeros(square),
            moments=np.zeros((3, *square)),
        )
        return cls(
            whitener=np.ascontiguousarray(geometry.whitener),
            output_scale=output_scale.copy(),
            forgetting=forgetting,
            system=geometry.unwhitener @ system / output_scale,
            normal_residual=np.zeros_like(system, order="C"),
            prior_information=whitened_roots.transpose(0, 2, 1) @ whitened_roots,
            regressor_products=np.zeros((2, n_regressors, n_regressors)),
            residual_products=np.zeros((2, *square)),
            weight_products=np.zeros((2, *square)),
            effective_rows=0.0,
            previous_row=np.zeros(n_regressors + 2 * n_outputs),
            noise_filter=noise_filter,
            row_buffer=new_row_buffer(_MAX_BLOCK_ROWS, n_regressors, n_outputs),
        )

    def set_prior_mean(self, mean: Array) -> None:
        """Make the prior information pull towards `mean`, and not towards the starting point. Call it after `start`.

        `mean` (regressors, outputs) is for whitened regressors, and for outputs in the user's units.
        """
        offset = mean / self.output_scale - self.system
        self.normal_residual += _multiply_each_column(self.prior_information, offset)

    @property
    def buffered_rows(self) -> Array:
        """(rows, regressors + 2 outputs): the regressors, outputs and weights that wait in `row_buffer`. Assignable."""
        n_regressors, n_outputs = self.system.shape
        row_buffer = self.row_buffer
        n_rows = int(row_buffer.length[0])
        regressors = row_buffer.regressors[:n_rows, :n_regressors]
        outputs = row_buffer.outputs[:n_rows, :n_outputs]
        weights = row_buffer.weights[:n_rows, :n_outputs]
        return np.hstack([regressors, outputs, weights])

    @buffered_rows.setter
    def buffered_rows(self, rows: Array) -> None:
        n_regressors, n_outputs = self.system.shape
        fill_row_buffer(self.row_buffer, rows, n_regressors, n_outputs)

    @property
    def rows_until_block(self) -> int:
        """The number of rows that `row_buffer` still needs to complete a block. Blocks get longer as rows add up."""
        block_length = int(min(max(self.effective_rows / _BLOCKS_PER_MEMORY, _MIN_BLOCK_ROWS), _MAX_BLOCK_ROWS))
        return block_length - int(self.row_buffer.length[0])

    def learn_block(self, row_buffer: RowBuffer, filter_system: Array, ridge: Array) -> Array:
        """Learn the rows in `row_buffer`, empty it, and return the coefficients (regressors, outputs) in user units.

        The noise is learnt from the residuals about `filter_system`, the estimate of the robust filter, which has
        seen these rows. Residuals about this fit's own coefficients would also show their error, wherever the rows
        excite something new. `ridge` (regressors,) holds penalties that are renewed as forgetting wears them away.
        """
        n_regressors, n_outputs = self.system.shape
        n_rows = int(row_buffer.length[0])
        row_buffer.length[0] = 0.0
        regressors = row_buffer.regressors[:n_rows, :n_regressors]
        padded_outputs = row_buffer.outputs[:n_rows]
        padded_weights = row_buffer.weights[:n_rows]

        x = self._whitened(regressors, padded_weights)
        own_residual = padded_outputs / padded(self.output_scale, 1.0) - x @ padded(self.system)[:n_regressors]
        filter_residual = (padded_outputs[:, :n_outputs] - regressors @ filter_system) / self.output_scale

        # `decay` is what this block leaves of all earlier rows, and `discount` what it leaves of each of its own.
        decay = self.forgetting**n_rows
        discount = self.forgetting ** np.arange(n_rows - 1.0, -1.0, -1.0)[:, None]
        rows_before = self.effective_rows
        self.effective_rows = decay * rows_before + float(discount.sum())
        self.prior_information *= decay
        if decay < 1 and ridge.any():
            self.prior_information += (1 - decay) * (self.whitener.T * ridge) @ self.whitener

        weights = padded_weights[:, :n_outputs]
        weighted_residual = weights * filter_residual
        previous_x, previous_residual, previous_weights = np.split(
            self.previous_row, [n_regressors, n_regressors + n_outputs]
        )
        self.previous_row = np.concatenate([x[-1], weighted_residual[-1], weights[-1]])
        self._add_products(self.regressor_products, x, previous_x, decay, discount)
        self._add_products(self.residual_products, weighted_residual, previous_residual, decay, discount)
        self._add_products(self.weight_products, weights, previous_weights, decay, discount)

        if self.forgetting < 1 or _growth_step(self.effective_rows) > _growth_step(rows_before):
            self._estimate_noise_model()
        scores = score(self.noise_filter, own_residual, padded_weights, self.forgetting)
        if self.forgetting < 1:
            scores *= discount
        # scores[0] holds W e, for each row's Kalman innovation e and its precision W. scores[1] holds B' W e, where B
        # is the noise's transition matrix times the last Kalman gain.
        block_score = x.T @ scores[0] - _lag_one_products(previous_x, x, scores[1])
        self.normal_residual = decay * self.normal_residual + block_score[:, :n_outputs]
        self._solve()
        return self.whitener @ self.system * self.output_scale

    def _whitened(self, regressors: Array, weights: Array) -> Array:
        """Return the whitened `regressors` (rows, regressors), with zeros in the rows that have an input outlier.

        Those are the rows that have a huge whitened regressor, and whose `weights` (rows, outputs) are all 0.
        """
        x = regressors @ self.whitener
        row_weights = weights @ np.ones(weights.shape[1])
        rejected_rows = np.flatnonzero(row_weights == 0)
        is_huge = np.abs(x[rejected_rows]).max(axis=1) > _MAX_REJECTED_REGRESSOR
        x[rejected_rows[is_huge]] = 0.0
        return x

    def _add_products(self, sums: Array, rows: Array, previous: Array, decay: float, discount: Array) -> None:
        """Multiply `sums` (2, columns, columns) by `decay`, and add the products of `rows` at lags 0 and 1, in place.

        `previous` (columns,) is the row before the first, and `discount` (rows, 1) is the weight of each row.
        """
        discounted = rows if self.forgetting == 1 else discount * rows
        sums[_LAG_0] = decay * sums[_LAG_0] + rows.T @ discounted
        sums[_LAG_1] = decay * sums[_LAG_1] + _lag_one_products(previous, rows, discounted)

    def _estimate_noise_model(self) -> None:
        """Set the transition matrix A and the driving covariance of the noise model, by the Yule-Walker equations.

        With the covariances C0 at lag 0 and C1 at lag 1, A = C1 C0^-1. This is computed for whitened noise, where C0
        is the identity. There, C1 is shrunk by the share of its squared norm that chance would explain.
        """
        n_pairs = np.maximum(self.weight_products, 1.0)
        variances = np.diag(self.residual_products[_LAG_0] / n_pairs[_LAG_0])
        deviation = np.sqrt(np.maximum(variances, _MIN_NOISE_VARIANCE))
        correlation = shrunk_correlation(self.residual_products[_LAG_0], n_pairs[_LAG_0])
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        colouring = deviation[:, None] * eigenvectors * eigenvalues**0.5
        whitening = (eigenvectors / eigenvalues**0.5).T / deviation

        lag_one_covariance = (self.residual_products[_LAG_1] / n_pairs[_LAG_1]).T
        left, singular_values, right = np.linalg.svd(whitening @ lag_one_covariance @ whitening.T)
        # For white noise, each entry of the whitened lag-one covariance has a variance of 1 over its number of pairs.
        squares_by_chance = float((1 / n_pairs[_LAG_1]).sum())
        shrinkage = max(0.0, 1 - squares_by_chance / max(singular_values @ singular_values, _TINY))
        singular_values = np.minimum(singular_values * shrinkage, _MAX_AUTOCORRELATION)

        drive_root = colouring @ left * np.sqrt(1 - singular_values**2)
        self.noise_filter.transition = colouring @ (left * singular_values) @ right @ whitening
        self.noise_filter.drive = drive_root @ drive_root.T

    def _normal_operator(self) -> tuple[Array, Array, Array]:
        """Return the normal equations' operator as `left` (3, regressors, regressors), `right` and `blocks`.

        The operator takes coefficients D (regressors, outputs) to the sum over k of left[k] D right[k], plus the terms
        of the prior information and the damping. `right` is (3, outputs, outputs). `blocks` (outputs, regressors,
        regressors) holds the operator's diagonal block for each output, with those two terms included.
        """
        n_regressors = len(self.system)
        moments = self.noise_filter.moments / self.effective_rows
        products = self.regressor_products
        left = np.array([products[_LAG_0], products[_LAG_1], products[_LAG_1].T])
        right = np.array([moments[OWN] + moments[CARRIED], -moments[CROSS].T, -moments[CROSS]])
        blocks = self.prior_information + np.einsum("kii,kpq->ipq", right, left) + _DAMPING * np.eye(n_regressors)
        return left, right, blocks

    def _solve(self) -> None:
        """Move `system` towards the solution of the normal equations, and leave what remains in `normal_residual`.

        The method is conjugate gradients, preconditioned by each output's diagonal block (block Jacobi).
        """
        left, right, blocks = self._normal_operator()
        preconditioner = np.linalg.inv(blocks)
        direction = _multiply_each_column(preconditioner, self.normal_residual)
        squared_norm = np.vdot(direction, self.normal_residual)
        for _ in range(_MAX_CG_ITERATIONS):
            # Both tests are written with `not`, so that NaN also ends the iteration.
            if not squared_norm > _CG_TOLERANCE * self.system.size:
                break
            # `product` is the normal matrix times `direction`.
            product = (left @ direction @ right).sum(axis=0) + _multiply_each_column(self.prior_information, direction)
            product += _DAMPING * direction
            curvature = np.vdot(direction, product)
            if not curvature > 0:
                break
            step_size = squared_norm / curvature
            self.system += step_size * direction
            self.normal_residual -= step_size * product

            preconditioned = _multiply_each_column(preconditioner, self.normal_residual)
            new_squared_norm = np.vdot(preconditioned, self.normal_residual)
            direction = preconditioned + new_squared_norm / squared_norm * direction
            squared_norm = new_squared_norm

    def variances(self, combinations: Array) -> Array:
        """Return the variances (n, outputs) of `combinations` (n, regressors) times the coefficients.

        Both the combinations and the variances are in the user's units. The coefficients' covariance is the inverse
        of the normal matrix.
        """
        n_regressors, n_outputs = self.system.shape
        left, right, blocks = self._normal_operator()
        if self.system.size <= _MAX_EXACT_VARIANCES:
            # The normal matrix is indexed by (output, regressor, output, regressor).
            normal = np.einsum("kpq,kji->ipjq", left, right)
            outputs = np.arange(n_outputs)
            normal[outputs, :, outputs, :] = blocks
            inverse = np.linalg.inv(normal.reshape(n_regressors * n_outputs, -1)).reshape(normal.shape)
            covariances = inverse[outputs, :, outputs, :]
        else:
            covariances = np.linalg.inv(blocks)
        whitened = combinations @ self.whitener
        scaled_variances = ((whitened @ covariances) * whitened).sum(axis=2)
        return np.abs(scaled_variances).T * self.output_scale**2
