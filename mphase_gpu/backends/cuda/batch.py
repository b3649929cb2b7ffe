"""Launches that serve a whole group, with two uploads before them all and one download after.

A kernel takes a table with a job for each member. The table is filled a column at a time, so the host's work does not
grow with the members. ``kernels/jobs.cuh`` has the layout.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..groups import Ragged
from ..records import Array
from .launch import Module

_TILE_ROWS, _MOST_TILES = 32_768, 64
_DIRECT = 1 << 18  # cells; a larger array is uploaded from where it lies


class Result:
    """A small (members, ...) array that kernels fill, and that is on the host once its batch has run."""

    def __init__(self, batch: Batch, first_word: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._words, self.first_word, self.shape, self.dtype = batch.downloaded, first_word, shape, np.dtype(dtype)

    @property
    def value(self) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, self._words[0], 8 * self.first_word).copy()

    @property
    def total(self) -> np.ndarray:
        """Over the last axis of tiles, in order, so that the zeros of a shorter member change no bit."""
        return self.value.cumsum(axis=-1)[..., -1]


def tiles_for(count: np.ndarray) -> dict[str, Any]:
    """A long sum is cut into tiles, by its own length alone."""
    n_tiles = np.minimum(count // _TILE_ROWS + 1, _MOST_TILES)
    return {"n_tiles": n_tiles, "most_tiles": int(n_tiles.max())}


class Batch:
    def __init__(self, device: Device, n_members: int) -> None:
        self._device, self._members, self._n_words = device, np.arange(n_members), 0
        self._launches: list[tuple[Module, str, np.ndarray, np.ndarray, list[int], list[int]]] = []
        self._uploads, self.downloaded = bytearray(), list[np.ndarray]()
        self._held: list[Any] = []  # a job has only their addresses

    def launch(self, module: Module, name: str, *, blocks: Any = 0, threads: Any = 0, **given: Any) -> None:
        """Launches run in this order. A number is one for all members, or an array of one for each.

        A pointer takes a ``Ragged``, a ``Result``, a host array of members, one device array for all, or None.
        """
        fields, members = module.job_fields[name], self._members
        if len(given) != len(fields):
            raise TypeError(f"Kernel {name} takes {[field.name for field in fields]}, and got {list(given)}.")
        jobs, uploaded, downloaded = np.zeros((len(members), len(fields)), np.int64), [], []
        for column, field in enumerate(fields):
            value = given[field.name]
            if not field.is_pointer:
                (jobs if field.dtype == np.int64 else jobs.view(np.float64))[:, column] = value
            elif isinstance(value, np.ndarray):
                cells = np.asarray(value, field.dtype).tobytes()
                jobs[:, column] = len(self._uploads) + members * (len(cells) // len(value))
                self._uploads += cells + bytes(-len(cells) % 8)
                uploaded.append(column)
            elif isinstance(value, Result | Ragged) and field.dtype is not None and value.dtype != field.dtype:
                raise TypeError(f"Kernel {name} needs {field.name} as {field.dtype}, not {value.dtype}.")
            elif isinstance(value, Result):
                jobs[:, column] = 8 * value.first_word + members * (math.prod(value.shape[1:]) * value.dtype.itemsize)
                downloaded.append(column)
            elif isinstance(value, Ragged):
                jobs[:, column] = value.addresses
            elif value is not None:
                module.check(value, field.dtype, name, field.name)
                jobs[:, column] = value.data.ptr
        self._held.append(given)
        starts = np.zeros(len(members) + 1, np.int64)
        starts[1:] = blocks - (-threads // module.threads)
        if starts.cumsum(out=starts)[-1]:
            self._launches.append((module, name, starts, jobs, uploaded, downloaded))

    def empty(self, widths: np.ndarray, height: int = 0, dtype: Any = np.float32) -> Ragged:
        return Ragged.empty(self._device.xp, widths, height, dtype)

    def result(self, *shape: int, dtype: Any = np.float64) -> Result:
        result = Result(self, self._n_words, (len(self._members), *shape), dtype)
        self._n_words += -(-math.prod(result.shape) * result.dtype.itemsize // 8)
        return result

    def run(self) -> None:
        xp, tables = self._device.xp, []
        upload = xp.asarray(np.frombuffer(self._uploads, np.int64).copy()) if self._uploads else None
        download = xp.empty(self._n_words, np.int64) if self._n_words else None
        for _, _, starts, jobs, *columns in self._launches:
            for own, base in zip(columns, (upload, download), strict=True):
                if base is not None:
                    jobs[:, own] += base.data.ptr
            tables += [starts, jobs.ravel()]
        all_tables, first = xp.asarray(np.concatenate(tables)) if tables else xp.empty(0), 0
        for module, name, starts, jobs, _, _ in self._launches:
            own, first = all_tables[first : first + starts.size + jobs.size], first + starts.size + jobs.size
            module.over_blocks(name, int(starts[-1]), own, len(jobs))
        self.downloaded.append(np.empty(0, np.int64) if download is None else download.get())
        self._held.clear()

    def products(self, a: Ragged, b: Ragged | None = None, *, same_line: bool = False, **span: Any) -> Result:
        """Of the kernel ``products``. Its ``total`` is (members, lines of a, lines of b or 1)."""
        n_b = 0 if b is None or same_line else b.height
        span = {"a_first": 0, "b_first": 0, "count": a.widths, "step": 1} | span
        tiles = tiles_for(np.asarray(span["count"]))
        sums = self.result(a.height, max(n_b, 1), tiles["most_tiles"])
        sides = {"a": a, "n_a": a.height, "a_stride": a.widths, "b": b, "n_b": n_b, "b_stride": (b or a).widths}
        self.launch(
            self._device.lines, "products", blocks=math.prod(sums.shape[1:]), **sides, **span, **tiles, sums=sums
        )
        return sums


class Device:
    """CuPy, and the modules of kernels, each compiled when it is first launched."""

    def __init__(self, cupy: Any, threads: int, bins: int) -> None:
        self.xp, self.threads, self.bins = cupy, threads, bins
        self.rows, self.balls, self.clustering, self.labels, self.lines, self.gaps = (
            Module(cupy, f"{name}.cu", threads) for name in ("rows", "balls", "clustering", "labels", "lines", "gaps")
        )
        self.tails, self.lags, self.blanks, self.lasting = (
            Module(cupy, f"{name}.cu", threads) for name in ("tails", "lags", "blanks", "lasting")
        )
        self.hfs = Module(cupy, "hfs.cu", threads, BINS=bins)
        self._scans: dict[int, Module] = {}

    def scan(self, n_phases: int) -> Module:
        if n_phases not in self._scans:
            # Small blocks: a scan has only about N^(2/3) threads to spread over the multiprocessors.
            self._scans[n_phases] = Module(self.xp, "scan.cu", min(self.threads, 64), PHASES=n_phases)
        return self._scans[n_phases]

    def upload(self, arrays: list[np.ndarray], dtype: Any) -> list[Array]:
        """Small ones in one transfer. Each starts on a multiple of 64 cells."""
        sizes = np.array([0, *(0 if array.size > _DIRECT else -(-array.size // 64) * 64 for array in arrays)])
        starts = sizes.cumsum().tolist()
        flat = np.zeros(starts[-1], dtype)
        for array, start in zip(arrays, starts, strict=False):
            if array.size <= _DIRECT:
                flat[start : start + array.size].reshape(array.shape)[...] = array
        placed = self.xp.asarray(flat)
        return [
            placed[start : start + array.size].reshape(array.shape)
            if array.size <= _DIRECT
            else self.xp.asarray(np.ascontiguousarray(array, dtype))
            for array, start in zip(arrays, starts, strict=False)
        ]
