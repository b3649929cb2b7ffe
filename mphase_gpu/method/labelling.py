"""From probabilities to labels, whose segments may have to last. A sequence's first and last are exempt."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..backends.groups import Ragged
from ..backends.protocol import Backend
from ..backends.records import Array
from ..backends.requests import ArgMax, Lasting
from .rows.embedding import Series


class Hold(NamedTuple):
    """How firmly an online label is kept."""

    min_duration: int = 1
    switch_odds: float = 1

    @property
    def is_loose(self) -> bool:
        """Whether each label is just the likeliest phase."""
        return self.min_duration == self.switch_odds == 1


def smoothed_labels(backend: Backend, probabilities: Ragged, series: Series, min_duration: int) -> Ragged:
    if min_duration == 1:
        return backend.run(ArgMax(probabilities, series.missing))
    least = int(min(min_duration, np.iinfo(np.int32).max))  # no series is longer
    return backend.run(Lasting(probabilities, series.input_bounds, least, series.missing))


def held(probabilities: np.ndarray, bounds: np.ndarray, least: int, odds: float) -> np.ndarray:
    """Online labels, each of which stays until it has had ``least`` rows and another is ``odds`` times as likely.

    ``probabilities`` is (N, k). A sequence's first label may be left at once.
    """
    likeliest, highest = probabilities.argmax(axis=1), probabilities.max(axis=1)
    exits = [
        np.append(np.flatnonzero((likeliest != phase) & (highest >= odds * chances)), len(chances))
        for phase, chances in enumerate(probabilities.T)
    ]
    labels = np.empty(len(probabilities), np.int16)
    for start, stop in pairwise(bounds.tolist()):
        row = start
        free_from = start + int((highest[start:stop] > 0).argmax())
        phase = likeliest[free_from]
        while (switch := int(exits[phase][np.searchsorted(exits[phase], min(free_from, stop))])) < stop:
            labels[row:switch] = phase
            row = switch
            phase = likeliest[switch]
            free_from = switch + least
        labels[row:stop] = phase
    return labels


def online_labels(backend: Backend, probabilities: Array, bounds: np.ndarray, hold: Hold) -> Array:
    """The online labels of one series. ``probabilities`` is (N, k), and NaN for a row with a hole."""
    xp = backend.xp
    if hold.is_loose:
        labels = xp.argmax(probabilities, axis=1).astype(np.int16)
    else:
        labels = xp.asarray(held(backend.to_host(probabilities), bounds, *hold))
    return xp.where(xp.isnan(probabilities[:, 0]), np.int16(-1), labels)
