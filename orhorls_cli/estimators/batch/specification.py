"""This module tests whether a model suits its data, by specification tests (Hausman, 1978).

The user's model is compared with alternatives, all fitted by plain least squares to the entries that were not flagged.
An alternative adds an intercept, has another delay, adds lags, or also fits the flagged entries. It is reported if it
moves a steady-state gain by many standard errors of that move. A smaller error alone is not enough: lags also help to
predict noise that is correlated in time, but such noise moves no gain.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ..dynamics import forward_filled
from ..regressors import Layout
from .medians import TINY

_SIGNIFICANT_SCORE = 5.0
"""A change in a steady-state gain is significant if it is over this many of its own standard errors."""
_MIN_GAIN_CHANGE = 0.03
"""A change in a steady-state gain between two models matters if it is over this x max(|gain|, RMS of the gains).

The RMS is over the inputs of one output. Each gain and change is first multiplied by its input's standard deviation.
"""
_SIGNIFICANT_SCORE_IF_SKEWED = _SIGNIFICANT_SCORE * 0.6
"""Skewed noise is reported if fitting its tail too moves a steady-state gain by over this many standard errors.

The limit is lower than `_SIGNIFICANT_SCORE`, as the skew is evidence too.
"""
_MIN_GAIN_CHANGE_IF_SKEWED = _MIN_GAIN_CHANGE / 3
"""Skewed noise is reported only if fitting its tail too moves a steady-state gain by over this share of its size.

The limit is lower than `_MIN_GAIN_CHANGE`, as the skew is evidence too.
"""
_SIGNIFICANT_PRIORITY = 1e6
"""A warning about the model names the input whose gain differs most under an alternative model.

For that choice, a statistically significant difference is multiplied by 1 + this.
"""
_BETTER_SHARE = 0.95
"""One model is better than another if its error is under this share of the other's."""
_FAR_BETTER_SHARE = 0.5
"""An alternative model is far better than the user's if it has under this share of its mean squared error.

It is then reported if it moves a steady-state gain by only `_SIGNIFICANT_SCORE` / 2 standard errors. If it adds an
intercept, it is reported even if no gain moves.
"""

_TIME_CONSTANTS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
"""The time constants, in rows, of a bank of first-order filters that stands in for any slow response to the inputs."""
_ROWS_PER_TIME_CONSTANT = 20
"""In the test for missing lags, a low-pass filter of the inputs is tried only if rows > this x its time constant."""
_MAX_DELAY = 500
"""The longest delay, in rows, that is tried as an alternative to the model's own."""
_MAX_REGRESSORS = 240
"""A model with more regressors than this is not tested for a missing intercept, delay or lags, as that is too slow.

The low-pass filtered inputs that the test for lags adds are also limited to about this many columns.
"""
_MAX_OUTPUTS = 8
"""At most this many outputs, evenly spaced among all, are tested for a missing intercept, delay or lags."""
_MIN_ROWS = 50
"""The fewest rows on which a model is compared with an alternative."""
_MIN_ROWS_PER_REGRESSOR = 10
"""A model is compared with an alternative only if there are this many rows for each regressor of the alternative."""
_MIN_ROWS_PER_LAG = 5
"""A model is tested for misspecification only on at least `_MIN_ROWS` + this x (its longest lag) rows.

Also, no delay beyond about rows / this is tried.
"""
_RELATIVE_RIDGE = 1e-12
"""This share of each diagonal entry is added to the normal matrix, so that dependent regressors can be solved."""
_VARIANCE_BLOCKS = 25
"""The rows are cut into about this many blocks, to estimate a variance that allows for noise of uneven size."""

_MIN_SKEWNESS = 0.1
"""Residuals count as skewed if their quantile skewness, from the 10%, 50% and 90% points, is at least this in size."""
_MAX_TAIL_SIZE = 12.0
"""A residual of at least this many times the median size is a glitch, and not the tail of skewed noise."""
_SKEW_MIN_ROWS = 100
"""The test for skewed noise needs at least this many readings that were not marked as outliers."""
_SKEW_MIN_INLIER_SHARE = 0.7
"""The test for skewed noise needs at least this share of an output's readings not to be marked as outliers."""
_SKEW_MIN_LEVELS = 30
"""The test for skewed noise needs this many distinct readings, since a coarse sensor distorts the quantiles."""
_SKEW_GROUPS = 8
"""Residuals are standardised within this many groups of like predictions, as the noise may grow with the signal."""


class Misspecification(NamedTuple):
    """The finding that an alternative model gives a clearly different steady-state gain from the user's model."""

    kind: str
    """What the alternative allows for: "intercept", "delay", "lags", or "mean" for the tail of skewed noise."""
    output: int
    """The index of the output."""
    input: int
    """The index of the input whose gain to that output changes most."""
    model_gain: float
    """The steady-state gain from that input to that output under the user's model."""
    alternative_gain: float
    """The steady-state gain from that input to that output under the alternative."""
    error_ratio: float
    """The RMS error of the user's model divided by that of the alternative."""
    delay: int = 0
    """The alternative's delay, in rows. It is of use only if `kind` is "delay"."""


@dataclass
class _GainFit:
    """A least-squares fit of one output, reduced to its steady-state gains and their sensitivity to the noise."""

    gain: Array
    """The steady-state gain from each input, (inputs,)."""
    influence: Array
    """The derivative of each gain with respect to each row's reading, (inputs, rows)."""
    errors: Array
    """The residuals, (rows,). They are 0 in the rows that were not fitted."""
    mean_square: float
    """The mean squared residual of the fitted rows."""


def find_misspecifications(
    layout: Layout, x: Array, y: Array, inlier_mask: Mask, gain: Array | None
) -> list[Misspecification]:
    """Test the model `layout` on the inputs `x` and the outputs `y`, and return what it lacks, with the worst first.

    Each kind of finding (a missing intercept, another delay, missing lags, or skewed noise) is returned once, for the
    output whose error it cuts most. `inlier_mask` (rows, outputs) marks the entries of `y` that are present and not
    outliers. `gain` (outputs, inputs) is the running estimate's steady-state gain, or None if that estimate does not
    describe these rows. A very wide model, or a very short log, is not tested.
    """
    if layout.size > _MAX_REGRESSORS or len(x) < _MIN_ROWS + _MIN_ROWS_PER_LAG * layout.max_lag:
        return []
    worst_by_kind: dict[str, Misspecification] = {}
    stride = math.ceil(layout.n_outputs / _MAX_OUTPUTS)
    for output in range(0, layout.n_outputs, stride):
        tests = _OutputTests(layout, x, y, inlier_mask, output)
        found = tests.likeliest_cause(None if gain is None else gain[output])
        if found is not None:
            earlier = worst_by_kind.get(found.kind, found)
            worst_by_kind[found.kind] = max(found, earlier, key=lambda each: each.error_ratio)
    return sorted(worst_by_kind.values(), key=lambda each: -each.error_ratio)


class _OutputTests:
    """The specification tests of one output.

    `x` (rows, inputs) and `y` (rows, outputs) are raw rows, and `output` is the index of the output to test. Only the
    entries of `y` in `inlier_mask` are used as lagged outputs, or fitted by the user's model `layout`.
    """

    def __init__(self, layout: Layout, x: Array, y: Array, inlier_mask: Mask, output: int) -> None:
        self._layout = layout
        self._x = x
        self._output = output
        self._y = y[:, output]
        self._inliers_of_all_outputs = np.where(inlier_mask, y, np.nan)
        self._is_inlier = inlier_mask[:, output]
        self._input_deviations = np.nan_to_num(np.nanstd(x, axis=0))

    def likeliest_cause(self, gain: Array | None) -> Misspecification | None:
        """Return what the model of this output most likely lacks, or None if it passes every test.

        A slow plant without its lags can look as if it had an offset. So if both an intercept and dynamics are found,
        the one that cuts the error more is returned. Skewed noise is looked for only if neither is found. `gain`
        (inputs,) is the running estimate's steady-state gain, or None.
        """
        with_intercept = replace(self._layout, intercept=True)
        offset = None if self._layout.intercept else self._compare("intercept", self._layout, with_intercept)
        dynamics = self._missing_dynamics(with_intercept)
        found = [each for each in (offset, dynamics) if each is not None]
        if found:
            return max(found, key=lambda each: each.error_ratio)
        return self._skewed_noise(gain)

    def _design(self, layout: Layout) -> Array:
        """Return the regressors (rows, regressors) of `layout`, with NaN for a lagged output that is an outlier.

        If there is an intercept, the other columns have their medians subtracted, to keep the rounding errors small.
        """
        design = layout.design(self._x, self._inliers_of_all_outputs)
        medians = np.nanmedian(design[:, : layout.n_coefficients], axis=0)
        design[:, : layout.n_coefficients] -= layout.intercept * medians
        return design

    def _compare(
        self, kind: str, layout: Layout, alternative_layout: Layout, extra_regressors: Array | None = None
    ) -> Misspecification | None:
        """Fit two models to the same rows, and return a finding of this `kind` if the alternative moves a gain.

        The alternative also gets the `extra_regressors` (rows, columns), which must be 0 in a steady state. None is
        returned if there are too few rows, or if the alternative does not cut the squared error by 5%.
        """
        design = self._design(layout)
        alternative_design = self._design(alternative_layout)
        if extra_regressors is not None:
            alternative_design = np.hstack([alternative_design, extra_regressors])
        rows = self._is_inlier & np.isfinite(np.hstack([design, alternative_design])).all(axis=1)
        if rows.sum() < max(_MIN_ROWS_PER_REGRESSOR * alternative_design.shape[1], _MIN_ROWS):
            return None

        model = _fit_gains(layout, design, self._output, self._y, rows)
        alternative = _fit_gains(alternative_layout, alternative_design, self._output, self._y, rows)
        if not alternative.mean_square < _BETTER_SHARE * model.mean_square:
            return None
        found = self._hausman_test(kind, model, alternative)
        if found is None:
            return None
        return found._replace(delay=alternative_layout.delay)

    def _hausman_test(self, kind: str, model: _GainFit, alternative: _GainFit) -> Misspecification | None:
        """Return a finding of this `kind` if the two fits differ in a gain by a large and significant amount, or None.

        Each gain is multiplied by its input's standard deviation, so that the gains of different inputs compare.
        """
        min_change = _MIN_GAIN_CHANGE_IF_SKEWED if kind == "mean" else _MIN_GAIN_CHANGE
        min_score = _SIGNIFICANT_SCORE_IF_SKEWED if kind == "mean" else _SIGNIFICANT_SCORE
        gain_changes = np.abs(alternative.gain - model.gain)
        effect_changes = gain_changes * self._input_deviations
        effects = np.abs(alternative.gain) * self._input_deviations
        matters = effect_changes > min_change * np.maximum(effects, np.sqrt(np.mean(effects**2)))
        standard_errors = _standard_errors(alternative.influence - model.influence, alternative.errors)
        scores = matters * gain_changes / standard_errors

        is_significant = scores.max() > min_score
        is_far_better = alternative.mean_square < _FAR_BETTER_SHARE * model.mean_square
        has_some_evidence = kind == "intercept" or scores.max() > _SIGNIFICANT_SCORE / 2
        if not (is_significant or (is_far_better and has_some_evidence)):
            return None

        priorities = 1 + _SIGNIFICANT_PRIORITY * (scores > min_score)
        worst_input = int(np.argmax(effect_changes * priorities))
        return Misspecification(
            kind=kind,
            output=self._output,
            input=worst_input,
            model_gain=model.gain[worst_input],
            alternative_gain=alternative.gain[worst_input],
            error_ratio=float(np.sqrt(model.mean_square / alternative.mean_square)),
        )

    def _missing_dynamics(self, layout: Layout) -> Misspecification | None:
        """Return the finding that the model `layout` needs another delay, or needs lags, or else None.

        If both would help, the delay is returned unless the lags leave a clearly smaller error.
        """
        delay = self._best_delay(layout)
        with_delay = None
        if delay != layout.delay:
            with_delay = self._compare("delay", layout, replace(layout, delay=delay))
        with_lags = self._missing_lags(layout)

        if with_delay is None:
            return with_lags
        if with_lags is not None and _BETTER_SHARE * with_lags.error_ratio > with_delay.error_ratio:
            return with_lags
        return with_delay

    def _missing_lags(self, layout: Layout) -> Misspecification | None:
        """Return a finding if adding low-pass filtered copies of the inputs to `layout` moves a gain, or else None.

        A model with lagged outputs is not tested, since it can express a slow response already.
        """
        time_constants = [each for each in _TIME_CONSTANTS if _ROWS_PER_TIME_CONSTANT * each < len(self._y)]
        if not time_constants or layout.y_lags or layout.n_inputs > _MAX_REGRESSORS // 2:
            return None
        stride = max(math.ceil(len(time_constants) * layout.n_inputs / _MAX_REGRESSORS), 1)
        x = np.nan_to_num(forward_filled(self._x))
        delayed = np.pad(x, ((layout.delay, 0), (0, 0)), "edge")[: len(x)]
        return self._compare("lags", layout, layout, _transients(delayed, time_constants[::stride]))

    def _best_delay(self, layout: Layout) -> int:
        """Return the delay, in rows, at which the changes of the inputs correlate most with the changes of the output.

        The part of the output's changes that its own `layout.y_lags` earlier changes predict is removed first. The
        squared cross-correlations are summed over the inputs, and over the `layout.x_lags + 1` lags that a delay
        covers.
        """
        n_rows = len(self._y)
        inliers = self._inliers_of_all_outputs[:, self._output]
        lagged = [inliers[layout.y_lags - lag : n_rows - lag] for lag in range(layout.y_lags + 1)]
        output_changes = np.nan_to_num(np.diff(lagged)).T
        present = output_changes[:, 0]
        past = output_changes[:, 1:]
        innovations = present - past @ np.linalg.lstsq(past, present)[0]

        input_changes = np.nan_to_num(np.diff(self._x, axis=0))
        scaled_changes = input_changes / (input_changes.std(axis=0) + TINY)
        fft_size = _fft_size(n_rows)
        input_spectra = np.fft.rfft(scaled_changes, fft_size, axis=0).conj()
        output_spectrum = np.fft.rfft(np.pad(innovations, (layout.y_lags, 0)), fft_size)
        correlations = np.fft.irfft(input_spectra * output_spectrum[:, None], fft_size, axis=0)

        max_delay = min(_MAX_DELAY, len(innovations) // _MIN_ROWS_PER_LAG)
        strength_by_lag = np.sum(correlations[: max_delay + layout.x_lags + 1] ** 2, axis=1)
        strength_by_delay = np.convolve(strength_by_lag, np.ones(layout.x_lags + 1), "valid")
        return int(strength_by_delay.argmax())

    def _skewed_noise(self, gain: Array | None) -> Misspecification | None:
        """Return a finding if the supposed outliers are the tail of skewed noise, and leaving them out biases a gain.

        They are taken for such a tail if the residuals of the other entries are skewed too. The alternative also fits
        the supposed outliers that are not far beyond the noise. `gain` (inputs,) is the running estimate's steady-state
        gain, or None. The result is None if there is no such bias, or too few entries to tell.
        """
        layout = self._layout
        design = self._design(layout)
        is_present = np.isfinite(design).all(axis=1) & np.isfinite(self._y)
        rows = is_present & self._is_inlier
        if rows.sum() < max(_SKEW_MIN_ROWS, _SKEW_MIN_INLIER_SHARE * is_present.sum()):
            return None

        model = _fit_gains(layout, design, self._output, self._y, rows)
        scaled_errors = self._locally_scaled_errors(design, rows, is_present)
        low, middle, high = np.quantile(scaled_errors[rows], [0.1, 0.5, 0.9])
        is_symmetric = abs(high + low - 2 * middle) < _MIN_SKEWNESS * (high - low)
        if is_symmetric or len(np.unique(self._y[rows])) < _SKEW_MIN_LEVELS:
            return None

        is_within_tail = is_present & (np.abs(scaled_errors) < _MAX_TAIL_SIZE)
        alternative = _fit_gains(layout, design, self._output, self._y, rows | is_within_tail)
        if gain is not None:
            # The running estimate also gave less weight to large errors that it did not call outliers. So its own gain
            # shows the bias better than `model.gain` does, provided that the two are within a quarter of each other.
            difference = np.linalg.norm((gain - model.gain) * self._input_deviations)
            if difference < np.linalg.norm(gain * self._input_deviations) / 4:
                model.gain = gain
        return self._hausman_test("mean", model, alternative)

    def _locally_scaled_errors(self, design: Array, fitted_rows: Mask, is_present: Mask) -> Array:
        """Return the residuals (rows,) of a least-squares fit to `fitted_rows`, standardised among like predictions.

        The rows in `is_present` are cut into 8 groups by their prediction. Each residual has its group's median
        subtracted, and is divided by its group's median size. Other rows get 0.
        """
        coefficients = np.linalg.lstsq(design[fitted_rows], self._y[fitted_rows])[0]
        errors = np.where(is_present, self._y - design @ coefficients, 0.0)
        predictions = self._y - errors
        rows_by_prediction = np.flatnonzero(is_present)[np.argsort(predictions[is_present])]
        scaled = np.zeros(len(errors))
        for group in np.array_split(rows_by_prediction, _SKEW_GROUPS):
            group_errors = errors[group]
            scaled[group] = (group_errors - np.median(group_errors)) / (np.median(np.abs(group_errors)) + TINY)
        return scaled


def _fit_gains(layout: Layout, design: Array, output: int, y: Array, rows: Mask) -> _GainFit:
    """Fit the readings `y` (rows,) of one `output` by least squares in the mask `rows`, and return its gains.

    `design` (rows, columns) begins with the regressors of `layout`. Any further columns must be 0 in a steady state.
    An input's gain is the sum of its coefficients, divided by 1 less the sum of the output's coefficients on its own
    lags. With several outputs, that is the gain with the others held still, which changes whenever the true gain does.
    """
    scale = np.sqrt(np.mean(design[rows] ** 2, axis=0)) + TINY
    scaled = np.where(rows[:, None], design / scale, 0.0)
    targets = np.where(rows, y, 0.0)
    gram = scaled.T @ scaled
    inverse = np.linalg.inv(gram + _RELATIVE_RIDGE * rows.sum() * np.eye(len(gram)))
    scaled_coefficients = inverse @ (scaled.T @ targets)
    errors = targets - scaled @ scaled_coefficients
    coefficients = scaled_coefficients / scale

    own_lags = slice(layout.n_exogenous + output, layout.n_coefficients, layout.n_outputs)
    denominator = 1 - coefficients[own_lags].sum()
    # Row j of this matrix first sums the coefficients of input j. With the gain filled in under the output's own lags,
    # it is then the derivative of gain j with respect to the coefficients, times the denominator.
    gradient = np.zeros((layout.n_inputs, len(scale)))
    gradient[:, : layout.n_exogenous] = np.tile(np.eye(layout.n_inputs), layout.x_lags + 1)
    gain = gradient @ coefficients / denominator
    gradient[:, own_lags] = gain[:, None]
    influence = (gradient / scale / denominator) @ inverse @ scaled.T
    return _GainFit(gain, influence, errors, mean_square=float(np.mean(errors[rows] ** 2)))


def _standard_errors(influence: Array, errors: Array) -> Array:
    """Return the standard deviation of each entry of `influence @ noise`, for noise like the residuals `errors`.

    `influence` is (inputs, rows), `errors` is (rows,), and the result is (inputs,). The larger of two estimates is
    taken. One allows for noise that is correlated in time, from autocovariances under a Bartlett window. The other
    allows for noise of uneven size, from the sums over about 25 blocks of rows.
    """
    n_rows = len(errors)
    n_lags = n_rows // 4
    # Each lag but 0 stands for both of its signs, so it counts twice.
    window = 2 - 2 * np.arange(n_lags) / n_lags
    window[0] = 1
    windowed_noise = window * _lagged_products(errors, n_lags)
    correlated_variance = _lagged_products(influence, n_lags) @ windowed_noise / np.count_nonzero(errors)

    block_starts = np.arange(0, n_rows, n_rows // _VARIANCE_BLOCKS + 1)
    block_sums = np.add.reduceat(influence * errors, block_starts, axis=1)
    block_variance = np.sum(block_sums**2, axis=1)
    return np.sqrt(np.maximum(correlated_variance, block_variance)) + TINY


def _lagged_products(values: Array, n_lags: int) -> Array:
    """Return the sum over t of values[t] values[t + k] along the last axis, for each k from 0 to `n_lags` - 1."""
    power = np.abs(np.fft.rfft(values, _fft_size(values.shape[-1]))) ** 2
    return np.fft.irfft(power)[..., :n_lags]


def _transients(x: Array, time_constants: list[float]) -> Array:
    """Return how far each input is ahead of its own first-order low-pass filter, for each time constant in rows.

    `x` is (rows, inputs), and the result is (rows, time constants * inputs). Each change of an input decays in it as
    exp(-age / time constant), so every column is 0 in a steady state.
    """
    n_rows = len(x)
    fft_size = _fft_size(n_rows)
    ages = np.arange(n_rows)
    change_spectra = np.fft.rfft(np.diff(x, axis=0, prepend=x[:1]), fft_size, axis=0)
    transients = []
    for time_constant in time_constants:
        response = np.fft.rfft(np.exp(-ages / time_constant), fft_size)[:, None]
        transients.append(np.fft.irfft(change_spectra * response, fft_size, axis=0)[:n_rows])
    return np.hstack(transients)


def _fft_size(n_rows: int) -> int:
    """Return the first power of two above twice `n_rows`. A convolution by an FFT of that size does not wrap around."""
    return 1 << (2 * n_rows).bit_length()
