"""Going through a table's rows, and deciding on each once a few more have arrived."""

import math

from ...compiler.jit import inline, kernel, shared
from ..labels import GAP, GLITCH, GOOD, LONGEST_RUN, LOOK_AHEAD
from .moves import Model, Table, best_shift, predict, price, refresh, saving

_LOOK_BACK = 30
KEPT = _LOOK_BACK + LOOK_AHEAD
"""The latest rows of a table that a sweep still reads."""
_SUSPECT = 4.0
"""The squared standard errors of a shift from which a cell is looked at."""
_STANDS_OUT = 0.3
"""In a smooth column, a glitch lies beyond both of its neighbours by this share of its size. A step does not."""
_SMOOTH = 0.5
"""A smooth column's typical move is under this share of its deviation."""
_ROUGH, _AROUND = 4.0, 8
"""A glitch exceeds so many times the extra movement of its column, over so many rows on each side."""
_ODD = 2.5
"""A row is odd if its square is this many times the usual one."""
_WORTH_TRYING, _HOPELESS = 4.0, 12.0
"""A move that saves the first may pay together with the next, unless it falls short of its price by the second."""


@shared
def _set(model: Model, table: Table, n: int, j: int, length: int, end: int, shift: float, label: int) -> None:
    """Shift a run of cells. With the label GOOD they go back to their readings."""
    for at in range(n, n + length):
        value = table.values[at, j] + shift
        if label != GLITCH:  # a model that runs on its own estimates must not run away
            value = min(max(value, model.low[j] - 2 * model.deviation[j]), model.high[j] + 2 * model.deviation[j])
        table.values[at, j], table.labels[at, j] = table.raw[at, j] if label == GOOD else value, label
    refresh(model, table, n, min(n + length - 1 + model.lags, end))


@inline
def _relax(model: Model, table: Table, n: int, end: int) -> None:
    """Estimate row n's bad cells again, and give back a reading whose repair no longer pays."""
    for j in range(table.values.shape[1]):
        if table.labels[n, j] != GOOD:
            shift, variance = best_shift(model, table, n, j, 1, end, 0.0)
            _set(model, table, n, j, 1, end, shift, table.labels[n, j])
            if table.labels[n, j] == GLITCH:
                back = table.raw[n, j] - table.values[n, j]
                alone = table.labels[n - 1, j] == GOOD and (n == end or table.labels[n + 1, j] == GOOD)
                if -saving(model, table, n, j, 1, end, back) < (
                    0.5 * price(model, j, 1, back, variance) if alone else _WORTH_TRYING
                ):
                    _set(model, table, n, j, 1, end, 0.0, GOOD)


@inline
def _stands_out(model: Model, table: Table, n: int, j: int, length: int, end: int, shift: float) -> bool:
    """Checks that need no model, for what a linear one cannot know: steps, rough spells and coarse sensors."""
    values, sign = table.values, -1.0 if shift > 0 else 1.0
    outside = max(model.low[j] - values[n, j] - shift, values[n, j] + shift - model.high[j])
    if abs(shift) < 1.5 * model.step[j] or outside > max(
        model.deviation[j], model.low[j] - values[n, j], values[n, j] - model.high[j]
    ):
        return False
    if model.move[j] < _SMOOTH * model.deviation[j]:
        edge = max(sign * values[n - 1, j], sign * values[n + length if n + length <= end else n - 1, j])
        for at in range(n, n + length):
            if sign * values[at, j] - edge < _STANDS_OUT * abs(shift):
                return False
    middle, before, after = sign * values[n, j] - 0.5 * abs(shift), False, n + length > end
    for back in range(1, min(n, 3) + 1):
        before |= sign * values[n - back, j] < middle
    for at in range(n + length, min(n + LONGEST_RUN, end) + 1):
        after |= not sign * table.raw[at, j] > middle
    if not (before and after):  # an offset that lasts is a step
        return False
    limit, over, count = 2.0 * model.move[j] + abs(shift) / _ROUGH, 0, 0
    for at in range(max(n - _AROUND, 1), min(n + length + _AROUND, end) + 1):
        if at < n or at > n + length:
            over, count = over + (abs(table.raw[at, j] - table.raw[at - 1, j]) > limit), count + 1
    return 5 * over <= 2 * count


@inline
def _is_suspect(model: Model, table: Table, n: int, j: int, end: int) -> bool:
    """A quick look: whether the cell's own row, or all of the rows that it enters, pull on it."""
    width, pull, bend, suspect = table.values.shape[1], 0.0, 0.0, False
    for k in range(min(model.lags, end - n) + 1):
        weight = min((model.freedom + width) / (model.freedom + table.squares[n + k]), 1.0)
        pull, bend = pull + weight * table.slopes[n + k, k * width + j], bend + weight * model.norms[j, k, k]
        suspect |= pull * pull > _SUSPECT * bend and table.squares[n + k] > width
    return suspect


@inline
def _comes_back(model: Model, table: Table, n: int, j: int, length: int, end: int) -> bool:
    """Another: whether a smooth column leaves the run the other way than it entered."""
    if n + length > end or model.move[j] >= _SMOOTH * model.deviation[j]:
        return True
    entry, leaving = (
        table.values[n, j] - table.values[n - 1, j],
        table.values[n + length - 1, j] - table.values[n + length, j],
    )
    return entry * leaving > _STANDS_OUT / 2 * max(entry * entry, leaving * leaving)


@inline
def _best_move(model: Model, table: Table, n: int, end: int, sight: int, longest: int, slot: int) -> float:
    """Put row n's best move into `tried[slot]`. Returns its saving less its price, or minus infinity for none."""
    best = -math.inf
    for j in range(table.values.shape[1]):
        for length in range(1, min(longest, max(end - n, 1)) + 1 if _is_suspect(model, table, n, j, end) else 0):
            if table.labels[n + length - 1, j] != GOOD:
                break
            if not _comes_back(model, table, n, j, length, end):
                continue
            shift, variance = best_shift(model, table, n, j, length, sight, -table.slopes[n, j] / model.norms[j, 0, 0])
            saved = saving(model, table, n, j, length, sight, shift)
            cost = price(model, j, length, shift, variance) if saved > _WORTH_TRYING else math.inf
            if saved - cost > best and _stands_out(model, table, n, j, length, end, shift):
                best, table.tried[slot, 0], table.tried[slot, 1] = saved - cost, j, length
                table.tried[slot, 2], table.tried[slot, 3] = shift, cost
    return best


@inline
def _try_moves(model: Model, table: Table, n: int, end: int, sight: int, longest: int) -> tuple[int, int, float]:
    """Make the best moves that start in row n, one after another, choosing each by the rows up to `sight`.

    Returns how many were made, how many of them pay best together, and what those gain.
    """
    total, best, made, kept = 0.0, 0.0, 0, 0
    while made < len(table.tried) and made < kept + 3:
        net = _best_move(model, table, n, end, sight, longest, made)
        if net < -_HOPELESS:
            break
        made += 1
        for turn in range(1 if made == 1 else 2 * made):  # the new move, and then each again given the others
            slot = (made - 1 + turn) % made
            j, length, shift = int(table.tried[slot, 0]), int(table.tried[slot, 1]), table.tried[slot, 2]
            if turn:
                shift = best_shift(model, table, n, j, length, end, 0.0)[0]
            total += saving(model, table, n, j, length, end, shift) - (0.0 if turn else table.tried[slot, 3])
            _set(model, table, n, j, length, end, shift, GLITCH)
        if total > best:
            best, kept = total, made
    return made, kept, best


@inline
def _judge(model: Model, table: Table, n: int, end: int, longest: int) -> None:
    """Repair the glitches that start in row n, unless there are so many that they are an event.

    Two glitches in one row can cancel in the rows after it. So if the row itself stays odd, it chooses alone too.
    """
    width, earlier, first_gain = table.values.shape[1], 0, 0.0
    for j in range(width):
        earlier += table.labels[n, j] == GLITCH and table.labels[n - 1, j] != GLITCH
    for attempt in range(3):
        odd = table.squares[n] > _ODD * (model.freedom + width)
        made, kept, gain = _try_moves(model, table, n, end, n if attempt == 1 else end, longest)
        if attempt == 0:
            again = odd and longest == 1 and (kept == 0 or table.squares[n] > _ODD * (model.freedom + width))
            first_gain = gain
        else:
            again = attempt == 1 and gain < first_gain
        for slot in range(0 if again or kept + earlier >= model.crowd else kept, made):
            _set(model, table, n, int(table.tried[slot, 0]), int(table.tried[slot, 1]), end, 0.0, GOOD)
        if not again:
            break


@inline
def _take_in(model: Model, table: Table, n: int) -> None:
    """A gap starts from its prediction."""
    known = True
    for j in range(table.values.shape[1]):
        table.labels[n, j], table.values[n, j] = GOOD if math.isfinite(table.raw[n, j]) else GAP, table.raw[n, j]
        known &= table.labels[n, j] == GOOD
    if not known:
        predict(model, table, n)
        for j in range(table.values.shape[1]):
            if table.labels[n, j] != GOOD:
                table.values[n, j] = min(max(table.error[j], model.low[j]), model.high[j])
    refresh(model, table, n, n)


@inline
def _miss(model: Model, table: Table, n: int, j: int, end: int) -> float:
    """How far a reading is from what its neighbours in time and the other columns predict."""
    if table.labels[n, j] != GOOD:
        return abs(table.raw[n, j] - table.values[n, j])
    pull = bend = 0.0
    for k in range(min(model.lags, end - n) + 1):
        pull, bend = pull + table.slopes[n + k, k * table.values.shape[1] + j], bend + model.norms[j, k, k]
    return abs(pull) / bend


@inline
def _roughness(model: Model, table: Table, n: int, j: int, length: int, end: int) -> float:
    """The 85th percentile of the misses around a run, in which one other run counts once.

    Beside a long gap, such as a hole in time, nothing shows that a run comes back, and it is infinite. For a single
    cell, one side is enough.
    """
    count = gaps = 0
    for at in range(max(n - _LOOK_BACK, 0), end + 1):
        gaps += table.labels[at, j] == GAP
        again = at > 0 and table.labels[at, j] == GLITCH and table.labels[at - 1, j] == GLITCH
        if not (n <= at < n + length or again or table.labels[at, j] == GAP):
            miss, place = table.misses[at, j] if at < n else _miss(model, table, at, j, end), count
            while place > 0 and table.around[place - 1] < miss:
                table.around[place], place = table.around[place - 1], place - 1
            table.around[place], count = miss, count + 1
    before, after = table.labels[max(n - 1, 0), j] == GAP, table.labels[min(n + length, end), j] == GAP
    beside = (before and after) or ((before or after) and length > 1)
    return table.around[int(0.15 * count)] if count and not (beside and gaps > 2) else math.inf


@inline
def _measure(model: Model, table: Table, n: int, end: int) -> None:
    """Fill the misses of row n, which is decided on, and the roughness around its glitches."""
    for j in range(table.values.shape[1]):
        table.misses[n, j], length = _miss(model, table, n, j, end), 0
        while n + length <= end and table.labels[n + length, j] == GLITCH:
            length += 1
        if length and table.labels[n - 1, j] == GLITCH:
            table.roughness[n, j] = table.roughness[n - 1, j]
        elif length:
            table.roughness[n, j] = _roughness(model, table, n, j, length, end)


@kernel
def sweep(model: Model, table: Table, first: int, start: int, stop: int, last: int) -> None:
    """Take in rows `start` to `stop`, deciding on those from `first`. Rows past `last` only move the decision on."""
    refresh(model, table, max(first, start - LOOK_AHEAD), min(start - 1, last))
    for n in range(start, stop):
        end = min(n, last)
        if n <= last:
            _take_in(model, table, n)
        # A first look at the newer row clears the spikes out of the way of the second, at the row that is due.
        for at, longest in ((n - model.lags, 1), (n - LOOK_AHEAD, LONGEST_RUN)):
            for turn in range(min(at + model.lags, end), max(at, first) - 1, -1):
                _relax(model, table, turn, end)
            if first <= at <= last:
                _judge(model, table, at, end, longest)
                if longest > 1:
                    _measure(model, table, at, end)
