"""The CUDA backend: cuML for the balls, and our own kernels for every other request."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...support.host import serial_blas
from .. import requests as asks
from ..records import Array
from . import balls, chain, clustering, hfs, labels, lines, memory, rows
from .batch import Device

_OPERATIONS: dict[type, Callable[..., list[Any]]] = {
    asks.Place: rows.place,
    asks.Survey: rows.survey,
    asks.Scale: rows.scale,
    asks.Gather: rows.gather,
    asks.GrowBalls: balls.grow_balls,
    asks.CountBlocks: balls.count_blocks,
    asks.Membership: balls.membership,
    asks.BallEvidence: balls.ball_evidence,
    asks.Segment: hfs.segment,
    asks.DenseAt: clustering.dense_at,
    asks.Assign: clustering.assign,
    asks.Tally: clustering.tally,
    asks.LabelBlocks: labels.label_blocks,
    asks.Relabel: labels.relabel,
    asks.Start: labels.start,
    asks.Top: labels.top,
    asks.Moments: labels.moments,
    asks.Features: lines.features,
    asks.Pyramid: lines.pyramid,
    asks.Logits: lines.logits,
    asks.Tails: lines.tails,
    asks.Regress: lines.regress,
    asks.Echo: lines.echo,
    asks.Smooth: chain.smooth,
    asks.Filter: chain.forward,
}


class CudaBackend:
    name = "cuda"
    shares_launches = True

    def __init__(self, threads: int = 256, bins: int = hfs.BINS) -> None:
        import cupy

        memory.import_keeping_allocator(cupy, "cuml")
        self.xp: Any = cupy
        self._device = Device(cupy, threads, bins)

    def serve(self, requests: Sequence[Any]) -> list[Any]:
        try:
            return _OPERATIONS[type(requests[0])](self._device, requests)
        except (MemoryError, RuntimeError) as error:
            if not memory.ran_out(error):
                raise
        # Out here the failed attempt's arrays are gone, and what they held can go back to the device.
        memory.release(self.xp)
        try:
            return _OPERATIONS[type(requests[0])](self._device, requests)
        except RuntimeError as error:
            raise MemoryError(f"The GPU ran out of memory ({error}).") if memory.ran_out(error) else error from None

    @contextmanager
    def session(self, rows: Array = None) -> Iterator[None]:
        with serial_blas(), memory.session(self.xp, rows):
            yield

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def free_bytes(self) -> int:
        return memory.free_bytes(self.xp)
