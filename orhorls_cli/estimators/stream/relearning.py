"""Replacing what the latest rows taught a filter with what a batch fit makes of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Mask
from ..batch.geometry import triangle
from ..batch.least_squares import LeastSquares, discounts
from ..batch.screening import Screened
from ..batch.window_fit import WindowFit

_FAITHFUL, _CHANCE = 1.1, 3.0
"""Older knowledge is dropped if it raises the window's squared error by more than this factor, and by more than this
many noise variances for each regressor."""
_DRIFT_GAIN = 1.2
"""A filter that forgets mends itself, and fits a drift better. A batch fit must beat its squared error by this."""
_OUTLIER = 5.0
"""In deviations."""


@dataclass
class Lesson:
    known: LeastSquares
    window: WindowFit
    screened: Screened
    forgetting: float
    blank: Array
    """The root of no information."""
    shared: bool
    """Whether all outputs must keep one information matrix."""

    @cached_property
    def ages(self) -> Array:
        """(n, L): the share of each entry's weight that forgetting has left."""
        return discounts(self.window.observed.astype(float), self.forgetting)

    @property
    def weights(self) -> Array:
        return self.screened.weights * self.ages

    def older(self, outputs: Mask, unlearnt: int = 0) -> LeastSquares:
        """What was known of `outputs` before the window, and all that is known of the others.

        The information cannot be split by its source. So it keeps the share of its weight that is older than the
        window, unless that spoils the window's fit.
        """
        taught = self.weights[: max(len(self.weights) - unlearnt, 0)].sum(axis=0)
        share = np.clip(1 - taught / np.maximum(self.known.rows, 1e-300), 0, 1)
        with_it, without = (self._error(self._kept(outputs, part), outputs) for part in (share, 0 * share))
        chance = _CHANCE * len(self.blank) * self.window.noise.deviation**2
        return self._kept(outputs, share * (with_it <= _FAITHFUL * without + chance))

    def helps(self, outputs: Mask) -> Mask:
        """Whether relearning lowers the window's squared error, cut at an outlier's, by more than chance would."""
        window, losses = self.window, []
        for known in (self.known, self._learnt(self.older(outputs), outputs)):
            sizes = np.abs(window.targets - window.design @ known.system) / window.noise.deviation / window.spread
            losses.append((self.ages * np.minimum(sizes, _OUTLIER) ** 2).sum(axis=0))
        return losses[0] > (_DRIFT_GAIN if self.forgetting < 1 else 1.0) * losses[1] + _CHANCE * window.geometry.rank

    def _kept(self, outputs: Mask, share: Array) -> LeastSquares:
        known = self.known
        share = np.full_like(share, share[outputs].min()) if self.shared else np.where(outputs, share, 1.0)
        count = 1 if len(known.roots) == 1 and (share == share[0]).all() else len(share)
        pairs = zip(share[:count], known.per_output(), strict=False)
        roots = [triangle(np.vstack([np.sqrt(part) * root, self.blank])) for part, root in pairs]
        return LeastSquares(known.system, np.array(roots), share * known.rows)

    def _from(self, system: Array, outputs: Mask) -> Array:
        return outputs * (self.screened.residual + self.window.design @ (self.window.system - system))

    def _learnt(self, start: LeastSquares, outputs: Mask) -> LeastSquares:
        return start.absorb(self.window.design, self._from(start.system, outputs), self.weights)

    def _error(self, start: LeastSquares, outputs: Mask) -> Array:
        return (self.weights * self._from(self._learnt(start, outputs).system, outputs) ** 2).sum(axis=0)
