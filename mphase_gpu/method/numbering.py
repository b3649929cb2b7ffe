"""Which phase is the calm one."""

from __future__ import annotations

import numpy as np

from ..backends.groups import Ragged
from ..backends.protocol import Backend
from ..backends.requests import Moments
from .rows.embedding import Scaler, Series

_AROUND_ZERO = 0.25  # standard deviations
# Gaps between levels. Lower bars let chance renumber phases that differ only in mean or correlation.
_LEAST_GAP, _WIDE_GAP = 0.5, 0.36  # in one fit, and in most: standard deviations 1.3 and 1.2 times as large
_CLEAR = 3.0  # standard errors
_REMEMBERED = 9  # windows


def levels_of(
    backend: Backend, series: Series, scaler: Scaler, labels: Ragged, n_phases: int
) -> tuple[np.ndarray, np.ndarray]:
    """(members, k) each: a phase's level, and its rows. ``labels`` are of the points.

    A level is the log variance in the units of the rows, which can be compared between fits. It is trimmed, so that
    one wild row, such as an unadjusted split, decides nothing. Where some columns swing about zero, as returns do,
    those alone count, and levels such as volume do not.
    """
    now = series.points.lines(series.points.height - series.n_columns, series.n_columns)
    moments = backend.run(Moments(now, labels, n_phases))
    varies = scaler.weight > 0
    swinging = varies & (np.abs(scaler.mean * scaler.weight) < _AROUND_ZERO)
    counted = np.where(swinging.any(axis=1, keepdims=True), swinging, varies)
    unit = np.log(np.where(counted, scaler.weight, 1)).sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
    variances = (moments.variances * counted[:, :, None]).sum(axis=1)
    return np.log(np.maximum(variances, 1e-30)) - 2 * unit[:, None], moments.sizes


def means_of(
    backend: Backend, series: Series, scaler: Scaler, labels: Ragged, n_phases: int, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The levels and sizes of ``levels_of``, where a level is the mean of one of ``columns``, in the rows' units."""
    xp = backend.xp
    first = series.points.height - series.n_columns
    means, sizes = np.zeros((2, len(columns), n_phases))
    for member, column in enumerate(columns.tolist()):
        is_own = labels[member] == xp.arange(n_phases)[:, None]
        sizes[member] = backend.to_host(is_own.sum(axis=1))
        sums = backend.to_host((is_own * series.points[member][first + column]).sum(axis=1, dtype=np.float64))
        unit = np.maximum(sizes[member], 1) * (scaler.weight[member, column] or 1)
        means[member] = scaler.mean[member, column] + sums / unit
    return means, sizes


def calm_first(levels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(members, k): the phases by their rising levels, and after them any that hold no row."""
    return np.argsort(np.where(sizes > 0, levels, np.inf), axis=1, kind="stable")


def differ_clearly(levels: np.ndarray) -> np.ndarray:
    return np.diff(np.sort(levels)).min(axis=1) > _WIDE_GAP


def by_clear_spread(levels: np.ndarray, sizes: np.ndarray, earlier: np.ndarray, usual_gap: float = 0.0) -> np.ndarray:
    """The phases in order: by their levels where those clearly differ, and else by their ``earlier`` numbers.

    The log variance of n Gaussian rows has the variance 2 / n. Phases whose ``usual_gap`` in other fits of the series
    is wide are phases of spread, and always go by it.
    """
    order = np.argsort(levels, kind="stable")
    noise = 2 / np.maximum(sizes[order], 1)
    bar = np.maximum(_LEAST_GAP, _CLEAR * np.sqrt(noise[1:] + noise[:-1]))
    tiers = np.cumsum([0, *((np.diff(levels[order]) > bar) | (usual_gap > _WIDE_GAP))])
    return order[np.lexsort((earlier[order], tiers))]


class Numbering:
    """Carries the numbers of up to ``n_phases`` phases from each window's fit to the next."""

    def __init__(self, n_phases: int, by_means: bool) -> None:
        self._n_phases, self._by_means = n_phases, by_means
        self._levels: list[np.ndarray] = []  # by number, of each window that found every phase

    def of(self, levels: np.ndarray, sizes: np.ndarray, overlap: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of a fit's phases, from their levels, their rows, and the share that each has in common with
        each earlier number, (n_phases, phases found). Also the numbers that the next overlap is to be taken with.

        Those leave out this window's spreads, so that a bad window misleads no later one.
        """
        from scipy.optimize import linear_sum_assignment

        held = np.zeros((len(levels), self._n_phases)) if overlap is None else overlap.T
        usual = np.median(self._levels[-_REMEMBERED:], axis=0) if self._levels else None
        if len(levels) < self._n_phases and usual is not None:
            held = held - (levels[:, None] - usual) ** 2
        evenly = np.linspace(0, self._n_phases - 1, len(levels)).round().astype(np.int64)
        lineage = linear_sum_assignment(-held)[1] if usual is not None else evenly
        gap = float(np.diff(np.sort(usual)).min()) if usual is not None and len(usual) > 1 else 0.0
        numbers = np.empty_like(lineage)
        order = np.argsort(levels) if self._by_means else by_clear_spread(levels, sizes, lineage, gap)
        numbers[order] = np.sort(lineage)
        if len(levels) == self._n_phases:
            self._levels.append(levels[np.argsort(numbers)])
        return numbers, numbers if gap > _WIDE_GAP or self._by_means else lineage
