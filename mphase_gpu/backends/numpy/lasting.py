"""Labels whose segments last at least a given number of rows."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..records import CERTAIN, SHIFTS
from ..requests import Lasting


def lasting(request: Lasting) -> np.ndarray:
    probabilities, bounds, least, missing = request
    switches = np.union1d(np.flatnonzero(np.diff(probabilities.argmax(axis=0))) + 1, bounds)
    edges = np.unique(np.clip(switches[:, None] + np.arange(-SHIFTS, SHIFTS + 1) * least // SHIFTS, 0, bounds[-1]))
    totals = np.pad((probabilities * CERTAIN).astype(np.int64).cumsum(axis=1)[:, edges[1:] - 1].T, ((1, 0), (0, 0)))
    spans = pairwise(np.searchsorted(edges, bounds))
    phases = np.concatenate([_best_path(edges[a : b + 1], totals[a : b + 1], least) for a, b in spans])
    labels = phases.astype(np.int16).repeat(np.diff(edges))
    return labels if missing is None else np.where(missing, np.int16(-1), labels)


def _best_path(edges: np.ndarray, totals: np.ndarray, least: int) -> np.ndarray:
    """The phase of each piece between edges, from each phase's running total of probability at the edges."""
    # A segment of phase p from edge i to edge j is worth lead[p] + totals[j, p], if lead[p] was set at i.
    lead = -totals[0]
    since = np.zeros(totals.shape[1], np.int64)
    best: list[tuple[int, int, int]] = []  # of a path that may switch at each edge: worth, last phase, its start
    entered = 1
    for at, edge in enumerate(edges):
        while entered < at and (edges[entered] + least <= edge or at == len(edges) - 1):
            offered = best[entered][0] - totals[entered]
            since[offered > lead] = entered
            lead = np.maximum(lead, offered)
            entered += 1
        phase = int((lead + totals[at]).argmax())
        best.append((lead[phase] + totals[at, phase], phase, since[phase]))
    phases = np.empty(len(edges) - 1, np.int64)
    at = len(edges) - 1
    while at:
        _, phase, start = best[at]
        phases[start:at], at = phase, start
    return phases
