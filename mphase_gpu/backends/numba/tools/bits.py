"""Bit and vector instructions that LLVM does not find from plain loops. All of it is portable IR."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...records import WORD

_INDEX = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), WORD)


def item_pointer(context: Any, builder: Any, array_type: Any, array: Any, *indices: Any) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, view, indices)


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, _FLOATS.as_pointer()), align=4)


def _store(builder: Any, vector: Any, pointer: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, _FLOATS.as_pointer()), align=4)


def broadcast(builder: Any, scalar: Any, width: int = WORD) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, width), None), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, width), None))


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def highest_bit(_: Any, word: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.sub(args[0].type(WORD - 1), builder.ctlz(args[0], cgutils.true_bit))

    return types.uint64(types.uint64), build


@intrinsic
def word_distances(_: Any, points: Any, row: Any, centers: Any, ball: Any, out: Any) -> Any:
    """Write to ``out`` the squared distances from ``centers[ball]`` to 64 rows, starting at ``row``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        shape = context.make_array(points)(context, builder, args[0]).shape
        total = cgutils.alloca_once_value(builder, ir.Constant(_FLOATS, None))
        with cgutils.for_range(builder, builder.extract_value(shape, 0)) as column:
            values = _load(builder, item_pointer(context, builder, points, args[0], column.index, args[1]))
            center = builder.load(item_pointer(context, builder, centers, args[2], args[3], column.index))
            difference = builder.fsub(values, broadcast(builder, center))
            builder.store(builder.fadd(builder.load(total), builder.fmul(difference, difference)), total)
        _store(builder, builder.load(total), item_pointer(context, builder, out, args[4], args[1].type(0)))

    return types.void(points, types.intp, centers, types.intp, out), build


@intrinsic
def at_most(_: Any, values: Any, first: Any, limit: Any) -> Any:
    """One bit for each of 64 values, starting at ``first``: whether it is at most ``limit``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = _load(builder, item_pointer(context, builder, values, args[0], args[1]))
        flags = builder.fcmp_ordered("<=", vector, broadcast(builder, args[2]))
        return builder.bitcast(flags, ir.IntType(WORD))

    return types.uint64(values, types.intp, types.float32), build


@intrinsic
def equal_to(_: Any, labels: Any, first: Any, label: Any) -> Any:
    """One bit for each of 64 labels, starting at ``first``: whether it is ``label``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = item_pointer(context, builder, labels, *args[:2])
        shorts = ir.VectorType(args[2].type, WORD)
        vector = builder.load(builder.bitcast(pointer, shorts.as_pointer()), align=2)
        return builder.bitcast(builder.icmp_signed("==", vector, broadcast(builder, args[2])), ir.IntType(WORD))

    return types.uint64(labels, types.intp, types.int16), build


@intrinsic
def keep_least(_: Any, scratch: Any, tag: Any) -> Any:
    """Where line 0 of ``scratch`` (3, 64) is below line 1, copy it there and write ``tag`` to line 2."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        index = context.get_value_type(types.intp)
        new, least, tags = (
            item_pointer(context, builder, scratch, args[0], index(line), index(0)) for line in range(3)
        )
        below = builder.fcmp_ordered("<", _load(builder, new), _load(builder, least))
        _store(builder, builder.select(below, _load(builder, new), _load(builder, least)), least)
        _store(builder, builder.select(below, broadcast(builder, args[1]), _load(builder, tags)), tags)

    return types.void(scratch, types.float32), build
