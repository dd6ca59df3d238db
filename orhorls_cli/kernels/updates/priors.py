"""This module applies the proximal map of HO-RLS's prior, which is line 12 of Slavakis and Banerjee's Algorithm 1."""

from typing import NamedTuple

from ...arrays import WIDTH, Array
from ...compiler.jit import inline
from ...compiler.simd import fma, larger, load, smaller, splat, store, total
from ..prox import soft_threshold

NONE = 0
"""The kind of prior that prefers no coefficients to any others, so that its proximal map changes nothing."""
L1 = 1
"""The kind of prior that prefers sparse coefficients. Its proximal map is soft thresholding."""
L2 = 2
"""The kind of prior that prefers small coefficients. Its proximal map shrinks each of them by a factor."""
BOX = 3
"""The kind of prior that bounds each coefficient. Its proximal map clips the coefficients to their bounds."""
BALL = 4
"""The kind of prior that bounds the sum of the squared coefficients. Its proximal map projects onto that ball."""

_MAX_NEWTON_STEPS = 50
"""The largest number of Newton steps in one projection onto a ball."""
_BALL_TOLERANCE = 1e-14
"""The projection onto the unit ball stops once the coefficients' weighted norm is at most 1 + this, for rounding."""


class PriorStep(NamedTuple):
    """The parameters of the proximal map of a prior on the coefficients of P regressors and L outputs.

    They apply to the coefficients of the regressors as HO-RLS has scaled them. The intercept's entries are set so that
    the map leaves it unchanged. An array that the kind does not use is (0, 0).
    """

    kind: int
    """NONE, L1, L2, BOX or BALL."""
    first: Array
    """(P, L): the thresholds of L1, the factors of L2, the lower bounds of BOX, or BALL's weight on each square."""
    second: Array
    """(P, L): the upper bounds of BOX, or BALL's relative step size for each coefficient."""


@inline
def _project_on_ball(prior: PriorStep, half_step: Array, system: Array) -> None:
    """Set `system` to the projection of `half_step` onto the ball in which sum(prior.first * system^2) <= 1.

    The projection is half_step / (1 + m prior.second), for the least Lagrange multiplier m >= 0 that puts it in the
    ball. Newton's method on 1 / norm, which is concave in m, rises to that m from 0.
    """
    multiplier = 0.0
    for _ in range(_MAX_NEWTON_STEPS):
        squared_norm = splat(0.0)
        slope = splat(0.0)  # This sums to minus half the derivative of the squared norm by the multiplier.
        for j in range(len(half_step)):
            for k in range(0, half_step.shape[1], WIDTH):
                step_size = load(prior.second, (j, k))
                shrinkage = 1.0 / fma(multiplier, step_size, 1.0)
                value = load(half_step, (j, k)) * shrinkage
                weighted_square = load(prior.first, (j, k)) * value * value
                squared_norm = squared_norm + weighted_square
                slope = fma(weighted_square, step_size * shrinkage, slope)
                store(system, (j, k), value)
        norm = total(squared_norm) ** 0.5
        if not norm > 1.0 + _BALL_TOLERANCE:
            break
        multiplier += (norm - 1.0) * norm * norm / total(slope)


@inline
def apply_prior(prior: PriorStep, half_step: Array, system: Array) -> None:
    """Set the coefficients `system` to the prior's proximal map of `half_step`, the result of a gradient step.

    Both are (regressors, outputs), with each axis padded to a multiple of 4.
    """
    if prior.kind == BALL:
        _project_on_ball(prior, half_step, system)
        return
    for j in range(len(half_step)):
        for k in range(0, half_step.shape[1], WIDTH):
            value = load(half_step, (j, k))
            if prior.kind == L1:
                value = soft_threshold(value, load(prior.first, (j, k)))
            elif prior.kind == L2:
                value = value * load(prior.first, (j, k))
            elif prior.kind == BOX:
                value = larger(value, load(prior.first, (j, k)))
                value = smaller(value, load(prior.second, (j, k)))
            store(system, (j, k), value)
