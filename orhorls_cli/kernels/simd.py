"""A vector of four float64 for kernels, lowered to LLVM's portable vector instructions.

Rows here are ten or twenty long. At that length the set-up, alias checks and remainder of an
auto-vectorised loop cost more than its arithmetic, so kernels pad their rows and use these instead.
`+ - * /` work on vectors, and a scalar operand is repeated. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..arrays import WIDTH
from .views import entry_address, indexed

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
magnitude = _operation(lambda builder, a: _call(builder, "fabs", a))
root = _operation(lambda builder, a: _call(builder, "sqrt", a))
with_sign = _operation(lambda builder, a, b: _call(builder, "copysign", a, b))
larger = _operation(lambda builder, a, b: _choose(builder, a, b, a, b))
smaller = _operation(lambda builder, a, b: _choose(builder, b, a, a, b))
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


def product_tile(rows: int, vectors: int) -> Any:
    """An intrinsic that computes one tile of `out = left @ right` with its sums held in registers.

    The tile is `rows` by `vectors` vectors, with its corner at (`row`, `column`), and the sum runs
    over the first `depth` rows of `right`. With 1-D `out` and `left`, `row` is not used.
    """

    @intrinsic
    def tile(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any, depth: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def at(operand: int, first: Any, second: Any) -> Any:
                kind = signature.args[operand]
                return entry_address(context, builder, kind, values[operand], [first, second][-kind.ndim :])

            def vector_at(operand: int, first: Any, second: Any) -> Any:
                return builder.bitcast(at(operand, first, second), _DOUBLES.as_pointer())

            downs = [builder.add(values[3], values[3].type(i)) for i in range(rows)]
            overs = [builder.add(values[4], values[4].type(WIDTH * j)) for j in range(vectors)]
            zero = ir.Constant(_DOUBLES, None)
            sums = [[cgutils.alloca_once_value(builder, zero) for _ in overs] for _ in downs]
            with cgutils.for_range(builder, values[5]) as loop:
                strip = [builder.load(vector_at(2, loop.index, j), align=8, typ=_DOUBLES) for j in overs]
                for i, cells in zip(downs, sums, strict=True):
                    factor = _repeat(builder, builder.load(at(1, i, loop.index)))
                    for part, cell in zip(strip, cells, strict=True):
                        builder.store(_call(builder, "fmuladd", factor, part, builder.load(cell)), cell)
            for i, cells in zip(downs, sums, strict=True):
                for j, cell in zip(overs, cells, strict=True):
                    builder.store(builder.load(cell), vector_at(0, i, j), align=8)
            return context.get_dummy_value()

        return types.void(out, left, right, types.intp, types.intp, types.intp), emit

    return tile
