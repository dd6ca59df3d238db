"""Simulating a model on its own outputs."""

from ..arrays import Array
from ..compiler.jit import kernel

_HUGE = 1e100


@kernel
def feed_back(outputs: Array, feedback: Array) -> None:
    """outputs[n] += sum of feedback[k] @ outputs[n - 1 - k], for `feedback` (K, L, L), from row K on."""
    for n in range(len(feedback), len(outputs)):
        for i in range(outputs.shape[1]):
            value = outputs[n, i]
            for k in range(len(feedback)):
                for j in range(outputs.shape[1]):
                    value += feedback[k, i, j] * outputs[n - 1 - k, j]
            outputs[n, i] = min(max(value, -_HUGE), _HUGE)
