"""This module is Algorithm 1 of Slavakis and Banerjee, in plain NumPy.

The paper is "Robust Hierarchical-Optimization RLS Against Sparse Outliers". The comments give its line numbers, and
the names are its symbols. This file needs only NumPy, so a copy of it runs as it is:

    orhorls compare --methods my_copy.py:Algorithm1

The model is y = F x + o + v, with P regressors x, L outputs y, sparse outliers o and Gaussian noise v.
The code departs from the printed algorithm in these ways:

- The warm start solves the paper's equation (3). Line 2 has the factor 1 / (2 n0) on the squares instead of 1 / 2,
  with which one lambda would be n0 times as strong there as in line 8.
- The prior has a weight of its own, and by default each output has its own lambda.
- The solver of line 8 stops at a tolerance, or after a number of iterations.
- alpha may be 0.5, though the algorithm's header asks for more.
- The noise covariance is estimated from the warm-up if it is not given.
"""

from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

Array = NDArray[np.float64]

PRIOR_STEP_DEVIATIONS = 0.02
"""Sets the default weight of the l1 prior, by which soft thresholding shrinks each coefficient after every row.

weight = this x sqrt(least noise variance of an output / largest mean square of a regressor).
"""
FMHSDM_STEP = 0.55
"""Sets the step size of `Lasso`: mu = this / sqrt(least eigenvalue x largest eigenvalue of W).

W is the inverse noise covariance, scaled to a unit diagonal. The value affects only the speed.
"""


def soft(values: Array, threshold: Array | float) -> Array:
    """Return `values` moved towards 0 by `threshold`, but not past it.

    This is soft thresholding, the proximal map of `threshold` times the l1 norm.
    """
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0.0)


class Algorithm1:
    """Outlier-robust hierarchical-optimization RLS (HO-RLS), with the l1 norm as the outliers' penalty rho.

    Line numbers are those of Algorithm 1 in Slavakis and Banerjee, "Robust Hierarchical-Optimization RLS Against Sparse
    Outliers".

    The model is y = F x + outliers + noise, with L outputs and P regressors. The attribute `system` estimates F (L, P).

    Parameters
    ----------
    start
        The batch fit of the first rows. Its `system`, `outliers`, `x`, `y`, `noise_cov` and `forgetting` are used.
    threshold
        The size at which outliers begin, in standard deviations of the noise. Output i gets the weight
        lambda = `threshold` sqrt(W_ii), where W is the inverse of the noise covariance.
    outlier_weight
        One lambda for all outputs, in lines 2 and 8. If it is given, `threshold` is not used.
    prior
        The penalty g on the coefficients F, which is "none" or "l1".
    prior_weight
        lambda in lines 6 and 12. The paper writes one lambda for the outliers and the prior, though their units differ.
        By default, one proximal step moves a prediction by at most 0.02 deviations of the noise for each regressor.
    alpha, epsilon
        The paper's alpha and epsilon_varpi. A larger `epsilon` shortens every gradient step.
    max_iter, tol
        The solver of line 8 stops after `max_iter` iterations, or once its steps are within `tol` noise deviations.
    """

    follows_paper = True
    """Asks orhorls to fit the first rows with this class's own outlier penalty, and to give it `--paper`'s defaults."""
    grid = {"threshold": [0.1, 0.3, 0.6, 1.0, 1.5, 2.5, 5.0, 15.0, 50.0]}
    """The values of each setting that `compare --tune` tries."""

    def __init__(
        self,
        start: Any,
        threshold: float = 1.5,
        outlier_weight: float | None = None,
        prior: str = "none",
        prior_weight: float | None = None,
        alpha: float = 0.5,
        epsilon: float = 0.05,
        max_iter: int = 100,
        tol: float = 1e-6,
    ) -> None:
        if prior not in ("none", "l1"):
            raise ValueError(f"the prior must be none or l1, not {prior}")
        if not len(start.x):
            raise ValueError("Algorithm 1 begins with a fit of at least one row")
        self.gamma = start.forgetting
        self.alpha = alpha
        self.epsilon = epsilon
        if prior_weight is None:
            least_noise_variance = np.diag(start.noise_cov).min()
            largest_input_power = (start.x**2).mean(axis=0).max()
            prior_weight = PRIOR_STEP_DEVIATIONS * np.sqrt(least_noise_variance / largest_input_power)
        self.prior_weight = prior_weight if prior == "l1" else 0.0
        self.W = np.linalg.inv(start.noise_cov)  # the paper's R_vv^-1
        self.W_norm = norm(self.W, 2)
        weights = threshold * np.sqrt(np.diag(self.W)) if outlier_weight is None else outlier_weight
        self.lasso = Lasso(self.W, weights, max_iter, tol)

        F = start.system  # line 2: orhorls has already fitted F and the outliers to the warm-up
        o = start.outliers[-1]  # line 3

        # R_xx, R_yx and R_ox are running means of x x', y x' and o x'. They begin at the warm-up's last row, n0.
        # Gamma is the discounted number of rows in them, and p is the power method's top eigenvector of R_xx.
        x = start.x[-1]
        self.Gamma = 1.0
        self.R_xx = np.outer(x, x)
        self.R_yx = np.outer(start.y[-1], x)
        self.R_ox = np.outer(o, x)
        self.p = x / norm(x) if x.any() else np.ones(len(x))  # the paper leaves the first p open

        varpi = self.W_norm * norm(self.R_xx, 2) + epsilon  # line 4
        step = self.gradient(F) / varpi
        self.F_half = F - alpha * step  # line 5
        self.system = soft(self.F_half, self.prior_weight)  # line 6
        self.F_before = F
        self.step_before = step

    def gradient(self, F: Array) -> Array:
        """Return the gradient (L, P) of the loss l_n at F (L, P), which is W (F R_xx - R_yx + R_ox)."""
        return self.W @ (F @ self.R_xx - self.R_yx + self.R_ox)

    def update(self, x: Array, y: Array) -> Array:
        """Learn from one row, x (P,) and y (L,), and return its estimated outliers (L,).

        This is one pass of the loop that begins at line 7 of the published Algorithm 1. It replaces `system` with the
        new estimate.
        """
        F = self.system
        o = self.lasso.solve(y - F @ x)  # line 8

        self.Gamma = self.gamma * self.Gamma + 1
        self.R_xx += (np.outer(x, x) - self.R_xx) / self.Gamma
        self.R_yx += (np.outer(y, x) - self.R_yx) / self.Gamma
        self.R_ox += (np.outer(o, x) - self.R_ox) / self.Gamma

        q = self.R_xx @ self.p  # line 9
        self.p = q / norm(q) if q.any() else self.p
        varpi = self.W_norm * (self.p @ self.R_xx @ self.p) + self.epsilon  # line 10
        step = self.gradient(F) / varpi
        self.F_half = F + self.F_half - self.F_before + self.alpha * self.step_before - step  # line 11
        self.system = soft(self.F_half, self.prior_weight)  # line 12
        self.F_before = F
        self.step_before = step
        return o


class Lasso:
    """The solver that finds the sparse outliers o in a residual e, both (outputs,): line 8 of the paper's Algorithm 1.

    It minimises (e - o)' W (e - o) / 2 + sum_i weights_i |o_i|, where W (L, L) is the inverse of the noise covariance.
    The method is the Fejer-monotone hybrid steepest descent method (FMHSDM). The paper allows any solver, and names
    this one.

    o has two copies, u1 for the quadratic and u2 for the penalty. T replaces both by their mean, and T_a is the mean
    of T and the identity. An iteration is u <- prox(h), and then h <- h - T_a(the u before) + T(u). The iterations stop
    when both copies are within `tol` of their last mean, or after `max_iter`. The step mu and the first guess affect
    only the speed.
    """

    def __init__(self, W: Array, weights: Array | float, max_iter: int, tol: float) -> None:
        self.scale = np.sqrt(np.diag(W))  # the outputs are scaled so that W has a unit diagonal
        self.W = W / np.outer(self.scale, self.scale)
        self.weights = weights / self.scale
        eigenvalues = np.linalg.eigvalsh(self.W)
        self.mu = FMHSDM_STEP / np.sqrt(eigenvalues[0] * eigenvalues[-1])
        self.resolvent = np.linalg.inv(np.eye(len(W)) + self.mu * self.W)
        self.max_iter = max_iter
        self.tol = tol

    def solve(self, residual: Array) -> Array:
        """Return the outliers (L,) in the `residual` y - F x, in the units of y. An entry with no outlier gets 0."""
        e = residual * self.scale
        is_zero_optimal = (np.abs(self.W @ e) <= self.weights).all()
        if is_zero_optimal:
            return np.zeros_like(e)

        # The first guess is the answer for uncorrelated noise, with h as it would be if that guess were right.
        guess = soft(e, self.weights)
        bound = self.mu * self.weights
        pull = np.clip(self.mu * self.W @ (e - guess), -bound, bound)
        h1 = guess - pull
        h2 = guess + pull
        old_u1 = guess
        old_u2 = guess
        old_mean = guess
        for _ in range(self.max_iter):
            u1 = e + self.resolvent @ (h1 - e)
            u2 = soft(h2, bound)
            mean = (u1 + u2) / 2
            if np.abs(u1 - old_mean).max() <= self.tol and np.abs(u2 - old_mean).max() <= self.tol:
                break
            h1 += mean - (old_mean + old_u1) / 2
            h2 += mean - (old_mean + old_u2) / 2
            old_u1 = u1
            old_u2 = u2
            old_mean = mean
        return u2 / self.scale
