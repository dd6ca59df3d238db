"""This module holds HO-RLS, the system update of Algorithm 1 in Slavakis and Banerjee's paper.

HO-RLS (hierarchical-optimization RLS) takes one gradient step a row towards the least-squares fit that a prior prefers,
which is the paper's problem (5). For P regressors and L outputs, a row costs O(L P^2 + L^2 P).

W is the inverse of the noise covariance. Rxx, Ryx and Rox are the discounted means of x x', y x' and o x', for the
regressors x, the outputs y and the estimated outliers o. With G_n = W (F_n Rxx - Ryx + Rox) / varpi_n, row n does this:

    p = Rxx p / |Rxx p|                                                line 9
    varpi_n = |W| p' Rxx p + epsilon                                   line 10
    F_(n+1/2) = F_n - G_n + (F_(n-1/2) - F_(n-1) + alpha G_(n-1))      line 11
    F_(n+1) = prox(F_(n+1/2))                                          line 12

The bracket in line 11 is carried from one row to the next as a single matrix.
Line 8, which finds o, is in `outliers/penalised.py`.

Unless `--literal` is given, the update departs from the paper in these ways:

- The regressors are whitened, or only scaled if there is a prior, because gradient steps are slow on inputs that move
  together. They are whitened again once |Rxx| has grown to three times what chance explains.
- With no prior, W is dropped from G. It does not move the least-squares solution, and it slows the steps.
- A row adds at most 10 times |Rxx| to Rxx, and varpi is at least what that row alone needs.
- The carried matrix leaks a little.

In every mode, a missing output is filled by its prediction.
"""

from typing import NamedTuple

from ...arrays import WIDTH, Array
from ...compiler.jit import entry, implements, inline
from ...compiler.packing import Packed
from ...compiler.simd import fma, fms, larger, load, smaller, splat, store, total
from ..dense import combine, diagonal, dot, multiply, rank_one_update
from ..row import Row, add_information, learn, measure_leverage
from .priors import NONE, PriorStep, apply_prior

COUNT = 0
"""The index in `HoRls.scalars` of Gamma_n = forgetting Gamma_(n-1) + 1, which is the discounted number of rows."""
VARPI = 1
"""The index in `HoRls.scalars` of varpi_n, which is the inverse of the size of HO-RLS's gradient step."""
AGE = 2
"""The index in `HoRls.scalars` of the number of rows that were learnt from since the regressors were last whitened."""

_MAX_NORM_GROWTH = 3.0
"""The regressors need whitening again once their covariance's norm exceeds this times (1 + sqrt(P / n))^2.

The second factor is the norm that P white regressors show by chance in n rows.
"""
_MAX_ROW_GROWTH = 10.0
"""A row's term in Rxx, the running mean of x x' for the regressors x, has a norm of at most this * max(|Rxx|, 1).

So one bad input value cannot swamp all the other rows.
"""
_TINY_POWER = 1e-100
"""Mean squares of the regressors stop decaying at this size, which keeps them out of the slow subnormal range."""


class HoSettings(NamedTuple):
    """The constants of HO-RLS. Rxx is the regressors' mean outer product, and W the inverse noise covariance."""

    forgetting: float
    """The forgetting factor gamma, which is 1 for no forgetting."""
    alpha: float
    """The share of a row's gradient step that the next row takes back, from 0.5 to 1."""
    precision_norm: float
    """The spectral norm |W|, or 1 where W is dropped from the gradient."""
    margin: float
    """A safety factor on the estimate of |Rxx|, in the inverse step size varpi = margin |W| |Rxx| + epsilon."""
    epsilon: float
    """The constant that is added to the inverse step size varpi to keep it above 0."""
    guarded: bool
    """True adds three safeguards to Slavakis and Banerjee's algorithm.

    The momentum term `HoRls.carried` decays, one row's weight in Rxx is limited, and the estimate of |Rxx| is at least
    what the newest row adds, which the power method would see late.
    """
    leak: float
    """If `guarded`, each row multiplies the momentum term `HoRls.carried` by 1 - max(leak, 1 / discounted rows)."""
    min_age: float
    """A new whitening of the regressors is asked for once r > 1 and r * (rows since the last one) >= min_age.

    r is |Rxx| over the largest value that is tolerated for whitened regressors.
    """


class HoRls(NamedTuple):
    """The state of HO-RLS (hierarchical-optimization RLS) for P regressors x and L outputs y.

    The notation and the line numbers are those of Algorithm 1 in Slavakis and Banerjee's paper.
    """

    system: Array
    """(P, L): the coefficients F_n, transposed."""
    carried: Array
    """(P, L): the momentum, which is the terms of line 11 that come from the previous row, transposed.

    They are F_(n-1/2) - F_(n-1), plus alpha / varpi_(n-1) times the previous gradient.
    """
    rxx: Array
    """(P, P): Rxx, the discounted mean of x x'."""
    rxy: Array
    """(P, L): Ryx - Rox, transposed, which is the discounted mean of x (y - o)' for the estimated outliers o."""
    precision: Array
    """(L, L): the inverse noise covariance W, possibly rescaled, or (0, 0) if it is left out of the gradient."""
    direction: Array
    """(P,): the power method's unit vector p, which follows the top eigenvector of Rxx."""
    rxx_p: Array
    """(P,): the product Rxx p."""
    output_counts: Array
    """(L,): the discounted number of rows in which each output could be learnt from."""
    target: Array
    """(L,): scratch space for a row's outputs less their outliers."""
    misfit: Array
    """(P, L): scratch space for F Rxx - Ryx + Rox, transposed, and later for F_(n+1/2) if there is a prior."""
    gradient: Array
    """(P, L): scratch space for the gradient W (F Rxx - Ryx + Rox), transposed. It is unused where W is left out."""
    scalars: Array
    """(3,): the discounted number of rows, the inverse step size, and the rows since the last whitening.

    Their indices are COUNT, VARPI and AGE.
    """
    prior: PriorStep
    """The proximal map of the prior on the coefficients, which line 12 applies after each gradient step."""
    settings: HoSettings
    """The constants of the update."""


@implements(learn, HoRls)
def _learn(update: HoRls, row: Row, screening: bool) -> bool:
    """Add a row, less its outliers, to the running means, and take one proximal gradient step on the coefficients.

    That is lines 9 to 12 of Algorithm 1 in Slavakis and Banerjee's paper. `screening` is False once the search for
    outliers is switched off. Return True if the regressors should be whitened again.
    """
    settings = update.settings
    scalars = update.scalars
    x = row.regressors

    # Gamma_n = gamma Gamma_(n-1) + 1 counts the rows, and the new row has the share 1 / Gamma_n of each mean.
    count = settings.forgetting * scalars[COUNT] + 1.0
    share = 1.0 / count
    energy = dot(x, x)
    previous_norm = dot(update.direction, update.rxx_p)
    keep = 1.0 - share if energy + previous_norm > _TINY_POWER else 1.0
    weight = share
    if settings.guarded:
        weight = min(share, _MAX_ROW_GROWTH * max(previous_norm, 1.0) / energy)

    # The target y - o, the outputs less their outliers, is the prediction plus `row.screened`. A missing output is
    # filled by its prediction, which slows its learning, so its residual is boosted by the inverse share of the rows in
    # which it is present.
    max_boost = max(1.0, 0.5 * count / row.n_regressors)
    for k in range(0, len(update.target), WIDTH):
        active = load(row.active, k)
        output_count = fma(settings.forgetting, load(update.output_counts, k), active)
        boost = active * smaller(count / larger(output_count, 1.0), max_boost)
        store(update.output_counts, k, output_count)
        store(update.target, k, fma(boost, load(row.screened, k), load(row.prediction, k)))

    rank_one_update(update.rxx, keep, weight, x, x)  # Rxx takes in x x'.
    rank_one_update(update.rxy, keep, weight, x, update.target)  # Ryx - Rox takes in (y - o) x'.

    # Lines 9 and 10 set the inverse step size: varpi_n = margin |W| p' Rxx p + epsilon. W is the inverse noise
    # covariance, and p estimates the top eigenvector of Rxx, the running mean of x x'.
    norm = _power_iteration(update, row, keep, weight)
    if settings.guarded:
        norm = max(norm, weight * energy)
    varpi = settings.margin * settings.precision_norm * norm + settings.epsilon
    if not screening:
        # The paper's Theorem 1, on convergence, asks for one varpi that bounds all later ones.
        varpi = max(varpi, scalars[VARPI])

    # Lines 11 and 12 move the coefficients. Nothing in Algorithm 1 damps the momentum `update.carried` in a direction
    # that the inputs have left, or against a constraint that binds. Without decay, it would move the coefficients
    # there, or grow, for ever.
    retention = 1.0 - max(settings.leak, share) if settings.guarded else 1.0
    _proximal_gradient_step(update, row, 1.0 / varpi, retention)
    scalars[COUNT] = count
    scalars[VARPI] = varpi
    scalars[AGE] += 1.0

    # For P white regressors, chance gives |Rxx| = (1 + sqrt(P / Gamma_n))^2. Whitening is costly, so it waits for
    # `min_age` rows. The worse the old whitening fits, the shorter that wait is.
    norm_by_chance = (1.0 + (row.n_regressors * share) ** 0.5) ** 2
    excess = norm / (_MAX_NORM_GROWTH * norm_by_chance)
    return excess > 1.0 and scalars[AGE] * excess >= settings.min_age


@inline
def _power_iteration(update: HoRls, row: Row, keep: float, weight: float) -> float:
    """Take one step of the power method on Rxx, the running mean of x x' for the regressors x.

    This is line 9 of Slavakis and Banerjee's Algorithm 1. Rxx must just have become keep Rxx + weight x x'. Return p'
    Rxx p for the new unit vector p, which estimates the norm of Rxx.
    """
    p = update.direction
    rxx_p = update.rxx_p

    # q = Rxx p follows from the previous row's product by the same rank-one change.
    projection = weight * dot(row.regressors, p)
    for k in range(0, len(rxx_p), WIDTH):
        store(rxx_p, k, fma(projection, load(row.regressors, k), keep * load(rxx_p, k)))

    # The new p is q / |q|.
    length = dot(rxx_p, rxx_p) ** 0.5
    if length > 0.0:
        for k in range(0, len(rxx_p), WIDTH):
            store(p, k, load(rxx_p, k) * (1.0 / length))

    combine(rxx_p, p, update.rxx, row.n_regressors)
    return dot(p, rxx_p)


@inline
def _proximal_gradient_step(update: HoRls, row: Row, step_size: float, retention: float) -> None:
    """Do lines 11 and 12 of Slavakis and Banerjee's Algorithm 1, on the coefficients F and their momentum `carried`:

        gradient = W (F Rxx - Ryx + Rox)
        move = retention carried - step_size gradient
        carried = move + alpha step_size gradient
        F = prox(F + move)

    Both change in place. W is the inverse noise covariance. Rxx, Ryx and Rox are the running means of x x', y x' and o
    x', for the regressors x, the outputs y and their outliers o. The paper has retention = 1. A lower `retention` makes
    the momentum decay.
    """
    system = update.system
    carried = update.carried
    misfit = update.misfit
    cross = update.rxy
    # The matrices are contiguous and no bound is checked, so the index (0, k) runs through all of their rows.
    n_entries = row.n_regressors * system.shape[1]

    # The gradient is `partial_gradient` less `cross_factor` times (Ryx - Rox). Without W, the last loop does that
    # subtraction, which saves a pass over the matrices.
    multiply(misfit, update.rxx, system, row.n_regressors)
    partial_gradient = misfit
    cross_factor = 1.0
    if len(update.precision) > 0:
        for k in range(0, n_entries, WIDTH):
            store(misfit, (0, k), load(misfit, (0, k)) - load(cross, (0, k)))
        multiply(update.gradient, misfit, update.precision, row.n_outputs)
        partial_gradient = update.gradient
        cross_factor = 0.0

    # With no prior, the proximal map changes nothing, so F + move is written straight into `system`.
    has_prior = update.prior.kind != NONE
    half_step = misfit if has_prior else system
    carried_step_size = update.settings.alpha * step_size
    for k in range(0, n_entries, WIDTH):
        gradient = fms(cross_factor, load(cross, (0, k)), load(partial_gradient, (0, k)))
        move = fms(step_size, gradient, retention * load(carried, (0, k)))
        store(carried, (0, k), fma(carried_step_size, gradient, move))
        store(half_step, (0, k), load(system, (0, k)) + move)  # This is line 11.
    if has_prior:
        apply_prior(update.prior, half_step, system)  # This is line 12.


@implements(measure_leverage, HoRls)
def _measure_leverage(update: HoRls, row: Row, learning: bool) -> None:
    """Set every output's `row.leverage` to an estimate of x' (gamma Gamma Rxx)^-1 x, for the regressors x.

    gamma is the forgetting factor, and Gamma the discounted number of rows. Only the diagonal of the regressors' mean
    outer product Rxx is used, so no inverse is needed. For whitened regressors, little lies off that diagonal.
    """
    sums = splat(0.0)
    for k in range(0, len(row.regressors), WIDTH):
        x = load(row.regressors, k)
        mean_square = larger(diagonal(update.rxx, k), _TINY_POWER)
        sums = sums + x * x / mean_square
    leverage = total(sums) / (update.settings.forgetting * update.scalars[COUNT])
    for k in range(0, len(row.leverage), WIDTH):
        store(row.leverage, k, splat(leverage))


@implements(add_information, HoRls)
def _add_information(update: HoRls, row: Row, rows: Array) -> None:
    """Add rows.T @ rows to the information matrix, (discounted number of rows) * Rxx, without moving the estimate.

    Each row of `rows` (regressors, regressors) enters the running means as made-up regressors, whose outputs are what
    the present coefficients predict for them. Rxx is the running mean of x x' for the regressors x.
    """
    share = 1.0 / update.scalars[COUNT]
    for j in range(row.n_regressors):
        combine(update.target, rows[j], update.system, row.n_regressors)
        rank_one_update(update.rxx, 1.0, share, rows[j], rows[j])
        rank_one_update(update.rxy, 1.0, share, rows[j], update.target)


def _first_step(update: HoRls, row: Row) -> None:
    """Take a proximal gradient step of alpha times the usual size. This is the compiled part of `first_step`."""
    step_size = update.settings.alpha / update.scalars[VARPI]
    _proximal_gradient_step(update, row, step_size, 1.0)


def first_step(update: HoRls, row: Row) -> None:
    """Take the first proximal gradient step of HO-RLS in place, at `update.settings.alpha` times the usual size.

    This is lines 5 and 6 of Slavakis and Banerjee's Algorithm 1. The terms that the next step takes from this one
    cancel, so the momentum `update.carried` is left at 0. `row` only gives the sizes.
    """
    packed_update = Packed(update)
    packed_row = Packed(row)
    compiled = entry(_first_step, packed_update, packed_row)
    compiled(packed_update.address, packed_row.address)
    update.carried[:] = 0.0
