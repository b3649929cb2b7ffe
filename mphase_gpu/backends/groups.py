"""Arrays with a leading axis of members, and records of them.

A member is a series, or one start on a series. Small things are NumPy arrays of shape (members, ...) on the host.
What has a length of its own for each member is a ``Ragged`` on the device. A record (a dataclass or a named tuple) of
such arrays is a group, and its other fields hold for every member.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

Array = Any  # a NumPy or a CuPy array
_Group = TypeVar("_Group")
_ALIGNMENT = 64  # bytes
_ORIGIN = np.zeros(1, np.int64)


def _address(array: Array) -> int:
    return array.ctypes.data if isinstance(array, np.ndarray) else array.data.ptr


class _Arena:
    """One allocation, which lives while any member points into it."""

    __slots__ = ("address", "flat")

    def __init__(self, flat: Array) -> None:
        self.flat = flat
        self.address = _address(flat)


class ForAll:
    """A host array that holds for every member, and so has no axis of them."""

    __slots__ = ("values",)

    def __init__(self, values: np.ndarray) -> None:
        self.values = values


class Ragged:
    """One C-contiguous array for each member, of shape (height, its width), or (its width,) if ``height`` is 0.

    Members are only addresses, so choosing and replacing them copies nothing. One at address 0 is absent.
    """

    __slots__ = ("addresses", "arenas", "dtype", "height", "widths")

    def __init__(self, arenas: np.ndarray, addresses: np.ndarray, widths: np.ndarray, height: int, dtype: Any) -> None:
        self.arenas, self.addresses, self.widths = arenas, addresses, widths
        self.height = height
        self.dtype = np.dtype(dtype)

    @classmethod
    def within(cls, flat: Array, starts: np.ndarray, widths: np.ndarray, height: int = 0) -> Ragged:
        arenas = np.empty(len(widths), object)
        arenas.fill(arena := _Arena(flat))
        return cls(arenas, arena.address + starts * flat.dtype.itemsize, widths, height, flat.dtype)

    @classmethod
    def empty(cls, xp: Any, widths: np.ndarray, height: int, dtype: Any = np.float32) -> Ragged:
        step = _ALIGNMENT // np.dtype(dtype).itemsize
        if len(widths) == 1:  # a single fit asks dozens of times
            size = (widths.item() * (height or 1) // step + 1) * step
            return cls.within(xp.empty(size, dtype), _ORIGIN, widths, height)
        sizes = (widths * (height or 1) // step + 1) * step
        ends = np.add.accumulate(sizes)
        return cls.within(xp.empty(int(ends[-1]), dtype), ends - sizes, widths, height)

    @classmethod
    def absent(cls, widths: np.ndarray, height: int, dtype: Any = np.float32) -> Ragged:
        return cls(np.full(len(widths), None), np.zeros(len(widths), np.int64), widths, height, dtype)

    @classmethod
    def of(cls, arrays: Sequence[Array]) -> Ragged:
        """Make one from C-contiguous arrays of one kind, which are not copied."""
        arenas = [_Arena(array.reshape(-1)) for array in arrays]
        addresses, widths = np.array(
            [[arena.address for arena in arenas], [array.shape[-1] for array in arrays]], np.int64
        )
        return cls(
            np.array(arenas, object), addresses, widths, arrays[0].shape[0] * (arrays[0].ndim - 1), arrays[0].dtype
        )

    @classmethod
    def of_stack(cls, stack: Array) -> Ragged:
        """Make one from one C-contiguous array with a leading axis of members, which is not copied."""
        count = len(stack)
        flat = stack.reshape(-1)
        starts = np.arange(0, flat.size, flat.size // count)
        return cls.within(flat, starts, np.array([stack.shape[-1]] * count), stack.shape[1] * (stack.ndim - 2))

    @classmethod
    def repeated(cls, array: Array, count: int) -> Ragged:
        """``count`` members that are all the same array."""
        return cls.of([array])[np.zeros(count, np.int64)]

    def stack(self) -> np.ndarray:
        """(members, height, width), of members of one width on the host. It may be a view, so only read it."""
        shape = (self.height, self.widths.item(0)) if self.height else (self.widths.item(0),)
        if len(self) == 1:
            return self[0][None]
        size = math.prod(shape)
        parts = []
        for arena in set(self.arenas.tolist()):
            is_within = self.arenas == arena
            starts = (self.addresses[is_within] - arena.address) // self.dtype.itemsize
            step = self.dtype.itemsize
            shape_of_all = (len(arena.flat) - size + 1, size)
            from_each_cell = np.ndarray(shape_of_all, self.dtype, arena.flat, strides=(step, step))
            parts.append((is_within, from_each_cell[starts]))
        if len(parts) == 1:
            return parts[0][1].reshape(len(self), *shape)
        stack = np.empty((len(self), size), self.dtype)
        for is_within, part in parts:
            stack[is_within] = part
        return stack.reshape(len(self), *shape)

    def __len__(self) -> int:
        return len(self.widths)

    def __getitem__(self, members: Any) -> Any:
        """One member's array, or None; or those members as another ``Ragged``."""
        if not isinstance(members, int):
            return Ragged(self.arenas[members], self.addresses[members], self.widths[members], self.height, self.dtype)
        if (arena := self.arenas[members]) is None:
            return None
        start = (self.addresses.item(members) - arena.address) // self.dtype.itemsize
        width = self.widths.item(members)
        flat = arena.flat[start : start + width * (self.height or 1)]
        return flat.reshape(self.height, width) if self.height else flat

    def lines(self, first: int | np.ndarray, count: int) -> Ragged:
        """``count`` lines from the ``first``; with a count of 0, that one line as a flat array."""
        return Ragged(
            self.arenas, self.addresses + first * self.dtype.itemsize * self.widths, self.widths, count, self.dtype
        )

    def cut_to(self, widths: np.ndarray) -> Ragged:
        """The start of each flat array."""
        return Ragged(self.arenas, self.addresses, widths, 0, self.dtype)


def _fields(kind: type) -> Collection[str]:
    """The field names of a dataclass or a named tuple. Anything else has none."""
    return getattr(kind, "__dataclass_fields__", None) or getattr(kind, "_fields", ())


def mapped(leaf: Callable[..., Any], first: Any, *others: Any) -> Any:
    """``leaf`` of the arrays that stand in one place of several groups."""
    kind = type(first)
    if kind is np.ndarray or kind is Ragged or kind is list:
        return leaf(first, *others)
    if names := _fields(kind):
        return kind(*[mapped(leaf, *[getattr(group, name) for group in (first, *others)]) for name in names])
    return first


def _count(group: Any) -> int:
    """The number of a group's members, or 0 if it holds no array."""
    kind = type(group)
    if kind is np.ndarray or kind is Ragged or kind is list:
        return len(group)
    for name in _fields(kind):
        if count := _count(getattr(group, name)):
            return count
    return 0


def take(group: _Group, members: Any) -> _Group:
    """Pick members by their places or a mask. A single ``int`` gives that member's record, with no leading axis.

    All members in their order are the group itself, and no copy.
    """
    if not (is_one := isinstance(members, int)):
        members = members.nonzero()[0] if members.dtype == bool else members
        if len(members) == _count(group) and members.tolist() == [*range(len(members))]:
            return group
    return mapped(
        lambda part: part[members] if is_one or type(part) is not list else [part[at] for at in members], group
    )


def apart(group: Any, count: int) -> list[Any]:
    """Each member's own record: ``take`` for all of them, in far fewer calls."""
    kind = type(group)
    if kind is np.ndarray:
        return group.tolist() if group.ndim == 1 else list(group)
    if kind is Ragged or kind is list:
        return [group[member] for member in range(count)]
    if names := _fields(kind):
        return list(map(kind, *[apart(getattr(group, name), count) for name in names]))
    return [group] * count


def joined(groups: Sequence[_Group]) -> _Group:
    def leaf(*parts: Any) -> Any:
        if type(parts[0]) is not Ragged:
            return np.concatenate(parts)
        columns = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("arenas", "addresses", "widths")
        )
        return Ragged(next(columns), next(columns), next(columns), parts[0].height, parts[0].dtype)

    return groups[0] if len(groups) == 1 else mapped(leaf, *groups)


def replaced(group: _Group, mask: np.ndarray, part: _Group) -> _Group:
    """The group with ``part`` in place of the members that ``mask`` marks."""

    def leaf(old: Any, new: Any) -> Any:
        if type(old) is Ragged:
            columns = (leaf(getattr(old, name), getattr(new, name)) for name in ("arenas", "addresses", "widths"))
            return Ragged(next(columns), next(columns), next(columns), old.height, old.dtype)
        old = old.copy()
        old[mask] = new
        return old

    return part if mask.all() else mapped(leaf, group, part)


def where(mask: np.ndarray, change: Callable[[_Group], _Group], group: _Group) -> _Group:
    """``change`` of the members that ``mask`` marks, and the others as they are."""
    return replaced(group, mask, change(take(group, mask))) if mask.any() else group


def stacked(records: Sequence[Any]) -> Any:
    """Records of host arrays and numbers, each with no leading axis, as one group."""
    kind = type(records[0])
    if names := _fields(kind):
        return kind(*[stacked([getattr(record, name) for record in records]) for name in names])
    return None if records[0] is None else np.array(records, order="C")


def alike(keys: np.ndarray) -> Iterator[np.ndarray]:
    """A mask for each value among the members' ``keys``."""
    return (keys == key for key in sorted(set(keys.tolist())))
