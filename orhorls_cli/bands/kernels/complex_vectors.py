"""Complex arithmetic on four bands at once.

A `Complex` is a pair of vectors: the real parts of four numbers, and their imaginary parts. An array stores each such
pair as one row of eight floats, with the real parts first.
"""

from typing import Any

from numpy.typing import NDArray

from ...arrays import WIDTH, Array
from ...compiler.jit import inline
from ...compiler.simd import Vector, fma, fms, load, of_four, store

Complex = tuple[Vector, Vector]


@inline
def load_complex(array: Array, row: int) -> Complex:
    return load(array, (row, 0)), load(array, (row, WIDTH))


@inline
def store_complex(array: Array, row: int, value: Complex) -> None:
    store(array, (row, 0), value[0])
    store(array, (row, WIDTH), value[1])


@inline
def gather_bands(spectrum: NDArray[Any], first: int) -> Complex:
    """Four bands of a complex `spectrum`, from the `first` on. Past its end, the last band is repeated."""
    last = len(spectrum) - 1
    a = spectrum[first]
    b = spectrum[min(first + 1, last)]
    c = spectrum[min(first + 2, last)]
    d = spectrum[min(first + 3, last)]
    return of_four(a.real, b.real, c.real, d.real), of_four(a.imag, b.imag, c.imag, d.imag)


@inline
def scaled(a: Complex, factor: Vector) -> Complex:
    """Returns a times a real factor."""
    return a[0] * factor, a[1] * factor


@inline
def squared_size(a: Complex) -> Vector:
    """Returns |a|²."""
    return fma(a[0], a[0], a[1] * a[1])


@inline
def plus_scaled(total: Complex, a: Complex, factor: Vector) -> Complex:
    """Returns total + a times a real factor."""
    return fma(a[0], factor, total[0]), fma(a[1], factor, total[1])


@inline
def plus_conjugate_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Returns total + conj(a) b."""
    real = fma(a[1], b[1], fma(a[0], b[0], total[0]))
    imaginary = fms(a[1], b[0], fma(a[0], b[1], total[1]))
    return real, imaginary


@inline
def minus_conjugate_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Returns total - conj(a) b."""
    real = fms(a[1], b[1], fms(a[0], b[0], total[0]))
    imaginary = fma(a[1], b[0], fms(a[0], b[1], total[1]))
    return real, imaginary
