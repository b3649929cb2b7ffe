"""Launches that serve many series at once, with two uploads before them all and one download after."""

from __future__ import annotations

import math
import struct
from itertools import accumulate
from typing import Any

import numpy as np

from ..records import Array
from .launch import Module

_TILE_ROWS, _MOST_TILES = 32_768, 64


class Result:
    """A small array that kernels fill, and that is on the host once its batch has run."""

    def __init__(self, batch: Batch, first_word: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._words, self.first_word, self.shape, self.dtype = batch.downloaded, first_word, shape, np.dtype(dtype)

    @property
    def value(self) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, self._words[0], 8 * self.first_word).copy()


class Launch:
    """One kernel, and the jobs that it will serve. ``kernels/jobs.cuh`` has the layout."""

    def __init__(self, batch: Batch, module: Module, name: str) -> None:
        self._uploads, self._held, self.module, self.name = batch.uploads, batch.held, module, name
        self.blocks: list[int] = []
        self.words: list[int] = []
        self.uploaded: list[int] = []  # the words that are places in the upload, and then in the download
        self.downloaded: list[int] = []

    def add(self, *, blocks: Any = 0, threads: Any = 0, **given: Any) -> None:
        """A pointer takes a device array, a host array to upload, a ``Result`` or None."""
        fields, words = self.module.job_fields[self.name], self.words
        if len(given) != len(fields):
            raise TypeError(f"Kernel {self.name} takes {[field.name for field in fields]}, and got {list(given)}.")
        if not (blocks or threads):
            return
        self.blocks.append(blocks or -(-threads // self.module.threads))
        for field in fields:
            value = given[field.name]
            if not field.is_pointer:
                words.append(int(value) if field.dtype == np.int64 else struct.unpack("q", struct.pack("d", value))[0])
            elif value is None:
                words.append(0)
            elif isinstance(value, np.ndarray):
                self.uploaded.append(len(words))
                words.append(len(self._uploads))
                self._uploads += np.asarray(value, field.dtype).tobytes()
                self._uploads += bytes(-len(self._uploads) % 8)
            elif isinstance(value, Result) and (field.dtype is None or value.dtype == field.dtype):
                self.downloaded.append(len(words))
                words.append(8 * value.first_word)
            else:
                self.module.check(value, field.dtype, self.name, field.name)
                self._held.append(value)
                words.append(value.data.ptr)

    def table(self, upload: int, download: int) -> np.ndarray:
        jobs = np.array(self.words, np.int64)
        jobs[self.uploaded] += upload
        jobs[self.downloaded] += download
        return np.concatenate([[0, *accumulate(self.blocks)], jobs])


class Batch:
    def __init__(self, xp: Any) -> None:
        self._xp, self._n_words = xp, 0
        self._launches: list[Launch] = []
        self.uploads, self.downloaded = bytearray(), list[np.ndarray]()
        self.held: list[Array] = []  # a job has only their addresses

    def launch(self, module: Module, name: str) -> Launch:
        """Launches run in the order in which they were asked for."""
        self._launches.append(Launch(self, module, name))
        return self._launches[-1]

    def result(self, shape: tuple[int, ...], dtype: Any) -> Result:
        result = Result(self, self._n_words, shape, dtype)
        self._n_words += -(-math.prod(shape) * result.dtype.itemsize // 8)
        return result

    def run(self) -> None:
        xp, launches = self._xp, [launch for launch in self._launches if launch.blocks]
        upload = xp.asarray(np.frombuffer(self.uploads, np.int64).copy()) if self.uploads else None
        download = xp.empty(self._n_words, np.int64) if self._n_words else None
        addresses = [0 if each is None else each.data.ptr for each in (upload, download)]
        tables = [launch.table(*addresses) for launch in launches]
        all_tables, first = xp.asarray(np.concatenate(tables)) if tables else xp.empty(0), 0
        for launch, table in zip(launches, tables, strict=True):
            own, first = all_tables[first : first + len(table)], first + len(table)
            launch.module.over_blocks(launch.name, sum(launch.blocks), own, len(launch.blocks))
        self.downloaded.append(np.empty(0, np.int64) if download is None else download.get())
        self.held.clear()

    def products(
        self, launch: Launch, a: Array, b: Array | None = None, *, same_line: bool = False, **span: int
    ) -> Result:
        """Of the kernel ``products``: (lines of a, lines of b or 1, tiles), to be summed over the tiles."""
        n_b = 0 if b is None or same_line else len(b)
        span = {"a_first": 0, "b_first": 0, "count": a.shape[1], "step": 1} | span
        n_tiles = min(span["count"] // _TILE_ROWS + 1, _MOST_TILES)
        sums = self.result((len(a), max(n_b, 1), n_tiles), np.float64)
        sides = {
            "a": a,
            "n_a": len(a),
            "a_stride": a.shape[1],
            "b": b,
            "n_b": n_b,
            "b_stride": 0 if b is None else b.shape[1],
        }
        launch.add(blocks=math.prod(sums.shape), **sides, **span, n_tiles=n_tiles, sums=sums)
        return sums

    def gather(self, launch: Launch, lines: Array, rows: np.ndarray) -> Result:
        taken = self.result((*lines.shape[:-1], len(rows)), lines.dtype)
        shape = {"n_lines": math.prod(lines.shape[:-1]), "n_rows": lines.shape[-1], "width": lines.dtype.itemsize // 2}
        launch.add(threads=math.prod(taken.shape), lines=lines, **shape, rows=rows, n_taken=len(rows), taken=taken)
        return taken


def summed(products: Result) -> np.ndarray:
    return products.value.sum(axis=2)


class Device:
    """CuPy, and the modules of kernels, each compiled when it is first launched."""

    def __init__(self, cupy: Any, threads: int, bins: int) -> None:
        self.xp, self.threads, self.bins = cupy, threads, bins
        self.rows, self.balls, self.clustering, self.labels, self.lines, self.gaps = (
            Module(cupy, f"{name}.cu", threads) for name in ("rows", "balls", "clustering", "labels", "lines", "gaps")
        )
        self.tails = Module(cupy, "tails.cu", threads)
        self.hfs = Module(cupy, "hfs.cu", threads, BINS=bins)
        self._scans: dict[int, Module] = {}

    def scan(self, n_phases: int) -> Module:
        if n_phases not in self._scans:
            # Small blocks: a scan has only about N^(2/3) threads to spread over the multiprocessors.
            self._scans[n_phases] = Module(self.xp, "scan.cu", min(self.threads, 64), PHASES=n_phases)
        return self._scans[n_phases]

    def upload(self, arrays: list[np.ndarray], dtype: Any) -> list[Array]:
        """In one transfer. Each starts on a multiple of 256 bytes, as an array of its own would."""
        starts = [0, *accumulate(-(-array.size // 64) * 64 for array in arrays)]
        flat = np.zeros(starts[-1], dtype)
        for array, start in zip(arrays, starts, strict=False):
            flat[start : start + array.size].reshape(array.shape)[...] = array
        placed = self.xp.asarray(flat)
        return [
            placed[start : start + array.size].reshape(array.shape)
            for array, start in zip(arrays, starts, strict=False)
        ]
