"""The CUDA backend: cuML for the balls of a single fit, and our own kernels for all else."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np

from ...support.host import serial_blas
from .. import requests as asks
from ..groups import Ragged, apart
from ..records import Array
from . import axes, balls, blanks, chain, clustering, devices, hfs, labels, lags, lines, memory, newton, rows, samples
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
    asks.Spread: samples.spread,
    asks.DrawSeeds: samples.draw_seeds,
    asks.Autocorrelate: samples.autocorrelate,
    asks.Overlap: samples.overlap,
    asks.Straddle: samples.straddle,
    asks.RobustAxes: axes.robust_axes,
    asks.Orthogonalize: axes.orthogonalize,
    asks.Decorrelate: axes.decorrelate,
    asks.FindBulk: axes.find_bulk,
    asks.Newton: newton.newton,
    asks.PoolBlocks: balls.pool_blocks,
    asks.JudgeBalls: balls.judge_balls,
    asks.Recluster: clustering.recluster,
    asks.WeighBalls: clustering.weigh_balls,
    asks.GrowBalls: balls.grow_balls,
    asks.CountBlocks: balls.count_blocks,
    asks.Membership: balls.membership,
    asks.BallEvidence: balls.ball_evidence,
    asks.Segment: hfs.segment,
    asks.Switches: lambda *_: None,  # Assign adds the stretches up in any order
    asks.SeedShares: clustering.seed_shares,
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
    """Under the name "cuml" it builds the balls of every series with cuML, and not only those of a single fit."""

    def __init__(self, threads: int = 256, bins: int = hfs.BINS) -> None:
        import cupy

        memory.import_keeping_allocator(cupy, "cuml")
        self.name = "cuda"
        self.xp: Any = cupy
        self._device = Device(cupy, threads, bins)

    def named(self, name: str) -> CudaBackend:
        if name == self.name:
            return self
        other = copy(self)
        other.name = name
        return other

    def run(self, request: Any) -> Any:
        if self.name == "cuml" and type(request) is asks.GrowBalls:
            request = request._replace(is_single_fit=True)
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
        return apart(rows.on_host(self._device, values), len(values))

    def stack(self, values: Ragged) -> np.ndarray:
        return rows.on_host(self._device, values).stack()

    @contextmanager
    def session(self, rows: Array = None) -> Iterator[None]:
        with serial_blas(), devices.session(self.xp, rows):
            yield

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def free_bytes(self) -> int:
        return memory.free_bytes(self.xp)
