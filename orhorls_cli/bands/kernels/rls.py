"""This module holds the robust RLS filters that estimate one microphone's echo, one for each frequency band.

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
"""An array of short-time spectra, whose last axis runs over the frequency bands."""

DRIFT = 0.005
"""In each frame, the variance of a tap w grows by DRIFT (|w|² + DRIFT prior), so that the echo path may drift.

The small term in the tap's prior variance lets a tap leave 0, as it must when a loudspeaker is switched on.
"""
NOISE_MEMORY = 0.7
"""At each frame, a frequency band's noise variance v becomes this * v + (1 - this) * |prediction error|²."""
MAX_VARIANCE = 10.0
"""A tap's variance stops growing at this many times its prior variance, however long the reference is silent."""
MIN_NOISE = 1e-12
"""This is added to a band's noise variance in each frame, so that silence never causes a division by 0."""


class BandFilters(NamedTuple):
    """The state of one microphone's RLS filters, which predict each frequency band's echo as wᴴ x.

    The bands go in groups of four. An axis of length 8 holds a group's four real parts, and then its imaginary parts.
    Here `taps` counts the taps of all references together, so it is `Framing.taps` times the number of references.
    """

    weights: Array
    """(groups, taps, 8): the echo path w. The taps of the newest frame come first, one for each reference."""
    inputs: Array
    """(groups, taps, 8): the references' values x in the latest frames, in the order of `weights`."""
    covariance: Array
    """(groups, taps (taps + 1) / 2, 8): the lower triangle of the covariance P of w, row by row."""
    pending: Array
    """(groups, taps, 8): the u of the last frame's covariance update P ← P - u uᴴ, which the next frame applies."""
    noise: Array
    """(groups, 4): the noise variance v, which is a running mean of the squared errors."""
    prior: Array
    """(taps,): the variance of each tap before the first frame."""
    scratch: Array
    """(taps + 1, 8): scratch space for the covariance times x and, in the last row, for the echo."""


def new_filters(bands: int, prior: Array) -> BandFilters:
    """Return filters for `bands` bands that have seen no frame: each tap is 0, with its variance in `prior` (taps,)."""
    groups = padded_length(bands) // WIDTH
    taps = len(prior)
    rows, columns = np.tril_indices(taps)
    covariance = aligned_zeros(groups, len(rows), 2 * WIDTH)
    covariance[:, rows == columns, :WIDTH] = prior[:, None]
    return BandFilters(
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
    """Put each reference's `frame` at the front of the delay line `inputs` (taps, 8), and drop the oldest frame.

    `references` is (references, frames, bands), of which the four bands from `first_band` on are read.
    """
    count = len(references)
    for tap in range(len(inputs) - 1, count - 1, -1):
        store_complex(inputs, tap, load_complex(inputs, tap - count))
    for reference in range(count):
        store_complex(inputs, reference, gather_bands(references[reference, frame], first_band))


@inline
def _inner_product(a: Array, b: Array) -> Complex:
    """Return aᴴ b for each of four bands, summed over the rows of `b` (taps, 8). `a` may have more rows."""
    total = (splat(0.0), splat(0.0))
    for tap in range(len(b)):
        total = plus_conjugate_product(total, load_complex(a, tap), load_complex(b, tap))
    return total


@inline
def _drifted(variance: Vector, weight: Complex, prior: float) -> Vector:
    """Return a tap's `variance` one frame later, given the tap's value `weight` and its `prior` variance.

    The variance grows by DRIFT (|weight|² + DRIFT prior), up to MAX_VARIANCE times the prior.
    """
    size = squared_size(weight) + DRIFT * prior
    return smaller(fma(DRIFT, size, variance), MAX_VARIANCE * prior)


@inline
def _advance_covariance(
    covariance: Array, pending: Array, weights: Array, prior: Array, inputs: Array, product: Array
) -> None:
    """Bring the taps' `covariance` P up to this frame, and write P x into `product`, where x is `inputs`.

    P loses u uᴴ for the last frame's `pending` u, and its diagonal grows by the drift of the taps in `weights`.
    One sweep over P does all of this, which is quicker than two. Only the lower triangle of P is stored, so an entry
    below the diagonal serves for its mirror image too.
    """
    row_start = 0
    for i in range(len(inputs)):
        input_i = load_complex(inputs, i)
        pending_i = load_complex(pending, i)
        variance = load(covariance, (row_start + i, 0)) - squared_size(pending_i)
        variance = _drifted(variance, load_complex(weights, i), prior[i])
        store(covariance, (row_start + i, 0), variance)

        # Row i of P x is summed apart for P's real and imaginary parts, so the CPU can run both sums in parallel.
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
    """Take the RLS step weights ← weights + k conj(error), with the gain k = `product` times `inverse_variance`.

    `product` is P x, for the taps' covariance P and the inputs x. The matching change P ← P - u uᴴ is left for the next
    frame, by writing u = P x sqrt(inverse_variance) into `pending`.
    """
    step = scaled(error, inverse_variance)
    inverse_deviation = root(inverse_variance)
    for tap in range(len(weights)):
        direction = load_complex(product, tap)
        store_complex(weights, tap, plus_conjugate_product(load_complex(weights, tap), step, direction))
        store_complex(pending, tap, scaled(direction, inverse_deviation))


@inline
def _write_bands(spectrum: Spectra, first_band: int, value: Complex, scratch: Array) -> None:
    """Write the four bands in `value` into `spectrum` from `first_band` on, leaving out any that lie past its end.

    The last row of `scratch` is overwritten.
    """
    row = len(scratch) - 1
    store_complex(scratch, row, value)
    for lane in range(min(WIDTH, len(spectrum) - first_band)):
        spectrum[first_band + lane] = complex(scratch[row, lane], scratch[row, WIDTH + lane])


@kernel
def estimate_echo(filters: Any, references: Spectra, recording: Spectra, echo: Spectra) -> None:
    """Let one microphone's `filters`, a `BandFilters`, learn from some frames, and write each frame's `echo`.

    `references` is (references, frames, bands). The microphone's `recording` and the `echo` are (frames, bands).
    A frame's echo is estimated after the filters have learnt from that frame.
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
            noise = NOISE_MEMORY * noise + (1 - NOISE_MEMORY) * squared_size(error) + MIN_NOISE

            _advance_covariance(covariance, pending, weights, filters.prior, inputs, product)
            uncertainty = _inner_product(product, inputs)[0]  # This is xᴴ P x, for the taps' covariance P.
            is_live = where_above(squared_size(heard), 0.0, 1.0, 0.0)  # This is 0 while the microphone is muted.
            inverse_variance = is_live / (noise + uncertainty)
            _learn(weights, pending, product, error, inverse_variance)

            # The corrected prediction equals wᴴ x, for the inputs x and the weights w after this frame's step.
            correction = scaled(error, uncertainty * inverse_variance)
            estimate = (predicted[0] + correction[0], predicted[1] + correction[1])
            _write_bands(echo[frame], first_band, scaled(estimate, is_live), filters.scratch)

        store(filters.noise, (group, 0), noise)
