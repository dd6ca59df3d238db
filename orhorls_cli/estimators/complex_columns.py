"""This module presents complex data to the real estimator, as the real and the imaginary part of each column.

A real fit of those parts is the widely linear model y = F x + G conj(x). The classes here also turn the real
estimator's results back into F and G.

Pruning and priors act on the real model's coefficients, and not on F and G.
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
"""An array of complex numbers in double precision."""
REAL_SUFFIX = "_real"
"""Appended to a complex column's name, this names the column's real part."""
IMAGINARY_SUFFIX = "_imag"
"""Appended to a complex column's name, this names the column's imaginary part."""


@dataclass(frozen=True)
class Splitting:
    """How the user's columns are split into real columns, which are called *parts*.

    A real column is one part. A complex column is two neighbouring parts, with the real part first. So the columns
    (complex, real, complex) have five parts.
    """

    is_complex: tuple[bool, ...]
    """For each of the user's columns, whether it is complex."""

    @cached_property
    def mask(self) -> Mask:
        """`is_complex` as a boolean array of shape (columns,)."""
        return np.array(self.is_complex, dtype=bool)

    @cached_property
    def owners(self) -> Integers:
        """(parts,): for each real column after splitting (a part), the index of the user's column that it came from."""
        parts_per_column = 1 + self.mask
        return np.repeat(np.arange(self.n_columns), parts_per_column)

    @cached_property
    def real_at(self) -> Integers:
        """(columns,): the index, among the real columns after splitting, of each column's real part."""
        return np.searchsorted(self.owners, np.arange(self.n_columns))

    @cached_property
    def imaginary_at(self) -> Integers:
        """(complex columns,): the index, among the split columns, of each complex column's imaginary part."""
        return self.real_at[self.mask] + 1

    @property
    def n_columns(self) -> int:
        """The number of the user's columns, in which a complex column counts once."""
        return len(self.is_complex)

    @property
    def n_parts(self) -> int:
        """The number of real columns after splitting, in which a complex column counts twice."""
        return len(self.owners)

    @property
    def any_complex(self) -> bool:
        """Whether at least one column is complex, so that splitting changes the data."""
        return any(self.is_complex)

    def split(self, values: NDArray[Any]) -> Array:
        """Return `values` (..., columns) as (..., parts), splitting complex columns into real and imaginary parts.

        If either part is not finite, both become NaN.
        """
        missing = complex(np.nan, np.nan)
        values = np.where(np.isfinite(values), values, missing)
        parts = np.empty((*values.shape[:-1], self.n_parts))
        parts[..., self.real_at] = values.real
        parts[..., self.imaginary_at] = values.imag[..., self.mask]
        return parts

    def join(self, parts: Array) -> NDArray[Any]:
        """Undo `split`: merge the real and imaginary `parts` (..., parts) into complex columns (..., columns).

        If no column is complex, return `parts`.
        """
        if not self.any_complex:
            return parts
        values = parts[..., self.real_at].astype(complex)
        values.imag[..., self.mask] = parts[..., self.imaginary_at]
        return values

    def total(self, parts: NDArray[Any]) -> NDArray[Any]:
        """Return `parts` (..., parts) as (..., columns), by adding each complex column's real and imaginary part."""
        return np.add.reduceat(parts, self.real_at, axis=-1)

    def part_names(self, names: Sequence[str]) -> list[str]:
        """Return the columns' `names` after splitting: a complex z and a real u give z_real, z_imag and u."""
        parts = []
        for name, is_complex in zip(names, self.is_complex, strict=True):
            if is_complex:
                parts += [name + REAL_SUFFIX, name + IMAGINARY_SUFFIX]
            else:
                parts.append(name)
        return parts

    def column_names(self, part_names: Sequence[str]) -> list[str]:
        """Return the columns' names from those after splitting: z_real, z_imag and u give z and u."""
        names = []
        for index, is_complex in zip(self.real_at, self.is_complex, strict=True):
            name = part_names[index]
            names.append(name.removesuffix(REAL_SUFFIX) if is_complex else name)
        return names

    def real_covariance(self, covariance: NDArray[Any]) -> NDArray[Any]:
        """Return the covariance (parts, parts) of the noise's parts, from `covariance` = E[n n^H] (columns, columns).

        The parts are the real and imaginary parts of the columns. The noise is taken to be circular, so each part of a
        complex column has half of that column's variance. A matrix of any other shape is returned as it is.
        """
        if covariance.shape != (self.n_columns, self.n_columns):
            return covariance
        parts = self.real_matrix(covariance, self)
        variance_share = np.where(self.mask, 0.5, 1.0)[self.owners]
        return parts * np.sqrt(np.outer(variance_share, variance_share))

    def real_matrix(self, matrix: NDArray[Any], columns: "Splitting") -> Array:
        """Return the real matrix that acts on real and imaginary parts as `matrix` acts on complex values.

        This splitting describes the rows of `matrix` (..., rows, columns), and `columns` describes its columns.
        The result is (..., row parts, column parts). Between complex columns, a + jb becomes [[a, -b], [b, a]].
        """
        expanded = matrix[..., self.owners[:, None], columns.owners].astype(complex)
        expanded[..., columns.imaginary_at] *= 1j
        expanded[..., self.imaginary_at, :] *= -1j
        return np.ascontiguousarray(expanded.real)


class WidelyLinear(NamedTuple):
    """The two matrices of the widely linear model y = F x + G conj(x)."""

    direct: ComplexArray
    """F, (outputs, columns of x), which multiplies x."""
    conjugate: ComplexArray
    """G, (outputs, columns of x), which multiplies the conjugate of x."""


@dataclass(frozen=True)
class ComplexColumns:
    """Which inputs and outputs are complex. Its methods express the real estimator's results in those columns."""

    inputs: Splitting
    """How the user's inputs are split into real and imaginary parts."""
    outputs: Splitting
    """How the user's outputs are split into real and imaginary parts."""

    @classmethod
    def of(cls, inputs: Sequence[bool], outputs: Sequence[bool]) -> "ComplexColumns | None":
        """Build from one bool for each input and output, true if that column is complex. Return None if none is."""
        if not any(inputs) and not any(outputs):
            return None
        input_splitting = Splitting(tuple(map(bool, inputs)))
        output_splitting = Splitting(tuple(map(bool, outputs)))
        return cls(input_splitting, output_splitting)

    def regressors(self, layout: Layout) -> Splitting:
        """Return which regressors are complex: the inputs at each lag, then the lagged outputs, but no intercept."""
        lagged_inputs = self.inputs.is_complex * (layout.x_lags + 1)
        lagged_outputs = self.outputs.is_complex * layout.y_lags
        return Splitting(lagged_inputs + lagged_outputs)

    def complex_regressors(self, layout: Layout) -> Mask:
        """Return a mask (layout.size,) of the real regressors that are the real or imaginary part of a complex one.

        A ridge needs the mask, because the squares of those regressors' real coefficients sum to 2 (|F|^2 + |G|^2).
        """
        regressors = self.regressors(layout)
        is_complex_part = regressors.mask[regressors.owners]
        for_intercept = np.zeros(int(layout.intercept), dtype=bool)
        return np.append(is_complex_part, for_intercept)

    def check(self, options: Options) -> None:
        """Raise InputError if the prior in `options` bounds the coefficients, which has no meaning for complex ones."""
        if parse_prior(options.prior).kind in ("box", "ball"):
            raise InputError(f"--prior {options.prior} bounds real coefficients, and these data are complex.")

    def coefficients(self, real: Array, columns: Splitting, unused: Mask) -> WidelyLinear:
        """Return F and G of y = F x + G conj(x), from the `real` coefficients (output parts, parts of x).

        A part is a real column, or the real or imaginary part of a complex one. `columns` says which columns of x are
        complex, and `unused` (parts of x,) marks the parts that have always been 0. With u the response to the real
        part of x and v that to its imaginary part, F = (u - j v) / 2 and G = (u + j v) / 2. A real column has F = u and
        G = 0, and so has a column whose imaginary part is unused.
        """
        responses = self.outputs.join(real.T).T.astype(complex)
        has_both_parts = _uses_both_parts(columns, unused)
        u = responses[:, columns.real_at[has_both_parts]]
        v = responses[:, columns.real_at[has_both_parts] + 1]
        direct = responses[:, columns.real_at]
        conjugate = np.zeros_like(direct)
        direct[:, has_both_parts] = (u - 1j * v) / 2
        conjugate[:, has_both_parts] = (u + 1j * v) / 2
        return WidelyLinear(direct, conjugate)

    def standard_errors(self, real: Array, columns: Splitting, unused: Mask) -> ComplexArray:
        """Return the standard errors (outputs, columns of x) of F in y = F x + G conj(x). G has equal ones.

        The real part of each result is the standard error of the coefficient's real part, and likewise the imaginary.
        `real` (output parts, parts of x) holds the standard errors of the real coefficients, `columns` says which
        columns of x are complex, and `unused` (parts of x,) marks the real and imaginary parts that have always been 0.
        The noise in an output's real part is taken to be uncorrelated with that in its imaginary part.
        """
        joined = self.outputs.join(real.T).T.astype(complex)
        has_both_parts = _uses_both_parts(columns, unused)
        for_real_part = joined[:, columns.real_at[has_both_parts]]
        for_imaginary_part = joined[:, columns.real_at[has_both_parts] + 1]
        errors = joined[:, columns.real_at]
        errors.real[:, has_both_parts] = np.hypot(for_real_part.real, for_imaginary_part.imag) / 2
        errors.imag[:, has_both_parts] = np.hypot(for_real_part.imag, for_imaginary_part.real) / 2
        return errors


def _uses_both_parts(columns: Splitting, unused: Mask) -> Mask:
    """Return a mask (columns,) of the complex columns whose imaginary part is not marked in `unused` (parts,)."""
    has_both_parts = columns.mask.copy()
    has_both_parts[columns.mask] = ~unused[columns.imaginary_at]
    return has_both_parts
