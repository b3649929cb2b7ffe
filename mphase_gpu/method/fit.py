"""What the pipeline returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends.records import Array, Segmentation
from .paper.balls import Balls
from .refinement.model import Model
from .rows.embedding import Scaler


@dataclass(frozen=True)
class Fit:
    """Everything that a fit found. Arrays of size N are on the backend's device."""

    scaler: Scaler
    lags: int
    balls: Balls
    ball_weights: np.ndarray
    min_run: int
    stretches: Segmentation  # in usable rows
    usable: Array | None
    bounds: np.ndarray
    labels: Array  # (N,) int16
    probabilities: Array | None  # (k, N) float32; None without refinement, as is the model
    model: Model | None
    n_phases: int
    converged: bool
    scores: dict[int, float]
    recent: np.ndarray | None  # (at most lags, columns): the last rows as given; None in a model of format 1 or 2
    # Not saved:
    echoes: bool = False  # whether the rows are a waveform or wandering levels
    levels: np.ndarray | None = None  # each phase's log variance
