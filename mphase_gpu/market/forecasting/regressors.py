"""What is known after each row of the size of the next ones. Nothing here looks ahead."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv

from ...reading.splits import LEAST_SPLIT

NAMES = (
    *("constant", "range 1", "range 3", "range 10", "range 33", "level", "gaps", "bulk", "return 5"),
    *("sign 1", "sign 5", "sign 22", "jump a quarter ago", "jump half a year ago", "jump a year ago", "jumps"),
)
_SLOW = 125  # rows
_PARKINSON = 4 * np.log(2)  # a random walk's squared range over its variance
_MOST_MOVES = 20  # typical ones; a larger return counts as that many
_JUMP_LAGS = ((61, 62, 63), (124, 125, 126), (250, 251))  # earnings come back after so many trading days


class Regressors(NamedTuple):
    values: np.ndarray  # (N, len(NAMES))
    slow: np.ndarray  # (N,) the slow mean of the squared return, of which the forecast is a multiple
    returns: np.ndarray  # (N,) with no split, and clipped


@cache
def _young_weights(span: float) -> np.ndarray:
    """The summed weights of each first row, up to where they round to one."""
    return -np.expm1(np.arange(1, 40 * span) * np.log1p(-1 / span))


def ewma(values: np.ndarray, span: float) -> np.ndarray:
    """With the weight 1 / span on the last value. The first rows are means of what there is.

    mean[t] - (1 - 1 / span) mean[t - 1] = values[t] / span is a banded system; ``scipy.signal`` is slow to import.
    """
    bands, young = np.full((2, len(values)), 1 / span - 1, order="F"), _young_weights(span)[: len(values)]
    means = dtbsv(1, bands, values / span, trans=1, diag=1, overwrite_x=1)
    means[: len(young)] /= young
    return means


def _before(values: np.ndarray, lag: int = 1) -> np.ndarray:
    return np.concatenate([np.zeros(lag), values])[: len(values)]


def _cleaned(returns: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The returns, and the largest that counts. A split is a huge return with no range to match, or no range known."""
    typical = _before(ewma(np.minimum(np.abs(returns), 0.2), 22))
    is_split = (np.abs(returns) > np.maximum(np.log(LEAST_SPLIT), 10 * typical)) & ~(ranges > np.abs(returns) / 4)
    # With closes alone it may have been a crash, so it stays a large move.
    returns = np.where(is_split, np.sign(returns) * np.where(ranges > 0, ranges / 2, 4 * typical), returns)
    most = _MOST_MOVES * ewma(np.abs(returns), 250)
    return np.clip(returns, -most, most), most


def regressors(returns: np.ndarray, ranges: np.ndarray, is_daily: bool) -> Regressors:
    """From log returns and log(high / low), which is NaN or 0 where there is none."""
    returns, most = _cleaned(returns, ranges)
    squares = returns * returns
    spans = np.minimum(np.where(ranges > 0, ranges * ranges / _PARKINSON, squares), most * most)
    slow, slow_spans = (ewma(each, _SLOW) + 1e-14 for each in (squares, spans))

    def against(fast: np.ndarray, level: np.ndarray) -> np.ndarray:
        return np.log(fast / level + 0.02)

    present = ewma(spans, 22) / slow_spans * slow + 1e-3 * slow
    signed = np.clip(returns / np.sqrt(present), -3, 3)
    jumps = np.log1p(np.maximum(squares / np.append(present[:1], present[:-1]) - 4, 0))
    columns = [
        np.ones(len(returns)),
        against(spans, slow_spans),
        *(against(ewma(spans, span), slow_spans) for span in (3, 10, 33)),
        against(slow, ewma(squares, 750) + 1e-14),
        against(slow, slow_spans),
        against(ewma(np.minimum(squares, 9 * slow), _SLOW), slow),
        against(ewma(squares, 5), slow),
        signed,
        *(ewma(signed, span) * np.sqrt(span) for span in (5, 22)),
        *(sum(_before(jumps, lag) for lag in lags) / len(lags) * is_daily for lags in _JUMP_LAGS),
        5 * ewma(jumps, 20),
    ]
    return Regressors(np.stack(columns, axis=1), slow, returns)
