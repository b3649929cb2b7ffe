"""Driving kernels/scan.cu, which is compiled for each number of phases."""

from __future__ import annotations

import numpy as np

from ..groups import Ragged
from ..records import FLOOR, Smoothed
from ..requests import Filter, Smooth
from .batch import Batch, Device

_SCANS = "multiply_rows", "multiply_chunks", "enter_groups", "enter_chunks", "fill_rows"


class _Passes:
    def __init__(self, device: Device, request: Smooth) -> None:
        logits, offsets, temper, bounds, _, _ = request
        self.batch = Batch(device, len(logits))
        self.kernels = device.scan(logits.height)
        self._n_phases = logits.height
        n_rows = logits.widths
        self.rows = {
            "evidence": self.batch.empty(n_rows, logits.height + 1),
            "restart": self.batch.empty(n_rows, dtype=bool),
            "n_rows": n_rows,
        }
        job = {"logits": logits, "offsets": offsets, "temper": temper, "bounds": bounds, "n_bounds": bounds.shape[1]}
        self.batch.launch(self.kernels, "weigh", threads=n_rows, **job, floor=FLOOR, **self.rows)

    def scan(self, step: np.ndarray, fresh: np.ndarray, backward: bool) -> Ragged:
        """(k, N) float64 messages that sum to one, each with its own row's evidence included."""
        empty, k, n_rows = self.batch.empty, self._n_phases, self.rows["n_rows"]
        n_chunks = -(-n_rows // (width := np.maximum(np.ceil(np.cbrt(n_rows) - 1e-9).astype(np.int64), 1)))
        n_groups = -(-n_chunks // width)
        messages = empty(n_rows, k, np.float64)
        job = self.rows | {"step": step, "fresh": fresh, "backward": backward, "width": width, "messages": messages}
        for name, count in (("chunks", n_chunks), ("groups", n_groups)):
            job |= {
                f"n_{name}": count,
                name: empty(count, k * (k + 1), np.float64),
                f"into_{name}": empty(count, k + 1, np.float64),
            }
        for name, threads in zip(_SCANS, (k * n_chunks, k * n_groups, 1, n_groups, n_chunks), strict=True):
            self.batch.launch(self.kernels, name, threads=threads, **job)
        return messages


def forward(device: Device, request: Filter) -> Ragged:
    passes = _Passes(device, request.smooth)
    chain = request.smooth.chain
    messages = passes.scan(chain.transition, chain.initial, False)
    passes.batch.run()
    return messages


def smooth(device: Device, request: Smooth) -> Smoothed:
    passes = _Passes(device, request)
    chain = request.chain
    n_phases = request.logits.height
    n_rows = request.logits.widths
    batch = passes.batch
    probabilities, before, after, terms = (batch.empty(n_rows, count) for count in (*[n_phases] * 3, 2))
    batch.launch(
        passes.kernels,
        "join",
        threads=n_rows,
        **passes.rows,
        ahead=passes.scan(chain.transition, chain.initial, False),
        behind=passes.scan(chain.transition.mT, np.ones(chain.initial.shape), True),
        step=chain.transition,
        initial=chain.initial,
        earlier=request.earlier,
        probabilities=probabilities,
        before=before,
        after=after,
        terms=terms,
    )
    pairs = batch.products(before, after)
    sizes = batch.products(probabilities)
    sums = batch.products(terms)
    batch.run()
    log_likelihood, change = sums.total[..., 0].T.copy()
    return Smoothed(probabilities, pairs.total * chain.transition, log_likelihood, sizes.total[..., 0], change)
