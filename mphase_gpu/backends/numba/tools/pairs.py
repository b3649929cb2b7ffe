"""The forward and the backward message as the two halves of one vector, so that one chain of instructions moves both.

A half has a lane for each phase, padded to 2, 4 or 8. A tuple of that length tells the compiler which.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .bits import item_pointer
from .vectors import MAY_FUSE, Vector

_INT = ir.IntType(32)


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _loaded(context: Any, builder: Any, kind: Any, lines: Any, line: int, width: int) -> Any:
    index = context.get_value_type(types.intp)
    pointer = item_pointer(context, builder, kind, lines, index(line), index(0))
    return builder.load(builder.bitcast(pointer, ir.VectorType(ir.FloatType(), width).as_pointer()), align=4)


@intrinsic
def first_pair(_: Any, steps: Any, half: Any) -> Any:
    """The last line of ``steps``, with which a sequence begins."""
    width = 2 * len(half)
    return Vector(width)(steps, half), lambda context, builder, _, args: _loaded(
        context, builder, steps, args[0], len(half), width
    )


@intrinsic
def stepped(_: Any, pair: Any, steps: Any) -> Any:
    """Each half times its own matrix. Line i of ``steps`` holds line i of both."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        half = pair.width // 2
        terms = []
        for phase in range(half):
            shares = _shuffled(builder, args[0], [phase] * half + [half + phase] * half)
            terms.append(
                builder.fmul(shares, _loaded(context, builder, steps, args[1], phase, pair.width), flags=MAY_FUSE)
            )

        def add(a: Any, b: Any) -> Any:
            return builder.fadd(a, b, flags=MAY_FUSE)

        return add(reduce(add, terms[::2]), reduce(add, terms[1::2]))  # two chains, as each row waits for the last

    return pair(pair, steps), build


@intrinsic
def load_pair(_: Any, lines: Any, forward_row: Any, backward_row: Any, half: Any) -> Any:
    """Two columns of (k, N) lines. Spare lanes repeat the last line."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        count = builder.extract_value(context.make_array(lines)(context, builder, args[0]).shape, 0)
        pair = ir.Constant(ir.VectorType(ir.FloatType(), 2 * len(half)), None)
        last = builder.sub(count, count.type(1))
        for lane in range(2 * len(half)):
            line = count.type(lane % len(half))
            line = builder.select(builder.icmp_signed("<", line, last), line, last)
            pointer = item_pointer(context, builder, lines, args[0], line, args[1 + lane // len(half)])
            pair = builder.insert_element(pair, builder.load(pointer), _INT(lane))
        return pair

    return Vector(2 * len(half))(lines, types.intp, types.intp, half), build


@intrinsic
def store_pair(_: Any, lines: Any, forward_row: Any, backward_row: Any, pair: Any) -> Any:
    """Lane i goes to line i, in the column of its half."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        for lane in range(pair.width):
            row = args[1 + 2 * lane // pair.width]
            pointer = item_pointer(context, builder, lines, args[0], row.type(lane), row)
            builder.store(builder.extract_element(args[3], _INT(lane)), pointer)

    return types.void(lines, types.intp, types.intp, pair), build


@intrinsic
def masses(_: Any, pair: Any) -> Any:
    """The sum of each half of a pair, in every lane of that half."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        (sums,) = args
        distance = pair.width // 2
        while distance := distance // 2:
            sums = builder.fadd(sums, _shuffled(builder, sums, [lane ^ distance for lane in range(pair.width)]))
        return sums

    return pair(pair), build
