"""The proximal step of HO-RLS's prior."""

from typing import NamedTuple

from ...arrays import WIDTH, Array
from ...compiler.jit import inline
from ...compiler.simd import fma, larger, load, smaller, splat, store, total
from ..prox import soft_threshold

NONE, L1, L2, BOX, BALL = range(5)


class PriorStep(NamedTuple):
    """A prior in the update's coordinates. The intercept's entries leave it free."""

    kind: int
    first: Array  # (P, L): l1's thresholds, l2's shrinkage, the box's floor, or the ball's metric
    second: Array  # (P, L): the box's ceiling, or the ball's step sizes


@inline
def _project_on_ball(prior: PriorStep, half: Array, system: Array) -> None:
    """Find the multiplier m that puts half / (1 + m second) within the unit ball of the metric.

    Newton's method on 1 / norm, which is concave in m, rises to the root from m = 0.
    """
    multiplier = 0.0
    for _ in range(50):
        squares = slope = splat(0.0)
        for j in range(len(half)):
            for k in range(0, half.shape[1], WIDTH):
                step = load(prior.second, (j, k))
                shrink = 1.0 / fma(multiplier, step, 1.0)
                value = load(half, (j, k)) * shrink
                term = load(prior.first, (j, k)) * value * value
                squares, slope = squares + term, fma(term, step * shrink, slope)
                store(system, (j, k), value)
        norm = total(squares) ** 0.5
        if not norm > 1.0 + 1e-14:
            break
        multiplier += (norm - 1.0) * norm * norm / total(slope)


@inline
def apply_prior(prior: PriorStep, half: Array, system: Array) -> None:
    """system = prox(half)."""
    if prior.kind == BALL:
        _project_on_ball(prior, half, system)
        return
    for j in range(len(half)):
        for k in range(0, half.shape[1], WIDTH):
            value = load(half, (j, k))
            if prior.kind == L1:
                value = soft_threshold(value, load(prior.first, (j, k)))
            elif prior.kind == L2:
                value = value * load(prior.first, (j, k))
            elif prior.kind == BOX:
                value = smaller(larger(value, load(prior.first, (j, k))), load(prior.second, (j, k)))
            store(system, (j, k), value)
