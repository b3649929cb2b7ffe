"""From probabilities to labels."""

from __future__ import annotations

import numpy as np

from ..backends.groups import Ragged
from ..backends.protocol import Backend
from ..backends.records import Array
from ..backends.requests import ArgMax
from .durations import held, likeliest_lasting
from .rows.embedding import Series


def lasting_labels(backend: Backend, probabilities: list[np.ndarray], series: Series, min_duration: int) -> Ragged:
    """From each member's (k, N) probabilities on the host, where the search runs."""
    labels = [
        likeliest_lasting(own, bounds, min_duration)
        for own, bounds in zip(probabilities, series.input_bounds, strict=True)
    ]
    for own, missing in zip(labels, [] if series.missing is None else backend.fetch(series.missing), strict=False):
        own[missing] = -1
    return Ragged.of(backend.place(labels, np.int16))


def smoothed_labels(backend: Backend, probabilities: Ragged, series: Series, min_duration: int) -> Ragged:
    if min_duration == 1:
        return backend.run(ArgMax(probabilities, series.missing))
    return lasting_labels(backend, backend.fetch(probabilities), series, min_duration)


def online_labels(backend: Backend, probabilities: Array, bounds: np.ndarray, min_duration: int) -> Array:
    """Of one series. ``probabilities`` is (N, k), and NaN for a row with a hole."""
    xp = backend.xp
    labels = xp.where(
        missing := xp.isnan(probabilities[:, 0]), np.int16(-1), xp.argmax(probabilities, axis=1).astype(np.int16)
    )
    if min_duration == 1:
        return labels
    return xp.where(missing, np.int16(-1), xp.asarray(held(backend.to_host(labels), bounds, min_duration)))
