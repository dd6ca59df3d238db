"""Handing named tuples of arrays to compiled code by one address, and calling compiled code by its address.

Numba takes about a microsecond to check and unpack each array of a call, and a filter has ninety. So they are
written once into a row of words: for an array its address and shape, and for a number its bits. Compiled code
uses the address as it would the tuple, and reads a field only where it is needed.
"""

import struct
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, intrinsic, lower_getattr_generic, models, register_model, unbox

from ..arrays import address
from .views import WORD, View, new_view

_FLOAT = np.dtype(np.float64)


class _Address(types.Type):
    """An address that knows the type of what was packed there."""

    def __init__(self, content: Any) -> None:
        self.content, self.instance_class = content, content.instance_class
        super().__init__(f"orhorls.Address({content})")

    @property
    def key(self) -> Any:
        return self.content


@register_model(_Address)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, WORD.as_pointer())


@unbox(_Address)
def _unbox(_: Any, value: Any, context: Any) -> Any:
    return NativeValue(context.builder.inttoptr(context.pyapi.long_as_longlong(value), WORD.as_pointer()))


def _words(value: Any, words: list[int]) -> list[int]:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.dtype == _FLOAT, "a view is of contiguous float64"
        words += (address(value), *value.shape)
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
        self.address: int = address(self._words)


def address_type(value: Packed | tuple[Any, ...]) -> Any:
    return _Address(numba.typeof(value.value if isinstance(value, Packed) else value))


def _size(kind: Any) -> int:
    """In words."""
    if isinstance(kind, types.BaseTuple):
        return sum(map(_size, kind))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Address

    def generic_resolve(self, address: _Address, name: str) -> Any:
        if name not in address.content.fields:
            return None
        kind = address.content[address.content.fields.index(name)]
        if isinstance(kind, types.Array):
            return View(kind.ndim)
        return _Address(kind) if isinstance(kind, types.BaseTuple) else kind


@lower_getattr_generic(_Address)
def _field(context: Any, builder: Any, address: _Address, value: Any, name: str) -> Any:
    *before, kind = address.content.types[: address.content.fields.index(name) + 1]
    first = sum(map(_size, before))

    def place(index: int) -> Any:
        return builder.gep(value, [WORD(first + index)], inbounds=True, source_etype=WORD)

    def word(index: int, held: Any) -> Any:
        result = builder.load(builder.bitcast(place(index), held.as_pointer()), typ=held)
        result.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that it can leave loops
        return result

    if isinstance(kind, types.BaseTuple):
        return place(0)
    if isinstance(kind, types.Array):
        shape = [word(axis + 1, WORD) for axis in range(kind.ndim)]
        return new_view(builder, word(0, ir.DoubleType().as_pointer()), shape)
    if isinstance(kind, types.Float):
        return word(0, ir.DoubleType())
    return context.cast(builder, word(0, WORD), types.int64, kind)


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Call a compiled step, which takes four addresses or whole numbers and returns a whole number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args[1:], values[1:], strict=True)
        arguments = [
            builder.ptrtoint(value, WORD)
            if isinstance(kind, _Address)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in pairs
        ]
        return builder.call(builder.inttoptr(values[0], ir.FunctionType(WORD, [WORD] * 4).as_pointer()), arguments)

    return types.int64(*map(types.unliteral, (function, first, second, third, fourth))), emit
