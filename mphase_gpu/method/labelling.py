"""From probabilities to labels, whose segments may have to last. A sequence's first and last are exempt."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..backends.groups import Ragged
from ..backends.protocol import Backend
from ..backends.records import Array
from ..backends.requests import ArgMax, Lasting
from .rows.embedding import Series


def smoothed_labels(backend: Backend, probabilities: Ragged, series: Series, min_duration: int) -> Ragged:
    if min_duration == 1:
        return backend.run(ArgMax(probabilities, series.missing))
    least = int(min(min_duration, np.iinfo(np.int32).max))  # no series is longer
    return backend.run(Lasting(probabilities, series.input_bounds, least, series.missing))


def held(labels: np.ndarray, bounds: np.ndarray, least: int) -> np.ndarray:
    """With no look-ahead: after a switch, a label stays for ``least`` rows whatever they say."""
    edges = np.union1d(np.flatnonzero(labels[1:] != labels[:-1]) + 1, bounds)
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


def online_labels(backend: Backend, probabilities: Array, bounds: np.ndarray, min_duration: int) -> Array:
    """Of one series. ``probabilities`` is (N, k), and NaN for a row with a hole."""
    xp = backend.xp
    labels = xp.where(
        missing := xp.isnan(probabilities[:, 0]), np.int16(-1), xp.argmax(probabilities, axis=1).astype(np.int16)
    )
    if min_duration == 1:
        return labels
    return xp.where(missing, np.int16(-1), xp.asarray(held(backend.to_host(labels), bounds, min_duration)))
