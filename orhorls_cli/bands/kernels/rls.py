"""The robust RLS filter of one microphone, in each frequency band.

In a band, y is the microphone's value in a frame, x holds the references' values in the latest frames, and the path is
y = wᴴ x + noise. The filter is RLS in its Kalman form (Haykin, Adaptive Filter Theory), for a path that drifts. The
noise's variance v is taken from the latest errors, so that a talker's frames count for little. For each frame:

    P ← P + DRIFT diag(|w|² + DRIFT prior)
    e = y - wᴴ x
    v ← NOISE_MEMORY v + (1 - NOISE_MEMORY) |e|²
    k = P x / (v + xᴴ P x)
    w ← w + k conj(e)
    P ← P - k (P x)ᴴ

The echo is wᴴ x with the new w. A y of exactly 0 comes from a muted microphone, so it teaches nothing and has no echo.
The signals must be scaled so that a band's mean power is about 1.
The bands are independent, so each vector instruction serves a *group* of four of them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import WIDTH, Array, aligned_zeros, padded_length
from ...compiler.jit import inline, kernel
from ...compiler.simd import Vector, fma, load, root, smaller, splat, store, where_above
from .complex_vectors import (
    Complex,
    gather_bands,
    load_complex,
    minus_conjugate_product,
    plus_conjugate_product,
    plus_scaled,
    scaled,
    squared_size,
    store_complex,
)

Spectra = NDArray[np.complex64]

DRIFT = 0.005
"""A tap's variance grows by this share of its squared size in each frame.

The prior's small part in that lets a tap leave 0, as it must when a loudspeaker is switched on.
"""
NOISE_MEMORY = 0.7
"""The forgetting factor of the noise's variance, for each frame."""
MOST_VARIANCE = 10.0
"""Over the prior. A tap's variance stops growing there, however long the reference is silent."""
LEAST_NOISE = 1e-12
"""Added to the noise's variance, so that silence is never divided by."""


class Filters(NamedTuple):
    """The state of one microphone. The last axis holds a group's four real parts, and then its four imaginary parts."""

    weights: Array
    """(groups, taps, 8): w. The taps of the newest frame come first, one for each reference."""
    inputs: Array
    """(groups, taps, 8): x."""
    covariance: Array
    """(groups, taps (taps + 1) / 2, 8): the lower triangle of P, row by row."""
    pending: Array
    """(groups, taps, 8): u, such that the last frame's P ← P - u uᴴ is still to be done."""
    noise: Array
    """(groups, 4): v."""
    prior: Array
    """(taps,): the variance of each tap before the first frame."""
    scratch: Array
    """(taps + 1, 8): room for P x, and then for the echo."""


def new_filters(bands: int, prior: Array) -> Filters:
    """Filters that have seen no frame: w = 0 and P = diag(`prior`)."""
    groups = padded_length(bands) // WIDTH
    taps = len(prior)
    rows, columns = np.tril_indices(taps)
    covariance = aligned_zeros(groups, len(rows), 2 * WIDTH)
    covariance[:, rows == columns, :WIDTH] = prior[:, None]
    return Filters(
        weights=aligned_zeros(groups, taps, 2 * WIDTH),
        inputs=aligned_zeros(groups, taps, 2 * WIDTH),
        covariance=covariance,
        pending=aligned_zeros(groups, taps, 2 * WIDTH),
        noise=aligned_zeros(groups, WIDTH),
        prior=prior,
        scratch=aligned_zeros(taps + 1, 2 * WIDTH),
    )


@inline
def _shift_in(inputs: Array, references: Spectra, frame: int, first_band: int) -> None:
    """Put the `frame` of each reference at the front of x, and drop the oldest frame."""
    count = len(references)
    for tap in range(len(inputs) - 1, count - 1, -1):
        store_complex(inputs, tap, load_complex(inputs, tap - count))
    for reference in range(count):
        store_complex(inputs, reference, gather_bands(references[reference, frame], first_band))


@inline
def _inner_product(a: Array, b: Array) -> Complex:
    """Returns aᴴ b, over the rows that `b` has."""
    total = (splat(0.0), splat(0.0))
    for tap in range(len(b)):
        total = plus_conjugate_product(total, load_complex(a, tap), load_complex(b, tap))
    return total


@inline
def _drifted(variance: Vector, weight: Complex, prior: float) -> Vector:
    """A tap's variance one frame later."""
    size = squared_size(weight) + DRIFT * prior
    return smaller(fma(DRIFT, size, variance), MOST_VARIANCE * prior)


@inline
def _advance(covariance: Array, pending: Array, weights: Array, prior: Array, inputs: Array, product: Array) -> None:
    """Bring P up to this frame, and write P x into `product`.

    One sweep over P does both, which is quicker than two. An entry below the diagonal serves for its mirror image too.
    """
    row_start = 0
    for i in range(len(inputs)):
        input_i = load_complex(inputs, i)
        pending_i = load_complex(pending, i)
        variance = load(covariance, (row_start + i, 0)) - squared_size(pending_i)
        variance = _drifted(variance, load_complex(weights, i), prior[i])
        store(covariance, (row_start + i, 0), variance)

        # Row i has two sums, over its real and over its imaginary parts, so that neither waits for the other.
        by_real = scaled(input_i, variance)
        by_imaginary = (splat(0.0), splat(0.0))
        for j in range(i):
            entry = load_complex(covariance, row_start + j)
            entry = minus_conjugate_product(entry, load_complex(pending, j), pending_i)
            store_complex(covariance, row_start + j, entry)

            input_j = load_complex(inputs, j)
            by_real = plus_scaled(by_real, input_j, entry[0])
            by_imaginary = plus_scaled(by_imaginary, input_j, entry[1])
            store_complex(product, j, plus_conjugate_product(load_complex(product, j), entry, input_i))
        store_complex(product, i, (by_real[0] - by_imaginary[1], by_real[1] + by_imaginary[0]))
        row_start += i + 1


@inline
def _learn(weights: Array, pending: Array, product: Array, error: Complex, inverse_variance: Vector) -> None:
    """w ← w + k conj(e), where k is `product` times `inverse_variance`. P's change is left `pending`."""
    step = scaled(error, inverse_variance)
    inverse_deviation = root(inverse_variance)
    for tap in range(len(weights)):
        direction = load_complex(product, tap)
        store_complex(weights, tap, plus_conjugate_product(load_complex(weights, tap), step, direction))
        store_complex(pending, tap, scaled(direction, inverse_deviation))


@inline
def _write_bands(spectrum: Spectra, first_band: int, value: Complex, scratch: Array) -> None:
    """Write a group into a `spectrum`, as far as that has bands."""
    row = len(scratch) - 1
    store_complex(scratch, row, value)
    for lane in range(min(WIDTH, len(spectrum) - first_band)):
        spectrum[first_band + lane] = complex(scratch[row, lane], scratch[row, WIDTH + lane])


@kernel
def estimate_echo(filters: Any, references: Spectra, recording: Spectra, echo: Spectra) -> None:
    """Learn from these frames, and write their `echo`.

    `filters` is a `Filters`. `references` is (references, frames, bands), and the other two are (frames, bands).
    """
    product = filters.scratch
    for group in range(len(filters.weights)):
        first_band = group * WIDTH
        weights = filters.weights[group]
        inputs = filters.inputs[group]
        covariance = filters.covariance[group]
        pending = filters.pending[group]
        noise = load(filters.noise, (group, 0))

        for frame in range(len(recording)):
            _shift_in(inputs, references, frame, first_band)

            heard = gather_bands(recording[frame], first_band)
            predicted = _inner_product(weights, inputs)
            error = (heard[0] - predicted[0], heard[1] - predicted[1])
            noise = NOISE_MEMORY * noise + (1 - NOISE_MEMORY) * squared_size(error) + LEAST_NOISE

            _advance(covariance, pending, weights, filters.prior, inputs, product)
            uncertainty = _inner_product(product, inputs)[0]
            is_live = where_above(squared_size(heard), 0.0, 1.0, 0.0)
            inverse_variance = is_live / (noise + uncertainty)
            _learn(weights, pending, product, error, inverse_variance)

            # This equals wᴴ x with the new w.
            correction = scaled(error, uncertainty * inverse_variance)
            estimate = (predicted[0] + correction[0], predicted[1] + correction[1])
            _write_bands(echo[frame], first_band, scaled(estimate, is_live), filters.scratch)

        store(filters.noise, (group, 0), noise)
