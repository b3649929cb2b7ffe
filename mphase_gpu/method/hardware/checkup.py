"""A fit whose every request is checked on a second backend."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.comparison import Recording, Stage
from ...backends.driver import alone
from ...backends.protocol import Backend
from ...backends.requests import GrowBalls
from ..pipeline import fit_series
from ..rows.embedding import Rows
from ..settings import Settings

SMALLEST = 400  # rows; with fewer, cuML would take its fused search for up to 64 neighbours, which no real fit does
_SEVERAL_TILES = 16_500  # rows, past which that search takes its rows in parts


def trial_rows(n_rows: int, seed: int = 0) -> np.ndarray:
    """Four columns, since with fewer a fit would not try its further starts."""
    return np.random.default_rng(seed).standard_normal((n_rows, 4)) * (1 + 2 * (np.arange(n_rows) // 75 % 2))[:, None]


def compare_stages(tested: Backend, trusted: Backend, n_rows: int = SMALLEST, n_balls: int = 6) -> list[Stage]:
    recording: Any = Recording(trusted)
    with tested.session():
        alone(
            recording, fit_series(recording, Rows(trial_rows(n_rows), np.array([0, n_rows])), Settings(n_balls=n_balls))
        )
        if n_rows < _SEVERAL_TILES:
            points = np.ascontiguousarray(trial_rows(_SEVERAL_TILES).T, np.float32)
            recording.serve([GrowBalls(points, points[:, :2].T.copy(), _SEVERAL_TILES // 10)])
        return recording.replay(tested, n_rows)
