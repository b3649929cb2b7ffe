"""A file of named arrays: an Arrow IPC table of one row, each of whose cells is a list.

It is mapped into memory, so an update reads only the rows that it needs. Each block of an array has a checksum, which
is tested when the block is first read. The cell HEAD describes the arrays, and the manifest has its checksum.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from zlib_ng.zlib_ng import crc32

from .paging import fetch

_HEAD, _CHECKSUMS = "(head)", "(checksums)"
_BLOCK = 4096  # numbers
_NARROWER: dict[type, tuple[type, ...]] = {
    np.float64: (np.uint16, np.float32),
    np.int64: (np.uint16, np.int32),
    np.int32: (np.uint16,),
    np.int16: (np.int8,),
}


class DamagedStoreError(ValueError):
    pass


class Label(NamedTuple):
    """How the manifest knows a file."""

    name: str
    size: int
    checksum: int


def _checksums(flat: np.ndarray) -> list[int]:
    return [crc32(flat[start : start + _BLOCK].data) for start in range(0, len(flat), _BLOCK)]


def _fits_in(narrow: type, values: np.ndarray) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        narrowed: np.ndarray = values.astype(narrow)
    return narrowed if (narrowed == values).all() or np.array_equal(narrowed, values, equal_nan=True) else None


def _narrowed(flat: np.ndarray) -> np.ndarray:
    """The numbers in fewer bytes where that loses nothing, as with volume, phases and row numbers."""
    if flat.dtype == bool:
        return flat.view(np.uint8)
    sample = flat[:: len(flat) // 256 + 1]
    for narrow in _NARROWER.get(flat.dtype.type, ()) if len(flat) >= _BLOCK else ():
        if _fits_in(narrow, sample) is not None and (narrowed := _fits_in(narrow, flat)) is not None:
            return narrowed
    return flat


def as_table(arrays: Mapping[str, np.ndarray], facts: Any) -> tuple[pa.RecordBatch, int]:
    """The arrays as a record batch, and the checksum of its head. ``facts`` are anything that JSON holds."""
    flats = {name: _narrowed(np.ascontiguousarray(array).reshape(-1)) for name, array in arrays.items()}
    described, checksums = {}, list[int]()
    for name, array in arrays.items():
        described[name] = [array.dtype.str, array.shape, len(checksums)]
        checksums += _checksums(flats[name])
    head = json.dumps({"facts": facts, "arrays": described}, default=vars).encode()
    flats |= {_HEAD: np.frombuffer(head, np.uint8), _CHECKSUMS: np.array(checksums, np.uint32)}
    cells = [pa.LargeListArray.from_arrays(pa.array([0, len(flat)]), pa.array(flat)) for flat in flats.values()]
    return pa.record_batch(cells, list(flats)), crc32(head)


class StoredArray:
    """A flat array that checks the blocks that are taken from it, by a slice or by rows."""

    def __init__(self, flat: np.ndarray, dtype: str, checksums: np.ndarray, damaged: Callable[[], Exception]) -> None:
        self._flat, self._checksums, self._damaged = flat, checksums, damaged
        self.dtype = np.dtype(dtype)
        self._checked = set[int]()

    def __len__(self) -> int:
        return len(self._flat)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if len(self._checked) < len(self._checksums):
            self._check([block for block in self._blocks_of(rows) if block not in self._checked])
        return self._flat[rows].astype(self.dtype, copy=False)

    def _blocks_of(self, rows: slice | np.ndarray) -> Iterable[int]:
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self._flat))
            return range(start // _BLOCK, -(-stop // _BLOCK) * (stop > start))
        is_needed = np.zeros(len(self._checksums), bool)
        is_needed[rows // _BLOCK] = True
        return np.flatnonzero(is_needed).tolist()

    def _check(self, blocks: list[int]) -> None:
        """All the blocks are asked for before the first is waited for."""
        needed = set(blocks)
        firsts, lasts = ([block for block in blocks if block + step not in needed] for step in (-1, 1))
        for first, last in zip(firsts, lasts, strict=True):
            fetch(self._flat[first * _BLOCK : (last + 1) * _BLOCK])
        for block in blocks:
            if crc32(self._flat[block * _BLOCK : (block + 1) * _BLOCK].data) != self._checksums[block]:
                raise self._damaged()
        self._checked |= needed

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self[rows]


class ArrayFile:
    def __init__(self, label: Label, content: pa.Buffer, where: object) -> None:
        self.label, self.content, self._where = label, content, where
        try:
            self._table = pa.ipc.open_file(content).get_batch(0)
            self._table.validate(full=True)
            head = fetch(self._cell(_HEAD)).tobytes()
            self._checksums = fetch(self._cell(_CHECKSUMS))
        except (pa.ArrowException, OSError, LookupError, ValueError, AttributeError):
            raise self._damaged() from None
        if content.size != label.size or crc32(head) != label.checksum:
            raise self._damaged()
        self._head = head
        self._parsed: dict[str, Any] | None = None

    def _damaged(self) -> DamagedStoreError:
        return damaged(self._where, f"{self.label.name} is not as it was written")

    def _cell(self, name: str) -> np.ndarray:
        return self._table.column(name).values.to_numpy()

    @property
    def _described(self) -> dict[str, Any]:
        self._parsed = self._parsed or json.loads(self._head)
        return self._parsed

    @property
    def facts(self) -> Any:
        return self._described["facts"]

    def names(self, prefix: str) -> list[str]:
        """The names of the arrays that begin so, without that beginning."""
        return [name.removeprefix(prefix) for name in self._described["arrays"] if name.startswith(prefix)]

    def flat(self, name: str) -> StoredArray:
        dtype, shape, first_block = self._described["arrays"][name]
        try:
            cell = self._cell(name)
        except (pa.ArrowException, LookupError, AttributeError):
            raise self._damaged() from None
        n_blocks = -(-len(cell) // _BLOCK)
        checksums = self._checksums[first_block:][:n_blocks]
        if len(cell) != math.prod(shape) or len(checksums) != n_blocks:
            raise self._damaged()
        return StoredArray(cell, dtype, checksums, self._damaged)

    def __getitem__(self, name: str) -> np.ndarray:
        """Whole, and read-only."""
        return self.flat(name)[:].reshape(self._described["arrays"][name][1])


def damaged(where: object, cause: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"The store in {where} is damaged: {cause}. Restore it from a copy, or decode the whole histories again "
        "with --overwrite."
    )
