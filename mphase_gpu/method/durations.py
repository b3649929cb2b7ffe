"""Labels whose segments last at least a given number of rows. A sequence's first and last are exempt."""

from __future__ import annotations

from itertools import pairwise

import numpy as np


def _edges(labels: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.union1d(np.flatnonzero(labels[1:] != labels[:-1]) + 1, bounds)


def likeliest_lasting(probabilities: np.ndarray, bounds: np.ndarray, least: int) -> np.ndarray:
    """The labels with the most rows expected to be right, of those that switch near where the likeliest ones do."""
    labels = probabilities.argmax(axis=0).astype(np.int16)
    edges = _edges(labels, bounds)
    outer = np.isin(edges, bounds)
    if not ((np.diff(edges) < least) & ~outer[1:] & ~outer[:-1]).any():
        return labels
    edges = np.unique(np.clip(edges[:, None] + np.arange(-4, 5) * least // 4, 0, bounds[-1]))
    totals = np.pad(np.cumsum(probabilities, axis=1, dtype=np.float64)[:, edges[1:] - 1].T, ((1, 0), (0, 0)))
    spans = pairwise(np.searchsorted(edges, bounds))
    phases = np.concatenate([_best_path(edges[a : b + 1], totals[a : b + 1], least) for a, b in spans])
    return phases.astype(np.int16).repeat(np.diff(edges))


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


def held(labels: np.ndarray, bounds: np.ndarray, least: int) -> np.ndarray:
    """With no look-ahead: after a switch, a label stays for ``least`` rows whatever they say."""
    edges = _edges(labels, bounds)
    wanted, firsts = labels[edges[:-1]], set(bounds.tolist())
    starts: list[int] = []
    phases: list[int] = []
    free_from = 0
    for (start, stop), phase in zip(pairwise(edges.tolist()), wanted.tolist(), strict=True):
        is_first = start in firsts or (phases[-1] < 0 and starts[-1] in firsts)
        if is_first or (phase not in (phases[-1], -1) and free_from < stop):
            starts.append(start if is_first else max(start, free_from))
            phases.append(phase)
            free_from = start if is_first else starts[-1] + least
    return np.array(phases, np.int16).repeat(np.diff([*starts, edges[-1]]))
