"""HO-RLS's coordinates, prior and starting state.

With no prior the inputs are whitened and W, which does not move the least-squares solutions, is dropped.
A prior's prox must stay separable, so with one the inputs and outputs are only scaled.
Without preconditioning, nothing is changed and the recursion is Algorithm 1 to the letter.
"""

import numpy as np

from ...arrays import Array, padded, padded_zeros
from ...kernels.updates import priors
from ...kernels.updates.ho_rls import AGE, COUNT, VARPI, HoRls, HoSettings
from ..batch.geometry import Geometry
from ..batch.noise import Noise
from ..batch.priors import prefer
from ..options import Options, Prior, parse_prior

PRIOR_KINDS = {"none": priors.NONE, "l1": priors.L1, "l2": priors.L2, "box": priors.BOX, "ball": priors.BALL}
_PRIOR_PULL = 0.02
"""By default, one prox moves a prediction by at most this many noise deviations per regressor."""
_MARGIN = 1.05
"""varpi over the power method's estimate of |W| |Rxx|, which is a little low."""
_LEAK = {True: 0.1, False: 1e-3}
"""With no prior a leak moves no fixed point. With one, it lets about this share of the prior's pull bias the fit."""


def _scales(options: Options, geometry: Geometry, noise: Noise) -> tuple[Array, Array]:
    """The input and output scales that are divided out when there is a prior."""
    if options.precondition:
        return geometry.scale, 1 / noise.scaled_precision()[1]
    return np.ones_like(geometry.scale), np.ones_like(noise.deviation)


def _step_sizes(options: Options, geometry: Geometry, noise: Noise) -> Array:
    """(P, L): each coefficient's relative step in the user's units. Their geometric mean is 1."""
    inputs, outputs = _scales(options, geometry, noise)
    logs = 2 * (np.log(outputs) - np.log(inputs)[:, None])
    steps = np.exp(logs - logs[: len(logs) - options.intercept].mean())
    steps[len(steps) - options.intercept :] = 0.0
    return steps


def default_prior_weight(options: Options, geometry: Geometry, noise: Noise, system: Array) -> float | None:
    """A weight whose pull stays well below the noise, so that the prior causes no false outliers."""
    kind, steps = parse_prior(options.prior).kind, _step_sizes(options, geometry, noise)
    reach = steps * geometry.scale[:, None] / noise.deviation
    if kind == "l1":
        return _PRIOR_PULL / float(reach.max())
    if kind == "l2":
        return 0.5 * _PRIOR_PULL / float(np.maximum(reach * np.abs(system), steps).max())
    return None


def _prior_step(prior: Prior, options: Options, geometry: Geometry, noise: Noise) -> priors.PriorStep:
    steps, scale = _step_sizes(options, geometry, noise), _scales(options, geometry, noise)[0][:, None]
    weight, limited, unused = options.prior_weight or 0.0, steps > 0, padded_zeros(0, 0)
    if prior.kind == "l1":
        return priors.PriorStep(priors.L1, padded(weight * steps * scale), unused)
    if prior.kind == "l2":
        return priors.PriorStep(priors.L2, padded(1 / (1 + 2 * weight * steps)), unused)
    if prior.kind == "box":
        low, high = (np.where(limited, prior.low * scale, -np.inf), np.where(limited, prior.high * scale, np.inf))
        return priors.PriorStep(priors.BOX, padded(low), padded(high))
    if prior.kind == "ball":
        return priors.PriorStep(priors.BALL, padded(limited / (scale * prior.high) ** 2), padded(steps))
    return priors.PriorStep(priors.NONE, unused, unused)


def ho_settings(options: Options, **derived: float) -> HoSettings:
    """The settings that the options give, with those that were `derived` from the data."""
    assert options.alpha is not None
    return HoSettings(options.forgetting, options.alpha, guarded=bool(options.precondition), **derived)


def new_ho(size: int, n_outputs: int, mixing: Array, prior: priors.PriorStep, settings: HoSettings) -> HoRls:
    """An update that has seen nothing."""
    return HoRls(
        system=padded_zeros(size, n_outputs),
        carried=padded_zeros(size, n_outputs),
        inputs=padded_zeros(size, size),
        cross=padded_zeros(size, n_outputs),
        mixing=mixing,
        direction=padded_zeros(size),
        image=padded_zeros(size),
        seen=padded_zeros(n_outputs),
        target=padded_zeros(n_outputs),
        misfit=padded_zeros(size, n_outputs),
        gradient=padded_zeros(size, n_outputs),
        scalars=np.zeros(3),
        prior=prior,
        settings=settings,
    )


def build_ho(
    options: Options, geometry: Geometry, noise: Noise, system: Array, rows: Array, targets: Array, count: float
) -> tuple[HoRls, Array]:
    """The update and its basis, from statistics equal to those of `rows` (n, P) and `targets` (n, L)."""
    prior, (size, n_outputs) = parse_prior(options.prior), system.shape
    whitened = bool(options.precondition) and prior.kind == "none"
    if whitened:
        basis, inverse, mixing, norm = geometry.whitener, geometry.unwhitener, np.zeros((0, 0)), 1.0
    else:
        inputs, outputs = _scales(options, geometry, noise)
        basis, inverse = np.diag(1 / inputs), np.diag(inputs)
        precision, scale = noise.scaled_precision()
        precision = precision * (scale * outputs) * (scale * outputs)[:, None]
        mixing, norm = precision * outputs / outputs[:, None], float(np.linalg.norm(precision, 2))
    if options.precondition and not whitened:
        system = prefer(prior, system, geometry, options.intercept)
    # An input that goes quiet takes |Rxx| to 0, so even the relative margin needs something added.
    least = 1e-6 * norm * float(np.sum((geometry.root @ basis) ** 2) + 1e-100) / size
    settings = ho_settings(
        options,
        mixing_norm=norm,
        margin=1.0 if options.epsilon else _MARGIN,
        epsilon=options.epsilon or least,
        leak=_LEAK[whitened],
        min_age=max(100.0, 5.0 * size) if whitened else np.inf,
    )
    rows = rows @ basis
    update = new_ho(size, n_outputs, padded(mixing), _prior_step(prior, options, geometry, noise), settings)
    update.system[:size, :n_outputs] = inverse @ system
    update.inputs[:size, :size], update.cross[:size, :n_outputs] = rows.T @ rows / count, rows.T @ targets / count
    update.seen[:n_outputs] = update.scalars[COUNT] = count
    _restart_power_method(update, size)
    return update, padded(basis) if options.precondition else padded_zeros(0, 0)


def _restart_power_method(update: HoRls, size: int) -> None:
    values, vectors = np.linalg.eigh(update.inputs[:size, :size])
    # Where directions tie, as just after whitening, rounding must not be what chooses one.
    direction = vectors[:, -1] if update.inputs[0, 0] < (1 - 1e-6) * values[-1] else np.eye(size)[0]
    update.direction[:size], update.image[:size] = direction, update.inputs[:size, :size] @ direction
    settings = update.settings
    update.scalars[VARPI] = settings.margin * settings.mixing_norm * values[-1] + settings.epsilon


def rewhiten(update: HoRls, basis: Array, geometry: Geometry) -> None:
    """Move, in place, to coordinates that whiten the recent inputs, with P warm-up rows mixed in."""
    size = len(geometry.scale)
    inputs, typical = update.inputs[:size, :size], geometry.unwhitener @ basis[:size, :size]
    values, vectors = np.linalg.eigh(inputs + size / update.scalars[COUNT] * typical.T @ typical)
    values = np.maximum(values, 1e-12 * values[-1])
    change = vectors / np.sqrt(values)
    basis[:size, :size] = basis[:size, :size] @ change
    update.inputs[:size, :size] = change.T @ inputs @ change
    update.cross[:size] = change.T @ update.cross[:size]
    update.system[:size] = (vectors * np.sqrt(values)).T @ update.system[:size]
    update.carried[:] = 0.0
    update.scalars[AGE] = 0.0
    _restart_power_method(update, size)


def ho_root(update: HoRls, basis: Array, size: int) -> Array:
    """Rows whose Gram matrix is the information about the system, in the user's units."""
    values, vectors = np.linalg.eigh(update.inputs[:size, :size])
    rows = (vectors * np.sqrt(update.scalars[COUNT] * np.where(values > 1e-14 * values[-1], values, 0.0))).T
    return np.linalg.solve(basis[:size, :size].T, rows.T).T if len(basis) else rows
