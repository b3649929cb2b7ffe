"""Refusing a job that cannot fit, before any of it is done."""

from __future__ import annotations

from ...backends.protocol import GPU_NAMES, Backend
from ..refinement.projection import MOST_COLUMNS
from ..settings import Settings
from ..tuning import MOST_PHASES

_WORTH_CHECKING = 1 << 26


def estimate_bytes(backend_name: str, shape: tuple[int, int], settings: Settings) -> int:
    """Peak memory beyond the input. On a GPU, HFS takes what is left, in groups of balls."""
    n_rows, n_columns = shape
    n_dims = n_columns * (settings.lags + 1)
    n_phases = MOST_PHASES if isinstance(settings.n_phases, str) else settings.n_phases
    n_balls = settings.n_balls if settings.centers is None else len(settings.centers)
    held = 8 * n_dims + n_balls / 8 * (2 if settings.lags else 1) + 0.2 * n_balls
    searching = 60 + 8 * n_phases * (1 + (0 if backend_name == "numba" else 4 * n_phases))
    n_refined = n_columns if settings.lags else min(n_columns, MOST_COLUMNS)
    features = min(9 * n_refined + n_refined**2 // 2, 4 * n_refined + 75) + 10
    # Numba builds its features a word at a time, and a GPU holds several starts and counts at once.
    by_phase = {"numba": 48, "numpy": 96}.get(backend_name, 80 if n_phases < 3 else 200)
    refining = (1 if backend_name == "numba" else 4) * features + 8 * n_dims + n_phases * by_phase
    refining += 8 * n_phases * n_columns + 4 * min(n_dims * n_columns, 128 + n_dims) if settings.lags else 0
    curvature = 40 * (n_phases * features) ** 2
    return int(n_rows * (held + max(searching, refining * settings.refine)) + curvature * settings.refine)


def check_memory(backend: Backend, shape: tuple[int, int], settings: Settings) -> None:
    n_rows, n_columns = shape
    needed = estimate_bytes(backend.name, shape, settings)
    if needed > _WORTH_CHECKING and needed > (free := backend.free_bytes()):
        raise MemoryError(
            f"Decoding {n_rows:,} rows of {n_columns} columns needs about {needed / 1e9:,.1f} GB of "
            f"{'device ' if backend.name in GPU_NAMES else ''}memory, and {free / 1e9:,.1f} GB is free. "
            "Fit on fewer rows and predict the rest in pieces, or lower n_balls, n_phases or lags."
        )
    if n_rows >= 2**31 - 64:
        raise ValueError(f"A series can have up to {2**31 - 65:,} rows; got {n_rows:,}. Decode it in pieces.")
