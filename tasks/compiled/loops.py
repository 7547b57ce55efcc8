"""Loops that take `LANES` entries at a time: `for j in lanes(n): out[j] = exp(values[row, start + j])`.

Such an index goes last, in a C-contiguous array, and no index beside it is negative. NUMBA_BOUNDSCHECK covers it.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import RefType, iternext_impl
from numba.core.types.common import SimpleIteratorType
from numba.core.types.containers import BaseTuple
from numba.core.types.misc import EphemeralPointer
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

from scrflow.tasks.compiled.lanes import LANES, Lanes, LanesType, repeated

_INTEGER, _WORD = ir.IntType(64), ir.IntType(32)


class _Index(types.Type):
    """The first lane's place, and how many entries the loop has left. Unless it `is_whole`, no more are touched."""

    def __init__(self, is_whole: bool) -> None:
        self.is_whole = is_whole
        super().__init__(f"LanesIndex({is_whole})")


class _Loop(SimpleIteratorType):
    def __init__(self, is_whole: bool) -> None:
        super().__init__(f"LanesLoop({is_whole})", _Index(is_whole))


@register_model(_Index)
class _IndexModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Index) -> None:
        super().__init__(manager, kind, [("place", types.int64), ("left", types.int64)])


@register_model(_Loop)
class _LoopModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Loop) -> None:
        super().__init__(manager, kind, [("place", EphemeralPointer(types.int64)), ("count", types.int64)])


def _start(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    loop = context.make_helper(builder, signature.return_type)
    loop.place, loop.count = cgutils.alloca_once_value(builder, _INTEGER(0)), values[0]
    return loop._getvalue()


def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    loop = context.make_helper(builder, signature.args[0], values[0])
    index = context.make_helper(builder, signature.args[0].yield_type)
    index.place = builder.load(loop.place)
    index.left = builder.sub(loop.count, index.place, flags=["nsw"])
    result.set_valid(builder.icmp_signed("<", index.place, loop.count))
    result.yield_(index._getvalue())
    builder.store(builder.add(index.place, _INTEGER(LANES), flags=["nsw"]), loop.place)


def _moved(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.make_helper(builder, signature.return_type, values[1])
    index.place = builder.add(values[0], index.place, flags=["nsw"])
    return index._getvalue()


lower_builtin("iternext", _Loop)(iternext_impl(RefType.UNTRACKED)(_next))
type_callable(operator.add)(lambda _: lambda a, b: b(types.int64, b) if isinstance(b, _Index) else None)
lower_builtin(operator.add, types.int64, _Index)(_moved)


def _lanes_index(array: Any, index: Any) -> _Index | None:
    parts = list(index) if isinstance(index, BaseTuple) else [index]
    fits = isinstance(array, types.Array) and array.layout == "C" and array.ndim == len(parts) > 0
    return parts[-1] if fits and isinstance(parts[-1], _Index) else None


def _locate(context: Any, builder: Any, signature: Any, values: Any, each: int = 1) -> tuple[Any, Any]:
    """The address of the first lane, and the entries left, or None if all lanes count. A lane has `each` entries."""
    kind, index = signature.args[:2]
    parts = [(index, values[1])]
    if isinstance(index, BaseTuple):
        parts = list(zip(index, cgutils.unpack_tuple(builder, values[1]), strict=True))
    rows = [context.cast(builder, value, given, types.int64) for given, value in parts[:-1]]
    array, own = context.make_array(kind)(context, builder, values[0]), context.make_helper(builder, *parts[-1])
    is_whole, first = parts[-1][0].is_whole, builder.mul(own.place, _INTEGER(each))
    left, most = builder.mul(own.left, _INTEGER(each)), _INTEGER(each * LANES)
    if context.enable_boundscheck:
        count = most if is_whole else builder.select(builder.icmp_signed("<", left, most), left, most)
        last = builder.sub(builder.add(first, count), _INTEGER(1))
        cgutils.get_item_pointer(context, builder, kind, array, [*rows, last], boundscheck=True)
    return cgutils.get_item_pointer(context, builder, kind, array, [*rows, first]), None if is_whole else left


def _move(builder: Any, address: Any, left: Any, vector: Any, value: Any = None) -> Any:
    """Store the value, or with none load one. Masks are slow on some processors, so only a loop's end takes one."""
    address = builder.bitcast(address, vector.as_pointer())

    def whole() -> Any:
        return builder.load(address, align=8) if value is None else builder.store(value, address, align=8)

    def masked() -> Any:
        places = ir.VectorType(_WORD, vector.count)(list(range(vector.count)))
        mask = builder.icmp_signed("<", places, repeated(builder, builder.trunc(left, _WORD), vector.count))
        given = [address, _WORD(8), mask, vector(None)] if value is None else [value, address, _WORD(8), mask]
        kind = ir.FunctionType(vector if value is None else ir.VoidType(), [own.type for own in given])
        name = f"llvm.masked.{'load' if value is None else 'store'}.v{vector.count}{vector.element.intrinsic_name}.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

    if left is None:
        return whole()
    found = []
    with builder.if_else(builder.icmp_signed(">=", left, _INTEGER(vector.count)), likely=True) as branches:
        for branch, emit in zip(branches, (whole, masked), strict=True):
            with branch:
                found.append((emit(), builder.block))
    if value is not None:
        return None
    loaded = builder.phi(vector)
    for own, block in found:
        loaded.add_incoming(own, block)
    return loaded


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return _move(builder, *_locate(context, builder, signature, values), vector)

    return LanesType(array.dtype)(array, index), emit


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _move(builder, *_locate(context, builder, signature, values), values[2].type, values[2])
        return context.get_dummy_value()

    return types.none(array, index, LanesType(array.dtype)), emit


def _store_pairs(_: Any, array: Any, index: Any, even: Any, odd: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = ir.VectorType(_WORD, 2 * LANES)([i // 2 + i % 2 * LANES for i in range(2 * LANES)])
        pairs = builder.shuffle_vector(*values[2:], order)
        _move(builder, *_locate(context, builder, signature, values, each=2), pairs.type, pairs)
        return context.get_dummy_value()

    kind = LanesType(array.dtype)
    return (types.none(array, index, kind, kind), emit) if _lanes_index(array, index) else None


_loaded, _stored = intrinsic(_load), intrinsic(_store)


def _get(array: Any, index: Any) -> Any:
    def get(array: Any, index: Any) -> Any:
        return _loaded(array, index)

    return get if _lanes_index(array, index) else None


def _set(array: Any, index: Any, value: Any) -> Any:
    def put(array: Any, index: Any, value: Any) -> Any:
        return _stored(array, index, value)

    return put if _lanes_index(array, index) and array.mutable else None


overload(operator.getitem, jit_options={"forceinline": True})(_get)
overload(operator.setitem, jit_options={"forceinline": True})(_set)


def _lanes(_: Any, count: Any) -> Any:
    return _Loop(is_whole=False)(types.int64), _start


def _whole_lanes(_: Any, count: Any) -> Any:
    return _Loop(is_whole=True)(types.int64), _start


lanes: Callable[[int], Iterable[Any]] = intrinsic(_lanes)
"""As `range(count)`. The lanes past its end read zeros, and write nothing."""

whole_lanes: Callable[[int], Iterable[Any]] = intrinsic(_whole_lanes)
"""The same up to a multiple of `LANES`, with no check: for scratch that has the room."""

store_pairs: Callable[[Any, Any, Lanes, Lanes], None] = intrinsic(_store_pairs)
"""Given (out, j, a, b): out[2 j], out[2 j + 1] = a, b."""
