"""Structures that a kernel receives as one pointer, however many arrays they hold.

Numba passes a tuple of arrays as seven words for each array, and indexes an array with dozens of instructions. For a
large kernel, that code takes most of the time to compile. Here an array is a *span*: a pointer with its dimensions.

In a kernel, a span offers `len(span)`, `span[i]`, `span[i, j]`, and `span[first:last]` on one axis. Indices are not
negative, and only NUMBA_BOUNDSCHECK checks them. Integers are read as int64, so that no function is compiled for two
widths. An item of a structured array is a reference, whose fields are attributes.
"""

import inspect
import operator
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

from decbench.compiled.cache import fingerprint, source_hash

_WORD = ir.IntType(64)
_BYTE_POINTER = ir.IntType(8).as_pointer()


class Struct:
    """A subclass annotates its fields: numbers, C-contiguous arrays of one or two axes, and other structs.

    Python and the kernels share all of them. A number that is not given starts at 0. Only Python may replace an array,
    with one of the same type.
    """

    def __init__(self, **values: Any) -> None:
        fields = {}
        for name, kind in inspect.get_annotations(type(self)).items():
            fields[name] = kind(values.get(name, 0)) if kind in (int, float) else values[name]
        layout, numba_type = _layout(tuple((name, _field_type(value)) for name, value in fields.items()))
        memory = np.zeros((), layout)
        vars(self).update(_memory=memory, _address=memory.ctypes.data, _numba_type_=numba_type)
        for name, value in fields.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            self._memory[name] = value.ctypes.data, len(value), value.shape[-1]
            vars(self)[name] = value
        elif isinstance(value, Struct):
            self._memory[name] = value._address
            vars(self)[name] = value
        else:
            self._memory[name] = value

    def __getattr__(self, name: str) -> Any:
        if name not in self._memory.dtype.names:
            raise AttributeError(name)
        return self._memory[name].item()


class _Reference(types.Type):
    """A pointer to a struct, or to an item of a structured array. A field is a type and an offset in bytes."""

    def __init__(self, fields: dict[str, tuple[types.Type, int]], size: int) -> None:
        self.fields = fields
        self.size = size
        # The name identifies the compiled code in the cache, so it stands for the layout and for this file.
        super().__init__(f"Reference{fingerprint(str(fields), size, source_hash(__file__))}")


class _Span(types.Type):
    """A pointer to items, with their number of rows and of columns."""

    def __init__(self, item: types.Type, ndim: int) -> None:
        self.item = item
        self.ndim = ndim
        super().__init__(f"Span{ndim}({item})")

    @property
    def dtype(self) -> types.Type:
        """The type of an item, under the name that it has in an array."""
        return self.item

    @property
    def as_array(self) -> "_Span":
        """With this, the intrinsics that ask Numba for an array's `data` take a span too."""
        return self


@cache
def _item_type(dtype: np.dtype) -> types.Type:
    if dtype.fields is None:
        return from_dtype(dtype)
    fields = {name: (from_dtype(field[0]), field[1]) for name, field in dtype.fields.items()}
    return _Reference(fields, dtype.itemsize)


def _field_type(value: Any) -> types.Type:
    if isinstance(value, np.ndarray):
        return _Span(_item_type(value.dtype), value.ndim)
    if isinstance(value, Struct):
        return value._numba_type_
    return types.float64 if type(value) is float else types.int64


def _field_format(kind: types.Type) -> str:
    if isinstance(kind, _Span):
        return "3i8"
    return "f8" if kind == types.float64 else "i8"


@cache
def _layout(fields: tuple[tuple[str, types.Type], ...]) -> tuple[np.dtype, _Reference]:
    layout: Any = np.dtype([(name, _field_format(kind)) for name, kind in fields])
    return layout, _Reference({name: (kind, layout.fields[name][1]) for name, kind in fields}, layout.itemsize)


def _widened(kind: types.Type) -> types.Type:
    return types.int64 if isinstance(kind, types.Integer) and kind != types.uint64 else kind


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, _BYTE_POINTER)


@register_model(_Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, span: _Span) -> None:
        data = types.CPointer(types.uint8 if isinstance(span.item, _Reference) else span.item)
        super().__init__(manager, span, [("data", data), ("length", types.int64), ("columns", types.int64)])


@unbox(_Reference)
def _unbox(reference: _Reference, struct: Any, unboxer: Any) -> NativeValue:
    address = unboxer.pyapi.object_getattr_string(struct, "_address")
    pointer = unboxer.pyapi.long_as_voidptr(address)
    unboxer.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> types.Type | None:
        return _widened(reference.fields[name][0]) if name in reference.fields else None


def _field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> tuple[types.Type, Any]:
    kind, offset = reference.fields[name]
    address = builder.gep(pointer, [_WORD(offset)])
    return kind, builder.bitcast(address, context.get_value_type(kind).as_pointer())


@lower_getattr_generic(_Reference)
def _get_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    kind, address = _field(context, builder, reference, pointer, name)
    value = builder.load(address, align=1)
    if isinstance(kind, _Span | _Reference):
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return context.cast(builder, value, kind, _widened(kind))


@lower_setattr_generic(_Reference)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, address = _field(context, builder, signature.args[0], arguments[0], name)
    builder.store(context.cast(builder, arguments[1], signature.args[1], kind), address, align=1)


@type_callable(len)
def _length_type(context: Any) -> Any:
    return lambda span: types.int64 if isinstance(span, _Span) else None


@lower_builtin(len, _Span)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@type_callable(operator.getitem)
def _get_item_type(context: Any) -> Any:
    def result(span: Any, index: Any) -> types.Type | None:
        if not isinstance(span, _Span):
            return None
        is_item = isinstance(index, types.BaseTuple if span.ndim == 2 else types.Integer)
        return _widened(span.item) if is_item else _Span(span.item, 1)

    return result


@type_callable(operator.setitem)
def _set_item_type(context: Any) -> Any:
    return lambda span, index, value: types.none if isinstance(span, _Span) else None


def _advanced(builder: Any, kind: _Span, span: Any, items: Any) -> Any:
    offset = builder.mul(items, _WORD(kind.item.size)) if isinstance(kind.item, _Reference) else items
    return builder.gep(builder.extract_value(span, 0), [offset], inbounds=True)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of an item, or of a row's first item."""
    kind, index_type = signature.args[:2]
    span, index = arguments[:2]
    is_pair = isinstance(index_type, types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, index), index_type, strict=True) if is_pair else [(index, index_type)]
    indices = [context.cast(builder, value, value_type, types.int64) for value, value_type in given]
    if context.enable_boundscheck:
        for axis, value in enumerate(indices):
            cgutils.do_boundscheck(context, builder, value, builder.extract_value(span, 1 + axis))
    items = indices[0]
    if kind.ndim == 2:
        items = builder.mul(items, builder.extract_value(span, 2))
    if is_pair:
        items = builder.add(items, indices[1])
    return _advanced(builder, kind, span, items)


def _view(builder: Any, span: Any, data: Any, length: Any) -> Any:
    return builder.insert_value(builder.insert_value(span, data, 0), length, 1)


@lower_builtin(operator.getitem, _Span, types.Integer)
@lower_builtin(operator.getitem, _Span, types.BaseTuple)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    item = signature.args[0].item
    if isinstance(signature.return_type, _Span):
        return _view(builder, arguments[0], address, builder.extract_value(arguments[0], 2))
    if isinstance(item, _Reference):
        return address
    return context.cast(builder, builder.load(address), item, _widened(item))


@lower_builtin(operator.getitem, _Span, types.SliceType)
def _get_slice(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, bounds = arguments
    first = builder.extract_value(bounds, 0)
    last = builder.extract_value(bounds, 1)
    length = builder.extract_value(span, 1)
    last = builder.select(builder.icmp_signed("<", last, length), last, length)
    return _view(builder, span, _advanced(builder, signature.args[0], span, first), builder.sub(last, first))


@lower_builtin(operator.setitem, _Span, types.Integer, types.Any)
@lower_builtin(operator.setitem, _Span, types.BaseTuple, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].item)
    builder.store(value, _address(context, builder, signature, arguments))
    return context.get_dummy_value()
