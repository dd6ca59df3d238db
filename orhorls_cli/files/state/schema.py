"""This module defines what a state file holds: the name, the shape and the meaning of every entry.

These names are the file format. They are not the names in the code, to which `translation.py` and `tracker_entries.py`
map them. An entry's full name is "section/entry". A section is in a file either whole or not at all. Arrays hold no
padding and no scratch space, and whatever can be derived from other entries is left out.

Rows count from 0. Coefficients are (regressors, outputs), for data less their centres, with any intercept last.
A complex column counts as two, its real part and then its imaginary part, except in the names and in "complex".

A shape is written as its axes, with spaces between them. An axis is a number, one of these letters, or a sum of them:

    I   the number of inputs                        K   the number of output lags, y_lags
    L   the number of outputs                       D   the rows of inputs that are kept, delay + x_lags + 1
    P   the regressors, with any intercept          T   P (P - 1) / 2, the entries above a matrix's diagonal
    n   any length
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

StateEntries = dict[str, Any]
"""The contents of a state file: JSON values and arrays, by full names such as "noise/sd"."""


class EntrySpec(NamedTuple):
    """The definition of one entry (a named array or JSON value) of the file in which an estimator is saved."""

    shape: str | None
    """The axes of an array, such as "P L" for (regressors, outputs), or None for a JSON value."""
    meaning: str
    """What the entry holds. This is documentation, and is not written to the file."""


def _value(meaning: str) -> EntrySpec:
    """Define an entry that is a JSON value: a number, a text, a list, an object or null."""
    return EntrySpec(None, meaning)


def _array(shape: str, meaning: str) -> EntrySpec:
    """Define an entry that is an array, whose `shape`, such as "P L" for (regressors, outputs), is checked on load."""
    return EntrySpec(shape, meaning)


SECTIONS: dict[str, dict[str, EntrySpec]] = {
    # Every file has the entries without a section.
    "": {
        "method": _value("The name of the method."),
        "options": _value("Every field of `Options` by name. `adaptive` is true if the forgetting is learnt."),
        "samples": _value("The number of rows seen."),
        "inputs": _value("The number of inputs, or null before the first row."),
        "outputs": _value("The number of outputs, or null before the first row."),
        "input_names": _value("The names of the inputs, or null."),
        "output_names": _value("The names of the outputs, or null."),
    },
    # The command line saves "origin", from format version 4 on, so that a resumed run finds its columns again.
    "origin": {
        "x": _value("A value of --x that chooses the inputs again, or null."),
        "y": _value("A value of --y that chooses the outputs again, or null."),
        "two_files": _value("Whether the inputs came from a file of their own, by --x-file."),
        "rate": _value("A sound file's samples per second, or null."),
    },
    # "complex" is there only for complex data, from version 4 on.
    "complex": {
        "inputs": _value("For each of the user's inputs, whether it is complex."),
        "outputs": _value("For each of the user's outputs, whether it is complex."),
    },
    # "given" is there only if the user gave the noise covariance.
    "given": {
        "noise_cov": _array("n n", "That covariance. Its size is free, as it may be saved before L is known."),
    },
    # "warm_up" is there from the first row until enough rows have arrived for the batch fit that starts the filter.
    "warm_up": {
        "rows": _array("n I+L", "The raw rows that wait for the first batch fit, each with its inputs first."),
        "first_row": _value("The number of the first of those rows."),
        "next_attempt": _value("The count of rows seen at which they are fitted, if enough are usable."),
    },
    # Once the filter has started, it has all sections from "regressors" to "errors". Only "ridge" may be absent.
    "regressors": {
        "scales": _array("P", "Each centred regressor's root mean square, or 1 if it was always 0."),
        "axes": _array("P P", "The principal axes of the scaled regressors, as rows. The last ones never varied."),
        "axis_spreads": _array("n", "The root mean square along each axis that varied."),
        "all_zero": _array("P", "Whether each centred regressor was always 0."),
        "rounding": _value("The rounding error, below which the spread along an axis counts as 0."),
    },
    # "ridge" is absent if all of its penalties would be 0.
    "ridge": {
        "penalties": _array("P", "The penalty on each squared coefficient, from the last batch fit."),
    },
    "centres": {
        "regressors": _array("P", "What is subtracted from the regressors before any arithmetic."),
        "outputs": _array("L", "What is subtracted from the outputs before any arithmetic."),
    },
    # "noise" holds the statistics of the residuals in the last batch fit, in the outputs' units.
    "noise": {
        "sd": _array("L", "The noise's standard deviation."),
        "least_sd": _array("L", "The floor of that deviation: half of a sensor's step, or the rounding error."),
        "correlation": _array("L L", "The noise's correlation between outputs."),
        "outlier_share": _array("L", "The share of the readings that are outliers."),
        "outlier_size": _array("L", "The scale of the outliers."),
        "rows": _value("The number of rows that these statistics count for."),
        "profile": _array(
            "4 L",
            "The origin, a, b and c of min(a + (b d)^2, c). That is the noise's variance over its usual one, "
            "at a distance d of the prediction from the origin.",
        ),
        "ties": _array(
            "3 L",
            "The rules for equal readings: a value that they pile up on, or NaN; 1 if that value is learnt from; "
            "and how many repeats in a row of any other value are ordinary.",
        ),
    },
    # "past" holds the lagged values. In each of its ring buffers, row n is at n modulo the buffer's length.
    "past": {
        "inputs": _array("D I", "The ring buffer of the latest inputs."),
        "outputs": _array("K L", "The ring buffer of the latest outputs, with outliers and gaps repaired."),
        "repair_variances": _array("K L", "The ring buffer of the variance of each of those repairs."),
        "lowest": _array("L", "Each output's lowest value that was no outlier."),
        "highest": _array("L", "Each output's highest value that was no outlier."),
        "readings": _array("K L", "The ring buffer of the latest outputs before repair."),
        "repeats": _array("L", "How many times in a row each output has repeated its last reading."),
        "last_row": _array("n", "The inputs and outputs of the last row. It is empty for plain RLS."),
    },
    # "cusum" holds each output's cumulative sum of large residuals, which raises an alarm when it grows too high. A
    # batch fit of the latest rows then decides whether the system has changed or the sensor has failed.
    "cusum": {
        "value": _array("L", "The sum itself."),
        "drift": _array("L", "What each reading takes off the sum. A large residual adds 1."),
        "start": _array("L", "The row after the sum was last 0."),
        "enabled": _array("L", "1 if the output may raise an alarm, and otherwise 0."),
        "faulty": _array("L", "1 if the output is not learnt from until its sum is back at 0."),
        "unfitted": _array("L", "1 if the output has had too few values to be fitted."),
        "coefficients": _array("P L", "The output's coefficients when its sum last rose past 1, to undo a fault by."),
    },
    "alarm": {
        "states": _value("Each output's state: steady, alarmed, faulty, unfitted or starting."),
        "verdict_row": _array("L", "The row at which a refit next examines the output, or infinity."),
        "start": _array("L", "The row at which the large residuals of the output's last alarm began."),
        "coefficients": _array("P L", "The output's coefficients when that alarm was raised."),
        "sd": _array("L", "The standard deviation of the output's noise when that alarm was raised."),
        "change_rows": _value("The rows of all the changes of system that have been found."),
    },
    "refit": {
        "rows": _array("n I+L", "The latest raw rows, oldest first, for batch refits. Plain RLS keeps none."),
        "novel_rows": _value("The row at which the inputs varied in a new direction and that of its refit, or null."),
        "steady_from": _value("The row since which no change of the system or of its noise is known."),
        "paid_from": _value("The row from which all refits so far are paid for by the budget."),
    },
    # "review" holds a second cumulative sum, of unexpected outliers, which asks for a review: a batch refit of the
    # latest rows.
    "review": {
        "value": _array("L", "The sum itself."),
        "drift": _array("L", "What each reading takes off the sum. It grows with the ordinary share of outliers."),
        "due_row": _value("The row at which a review is due, or null."),
        "earliest_row": _value("The row at which the pause after the last review ends."),
        "pause": _value("The length of that pause, in rows."),
    },
    # "errors" holds what the standard errors need. Below, w is a reading's weight in the fit, e is its residual less
    # its estimated outlier, and s is w e. "Flagged" means judged to be an outlier.
    "errors": {
        "sums": _array(
            "5 L",
            "The discounted sums of w, of w where nothing is flagged, of s^2 and of s_n s_(n-1); then the last s.",
        ),
        "autocorrelation": _array("P", "The lag-one autocorrelation of the warm-up rows' influence on a coefficient."),
        "regressor_sums": _array("n P L", "The sums of w and of s^2, times a regressor's square. Plain RLS has none."),
    },
    # "mixture" is the model of noise and outliers that some methods learn in place of a fixed outlier threshold. It is
    # in units of "noise/sd". "Frozen" means that learning is switched off.
    "mixture": {
        "level": _array("L", "The variance of the ordinary noise."),
        "calm_level": _array("L", "That variance before any present run of large residuals."),
        "recent_level": _array("L", "The volatility: the variance of the last few rows, over the level."),
        "products": _array("L L", "The mean products of the standardised residuals, which give their correlation."),
        "tail_share": _array("L", "The share of the noise that comes from a wider tail."),
        "outlier_share": _array("L", "The share of the readings that are outliers."),
        "outlier_square": _array("L", "The squared scale of the outliers' Cauchy distribution."),
        "weights": _array("3 L", "The discounted numbers of readings, of inliers and of outliers."),
        "last_residual": _array("L", "The residual of the last row."),
        "offset": _array("L", "The recent mean of the standardised residuals, while the model is frozen."),
    },
    # "rls" is there for the methods that update by RLS. The information is U' D U, with U unit upper triangular.
    "rls": {
        "coefficients": _array("P L", "The estimate. With learnt forgetting, it is that of the longest memory."),
        "u": _array("n T", "U above its diagonal, row by row: once if it is shared, and otherwise for each output."),
        "d": _array("n P", "The diagonal of D: once if it is shared, and otherwise for each output."),
        "least_root": _array("P P", "A triangular root of the least information that forgetting may leave."),
        "shared": _value("Whether all outputs share one information matrix."),
    },
    # "memories" is there with --forgetting auto, which blends five RLS filters of different forgetting factors. Where
    # an array has five rows, the first is that of the "longest memory", the filter that forgets nothing.
    "memories": {
        "blend": _array("P L", "The weighted sum of the five filters' coefficients, which is what is reported."),
        "coefficients": _array("4 P L", "The estimates of the four filters that forget."),
        "u": _array("4 T", "For each of those four, U of its information U' D U above the diagonal, row by row."),
        "d": _array("4 P", "For each of those four, the diagonal of D."),
        "least_root": _array("P P", "A triangular root of the least information that those four keep."),
        "squares": _array("5 L", "The recent mean squared error of each of the five filters."),
        "shares": _array("5 L", "The weights that those errors alone would give the five filters."),
        "evidence": _array("L", "How much better those shares have predicted than the longest memory."),
        "weights": _array("5 L", "The weights of the five filters in the blend."),
    },
    # "ho" and "ho_step" are there for HO-RLS (hierarchical-optimisation RLS). They are in the coordinates that it works
    # in, which are those of the regressors times "ho_basis/matrix" if that is present.
    "ho": {
        "coefficients": _array("P L", "The estimate F, transposed."),
        "carry": _array("P L", "The matrix that the recursion carries from one step to the next."),
        "rxx": _array("P P", "Rxx, the discounted mean of x x'."),
        "rxy": _array("P L", "The discounted mean of x (y - outliers)'."),
        "p": _array("P", "The vector of the power method, which tracks the norm of Rxx."),
        "rxx_p": _array("P", "Rxx times that vector."),
        "output_counts": _array("L", "The discounted number of rows in which each output was present."),
        "counters": _array("3", "Gamma, the discounted number of rows; varpi; and the coordinates' age in rows."),
    },
    # The step size of HO-RLS is 1 / varpi, where varpi = varpi_margin * w_norm * |Rxx| + varpi_epsilon, and |Rxx| is
    # the spectral norm of the regressors' correlation matrix.
    "ho_step": {
        "w_norm": _value("The spectral norm of W, the inverse noise covariance, or 1 if W is dropped."),
        "varpi_margin": _value("The factor that makes up for the power method's underestimate of |Rxx|."),
        "varpi_epsilon": _value("The paper's epsilon, which keeps varpi above 0."),
        "carry_leak": _value("The least share of the carried matrix that each row takes off it."),
        "least_age": _value("The rows for which coordinates that only just fail to whiten the inputs are kept."),
    },
    # "ho_basis" is there for HO-RLS, except under --literal, which runs the algorithm as published.
    "ho_basis": {
        "matrix": _array("P P", "A row of centred regressors times this matrix is in the coordinates of HO-RLS."),
    },
    # "ho_weight" is there for HO-RLS, unless its inputs are whitened.
    "ho_weight": {
        "matrix": _array("L L", "W, the inverse noise covariance, as scaled for the gradient."),
    },
    # "ho_prior" is there for HO-RLS with a prior.
    "ho_prior": {
        "first": _array("P L", "The l1 thresholds, the l2 shrinkage, the box's lower bounds or the ball's metric."),
    },
    # "ho_prior_bound" is there for HO-RLS with a box or a ball as its prior.
    "ho_prior_bound": {
        "second": _array("P L", "The box's upper bounds, or for a ball, each coefficient's relative step size."),
    },
    # The three "gls" sections are there for or-rls-auto-ar, which fits generalised least squares (GLS).
    # Its regressors x are whitened, and its outputs are divided by "output_units".
    "gls": {
        "whitening": _array("P P", "A row of centred regressors times this matrix is whitened."),
        "output_units": _array("L", "The noise standard deviations that the outputs are divided by."),
        "coefficients": _array("P L", "The GLS estimate."),
        "gradient": _array("P L", "What the last solve left of the normal equations."),
        "prior": _array("L P P", "Each output's information from before these sums began."),
        "xx": _array("2 P P", "The discounted sums of products of the regressors, at lags 0 and 1."),
        "ee": _array("2 L L", "The discounted sums of products of the weighted residuals, at lags 0 and 1."),
        "ww": _array("2 L L", "The discounted sums of products of the weights, at lags 0 and 1."),
        "rows": _value("The discounted number of rows in those sums."),
        "last_row": _array("P+L+L", "The regressors, weighted residuals and weights of the last row in the sums."),
        "waiting_rows": _array("n P+L+L", "The centred regressors, outputs and weights of the next block, unscaled."),
    },
    # "gls_noise" is the Kalman filter on the noise v_n = A v_(n-1) + w_n. W is the precision of its innovation.
    "gls_noise": {
        "a": _array("L L", "The transition matrix A."),
        "q": _array("L L", "The covariance of the driving noise w."),
        "state": _array("L", "The mean of the next v, given the earlier rows."),
        "state_cov": _array("L L", "The covariance of the next v, given the earlier rows."),
        "b": _array("L L", "The transpose of B, which is A times the last Kalman gain."),
        "sums": _array("3 L L", "The discounted sums of W, of B' W and of B' W B."),
    },
    "gls_offset": {
        "coefficients": _array("P L", "The GLS estimate less the RLS one, after the last block, in the user's units."),
        "share": _array("1", "The share of that offset which is added to the RLS estimate. Forgetting fades it."),
    },
}
"""The definition of every entry of a state file, by its section and then by its name within the section."""


def full_name(section: str, name: str) -> str:
    """Return the key of an entry in the file: "section/name", or just the name if the section is ""."""
    return f"{section}/{name}" if section else name


def _shapes_by_full_name() -> dict[str, str | None]:
    """Return the shape of every entry in `SECTIONS`, by the entry's full name."""
    shapes = {}
    for section, entries in SECTIONS.items():
        for name, spec in entries.items():
            shapes[full_name(section, name)] = spec.shape
    return shapes


_SHAPES = _shapes_by_full_name()
"""Maps each name in a state file, such as "noise/sd", to its array's axes, or to None for a JSON value.

The axes are written as letters, such as "P L" for (regressors, outputs).
"""


def _axis_lengths(state: Mapping[str, Any]) -> dict[str, int]:
    """Return the length that each letter in a shape stands for, from the options and column counts in `state`."""
    options = state["options"]
    n_inputs = state["inputs"] or 0
    n_outputs = state["outputs"] or 0
    n_regressors = n_inputs * (options["x_lags"] + 1) + n_outputs * options["y_lags"] + options["intercept"]
    return {
        "I": n_inputs,
        "L": n_outputs,
        "P": n_regressors,
        "K": options["y_lags"],
        "D": options["delay"] + options["x_lags"] + 1,
        "T": n_regressors * (n_regressors - 1) // 2,
    }


def shape_of(name: str, state: Mapping[str, Any]) -> tuple[int | None, ...]:
    """Return the shape that the array with the full `name` must have in `state`. None is an axis of any length."""
    lengths = _axis_lengths(state)
    shape: list[int | None] = []
    for axis in (_SHAPES[name] or "").split():
        if axis == "n":
            shape.append(None)
        else:
            terms = [lengths[term] if term in lengths else int(term) for term in axis.split("+")]
            shape.append(sum(terms))
    return tuple(shape)


def put(state: StateEntries, section: str, /, **values: Any) -> None:
    """Add `values` to `state` in place: `put(state, "noise", sd=a)` sets `state["noise/sd"]`.

    An array is cut to its shape in the schema, which removes any elements that were appended to fill SIMD vectors. So
    the entries "options", "inputs" and "outputs" must be in `state` before any array. A NumPy scalar becomes a Python
    number.
    """
    for short_name, value in values.items():
        name = full_name(section, short_name)
        if _SHAPES[name] is not None:
            without_padding = tuple(slice(length) for length in shape_of(name, state))
            state[name] = value[without_padding]
        elif isinstance(value, np.generic):
            state[name] = value.item()
        else:
            state[name] = value


def has_section(state: StateEntries, section: str) -> bool:
    """Return whether `state` holds any key of `section`, such as "noise/sd" for the section "noise"."""
    return any(full_name(section, name) in state for name in SECTIONS[section])


def check(state: StateEntries) -> None:
    """Raise ValueError if `state` has an unknown entry, an incomplete section, or an array of the wrong shape.

    A section is a group of keys with one prefix, such as "noise/". Compiled code checks no bounds, so this must be
    called before a state is loaded into an estimator.
    """
    expected_names: set[str] = set()
    for section, entries in SECTIONS.items():
        if has_section(state, section):
            expected_names.update(full_name(section, name) for name in entries)
    missing_or_unknown = expected_names ^ state.keys()
    if missing_or_unknown:
        raise ValueError(f"the entry {min(missing_or_unknown)} is missing or unknown")

    for name, value in state.items():
        if _SHAPES[name] is None:
            continue
        found = np.shape(value)
        if not _shape_matches(found, shape_of(name, state)):
            raise ValueError(f"the entry {name} has the shape {found}")


def _shape_matches(found: tuple[int, ...], required: tuple[int | None, ...]) -> bool:
    """Return whether the shape `found` is the `required` one, in which None stands for any length."""
    if len(found) != len(required):
        return False
    return all(wanted is None or wanted == length for wanted, length in zip(required, found, strict=True))
