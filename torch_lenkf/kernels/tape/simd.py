"""Vectors for numba, so that a matrix product can keep its sums in the processor's registers.

A vector's size is in bytes. LLVM cuts it into whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_jitable, register_model

from torch_lenkf.kernels.loops import OPTIONS
from torch_lenkf.kernels.vector_math import intrinsic

# Compiles a function whose sums may be reordered, as they must be to be vectorised.
summing = register_jitable(**OPTIONS)

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """The numba type of `size` bytes of floating-point numbers."""

    def __init__(self, dtype: Any, size: int) -> None:
        self.dtype, self.count = dtype, 8 * size // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _place(builder: Any, arguments: Any, vector: Any) -> Any:
    pointer, offset = arguments[:2]
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


def _pick(builder: Any, vector: Any, positions: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(positions)), list(positions))
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic(prefer_literal=True)
def load(_: Any, pointer: Any, offset: Any, size: Any) -> Any:
    """The vector that starts at `pointer[offset]`."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    kind = Vector(pointer.dtype, size.literal_value)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(builder, arguments, context.get_value_type(kind)), align=4)

    return kind(pointer, types.int64, size), build


@intrinsic
def store(_: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Write a vector from `pointer[offset]` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = arguments[2]
        builder.store(values, _place(builder, arguments, values.type), align=4)

    return types.void(pointer, types.int64, vector), build


@intrinsic(prefer_literal=True)
def repeat(_: Any, number: Any, size: Any) -> Any:
    """A vector of copies of one number."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    kind = Vector(number, size.literal_value)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
        first = builder.insert_element(empty, arguments[0], _INDEX(0))
        return _pick(builder, first, [0] * kind.count)

    return kind(number, size), build


@intrinsic
def multiply_add(_: Any, first: Any, second: Any, total: Any) -> Any:
    """`first * second + total`, fused where the processor can."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=("contract",))
        return builder.fadd(product, arguments[2], flags=("contract",))

    return total(first, second, total), build


@intrinsic
def gate(_: Any, signs: Any, values: Any, slopes: Any) -> Any:
    """`values` where `signs` is positive, and elsewhere `slopes * values`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        signs, values, slopes = arguments
        positive = builder.fcmp_ordered(">", signs, ir.Constant(signs.type, None))
        return builder.select(positive, values, builder.fmul(slopes, values))

    return values(signs, values, slopes), build


@intrinsic
def length(_: Any, vector: Any) -> Any:
    """The count of a vector's numbers, as a constant. A loop with a constant stride is faster."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.int64, vector.count)

    return types.int64(vector), build


@intrinsic
def add_up(_: Any, vector: Any) -> Any:
    """The sum of a vector's numbers."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, count = arguments[0], vector.count
        while count > 1:
            count //= 2
            halves = range(count), range(count, 2 * count)
            sums = builder.fadd(*(_pick(builder, sums, half) for half in halves))
        return builder.extract_element(sums, _INDEX(0))

    return vector.dtype(vector), build
