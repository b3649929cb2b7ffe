"""The numbers behind the figures, which the pages and the Matplotlib figures share."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..estimator.decoder import PhaseDecoder, record_of
from ..estimator.frames import to_host
from ..estimator.results import emission_matrix


def sample_rows(phases: np.ndarray, most: int) -> np.ndarray:
    """Some rows in random order, so that no phase is painted over the others."""
    labelled = np.flatnonzero(phases >= 0)
    return np.random.default_rng(0).choice(labelled, min(len(labelled), most), replace=False)


def limits(values: np.ndarray, tail: float = 0.002) -> tuple[float, float]:
    low, high = np.nanquantile(values, [tail, 1 - tail])
    margin = 0.05 * (high - low) or abs(low) / 10 or 1
    return float(low - margin), float(high + margin)


def kernel_densities(values: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """A grid, and each phase's density on it."""
    edges = np.linspace(*limits(values), 401)
    lines = {}
    step = edges[1] - edges[0]
    for phase in np.unique(phases[phases >= 0]).tolist():
        in_phase = values[phases == phase]
        spread = np.ptp(np.nanquantile(in_phase, [0.16, 0.84])) / 2
        density = np.histogram(in_phase, len(edges) - 1, (edges[0], edges[-1]))[0] / (len(in_phase) * step)
        lines[phase] = gaussian_filter1d(
            density, np.clip(spread * len(in_phase) ** -0.2 / step, 2, 50), mode="constant"
        )
    return edges[1:] - step / 2, lines


def emission_rates(model: PhaseDecoder, rows: np.ndarray) -> np.ndarray:
    """(balls, rows) of the emission matrix, with the balls ordered by the phase in which they are dense."""
    fit = record_of(model).fit
    rates = to_host(emission_matrix(fit, rows))
    phases = to_host(fit.labels)[rows]
    return rates.T[np.argsort((phases - phases.mean()) @ np.nan_to_num(rates - np.nanmean(rates, axis=0)))]
