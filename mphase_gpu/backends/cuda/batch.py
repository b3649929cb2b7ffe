"""Launches that serve a whole group, with two uploads before them all and one download after.

A kernel takes a table with a job for each member. The table is filled a column at a time, so the host's work does not
grow with the members. ``kernels/jobs.cuh`` has the layout.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..groups import ForAll, Ragged
from ..records import Array
from .launch import Module

_TILE_ROWS, _MOST_TILES = 32_768, 64
_DIRECT = 1 << 18  # cells; a larger array is uploaded from where it lies


class Result:
    """A small (members, ...) array that kernels fill, and that is on the host once its batch has run."""

    def __init__(self, batch: Batch, first_word: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._words = batch.downloaded
        self.first_word = first_word
        self.shape = shape
        self.dtype = np.dtype(dtype)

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


class _Launch(NamedTuple):
    """Most fields of member m's job are ``firsts + m * steps``, counted from where the upload or download lies."""

    module: Module
    name: str
    blocks: Any  # of each member
    firsts: list[int]
    steps: list[int]
    uploaded: list[int]  # places among the fields, as is the next
    downloaded: list[int]
    columns: list[tuple[int, np.ndarray]]  # the other fields


class Batch:
    def __init__(self, device: Device, n_members: int) -> None:
        self._device, self._n_members, self._n_words = device, n_members, 0
        self._launches: list[_Launch] = []
        self._uploads = bytearray()
        self.downloaded = list[np.ndarray]()
        self._held: list[Any] = []  # a job has only their addresses

    def launch(self, module: Module, name: str, *, blocks: Any = 0, threads: Any = 0, **given: Any) -> None:
        """Launches run in this order. A number is one for all members, or an array of one for each.

        A pointer takes a ``Ragged``, a ``Result``, a host array of members, ``ForAll``, one device array for all, or
        None.
        """
        if len(given) != len(fields := module.job_fields[name]):
            raise TypeError(f"Kernel {name} takes {[field.name for field in fields]}, and got {list(given)}.")
        firsts = [0] * len(fields)
        steps = [0] * len(fields)
        uploaded = []
        downloaded = []
        columns = []
        for at, field in enumerate(fields):
            kind = type(value := given[field.name])
            if not field.is_pointer:
                value = np.asarray(value, np.float64).view(np.int64) if field.is_double else value
                if isinstance(value, np.ndarray):
                    columns.append((at, value))
                else:
                    firsts[at] = value
            elif kind is Ragged or kind is Result:
                if field.dtype is not None and value.dtype != field.dtype:
                    raise TypeError(f"Kernel {name} needs {field.name} as {field.dtype}, not {value.dtype}.")
                if kind is Ragged:
                    columns.append((at, value.addresses))
                else:
                    firsts[at] = 8 * value.first_word
                    steps[at] = math.prod(value.shape[1:]) * value.dtype.itemsize
                    downloaded.append(at)
            elif kind is ForAll or isinstance(value, np.ndarray):
                cells = np.ascontiguousarray(value.values if kind is ForAll else value, field.dtype)
                firsts[at] = len(self._uploads)
                steps[at] = 0 if kind is ForAll else cells.nbytes // len(cells)
                self._uploads += cells.data
                self._uploads += bytes(-cells.nbytes % 8)
                uploaded.append(at)
            elif value is not None:
                module.check(value, field.dtype, name, field.name)
                firsts[at] = value.data.ptr
        self._held.append(given)
        blocks = blocks - (-threads // module.threads)
        self._launches.append(_Launch(module, name, blocks, firsts, steps, uploaded, downloaded, columns))

    def empty(self, widths: np.ndarray | int, height: int = 0, dtype: Any = np.float32) -> Ragged:
        widths = widths if isinstance(widths, np.ndarray) else np.full(self._n_members, widths)
        return Ragged.empty(self._device.xp, widths, height, dtype)

    def result(self, *shape: int, dtype: Any = np.float64) -> Result:
        result = Result(self, self._n_words, (self._n_members, *shape), dtype)
        self._n_words += -(-math.prod(result.shape) * result.dtype.itemsize // 8)
        return result

    def _tables(self, upload: Array, download: Array) -> tuple[np.ndarray, list[int]]:
        """Each launch's first blocks and jobs, one after another; and where each launch's part begins."""
        count = self._n_members
        cuts = [0, *accumulate(count + 1 + count * len(launch.firsts) for launch in self._launches)]
        tables = np.zeros(cuts[-1], np.int64)
        members = np.arange(count)[:, None]
        for launch, (start, stop) in zip(self._launches, pairwise(cuts), strict=True):
            ends = tables[start + 1 : start + count + 1]
            jobs = tables[start + count + 1 : stop].reshape(count, -1)
            ends[:] = launch.blocks
            np.add.accumulate(ends, out=ends)
            for places, base in ((launch.uploaded, upload), (launch.downloaded, download)):
                for at in places if base is not None else ():
                    launch.firsts[at] += base.data.ptr
            jobs[:] = launch.firsts
            if count > 1 and (launch.uploaded or launch.downloaded):
                jobs += members * launch.steps
            for at, values in launch.columns:
                jobs[:, at] = values
        return tables, cuts

    def run(self) -> None:
        xp = self._device.xp
        upload = xp.asarray(np.frombuffer(self._uploads, np.int64)) if self._uploads else None
        download = xp.empty(self._n_words, np.int64) if self._n_words else None
        tables, cuts = self._tables(upload, download)
        on_device = xp.asarray(tables)
        for launch, (start, stop) in zip(self._launches, pairwise(cuts), strict=True):
            if n_blocks := tables.item(start + self._n_members):
                launch.module.over_blocks(launch.name, n_blocks, on_device[start:stop], self._n_members)
        self.downloaded.append(np.empty(0, np.int64) if download is None else download.get())
        self._held.clear()

    def products(self, a: Ragged, b: Ragged | None = None, *, same_line: bool = False, **span: Any) -> Result:
        """Queue the kernel ``products``, whose ``total`` is (members, lines of a, lines of b or 1)."""
        n_b = 0 if b is None or same_line else b.height
        span = {"a_first": 0, "b_first": 0, "count": a.widths, "step": 1} | span
        tiles = tiles_for(np.asarray(span["count"]))
        sums = self.result(a.height, max(n_b, 1), tiles["most_tiles"])
        sides = {"a": a, "n_a": a.height, "a_stride": a.widths, "b": b, "n_b": n_b, "b_stride": (b or a).widths}
        self.launch(
            self._device.lines, "products", blocks=math.prod(sums.shape[1:]), **sides, **span, **tiles, sums=sums
        )
        return sums


def alone_in_a_batch(launch: Callable[[Device, Batch, Any], Ragged]) -> Callable[[Device, Any], Ragged]:
    """Serves a request by launches that other requests also make as a part of theirs."""

    def serve(device: Device, request: Any) -> Ragged:
        batch = Batch(device, len(request[0]))
        out = launch(device, batch, request)
        batch.run()
        return out

    return serve


class Device:
    """CuPy, and the modules of kernels, each compiled when it is first launched."""

    def __init__(self, cupy: Any, threads: int, bins: int) -> None:
        self.xp, self.threads, self.bins = cupy, threads, bins
        self.axes = Module(cupy, "axes.cu", threads)
        self.balls = Module(cupy, "balls.cu", threads)
        self.blanks = Module(cupy, "blanks.cu", threads)
        self.clustering = Module(cupy, "clustering.cu", threads)
        self.counting = Module(cupy, "counting.cu", threads)
        self.gaps = Module(cupy, "gaps.cu", threads)
        self.labels = Module(cupy, "labels.cu", threads)
        self.lags = Module(cupy, "lags.cu", threads)
        self.lasting = Module(cupy, "lasting.cu", threads)
        self.lines = Module(cupy, "lines.cu", threads)
        self.newton = Module(cupy, "newton.cu", threads)
        self.rows = Module(cupy, "rows.cu", threads)
        self.samples = Module(cupy, "samples.cu", threads)
        self.tails = Module(cupy, "tails.cu", threads)
        self.hfs = Module(cupy, "hfs.cu", threads, BINS=bins)
        self._scans: dict[int, Module] = {}

    def scan(self, n_phases: int) -> Module:
        if n_phases not in self._scans:
            # Small blocks: a scan has only about N^(2/3) threads to spread over the multiprocessors.
            self._scans[n_phases] = Module(self.xp, "scan.cu", min(self.threads, 64), PHASES=n_phases)
        return self._scans[n_phases]

    def upload(self, arrays: list[np.ndarray], dtype: Any) -> list[Array]:
        """Small ones in one transfer. Each starts on a multiple of 64 cells.

        A frame's values lie by column, and the device turns a large one faster than the host does.
        """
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
            else self.xp.ascontiguousarray(self.xp.asarray(np.asarray(array, dtype)))
            for array, start in zip(arrays, starts, strict=False)
        ]
