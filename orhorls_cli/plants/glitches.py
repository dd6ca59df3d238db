"""Which readings are glitches: first by themselves, and then by what a model leaves of them."""

import numpy as np
from scipy.ndimage import median_filter, percentile_filter

from ..arrays import Array, Mask
from ..survey.columns import survey_column
from ..survey.stuck import stuck_until_a_jump

_AROUND, _SPELL = 7, 61
"""The rows of the running median, and of the spell that sets the roughness."""
_SPIKE = 4.0
"""In the roughness: the distance from the running median that three rows in four are within."""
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


def believed(y: Array, simulation: Array | None = None, gross: bool = True) -> Mask:
    """The rows of an output that are neither gaps nor glitches.

    A test of a model must not pass over `gross` errors, unless the readings are also far outside their bulk.
    """
    if not (present := np.isfinite(y)).any():
        return present
    values, step = y[present], survey_column(y).step / 2 + 1e-6
    bad = spikes(values, step)
    if simulation is not None:
        errors = values - simulation[present]
        sizes = np.abs(errors - np.median(errors))
        far = sizes > max(_GROSS * np.median(sizes), _SHARE * simulation[present].std(), _SPIKE * step)
        # A sharp feature that the model puts in the wrong row leaves a spike in the errors, but none in the readings.
        odd = np.abs(values - median_filter(values, _AROUND, mode="mirror")) > step
        if not gross:
            low, high = np.quantile(values, [0.05, 0.95])
            far &= np.abs(values - (low + high) / 2) > 2 * (high - low)
        bad = far | (spikes(errors, step) & odd)
    present[present] = ~(bad | stuck_until_a_jump(values))
    return present
