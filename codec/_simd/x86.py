"""The operations that LLVM translates badly for x86, most of them only without AVX-512.

AVX2 holds a vector in two registers, and has no registers for masks. LLVM would pack each mask
into bytes and unpack it again, and would expand or compress one lane at a time, with a branch for
each. Here a mask is sixteen integers that are 0 or -1, and those two are table look-ups.
"""

from typing import Any

from llvmlite import ir
from numba import config
from numba.core import cgutils, codegen

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_AVX512 = "+avx512bw" in _FEATURES
ONLY_AVX2 = "+avx2" in _FEATURES and not HAS_AVX512

_HALF = 8
_BYTE, _SHORT, _INT = ir.IntType(8), ir.IntType(16), ir.IntType(32)
_INTS, _FLOATS = ir.VectorType(_INT, _HALF), ir.VectorType(ir.FloatType(), _HALF)
# The codes of vcmpps that are false for NaN.
_PREDICATES = {"==": 0, "<": 17, "<=": 18, ">=": 29, ">": 30}


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.x86.{name}")
    return builder.call(function, arguments)


def _lanes(builder: Any, first: Any, second: Any, lanes: range) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(list(lanes)))


def _halves(builder: Any, vector: Any, kind: Any) -> list[Any]:
    halves = (_lanes(builder, vector, vector, range(at, at + _HALF)) for at in (0, _HALF))
    return [builder.bitcast(half, kind) for half in halves]


def _joined(builder: Any, halves: list[Any], kind: Any) -> Any:
    return builder.bitcast(_lanes(builder, halves[0], halves[1], range(2 * _HALF)), kind)


def compare(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    """Of float32 vectors."""
    pairs = zip(_halves(builder, a, _FLOATS), _halves(builder, b, _FLOATS), strict=True)
    code = _BYTE(_PREDICATES[symbol])
    halves = [_call(builder, "avx.cmp.ps.256", _FLOATS, *pair, code) for pair in pairs]
    return _joined(builder, halves, ir.VectorType(_INT, 2 * _HALF))


def select(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    """Of vectors with 32-bit lanes."""
    triples = zip(*(_halves(builder, vector, _FLOATS) for vector in (b, a, mask)), strict=True)
    halves = [_call(builder, "avx.blendv.ps.256", _FLOATS, *triple) for triple in triples]
    return _joined(builder, halves, a.type)


def pair_products(builder: Any, a: Any, b: Any) -> Any:
    """As `vector.pair_products`, which is one instruction. AVX-512 has it too."""
    if HAS_AVX512:
        pairs = ir.VectorType(_SHORT, 4 * _HALF)
        return _call(
            builder, "avx512.pmaddw.d.512", a.type, *(builder.bitcast(v, pairs) for v in (a, b))
        )
    both = zip(
        *(_halves(builder, v, ir.VectorType(_SHORT, 2 * _HALF)) for v in (a, b)), strict=True
    )
    return _joined(
        builder, [_call(builder, "avx2.pmadd.wd", _INTS, *pair) for pair in both], a.type
    )


def _half_bits(builder: Any, mask: Any) -> list[Any]:
    return [_call(builder, "avx.movmsk.ps.256", _INT, h) for h in _halves(builder, mask, _FLOATS)]


def mask_bits(builder: Any, mask: Any) -> Any:
    low, high = _half_bits(builder, mask)
    return builder.or_(low, builder.shl(high, _INT(_HALF)))


def _permuted(builder: Any, half: Any, name: str, orders: list[list[int]], bits: Any) -> Any:
    """`orders` gives the source of each lane, for each pattern of `bits`."""
    row = ir.VectorType(_BYTE, _HALF)
    content = cgutils.make_bytearray(bytes(lane for order in orders for lane in order))
    table = builder.module.globals.get(name) or cgutils.global_constant(
        builder.module, name, content
    )
    order = builder.load(builder.gep(builder.bitcast(table, row.as_pointer()), [bits]), align=1)
    return _call(builder, "avx2.permd", _INTS, half, builder.zext(order, _INTS))


def expand_load(builder: Any, address: Any, mask: Any) -> Any:
    """As `load_store.expand_load`, from the address of an int32."""
    ranks = [[(bits % (1 << lane)).bit_count() for lane in range(_HALF)] for bits in range(256)]
    halves = []
    for bits in _half_bits(builder, mask):
        half = builder.load(builder.bitcast(address, _INTS.as_pointer()), align=1)
        halves.append(_permuted(builder, half, "expansions", ranks, bits))
        address = builder.gep(address, [builder.ctpop(bits)])
    return builder.and_(_joined(builder, halves, mask.type), mask)


def compress_store(builder: Any, end: Any, mask: Any, value: Any) -> None:
    """As `load_store.compress_store`, up to the address of an int32."""
    chosen_last = [sorted(range(_HALF), key=lambda lane: bits >> lane & 1) for bits in range(256)]
    pairs = zip(_half_bits(builder, mask), _halves(builder, value, _INTS), strict=True)
    for bits, half in reversed(list(pairs)):
        start = builder.bitcast(builder.gep(end, [_INT(-_HALF)]), _INTS.as_pointer())
        builder.store(_permuted(builder, half, "compressions", chosen_last, bits), start, align=4)
        end = builder.gep(end, [builder.neg(builder.ctpop(bits))])


def compress_store_512(builder: Any, end: Any, mask: Any, value: Any) -> None:
    """The same with AVX-512, by way of a register: Zen 4 is slow to compress into memory."""
    lanes = 2 * _HALF
    packed = _call(builder, "avx512.mask.compress.v16i32", value.type, value, value, mask)
    count = builder.zext(builder.ctpop(builder.bitcast(mask, _SHORT)), _INT)
    counts = builder.insert_element(value.type(None), count, _INT(0))
    counts = builder.shuffle_vector(counts, counts, value.type(None))
    # An index wraps round, so the chosen lanes come last.
    order = builder.add(counts, value.type(list(range(lanes))))
    turned = _call(builder, "avx512.permvar.si.512", value.type, packed, order)
    start = builder.bitcast(builder.gep(end, [_INT(-lanes)]), value.type.as_pointer())
    builder.store(turned, start, align=4)
