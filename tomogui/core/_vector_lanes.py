"""`lanes` as LLVM vectors, which every processor's back end splits as it needs.

This uses numba's low-level extension interface, which may change. `_plain_lanes` then takes over.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
LanesType = type("LanesType", (types.Type,), {"__module__": __name__})
_LANES, _DOUBLE_LANES = LanesType("Lanes"), LanesType("DoubleLanes")
_OF_NUMBER = {types.float32: _LANES, types.float64: _DOUBLE_LANES}
_NUMBER_OF = {lanes: number for number, lanes in _OF_NUMBER.items()}


def _vector(lanes: Any) -> Any:
    return _VECTOR if lanes == _LANES else ir.VectorType(ir.DoubleType(), WIDTH)


def _model(manager: Any, kind: Any) -> Any:
    return models.PrimitiveModel(manager, kind, _vector(kind))


register_model(LanesType)(_model)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _vector(_lanes_of(kind)).as_pointer())


def _lanes_of(array: Any) -> Any:
    is_flat = isinstance(array, types.Array) and array.layout == "C"
    return _OF_NUMBER.get(array.dtype) if is_flat else None


def _as_vector(context: Any, builder: Any, kind: Any, value: Any, lanes: Any) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, _NUMBER_OF[lanes])
    single = builder.insert_element(_vector(lanes)(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return (lanes(array, types.intp), emit) if (lanes := _lanes_of(array)) else None


def _store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, lanes), emit) if lanes == _lanes_of(array) else None


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        address = builder.bitcast(_address(context, builder, array, *values), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(fetch, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # data, to read and keep
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


def _spread(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return _as_vector(context, builder, number, values[0], _LANES)

    return _LANES(number), emit


def _least(_: Any, one: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return (one(one, other), emit) if one == other else None


def _total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f32"
        reduce = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        return builder.call(reduce, [ir.FloatType()(-0.0), values[0]], fastmath=("reassoc",))

    return types.float32(_LANES), emit


def _overload_binary(symbol: Any, build: Callable[[Any, Any, Any], Any]) -> None:
    is_index = symbol is operator.getitem

    def typed(_: Any, left: Any, right: Any) -> Any:
        lanes = left if left in _NUMBER_OF else right

        def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
            if is_index:
                return build(builder, *values)
            sides = zip((left, right), values, strict=True)
            return build(builder, *(_as_vector(context, builder, *each, lanes) for each in sides))

        return (_NUMBER_OF[lanes] if is_index else lanes)(left, right), emit

    compiled = intrinsic(typed)

    def choose(left: Any, right: Any) -> Any:
        is_ours = left in _NUMBER_OF or (right in _NUMBER_OF and isinstance(left, types.Number))
        return (lambda left, right: compiled(left, right)) if is_ours else None

    overload(symbol, jit_options={"forceinline": True}, strict=False)(choose)


_FUSE = ("contract",)
_overload_binary(operator.add, lambda code, a, b: code.fadd(a, b, flags=_FUSE))
_overload_binary(operator.sub, lambda code, a, b: code.fsub(a, b, flags=_FUSE))
_overload_binary(operator.mul, lambda code, a, b: code.fmul(a, b, flags=_FUSE))
_overload_binary(operator.truediv, lambda code, a, b: code.fdiv(a, b))
_overload_binary(operator.getitem, lambda code, a, b: code.extract_element(a, b))

load = intrinsic(_load)
store = intrinsic(_store)
prefetch = intrinsic(_prefetch)
spread = intrinsic(_spread)
least = intrinsic(_least)
total = intrinsic(_total)
