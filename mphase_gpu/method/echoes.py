"""Whether rows repeat their neighbours, as a waveform's or a wandering level's do."""

from __future__ import annotations

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array
from .rows.embedding import Series
from .rows.sampling import steady_rows

_LAGS = 8  # a longer period shows at the first lag already
_SAMPLE = 512
_ECHO = 0.6  # returns are near 0, and volume is up to 0.9 but comes beside them
_STRONG_ECHO = 0.75  # beyond a mild autoregression
_WANDERING = 0.97


class Echoes:
    """Short stretches of rows, spread over the series."""

    def __init__(self, backend: Backend, series: Series) -> None:
        xp, self._backend = backend.xp, backend
        self._rows = steady_rows(xp, series.n_points - _LAGS, _SAMPLE) + xp.arange(_LAGS + 1)[:, None]
        self._lines = xp.take(series.points[-series.n_columns :], self._rows, axis=1)
        self._raw = self._largest(self._lines - self._lines.mean(axis=(1, 2), keepdims=True))

    def _largest(self, lines: Array) -> np.ndarray:
        """The largest autocorrelation of each column that varies."""
        sizes = self._backend.to_host((lines * lines).sum(axis=2))
        products = self._backend.to_host((lines[:, :1] * lines[:, 1:]).sum(axis=2))
        varies = sizes.min(axis=1) > 1e-6
        return (np.abs(products[varies]) / np.sqrt(sizes[varies, :1] * sizes[varies, 1:])).max(axis=1)

    @property
    def everywhere(self) -> bool:
        return bool(len(self._raw) and self._raw.min() > _ECHO)

    def within(self, labels: Array, n_phases: int) -> bool:
        """Phases that differ in their means make rows alike too, so those are taken out."""
        strong = self.everywhere and self._raw.min() > _STRONG_ECHO
        if not (strong or (self._raw > _WANDERING).any()):
            return False
        xp, lines = self._backend.xp, self._lines.reshape(len(self._lines), -1)
        member = (labels[self._rows.ravel()] == xp.arange(n_phases)[:, None]).astype(xp.float32)
        left = self._largest(
            (lines - lines @ member.T / (member.sum(axis=1) + 1e-6) @ member).reshape(self._lines.shape)
        )
        return bool(len(left) and ((strong and left.min() > 0.4) or left.max() > 0.9))
