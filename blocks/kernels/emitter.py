"""The vector type, and the means to define a primitive on it as a few LLVM instructions."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing.templates import AbstractTemplate, infer, infer_global
from numba.extending import lower_builtin, models, register_model

from .arrays import VECTOR_BYTES
from .processor import WIDE

I32, I64 = ir.IntType(32), ir.IntType(64)
REGISTER_BYTES = VECTOR_BYTES if WIDE else VECTOR_BYTES // 2


class Vector(types.Type):
    def __init__(self, scalar: Any, size: int = VECTOR_BYTES) -> None:
        self.scalar = scalar
        self.lanes = size * 8 // scalar.bitwidth
        self.is_float = isinstance(scalar, types.Float)
        super().__init__(f"Vector({self.lanes} x {scalar})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        scalar = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(scalar, vector.lanes))


class Emitter:
    """Writes the LLVM instructions of one primitive."""

    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.context, self.builder, self.types = context, builder, signature.args
        self.result = signature.return_type

    def llvm(self, numba_type: Any) -> Any:
        return self.context.get_value_type(numba_type)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def math(self, name: str, *vectors: Any) -> Any:
        return self.call(f"llvm.{name}.{suffix(vectors[0].type)}", vectors[0].type, *vectors)

    def shuffle(self, first: Any, second: Any, order: Iterable[int]) -> Any:
        lanes = list(order)
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(lanes)), lanes))

    def splat(self, scalar: Any, lanes: int) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
        return self.shuffle(self.builder.insert_element(empty, scalar, I32(0)), empty, [0] * lanes)

    def least(self, a: Any, b: Any) -> Any:
        return self.call("llvm.smin.i64", I64, a, b)

    def stepped(self, first: Any, step: Any, count: int) -> list[Any]:
        return [self.builder.add(first, self.builder.mul(step, I64(i))) for i in range(count)]

    def pack(self, values: list[Any]) -> Any:
        """As the tuple that the primitive returns."""
        return self.context.make_tuple(self.builder, self.result, values)

    def unpack(self, values: Any) -> list[Any]:
        return list(cgutils.unpack_tuple(self.builder, values))

    def as_vectors(self, values: Iterable[Any], vector: Vector) -> list[Any]:
        """The arguments as vectors, with plain numbers put in every lane."""
        return [
            value
            if isinstance(kind, Vector)
            else self.splat(self.context.cast(self.builder, value, kind, vector.scalar), vector.lanes)
            for value, kind in zip(values, self.types, strict=True)
        ]

    def address(self, array: Any, index: Any) -> Any:
        """Of an element of the primitive's first argument."""
        kind = self.types[0]
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        if kind.dtype == types.int16:
            index = self.builder.mul(index, I64(2))
        return self.builder.gep(data, [index])

    def read(self, pointer: Any, kind: Any, index: Any = None) -> Any:
        """The value of an LLVM type at any address, or `index` such values further on."""
        pointer = self.builder.bitcast(pointer, kind.as_pointer())
        return self.builder.load(self.builder.gep(pointer, [index or I64(0)], source_etype=kind), align=1, typ=kind)

    def _mask(self, count: Any, lanes: int, per_element: int) -> Any:
        """True in the lanes of the first `count` elements."""
        count = self.builder.trunc(self.least(count, I64(lanes)), I32)
        element = ir.Constant(ir.VectorType(I32, lanes), [lane // per_element for lane in range(lanes)])
        return self.builder.icmp_signed("<", element, self.splat(count, lanes))

    def load(self, array: Any, index: Any, vector: Vector, count: Any = None) -> Any:
        # A 16-bit sample is read as one 32-bit lane, the narrowest that AVX2 can mask.
        narrow = self.types[0].dtype == types.int16
        stored = ir.VectorType(I32, vector.lanes // 2) if narrow else self.llvm(vector)
        if count is None:
            value = self.read(self.address(array, index), stored)
        else:
            pointer = self.builder.bitcast(self.address(array, index), stored.as_pointer())
            mask = self._mask(count, stored.count, 1 if narrow else _lanes_per_element(self.types[0]))
            zero = ir.Constant(stored, None)
            value = self.call(f"llvm.masked.load.{suffix(stored)}.p0", stored, pointer, I32(1), mask, zero)
        if narrow:
            parts = self.builder.bitcast(value, ir.VectorType(ir.IntType(16), vector.lanes))
            return self.builder.sitofp(parts, self.llvm(vector))
        return value

    def store(self, array: Any, index: Any, value: Any) -> None:
        self.builder.store(value, self.builder.bitcast(self.address(array, index), value.type.as_pointer()), align=1)

    def store_counted(self, array: Any, indices: list[Any], values: list[Any], count: Any) -> None:
        """Writes at most `count` elements of each value."""
        whole = values[0].type.count // _lanes_per_element(self.types[0])
        with self.builder.if_else(self.builder.icmp_signed(">=", count, I64(whole)), likely=True) as (full, partial):
            with full:
                for index, value in zip(indices, values, strict=True):
                    self.store(array, index, value)
            with partial:
                (self._store_masked if WIDE else self._store_pieces)(array, indices, values, count)

    def _store_masked(self, array: Any, indices: list[Any], values: list[Any], count: Any) -> None:
        kind = values[0].type
        mask = self._mask(count, kind.count, _lanes_per_element(self.types[0]))
        for index, value in zip(indices, values, strict=True):
            pointer = self.builder.bitcast(self.address(array, index), kind.as_pointer())
            self.call(f"llvm.masked.store.{suffix(kind)}.p0", ir.VoidType(), value, pointer, I32(1), mask)

    def _store_pieces(self, array: Any, indices: list[Any], values: list[Any], count: Any) -> None:
        """A half, a quarter... as the bits of `count` say: AVX2's masked store takes tens of cycles on AMD."""
        count = self.call("llvm.smax.i64", I64, count, I64(0))
        while (lanes := values[0].type.count // 2) >= _lanes_per_element(self.types[0]):
            piece = self.builder.and_(count, I64(lanes // _lanes_per_element(self.types[0])))
            taken = self.builder.icmp_signed("!=", piece, I64(0))
            halves = [[self.shuffle(v, v, range(start, start + lanes)) for start in (0, lanes)] for v in values]
            with self.builder.if_then(taken):
                for index, (low, _) in zip(indices, halves, strict=True):
                    self.store(array, index, low)
            values = [self.builder.select(taken, high, low) for low, high in halves]
            indices = [self.builder.add(index, piece) for index in indices]


def suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def vector_of(array: Any, size: int = VECTOR_BYTES) -> Vector:
    """The type that loads from an array."""
    scalar = types.float32 if array.dtype == types.int16 else getattr(array.dtype, "underlying_float", array.dtype)
    return Vector(scalar, size)


def register_of(array: Any) -> Vector:
    """The same for one register, for work that needs many values at once."""
    return vector_of(array, REGISTER_BYTES)


def _lanes_per_element(array: Any) -> int:
    return 2 if array.dtype == types.int16 or isinstance(array.dtype, types.Complex) else 1


def elements(array: Any, size: int = VECTOR_BYTES) -> int:
    return vector_of(array, size).lanes // _lanes_per_element(array)


def define(key: Any, result: Callable[..., Any], emit: Callable[..., Any], *patterns: tuple[Any, ...]) -> None:
    """Teaches Numba a function or operator: `result` maps argument types to its type, or to None."""

    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = [unliteral(kind) for kind in arguments]
            kind = result(*kinds)
            return None if kind is None else kind(*kinds)

    Typing.key = key
    infer(Typing)
    infer_global(key, types.Function(Typing))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = emit(Emitter(context, builder, signature), *values)
        return context.get_dummy_value() if value is None else value

    for pattern in patterns:
        lower_builtin(key, *pattern)(generate)


def primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Turns a function that emits instructions into one that kernels call, without the emitter."""

    def decorate(emit: Callable[..., Any]) -> Any:
        define(emit, result, emit, (VarArg(types.Any),))
        return emit

    return decorate
