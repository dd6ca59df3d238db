"""HO-RLS: the system update of Algorithm 1 in Slavakis and Banerjee, at O(L P^2 + L^2 P) a sample.

With G_n = W (F_n Rxx - Ryx + Rox) / varpi_n, the recursion is
F_(n+1/2) = F_n - G_n + (F_(n-1/2) - F_(n-1) + alpha G_(n-1)) and F_(n+1) = prox(F_(n+1/2)).
The bracket is carried from one sample to the next as a single matrix.
"""

from typing import NamedTuple

from ...arrays import WIDTH, Array
from ...compiler.jit import entry, implements, inline
from ...compiler.packing import Packed
from ...compiler.simd import fma, fms, larger, load, smaller, splat, store, total
from ..dense import blend_outer, combine, diagonal, dot, multiply
from ..row import Row, learn, measure_leverage, steady
from .priors import NONE, PriorStep, apply_prior

COUNT, VARPI, AGE = range(3)
_STALE = 3.0
"""Whitened coordinates no longer fit once |Rxx| is this many times what chance explains."""
_DOMINANT = 10.0
"""One row adds at most this many times |Rxx| to it, so that a glitch in an input cannot erase the rest."""
_QUIET = 1e-100
"""Statistics this small stop decaying, which keeps them out of the slow subnormal range."""


class HoSettings(NamedTuple):
    forgetting: float  # gamma
    alpha: float
    mixing_norm: float  # |W|
    margin: float  # varpi = margin |W| |Rxx| + epsilon
    epsilon: float
    guarded: bool  # leak, limit a row's weight, and bound |Rxx| by the newest row, which the power method sees late
    leak: float  # the least share of the carried matrix that a sample takes off it
    min_age: float  # samples before new coordinates may be asked for, if the old ones are barely stale


class HoRls(NamedTuple):
    system: Array  # (P, L): F transposed
    carried: Array  # (P, L)
    inputs: Array  # (P, P): Rxx
    cross: Array  # (P, L): Ryx - Rox, transposed
    mixing: Array  # (L, L): W, or (0, 0) where it has been preconditioned away
    direction: Array  # (P,): p of the power method
    image: Array  # (P,): Rxx p
    seen: Array  # (L,): Gamma_n, counting only the rows where each output was there
    target: Array  # (L,)
    misfit: Array  # (P, L)
    gradient: Array  # (P, L)
    scalars: Array  # Gamma_n, varpi_n, and the samples since the coordinates were set
    prior: PriorStep
    settings: HoSettings


@inline
def _track_norm(update: HoRls, row: Row, keep: float, share: float) -> float:
    """One step of the power method on Rxx. Rxx p follows from the last one by a rank-one change."""
    along = share * dot(row.regressors, update.direction)
    for k in range(0, len(update.image), WIDTH):
        store(update.image, k, fma(along, load(row.regressors, k), keep * load(update.image, k)))
    length = dot(update.image, update.image) ** 0.5
    if length > 0.0:
        for k in range(0, len(update.image), WIDTH):
            store(update.direction, k, load(update.image, k) * (1.0 / length))
    combine(update.image, update.direction, update.inputs, row.n_regressors)
    return dot(update.direction, update.image)


@inline
def _step(update: HoRls, row: Row, rate: float, carry: float) -> None:
    system, carried, misfit, cross = update.system, update.carried, update.misfit, update.cross
    multiply(misfit, update.inputs, system, row.n_regressors)
    end, slopes, owed = row.n_regressors * system.shape[1], misfit, 1.0  # the rows are taken as one long row
    if len(update.mixing) > 0:
        for k in range(0, end, WIDTH):
            store(misfit, (0, k), load(misfit, (0, k)) - load(cross, (0, k)))
        multiply(update.gradient, misfit, update.mixing, row.n_outputs)
        slopes, owed = update.gradient, 0.0
    half, kept = system if update.prior.kind == NONE else misfit, update.settings.alpha * rate
    for k in range(0, end, WIDTH):
        slope = fms(owed, load(cross, (0, k)), load(slopes, (0, k)))
        move = fms(rate, slope, carry * load(carried, (0, k)))
        store(carried, (0, k), fma(kept, slope, move))
        store(half, (0, k), load(system, (0, k)) + move)
    if update.prior.kind != NONE:
        apply_prior(update.prior, half, system)


@implements(measure_leverage, HoRls)
def _measure(update: HoRls, row: Row, learning: bool) -> None:
    """x' (Gamma Rxx)^-1 x, from the diagonal of Rxx alone. In whitened coordinates little lies off it."""
    sums = splat(0.0)
    for k in range(0, len(row.regressors), WIDTH):
        part = load(row.regressors, k)
        sums = sums + part * part / larger(diagonal(update.inputs, k), _QUIET)
    leverage = total(sums) / (update.settings.forgetting * update.scalars[COUNT])
    for k in range(0, len(row.leverage), WIDTH):
        store(row.leverage, k, splat(leverage))


@implements(steady, HoRls)
def _steady(update: HoRls, row: Row, rows: Array) -> None:
    share = 1.0 / update.scalars[COUNT]
    for j in range(row.n_regressors):
        combine(update.target, rows[j], update.system, row.n_regressors)
        blend_outer(update.inputs, 1.0, share, rows[j], rows[j])
        blend_outer(update.cross, 1.0, share, rows[j], update.target)


@implements(learn, HoRls)
def _learn(update: HoRls, row: Row, screening: bool) -> bool:
    settings, scalars = update.settings, update.scalars
    count = settings.forgetting * scalars[COUNT] + 1.0
    share = 1.0 / count
    energy = dot(row.regressors, row.regressors)
    norm = dot(update.direction, update.image)
    keep = 1.0 - share if energy + norm > _QUIET else 1.0
    weight = min(share, _DOMINANT * max(norm, 1.0) / energy) if settings.guarded else share
    most_boost = max(1.0, 0.5 * count / row.n_regressors)
    for k in range(0, len(update.target), WIDTH):
        # A missing output is filled by its prediction, so those that are there count for more.
        active = load(row.active, k)
        seen = fma(settings.forgetting, load(update.seen, k), active)
        boost = active * smaller(count / larger(seen, 1.0), most_boost)
        store(update.seen, k, seen)
        store(update.target, k, fma(boost, load(row.screened, k), load(row.prediction, k)))
    blend_outer(update.inputs, keep, weight, row.regressors, row.regressors)
    blend_outer(update.cross, keep, weight, row.regressors, update.target)

    norm = _track_norm(update, row, keep, weight)
    if settings.guarded:
        norm = max(norm, weight * energy)
    varpi = settings.margin * settings.mixing_norm * norm + settings.epsilon
    if not screening:  # Theorem 1 asks for one varpi that bounds all later ones
        varpi = max(varpi, scalars[VARPI])
    # Nothing in Algorithm 1 damps the carried matrix in a direction that the inputs have left, or against a
    # constraint that binds. There it would move the system, or grow, for ever.
    _step(update, row, 1.0 / varpi, 1.0 - max(settings.leak, share) if settings.guarded else 1.0)
    scalars[COUNT], scalars[VARPI] = count, varpi
    scalars[AGE] += 1.0
    # New coordinates are costly, so they wait for `min_age` rows. The worse the old ones fit, the shorter that wait is.
    staleness = norm / (_STALE * (1.0 + (row.n_regressors * share) ** 0.5) ** 2)
    return staleness > 1.0 and scalars[AGE] * staleness >= settings.min_age


def _first_step(update: HoRls, row: Row) -> None:
    _step(update, row, update.settings.alpha / update.scalars[VARPI], 1.0)


def first_step(update: HoRls, row: Row) -> None:
    """Algorithm 1's initialisation: a step of alpha / varpi, after which nothing is carried."""
    packed = Packed(update), Packed(row)
    entry(_first_step, *packed)(*(each.address for each in packed))
    update.carried[:] = 0.0
