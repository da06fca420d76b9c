"""Vectors of unsigned 32-bit integers, with one lane for each of the episodes that a kernel runs side by side.

They have the operators + * ^ & >> and <<, which wrap around, between two vectors or with an integer on the right.
Loads and stores take a flat offset, convert from and to the array's width, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 64

_WORD = ir.IntType(32)
_VECTOR = ir.VectorType(_WORD, LANES)


class LanesType(types.Type):
    """Numba's type of a vector."""

    def __init__(self) -> None:
        super().__init__(name=f"Lanes{LANES}")


_LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """A pointer to the entries from the offset on, and the type of a vector of them."""
    array_type = signature.args[0]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    stored = ir.VectorType(context.get_value_type(array_type.dtype), LANES)
    return builder.bitcast(builder.gep(data, [offset]), stored.as_pointer()), stored


def _spread(context: Any, builder: Any, number: Any, kind: Any) -> Any:
    word = context.cast(builder, number, kind, types.uint32)
    single = builder.insert_element(ir.VectorType(_WORD, 1)(ir.Undefined), word, _WORD(0))
    return builder.shuffle_vector(single, single, ir.Constant(_VECTOR, [0] * LANES))


@intrinsic
def load_lanes(typer: Any, array: Any, offset: Any) -> Any:
    """The entries of an array of unsigned integers from the offset on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, stored = _address(context, builder, signature, arguments)
        value = builder.load(address, align=1)
        return value if stored == _VECTOR else builder.zext(value, _VECTOR)

    return _LANES(array, offset), generate


@intrinsic
def store_lanes(typer: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector to the entries from the offset on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, stored = _address(context, builder, signature, arguments)
        builder.store(arguments[2] if stored == _VECTOR else builder.trunc(arguments[2], stored), address, align=1)

    return types.none(array, offset, vector), generate


@intrinsic
def fill_lanes(typer: Any, number: Any) -> Any:
    """The low 32 bits of an integer in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], number)

    return _LANES(number), generate


@intrinsic
def where_below(typer: Any, left: Any, right: Any, if_below: Any, otherwise: Any) -> Any:
    """Lane by lane, `if_below` where left < right, and else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_unsigned("<", *arguments[:2]), *arguments[2:])

    return _LANES(left, right, if_below, otherwise), generate


@intrinsic
def any_equal(typer: Any, left: Any, right: Any) -> Any:
    """Whether the two vectors agree in some lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.icmp_unsigned("==", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), generate


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda left, right: left if left == _LANES and isinstance(right, LanesType | types.Integer) else None

    @lower_builtin(symbol, LanesType, LanesType)
    def of_vectors(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)

    @lower_builtin(symbol, LanesType, types.Integer)
    def of_integer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(values[0], _spread(context, builder, values[1], signature.args[1]))


_define_operator(operator.add, "add")
_define_operator(operator.mul, "mul")
_define_operator(operator.xor, "xor")
_define_operator(operator.and_, "and_")
_define_operator(operator.rshift, "lshr")
_define_operator(operator.lshift, "shl")
