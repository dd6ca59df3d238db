"""The ridge: a penalty on the size of the coefficients, which settles the directions that the inputs hardly excite.

Without it, least squares fills such a direction with amplified noise. The first row that does excite it then gets a
wild prediction, and a robust method rejects the very row that would have corrected the estimate.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..methods import Method
from ..options import AUTO, Options
from ..regressors import Layout
from .least_squares import NEGLIGIBLE_ROWS, LeastSquares
from .window_fit import WindowFit

_STRENGTHS = np.logspace(-24, 0, 241)
"""The candidates, in rows' worth of information. The cap of one row keeps a silent window from freezing the fit."""
_WELL_EXCITED_ROWS = 100.0
"""With this many rows' worth in its weakest direction, a window needs no ridge: the strongest would move it by 1%."""
_SHARE_WITH_FEEDBACK = 1e-3
"""With lagged outputs, a smaller model is no tamer one: the likeliest ridge can move its poles out of the unit circle
at no cost in one-step error. Such a model gets this share of it, which still keeps its predictions in range."""


def with_ridge(window: WindowFit, layout: Layout, method: Method, options: Options) -> WindowFit:
    """The window with the penalties that the options ask for, and with the system that they lead to."""
    if not options.ridge or (options.ridge == AUTO and _is_well_excited(window)):
        return window

    # A fit follows a row of high leverage even if it is an outlier, so such rows have no say in the ridge's strength.
    is_ordinary = ~window.has_high_leverage[:, None]
    blank = LeastSquares.blank(window.system, negligible_root(window, options))
    ordinary_fit = _with_entries(blank, window, window.weights * is_ordinary)
    if options.ridge == AUTO:
        penalties = _chosen_penalties(window, ordinary_fit, options.intercept, shared=not method.automatic)
        penalties *= _SHARE_WITH_FEEDBACK if layout.y_lags else 1.0
    else:
        penalties = given_penalties(layout, options)
        penalties *= options.forgetting ** len(window.design)  # it fades like a row from before the window
    fit = _with_entries(ordinary_fit.shrunk(penalties), window, window.weights * ~is_ordinary)
    return replace(window, system=fit.system, ridge=penalties)


def given_penalties(layout: Layout, options: Options) -> Array:
    """(P, L): the user's DELTA for every coefficient, and 0 for the intercept."""
    penalties = np.full((layout.size, layout.n_outputs), float(options.ridge))
    penalties[np.flatnonzero(layout.complex_parts)] /= 2  # the squares of their coefficients sum to 2 (|F|^2 + |G|^2)
    if layout.intercept:
        penalties[-1] = 0.0
    return penalties


def negligible_root(window: WindowFit, options: Options) -> Array:
    """(P, P): the root of information that is too little to change a fit of the window, but makes it solvable.

    The user's ridge does that for every coefficient but the intercept, and nothing may blur its value.
    """
    if not options.has_given_ridge:
        return window.geometry.floor(NEGLIGIBLE_ROWS)
    roots = np.sqrt(NEGLIGIBLE_ROWS * np.minimum(float(options.ridge), window.geometry.scale**2))
    return np.diag(roots)


def _is_well_excited(window: WindowFit) -> bool:
    weakest = window.geometry.spread.min(initial=np.inf)
    return bool(len(window.design) * weakest**2 >= _WELL_EXCITED_ROWS)


def _with_entries(fit: LeastSquares, window: WindowFit, weights: Array) -> LeastSquares:
    """`fit`, once it has learnt the window's entries with these `weights` (n, L)."""
    weights = np.where(weights > 1e-9, weights, 0.0)
    rows = weights.any(axis=1)
    if not rows.any():
        return fit
    design = window.design[rows]
    residual = np.where(weights[rows] > 0, window.targets[rows] - design @ fit.system, 0.0)
    return fit.absorb(design, residual, weights[rows])


def _chosen_penalties(window: WindowFit, fit: LeastSquares, intercept: bool, shared: bool) -> Array:
    """(P, L): a strength times the variance of each regressor, so that no column's units matter.

    With `shared`, all outputs get the same penalties, because they will share one information matrix.
    """
    variances = _variances(window, intercept)
    deviances = []
    for output, root in enumerate(fit.per_output()):
        coefficients = fit.system[:, output] / window.noise.deviation[output]
        root = _less_the_intercept(root) if intercept else root
        deviances.append(_deviances(root, coefficients, variances, fit.rows[output]))
    if shared:
        deviances = [np.sum(deviances, axis=0)] * len(deviances)
    strengths = _STRENGTHS[np.argmin(deviances, axis=1)]
    return np.outer(variances, strengths)


def _variances(window: WindowFit, intercept: bool) -> Array:
    """(P,): each regressor's mean square in the rows that are believed, about its mean if there is an intercept."""
    weights = window.inlier.mean(axis=1)
    weights = np.where(weights > 1e-9, weights, 0.0) / max(weights.sum(), 1.0)
    design = window.design
    if intercept:
        design = design - weights @ design
        design[:, -1] = 0.0
    return weights @ design**2


def _less_the_intercept(root: Array) -> Array:
    """The root (P, P) of the information that is left once the last coefficient, the intercept, has been fitted."""
    constant = root[:, -1] / np.linalg.norm(root[:, -1])
    return root - np.outer(constant, constant @ root)


def _deviances(root: Array, coefficients: Array, variances: Array, rows: float) -> Array:
    """For each strength d: -2 log of the marginal likelihood, if the scaled coefficients are normal of variance 1 / d.

    `root` (P, P) is that of one output's information X'X, and `coefficients` (P,) its least-squares solution in noise
    deviations. Take the eigenvalues s of the scaled information, the solution c along its eigenvectors, and the
    residual sum of squares r. Up to a constant the deviance is

        rows log(r + sum of s c^2 d / (d + s)) + sum of log(1 + s / d).
    """
    varying = variances > 0
    scale = np.sqrt(variances[varying])
    _, singular_values, directions = np.linalg.svd(root[:, varying] / scale, full_matrices=False)
    information = singular_values**2
    components = directions @ (coefficients[varying] * scale)

    # Part of real noise is distortion, which follows the inputs and never averages out. In a long window it would
    # pass for huge coefficients in the weakest directions. So no window counts for more than a default warm-up.
    counted_share = min(1.0, max(500, 5 * len(root)) / max(rows, 1.0))
    explained_squares = counted_share * information * components**2

    strengths = _STRENGTHS[:, None]
    residual_squares = max(rows - len(information), 1.0)
    lost_squares = (explained_squares * strengths / (strengths + information)).sum(axis=1)
    misfit = rows * np.log(residual_squares + lost_squares)
    complexity = np.log1p(information / strengths).sum(axis=1)
    return misfit + complexity
