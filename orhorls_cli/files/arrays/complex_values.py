"""This module reads complex arrays, stored in NumPy's own type or, as MATLAB v7.3 does, in a pair of fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from .conventions import unpack

MATLAB_FIELDS = ("real", "imag")
"""MATLAB v7.3 stores a complex number as a record with these two fields."""
_FIELD_PAIRS = (MATLAB_FIELDS, ("r", "i"), ("re", "im"))
"""A record whose only fields are one of these (real, imaginary) pairs, in any letter case, is a complex number."""


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Return the names of the real and the imaginary field, or None if the type is not a record of just those two."""
    names_by_lower_case = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _FIELD_PAIRS:
        if names_by_lower_case.keys() == {real, imaginary}:
            return names_by_lower_case[real], names_by_lower_case[imaginary]
    return None


def is_complex_type(dtype: np.dtype[Any]) -> bool:
    """Return whether the type is one of NumPy's complex types, or a record of a real and an imaginary field."""
    return dtype.kind == "c" or _complex_fields(dtype) is not None


def unpack_complex(raw: Any, attributes: Mapping[str, Any], markers: list[float], what: str) -> Array:
    """Return the complex array `raw` (rows, columns) as floats (rows, 2 * columns), with real and imaginary in turn.

    Each component is decoded by the netCDF `attributes`. `markers` are the numbers that the user declared, with
    `--missing`, to mean "no reading", and `what` names the array in errors. A missing value or a marker in either
    component makes both NaN. The marker 0 is an exception: it must be in both components, since every real number has
    an imaginary part of 0.
    """
    fields = _complex_fields(raw.dtype)
    if fields is None:
        raw_components = (raw.real, raw.imag)
    else:
        real_field, imaginary_field = fields
        raw_components = (raw[real_field], raw[imaginary_field])

    nonzero_markers = [marker for marker in markers if marker != 0]
    components = [unpack(component, attributes, nonzero_markers, what) for component in raw_components]
    pairs = np.stack(components, axis=-1)
    is_missing = ~np.isfinite(pairs).all(axis=-1)
    if 0 in markers:
        is_missing |= ~pairs.any(axis=-1)
    pairs[is_missing] = np.nan
    return pairs.reshape(len(raw), -1)
