"""This module solves the paper's hierarchical problem in a batch: it picks the least-squares fit that a prior prefers.

SciPy's optimisers are imported inside the functions, because they are slow to load and most runs have no prior.
"""

import numpy as np

from ...arrays import Array
from ..options import Prior
from .geometry import Geometry

_LOG_WEIGHT_LIMIT = 600.0
"""The natural logarithm of a ridge weight is searched for within plus and minus this, where exp does not overflow."""


def prefer(prior: Prior, system: Array, geometry: Geometry, free: int) -> Array:
    """Return the system that the `prior` prefers among all that fit the data as well as the least-squares `system`.

    A system is a matrix of coefficients, (regressors, outputs). `geometry` is the SVD of the regressors. The prior does
    not act on the last `free` rows, which hold the intercept. An l1 prior picks the least l1 norm. A box keeps a system
    that is within its bounds. Any other prior picks the least Euclidean norm. Where no least-squares fit lies within a
    box or a ball, the result is the best fit that does.
    """
    n_constrained = len(system) - free
    if prior.kind == "box":
        return _within_box(prior, system, geometry, n_constrained)
    if prior.kind == "l1":
        return _sparsest(system, geometry, n_constrained)

    null_space = geometry.unexcited.T
    null_part = np.linalg.lstsq(null_space[:n_constrained], system[:n_constrained])[0]
    smallest = system - null_space @ null_part
    if prior.kind == "ball" and np.linalg.norm(smallest[:n_constrained]) > prior.high:
        return _within_ball(prior.high, smallest, geometry, n_constrained)
    return smallest


def _sparsest(system: Array, geometry: Geometry, n_constrained: int) -> Array:
    """Return the coefficients that fit as `system` does and whose first `n_constrained` rows have the least l1 norm.

    This is basis pursuit, with one linear programme for each output. Each coefficient is split into a positive and a
    negative part. An output whose programme fails keeps its coefficients.
    """
    size = len(system)
    if geometry.rank == size:
        return system
    from scipy.optimize import linprog  # Imported here because it is slow to load, and seldom needed.

    excited = geometry.directions[: geometry.rank]
    cost = (np.arange(size) < n_constrained) / geometry.scale
    result = system.copy()
    for output, scaled in enumerate(system.T * geometry.scale):
        unit = np.abs(scaled).max()
        if not unit > 0:
            continue
        answer = linprog(
            np.tile(cost / cost.max(), 2), A_eq=np.hstack([excited, -excited]), b_eq=excited @ scaled / unit
        )
        if answer.success:
            change = unit * (answer.x[:size] - answer.x[size:]) - scaled
            # The solver meets its constraints only roughly. Keeping the null-space part leaves the fit exact.
            null_change = change - excited.T @ (excited @ change)
            result[:, output] += null_change / geometry.scale
    return result


def _within_box(prior: Prior, system: Array, geometry: Geometry, n_constrained: int) -> Array:
    """Return the best-fitting system whose first `n_constrained` rows lie between `prior.low` and `prior.high`.

    `system` (regressors, outputs) is the least-squares fit. Each output that breaks a bound is solved again, by
    bounded-variable least squares.
    """
    from scipy.optimize import lsq_linear  # Imported here because it is slow to load, and seldom needed.

    is_constrained = np.arange(len(system)) < n_constrained
    low = np.where(is_constrained, prior.low, -np.inf)
    high = np.where(is_constrained, prior.high, np.inf)
    root = geometry.root / geometry.scale
    result = system.copy()
    for output, coefficients in enumerate(system.T):
        if not ((coefficients < low) | (coefficients > high)).any():
            continue
        # The solver gets unknowns of at most about 1 in size, whatever the units of the data are.
        free_and_clipped = np.append(coefficients, np.clip(coefficients, low, high))
        largest_effect = np.abs(free_and_clipped * np.tile(geometry.scale, 2)).max()
        scale = geometry.scale / largest_effect
        answer = lsq_linear(root, root @ (coefficients * scale), (low * scale, high * scale), method="bvls")
        result[:, output] = np.clip(answer.x / scale, low, high)
    return result


def _within_ball(radius: float, system: Array, geometry: Geometry, n_constrained: int) -> Array:
    """Return the best-fitting system whose first `n_constrained` rows have a Frobenius norm of at most `radius`.

    `system` (regressors, outputs) is the least-squares fit. The answer is a ridge regression, with the weight that puts
    the coefficients on the sphere. The remaining rows, which hold the intercept, are refitted to suit them.
    """
    from scipy.optimize import brentq  # Imported here because it is slow to load, and seldom needed.

    root = geometry.root
    constrained_root = root[:, :n_constrained]
    free_root = root[:, n_constrained:]
    # This matrix says how far the free coefficients must move to make up for a change in the constrained ones.
    compensation = np.linalg.pinv(free_root) @ constrained_root
    _, singular_values, directions = np.linalg.svd(constrained_root - free_root @ compensation, full_matrices=False)
    information = (singular_values[:, None] / singular_values[0]) ** 2
    components = directions @ system[:n_constrained]

    def shrunk(log_weight: float) -> Array:
        """Return the ridge solution along the singular directions, for the weight exp(`log_weight`)."""
        return components * information / (information + np.exp(log_weight))

    if np.linalg.norm(shrunk(-_LOG_WEIGHT_LIMIT)) <= radius:
        return system
    log_weight = brentq(lambda each: np.linalg.norm(shrunk(each)) - radius, -_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT)
    constrained = directions.T @ shrunk(log_weight)
    constrained *= min(1.0, radius / float(np.linalg.norm(constrained)))
    free = system[n_constrained:] + compensation @ (system[:n_constrained] - constrained)
    return np.vstack([constrained, free])
