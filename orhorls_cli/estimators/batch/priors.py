"""The paper's hierarchy, solved in a batch: among the least-squares fits, the one that the prior prefers."""

import numpy as np

from ...arrays import Array
from ..options import Prior
from .geometry import Geometry


def prefer(prior: Prior, system: Array, geometry: Geometry, free: int) -> Array:
    """Apply the prior to a least-squares `system` (P, L). Its last `free` rows, the intercept, are free.

    Where no least-squares fit satisfies a constraint, this is the best fit that does.
    """
    bound = len(system) - free
    if prior.kind == "box":
        return _within_box(prior, system, geometry, bound)
    if prior.kind == "l1":
        return _sparsest(system, geometry, bound)
    null = geometry.unexcited.T
    system = system - null @ np.linalg.lstsq(null[:bound], system[:bound])[0]
    if prior.kind == "ball" and np.linalg.norm(system[:bound]) > prior.high:
        return _within_ball(prior.high, system, geometry, bound)
    return system


def _sparsest(system: Array, geometry: Geometry, bound: int) -> Array:
    """Basis pursuit, one linear programme an output, with each coefficient split by its sign."""
    if geometry.rank == len(system):
        return system
    from scipy.optimize import linprog

    size = len(system)
    rows, cost = geometry.directions[: geometry.rank], (np.arange(size) < bound) / geometry.scale
    result = system.copy()
    for i, scaled in enumerate(system.T * geometry.scale):
        if (unit := np.abs(scaled).max()) > 0:
            answer = linprog(np.tile(cost / cost.max(), 2), A_eq=np.hstack([rows, -rows]), b_eq=rows @ scaled / unit)
            if answer.success:
                move = unit * (answer.x[:size] - answer.x[size:]) - scaled
                result[:, i] += (move - rows.T @ (rows @ move)) / geometry.scale
    return result


def _within_box(prior: Prior, system: Array, geometry: Geometry, bound: int) -> Array:
    from scipy.optimize import lsq_linear

    limited = np.arange(len(system)) < bound
    low, high = np.where(limited, prior.low, -np.inf), np.where(limited, prior.high, np.inf)
    rows, result = geometry.root / geometry.scale, system.copy()
    for i, column in enumerate(system.T):
        if ((column < low) | (column > high)).any():
            scale = (
                geometry.scale
                / np.abs(np.append(column, np.clip(column, low, high)) * np.tile(geometry.scale, 2)).max()
            )
            answer = lsq_linear(rows, rows @ (column * scale), (low * scale, high * scale), method="bvls")
            result[:, i] = np.clip(answer.x / scale, low, high)
    return result


def _within_ball(radius: float, system: Array, geometry: Geometry, bound: int) -> Array:
    """Ridge regression, with the weight that puts the coefficients on the sphere."""
    from scipy.optimize import brentq

    root = geometry.root
    profile = np.linalg.pinv(root[:, bound:]) @ root[:, :bound]
    _, values, vectors = np.linalg.svd(root[:, :bound] - root[:, bound:] @ profile, full_matrices=False)
    energy, parts = (values[:, None] / values[0]) ** 2, vectors @ system[:bound]

    def shrunk(log_weight: float) -> Array:
        return parts * energy / (energy + np.exp(log_weight))

    if np.linalg.norm(shrunk(-600.0)) <= radius:
        return system
    limited = vectors.T @ shrunk(brentq(lambda weight: np.linalg.norm(shrunk(weight)) - radius, -600.0, 600.0))
    limited *= min(1.0, radius / float(np.linalg.norm(limited)))
    return np.vstack([limited, system[bound:] + profile @ (system[:bound] - limited)])
