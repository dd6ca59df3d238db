"""This module replaces what the latest rows taught a filter by what a batch fit makes of those rows.

The recursive filter judges each row only by the rows before it, and so may have learnt an outlier or rejected a good
row. A batch fit judges each row by all of the others. What the filter knew before those rows is kept where possible.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask, product
from ..batch.geometry import Geometry, triangular_factor
from ..batch.least_squares import LeastSquares, forgetting_weights
from ..batch.screening import Screened
from ..batch.window_fit import WindowFit

_MAX_ERROR_RATIO = 1.1
"""When the latest rows are refitted, older information is dropped if it multiplies their squared error by over this."""
_CHANCE_SQUARES = 3.0
"""Two fits' sums of squared errors may differ by chance, by up to this * regressors * the noise variance."""
_LOSS_CUTOFF = 5.0
"""When two systems are compared, residuals are capped at this many noise deviations, so that outliers count little."""
_TINY = 1e-300
"""This stands in for a divisor of 0."""


class _MergedFit(NamedTuple):
    """The result of merging a batch fit of the latest rows (the window) with the information from earlier rows."""

    kept_share: Array
    """(outputs,): the share of the filter's information, from 0 to 1, that is kept as being older than the window."""
    system: Array
    """(regressors, outputs): the coefficients that the kept information and the window give together."""


@dataclass
class Relearning:
    """A proposal to replace what a window of recent rows taught the filter by a batch fit of that window.

    This class only computes. `Filter.relearn` applies the proposal.
    """

    known: LeastSquares
    """The filter's present coefficients and information, which include what the window's rows taught it."""
    window: WindowFit
    """The batch fit of the recent rows."""
    screened: Screened
    """The window's residuals less their outliers, and the weights with which the method learns them."""
    geometry: Geometry
    """The scales and principal directions of the regressors, over both the window's rows and the earlier ones."""
    negligible_root: Array
    """(regressors, regressors): an R whose information R' R is too small to matter, but keeps a fit solvable."""
    forgetting: float
    """The filter's forgetting factor, by which each row discounts the rows before it."""
    n_unlearnt: int
    """The number of rows at the window's end that the filter only collected, and has not learnt from."""

    @cached_property
    def _discounts(self) -> Array:
        """(rows, outputs): the share of each reading's weight that forgetting has left after the last fitted row."""
        return forgetting_weights(self.window.observed.astype(float), self.forgetting)

    @cached_property
    def _merged(self) -> _MergedFit:
        """The share of the filter's information that is kept, and the coefficients that relearning would give.

        Relearning replaces what the latest rows (the window) taught by their batch fit. An information matrix cannot be
        split by the rows that it came from. So the whole matrix is scaled down to the share of its weight that is older
        than the window. Even that share is dropped for an output whose fit of the window it would spoil.
        """
        window = self.window
        residual = self.screened.residual
        weights = self.screened.weights * self._discounts
        n_learnt = max(len(weights) - self.n_unlearnt, 0)
        weight_from_window = weights[:n_learnt].sum(axis=0)
        older_share = np.clip(1 - weight_from_window / np.maximum(self.known.rows, _TINY), 0, 1)

        uninformed = LeastSquares.blank(window.system, self.negligible_root)
        window_only = uninformed.absorb(window.design, residual, weights).shrunk(window.penalties)
        window_residual = residual - window.design @ (window_only.system - window.system)
        window_error = (weights * window_residual**2).sum(axis=0)

        shift = self._shift_by_older_rows(window_only, older_share)
        added_error = ((window_only.per_output() @ shift) ** 2).sum(axis=(1, 2))
        chance_error = _CHANCE_SQUARES * len(self.negligible_root) * window.noise.deviation**2
        is_consistent = added_error <= (_MAX_ERROR_RATIO - 1) * window_error + chance_error
        return _MergedFit(older_share * is_consistent, window_only.system + is_consistent * shift[:, :, 0].T)

    def _shift_by_older_rows(self, window_only: LeastSquares, older_share: Array) -> Array:
        """Return how far the older information moves the fit `window_only`, as (outputs, regressors, 1).

        For each output, the shift d minimises |R_old (d - (f_old - f_window))|^2 + |R_window d|^2. Here f_old is the
        filter's estimate, and R_old' R_old is `older_share` (outputs,) times the filter's information. f_window and
        R_window are the same for `window_only`, the fit of the latest rows alone.
        """
        old_roots = np.sqrt(older_share)[:, None, None] * self.known.per_output()
        difference = (self.known.system - window_only.system).T[:, :, None]
        # Each set of equations has its right-hand side as a last column, so that one QR factorisation solves them.
        old_equations = np.concatenate([old_roots, old_roots @ difference], axis=2)
        window_equations = np.pad(window_only.per_output(), ((0, 0), (0, 0), (0, 1)))
        n_regressors = len(self.negligible_root)
        reduced = triangular_factor(np.concatenate([old_equations, window_equations], axis=1))[:, :n_regressors]
        return np.linalg.solve(reduced[:, :, :-1], reduced[:, :, -1:])

    def without_window(self, outputs: Mask, shared: bool) -> LeastSquares:
        """Return the filter's least-squares state, with the window's share taken out for the masked `outputs`.

        The window is the latest rows, which are to be learnt again from a batch fit. The other outputs keep all of
        their information. With `shared`, all outputs must keep one information matrix, so all are scaled down by the
        smallest share among `outputs`.
        """
        known = self.known
        share = self._merged.kept_share
        share = np.full_like(share, share[outputs].min()) if shared else np.where(outputs, share, 1.0)

        keeps_one_root = len(known.roots) == 1 and (share == share[0]).all()
        n_roots = 1 if keeps_one_root else len(share)
        roots = []
        for output_share, root in zip(share[:n_roots], known.per_output(), strict=False):
            scaled_root = np.sqrt(output_share) * root
            roots.append(triangular_factor(np.vstack([scaled_root, self.negligible_root])))
        older = LeastSquares(known.system, np.array(roots), share * known.rows)
        # Scaling the information down also scaled down the ridge in it. The window's ridge makes up the difference.
        return older.shrunk((1 - share) * self.window.penalties, outputs)

    def improves_fit(self) -> Mask:
        """Return a mask (outputs,) of the outputs whose latest rows the proposal fits better, beyond chance."""
        present_loss = self._truncated_loss(self.known.system)
        relearnt_loss = self._truncated_loss(self._merged.system)
        return present_loss > relearnt_loss + _CHANCE_SQUARES * self.window.geometry.rank

    def _truncated_loss(self, system: Array) -> Array:
        """Return the discounted sum of squared errors (outputs,) of `system` on the latest rows, in noise variances.

        Each error is capped at `_LOSS_CUTOFF` standard deviations, so that outliers do not decide the sum.
        """
        window = self.window
        errors = np.abs(window.targets - product(window.design, system))
        standardised = errors / window.noise.deviation / window.spread
        return (self._discounts * np.minimum(standardised, _LOSS_CUTOFF) ** 2).sum(axis=0)
