"""This module holds the types that a batch fit of a window of rows starts from and returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask, product
from ..regressors import Layout
from .geometry import Geometry
from .medians import TINY
from .noise import NoiseStatistics

NEGLIGIBLE_WEIGHT = 1e-9
"""A least-squares weight of at most this is treated as 0, so that a huge outlier cannot act through a tiny weight."""
_HIGH_LEVERAGE = 3.0
"""A row has high leverage if its leverage is more than this many times the mean of the window's rows."""


class Centres(NamedTuple):
    """The offsets that are subtracted from the data before any arithmetic, so that large values cost no digits."""

    regressors: Array
    """The offset of each regressor, (regressors,). It is 0 for the intercept's column of ones."""
    outputs: Array
    """The offset of each output, (outputs,)."""


class Start(NamedTuple):
    """An estimate for a batch fit to begin from."""

    centres: Centres
    """The offsets that are subtracted from the regressors and the outputs before `system` applies."""
    system: Array
    """The coefficients, (regressors, outputs)."""
    deviation: Array
    """The standard deviation of the noise about `system`, (outputs,). It is 0 where it is unknown."""


@dataclass
class WindowFit:
    """The batch fit of a window (a run of consecutive rows of data), with the rows that it used.

    In the shapes below, *raw rows* are all rows of the window, and *rows* are only those that the fit could use.
    """

    usable: Mask
    """Which raw rows were used, (raw rows,). They have all of their inputs, some output, and no glitch in an input."""
    design: Array
    """The regressors less `centre`, with estimates in place of bad or missing lagged outputs, (rows, regressors)."""
    targets: Array
    """The outputs less `output_centre`, (rows, outputs). A missing reading is 0."""
    observed: Mask
    """Which entries have a reading, (rows, outputs)."""
    centre: Array
    """The offset that was subtracted from each regressor, (regressors,)."""
    output_centre: Array
    """The offset that was subtracted from each output, (outputs,)."""
    geometry: Geometry
    """The scales of the columns of `design`, and the directions in which they vary."""
    system: Array
    """The coefficients that predict `targets` from `design`, (regressors, outputs)."""
    noise: NoiseStatistics
    """The statistics of the residuals."""
    inlier: Array
    """Each entry's probability of being ordinary noise and not an outlier, (rows, outputs)."""
    weights: Array
    """The weight with which each entry should be learnt by least squares, (rows, outputs), from 0 to 1."""
    spread: Array
    """Each entry's noise deviation divided by the usual one of its output, (rows, outputs)."""
    tied: Mask
    """Which entries have a value that readings pile up on, as at a sensor's limit, (rows, outputs)."""
    glitched: Mask
    """Which raw rows were left out for a glitch in their inputs, (raw rows,)."""
    glitched_residual: Array
    """The residuals of over 6 noise deviations in the `glitched` rows, and 0 elsewhere, (raw rows, outputs)."""
    repaired: Array
    """The uncentred outputs with estimates in place of outliers and gaps, for use as lags, (raw rows, outputs).

    If the model has no lagged outputs, these are the readings as they came.
    """
    passes: int
    """How many times the rows were fitted, which measures the work that was done."""
    ridge: Array | None = None
    """The ridge penalty on each squared coefficient, (regressors, outputs), or None. `system` already allows for it."""

    @property
    def penalties(self) -> Array:
        """The ridge penalty on each squared coefficient, (regressors, outputs). Without a ridge it is all zeros."""
        return np.zeros_like(self.system) if self.ridge is None else self.ridge

    @cached_property
    def residual(self) -> Array:
        """The targets less their fitted values, (rows, outputs). It is 0 for a missing reading."""
        return np.where(self.observed, self.targets - product(self.design, self.system), 0.0)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns (rows, rank) that span the columns of `design`."""
        whitened = self.design @ self.geometry.whitener[:, : self.geometry.rank]
        return np.linalg.qr(whitened)[0]

    @cached_property
    def has_high_leverage(self) -> Mask:
        """A mask (rows,) of the rows with over 3 times the mean leverage. A fit follows even an outlier there."""
        leverage = (self.basis**2).sum(axis=1)
        return leverage > _HIGH_LEVERAGE * leverage.mean()

    def persistence(self, layout: Layout) -> Array:
        """Return the lag-one autocorrelation (regressors,) of the rows' influence on each coefficient.

        The influences are the columns of X (X' X)^-1, for the uncentred regressors X. Where both they and the noise are
        correlated from row to row, a standard error must be widened.
        """
        whitener = self.geometry.whitener[:, : self.geometry.rank]
        influence = self.design @ whitener @ (layout.uncentring(self.centre) @ whitener).T
        influence /= np.maximum(np.abs(influence).max(axis=0), TINY)
        lagged_products = (influence[1:] * influence[:-1]).sum(axis=0)
        return lagged_products / np.maximum((influence**2).sum(axis=0), 1.0)
