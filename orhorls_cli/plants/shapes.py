"""What the model families have in common. A *shape* is a model of one output, less its linear coefficients."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..arrays import Array, Mask


class Realisation(NamedTuple):
    """s' = A s + B v, y = C s + D v, where v are the shape's inputs after their shifts."""

    a: Array
    b: Array
    c: Array
    d: Array


class Shape(Protocol):
    """Its simulation is `coefficients @ responses(u)`. Times are in rows."""

    @property
    def inputs(self) -> list[int]: ...

    @property
    def shifts(self) -> list[float]:
        """By how much each of `inputs` is delayed, the one row of the hold included."""

    @property
    def parameters(self) -> Array: ...

    @property
    def timings(self) -> Mask:
        """Which of the parameters are shifts."""

    @property
    def timed_inputs(self) -> list[int]:
        """The inputs of those parameters."""

    def with_dead_times(self, dead_times: Mapping[int, float]) -> Self:
        """With the shifts that give some inputs these dead times."""

    def bounds(self, longest: int, earliest: Array) -> tuple[Array, Array]:
        """The parameters' bounds, on stretches of up to `longest` rows. `earliest` is each input's least shift."""

    def moved(self, parameters: Array) -> Self: ...

    def stretched(self, factor: int) -> Self:
        """The same for rows that are `factor` times as close."""

    def steady(self, count: int) -> tuple[Array, Array]:
        """Both (`count` inputs, responses): where each response settles for a unit step, and its slope."""

    def responses(self, u: Array) -> Array:
        """To inputs that were 0 before their first row."""

    def decays(self, length: int) -> Array:
        """A basis for what an initial state adds."""

    def derivatives(self, u: Array, responses: Array, coefficients: Array, start: Array | None) -> Array:
        """Of the simulation by each parameter, up to a sum of responses and decays. `start` weights the decays."""

    def realised(self, coefficients: Array) -> Realisation: ...


def shifted(signals: Array, shift: float) -> Array:
    """Delayed from 0, by a straight line between the rows."""
    whole, length = int(shift), signals.shape[-1]
    result = np.zeros_like(signals)
    result[..., whole:] = signals[..., : max(length - whole, 0)]
    if part := shift - whole:
        result[..., 1:] += part * (result[..., :-1] - result[..., 1:])
    return result
