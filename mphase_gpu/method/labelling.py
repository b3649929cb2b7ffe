"""From probabilities to labels."""

from __future__ import annotations

import numpy as np

from ..backends.driver import Steps
from ..backends.protocol import Backend
from ..backends.records import Array
from ..backends.requests import Top
from .durations import held, likeliest_lasting
from .rows.embedding import Series


def without_missing(backend: Backend, labels: Array, missing: Array | None) -> Array:
    return labels if missing is None else backend.xp.where(missing, np.int16(-1), labels)


def smoothed_labels(backend: Backend, probabilities: Array, series: Series, min_duration: int) -> Steps[Array]:
    if min_duration == 1:
        return (yield Top(probabilities, series.missing))
    labels = likeliest_lasting(backend, (yield Top(probabilities)), probabilities, series.input_bounds, min_duration)
    return without_missing(backend, labels, series.missing)


def online_labels(backend: Backend, probabilities: Array, bounds: np.ndarray, min_duration: int) -> Array:
    """``probabilities`` is (N, k), and NaN for a row with a hole."""
    missing = backend.xp.isnan(probabilities[:, 0])
    labels = without_missing(backend, backend.xp.argmax(probabilities, axis=1).astype(np.int16), missing)
    return (
        without_missing(backend, held(backend, labels, bounds, min_duration), missing) if min_duration > 1 else labels
    )
