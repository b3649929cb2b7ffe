"""Whether rows repeat their neighbours, as a waveform's or a wandering level's do."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends.groups import Ragged
from ..backends.protocol import Backend
from ..backends.requests import Gather
from .rows.embedding import Series
from .rows.sampling import sample_size, steady_rows

_LAGS = 8  # a longer period shows at the first lag already
_WINDOW, SAMPLED_ROWS = 20, 2048
_REPEATING = 0.6  # returns are near 0, and volume is up to 0.9 but comes beside them
_STRONGLY_REPEATING = 0.75  # beyond a mild autoregression
_WANDERING = 0.97
_SMOOTH = 0.85  # a mean over seven rows
# The autocorrelation of the changes: -0.5 for noise around steps, 0 for a moving average, 0.9 for a limb's motion.
_NOISY_CHANGES, _SMOOTH_CHANGES = -0.3, 0.6
_INVERTED = -0.7
_REVERTING = 14  # rows times (1 - autocorrelation): Dickey and Fuller's 5% bound for a random walk


def _largest(centered: np.ndarray) -> np.ndarray:
    """(members, columns): the largest autocorrelation in short windows; NaN for a column that does not vary."""
    windows = centered.reshape(*centered.shape[:2], _WINDOW, -1)
    products = (windows @ windows.swapaxes(2, 3)).astype(np.float64)
    sizes = np.cumsum(products.diagonal(axis1=2, axis2=3), axis=2)
    sums = np.stack([products.trace(lag, 2, 3) for lag in range(1, _LAGS + 1)], axis=2)
    scales = np.sqrt(sizes[..., -2 : -2 - _LAGS : -1] * (sizes[..., -1:] - sizes[..., :_LAGS]))
    return np.where(scales.min(axis=2) > 1e-6, (np.abs(sums) / np.maximum(scales, 1e-6)).max(axis=2), np.nan)


def _is_periodic(lines: np.ndarray) -> bool:
    """Whether most of ``lines`` (columns, rows) are near their own negative, at a lag of up to an eighth of them."""
    n_rows, centered = lines.shape[1], lines - lines.mean(axis=1, keepdims=True)
    sums = np.fft.irfft(np.abs(np.fft.rfft(centered, 2 * n_rows)) ** 2)[:, : n_rows // 8]
    return bool(np.mean(sums.min(axis=1) < _INVERTED * sums[:, 0]) > 0.5)


@dataclass
class Autocorrelation:
    rows: np.ndarray  # (M,) short windows, spread over the series
    sample: np.ndarray  # (columns, M)
    largest: np.ndarray  # (columns,)

    @classmethod
    def of(cls, backend: Backend, series: Series) -> Autocorrelation:
        count = max(sample_size(series.n_points, SAMPLED_ROWS) // _WINDOW, 1)
        firsts = steady_rows(series.n_points // _WINDOW, count) * _WINDOW
        rows = (firsts[:, None] + np.arange(_WINDOW)[:, None]).reshape(len(firsts), -1)
        sample = backend.run(
            Gather(series.points.lines(series.points.height - series.n_columns, series.n_columns), rows)
        )
        return cls(rows, sample, _largest(sample - sample.mean(axis=2, keepdims=True)))

    @property
    def is_everywhere(self) -> np.ndarray:
        return np.fmin.reduce(self.largest, axis=1) > _REPEATING

    @cached_property
    def _changes(self) -> np.ndarray:
        """(members, columns, rows of a window less one, windows)."""
        return np.diff(self.sample.reshape(*self.sample.shape[:2], _WINDOW, -1), axis=2)

    @cached_property
    def _reversion(self) -> np.ndarray:
        """(members, columns): one less the autocorrelation at one row; NaN for a column that does not vary."""
        variance = np.where(np.isnan(self.largest), np.nan, self.sample.var(axis=2))
        return np.square(self._changes).mean(axis=(2, 3)) / (2 * variance)

    @property
    def _is_smooth(self) -> np.ndarray:
        """(members,): whether every column moves little from row to row."""
        if not (suspect := np.fmin.reduce(self.largest, axis=1) > _SMOOTH).any():
            return suspect
        return suspect & (np.fmax.reduce(self._reversion, axis=1) < 1 - _SMOOTH)

    def are_levels(self, backend: Backend, series: Series) -> np.ndarray:
        """(members,): smooth, as moving averages and sensors' readings are, and no waveform.

        A waveform's changes are smooth too; or if noise hides that, it comes back inverted after half its period.
        """
        if not (is_smooth := self._is_smooth).any():
            return is_smooth
        changes = self._changes
        squares = np.square(changes).sum(axis=(2, 3)) + 1e-30
        of_changes = ((changes[:, :, 1:] * changes[:, :, :-1]).sum(axis=(2, 3)) / squares).mean(axis=1)
        is_level = is_smooth & (of_changes > _NOISY_CHANGES) & (of_changes < _SMOOTH_CHANGES)
        for member in np.flatnonzero(is_level).tolist():
            rows = np.arange(min(series.n_points[member], SAMPLED_ROWS))
            is_level[member] = not _is_periodic(backend.run(Gather(series.points[member : member + 1], rows[None]))[0])
        return is_level

    def is_within(self, backend: Backend, labels: Ragged, n_phases: int, is_anchored: np.ndarray) -> np.ndarray:
        """(members,). Phases that differ in their means make rows alike too, so those are taken out."""
        strong = np.fmin.reduce(self.largest, axis=1) > _STRONGLY_REPEATING
        if not (suspect := strong | (self.largest > _WANDERING).any(axis=1)).any():
            return suspect
        suspect &= ~(is_anchored & (np.fmax.reduce(self._reversion, axis=1) * labels.widths > _REVERTING))
        member = (backend.run(Gather(labels, self.rows))[:, None] == np.arange(n_phases)[:, None]).astype(np.float32)
        left = _largest(
            self.sample - self.sample @ member.swapaxes(1, 2) / np.maximum(member.sum(axis=2), 1)[:, None] @ member
        )
        return suspect & ((strong & (np.fmin.reduce(left, axis=1) > 0.4)) | (np.fmax.reduce(left, axis=1) > 0.9))
