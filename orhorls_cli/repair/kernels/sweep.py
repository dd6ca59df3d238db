"""This module is the second pass of `clean`: it goes through the rows and proposes repairs under the autoregression.

A repair adds one shift to a run of 1 to 8 cells in one column. It is proposed if it raises the log-likelihood by more
than the penalty of such a glitch. `shifts.py` defines both quantities, and `shape_checks.py` may veto the repair.

In every function, n is a row, j is a column, and `end` is the last row that has arrived.
"""

import math

from ...compiler.jit import inline, kernel, shared
from ..labels import GAP, GLITCH, GOOD, LONGEST_RUN, LOOK_AHEAD
from .roughness import measure_row
from .shape_checks import comes_back, looks_like_glitch
from .shifts import GlitchModel, SweepTable, best_shift, glitch_penalty, likelihood_gain, predict, update_innovations

_SCREENING_SCORE = 4.0
"""A cell is considered for repair only if (its least-squares correction / that correction's standard error)^2 is over
this."""
_LEAST_GAIN = 4.0
"""A repair must raise the log-likelihood by more than this to be tried, or to be kept as one cell of a longer run."""
_LARGEST_SHORTFALL = 12.0
"""A repair is still tried if (its gain in log-likelihood + the log prior probability of its glitch) is at least minus
this, because that sum may turn positive once another cell of the same row is repaired too."""
_MOST_UNPAID_REPAIRS = 3
"""The search for glitches in one row stops after this many repairs in succession have failed to improve on the best
total of log-likelihood plus log prior probability."""
_KEEPING_PENALTY_SHARE = 0.5
"""The repair of a single cell is undone once its gain in log-likelihood falls below this * -log(prior probability of
such a glitch)."""
_OUTLYING_ROW_RATIO = 2.5
"""A row that is still outlying after a search for spikes is searched again. It is outlying if its innovation's squared
Mahalanobis distance is over this * (Student-t degrees of freedom + columns)."""
_GAP_MARGIN_DEVIATIONS = 2
"""The estimate for a gap stays within this many standard deviations of the range of its column's good readings, so
that a model that runs on its own estimates cannot diverge."""

_COLUMN = 0
"""The index, in a row of `SweepTable.candidates`, of the column that the repair changes."""
_LENGTH = 1
"""The index, in a row of `SweepTable.candidates`, of the number of cells that the repair changes."""
_SHIFT = 2
"""The index, in a row of `SweepTable.candidates`, of the amount that the repair adds to its cells."""
_PENALTY = 3
"""The index, in a row of `SweepTable.candidates`, of minus the log prior probability of the repaired glitch."""


@shared
def _shift_run(
    model: GlitchModel, table: SweepTable, n: int, j: int, length: int, end: int, shift: float, label: int
) -> None:
    """Add `shift` to the `length` cells of column j from row n, give them the `label`, and update the innovations.

    With the label `GOOD`, the shift is ignored and the cells go back to their readings. With the label `GAP`, the new
    values are kept near the range of the column's good readings. No row after `end` is updated.
    """
    for at in range(n, n + length):
        value = table.values[at, j] + shift
        if label == GOOD:
            value = table.readings[at, j]
        elif label != GLITCH:
            margin = _GAP_MARGIN_DEVIATIONS * model.deviation[j]
            value = min(max(value, model.low[j] - margin), model.high[j] + margin)
        table.values[at, j] = value
        table.labels[at, j] = label
    update_innovations(model, table, n, min(n + length - 1 + model.lags, end))


@inline
def _reestimate_row(model: GlitchModel, table: SweepTable, n: int, end: int) -> None:
    """Estimate the gaps and glitches of row n again from the rows up to `end` (included), and undo weak repairs.

    A repair's gain is the log-likelihood with the cell's estimate, minus that with its reading. A repaired cell between
    two good ones in its column gets its reading back if the gain is under half of its penalty, which is minus the log
    prior probability of the glitch. Any other repaired cell gets it back if the gain is under `_LEAST_GAIN`.
    """
    for j in range(table.values.shape[1]):
        if table.labels[n, j] == GOOD:
            continue
        shift, variance = best_shift(model, table, n, j, 1, end, 0.0)
        _shift_run(model, table, n, j, 1, end, shift, table.labels[n, j])
        if table.labels[n, j] != GLITCH:
            continue

        undoing_shift = table.readings[n, j] - table.values[n, j]
        gain = -likelihood_gain(model, table, n, j, 1, end, undoing_shift)
        is_single_cell = table.labels[n - 1, j] == GOOD and (n == end or table.labels[n + 1, j] == GOOD)
        least_gain = _LEAST_GAIN
        if is_single_cell:
            least_gain = _KEEPING_PENALTY_SHARE * glitch_penalty(model, j, 1, undoing_shift, variance)
        if gain < least_gain:
            _shift_run(model, table, n, j, 1, end, 0.0, GOOD)


@inline
def _passes_screening(model: GlitchModel, table: SweepTable, n: int, j: int, end: int) -> bool:
    """Return whether cell (n, j) is unusual enough for a repair to be looked for. This is a quick score test.

    For each lag k, rows n to n + k give a weighted least-squares correction to the cell. The cell passes if one of
    these corrections is over two standard errors, while the squared Mahalanobis distance of the innovation of row n + k
    is over the number of columns.
    """
    width = table.values.shape[1]
    gradient = 0.0
    curvature = 0.0
    passes = False
    for k in range(min(model.lags, end - n) + 1):
        squared_distance = table.squared_distances[n + k]
        weight = min((model.degrees_of_freedom + width) / (model.degrees_of_freedom + squared_distance), 1.0)
        gradient += weight * table.slopes[n + k, k * width + j]
        curvature += weight * model.signature_norms[j, k, k]
        passes |= gradient * gradient > _SCREENING_SCORE * curvature and squared_distance > width
    return passes


@inline
def _find_best_repair(
    model: GlitchModel, table: SweepTable, n: int, end: int, horizon: int, longest: int, slot: int
) -> float:
    """Write the best repair that starts in row n into `table.candidates[slot]`, without making it.

    Runs of up to `longest` good cells are tried in every column, and are scored on the rows up to `horizon`. Returns
    the best net gain, which is the rise in log-likelihood minus the penalty, or minus infinity if no repair qualifies.
    The penalty is minus the log prior probability of the glitch.
    """
    best_net_gain = -math.inf
    for j in range(table.values.shape[1]):
        if not _passes_screening(model, table, n, j, end):
            continue
        for length in range(1, min(longest, max(end - n, 1)) + 1):
            if table.labels[n + length - 1, j] != GOOD:
                break
            if not comes_back(model, table, n, j, length, end):
                continue
            first_guess = -table.slopes[n, j] / model.signature_norms[j, 0, 0]
            shift, variance = best_shift(model, table, n, j, length, horizon, first_guess)
            gain = likelihood_gain(model, table, n, j, length, horizon, shift)
            penalty = glitch_penalty(model, j, length, shift, variance) if gain > _LEAST_GAIN else math.inf
            net_gain = gain - penalty
            if net_gain > best_net_gain and looks_like_glitch(model, table, n, j, length, end, shift):
                best_net_gain = net_gain
                table.candidates[slot, _COLUMN] = j
                table.candidates[slot, _LENGTH] = length
                table.candidates[slot, _SHIFT] = shift
                table.candidates[slot, _PENALTY] = penalty
    return best_net_gain


@inline
def _try_repairs(
    model: GlitchModel, table: SweepTable, n: int, end: int, horizon: int, longest: int
) -> tuple[int, int, float]:
    """Make repairs of up to `longest` rows that start in row n, greedily, choosing each by the rows up to `horizon`.

    Returns (made, kept, gain). The table is left with all `made` repairs, which `table.candidates` lists in order. The
    first `kept` of them have the highest joint net `gain` over the rows up to `end`. The caller must undo the others. A
    net gain is the rise in log-likelihood plus the log prior probabilities of the glitches.
    """
    total_gain = 0.0
    best_gain = 0.0
    made = 0
    kept = 0
    while made < len(table.candidates) and made < kept + _MOST_UNPAID_REPAIRS:
        net_gain = _find_best_repair(model, table, n, end, horizon, longest, made)
        if net_gain < -_LARGEST_SHORTFALL:
            break
        made += 1

        # Step 0 makes the new repair. The later steps are coordinate descent: each refits one repair given the others.
        steps = 1 if made == 1 else 2 * made
        for step in range(steps):
            slot = (made - 1 + step) % made
            j = int(table.candidates[slot, _COLUMN])
            length = int(table.candidates[slot, _LENGTH])
            shift = table.candidates[slot, _SHIFT]
            penalty = table.candidates[slot, _PENALTY]
            if step > 0:
                shift = best_shift(model, table, n, j, length, end, 0.0)[0]
                penalty = 0.0
            total_gain += likelihood_gain(model, table, n, j, length, end, shift) - penalty
            _shift_run(model, table, n, j, length, end, shift, GLITCH)

        if total_gain > best_gain:
            best_gain = total_gain
            kept = made
    return made, kept, best_gain


@inline
def _repair_row(model: GlitchModel, table: SweepTable, n: int, end: int, longest: int) -> None:
    """Repair, in place, the glitches of up to `longest` rows that start in row n.

    No new repair is kept if the row would then start `model.event_width` glitches or more: that is a real event.

    Attempt 0 chooses the repairs by all rows up to `end`. Two glitches in one row can cancel in the rows after it, and
    mislead that choice. So if `longest` is 1 and row n stays far from its prediction, attempt 1 chooses by row
    n alone. If attempt 1 gains less than attempt 0 did, attempt 2 makes the repairs of attempt 0 again.
    """
    width = table.values.shape[1]
    outlying_distance = _OUTLYING_ROW_RATIO * (model.degrees_of_freedom + width)
    earlier_repairs = 0
    for j in range(width):
        earlier_repairs += table.labels[n, j] == GLITCH and table.labels[n - 1, j] != GLITCH

    first_gain = 0.0
    for attempt in range(3):
        was_outlying = table.squared_distances[n] > outlying_distance
        horizon = n if attempt == 1 else end
        made, kept, gain = _try_repairs(model, table, n, end, horizon, longest)
        if attempt == 0:
            stays_outlying = kept == 0 or table.squared_distances[n] > outlying_distance
            tries_again = was_outlying and stays_outlying and longest == 1
            first_gain = gain
        else:
            tries_again = attempt == 1 and gain < first_gain

        is_event = kept + earlier_repairs >= model.event_width
        first_to_undo = 0 if tries_again or is_event else kept
        for slot in range(first_to_undo, made):
            column = int(table.candidates[slot, _COLUMN])
            length = int(table.candidates[slot, _LENGTH])
            _shift_run(model, table, n, column, length, end, 0.0, GOOD)
        if not tries_again:
            break


@inline
def _load_row(model: GlitchModel, table: SweepTable, n: int) -> None:
    """Set the values, labels and innovation of the newly arrived row n from its readings.

    A missing cell is labelled `GAP`, and starts from its prediction, clipped to the range of its column's good values.
    """
    is_complete = True
    for j in range(table.values.shape[1]):
        is_present = math.isfinite(table.readings[n, j])
        table.labels[n, j] = GOOD if is_present else GAP
        table.values[n, j] = table.readings[n, j]
        is_complete &= is_present
    if not is_complete:
        predict(model, table, n)
        for j in range(table.values.shape[1]):
            if table.labels[n, j] != GOOD:
                table.values[n, j] = min(max(table.scratch_row[j], model.low[j]), model.high[j])
    update_innovations(model, table, n, n)


@kernel
def sweep(model: GlitchModel, table: SweepTable, first: int, start: int, stop: int, last: int) -> None:
    """Load the rows from `start` up to but not including `stop`. After each, finish repairing the row 12 before it.

    A repair replaces a glitch of 1 to 8 rows by what the autoregression `model` makes most likely. The results go into
    `table.values`, `labels`, `residuals` and `roughness`. No row before `first` is judged, and `first` must be at least
    `model.lags`. `last` is the last row that has readings. At the end of a log, give a `stop` of `last` + 13: the rows
    past `last` are not loaded, and only let the last 12 rows be decided.
    """
    update_innovations(model, table, max(first, start - LOOK_AHEAD), min(start - 1, last))
    for n in range(start, stop):
        end = min(n, last)
        if n <= last:
            _load_row(model, table, n)

        # Each row is looked at twice. The early look removes single spikes, so that they cannot disturb the final look
        # at the rows before them, which tries runs of every length.
        early_look = (n - model.lags, 1)
        final_look = (n - LOOK_AHEAD, LONGEST_RUN)
        for row, longest in (early_look, final_look):
            for nearby_row in range(min(row + model.lags, end), max(row, first) - 1, -1):
                _reestimate_row(model, table, nearby_row, end)
            if first <= row <= last:
                _repair_row(model, table, row, end, longest)
                if longest > 1:
                    measure_row(model, table, row, end)
