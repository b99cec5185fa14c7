"""Packs: eight floats that compiled code handles with one vector instruction, or a few.

LLVM vectorises only long loops by itself, and the exact method's loops have ten to fifty steps.
Each function here says in NumPy what it means, and below that which instructions numba emits for
it. Packs also have + - * /, with each other and with floats. Arrays are flat, and no bound is
checked.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from engine.arrays import Floats

PACK = 8
Pack: TypeAlias = Floats

_VECTOR = ir.VectorType(ir.DoubleType(), PACK)
_FIRST = ir.Constant(ir.IntType(32), 0)


def pack(value: float) -> Pack:
    """Eight times the same."""
    return np.full(PACK, value)


def ramp() -> Pack:
    """0, 1, ..., 7."""
    return np.arange(float(PACK))


def load(values: Floats, start: int) -> Pack:
    """Eight entries."""
    return values[start : start + PACK].copy()


def spread(values: Floats, index: int) -> Pack:
    """One entry, eight times."""
    return np.full(PACK, values[index])


def store(values: Floats, start: int, entries: Pack) -> None:
    """Set eight entries."""
    values[start : start + PACK] = entries


def total(entries: Pack) -> float:
    """The sum."""
    return float(entries.sum())


def largest(entries: Pack) -> float:
    """The maximum."""
    return float(entries.max())


def last(entries: Pack) -> float:
    """The last entry."""
    return float(entries[-1])


def backwards(entries: Pack) -> Pack:
    """In the opposite order."""
    return entries[::-1].copy()


def running_products(entries: Pack) -> Pack:
    """The product of each entry with those before it."""
    return np.cumprod(entries, dtype=np.float64)


def larger(left: Pack, right: Pack) -> Pack:
    """The maximum, entry by entry."""
    return np.where(left > right, left, right)


def magnitude(entries: Pack) -> Pack:
    """The absolute values."""
    return np.abs(entries)


def if_above(tested: Pack, limit: float, entries: Pack) -> Pack:
    """`entries` where `tested` exceeds `limit`, and 0 elsewhere."""
    return np.where(tested > limit, entries, 0.0)


def first_above(tested: Pack, limit: float) -> int:
    """How many entries come before the first that exceeds `limit`: 8 if none does."""
    return int(np.append(tested > limit, True).argmax())


def last_above(tested: Pack, limit: float) -> int:
    """The index of the last entry that exceeds `limit`, or -1."""
    return PACK - 1 - first_above(tested[::-1], limit)


class _PackType(types.Type):  # type: ignore[misc]
    pass


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pack_type: _PackType) -> None:
        super().__init__(manager, pack_type, _VECTOR)


def _emit(function: Callable[..., Any], result: Any, kinds: str, code: Callable[..., Any]) -> None:
    """Compile `function` of packs (p), floats (f), integers (i) and arrays (a) into `code`."""
    accepted = {"p": _PackType, "f": types.Number, "i": types.Integer, "a": types.Array}
    classes = [accepted[kind] for kind in kinds]

    def result_type(*given: Any) -> Any:
        return result if all(map(isinstance, given, classes)) else None

    # numba reads a typer's arity from its signature.
    typers = (
        lambda: result_type(),
        lambda a: result_type(a),
        lambda a, b: result_type(a, b),
        lambda a, b, c: result_type(a, b, c),
    )
    type_callable(function)(lambda _context: typers[len(kinds)])

    @lower_builtin(function, *classes)  # type: ignore[untyped-decorator]
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def convert(kind: str, given: Any, value: Any) -> Any:
            if kind == "a":
                return context.make_array(given)(context, builder, value).data
            if kind == "f":
                return _broadcast(builder, context.cast(builder, value, given, types.float64))
            return value if kind == "p" else context.cast(builder, value, given, types.intp)

        made = code(builder, *map(convert, kinds, signature.args, values))
        return context.get_dummy_value() if result is types.none else made


def _broadcast(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _FIRST)
    return _shuffle(builder, one, [0] * PACK)


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


def _intrinsic(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _shuffle(builder: Any, entries: Any, order: Iterable[int]) -> Any:
    """An index of PACK gives 1."""
    indices = ir.Constant(ir.VectorType(ir.IntType(32), PACK), list(order))
    return builder.shuffle_vector(entries, _VECTOR([1.0] * PACK), indices)


def _running_products(builder: Any, entries: Any) -> Any:
    for step in (1, 2, 4):
        earlier = _shuffle(builder, entries, [PACK] * step + list(range(PACK - step)))
        entries = builder.fmul(entries, earlier)
    return entries


def _fold(builder: Any, entries: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (4, 2, 1):
        entries = combine(entries, _shuffle(builder, entries, (i ^ step for i in range(PACK))))
    return builder.extract_element(entries, _FIRST)


def _zeros(builder: Any, end: str, tested: Any, limit: Any) -> Any:
    """How many entries at one end do not exceed the limit."""
    bits = builder.bitcast(builder.fcmp_ordered(">", tested, limit), ir.IntType(PACK))
    count = _intrinsic(builder, f"llvm.{end}.i{PACK}", bits, cgutils.false_bit)
    return builder.zext(count, cgutils.intp_t)


def _if_above(builder: Any, tested: Any, limit: Any, entries: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", tested, limit), entries, _VECTOR(None))


_P, _LAST = _PackType("pack"), cgutils.intp_t(PACK - 1)
_emit(pack, _P, "f", lambda b, value: value)
_emit(ramp, _P, "", lambda b: _VECTOR([float(i) for i in range(PACK)]))
_emit(load, _P, "ai", lambda b, data, i: b.load(_address(b, data, i), align=8))
_emit(spread, _P, "ai", lambda b, data, i: _broadcast(b, b.load(b.gep(data, [i]))))
_emit(store, types.none, "aip", lambda b, data, i, x: b.store(x, _address(b, data, i), align=8))
_emit(total, types.float64, "p", lambda b, x: _fold(b, x, b.fadd))
_emit(largest, types.float64, "p", lambda b, x: _fold(b, x, lambda *two: _larger(b, *two)))
_emit(last, types.float64, "p", lambda b, x: b.extract_element(x, _LAST))
_emit(backwards, _P, "p", lambda b, x: _shuffle(b, x, reversed(range(PACK))))
_emit(running_products, _P, "p", _running_products)
_emit(larger, _P, "pp", _larger)
_emit(magnitude, _P, "p", lambda b, x: _intrinsic(b, f"llvm.fabs.v{PACK}f64", x))
_emit(if_above, _P, "pfp", _if_above)
_emit(first_above, types.intp, "pf", lambda b, x, limit: _zeros(b, "cttz", x, limit))
_emit(last_above, types.intp, "pf", lambda b, x, limit: b.sub(_LAST, _zeros(b, "ctlz", x, limit)))
for _operators, _instruction in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv, operator.itruediv), ir.IRBuilder.fdiv),
):
    for _operator in _operators:
        for _kinds in ("pp", "pf", "fp"):
            _emit(_operator, _P, _kinds, _instruction)
