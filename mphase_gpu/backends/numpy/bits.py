"""Rows as bits."""

from __future__ import annotations

import numpy as np

from ..records import words_for


def pack(flags: np.ndarray) -> np.ndarray:
    """Booleans along the last axis as uint64 words."""
    packed = np.zeros((*flags.shape[:-1], 8 * words_for(flags.shape[-1])), np.uint8)
    packed[..., : -(-flags.shape[-1] // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view(np.uint64)


def set_rows(words: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little").view(bool))
