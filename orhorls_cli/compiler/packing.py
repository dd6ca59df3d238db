"""This module hands a named tuple of arrays to compiled code by one address, and calls compiled code by its address.

Numba takes about a microsecond to check and unpack each array of a call, and a filter has ninety arrays. So a tuple is
*packed* once into a row of 64-bit words, field by field:

- an array becomes its address, and then its shape;
- a float becomes its bits, and an integer or a boolean its value;
- a nested tuple becomes its own fields.

Compiled code uses the address of those words as it would use the tuple, and reads a field only where it is needed.
It sees each array as a `views.View`. This module cannot work without private parts of Numba.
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

_FLOAT64 = np.dtype(np.float64)
"""The only dtype that an array may have in a named tuple that `Packed` lays out for compiled code."""
_STEP_ARGUMENTS = 4
"""The number of arguments, each a 64-bit word, of every compiled function that `call` runs by its address."""


class _Address(types.Type):
    """Numba's type for the address of a named tuple that `Packed` has laid out as 64-bit words.

    `content` is Numba's type for the tuple itself. `instance_class` is the tuple's Python class, by which
    `jit.implements` chooses a function's body.
    """

    def __init__(self, content: Any) -> None:
        self.content = content
        self.instance_class = content.instance_class
        super().__init__(f"orhorls.Address({content})")

    @property
    def key(self) -> Any:
        """Return what Numba compares to decide whether two address types are equal: the type of the named tuple."""
        return self.content


@register_model(_Address)
class _AddressModel(models.PrimitiveModel):
    """Tells Numba that the address of a `Packed` tuple is, in machine code, a pointer to 64-bit words."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, WORD.as_pointer())


@unbox(_Address)
def _unbox(_: Any, value: Any, context: Any) -> Any:
    """Emit the code that turns a Python integer, passed to compiled code, into a pointer to a `Packed` tuple."""
    integer = context.pyapi.long_as_longlong(value)
    return NativeValue(context.builder.inttoptr(integer, WORD.as_pointer()))


def _append_words(value: Any, words: list[int]) -> None:
    """Append to `words` the 64-bit integers from which compiled code reads `value`.

    An array gives its address and shape, a tuple each of its fields, a float its bits, and any other number its value.
    """
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.dtype == _FLOAT64, "a view is of contiguous float64"
        words += (address(value), *value.shape)
    elif isinstance(value, tuple):
        for field in value:
            _append_words(field, words)
    elif isinstance(value, float):
        (bits,) = struct.unpack("q", struct.pack("d", value))
        words.append(bits)
    else:
        words.append(int(value))


class Packed:
    """A named tuple of contiguous float64 arrays, numbers and such tuples, laid out for compiled code to read.

    Pass `address` to the compiled code, and keep this object for as long as that address is used: it keeps the arrays
    alive. Changes within the arrays are seen on both sides. A tuple that replaces `value` must be packed anew.
    """

    def __init__(self, value: tuple[Any, ...]) -> None:
        words: list[int] = []
        _append_words(value, words)
        self.value = value
        self._words = np.array(words, dtype=np.int64)
        self.address: int = address(self._words)


def address_type(value: Packed | tuple[Any, ...]) -> Any:
    """Return Numba's type for the address of the named tuple `value`, whether or not it is in a `Packed`."""
    named_tuple = value.value if isinstance(value, Packed) else value
    return _Address(numba.typeof(named_tuple))


def _word_count(numba_type: Any) -> int:
    """Return the number of 64-bit words that a value of `numba_type` takes in a `Packed` tuple."""
    if isinstance(numba_type, types.BaseTuple):
        return sum(_word_count(field_type) for field_type in numba_type)
    if isinstance(numba_type, types.Array):
        return 1 + numba_type.ndim
    return 1


@infer_getattr
class _FieldTypes(AttributeTemplate):
    """Tells Numba the type of `address.name`, where `address` is that of a named tuple laid out by `Packed`."""

    key = _Address

    def generic_resolve(self, owner: _Address, name: str) -> Any:
        """Return the field's type, or None if there is none. An array gives a `View`, and a tuple an `_Address`."""
        if name not in owner.content.fields:
            return None
        field_type = owner.content[owner.content.fields.index(name)]
        if isinstance(field_type, types.Array):
            return View(field_type.ndim)
        if isinstance(field_type, types.BaseTuple):
            return _Address(field_type)
        return field_type


@lower_getattr_generic(_Address)
def _read_field(context: Any, builder: Any, owner: _Address, pointer: Any, name: str) -> Any:
    """Emit the code that reads the field `name` of the `Packed` tuple at `pointer`, and return its LLVM value."""
    position = owner.content.fields.index(name)
    field_type = owner.content.types[position]
    first_word = sum(_word_count(earlier_type) for earlier_type in owner.content.types[:position])

    def word_pointer(index: int) -> Any:
        """Return a pointer to the field's word number `index`."""
        return builder.gep(pointer, [WORD(first_word + index)], inbounds=True, source_etype=WORD)

    def read_word(index: int, llvm_type: Any) -> Any:
        """Return the field's word number `index`, read as `llvm_type`."""
        word = builder.load(builder.bitcast(word_pointer(index), llvm_type.as_pointer()), typ=llvm_type)
        # Packed words never change. Saying so lets LLVM hoist this load out of loops.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    if isinstance(field_type, types.BaseTuple):
        return word_pointer(0)
    if isinstance(field_type, types.Array):
        shape = [read_word(axis + 1, WORD) for axis in range(field_type.ndim)]
        data = read_word(0, ir.DoubleType().as_pointer())
        return new_view(builder, data, shape)
    if isinstance(field_type, types.Float):
        return read_word(0, ir.DoubleType())
    return context.cast(builder, read_word(0, WORD), types.int64, field_type)


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """In compiled code, `call(function, a, b, c, d)` runs the machine code at the address `function`.

    That address comes from `jit.step_address`. Each of the four arguments is the address of a `Packed` tuple, an
    integer or a boolean. The result is an int64.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = []
        for numba_type, value in zip(signature.args[1:], values[1:], strict=True):
            if isinstance(numba_type, _Address):
                words.append(builder.ptrtoint(value, WORD))
            else:
                words.append(context.cast(builder, value, numba_type, types.int64))
        step_type = ir.FunctionType(WORD, [WORD] * _STEP_ARGUMENTS)
        step = builder.inttoptr(values[0], step_type.as_pointer())
        return builder.call(step, words)

    argument_types = [types.unliteral(each) for each in (function, first, second, third, fourth)]
    return types.int64(*argument_types), emit
