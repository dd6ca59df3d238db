"""A weighted least-squares solution that more rows can be added to.

For each output it holds the coefficients f and a triangular R with R' R = sum of w x x'. Every update
of the stream can start from this form and be reduced to it.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from .geometry import triangle

NEGLIGIBLE_ROWS = 1e-10
"""Information, in samples, that changes no fit but makes a factor invertible. Where only rejected rows move in some
direction, the estimate there is rounding error over this, so it must be far above the machine's precision."""


@dataclass
class LeastSquares:
    system: Array
    """(P, L), for centred regressors and outputs."""
    roots: Array
    """(1 or L, P, P): triangular roots of the information, shared or one per output."""
    rows: Array
    """(L,): the discounted number of rows behind each output."""

    @classmethod
    def blank(cls, system: Array, root: Array) -> "LeastSquares":
        return cls(system, root[None], np.zeros(system.shape[1]))

    def per_output(self) -> Array:
        return np.broadcast_to(self.roots, (len(self.rows), *self.roots.shape[1:]))

    def absorb(self, design: Array, residual: Array, weights: Array) -> "LeastSquares":
        """Add rows by weighted least squares. `residual` and `weights` are (n, L)."""
        size, n_outputs = self.system.shape
        shared = len(self.roots) == 1 and bool((weights == weights[:, :1]).all())
        groups = [slice(None)] if shared else [slice(i, i + 1) for i in range(n_outputs)]
        system, roots = self.system.copy(), []
        for group, root in zip(groups, self.per_output(), strict=False):
            scale = np.sqrt(weights[:, group][:, :1])
            new = scale * np.hstack([design, residual[:, group]])
            old = np.hstack([root, np.zeros((size, new.shape[1] - size))])
            solved = triangle(np.vstack([new[scale[:, 0] > 0], old]))[:size]
            roots.append(solved[:, :size])
            system[:, group] += np.linalg.solve(solved[:, :size], solved[:, size:])
        return LeastSquares(system, np.array(roots), self.rows + weights.sum(axis=0))

    def shrunk(self, penalties: Array, outputs: Mask | bool = True) -> "LeastSquares":
        """The solution once each squared coefficient, times its entry of `penalties` (P, L), is added to the loss.

        Only the given `outputs` are drawn towards 0. The others gain the same information, and stay where they are.
        """
        if not penalties.any():
            return self
        # Each penalty is a row which says that one coefficient is 0.
        solution = self.absorb(np.eye(len(self.system)), -self.system * outputs, penalties)
        return LeastSquares(solution.system, solution.roots, self.rows)


def discounts(present: Array, forgetting: float) -> Array:
    """The weight of each entry (n, L) once the later entries of its column have been learnt."""
    if forgetting == 1:
        return present
    later = present[::-1].cumsum(axis=0)[::-1] - present
    return present * forgetting**later
