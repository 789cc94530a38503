"""The vector type, and the means to define a primitive on it as a few LLVM instructions."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing.templates import AbstractTemplate, infer, infer_global
from numba.extending import lower_builtin, models, register_model

from .arrays import VECTOR_BYTES

I32, I64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        self.lanes = VECTOR_BYTES * 8 // scalar.bitwidth
        self.is_float = isinstance(scalar, types.Float)
        super().__init__(f"Vector({scalar})")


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

    def mask(self, count: Any, lanes: int) -> Any:
        """True in the lanes of the first `count` elements of the primitive's first argument."""
        per_element = lanes // elements(self.types[0])
        count = self.builder.select(self.builder.icmp_signed("<", count, I64(lanes)), count, I64(lanes))
        element = ir.Constant(ir.VectorType(I32, lanes), [lane // per_element for lane in range(lanes)])
        return self.builder.icmp_signed("<", element, self.splat(self.builder.trunc(count, I32), lanes))

    def load(self, array: Any, index: Any, count: Any = None) -> Any:
        vector = vector_of(self.types[0])
        narrow = self.types[0].dtype == types.int16
        stored = ir.VectorType(ir.IntType(16), vector.lanes) if narrow else self.llvm(vector)
        pointer = self.builder.bitcast(self.address(array, index), stored.as_pointer())
        if count is None:
            value = self.builder.load(pointer, align=1, typ=stored)
        else:
            mask, zero = self.mask(count, vector.lanes), ir.Constant(stored, None)
            value = self.call(f"llvm.masked.load.{suffix(stored)}.p0", stored, pointer, I32(1), mask, zero)
        return self.builder.sitofp(value, self.llvm(vector)) if narrow else value

    def store(self, array: Any, index: Any, value: Any) -> None:
        self.builder.store(value, self.builder.bitcast(self.address(array, index), value.type.as_pointer()), align=1)


def suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def vector_of(array: Any) -> Vector:
    """The type that loads from an array."""
    return Vector(
        types.float32 if array.dtype == types.int16 else getattr(array.dtype, "underlying_float", array.dtype)
    )


def elements(array: Any) -> int:
    paired = array.dtype == types.int16 or isinstance(array.dtype, types.Complex)
    return vector_of(array).lanes // (2 if paired else 1)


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
