"""This module checks and converts the arrays that a Python user hands to an estimator, when they may be complex."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, as_real
from ..errors import InputError
from ..frames import is_frame
from .complex_columns import Splitting


def holds_complex(values: Any) -> bool:
    """Return whether `values` converts to an array of a complex type, even one whose imaginary parts are all 0."""
    try:
        return np.asarray(values).dtype.kind == "c"
    except ValueError:  # The rows differ in length. `as_real` explains that to the user later.
        return False


def as_numbers(values: Any, what: str) -> NDArray[Any]:
    """Return `values` as complex128 if their type is complex, and otherwise as float64. Masked entries become NaN.

    `what` names the values in an error message, as in "x".
    """
    if not holds_complex(values):
        return as_real(values, what)
    array = np.asarray(values, dtype=complex)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def real_covariance(noise_cov: Any) -> Any:
    """Return the user's noise covariance in a real form.

    A matrix E[n n^H] (outputs, outputs) with imaginary entries becomes the covariance of the outputs' real and
    imaginary parts, (2 outputs, 2 outputs). A matrix of complex type whose imaginary entries are all 0 becomes its
    real part. Anything else, None included, is returned as it is.
    """
    if noise_cov is None or not holds_complex(noise_cov):
        return noise_cov
    matrix = np.atleast_2d(noise_cov)
    if not matrix.imag.any():
        return matrix.real
    all_complex = Splitting(tuple(True for _ in matrix))
    return all_complex.real_covariance(matrix)


def column_kinds(values: Any, block: NDArray[Any]) -> list[bool]:
    """Return, for each column of `block` (rows, columns), whether it is complex.

    `values` is the user's object that `block` was converted from. A data frame has a type for each column, and those
    types decide. In anything else, all columns are complex or none is.
    """
    is_complex = block.dtype.kind == "c"
    if is_complex and is_frame(values) and hasattr(values, "columns"):
        return [dtype.kind == "c" for dtype in values.dtypes]
    n_columns = block.shape[1]
    return [is_complex] * n_columns


def checked_parts(block: NDArray[Any], splitting: Splitting, what: str) -> Array:
    """Return `block` (rows, columns) as real numbers, with each complex column split into real and imaginary part.

    Raises InputError, in which `what` names the block, if its number of columns is not that of `splitting`, or if
    a column that `splitting` takes to be real has an imaginary part.
    """
    if block.ndim != 2 or block.shape[1] != splitting.n_columns:
        raise InputError(f"{what} must have {splitting.n_columns} values a row, but its shape is {block.shape}.")
    real_columns = block[:, ~splitting.mask]
    if real_columns.imag[np.isfinite(real_columns)].any():
        raise InputError(
            f"{what} is complex in a column that was real in the first rows. Give those rows a complex type too."
        )
    return splitting.split(block)
