"""This module gives Numba-compiled functions (*kernels*) a SIMD vector of four float64 *lanes*, built on LLVM.

The kernels' rows are ten or twenty numbers long. At that length, the set-up, alias checks and remainder of an
auto-vectorised loop cost more than its arithmetic. So kernels pad their rows to whole vectors, and use this module.

The operators `+ - * /` work lane by lane, and repeat a float operand in every lane. Their in-place forms, such as `+=`,
and the unary minus are not defined. Nothing checks bounds. Loading a vector just after a scalar was stored into it
stalls the processor, so hot loops should store whole vectors.

Only compiled code can call these operations. An `@intrinsic` is called without its first parameter, `_`. Its body runs
at compile time on the arguments' Numba types, and returns a signature and an `emit` function that writes the LLVM code.
This module cannot work without private parts of Numba.
"""

import contextlib
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..arrays import WIDTH
from .views import WORD, entry_address, indexed_address

Vector = Any
"""The annotation for a SIMD vector of four float64. Such a value exists only in compiled code."""
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
"""LLVM's type for a vector of four float64."""
_LANE_INDEX = ir.IntType(32)
"""LLVM's type for the index of a lane in a vector."""
_ALIGNMENT = 8
"""The alignment in bytes that vector loads and stores assume. It is that of one float64, so any index is allowed."""


class _VectorType(types.Type):
    """Numba's type for a SIMD vector of four float64."""

    def __init__(self) -> None:
        super().__init__("orhorls.Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba that a SIMD vector is, in machine code, LLVM's vector of four float64."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


_NUMBA_VECTOR = _VectorType()
"""The one instance of Numba's type for a SIMD vector, as it appears in signatures."""


def _broadcast(builder: Any, scalar: Any) -> Any:
    """Return an LLVM vector that has the LLVM float64 `scalar` in every lane."""
    in_first_lane = builder.insert_element(ir.Constant(_LLVM_VECTOR, None), scalar, _LANE_INDEX(0))
    all_from_first_lane = ir.Constant(ir.VectorType(_LANE_INDEX, WIDTH), None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return a call's LLVM `values` as vectors. A scalar is converted to float64, and repeated in every lane."""
    vectors = []
    for numba_type, value in zip(signature.args, values, strict=True):
        if numba_type == _NUMBA_VECTOR:
            vectors.append(value)
        else:
            scalar = context.cast(builder, value, numba_type, types.float64)
            vectors.append(_broadcast(builder, scalar))
    return vectors


def _call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Emit a call of LLVM's built-in vector function `name`, such as "sqrt", and return the resulting vector."""
    function_type = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR for _ in operands])
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, operands)


# Loads and stores


def _read_vector(builder: Any, pointer: Any) -> Any:
    """Emit a load of the four float64 that start at the LLVM `pointer`, and return them as a vector."""
    vector_pointer = builder.bitcast(pointer, _LLVM_VECTOR.as_pointer())
    return builder.load(vector_pointer, align=_ALIGNMENT, typ=_LLVM_VECTOR)


def _write_vector(builder: Any, pointer: Any, vector: Any) -> None:
    """Emit a store of `vector` into the four float64 that start at the LLVM `pointer`."""
    vector_pointer = builder.bitcast(pointer, _LLVM_VECTOR.as_pointer())
    builder.store(vector, vector_pointer, align=_ALIGNMENT)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """In compiled code, `load(array, index)` returns the four entries that start at array[index], as a vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _read_vector(builder, indexed_address(context, builder, signature, values))

    return _NUMBA_VECTOR(array, types.unliteral(index)), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """In compiled code, `store(array, index, value)` writes a vector to the four entries from array[index] on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _write_vector(builder, indexed_address(context, builder, signature, values), values[2])
        return context.get_dummy_value()

    return types.void(array, types.unliteral(index), _NUMBA_VECTOR), emit


def _branch_on_count(builder: Any, count: Any, emit_whole: Callable[[], Any], emit_lane: Callable[[int], Any]) -> None:
    """Emit code that handles a whole vector if `count` is 4 or more, and otherwise each of the first `count` lanes.

    `count` is an LLVM integer of at least 1. `emit_whole()` emits the code for a whole vector, and `emit_lane(lane)`
    that for one lane. Branches are used because a masked store is very slow on some processors.
    """
    is_whole = builder.icmp_signed(">=", count, WORD(WIDTH))
    with builder.if_else(is_whole) as (if_whole, if_partial):
        with if_whole:
            emit_whole()
        with if_partial, contextlib.ExitStack() as nested_ifs:
            emit_lane(0)
            for lane in range(1, WIDTH - 1):
                has_lane = builder.icmp_signed(">", count, WORD(lane))
                nested_ifs.enter_context(builder.if_then(has_lane))
                emit_lane(lane)


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """In compiled code, `load_some(array, index, count)` reads up to four entries from array[index] on, as a vector.

    It reads at most `count` entries, which must be at least 1. Any remaining lanes are NaN.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = indexed_address(context, builder, signature, values)
        result = cgutils.alloca_once_value(builder, _LLVM_VECTOR([math.nan] * WIDTH))

        def load_whole() -> None:
            builder.store(_read_vector(builder, start), result)

        def load_lane(lane: int) -> None:
            entry = builder.load(cgutils.gep(builder, start, lane))
            vector = builder.insert_element(builder.load(result), entry, _LANE_INDEX(lane))
            builder.store(vector, result)

        _branch_on_count(builder, values[2], load_whole, load_lane)
        return builder.load(result)

    return _NUMBA_VECTOR(array, types.unliteral(index), types.int64), emit


@intrinsic
def store_some(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """In compiled code, `store_some(array, index, count, value)` writes part or all of a vector from array[index] on.

    It writes at most the first `count` lanes, and `count` must be at least 1.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = indexed_address(context, builder, signature, values)
        vector = values[3]  # `values` holds the LLVM values of (array, index, count, value).

        def store_whole() -> None:
            _write_vector(builder, start, vector)

        def store_lane(lane: int) -> None:
            entry = builder.extract_element(vector, _LANE_INDEX(lane))
            builder.store(entry, cgutils.gep(builder, start, lane))

        _branch_on_count(builder, values[2], store_whole, store_lane)
        return context.get_dummy_value()

    return types.void(array, types.unliteral(index), types.int64, _NUMBA_VECTOR), emit


# Arithmetic


def _operation(build: Callable[..., Any], result_type: Any = _NUMBA_VECTOR) -> Any:
    """Return a function for kernels to call, whose LLVM code is emitted by `build(builder, *operands)`.

    `build` takes from one to four operands, all as LLVM vectors: a kernel's scalar argument is repeated in every lane.
    `result_type` is the Numba type of what `build` returns. This can be used as a decorator.
    """

    def stub() -> None:
        raise NotImplementedError("only kernels can call vector operations")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_as_vectors(context, builder, signature, values))

    # Numba reads the number of operands from the signature of the function that gives the result's type.
    typer_by_operand_count = {
        1: lambda a: result_type,
        2: lambda a, b: result_type,
        3: lambda a, b, c: result_type,
        4: lambda a, b, c, d: result_type,
    }
    typer = typer_by_operand_count[build.__code__.co_argcount - 1]
    type_callable(stub)(lambda _: typer)
    lower_builtin(stub, types.VarArg(types.Any))(emit)
    return stub


def _operation_returning(result_type: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like `_operation`, for an operation whose result is a scalar of the Numba `result_type`."""
    return lambda build: _operation(build, result_type)


def _select_above(builder: Any, a: Any, b: Any, if_above: Any, otherwise: Any) -> Any:
    """Emit `if_above if a > b else otherwise`, for LLVM scalars or lane by lane. A NaN in a or b picks `otherwise`."""
    return builder.select(builder.fcmp_ordered(">", a, b), if_above, otherwise)


def _shuffle(builder: Any, left: Any, right: Any, *lanes: int) -> Any:
    """Return an LLVM vector of the four given `lanes`, where 0 to 3 are those of `left` and 4 to 7 those of `right`."""
    return builder.shuffle_vector(left, right, ir.VectorType(_LANE_INDEX, WIDTH)(lanes))


def _reduce(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Return the LLVM scalar combine(combine(lane 0, lane 2), combine(lane 1, lane 3)) of the LLVM `vector`."""
    lanes = [builder.extract_element(vector, _LANE_INDEX(lane)) for lane in range(WIDTH)]
    even = combine(lanes[0], lanes[2])
    odd = combine(lanes[1], lanes[3])
    return combine(even, odd)


@_operation
def splat(builder: Any, a: Any) -> Any:
    """In compiled code, `splat(a)` returns a vector with the scalar a in every lane."""
    return a


@_operation
def counting(builder: Any, a: Any) -> Any:
    """In compiled code, `counting(a)` returns the vector (a, a + 1, a + 2, a + 3), for a scalar a."""
    lane_numbers = _LLVM_VECTOR([float(lane) for lane in range(WIDTH)])
    return builder.fadd(a, lane_numbers)


@_operation
def of_four(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """In compiled code, `of_four(a, b, c, d)` returns the vector whose lanes are those four scalars."""
    abab = _shuffle(builder, a, b, 0, 4, 0, 4)
    cdcd = _shuffle(builder, c, d, 0, 4, 0, 4)
    return _shuffle(builder, abab, cdcd, 0, 1, 4, 5)


@_operation
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """In compiled code, `fma(a, b, c)` returns a b + c in each lane, rounded once if the processor can fuse the two."""
    return _call_llvm(builder, "fmuladd", a, b, c)


@_operation
def fms(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """In compiled code, `fms(a, b, c)` returns c - a b in each lane, rounded once if the processor can fuse the two."""
    return _call_llvm(builder, "fmuladd", builder.fneg(a), b, c)


@_operation
def where_above(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """In compiled code, `where_above(a, b, c, d)` gives `c if a > b else d` in each lane. A NaN in a or b gives d."""
    return _select_above(builder, a, b, c, d)


@_operation
def where_equal(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """In compiled code, `where_equal(a, b, c, d)` gives `c if a == b else d` in each lane. A NaN in a or b gives d."""
    return builder.select(builder.fcmp_ordered("==", a, b), c, d)


@_operation
def magnitude(builder: Any, a: Any) -> Any:
    """In compiled code, `magnitude(a)` returns the absolute value of each lane."""
    return _call_llvm(builder, "fabs", a)


@_operation
def root(builder: Any, a: Any) -> Any:
    """In compiled code, `root(a)` returns the square root of each lane."""
    return _call_llvm(builder, "sqrt", a)


@_operation
def with_sign(builder: Any, a: Any, b: Any) -> Any:
    """In compiled code, `with_sign(a, b)` returns the absolute value of a with the sign of b, in each lane."""
    return _call_llvm(builder, "copysign", a, b)


@_operation
def larger(builder: Any, a: Any, b: Any) -> Any:
    """In compiled code, `larger(a, b)` returns the maximum of a and b in each lane, or b where either is NaN."""
    return _select_above(builder, a, b, a, b)


@_operation
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """In compiled code, `smaller(a, b)` returns the minimum of a and b in each lane, or b where either is NaN."""
    return _select_above(builder, b, a, a, b)


@_operation_returning(types.boolean)
def exceeds(builder: Any, a: Any, b: Any) -> Any:
    """In compiled code, `exceeds(a, b)` returns True if a > b in any lane."""
    lane_bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", lane_bits, lane_bits.type(0))


@_operation_returning(types.float64)
def first(builder: Any, a: Any) -> Any:
    """In compiled code, `first(a)` returns lane 0 of the vector a, as a float."""
    return builder.extract_element(a, _LANE_INDEX(0))


@_operation_returning(types.float64)
def total(builder: Any, a: Any) -> Any:
    """In compiled code, `total(a)` returns the sum of the four lanes of the vector a, as a float."""
    return _reduce(builder, a, builder.fadd)


@_operation_returning(types.float64)
def largest(builder: Any, a: Any) -> Any:
    """In compiled code, `largest(a)` returns the maximum of the four lanes of the vector a, as a float."""
    return _reduce(builder, a, lambda left, right: _select_above(builder, left, right, left, right))


def _define_operator(python_operator: Any, instruction: str) -> None:
    """Make a binary `python_operator` work on two vectors, or a vector and a float, by the LLVM `instruction`."""

    def result_type(a: Any, b: Any) -> Any:
        return _NUMBA_VECTOR if _NUMBA_VECTOR in (a, b) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _as_vectors(context, builder, signature, values)
        return getattr(builder, instruction)(left, right)

    type_callable(python_operator)(lambda _: result_type)
    lower_builtin(python_operator, _VectorType, _VectorType)(emit)
    lower_builtin(python_operator, _VectorType, types.Float)(emit)
    lower_builtin(python_operator, types.Float, _VectorType)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


# Matrix products


def product_tile(rows: int, vectors: int, adding: bool = False) -> Any:
    """Return an intrinsic that computes one tile of a matrix product, with all of the tile's sums held in registers.

    A kernel calls the result as `tile(out, left, right, row, column, depth, keep)`. The tile has `rows` rows and is
    `vectors` vectors wide, and its first entry is out[row, column]. It is set to that part of

        left[:, :depth] @ right[:depth]                  without `adding` (`keep` is then ignored)
        keep * out + left[:depth].T @ right[:depth]      with `adding`

    For a product of a vector and a matrix, `out` and `left` have one axis, and `row` must be 0.
    """

    @intrinsic
    def tile(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any, depth: Any, keep: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            _emit_tile(context, builder, signature, values, rows, vectors, adding)
            return context.get_dummy_value()

        return types.void(out, left, right, types.intp, types.intp, types.intp, types.float64), emit

    return tile


def _emit_tile(context: Any, builder: Any, signature: Any, values: Any, rows: int, vectors: int, adding: bool) -> None:
    """Emit the LLVM code for one tile of a matrix product, of `rows` rows by `vectors` vectors.

    `values` are the LLVM values of (out, left, right, row, column, depth, keep), and `signature` has their Numba types.
    `product_tile` says what those arguments and `adding` mean.
    """
    out, left, right = zip(signature.args[:3], values[:3], strict=True)  # Each is a Numba type and an LLVM value.
    first_row, first_column, depth, keep = values[3:]

    def entry_pointer(array: tuple[Any, Any], i: Any, j: Any) -> Any:
        """Return a pointer to array[i, j], or to array[j] for an array with one axis."""
        array_type, value = array
        indices = [j] if array_type.ndim == 1 else [i, j]
        return entry_address(context, builder, array_type, value, indices)

    def vector_pointers(array: tuple[Any, Any], i: Any) -> list[Any]:
        """Return a pointer to each vector of row i of `array` that lies in the tile's columns."""
        start = builder.bitcast(entry_pointer(array, i, first_column), _LLVM_VECTOR.as_pointer())
        return [cgutils.gep(builder, start, j) for j in range(vectors)]

    # Make a variable for the sum of each of the tile's vectors, row by row. LLVM keeps these in registers.
    row_indices = [builder.add(first_row, WORD(i)) for i in range(rows)]
    keep_vector = _broadcast(builder, keep)
    zeros = _LLVM_VECTOR(None)
    out_pointers = []
    for i in row_indices:
        out_pointers += vector_pointers(out, i)
    even_sums = []
    for pointer in out_pointers:
        start = builder.fmul(keep_vector, _read_vector(builder, pointer)) if adding else zeros
        even_sums.append(cgutils.alloca_once_value(builder, start))
    # A single row has too few sums to keep the processor busy, so its odd terms get sums of their own.
    has_odd_sums = rows == 1
    odd_sums = [cgutils.alloca_once_value(builder, zeros) for _ in even_sums] if has_odd_sums else even_sums

    def add_term(k: Any, sums: list[Any]) -> None:
        """Add term k of the product to `sums`: each row's factor from `left`, times row k of `right`."""
        right_vectors = [_read_vector(builder, pointer) for pointer in vector_pointers(right, k)]
        for tile_row, i in enumerate(row_indices):
            factor_pointer = entry_pointer(left, k, i) if adding else entry_pointer(left, i, k)
            factor = _broadcast(builder, builder.load(factor_pointer))
            for j, right_vector in enumerate(right_vectors):
                variable = sums[tile_row * vectors + j]
                new_sum = _call_llvm(builder, "fmuladd", factor, right_vector, builder.load(variable))
                builder.store(new_sum, variable)

    # Add the terms two at a time, and then the last one if `depth` is odd.
    last_term = builder.sub(depth, WORD(1))
    with cgutils.for_range_slice(builder, WORD(0), last_term, WORD(2)) as (k, _):
        add_term(k, even_sums)
        add_term(builder.add(k, WORD(1)), odd_sums)
    depth_is_odd = builder.trunc(depth, ir.IntType(1))
    with builder.if_then(depth_is_odd):
        add_term(last_term, even_sums)

    for pointer, even_sum, odd_sum in zip(out_pointers, even_sums, odd_sums, strict=True):
        result = builder.load(even_sum)
        if has_odd_sums:
            result = builder.fadd(result, builder.load(odd_sum))
        _write_vector(builder, pointer, result)
