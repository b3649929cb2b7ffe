"""The CUDA backend: cuML for the balls of a single or long series, and our own kernels for all else."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...support.host import serial_blas
from .. import requests as asks
from ..groups import Ragged
from ..records import Array
from . import balls, blanks, chain, clustering, hfs, labels, lags, lines, memory, rows
from .batch import Device

_OPERATIONS: dict[type, Callable[[Device, Any], Any]] = {
    asks.Survey: rows.survey,
    asks.Correlate: blanks.correlate,
    asks.Fill: blanks.fill,
    asks.Scale: rows.scale,
    asks.FindUsable: rows.find_usable,
    asks.Take: rows.take,
    asks.Expand: rows.expand,
    asks.Gather: rows.gather,
    asks.GrowBalls: balls.grow_balls,
    asks.CountBlocks: balls.count_blocks,
    asks.Membership: balls.membership,
    asks.BallEvidence: balls.ball_evidence,
    asks.Segment: hfs.segment,
    asks.Switches: lambda *_: None,  # Assign adds the stretches up in any order
    asks.DenseAt: clustering.dense_at,
    asks.Assign: clustering.assign,
    asks.Contingency: clustering.contingency,
    asks.LabelBlocks: labels.label_blocks,
    asks.Relabel: labels.relabel,
    asks.Start: labels.start,
    asks.ArgMax: labels.arg_max,
    asks.Lasting: labels.lasting,
    asks.Moments: labels.moments,
    asks.Features: lines.features,
    asks.Pyramid: lines.pyramid,
    asks.Logits: lines.logits,
    asks.Tails: lines.tails,
    asks.Regress: lines.regress,
    asks.BlockSquares: lines.block_squares,
    asks.Affine: lines.affine,
    asks.Scatter: lags.scatter,
    asks.Depend: lags.depend,
    asks.Smooth: chain.smooth,
    asks.Filter: chain.forward,
}


class CudaBackend:
    name = "cuda"

    def __init__(self, threads: int = 256, bins: int = hfs.BINS) -> None:
        import cupy

        memory.import_keeping_allocator(cupy, "cuml")
        self.xp: Any = cupy
        self._device = Device(cupy, threads, bins)

    def run(self, request: Any) -> Any:
        try:
            return _OPERATIONS[type(request)](self._device, request)
        except (MemoryError, RuntimeError) as error:
            if not memory.ran_out(error):
                raise
        # Out here the failed attempt's arrays are gone, and what they held can go back to the device.
        memory.release(self.xp)
        try:
            return _OPERATIONS[type(request)](self._device, request)
        except RuntimeError as error:
            raise MemoryError(f"The GPU ran out of memory ({error}).") if memory.ran_out(error) else error from None

    def place(self, arrays: Sequence[Array], dtype: Any = None) -> list[Array]:
        return rows.place(self._device, arrays, np.dtype(dtype or np.float64))

    def fetch(self, values: Ragged) -> list[np.ndarray]:
        return rows.fetch(self._device, values)

    @contextmanager
    def session(self, rows: Array = None) -> Iterator[None]:
        with serial_blas(), memory.session(self.xp, rows):
            yield

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def free_bytes(self) -> int:
        return memory.free_bytes(self.xp)
