"""or-rls-auto-ar: generalised least squares under autoregressive noise, beside the robust filter.

The filter decides how far to trust each entry. In blocks, this module learns the noise's transition
matrix from those entries, adds the block to the normal equations that account for it, and solves
them. They are not of Kronecker form unless the inputs are white, so conjugate gradients do it.
Regressors are whitened and outputs are in noise deviations throughout.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, aligned_zeros, padded, padded_length
from ...kernels.updates.kalman import CARRIED, CROSS, OWN, Journal, NoiseFilter, score
from ..batch.geometry import Geometry
from ..batch.noise import shrunk_correlation

_NOW, _LAGGED = range(2)
"""The two halves of each sum of products: a row with itself, and with the row before."""
_RIDGE = 1.0
"""Worth about one sample, which keeps directions that the inputs have left from winding up."""
_REMOTE = 20.0
"""A rejected row whose whitened inputs are this large is a glitch in them, and would swamp the sums."""
_EXACT_VARIANCES = 2000
"""Up to this many coefficients, their variances come from the whole normal matrix."""
_BLOCK = (64, 2048)
"""The range of a block's length. Within it, a block is a sixteenth of the rows so far."""
_NOISE_GROWTH = 1.05
"""Without forgetting, the noise's model is learnt again each time that the rows grow by this factor."""


def new_journal(rows: int, size: int, n_outputs: int) -> Journal:
    return Journal._make(
        [*(aligned_zeros(rows, padded_length(each)) for each in (size, n_outputs, n_outputs)), np.zeros(1)]
    )


def fill_journal(journal: Journal, rows: Array, size: int, n_outputs: int) -> None:
    """Each of `rows` is the regressors, the outputs and their weights."""
    for target, part in zip(journal, np.split(rows, [size, size + n_outputs], axis=1), strict=False):
        target[: len(part), : part.shape[1]] = part
    journal.length[0] = len(rows)


def _lagged(last: Array, left: Array, right: Array) -> Array:
    """The sum of left_(n-1) right_n', where `last` is the row before those of `left`."""
    return last[:, None] * right[0] + left[:-1].T @ right[1:]


def _stage(count: float) -> int:
    return int(math.log(1 + count, _NOISE_GROWTH))


@dataclass
class Autoregression:
    whitener: Array
    unit: Array
    forgetting: float
    system: Array
    """(P, L)"""
    slope: Array
    """(P, L): what the last solve left of the normal equations."""
    anchor: Array
    """(L, P, P): each output's information from before these sums began."""
    products: Array
    """(2, P, P): sums of x_n x_n' and of x_(n-1) x_n'."""
    residual_products: Array
    """(2, L, L): the same for the residuals, each times its weight."""
    weight_products: Array
    count: float
    last: Array
    """The row before: regressors, weighted residuals and weights."""
    noise: NoiseFilter
    journal: Journal

    @classmethod
    def start(cls, geometry: Geometry, unit: Array, forgetting: float, system: Array, roots: Array) -> "Autoregression":
        """Begin at `system` (P, L), which the information with the given `roots` (L, P, P) holds in place."""
        size, n_outputs = system.shape
        rows, square = roots @ geometry.whitener, (n_outputs, n_outputs)
        noise = NoiseFilter(
            transition=np.zeros(square),
            drive=np.zeros(square),
            mean=np.zeros(n_outputs),
            covariance=np.eye(n_outputs),
            carry=np.zeros(square),
            moments=np.zeros((3, *square)),
        )
        return cls(
            whitener=np.ascontiguousarray(geometry.whitener),
            unit=unit.copy(),
            forgetting=forgetting,
            system=geometry.unwhitener @ system / unit,
            slope=np.zeros_like(system, order="C"),
            anchor=rows.transpose(0, 2, 1) @ rows,
            products=np.zeros((2, size, size)),
            residual_products=np.zeros((2, *square)),
            weight_products=np.zeros((2, *square)),
            count=0.0,
            last=np.zeros(size + 2 * n_outputs),
            noise=noise,
            journal=new_journal(_BLOCK[1], size, n_outputs),
        )

    def pull_towards(self, system: Array) -> None:
        """Centre the anchor's information on `system` (P, L), for whitened regressors, and not on the start."""
        offsets = system / self.unit - self.system
        self.slope += (self.anchor @ offsets.T[:, :, None])[:, :, 0].T

    @property
    def pending(self) -> Array:
        """The journal's rows, each as its regressors, outputs and weights."""
        (size, n_outputs), journal = self.system.shape, self.journal
        parts = (journal.regressors[:, :size], journal.outputs[:, :n_outputs], journal.weights[:, :n_outputs])
        return np.hstack([part[: int(journal.length[0])] for part in parts])

    @pending.setter
    def pending(self, rows: Array) -> None:
        fill_journal(self.journal, rows, *self.system.shape)

    @property
    def room(self) -> int:
        """The rows that the journal still lacks of a block."""
        return self.block_length - int(self.journal.length[0])

    @property
    def block_length(self) -> int:
        return int(min(max(self.count / 16, _BLOCK[0]), _BLOCK[1]))

    def absorb(self, journal: Journal, filter_system: Array, ridge: Array) -> Array:
        """Take in a journal's rows, and empty it. Returns the system (P, L) in the filter's units.

        The noise is learnt from the residuals about `filter_system` (P, L), which has seen these rows. Those about
        this module's own system would show its error too, wherever the rows excite something new. What forgetting
        takes of the penalties `ridge` (P,) is put back.
        """
        size, n_outputs = self.system.shape
        count = int(journal.length[0])
        journal.length[0] = 0.0
        regressors = journal.regressors[:count, :size]
        outputs = journal.outputs[:count]
        weights = journal.weights[:count]

        x = regressors @ self.whitener
        rejected = np.flatnonzero(weights @ np.ones(weights.shape[1]) == 0)
        x[rejected[np.abs(x[rejected]).max(axis=1) > _REMOTE]] = 0.0
        residual = outputs / padded(self.unit, 1.0) - x @ padded(self.system)[:size]
        noise = (outputs[:, :n_outputs] - regressors @ filter_system) / self.unit

        keep = self.forgetting**count
        discount = self.forgetting ** np.arange(count - 1.0, -1.0, -1.0)[:, None]
        earlier = self.count
        self.count = keep * self.count + float(discount.sum())
        self.anchor *= keep
        if keep < 1 and ridge.any():
            self.anchor += (1 - keep) * (self.whitener.T * ridge) @ self.whitener

        parts = (x, weights[:, :n_outputs] * noise, weights[:, :n_outputs])
        before = np.split(self.last, [size, size + n_outputs])
        self.last = np.concatenate([part[-1] for part in parts])
        sums = (self.products, self.residual_products, self.weight_products)
        for total, part, last in zip(sums, parts, before, strict=True):
            now = part if self.forgetting == 1 else discount * part
            total[_NOW] = keep * total[_NOW] + part.T @ now
            total[_LAGGED] = keep * total[_LAGGED] + _lagged(last, part, now)

        if self.forgetting < 1 or _stage(self.count) > _stage(earlier):
            self._learn_noise()
        scores = score(self.noise, residual, weights, self.forgetting)
        if self.forgetting < 1:
            scores *= discount
        self.slope = keep * self.slope + (x.T @ scores[0] - _lagged(before[0], x, scores[1]))[:, :n_outputs]
        self._solve()
        return self.whitener @ self.system * self.unit

    def _learn_noise(self) -> None:
        """Yule-Walker, with the lag-one covariance shrunk by the share of it that chance explains."""
        pairs = np.maximum(self.weight_products, 1.0)
        deviation = np.sqrt(np.maximum(np.diag(self.residual_products[_NOW] / pairs[_NOW]), 1e-6))
        values, vectors = np.linalg.eigh(shrunk_correlation(self.residual_products[_NOW], pairs[_NOW]))
        root, inverse = deviation[:, None] * vectors * values**0.5, (vectors / values**0.5).T / deviation
        left, singular, right = np.linalg.svd(
            inverse @ (self.residual_products[_LAGGED] / pairs[_LAGGED]).T @ inverse.T
        )
        chance = float((1 / pairs[_LAGGED]).sum())
        singular = np.minimum(singular * max(0.0, 1 - chance / max(singular @ singular, 1e-300)), 0.98)
        transition, drive = root @ (left * singular) @ right @ inverse, root @ left * np.sqrt(1 - singular**2)
        self.noise.transition, self.noise.drive = transition, drive @ drive.T

    def _terms(self) -> tuple[Array, Array, Array]:
        """The normal operator is D -> sum of left[k] D right[k], plus the anchor. Also its diagonal blocks."""
        size, moments = len(self.system), self.noise.moments / self.count
        left = np.array([self.products[_NOW], self.products[_LAGGED], self.products[_LAGGED].T])
        right = np.array([moments[OWN] + moments[CARRIED], -moments[CROSS].T, -moments[CROSS]])
        blocks = self.anchor + np.einsum("kii,kpq->ipq", right, left) + _RIDGE * np.eye(size)
        return left, right, blocks

    def _solve(self) -> None:
        left, right, blocks = self._terms()
        inverse = np.linalg.inv(blocks)

        def per_output(matrices: Array, columns: Array) -> Array:
            return (matrices @ columns.T[:, :, None])[:, :, 0].T

        direction = per_output(inverse, self.slope)
        length = np.vdot(direction, self.slope)
        for _ in range(50):
            if not length > 1e-3 * self.system.size:  # the step that is left is 3% of a standard error
                break
            image = (left @ direction @ right).sum(axis=0) + per_output(self.anchor, direction)
            image += _RIDGE * direction
            if not (bend := np.vdot(direction, image)) > 0:
                break
            self.system += length / bend * direction
            self.slope -= length / bend * image
            steepest = per_output(inverse, self.slope)
            previous, length = length, np.vdot(steepest, self.slope)
            direction = steepest + length / previous * direction

    def variances(self, combinations: Array) -> Array:
        """(n, L): the variance of each row of `combinations` (n, P) times the system."""
        size, n_outputs = self.system.shape
        left, right, blocks = self._terms()
        if self.system.size <= _EXACT_VARIANCES:
            normal, own = np.einsum("kpq,kji->ipjq", left, right), np.arange(n_outputs)
            normal[own, :, own, :] = blocks
            covariance = np.linalg.inv(normal.reshape(size * n_outputs, -1)).reshape(normal.shape)[own, :, own, :]
        else:
            covariance = np.linalg.inv(blocks)
        rows = combinations @ self.whitener
        return np.abs(((rows @ covariance) * rows).sum(axis=2)).T * self.unit**2
