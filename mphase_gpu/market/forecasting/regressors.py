"""What is known after each row of the size of the next ones. Nothing here looks ahead."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...reading.splits import LEAST_SPLIT
from .carry import Carry

NAMES = (
    *("constant", "range 1", "range 3", "range 10", "range 33", "level", "gaps", "bulk", "return 5"),
    *("sign 1", "sign 5", "sign 22", "jump a quarter ago", "jump half a year ago", "jump a year ago", "jumps"),
)
_SLOW = 125  # rows
_PARKINSON = 4 * np.log(2)  # a random walk's squared range over its variance
_MOST_MOVES = 20  # typical ones; a larger return counts as that many
_JUMP_LAGS = ((61, 62, 63), (124, 125, 126), (250, 251))  # earnings come back after so many trading days


class Regressors(NamedTuple):
    values: np.ndarray  # (len(NAMES), N)
    slow: np.ndarray  # (N,) the slow mean of the squared return, of which the forecast is a multiple
    returns: np.ndarray  # (N,) with no split, and clipped


def _cleaned(carry: Carry, returns: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The returns, and the largest that counts. A split is a huge return with no range to match, or no range known."""
    sizes = np.abs(returns)
    typical = carry.previous("last typical size", carry.ewma("typical size", np.minimum(sizes, 0.2), 22))
    is_split = (sizes > np.maximum(np.log(LEAST_SPLIT), 10 * typical)) & ~(ranges > sizes / 4)
    if is_split.any():  # with closes alone it may have been a crash, so it stays a large move
        returns = np.where(is_split, np.sign(returns) * np.where(ranges > 0, ranges / 2, 4 * typical), returns)
    most = _MOST_MOVES * carry.ewma("slow size", np.abs(returns), 250)
    return np.clip(returns, -most, most), most


def regressors(carry: Carry, returns: np.ndarray, ranges: np.ndarray, is_daily: bool) -> Regressors:
    """The regressors, from log returns and log(high / low), which is 0 where there is none."""
    returns, most = _cleaned(carry, returns, ranges)
    squares = returns * returns
    swings = np.minimum(np.where(ranges > 0, ranges * ranges / _PARKINSON, squares), most * most)
    slow = carry.ewma("slow square", squares, _SLOW) + 1e-14
    slow_swings = carry.ewma("slow swing", swings, _SLOW) + 1e-14

    def against(fast: np.ndarray, level: np.ndarray) -> np.ndarray:
        return np.log(fast / level + 0.02, dtype=np.float32)  # five times as quick, and digits enough

    present = carry.ewma("present swing", swings, 22) / slow_swings * slow + 1e-3 * slow
    signed = np.clip(returns / np.sqrt(present), -3, 3)
    expected = np.where(carry.ages > 0, carry.previous("last present", present), present)
    jumps = np.log1p(np.maximum(squares / expected - 4, 0))
    lines = [
        np.ones(len(returns)),
        against(swings, slow_swings),
        *(against(carry.ewma(f"swing {span}", swings, span), slow_swings) for span in (3, 10, 33)),
        against(slow, carry.ewma("slowest square", squares, 750) + 1e-14),
        against(slow, slow_swings),
        against(carry.ewma("bulk", np.minimum(squares, 9 * slow), _SLOW), slow),
        against(carry.ewma("square 5", squares, 5), slow),
        signed,
        *(carry.ewma(f"sign {span}", signed, span) * np.sqrt(span) for span in (5, 22)),
        *(carry.lagged("past jumps", jumps, _JUMP_LAGS) if is_daily else np.zeros((len(_JUMP_LAGS), len(jumps)))),
        5 * carry.ewma("jumps", jumps, 20),
    ]
    return Regressors(np.stack(lines), slow, returns)
