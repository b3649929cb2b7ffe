"""Small matrices with a leading axis of members."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import lapack


def turned(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(axis1=-2, axis2=-1)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@cache
def contrasts(n_phases: int) -> np.ndarray:
    """(k, k - 1) orthonormal columns that sum to zero, so that no phase is the baseline."""
    helmert = np.triu(np.ones((n_phases, n_phases - 1))) - np.diag(np.arange(1.0, n_phases), -1)[:, :-1]
    return helmert / np.linalg.norm(helmert, axis=0)


def principal_axes(scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors as columns, the weakest first; and each over its root eigenvalue, or zero where that vanishes."""
    values, vectors = np.linalg.eigh(scatter) if scatter.shape[-1] > 1 else (scatter[..., 0], np.ones_like(scatter))
    return vectors, vectors * ((values > 1e-5) / np.sqrt(np.maximum(values, 1e-5)))[..., None, :]


def whitening(scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitening that keeps axes closest to the columns, the principal axes, strongest first, and the rank."""
    spread = np.sqrt(np.maximum(diagonal(scatter), 1e-14))
    vectors, scaled = principal_axes(scatter / (spread[..., None] * spread[..., None, :]))
    principal = turned(scaled) / spread[..., None, :]
    return vectors @ principal, principal[..., ::-1, :], np.maximum(principal.any(axis=-1).sum(axis=-1), 1)


def inverted(lower: np.ndarray, main: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and log determinants of symmetric matrices, given as their lower triangles and main diagonals.

    Where rounding has left one short of definite, its diagonal is raised until it is.
    """
    size = lower.shape[1]
    roots = lower.copy()
    roots.reshape(len(roots), -1)[:, :: size + 1] = main
    for member, root in enumerate(turned(roots)):  # LAPACK's order, so that it works in place
        failed = lapack.dpotrf(root, overwrite_a=True)[1]
        growth = 1e-3
        while failed and growth < 1e7:
            root[:] = lower[member].T * (growth < 1e5)
            np.fill_diagonal(root, (1 + growth) * main[member])
            failed = lapack.dpotrf(root, overwrite_a=True)[1]
            growth = 100 * growth
        lapack.dtrtri(root, overwrite_c=True)
    return turned(roots) @ roots, -2 * np.log(diagonal(roots)).sum(axis=1)
