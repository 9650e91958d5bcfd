"""Eight float32 values as one vector, for kernels only. LLVM picks the instructions for the processor.

numba vectorises long loops by itself. A spectrum is thousands of short ones, whose set-up and remainder
would cost more than their work.
"""

from collections.abc import Callable
from typing import Any, NewType

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from ptrstream.model import Singles

WIDTH = 8
Vector = NewType("Vector", object)

_VECTOR, _PLACES = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_LanesType)(_LanesModel)
_LANES = _LanesType("Lanes")


def _emitting(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    """For `intrinsic`. `emit` takes the builder and the arguments."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        opened = [context.make_array(k)(context, builder, v) if _is_row(k) else v for k, v in pairs]
        return emit(builder, *opened) or context.get_dummy_value()

    return signature, generate


def _is_row(kind: Any, *of: Any) -> bool:
    is_row = isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C"
    return is_row and (not of or kind.dtype in of)


def _places(*places: int) -> Any:
    return ir.Constant(_PLACES, places)


def _repeated(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    vector = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, _places(*[0] * WIDTH))


def _pointer(builder: Any, row: Any, at: Any, element: Any) -> Any:
    return builder.bitcast(builder.gep(row.data, [at]), ir.VectorType(element, WIDTH).as_pointer())


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _size(builder: Any, lanes: Any) -> Any:
    return builder.bitcast(
        builder.and_(builder.bitcast(lanes, _PLACES), _places(*[2**31 - 1] * WIDTH)), _VECTOR
    )


def _zero_from(builder: Any, lanes: Any, limit: Any) -> Any:
    small = builder.fcmp_ordered("<", _size(builder, lanes), limit)
    return builder.select(small, lanes, ir.Constant(_VECTOR, None))


def _first(builder: Any, lanes: Any, count: Any) -> Any:
    wanted = builder.icmp_signed(
        "<", _places(*range(WIDTH)), _repeated(builder, builder.trunc(count, _PLACES.element))
    )
    return builder.select(wanted, lanes, ir.Constant(_VECTOR, None))


def _fold(builder: Any, lanes: Any, join: Callable[[Any, Any], Any]) -> Any:
    for step in (4, 2, 1):
        lanes = join(lanes, builder.shuffle_vector(lanes, lanes, _places(*(n ^ step for n in range(WIDTH)))))
    return builder.extract_element(lanes, ir.IntType(32)(0))


def _load(_: Any, values: Any, at: Any) -> Any:
    def emit(builder: Any, row: Any, at: Any) -> Any:
        return builder.load(_pointer(builder, row, at, ir.FloatType()), align=1)

    return _emitting(_LANES(values, types.int64), emit) if _is_row(values, types.float32) else None


def _load_before(_: Any, values: Any, at: Any, stop: Any) -> Any:
    def emit(builder: Any, row: Any, at: Any, stop: Any) -> Any:
        element = ir.FloatType() if values.dtype == types.float32 else ir.IntType(8)
        vector, last = ir.VectorType(element, WIDTH), builder.sub(row.nitems, at.type(1))
        found = cgutils.alloca_once(builder, vector)
        whole = builder.icmp_signed("<=", builder.add(at, at.type(WIDTH)), row.nitems)
        with builder.if_else(whole, likely=True) as (inside, at_the_end):
            with inside:
                builder.store(builder.load(_pointer(builder, row, at, element), align=1), found)
            with at_the_end:
                lanes = ir.Constant(vector, None)
                for lane in range(WIDTH):
                    place = builder.add(at, at.type(lane))
                    place = builder.select(builder.icmp_signed("<", place, last), place, last)
                    lanes = builder.insert_element(
                        lanes, builder.load(builder.gep(row.data, [place])), at.type(lane)
                    )
                builder.store(lanes, found)
        lanes = builder.load(found)
        if values.dtype == types.uint8:
            lanes = builder.uitofp(lanes, _VECTOR)
        return _first(builder, lanes, builder.sub(stop, at))

    fits = _is_row(values, types.float32, types.uint8)
    return _emitting(_LANES(values, types.int64, types.int64), emit) if fits else None


def _store(_: Any, values: Any, at: Any, lanes: Any) -> Any:
    def emit(builder: Any, row: Any, at: Any, lanes: Any) -> None:
        builder.store(lanes, _pointer(builder, row, at, ir.FloatType()), align=1)

    fits = _is_row(values, types.float32) and values.mutable
    return _emitting(types.none(values, types.int64, _LANES), emit) if fits else None


def _prefetch(_: Any, values: Any, at: Any) -> Any:
    def emit(builder: Any, row: Any, at: Any) -> None:
        address = builder.bitcast(builder.gep(row.data, [at]), cgutils.voidptr_t)
        number = _PLACES.element
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(fetch, [address, number(0), number(3), number(1)])  # To read, for all caches, data.

    return _emitting(types.none(values, types.int64), emit) if _is_row(values) else None


def _totals(_: Any, vectors: Any) -> Any:
    def emit(builder: Any, vectors: Any) -> Any:
        def join(a: Any, b: Any, first: tuple[int, ...], step: int) -> Any:
            second = (place + step for place in first)
            return builder.fadd(*(builder.shuffle_vector(a, b, _places(*p)) for p in (first, second)))

        parts = cgutils.unpack_tuple(builder, vectors, WIDTH)
        # Only the last step crosses the middle of a vector, which is the dearer shuffle.
        while len(parts) > 2:
            parts = [
                join(a, b, (0, 2, 8, 10, 4, 6, 12, 14), 1)
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return join(parts[0], parts[1], (0, 1, 2, 3, 8, 9, 10, 11), 4)

    return _emitting(_LANES(types.UniTuple(_LANES, WIDTH)), emit)


def _gathered(builder: Any, values: Any) -> Any:
    lanes = ir.Constant(_VECTOR, None)
    for lane, value in enumerate(cgutils.unpack_tuple(builder, values, WIDTH)):
        lanes = builder.insert_element(lanes, builder.fptrunc(value, _VECTOR.element), _PLACES.element(lane))
    return lanes


def _running(builder: Any, lanes: Any) -> Any:
    for step in (1, 2, 4):
        earlier = _places(*(lane - step if lane >= step else WIDTH for lane in range(WIDTH)))
        lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, ir.Constant(_VECTOR, None), earlier))
    return lanes


def _of_two(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _emitting(_LANES(_LANES, _LANES), emit))


def _of_one(gives: Any, takes: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, value: _emitting(gives(takes), emit))


load: Callable[[Singles, int], Vector] = intrinsic(_load)
"""The eight values from a position on. All must lie inside the array, as for `store`."""
load_before: Callable[[Singles | NDArray[np.uint8], int, int], Vector] = intrinsic(_load_before)
"""Likewise, but 0 from the second position on. Only the values before that must lie inside the array."""
store: Callable[[Singles, int, Vector], None] = intrinsic(_store)
prefetch: Callable[[Singles, int], None] = intrinsic(_prefetch)
"""Start to bring a value into the processor's cache. Any position is harmless."""
repeat: Callable[[float], Vector] = _of_one(_LANES, types.float32, _repeated)
elements_of: Callable[[tuple[float, ...]], Vector] = _of_one(
    _LANES, types.UniTuple(types.float64, WIDTH), _gathered
)
keep_first: Callable[[Vector, int], Vector] = intrinsic(
    lambda _, a, b: _emitting(_LANES(_LANES, types.int64), _first)
)
"""So many lanes, and 0 in the others."""
add: Callable[[Vector, Vector], Vector] = _of_two(ir.IRBuilder.fadd)
subtract: Callable[[Vector, Vector], Vector] = _of_two(ir.IRBuilder.fsub)
multiply: Callable[[Vector, Vector], Vector] = _of_two(ir.IRBuilder.fmul)
larger: Callable[[Vector, Vector], Vector] = _of_two(_larger)
"""The second where either is NaN."""
zero_from: Callable[[Vector, Vector], Vector] = _of_two(_zero_from)
"""The first, with 0 for each value that is NaN or at least as large in size as the second."""
size_of: Callable[[Vector], Vector] = _of_one(_LANES, _LANES, _size)
total_of: Callable[[Vector], float] = _of_one(types.float32, _LANES, lambda b, x: _fold(b, x, b.fadd))
largest_of: Callable[[Vector], float] = _of_one(
    types.float32, _LANES, lambda b, x: _fold(b, x, lambda *pair: _larger(b, *pair))
)
running_totals: Callable[[Vector], Vector] = _of_one(_LANES, _LANES, _running)
"""Each lane with all before it."""
totals_of: Callable[[tuple[Vector, ...]], Vector] = intrinsic(_totals)
"""Of eight vectors, one in each lane."""
