"""The arrays that a Python user hands to an estimator of complex data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, as_real
from ..errors import InputError
from ..frames import is_frame
from .complex_columns import Splitting


def holds_complex(values: Any) -> bool:
    try:
        return np.asarray(values).dtype.kind == "c"
    except ValueError:  # ragged, which `as_real` explains
        return False


def as_numbers(values: Any, what: str) -> NDArray[Any]:
    """`values` as complex128 if their type is complex, and otherwise as float64. Masked entries are NaN."""
    if not holds_complex(values):
        return as_real(values, what)
    array = np.asarray(values, dtype=complex)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def real_covariance(noise_cov: Any) -> Any:
    """That of the outputs' parts, if `noise_cov` is a complex matrix. Anything else is returned as it is."""
    if noise_cov is None or not holds_complex(noise_cov):
        return noise_cov
    matrix = np.atleast_2d(noise_cov)
    if not matrix.imag.any():
        return matrix.real
    return Splitting((True,) * len(matrix)).real_covariance(matrix)


def column_kinds(values: Any, block: NDArray[Any]) -> list[bool]:
    """Whether each column of `block` (n, columns) is complex. The types in the user's `values` decide."""
    is_complex = block.dtype.kind == "c"
    if is_complex and is_frame(values) and hasattr(values, "columns"):
        return [dtype.kind == "c" for dtype in values.dtypes]
    return [is_complex] * block.shape[1]


def checked_parts(block: NDArray[Any], splitting: Splitting, what: str) -> Array:
    """`block` (n, columns) as (n, parts)."""
    if block.ndim != 2 or block.shape[1] != splitting.n_columns:
        raise InputError(f"{what} must have {splitting.n_columns} values a row, but its shape is {block.shape}.")
    real_columns = block[:, ~splitting.mask]
    if real_columns.imag[np.isfinite(real_columns)].any():
        raise InputError(
            f"{what} is complex in a column that was real in the first rows. Give those rows a complex type too."
        )
    return splitting.split(block)
