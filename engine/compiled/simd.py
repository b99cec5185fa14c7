"""SIMD vectors of eight floats, for use in compiled code.

LLVM vectorises only long loops by itself, and the exact method's loops have ten to fifty steps.
Each public function is written in NumPy, which defines its meaning. The end of the module gives
the LLVM instructions that numba emits in its place. Vectors also have + - * /, with each other
and with floats. Arrays must be contiguous and are read as flat, and no bounds are checked.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from engine.arrays import Floats

# Eight doubles fill an AVX-512 register. LLVM splits a vector over narrower registers.
LANES = 8
Vector: TypeAlias = Floats

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FIRST = ir.Constant(ir.IntType(32), 0)


def splat(value: float) -> Vector:
    """Return a vector with the value in every lane."""
    return np.full(LANES, value)


def iota() -> Vector:
    """Return the vector 0, 1, ..., 7."""
    return np.arange(float(LANES))


def load(values: Floats, start: int) -> Vector:
    """Read eight consecutive entries."""
    return values.flat[start : start + LANES]


def load_splat(values: Floats, index: int) -> Vector:
    """Read one entry into every lane."""
    return np.full(LANES, values.flat[index])


def store(values: Floats, start: int, entries: Vector) -> None:
    """Write eight consecutive entries."""
    values.flat[start : start + LANES] = entries


def reduce_sum(entries: Vector) -> float:
    """Return the sum of the lanes."""
    return float(entries.sum())


def reduce_max(entries: Vector) -> float:
    """Return the largest lane."""
    return float(entries.max())


def last_lane(entries: Vector) -> float:
    """Return the last lane."""
    return float(entries[-1])


def reverse(entries: Vector) -> Vector:
    """Return the lanes in the opposite order."""
    return entries[::-1].copy()


def cumprod(entries: Vector) -> Vector:
    """Return the cumulative products of the lanes."""
    return np.cumprod(entries, dtype=np.float64)


def decaying_sum(entries: Vector, ratio: float) -> Vector:
    """Return x, where each x[i] is entries[i] + ratio * x[i - 1]."""
    return np.convolve(entries, ratio ** iota())[:LANES]


def maximum(left: Vector, right: Vector) -> Vector:
    """Return the larger of two vectors, lane by lane."""
    return np.where(left > right, left, right)


def absolute(entries: Vector) -> Vector:
    """Return the absolute values."""
    return np.abs(entries)


def sqrt(entries: Vector) -> Vector:
    """Return the square roots."""
    return np.sqrt(entries)


def where_above(tested: Vector, limit: float, entries: Vector) -> Vector:
    """Return `entries` where `tested` exceeds `limit`, and 0 elsewhere."""
    return np.where(tested > limit, entries, 0.0)


def first_above(tested: Vector, limit: float) -> int:
    """Return the index of the first lane that exceeds `limit`, or 8 if none does."""
    return int(np.append(tested > limit, True).argmax())


class _VectorType(types.Type):  # type: ignore[misc]
    pass


register_model(_VectorType)(partial(models.PrimitiveModel, be_type=_VECTOR))


def _emit(function: Callable[..., Any], result: Any, kinds: str, code: Callable[..., Any]) -> None:
    """Have numba replace calls of `function` by the instructions that `code` builds.

    `kinds` has a letter for each argument: v for a vector, f for a float, which is put in every
    lane, i for an integer and a for an array.
    """
    accepted = {"v": _VectorType, "f": types.Number, "i": types.Integer, "a": types.Array}
    classes = [accepted[kind] for kind in kinds]

    @infer_global(function)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, _keywords: Any) -> Any:
            fits = len(given) == len(classes) and all(map(isinstance, given, classes))
            return result(*given) if fits else None

    @lower_builtin(function, *classes)  # type: ignore[untyped-decorator]
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def convert(kind: str, given: Any, value: Any) -> Any:
            if kind == "a":
                return context.data_model_manager[given].get(builder, value, "data")
            if kind == "f":
                return _splat(builder, context.cast(builder, value, given, types.float64))
            return value if kind == "v" else context.cast(builder, value, given, types.intp)

        made = code(builder, *map(convert, kinds, signature.args, values))
        return context.get_dummy_value() if result is types.none else made


def _splat(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _FIRST)
    return _shuffle(builder, one, [0] * LANES)


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


def _intrinsic(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _shuffle(builder: Any, entries: Any, order: Iterable[int], filler: float = 1.0) -> Any:
    """Permute the lanes. An index of LANES selects the filler."""
    indices = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(order))
    return builder.shuffle_vector(entries, _VECTOR([filler] * LANES), indices)


def _cumprod(builder: Any, entries: Any) -> Any:
    for step in (1, 2, 4):
        earlier = _shuffle(builder, entries, [LANES] * step + list(range(LANES - step)))
        entries = builder.fmul(entries, earlier)
    return entries


def _decaying_sum(builder: Any, entries: Any, ratio: Any) -> Any:
    for step in (1, 2, 4):
        earlier = _shuffle(builder, entries, [LANES] * step + list(range(LANES - step)), 0.0)
        entries, ratio = (
            builder.fadd(entries, builder.fmul(earlier, ratio)),
            builder.fmul(ratio, ratio),
        )
    return entries


def _reduce(builder: Any, entries: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (4, 2, 1):
        entries = combine(entries, _shuffle(builder, entries, (i ^ step for i in range(LANES))))
    return builder.extract_element(entries, _FIRST)


def _first_above(builder: Any, tested: Any, limit: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", tested, limit), ir.IntType(LANES))
    trailing_zeros = _intrinsic(builder, f"llvm.cttz.i{LANES}", bits, cgutils.false_bit)
    return builder.zext(trailing_zeros, cgutils.intp_t)


def _where_above(builder: Any, tested: Any, limit: Any, entries: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", tested, limit), entries, _VECTOR(None))


_V = _VectorType("vector")
_emit(splat, _V, "f", lambda b, value: value)
_emit(iota, _V, "", lambda b: _VECTOR([float(i) for i in range(LANES)]))
_emit(load, _V, "ai", lambda b, data, i: b.load(_address(b, data, i), align=8))
_emit(load_splat, _V, "ai", lambda b, data, i: _splat(b, b.load(b.gep(data, [i]))))
_emit(store, types.none, "aiv", lambda b, data, i, x: b.store(x, _address(b, data, i), align=8))
_emit(reduce_sum, types.float64, "v", lambda b, x: _reduce(b, x, b.fadd))
_emit(reduce_max, types.float64, "v", lambda b, x: _reduce(b, x, partial(_maximum, b)))
_emit(last_lane, types.float64, "v", lambda b, x: b.extract_element(x, cgutils.intp_t(LANES - 1)))
_emit(reverse, _V, "v", lambda b, x: _shuffle(b, x, reversed(range(LANES))))
_emit(cumprod, _V, "v", _cumprod)
_emit(decaying_sum, _V, "vf", _decaying_sum)
_emit(maximum, _V, "vv", _maximum)
_emit(absolute, _V, "v", lambda b, x: _intrinsic(b, f"llvm.fabs.v{LANES}f64", x))
_emit(sqrt, _V, "v", lambda b, x: _intrinsic(b, f"llvm.sqrt.v{LANES}f64", x))
_emit(where_above, _V, "vfv", _where_above)
_emit(first_above, types.intp, "vf", _first_above)
for _operators, _instruction in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv, operator.itruediv), ir.IRBuilder.fdiv),
):
    for _operator in _operators:
        for _kinds in ("vv", "vf", "fv"):
            _emit(_operator, _V, _kinds, _instruction)
