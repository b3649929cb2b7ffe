"""Colours and bins, which the pages and the Matplotlib figures share."""

from __future__ import annotations

import numpy as np

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
INK = "#222222"


def color(phase: int) -> str:
    return _PALETTE[phase % len(_PALETTE)]


def bin_starts(n_rows: int, bins: int = 2000) -> np.ndarray:
    return np.linspace(0, n_rows, min(n_rows, bins), endpoint=False).astype(np.int64)


def bin_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Along axis 0."""
    sizes = np.diff(starts, append=len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.add.reduceat(values, starts, axis=0, dtype=np.float64) / sizes
