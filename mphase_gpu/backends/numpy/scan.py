"""The forward recursion in about 3 sqrt(N) whole-array steps."""

from __future__ import annotations

import math

import numpy as np


def chunked_scan(evidence: np.ndarray, restart: np.ndarray, step: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Normalised m[t] = (fresh if restart[t] else m[t - 1] @ step) * evidence[t], as (k, N)."""
    n_phases, n_rows = evidence.shape
    length = math.isqrt(n_rows // 4) + 1
    n_chunks = -(-n_rows // length)
    padding = n_chunks * length - n_rows
    padded = np.pad(evidence, ((0, 0), (0, padding)), constant_values=1)
    by_step = np.ascontiguousarray(padded.reshape(n_phases, n_chunks, length).transpose(2, 0, 1), np.float64)
    restarts = np.pad(restart, (0, padding)).reshape(n_chunks, length).T
    any_restart = np.asarray(restarts.any(axis=1))

    def advance(messages: np.ndarray, offset: int) -> np.ndarray:
        """``messages`` is (rows of a matrix, k, chunks)."""
        moved = step.T @ messages
        if any_restart[offset]:
            moved = np.where(restarts[offset], fresh[:, None] * messages.sum(axis=1, keepdims=True), moved)
        moved *= by_step[offset]
        moved /= moved.sum(axis=(0, 1))
        return moved

    products = np.repeat(np.eye(n_phases)[:, :, None], n_chunks, axis=2)
    for offset in range(length):
        products = advance(products, offset)

    entering = np.empty((1, n_phases, n_chunks))
    message = fresh
    for chunk in range(n_chunks):
        entering[0, :, chunk] = message
        message = message @ products[:, :, chunk]
        message /= message.sum()

    for offset in range(length):
        entering = advance(entering, offset)
        by_step[offset] = entering[0]
    return by_step.transpose(1, 2, 0).reshape(n_phases, -1)[:, :n_rows]
