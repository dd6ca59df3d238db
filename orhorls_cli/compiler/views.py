"""This module defines the *view*, an address and a shape, as which compiled code sees an array in a `Packed`.

Numba's own array is a dozen numbers that every call passes on, and each index into it is tested for being negative.
A view is quicker to compile and to run. It supports `len`, `shape`, and reading or writing by integer indices from 0.
With fewer indices than axes, it gives a view of the remaining axes. It has no slices, and checks no bounds.

Numba needs each operation twice: a *typing* function gives the type of the result, and a *lowering* function emits its
LLVM code. A lowering function gets Numba's `context`, an LLVM instruction `builder`, the call's `signature` of Numba
types, and the LLVM `values` of the arguments. This module cannot work without private parts of Numba.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_builtin, lower_getattr, models, register_model, type_callable

WORD = ir.IntType(64)
"""LLVM's type for a 64-bit integer, which holds a length, an index or an address."""
_DOUBLE = ir.DoubleType()
"""LLVM's type for a float64, which is the type of every entry of a `View` array."""


class View(types.Type):
    """Numba's type for a C-contiguous float64 array with `ndim` axes, of which only the address and shape are known."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"orhorls.View({ndim})")


@register_model(View)
class _ViewModel(models.PrimitiveModel):
    """Tells Numba that a `View` is, in machine code, a struct of a pointer to the data and then each axis's length."""

    def __init__(self, manager: Any, view_type: View) -> None:
        lengths = [WORD for _ in range(view_type.ndim)]
        super().__init__(manager, view_type, ir.LiteralStructType([_DOUBLE.as_pointer(), *lengths]))


def new_view(builder: Any, data: Any, shape: list[Any]) -> Any:
    """Return the LLVM value of a `View` array, from those of its `data` pointer and of each length in its `shape`."""
    return cgutils.make_anonymous_struct(builder, [data, *shape])


def _axis_length(builder: Any, view: Any, axis: int) -> Any:
    """Return the LLVM value of view.shape[axis]. Member 0 of a view's struct is its data, and the lengths follow."""
    return builder.extract_value(view, axis + 1)


def entry_address(context: Any, builder: Any, array_type: Any, array: Any, indices: list[Any]) -> Any:
    """Return an LLVM pointer to array[indices], where `array` is the LLVM value of a `View` or of a Numba array.

    `array_type` is its Numba type. For a view, the indices of the last axes may be left out, and are then 0.
    """
    if not isinstance(array_type, View):
        numba_array = context.make_array(array_type)(context, builder, array)
        return cgutils.get_item_pointer(context, builder, array_type, numba_array, indices)
    # The flag "nsw" promises LLVM that the offset does not overflow, which lets it simplify loops.
    offset = indices[0]
    for axis in range(1, array_type.ndim):
        offset = builder.mul(offset, _axis_length(builder, array, axis), flags=["nsw"])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis], flags=["nsw"])
    data = builder.extract_value(array, 0)
    return builder.gep(data, [offset], inbounds=True, source_etype=_DOUBLE)


def indexed_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return an LLVM pointer to array[index], for a call whose first two arguments are an array and an index into it.

    `signature` has the call's Numba types and `values` its LLVM values. The index is an integer or a tuple of integers.
    """
    array_type, index_type = signature.args[:2]
    array, index = values[:2]
    indices = cgutils.unpack_tuple(builder, index) if isinstance(index_type, types.BaseTuple) else [index]
    return entry_address(context, builder, array_type, array, indices)


def _item_type(view: Any, index: Any) -> Any:
    """Return the Numba type of view[index], given the types of both, or None unless that validly indexes a `View`."""
    if not isinstance(view, View):
        return None
    indices = index if isinstance(index, types.BaseTuple) else [index]
    if len(indices) > view.ndim or not all(isinstance(each, types.Integer) for each in indices):
        return None
    remaining_axes = view.ndim - len(indices)
    return View(remaining_axes) if remaining_axes > 0 else types.float64


@type_callable(len)
def _type_len(_: Any) -> Callable[..., Any]:
    """Tell Numba that `len` of a `View` array is an integer."""

    def result_type(view: Any) -> Any:
        return types.intp if isinstance(view, View) else None

    return result_type


@type_callable(operator.getitem)
def _type_getitem(_: Any) -> Callable[..., Any]:
    """Tell Numba that indexing a `View` array gives a float64, or a smaller view if some axes have no index."""
    return _item_type


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Callable[..., Any]:
    """Tell Numba that `view[index] = value` is allowed if the index picks a single entry."""

    def result_type(view: Any, index: Any, value: Any) -> Any:
        return types.void if _item_type(view, index) == types.float64 else None

    return result_type


@infer_getattr
class _ViewAttributes(AttributeTemplate):
    """Tells Numba the types of a `View` array's attributes, of which `shape` is the only one."""

    key = View

    def resolve_shape(self, view: View) -> Any:
        """Return the Numba type of `view.shape`, which is a tuple with an integer for each axis."""
        return types.UniTuple(types.intp, view.ndim)


@lower_builtin(len, View)
def _lower_len(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the LLVM code for `len(view)`, which is the length of the view's first axis."""
    return _axis_length(builder, values[0], 0)


@lower_getattr(View, "shape")
def _lower_shape(context: Any, builder: Any, view_type: View, view: Any) -> Any:
    """Emit the LLVM code for `view.shape`, which is a tuple of the lengths of the view's axes."""
    lengths = [_axis_length(builder, view, axis) for axis in range(view_type.ndim)]
    return cgutils.pack_array(builder, lengths)


@lower_builtin(operator.getitem, View, types.Integer)
@lower_builtin(operator.getitem, View, types.BaseTuple)
def _lower_getitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the LLVM code for `view[index]`, which reads one entry, or makes a view of the axes that have no index."""
    pointer = indexed_address(context, builder, signature, values)
    result_type = signature.return_type
    if not isinstance(result_type, View):
        return builder.load(pointer, typ=_DOUBLE)
    ndim = signature.args[0].ndim
    remaining_axes = range(ndim - result_type.ndim, ndim)
    shape = [_axis_length(builder, values[0], axis) for axis in remaining_axes]
    return new_view(builder, pointer, shape)


@lower_builtin(operator.setitem, View, types.Integer, types.Any)
@lower_builtin(operator.setitem, View, types.BaseTuple, types.Any)
def _lower_setitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the LLVM code for `view[index] = value`, which converts the value to float64 first."""
    value = context.cast(builder, values[2], signature.args[2], types.float64)
    builder.store(value, indexed_address(context, builder, signature, values))
    return context.get_dummy_value()
