"""How an output's noise depends on its level.

The variance over the usual one is min(quietest + (slope d)^2, loudest). d is the prediction's distance from an
origin, or twice the reading's if that is less.
"""

from ..arrays import Array
from ..compiler.jit import inline
from ..compiler.simd import Vector, fma, load, magnitude, smaller

ORIGIN, QUIETEST, SLOPE, LOUDEST = range(4)
"""The rows of a profile (4, L)."""


@inline
def relative_variance(profile: Array, k: int, prediction: Vector, residual: Vector) -> Vector:
    ahead = prediction - load(profile, (ORIGIN, k))
    part = load(profile, (SLOPE, k)) * smaller(magnitude(ahead), 2.0 * magnitude(ahead + residual))
    return smaller(fma(part, part, load(profile, (QUIETEST, k))), load(profile, (LOUDEST, k)))
