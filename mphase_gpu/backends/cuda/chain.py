"""Driving kernels/scan.cu, which is compiled for each number of phases."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..records import (
    FLOOR,
    Array,
    Smoothed,
)
from ..requests import (
    Filter,
    Smooth,
)
from .batch import Batch, Device, summed

_SCANS = "multiply_rows", "multiply_chunks", "enter_groups", "enter_chunks", "fill_rows"


class _Passes:
    def __init__(self, device: Device, requests: Sequence[Smooth]) -> None:
        self._xp, self.batch = device.xp, Batch(device.xp)
        self.launches = {
            (n_phases, name): self.batch.launch(device.scan(n_phases), name)
            for n_phases in sorted({len(request.logits) for request in requests})
            for name in ("weigh", *_SCANS, "join")
        }

    def weigh(self, request: Smooth) -> dict[str, Any]:
        n_phases, n_rows = request.logits.shape
        rows = {
            "evidence": self._xp.empty((n_phases + 1, n_rows), np.float32),
            "restart": self._xp.empty(n_rows, bool),
            "n_rows": n_rows,
        }
        self.launches[n_phases, "weigh"].add(
            threads=n_rows,
            logits=request.logits,
            offsets=request.offsets,
            temper=request.temper,
            floor=FLOOR,
            bounds=request.bounds,
            n_bounds=len(request.bounds),
            **rows,
        )
        return rows

    def scan(self, rows: dict[str, Any], step: np.ndarray, fresh: np.ndarray, backward: bool) -> Array:
        """(k, N) float64 messages that sum to one, each with its own row's evidence included."""
        empty, k, n_rows = self._xp.empty, len(step), rows["n_rows"]
        n_chunks = -(-n_rows // (width := math.ceil(n_rows ** (1 / 3))))
        n_groups = -(-n_chunks // width)
        job = rows | {
            "step": step,
            "fresh": fresh,
            "backward": backward,
            "width": width,
            "messages": empty((k, n_rows)),
        }
        for name, count in (("chunks", n_chunks), ("groups", n_groups)):
            job |= {f"n_{name}": count, name: empty((k, k + 1, count)), f"into_{name}": empty((k + 1, count))}
        for name, threads in zip(_SCANS, (k * n_chunks, k * n_groups, 1, n_groups, n_chunks), strict=True):
            self.launches[k, name].add(threads=threads, **job)
        return job["messages"]


def forward(device: Device, requests: Sequence[Filter]) -> list[Array]:
    passes = _Passes(device, [smooth for (smooth,) in requests])
    answers = [
        passes.scan(passes.weigh(each), each.chain.transition, each.chain.initial, False) for (each,) in requests
    ]
    passes.batch.run()
    return answers


def smooth(device: Device, requests: Sequence[Smooth]) -> list[Smoothed]:
    passes, pending = _Passes(device, requests), []
    batch, products = passes.batch, passes.batch.launch(device.lines, "products")
    for request in requests:
        rows, chain, (n_phases, n_rows) = passes.weigh(request), request.chain, request.logits.shape
        probabilities, before, after, terms = (
            device.xp.empty((count, n_rows), np.float32) for count in (*[n_phases] * 3, 2)
        )
        passes.launches[n_phases, "join"].add(
            threads=n_rows,
            **rows,
            ahead=passes.scan(rows, chain.transition, chain.initial, False),
            behind=passes.scan(rows, chain.transition.T, np.ones(n_phases), True),
            step=chain.transition,
            initial=chain.initial,
            earlier=request.earlier,
            probabilities=probabilities,
            before=before,
            after=after,
            terms=terms,
        )
        sums = (
            batch.products(products, before, after),
            batch.products(products, probabilities),
            batch.products(products, terms),
        )
        pending.append((probabilities, chain, *sums))
    batch.run()
    return [
        Smoothed(
            probabilities,
            summed(pairs) * chain.transition,
            float(summed(terms)[0, 0]),
            summed(sizes)[:, 0],
            float(summed(terms)[1, 0]),
        )
        for probabilities, chain, pairs, sizes, terms in pending
    ]
