"""Lanes: sixteen numbers that compiled code treats as one, with the usual operators.

Left to itself the compiler takes one vector at a time through a long formula, and the processor mostly waits for
the step before. Lanes are several vectors, whose steps it overlaps. Each lane gets the bits that a single number would.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv.castgraph import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

LANES = 16

Lanes: TypeAlias = Any
"""A number, or one in each lane. A formula is written once for both, with `where` in place of `if`."""


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        is_number = isinstance(other, types.Number | types.Boolean)
        return Conversion.safe if is_number and context.can_convert(other, self.dtype) else None


@register_model(LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def shaped_like(dtype: Any, *operands: Any) -> Any:
    """This type of number: in lanes, if any of the operands is."""
    return LanesType(dtype) if any(isinstance(operand, LanesType) for operand in operands) else dtype


def repeated(builder: Any, value: Any, count: int = LANES) -> Any:
    vector, word = ir.VectorType(value.type, count)(ir.Undefined), ir.IntType(32)
    return builder.shuffle_vector(
        builder.insert_element(vector, value, word(0)), vector, ir.VectorType(word, count)(None)
    )


def _in_every_lane(context: Any, builder: Any, given: Any, wanted: LanesType, value: Any) -> Any:
    return repeated(builder, context.cast(builder, value, given, wanted.dtype))


lower_cast(types.Number, LanesType)(_in_every_lane)
lower_cast(types.Boolean, LanesType)(_in_every_lane)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = arguments[0].type
    name = f"llvm.{name}.v{LANES}f64" if isinstance(kind, ir.VectorType) else f"llvm.{name}.f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(arguments)), name)
    return builder.call(function, arguments)


def _define(function: Any, dtypes: list[Any], emit: Callable[..., Any], count: int = 2, result: Any = None) -> None:
    """Teach numba a function of lanes. A single number among its `count` operands goes to every lane."""

    def signature(*operands: Any) -> Any:
        kind = next((own for own in operands if isinstance(own, LanesType)), None)
        return (result or kind)(*[kind] * count) if kind and kind.dtype in dtypes else None

    type_callable(function)(lambda _: (lambda a: signature(a)) if count == 1 else lambda a, b: signature(a, b))
    for dtype in dtypes:
        lower_builtin(function, *[LanesType(dtype)] * count)(lambda _, builder, __, values: emit(builder, *values))


def _define_operator(name: str, dtypes: list[Any], emit: Callable[..., Any]) -> None:
    for function in (getattr(operator, name), getattr(operator, f"i{name.rstrip('_')}")):
        _define(function, dtypes, emit)


def _comparison(sign: str) -> Callable[..., Any]:
    """As in Python, only != holds of a NaN."""
    return lambda builder, a, b: (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)


_REAL, _BITS, _FLAG = [types.float64], [types.uint64], [types.boolean]
_build = ir.IRBuilder

for _name, _emit in {"add": _build.fadd, "sub": _build.fsub, "mul": _build.fmul, "truediv": _build.fdiv}.items():
    _define_operator(_name, _REAL, _emit)
for _name, _emit in {"add": _build.add, "mul": _build.mul, "lshift": _build.shl, "rshift": _build.lshr}.items():
    _define_operator(_name, _BITS, _emit)
for _name in ("and_", "or_", "xor"):
    _define_operator(_name, _BITS + _FLAG, getattr(_build, _name))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), _REAL, _comparison(_sign), result=LanesType(types.boolean))
_define(operator.ne, _BITS, lambda builder, a, b: builder.icmp_unsigned("!=", a, b), result=LanesType(types.boolean))
_define(operator.neg, _REAL, _build.fneg, count=1)
_define(abs, _REAL, lambda builder, a: _call(builder, "fabs", a), count=1)
_define(math.sqrt, _REAL, lambda builder, a: _call(builder, "sqrt", a), count=1)
_define(max, _REAL, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
_define(min, _REAL, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    kind = shaped_like(types.float64, a, b, c)
    return kind(kind, kind, kind), lambda _, builder, __, values: _call(builder, "fmuladd", *values)


def _where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    kind, flag = (shaped_like(dtype, condition, a, b) for dtype in (types.float64, types.boolean))
    return kind(flag, kind, kind), lambda _, builder, __, values: builder.select(*values)


def _any_lane(_: Any, flags: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(LanesType(types.boolean)), emit


def _reinterpret(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(values[0], context.get_value_type(signature.return_type))


def _bits_of(_: Any, x: Any) -> Any:
    return shaped_like(types.uint64, x)(shaped_like(types.float64, x)), _reinterpret


def _float_of(_: Any, bits: Any) -> Any:
    return shaped_like(types.float64, bits)(shaped_like(types.uint64, bits)), _reinterpret


fma: Callable[[Lanes, Lanes, Lanes], Lanes] = intrinsic(_fma)
"""a * b + c, rounded once on every processor that has the instruction."""

where: Callable[[Lanes, Lanes, Lanes], Lanes] = intrinsic(_where)
"""`a if condition else b`, lane by lane."""

any_lane: Callable[[Lanes], bool] = intrinsic(_any_lane)

bits_of: Callable[[Lanes], Lanes] = intrinsic(_bits_of)
"""The 64 bits of a double, as an unsigned integer."""

float_of: Callable[[Lanes], Lanes] = intrinsic(_float_of)
"""The double with these 64 bits."""
