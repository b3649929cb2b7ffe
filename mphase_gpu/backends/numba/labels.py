"""Sums by label."""

from __future__ import annotations

import numpy as np

from ..records import TRIM_ROUNDS, TRIM_SPREADS, Array
from ..requests import Moments
from .compiler import kernel


@kernel
def _trimmed(lines: Array, labels: Array, sizes: Array, variances: Array, window: Array) -> None:
    """``window`` (5, k) holds each phase's mean and squared reach, and then its count, sum and summed squares."""
    for line in range(len(lines)):
        for phase in range(len(sizes)):
            window[0, phase], window[1, phase] = 0, np.inf
        for turn in range(TRIM_ROUNDS + 1):
            for phase in range(len(sizes)):
                window[2, phase] = window[3, phase] = window[4, phase] = 0
            row = 0
            while row < len(labels):  # a run at a time, so that the sums stay in registers
                phase, count, total, squares = labels[row], 0.0, 0.0, 0.0
                mean, reach = window[0, phase], window[1, phase]
                while row < len(labels) and labels[row] == phase:
                    off, row = lines[line, row] - mean, row + 1
                    if off * off <= reach:
                        count, total, squares = count + 1, total + off, squares + off * off
                window[2, phase] += count
                window[3, phase] += total
                window[4, phase] += squares
            for phase in range(len(sizes)):
                count = max(window[2, phase], 1)
                shift = window[3, phase] / count
                variances[line, phase] = max(window[4, phase] / count - shift * shift, 0)
                window[0, phase] += shift
                window[1, phase] = TRIM_SPREADS**2 * variances[line, phase]
                sizes[phase] = sizes[phase] if turn else window[2, phase]


def moments(request: Moments) -> tuple[np.ndarray, np.ndarray]:
    lines, labels, n_phases = request
    sizes, variances = np.zeros(n_phases, np.int64), np.zeros((len(lines), n_phases))
    _trimmed(lines, labels, sizes, variances, np.empty((5, n_phases)))
    return sizes, variances
