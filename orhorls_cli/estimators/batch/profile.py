"""Noise that grows with the signal, or that is small while the plant rests."""

from itertools import product

import numpy as np

from ...arrays import Array, Mask
from ...kernels.profile import LOUDEST, ORIGIN, QUIETEST, SLOPE
from .medians import MAD_TO_DEVIATION, standardised

_SUSPICION = 4.0
"""The z-score of the residuals' ranks against the distance from an origin, from which a profile is looked for."""
_EVIDENCE = 12.0
"""The gain in log-likelihood from which it is used."""
_KNEES, _CEILINGS = 3.0 ** -np.arange(1, 10), (np.inf, 1 / 4, 1 / 20, 1 / 100)
"""As shares of the largest distance: where the noise begins to grow, and where it stops."""
_MOST_ROWS = 1500


def flat_profile(n_outputs: int) -> Array:
    profile = np.zeros((4, n_outputs))
    profile[[QUIETEST, LOUDEST]] = 1.0
    return profile


def _distance(prediction: Array, y: Array, origin: Array) -> Array:
    """An output that stayed near the origin gets no wide gate from a prediction that did not."""
    return np.minimum(np.abs(prediction - origin), 2 * np.abs(y - origin))


def relative_variance(profile: Array, prediction: Array, y: Array) -> Array:
    """Each entry's noise variance over its output's usual one: the formula of `kernels.profile`."""
    return np.minimum(
        profile[QUIETEST] + (profile[SLOPE] * _distance(prediction, y, profile[ORIGIN])) ** 2, profile[LOUDEST]
    )


def fit_profile(prediction: Array, y: Array, spread: Array, counted: Mask, zero: Array, least: Array) -> Array:
    """(4, L). `spread` is what else widens each entry's noise, and `zero` is where the sensor reads 0."""
    profile = flat_profile(y.shape[1])
    for i, rows in enumerate(counted.T):
        if rows.sum() >= 30:
            profile[:, i] = _fit_one(prediction[rows, i], y[rows, i], spread[rows, i], zero[i], least[i])
    return profile


def _fit_one(prediction: Array, y: Array, spread: Array, zero: float, least: float) -> Array:
    size = np.abs(y - prediction) / spread
    origins = np.quantile(prediction, [0.02, 0.5, 0.98])
    origins = np.append(origins, np.clip(zero, origins[0], origins[2]))
    distances = _distance(prediction, y, origins[:, None])
    # Noise grows on both sides of the prediction. Outliers on one side, or a slope that they have bent, do not.
    above = (y - prediction) / spread > np.median((y - prediction) / spread)
    sides = [
        _trend(np.abs(prediction[side] - origins[:, None]), np.maximum(size[side], least)) for side in (above, ~above)
    ]
    scores = np.where(np.min(sides, axis=0) > _SUSPICION / 3, np.sum(sides, axis=0) / np.sqrt(2), 0.0)
    best, gain = flat_profile(1)[:, 0], _EVIDENCE
    if not scores.max() > _SUSPICION:
        return best
    unit = max(MAD_TO_DEVIATION * float(np.median(size)), least)
    rows = np.linspace(0, len(size) - 1, min(len(size), _MOST_ROWS)).astype(int)
    size = standardised(size, np.array(unit))[rows]
    flat = _likelihood(size, np.ones((1, len(size))), least / unit)[0]
    shapes = np.array([pair for pair in product(_KNEES, _CEILINGS) if pair[1] > pair[0]])
    for origin, distance in zip(origins[scores > _SUSPICION], distances[scores > _SUSPICION], strict=True):
        knee, ceiling = shapes.T[:, :, None] * max(distance.max(), 1e-300)
        gains = _likelihood(size, np.hypot(1, np.minimum(distance[rows], ceiling) / knee), least / unit) - flat
        if gains.max() > gain:
            gain, (knee, ceiling) = gains.max(), (knee[gains.argmax(), 0], ceiling[gains.argmax(), 0])
            # The usual noise is that of the informative rows: at the median distance, weighted by distance.
            ordered = np.sort(distance)
            usual = 1 + (min(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)], ceiling) / knee) ** 2
            best = np.array(
                [origin, 1 / usual, 1 / knee / np.sqrt(usual), min((1 + (ceiling / knee) ** 2) / usual, 1e4)]
            )
    return best


def _trend(distances: Array, size: Array) -> Array:
    """The z-score of the ranks of `size` (n,) against each row of `distances`."""
    if len(size) < 2 or size.min() == size.max():
        return np.zeros(len(distances))
    ordered = np.sort(size)
    ranks = (ordered.searchsorted(size) + ordered.searchsorted(size, "right")) / (2 * len(size)) - 0.5
    centred = distances - distances.mean(axis=1, keepdims=True)
    return np.sqrt(12) * centred @ ranks / np.maximum(np.linalg.norm(centred, axis=1), 1e-300)


def _likelihood(size: Array, shapes: Array, least: float) -> Array:
    """The log-likelihood of absolute residuals (n,), as noise of each shape (m, n) with Cauchy outliers."""
    deviation = np.maximum(shapes * MAD_TO_DEVIATION * np.median(size / shapes, axis=1, keepdims=True), least)
    far = size > 4 * deviation
    rate = np.clip(far.mean(axis=1, keepdims=True), 0.01, 0.5)
    width = np.maximum(
        np.exp((far * np.log1p(size)).sum(1, keepdims=True) / np.maximum(far.sum(1, keepdims=True), 1)), 4 * deviation
    )
    noise = np.exp(-0.5 * np.minimum(size / deviation, 30.0) ** 2) / (np.sqrt(2 * np.pi) * deviation)
    return np.log((1 - rate) * noise + rate * width / (np.pi * (width**2 + size**2))).sum(axis=1)
