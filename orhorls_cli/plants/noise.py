"""A model of what the inputs do not explain: e[t] = sum of a_k e[t-k] + w[t] - c w[t-1], with white w."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ..arrays import Array

_ZEROS = (0.0, -0.5, 0.4, 0.65, 0.8, 0.89, 0.94, 0.97, 0.985, 0.994, 0.998)
"""The values of c that are tried. Near 1, it is sensor noise on top of a slow disturbance."""
_MOST_LAGS = 4
TINY = 1e-100
"""Added to what is filtered, so that nothing decays into the subnormal numbers, which are slow."""
EXACT = 1e-12
"""A mean square under this, in an output's variance, is rounding."""


@dataclass(frozen=True)
class Noise:
    lags: tuple[float, ...] = (1.0,)
    """1, -a_1, -a_2, ..."""
    zero: float = 0.0
    excess: float = 0.0
    """The variance of e over that of w, less 1."""

    @property
    def white(self) -> bool:
        return len(self.lags) == 1

    def innovations(self, signals: Array) -> Array:
        """w from e. The first rows, which have no past to be predicted from, are weighted down as in exact GLS."""
        if self.white or not signals.size:
            return signals
        result = lfilter(self.lags, [1.0, -self.zero], signals + TINY)
        start = self.zero ** np.arange(min(signals.shape[-1], 1 + int(10 / (1 - self.zero))))
        size, head = start @ start, result[..., : len(start)]
        head -= (1 - (1 + self.excess * size) ** -0.5) / size * (head @ start)[..., None] * start
        return result

    def spread(self, signals: Array) -> Array:
        """S E[e e'] S' over the variance of w, for signals S that are fitted to e by plain least squares."""
        coloured = lfilter([1.0, -self.zero], self.lags, signals[:, ::-1] + TINY)
        return coloured @ coloured.T + self.excess * np.outer(*[coloured[:, -1]] * 2)


WHITE = Noise()


def fit_noise(errors: Array) -> Noise:
    """The model with the least BIC. For each c, the a_k are a regression."""
    count, power = len(errors), float(np.mean(errors**2)) + EXACT
    least, best = count * math.log(power), WHITE
    for zero in _ZEROS if count > 10 * _MOST_LAGS else ():
        smooth = lfilter([1.0], [1.0, -zero], errors + TINY)
        past = np.array([smooth[_MOST_LAGS - lag : count - lag] for lag in range(_MOST_LAGS + 1)])
        gram = past @ past.T / past.shape[1]
        gram += np.eye(len(gram)) * (EXACT + 1e-14 * gram[0, 0])
        for order in range(1, _MOST_LAGS + 1):
            weights = np.linalg.solve(gram[1 : order + 1, 1 : order + 1], gram[0, 1 : order + 1])
            left = max(gram[0, 0] - weights @ gram[0, 1 : order + 1], EXACT)
            if (score := count * math.log(left) + (order + bool(zero)) * math.log(count)) < least:
                least, best = score, Noise((1.0, *(-weights).tolist()), zero, max(power / left - 1, 0.0))
    roots = np.roots(best.lags)
    roots = roots / np.maximum(np.abs(roots) * (1 + 1 / max(count, 1)), 1.0)
    return Noise(tuple(np.atleast_1d(np.poly(roots)).real.tolist()), best.zero, best.excess)
