"""This module holds a weighted least-squares solution in square-root form, so that more rows can be added to it."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from .geometry import triangular_factor

NEGLIGIBLE_ROWS = 1e-10
"""A ridge with the information (X' X) of this many typical rows changes no fit, but makes its factor invertible.

Where only rows of weight 0 move in some direction, the estimate in that direction is a rounding error divided by this
number. The number must therefore be far above the machine's precision.
"""


@dataclass
class LeastSquares:
    """A weighted least-squares solution, with the information behind it.

    For each output it holds the coefficients, and a triangular R for which R' R is the sum of w x x' over the rows,
    with the weights w and the regressors x. The state of every recursive method (RLS and its variants) can start from
    this form and be reduced to it.
    """

    system: Array
    """The coefficients (regressors, outputs), for centred regressors and centred outputs."""
    roots: Array
    """Each output's triangular R, (outputs, regressors, regressors). If all share one, the first axis has length 1."""
    rows: Array
    """The sum of the weights that each output has learnt from, (outputs,): its effective number of rows."""

    @classmethod
    def blank(cls, system: Array, root: Array) -> "LeastSquares":
        """Return a solution that has learnt from no rows. All outputs share the prior information `root.T @ root`."""
        return cls(system, root[None], np.zeros(system.shape[1]))

    def per_output(self) -> Array:
        """Return a read-only view (outputs, regressors, regressors) of `roots`, repeating a factor that is shared."""
        return np.broadcast_to(self.roots, (len(self.rows), *self.roots.shape[1:]))

    def absorb(self, design: Array, residual: Array, weights: Array) -> "LeastSquares":
        """Return a new solution that has also learnt these rows, by a QR update.

        `design` (rows, regressors) holds their centred regressors. `residual` (rows, outputs) is their error under the
        present `system`, and `weights` has the same shape. A triangular factor that all outputs share stays shared if
        all outputs get equal weights.
        """
        size, n_outputs = self.system.shape
        shares_root = len(self.roots) == 1 and bool((weights == weights[:, :1]).all())
        groups = [slice(None)] if shares_root else [slice(i, i + 1) for i in range(n_outputs)]

        system = self.system.copy()
        roots = []
        for outputs, root in zip(groups, self.per_output(), strict=False):
            root_weights = np.sqrt(weights[:, outputs][:, :1])
            new_rows = root_weights * np.hstack([design, residual[:, outputs]])
            # The old information enters as rows whose residual is 0, since the present system solves them.
            old_rows = np.hstack([root, np.zeros((size, new_rows.shape[1] - size))])
            factor = triangular_factor(np.vstack([new_rows[root_weights[:, 0] > 0], old_rows]))[:size]
            new_root = factor[:, :size]
            roots.append(new_root)
            system[:, outputs] += np.linalg.solve(new_root, factor[:, size:])
        return LeastSquares(system, np.array(roots), self.rows + weights.sum(axis=0))

    def shrunk(self, penalties: Array, outputs: Mask | bool = True) -> "LeastSquares":
        """Return the ridge solution: each squared coefficient, times its entry of `penalties`, is added to the loss.

        `penalties` is (regressors, outputs). Only the outputs in the mask `outputs` are drawn towards 0. The others
        gain the information of their penalties too, but keep their coefficients.
        """
        if not penalties.any():
            return self
        # Each penalty is a row which says that one coefficient is 0.
        solution = self.absorb(np.eye(len(self.system)), -self.system * outputs, penalties)
        return LeastSquares(solution.system, solution.roots, self.rows)


def forgetting_weights(present: Array, forgetting: float) -> Array:
    """Return the weight (rows, outputs) that exponential forgetting leaves each entry after the last row.

    `present` is 1 for an entry that is learnt from, and 0 for one that is not. The weight of a present entry is
    `forgetting` to the power of the number of later present entries in its column.
    """
    if forgetting == 1:
        return present
    later_entries = present[::-1].cumsum(axis=0)[::-1] - present
    return present * forgetting**later_entries
