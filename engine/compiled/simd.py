"""SIMD vectors of eight floats, for use in compiled code.

LLVM vectorises only long loops by itself, and the exact method's loops have ten to fifty steps.
The end of the module lists the operations, each with the LLVM instructions that numba emits for it.
Vectors also have + - * /, with each other and with floats. Arrays must be contiguous and are read
as flat, and no bounds are checked.
"""

import itertools
import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from popdesign.engine.arrays import Floats

LANES = 8  # doubles fill an AVX-512 register; LLVM splits a vector over narrower ones
Vector: TypeAlias = Floats

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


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

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, given: Any, _keywords: Any) -> Any:
            fits = len(given) == len(classes) and all(map(isinstance, given, classes))
            return result(*given) if fits else None

    infer_global(function, types.Function(Typing))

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


def _operation(result: Any, kinds: str, code: Callable[..., Any]) -> Any:
    def compiled_only(*_arguments: Any) -> None:
        raise TypeError("only compiled code has SIMD vectors")

    _emit(compiled_only, result, kinds, code)
    return compiled_only


def _splat(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, one, [0] * LANES)


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


def _store(builder: Any, data: Any, start: Any, entries: Any) -> None:
    builder.store(entries, _address(builder, data, start), align=8)


def _intrinsic(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _shuffle(builder: Any, entries: Any, order: Iterable[int], filler: float = 1.0) -> Any:
    """Permute the lanes. An index of LANES selects the filler."""
    indices = ir.Constant(ir.VectorType(_INDEX, LANES), list(order))
    return builder.shuffle_vector(entries, _VECTOR([filler] * LANES), indices)


def _cumprod(builder: Any, entries: Any) -> Any:
    for step in (1, 2, 4):
        earlier = _shuffle(builder, entries, [LANES] * step + list(range(LANES - step)))
        entries = builder.fmul(entries, earlier)
    return entries


def _decaying_sum(builder: Any, entries: Any, ratio: Any) -> Any:
    for step in (1, 2, 4):
        earlier = _shuffle(builder, entries, [LANES] * step + list(range(LANES - step)), 0.0)
        entries = builder.fadd(entries, builder.fmul(earlier, ratio))
        ratio = builder.fmul(ratio, ratio)
    return entries


def _reduce(builder: Any, entries: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (4, 2, 1):
        entries = combine(entries, _shuffle(builder, entries, (i ^ step for i in range(LANES))))
    return builder.extract_element(entries, _INDEX(0))


def _first_above(builder: Any, tested: Any, limit: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", tested, limit), ir.IntType(LANES))
    trailing_zeros = _intrinsic(builder, f"llvm.cttz.i{LANES}", bits, cgutils.false_bit)
    return builder.zext(trailing_zeros, cgutils.intp_t)


def _where_above(builder: Any, tested: Any, limit: Any, entries: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", tested, limit), entries, _VECTOR(None))


_V = _VectorType("vector")
_F = types.float64
_Unary: TypeAlias = Callable[[Vector], Vector]
_Reduction: TypeAlias = Callable[[Vector], float]
_Load: TypeAlias = Callable[[Floats, int], Vector]

# A value in every lane; and the vector 0, 1, ..., 7.
splat: Callable[[float], Vector] = _operation(_V, "f", lambda b, value: value)
iota: Callable[[], Vector] = _operation(_V, "", lambda b: _VECTOR([*map(float, range(LANES))]))
# Read eight entries from an index; read one into every lane; write eight.
load: _Load = _operation(_V, "ai", lambda b, data, i: b.load(_address(b, data, i), align=8))
load_splat: _Load = _operation(_V, "ai", lambda b, data, i: _splat(b, b.load(b.gep(data, [i]))))
store: Callable[[Floats, int, Vector], None] = _operation(types.none, "aiv", _store)
# Across the lanes. `decaying_sum(entries, ratio)` is x, where x[i] = entries[i] + ratio * x[i - 1].
reduce_sum: _Reduction = _operation(_F, "v", lambda b, x: _reduce(b, x, b.fadd))
reduce_max: _Reduction = _operation(_F, "v", lambda b, x: _reduce(b, x, partial(_maximum, b)))
last_lane: _Reduction = _operation(_F, "v", lambda b, x: b.extract_element(x, _INDEX(LANES - 1)))
reverse: _Unary = _operation(_V, "v", lambda b, x: _shuffle(b, x, reversed(range(LANES))))
cumprod: _Unary = _operation(_V, "v", _cumprod)
decaying_sum: Callable[[Vector, float], Vector] = _operation(_V, "vf", _decaying_sum)
# Lane by lane.
maximum: Callable[[Vector, Vector], Vector] = _operation(_V, "vv", _maximum)
absolute: _Unary = _operation(_V, "v", lambda b, x: _intrinsic(b, f"llvm.fabs.v{LANES}f64", x))
sqrt: _Unary = _operation(_V, "v", lambda b, x: _intrinsic(b, f"llvm.sqrt.v{LANES}f64", x))
# `where_above(tested, limit, entries)` is `entries` where `tested` exceeds `limit`, and else 0.
where_above: Callable[[Vector, float, Vector], Vector] = _operation(_V, "vfv", _where_above)
# `first_above(tested, limit)` is the index of the first such lane, or 8 if there is none.
first_above: Callable[[Vector, float], int] = _operation(types.intp, "vf", _first_above)

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
for _name, _form, _kinds in itertools.product(_ARITHMETIC, ("", "i"), ("vv", "vf", "fv")):
    _emit(getattr(operator, _form + _name), _V, _kinds, getattr(ir.IRBuilder, _ARITHMETIC[_name]))
