"""Which phase is the calm one."""

from __future__ import annotations

import numpy as np

from ..backends.driver import Steps
from ..backends.records import Array
from ..backends.requests import Moments
from .rows.embedding import Scaler, Series

_AROUND_ZERO = 0.25  # standard deviations


def _swinging(scaler: Scaler) -> np.ndarray:
    """Where some columns swing about zero, as returns do, those alone decide, and levels such as volume do not."""
    swinging = (np.abs(scaler.mean * scaler.weight) < _AROUND_ZERO) & (scaler.weight > 0)
    return swinging | ~swinging.any()


def _variances(series: Series, labels: Array, n_phases: int) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """(columns, k) within each phase, and the rows of each."""
    sizes, sums, squares = yield Moments(series.points[-series.n_columns :], labels, n_phases)
    return squares / np.maximum(sizes, 1) - (sums / np.maximum(sizes, 1)) ** 2, sizes


def calm_first(series: Series, scaler: Scaler, labels: Array, n_phases: int) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """The phases that hold a row, by the rising variance within them; ``labels`` are of the points.

    Also each phase's log variance in the units of the rows, which can be compared between fits.
    """
    (variances, sizes), counted = (
        (yield from _variances(series, labels, n_phases)),
        _swinging(scaler) & (scaler.weight > 0),
    )
    variances, unit = variances[counted].sum(axis=0), np.log(scaler.weight[counted]).sum() / max(counted.sum(), 1)
    order = np.argsort(variances, kind="stable")
    return order[sizes[order] > 0], np.log(np.maximum(variances, 1e-6)) - 2 * unit


class Numbering:
    """Carries the numbers of up to ``n_phases`` phases from each fit to the next."""

    def __init__(self, n_phases: int) -> None:
        self._n_phases = n_phases
        self._levels: np.ndarray | None = None

    def of(self, levels: np.ndarray, overlap: np.ndarray | None) -> np.ndarray:
        """The numbers of a fit's phases, from their log variances and the share of rows in common with each number."""
        from scipy.optimize import linear_sum_assignment

        if self._levels is None or overlap is None:
            numbers = np.linspace(0, self._n_phases - 1, len(levels)).round().astype(np.int64)
            self._levels = np.interp(np.arange(self._n_phases), numbers, levels) + 1e-3 * np.arange(self._n_phases)
            return numbers
        # Squares keep phases of clearly different variance in order, and the rows in common settle the rest.
        numbers = linear_sum_assignment((levels[:, None] - self._levels) ** 2 - overlap.T)[1]
        self._levels[numbers] = levels
        return numbers
