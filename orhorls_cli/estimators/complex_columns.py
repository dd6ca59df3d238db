"""Complex data for the real estimator: each complex column is given to it as its real and its imaginary part.

A real fit of those parts is the widely linear model y = F x + G conj(x).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Integers, Mask
from ..errors import InputError
from .options import Options, parse_prior
from .regressors import Layout

ComplexArray = NDArray[np.complex128]
REAL_SUFFIX = "_real"
IMAGINARY_SUFFIX = "_imag"


@dataclass(frozen=True)
class Splitting:
    """How the user's columns become real ones, their *parts*. The two parts of a complex column are neighbours."""

    is_complex: tuple[bool, ...]
    """For each of the user's columns."""

    @cached_property
    def mask(self) -> Mask:
        """`is_complex` as an array."""
        return np.array(self.is_complex, dtype=bool)

    @cached_property
    def owners(self) -> Integers:
        """(parts,): the column that each part belongs to."""
        return np.repeat(np.arange(self.n_columns), 1 + self.mask)

    @cached_property
    def real_at(self) -> Integers:
        """(columns,): the position of each column's real part."""
        return np.searchsorted(self.owners, np.arange(self.n_columns))

    @cached_property
    def imaginary_at(self) -> Integers:
        """(complex columns,): the position of each imaginary part."""
        return self.real_at[self.mask] + 1

    @property
    def n_columns(self) -> int:
        return len(self.is_complex)

    @property
    def n_parts(self) -> int:
        return len(self.owners)

    @property
    def any_complex(self) -> bool:
        return any(self.is_complex)

    def split(self, values: NDArray[Any]) -> Array:
        """(..., columns) as (..., parts). A value with one part missing is missing whole."""
        missing = complex(np.nan, np.nan)
        values = np.where(np.isfinite(values), values, missing)
        parts = np.empty((*values.shape[:-1], self.n_parts))
        parts[..., self.real_at] = values.real
        parts[..., self.imaginary_at] = values.imag[..., self.mask]
        return parts

    def join(self, parts: Array) -> NDArray[Any]:
        """(..., parts) as (..., columns). The result is real if no column is complex."""
        if not self.any_complex:
            return parts
        values = parts[..., self.real_at].astype(complex)
        values.imag[..., self.mask] = parts[..., self.imaginary_at]
        return values

    def total(self, parts: NDArray[Any]) -> NDArray[Any]:
        """(..., parts) as (..., columns), by adding the two parts of each complex column."""
        return np.add.reduceat(parts, self.real_at, axis=-1)

    def part_names(self, names: Sequence[str]) -> list[str]:
        parts = []
        for name, is_complex in zip(names, self.is_complex, strict=True):
            parts += [name + REAL_SUFFIX, name + IMAGINARY_SUFFIX] if is_complex else [name]
        return parts

    def column_names(self, part_names: Sequence[str]) -> list[str]:
        """The inverse of `part_names`."""
        firsts = [part_names[at] for at in self.real_at]
        pairs = zip(firsts, self.is_complex, strict=True)
        return [name.removesuffix(REAL_SUFFIX) if is_complex else name for name, is_complex in pairs]

    def real_covariance(self, covariance: NDArray[Any]) -> NDArray[Any]:
        """(parts, parts), from E[n n^H] of shape (columns, columns). A matrix of another shape is returned as it is.

        The noise is taken to be circular: each part of a complex column has half of its variance.
        """
        if covariance.shape != (self.n_columns, self.n_columns):
            return covariance
        parts = self.real_matrix(covariance, self)
        share = np.where(self.mask, 0.5, 1.0)[self.owners]
        return parts * np.sqrt(np.outer(share, share))

    def real_matrix(self, matrix: NDArray[Any], columns: "Splitting") -> Array:
        """The real matrix that does to parts what `matrix` (..., own columns, `columns`) does to complex values."""
        spread = matrix[..., self.owners[:, None], columns.owners].astype(complex)
        spread[..., columns.imaginary_at] *= 1j
        spread[..., self.imaginary_at, :] *= -1j
        return np.ascontiguousarray(spread.real)


class WidelyLinear(NamedTuple):
    """y = direct x + conjugate conj(x). Each is (outputs, columns of x)."""

    direct: ComplexArray
    conjugate: ComplexArray


@dataclass(frozen=True)
class ComplexColumns:
    """Which inputs and outputs are complex, and the real estimator's results in terms of them."""

    inputs: Splitting
    outputs: Splitting

    @classmethod
    def of(cls, inputs: Sequence[bool], outputs: Sequence[bool]) -> "ComplexColumns | None":
        """None if every column is real."""
        if not any(inputs) and not any(outputs):
            return None
        return cls(Splitting(tuple(map(bool, inputs))), Splitting(tuple(map(bool, outputs))))

    def regressors(self, layout: Layout) -> Splitting:
        """Of the regressors less the intercept, in the order of `layout`."""
        lagged_inputs = self.inputs.is_complex * (layout.x_lags + 1)
        lagged_outputs = self.outputs.is_complex * layout.y_lags
        return Splitting(lagged_inputs + lagged_outputs)

    def complex_regressors(self, layout: Layout) -> Mask:
        """(layout.size,): the real regressors that are a part of a complex one.

        The squares of their real coefficients sum to 2 (|F|^2 + |G|^2).
        """
        regressors = self.regressors(layout)
        return np.append(regressors.mask[regressors.owners], np.zeros(int(layout.intercept), dtype=bool))

    def check(self, options: Options) -> None:
        """Refuse the options that have no meaning for complex coefficients."""
        if parse_prior(options.prior).kind in ("box", "ball"):
            raise InputError(f"--prior {options.prior} bounds real coefficients, and these data are complex.")

    def coefficients(self, real: Array, columns: Splitting, unused: Mask) -> WidelyLinear:
        """F and G, from the real coefficients (output parts, parts of `columns`).

        With u the response to the real part of x and v to its imaginary part, F = (u - j v) / 2 and
        G = (u + j v) / 2. A real column has F = u and G = 0, and so has one whose imaginary part is `unused`.
        """
        responses = self.outputs.join(real.T).T.astype(complex)
        paired = _paired(columns, unused)
        u = responses[:, columns.real_at[paired]]
        v = responses[:, columns.real_at[paired] + 1]
        direct = responses[:, columns.real_at]
        conjugate = np.zeros_like(direct)
        direct[:, paired] = (u - 1j * v) / 2
        conjugate[:, paired] = (u + 1j * v) / 2
        return WidelyLinear(direct, conjugate)

    def standard_errors(self, real: Array, columns: Splitting, unused: Mask) -> ComplexArray:
        """Those of the real and the imaginary part of F, as the two parts of a complex number. G has the same.

        The noise in an output's real part is taken to be uncorrelated with that in its imaginary part.
        """
        joined = self.outputs.join(real.T).T.astype(complex)
        paired = _paired(columns, unused)
        u = joined[:, columns.real_at[paired]]
        v = joined[:, columns.real_at[paired] + 1]
        errors = joined[:, columns.real_at]
        errors.real[:, paired] = np.hypot(u.real, v.imag) / 2
        errors.imag[:, paired] = np.hypot(u.imag, v.real) / 2
        return errors


def _paired(columns: Splitting, unused: Mask) -> Mask:
    """(columns,): those that are complex, and whose imaginary part is not `unused` (parts,)."""
    paired = columns.mask.copy()
    paired[columns.mask] = ~unused[columns.imaginary_at]
    return paired
