"""Straight-line loads and stores for the kernels: tuples of floats, and explicit vectors of scenarios.

A *lane* is a position in such a vector. Offsets count elements from the start of a contiguous array, and are
not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 32  # scenarios in a vector: a multiple of the groups for errors, so that a lane stays within one group
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _Vector(types.Type):
    pass


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


vector = _Vector("vector")


def _element(context: Any, builder: Any, array: Any, arguments: Any, row: int = 0) -> Any:
    data = context.make_array(array)(context, builder, arguments[0]).data
    offset = builder.add(arguments[1], builder.mul(arguments[2], cgutils.intp_t(row))) if row else arguments[1]
    return builder.gep(data, [offset], inbounds=True)


@intrinsic
def load(typing: Any, array: Any, offset: Any, stride: Any, like: Any) -> Any:
    """A tuple of the same type as `like`, from `array[offset + k * stride]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.load(_element(context, builder, array, arguments, k)) for k in range(len(like))]
        return context.make_tuple(builder, like, values)

    return like(array, types.intp, types.intp, like), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, stride: Any, values: Any) -> Any:
    """Write a tuple to `array[offset + k * stride]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k in range(len(values)):
            value = context.cast(builder, builder.extract_value(arguments[3], k), values[k], types.float64)
            builder.store(value, _element(context, builder, array, arguments, k))
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, values), generate


@intrinsic
def fill(typing: Any, known: Any, array: Any) -> Any:
    """The tuple `known`, with each NaN replaced from `array`. The rest stay compile-time constants."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for k, value in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            given = builder.load(_element(context, builder, array, (arguments[1], cgutils.intp_t(k))))
            values.append(builder.select(builder.fcmp_unordered("uno", value, value), given, value))
        return context.make_tuple(builder, known, values)

    return known(known, array), generate


@intrinsic
def read(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_element(context, builder, array, arguments), _VECTOR.as_pointer())
        # LLVM does not unroll a loop with a call in it. These are wide enough, and would take twice as long to compile.
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return builder.load(address, align=8)

    return vector(array, types.intp), generate


@intrinsic
def write(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_element(context, builder, array, arguments), _VECTOR.as_pointer())
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A vector with `value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blank = ir.Constant(_VECTOR, ir.Undefined)
        index = ir.IntType(32)
        first = builder.insert_element(blank, arguments[0], index(0))
        return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(index, WIDTH), None))

    return vector(types.float64), generate


@intrinsic
def sum_of_lanes(typing: Any, value: Any) -> Any:
    """By halves, so that the order is fixed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[0]
        size = WIDTH
        index = ir.IntType(32)
        while size := size // 2:
            lanes = (ir.Constant(ir.VectorType(index, size), list(range(k, k + size))) for k in (0, size))
            total = builder.fadd(*(builder.shuffle_vector(total, total, half) for half in list(lanes)))
        return builder.extract_element(total, index(0))

    return types.float64(vector), generate


class _Distinct(ir.MDValue):
    """Metadata that LLVM tells apart by identity, which llvmlite has no word for."""

    __hash__ = object.__hash__

    def __init__(self, module: Any) -> None:
        super().__init__(module, [], str(len(module.metadata)))

    def descr(self, text: list[str]) -> None:
        text.append("distinct ")
        super().descr(text)


def _independent_turns(typing: Any, body: Any, count: Any, given: Any, *, in_whole_vectors: bool) -> Any:
    called = typing.resolve_function_type(body, (types.intp, *given), {})

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        module = builder.module
        accesses = _Distinct(builder.module)
        hints = _Distinct(builder.module)
        *_, features = context.codegen().magic_tuple()
        register = 8 if "+avx512f" in features else 4
        wishes = [
            ["llvm.loop.vectorize.width", ir.IntType(32)(2 * register if in_whole_vectors else register)],
            ["llvm.loop.interleave.count", ir.IntType(32)(1)],
            ["llvm.loop.parallel_accesses", accesses],
            ["llvm.loop.unroll.disable"],
        ]
        if register == 8 and not in_whole_vectors:  # masks make the last few turns one more vector
            wishes.append(["llvm.loop.vectorize.predicate.enable", ir.IntType(1)(1)])
        hints.operands = (hints, *map(module.add_metadata, wishes))
        parts = cgutils.unpack_tuple(builder, arguments[2])
        turns = builder.and_(arguments[1], cgutils.intp_t(-WIDTH)) if in_whole_vectors else arguments[1]
        with cgutils.for_range(builder, turns) as loop:
            first = builder.block
            context.get_function(body, called)(builder, [loop.index, *parts])
            last = builder.block
        for call in (each for each in first.instructions if isinstance(each, ir.CallInstr)):
            call.set_metadata("llvm.access.group", accesses)
        last.terminator.set_metadata("llvm.loop", hints)
        return context.get_dummy_value()

    return types.none(body, types.intp, given), generate


@intrinsic
def each_lane(typing: Any, body: Any, lanes: Any, given: Any) -> Any:
    """body(lane, *given) for whole vectors of lanes, which must not depend on each other.

    A step is one long chain of dependent operations. Left to itself, LLVM takes one register of lanes at a time, and
    the processor mostly waits. This asks for two registers at once, with no checks for overlap. More would spill.
    """
    return _independent_turns(typing, body, lanes, given, in_whole_vectors=True)


@intrinsic
def each_step(typing: Any, body: Any, steps: Any, given: Any) -> Any:
    """body(step, *given) for any number of steps that do not depend on each other, a register of them at a time."""
    return _independent_turns(typing, body, steps, given, in_whole_vectors=False)


def _teach(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda left, right: vector if left == right == vector else None)
    lower_builtin(operation, vector, vector)(lambda _, builder, __, both: getattr(builder, instruction)(*both))


_teach(operator.add, "fadd")
_teach(operator.sub, "fsub")
_teach(operator.mul, "fmul")
_teach(operator.truediv, "fdiv")
