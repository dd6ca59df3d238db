"""A long one-step model of all outputs together (ARX), and its poles when it is cut down to a lower order.

Under a strong disturbance a fit of the simulation error spends its poles on mimicking that. This one is not tempted,
and so is a second source of general models, much as a subspace method is.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from ..arrays import Array, Mask
from .fitting import inverse_of

_MOST_STATES, MOST_LAGS, _ROWS_A_NUMBER = 60, 24, 8


class Predictor:
    def __init__(self, u: Array, y: Array, used: Mask, earliest: Array) -> None:
        """`y` (outputs, rows) has its gaps filled. `used` (outputs, rows) are the entries to predict."""
        count = len(y)
        lags = min(_MOST_STATES // count, MOST_LAGS, int(used.sum(axis=1).min()) // (_ROWS_A_NUMBER * (count + len(u))))
        lags, length = max(lags, 1), y.shape[1]
        past = [
            signals[:, lags - k : length - k] for signals, first in ((y, 1), (u, 0)) for k in range(first, lags + 1)
        ]
        design, weights = np.vstack([*past, np.ones(length - lags)]), []
        design[lags * count :][: len(u)][earliest > 0] = 0
        for target, rows in zip(y[:, lags:], used[:, lags:], strict=True):
            part = design[:, rows]
            weights.append(inverse_of(part @ part.T) @ (part @ target[rows]))
        feedback, forward = np.split(np.array(weights)[:, :-1], [lags * count], axis=1)
        feedback = feedback.reshape(count, lags, count).swapaxes(0, 1).reshape(-1, count)
        forward = forward.reshape(count, lags + 1, len(u)).swapaxes(0, 1).reshape(-1, len(u))
        self._a = np.eye(lags * count, k=count)
        self._a[:, :count], self._b, self._d = feedback, forward[count:] + feedback @ forward[:count], forward[:count]
        poles, vectors = np.linalg.eig(self._a)
        if (sizes := np.abs(poles) * (1 + 1 / length)).max() > 1:  # unstable poles are reflected
            self._a += ((vectors * (poles / np.maximum(sizes, 1) ** 2 - poles)) @ np.linalg.pinv(vectors)).real
        self.order, self._length, self._truncated = lags * count, length, dict[int, Array]()

    def _balanced(self, output: int) -> Array:
        seen, roots = np.diag(np.arange(self.order) == output).astype(float), []
        for a, weight in ((self._a, self._b @ self._b.T), (self._a.T, seen)):
            with warnings.catch_warnings(action="ignore"):  # of a pole near the circle, where the gramian is just large
                values, vectors = np.linalg.eigh(solve_discrete_lyapunov(a, weight, "bilinear"))
            roots.append(vectors * np.sqrt(np.maximum(values, 0)))
        left, sizes, right = np.linalg.svd(roots[1].T @ roots[0])
        scale = (sizes + 1e-14 * sizes[0] + 1e-100) ** -0.5
        return scale[:, None] * (left.T @ roots[1].T @ self._a @ roots[0] @ right.T) * scale

    def poles(self, output: int, order: int) -> Any:
        """Of one output's balanced truncation."""
        if output not in self._truncated:
            self._truncated[output] = self._balanced(output)
        return np.linalg.eigvals(self._truncated[output][:order, :order])

    @cached_property
    def impulses(self) -> Array:
        """(outputs, inputs, rows), until they have died away."""
        state, rows = self._b, [self._d]
        while len(rows) < self._length and np.abs(state).max() > 1e-7:
            rows.append(state[: len(self._d)])
            state = self._a @ state
        return np.stack(rows, axis=-1)
