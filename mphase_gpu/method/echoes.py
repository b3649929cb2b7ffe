"""Whether rows repeat their neighbours, as a waveform's or a wandering level's do."""

from __future__ import annotations

import numpy as np

from ..backends.driver import Steps
from ..backends.records import Array
from ..backends.requests import Gather
from .rows.sampling import steady_rows

_LAGS = 8  # a longer period shows at the first lag already
_WINDOW, _WINDOWS = 20, 128
_ECHO = 0.6  # returns are near 0, and volume is up to 0.9 but comes beside them
_STRONG_ECHO = 0.75  # beyond a mild autoregression
_WANDERING = 0.97


def echo_rows(n_rows: int) -> np.ndarray:
    """Short stretches, spread over the series."""
    return (steady_rows(n_rows // _WINDOW, _WINDOWS) * _WINDOW + np.arange(_WINDOW)[:, None]).ravel()


def _largest(centered: np.ndarray) -> np.ndarray:
    """The largest autocorrelation of each column that varies."""
    windows = centered.reshape(len(centered), _WINDOW, -1)
    products = windows @ windows.transpose(0, 2, 1)
    sizes = np.cumsum(products.diagonal(axis1=1, axis2=2), axis=1)
    sums = np.stack([products.trace(lag, 1, 2) for lag in range(1, _LAGS + 1)], axis=1)
    scales = np.sqrt(sizes[:, -2 : -2 - _LAGS : -1] * (sizes[:, -1:] - sizes[:, :_LAGS]))
    varies = scales.min(axis=1) > 1e-6
    return (np.abs(sums[varies]) / scales[varies]).max(axis=1)


class Echoes:
    def __init__(self, rows: np.ndarray, sample: np.ndarray) -> None:
        self._rows, self._sample = rows, sample.astype(np.float64)
        self._raw = _largest(self._sample - self._sample.mean(axis=1, keepdims=True))

    @property
    def everywhere(self) -> bool:
        return bool(len(self._raw) and self._raw.min() > _ECHO)

    def within(self, labels: Array, n_phases: int) -> Steps[bool]:
        """Phases that differ in their means make rows alike too, so those are taken out."""
        strong = self.everywhere and self._raw.min() > _STRONG_ECHO
        if not (strong or (self._raw > _WANDERING).any()):
            return False
        member = (yield Gather(labels, self._rows)) == np.arange(n_phases)[:, None]
        left = _largest(self._sample - self._sample @ member.T / np.maximum(member.sum(axis=1), 1) @ member)
        return bool(len(left) and ((strong and left.min() > 0.4) or left.max() > 0.9))
