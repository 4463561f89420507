"""A numba type of sixteen numbers side by side, so that kernels are vector code by construction.

Operators work lane by lane, and a scalar beside a vector takes the vector's type. Comparisons
give masks. LLVM maps a vector to whatever registers the CPU has, with the same results.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from . import x86

LANES = 16
ACCUMULATORS = 8 if x86.HAS_AVX512 else 4
"""So many independent sums of float32 keep the multipliers busy, and still fit in the registers."""

Lanes = Any
"""In annotations: a vector or a mask. They exist only inside compiled code."""

_ELEMENTS = {
    types.float32: ("f32", ir.FloatType()),
    types.float64: ("f64", ir.DoubleType()),
    types.int32: ("i32", ir.IntType(32)),
    types.int16: ("i16", ir.IntType(16)),
    types.boolean: ("i1", ir.IntType(32 if x86.ONLY_AVX2 else 1)),
}


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element = element
        self.is_float = isinstance(element, types.Float)
        suffix, scalar = _ELEMENTS[element]
        # int16 comes as two sets of lanes, to fill the same registers.
        self.lanes = 2 * LANES if element == types.int16 else LANES
        self.suffix = f"v{self.lanes}{suffix}"
        self.ir = ir.VectorType(scalar, self.lanes)
        super().__init__(f"Vector({element})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.ir)


FLOATS, DOUBLES = Vector(types.float32), Vector(types.float64)
INTS, SHORTS, MASK = Vector(types.int32), Vector(types.int16), Vector(types.boolean)


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _flags(builder: Any, mask: Any) -> Any:
    """One bit in each lane, which is LLVM's own form of a mask."""
    return builder.icmp_signed("<", mask, MASK.ir(None)) if x86.ONLY_AVX2 else mask


def as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """`value` as a `wanted` vector: a scalar is repeated, another vector is converted."""
    if not isinstance(given, Vector):
        scalar = context.cast(builder, value, given, wanted.element)
        one = builder.insert_element(ir.Constant(wanted.ir, None), scalar, ir.IntType(32)(0))
        return shuffle(builder, one, one, [0] * wanted.lanes)
    if given == wanted:
        return value
    if given == MASK:
        ones = builder.and_(builder.zext(value, INTS.ir), INTS.ir([1] * LANES))
        return as_vector(context, builder, ones, INTS, wanted)
    if given.is_float and wanted.is_float:
        return (builder.fpext if wanted == DOUBLES else builder.fptrunc)(value, wanted.ir)
    return (builder.sitofp if wanted.is_float else builder.fptosi)(value, wanted.ir)


def _common(*operands: Any) -> Vector | None:
    vectors = {operand for operand in operands if isinstance(operand, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _define(functions: list[Any], arity: int, emit: Callable[..., Any], mask: bool = False) -> None:
    """Give `functions` a meaning for vectors: emit(builder, vector type, *operands)."""

    def result(*operands: Any) -> Vector | None:
        vector = _common(*operands)
        return MASK if vector and mask else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _common(*signature.args)
        assert vector
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, vector, *(as_vector(context, builder, *p, vector) for p in pairs))

    typer = (lambda a: result(a)) if arity == 1 else (lambda a, b: result(a, b))
    mixed = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for function in functions:
        type_callable(function)(lambda _: typer)
        for operands in [(Vector,)] if arity == 1 else mixed:
            lower_builtin(function, *operands)(lower)


def _instruction(for_floats: str, for_ints: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, *operands: Any) -> Any:
        return getattr(builder, for_floats if vector.is_float else for_ints)(*operands)

    return emit


def _holds(builder: Any, vector: Vector, symbol: str, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered if vector.is_float else builder.icmp_signed)(symbol, a, b)


def _compare(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        if x86.ONLY_AVX2 and vector == FLOATS:
            return x86.compare(builder, symbol, a, b)
        return builder.sext(_holds(builder, vector, symbol, a, b), MASK.ir)

    return emit


def _first_if(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        return builder.select(_holds(builder, vector, symbol, a, b), a, b)

    return emit


def mask_bits(builder: Any, mask: Any) -> Any:
    """An int64 whose bit i is lane i."""
    if x86.ONLY_AVX2:
        return builder.zext(x86.mask_bits(builder, mask), ir.IntType(64))
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, *operands: Any) -> Any:
        return call_llvm(builder, f"llvm.{name}.{vector.suffix}", vector.ir, *operands)

    return emit


for _name, _for_floats, _for_ints in [
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "ashr"),
]:
    _spellings = [getattr(operator, f"__{prefix}{_name}__") for prefix in ("", "i")]
    _define(_spellings, 2, _instruction(_for_floats, _for_ints))
for _name, _symbol in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")]:
    _define([getattr(operator, _name)], 2, _compare(_symbol), mask=True)
_define([operator.neg], 1, _instruction("fneg", "neg"))
_define([operator.invert], 1, _instruction("", "not_"))
_define([abs], 1, _llvm_function("fabs"))


def _lanewise(emit: Callable[..., Any]) -> Any:
    """A function of one vector, with a result of the same type."""

    def typer(_: Any, a: Any) -> Any:
        return a(a), lambda context, builder, signature, values: emit(builder, a, *values)

    return intrinsic(typer)


def _pairwise(emit: Callable[..., Any]) -> Any:
    """A function of a vector, and a second vector or a scalar."""

    def typer(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, a, values[0], as_vector(context, builder, values[1], b, a))

        return (a(a, b), generate) if _common(a, b) == a else None

    return intrinsic(typer)


def _conversion(wanted: Vector) -> Any:
    def typer(_: Any, a: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return as_vector(context, builder, values[0], a, wanted)

        return wanted(a), generate

    return intrinsic(typer)


def _reinterpretation(given: Vector, wanted: Any, emit: Callable[..., Any]) -> Any:
    def typer(_: Any, a: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, values[0])

        return (wanted(a), generate) if a == given else None

    return intrinsic(typer)


sqrt = _lanewise(_llvm_function("sqrt"))
floor = _lanewise(_llvm_function("floor"))
rint = _lanewise(_llvm_function("rint"))
# Both give their second argument where the first is NaN, so clamping also removes NaN.
minimum = _pairwise(_first_if("<"))
maximum = _pairwise(_first_if(">"))
shift_unsigned = _pairwise(_instruction("", "lshr"))
# From a scalar or another vector. `ints` truncates, and its argument must be in range.
floats, doubles, ints = _conversion(FLOATS), _conversion(DOUBLES), _conversion(INTS)
float_bits = _reinterpretation(FLOATS, INTS, lambda b, v: b.bitcast(v, INTS.ir))
bits_float = _reinterpretation(INTS, FLOATS, lambda b, v: b.bitcast(v, FLOATS.ir))
# An integer whose bit i is lane i. As a condition it reads better under its other name.
movemask = any_lane = _reinterpretation(MASK, types.int64, mask_bits)


@intrinsic  # type: ignore[untyped-decorator]
def shorts(_: Any, first: Any, second: Any) -> Any:
    """The low sixteen bits of two integer vectors, as one vector of twice as many lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, high = (builder.trunc(v, ir.VectorType(ir.IntType(16), LANES)) for v in values)
        return shuffle(builder, low, high, list(range(SHORTS.lanes)))

    return (SHORTS(first, second), generate) if first == second == INTS else None


@intrinsic  # type: ignore[untyped-decorator]
def halves(_: Any, both: Any) -> Any:
    """The two vectors that `shorts` joined, as numbers without a sign."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        [value] = values
        parts = (shuffle(builder, value, value, list(range(at, at + LANES))) for at in (0, LANES))
        wide = [builder.zext(part, INTS.ir) for part in parts]
        return context.make_tuple(builder, signature.return_type, wide)

    return (types.UniTuple(INTS, 2)(both), generate) if both == SHORTS else None


@intrinsic  # type: ignore[untyped-decorator]
def pair_products(_: Any, a: Any, b: Any) -> Any:
    """Each lane of these integers holds two int16. Returns low × low + high × high."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if x86.ONLY_AVX2 or x86.HAS_AVX512:
            return x86.pair_products(builder, *values)
        width = INTS.ir([16] * LANES)
        lows = (builder.ashr(builder.shl(value, width), width) for value in values)
        highs = (builder.ashr(value, width) for value in values)
        return builder.add(builder.mul(*lows), builder.mul(*highs))

    return (INTS(a, b), generate) if a == b == INTS else None


@intrinsic  # type: ignore[untyped-decorator]
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    vector = _common(a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert vector
        pairs = zip(values[1:], (a, b), strict=True)
        choices = [as_vector(context, builder, *pair, vector) for pair in pairs]
        if x86.ONLY_AVX2 and vector in (FLOATS, INTS):
            return x86.select(builder, values[0], *choices)
        return builder.select(_flags(builder, values[0]), *choices)

    return (vector(mask, a, b), generate) if vector and mask == MASK else None


@intrinsic  # type: ignore[untyped-decorator]
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c, rounded once or twice as suits the CPU. Not for what a decoder repeats."""
    vector = _common(a, b, c)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert vector
        operands = (
            as_vector(context, builder, *p, vector) for p in zip(values, (a, b, c), strict=True)
        )
        return _llvm_function("fmuladd")(builder, vector, *operands)

    return (vector(a, b, c), generate) if vector else None
