"""How compiled code sees an array that was packed: an address and a shape, and no more.

Numba's own array is a dozen numbers that every call passes on, and every index of it is tested for being negative.
A view is quicker to compile and to run. It has `len`, `shape`, and entries by whole indices from 0.
With fewer indices than axes, it gives a view of the rest.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_builtin, lower_getattr, models, register_model, type_callable

WORD = ir.IntType(64)
_ENTRY = ir.DoubleType()


class View(types.Type):
    """Of contiguous float64."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"orhorls.View({ndim})")


@register_model(View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: View) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([_ENTRY.as_pointer(), *[WORD] * kind.ndim]))


def new_view(builder: Any, start: Any, shape: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, [start, *shape])


def entry_address(context: Any, builder: Any, kind: Any, array: Any, indices: list[Any]) -> Any:
    """In a view or in one of Numba's arrays."""
    if not isinstance(kind, View):
        return cgutils.get_item_pointer(
            context, builder, kind, context.make_array(kind)(context, builder, array), indices
        )
    offset = indices[0]
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, builder.extract_value(array, axis + 1), flags=["nsw"])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis], flags=["nsw"])
    return builder.gep(builder.extract_value(array, 0), [offset], inbounds=True, source_etype=_ENTRY)


def indexed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of `values[0][values[1]]`."""
    many = isinstance(signature.args[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if many else [values[1]]
    return entry_address(context, builder, signature.args[0], values[0], indices)


def _item(view: Any, index: Any) -> Any:
    indices = index if isinstance(index, types.BaseTuple) else [index]
    if isinstance(view, View) and len(indices) <= view.ndim and all(isinstance(i, types.Integer) for i in indices):
        return View(view.ndim - len(indices)) if len(indices) < view.ndim else types.float64
    return None


type_callable(len)(lambda _: lambda view: types.intp if isinstance(view, View) else None)
type_callable(operator.getitem)(lambda _: _item)
type_callable(operator.setitem)(
    lambda _: lambda view, index, value: types.void if _item(view, index) == types.float64 else None
)


@lower_builtin(len, View)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def resolve_shape(self, view: View) -> Any:
        return types.UniTuple(types.intp, view.ndim)


@lower_getattr(View, "shape")
def _shape(context: Any, builder: Any, kind: View, view: Any) -> Any:
    return cgutils.pack_array(builder, [builder.extract_value(view, axis + 1) for axis in range(kind.ndim)])


@lower_builtin(operator.getitem, View, types.Integer)
@lower_builtin(operator.getitem, View, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, result, ndim = indexed(context, builder, signature, values), signature.return_type, signature.args[0].ndim
    if isinstance(result, View):
        shape = [builder.extract_value(values[0], axis + 1) for axis in range(ndim - result.ndim, ndim)]
        return new_view(builder, address, shape)
    return builder.load(address, typ=_ENTRY)


@lower_builtin(operator.setitem, View, types.Integer, types.Any)
@lower_builtin(operator.setitem, View, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, values[2], signature.args[2], types.float64)
    builder.store(value, indexed(context, builder, signature, values))
    return context.get_dummy_value()
