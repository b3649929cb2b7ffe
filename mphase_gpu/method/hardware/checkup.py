"""A fit whose every request is checked on a second backend."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.comparison import Recording, Stage
from ...backends.groups import Ragged
from ...backends.protocol import Backend
from ...backends.requests import GrowBalls
from ..members import Guidance
from ..pipeline import fit_group
from ..rows.embedding import Rows
from ..settings import Settings

SMALLEST = 2520  # rows: ten years of days. With a few hundred, cuML would take a search that no real fit does.
_SEVERAL_TILES = 17_000  # rows, past which that search takes its rows in parts


def trial_rows(n_rows: int, seed: int = 0) -> np.ndarray:
    """Four columns, since with fewer a fit would not try its further starts."""
    return np.random.default_rng(seed).standard_normal((n_rows, 4)) * (1 + 2 * (np.arange(n_rows) // 75 % 2))[:, None]


def compare_stages(tested: Backend, trusted: Backend, n_rows: int = SMALLEST, n_balls: int = 6) -> list[Stage]:
    """A single fit; and the balls of longer rows, as a GPU grows them for a single fit and for a group."""
    recording: Any = Recording(trusted)
    with tested.session():
        fit_group(recording, [Rows(trial_rows(n_rows), np.array([0, n_rows]))], Settings(n_balls=n_balls), Guidance())
        points = [np.ascontiguousarray(trial_rows(count).T, np.float32) for count in (SMALLEST, _SEVERAL_TILES)]
        sample = np.array([series_points[:, :200] for series_points in points])
        group = Ragged.of(points)
        balls = GrowBalls(group, sample.mT[:, :2].copy(), group.widths // 10, Ragged.of_stack(sample), np.array([2, 2]))
        for is_single_fit in (False, True):
            recording.run(balls._replace(is_single_fit=is_single_fit))
        return recording.replay(tested, n_rows)
