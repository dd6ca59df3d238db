"""This module sets up hierarchical-optimisation RLS (HO-RLS), Algorithm 1 of Slavakis and Banerjee's paper.

HO-RLS takes one gradient step for each row, of length 1 / varpi, and then applies the prior's proximal map. Rxx is the
mean of x x', W is the inverse noise covariance, and varpi is a little more than |W| |Rxx|. Gradient steps are slow on
inputs that move together, so the recursion runs in one of three kinds of coordinates:

- With no prior, the inputs are whitened. W is dropped, because it does not move the least-squares solution.
- With a prior, the inputs and outputs are only scaled, because the prior's proximal map must stay separable.
- Without preconditioning (`--literal`), nothing is changed, and the recursion is Algorithm 1 to the letter.

By default, the epsilon that is added to varpi is scaled to the data. The paper's value of 0.05 has units, and would all
but stop the learning on large outputs. Under forgetting, HO-RLS is slightly less accurate than RLS, because one
gradient step a row lags behind the exact solution.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, padded, padded_zeros
from ...kernels.updates import priors
from ...kernels.updates.ho_rls import AGE, COUNT, VARPI, HoRls, HoSettings
from ..batch.geometry import Geometry
from ..batch.noise import NoiseStatistics
from ..batch.priors import prefer
from ..options import Options, Prior, parse_prior

PRIOR_KINDS = {"none": priors.NONE, "l1": priors.L1, "l2": priors.L2, "box": priors.BOX, "ball": priors.BALL}
"""For each kind of prior, the integer by which the compiled code knows it."""
_DEFAULT_PRIOR_PULL = 0.02
"""The default weight of an l1 prior is this / p, where p is the most that one coefficient's proximal step of weight 1
moves a typical prediction, in noise standard deviations. An l2 prior's weight is set to the same bound.
"""
_VARPI_MARGIN = 1.05
"""The inverse gradient step size is this * |W| |Rxx| + epsilon, since the power method puts |Rxx| a little too low.

W is the inverse noise covariance, Rxx is the mean of x x', and |.| is the spectral norm.
"""
_RELATIVE_EPSILON = 1e-6
"""The default epsilon, which is added to the inverse gradient step size, is this * |W| * the regressors' mean variance.

|W| is the spectral norm of the inverse noise covariance.
"""
_MIN_TOTAL_VARIANCE = 1e-100
"""This is added to the regressors' total variance, so that the inverse step size is positive even if all are 0."""
_WHITENED_LEAK = 0.1
"""With whitened inputs, each row multiplies the momentum term of hierarchical-optimisation RLS by at most 1 - this.
There is no prior then, so this damping moves no fixed point.
"""
_SCALED_LEAK = 1e-3
"""With a prior, each row multiplies the momentum term of hierarchical-optimisation RLS by at most 1 - this. That lets
about this share of the prior's pull bias the fit.
"""
_MIN_WHITENING_AGE = 100.0
"""A whitening of the inputs that still nearly fits is kept for about max(this, 5 * regressors) rows, then redone."""
_WHITENING_AGE_PER_REGRESSOR = 5.0
"""A whitening of the inputs that still nearly fits is kept for about max(100, this * regressors) rows, then redone."""
_EIGENVALUE_TIE = 1e-6
"""The power method starts on the first axis if the variance there is at least (1 - this) * the largest eigenvalue."""
_MIN_WHITENED_EIGENVALUE = 1e-12
"""For whitening, the eigenvalues of the mean of x x' are raised to this share of the largest, to avoid dividing by 0.
"""
_ROUNDING_EIGENVALUE = 1e-14
"""An eigenvalue of the mean of x x' that is at most this share of the largest is rounding error, and is set to 0."""


class _HoCoordinates(NamedTuple):
    """The coordinates of the hierarchical-optimisation RLS update, and the residuals' weight in its gradient."""

    basis: Array
    """(regressors, regressors): a row of centred regressors times this matrix is in the update's coordinates."""
    inverse_basis: Array
    """(regressors, regressors): this matrix times coefficients in the user's units is in the update's coordinates."""
    precision: Array
    """(outputs, outputs): W, the inverse noise covariance, after scaling. It is (0, 0) if the gradient omits W."""
    precision_norm: float
    """The spectral norm of the scaled inverse noise covariance, or 1 if the gradient omits that matrix."""


def _scales(options: Options, geometry: Geometry, noise: NoiseStatistics) -> tuple[Array, Array]:
    """Return what the regressors (regressors,) and the outputs (outputs,) are divided by when they are not whitened.

    Those are each regressor's root mean square, and 1 / sqrt(W_ii) for the inverse noise covariance W. Without
    preconditioning they are all 1.
    """
    if not options.precondition:
        return np.ones_like(geometry.scale), np.ones_like(noise.deviation)
    _, precision_scale = noise.scaled_precision()
    return geometry.scale, 1 / precision_scale


def _relative_step_sizes(options: Options, geometry: Geometry, noise: NoiseStatistics) -> Array:
    """Return the relative length (regressors, outputs) of each coefficient's gradient step, in the user's units.

    Scaling makes it proportional to (output scale / regressor scale)^2. The lengths have a geometric mean of 1. An
    intercept is left out of that mean and gets 0, so that no prior acts on it.
    """
    regressor_scale, output_scale = _scales(options, geometry, noise)
    log_steps = 2 * (np.log(output_scale) - np.log(regressor_scale)[:, None])
    n_coefficients = len(log_steps) - options.intercept
    steps = np.exp(log_steps - log_steps[:n_coefficients].mean())
    steps[n_coefficients:] = 0.0
    return steps


def default_prior_weight(options: Options, geometry: Geometry, noise: NoiseStatistics, system: Array) -> float | None:
    """Return the default weight of an l1 or l2 prior, or None for any other prior.

    The weight keeps the prior's pull on a prediction well below the noise, so that the prior causes no false outliers.
    The l2 prior pulls in proportion to the coefficients, which are taken to be `system` (regressors, outputs).
    """
    kind = parse_prior(options.prior).kind
    steps = _relative_step_sizes(options, geometry, noise)
    # This is how far one l1 step of weight 1 on each coefficient moves a typical prediction, in noise deviations.
    unit_pull = steps * geometry.scale[:, None] / noise.deviation
    if kind == "l1":
        return _DEFAULT_PRIOR_PULL / float(unit_pull.max())
    if kind == "l2":
        # The gradient of f^2 is 2 f. Taking at least `steps` also bounds the share by which a step shrinks f.
        return 0.5 * _DEFAULT_PRIOR_PULL / float(np.maximum(unit_pull * np.abs(system), steps).max())
    return None


def _prior_step(prior: Prior, options: Options, geometry: Geometry, noise: NoiseStatistics) -> priors.PriorStep:
    """Return the parameters of the proximal map of `prior`, in the scaled coordinates that the recursion runs in.

    There, each coefficient is the user's times its regressor's scale. The intercept is left free.
    """
    steps = _relative_step_sizes(options, geometry, noise)
    regressor_scale, _ = _scales(options, geometry, noise)
    scale = regressor_scale[:, None]
    weight = options.prior_weight or 0.0
    is_constrained = steps > 0
    unused = padded_zeros(0, 0)
    if prior.kind == "l1":
        thresholds = weight * steps * scale
        return priors.PriorStep(priors.L1, padded(thresholds), unused)
    if prior.kind == "l2":
        shrinkage = 1 / (1 + 2 * weight * steps)
        return priors.PriorStep(priors.L2, padded(shrinkage), unused)
    if prior.kind == "box":
        low = np.where(is_constrained, prior.low * scale, -np.inf)
        high = np.where(is_constrained, prior.high * scale, np.inf)
        return priors.PriorStep(priors.BOX, padded(low), padded(high))
    if prior.kind == "ball":
        metric = is_constrained / (scale * prior.high) ** 2
        return priors.PriorStep(priors.BALL, padded(metric), padded(steps))
    return priors.PriorStep(priors.NONE, unused, unused)


def ho_settings(
    options: Options, *, precision_norm: float, margin: float, epsilon: float, leak: float, min_age: float
) -> HoSettings:
    """Return the constants of hierarchical-optimisation RLS: those in `options`, and these from the data.

    The inverse step size is varpi = `margin` `precision_norm` |Rxx| + `epsilon`, where `precision_norm` is the spectral
    norm of the inverse noise covariance, and Rxx is the mean of x x'. Each row takes at least the share `leak` off the
    momentum term `HoRls.carried`. Coordinates that still nearly whiten the inputs are kept for about `min_age` rows.
    """
    assert options.alpha is not None
    return HoSettings(
        forgetting=options.forgetting,
        alpha=options.alpha,
        precision_norm=precision_norm,
        margin=margin,
        epsilon=epsilon,
        guarded=bool(options.precondition),
        leak=leak,
        min_age=min_age,
    )


def new_ho(size: int, n_outputs: int, precision: Array, prior: priors.PriorStep, settings: HoSettings) -> HoRls:
    """Return a hierarchical-optimisation RLS state for `size` regressors, whose coefficients and sums are all 0.

    `precision` is the inverse noise covariance (outputs, outputs), zero-padded, or empty if the gradient omits it.
    """
    return HoRls(
        system=padded_zeros(size, n_outputs),
        carried=padded_zeros(size, n_outputs),
        rxx=padded_zeros(size, size),
        rxy=padded_zeros(size, n_outputs),
        precision=precision,
        direction=padded_zeros(size),
        rxx_p=padded_zeros(size),
        output_counts=padded_zeros(n_outputs),
        target=padded_zeros(n_outputs),
        misfit=padded_zeros(size, n_outputs),
        gradient=padded_zeros(size, n_outputs),
        scalars=np.zeros(3),
        prior=prior,
        settings=settings,
    )


def _coordinates(options: Options, geometry: Geometry, noise: NoiseStatistics, is_whitened: bool) -> _HoCoordinates:
    """Return the coordinates in which hierarchical-optimisation RLS runs.

    If `is_whitened`, the regressors are whitened. Otherwise they are only scaled, and the gradient is weighted by the
    inverse noise covariance.
    """
    if is_whitened:
        return _HoCoordinates(geometry.whitener, geometry.unwhitener, np.zeros((0, 0)), 1.0)
    regressor_scale, output_scale = _scales(options, geometry, noise)
    unit_precision, precision_scale = noise.scaled_precision()
    rescaling = precision_scale * output_scale
    scaled_precision = unit_precision * rescaling * rescaling[:, None]
    # The update keeps the outputs in the user's units, so their scaling is folded into W as a similarity transform.
    precision = scaled_precision * output_scale / output_scale[:, None]
    precision_norm = float(np.linalg.norm(scaled_precision, 2))
    return _HoCoordinates(np.diag(1 / regressor_scale), np.diag(regressor_scale), precision, precision_norm)


def _derived_settings(
    options: Options, geometry: Geometry, coordinates: _HoCoordinates, is_whitened: bool
) -> HoSettings:
    """Return the constants of hierarchical-optimisation RLS for these `coordinates`.

    Its inverse step size is a safety factor times a bound on the curvature, plus epsilon. If the user gave an epsilon,
    the factor is 1.
    """
    size = len(coordinates.basis)
    # Inputs that fall to 0 take the mean of x x' to 0, so the inverse step size needs an added epsilon.
    total_variance = float(np.sum((geometry.root @ coordinates.basis) ** 2) + _MIN_TOTAL_VARIANCE)
    default_epsilon = _RELATIVE_EPSILON * coordinates.precision_norm * total_variance / size
    return ho_settings(
        options,
        precision_norm=coordinates.precision_norm,
        margin=1.0 if options.epsilon else _VARPI_MARGIN,
        epsilon=options.epsilon or default_epsilon,
        leak=_WHITENED_LEAK if is_whitened else _SCALED_LEAK,
        min_age=max(_MIN_WHITENING_AGE, _WHITENING_AGE_PER_REGRESSOR * size) if is_whitened else np.inf,
    )


def build_ho(
    options: Options,
    geometry: Geometry,
    noise: NoiseStatistics,
    system: Array,
    rows: Array,
    targets: Array,
    count: float,
) -> tuple[HoRls, Array]:
    """Return a hierarchical-optimisation RLS update at `system` (regressors, outputs), and its change of basis.

    Its sums of products are those of the regressors `rows` (n, regressors) and the outputs `targets` (n, outputs),
    which stand for `count` rows of data. A row of centred regressors times the zero-padded basis is in the update's
    coordinates. Without preconditioning, the basis is an empty array.
    """
    prior = parse_prior(options.prior)
    size, n_outputs = system.shape
    is_whitened = bool(options.precondition) and prior.kind == "none"
    coordinates = _coordinates(options, geometry, noise, is_whitened)
    if options.precondition and not is_whitened:
        # The prior's own steps would take long to reach the least-squares fit that it prefers, so start there.
        system = prefer(prior, system, geometry, options.intercept)
    settings = _derived_settings(options, geometry, coordinates, is_whitened)
    prior_step = _prior_step(prior, options, geometry, noise)

    update = new_ho(size, n_outputs, padded(coordinates.precision), prior_step, settings)
    transformed_rows = rows @ coordinates.basis
    update.system[:size, :n_outputs] = coordinates.inverse_basis @ system
    update.rxx[:size, :size] = transformed_rows.T @ transformed_rows / count
    update.rxy[:size, :n_outputs] = transformed_rows.T @ targets / count
    update.output_counts[:n_outputs] = count
    update.scalars[COUNT] = count
    _restart_power_method(update, size)
    basis = padded(coordinates.basis) if options.precondition else padded_zeros(0, 0)
    return update, basis


def _restart_power_method(update: HoRls, size: int) -> None:
    """Set the power method's vector p to the top eigenvector of Rxx, and set varpi from its eigenvalue, in place.

    Rxx is the mean of x x', and varpi is the inverse gradient step size. This is line 4 of Slavakis and Banerjee's
    Algorithm 1. `size` is the number of regressors, without padding.
    """
    rxx = update.rxx[:size, :size]
    eigenvalues, eigenvectors = np.linalg.eigh(rxx)
    largest = eigenvalues[-1]
    # Where eigenvalues tie, as just after whitening, the first axis is taken, so that rounding does not choose.
    first_axis_is_smaller = rxx[0, 0] < (1 - _EIGENVALUE_TIE) * largest
    direction = eigenvectors[:, -1] if first_axis_is_smaller else np.eye(size)[0]
    update.direction[:size] = direction
    update.rxx_p[:size] = rxx @ direction
    settings = update.settings
    update.scalars[VARPI] = settings.margin * settings.precision_norm * largest + settings.epsilon


def rewhiten(update: HoRls, basis: Array, geometry: Geometry) -> None:
    """Move the recursion `update` and its zero-padded `basis`, in place, to coordinates that whiten the recent inputs.

    To keep the whitening steady, the recent inputs are mixed with the earlier statistics in `geometry`, which count as
    one row for each regressor. The coefficients in the user's units do not change, but the recursion's momentum term is
    set to 0.
    """
    size = len(geometry.scale)
    rxx = update.rxx[:size, :size]
    typical_root = geometry.unwhitener @ basis[:size, :size]
    typical_share = size / update.scalars[COUNT]
    eigenvalues, eigenvectors = np.linalg.eigh(rxx + typical_share * typical_root.T @ typical_root)
    eigenvalues = np.maximum(eigenvalues, _MIN_WHITENED_EIGENVALUE * eigenvalues[-1])
    whitening = eigenvectors / np.sqrt(eigenvalues)
    inverse_whitening = (eigenvectors * np.sqrt(eigenvalues)).T

    basis[:size, :size] = basis[:size, :size] @ whitening
    update.rxx[:size, :size] = whitening.T @ rxx @ whitening
    update.rxy[:size] = whitening.T @ update.rxy[:size]
    update.system[:size] = inverse_whitening @ update.system[:size]
    update.carried[:] = 0.0
    update.scalars[AGE] = 0.0
    _restart_power_method(update, size)


def ho_root(update: HoRls, basis: Array, size: int) -> Array:
    """Return a matrix R (size, size) for which R' R is the information of `update`, the sum of x x', in user units.

    `basis` is the zero-padded matrix that takes the regressors to the recursion's coordinates, or an empty array if
    those are the user's. `size` is the number of regressors. R is not triangular, and may be singular.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(update.rxx[:size, :size])
    eigenvalues = np.where(eigenvalues > _ROUNDING_EIGENVALUE * eigenvalues[-1], eigenvalues, 0.0)
    root = (eigenvectors * np.sqrt(update.scalars[COUNT] * eigenvalues)).T
    if not len(basis):
        return root
    return np.linalg.solve(basis[:size, :size].T, root.T).T
