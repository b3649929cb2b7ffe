"""Simulated series with known phases."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["SCENARIOS", "accuracy", "make", "minute_bars", "settings"]

_Draw = Callable[[np.random.Generator, int], np.ndarray]


def _elliptical(covariance: np.ndarray, freedom: float | None = None) -> _Draw:
    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        rows = rng.standard_normal((n, len(covariance))) @ np.linalg.cholesky(covariance).T
        return rows if freedom is None else rows / np.sqrt(rng.chisquare(freedom, (n, 1)) / freedom)

    return draw


def _equal(correlation: float, columns: int = 2, scale: float = 1.0, freedom: float | None = None) -> _Draw:
    return _elliptical(scale**2 * (correlation + (1 - correlation) * np.eye(columns)), freedom)


def _swapped_scales(correlation: float, freedom: float | None = None) -> list[_Draw]:
    shared = 1.5 * correlation
    return [_elliptical(np.array([[a, shared], [shared, b]]), freedom) for a, b in ((1, 2.25), (2.25, 1))]


def _with_outliers(draw: _Draw) -> _Draw:
    return lambda rng, n: draw(rng, n) * np.where(rng.random((n, 1)) < 0.01, 20, 1)


def _ring(rng: np.random.Generator, n: int) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi, n)
    return 1.3 * np.column_stack([np.cos(angle), np.sin(angle)]) + np.sqrt(0.155) * rng.standard_normal((n, 2))


def _cross(rng: np.random.Generator, n: int) -> np.ndarray:
    rows = _equal(0.9)(rng, n)
    rows[:, 1] *= rng.choice([-1, 1], n)
    return rows


@dataclass(frozen=True)
class _Scenario:
    phases: Sequence[_Draw]
    segments: int = 10
    lengths: Sequence[tuple[int, int]] = ((200, 400),)
    autoregression: Sequence[Sequence[float]] = ((),)


_NOISE = _equal(0, columns=1)
_SCENARIOS = {
    "case1": _Scenario([_equal(0.3), _equal(0.7)]),
    "case2": _Scenario([_equal(0.3), _equal(-0.7)]),
    "case3": _Scenario(_swapped_scales(0.6)),
    "case4": _Scenario(_swapped_scales(0.2)),
    "case5": _Scenario([_equal(0.3), _equal(-0.3)]),
    "ar1": _Scenario([_NOISE, _NOISE], autoregression=[[0.3], [0.7]]),
    "ar2": _Scenario([_NOISE, _NOISE], autoregression=[[0.3, 0.2], [0.5, 0.3]]),
    "heavy4": _Scenario(_swapped_scales(0.2, freedom=3)),
    "heavy5": _Scenario([_equal(0.3, freedom=3), _equal(-0.3, freedom=3)]),
    "outliers": _Scenario([_with_outliers(draw) for draw in _swapped_scales(0.2)]),
    "ring": _Scenario([_equal(0), _ring]),
    "cross": _Scenario([_equal(0), _cross]),
    "vol9": _Scenario([_equal(0.4, 9, scale, freedom=4) for scale in (1, 1.3)]),
    "corr30": _Scenario([_equal(correlation, 30, freedom=4) for correlation in (0.2, 0.5)]),
    "three": _Scenario([_equal(-0.7), _equal(0), _equal(0.7)], segments=12),
    "rare": _Scenario([_equal(0), _equal(0, scale=2)], lengths=[(400, 800), (60, 140)]),
    "short": _Scenario(_swapped_scales(0.2), segments=60, lengths=[(40, 80)]),
    "toy": _Scenario([_NOISE, _equal(0, 1, scale=1.5)], segments=4, lengths=[(200, 200)]),
}

SCENARIOS = tuple(_SCENARIOS)


def _scenario(name: str) -> _Scenario:
    if name not in _SCENARIOS:
        raise ValueError(f"There is no scenario {name!r}. Choose one of: {', '.join(SCENARIOS)}.")
    return _SCENARIOS[name]


def settings(name: str) -> dict[str, int]:
    """The ``n_phases`` and ``lags`` of a scenario, as arguments for ``PhaseDecoder``.

    Parameters
    ----------
    name : str

    Returns
    -------
    dict

    Examples
    --------
    >>> mp.datasets.settings("ar1")
    {'n_phases': 2, 'lags': 1}
    """
    scenario = _scenario(name)
    return {"n_phases": len(scenario.phases), "lags": len(scenario.autoregression[0])}


def make(name: str, random_state: int | None = 0) -> tuple[np.ndarray, np.ndarray]:
    """One draw of a scenario in ``SCENARIOS``: the rows (N, columns) and their true phases (N,).

    Parameters
    ----------
    name : str
    random_state : int or None

    Returns
    -------
    rows, phases

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> X.shape[1], labels[0].item()
    (2, 0)
    """
    scenario = _scenario(name)
    rng = np.random.default_rng(random_state)
    phases = [segment % len(scenario.phases) for segment in range(scenario.segments)]
    lengths = [int(rng.integers(*scenario.lengths[p % len(scenario.lengths)], endpoint=True)) for p in phases]
    rows = np.concatenate([scenario.phases[p](rng, n) for p, n in zip(phases, lengths, strict=True)])
    labels = np.repeat(phases, lengths)
    if order := len(scenario.autoregression[0]):
        values = [0.0] * order
        for label, innovation in zip(labels.tolist(), rows[:, 0].tolist(), strict=True):
            past = enumerate(scenario.autoregression[label], start=1)
            values.append(innovation + sum(weight * values[-lag] for lag, weight in past))
        rows = np.array(values[order:])[:, None]
    return rows, labels


def minute_bars(days: int = 20, random_state: int | None = 0, *, phases: np.ndarray | None = None) -> pd.DataFrame:
    """A stock's minute bars from 09:30 to 16:00 New York time, with the true ``phase`` as a last column.

    Returns are heavy-tailed, prices move in cents and jump overnight, and activity has a daily U shape.
    ``phases`` plants 390 zeros and ones a day in place of random ones.

    Parameters
    ----------
    days : int
    random_state : int or None
    phases : array, optional

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> len(mp.datasets.minute_bars(days=2))
    780
    """
    import pandas as pd

    if days < 1:
        raise ValueError(f"days must be at least 1; got {days}.")
    rng = np.random.default_rng(random_state)
    n = 390 * days
    if phases is None:
        lengths = 40 + rng.exponential(np.resize([320, 160], n // 40 + 1)).astype(int)
        phases = np.repeat(np.arange(len(lengths)) % 2, lengths)[:n]
    phases = np.asarray(phases)
    if phases.shape != (n,) or not np.isin(phases, (0, 1)).all():
        raise ValueError(f"phases must be {n} zeros and ones, 390 for each day.")

    minute = np.tile(np.arange(390), days)
    clock = 0.85 + 0.9 * np.exp(-minute / 25) + 0.6 * np.exp((minute - 389) / 15)
    drift = np.convolve(rng.standard_normal(n + 29), 0.8 ** np.arange(30), "valid") * 0.05
    activity = clock * np.where(phases, 1.8, 1.0) * np.exp(drift + 0.3 * rng.standard_normal(n))
    trades = 1 + rng.poisson(150 * activity)
    returns = 2.5e-4 * np.sqrt(activity) * np.where(phases, 1.4, 1.0) * rng.standard_t(5, n)
    overnight = np.where(minute == 0, 0.005 * rng.standard_normal(n), 0)
    close = 150 * np.exp(np.cumsum(returns + overnight))
    opening = close * np.exp(-returns)
    wick = 1 + 1.5e-4 * np.sqrt(activity) * np.abs(rng.standard_normal((2, n)))
    midnights = pd.bdate_range("2024-01-02", periods=days).repeat(390)
    times = (midnights + pd.to_timedelta(570 + minute, unit="min")).tz_localize("America/New_York")
    columns = {
        "open": opening,
        "high": np.maximum(opening, close) * wick[0],
        "low": np.minimum(opening, close) / wick[1],
        "close": close,
        "volume": (trades * rng.lognormal(4.6, 0.25, n)).astype(np.int64),
        "trades": trades,
        "phase": phases.astype(np.int64),
    }
    return pd.DataFrame(columns, index=times.rename("time")).round(2)


def accuracy(truth: np.ndarray, labels: np.ndarray) -> float:
    """The share of rows right under the best matching of labels. A label of -1 is never right.

    Parameters
    ----------
    truth, labels : arrays of shape (rows,)

    Returns
    -------
    float

    Examples
    --------
    >>> mp.datasets.accuracy(np.array([0, 0, 1, 1]), np.array([1, 1, 0, 1]))
    0.75
    """
    from scipy.optimize import linear_sum_assignment

    truth, labels = np.asarray(truth), np.asarray(labels)
    if truth.shape != labels.shape:
        raise ValueError(f"truth has shape {truth.shape} and labels {labels.shape}; they must be equal.")
    true_codes = np.unique(truth, return_inverse=True)[1]
    counts = np.zeros((true_codes.max() + 1, max(labels.max(), 0) + 1))
    np.add.at(counts, (true_codes[labels >= 0], labels[labels >= 0]), 1)
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / len(truth))
