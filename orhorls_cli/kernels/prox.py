"""This module holds the proximal maps of the l1 and minimax concave penalties, for SIMD vectors of four floats."""

from ..compiler.jit import inline
from ..compiler.simd import Vector, larger, magnitude, smaller, splat, where_above, with_sign


@inline
def clip(value: Vector, bound: Vector) -> Vector:
    """Return `value` limited to the interval from -`bound` to `bound`."""
    return smaller(larger(value, 0.0 - bound), bound)


@inline
def soft_threshold(value: Vector, threshold: Vector) -> Vector:
    """Return the l1 penalty's proximal map: the o that minimises (o - value)^2 / 2 + threshold |o|."""
    return value - clip(value, threshold)


@inline
def mcp(value: Vector, weight: Vector, theta: float) -> Vector:
    """Return the minimax concave penalty (MCP) of o = `value`.

    The penalty is weight |o| - o^2 / (2 theta) up to |o| = theta weight, and constant beyond that.
    """
    size = smaller(magnitude(value), theta * weight)
    return size * (weight - (0.5 / theta) * size)


@inline
def mcp_prox(value: Vector, weight: Vector, theta: float, step: float) -> Vector:
    """Return the minimax concave penalty's proximal map: the o that minimises (o - value)^2 / 2 + step mcp(o).

    For step < theta, the problem is convex and the map is firm thresholding. Otherwise the problem is concave up to
    |o| = theta weight, so only 0 or `value` can be the minimum, and the map is hard thresholding.
    """
    size = magnitude(value)
    if step < theta:
        soft_thresholded = larger(size - step * weight, 0.0)
        stretched = soft_thresholded * (theta / (theta - step))
        return with_sign(smaller(stretched, size), value)
    hard_threshold = (step * theta) ** 0.5 * weight
    return where_above(size, hard_threshold, value, splat(0.0))
