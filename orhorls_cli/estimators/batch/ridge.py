"""This module adds the ridge: a penalty on the squared coefficients, which settles barely excited directions.

Radio and sound fill only part of the band, so some combinations of the regressors hardly vary. Least squares fills such
a direction with amplified noise. The first row that does excite it then gets a wild prediction, and a robust method
rejects the very row that would have corrected the estimate. The ridge prevents that. It never acts on the intercept.

`--ridge` takes three kinds of value:

- 0 means no penalty.
- A number DELTA gives the penalty DELTA |F|^2 on the system F, in the user's units. For complex data it is
  DELTA (|F|^2 + |G|^2), where G acts on the conjugate regressors. This is the textbook's start of RLS from
  P = I / DELTA, so forgetting wears it away.
- `auto` chooses the penalty anew at every batch fit, by empirical Bayes. The regressors are scaled to unit variance, so
  that no column's units matter. Their coefficients are taken to be normal, with the noise's variance divided by a
  strength d, and the d with the greatest marginal likelihood is used. There is no penalty if every direction is well
  excited.

Under `auto`, outliers and rows of high leverage have no say in d, because a fit follows a row of high leverage even if
it is an outlier. A long window counts for no more than a default warm-up, because distortion never averages out, and
would pass for huge coefficients in the weakest directions. What forgetting takes of this ridge is put back, centred on
the present estimate. So the weak directions stay tame, and an input that goes quiet keeps its coefficient.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..methods import Method
from ..options import AUTO, Options
from ..regressors import Layout
from .least_squares import NEGLIGIBLE_ROWS, LeastSquares
from .window_fit import NEGLIGIBLE_WEIGHT, WindowFit

_STRENGTHS = np.logspace(-24, 0, 241)
"""The strengths that `--ridge auto` chooses from. A coefficient's penalty is strength x its regressor's variance.

The largest, 1, weighs as much as one row of data. A stronger ridge, chosen while the inputs are silent, would keep the
estimate from moving.
"""
_WELL_EXCITED_ROWS = 100.0
"""`--ridge auto` adds no ridge if every nonzero eigenvalue of X' X is at least this, for regressors X of unit RMS.

Even the strongest ridge, which adds 1 to those eigenvalues, would then move the fit by under 1%.
"""
_SHARE_WITH_FEEDBACK = 1e-3
"""With lagged outputs, the ridge that `--ridge auto` finds is multiplied by this. It still keeps predictions in range.

The whole ridge can move the poles out of the unit circle at no cost in one-step error, as on a plant under a
controller.
"""
_WARM_UP_ROWS = 500
"""When `--ridge auto` weighs the evidence, the data count as at most n rows, the length of a default initial fit.

n = max(`_WARM_UP_ROWS`, `_WARM_UP_ROWS_PER_REGRESSOR` * regressors).
"""
_WARM_UP_ROWS_PER_REGRESSOR = 5
"""When `--ridge auto` weighs the evidence, the data count as at most max(`_WARM_UP_ROWS`, this x regressors) rows."""


def with_ridge(window: WindowFit, layout: Layout, method: Method, options: Options) -> WindowFit:
    """Return a copy of the batch fit `window`, with its coefficients solved again under the ridge in `options.ridge`.

    `window` itself is returned if the ridge is 0, or if it is `auto` and every direction is well excited.
    """
    if not options.ridge or (options.ridge == AUTO and _is_well_excited(window)):
        return window

    # A fit follows a row of high leverage even if it is an outlier, so such rows have no say in the ridge's strength.
    is_ordinary = ~window.has_high_leverage[:, None]
    blank = LeastSquares.blank(window.system, negligible_root(window, options))
    ordinary_fit = _with_entries(blank, window, window.weights * is_ordinary)
    if options.ridge == AUTO:
        penalties = _chosen_penalties(window, ordinary_fit, options.intercept, shared=not method.automatic)
        if layout.y_lags:
            penalties *= _SHARE_WITH_FEEDBACK
    else:
        penalties = given_penalties(layout, options)
        # A given ridge is forgotten like a row that came just before the window.
        penalties *= options.forgetting ** len(window.design)
    fit = _with_entries(ordinary_fit.shrunk(penalties), window, window.weights * ~is_ordinary)
    return replace(window, system=fit.system, ridge=penalties)


def given_penalties(layout: Layout, options: Options) -> Array:
    """Return the penalty on each squared coefficient (regressors, outputs), for a number DELTA in `options.ridge`.

    The penalty is DELTA, or 0 for the intercept. It is DELTA / 2 for the real or imaginary part of a complex regressor,
    because the squares of those coefficients sum to 2 (|F|^2 + |G|^2), in the complex model y = F x + G conj(x).
    """
    penalties = np.full((layout.size, layout.n_outputs), float(options.ridge))
    penalties[np.flatnonzero(layout.complex_parts)] /= 2
    if layout.intercept:
        penalties[-1] = 0.0
    return penalties


def negligible_root(window: WindowFit, options: Options) -> Array:
    """Return a triangular R (regressors, regressors) whose R' R is a ridge just big enough to make `window` solvable.

    It is too little to change the fit. If the user gave a number for the ridge, it is also negligible beside that
    number, whose effect must stay exact.
    """
    if not options.has_given_ridge:
        return window.geometry.floor(NEGLIGIBLE_ROWS)
    roots = np.sqrt(NEGLIGIBLE_ROWS * np.minimum(float(options.ridge), window.geometry.scale**2))
    return np.diag(roots)


def _is_well_excited(window: WindowFit) -> bool:
    """Return whether every nonzero eigenvalue of X' X is at least 100, for the regressors X scaled to an RMS of 1."""
    weakest = window.geometry.spread.min(initial=np.inf)
    return bool(len(window.design) * weakest**2 >= _WELL_EXCITED_ROWS)


def _with_entries(fit: LeastSquares, window: WindowFit, weights: Array) -> LeastSquares:
    """Return `fit` after it has also learnt the readings in `window`, with these `weights` (rows, outputs)."""
    weights = np.where(weights > NEGLIGIBLE_WEIGHT, weights, 0.0)
    rows = weights.any(axis=1)
    if not rows.any():
        return fit
    design = window.design[rows]
    residual = np.where(weights[rows] > 0, window.targets[rows] - design @ fit.system, 0.0)
    return fit.absorb(design, residual, weights[rows])


def _chosen_penalties(window: WindowFit, fit: LeastSquares, intercept: bool, shared: bool) -> Array:
    """Return the penalties (regressors, outputs) of greatest marginal likelihood, given the unpenalised `fit`.

    Each penalty is a strength, chosen for its output from `_STRENGTHS`, times its regressor's variance, so that no
    column's units matter. With `shared`, all outputs get the same strength, which a method needs if they share one
    information matrix.
    """
    variances = _regressor_variances(window, intercept)
    deviances = []
    for output, root in enumerate(fit.per_output()):
        coefficients = fit.system[:, output] / window.noise.deviation[output]
        if intercept:
            root = _without_intercept(root)
        deviances.append(_deviances(root, coefficients, variances, fit.rows[output]))
    if shared:
        total = np.sum(deviances, axis=0)
        deviances = [total for _ in deviances]
    strengths = _STRENGTHS[np.argmin(deviances, axis=1)]
    return np.outer(variances, strengths)


def _regressor_variances(window: WindowFit, intercept: bool) -> Array:
    """Return each regressor's mean square (regressors,), with each row weighted by its mean inlier probability.

    With an `intercept`, the squares are taken about the weighted mean, and the intercept's own result is 0.
    """
    weights = window.inlier.mean(axis=1)
    weights = np.where(weights > NEGLIGIBLE_WEIGHT, weights, 0.0) / max(weights.sum(), 1.0)
    design = window.design
    if intercept:
        design = design - weights @ design
        design[:, -1] = 0.0
    return weights @ design**2


def _without_intercept(root: Array) -> Array:
    """Return an S for which S' S is the information left about the other coefficients once the intercept is fitted.

    `root` (regressors, regressors) is a root R of the information R' R. Its last column belongs to the intercept.
    """
    constant = root[:, -1] / np.linalg.norm(root[:, -1])
    return root - np.outer(constant, constant @ root)


def _deviances(root: Array, coefficients: Array, variances: Array, rows: float) -> Array:
    """Return -2 log of one output's marginal likelihood, up to a constant, for each ridge strength d in `_STRENGTHS`.

    `root` (regressors, regressors) is an R with R' R = X' X, the output's information, which rests on `rows` rows.
    `coefficients` (regressors,) is its least-squares solution, divided by the noise deviation. The regressors are
    scaled by the square roots of their `variances`, and the scaled coefficients have a normal prior of variance 1 / d.

    With the eigenvalues s of the scaled information, the solution's components c along its eigenvectors, and the
    residual sum of squares r, the deviance is

        rows log(r + sum of s c^2 d / (d + s)) + sum of log(1 + s / d).
    """
    varying = variances > 0
    scale = np.sqrt(variances[varying])
    _, singular_values, directions = np.linalg.svd(root[:, varying] / scale, full_matrices=False)
    information = singular_values**2
    components = directions @ (coefficients[varying] * scale)

    # Part of real noise is distortion, which follows the inputs and never averages out. In a long window it would
    # pass for huge coefficients in the weakest directions. So the data count as at most `warm_up_rows` rows.
    warm_up_rows = max(_WARM_UP_ROWS, _WARM_UP_ROWS_PER_REGRESSOR * len(root))
    counted_share = min(1.0, warm_up_rows / max(rows, 1.0))
    explained_squares = counted_share * information * components**2

    strengths = _STRENGTHS[:, None]
    residual_squares = max(rows - len(information), 1.0)
    lost_squares = (explained_squares * strengths / (strengths + information)).sum(axis=1)
    misfit = rows * np.log(residual_squares + lost_squares)
    complexity = np.log1p(information / strengths).sum(axis=1)
    return misfit + complexity
