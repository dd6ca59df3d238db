"""Handing named tuples of arrays to compiled code by one address, and calling compiled code by its address.

Numba takes about a microsecond to check and unpack each array of a call, and a filter has ninety. So they are
written once into a row of words: for an array its address and shape, and for a number its bits.
"""

import struct
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

_WORD = ir.IntType(64)


class _Address(types.Type):
    """An address that knows the type of what was packed there."""

    def __init__(self, content: Any) -> None:
        self.content = content
        super().__init__(f"orhorls.Address({content})")

    @property
    def key(self) -> Any:
        return self.content


@register_model(_Address)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _WORD)


@unbox(_Address)
def _unbox(_: Any, value: Any, context: Any) -> Any:
    return NativeValue(context.pyapi.long_as_longlong(value))


def _words(value: Any, words: list[int]) -> list[int]:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous, "kernels take contiguous arrays"
        words += (value.__array_interface__["data"][0], *value.shape)
    elif isinstance(value, tuple):
        for part in value:
            _words(part, words)
    else:
        words.append(struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else int(value))
    return words


class Packed:
    """It keeps the arrays alive, and sees changes within them. A tuple that replaces this one is packed anew."""

    def __init__(self, value: tuple[Any, ...]) -> None:
        self.value, self._words = value, np.array(_words(value, []), dtype=np.int64)
        self.address: int = self._words.__array_interface__["data"][0]

    @property
    def type(self) -> Any:
        return _Address(numba.typeof(self.value))


def _read(context: Any, builder: Any, kind: Any, words: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, part, words) for part in kind])
    if isinstance(kind, types.Float):
        return builder.bitcast(next(words), ir.DoubleType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    data, shape = builder.inttoptr(next(words), item.as_pointer()), [next(words) for _ in range(kind.ndim)]
    strides = [size := _WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic
def unpack(_: Any, address: Any) -> Any:
    """The tuple that was packed there."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.inttoptr(values[0], _WORD.as_pointer())
        words = (builder.load(cgutils.gep(builder, start, index), typ=_WORD) for index in range(1 << 20))
        return _read(context, builder, address.content, words)

    return address.content(address), emit


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Call a compiled step, which takes four addresses or whole numbers and returns a whole number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args[1:], values[1:], strict=True)
        arguments = [
            value if isinstance(kind, _Address) else context.cast(builder, value, kind, types.int64)
            for kind, value in pairs
        ]
        return builder.call(builder.inttoptr(values[0], ir.FunctionType(_WORD, [_WORD] * 4).as_pointer()), arguments)

    return types.int64(*map(types.unliteral, (function, first, second, third, fourth))), emit
