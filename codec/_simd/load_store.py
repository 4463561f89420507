"""Vectors to and from arrays. With NUMBA_BOUNDSCHECK=1, each access is checked.

An index names the first of sixteen neighbours along the last axis. If it is one short, that
axis must be sixteen long, and its index is 0. The arrays must be C-contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import x86
from .vector import INTS, LANES, MASK, Vector, as_vector, call_llvm, mask_bits, shuffle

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
    shape, lanes = cgutils.unpack_tuple(builder, array.shape), Vector(array_type.dtype).lanes
    if len(indices) < array_type.ndim:
        if context.enable_boundscheck:
            cgutils.do_boundscheck(
                context, builder, builder.sub(shape[-1], _INDEX(lanes)), _INDEX(1)
            )
        # A known length turns the addresses of neighbouring rows into constants.
        indices, shape = [*indices, _INDEX(0)], [*shape[:-1], _INDEX(lanes)]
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


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def local_vectors(_: Any, count: Any, kind: Any) -> Any:
    """An array of `count` stale vectors, which lasts as long as the function that asks for it.

    `count` must be a constant. If loops of constant length index it, it stays in registers.
    """
    vector, array_type = Vector(kind.dtype), types.Array(kind.dtype, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.ArrayType(vector.ir, count.literal_value))
        array, size = context.make_array(array_type)(context, builder), kind.dtype.bitwidth // 8
        context.populate_array(
            array,
            data=builder.bitcast(memory, array.data.type),
            shape=[_INDEX(count.literal_value), _INDEX(vector.lanes)],
            strides=[_INDEX(vector.lanes * size), _INDEX(size)],
            itemsize=_INDEX(size),
            meminfo=None,
        )
        return array._getvalue()

    return (array_type(count, kind), generate) if isinstance(count, types.IntegerLiteral) else None


def _loader(volatile: bool) -> Any:
    def typer(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            loaded = builder.load(_address(context, builder, signature, values), align=4)
            if volatile:
                loaded.__class__ = _VolatileLoad
            return loaded

        return Vector(array.dtype)(array, index), generate

    return intrinsic(typer)


class _VolatileLoad(ir.LoadInstr):  # type: ignore[misc]
    """llvmlite has no option for it."""

    def descr(self, buffer: list[str]) -> None:
        super().descr(buffer)
        buffer[-1] = buffer[-1].replace("load", "load volatile", 1)


load = _loader(volatile=False)
# From memory each time. LLVM would try to keep a sliding window in registers that are not there.
reload = _loader(volatile=True)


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
def lane_of(_: Any, array: Any, row: Any, lane: Any) -> Any:
    """As `broadcast`, from an array of vectors, whose known width makes addresses constants."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        offset = context.cast(builder, values[2], lane, types.intp)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, offset, _INDEX(LANES))
        address = builder.gep(builder.bitcast(address, vector.ir.element.as_pointer()), [offset])
        return as_vector(context, builder, builder.load(address), array.dtype, vector)

    return vector(array, row, lane), generate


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
def transpose(_: Any, source: Any, index: Any, target: Any, place: Any) -> Any:
    """The sixteen vectors from `index` on, with rows and columns swapped, to `place` on.

    The two must not overlap. Loads of four lanes do half the work, so the shuffles that remain
    stay within 128 bits, where every CPU is quick.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        quarter = ir.VectorType(Vector(source.dtype).ir.element, 4)
        first = _address(context, builder, signature, values, LANES * LANES)
        first = builder.bitcast(first, quarter.as_pointer())
        to = signature.replace(args=signature.args[2:])
        out = _address(context, builder, to, values[2:], LANES * LANES)

        def gathered(row: int, column: int) -> Any:
            places = (builder.gep(first, [_INDEX(4 * at + column)]) for at in range(row, LANES, 4))
            a, b, c, d = (builder.load(place, align=4) for place in places)
            low, high = (shuffle(builder, *pair, list(range(8))) for pair in ((a, b), (c, d)))
            return shuffle(builder, low, high, list(range(LANES)))

        zipped = [lane // 4 * 4 + lane % 4 // 2 + LANES * (lane % 2) for lane in range(LANES)]
        for column in range(4):
            rows = [gathered(row, column) for row in range(4)]
            for _ in range(2):
                rows = [
                    shuffle(builder, rows[row], rows[row + 2], [lane + side for lane in zipped])
                    for row in range(2)
                    for side in (0, 2)
                ]
            for row, vector in enumerate(rows):
                builder.store(vector, builder.gep(out, [_INDEX(4 * column + row)]), align=4)

    fits = source.dtype == target.dtype
    return (types.none(source, index, target, place), generate) if fits else None


@intrinsic  # type: ignore[untyped-decorator]
def popcount(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(mask_bits(builder, values[0]))

    return (types.intp(mask), generate) if mask == MASK else None


@intrinsic  # type: ignore[untyped-decorator]
def expand_load(_: Any, array: Any, index: Any, mask: Any) -> Any:
    """Consecutive integers from `index` on, one to each lane of `mask`. Other lanes get 0.

    They are int32, since the first CPUs with AVX-512 would deal narrower ones a lane at a time.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        address = builder.bitcast(address, INTS.ir.element.as_pointer())
        if x86.ONLY_AVX2:
            return x86.expand_load(builder, address, values[2])
        name = f"llvm.masked.expandload.{INTS.suffix}"
        return call_llvm(builder, name, INTS.ir, address, values[2], INTS.ir(None))

    return (INTS(array, index, mask), generate) if array.dtype == types.int32 else None


@intrinsic  # type: ignore[untyped-decorator]
def compress_store(_: Any, array: Any, index: Any, mask: Any, value: Any) -> Any:
    """Store the integers in the lanes of `mask` as the last of the sixteen from `index` on.

    The others of those sixteen may be overwritten.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        end = builder.gep(_address(context, builder, signature, values), [_INDEX(1)])
        end = builder.bitcast(end, INTS.ir.element.as_pointer())
        if x86.ONLY_AVX2:
            x86.compress_store(builder, end, values[2], values[3])
        elif x86.HAS_AVX512:
            x86.compress_store_512(builder, end, values[2], values[3])
        else:
            start = builder.gep(end, [builder.neg(builder.ctpop(mask_bits(builder, values[2])))])
            name = f"llvm.masked.compressstore.{INTS.suffix}"
            call_llvm(builder, name, ir.VoidType(), values[3], start, values[2])

    fits = array.dtype == types.int32 and value == INTS
    return (types.none(array, index, mask, value), generate) if fits else None
