"""A vector of four float64 for kernels, lowered to LLVM's portable vector instructions.

Rows here are ten or twenty long. At that length the set-up, alias checks and remainder of an
auto-vectorised loop cost more than its arithmetic, so kernels pad their rows and use these instead.
`+ - * /` work on vectors, and a scalar operand is repeated. Nothing checks bounds.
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
from .views import WORD, entry_address, indexed

Vector = Any
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("orhorls.Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_vector = _VectorType()


def _repeat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_DOUBLES, None), scalar, _LANE(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, WIDTH), None))


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        value if kind == _vector else _repeat(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, operands)


def _vector_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(indexed(context, builder, signature, values), _DOUBLES.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The four entries from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, values), align=8, typ=_DOUBLES)

    return _vector(array, types.unliteral(index)), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write four entries from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _vector_address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(array, types.unliteral(index), _vector), emit


def _by_count(builder: Any, count: Any, whole: Callable[[], Any], each: Callable[[int], Any]) -> None:
    """Branches, because a masked store is very slow on some processors. `count` is at least 1."""
    with builder.if_else(builder.icmp_signed(">=", count, WORD(WIDTH))) as (enough, short):
        with enough:
            whole()
        with short, contextlib.ExitStack() as nested:
            each(0)
            for lane in range(1, WIDTH - 1):
                nested.enter_context(builder.if_then(builder.icmp_signed(">", count, WORD(lane))))
                each(lane)


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`load` for a row that is not padded: at most `count` entries, and then NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = indexed(context, builder, signature, values)
        result = cgutils.alloca_once_value(builder, _DOUBLES([math.nan] * WIDTH))

        def whole() -> None:
            builder.store(builder.load(builder.bitcast(start, _DOUBLES.as_pointer()), align=8, typ=_DOUBLES), result)

        def each(lane: int) -> None:
            entry = builder.load(cgutils.gep(builder, start, lane))
            builder.store(builder.insert_element(builder.load(result), entry, _LANE(lane)), result)

        _by_count(builder, values[2], whole, each)
        return builder.load(result)

    return _vector(array, types.unliteral(index), types.int64), emit


@intrinsic
def store_some(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """`store` of at most `count` entries."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, vector = indexed(context, builder, signature, values), values[3]
        _by_count(
            builder,
            values[2],
            lambda: builder.store(vector, builder.bitcast(start, _DOUBLES.as_pointer()), align=8),
            lambda lane: builder.store(builder.extract_element(vector, _LANE(lane)), cgutils.gep(builder, start, lane)),
        )
        return context.get_dummy_value()

    return types.void(array, types.unliteral(index), types.int64, _vector), emit


def _operation(build: Callable[..., Any], result: Any = _vector) -> Any:
    """An intrinsic that hands its operands, all made vectors, to `build(builder, ...)`."""

    def stub() -> None:
        raise NotImplementedError("only kernels can call vector operations")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_as_vectors(context, builder, signature, values))

    typers = (lambda a: result, lambda a, b: result, lambda a, b, c: result, lambda a, b, c, d: result)
    type_callable(stub)(lambda _: typers[build.__code__.co_argcount - 2])
    lower_builtin(stub, types.VarArg(types.Any))(emit)
    return stub


def _choose(builder: Any, left: Any, right: Any, above: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), above, otherwise)


def _any_above(builder: Any, left: Any, right: Any) -> Any:
    lanes = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", lanes, lanes.type(0))


def _shuffle(builder: Any, left: Any, right: Any, *lanes: int) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_LANE, WIDTH)(lanes))


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    lanes = [builder.extract_element(vector, _LANE(lane)) for lane in range(WIDTH)]
    return combine(combine(lanes[0], lanes[2]), combine(lanes[1], lanes[3]))


splat = _operation(lambda builder, a: a)
"""`splat(a)`: a scalar in every lane."""
fma = _operation(lambda builder, a, b, c: _call(builder, "fmuladd", a, b, c))
"""`fma(a, b, c)`: a b + c."""
fms = _operation(lambda builder, a, b, c: _call(builder, "fmuladd", builder.fneg(a), b, c))
"""`fms(a, b, c)`: c - a b."""
where_above = _operation(_choose)
"""`where_above(a, b, c, d)`: c where a > b, d elsewhere."""
where_equal = _operation(lambda builder, a, b, c, d: builder.select(builder.fcmp_ordered("==", a, b), c, d))
"""`where_equal(a, b, c, d)`: c where a == b, d elsewhere."""
counting = _operation(lambda builder, a: builder.fadd(a, _DOUBLES([float(lane) for lane in range(WIDTH)])))
"""`counting(a)`: a, a + 1, a + 2, a + 3."""
of_four = _operation(
    lambda builder, a, b, c, d: _shuffle(
        builder, _shuffle(builder, a, b, 0, 4, 0, 4), _shuffle(builder, c, d, 0, 4, 0, 4), 0, 1, 4, 5
    )
)
"""`of_four(a, b, c, d)`: a scalar in each lane."""
magnitude = _operation(lambda builder, a: _call(builder, "fabs", a))
root = _operation(lambda builder, a: _call(builder, "sqrt", a))
with_sign = _operation(lambda builder, a, b: _call(builder, "copysign", a, b))
larger = _operation(lambda builder, a, b: _choose(builder, a, b, a, b))
smaller = _operation(lambda builder, a, b: _choose(builder, b, a, a, b))
exceeds = _operation(_any_above, types.boolean)
"""`exceeds(a, b)`: whether a > b in any lane."""
first = _operation(lambda builder, a: builder.extract_element(a, _LANE(0)), types.float64)
total = _operation(lambda builder, a: _fold(builder, a, builder.fadd), types.float64)
largest = _operation(lambda builder, a: _fold(builder, a, lambda b, c: _choose(builder, b, c, b, c)), types.float64)


def _define_operator(symbol: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values))

    type_callable(symbol)(lambda _: lambda a, b: _vector if _vector in (a, b) else None)
    for operands in ((_VectorType, _VectorType), (_VectorType, types.Float), (types.Float, _VectorType)):
        lower_builtin(symbol, *operands)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def product_tile(rows: int, vectors: int, adding: bool = False) -> Any:
    """An intrinsic that computes one tile of `out = left @ right` with its sums held in registers.

    The tile is `rows` by `vectors` vectors, with its corner at (`row`, `column`), and the sum runs
    over the first `depth` rows of `right`. With 1-D `out` and `left`, `row` is not used.
    With `adding` it is `out = keep * out + left' @ right`; without, `keep` is not used.
    """

    @intrinsic
    def tile(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any, depth: Any, keep: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def at(operand: int, first: Any, second: Any) -> Any:
                kind = signature.args[operand]
                return entry_address(context, builder, kind, values[operand], [first, second][-kind.ndim :])

            def strip(operand: int, first: Any) -> list[Any]:
                start = builder.bitcast(at(operand, first, values[4]), _DOUBLES.as_pointer())
                return [cgutils.gep(builder, start, j) for j in range(vectors)]

            def read(place: Any) -> Any:
                return builder.load(place, align=8, typ=_DOUBLES)

            downs, keep = [builder.add(values[3], WORD(i)) for i in range(rows)], _repeat(builder, values[6])
            places = [place for i in downs for place in strip(0, i)]
            starts = [builder.fmul(keep, read(place)) if adding else _DOUBLES(None) for place in places]
            sums = [cgutils.alloca_once_value(builder, start) for start in starts]
            # A single row has too few sums to keep the processor busy, so its odd terms have their own.
            odd_sums = sums if rows > 1 else [cgutils.alloca_once_value(builder, _DOUBLES(None)) for _ in sums]

            def add(index: Any, targets: list[Any]) -> None:
                parts, cells = list(map(read, strip(2, index))), iter(targets)
                for i in downs:
                    factor = _repeat(builder, builder.load(at(1, index, i) if adding else at(1, i, index)))
                    for part, cell in zip(parts, cells, strict=False):
                        builder.store(_call(builder, "fmuladd", factor, part, builder.load(cell)), cell)

            last = builder.sub(values[5], WORD(1))
            with cgutils.for_range_slice(builder, WORD(0), last, WORD(2)) as (index, _):
                add(index, sums)
                add(builder.add(index, WORD(1)), odd_sums)
            with builder.if_then(builder.trunc(values[5], ir.IntType(1))):
                add(last, sums)
            for place, even, odd in zip(places, sums, odd_sums, strict=True):
                value = builder.load(even)
                builder.store(value if odd is even else builder.fadd(value, builder.load(odd)), place, align=8)
            return context.get_dummy_value()

        return types.void(out, left, right, types.intp, types.intp, types.intp, types.float64), emit

    return tile
