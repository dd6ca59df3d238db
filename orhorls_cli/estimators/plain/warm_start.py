"""What a plain method is given to begin from."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array


@dataclass(frozen=True)
class WarmStart:
    """The paper's l1 fit of the warm-up, for P regressors and L outputs. An intercept is a last regressor of ones."""

    system: Array
    """(L, P): the least-squares fit of `y - outliers`, with the ridge."""
    noise_cov: Array
    """(L, L): as it was given, or else from a robust fit."""
    forgetting: float
    x: Array
    """(n, P): the regressors of the warm-up's complete rows. After a cold start there are none."""
    y: Array
    """(n, L): their outputs. The fit's value stands in for a missing one."""
    outliers: Array
    """(n, L)"""
    information: Array
    """(P, P): what our own RLS begins with, the inverse of the textbook's P.

    It is the discounted sum of x x' plus the ridge. It is next to nothing if the warm-up's statistics are dropped.
    """

    @property
    def deviation(self) -> Array:
        """(L,): of each output's noise."""
        return np.sqrt(np.diag(self.noise_cov))
