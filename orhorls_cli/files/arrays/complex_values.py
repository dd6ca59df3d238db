"""Complex arrays: NumPy's and h5py's own type, and the pairs of fields that MATLAB v7.3 and others write."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from .conventions import unpack

MATLAB_FIELDS = ("real", "imag")
_FIELD_NAMES = (MATLAB_FIELDS, ("r", "i"), ("re", "im"))


def _fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The names of the real and the imaginary field, if the type has those two alone."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _FIELD_NAMES:
        if names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def is_complex_type(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "c" or _fields(dtype) is not None


def unpack_complex(raw: Any, attributes: Mapping[str, Any], markers: list[float], what: str) -> Array:
    """`raw` (rows, columns) as (rows, 2 columns): each real part, and then its imaginary part.

    A gap or a marker in one part makes both NaN. The marker 0 must be in both, as any real number has it in one.
    """
    fields = _fields(raw.dtype)
    stored = (raw.real, raw.imag) if fields is None else (raw[fields[0]], raw[fields[1]])
    others = [marker for marker in markers if marker != 0]
    parts = np.stack([unpack(part, attributes, others, what) for part in stored], axis=-1)
    missing = ~np.isfinite(parts).all(axis=-1)
    if 0 in markers:
        missing |= ~parts.any(axis=-1)
    parts[missing] = np.nan
    return parts.reshape(len(raw), -1)
