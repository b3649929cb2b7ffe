"""From probabilities to labels."""

from __future__ import annotations

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array
from .durations import held, likeliest_lasting
from .refinement.run import top_phase
from .rows.embedding import Series


def without_missing(backend: Backend, labels: Array, missing: Array | None) -> Array:
    return labels if missing is None else backend.xp.where(missing, np.int16(-1), labels)


def smoothed_labels(backend: Backend, probabilities: Array, series: Series, min_duration: int) -> Array:
    labels = top_phase(backend.xp, probabilities)
    if min_duration > 1:
        labels = likeliest_lasting(backend, labels, probabilities, series.input_bounds, min_duration)
    return without_missing(backend, labels, series.missing)


def online_labels(backend: Backend, probabilities: Array, bounds: np.ndarray, min_duration: int) -> Array:
    """``probabilities`` is NaN for a row with a hole."""
    missing = backend.xp.isnan(probabilities[0])
    labels = without_missing(backend, top_phase(backend.xp, probabilities), missing)
    return (
        without_missing(backend, held(backend, labels, bounds, min_duration), missing) if min_duration > 1 else labels
    )
