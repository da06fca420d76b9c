"""Short vectors of doubles for the kernels, which LLVM maps to the registers of whatever CPU it runs on.

Numba's own vectoriser does poorly on loops of two to four steps, and those are the loops over controller nodes.
A vector of 16 is a 4 x 4 block, row by row. Loads and stores take a flat offset and check no bounds.

The file defines the operations on vectors, and then loops over whole arrays whose length is a multiple of four.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy import ndarray

from decbench.compiled.jit import inline

Operation = Callable[..., Any]
_FLAGS = ("contract", "nsz")


class VectorType(types.Type):
    """Numba's type of a vector."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(ir.DoubleType(), lanes).as_pointer())


def _mask(lanes: Sequence[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))


def _pick(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _mask(lanes))


def _spread(builder: Any, number: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.VectorType(ir.DoubleType(), 1)(ir.Undefined), number, ir.IntType(32)(0))
    return _pick(builder, single, [0] * lanes)


def _load(lanes: int) -> Operation:
    @intrinsic
    def load(typer: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, lanes), align=8)

        return VectorType(lanes)(array, offset), generate

    return load


@intrinsic
def spread8(typer: Any, array: Any, offset: Any) -> Any:
    """Eight copies of one entry."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pick(builder, builder.load(_address(context, builder, signature, arguments, 1), align=8), [0] * 8)

    return VectorType(8)(array, offset), generate


@intrinsic
def prefetch(typer: Any, array: Any, offset: Any) -> Any:
    """Start to bring an entry into the second-level cache, which can wait for twice as many lines as the first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments, 1), cgutils.voidptr_t)
        # The three codes stand for a read, the second-level cache, and data in contrast to instructions.
        operands = [address, cgutils.int32_t(0), cgutils.int32_t(2), cgutils.int32_t(1)]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), operands)

    return types.none(array, offset), generate


@intrinsic
def join(typer: Any, left: Any, right: Any) -> Any:
    """One vector after the other."""
    lanes = 2 * left.lanes

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.shuffle_vector(arguments[0], arguments[1], _mask(range(lanes)))

    return VectorType(lanes)(left, right), generate


def _fill(lanes: int) -> Operation:
    @intrinsic
    def fill(typer: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _spread(builder, arguments[0], lanes)

        return VectorType(lanes)(types.float64), generate

    return fill


def _write(adding: bool) -> Operation:
    @intrinsic
    def write(typer: Any, array: Any, offset: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            address = _address(context, builder, signature, arguments, vector.lanes)
            value = arguments[2]
            if adding:
                value = _add(builder, builder.load(address, align=8), value)
            builder.store(value, address, align=8)

        return types.none(array, offset, vector), generate

    return write


def _shuffle(lanes: Sequence[int]) -> Operation:
    @intrinsic
    def shuffle(typer: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _pick(builder, arguments[0], lanes)

        return VectorType(len(lanes))(vector), generate

    return shuffle


def _fold(combine: Operation, lanes: int, neighbours: bool = False) -> Operation:
    """Combine halves, or even and odd lanes, until `lanes` are left. One lane comes back as a number."""

    @intrinsic
    def fold(typer: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = arguments[0]
            while value.type.count > lanes:
                count = value.type.count
                left = range(0, count, 2) if neighbours else range(count // 2)
                right = range(1, count, 2) if neighbours else range(count // 2, count)
                value = combine(builder, _pick(builder, value, left), _pick(builder, value, right))
            return value if lanes > 1 else builder.extract_element(value, ir.IntType(32)(0))

        result = VectorType(lanes) if lanes > 1 else types.float64
        return result(vector), generate

    return fold


def _lanewise(combine: Operation) -> Operation:
    @intrinsic
    def lanewise(typer: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return combine(builder, *arguments)

        return left(left, right), generate

    return lanewise


def _add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=_FLAGS)


def _subtract(builder: Any, left: Any, right: Any) -> Any:
    return builder.fsub(left, right, flags=_FLAGS)


def _multiply(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right, flags=_FLAGS)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _define_operator(symbol: Operation, combine: Operation) -> None:
    """Let `symbol` take two vectors, or a number and a vector."""

    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda left, right: right if isinstance(right, VectorType) and left in (right, types.float64) else None

    @lower_builtin(symbol, VectorType, VectorType)
    def of_vectors(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return combine(builder, *values)

    @lower_builtin(symbol, types.float64, VectorType)
    def of_number(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return combine(builder, _spread(builder, values[0], signature.return_type.lanes), values[1])


_define_operator(operator.add, _add)
_define_operator(operator.iadd, _add)
_define_operator(operator.sub, _subtract)
_define_operator(operator.mul, _multiply)

load4 = _load(4)
load8 = _load(8)
load16 = _load(16)
fill4 = _fill(4)
fill8 = _fill(8)
fill16 = _fill(16)
store = _write(adding=False)
add_to = _write(adding=True)

# Lane by lane.
larger = _lanewise(_larger)
smaller = _lanewise(_smaller)
# From a vector to a number.
total = _fold(_add, 1)
largest = _fold(_larger, 1)
smallest = _fold(_smaller, 1)
# From a vector of 4 to a block.
as_columns = _shuffle([row for row in range(4) for _ in range(4)])
as_rows = _shuffle([column for _ in range(4) for column in range(4)])
# From a block to a vector of 4.
row_sums = _fold(_add, 4, neighbours=True)
column_sums = _fold(_add, 4)
row0, row1, row2, row3 = (_shuffle(range(4 * row, 4 * row + 4)) for row in range(4))
# From a block to a block. `column0` copies the first column to all four.
transpose = _shuffle([4 * column + row for row in range(4) for column in range(4)])
column0, column1, column2, column3 = (_shuffle([4 * row + k for row in range(4) for _ in range(4)]) for k in range(4))


@inline
def absolute(vector: Any) -> Any:
    """The absolute value of each lane."""
    return larger(vector, -1.0 * vector)


@inline
def block_product(left: Any, blocks: ndarray, at: int) -> Any:
    """The matrix product of the block `left` with the block at this offset."""
    half = column0(left) * as_rows(load4(blocks, at)) + column1(left) * as_rows(load4(blocks, at + 4))
    return half + column2(left) * as_rows(load4(blocks, at + 8)) + column3(left) * as_rows(load4(blocks, at + 12))


@inline
def clear(target: ndarray) -> None:
    """target = 0"""
    for i in range(0, len(target), 4):
        store(target, i, fill4(0.0))


@inline
def copy(source: ndarray, target: ndarray) -> None:
    """target = source"""
    for i in range(0, len(source), 4):
        store(target, i, load4(source, i))


@inline
def add_multiple(factor: float, source: ndarray, target: ndarray) -> None:
    """target += factor · source"""
    for i in range(0, len(source), 4):
        add_to(target, i, factor * load4(source, i))


@inline
def rescale(target: ndarray, factor: float, shift: float) -> None:
    """target = shift + factor · target"""
    for i in range(0, len(target), 4):
        store(target, i, shift + factor * load4(target, i))


@inline
def sum_of(source: ndarray) -> float:
    """The sum of all entries."""
    sums = fill4(0.0)
    for i in range(0, len(source), 4):
        sums += load4(source, i)
    return total(sums)


@inline
def dot(left: ndarray, right: ndarray) -> float:
    """The inner product."""
    sums = fill4(0.0)
    for i in range(0, len(left), 4):
        sums += load4(left, i) * load4(right, i)
    return total(sums)
