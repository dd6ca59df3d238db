"""This module does complex arithmetic on four frequency bands at once.

A `Complex` is a pair of vectors: the real parts of four numbers, and their imaginary parts. An array stores each such
pair as one row of eight floats, with the real parts first.
"""

from typing import Any

from numpy.typing import NDArray

from ...arrays import WIDTH, Array
from ...compiler.jit import inline
from ...compiler.simd import Vector, fma, fms, load, of_four, store

Complex = tuple[Vector, Vector]
"""Four complex numbers, as a vector of their real parts and a vector of their imaginary parts."""


@inline
def load_complex(array: Array, row: int) -> Complex:
    """Return the four complex numbers in array[row], which holds their real parts and then their imaginary parts."""
    return load(array, (row, 0)), load(array, (row, WIDTH))


@inline
def store_complex(array: Array, row: int, value: Complex) -> None:
    """Write four complex numbers into array[row]: first their real parts, and then their imaginary parts."""
    store(array, (row, 0), value[0])
    store(array, (row, WIDTH), value[1])


@inline
def gather_bands(spectrum: NDArray[Any], first: int) -> Complex:
    """Return the bands `first` to `first` + 3 of a complex `spectrum`. Past its end, its last band is repeated."""
    last = len(spectrum) - 1
    a = spectrum[first]
    b = spectrum[min(first + 1, last)]
    c = spectrum[min(first + 2, last)]
    d = spectrum[min(first + 3, last)]
    return of_four(a.real, b.real, c.real, d.real), of_four(a.imag, b.imag, c.imag, d.imag)


@inline
def scaled(a: Complex, factor: Vector) -> Complex:
    """Return the complex `a` times the real `factor`, for each of four bands."""
    return a[0] * factor, a[1] * factor


@inline
def squared_size(a: Complex) -> Vector:
    """Return |a|², the squared modulus of the complex `a`, for each of four bands."""
    return fma(a[0], a[0], a[1] * a[1])


@inline
def plus_scaled(total: Complex, a: Complex, factor: Vector) -> Complex:
    """Return total + a factor, for the complex `total` and `a` and the real `factor`, for each of four bands."""
    return fma(a[0], factor, total[0]), fma(a[1], factor, total[1])


@inline
def plus_conjugate_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Return the complex total + conj(a) b, for each of four bands."""
    real = fma(a[1], b[1], fma(a[0], b[0], total[0]))
    imaginary = fms(a[1], b[0], fma(a[0], b[1], total[1]))
    return real, imaginary


@inline
def minus_conjugate_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Return the complex total - conj(a) b, for each of four bands."""
    real = fms(a[1], b[1], fms(a[0], b[0], total[0]))
    imaginary = fma(a[1], b[0], fms(a[0], b[1], total[1]))
    return real, imaginary
