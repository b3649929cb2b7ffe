"""What the pipeline returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.records import Array, Segmentation
from .paper.balls import Balls
from .refinement.model import Model
from .rows.embedding import Scaler


@dataclass
class Fit:
    """Everything that the fit of one series found. Arrays of size N are on the backend's device."""

    scaler: Scaler
    lags: int
    balls: Balls
    ball_weights: np.ndarray
    min_run: Any
    stretches: Segmentation  # in usable rows
    usable: Array | None
    bounds: np.ndarray
    labels: Array  # (N,) int16
    probabilities: Array | None  # (k, N) float32; None without refinement, as is the model
    model: Model | None
    n_phases: int
    converged: Any
    scores: Any  # a dict of count to score
    recent: np.ndarray | None  # (at most lags, columns): the last rows as given; None in a model of format 1 or 2
    sample: np.ndarray | None  # (D, a few hundred) of the points, for the columns' importance; None likewise
    # Not saved:
    repeats: Any = False  # whether the rows are a waveform or wandering levels
    shortest_stay: Any = np.inf  # the least of the phases' mean stays in the rows, with no floor
    levels: np.ndarray | None = None  # each phase's log variance
