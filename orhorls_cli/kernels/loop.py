"""The per-sample loop of every method: regressors, prediction, cleaning, update."""

import math
from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline
from ..compiler.packing import call
from ..compiler.simd import fma, load, load_some, magnitude, splat, store, store_some, total, where_above
from .dense import combine, dot, is_finite
from .lags import Lags, gather
from .row import FROZEN, LEARNING, WAITING, Row
from .steps import FEED_BACK_RAW, FEED_BACK_VETTED, RECONSIDER, SPREAD, Steps
from .tallies import Tallies, expect_leverage, tally
from .ties import Ties, note_ties
from .updates.kalman import Journal
from .watch import Watch, is_novel, weigh_evidence, weigh_surprise

DONE, DIVERGED, UNEVEN, NOVEL, ALARM, SURPRISED, STALE, SPOILT = range(8)
"""Why `track` returned. It stops before a row for the first four, and after it for the others."""
STATUSES = SPOILT + 1


class Block(NamedTuple):
    x: Array  # (n, inputs)
    y: Array  # (n, L)
    prediction: Array  # (n, L)
    outliers: Array  # (n, L)
    systems: Array  # (n or 0, P, L): the estimate after each row, in the update's coordinates


class Plan(NamedTuple):
    screen_until: int  # the sample from which the outlier step is off
    even: bool  # the update needs all of a row's outputs or none
    renewal_period: int  # rows between two renewals of the ridge


VIGILANT, REVIEWING, ONLY_REMOTE = 4, 8, 16
"""Added to a mode: stop at a novel row; stop after a surprising one; find only remote rows surprising."""


class Readout(NamedTuple):
    """What stands between the update's system and a prediction: x' basis (system + weight correction)."""

    basis: Array  # (P, P) from centred regressors to the update's coordinates, or (0, 0) for none
    correction: Array  # (P, L): the autoregression's estimate less the update's, or (0, 0) for none
    weight: Array  # one number: 1 when the correction is new, and then fading
    shift: Array  # (L,): scratch for x' correction
    fading: float  # the weight's factor per sample


@inline
def _read_outputs(lags: Lags, watch: Watch, y: Array, n: int, row: Row) -> int:
    """Fill the residuals and masks. Returns how many outputs are active."""
    count = splat(0.0)
    for k in range(0, row.n_outputs, WIDTH):
        reading = load_some(y, (n, k), row.n_outputs - k)
        observed = where_above(math.inf, magnitude(reading), 1.0 - load(watch.unknown, k), 0.0)
        residual = reading - load(lags.output_centre, k) - load(row.prediction, k)
        active = observed * (1.0 - load(watch.held, k))
        store(row.reading, k, reading)
        store(row.residual, k, where_above(observed, 0.0, residual, 0.0))
        store(row.observed, k, observed)
        store(row.evidence, k, load(watch.evidence, k))
        store(row.active, k, active)
        count = count + active
    return int(total(count))


@inline
def _predict(readout: Readout, system: Array, row: Row) -> None:
    if len(readout.basis) > 0:
        combine(row.regressors, row.centred, readout.basis, row.n_regressors)
    combine(row.prediction, row.regressors, system, row.n_regressors)


@inline
def _report(lags: Lags, watch: Watch, readout: Readout, row: Row, block: Block, n: int) -> None:
    corrected = len(readout.correction) > 0
    if corrected:
        combine(readout.shift, row.centred, readout.correction, row.n_regressors)
    for k in range(0, row.n_outputs, WIDTH):
        value = load(lags.output_centre, k) + load(row.prediction, k) + readout.weight[0] * load(readout.shift, k)
        value = where_above(load(watch.unknown, k), 0.0, math.nan, value)
        store_some(block.prediction, (n, k), row.n_outputs - k, value)


@inline
def _write_journal(journal: Journal, row: Row, learnt: bool) -> None:
    n, size, count = int(journal.length[0]), row.n_regressors, row.n_outputs
    for k in range(0, size, WIDTH):
        store(journal.regressors, (n, k), load(row.centred, k) if learnt else splat(0.0))
    for k in range(0, count, WIDTH):
        weight, output = load(row.weight, k) if learnt else splat(0.0), load(row.prediction, k) + load(row.screened, k)
        store(journal.outputs, (n, k), where_above(weight, 0.0, output, 0.0))
        store(journal.weights, (n, k), weight)
    journal.length[0] += 1.0


class Parts(NamedTuple):
    """All that the loop works on, but for the rows."""

    steps: Steps
    plan: Plan
    system: Array  # (P, L): the update's
    lags: Lags
    ties: Ties
    watch: Watch
    readout: Readout
    tallies: Tallies
    journal: Journal
    row: Row


@inline
def _trace(readout: Readout, system: Array, row: Row, systems: Array, n: int) -> None:
    for j in range(row.n_regressors):
        for k in range(0, len(row.weight), WIDTH):
            value = load(system, (j, k))
            if len(readout.correction) > 0:
                value = fma(readout.weight[0], load(readout.correction, (j, k)), value)
            store(systems, (n, j, k), value)


@inline
def _is_spoilt(system: Array) -> bool:
    finite = True
    for j in range(len(system)):
        finite &= is_finite(system[j])
    return not finite


def track(parts: Parts, block: Block, start: int, stop: int, first_sample: int, flags: int) -> int:
    """Process the block's rows `start` to `stop`. `flags` are the mode, with those above added.

    Returns STATUSES times the next row to process, plus why it stopped.
    """
    steps, plan, system, lags, ties = parts.steps, parts.plan, parts.system, parts.lags, parts.ties
    watch, readout, tallies, row = parts.watch, parts.readout, parts.tallies, parts.row
    mode, reviewing, lagged = flags % VIGILANT, flags & REVIEWING > 0, steps.lag != 0
    only_remote = flags & ONLY_REMOTE > 0
    n, status = start, DONE
    while n < stop and status == DONE:
        sample, vetted, complete, learning = first_sample + n, False, True, mode == LEARNING
        active, surprised = 0, False
        for again in range(2):  # once more if the lags turn out to have been repaired wrongly
            complete = gather(lags, block.x, n, sample, row)
            if not complete:
                break
            _predict(readout, system, row)
            active = _read_outputs(lags, watch, block.y, n, row)
            if not again:
                novel = flags & VIGILANT > 0 and mode != FROZEN and is_novel(watch, row)
                if not (is_finite(row.prediction) and math.isfinite(dot(row.centred, row.centred))):
                    status = DIVERGED
                elif learning and (novel or (plan.even and 0 < active < row.n_outputs)):
                    status = NOVEL if novel else UNEVEN
                if status != DONE:
                    break
                _report(lags, watch, readout, row, block, n)
                vetted = not novel
                learning &= not note_ties(ties, block.x, n, row)
            if not (vetted and lagged and call(steps.lag, steps.lags, block, sample, SPREAD if again else RECONSIDER)):
                break
            surprised = True  # what was learnt from the rows before is in doubt
        if status != DONE:
            break
        screening = sample < plan.screen_until
        if vetted:
            expect_leverage(tallies, row)
            if steps.measure != 0:
                call(steps.measure, steps.update, steps.row, learning and active > 0, 0)
            call(steps.screen, steps.screener, steps.row, screening, LEARNING if learning else min(mode, WAITING))
        if vetted and learning:
            stale = active > 0 and call(steps.learn, steps.update, steps.row, screening, 0) != 0
            if active > 0:
                tally(tallies, row)
            if active > 0 and steps.renew != 0 and sample % plan.renewal_period == 0:
                call(steps.renew, steps.update, steps.row, steps.renewal, 0)
            surprised = weigh_surprise(watch, row, lagged, only_remote) or (surprised and not only_remote)
            if surprised and reviewing:
                status = SURPRISED
            if stale:
                status = STALE
            if weigh_evidence(watch, row, system, sample):
                status = ALARM
        if parts.journal.length[0] < len(parts.journal.weights) and mode != FROZEN:
            _write_journal(parts.journal, row, vetted and learning and active > 0)
        for k in range(0, row.n_outputs, WIDTH):
            store_some(block.outliers, (n, k), row.n_outputs - k, load(row.outliers, k) if vetted else splat(0.0))
        for i in range(0 if complete else row.n_outputs):
            block.prediction[n, i] = math.nan
        if complete and learning:
            readout.weight[0] *= readout.fading
        if lagged:
            call(steps.lag, steps.lags, block, sample, 4 * n + (FEED_BACK_VETTED if vetted else FEED_BACK_RAW))
        if len(block.systems) > 0:
            _trace(readout, system, row, block.systems, n)
        n += 1
    return STATUSES * n + (SPOILT if _is_spoilt(system) else status)


def predict_rows(parts: Parts, block: Block, count: int) -> None:
    """Fill the block's predictions, for a model with no lags. It changes nothing but scratch space."""
    for n in range(count):
        complete = gather(parts.lags, block.x, n, 0, parts.row)
        _predict(parts.readout, parts.system, parts.row)
        _report(parts.lags, parts.watch, parts.readout, parts.row, block, n)
        for i in range(0 if complete else parts.row.n_outputs):
            block.prediction[n, i] = math.nan
