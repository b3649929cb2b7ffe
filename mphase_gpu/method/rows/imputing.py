"""Filling the blank cells of a row from its other cells, so that the row can be labelled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backends.groups import apart, stacked
from ...backends.protocol import Backend
from ...backends.records import Array
from ...backends.requests import Correlate, Fill

_LEAST_EIGENVALUE = 0.02  # correlations of different subsets of rows need not form a valid matrix


@dataclass(frozen=True)
class Imputer:
    """A blank gets its conditional mean, plus or minus its conditional standard deviation, as ``Fill`` has it.

    The mean alone would make the row look calm.
    """

    mean: np.ndarray  # (columns,), as is the standard deviation
    spread: np.ndarray
    precision: np.ndarray  # the inverse of the correlations


def learn_and_fill(backend: Backend, rows: Sequence[Array]) -> tuple[list[Imputer], list[Array]]:
    """Each series' own imputer, and its rows as that fills them."""
    moments = backend.run(Correlate(placed := backend.place(rows)))
    values, vectors = np.linalg.eigh(moments.correlation)
    imputers = Imputer(
        moments.mean, moments.spread, vectors / np.maximum(values, _LEAST_EIGENVALUE)[:, None] @ vectors.mT
    )
    return apart(imputers, len(rows)), _filled(backend, placed, imputers)


def filled(backend: Backend, rows: Sequence[Array], imputers: Sequence[Imputer | None]) -> list[Array]:
    """The rows with their blanks filled, on the backend's device; but with no imputers, the rows as they are."""
    return _filled(backend, backend.place(rows), stacked(imputers)) if imputers[0] else list(rows)


def _filled(backend: Backend, placed: list[Array], imputers: Imputer) -> list[Array]:
    cells = backend.run(Fill(placed, imputers.mean, imputers.spread, imputers.precision))
    return [series_cells.reshape(-1, imputers.mean.shape[1]) for series_cells in apart(cells, len(placed))]
