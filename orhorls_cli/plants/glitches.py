"""Which readings are glitches: first by themselves, and then by what a model leaves of them."""

import numpy as np
from scipy.ndimage import median_filter, percentile_filter
from scipy.special import bdtrc

from ..arrays import Array, Mask
from ..survey.columns import survey_column
from ..survey.stuck import stuck_until_a_jump

_AROUND, _SPELL = 7, 61
"""The rows of the running median, and of the spell that sets the roughness."""
_SPIKE = 4.0
"""In the roughness: the distance from the running median that three rows in four are within."""
_LONGEST_ANSWER = 200
"""Rows after a step in which an answer to it is looked for."""
_MOST_STEPS = 500
_GROSS, _SHARE = 8.0, 1.0
"""An error of any length is a glitch if it is over _GROSS median errors, and over _SHARE of the simulation's deviation.
"""


def spikes(values: Array, least: float = 0.0) -> Mask:
    """Where a signal with no gaps is over 4 times the roughness of its spell from its running median."""
    distances = np.abs(values - median_filter(values, _AROUND, mode="mirror"))
    moves = np.abs(np.diff(values, prepend=values[:1]))
    roughness = np.maximum(
        percentile_filter(distances, 75, _SPELL, mode="mirror"), median_filter(moves, _SPELL, mode="mirror")
    )
    return distances > _SPIKE * np.maximum(roughness, max(float(np.median(moves)), least))


def input_versions(x: Array) -> list[Array]:
    """Inputs (rows, inputs) without the spikes that leave their range; as they are; and without any spikes.

    Spikes may be real pulses, which only an output can tell.
    """
    versions = [x.copy(), x, x.copy()]
    for j, present in enumerate(np.isfinite(x).T):
        smooth = median_filter(values := x[present, j], _AROUND, mode="mirror")
        if len(values) and (span := np.ptp(smooth)):
            bad, outside = spikes(values, 0.03 * smooth.std()), np.abs(values - smooth.min() - span / 2) > 0.6 * span
            versions[0][present, j], versions[2][present, j] = (
                np.where(each, smooth, values) for each in (bad & outside, bad)
            )
    return versions


def _answers_to_steps(is_spike: Mask, u: Array) -> Mask:
    """The rows that lie as far after a step of an input (inputs, rows) as a spike does after most of its steps."""
    is_answer = np.zeros(len(is_spike), dtype=bool)
    for moves in np.abs(np.diff(u, axis=1, prepend=u[:, :1])):
        steps = np.flatnonzero(moves > 0.3 * moves.max())[:_MOST_STEPS]
        if len(steps) < 2:
            continue
        later_rows = (steps[:, None] + np.arange(_LONGEST_ANSWER)).clip(max=len(is_spike) - 1)
        counts = is_spike[later_rows].sum(axis=0)
        is_chance = bdtrc(counts - 1, len(steps), is_spike.mean()) > 1e-4
        for lag in np.flatnonzero((2 * counts > len(steps)) & ~is_chance):
            is_answer[lag:] |= (moves > 0.1 * moves.max())[: len(moves) - lag]
    return is_answer


def _least_roughness(y: Array) -> float:
    return survey_column(y).step / 2 + 1e-6


def inliers_alone(y: Array, u: Array | None = None) -> Mask:
    """The rows of an output that are neither gaps nor spikes. A fast answer to the steps of the inputs `u` is none."""
    is_present = np.isfinite(y)
    is_spike = np.zeros(len(y), dtype=bool)
    if is_present.any():
        is_spike[is_present] = spikes(y[is_present], _least_roughness(y))
    if u is not None and is_spike.any():
        is_spike &= ~_answers_to_steps(is_spike, u)
    return is_present & ~is_spike


def _stuck(values: Array, simulation: Array, noise: float) -> Mask:
    """Long runs of one reading that end in a jump, while the `simulation` moves by far more than the `noise`."""
    is_stuck = stuck_until_a_jump(values)
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    ends = np.append(starts[1:], len(values))
    for start, end in zip(starts[is_stuck[starts]], ends[is_stuck[starts]], strict=True):
        is_stuck[start:end] = np.ptp(simulation[start : end - 2]) > _SPIKE * noise
    return is_stuck


def inliers(y: Array, simulation: Array, u: Array | None = None, gross: bool = True) -> Mask:
    """The rows of an output that are neither gaps nor glitches, going by what its `simulation` leaves.

    What follows most steps of the inputs `u` is the model's fault, and no glitch.
    A test of a model must not pass over `gross` errors, unless the readings are also far outside their bulk.
    """
    is_inlier = np.isfinite(y)
    if not is_inlier.any():
        return is_inlier
    values = y[is_inlier]
    simulation = simulation[is_inlier]
    step = _least_roughness(y)
    errors = values - simulation
    sizes = np.abs(errors - np.median(errors))
    noise = max(float(np.median(sizes)), step)
    is_gross = sizes > max(_GROSS * np.median(sizes), _SHARE * simulation.std(), _SPIKE * step)
    if not gross:
        low, high = np.quantile(values, [0.05, 0.95])
        is_gross &= np.abs(values - (low + high) / 2) > 2 * (high - low)
    # A sharp feature that the model puts in the wrong row leaves a spike in the errors, but none in the readings.
    stands_out = np.abs(values - median_filter(values, _AROUND, mode="mirror")) > step
    is_glitch = np.zeros(len(y), dtype=bool)
    is_glitch[is_inlier] = is_gross | (spikes(errors, step) & stands_out) | _stuck(values, simulation, noise)
    if u is not None:
        is_glitch &= ~_answers_to_steps(is_glitch, u)
    return is_inlier & ~is_glitch
