"""A vector of float32 that kernels hold in registers and use with + - * /. All of it is portable IR.

A kernel takes its rows a word at a time. The last word overlaps the one before, so that nothing is read past the
end, and ``word_at`` says which of its lanes are new.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.extending import intrinsic, models, register_model, type_callable

from ...records import WORD
from .bits import broadcast, item_pointer
from .compiler import helper

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
MAY_FUSE = ("contract",)


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.width))


_WIDE = Vector(WORD)


def _constant(kind: Any, width: int, value: Any) -> Any:
    return ir.Constant(ir.VectorType(kind, width), [value] * width)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    return (
        value
        if isinstance(kind, Vector)
        else broadcast(builder, context.cast(builder, value, kind, types.float32), width)
    )


def _define(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    @type_callable(function)
    def _(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) else b if isinstance(b, Vector) else None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, signature.return_type.width) for pair in pairs))

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(build)


def larger(a: Any, b: Any) -> Any:
    """Lane by lane."""


def same(a: Any, b: Any) -> Any:
    """1 in the lanes that are equal, and 0 in the others."""


for _operators, _name in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
):
    for _operator in _operators:
        _define(_operator, lambda builder, a, b, name=_name: getattr(builder, name)(a, b, flags=MAY_FUSE))  # type: ignore[misc]
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(same, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("==", a, b), a.type))


def _load(context: Any, builder: Any, kind: Any, *place: Any) -> Any:
    pointer = item_pointer(context, builder, kind, *place)
    element = context.get_data_type(kind.dtype)
    stored = builder.load(builder.bitcast(pointer, ir.VectorType(element, WORD).as_pointer()), align=1)
    return stored if element == _FLOAT else builder.sitofp(stored, ir.VectorType(_FLOAT, WORD))


def _store(context: Any, builder: Any, kind: Any, vector: Any, *place: Any) -> None:
    pointer = item_pointer(context, builder, kind, *place)
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=4)


@intrinsic
def load(_: Any, lines: Any, line: Any, row: Any) -> Any:
    """The word of a line that starts at ``row``."""
    return _WIDE(lines, types.intp, types.intp), lambda context, builder, _, args: _load(context, builder, lines, *args)


@intrinsic
def store(_: Any, lines: Any, line: Any, row: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        _store(context, builder, lines, args[3], *args[:3])

    return types.void(lines, types.intp, types.intp, vector), build


@intrinsic
def add_to(_: Any, sums: Any, line: Any, vector: Any) -> Any:
    """Adds to a line of (count, WORD) ``sums``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        place = *args[:2], args[1].type(0)
        total = builder.fadd(_load(context, builder, sums, *place), args[2], flags=MAY_FUSE)
        _store(context, builder, sums, total, *place)

    return types.void(sums, types.intp, vector), build


@intrinsic
def filled(_: Any, value: Any) -> Any:
    return _WIDE(types.float32), lambda _, builder, __, args: broadcast(builder, args[0], WORD)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return types.float32(vector, types.intp), lambda _, builder, __, args: builder.extract_element(*args)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        (values,) = args
        width = vector.width
        while width := width // 2:
            masks = (ir.Constant(ir.VectorType(_INT, width), list(range(at, at + width))) for at in (0, width))
            values = builder.fadd(*(builder.shuffle_vector(values, values, mask) for mask in masks))
        return builder.extract_element(values, _INT(0))

    return types.float32(vector), build


@intrinsic
def plus_where(_: Any, vector: Any, word: Any, value: Any) -> Any:
    """``value`` added to the lanes whose bit is set."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        flags = builder.bitcast(args[1], ir.VectorType(ir.IntType(1), WORD))
        return builder.select(flags, builder.fadd(args[0], broadcast(builder, args[2], WORD)), args[0])

    return _WIDE(_WIDE, types.uint64, types.float32), build


@intrinsic
def root(_: Any, vector: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WORD}f32"), args)

    return _WIDE(_WIDE), build


@intrinsic
def _nearest_power(_: Any, exponent: Any) -> Any:
    """The whole number nearest to each exponent, and 2 to that power. Exponents lie from -126 to 0."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(builder.fsub(args[0], _constant(_FLOAT, WORD, 0.5)), ir.VectorType(_INT, WORD))
        bits = builder.shl(builder.add(whole, _constant(_INT, WORD, 127)), _constant(_INT, WORD, 23))
        parts = builder.sitofp(whole, args[0].type), builder.bitcast(bits, args[0].type)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_WIDE, 2)(_WIDE), build


@intrinsic
def _split(_: Any, positive: Any) -> Any:
    """A mantissa from sqrt(1/2) to sqrt(2), and the exponent."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.VectorType(_INT, WORD))
        places = _constant(_INT, WORD, 23)
        exponent = builder.ashr(builder.sub(bits, _constant(_INT, WORD, 0x3F3504F3)), places)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), args[0].type)
        return context.make_tuple(builder, signature.return_type, (mantissa, builder.sitofp(exponent, args[0].type)))

    return types.UniTuple(_WIDE, 2)(_WIDE), build


@helper
def exp(x: Any) -> Any:
    """The exponential, for x up to 0. LLVM would call the C library for each lane."""
    x = larger(x, -60.0)
    whole, power = _nearest_power(x * 1.4426950408889634)
    rest = x - whole * 0.693359375 + whole * 2.12194440e-4
    return power * (
        1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest * (1 / 120 + rest * (1 / 720))))))
    )


@helper
def log(x: Any) -> Any:
    mantissa, exponent = _split(x)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    return exponent * 0.6931471805599453 + ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@helper
def word_at(word: int, n_rows: int) -> tuple[int, Any]:
    """A word's first row, and 1 in the lanes that no earlier word had."""
    row = min(word * WORD, n_rows - WORD)
    return row, plus_where(filled(0), ~types.uint64(0) << types.uint64(word * WORD - row), 1)


@helper
def drain(sums: Any, totals: Any, piece: int) -> None:
    """Moves the first lines of ``sums`` to that piece's totals."""
    for line in range(totals.shape[1]):
        totals[piece, line] = total(load(sums, line, 0))
        store(sums, line, 0, filled(0))
