"""The paper's mathematics in plain NumPy and CVXPY, written for clarity, to check the kernels against."""

import cvxpy
import numpy as np


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def mcp(values, weight, theta):
    size = np.abs(values)
    return np.where(size <= theta * weight, weight * size - size**2 / (2 * theta), theta * weight**2 / 2)


def _solve(objective):
    cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def lasso_by_cvxpy(residual, precision, weights):
    outliers = cvxpy.Variable(len(residual))
    _solve(cvxpy.sum_squares((residual - outliers) @ np.linalg.cholesky(precision)) / 2 + weights @ cvxpy.abs(outliers))
    return outliers.value


def joint_by_cvxpy(x, y, precision, weight):
    """The warm start's system and outliers."""
    system, outliers = cvxpy.Variable((x.shape[1], y.shape[1])), cvxpy.Variable(y.shape)
    misfit = (y - x @ system - outliers) @ np.linalg.cholesky(precision)
    _solve(cvxpy.sum_squares(misfit) / 2 + weight * cvxpy.sum(cvxpy.abs(outliers)))
    return system.value.T, outliers.value


def lasso(residual, precision, weight):
    """By proximal gradient descent, run until nothing moves."""
    step, outliers = 1 / np.linalg.norm(precision, 2), residual
    for _ in range(100_000):
        previous, outliers = outliers, soft(outliers + step * precision @ (residual - outliers), step * weight)
        if np.abs(outliers - previous).max() < 1e-14:
            break
    return outliers


def algorithm_1(x, y, precision, system, outlier, outlier_step, prox, alpha, forgetting, epsilon):
    """Yield each estimate. Row 0 is the paper's n0, for which the warm start gave `system` and `outlier`."""
    norm, count = np.linalg.norm(precision, 2), 1.0
    r_xx, r_yx, r_ox = np.outer(x[0], x[0]), np.outer(y[0], x[0]), np.outer(outlier, x[0])
    p = x[0] / np.linalg.norm(x[0])
    step = precision @ (system @ r_xx - r_yx + r_ox) / (norm * np.linalg.norm(r_xx, 2) + epsilon)
    half = system - alpha * step
    before, system = system, prox(half)
    yield system
    for x_n, y_n in zip(x[1:], y[1:], strict=True):
        outlier = outlier_step(y_n - system @ x_n)
        kept, count = forgetting * count, forgetting * count + 1
        r_xx = (kept * r_xx + np.outer(x_n, x_n)) / count
        r_yx = (kept * r_yx + np.outer(y_n, x_n)) / count
        r_ox = (kept * r_ox + np.outer(outlier, x_n)) / count
        p = r_xx @ p / np.linalg.norm(r_xx @ p)
        last_step, step = step, precision @ (system @ r_xx - r_yx + r_ox) / (norm * (p @ r_xx @ p) + epsilon)
        half = system + half - before + alpha * last_step - step
        before, system = system, prox(half)
        yield system


def full_weighted_rls(x, y, precision, system, information, outlier_step, forgetting):
    """Yield each estimate of textbook RLS on all L P coefficients, from the information kron(W, `information`)."""
    covariance, noise = np.linalg.inv(np.kron(precision, information)), np.linalg.inv(precision)
    for x_n, y_n in zip(x, y, strict=True):
        residual, rows = y_n - system @ x_n, np.kron(np.eye(len(y_n)), x_n)
        gain = covariance @ rows.T @ np.linalg.inv(forgetting * noise + rows @ covariance @ rows.T)
        system = system + (gain @ (residual - outlier_step(residual))).reshape(system.shape)
        covariance = (covariance - gain @ rows @ covariance) / forgetting
        covariance = (covariance + covariance.T) / 2
        yield system


def least_squares(x, y, forgetting=1.0):
    """Each output on the rows where it and every input are there."""
    rows = []
    for column in y.T:
        there = np.isfinite(column) & np.isfinite(x).all(axis=1)
        weights = np.sqrt(forgetting ** np.arange(there.sum())[::-1])
        rows.append(np.linalg.lstsq(x[there] * weights[:, None], column[there] * weights)[0])
    return np.array(rows)
