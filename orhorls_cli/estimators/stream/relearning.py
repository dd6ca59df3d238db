"""Replacing what the latest rows taught a filter with what a batch fit makes of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Mask, product
from ..batch.geometry import Geometry, triangle
from ..batch.least_squares import LeastSquares, discounts
from ..batch.screening import Screened
from ..batch.window_fit import WindowFit

_FAITHFUL, _CHANCE = 1.1, 3.0
"""Older knowledge is dropped if it raises the window's squared error by more than this factor, and by more than this
many noise variances for each regressor."""
_OUTLIER = 5.0
"""In deviations."""


@dataclass
class Lesson:
    known: LeastSquares
    window: WindowFit
    screened: Screened
    geometry: Geometry
    """Of the window's rows and the earlier ones."""
    blank: Array
    """The root of no information."""
    forgetting: float
    unlearnt: int
    """The last so many rows have taught nothing yet."""

    @cached_property
    def _ages(self) -> Array:
        """(n, L): the share of each entry's weight that forgetting has left."""
        return discounts(self.window.observed.astype(float), self.forgetting)

    @cached_property
    def _outcome(self) -> tuple[Array, Array]:
        """The share of what is known that is kept, and the system that relearning gives.

        The information cannot be split by its source. So it keeps the share of its weight that is older than the
        window, unless that spoils the window's fit.
        """
        window, known, weights = self.window, self.known, self.screened.weights * self._ages
        taught = weights[: max(len(weights) - self.unlearnt, 0)].sum(axis=0)
        share = np.clip(1 - taught / np.maximum(known.rows, 1e-300), 0, 1)
        alone = LeastSquares.blank(window.system, self.blank).absorb(window.design, self.screened.residual, weights)
        alone = alone.shrunk(window.penalties)
        error = (weights * (self.screened.residual - window.design @ (alone.system - window.system)) ** 2).sum(axis=0)
        old, new = np.sqrt(share)[:, None, None] * known.per_output(), alone.per_output()
        pull = np.concatenate([old, old @ (known.system - alone.system).T[:, :, None]], axis=2)
        solved = triangle(np.concatenate([pull, np.pad(new, ((0, 0), (0, 0), (0, 1)))], axis=1))[:, : len(self.blank)]
        move = np.linalg.solve(solved[:, :, :-1], solved[:, :, -1:])
        chance = _CHANCE * len(self.blank) * window.noise.deviation**2
        faithful = ((new @ move) ** 2).sum(axis=(1, 2)) <= (_FAITHFUL - 1) * error + chance
        return share * faithful, alone.system + faithful * move[:, :, 0].T

    def older(self, outputs: Mask, shared: bool) -> LeastSquares:
        """What was known of `outputs` before the window, and all that is known of the others.

        With `shared`, all outputs must keep one information matrix.
        """
        known, share = self.known, self._outcome[0]
        share = np.full_like(share, share[outputs].min()) if shared else np.where(outputs, share, 1.0)
        count = 1 if len(known.roots) == 1 and (share == share[0]).all() else len(share)
        pairs = zip(share[:count], known.per_output(), strict=False)
        roots = [triangle(np.vstack([np.sqrt(part) * root, self.blank])) for part, root in pairs]
        older = LeastSquares(known.system, np.array(roots), share * known.rows)
        # The share that is dropped took as much of the old ridge with it. The window's ridge makes up for that.
        return older.shrunk((1 - share) * self.window.penalties, outputs)

    def helps(self) -> Mask:
        """Whether relearning lowers the window's squared error, cut at an outlier's, by more than chance would."""
        window, losses = self.window, []
        for system in (self.known.system, self._outcome[1]):
            sizes = np.abs(window.targets - product(window.design, system)) / window.noise.deviation / window.spread
            losses.append((self._ages * np.minimum(sizes, _OUTLIER) ** 2).sum(axis=0))
        return losses[0] > losses[1] + _CHANCE * window.geometry.rank
