"""This module warns when an identified model should not be trusted. Each check is a function that yields findings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..errors import listing
from ..estimators.dynamics import POOR_FIT
from ..findings import Finding
from .feedback import is_unstable
from .fitting import Fit, regress, regressors_of, ridge_inverse
from .formulas import MAX_FORMULA_ERROR
from .model import PlantModel
from .noise import WHITE

_VAGUE_SHARE = 0.15
"""A gain is too uncertain to use if its standard error is over this times the gain's absolute value."""
_COLLINEAR_CORRELATION = 0.95
"""An input is collinear with the other inputs if its multiple correlation with them is over this."""
_MANY_GLITCHES = 0.2
"""The user is warned if over this share of an output's readings were left out of the fit as faulty (spikes, bursts or
stuck values)."""
_SINE_POWER_SHARE = 0.99
"""An input is one sine wave if over this share of its variance is at one frequency."""
_MIN_SINE_CYCLES = 3
"""An input counts as a sine wave only if each unbroken run of the log's rows holds at least this many of its cycles."""
_SAME_PERIOD_RATIO = 1.3
"""An input's sine waves in separate runs of a log count as one frequency if the longest period is under this many times
the shortest."""
_NONLINEAR_STANDARD_ERRORS = 5.0
"""A model's errors are regressed on a nonlinear function of an input. If the errors are white or whitened, the effect
is significant when its coefficient is over this many standard errors from 0."""
_NONLINEAR_EXPLAINED_SHARE = 0.7
"""A model's errors are regressed on a nonlinear function of an input. Coloured errors that are not whitened give no
standard error, so the effect then counts only if it explains over this share of their variance."""
_MATERIAL_SHARE = 0.05
"""An effect is worth a warning only if its standard deviation is over this share of the whole's. That compares one
input's response with the simulated output, and a nonlinear effect with the linear response."""
_DRIFT_DEVIATION_SHARE = 0.3
"""An output is said to drift only if a parabola in time, fitted to the model's errors, has over this share of the
output's standard deviation."""
_DRIFT_VARIANCE_SHARE = 0.6
"""An output is said to drift only if a parabola in time, fitted to the model's errors, has over this share of the
errors' variance."""
_FIRST_MOVE_SHARE = 0.3
"""An input u first moves where |u - u[0]| > this * (max u - min u). u[0] is its first value in that unbroken run of the
log's rows."""
_SETTLED_SHARE = 0.85
"""A plant test is too short only if the model's step response stays under this share of its steady-state gain at the
end of the time from the input's first move to the log's end."""
_PEAK_AT_END_SHARE = 0.9
"""A model's step response, simulated for as long as the log gave it, counts as still growing if the index of its peak
is over this share of its length."""
_MIN_INTEGRATOR_TRAVEL = 1.5
"""A log tells an integrator from a long time constant only if the input u has sum |diff(u)| >= this * (max u - min
u)."""
_TRAVEL_SAMPLES = 200
"""An input is thinned to at most this many evenly spaced rows before its absolute changes are added up, so that its
noise counts little."""
_MIN_SUSPECT_DEAD_TIME = 3
"""A dead time of under this many rows is too short for a warning that friction or backlash may have caused it."""
_MIN_RAMP_SHARE = 0.2
"""An input moves in ramps only if it changes in at least this share of the rows."""


@dataclass(frozen=True)
class ScoredModel:
    """An identified model with the names and scores that the checks need for their warnings."""

    model: PlantModel
    """The model that is checked."""
    inputs: Sequence[str]
    """The names of the model's inputs."""
    outputs: Sequence[str]
    """The names of the model's outputs."""
    free_run_fits: Sequence[float]
    """Each output's 100 (1 - |y - simulation| / |y - mean y|), where 100 is perfect and 0 is no better than the
    mean."""
    glitch_shares: Sequence[float]
    """For each output, the share of its readings that were left out of the fit as faulty (spikes, bursts or stuck
    values)."""

    def channels(self) -> Iterator[tuple[int, int, Fit[Any]]]:
        """Yield the output's index, the input's index and the output's fit, for each input that each output uses."""
        for output, fit in enumerate(self.model.fits):
            for j in fit.structure.inputs:
                yield output, j, fit

    def is_significant(self, output: int, j: int) -> bool:
        """Return whether the gain or slope from input `j` to `output` is over two standard errors from 0.

        The slope is the ramp rate after a unit step, and replaces the gain where the output integrates the input.
        """
        values, std_errors = self.model.gains_or_slopes
        return bool(abs(values[output, j]) > 2 * std_errors[output, j])

    def moves_output(self, output: int, j: int) -> bool:
        """Return whether the response to input `j` has over 5% of the standard deviation of the simulated `output`."""
        fit = self.model.fits[output]
        (response,) = _channel_responses(fit, j, [fit.problem.u[j]])
        return bool(response.std() > _MATERIAL_SHARE * fit.simulation.std())


def _channel_responses(fit: Fit[Any], j: int, signals: list[Array]) -> Array:
    """Return the model's responses (signals, rows) to each of `signals` as input `j`, with the other inputs at 0."""
    u = np.zeros_like(fit.problem.u)
    responses = np.zeros((len(signals), len(fit.problem.y)))
    for response, signal in zip(responses, signals, strict=True):
        u[j] = signal
        for rows in fit.problem.stretches:
            shared, _ = regressors_of(fit.structure, u[:, rows], free_start=False)
            response[rows] = fit.coefficients[:-1] @ shared[:-1]
    return responses


def _check_unstable(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each output that an ARX model finds unstable. Only poor fits and closed loops are tested."""
    for name, free_run_fit, fit in zip(scored.outputs, scored.free_run_fits, scored.model.fits, strict=True):
        is_suspect = free_run_fit < POOR_FIT or fit.is_closed_loop
        if is_suspect and is_unstable(fit.problem, fit.structure.inputs):
            message = (
                f"{name} looks unstable without its controller: with the inputs held, it would run away. Only stable "
                "plants and integrators can be simulated, so do not use this model. Identify the closed loop, with "
                "the set point as --x."
            )
            yield Finding("unstable_plant", message, name)


def _check_feedback(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each pair of an input and an output between which a controller was found."""
    for output, j, fit in scored.channels():
        if not fit.problem.min_shifts[j]:
            continue
        if scored.free_run_fits[output] >= POOR_FIT:
            advice = "The model is of the plant, not the controller."
        else:
            advice = "It mostly fights disturbances, so the gain may be far off. Log some steps of the set point."
        name = scored.inputs[j]
        message = f"there is feedback: a controller moves {name} in answer to {scored.outputs[output]}. {advice}"
        yield Finding("feedback", message, name)


def _quadratic_trend(errors: Array, is_scored: Mask) -> Array:
    """Return in every row the least-squares parabola in time through those `errors` (rows,) that `is_scored` marks."""
    times = np.linspace(-1, 1, len(errors))
    powers = np.array([np.ones(len(errors)), times, times**2])
    return regress(powers[:, is_scored], errors[is_scored]) @ powers


def _drift(fit: Fit[Any]) -> float:
    """Return the range of a parabola through the fit's output errors, in scaled units, or 0 if it is no clear drift.

    A clear drift is large against the output's own movement, and makes up most of the errors' variance. In scaled
    units, each signal is centred and divided by its robust standard deviation.
    """
    rows = np.flatnonzero(fit.problem.scored)
    errors = fit.problem.y - fit.simulation
    trend = _quadratic_trend(errors, fit.problem.scored)[rows]
    is_large = trend.std() > _DRIFT_DEVIATION_SHARE * fit.problem.y[rows].std()
    if is_large and trend.var() > _DRIFT_VARIANCE_SHARE * errors[rows].var():
        return float(np.ptp(trend))
    return 0.0


def _check_drift(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each output whose errors are mostly a large, slow trend."""
    for name, fit, size in zip(scored.outputs, scored.model.fits, scored.model.outputs.size, strict=True):
        drift = _drift(fit) * size
        if drift:
            message = (
                f"{name} drifts by about {drift:.3g} over the log, for a reason that is not among the inputs. That "
                "lowers the fit, and hides any very slow response. The quicker part of the model may still be right."
            )
            yield Finding("drifting_output", message, name)


def _check_free_run(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each output whose free-run fit is poor, unless a closed loop or a drift explains that.

    The free-run fit scores a simulation from the inputs alone: 100 (1 - |y - simulation| / |y - mean y|).
    """
    for name, free_run_fit, fit in zip(scored.outputs, scored.free_run_fits, scored.model.fits, strict=True):
        if free_run_fit < POOR_FIT and not fit.is_closed_loop and not _drift(fit):
            message = (
                f"the free run of {name} is poor, with a fit of {max(free_run_fit, -999):.0f}%. Noise or an input that "
                "is not in the model moves it about as much as the inputs do, or the plant is far from linear."
            )
            yield Finding("poor_free_run", message, name)


def _sine_period(u: Array) -> float | None:
    """Return the period in rows of `u` (rows,) if it is one sine wave of a few cycles or more, or else None."""
    power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    cycles = int(power.argmax())
    if cycles < _MIN_SINE_CYCLES:
        return None
    main_lobe = power[cycles - 2 : cycles + 3]  # The Hann window spreads a sine wave over two bins on each side.
    return len(u) / cycles if main_lobe.sum() > _SINE_POWER_SHARE * power.sum() else None


def _check_one_frequency(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each input that is a sine wave of about the same period in every unbroken run of rows."""
    fit = scored.model.fits[0]
    for j in fit.structure.inputs:
        by_stretch = [_sine_period(fit.problem.u[j, rows]) for rows in fit.problem.stretches]
        periods = [period for period in by_stretch if period is not None]
        if len(periods) == len(by_stretch) and max(periods) < _SAME_PERIOD_RATIO * min(periods):
            period = periods[0] * scored.model.step
            message = (
                f"{scored.inputs[j]} is one sine wave, with a period of about {period:.3g}. That is "
                "too little excitation: one frequency cannot give a gain, a lag and a dead time. Log some steps."
            )
            yield Finding("one_frequency", message, scored.inputs[j])


def _check_formulas(scored: ScoredModel) -> Iterator[Finding]:
    """Yield one warning that lists the channels that matter to their output and that no short formula describes.

    A channel is the path from one input to one output. A short formula is gain Π(1 + lead s) / Π(1 + lag s) with a dead
    time.
    """
    channel_names = []
    for output, j, _ in scored.channels():
        if scored.model.formulas[output][j].error > MAX_FORMULA_ERROR and scored.moves_output(output, j):
            channel_names.append(f"{scored.inputs[j]} to {scored.outputs[output]}")
    if channel_names:
        message = (
            f"no short formula is within {MAX_FORMULA_ERROR:.0%} of the response from {listing(channel_names)}. The "
            "time constants listed for it are only its main poles. Tune a controller from the model of --export."
        )
        yield Finding("no_short_formula", message)


def _collinear_inputs(scored: ScoredModel) -> list[int]:
    """Return the indices of the inputs that the other inputs nearly reproduce, by their variance inflation factors."""
    fit = scored.model.fits[0]
    inputs = fit.structure.inputs
    if len(inputs) < 2:
        return []
    inflation_factors = np.diag(ridge_inverse(np.corrcoef(fit.problem.u[inputs])))
    max_inflation = 1 / (1 - _COLLINEAR_CORRELATION**2)
    return [j for j, inflation in zip(inputs, inflation_factors, strict=True) if inflation > max_inflation]


def _check_collinearity(scored: ScoredModel) -> Iterator[Finding]:
    """Yield one warning that lists the inputs that move together, if there are any."""
    names = [scored.inputs[j] for j in _collinear_inputs(scored)]
    if names:
        message = (
            f"{listing(names)} move together, so the log hardly tells their effects apart. "
            "Leave one out, or log a test in which each moves by itself."
        )
        yield Finding("inputs_move_together", message)


def _rows_after_first_move(u: Array, stretches: list[slice]) -> int:
    """Return the most rows that any of the `stretches` has from the first move of one input `u` on, and at least 2.

    A stretch is a run of rows with no break in time. The first move is the first row in which `u` differs from the
    stretch's first value by over `_FIRST_MOVE_SHARE` of its whole range.
    """
    most_rows = 2
    for rows in stretches:
        has_moved = np.abs(u[rows] - u[rows.start]) > _FIRST_MOVE_SHARE * np.ptp(u)
        if has_moved.any():
            most_rows = max(most_rows, len(has_moved) - int(has_moved.argmax()))
    return most_rows


def _unsettled_channels(scored: ScoredModel) -> dict[tuple[int, int], float]:
    """Return the (output, input) pairs that the log is too short for, each with the time that it had to respond.

    Such a pair's step response is under 85% of its gain, and still growing, when the log ends. An integrator is listed
    if its input moves about once, since a slow lag would then look the same.

    The time runs from the input's first move to the end of that unbroken run of rows, in the unit of the log's times.
    """
    model = scored.model
    time_by_channel = {}
    for output, j, fit in scored.channels():
        u = fit.problem.u[j]
        rows = _rows_after_first_move(u, fit.problem.stretches)
        if model.integrates[output, j]:
            travel = np.abs(np.diff(u[:: len(u) // _TRAVEL_SAMPLES + 1])).sum()
            is_unsettled = travel < _MIN_INTEGRATOR_TRAVEL * np.ptp(u)
        else:
            response, _ = model.step_response(output, j, rows)
            is_far_from_gain = abs(response[-1]) < _SETTLED_SHARE * abs(model.gains_or_slopes.values[output, j])
            is_growing = np.abs(response).argmax() > _PEAK_AT_END_SHARE * len(response)
            is_unsettled = is_far_from_gain and is_growing
        if is_unsettled:
            time_by_channel[output, j] = rows * model.step
    return time_by_channel


def _check_test_length(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each pair of an input and an output whose step response the log ends too early to show."""
    for (output, j), duration in _unsettled_channels(scored).items():
        if scored.model.integrates[output, j]:
            consequence = "it may be a slow lag and no integrator"
        else:
            consequence = "its gain is a guess"
        name = scored.outputs[output]
        message = (
            f"the test ends long before {name} settles: {duration:.4g} after {scored.inputs[j]} first moves. "
            f"So {consequence}. Log for longer."
        )
        yield Finding("test_too_short", message, name)


def _check_excitation(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each input that is constant, or whose gain has a standard error of over 15% in every output.

    An uncertain gain gets no warning here if the log ends before the response settles, or if the input is collinear
    with others, since other checks warn of those.
    """
    values, std_errors = scored.model.gains_or_slopes
    already_explained = {j for _, j in _unsettled_channels(scored)} | set(_collinear_inputs(scored))
    for j, name in enumerate(scored.inputs):
        if j not in scored.model.fits[0].structure.inputs:
            message = f"{name} is constant, so its effect is unknown, and is taken as 0. Log a test in which it moves."
            yield Finding("constant_input", message, name)
        elif j not in already_explained and (std_errors[:, j] > _VAGUE_SHARE * np.abs(values[:, j])).all():
            clearest = int(np.argmax(np.abs(values[:, j]) / (std_errors[:, j] + 1e-300)))
            message = (
                f"{name} moves too little, or too briefly, to show its effect on {scored.outputs[clearest]}: that is "
                f"{values[clearest, j]:.3g} ± {std_errors[clearest, j]:.2g}. If it should have one, log larger or "
                "longer steps."
            )
            yield Finding("input_too_still", message, name)


class _Nonlinearity(NamedTuple):
    """A nonlinear effect that was found in the response of one output to one input."""

    cause: str
    """The likeliest physical cause, in the words of the warning."""
    share: float
    """The effect's standard deviation, as a share of that of the output's linear response to the same input."""


def _nonlinear_features(model: PlantModel, output: int, j: int) -> dict[str, Array]:
    """Return signals (rows,) that would drive `output` if its response to input `j` were not linear, keyed by cause.

    A key is a physical cause in words, such as "saturation". The signals are the sign of the input, the sign of the
    simulated output, the direction of the input's latest move, and the square and the cube of the input minus its mean.
    """
    fit = model.fits[output]
    u = fit.problem.u[j]
    directions = np.sign(np.diff(u, prepend=u[0]))
    latest_move = np.maximum.accumulate(np.where(directions != 0, np.arange(len(u)), 0))
    return {
        "friction or a dead zone": np.sign(u * model.inputs.size[j] + model.inputs.origin[j]),
        "friction": np.sign(fit.simulation * model.outputs.size[output] + model.outputs.origin[output]),
        "backlash or friction": directions[latest_move],
        "a gain that depends on the operating point": (u - u.mean()) ** 2,
        "saturation": (u - u.mean()) ** 3,
    }


def _find_nonlinearity(model: PlantModel, output: int, j: int) -> _Nonlinearity | None:
    """Return the likeliest nonlinearity from input `j` to `output`, or None if the errors clearly follow none.

    Each of `_nonlinear_features` is filtered by the model's transfer function from `j` to `output`, and whatever a
    change of the model's own parameters could mimic is projected out of it. The fit's errors are regressed on each
    result in turn. That is done first with the errors whitened and then, if it finds nothing, with the errors as they
    are.
    """
    fit = model.fits[output]
    features = _nonlinear_features(model, output, j)
    linear_response, *responses = _channel_responses(fit, j, [fit.problem.u[j], *features.values()])
    deviations = np.std(responses, axis=1)
    for noise in (fit.residual_noise, WHITE):
        refit = fit.with_problem(noise=noise)
        regressors = refit.orthogonal_to_model(np.array(responses))
        powers = np.mean(regressors**2, axis=1)
        is_distinct = powers > 1e-6 * deviations**2 + 1e-15  # Otherwise the linear model mimics the feature fully.
        weights = np.where(is_distinct, regressors @ refit.errors / (refit.row_count * powers), 0.0)
        explained_shares = weights**2 * powers / refit.cost

        if noise.is_white and not fit.residual_noise.is_white:
            threshold = _NONLINEAR_EXPLAINED_SHARE
        else:
            threshold = _NONLINEAR_STANDARD_ERRORS**2 / refit.row_count
        best = int(np.nan_to_num(explained_shares).argmax())
        share = abs(weights[best]) * deviations[best] / (linear_response.std() + 1e-300)
        if explained_shares[best] > threshold and share > _MATERIAL_SHARE:
            return _Nonlinearity(list(features)[best], share)
    return None


def _check_linearity(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each input with a significant gain and a nonlinear effect, about its worst output."""
    for j, name in enumerate(scored.inputs):
        by_output = {}
        for output, fit in enumerate(scored.model.fits):
            if j in fit.structure.inputs and scored.is_significant(output, j):
                nonlinearity = _find_nonlinearity(scored.model, output, j)
                if nonlinearity is not None:
                    by_output[output] = nonlinearity
        if by_output:
            output, worst = max(by_output.items(), key=lambda item: item[1].share)
            message = (
                f"{scored.outputs[output]} does not answer {name} linearly. That looks like {worst.cause}. The model "
                "is an average, whose gain and dead time depend on the size of the moves. Identify each range by "
                "itself."
            )
            yield Finding("nonlinear_gain", message, name)


def _check_ramps(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each fitted dead time whose input moves only in ramps of about one speed.

    On such ramps, friction, backlash and a dead zone all delay the output just as a dead time does.
    """
    for output, j, fit in scored.channels():
        if scored.model.formulas[output][j].dead_time < _MIN_SUSPECT_DEAD_TIME or j in fit.problem.dead_times:
            continue
        speeds = np.abs(np.concatenate([np.diff(fit.problem.u[j, rows]) for rows in fit.problem.stretches]))
        if np.mean(speeds > 0) < _MIN_RAMP_SHARE:
            continue
        moving_speeds = speeds[speeds > 0]
        usual_speed = np.median(moving_speeds)
        has_one_speed = speeds.max() < 2 * usual_speed and np.quantile(moving_speeds, 0.1) > usual_speed / 2
        if has_one_speed:
            name = scored.inputs[j]
            message = (
                f"{name} moves only in ramps, on which friction and backlash look just like a dead time. So "
                f"the dead time of {scored.outputs[output]} may be none. Log some steps, or give --dead-time."
            )
            yield Finding("ramps_only", message, name)


def _check_glitches(scored: ScoredModel) -> Iterator[Finding]:
    """Yield a warning for each output of which over a fifth of the readings were left out of the fit as faulty."""
    for name, share in zip(scored.outputs, scored.glitch_shares, strict=True):
        if share > _MANY_GLITCHES:
            message = f"{share:.0%} of {name} was taken for glitches, and the model is of the rest. Look at --plot."
            yield Finding("many_glitches", message, name)


def diagnose(scored: ScoredModel) -> list[Finding]:
    """Return the warnings about a model, in the order in which they are shown.

    If the only output is unstable, that warning is returned alone, since it explains every other.
    """
    findings = list(_check_unstable(scored))
    if findings and len(scored.outputs) == 1:
        return findings
    checks = (
        _check_feedback,
        _check_one_frequency,
        _check_ramps,
        _check_test_length,
        _check_collinearity,
        _check_linearity,
        _check_drift,
        _check_excitation,
        _check_glitches,
        _check_free_run,
        _check_formulas,
    )
    for check in checks:
        findings += check(scored)
    return findings
