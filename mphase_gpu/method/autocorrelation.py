"""Whether rows repeat their neighbours, as a waveform's or a wandering level's do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends.groups import Ragged, take
from ..backends.numpy.samples import largest_autocorrelation, windows_of
from ..backends.protocol import Backend
from ..backends.requests import Autocorrelate, Gather
from .rows.embedding import Series
from .rows.sampling import sample_size, steady_sample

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


def _is_periodic(lines: np.ndarray) -> bool:
    """Whether most of ``lines`` (columns, rows) are near their own negative, at a lag of up to an eighth of them."""
    n_rows = lines.shape[1]
    centered = lines - lines.mean(axis=1, keepdims=True)
    sums = np.fft.irfft(np.abs(np.fft.rfft(centered, 2 * n_rows)) ** 2)[:, : n_rows // 8]
    return bool(np.mean(sums.min(axis=1) < _INVERTED * sums[:, 0]) > 0.5)


def _reversion(windows: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """(members,): one less the autocorrelation at one row, of the column that varies and reverts the most."""
    variance = np.where(np.isnan(largest), np.nan, windows.var(axis=(2, 3)))
    return np.fmax.reduce(np.square(np.diff(windows, axis=2)).mean(axis=(2, 3)) / (2 * variance), axis=1)


@dataclass
class Autocorrelation:
    """The autocorrelation of a group's rows. Only the windows of series whose rows repeat come to the host."""

    request: Autocorrelate
    largest: np.ndarray  # (columns,)

    @classmethod
    def of(cls, backend: Backend, series: Series) -> Autocorrelation:
        count = max(sample_size(series.n_points, SAMPLED_ROWS) // _WINDOW, 1)
        lines = series.points.lines(series.points.height - series.n_columns, series.n_columns)
        request = Autocorrelate(lines, steady_sample(series.n_points // _WINDOW, count), _WINDOW, _LAGS)
        return cls(request, backend.run(request))

    @property
    def least(self) -> np.ndarray:
        """(members,): of the column that repeats the least."""
        return np.fmin.reduce(self.largest, axis=1)

    @property
    def is_everywhere(self) -> np.ndarray:
        return self.least > _REPEATING

    def are_levels(self, backend: Backend) -> np.ndarray:
        """(members,): smooth, as moving averages and sensors' readings are, and no waveform.

        A waveform's changes are smooth too; or if noise hides that, it comes back inverted after half its period.
        """
        if not (is_level := self.least > _SMOOTH).any():
            return is_level
        suspects = take(self, is_level)
        windows = windows_of(backend, suspects.request)
        changes = np.diff(windows, axis=2)
        squares = np.square(changes).sum(axis=(2, 3)) + 1e-30
        of_changes = ((changes[:, :, 1:] * changes[:, :, :-1]).sum(axis=(2, 3)) / squares).mean(axis=1)
        is_smooth = _reversion(windows, suspects.largest) < 1 - _SMOOTH
        is_level[is_level] = is_smooth & (of_changes > _NOISY_CHANGES) & (of_changes < _SMOOTH_CHANGES)
        for member in np.flatnonzero(is_level).tolist():
            lines = self.request.lines[member : member + 1]
            rows = np.arange(min(lines.widths[0], SAMPLED_ROWS))
            is_level[member] = not _is_periodic(backend.run(Gather(lines, rows[None]))[0])
        return is_level

    def is_within(self, backend: Backend, labels: Ragged, n_phases: int, is_anchored: np.ndarray) -> np.ndarray:
        """(members,). Phases that differ in their means make rows alike too, so those are taken out."""
        is_strong = self.least > _STRONGLY_REPEATING
        if not (is_suspect := is_strong | (self.largest > _WANDERING).any(axis=1)).any():
            return is_suspect
        suspects = take(self, is_suspect)
        labels = labels[is_suspect]
        windows = windows_of(backend, suspects.request)
        is_held = is_anchored[is_suspect] & (_reversion(windows, suspects.largest) * labels.widths > _REVERTING)

        sample = windows.reshape(*windows.shape[:2], -1)
        phases = windows_of(backend, suspects.request._replace(lines=labels)).reshape(len(labels), 1, -1)
        is_in = (phases == np.arange(n_phases)[:, None]).astype(np.float32)
        means = sample @ is_in.swapaxes(1, 2) / np.maximum(is_in.sum(axis=2), 1)[:, None]
        left = largest_autocorrelation((sample - means @ is_in).reshape(windows.shape), _LAGS)
        repeats = (is_strong[is_suspect] & (np.fmin.reduce(left, axis=1) > 0.4)) | (np.fmax.reduce(left, axis=1) > 0.9)
        is_suspect[is_suspect] = repeats & ~is_held
        return is_suspect
