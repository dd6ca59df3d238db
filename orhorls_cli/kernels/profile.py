"""This module evaluates a *noise profile*, which says how the variance of an output's noise grows with its level.

A profile is an array (4, outputs) that comes from a fit of many rows at once. The constants below name its rows.
"""

from ..arrays import Array
from ..compiler.jit import inline
from ..compiler.simd import Vector, fma, load, magnitude, smaller

ORIGIN = 0
"""The row of a noise profile that holds the output level, less the output's constant offset, of the least noise.

A noise profile is an array (4, outputs) that says how each output's noise variance grows with its level.
"""
MIN_VARIANCE = 1
"""The row of a noise profile that holds the smallest noise variance, as a multiple of the usual one.

A noise profile is an array (4, outputs) that says how each output's noise variance grows with its level.
"""
SLOPE = 2
"""The row of a noise profile, an array (4, outputs), that holds how fast each output's noise grows with its level.

At the distance d from the level of least noise, the variance over the usual one is its minimum plus (slope d)^2, up to
a cap.
"""
MAX_VARIANCE = 3
"""The row of a noise profile that holds the largest noise variance, as a multiple of the usual one.

A noise profile is an array (4, outputs) that says how each output's noise variance grows with its level.
"""


@inline
def relative_variance(profile: Array, k: int, prediction: Vector, residual: Vector) -> Vector:
    """Return the noise variance of the outputs k to k + 3 in this row, as a multiple of their usual variance.

    The result is min(MIN_VARIANCE + (SLOPE d)^2, MAX_VARIANCE), where those names stand for rows of `profile` (4,
    outputs). d is the distance from ORIGIN, the level of least noise, to `prediction` (both less the output's constant
    offset), or twice the distance to the reading, `prediction` + `residual`, if that is less.
    """
    prediction_offset = prediction - load(profile, (ORIGIN, k))
    reading_offset = prediction_offset + residual
    distance = smaller(magnitude(prediction_offset), 2.0 * magnitude(reading_offset))
    growth = load(profile, (SLOPE, k)) * distance
    variance = fma(growth, growth, load(profile, (MIN_VARIANCE, k)))
    return smaller(variance, load(profile, (MAX_VARIANCE, k)))
