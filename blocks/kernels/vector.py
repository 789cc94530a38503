"""Vector primitives: a 64-byte LLVM vector as a Numba value.

It holds 16 floats or 8 doubles, and LLVM splits it for AVX2 or NEON. `lanes` and `squares` make vectors of one
register instead, on which the arithmetic here works too. `+ - * /` (and `* ^ & | >>` on unsigned vectors) work
lane by lane, with a plain number standing for itself in every lane.
Indices are flat and count the array's own elements. Complex values load as re, im, re, im...
An int16 array is taken as complex samples: it is indexed by sample and loads as floats.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import types

from .emitter import I32, I64, REGISTER_BYTES, Emitter, Vector, define, elements, primitive, register_of, vector_of

ROUNDER = 1.5 * 2**23  # added to a small float32, it leaves the nearest integer in the lowest bits and no fraction


def _the_vector(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _define_operator(operators: tuple[Any, ...], on_floats: str, on_integers: str) -> None:
    def emit(e: Emitter, *values: Any) -> Any:
        return getattr(e.builder, on_floats if e.result.is_float else on_integers)(*e.as_vectors(values, e.result))

    for key in operators:
        define(key, _the_vector, emit, (Vector, Vector), (Vector, types.Number), (types.Number, Vector))


_define_operator((operator.add, operator.iadd), "fadd", "add")
_define_operator((operator.sub, operator.isub), "fsub", "sub")
_define_operator((operator.mul, operator.imul), "fmul", "mul")
_define_operator((operator.truediv,), "fdiv", "udiv")
_define_operator((operator.mod,), "frem", "urem")
_define_operator((operator.xor,), "xor", "xor")
_define_operator((operator.and_,), "and_", "and_")
_define_operator((operator.or_,), "or_", "or_")
_define_operator((operator.rshift,), "lshr", "lshr")
_define_operator((operator.lshift,), "shl", "shl")
define(operator.neg, _the_vector, lambda e, value: e.builder.fneg(value), (Vector,))
define(abs, _the_vector, lambda e, value: e.math("fabs", value), (Vector,))


@primitive(lambda array: types.int64)
def width(e: Emitter, array: Any) -> Any:
    """How many of the array's elements one vector holds."""
    return I64(elements(e.types[0]))


@primitive(lambda array: types.int64)
def register_width(e: Emitter, array: Any) -> Any:
    """How many of the array's elements one register holds."""
    return I64(elements(e.types[0], REGISTER_BYTES))


@primitive(lambda array, *place: vector_of(array))
def load(e: Emitter, array: Any, index: Any, count: Any = None) -> Any:
    """A vector from `index` on. With `count`, only that many elements are read and the rest is zero."""
    return e.load(array, index, e.result, count)


@primitive(lambda array, *place: register_of(array))
def load_register(e: Emitter, array: Any, index: Any, count: Any = None) -> Any:
    return e.load(array, index, e.result, count)


@primitive(lambda array, index, value, count=None: types.none if value.scalar == vector_of(array).scalar else None)
def store(e: Emitter, array: Any, index: Any, value: Any, count: Any = None) -> None:
    """Writes a vector from `index` on. With `count`, at most that many elements."""
    if count is None:
        e.store(array, index, value)
    else:
        e.store_counted(array, [index], [value], count)


@primitive(lambda array, index: types.none)
def prefetch(e: Emitter, array: Any, index: Any) -> None:
    """Asks for an element's cache line. An index out of bounds is harmless."""
    pointer = e.builder.bitcast(e.address(array, index), ir.IntType(8).as_pointer())
    e.call("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))


@primitive(lambda array, number: vector_of(array))
def broadcast(e: Emitter, array: Any, number: Any) -> Any:
    """A number in every lane of the kind of vector that loads from `array`."""
    return e.splat(e.context.cast(e.builder, number, e.types[1], e.result.scalar), e.result.lanes)


@primitive(lambda: Vector(types.uint64))
def lane_numbers(e: Emitter) -> Any:
    return ir.Constant(e.llvm(e.result), list(range(e.result.lanes)))


@primitive(_the_vector)
def fma(e: Emitter, *values: Any) -> Any:
    """a * b + c"""
    return e.math("fmuladd", *e.as_vectors(values, e.result))


@primitive(_the_vector)
def sqrt(e: Emitter, value: Any) -> Any:
    return e.math("sqrt", value)


@primitive(_the_vector)
def if_greater(e: Emitter, *values: Any) -> Any:
    """if_greater(a, b, then, otherwise), lane by lane. NaN is not greater."""
    a, b, then, otherwise = e.as_vectors(values, e.result)
    return e.builder.select(e.builder.fcmp_ordered(">", a, b), then, otherwise)


@primitive(_the_vector)
def maximum(e: Emitter, *values: Any) -> Any:
    """The greater of a and b; b where a is NaN."""
    a, b = e.as_vectors(values, e.result)
    return e.builder.select(e.builder.fcmp_ordered(">", a, b), a, b)


@primitive(lambda a, b: types.boolean)
def any_greater(e: Emitter, a: Any, b: Any) -> Any:
    bits = e.builder.bitcast(e.builder.fcmp_ordered(">", a, b), ir.IntType(a.type.count))
    return e.builder.icmp_unsigned("!=", bits, bits.type(0))


@primitive(_the_vector)
def swap_parts(e: Emitter, value: Any) -> Any:
    """re, im becomes im, re."""
    return e.shuffle(value, value, [lane ^ 1 for lane in range(value.type.count)])


@primitive(_the_vector)
def conjugate(e: Emitter, value: Any) -> Any:
    """re, im becomes re, -im."""
    return e.builder.fmul(value, ir.Constant(value.type, [1.0, -1.0] * (value.type.count // 2)))


@primitive(_the_vector)
def add_turned(e: Emitter, *values: Any) -> Any:
    """a + i b c, for complex a and b and a real c."""
    a, b, c = e.as_vectors(values, e.result)
    lanes = range(b.type.count)
    signed = e.builder.fmul(c, ir.Constant(b.type, [-1.0, 1.0] * (len(lanes) // 2)))
    return e.math("fmuladd", e.shuffle(b, b, [lane ^ 1 for lane in lanes]), signed, a)


@primitive(lambda value, half: Vector(types.float64))
def widen(e: Emitter, value: Any, half: Any) -> Any:
    """Half 0 or 1 of 16 floats, as doubles."""
    low, high = e.shuffle(value, value, range(8)), e.shuffle(value, value, range(8, 16))
    chosen = e.builder.select(e.builder.icmp_signed("==", half, I64(0)), low, high)
    return e.builder.fpext(chosen, e.llvm(e.result))


@primitive(lambda value, scalar: Vector(scalar.instance_type))
def view(e: Emitter, value: Any, scalar: Any) -> Any:
    """The same bits as lanes of another type, such as np.uint32."""
    return e.builder.bitcast(value, e.llvm(e.result))


@primitive(lambda value: Vector(types.float32))
def to_float(e: Emitter, value: Any) -> Any:
    """32-bit integers, taken as signed, as floats."""
    return e.builder.sitofp(value, e.llvm(e.result))
