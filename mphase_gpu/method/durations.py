"""Labels whose segments last at least a given number of rows. A sequence's first and last are exempt."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array


def _edges(backend: Backend, labels: Array, bounds: np.ndarray) -> np.ndarray:
    return np.union1d(backend.to_host(backend.xp.flatnonzero(labels[1:] != labels[:-1])) + 1, bounds)


def _spread(backend: Backend, edges: np.ndarray, phases: np.ndarray) -> Array:
    xp = backend.xp
    piece = xp.searchsorted(xp.asarray(edges[1:]), xp.arange(int(edges[-1])), side="right")
    return xp.asarray(phases.astype(np.int16))[piece]


def likeliest_lasting(backend: Backend, labels: Array, probabilities: Array, bounds: np.ndarray, least: int) -> Array:
    """The labels with the most rows expected to be right, of those that switch near where ``labels`` do."""
    xp, edges = backend.xp, _edges(backend, labels, bounds)
    outer = np.isin(edges, bounds)
    if not ((np.diff(edges) < least) & ~outer[1:] & ~outer[:-1]).any():
        return labels
    edges = np.unique(np.clip(edges[:, None] + np.arange(-4, 5) * least // 4, 0, bounds[-1]))
    running = xp.cumsum(probabilities, axis=1, dtype=xp.float64)
    totals = np.pad(backend.to_host(xp.take(running, xp.asarray(edges[1:] - 1), axis=1)).T, ((1, 0), (0, 0)))
    spans = pairwise(np.searchsorted(edges, bounds))
    return _spread(
        backend, edges, np.concatenate([_best_path(edges[a : b + 1], totals[a : b + 1], least) for a, b in spans])
    )


def _best_path(edges: np.ndarray, totals: np.ndarray, least: int) -> np.ndarray:
    """The phase of each piece between edges, from each phase's running total of probability at the edges."""
    # A segment of phase p from edge i to edge j is worth lead[p] + totals[j, p], if lead[p] was set at i.
    lead, since = -totals[0], np.zeros(totals.shape[1], np.int64)
    best: list[tuple[float, int, int]] = []  # of a path that may switch at each edge: worth, last phase, its start
    entered = 1
    for at, edge in enumerate(edges):
        while entered < at and (edges[entered] + least <= edge or at == len(edges) - 1):
            offered = best[entered][0] - totals[entered]
            since[offered > lead + 1e-9] = entered
            lead = np.maximum(lead, offered)
            entered += 1
        phase = int((lead + totals[at]).argmax())
        best.append((lead[phase] + totals[at, phase], phase, since[phase]))
    phases, at = np.empty(len(edges) - 1, np.int64), len(edges) - 1
    while at:
        _, phase, start = best[at]
        phases[start:at], at = phase, start
    return phases


def held(backend: Backend, labels: Array, bounds: np.ndarray, least: int) -> Array:
    """With no look-ahead: after a switch, a label stays for ``least`` rows whatever they say."""
    edges = _edges(backend, labels, bounds)
    wanted, firsts = backend.to_host(labels[backend.xp.asarray(edges[:-1])]), set(bounds.tolist())
    starts: list[int] = []
    phases: list[int] = []
    free_from = 0
    for (start, stop), phase in zip(pairwise(edges.tolist()), wanted.tolist(), strict=True):
        is_first = start in firsts or (phases[-1] < 0 and starts[-1] in firsts)
        if is_first or (phase not in (phases[-1], -1) and free_from < stop):
            starts.append(start if is_first else max(start, free_from))
            phases.append(phase)
            free_from = start if is_first else starts[-1] + least
    return _spread(backend, np.array([*starts, edges[-1]]), np.array(phases))
