"""The per-sample loop of every method: regressors, prediction, cleaning, update."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..arrays import WIDTH, Array
from .dense import combine, dot, is_finite
from .jit import inline, kernel
from .lags import Lags, feed_back, gather, reconsider, spread_doubt
from .row import FROZEN, LEARNING, WAITING, Row, clean, learn
from .simd import fma, load, store
from .tallies import Tallies, expect_leverage, tally
from .ties import Ties, note_ties
from .watch import Watch, is_novel, weigh_evidence, weigh_surprise

DONE, DIVERGED, UNEVEN, NOVEL, ALARM, SURPRISED, STALE = range(7)
"""Why `track` returned. It stops before a row for the first four, and after it for the others."""


class Block(NamedTuple):
    x: Array  # (n, inputs)
    y: Array  # (n, L)
    prediction: Array  # (n, L)
    outliers: Array  # (n, L)
    systems: Array  # (n or 0, P, L): the estimate after each row, in the update's coordinates
    journal: Array  # (n or 0, P + 2 L): regressors, outputs and weights, for the autoregression


class Plan(NamedTuple):
    start: int
    stop: int
    first_sample: int  # of the block's row 0
    screen_until: int  # the sample from which the outlier step is off
    mode: int
    even: bool  # the update needs all of a row's outputs or none
    vigilant: bool  # stop at a novel row
    reviewing: bool  # stop after a surprising one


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
    active = 0
    for i in range(row.n_outputs):
        there = math.isfinite(y[n, i]) and watch.unknown[i] == 0.0
        learning = there and watch.held[i] == 0.0
        row.residual[i] = y[n, i] - lags.output_centre[i] - row.prediction[i] if there else 0.0
        row.observed[i], row.evidence[i] = there, watch.evidence[i]
        row.active[i] = learning
        active += learning
    return active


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
    for i in range(row.n_outputs):
        value = lags.output_centre[i] + row.prediction[i] + readout.weight[0] * readout.shift[i]
        block.prediction[n, i] = value if watch.unknown[i] == 0.0 else math.nan


@inline
def _write_journal(journal: Array, row: Row, n: int) -> None:
    size = row.n_regressors
    for j in range(size):
        journal[n, j] = row.centred[j]
    for i in range(row.n_outputs):
        journal[n, size + i] = row.prediction[i] + row.cleaned[i] if row.weight[i] > 0.0 else 0.0
        journal[n, size + row.n_outputs + i] = row.weight[i]


def compiled_track(cleaner: Any, update: Any) -> Callable[..., tuple[int, int]]:
    """The kernel for this kind of cleaner and update."""
    return kernel(track, f"{type(getattr(cleaner, 'solver', cleaner)).__name__}-{type(update).__name__}")


def track(
    cleaner: Any,
    update: Any,
    lags: Lags,
    ties: Ties,
    watch: Watch,
    readout: Readout,
    tallies: Tallies,
    row: Row,
    block: Block,
    plan: Plan,
) -> tuple[int, int]:
    """Process rows `plan.start` to `plan.stop`. Returns the next row to process, and why it stopped."""
    for n in range(plan.start, plan.stop):
        sample = plan.first_sample + n
        status, vetted = DONE, False
        if gather(lags, block.x, n, sample, row):
            _predict(readout, update.system, row)
            if not (is_finite(row.prediction) and math.isfinite(dot(row.centred, row.centred))):
                return n, DIVERGED
            active = _read_outputs(lags, watch, block.y, n, row)
            novel = plan.vigilant and plan.mode != FROZEN and is_novel(watch, row)
            learning = plan.mode == LEARNING
            if learning and novel:
                return n, NOVEL
            if learning and plan.even and 0 < active < row.n_outputs:
                return n, UNEVEN
            _report(lags, watch, readout, row, block, n)
            vetted = not novel
            learning &= not note_ties(ties, block.x, block.y, n, row)
            if vetted:
                for again in range(2 if len(lags.outputs) > 0 else 0):
                    if len(readout.basis) == 0:
                        spread_doubt(lags, update.system, sample, row)
                    if again or not reconsider(lags, readout.basis, update.system, sample, row):
                        break
                    if learning and plan.reviewing:  # what was learnt from the rows before is in doubt
                        status = SURPRISED
                    gather(lags, block.x, n, sample, row)
                    _predict(readout, update.system, row)
                    _read_outputs(lags, watch, block.y, n, row)
                screening = sample < plan.screen_until
                expect_leverage(tallies, row)
                clean(cleaner, update, row, screening, LEARNING if learning else min(plan.mode, WAITING))
                if learning and weigh_surprise(watch, row, len(lags.outputs) > 0) and plan.reviewing:
                    status = SURPRISED
                if learning and active > 0:
                    if learn(update, row, screening):
                        status = STALE
                    tally(tallies, row)
                    if len(block.journal) > 0:
                        _write_journal(block.journal, row, n)
                if learning and weigh_evidence(watch, row, update.system, sample):
                    status = ALARM
            for i in range(row.n_outputs):
                block.outliers[n, i] = row.outliers[i] if vetted else 0.0
            if learning:
                readout.weight[0] *= readout.fading
        else:
            for i in range(row.n_outputs):
                block.prediction[n, i], block.outliers[n, i] = math.nan, 0.0
        if len(lags.outputs) > 0:
            feed_back(lags, block.y, n, sample, row, vetted)
        if len(block.systems) > 0:
            for j in range(row.n_regressors):
                for k in range(0, len(row.weight), WIDTH):
                    value = load(update.system, (j, k))
                    if len(readout.correction) > 0:
                        value = fma(readout.weight[0], load(readout.correction, (j, k)), value)
                    store(block.systems, (n, j, k), value)
        if status != DONE:
            return n + 1, status
    return plan.stop, DONE
