"""Vectors to and from arrays. With NUMBA_BOUNDSCHECK=1, each access is checked.

An index names the first of sixteen neighbours along the last axis. If it is one short, the
last index is 0. The arrays must be C-contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vector import INTS, LANES, MASK, Vector, as_vector, call_llvm, shuffle

PREFETCH_DISTANCE = 128 * LANES
"""How far to `prefetch` in a stream of vectors."""
_INDEX = ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, values: Any, span: int = LANES) -> Any:
    """The address of array[index], which are a call's first two arguments."""
    array_type, index_type = signature.args[:2]
    assert array_type.layout == "C"
    array = context.make_array(array_type)(context, builder, values[0])
    given = [(values[1], index_type)]
    if isinstance(index_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    indices += [_INDEX(0)] * (array_type.ndim - len(indices))
    shape = cgutils.unpack_tuple(builder, array.shape)
    offset = _INDEX(0)
    for index, length in zip(indices, shape, strict=True):
        offset = builder.add(builder.mul(offset, length), index)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, index, length)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(
            context, builder, builder.add(offset, _INDEX(span - 1)), array.nitems
        )
    return builder.bitcast(
        builder.gep(array.data, [offset]), Vector(array_type.dtype).ir.as_pointer()
    )


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return Vector(array.dtype)(array, index), generate


@intrinsic  # type: ignore[untyped-decorator]
def broadcast(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane. Unlike `array[index]`, it spends no time on negative indices."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, 1)
        element = builder.load(builder.bitcast(address, vector.ir.element.as_pointer()))
        return as_vector(context, builder, element, array.dtype, vector)

    return vector(array, index), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector or a repeated scalar, converted to the array's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = as_vector(context, builder, values[2], value, Vector(array.dtype))
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return types.none(array, index, value), generate


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, index: Any, distance: Any) -> Any:
    """Start to fetch what lies `distance` elements past `index`. That may be outside the array.

    The CPU's own prefetching stops at each page, and leaves a stream waiting for main memory.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, 1)
        element = builder.bitcast(address, Vector(array.dtype).ir.element.as_pointer())
        ahead = builder.gep(element, [context.cast(builder, values[2], distance, types.intp)])
        read, second_level, data = (ir.IntType(32)(flag) for flag in (0, 2, 1))
        pointer = builder.bitcast(ahead, cgutils.voidptr_t)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, read, second_level, data)

    return types.none(array, index, distance), generate


@intrinsic  # type: ignore[untyped-decorator]
def transpose(_: Any, array: Any, index: Any) -> Any:
    """Swap the rows and columns of the sixteen vectors from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _address(context, builder, signature, values, LANES * LANES)
        places = [builder.gep(first, [_INDEX(row)]) for row in range(LANES)]
        rows = [builder.load(place, align=4) for place in places]
        half = LANES // 2
        low = [lane // 2 + LANES * (lane % 2) for lane in range(LANES)]
        # Each perfect shuffle moves one bit of the row number into the lane number.
        for _ in range(half.bit_length()):
            rows = [
                shuffle(builder, rows[row], rows[row + half], [lane + side for lane in low])
                for row in range(half)
                for side in (0, half)
            ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)

    return types.none(array, index), generate


@intrinsic  # type: ignore[untyped-decorator]
def popcount(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), _INDEX)
        return builder.ctpop(bits)

    return (types.intp(mask), generate) if mask == MASK else None


@intrinsic  # type: ignore[untyped-decorator]
def expand_load(_: Any, array: Any, index: Any, mask: Any) -> Any:
    """Consecutive integers from `index` on, one to each lane of `mask`. Other lanes get 0."""
    stored = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        address = builder.bitcast(address, stored.ir.element.as_pointer())
        name = f"llvm.masked.expandload.{stored.suffix}"
        dealt = call_llvm(
            builder, name, stored.ir, address, values[2], ir.Constant(stored.ir, None)
        )
        return builder.zext(dealt, INTS.ir)

    return INTS(array, index, mask), generate


@intrinsic  # type: ignore[untyped-decorator]
def compress_store(_: Any, array: Any, index: Any, mask: Any, value: Any) -> Any:
    """Store the integers in the lanes of `mask` one after another, from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        address = builder.bitcast(address, INTS.ir.element.as_pointer())
        name = f"llvm.masked.compressstore.{INTS.suffix}"
        call_llvm(builder, name, ir.VoidType(), values[3], address, values[2])

    fits = array.dtype == types.int32 and value == INTS
    return (types.none(array, index, mask, value), generate) if fits else None
