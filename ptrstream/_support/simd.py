"""Vectors of eight float32 values, which the processor works on with one instruction (SIMD).

numba vectorises long loops by itself. A spectrum is thousands of short loops, whose set-up and remainder
would cost more than their work, so the fastest kernels use these vectors directly.

Each function below is plain numpy, and runs as written when it is called from Python. In a kernel, numba
puts the LLVM instructions of its decorator in its place. Both forms give the same bits.

The operators ``+``, ``-`` and ``*`` work on two vectors, and on a vector and a number. So a formula that is
written for numbers also serves for vectors.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 8
"""The number of elements in a vector."""

Vector = NDArray[Any]
"""Eight float32 values. In a kernel a vector is not an array: it cannot be indexed, or returned to Python."""

NumberOrVector = TypeVar("NumberOrVector", float, Vector)

_Singles = NDArray[np.float32]


# The vector as numba and LLVM see it.

_INT32 = ir.IntType(32)
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(_INT32, WIDTH)
_ZEROS = ir.Constant(_FLOATS, None)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


register_model(_VectorType)(_VectorModel)
_VECTOR = _VectorType("Vector")
_INDEX = types.int64
_READ_SINGLES = types.Array(types.float32, 1, "C", readonly=True)
_READ_BYTES = types.Array(types.uint8, 1, "C", readonly=True)


def _in_kernels[Function: Callable[..., Any]](
    emit: Callable[..., Any], *signatures: Any
) -> Callable[[Function], Function]:
    """Make kernels compile a call of the decorated function with ``emit(builder, *arguments)``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        opened = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        return emit(builder, *opened) or context.get_dummy_value()

    def typing(context: Any) -> Callable[..., Any]:
        def choose(*given: Any) -> Any:
            for signature in signatures:
                if len(given) == len(signature.args) and all(
                    map(context.can_convert, given, signature.args, strict=False)
                ):
                    return signature
            return None

        # numba reads the number of arguments from the function that it is given.
        by_count = (lambda a: choose(a), lambda a, b: choose(a, b), lambda a, b, c: choose(a, b, c))
        return by_count[len(signatures[0].args) - 1]

    def register(function: Function) -> Function:
        type_callable(function)(typing)
        for signature in signatures:
            lower_builtin(function, *signature.args)(lower)
        return function

    return register


# The LLVM instructions. Each takes an ``llvmlite.ir.IRBuilder`` first.


def _shuffle(builder: Any, a: Any, b: Any, indices: Any) -> Any:
    """Pick eight elements from the sixteen of `a` followed by `b`."""
    return builder.shuffle_vector(a, b, ir.Constant(_INTEGERS, list(indices)))


def _emit_repeat(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    vector = builder.insert_element(vector, value, _INT32(0))
    return _shuffle(builder, vector, vector, [0] * WIDTH)


def _emit_elements_of(builder: Any, values: Any) -> Any:
    vector = _ZEROS
    for k, value in enumerate(cgutils.unpack_tuple(builder, values, WIDTH)):
        vector = builder.insert_element(vector, builder.fptrunc(value, _FLOATS.element), _INT32(k))
    return vector


def _address(builder: Any, array: Any, at: Any) -> Any:
    vector_type = ir.VectorType(array.data.type.pointee, WIDTH)
    return builder.bitcast(builder.gep(array.data, [at]), vector_type.as_pointer())


def _emit_load(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(_address(builder, array, at), align=1)


def _emit_load_before(builder: Any, array: Any, at: Any, stop: Any) -> Any:
    vector_type = ir.VectorType(array.data.type.pointee, WIDTH)
    last = builder.sub(array.nitems, at.type(1))
    loaded = cgutils.alloca_once(builder, vector_type)
    fits = builder.icmp_signed("<=", builder.add(at, at.type(WIDTH)), array.nitems)
    with builder.if_else(fits, likely=True) as (inside, at_the_end):
        with inside:
            builder.store(_emit_load(builder, array, at), loaded)
        with at_the_end:
            # Memory after the array must not be read, so its last value stands in for what lies there.
            vector = ir.Constant(vector_type, None)
            for k in range(WIDTH):
                index = builder.add(at, at.type(k))
                index = builder.select(builder.icmp_signed("<", index, last), index, last)
                value = builder.load(builder.gep(array.data, [index]))
                vector = builder.insert_element(vector, value, _INT32(k))
            builder.store(vector, loaded)
    vector = builder.load(loaded)
    if vector_type != _FLOATS:
        vector = builder.uitofp(vector, _FLOATS)
    return _emit_keep_first(builder, vector, builder.sub(stop, at))


def _emit_store(builder: Any, array: Any, at: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, array, at), align=1)


def _emit_prefetch(builder: Any, array: Any, at: Any) -> None:
    address = builder.bitcast(builder.gep(array.data, [at]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(fetch, [address, _INT32(0), _INT32(3), _INT32(1)])  # To read, into all caches, as data.


def _emit_keep_first(builder: Any, vector: Any, count: Any) -> Any:
    counts = _emit_repeat(builder, builder.trunc(count, _INT32))
    wanted = builder.icmp_signed("<", ir.Constant(_INTEGERS, list(range(WIDTH))), counts)
    return builder.select(wanted, vector, _ZEROS)


def _emit_larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _emit_size_of(builder: Any, vector: Any) -> Any:
    all_but_sign_bit = ir.Constant(_INTEGERS, [2**31 - 1] * WIDTH)
    return builder.bitcast(builder.and_(builder.bitcast(vector, _INTEGERS), all_but_sign_bit), _FLOATS)


def _emit_zero_from(builder: Any, vector: Any, limit: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", _emit_size_of(builder, vector), limit), vector, _ZEROS)


def _reducing(emit: Callable[..., Any]) -> Callable[..., Any]:
    def reduce(builder: Any, vector: Any) -> Any:
        for step in (4, 2, 1):
            vector = emit(
                builder, vector, _shuffle(builder, vector, vector, (k ^ step for k in range(WIDTH)))
            )
        return builder.extract_element(vector, _INT32(0))

    return reduce


def _emit_running_totals(builder: Any, vector: Any) -> Any:
    for step in (1, 2, 4):
        earlier = (k - step if k >= step else WIDTH for k in range(WIDTH))
        vector = builder.fadd(vector, _shuffle(builder, vector, _ZEROS, earlier))
    return vector


def _emit_totals_of(builder: Any, vectors: Any) -> Any:
    def add_pairs(a: Any, b: Any, first: tuple[int, ...], step: int) -> Any:
        return builder.fadd(
            _shuffle(builder, a, b, first), _shuffle(builder, a, b, (k + step for k in first))
        )

    parts = cgutils.unpack_tuple(builder, vectors, WIDTH)
    # Only the last step crosses the middle of a vector, which is the slower kind of shuffle.
    while len(parts) > 2:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [add_pairs(a, b, (0, 2, 8, 10, 4, 6, 12, 14), 1) for a, b in pairs]
    return add_pairs(parts[0], parts[1], (0, 1, 2, 3, 8, 9, 10, 11), 4)


def _define_operator(function: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    def emit(builder: Any, *operands: Any) -> Any:
        return instruction(builder, *(x if x.type == _FLOATS else _emit_repeat(builder, x) for x in operands))

    operands = (_VECTOR, _VECTOR), (_VECTOR, types.float32), (types.float32, _VECTOR)
    _in_kernels(emit, *(_VECTOR(*pair) for pair in operands))(function)


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)


# The operations.


@_in_kernels(_emit_repeat, _VECTOR(types.float32))
def repeat(value: float) -> Vector:
    """Return a vector with `value` in every element."""
    return np.full(WIDTH, value, np.float32)


@_in_kernels(_emit_elements_of, _VECTOR(types.UniTuple(types.float64, WIDTH)))
def elements_of(values: tuple[float, ...]) -> Vector:
    """Return the vector of eight numbers."""
    return np.array(values, np.float32)


@_in_kernels(_emit_load, _VECTOR(_READ_SINGLES, _INDEX))
def load(values: _Singles, at: int) -> Vector:
    """Return the eight values from index `at` on. All must lie inside the array: kernels do not check."""
    return values[at : at + WIDTH].reshape(WIDTH).copy()


@_in_kernels(_emit_load_before, _VECTOR(_READ_SINGLES, _INDEX, _INDEX), _VECTOR(_READ_BYTES, _INDEX, _INDEX))
def load_before(values: _Singles | NDArray[np.uint8], at: int, stop: int) -> Vector:
    """Like `load`, with zeros from index `stop` on. Only the values before it must lie inside the array."""
    vector, count = np.zeros(WIDTH, np.float32), min(max(stop - at, 0), WIDTH)
    vector[:count] = values[at : at + count]
    return vector


@_in_kernels(_emit_store, types.none(types.float32[::1], _INDEX, _VECTOR))
def store(values: _Singles, at: int, vector: Vector) -> None:
    """Write a vector to `values` from index `at` on. All of it must lie inside the array."""
    values[at : at + WIDTH] = vector


@_in_kernels(_emit_prefetch, types.none(_READ_SINGLES, _INDEX))
def prefetch(values: _Singles, at: int) -> None:
    """Ask the processor to bring ``values[at]`` into its cache. An index outside the array is harmless."""


@_in_kernels(_emit_keep_first, _VECTOR(_VECTOR, _INDEX))
def keep_first(vector: Vector, count: int) -> Vector:
    """Keep the first `count` elements, and set the others to 0."""
    return np.where(np.arange(WIDTH) < count, vector, 0.0)


@_in_kernels(_emit_larger, _VECTOR(_VECTOR, _VECTOR))
def larger(a: Vector, b: Vector) -> Vector:
    """Return the larger of each pair of elements. Where either is NaN, return that of `b`."""
    return np.where(a > b, a, b)


@_in_kernels(_emit_size_of, _VECTOR(_VECTOR))
def size_of(vector: Vector) -> Vector:
    """Return the absolute value of each element."""
    return np.abs(vector)


@_in_kernels(_emit_zero_from, _VECTOR(_VECTOR, _VECTOR))
def zero_from(vector: Vector, limit: Vector) -> Vector:
    """Set each element to 0 that is NaN, or whose absolute value is at least `limit`."""
    return np.where(np.abs(vector) < limit, vector, 0.0)


@_in_kernels(_reducing(ir.IRBuilder.fadd), types.float32(_VECTOR))
def total_of(vector: Vector) -> float:
    """Return the sum of the elements, as a float32."""
    four = vector[:4] + vector[4:]
    total: float = (four[0] + four[2]) + (four[1] + four[3])
    return total


@_in_kernels(_reducing(_emit_larger), types.float32(_VECTOR))
def largest_of(vector: Vector) -> float:
    """Return the largest element, as a float32. No element may be NaN."""
    largest: float = vector.max()
    return largest


@_in_kernels(_emit_running_totals, _VECTOR(_VECTOR))
def running_totals(vector: Vector) -> Vector:
    """Return the cumulative sum of the elements."""
    for step in (1, 2, 4):
        vector = vector + np.concatenate([np.zeros(step, np.float32), vector[:-step]])
    return vector


@_in_kernels(_emit_totals_of, _VECTOR(types.UniTuple(_VECTOR, WIDTH)))
def totals_of(vectors: tuple[Vector, ...]) -> Vector:
    """Return the sums of eight vectors, one in each element."""
    sums = np.array(vectors)
    while sums.shape[1] > 1:
        sums = sums[:, ::2] + sums[:, 1::2]
    return sums[:, 0]
