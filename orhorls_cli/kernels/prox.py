"""Proximal maps and penalties, on vectors."""

from ..compiler.jit import inline
from ..compiler.simd import Vector, larger, magnitude, smaller, splat, where_above, with_sign


@inline
def clip(value: Vector, bound: Vector) -> Vector:
    return smaller(larger(value, 0.0 - bound), bound)


@inline
def soft_threshold(value: Vector, threshold: Vector) -> Vector:
    """argmin (o - value)^2 / 2 + threshold |o|."""
    return value - clip(value, threshold)


@inline
def mcp(value: Vector, weight: Vector, theta: float) -> Vector:
    """The minimax concave penalty: weight |o| - o^2 / (2 theta) up to |o| = theta weight, then constant."""
    size = smaller(magnitude(value), theta * weight)
    return size * (weight - (0.5 / theta) * size)


@inline
def mcp_prox(value: Vector, weight: Vector, theta: float, step: float) -> Vector:
    """argmin (o - value)^2 / 2 + step mcp(o).

    For step >= theta the problem is concave up to theta weight, so only 0 and `value` can win.
    """
    size = magnitude(value)
    if step < theta:
        shrunk = larger(size - step * weight, 0.0) * (theta / (theta - step))
        return with_sign(smaller(shrunk, size), value)
    return where_above(size, (step * theta) ** 0.5 * weight, value, splat(0.0))
