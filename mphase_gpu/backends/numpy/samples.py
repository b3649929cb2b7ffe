"""What is worked out from a sample of each member's rows. Samples are of one size, so a group is one array."""

from __future__ import annotations

import numpy as np

from ..algebra import diagonal, turned
from ..groups import Ragged
from ..protocol import Backend
from ..records import Drawn
from ..requests import (
    Autocorrelate,
    DrawSeeds,
    Gather,
    Overlap,
    Spread,
    Straddle,
)


def spread(backend: Backend, request: Spread) -> Ragged:
    return Ragged.of_stack(backend.run(Gather(request.values, request.sample.rows)))


def draw_seeds(request: DrawSeeds) -> Drawn:
    sample = request.sample.stack()
    size = sample.shape[2]
    # A row's key is its squared length, and below that a few bits that tell rows of one length apart, then its place.
    lengths = (sample * sample).sum(axis=1).view(np.int32).astype(np.int64)
    marks = (sample * request.mixing.values[:, None]).sum(axis=1).view(np.uint32)
    place_bits = size.bit_length()
    mark_bits = max(32 - place_bits, 1)
    hashed = marks * np.uint32(2654435761) >> 32 - mark_bits
    keys = np.sort((lengths << mark_bits | hashed) << place_bits | np.arange(size))
    is_new = np.ones(keys.shape, bool)
    is_new[:, 1:] = (keys[:, 1:] ^ keys[:, :-1]) >> place_bits > 0
    ranks = is_new.cumsum(axis=1, dtype=np.float32)
    n_distinct = ranks[:, -1].astype(np.int64)

    priority = np.where(is_new, request.chances.values * (1.02 - ranks / ranks[:, -1:]), np.inf)
    chosen = np.sort(np.argpartition(priority, request.n_seeds - 1)[:, : request.n_seeds])
    chosen = np.take_along_axis(chosen, np.take_along_axis(priority, chosen, 1).argsort(kind="stable"), 1)
    rows = np.take_along_axis(keys, chosen, 1) & (1 << place_bits) - 1
    centers = turned(np.take_along_axis(sample, rows[:, None], 2))
    centers[np.arange(request.n_seeds) >= n_distinct[:, None]] = 0
    return Drawn(centers, n_distinct)


def windows_of(backend: Backend, request: Autocorrelate) -> np.ndarray:
    """(members, lines, rows of a window, windows)."""
    rows = request.windows.rows[:, None] * request.width + np.arange(request.width)[:, None]
    taken = backend.run(Gather(request.lines, rows.reshape(len(rows), -1)))
    return taken.reshape(*taken.shape[:-1], *rows.shape[1:])


def largest_autocorrelation(windows: np.ndarray, n_lags: int) -> np.ndarray:
    """(members, lines), of centred ``windows``."""
    products = (windows @ turned(windows)).astype(np.float64)
    sizes = np.cumsum(diagonal(products), axis=2)
    sums = np.stack([products.trace(lag, 2, 3) for lag in range(1, n_lags + 1)], axis=2)
    scales = np.sqrt(sizes[..., -2 : -2 - n_lags : -1] * (sizes[..., -1:] - sizes[..., :n_lags]))
    return np.where(scales.min(axis=2) > 1e-6, (np.abs(sums) / np.maximum(scales, 1e-6)).max(axis=2), np.nan)


def autocorrelate(backend: Backend, request: Autocorrelate) -> np.ndarray:
    windows = windows_of(backend, request)
    return largest_autocorrelation(windows - windows.mean(axis=(2, 3), keepdims=True), request.n_lags)


def overlap(request: Overlap) -> np.ndarray:
    phases = np.arange(request.n_phases, dtype=np.int16)[:, None]
    first, second = ((labels.stack()[:, None] == phases).astype(np.float32) for labels in request[:2])
    return first @ turned(second)


def straddle(request: Straddle) -> np.ndarray:
    line, shares = request.line.stack(), request.probabilities.stack()
    explained = (line @ turned(shares) / (shares.sum(axis=2)[:, None] + 1e-9)) @ shares
    n_blocks = line.shape[2] // request.width
    blocks = (line - explained)[:, 0, : n_blocks * request.width].reshape(len(line), n_blocks, -1).mean(axis=2)
    drift = (blocks[:, 1:] * blocks[:, :-1]).mean(axis=1)
    return np.stack([drift, np.square(blocks).mean(axis=1), explained[:, 0].var(axis=1)], axis=1)
