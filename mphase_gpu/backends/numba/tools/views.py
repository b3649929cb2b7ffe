"""A kernel's view of a member: an array at an address. ``numba.carray`` does the same, but takes long to compile."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...records import WORD

_CACHE_LINE = 64  # bytes


def _array_at(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    array = context.make_array(kind)(context, builder)
    size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [builder.mul(size, shape[-1]), size][-kind.ndim :]
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()  # noqa: SLF001 (the way that Numba's guide to extensions returns a structure)


def _view_of(n_axes: int, dtype: Any) -> tuple[Any, Any]:
    kind = types.Array(dtype.dtype, n_axes, "C")

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address, length, *others = args[:-1]
        length = builder.select(cgutils.is_null(builder, address), length.type(0), length)
        return _array_at(context, builder, kind, address, [length, *others])

    return kind(types.int64, *[types.intp] * n_axes, dtype), build


@intrinsic
def lines_at(_: Any, address: Any, height: Any, width: Any, dtype: Any) -> Any:
    """(height, width). A member that is absent has no lines."""
    return _view_of(2, dtype)


@intrinsic
def line_at(_: Any, address: Any, width: Any, dtype: Any) -> Any:
    """(width,). A member that is absent has no cells."""
    return _view_of(1, dtype)


@intrinsic
def aligned(_: Any, lines: Any) -> Any:
    """Move (count, WORD) lines to start on a cache line, at the cost of one. A vector across two is half as quick."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array = context.make_array(lines)(context, builder, args[0])
        index = context.get_value_type(types.intp)
        address = builder.add(builder.ptrtoint(array.data, index), index(_CACHE_LINE - 1))
        count = builder.sub(builder.extract_value(array.shape, 0), index(1))
        return _array_at(context, builder, lines, builder.and_(address, index(-_CACHE_LINE)), [count, index(WORD)])

    return lines(lines), build
