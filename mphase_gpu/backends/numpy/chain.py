"""The forward and the forward-backward pass."""

from __future__ import annotations

import numpy as np

from ..records import FLOOR, Smoothed
from ..requests import Filter, Smooth
from .scan import chunked_scan


def first_rows(bounds: np.ndarray) -> np.ndarray:
    restart = np.zeros(int(bounds[-1]), bool)
    restart[bounds[:-1]] = True
    return restart


def _evidence(request: Smooth) -> tuple[np.ndarray, float]:
    """Each row's evidence, and the log of the factors that were taken out of the rows."""
    logits = request.logits - request.offsets.astype(np.float32)[:, None]
    logits *= request.temper
    top = logits.max(axis=0)
    logits -= top
    return np.maximum(np.exp(logits, out=logits), FLOOR, out=logits), float(top.sum(dtype=np.float64))


def forward(request: Filter) -> np.ndarray:
    # Row by row, so that a stream gives the same bits however it is cut.
    chain = request.smooth.chain
    probabilities = np.array(_evidence(request.smooth)[0].T, np.float64, order="C")
    ahead = chain.initial
    for row, is_first in zip(probabilities, first_rows(request.smooth.bounds).tolist(), strict=True):
        row *= chain.initial if is_first else ahead
        row /= row.sum()
        ahead = chain.after(row)
    return probabilities.T


def smooth(request: Smooth) -> Smoothed:
    evidence, taken_out = _evidence(request)
    restart = first_rows(request.bounds)
    chain = request.chain
    ahead = chunked_scan(evidence, restart, chain.transition, chain.initial)
    predicted = np.empty_like(ahead)
    predicted[:, 1:] = chain.transition.T @ ahead[:, :-1]
    predicted[:, restart] = chain.initial[:, None]
    log_likelihood = float(np.log((predicted * evidence).sum(axis=0)).sum()) + taken_out
    is_last = np.roll(restart, -1)
    flat = np.ones_like(chain.initial)
    behind = chunked_scan(evidence[:, ::-1], is_last[::-1], chain.transition.T, flat)[:, ::-1]
    behind /= (predicted * behind).sum(axis=0)
    predicted *= behind
    behind *= ~restart
    pairs = ahead[:, :-1] @ behind[:, 1:].T * chain.transition
    probabilities = predicted.astype(np.float32)
    change = 0.0 if request.earlier is None else float(np.abs(probabilities - request.earlier).sum())
    return Smoothed(
        np.ascontiguousarray(probabilities), pairs, np.array(log_likelihood), predicted.sum(axis=1), np.array(change)
    )
