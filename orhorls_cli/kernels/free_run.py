"""This module simulates a model in a free run, in which its lagged outputs are its own earlier predictions."""

from ..arrays import Array
from ..compiler.jit import kernel

_MAX_OUTPUT = 1e100
"""Simulated outputs are clipped to this size, so that an unstable model does not overflow."""


@kernel
def feed_back(outputs: Array, feedback: Array) -> None:
    """Add the effect of K lags of the L outputs to `outputs` (rows, L), in place and row by row.

    `feedback` (K, L, L) holds the lags' coefficients. The first K rows of `outputs` are the initial state, and are left
    alone. Each later row must already hold the effect of the inputs, and becomes

        outputs[n] + the sum over k of feedback[k] @ outputs[n - 1 - k]
    """
    for n in range(len(feedback), len(outputs)):
        for i in range(outputs.shape[1]):
            value = outputs[n, i]
            for k in range(len(feedback)):
                for j in range(outputs.shape[1]):
                    value += feedback[k, i, j] * outputs[n - 1 - k, j]
            outputs[n, i] = min(max(value, -_MAX_OUTPUT), _MAX_OUTPUT)
