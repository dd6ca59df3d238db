"""What a batch fit of a window of rows returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask, product
from ..regressors import Layout
from .geometry import Geometry
from .noise import Noise

_HIGH_LEVERAGE = 3.0
"""Times the mean leverage."""


class Centres(NamedTuple):
    """What is taken off the data before any arithmetic, so that large offsets cost no digits."""

    regressors: Array
    outputs: Array


class Start(NamedTuple):
    """An estimate for a fit to begin from."""

    centres: Centres
    system: Array
    """(P, L)"""
    deviation: Array
    """(L,): of the noise about it, or 0 where it knows nothing."""


@dataclass
class WindowFit:
    """A window's usable rows and their fit. Regressors and outputs have their centres taken off."""

    usable: Mask
    """Which of the raw rows these are."""
    design: Array
    targets: Array
    observed: Mask
    centre: Array
    output_centre: Array
    geometry: Geometry
    system: Array
    """(P, L)"""
    noise: Noise
    inlier: Array
    """Each entry's probability of being noise."""
    weights: Array
    """How much to learn from it."""
    spread: Array
    """Its noise deviation over its output's."""
    tied: Mask
    glitched: Mask
    """Which of the raw rows were left out for a glitch in their inputs."""
    stray: Array
    """(raw rows, L): the large residuals of those rows."""
    repaired: Array
    """Every raw row's outputs, as they should enter the lags."""
    passes: int
    """How often the rows were fitted, which measures the work."""
    ridge: Array | None = None
    """(P, L): the penalty on each squared coefficient, which `system` has been shrunk by. None if there is none."""

    @property
    def penalties(self) -> Array:
        """`ridge`, or zeros."""
        return np.zeros_like(self.system) if self.ridge is None else self.ridge

    @cached_property
    def residual(self) -> Array:
        return np.where(self.observed, self.targets - product(self.design, self.system), 0.0)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the design."""
        return np.linalg.qr(self.design @ self.geometry.whitener[:, : self.geometry.rank])[0]

    @cached_property
    def has_high_leverage(self) -> Mask:
        """(n,): the rows that least squares follows closely, whether or not they are outliers."""
        leverage = (self.basis**2).sum(axis=1)
        return leverage > _HIGH_LEVERAGE * leverage.mean()

    def persistence(self, layout: Layout) -> Array:
        """(P,): the lag-one autocorrelation of each coefficient's influence, the columns of X (X' X)^-1."""
        whitener = self.geometry.whitener[:, : self.geometry.rank]
        influence = self.design @ whitener @ (layout.uncentring(self.centre) @ whitener).T
        influence /= np.maximum(np.abs(influence).max(axis=0), 1e-300)
        return (influence[1:] * influence[:-1]).sum(axis=0) / np.maximum((influence**2).sum(axis=0), 1.0)
